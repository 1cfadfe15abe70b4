"""The controls: what they find, what they leave alone, and who is said to lean on them."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.data.signal_kinds import live_sensors
from bciexp.datasets import from_arrays, from_mne, get_dataset
from bciexp.engine.controls import ControlRunner
from bciexp.evaluation.controls import CONTROLS
from bciexp.results.reliance import open_shortcuts
from benchmarks.planted import SHORTCUTS, Planted
from tests.support import (
    CHANNELS,
    ROOT,
    SHUFFLED_FOLDS,
    SMALL,
    Recordings,
    noise_dataset,
    recording,
    run,
    spec,
    write,
)
from tests.support.comparisons import in_full
from tests.support.experiments import LastSubject
from tests.support.impulse_files import NAMES, raw, table, write_bdf

pytestmark = pytest.mark.usefixtures("untimed")


def controlled(dataset, **changes):
    """A planted shortcut may lie in the first half second, so its window starts at the cue."""
    paradigm = {"window": [0, 3]} if isinstance(dataset, Planted) else {}
    return run(spec(dataset=dataset, controls=True, paradigm=paradigm) | changes)


def offered(results):
    return {row["control"] for row in open_shortcuts(results.controls, results.reliance)}


def findings(results, control):
    own = results.reliance[results.reliance["control"] == control]
    return dict(zip(own["pipeline"], own["finding"], strict=True))


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_a_planted_shortcut_is_found(shortcut):
    results = controlled(Planted(shortcut, effect=0.3), controls=SHORTCUTS[shortcut])
    assert offered(results) == {SHORTCUTS[shortcut]}, results.controls


@pytest.mark.slow
def test_they_seldom_cry_wolf():
    """A short form of `benchmarks/controls.py alarms`. At 5%, 3 alarms or more have p = 0.02."""
    evaluations, alarms = ["within_subject", "loso", "chronological"], []
    for seed in range(12):
        dataset = Planted(eog=seed % 2, n_subjects=2, effect=0.5 * (seed % 4 > 0), seed=seed)
        results = controlled(dataset, evaluation=evaluations[seed % 3])
        assert results.controls["score"].count() == len(CONTROLS)
        alarms.append(bool(offered(results)))
    assert sum(alarms) <= 2


def test_labels_that_name_the_run_are_refused_or_flagged():
    with pytest.raises(BciexpError, match="in one run only"):
        controlled(Planted("run", effect=0), evaluation="within_subject")
    results = controlled(Planted("run", effect=0, runs_per_session=4), evaluation=SHUFFLED_FOLDS)
    assert results.summary["accuracy"][0] > 0.8 and "the control run is above" in results.notes[0]
    assert results.verdict.startswith("Shortcut: csp_lda may only be reading the run")


@pytest.mark.parametrize(("shortcut", "verb"), [("eog", "leans"), ("frontal", "likely leans")])
def test_only_the_pipeline_that_reads_the_eyes_is_said_to(shortcut, verb):
    dataset = Planted(shortcut, effect=0.3, seed=1)
    results = controlled(dataset, pipelines=["csp_lda", "slow_wave_lda"])
    assert results.reliance.query("leans")["pipeline"].tolist() == ["slow_wave_lda"]
    assert results.verdict.startswith(f"Shortcut: slow_wave_lda {verb} on the eyes, so its")
    [warning] = results.notes
    assert f"slow_wave_lda {verb} on it" in warning and not controlled(dataset).notes
    [row] = results.reliance.query("leans").to_dict("records")
    assert row["wrong_low"] < row["accuracy_where_wrong"] < row["wrong_high"] < row["right_low"]
    hits = sum(row[f"n_{side}"] * row[f"accuracy_where_{side}"] for side in ("right", "wrong"))
    assert hits / 160 == pytest.approx(results.summary["accuracy"][1])


def test_the_cue_counts_only_against_a_window_that_holds_it():
    pipelines = {"whole": "csp_lda", "late": {"preset": "csp_lda", "window": [1, 3]}}
    results = controlled(Planted("cue_burst", effect=0), pipelines=pipelines)
    assert findings(results, "cue") == {"whole": "leans", "late": "outside its window"}
    assert "no shortcut" not in in_full(results)


def test_imagery_that_starts_at_the_cue_is_no_shortcut():
    results = controlled(noise_dataset(n_trials=40, gain=1.3), paradigm={"window": [0, 1]})
    assert findings(results, "cue") == {"csp_lda": "lasts like imagery"}
    assert "Shortcuts: none found." in results.verdict and not offered(results)
    assert "cue is above chance, but that is no shortcut: what it reads lasts" in in_full(results)


def test_the_verdict_says_why_a_cue_outside_every_window_is_no_shortcut():
    late = {"late": {"preset": "csp_lda", "window": [1, 3]}}
    results = controlled(Planted("cue_burst", effect=0), pipelines=late)
    assert "no shortcut: its half second is outside every pipeline's window" in in_full(results)


def cut_trials(codes, plant, **groups):
    """Noise from 1 s before the cue to 4 s after, into which a function plants its shortcut."""
    X = np.random.default_rng(0).normal(size=(len(codes), 4, 400))
    plant(X, 2 * np.asarray(codes)[:, None] - 1)
    layout = {"sfreq": 80, "tmin": -1, "channels": ["C3", "C4", "Cz", "HEOG"]}
    return from_arrays(X, codes, **layout, **groups, simulated=True)


def glance(X, sides):
    X[:, [0, 3], 260:380] += sides[..., None]


def drift(X, sides):
    X[:, 0] *= np.resize(np.linspace(1, 3, 40), len(X))[:, None]


def cue_wave(X, sides):
    X[:, 0, 90:114] += 2 * sides * np.hanning(24)


def lasting_state(X, sides):
    X[:, 0] *= 1 + 0.2 * sides


SUBJECTS, SHUFFLED = np.repeat(range(4), 40), np.random.default_rng(0).permutation([0, 1] * 80)


@pytest.mark.parametrize("block", [1, 5, 20])
def test_a_regular_order_of_the_labels_hides_no_shortcut(block):
    dataset = cut_trials(np.arange(160) // block % 2, glance, subjects=SUBJECTS)
    found = offered(controlled(dataset, paradigm={"window": [0, 4]}))
    assert "eyes" in found and (block > 1 or "run" not in found)


def test_the_eyes_are_watched_in_every_pipelines_window():
    late = {"late": {"preset": "slow_wave_lda", "window": [2, 4]}}
    dataset = cut_trials(SHUFFLED, glance, subjects=SUBJECTS)
    assert offered(controlled(dataset, paradigm={"window": [0, 2]}, pipelines=late)) == {"eyes"}


@pytest.mark.parametrize(("unit", "block"), [("runs", 10), ("sessions", 10)])
def test_classes_that_follow_the_clock_are_flagged_with_whole_runs_held_out(unit, block):
    dataset = cut_trials(np.arange(320) // block % 2, drift, **{unit: np.arange(320) // 40})
    evaluation = {"name": "within_subject", "by": "run"} if unit == "runs" else "cross_session"
    assert "run" in offered(controlled(dataset, evaluation=evaluation, controls="run"))


def test_filters_and_crops_decide_who_can_see_the_cue():
    wave = ["slow_wave", {"lda": {"shrinkage": "auto"}}]
    pipelines = {
        "echo": {"band": [1, 30], "causal": True, "window": [0.5, 2], "steps": wave},
        "cropped": {"band": None, "steps": [{"crop": {"window": [1, 2]}}, *wave]},
        "only": {"band": None, "window": [0, 0.5], "steps": wave},
    }
    dataset = cut_trials(SHUFFLED, cue_wave, subjects=SUBJECTS)
    found = findings(controlled(dataset, paradigm={"window": [0, 2]}, pipelines=pipelines), "cue")
    assert found.pop("echo") in ("leans", "the control is too rarely wrong to tell")
    assert found == {"cropped": "outside its window", "only": "leans"}


def test_what_is_there_before_the_cue_clears_no_pipeline():
    results = controlled(cut_trials(SHUFFLED, lasting_state, subjects=SUBJECTS))
    assert results.verdict.startswith("Shortcut: csp_lda may be reading what comes before the cue")


def test_a_test_part_of_one_class_is_refused():
    dataset = cut_trials(np.array([0, 1] * 20 + [1] * 20), lasting_state)
    with pytest.raises(BciexpError, match="are all of one class"):
        controlled(dataset, evaluation="chronological")


def test_a_launch_without_controls_takes_nothing_from_the_report(cli):
    experiment = spec(dataset=SMALL | {"effect": 0.6}, pipelines=["csp_lda"])
    first = run(experiment | {"controls": True}, tracking=None)
    run(experiment | {"pipelines": ["csp_lda", "csp_knn"]}, tracking=None)
    assert cli("report", "experiment", "--out", "again").returncode == 0
    np.testing.assert_array_equal(
        pd.read_csv("again/controls.csv")["score"], first.controls["score"]
    )


def test_no_control_but_the_order_of_the_labels_sees_a_test_label(monkeypatch):
    answers, original = [], ControlRunner.answers
    monkeypatch.setattr(
        ControlRunner, "answers", lambda *given: answers.append(own := original(*given)) or own
    )
    planted = Planted("eog")
    recordings = {own[:3]: planted.read(own) for s in (1, 2) for own in planted.runs(s, ())}
    for turn in (1, -1):
        dataset = Recordings(
            {
                k: replace(r, labels=r.labels[:: turn if k[0] == 2 else 1])
                for k, r in recordings.items()
            }
        )
        dataset.classes = planted.classes
        controlled(dataset, evaluation=LastSubject())
    same = [np.array_equal(*pair) for pair in zip(answers[:6], answers[6:], strict=True)]
    assert dict(zip(CONTROLS, same, strict=True)) == {n: n != "label_order" for n in CONTROLS}


def test_what_the_data_cannot_support_is_skipped_with_its_reason():
    X = np.random.default_rng(0).normal(size=(40, 2, 100))
    dataset = from_arrays(X, ["a", "b"] * 20, sfreq=100, channels=["O1", "O2"], simulated=True)
    flicker = {"name": "ssvep", "frequencies": {"a": 9, "b": 13}}
    results = controlled(dataset, evaluation="within_subject", paradigm=flicker)
    table = results.controls.set_index("control")
    reasons = {
        "eyes": "near the eyes",
        "cue": "imagery",
        "before_cue": "before",
        "motion": "no motion",
    }
    assert set(table.index[table["score"].isna()]) == set(reasons)
    assert all(reason in table["skipped"][name] for name, reason in reasons.items())
    assert table["score"]["label_order"] > 0.9


def test_a_control_that_raises_fails_nothing(monkeypatch, cli):
    monkeypatch.setattr(CONTROLS["cue"], "scores", lambda *_: 1 / 0)
    ended = cli("run", write(spec(controls=["Cue", "run"])), "--out", "out", "--jobs", 1)
    table = pd.read_csv("out/controls.csv")
    assert ended.returncode == 0 and table["control"].tolist() == ["cue", "run"]
    assert "ZeroDivisionError" in table["skipped"][0] and 0 < table["score"][1] < 1
    with pytest.raises(BciexpError, match=r"controls.*eyes, cue"):
        run(spec(controls=["ears"]))


def test_they_are_cached_and_change_no_other_table(monkeypatch):
    without, first = run(spec()), run(spec(controls=True))
    assert first.predictions.equals(without.predictions) and without.controls.empty
    monkeypatch.setattr(ControlRunner, "answers", None)
    assert run(spec(controls=True, pipelines=["ts_lr"])).controls.equals(first.controls)


def test_another_eog_is_another_result():
    scores = []
    for gain in (0, 5):
        own = recording(0, 40)
        eog = np.random.default_rng(0).normal(size=own.signals.shape[1])
        for cue, label in zip(own.cues, own.labels, strict=True):
            eog[cue + 50 : cue + 150] += gain * (label == "a")
        dataset = Recordings({(1, 1, 1): replace(own, sensors={"EOG": eog})})
        scores.append(controlled(dataset, evaluation="within_subject").controls["score"][0])
    assert scores[0] < 0.75 and scores[1] > 0.95


def with_sensors():
    made, info = raw(), mne.create_info(["EXG1", "Gyro X"], 100, ["eog", "misc"])
    extra = mne.io.RawArray(made.get_data(["Cz"]).repeat(2, axis=0), info, verbose=0)
    return made.add_channels([extra])


def write_bids(folder):
    path = folder / "sub-1/eeg/sub-1_task-a_eeg.fif"
    path.parent.mkdir(parents=True)
    with_sensors().set_channel_types({"EXG1": "eeg"}).save(path, verbose="error")
    rows = ["name\ttype", *(f"{name}\tEEG" for name in NAMES), "EXG1\tHEOG", "Gyro X\tGYRO"]
    path.with_name("sub-1_task-a_channels.tsv").write_text("\n".join(rows))


@pytest.mark.parametrize(
    ("writer", "expected"),
    [
        (lambda p: write_bdf(p / "a.bdf"), {"EOG1"}),
        (lambda p: with_sensors().save(p / "a_raw.fif", verbose=0), {"EOG EXG1", "Gyro X"}),
        (
            lambda p: table().eval("vEOG = Cz\nacc_x = Cz").to_csv(p / "a.csv", index=False),
            {"vEOG", "acc_x"},
        ),
        (write_bids, {"EOG EXG1", "Gyro X"}),
        (None, {"EOG EXG1", "Gyro X"}),
    ],
    ids=["bdf", "fif", "csv", "bids", "raw"],
)
def test_eog_and_motion_channels_are_read_apart_from_the_eeg(writer, expected):
    Path("data").mkdir()
    if writer:
        writer(Path("data"))
    dataset = get_dataset("files", root="data") if writer else from_mne(with_sensors())
    read = dataset.read(dataset.runs(dataset.subjects()[0], ())[0])
    assert list(read.channels) == NAMES and set(live_sensors(read)) == expected
    for values in live_sensors(read).values():
        np.testing.assert_allclose(values, read.signals[1], atol=1e-3)


@pytest.mark.parametrize("pipeline", ["ts_lr", "network"])
def test_occlusion_finds_the_planted_electrode_and_moment(pipeline):
    rng, codes = np.random.default_rng(0), np.tile([0, 1], 90)
    X = rng.normal(size=(180, 6, 128))
    X[codes == 1, 3, 64:80] *= 5
    subjects = np.repeat([1, 2], 90)
    dataset = from_arrays(X, codes, sfreq=64, channels=CHANNELS, subjects=subjects, simulated=True)
    network = [{"network": {"model": "FastEEGNet", "epochs": 15}}]
    pipelines = {"csp_lda": "csp_lda", "mine": network if pipeline == "network" else pipeline}
    table = controlled(
        dataset, paradigm={"band": None, "window": [0, 2]}, pipelines=pipelines
    ).occlusion
    assert set(table["pipeline"]) == {"mine"}
    best = table.sort_values("change", ascending=False)
    assert (
        best.query("channel != ''")["channel"].iloc[0] == "Fz"
        and best["start_s"].dropna().iloc[0] == 1
    )


@pytest.mark.slow
def test_on_physionet_they_give_the_reference_scores(physionet):
    changes = ["pipelines=[aligned_csp_lda, slow_wave_lda]"]
    results = run(ROOT / "experiments/physionet_left_right.yaml", data=physionet, overrides=changes)
    scores = results.controls.set_index("control")["score"]
    expected = {"eyes": 0.80, "cue": 0.73, "label_order": 0.76, "before_cue": 0.5, "run": 0.5}
    assert scores.dropna().to_dict() == pytest.approx(expected, abs=0.04)
    assert findings(results, "eyes") == {
        "aligned_csp_lda": "no sign of it",
        "slow_wave_lda": "leans",
    }
    assert results.verdict.startswith("Shortcut: slow_wave_lda likely leans on the eyes")
