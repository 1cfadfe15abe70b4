import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from rich.console import Console

from bciexp.datasets import DATASETS
from bciexp.evaluation import EVALUATIONS
from bciexp.report.console import print_results
from bciexp.report.table_files import csv_text
from bciexp.settings import meanings, settings_of
from bciexp.steps import STEPS
from bciexp.steps.presets import PRESETS
from tests.support import (
    BCIEXP,
    SMALL,
    command,
    run,
    spec,
    wait_for,
    write,
    write_edf,
    write_physionet,
)
from tests.support.finished import report_of

SCORES = (
    "dataset pipeline subject session fold split_id n_train n_test accuracy balanced_accuracy "
    "roc_auc f1_macro kappa fit_s predict_s"
)

QUIET = r"import time:|(Scoring folds|Controls): \d"  # a slow machine logs its progress


def imported_by(*arguments):
    """The packages that a command imports, in its process and its workers, and its output."""
    ended = command(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    lines = ended.stderr.splitlines()
    assert (ended.returncode, [own for own in lines if not re.match(QUIET, own)]) == (0, [])
    return {line.rpartition("|")[2].strip().split(".")[0] for line in lines}, ended.stdout


@pytest.mark.slow
def test_init_then_run_is_light_and_quiet_in_a_pipe_and_equals_one_job():
    assert command("init").returncode == 0
    imported, printed = imported_by("run", "experiment.yaml", "--out", "out", "--jobs", 2)
    assert "scipy" in imported
    assert not imported & {"mlflow", "torch", "moabb", "braindecode", "pyriemann"}
    assert "SIMULATED" in printed and "chance" in printed and "\x1b" not in printed
    scores, summary, predictions = (
        pd.read_csv(f"out/{name}.csv") for name in ("scores", "summary", "predictions")
    )
    assert set(SCORES.split()) <= set(scores) and len(scores) == 3 * 6 * 4
    hits = predictions["label"] == predictions["predicted"]
    by_fold = hits.groupby([predictions[c] for c in ("pipeline", "subject", "fold")], sort=False)
    assert scores["accuracy"].tolist() == pytest.approx(by_fold.mean().tolist())
    means = scores.groupby("pipeline", sort=False)["accuracy"].mean()
    assert summary["accuracy"].tolist() == pytest.approx(means.tolist())
    assert summary["simulated"].all() and Path("mlruns/mlflow.db").is_file()
    alone = run("experiment.yaml", cache=False)
    assert Path("out/predictions.csv").read_text() == csv_text(alone.predictions)


def test_init_overwrites_nothing(cli):
    write("mine", "experiment.yaml")
    assert cli("init").returncode == 2 and Path("experiment.yaml").read_text() == "mine"


def test_help_imports_nothing_heavy():
    assert not imported_by("--help")[0] & {"numpy", "pandas", "pydantic", "mlflow"}


def test_a_narrow_terminal_drops_columns_and_breaks_no_name():
    console = Console(width=50, record=True)
    print_results(report_of(run(spec(pipelines=["aligned_csp_lda"]))), console)
    assert re.search(r"^aligned_csp_lda( \*)? +\d\.\d{3} ", console.export_text(), re.MULTILINE)


@pytest.mark.parametrize("command", ["run", "predict"])
def test_a_missing_argument_is_named(cli, command):
    ended = cli(command)
    assert ended.returncode == 2 and "Missing argument" in ended.stderr


def test_simulate_names_a_command_that_works_in_an_empty_folder(cli):
    said = cli("datasets", "simulate", "bcic3_4b", "my data").stdout
    assert cli(*shlex.split(re.search(r"bciexp (.*)", said)[1])).returncode == 0
    assert "bcic3_4b" in Path("experiment.yaml").read_text()


@pytest.mark.parametrize("command", ["pipelines", "datasets list", "datasets show physionet"])
def test_a_pipe_gets_no_padding(cli, command):
    lines = cli(*command.split()).stdout.splitlines()
    assert lines and not [line for line in lines if line.endswith(" ")]


def test_listings(cli):
    listed = cli("pipelines").stdout
    assert all(name in listed for name in [*PRESETS, *STEPS, "n_filters: 6", "vote(", "union("])
    assert all(name in cli("datasets", "list").stdout for name in DATASETS)
    assert "ODC-By" in cli("datasets", "show", "physionet").stdout
    assert "Did you mean 'physionet'" in cli("datasets", "show", "fysionet").stderr


@pytest.mark.parametrize("registry", [STEPS, DATASETS, EVALUATIONS], ids=lambda r: r.kind)
def test_every_setting_is_documented(registry):
    for name in registry:
        assert set(settings_of(registry[name])) <= set(meanings(registry[name])), name


def cut_off(root):
    path = root / "S002/S002R08.edf"
    path.write_bytes(path.read_bytes()[:-20_000])


@pytest.mark.parametrize(
    ("damage", "change", "cause"),
    [
        (shutil.rmtree, "seed=0", "the data folder data does not exist"),
        (lambda root: (root / "S002/S002R08.edf").unlink(), "seed=0", "lacks S002R08.edf"),
        (cut_off, "seed=0", "S002R08.edf ends after 30 of its 50 records. Download it again"),
        (None, "paradigm.classes=[left_hand, tongue]", "no class named 'tongue'"),
        (None, "paradigm.classes=[hands, feet]", "lacks S001R06.edf"),
        (None, "dataset.subjects=[1, 110]", "no subject '110'"),
        (None, "dataset.subjects=1-3", "which subject 3 needs"),
        (
            None,
            "paradigm.window=[0, 1000]",
            "paradigm.window: the window [0, 1000] reaches outside",
        ),
        (None, "paradigm.window=[-3, 1]", "Keep it within [-2.5, 11.5]"),
        (None, "paradigm.band=[8, 80]", "Keep the band below 80 Hz"),
        (None, "evaluation=cross_session", "only one session"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(cli, damage, change, cause):
    root = write_physionet("data")
    if damage:
        damage(root)
    file = write(spec(dataset="physionet", pipelines=["csp_lda", "ts_lr"]))
    ended = cli("run", file, "--data", root, "--set", change, "--jobs", 1)
    assert ended.returncode == 2 and cause in ended.stderr
    assert len(ended.stderr.splitlines()) == 1 and not Path("mlruns").exists()


@pytest.mark.slow
def test_an_error_in_a_worker_is_as_clear():
    cut_off(write_physionet("data"))
    ended = command("run", write(spec(dataset="physionet")), "--data", "data", "--jobs", 2)
    assert ended.returncode == 2 and len(ended.stderr.splitlines()) == 1
    assert "ends after 30 of its 50 records" in ended.stderr


def test_one_bad_fold_is_shown_and_the_rest_are_kept(cli):
    write_physionet("data")
    for number in (4, 8, 12):  # the last subject has too few trials for 20 neighbours
        events = [(2 + 4 * index, f"T{1 + index % 2}") for index in range(4)]
        noise = np.random.default_rng(number).normal(0, 50, (3, 3200))
        write_edf(Path(f"data/S003R{number:02}.edf"), noise, events)
    pipelines = {"csp_lda": None, "=1+1": ["covariance", "csp", {"knn": {"n_neighbors": 12}}]}
    evaluation = {"name": "within_subject", "folds": 2, "by": "trial"}
    file = write(spec(dataset="physionet", evaluation=evaluation, pipelines=pipelines))
    ended = cli("run", file, "--data", "data", "--out", "out", "--jobs", 1)
    assert ended.returncode == 1 and "failed" in ended.stdout
    assert "=1+1 failed on 2 folds (test subject 3): ValueError" in ended.stderr
    scores, summary = pd.read_csv("out/scores.csv"), pd.read_csv("out/summary.csv")
    assert scores["accuracy"].notna().tolist() == [True] * 10 + [False] * 2
    assert scores["error"].notna().sum() == 2
    assert summary["pipeline"].tolist() == ["csp_lda", "'=1+1"]
    assert summary["accuracy"].isna().tolist() == [False, True]
    assert summary["n_failed"].tolist() == [0, 2]


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_run_leaves_no_worker_and_keeps_its_folds(number):
    evaluation = {"name": "subsampling", "repeats": 3000}
    file = write(spec(dataset=SMALL | {"subjects": 1}, evaluation=evaluation))
    arguments = [*BCIEXP, "run", file, "--jobs", "2"]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        while len(list(Path("cache").rglob("*.np[yz]"))) < 10:
            assert process.poll() is None
            time.sleep(0.05)
        workers = psutil.Process(process.pid).children()
        process.send_signal(number)
        try:
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()  # one that hangs would hang the tests
    assert process.returncode in (130, -signal.SIGKILL) and len(workers) >= 2
    # MLflow's writer is one of them, and first closes the runs.
    wait_for(lambda: not any(map(is_alive, workers)), seconds=30)
    assert run(file, overrides=["evaluation.repeats=5"]).about["n_reused"] >= 4
