"""The calibration evaluation, and saved models that learn a person's labels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from bciexp import BciexpError, load_model
from bciexp.evaluation.training_size import LearningCurve
from bciexp.paradigms import MotorImagery
from bciexp.steps import Ridge
from tests import own_steps as own
from tests.support import (
    ZERO_PHASE,
    assert_same_predictions,
    fit,
    noise_dataset,
    recording,
    run,
    spec,
    write,
    write_physionet,
)
from tests.support.comparisons import in_full
from tests.support.streams import write_csv
from tests.support.transfer import NET, changed, on, people

TAIL = ["covariance", "csp", "lda"]
UNFILTERED = {"band": None, "window": [0, 1]}
PIPELINES = {
    "pooled": [{"reject_amplitude": {"threshold": 14}}, "mirror", *TAIL],
    "aligned": ["covariance", "align", "csp", {"recentre": {"by": "subject"}}, "lda"],
    "by_transform": [own.LogPower(), own.Centre(), "lda"],
    "ts": "transfer_ts",
    "net": ["mirror", {"network": NET | {"adapt": "batch_norm", "fine_tune_epochs": 2}}],
    "vote": {"ensemble": ["ts", "pooled"]},
    "stack": {"ensemble": ["by_transform", "aligned"], "by": "stack"},
}


def calibration(*trials, **settings):
    return {"name": "calibration", "trials": list(trials), **settings}


def scores(results, name, count, subject=3):
    rows = results.predictions.query(
        "pipeline == @name and calibration_trials == @count and subject == @subject"
    )
    assert len(rows), results.tracebacks
    return rows.filter(like="score_").to_numpy()


def test_the_first_trials_in_time_calibrate_and_the_same_later_ones_are_tested():
    dataset = people(each=4, sessions=2)
    dataset.recordings = dict(reversed(dataset.recordings.items()))
    results = run(on(dataset, ["csp_lda"], evaluation=calibration(10, 0, 3)))
    tested = results.predictions.groupby(["calibration_trials", "subject"])
    assert {tuple(zip(r["session"], r["trial"], strict=True)) for _, r in tested} == {
        tuple((2, trial) for trial in range(3, 9))
    }
    assert results.scores["n_train"].unique().tolist() == [32, 35, 42]
    assert results.summary["target_use"].tolist() == ["none", "labelled", "labelled"]
    with pytest.raises(BciexpError, match="has 16 trials, so 16 leave none"):
        run(on(dataset, ["csp_lda"], evaluation=calibration(0, 16)))


def test_pooling_and_alone_are_what_a_script_gives():
    dataset, model = people(gain=1.1), LogisticRegression(tol=1e-10, max_iter=1000)
    pipelines = {"mine": [own.LogPower(), model], "ridge": [own.LogPower(), "ridge"]}
    results = run(on(dataset, pipelines, paradigm=UNFILTERED, evaluation=calibration(6, weight=4)))
    X, y, _ = MotorImagery(**UNFILTERED).get_data(dataset)
    X = own.LogPower().transform(X)
    model.fit(X[:38], y[:38], sample_weight=[1] * 32 + [4] * 6)
    np.testing.assert_allclose(scores(results, "mine", 6), model.predict_proba(X[38:]), atol=1e-5)
    taught = Ridge().fit(X[:32], y[:32], np.arange(32) // 16).calibrated(X[32:38], y[32:38])
    np.testing.assert_allclose(scores(results, "ridge", 6), taught.predict_proba(X[38:]))
    rows = results.scores.query("pipeline == 'mine'")
    assert rows["accuracy_alone"].iloc[2] == model.fit(X[32:38], y[32:38]).score(X[38:], y[38:])
    summary = results.summary.iloc[0]
    assert summary["n_harmed"] == (rows["accuracy"] < rows["accuracy_alone"]).sum()
    assert summary["accuracy_alone"] == pytest.approx(rows["accuracy_alone"].mean())


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.slow
def test_a_calibrated_model_gives_what_was_scored_whatever_the_test_labels(causal, untimed):
    dataset, paradigm = people(each=6, sessions=2), UNFILTERED | {"causal": causal}
    # Resampled or filtered runs would differ from cut trials at the edges.
    experiment = on(dataset, PIPELINES, paradigm=paradigm, evaluation=calibration(6))
    results = run(experiment)
    relabelled = changed(dataset, 3, lambda r: replace(r, labels=r.labels[:6] + r.labels[:5:-1]))
    other = run(experiment | {"dataset": relabelled}, plain=True)
    X, y, _ = MotorImagery(**UNFILTERED).get_data(dataset, 3)
    for name in PIPELINES:
        expected = scores(results, name, 6)
        np.testing.assert_allclose(scores(other, name, 6), expected, atol=1e-5, err_msg=name)
        fit(experiment | {"dataset": people(each=6, sessions=2, n_subjects=2)}, name, path="m")
        code = [own.LogPower, own.Centre]
        load_model("m", own=code).calibrate(X[:6], y[:6]).save("mine")
        model = load_model("mine", own=code)
        if name in ("ts", "vote"):  # which adapt to each session
            found = np.vstack(
                [
                    model.predict_scores(X[6:12], adapt=True),
                    model.predict_scores(X[12:], session=2, adapt=True),
                ]
            )
        else:
            found = model.predict_scores(X[6:], adapt=True)
        np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=name)
        assert model.predict(X[6:7]).shape == (1,)


@pytest.mark.slow
def test_calibration_teaches_a_person_who_is_unlike_the_others(cli, untimed):
    opposite = changed(
        people(each=20), 3, lambda r: replace(r, signals=r.signals[[3, 4, 2, 0, 1, 5]])
    )
    net = NET | {"epochs": 10, "fine_tune_epochs": 20}
    pipelines = {
        "ts": ["covariance", "recentre", "log_map", "ridge"],
        "net": ["recentre", {"network": net}],
    }
    experiment = on(
        opposite,
        pipelines,
        evaluation=calibration(0, 1, 20),
        name="unlike",
        paradigm=UNFILTERED | {"causal": False},
    )
    results = run(experiment, tracking=None)
    third = results.scores.query("subject == 3").set_index(["calibration_trials", "pipeline"])
    assert (third["accuracy"][0] < 0.75).all() and (third["accuracy"][20] >= 0.8).all()
    assert third["accuracy_alone"].isna().tolist() == (third.index.codes[0] < 2).tolist()
    assert not results.notes
    assert "With 20 calibration trials" in in_full(results) and "Transfer harms" in in_full(results)
    assert b"those trials alone" in results.figures["calibration.svg"]
    again = run(experiment)
    assert_same_predictions(again, results)
    pd.testing.assert_frame_equal(again.summary, results.summary)
    assert cli("report", "unlike", "--out", "out").returncode == 0
    assert "Transfer harms" in Path("out/report.html").read_text()


def test_a_model_says_why_it_cannot_learn_labels():
    experiment, (X, y, _) = (
        on(people(), ["transfer_ts"]),
        MotorImagery(**UNFILTERED).get_data(people(), 1),
    )
    model = fit(experiment)
    taught = model.calibrate(X, np.char.upper(y))
    offline = fit(experiment | {"paradigm": UNFILTERED | ZERO_PHASE}).calibrate(X, y)
    team = {"team": {"ensemble": ["transfer_ts", "csp_lda"]}}
    mixed = fit(on(people(), team, evaluation=calibration(4)))
    for call, cause in [
        (lambda: model.calibrate(X, y[1:]), "a label for each of 16 trials"),
        (lambda: model.calibrate(X, np.arange(16) % 2), "no class named '0'"),
        (lambda: taught.calibrate(X, y), "has learnt 16 calibration trials"),
        (lambda: offline.predict(X[:1], session=2, adapt=True), "means nothing on 1"),
        (lambda: taught.predict(X, session=[1, 2]), "one for each of 16 trials"),
        (lambda: model.calibrate(X, [["a"], *y[1:]]), "no class named"),
        (lambda: taught.predict(X * 1e-6), "another unit"),
        (lambda: mixed.predict(X * 1e-6), "another unit"),
        (lambda: mixed.calibrate(X * 1e-6), "another unit"),
        (lambda: mixed.calibrate(X * 1e-6, y), "another unit"),
        (lambda: fit(experiment, "csp_lda").calibrate(X, y), "--set evaluation=calibration"),
    ]:
        with pytest.raises(BciexpError, match=cause):
            call()


def test_a_model_takes_each_trials_session_and_goes_on_in_the_last():
    dataset = people(sessions=2)
    experiment = on(dataset, ["transfer_ts"], paradigm=UNFILTERED, evaluation=calibration(22))
    X, y, metadata = MotorImagery(**UNFILTERED).get_data(dataset, 3)
    model = fit(experiment | {"dataset": people(n_subjects=2, sessions=2)})
    taught = model.calibrate(X[:22], y[:22], session=metadata["session"][:22])
    expected = scores(run(experiment), "transfer_ts", 22)
    for session in (None, 2, ["2"] * 10):
        found = taught.predict_scores(X[22:], session=session, adapt=True)
        np.testing.assert_allclose(found, expected)


def test_a_search_is_scored_without_calibration_trials():
    def searching(name):
        search = {"search": "choice", "of": [1, 30]}
        entry = {"preset": "transfer_ts", "set": {name: search}}
        return on(people(), {"p": entry}, evaluation=calibration(0, 6), tuning={"trials": 2})

    rows = run(searching("ridge.strength")).scores
    assert (rows["optimism"].isna() == (rows["calibration_trials"] > 0)).all()
    assert fit(searching("ridge.strength")).about["measured"]["selection_score"] > 0.7
    with pytest.raises(BciexpError, match=r"ridge\.pull acts only on calibration trials"):
        run(searching("ridge.pull"))


def test_predict_with_labels_gives_the_scores_of_the_fold(cli):
    write_physionet("data", (1, 2, 3))
    dataset = {"name": "physionet", "root": "data"}
    online = {"ts": {"preset": "transfer_ts", "causal": True}}  # which the third run cannot change
    file = write(spec(dataset=dataset, pipelines=online, evaluation=calibration(10)))
    fit(file, path="m", overrides=["dataset.subjects=1-2"])
    first, later = "data/S003/S003R04.edf", "data/S003/S003R08.edf"
    arguments = "--out", "p.csv", "--calibration", first, "--with-labels"
    assert "told the answers" in cli("predict", "m", first, *arguments).stderr
    ended = cli("predict", "m", later, *arguments)
    assert ended.returncode == 0, ended.stderr
    found = pd.read_csv("p.csv").filter(like="score_")
    np.testing.assert_allclose(found, scores(run(file), "ts", 10)[:10], atol=1e-9)


@pytest.mark.parametrize(
    ("pipeline", "n_tested", "count"),
    [("aligned_csp_lda", 20, 14), ("transfer_ts", 20, None), ("transfer_ts", 2, None)],
)
def test_predict_with_labels_warns_of_few_trials_where_they_matter(cli, pipeline, n_tested, count):
    fit(on(noise_dataset(), [pipeline], evaluation=calibration(4)), path="m")
    write_csv("first.csv", recording(7, 14))
    write_csv("later.csv", recording(8, n_tested))
    arguments = "--out", "p.csv", "--calibration", "first.csv", "--with-labels"
    ended = cli("predict", "m", "later.csv", *arguments)
    assert ended.returncode == 0, ended.stderr
    assert ended.stderr.count("adapts to only") == (1 if count else 0)
    assert not count or f"adapts to only {count} trials" in ended.stderr


@pytest.mark.parametrize("classes", ["ab", "abc", "aaaaab"])
def test_small_training_sets_of_many_people_are_nested_stratified_and_can_be_aligned(classes):
    labels = np.tile(list(classes), 12 * 30 // len(classes))
    table = pd.DataFrame({"subject": np.repeat(range(12), 30), "session": 1, "label": labels})
    sizes = (6, 7, 13, 20, 45, 46, 100, 330)
    splits = LearningCurve(of="loso", sizes=sizes).propose(table, seed=0)
    smaller = set()
    for size, split in zip(sizes, [each for each in splits if each.fold == 0], strict=True):
        trained = table.iloc[split.train]
        assert len(set(split.train)) == size and smaller <= set(split.train)
        assert trained["subject"].value_counts().min() >= 4
        assert abs(sum(trained["label"] == "b") - size / len(classes)) <= 1
        smaller = set(split.train)
