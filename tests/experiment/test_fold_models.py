"""The model of a fold, which must repeat that fold's predictions."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin

from bciexp import BciexpError, Results, load_model
from bciexp.tuning.study import Study
from tests.support import SMALL, run, spec
from tests.support.models import raw_trials
from tests.support.planted import CLASSES, on_arrays, planted_trials

X, Y, SUBJECTS = planted_trials(n_trials=30, weakened=0.8)
SEARCHED = ["covariance", {"csp": {"n_filters": {"search": "int", "low": 1, "high": 8}}}, "lda"]


def assert_repeats(results, pipeline, trials=X, **columns):
    model = results.model(pipeline, **columns)
    stored = results.predictions.query("pipeline == @pipeline")
    for column, value in columns.items():
        stored = stored[stored[column] == value]
    tested = trials[columns["subject"] == SUBJECTS][stored["trial"] - 1]
    scores = stored[[f"score_{name}" for name in CLASSES]]
    np.testing.assert_allclose(model.predict_scores(tested, tmin=0, adapt=True), scores, atol=1e-4)
    return model


@pytest.mark.parametrize("evaluation", ["loso", {"name": "within_subject", "folds": 3}])
def test_classical_and_transfer_pipelines(evaluation, tmp_path, caplog):
    pipelines = {"csp_lda": None, "transfer_ts": None, "both": {"ensemble": ["csp_lda", "ts_lr"]}}
    results = run(on_arrays(X, Y, SUBJECTS, pipelines=pipelines, evaluation=evaluation))
    for name in pipelines:
        model = assert_repeats(results, name, subject=2, fold=1)
        row = results.scores.query("pipeline == @name and subject == 2 and fold == 1").iloc[0]
        assert model.about["measured"]["n_train"] == row["n_train"]
        assert len(model.record.training_marks.split()) == row["n_train"]
    model.save(tmp_path / "fold.model")
    assert list(load_model(tmp_path / "fold.model").steps) == list(model.steps)
    assert "otherwise than in the results" not in caplog.text


@pytest.mark.slow
def test_a_search_gives_each_fold_its_own_winner_and_does_not_run_again(monkeypatch):
    pipelines = {"it": SEARCHED, "pick": {"best_of": ["it", "mdm", "ts_lr"], "keep": 2}}
    experiment = on_arrays(X, Y, SUBJECTS, pipelines=pipelines, tuning={"trials": 4})
    results = run(experiment, cache=False)
    monkeypatch.delattr(Study, "run")
    n_filters = set()
    for subject in (1, 2, 3):
        n_filters.add(assert_repeats(results, "it", subject=subject).steps["csp"].n_filters)
        assert_repeats(results, "pick", subject=subject)
    assert len(n_filters) > 1


@pytest.mark.slow
def test_a_network_has_the_folds_seed():
    network = {"model": "LogPowerNet", "epochs": 3, "validation": None}
    pipelines = {"net": {"steps": [{"network": network}], "seeds": 2}}
    results = run(on_arrays(X, Y, SUBJECTS, pipelines=pipelines, seed=5))
    models = [assert_repeats(results, "net", subject=3, seed=seed) for seed in (5, 6)]
    assert not np.allclose(*(model.predict_scores(X, tmin=0) for model in models), atol=1e-3)
    with pytest.raises(BciexpError, match=r"2 folds match. Say which, by seed: 5, 6"):
        results.model("net", subject=3)


def test_calibration_keeps_no_test_trial():
    evaluation = {"name": "calibration", "trials": [0, 10]}
    experiment = on_arrays(
        X, Y, SUBJECTS, pipelines=["csp_lda", "transfer_ts"], evaluation=evaluation
    )
    results = run(experiment)
    for name in ("transfer_ts", "csp_lda"):
        assert assert_repeats(results, name, subject=1, calibration_trials=10).n_labelled == 10
    general = assert_repeats(results, "csp_lda", subject=1, calibration_trials=0)
    assert len(general.training_sets.sets[0].labels) == 60


def test_continuous_recordings_of_several_datasets():
    one = SMALL | {"sessions": 1}
    results = run(spec(dataset=[one | {"as": "a"}, one | {"as": "b", "seed": 1}]))
    with pytest.raises(BciexpError, match="by dataset: a, b"):
        results.model("csp_lda", 2)
    trials, _, _ = raw_trials(one | {"seed": 1}, subject=3, window=(-1.5, 3.5))
    stored = results.predictions.query("dataset == 'b' and subject == 3")["score_left_hand"]
    for model in (
        results.model("csp_lda", 2, dataset="b"),
        results.datasets["b"].model("csp_lda", 2),
    ):
        np.testing.assert_allclose(model.predict_scores(trials, tmin=-1.5)[:, 0], stored, atol=1e-3)


class Unseeded(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.classes_ = np.unique(y)
        self.weights_ = np.random.default_rng().normal(size=X.shape[1])
        return self

    def predict(self, X):
        return self.classes_[(np.sin(1e3 * X @ self.weights_) > 0).astype(int)]


def test_what_cannot_be_had_says_why(caplog):
    features = ["covariance", "csp"]
    pipelines = {"bad": [*features, {"knn": {"n_neighbors": 99}}], "luck": [*features, Unseeded()]}
    results = run(on_arrays(X, Y, SUBJECTS, pipelines=pipelines))
    for arguments, columns, message in [
        (["bad", 0], {}, "bad failed on this fold, with ValueError"),
        (["luk", 0], {}, "Did you mean 'luck'"),
        (["luck"], {}, "3 folds match. Say which, by subject: 1, 2, 3; fold: 0, 1, 2"),
        (["luck", 7], {}, "no such fold has fold=7. Choose from: 0, 1, 2"),
        (["luck"], {"subjet": 1}, "Did you mean 'subject'"),
    ]:
        with pytest.raises(BciexpError, match=message):
            results.model(*arguments, **columns)
    with pytest.raises(BciexpError, match=r"read back from a store.*Call run_experiment"):
        Results(results._report).model("luck", 0)
    results.model("luck", 0)
    assert "of the fold's 30 test trials otherwise than in the results" in caplog.text
