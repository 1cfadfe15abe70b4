"""``--code``: a user's classes in every command, in the cache, and in model files."""

import json
import shlex
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bciexp import BciexpError, load_model
from bciexp.code_files import load_file
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.hashing import digest
from bciexp.spec.record import Record
from tests.support import (
    assert_same_predictions,
    class_scores,
    fit,
    recording,
    run,
    scores_of,
    spec,
    write,
)
from tests.support.own_code import (
    CODE,
    ORDERS,
    PROJECT,
    edit,
    new_fits,
    with_own,
    write_files,
)
from tests.support.searches import FILTERS, tune
from tests.support.streams import write_csv

LAB = {"name": "own.Lab", "gain": 1.5}
SEARCH = {"trials": 2, "inner_folds": 2}
NETWORK = {
    "nets/tiny.py": """
        from pathlib import Path

        from torch import nn

        from layers import LogPower


        class TinyNet(nn.Sequential):
            def __init__(self, n_chans, n_outputs, width=2, activation=nn.Identity):
                with Path("fits").open("a") as log:
                    log.write("x")
                mix = nn.Conv1d(n_chans, width, 1)
                super().__init__(mix, LogPower(), activation(), nn.Linear(width, n_outputs))


        class Soft(nn.Tanh):
            pass


        ready = nn.Sequential(LogPower(), nn.Linear(3, 2))
        other = nn.Sequential(LogPower(), nn.Linear(3, 4), nn.Linear(4, 2))
        """,
    "nets/layers.py": """
        from torch import nn


        class LogPower(nn.Module):
            def forward(self, x):
                return (x.var(-1) + 1e-3).log()
        """,
}


@pytest.fixture(autouse=True)
def _project(without_figures):
    write_files(PROJECT)


def test_the_scores_are_those_of_the_same_sums_by_hand():
    paradigm = {"band": None, "window": [0, 1]}
    results = run(with_own(dataset=LAB, evaluation="own.LastOnes", paradigm=paradigm), own=[CODE])
    lab = load_file(CODE).Lab(gain=1.5)
    runs = [lab.read(lab.runs(subject, ())[0]) for subject in (1, 2, 3)]
    X = np.array([r.signals[:, cue : cue + 100].std(axis=1) for r in runs for cue in r.cues])
    y = np.concatenate([r.labels for r in runs])
    a, b = (((X[40:] - X[:40][y[:40] == name].mean(0)) ** 2).sum(1) for name in "ab")
    assert results.predictions["predicted"].tolist() == np.where(a < b, "a", "b").tolist()
    assert set(results.scores["dataset"]) == {"Lab"} and set(results.scores["subject"]) == {3}


def test_a_new_pipeline_fits_nothing_again_and_an_edit_refits_only_what_uses_the_code():
    pipelines = {"mine": ["own.Power", "own.Nearest"], "searched": ["own.Power", ORDERS]}
    first = run(with_own(pipelines=pipelines, tuning=SEARCH), own=[CODE])
    assert new_fits() > 6
    more = with_own(pipelines={"csp_lda": None, **pipelines}, tuning=SEARCH)
    shutil.move("project", "moved elsewhere")
    second = run(more, own=["moved elsewhere/method.py"])
    assert (second.about["n_reused"], new_fits()) == (6, 0)
    np.testing.assert_array_equal(scores_of(first, "searched"), scores_of(second, "searched"))

    edit("moved elsewhere/maths/constants.py", "0.5", "0.1")
    third = run(more, own=["moved elsewhere/method.py"])
    assert third.about["n_reused"] == 3 and new_fits() > 6
    assert not np.allclose(scores_of(third, "mine"), scores_of(second, "mine"))
    assert_same_predictions(third, run(more, own=["moved elsewhere/method.py"], plain=True), 1e-6)
    changed = second.about["own_code"].items() ^ third.about["own_code"].items()
    assert {name for name, _ in changed} == {"maths/constants.py"}


def test_a_study_goes_on_where_it_stopped():
    orders = {"own.Nearest": {"order": {"search": "float", "low": 1, "high": 3}}}
    experiment = with_own(pipelines={"mine": ["own.Power", orders]})
    counts = []
    for n_trials in (2, 2, 4):
        tune(experiment | {"tuning": {"trials": n_trials}}, own=[CODE])
        counts.append(new_fits())
    assert counts[0] == counts[2] > 0 == counts[1]


@pytest.mark.parametrize(
    ("old", "new"),
    [("*= self.gain", "*= self.gain**2"), ("[-self.count :]", "[: self.count]")],
    ids=["dataset", "evaluation"],
)
def test_editing_a_dataset_or_an_evaluation_voids_what_depends_on_it(old, new):
    experiment = spec(dataset=LAB, evaluation="own.LastOnes")
    before = run(experiment, own=CODE)
    edit(CODE, "Each channel's", "A channel's")
    assert run(experiment, own=CODE).about["n_reused"] == 1
    edit(CODE, old, new)
    after = run(experiment, own=CODE)
    assert after.about["n_reused"] == 0
    assert not np.allclose(class_scores(before), class_scores(after))


def test_the_record_has_the_files_hashes_and_only_in_memory_their_text():
    experiment = with_own(dataset=[LAB, LAB | {"as": "again", "gain": 2}])
    with launched(experiment, LaunchOptions(own=[CODE], jobs=1)) as launch:
        record = launch.plans[0].record()
        assert launch.plans[0].experiment.pipelines[0].own_sources == record.own_sources
    texts = {name.removeprefix("project/"): Path(name).read_bytes() for name in PROJECT}
    assert record.own_sources == texts
    stored = Record.from_json(json.loads(json.dumps(record.to_json())))
    assert stored.own_code == {name: digest(text) for name, text in texts.items()}
    assert not stored.own_sources
    assert run(experiment, own=[CODE]).about["own_code"] == stored.own_code
    assert "own_code" not in run().about


@pytest.mark.slow
def test_from_a_search_to_predictions_on_the_command_line(cli):
    power = {"own.Power": {"share": {"search": "choice", "of": [0.5, 1]}}}
    evaluation = {"name": "own.LastOnes", "count": 2}
    pipelines = {"mine": [power, ORDERS]}
    file = write(with_own(dataset=LAB, evaluation=evaluation, pipelines=pipelines, tuning=SEARCH))
    write_csv("new.csv", recording(9, channels=["C3", "C4", "Cz"]))

    def succeeds(*words):
        ended = cli(*words, "--code", CODE)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    assert "own.Power [trial] Each channel's power." in succeeds("pipelines")
    assert "gain: 1.2" in succeeds("datasets", "show", "own.Lab")
    assert "No damaged file" in succeeds("datasets", "check", "own.Lab", "--set", "gain=3")
    assert "own.Power" in succeeds("run", file, "--dry-run")
    assert "inspect.html" in succeeds("inspect", file)
    succeeds("run", file, "--out", "scored")
    printed = succeeds("tune", file, "--out", "tuned")
    [next_command] = [line for line in printed.splitlines() if "bciexp fit tuned" in line]
    ended = cli(*shlex.split(next_command.replace("PATH", "m"))[1:])
    assert ended.returncode == 0, ended.stderr

    reading = "m", "new.csv", "--set", "sfreq=100"
    succeeds("predict", *reading, "--out", "labels.csv")
    labels = pd.read_csv("labels.csv")
    assert len(labels) == 20 and (labels["label"] == labels["predicted"]).mean() > 0.8
    assert "decisions.csv" in succeeds("replay", *reading, "--out", "replayed")
    for words in (["predict", *reading, "--out", "x.csv"], ["live", "m", "--stream", "cap"]):
        ended = cli(*words)
        assert ended.returncode == 2 and "m uses method.Power" in ended.stderr
        assert "--code FILE" in ended.stderr
    ended = cli("live", "m", "--stream", "cap", "--code", CODE, "--every", "-1")
    assert "--every" in ended.stderr, "it got past loading the model"

    with zipfile.ZipFile("m") as model:
        stored = [model.read(name) for name in model.namelist()]
    stored += [path.read_bytes() for path in Path().glob("[st][cu]*/*.*") if path.is_file()]
    assert len(stored) > 10 and not any(str(Path.cwd()).encode() in text for text in stored)


@pytest.mark.slow
def test_a_network_is_searched_and_resumed_until_a_file_that_it_imports_changes(cli):
    write_files(NETWORK)
    options = {"width": {"search": "choice", "of": [2, 3]}}
    network = [{"network": {"model": "own.TinyNet", "options": options, "epochs": 2}}]
    experiment = spec(dataset=LAB, evaluation="own.LastOnes", tuning=SEARCH)

    def launch(**pipelines):
        file = write(experiment | {"pipelines": pipelines})
        flags = "--code", "nets/tiny.py", "--code", CODE, "--jobs", 1, "--out", "out"
        ended = cli("run", file, *flags)
        assert ended.returncode == 0, ended.stderr
        return json.loads(Path("out/about.json").read_text()), new_fits()

    about, n_built = launch(net=network)
    assert n_built >= 5 and about["n_reused"] == 0
    assert "bciexp_own" not in json.dumps(about) + Path("out/report.html").read_text()
    about, n_built = launch(cheap=["own.Power", "lda"], net=network)
    assert (about["n_reused"], n_built) == (1, 0)
    edit("nets/layers.py", "1e-3", "1e-1")
    about, n_built = launch(cheap=["own.Power", "lda"], net=network)
    assert about["n_reused"] == 1 and n_built >= 5


@pytest.mark.parametrize(
    "settings",
    [{"model": "own.TinyNet", "options": {"activation": "own.Soft"}}, {"model": "own.other"}],
    ids=["class", "instance"],
)
def test_a_saved_network_is_rebuilt_from_its_file(settings):
    write_files(NETWORK)
    experiment = spec(dataset=LAB, pipelines={"net": [{"network": settings | {"epochs": 1}}]})
    model = fit(experiment, own=["nets/tiny.py", CODE], path="m")
    assert settings.items() <= model.about["pipeline"]["steps"][0]["network"].items()
    X = np.random.default_rng(0).normal(size=(4, 3, 50))
    loaded = load_model("m", own=["nets/tiny.py"])
    np.testing.assert_allclose(loaded.predict_scores(X), model.predict_scores(X))
    with pytest.raises(BciexpError, match=r"m uses .*(TinyNet, own.Soft|Sequential).* --code"):
        load_model("m")


def test_a_model_says_that_its_code_has_changed(caplog):
    model = fit(with_own(dataset=LAB), own=[CODE], path="m")
    X = np.random.default_rng(0).normal(size=(4, 3, 50))
    shutil.copy(CODE, "project/re-named.py")
    for code in (CODE, "project/re-named.py"):
        scores = load_model("m", own=[code]).predict_scores(X)
        np.testing.assert_array_equal(scores, model.predict_scores(X))
    assert "another version" not in caplog.text
    edit("project/maths/constants.py", "0.5", "0.50")
    load_model("m", own=[CODE])
    assert "m was fitted with another version of maths/constants.py" in caplog.text
    edit("project/maths/constants.py", "0.50", "1")
    with pytest.raises(BciexpError, match=r"version of maths/constants.py, and now gives other"):
        load_model("m", own=[CODE])
    edit(CODE, "self.order)", "self.degree)")
    with pytest.raises(BciexpError, match=r"and method.py, and does not load \(method.py, line"):
        load_model("m", own=[CODE])


def test_what_a_factory_makes_goes_by_its_variable_into_the_winner_and_the_model():
    made = """
        from sklearn.preprocessing import FunctionTransformer

        from method import Nearest


        def make(sign):
            class Signed(Nearest):
                def decision_function(self, X):
                    return sign * super().decision_function(X)

            return Signed


        Right, Wrong = make(1), make(-1)
        cube = lambda X: X**3
        """
    write_files({"project/made.py": made})
    own = ["project/made.py", CODE]
    cube = {"sklearn.preprocessing.FunctionTransformer": {"func": "own.cube"}}
    wrong = ["own.Power", cube, {"own.Wrong": ORDERS["own.Nearest"]}]
    pipelines = {"right": ["own.Power", cube, "own.Right"], "wrong": wrong}
    experiment = spec(dataset=LAB, pipelines=pipelines, tuning=SEARCH)
    accuracy = run(experiment, own=own).scores.groupby("pipeline")["accuracy"].mean()
    assert accuracy["right"] > 0.8 > 0.2 > accuracy["wrong"]
    tune(experiment, own=own, out="tuned")
    assert "own.Wrong" in Path("tuned/best.yaml").read_text()
    model = fit("tuned/best.yaml", own=own, path="m")
    X = np.random.default_rng(0).normal(size=(4, 3, 50))
    assert load_model("m", own=own).predict(X).tolist() == model.predict(X).tolist()


FAULTS = {
    "syntax": (CODE, "class Power(", "class Power((", "method.py, line 12: SyntaxError"),
    "syntax in an import": (
        "project/maths/scales.py",
        "return power",
        "return return",
        "maths/scales.py, line 4: SyntaxError",
    ),
    "import": (
        CODE,
        "import numpy as np",
        "import no_such_package",
        "method.py, line 4: ModuleNotFoundError: No module named 'no_such_package'. Install",
    ),
    "name in a local import": (
        CODE,
        "import numpy as np",
        "from maths import nothing",
        "method.py, line 4: ImportError: cannot import name 'nothing' from 'maths'",
    ),
    "exit": (CODE, "import numpy as np", "raise SystemExit(0)", "method.py, line 4: SystemExit"),
    "class": (
        CODE,
        "class Power(",
        "class Energy(",
        "study.yaml, line 6: pipelines.mine.steps[0]: Power is not in method.py, where --code "
        "found Energy, Nearest, Lab, LastOnes.",
    ),
    "step's constructor": (CODE, "= share", "= shore", "method.py, line 18: NameError"),
    "estimator's constructor": (CODE, "= order", "= odour", "made: method.py, line 28: name"),
    "annotation": (CODE, "share: float", 'share: "Share"', "name 'Share' is not defined. Import"),
    "no estimator": (CODE, "(ClassifierMixin, BaseEstimator)", "", "scikit-learn can clone"),
    "dataset": (CODE, "*= self.gain", "*= self.gin", "method.py, line 64: AttributeError"),
    "half a dataset": (CODE, "def read", "def reed", "own.Lab lacks read"),
    "no dataset": (CODE, "Lab(Dataset)", "Lab", "own.Lab is no dataset"),
    "evaluation": (CODE, "self.count", "self.cont", "method.py, line 73: AttributeError"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_exits_2_with_its_file_and_line(cli, fault):
    *change, message = FAULTS[fault]
    edit(*change)
    file = write(with_own(dataset="own.Lab", evaluation="own.LastOnes"), "study.yaml")
    line = Path(file).read_text().splitlines().index("  mine: [own.Power, own.Nearest]") + 1
    ended = cli("run", file, "--code", CODE)
    assert ended.returncode == 2 and "Traceback" not in ended.stderr
    assert message.replace("yaml, line 6", f"yaml, line {line}") in ended.stderr


def test_a_failed_fold_or_search_trial_names_the_users_line():
    edit("project/maths/scales.py", "**EXPONENT", "**EXPONENT + 1 / 0")
    edit(CODE, "np.unique(y)", "np.uniq(y)")
    pipelines = {"mine": ["own.Power", "lda"], "searched": ["covariance", "csp", ORDERS]}
    results = run(with_own(pipelines=pipelines, tuning=SEARCH), own=[CODE])
    errors = results.scores.groupby("pipeline")["error"].first()
    assert errors["mine"] == "maths/scales.py, line 4: ZeroDivisionError: division by zero"
    assert "method.py, line 33: AttributeError" in errors["searched"]
    assert "EXPONENT + 1 / 0" in str(results.tracebacks)


@pytest.mark.parametrize(
    ("step", "code", "message"),
    [
        ("own.Power", [], r"own.Power stands for code of yours.* --code FILE"),
        ("own.Power", ["absent.py"], "cannot read the code absent.py: No such file"),
        ("own.Power", ["project"], "project is no Python file"),
        ("own.Power", [CODE, "twin.py"], "several files of --code have a Power"),
        ("own.Lab", [CODE], "own.Lab is no step"),
        ({"own.Popen": {"args": "true"}}, ["twin.py"], "Popen is not in twin.py"),
        ("method.Power", [], "--code, as own.NAME"),
    ],
)
def test_what_cannot_be_meant_is_refused(step, code, message):
    write_files({"twin.py": "from subprocess import Popen\nclass Power: ..."})
    with pytest.raises(BciexpError, match=message):
        run(spec(pipelines={"mine": [step, "lda"]}), own=code)


def test_a_plug_in_that_is_no_step_runs_is_searched_and_is_saved(monkeypatch, cli):
    source = """
        import numpy as np
        from sklearn.base import BaseEstimator, TransformerMixin

        class Spread(TransformerMixin, BaseEstimator):
            def __init__(self, power=1):
                self.power = power

            def fit(self, X, y=None):
                self.scale_ = X.std()
                return self

            def transform(self, X):
                return (X.std(axis=-1) / self.scale_) ** self.power
        """
    info = "site-packages/spread-1.0.dist-info"
    write_files(
        {
            "site-packages/spread.py": source,
            f"{info}/METADATA": "Metadata-Version: 2.1\nName: spread\nVersion: 1.0\n",
            f"{info}/entry_points.txt": "[bciexp.steps]\nspread = spread:Spread\n",
        }
    )
    monkeypatch.syspath_prepend(Path("site-packages").absolute())
    searched = {"spread": {"power": {"search": "choice", "of": [1, 2]}}}
    pipelines = {"plain": ["spread", "lda"], "searched": [searched, "lda"]}
    experiment = spec(dataset=LAB, pipelines=pipelines, tuning=SEARCH)
    assert run(experiment, own=[CODE], out="out").summary["accuracy"].min() > 0.8
    assert run(experiment, own=[CODE]).about["n_reused"] == 6
    tune(experiment, own=[CODE], out="tuned")
    model = fit("tuned/best.yaml", own=[CODE], path="m")
    X = np.random.default_rng(0).normal(size=(4, 3, 50))
    np.testing.assert_array_equal(load_model("m").predict_scores(X), model.predict_scores(X))
    assert "spread [fitted]" in cli("pipelines").stdout and '"spread"' in cli("schema").stdout
    assert cli("run", write(experiment), "--code", CODE, "--dry-run").returncode == 0


@pytest.mark.parametrize("steps", [["Power", "lda"], [{"network": {"model": "Power"}}]])
def test_a_name_without_own_gets_the_cure(steps):
    with pytest.raises(BciexpError, match=r"(Write|written) own\.Power"):
        run(spec(pipelines={"mine": steps}), own=[CODE])


def test_a_winners_file_runs_if_the_reference_had_no_search():
    steps = ["covariance", FILTERS, "lda"]
    experiment = spec(pipelines={"mine": steps, "mdm": None}, reference="mdm", tuning={"trials": 2})
    tune(experiment, out="tuned")
    assert len(run("tuned/best.yaml", overrides=["dataset.seed=9"]).summary) == 1
