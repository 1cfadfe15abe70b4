"""The two promises: what a release's manual shows keeps working, and what it stored opens whole.

Each release's code is taken from git, and writes what its users would have.
"""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from filelock import FileLock
from sklearn.utils import Bunch

from bciexp import BciexpError, load_model, steps, tune_experiment
from bciexp.config.experiment import parse
from bciexp.config.experiment_file import load
from bciexp.neural.modules import LogVariance
from bciexp.tracking.store import Store
from bciexp.tuning.storage import stored_study
from tests.releases import own_code, surface
from tests.support import ROOT, examples, fit, require, run, write

pytestmark = pytest.mark.slow

RELEASES = ["6ea0ecd", "3e07185"]
# Each break of an example in a release's manual: its upgrade step in CHANGELOG.md, and the edit.
UPGRADES = [
    ("evaluation=loso", '"subjects": "1-2"},\n', '"subjects": "1-2"}, "evaluation": "loso",\n'),
    ("on other subjects", 'best.yaml", own', 'best.yaml", overrides="dataset.subjects=4-5", own'),
]
TUNED = "tuned_channels_csp_lda"
TRIALS = ["pipeline", "subject", "session", "run", "trial", "split_id", "label", "predicted"]


@pytest.fixture(scope="session", params=RELEASES)
def release(request, shared_folder):
    """A folder with the release in ``code``, and beside it what that has written."""
    folder = shared_folder / request.param
    with FileLock(f"{folder}.lock"):
        if not (folder / "facts.json").exists():
            archive = subprocess.run(
                ["git", "archive", request.param], cwd=ROOT, capture_output=True
            )
            require(f"the commit {request.param} in a git clone", archive.stdout)
            shutil.rmtree(folder, ignore_errors=True)
            (folder / "code").mkdir(parents=True)
            subprocess.run(["tar", "-x"], cwd=folder / "code", input=archive.stdout, check=True)
            places = {"PYTHONPATH": str(folder / "code"), "BCIEXP_CACHE": str(folder / "cache")}
            script = [sys.executable, ROOT / "tests/releases/write.py"]
            subprocess.run(script, cwd=folder, env=os.environ | places, check=True)
            (folder / "mlruns").rename(folder / "moved")
    assert Path(facts(folder)["code"]).is_relative_to(folder)
    return folder


def facts(release):
    return json.loads((release / "facts.json").read_text())


def assert_holds(new, old):
    """Every row and column of an old table. Columns may have been added."""
    new, old = (pd.read_csv(path) for path in (new, old))
    assert len(old)
    pd.testing.assert_frame_equal(new[old.columns], old)


def assert_predicts_as(results, folder):
    old = pd.read_csv(folder / "predictions.csv")
    new = results.predictions
    # A network that is trained anew gets the same trials, but draws other batches from its seed.
    # Likewise, a new search tries other settings.
    asked = [name for name in TRIALS if name != "predicted"]
    assert new[asked].astype(str).equals(old[asked].astype(str))
    new, old = (table[~table["pipeline"].isin(["network", TUNED])] for table in (new, old))
    assert new["predicted"].tolist() == old["predicted"].tolist()
    scores = old.filter(like="score_")
    np.testing.assert_allclose(new[scores.columns], scores, atol=1e-6)


def test_its_store_gives_its_tables_and_its_report_again_after_a_move(release, cli):
    for name in ("first", "curve"):
        ended = cli("report", name, "--tracking", release / "moved", "--out", name)
        assert ended.returncode == 0, ended.stderr
        tables = [p.name for p in (release / name).glob("*.csv") if len(pd.read_csv(p))]
        assert {"scores.csv", "predictions.csv", "summary.csv"} <= set(tables)
        for table in set(tables) - {"comparisons.csv"}:  # which a report works out anew
            assert_holds(Path(name, table), release / name / table)
        old, new = (Path(folder, name) for folder in (release, ""))
        assert {p.name for p in old.glob("figures/*")} <= {p.name for p in new.glob("figures/*")}
        assert "csp_lda" in (new / "report.html").read_text()
    assert not (release / "mlruns").exists()


def test_its_experiments_give_the_same_predictions_in_the_same_store(release, cli, without_figures):
    # Only the database is copied, so the old runs' artifacts stay where they are.
    Store.at(release / "moved").follow_move()
    Path("mlruns").mkdir()
    with (
        closing(sqlite3.connect(release / "moved/mlflow.db")) as old,
        closing(sqlite3.connect("mlruns/mlflow.db")) as copy,
    ):
        old.backup(copy)
    for name in ("first", "within", "curve"):
        experiment = json.loads((release / name / "about.json").read_text())["experiment"]
        results = run(write(experiment), out=name)
        assert_predicts_as(results, release / name)
        compared = cli("compare", release / name, name).stdout
        assert re.search(r"(?s)in both: [^\n]*data.*in common", compared), compared
        assert " tied " in compared or name == "within"  # which may hold only a search
        for table in ("scores", "summary", "predictions"):
            assert set(pd.read_csv(release / name / f"{table}.csv")) <= set(getattr(results, table))
    run(experiment | {"pipelines": ["csp_knn"]}, tracking=None)
    assert cli("report", "curve", "--out", "both").returncode == 0
    summary = pd.read_csv("both/summary.csv")
    assert summary["pipeline"].tolist() == ["csp_lda"] * 2 + ["csp_knn"] * 2, "old and new pair"
    empty = summary.isna().groupby(summary["pipeline"]).all()
    assert not empty.columns[empty.nunique() > 1].tolist(), "old runs have today's columns"


def test_its_study_opens_and_its_winner_runs(release):
    shutil.copytree(release / "studies", "studies")
    old = pd.read_csv(release / "study/search.csv")
    found = tune_experiment(
        json.loads((release / "study/about.json").read_text())["experiment"], jobs=1, tracking=False
    )
    assert len(found.search) == len(old), "a new study runs beside the old one"
    with stored_study("studies", old["study"][0], ["maximize"]) as study:
        scores = [trial.value for trial in study.finished()]
    assert scores == pytest.approx(old["selection_score"].tolist())
    assert fit(release / "study/best.yaml").channels == tuple(
        old["channels"][old["chosen"]].item().split()
    )
    with pytest.raises(BciexpError, match="chosen on subjects 1-3"):
        run(release / "study/best.yaml")


def test_its_waiting_runs_are_uploaded(release, cli, monkeypatch):
    monkeypatch.setenv("BCIEXP_CACHE", str(release / "cache"))
    assert len(list(release.glob("cache/outbox/*/*.zip"))) == 1
    assert "Uploaded 1 run" in cli("sync", "--tracking", release / "later/store").stdout
    assert (
        cli("report", "waiting", "--tracking", release / "later/store", "--out", "out").returncode
        == 0
    )
    assert_holds("out/predictions.csv", release / "waiting/predictions.csv")


def test_its_models_predict_the_same_also_when_saved_again(release, monkeypatch, cli):
    monkeypatch.setattr(own_code.LogPower, "__module__", "own_code")
    own = [own_code.LogPower, torch.nn.Sequential(LogVariance(), torch.nn.Linear(8, 2))]
    own += [steps.Covariance, steps.EuclideanAlignment, steps.CSP, steps.LDA, steps.Windows, Bunch]
    files = sorted(release.glob("models/*.model"))
    assert len(files) > 20
    for file in files:
        model = load_model(file, own=own)
        model.save("again")
        with np.load(file.with_suffix(".npz")) as old:
            for loaded in (model, load_model("again", own=own)):
                assert list(loaded.channels) == old["channels"].tolist(), file.name
                assert loaded.predict(old["X"]).tolist() == old["labels"].tolist(), file.name
                found = loaded.predict_scores(old["X"])
                np.testing.assert_allclose(found, old["scores"], atol=1e-6, err_msg=file.name)
    assert cli("sync", "--tracking", release / "moved").returncode == 0  # which mends its paths
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{release}/moved/mlflow.db")
    logged = mlflow.pyfunc.load_model(f"runs:/{facts(release)['fit_run']}/model")
    with np.load(release / "models/csp_lda.npz") as old:
        assert logged.predict(old["X"]).tolist() == old["labels"].tolist()


def manual(code):
    return [code / "README.md", *sorted(code.glob("docs/**/*.md"))]


def test_the_names_and_flags_of_its_manual_hold(release):
    old, text = facts(release), "".join(page.read_text() for page in manual(release / "code"))
    words = set(re.findall(r"--[\w-]+|\w+", text))
    shown = {line for line in old["names"] + old["flags"] if line.split()[-1] in words}
    assert len(shown) > 80 and shown <= {*surface.public_names(), *surface.flags()}


def test_its_experiment_files_and_examples_work(release, caplog):
    code = release / "code"
    files = [*code.glob("experiments/**/*.yaml"), *code.glob("bciexp/**/starter.yaml")]
    assert len(files) > 10
    for file in files:
        if "graz" not in file.read_text():  # a folder of a user's files must be there
            assert parse(load(file, []).values, file.stem, None)[0].pipelines
    today = "".join(page.read_text() for page in manual(ROOT))
    for page in manual(code):
        # The examples that today's manual still has are run with that.
        for example in (text for text in examples(page, "yaml") if text not in today):
            assert run(write(example)).summary["accuracy"].notna().all()
        if not all(example in today for example in examples(page, "python")):
            program = "\n".join(examples(page, "python"))
            for step, before, after in UPGRADES:
                assert step in (ROOT / "CHANGELOG.md").read_text()
                program = program.replace(before, after)
            # MLflow keeps a store by its address, and the manual's is relative.
            program = program.replace("sqlite:///mlruns", f"sqlite:///{Path.cwd()}/mlruns")
            exec(program, {"__name__": "__main__"})
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
