"""Runs and the terminal while the work goes on, and after it is stopped."""

import math
import os
import pty
import re
import signal
import subprocess
import termios
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from bciexp.neural import training
from bciexp.neural.network import Network
from bciexp.tuning.study import Study
from tests.support import (
    BCIEXP,
    SMALL,
    assert_same_predictions,
    client,
    logged,
    run,
    spec,
    stored,
    wait_for,
    write,
)
from tests.support.networks import counted_steps
from tests.support.searches import searching, tune

NET = {"model": "LogPowerNet", "epochs": 400, "batch_size": 80, "validation": None}
FIRST_LOSS = "progress/first_fold.train_loss"
INNER_LOSS = "inner_folds_in_turn/train_loss"
# It holds still in the second fold, once an epoch of that has been saved.
LAUNCH_THAT_HOLDS_STILL = """
import time, bciexp.cli
from bciexp.engine.cache import CachedDrafts
from bciexp.engine.tasks import FoldTask
from bciexp.engine import workload
from bciexp.neural import resuming

workload._SPARE_BYTES_PER_CORE = 0  # one fold at a time
resuming._MIN_SAVE_INTERVAL_S = 0.02
run_fold, save_draft, folds = FoldTask.run, CachedDrafts.put, []
FoldTask.run = lambda task, work: (folds.append(task.fold), run_fold(task, work))[1]
CachedDrafts.put = lambda *arguments: (save_draft(*arguments), time.sleep(99 * folds[-1]))
bciexp.cli.main()
"""


def steps_of(name, metric):
    query = "select step from metrics join runs using (run_uuid) where name = ? and key = ?"
    return sorted(step for (step,) in stored(query, name, metric))


@pytest.mark.slow
def test_a_run_is_watched_stopped_and_finished_by_the_same_command(monkeypatch):
    window = {"window": [0, 1.2]}
    pipelines = {"net": [{"network": NET}], "csp_lda": None}
    experiment = spec(dataset=SMALL | {"subjects": "1-2"}, paradigm=window, pipelines=pipelines)
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 60))
    chunks = []

    def read():
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                chunks.append(chunk)

    with subprocess.Popen(
        [BCIEXP[0], "-c", LAUNCH_THAT_HOLDS_STILL, "run", write(experiment), "--jobs", "1"],
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ) as launch:
        os.close(theirs)
        (reader := threading.Thread(target=read)).start()
        try:
            wait_for(lambda: len(steps_of("net", FIRST_LOSS)) == 400, launch)
            wait_for(lambda: steps_of("csp_lda", "overview/subject_accuracy"), launch)
            wait_for(lambda: list(Path("cache").rglob("*.draft")), launch)
            wait_for(lambda: b"fold 2 of 2, subject 2, epoch" in b"".join(chunks), launch)
            assert logged() == [("csp_lda", "RUNNING"), ("net", "RUNNING")]
        finally:
            for process in [*psutil.Process(launch.pid).children(), launch]:  # as SLURM does
                process.send_signal(signal.SIGTERM)
    reader.join()
    os.close(ours)
    screen = re.sub(r"\x1b\[[\d;?]*\w", "", b"".join(chunks).decode())
    assert screen.startswith("Starting...") and "Traceback" not in screen
    assert re.search(r"Scoring folds.*\s+left", screen) and "Best so far: " in screen
    assert "trials and epochs are kept: run the\r\nsame command to go on" in screen
    assert logged() == [("csp_lda", "KILLED"), ("net", "KILLED")]
    assert steps_of("net", "overview/subject_accuracy") == [0, 2]
    [(first, note)] = stored(
        "select run_uuid, value from runs join tags using (run_uuid) where name = ? and key = ?",
        "net",
        "mlflow.note.content",
    )
    assert "The same command goes on from here" in note
    unfinished = client().get_run(first).data.metrics
    assert next(iter(unfinished)) == "accuracy", "on any server, Compare opens on the first"
    assert [name for name, last in unfinished.items() if not math.isnan(last)] == [FIRST_LOSS]

    monkeypatch.setattr("bciexp.engine.workload._SPARE_BYTES_PER_CORE", 0)
    epochs = counted_steps(monkeypatch)
    results = run("study.yaml", tracking=None)
    assert 0 < len(epochs) < 400 and not list(Path("cache").rglob("*.draft"))
    assert logged() == [("csp_lda", "FINISHED"), ("net", "FINISHED")]
    assert results.run_ids["net"] == first
    assert steps_of("net", FIRST_LOSS) == list(range(400))
    mean_curve = client().get_metric_history(first, "overview/train_loss")
    means = results.curves.groupby("epoch")["train_loss"].mean()
    assert {point.step + 1: point.value for point in mean_curve} == pytest.approx(means.to_dict())
    assert steps_of("net", "overview/subject_accuracy") == [0, 1, 2, 3]
    finished = client().get_run(first).data.metrics
    score = results.summary["accuracy"][0]
    assert finished["overview/subject_accuracy"] == finished["accuracy"] == score
    assert "stopped" not in client().get_run(first).data.tags["mlflow.note.content"]
    unbroken = run(experiment, cache=False)
    assert_same_predictions(results, unbroken)
    assert results.curves.equals(unbroken.curves)


def test_a_search_trial_has_its_true_times_and_its_curve_grows_while_it_runs(monkeypatch):
    rate = {"search": "log", "low": 0.001, "high": 0.1}
    steps = ["covariance", {"network": {"model": "CSPNet", "epochs": 3, "learning_rate": rate}}]
    experiment, seen, fit = searching(steps, 3, tuning={"inner_folds": 2}), [], training.train
    monkeypatch.setattr("bciexp.engine.workload._SPARE_BYTES_PER_CORE", 0)  # one fit at a time

    def fit_and_look(*arguments, **keywords):
        best = fit(*arguments, **keywords)
        if len(seen) == 2:  # the second trial is halfway
            wait_for(lambda: len(steps_of("trial 1", INNER_LOSS)) == 3)
        seen.append(logged())
        if len(seen) == 3:
            raise KeyboardInterrupt
        return best

    tried, around = Study._score, {}

    def timed(study, trial, settings, number):
        before, ended = time.time(), tried(study, trial, settings, number)
        around[number] = before, time.time()
        return ended

    monkeypatch.setattr(Study, "_score", timed)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "train", fit_and_look)
        tune(experiment, tracking=None)
    assert seen[2] == [("trial 0", "FINISHED"), ("trial 1", "RUNNING"), ("tune mine", "RUNNING")]
    assert logged() == [("trial 0", "FINISHED"), ("trial 1", "KILLED"), ("tune mine", "KILLED")]

    found = tune(experiment, tracking=None)
    assert [status for _, status in logged()] == ["FINISHED"] * 4
    assert all(steps_of(f"trial {n}", INNER_LOSS) == list(range(6)) for n in range(3))
    assert steps_of("tune mine", "selection_score") == [0, 1, 2]
    times = stored("select start_time, end_time from runs where name like 'trial%' order by name")
    assert list(np.ravel(times)) == sorted(np.ravel(times))
    for number in (0, 2):
        (start, end), (before, after) = np.divide(times[number], 1000), around[number]
        assert before - 0.001 <= start < end <= after + 0.001
        # trial_s leaves out what is not fitting, such as the saving of epochs.
        assert end - start >= found.search["trial_s"][number] - 0.05


def test_a_vote_draws_the_curves_of_its_members(without_figures):
    net = [{"network": NET | {"epochs": 2}}]
    vote = {"ensemble": {"net": net, "csp_lda": None}}
    run(spec(pipelines={"vote": vote}), tracking=None)
    [(curve,)] = stored("select distinct key from metrics where key like 'overview/%train_loss'")
    assert curve.endswith("net.train_loss") and steps_of("vote", curve) == [0, 1]
    assert steps_of("vote", curve.replace("overview/", "progress/first_fold.")) == [0, 1]


def test_a_network_that_is_checked_every_few_epochs_is_logged_at_those(
    monkeypatch, without_figures
):
    curves = {"train_loss": [0.7, 0.6], "epoch": [2, 4], "kept": [False, True]}
    monkeypatch.setattr(Network, "curves", lambda _: curves)
    results = run(spec(pipelines={"net": [{"network": NET | {"epochs": 4}}]}), tracking=None)
    assert results.curves["epoch"].tolist() == [2, 4] * 3
    assert steps_of("net", "train_loss") == [1, 3]
    assert not stored("select 1 from metrics where key like '%epoch'")
