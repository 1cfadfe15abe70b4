"""Test runs as a stream: `replay` in an experiment, and `bciexp replay`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, TransformerMixin

from bciexp import BciexpError, load_model
from bciexp.datasets import Recording, from_arrays
from bciexp.evaluation import Evaluation, Split
from bciexp.evaluation.folds import FoldRunner
from bciexp.models.inputs import input_without_model
from bciexp.models.model import stream_settings
from bciexp.results.replay import stream_summary_columns
from tests import formats
from tests.support import (
    CHANNELS,
    ZERO_PHASE,
    Recordings,
    client,
    fit,
    remarks,
    run,
    spec,
    stored,
    write,
    write_edf,
    write_physionet,
)
from tests.support.experiments import LastSubject
from tests.support.streams import FIXED, PARADIGM, experiment, people, self_paced, write_csv

SCORES = ["hit_rate", "false_per_minute", "delay_s", "nmcc"]


def table(name):
    return pd.read_csv(name, keep_default_na=False)


def test_a_planted_effect_is_hit_and_noise_is_not():
    found, noise = (run(experiment(dataset=people(gain=gain))) for gain in (2.5, 1))
    assert found.replay["subject"].tolist() == [1, 2, 3]
    assert (found.replay["n_tasks"] == 10).all()
    [row], [blind] = (own.summary.to_dict("records") for own in (found, noise))
    assert row["hit_rate"] > 0.85 and row["chance_hit_rate"] < 0.3 and row["nmcc"] > 0.8
    assert row["false_per_minute"] < 2 and 1 <= row["delay_s"] <= 3
    assert blind["hit_rate"] < 0.2 and blind["nmcc"] == pytest.approx(0.5, abs=0.06)
    np.testing.assert_allclose(found.replay[SCORES].mean(), [row[name] for name in SCORES])


def test_shuffled_labels_leave_nothing_to_hit():
    [row] = run(experiment(shuffle_labels=True)).summary.to_dict("records")
    assert row["hit_rate"] < 0.35 and row["nmcc"] < 0.62


def test_a_trained_rest_class_gives_no_command():
    dataset = people(rest=True)
    dataset.classes = ("a", "b", "rest")
    found = run(experiment(FIXED | {"threshold": 0}, dataset=dataset))
    assert set(found.timeline["command"]) == {"", "a", "b"}
    assert (found.replay["n_tasks"] == 10).all() and found.replay["hit_rate"].min() > 0.7


def test_nothing_of_the_test_runs_shapes_the_rule():
    search = {
        "dwell": {"search": "choice", "of": [0, 1]},
        "gather": {"search": "choice", "of": [0, 1]},
    }
    dataset, rule = people(gain=1.4), ["threshold", "gather", "dwell", "refractory"]

    def row(key=None, recording=None):
        own = Recordings(dataset.recordings | ({key: recording} if key else {}))
        return run(experiment(search, dataset=own, evaluation=LastSubject())).replay.iloc[0]

    tested = dataset.recordings[3, 1, 1]
    swapped = replace(tested, labels=[{"a": "b", "b": "a"}[own] for own in tested.labels])
    usual, relabelled = row(), row((3, 1, 1), swapped)
    assert usual[rule].equals(relabelled[rule]) and usual["hit_rate"] > relabelled["hit_rate"]
    assert usual[rule].equals(row((3, 1, 1), self_paced(77, gain=5))[rule])
    assert not usual[rule].equals(row((1, 1, 1), self_paced(77, gain=5))[rule])


def test_a_cued_replay_repeats_the_trials_predictions():
    found = run(experiment({"cued": True, "threshold": 0}, dataset=people(gain=1.15)))
    assert found.replay["accuracy"].between(0.2, 1).all() and found.replay["accuracy"].min() < 1
    np.testing.assert_allclose(found.replay["hit_rate"], found.replay["accuracy"])
    assert (found.replay["delay_s"].round(9) == 1).all()


def test_flicker_stops_early_where_it_is_clear():
    def row(effect):
        dataset = {"name": "simulated_ssvep", "n_subjects": 2, "trials": 4, "effect": effect}
        section = {"cued": True, "gather": 1.5, "every": 0.25, "threshold": 0.27}
        paradigm = {"name": "ssvep", "window": [0, 1], "causal": True}
        changes = {"dataset": dataset, "paradigm": paradigm, "pipelines": ["fbcca"]}
        return run(experiment(section, **changes)).summary.iloc[0]

    clear, faint = row(6.0), row(2.0)
    assert clear["hit_rate"] > 0.9 and 1 <= clear["delay_s"] < faint["delay_s"] <= 2.5


@pytest.mark.parametrize(
    "evaluation",
    [
        {"name": "within_subject", "by": "run"},
        {"name": "chronological", "by": "run"},
    ],
)
def test_every_evaluation_that_keeps_runs_whole_replays(evaluation):
    found = run(experiment(dataset=people(runs=(1, 2, 3), n_tasks=6), evaluation=evaluation))
    tested = found.predictions.groupby("subject").size()
    assert found.replay["n_tasks"].tolist() == tested.tolist()
    assert found.replay["hit_rate"].mean() > 0.7


@pytest.mark.slow
def test_class_pairs_and_datasets_have_rows_of_their_own():
    first, second = people(rest=True), people(rest=True, gain=2)
    first.classes = second.classes = ("a", "b", "rest")
    second.name = "other"
    found = run(experiment(dataset=[first, second], paradigm=PARADIGM | {"pairs": True}))
    assert found.replay.groupby(["dataset", "classes"]).size().tolist() == [3] * 6
    assert found.summary["hit_rate"].min() > 0.5
    found.save("out")
    assert Path("out/report.html").read_text().count("false a minute") >= 2


def test_what_cannot_be_replayed_says_why():
    cut = from_arrays(
        np.random.default_rng(0).normal(size=(20, 6, 100)),
        ["a", "b"] * 10,
        sfreq=100,
        channels=CHANNELS,
        subjects=[1] * 10 + [2] * 10,
    )
    for changes, message in [
        ({"evaluation": "within_subject"}, "keep runs whole.*`by: run`"),
        ({"paradigm": PARADIGM | {"causal": False}}, "needs a causal pipeline"),
        ({"dataset": cut}, "stored cut"),
        ({"replay": {"evry": 1}}, "every"),
        ({"replay": {"idle": "sleep"}}, "sleep"),
        ({"replay": {"every": 0.001}}, "a sample or more"),
        ({"replay": {"dwell": {"search": "int", "low": -1, "high": 2}}}, "dwell"),
    ]:
        with pytest.raises(BciexpError, match=message):
            run(experiment() | changes)


@pytest.mark.slow
def test_the_scores_reach_the_tables_the_report_and_mlflow(cli, monkeypatch):
    pipelines = {"on": "ts_lr", "off": {"preset": "csp_lda", "causal": False}}
    pipelines["vote"] = {"ensemble": ["csp_lda", "ts_lr"]}
    found = run(experiment(pipelines=pipelines, name="streams"), tracking="mlruns")
    found.save("out")
    assert table("out/replay.csv")["pipeline"].unique().tolist() == ["on", "vote"]
    assert "Not replayed, as they are not causal: off" in remarks(found)
    page = Path("out/report.html").read_text()
    assert "As a stream" in page and "false a minute" in page
    figures = sorted(path.name for path in Path("out/figures").glob("*"))
    assert [name for name in figures if "replay" in name or "timeline" in name], figures
    [(run_id,)] = stored("select run_uuid from runs where name = 'on'")
    logged, row = client().get_run(run_id).data, found.summary.iloc[0]
    assert [logged.metrics[name] for name in SCORES] == pytest.approx(row[SCORES].tolist())
    assert logged.params["replay.every"] == "0.5"
    assert cli("report", "streams", "--out", "again").returncode == 0
    for name in ("replay", "replay_curve", "timeline"):
        pd.testing.assert_frame_equal(table(f"again/{name}.csv"), table(f"out/{name}.csv"))

    monkeypatch.setattr(FoldRunner, "fit", None)  # the checkpoints hold the replays
    assert run(experiment(pipelines=pipelines)).replay.equals(found.replay)
    run(experiment() | {"replay": False, "name": "streams"}).save("out")
    assert not Path("out/replay.csv").exists()


def test_a_saved_model_replays_a_file_as_its_fold_did(cli):
    dataset = people(gain=1.6)
    aligned = {"it": ["covariance", "align", "tangent_space", "logistic_regression"]}
    fold = run(experiment(dataset=dataset, pipelines=aligned, evaluation=LastSubject()))
    training = Recordings({key: own for key, own in dataset.recordings.items() if key[0] < 3})
    fit(experiment(dataset=training, pipelines=aligned), path="m")
    write_csv("new.csv", dataset.recordings[3, 1, 1])
    ended = cli("replay", "m", "new.csv", "--out", "out")
    assert ended.returncode == 0, ended.stderr
    found = table("out/replay.csv")
    np.testing.assert_allclose(found[[*SCORES, "threshold"]], fold.replay[[*SCORES, "threshold"]])
    decisions = table("out/decisions.csv")
    streamed = load_model("m").stream().push(dataset.recordings[3, 1, 1].signals)
    assert decisions["time_s"].tolist() == [own.time_s for own in streamed]
    assert decisions["predicted"].tolist() == [own.predicted for own in streamed]
    assert decisions["command"].tolist() == [own.command or "" for own in streamed]
    assert set(decisions["label"]) == {"a", "b", "rest"}
    assert "SIMULATED" in ended.stdout and "image/svg" in Path("out/replay.html").read_text()


def test_a_model_takes_a_task_to_last_as_long_with_a_replay_section_as_without():
    short = {"it": {"preset": "ts_lr", "window": [0, 0.5]}}
    base = spec(dataset=people(), paradigm=PARADIGM | {"window": [0, 2]}, pipelines=short)
    models = [fit(base | {"replay": section}) for section in (FIXED, False)]
    first, second = (stream_settings(own, **FIXED)[0].task for own in models)
    assert first == second >= 2


@pytest.mark.parametrize(
    ("replay", "words"),
    [
        (FIXED | {"threshold": 0}, "however weak its lead"),
        (FIXED | {"threshold": 0.9993}, "near 1 is no fault"),
        ({}, "chosen on the training runs"),
    ],
)
def test_fit_says_what_its_threshold_means(cli, replay, words):
    Path("data").mkdir()
    for subject in (1, 2):
        write_csv(f"data/s{subject}.csv", self_paced(subject))
    file = write(experiment(replay, dataset={"name": "files", "root": "data"}))
    said = cli("fit", file, "--model", "m").stdout
    assert words in said and ("was chosen" in said) == (not replay)


def test_the_command_takes_a_recording_without_events_and_names_what_is_wrong(cli):
    fit(experiment(FIXED), path="m")
    fit(spec(dataset=people(), paradigm=ZERO_PHASE), path="ahead")
    write_csv("free.csv", self_paced(5), events=False)
    write_csv("seen.csv", self_paced((1, 1, 1)))
    write_csv("few.csv", replace(self_paced(5), channels=["X", *CHANNELS[1:]]))
    assert "cannot be scored" in cli("replay", "m", "free.csv", "--out", "out").stdout
    assert set(table("out/decisions.csv")["label"]) == {""} and table("out/replay.csv").empty
    mistyped = cli("replay", "m", "seen.csv", "--out", "out", "--set", "event_column=markr")
    assert "read without events" in mistyped.stderr and "Did you mean 'marker'" in mistyped.stderr
    assert "trained this model" in cli("replay", "m", "seen.csv", "--out", "out").stdout
    for arguments, words in [
        (["ahead", "free.csv", "--out", "o"], "without `causal: false`"),
        (["m", "few.csv", "--out", "o"], "lacks the channel 'C3'"),
        (["m", "free.csv"], "--out DIR"),
        (["m", "free.csv", "--out", "o", "--dwell", "-1"], "--dwell"),
        (["m", "free.csv", "--out", "o", "--cued"], "no event"),
    ]:
        formats.assert_refused(cli("replay", *arguments), words)


@pytest.mark.parametrize("command", ["predict", "replay"])
def test_the_files_of_a_folder_that_are_not_read_are_named(command, cli):
    fit(experiment(FIXED), path="m")
    Path("new").mkdir()
    signals, events = 10 * self_paced(5).signals, [(4, "a"), (11, "b")]
    write_edf(Path("new/first.edf"), signals, events, 100, CHANNELS)
    assert "left out" not in cli(command, "m", "new", "--out", "alone").stderr
    write_csv("new/second.csv", self_paced(6))
    ended = cli(command, "m", "new", "--out", "mixed")
    assert ended.returncode == 0 and "1 file left out: second.csv" in ended.stderr
    assert "left out" not in cli(command, "m", "new/second.csv", "--out", "other").stderr


def test_the_files_that_the_models_pattern_leaves_out_are_named_once(cli):
    for subject in (1, 2):
        write_csv(f"s{subject}.csv", self_paced(subject))
    dataset = {"name": "files", "root": ".", "pattern": "s{subject}.csv"}
    fit(experiment(FIXED, dataset=dataset), path="m")
    write_csv("other.csv", self_paced(3))
    warned = cli("predict", "m", ".", "--out", "p.out").stderr
    assert warned.count("other.csv") == 1 and "--set pattern=null" in warned


def test_without_a_model_events_are_played_as_the_file_spells_them():
    recording = replace(self_paced(5, n_tasks=4), labels=["T1", "Left", "BAD_blink", "t2"])
    write_csv("new.csv", recording)
    for settings, cues, labels in [
        ({}, [400, 1100, 2500], ["T1", "Left", "t2"]),
        ({"events": {"t1": "Up"}}, [400], ["Up"]),
    ]:
        source = input_without_model(Path("new.csv"), settings)
        played = source.read(source.runs[0])
        assert (played.cues, played.labels) == (cues, labels)


def test_a_published_datasets_model_takes_the_settings_of_other_files(cli):
    root = write_physionet("data")
    dataset = {"name": "physionet", "root": str(root)}
    fit(spec(dataset=dataset, paradigm={"causal": True}, replay=FIXED), path="m")
    Path("mine.edf").write_bytes((root / "S001/S001R04.edf").read_bytes())
    events = "events={T1: left_hand, T2: right_hand}"
    assert cli("replay", "m", "mine.edf", "--out", "out", "--set", events).returncode == 0
    assert table("out/replay.csv")["n_tasks"].tolist() == [10]
    assert "Accuracy" in cli("predict", "m", "mine.edf", "--out", "a.csv", "--set", events).stdout


@pytest.mark.parametrize("name", ["bcic4_1", "bcic3_4b"])
@pytest.mark.slow
def test_a_continuous_test_part_gets_the_competitions_error(name, stand_in, cli):
    dataset = {"name": name, "root": str(stand_in(name))}
    dataset |= {"subjects": ["b"]} if name == "bcic4_1" else {}
    paradigm = {"band": [8, 30], "window": [0.5, 2], "causal": True}
    values = spec(dataset=dataset, paradigm=paradigm, evaluation="holdout", replay=True)
    assert cli("run", write(values), "--out", "out").returncode == 0
    [row] = table("out/replay.csv").to_dict("records")
    fixed = FIXED | {key: row[key] for key in ("threshold", "temperature")}
    again = run(values | {"replay": fixed}).replay.iloc[0]
    assert again["mse"] == pytest.approx(row["mse"], rel=0.2) and again["n_hits"] == row["n_hits"]
    assert row["n_tasks"] == 16 and row["mse"] < row["mse_of_zero"]
    with pytest.raises(BciexpError, match="replay"):
        run(values | {"replay": False})


def test_a_continuous_test_part_is_known_under_another_name(stand_in):
    dataset = {"name": "bcic3_4b", "root": str(stand_in("bcic3_4b"))}
    paradigm = {"band": [8, 30], "window": [0.5, 2], "causal": True}
    replay = FIXED | {"temperature": 1}
    values = spec(dataset=dataset, paradigm=paradigm, evaluation="holdout", replay=replay)
    renamed = values | {"dataset": dataset | {"as": "berlin"}}
    assert run(renamed).replay["mse"].tolist() == run(values).replay["mse"].tolist()
    with pytest.raises(BciexpError, match="test part of berlin is continuous"):
        run(renamed | {"replay": False})


def test_the_competitions_error_leaves_out_artificial_subjects():
    subjects = pd.DataFrame({"mse": [0.4, 0.6, 0.2], "simulated": [False, False, True]})
    means = stream_summary_columns(subjects.assign(**dict.fromkeys(SCORES, 0.5)))
    assert (means["mse"], means["mse_real"]) == pytest.approx((0.4, 0.5))


class LastRun(Evaluation):
    def propose(self, table, seed):
        is_test = table["run"] == table["run"].max()
        yield Split(0, table.index[~is_test], table.index[is_test], ("subject", "session", "run"))


def test_runs_in_one_recording_share_no_sample_between_training_and_test():
    labels, runs = [*"ab" * 8, *"abba", *"bbab"], np.repeat([1, 2, 3, 4], [8, 8, 4, 4]).tolist()
    signals, cues = np.random.default_rng(0).normal(size=(6, 17_100)), range(400, 16_800, 700)
    for cue, label in zip(cues, labels, strict=True):
        signals[int(label == "b"), cue : cue + 200] *= 1.4

    def row():
        own = Recording(signals.copy(), 100, CHANNELS, list(cues), labels, runs=runs)
        changes = {"evaluation": LastRun(), "paradigm": PARADIGM | {"window": [-1, 1]}}
        return run(experiment(dataset=Recordings({(1, 1, 1): own}), **changes)).replay.iloc[0]

    usual = row()
    start = len(signals[0]) - round(usual["minutes"] * 6000) - 150  # of the first test window
    signals[0, start:] *= 5
    assert usual["n_tasks"] == 4 and start < cues[20] - 100
    assert row()["threshold"] == usual["threshold"]


def test_a_classifier_that_is_always_certain_still_tells_tasks_from_rest():
    found = run(experiment(dataset=people(gain=2.5, n_tasks=20), pipelines=["csp_lda"])).replay
    assert found["temperature"].min() > 2 and found["hit_rate"].mean() > 0.8


def test_a_step_that_looks_at_its_batch_has_a_running_reference_in_inner_folds_too():
    class Centre(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            return self

        def transform(self, X):
            return X - X.mean(axis=0)

    steps = ["covariance", "tangent_space", Centre(), "logistic_regression"]
    found = run(experiment(dataset=people(gain=1.6), pipelines={"own": steps}))
    assert found.replay["hit_rate"].mean() > 0.7


def test_across_datasets_training_runs_keep_their_own_task_length():
    def threshold(task_s):
        first, second = people(gain=1.5), people(runs=(2,), gain=1.5)
        first.task_s, second.task_s, second.name = 2, task_s, "other"
        evaluation = {"name": "cross_dataset", "test": "other"}
        values = experiment(dataset=[first, second], evaluation=evaluation) | {"replay": True}
        return run(values).replay["threshold"][0]

    assert threshold(0.5) == threshold(2) < 1


def test_references_carry_on_from_run_to_run_and_start_again_in_a_new_session(cli):
    by_session = ["covariance", {"align": {"by": "session"}}, "tangent_space", "ridge"]
    fit(experiment(FIXED, pipelines={"it": by_session}), path="m")
    Path("new").mkdir()
    for session, number in [(1, 1), (1, 2), (2, 1)]:
        write_csv(f"new/p9_{session}_{number}.csv", self_paced(9, n_tasks=2))
    pattern = "pattern='p{subject}_{session}_{run}.csv'"
    ended = cli("replay", "m", "new", "--out", "out", "--set", pattern)
    assert ended.returncode == 0, ended.stderr
    by_run = table("out/decisions.csv").groupby(["session", "run"])["score_a"]
    first, second, next_day = (scores.to_numpy() for _, scores in by_run)
    np.testing.assert_allclose(next_day, first, atol=1e-12)
    assert np.abs(second - first).max() > 0.01


def test_the_command_names_the_faults_of_a_recording(cli):
    fit(experiment(FIXED), path="m")
    faulty = self_paced(5)
    faulty.signals[:, 2000:2400] = 0
    write_csv("faulty.csv", faulty)
    ended = cli("replay", "m", "faulty.csv", "--out", "out")
    assert "faulty.csv: there is no command where no channel has changed" in ended.stderr
    assert not table("out/decisions.csv")["time_s"].between(21.1, 24.9).any()


def test_a_calibrated_fold_has_the_threshold_of_the_calibrated_model():
    dataset = people(runs=(1, 2), gain=1.4)
    changes = {"evaluation": {"name": "calibration", "trials": 10}}
    changes["pipelines"] = {"it": {"band": None, "steps": ["covariance", "tangent_space", "ridge"]}}
    fold = run(experiment(dataset=dataset, **changes)).replay.set_index("subject").loc[3]
    general = fit(experiment(dataset={"name": dataset, "subjects": "1-2"}, **changes))
    first = dataset.recordings[3, 1, 1]
    X = np.stack([first.signals[:, cue : cue + 100] for cue in first.cues])
    calibrated = general.calibrate(X, first.labels)
    assert calibrated.about["replay"]["threshold"] == pytest.approx(fold["threshold"])
    assert general.about["replay"]["threshold"] != pytest.approx(fold["threshold"])
