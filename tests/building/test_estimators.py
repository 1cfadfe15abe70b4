"""Estimators by their dotted names or from Python, and searches on any of them."""

import json
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pyriemann
import pytest
import yaml
from mne.decoding import CSP, TemporalFilter
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import BaggingClassifier, RandomForestClassifier, StackingClassifier
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler

from bciexp import BciexpError, hashing, load_model, steps
from bciexp.models.estimator_state import is_trusted
from bciexp.paradigms import MotorImagery
from tests import own_steps as own
from tests.support import (
    Recordings,
    assert_same_predictions,
    fit,
    model_scores,
    run,
    scores_of,
    session_dataset,
    spec,
    write,
)
from tests.support.searches import tune

OTHERS = ["dataset.subjects=3-4"]  # than those that a search saw
HEAD = "dataset: {name: simulated_mi, subjects: 1-2, n_channels: 8, trials: 3}\nevaluation: loso\n"
DEPTH = {"search": "int", "low": 1, "high": 4}
LDA = "sklearn.discriminant_analysis.LinearDiscriminantAnalysis"
NAMED = {
    "mdm": [
        {"pyriemann.estimation.Covariances": {"estimator": "oas"}},
        "PyRiemann.classification.mdm",
    ],
    "mne": [
        {"mne.decoding.TemporalFilter": {"l_freq": 10, "h_freq": 20, "method": "iir"}},
        {"mne.decoding.CSP": {"N_components": 2}},
        LDA,
    ],
    "moabb": [
        "moabb.pipelines.LogVariance",
        {"sklearn.preprocessing.MinMaxScaler": {"feature_range": [-1, 1]}},
        {
            "sklearn.ensemble.BaggingClassifier": {
                "estimator": {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 2}},
                "n_estimators": 3,
            }
        },
    ],
}


def test_named_estimators_predict_as_in_a_script_and_in_their_saved_models(capsys):
    dataset = session_dataset()
    results = run(spec(dataset=dataset, pipelines=NAMED))
    assert not capsys.readouterr().out, "MNE is kept quiet"
    X, y, metadata = MotorImagery().get_data(dataset)
    scripts = {
        "mdm": make_pipeline(Covariances("oas"), MDM()),
        "mne": make_pipeline(
            TemporalFilter(10, 20, sfreq=100, method="iir"), CSP(2), LinearDiscriminantAnalysis()
        ),
        "moabb": make_pipeline(
            FunctionTransformer(lambda X: np.log(X.var(axis=-1))),
            MinMaxScaler((-1, 1)),
            BaggingClassifier(RandomForestClassifier(2), 3, random_state=0),
        ),
    }
    folds = {"groups": metadata["subject"], "cv": LeaveOneGroupOut(), "method": "predict_proba"}
    for name, script in scripts.items():
        with mne.use_log_level("error"):
            expected = cross_val_predict(script, X, y, **folds)
        np.testing.assert_allclose(scores_of(results, name), expected, atol=1e-8, err_msg=name)
        fit(spec(dataset={"name": dataset, "subjects": "1-2"}, pipelines=NAMED), name, path="m")
        found = model_scores(load_model("m"), dataset, 3)
        np.testing.assert_allclose(found, expected[-24:], atol=1e-8, err_msg=name)
        with zipfile.ZipFile("m") as archive:
            assert {Path(part).suffix for part in archive.namelist()} <= {".json", ".npy", ".skops"}


def test_moabbs_ssvep_classifiers_get_epochs_and_frequencies():
    dataset = {"name": "simulated_ssvep", "n_subjects": 2, "sessions": 1, "trials": 3}
    pipelines = {"cca": None, "theirs": ["moabb.pipelines.SSVEP_CCA"]}
    predicted = run(spec(dataset=dataset, pipelines=pipelines)).predictions.groupby("pipeline")
    ours, theirs = (own["predicted"].to_numpy() for _, own in predicted)
    assert np.mean(ours == theirs) > 0.9 and len(set(theirs)) > 2


def test_they_are_cached_and_resumed_by_their_librarys_version(monkeypatch):
    forest = {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 3, "max_depth": DEPTH}}
    pipelines = {"mdm": NAMED["mdm"], "forest": ["covariance", "csp", forest]}
    experiment = spec(dataset=session_dataset(), pipelines=pipelines, tuning={"trials": 2})
    first, again = run(experiment), run(experiment)
    assert again.about["n_reused"] == 6
    longer = run(experiment | {"tuning": {"trials": 3}})
    assert set(first.search["trial_s"]) < set(longer.search["trial_s"]), "the studies went on"
    monkeypatch.setattr(pyriemann, "__version__", "99")
    assert run(experiment).about["n_reused"] == 3
    assert {"pyriemann", "moabb", "mne", "scikit-learn"} <= hashing.package_versions().keys()


def test_a_search_on_a_named_estimator_has_a_winner_that_runs(cli):
    forest = f"{{sklearn.ensemble.RandomForestClassifier: {{max_depth: {json.dumps(DEPTH)}}}}}"
    file = write(
        f"{HEAD}tuning: {{trials: 2}}\npipelines:\n  forest: [covariance, csp, {forest}]\n"
    )
    fewer = "pipelines.forest.steps[2].sklearn.ensemble.RandomForestClassifier.n_estimators=3"
    best = tune(file, overrides=[fewer], out="out").best
    ran = run("out/best.yaml", overrides=OTHERS).about["experiment"]["pipelines"]["forest"][
        "steps"
    ][2]
    depth = best["param_RandomForestClassifier.max_depth"].item()
    assert ran == {
        "sklearn.ensemble.RandomForestClassifier": {"max_depth": depth, "n_estimators": 3}
    }


def test_searches_on_python_objects_have_a_winner_that_runs():
    share, neighbours = {"search": "float", "low": 0.5, "high": 1}, {**DEPTH, "high": 9}
    bagging = BaggingClassifier(KNeighborsClassifier(neighbours), n_estimators=2)
    pipelines = {
        "library": make_pipeline(steps.Covariance(), steps.CSP(n_filters=DEPTH), bagging),
        "step": [own.LogPower(share=share), GaussianNB()],
        "class": [{own.Fourier: {"n_bins": {**DEPTH, "low": 2}}}, "lda"],
    }
    dataset = {"name": "simulated_mi", "subjects": "1-2", "n_channels": 8, "trials": 3}
    experiment = spec(dataset=dataset, pipelines=pipelines, tuning={"trials": 3})
    best = tune(experiment, out="out").best.set_index("pipeline").filter(like="param_")
    assert best.notna().sum(axis=1).tolist() == [2, 1, 1]
    with pytest.raises(BciexpError, match=r"own\.LogPower .* own=\[LogPower\]"):
        run("out/best.yaml")
    chosen = {name.removeprefix("param_"): best[name].max() for name in best}
    bagging.set_params(
        estimator__n_neighbors=int(chosen["BaggingClassifier.estimator__n_neighbors"])
    )
    by_hand = {
        "library": ["covariance", steps.CSP(n_filters=int(chosen["csp.n_filters"])), bagging],
        "step": [own.LogPower(share=chosen["LogPower.share"]), GaussianNB()],
        "class": [own.Fourier(int(chosen["Fourier.n_bins"])), "lda"],
    }
    expected = run(experiment | {"pipelines": by_hand}, overrides=OTHERS)
    winner = run("out/best.yaml", overrides=OTHERS, own=[own.LogPower, own.Fourier])
    assert_same_predictions(winner, expected)
    assert "own." not in Path("out/best.yaml").read_text().partition("step:")[0]


@pytest.mark.parametrize(
    ("step", "place", "cure"),
    [
        ("this.Estimator", "", "Use one of their estimators"),
        ("sklearn_extra.cluster.KMedoids", "", "a file may name nothing else"),
        ("mne.preprocessing.ICA", "", "a file may name nothing else"),
        ("moabb.datasets.BNCI2014_001", "", "a file may name nothing else"),
        ("sklearn.utils._testing.MinimalClassifier", "", "not a public name"),
        ("sklearn.svm.tests.test_svm.SVC", "", "holds no estimator"),
        ("sklearn.base.clone", "", "is not an estimator"),
        ("sklearn.base.BaseEstimator", "", "is not an estimator"),
        ("sklearn.utils.Bunch", "", "is not an estimator"),
        ("sklearn.base.defaultdict", "", "is not an estimator"),
        ("sklearn.model_selection.KFold", "", "is not an estimator"),
        ("sklearn.SVC", "", "Name one in full"),
        (
            "{sklearn.feature_selection.RFE: {estimator: sklearn.feature_selection.chi2}}",
            ".sklearn.feature_selection.RFE.estimator",
            "can name no function",
        ),
        ("sklearn.svm.SVCC", "", "Did you mean 'SVC'"),
        ("sklearn.svn.SVC", "", "Did you mean 'svm'"),
        ("sklearn.linear_model.Ridge", "", "must be a classifier"),
        ("{sklearn.svm.SVC: {kernal: rbf}}", ".sklearn.svm.SVC.kernal", "Did you mean 'kernel'"),
        ("{sklearn.svm.SVC: {C: -1}}", ".sklearn.svm.SVC.C", "must be a float in the range"),
        (
            "{sklearn.svm.SVC: {C: {search: float, low: -1, high: 1}}}",
            ".sklearn.svm.SVC.C",
            "range",
        ),
        (
            "{sklearn.ensemble.BaggingClassifier: {estimator: sklearn.base.clone}}",
            ".sklearn.ensemble.BaggingClassifier.estimator",
            "is not an estimator",
        ),
        (
            "{sklearn.pipeline.Pipeline: {steps: [[a, sklearn.svm.SVC]], memory: here}}",
            ".sklearn.pipeline.Pipeline.memory",
            "would load pickles",
        ),
    ],
)
def test_other_names_exit_2_before_any_work(step, place, cure, cli):
    ended = cli(
        "run", write(f"{HEAD}pipelines:\n  mine:\n    - welch\n    - {step}\n"), "--jobs", 1
    )
    assert ended.returncode == 2 and not Path("cache").exists() and "this" not in sys.modules
    assert ended.stderr.startswith(f"error: study.yaml, line 6: pipelines.mine.steps[1]{place}: ")
    assert cure in ended.stderr


def test_a_model_file_may_name_estimators_and_formulas_alone():
    assert is_trusted("pyriemann.classification.MDM") and is_trusted("sklearn.tree._tree.Tree")
    others = ["os.system", "sklearn.base.clone", "sklearn.base.defaultdict", "bciexp.cli.main"]
    others += ["sklearn.datasets._openml.fetch_openml", "pyriemann.geometry.mean.np", "this.s"]
    assert not any(map(is_trusted, others)) and "this" not in sys.modules


@pytest.mark.parametrize(
    ("own_steps", "cure"),
    [
        (["covariance", "sklearn.svm.SVC"], r"steps\[1\]: .* Put 'csp' or 'tangent_space' before"),
        (["pyriemann.classification.MDM"], r"steps\[0\]: .* Put 'covariance' before it"),
        (["welch", "sklearn.manifold.TSNE", "lda"], "has no transform for new trials"),
    ],
)
def test_a_named_estimator_in_the_wrong_place_is_refused(own_steps, cure):
    with pytest.raises(BciexpError, match=cure):
        run(spec(pipelines={"a": own_steps}))


def test_pyriemanns_neighbours_keep_a_label_that_starts_like_another():
    names = {"a": "1", "b": "13"}
    recordings = {
        key: replace(found, labels=[names[label] for label in found.labels])
        for key, found in session_dataset().recordings.items()
    }
    knn = ["covariance", {"pyriemann.classification.KNearestNeighbor": {"n_neighbors": 1}}]
    dataset = Recordings(recordings)
    dataset.classes = ("1", "13")
    table = run(spec(dataset=dataset, pipelines={"a": knn})).predictions
    expected = np.where(table["score_13"] > table["score_1"], "13", "1")
    assert table["predicted"].tolist() == expected.tolist() and len(set(expected)) == 2


def test_a_stacking_classifier_from_python_is_a_classifier():
    stack = StackingClassifier([("bayes", GaussianNB())], cv=2)
    assert not run(spec(pipelines={"a": ["covariance", "csp", stack]})).tracebacks


def test_settings_that_a_copy_would_lose_are_refused():
    class Passing(steps.CSP):
        def __init__(self, **settings):
            super().__init__(**settings)

    class Renaming(own.LogPower):
        def __init__(self, part=1.0):
            self.share = part

    assert not run(spec(pipelines={"a": ["covariance", Passing(), "lda"]})).tracebacks
    with pytest.raises(BciexpError, match=r"steps\[1\]: Passing would lose n_filters=2"):
        run(spec(pipelines={"a": ["covariance", Passing(n_filters=2), "lda"]}))
    with pytest.raises(BciexpError, match=r"steps\[0\]: .*'part'.* own name"):
        run(spec(pipelines={"a": [Renaming(), "lda"]}))


def test_an_array_in_a_winners_file_comes_back_as_one():
    class Mix(steps.LabelFreeStep):
        gives = "features"

        def __init__(self, weights: np.ndarray, share=1.0):
            self.weights, self.share = weights, share

        def transform(self, X):
            return np.log((self.weights.T @ X).var(axis=-1)) * self.share

    weights, experiment = np.eye(6)[:, :3], spec(dataset=session_dataset(), tuning={"trials": 2})
    best = tune(experiment | {"pipelines": {"a": [Mix(weights, DEPTH), "lda"]}}, out="out").best
    entry = yaml.safe_load(Path("out/best.yaml").read_text())["pipelines"]
    by_hand = {"a": [Mix(weights, best["param_Mix.share"].item()), "lda"]}
    found = run(experiment | {"pipelines": entry}, own=[Mix])
    assert_same_predictions(found, run(experiment | {"pipelines": by_hand}))
    with pytest.raises(BciexpError, match=r"weights: must be .*ndarray"):
        run(experiment | {"pipelines": {"a": [Mix([1]), "lda"]}})
