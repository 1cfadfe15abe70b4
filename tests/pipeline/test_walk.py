"""One result from the engine, from the plain path and from a saved model, whatever the steps."""

import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from bciexp import BciexpError, load_model, steps
from bciexp.engine import memo
from bciexp.paradigms import MotorImagery
from tests import own_steps as own
from tests.support import (
    ZERO_PHASE,
    Recordings,
    assert_same_predictions,
    fit,
    model_scores,
    run,
    scores_of,
    session_dataset,
    spec,
)

PARADIGM = {"band": [4, 20], "window": [0, 1]}
TAIL = ["covariance", "csp", "lda"]
BY_SESSION = {"align": {"by": "session"}}
PICK = {"channels": {"keep": ["C4", "C3", "Cz", "Pz", "Oz"]}}


def some(rng, options, most):
    return rng.sample(options, rng.randint(0, most))


def random_features(rng, depth):
    """Steps from signals to features."""
    on_signals = ["car", "align", BY_SESSION, "zscore", own.MedianReference(), own.RandomMix()]
    on_signals += [own.Decimate(), own.DeclaredDecimate(), own.FirstPart(), own.Bipolar()]
    on_signals += [own.ScaledAlignment(), {"histogram_channels": {"n": 4}}]
    if depth and rng.random() < 0.5:
        branches = [
            rng.choice([{}, {"band": [8, 13]}, {"window": [-0.25, 0.75]}, {"band": None}])
            | {"steps": random_features(rng, depth - 1)}
            for _ in range(2)
        ]
        made = [{"union": branches}]
    else:
        estimator = {"covariance": {"estimator": rng.choice(["oas", "oas", "trace"])}}
        on_covariances = some(rng, ["align", BY_SESSION], 1)
        made = rng.choice(
            [
                [estimator, *on_covariances, {"csp": {"n_filters": 2}}],
                ["covariance", *on_covariances, "tangent_space"],
                [Covariances("oas"), *on_covariances, CSP(2)],
                [own.LogPower()],
                [own.Fourier(4)],
            ]
        )
    on_features = [own.Centre(), own.CentreByContract(by="session"), "scaler"]
    return [*some(rng, on_signals, 2 if depth < 2 else 1), *made, *some(rng, on_features, 1)]


def random_pipeline(rng, depth=2):
    if depth == 2 and rng.random() < 0.3:
        members = [random_pipeline(rng, 1) for _ in range(2)]
        return {"ensemble": members, "by": rng.choice(["vote", "stack"])}
    on_runs = [own.DecimateRun(), own.DeclaredDecimateRun(), {"resample": {"to": 80}}]
    first = [*some(rng, [PICK], 1), *some(rng, on_runs, 1)]
    first += some(rng, [{"windows": {"length": 0.75, "stride": 0.25}}], rng.random() < 0.3)
    last = rng.choice(
        [{"lda": {"shrinkage": 0.2}}, "naive_bayes", {"knn": {"weights": "distance"}}]
    )
    return {"steps": [*first, *random_features(rng, depth), last]}


def assert_one_result(pipelines, seed=0):
    dataset = session_dataset()
    experiment = spec(dataset=dataset, paradigm=PARADIGM, pipelines=pipelines, seed=seed)
    results = run(experiment)
    assert_same_predictions(results, run(experiment, plain=True), 1e-6)
    for name in pipelines:
        fit(experiment | {"dataset": {"name": dataset, "subjects": "1-2"}}, name, path="model")
        found = model_scores(load_model("model", own=own.ALL), dataset, 3)
        np.testing.assert_allclose(found, scores_of(results, name, 3), atol=1e-6, err_msg=name)
    return results


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_random_pipelines_have_one_result(seed, untimed):
    rng = random.Random(seed)
    results = assert_one_result({f"p{n}": random_pipeline(rng) for n in range(10)}, seed)
    assert np.ptp(results.summary["roc_auc"]) > 0.05, "the pipelines differ"


def by_hand(function, **paradigm):
    """LOSO class probabilities of a script that shares no step with bciexp."""
    X, y, metadata = MotorImagery(**PARADIGM | paradigm).get_data(session_dataset())
    script = make_pipeline(
        FunctionTransformer(function), Covariances("oas"), CSP(6), LinearDiscriminantAnalysis()
    )
    folds = {"groups": metadata["subject"], "cv": LeaveOneGroupOut()}
    return cross_val_predict(script, X, y, **folds, method="predict_proba")


def test_a_step_that_changes_the_layout_or_breaks_an_inherited_promise():
    pipelines = {"quarter": [own.Decimate(by=4), *TAIL], "median": [own.MedianReference(), *TAIL]}
    results = assert_one_result(pipelines)
    scripts = {
        "quarter": lambda X: X[..., ::4],
        "median": lambda X: X - np.median(X, axis=1, keepdims=True),
    }
    for name, function in scripts.items():
        np.testing.assert_allclose(scores_of(results, name), by_hand(function), atol=1e-6)
    assert not [note for note in results.notes if "Hz" in note], "no later step needs the rate"


def test_an_unsaid_change_of_rate_is_found_or_warned_of():
    class Trim(own.Decimate):
        scope = "recording"

        def transform(self, X):
            return X[..., 700:]

    pipelines = {
        "run": [own.DecimateRun(), *TAIL],
        "trial": [own.Decimate(), {"welch": {"segment": 0.4}}, "lda"],
        "declared": [own.DeclaredDecimate(), {"welch": {"segment": 0.4}}, "lda"],
        "trimmed": [Trim(), *TAIL],
    }
    results = run(spec(dataset=session_dataset(), paradigm=PARADIGM, pipelines=pipelines))
    np.testing.assert_allclose(scores_of(results, "run"), by_hand(lambda X: X[..., ::2]), atol=1e-6)
    assert [note.partition(":")[0] for note in results.notes] == ["run", "trial"]
    assert "resample it to 50 Hz" in results.notes[0] and "at 100 Hz" in results.notes[1]
    assert "its cues cannot be placed" in results.tracebacks["trimmed"]


@pytest.mark.parametrize("pairs", [False, True])
def test_each_subject_is_adapted_once_when_memory_holds_none(pairs, monkeypatch, untimed):
    monkeypatch.setattr(memo, "_MEGABYTE", 1)
    counts, whiten = Counter(), steps.alignment.inverse_sqrt
    monkeypatch.setattr(
        steps.alignment, "inverse_sqrt", lambda C: (counts.update("a"), whiten(C))[1]
    )
    own.CountedCentre.calls.clear()
    pipelines = {"aligned_csp_lda": None, "mine": ["covariance", own.CountedCentre(), "csp", "lda"]}
    dataset = {"name": "simulated_mi", "n_subjects": 5, "n_channels": 8, "trials": 2}
    paradigm = {"pairs": True, "classes": ["left_hand", "right_hand", "feet"]} if pairs else {}
    assert not run(
        spec(dataset=dataset, paradigm=paradigm | ZERO_PHASE, pipelines=pipelines)
    ).tracebacks
    assert counts["a"] == len(own.CountedCentre.calls) == (15 if pairs else 5)
    assert not list(Path("cache").glob("scratch/*")), "a user's results last for one launch"


def test_subjects_whose_step_gives_other_shapes_are_refused():
    class Uneven(own.LogPower):
        scope = "subject"

        def transform(self, X):
            return super().transform(X)[:, : 1 if X.std() > 100 else 6]

    recordings = session_dataset().recordings
    loud = {
        k: replace(r, signals=r.signals * (1e3 if k[0] == 2 else 1)) for k, r in recordings.items()
    }
    results = run(spec(dataset=Recordings(loud), pipelines={"uneven": [Uneven(), "lda"]}))
    assert "must be the same for all" in results.tracebacks["uneven"]


def test_the_order_of_augmentations_is_part_of_the_key(untimed):
    def network(*names):
        settings = {"model": "FastEEGNet", "epochs": 1, "augment": list(names)}
        return spec(dataset=session_dataset(2), pipelines={"net": [{"network": settings}]})

    first = run(network("GaussianNoise", "SignFlip"))
    second = run(network("SignFlip", "GaussianNoise"))
    assert second.about["n_reused"] == 0
    assert not np.allclose(scores_of(first, "net"), scores_of(second, "net"), atol=1e-9)


def test_a_recording_step_cannot_follow_a_union():
    steps = [{"union": ["welch", "dct_energy"]}, {"resample": {"to": 64}}, "lda"]
    with pytest.raises(BciexpError, match=r"steps\[1\]: resample .* before the union"):
        run(spec(pipelines={"late": steps}))
