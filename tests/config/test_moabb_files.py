"""MOABB's pipeline files, beside what MOABB and scikit-learn make of them."""

from pathlib import Path

import numpy as np
import pytest
from moabb.pipelines.utils import parse_pipelines_from_directory
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut

from bciexp import BciexpError, load_model
from bciexp.datasets import get_dataset
from bciexp.paradigms import ERP, MotorImagery
from bciexp.settings import to_yaml
from tests.support import SMALL, assert_same_predictions, fit, run, scores_of, spec, write
from tests.support.experiments import resolved

pytestmark = pytest.mark.filterwarnings("ignore:::moabb", "ignore:::mne")

OAS = "pyriemann.estimation.Covariances", {"estimator": "oas"}
MDM = "pyriemann.classification.MDM", {}
CSP = "pyriemann.spatialfilters.CSP", {"nfilter": 4}
SVC = "sklearn.svm.SVC", {"kernel": "linear"}
FLICKER = {"name": "simulated_ssvep", "n_subjects": 2, "sessions": 1, "trials": 4, "effect": 4}
ODDBALL = {"name": "simulated_erp", "n_subjects": 2, "runs_per_session": 1}


def moabb_file(path, *steps, paradigm="LeftRightImagery", **more):
    parts = [(*name.rpartition(".")[::2], settings) for name, settings in steps]
    pipeline = [
        {"name": name, "from": module} | ({"parameters": settings} if settings else {})
        for module, name, settings in parts
    ]
    values = {"name": f"Their {Path(path).stem}", "paradigms": [paradigm], "citations": ["a"]}
    Path(path).parent.mkdir(exist_ok=True)
    return write(values | {"pipeline": pipeline} | more, path)


def test_a_file_gives_what_moabb_builds_of_it():
    file = moabb_file("MDM.yml", OAS, MDM)
    results = run(spec(pipelines={"theirs": {"moabb": file}}))
    X, y, metadata = MotorImagery().get_data(get_dataset(**SMALL))
    [built], is_test = parse_pipelines_from_directory(file), metadata["subject"] == 3
    expected = built["pipeline"].fit(X[~is_test], y[~is_test]).predict_proba(X[is_test])
    np.testing.assert_allclose(scores_of(results, "theirs", 3), expected, atol=1e-9)
    Path(file).unlink()
    assert_same_predictions(results, run(results.about["experiment"]))


def test_param_grid_is_a_whole_grid_inside_each_fold():
    grid = {"csp__nfilter": [1, 2, 6], "svc__C": [0.001, 1]}
    file = moabb_file("grid.yml", OAS, CSP, SVC, param_grid=grid)
    pipelines = {"all": {"moabb": file}, "some": {"moabb": file, "grid": False}}
    dataset = SMALL | {"effect": 0.25}
    results = run(
        spec(dataset=dataset, pipelines=pipelines, metric="roc_auc", tuning={"trials": 2})
    )
    tried = results.search.query("subject == '3'")
    assert tried["pipeline"].value_counts().to_dict() == {"all": 6, "some": 2}
    X, y, metadata = MotorImagery().get_data(get_dataset(**dataset))
    [built], others = parse_pipelines_from_directory(file), metadata["subject"] != 3
    search = GridSearchCV(built["pipeline"], grid, scoring="roc_auc", cv=LeaveOneGroupOut())
    search.fit(X[others], y[others], groups=metadata["subject"][others])
    ours = tried.query("pipeline == 'all'").sort_values(["param_CSP.nfilter", "param_SVC.C"])
    assert ours["selection_score"].tolist() == pytest.approx(search.cv_results_["mean_test_score"])


def test_a_list_of_grids_and_steps_of_one_class():
    pca = "sklearn.decomposition.PCA", {}
    grids = [{"svc__kernel": ["linear"]}, {"svc__kernel": ["rbf"], "svc__gamma": [0.1, 1]}]
    pipelines = {
        "grids": {"moabb": moabb_file("a.yml", OAS, CSP, SVC, param_grid=grids)},
        "twice": {
            "moabb": moabb_file(
                "b.yml", OAS, CSP, pca, pca, SVC, param_grid={"pca-2__n_components": [1, 2]}
            )
        },
    }
    results = run(spec(pipelines=pipelines))
    assert results.search["pipeline"].value_counts().to_dict() == {"grids": 9, "twice": 6}
    steps = results.about["experiment"]["pipelines"]["twice"]["steps"]
    assert "search" in str(steps[3]) and "search" not in str(steps[2])


@pytest.mark.parametrize(
    "form", [{"moabb": "stock"}, [{"moabb": "stock"}], {"a": {"moabb": "stock"}}]
)
def test_a_folder_runs_what_suits_and_never_its_python(form):
    moabb_file("stock/MDM.YML", OAS, MDM)
    moabb_file("stock/erp.yaml", ("pyriemann.estimation.ERPCovariances", {}), MDM, paradigm="P300")
    moabb_file("stock/deep.yml", ("moabb.pipelines.deep_learning.KerasEEGNet_8_2", {}))
    Path("stock/FBCSP.py").write_text("open('ran', 'w')")
    results = run(spec(pipelines=form))
    assert results.summary["pipeline"].tolist() == ["Their MDM"] and not Path("ran").exists()
    notes = "\n".join(results.notes)
    assert "Their erp is skipped" in notes and "is for P300" in notes
    assert "Their deep is skipped" in notes and "eegnet" in notes
    assert "FBCSP.py is skipped" in notes and "run_experiment" in notes


def test_a_subclass_of_a_paradigm_takes_the_files_of_its_family():
    class Oddball(ERP):
        pass

    file = moabb_file("erp.yml", OAS, MDM, paradigm="P300")
    experiment = spec(dataset=ODDBALL, paradigm=Oddball(), pipelines={"moabb": file})
    assert list(resolved(experiment)["pipelines"]) == ["Their erp"]


@pytest.mark.parametrize("name", ["ERPCovariances", "XdawnCovariances"])
@pytest.mark.slow
def test_a_larger_or_smaller_matrix_needs_the_same_electrodes(name):
    file = moabb_file(
        "a.yml", (f"pyriemann.estimation.{name}", {"estimator": "oas"}), MDM, paradigm="P300"
    )
    results = run(spec(dataset=ODDBALL | {"n_channels": 22}, pipelines={"moabb": file}))
    assert set(results.to_moabb()["channels"]) == {22}


def test_each_dataset_gets_the_files_of_its_paradigm():
    stack = "moabb.pipelines.ExtendedSSVEPSignal", {}
    xdawn = "pyriemann.estimation.XdawnCovariances", {"nfilter": 2, "classes": [1]}
    moabb_file("stock/bank.yml", stack, OAS, MDM, paradigm="FilterBankSSVEP")
    moabb_file("stock/cca.yml", ("moabb.pipelines.classification.SSVEP_CCA", {}), paradigm="SSVEP")
    moabb_file("stock/erp.yml", xdawn, MDM, paradigm="P300")
    pipelines = {"moabb": "stock", "ssvep_mdm": None, "team": {"ensemble": ["Their cca", "cca"]}}
    results = run(spec(dataset=[FLICKER, ODDBALL], pipelines=pipelines))
    flicker, oddball = results.datasets.values()
    assert list(oddball.about["skipped"]) == ["Their bank", "Their cca", "team", "ssvep_mdm"]
    assert (
        list(flicker.about["skipped"]) == ["Their erp"] and flicker.summary["roc_auc"].min() > 0.7
    )
    ours, theirs = (scores_of(flicker, name) for name in ("ssvep_mdm", "Their bank"))
    np.testing.assert_allclose(ours, theirs, atol=0.01)
    X, y, metadata = ERP().get_data(get_dataset(**ODDBALL))
    [built], is_test = parse_pipelines_from_directory("stock/erp.yml"), metadata["subject"] == 2
    model = built["pipeline"].fit(X[~is_test], (y == "target")[~is_test].astype(int))
    expected = model.predict_proba(X[is_test])
    np.testing.assert_allclose(scores_of(oddball, "Their erp", 2), expected, atol=1e-6)


def test_a_file_can_be_changed_joined_and_saved():
    file = moabb_file("csp.yml", OAS, CSP, SVC)
    pipelines = {
        "theirs": {"moabb": Path(file), "band": [8, 13], "set": {"CSP.nfilter": 2}},
        "team": {"ensemble": [{"moabb": file}, "csp_lda"]},
        "moabb": "csp_lda",
    }
    results = run(spec(pipelines=pipelines), overrides=["pipelines.theirs.SVC.C=3"])
    entry = results.about["experiment"]["pipelines"]["theirs"]
    assert "'nfilter': 2" in str(entry) and "'C': 3" in str(entry) and entry["band"] == [8, 13]
    assert len(results.summary["accuracy"].dropna()) == 3
    model = fit(spec(pipelines=pipelines), "theirs", path="a.model")
    X = MotorImagery(band=None).get_data(get_dataset(**SMALL), 1)[0]
    assert load_model("a.model").predict(X).tolist() == model.predict(X).tolist()


def test_its_yaml_is_read_as_moabb_reads_it():
    text = to_yaml({"pipeline": [{"name": "LogVariance", "from": "moabb.pipelines"}]})
    text += "- {name: MLPClassifier, from: sklearn.neural_network, parameters:\n"
    text += "  {shuffle: no, alpha: 1e-3, hidden_layer_sizes: !!python/tuple [2], max_iter: 2}}\n"
    Path("a.yml").write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    steps = run(spec(pipelines=[{"moabb": "a.yml"}])).about["experiment"]["pipelines"]["a"]["steps"]
    expected = {"shuffle": False, "alpha": 0.001, "hidden_layer_sizes": [2], "max_iter": 2}
    assert steps[1] == {"sklearn.neural_network.MLPClassifier": expected}


@pytest.mark.parametrize(
    ("steps", "more", "words"),
    [
        (
            [("mine.Step", {}), MDM],
            {},
            r"a\.yml, line \d+: pipeline\[0\]\.from: would import .*Python",
        ),
        ([("sklearn.utils.Bunch", {})], {}, "not an estimator"),
        ([OAS, ("pyriemann.classification.MDN", {})], {}, "Did you mean 'MDM'"),
        ([OAS, CSP, (SVC[0], {"C": -1})], {}, r"line \d+: pipeline\[2\]\.parameters\.C: "),
        ([OAS, CSP, SVC], {"param_grid": {"svm__C": [1]}}, "param_grid.svm__C: .*mean 'svc'"),
        ([OAS, CSP, SVC], {"param_grid": {"svc__C": 1}}, "must be a list of the values"),
        ([OAS, CSP, SVC], {"param_grid": {"svc__C": [1, -1]}}, "param_grid.svc__C"),
        (
            [OAS, CSP, SVC],
            {"param_grid": [{"svc__C": [1]}, {"csp__nfilter": [1]}]},
            "one step only",
        ),
        ([OAS, MDM], {"paradigm": "P300"}, "is for P300, and the paradigm here is motor_imagery"),
        ([OAS, MDM], {"paradigm": "FilterBankMotorImagery"}, "under a filter bank"),
        ([OAS], {}, "last step must be a classifier"),
        ([], {}, "must be a list of steps"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(steps, more, words):
    Path("mine.py").write_text("open('ran', 'w')")
    file = write(
        spec(pipelines={"ok": "csp_lda", "a": {"moabb": moabb_file("a.yml", *steps, **more)}})
    )
    with pytest.raises(BciexpError, match=rf"study\.yaml, line \d+: pipelines\.a.*{words}"):
        run(file)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.py", "open('ran', 'w')", "is Python.*run_experiment"),
        ("a.yml", "pipeline: !!python/object/apply:builtins.open [ran, w]", "line 1 names Python"),
        ("a.yml", "dataset: physionet", "none of MOABB's pipeline files"),
        ("a.yml", "pipeline: [", "not YAML"),
        ("a.yml", None, "cannot read the pipeline file"),
    ],
)
def test_what_is_no_pipeline_file_is_refused(name, text, words, cli):
    if text:
        Path(name).write_text(text)
    ended = cli("run", write(spec(pipelines={"a": {"moabb": name}})))
    assert ended.returncode == 2 and not Path("ran").exists()
    with pytest.raises(BciexpError, match=words):
        run("study.yaml")
