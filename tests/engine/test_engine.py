"""The fast engine against the plain path, and the rules that both enforce."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline

from bciexp import BciexpError, steps
from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import (
    SMALL,
    ZERO_PHASE,
    Recordings,
    assert_same_predictions,
    class_scores,
    noise_dataset,
    run,
    spec,
)
from tests.support.estimators import Indices, Spy

MOTOR = {"channels": {"keep": ["C4", "C3", "Cz", "CP3", "FC4"]}}
TAIL = ["csp", "lda"]
VARIED = {
    **dict.fromkeys(["csp_lda", "csp_svm", "csp_knn", "aligned_csp_lda", "ts_lr"]),
    "pick_then_car": [MOTOR, "car", "covariance", *TAIL],
    "car_then_pick": ["car", MOTOR, {"covariance": {"estimator": "trace"}}, *TAIL],
    "pick_after": ["covariance", MOTOR, *TAIL],
    "align_first": ["car", "align", MOTOR, "covariance", "tangent_space", "scaler", "svm"],
    "continuous": {
        "band": None,
        "window": [0, 4],
        "steps": [
            "car",
            {"notch": {"frequencies": 50}},
            {"bandpass": {"low": 8, "high": 25}},
            {"resample": {"to": 64}},
            {"crop": {"window": [1, 3]}},
            {"covariance": {"estimator": "plain"}},
            *TAIL,
        ],
    },
}


@pytest.mark.parametrize(
    "evaluation", ["loso", {"name": "within_subject", "folds": 2}, "cross_session"], ids=str
)
def test_the_engine_predicts_as_the_plain_path_does(evaluation):
    experiment = spec(dataset=SMALL | {"subjects": "1-2"}, evaluation=evaluation, pipelines=VARIED)
    assert_same_predictions(run(experiment), run(experiment, plain=True), 1e-7)


def test_it_predicts_as_scikit_learn_and_pyriemann_do():
    X, y, metadata = MotorImagery().get_data(get_dataset(**SMALL))
    peer = make_pipeline(Covariances("oas"), CSP(6), LinearDiscriminantAnalysis())
    expected = cross_val_predict(
        peer, X, y, groups=metadata["subject"], cv=LeaveOneGroupOut(), method="predict_proba"
    )
    mixed = [Covariances("oas"), steps.CSP(), "lda"]
    results = run(spec(pipelines={"csp_lda": None, "peer": peer, "mixed": mixed}))
    np.testing.assert_allclose(class_scores(results), np.tile(expected, (3, 1)), atol=1e-8)


def test_class_scores_follow_the_order_of_the_classes():
    paradigm = {"classes": ["right_hand", "feet", "left_hand"]}
    results = run(spec(paradigm=paradigm, evaluation="within_subject"))
    best = results.predictions.filter(like="score_").idxmax(axis=1).str.removeprefix("score_")
    assert best.tolist() == results.predictions["predicted"].tolist()
    assert results.summary["accuracy"][0] > 0.45 and results.summary["chance"][0] == 1 / 3


@pytest.mark.slow
def test_the_number_of_jobs_changes_nothing():
    forest = ["covariance", "csp", RandomForestClassifier(5)]
    experiment = spec(evaluation="subsampling", pipelines={"ts_lr": None, "forest": forest})
    assert_same_predictions(run(experiment, cache=False), run(experiment, jobs=2, cache=False))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_change_nothing(scale):
    first = noise_dataset(gain=1.2)
    scaled = Recordings(
        {k: replace(r, signals=r.signals * scale) for k, r in first.recordings.items()}
    )
    pipelines = ["csp_lda", "csp_svm", "csp_knn", "aligned_csp_lda", "ts_lr"]
    a, b = (run(spec(dataset=dataset, pipelines=pipelines)) for dataset in (first, scaled))
    assert a.predictions["predicted"].equals(b.predictions["predicted"])
    np.testing.assert_allclose(class_scores(a), class_scores(b), atol=1e-5)


@pytest.fixture
def calls(monkeypatch, untimed):
    """Counts the real work that is done in this process."""
    from bciexp.pipeline import cutting
    from bciexp.steps import alignment, covariance, csp

    counts = Counter()

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, **k: (counts.update([name]), function(*a, **k))[1]
        )

    count(cutting, "butterworth")
    count(covariance, "sample_covariance")
    count(alignment, "inverse_sqrt")
    count(csp, "csp_filters")
    return counts


def test_nothing_is_computed_twice(calls):
    pipelines = {name: VARIED[name] for name in list(VARIED)[:6]}
    run(spec(paradigm=ZERO_PHASE, pipelines=pipelines))
    # 3 subjects with 4 runs each, and 3 folds with 3 different inputs to CSP
    assert calls == {"butterworth": 12, "sample_covariance": 3, "inverse_sqrt": 3, "csp_filters": 9}
    calls.clear()
    again = run(spec(paradigm=ZERO_PHASE, pipelines=pipelines | {"new": VARIED["car_then_pick"]}))
    assert calls == {"csp_filters": 3} and again.about["n_reused"] == 18


def test_the_plain_path_shares_nothing(calls):
    run(spec(pipelines=["csp_lda", "csp_svm"]), plain=True)
    assert calls == {"butterworth": 72, "sample_covariance": 18, "csp_filters": 6}


def test_shared_and_cached_steps_still_count_in_the_times(monkeypatch):
    from bciexp.steps import covariance, csp

    def slowed(function):
        return lambda *args, **kwargs: (time.sleep(0.05), function(*args, **kwargs))[1]

    for module, name in [(covariance, "sample_covariance"), (csp, "csp_filters")]:
        monkeypatch.setattr(module, name, slowed(getattr(module, name)))
    for pipelines in (["csp_lda", "csp_svm"], ["csp_lda", "csp_knn", "csp_svm"]):
        scores = run(spec(pipelines=pipelines)).scores
        assert scores["fit_s"].min() >= 0.15 and scores["predict_s"].min() >= 0.05


def test_a_users_step_is_not_cached_across_launches(monkeypatch):
    class Power(TransformerMixin, BaseEstimator):
        scope = "trial"

        def fit(self, X, y=None):
            return self

        def transform(self, X):
            return np.log(X.var(axis=2))

    experiment = spec(dataset=noise_dataset(), pipelines={"mine": [Power(), "lda"]})
    assert run(experiment).summary["accuracy"][0] > 0.95
    monkeypatch.setattr(Power, "transform", lambda self, X: X[:, 2:, 0])
    assert run(experiment).summary["accuracy"][0] < 0.75


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    ("scope", "expected"),
    [
        # The single trials are the probe's.
        ("fitted", {("fit", 40, 40), ("transform", 40), ("transform", 20), ("transform", 1)}),
        ("subject", {("transform", 20)}),
        ("recording", {("transform", 1)}),
    ],
)
def test_a_step_sees_only_its_scope(scope, expected, plain, untimed):
    Spy.seen.clear()
    pipelines = {"spy": [Spy(scope), "covariance", *TAIL], "csp_lda": None}
    results = run(
        spec(dataset=noise_dataset(), paradigm=ZERO_PHASE, pipelines=pipelines), plain=plain
    )
    assert set(Spy.seen) == expected
    np.testing.assert_allclose(*np.split(class_scores(results), 2), atol=1e-9)
    assert results.summary["uses_unlabelled_test"].tolist() == [scope == "subject", False]


def test_a_false_claim_of_trial_scope_is_caught():
    class Centre(Spy):
        def transform(self, X):
            return X - X.mean(axis=0)

    results = run(spec(pipelines={"liar": [Centre("trial"), "covariance", *TAIL]}))
    assert results.scores["error"].str.contains("depends on the other trials").all()


def test_test_labels_change_no_prediction():
    dataset = noise_dataset(gain=1.2)
    pipelines = ["aligned_csp_lda", "ts_lr", "csp_knn"]
    before = run(spec(dataset=dataset, pipelines=pipelines)).predictions
    last = dataset.recordings[3, 1, 1]
    dataset.recordings[3, 1, 1] = replace(last, labels=last.labels[::-1])
    after = run(spec(dataset=dataset, pipelines=pipelines)).predictions
    own = before["subject"] == 3
    assert not before["label"][own].equals(after["label"][own])
    assert before["score_a"][own].equals(after["score_a"][own])


def test_alignment_refuses_a_handful_of_trials_unless_it_takes_them_one_by_one():
    evaluation = {"name": "within_subject", "folds": 10}
    experiment = spec(dataset=noise_dataset(), evaluation=evaluation, pipelines=["aligned_csp_lda"])
    with pytest.raises(BciexpError, match="align needs 4 trials"):
        run(experiment | {"paradigm": ZERO_PHASE})
    assert run(experiment).summary["accuracy"].item() > 0.8


def test_a_classifier_that_predicts_no_label_fails_instead_of_scoring_zero():
    scores = run(spec(pipelines={"indices": Indices()})).scores
    assert scores["accuracy"].isna().all() and "must predict one of" in scores["error"][0]
