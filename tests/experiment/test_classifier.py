"""A pipeline as a scikit-learn classifier, beside an experiment and pyRiemann."""

import pickle

import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
    LeaveOneGroupOut,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline

from bciexp import BciexpError, PipelineClassifier
from tests.support import run, write
from tests.support.planted import CAP, SFREQ, on_arrays, planted_trials

X, Y, SUBJECTS = planted_trials(n_trials=30, weakened=0.75)
BY_SUBJECT = {"cv": LeaveOneGroupOut(), "groups": SUBJECTS, "params": {"subjects": SUBJECTS}}
SEARCHED = ["covariance", {"csp": {"n_filters": {"search": "int", "low": 1, "high": 8}}}, "lda"]


def classifier(pipeline, **options):
    usual = {"sfreq": SFREQ, "channels": CAP, "window": (0.5, 2)}
    return PipelineClassifier(pipeline, **usual | options)


@pytest.mark.parametrize(
    "pipeline", ["csp_lda", "transfer_ts", pytest.param(SEARCHED, marks=pytest.mark.slow)]
)
def test_it_scores_as_an_experiment_does(pipeline):
    stored = run(on_arrays(X, Y, SUBJECTS, pipelines={"it": pipeline})).predictions
    estimator = classifier(pipeline, adapt=True)
    fitted = cross_validate(estimator, X, Y, return_estimator=True, **BY_SUBJECT)["estimator"]
    scores = np.vstack([each.predict_proba(X[n == SUBJECTS]) for n, each in enumerate(fitted, 1)])
    np.testing.assert_allclose(scores, stored[["score_left_hand", "score_right_hand"]], atol=1e-4)


def test_filtered_trials_in_volts_with_numbers_as_labels_score_as_in_pyriemann():
    y = np.where(Y == "left_hand", 10, 2)  # which sort otherwise as text
    theirs = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    ours = PipelineClassifier("ts_lr", sfreq=SFREQ, band=None, window=(0, 2), unit="V")
    theirs.fit(X[:60], y[:60])
    ours = pickle.loads(pickle.dumps(ours.fit(X[:60] * 1e-6, y[:60])))
    np.testing.assert_array_equal(ours.predict(X[60:] * 1e-6), theirs.predict(X[60:]))
    np.testing.assert_allclose(
        ours.predict_proba(X[60:] * 1e-6), theirs.predict_proba(X[60:]), atol=2e-3
    )


def test_a_grid_searches_a_steps_settings():
    estimator = classifier("csp_svm")
    grid = {"csp__n_filters": np.array([1, 4]), "svm__C": [1e-5]}
    search = GridSearchCV(estimator, grid, cv=2, scoring="roc_auc", error_score="raise").fit(X, Y)
    best = search.best_estimator_
    assert (best.model_.steps["csp"].n_filters, best.model_.steps["svm"].C) == (4, 1e-5)
    assert search.best_score_ > 0.7 and not hasattr(best, "predict_proba")
    assert clone(best).get_params()["csp__n_filters"] == 4 and estimator.settings is None
    with pytest.raises(BciexpError, match="Did you mean 'n_filters'"):
        clone(estimator).set_params(csp__n_filter=2).fit(X, Y)


@pytest.mark.parametrize("causal", [True, False])
def test_a_label_depends_on_other_test_trials_only_if_asked(causal):
    for adapt in (False, True):
        estimator = classifier("transfer_ts", adapt=adapt, paradigm={"causal": causal})
        estimator.fit(X[:30], Y[:30])
        among_few, among_all = (estimator.predict_proba(X[n:60])[-10:] for n in (50, 30))
        assert np.allclose(among_few, among_all) != adapt
    with pytest.raises(BciexpError, match=r"trained on several. Pass adapt=True"):
        classifier("transfer_ts").fit(X, Y, subjects=SUBJECTS)


def test_a_files_pipeline_keeps_its_band_and_window_and_reads_no_recording():
    path = write(
        "dataset: physionet\nparadigm: {band: [9, 13], window: [1, 2]}\n"
        "pipelines: {other: ts_lr, mine: [covariance, {csp: {n_filters: 2}}, lda]}"
    )
    estimator = PipelineClassifier("mine", experiment=path, sfreq=SFREQ)
    typed = classifier("csp_lda", band=(9, 13), window=(1, 2), settings={"csp.n_filters": 2})
    scores = [
        cross_val_score(each, X, Y, cv=2, scoring="neg_log_loss") for each in (estimator, typed)
    ]
    assert np.isfinite(scores).all()
    np.testing.assert_allclose(*scores)


def test_bad_use_is_named(caplog):
    classifier("transfer_ts").fit(X, Y == "left_hand")
    assert "no trial is mirrored, as the names False and True" in caplog.text
    with pytest.raises(NotFittedError):
        classifier("csp_lda").predict(X)
    with pytest.raises(BciexpError, match="Pass sfreq="):
        PipelineClassifier().fit(X, Y)
    with pytest.raises(BciexpError, match="trials by channels by samples"):
        classifier("csp_lda").fit(X[:, 0], Y)
    with pytest.raises(BciexpError, match="Did you mean 'csp_lda'"):
        classifier("csp_ldaa").fit(X, Y)
