"""Runs and the terminal while the work goes on, and after it is stopped."""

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

from bciexp.engine.cache import Cache
from bciexp.engine.drafts import keeping_drafts
from bciexp.events import heard_by
from bciexp.neural import Network, resuming, training
from bciexp.pipeline.context import clock, credit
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
from tests.support.arrays import trials
from tests.support.searches import searching, tune

NET = {"model": "LogPowerNet", "epochs": 400, "batch_size": 80, "validation": None}


def steps_of(name, metric):
    query = "select step from metrics join runs using (run_uuid) where name = ? and key = ?"
    return sorted(step for (step,) in stored(query, name, metric))


def count_epochs(monkeypatch, seconds_each=0):
    counted, epochs = [], training.Trainer.run_epochs

    def counting(*arguments):
        for loss in epochs(*arguments):
            counted.append(1)
            credit(seconds_each)
            yield loss

    monkeypatch.setattr(training.Trainer, "run_epochs", counting)
    return counted


@pytest.mark.slow
def test_a_run_is_watched_stopped_and_finished_by_the_same_command(monkeypatch):
    window = {"window": [0, 1.2]}
    pipelines = {"net": [{"network": NET}], "csp_lda": None}
    experiment = spec(dataset=SMALL | {"subjects": "1-2"}, paradigm=window, pipelines=pipelines)
    # The launch holds still in the second fold, once an epoch of it has been saved.
    code = (
        "import time, bciexp.cli, bciexp.engine.drafts as d\n"
        "from bciexp.events import _around\n"
        "from bciexp.neural import resuming\n"
        "resuming._LEAST_S = 0.02\n"
        "save = d._CachedDrafts.save\n"
        "fold = lambda: _around.get()[1]['cell'][1]\n"
        "d._CachedDrafts.save = lambda *a: (save(*a), time.sleep(99 * fold()))\n"
        "bciexp.cli.main()"
    )
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 60))
    chunks = []

    def read():
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                chunks.append(chunk)

    with subprocess.Popen(
        [BCIEXP[0], "-c", code, "run", write(experiment), "--jobs", "1"],
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ) as launch:
        os.close(theirs)
        (reader := threading.Thread(target=read)).start()
        try:
            wait_for(lambda: len(steps_of("net", "overview/train_loss")) > 400, launch)
            wait_for(lambda: steps_of("csp_lda", "subject_accuracy"), launch)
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
    assert steps_of("net", "subject_accuracy") == [0] and not steps_of("net", "accuracy")
    [(first, note)] = stored(
        "select run_uuid, value from runs join tags using (run_uuid) where name = ? and key = ?",
        "net",
        "mlflow.note.content",
    )
    assert "The same command goes on from here" in note

    epochs = count_epochs(monkeypatch)
    results = run("study.yaml", tracking=None)
    assert 0 < len(epochs) < 400 and not list(Path("cache").rglob("*.draft"))
    assert logged() == [("csp_lda", "FINISHED"), ("net", "FINISHED")]
    assert results.run_ids["net"] == first
    assert steps_of("net", "overview/train_loss") == list(range(800))
    assert steps_of("net", "subject_accuracy") == [0, 1] and steps_of("net", "accuracy") == [0]
    assert "stopped" not in client().get_run(first).data.tags["mlflow.note.content"]
    unbroken = run(experiment, cache=False)
    assert_same_predictions(results, unbroken)
    assert results.curves.equals(unbroken.curves)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "EEGNet", "augment": ["Mixup", "FTSurrogate"]},
        {"model": "FastEEGNet", "votes": 2, "validation": 0.4, "patience": 2},
        {"model": "CSPNet", "kind": "covariances", "validation": 0.4},
    ],
    ids=lambda settings: settings["model"],
)
def test_a_network_that_is_stopped_after_every_epoch_ends_the_same(monkeypatch, settings):
    monkeypatch.setattr(resuming, "_LEAST_S", 0)
    monkeypatch.setattr(resuming, "_TRAINING_PER_SAVE", 0)
    X, y = trials(shape=(20, 4, 64))
    X = X @ X.swapaxes(1, 2) if "kind" in settings else X
    make = lambda: Network(epochs=4, batch_size=8, sfreq=64, **settings)  # noqa: E731
    epochs = count_epochs(monkeypatch, seconds_each=3600)
    unbroken, n_epochs, heard = make().fit(X, y), len(epochs), set()

    def stop(event):
        if (new := (event["vote"], event["epoch"])) not in heard:
            heard.add(new)
            raise KeyboardInterrupt

    resumed = None
    while resumed is None:
        start = clock()
        with suppress(KeyboardInterrupt), keeping_drafts(Cache(Path("cache"))), heard_by(stop):
            resumed = make().fit(X, y)
    assert len(epochs) == 2 * n_epochs, "no epoch is trained twice"
    assert round((clock() - start) / 3600) == n_epochs, "and each counts once in its time"
    assert (resumed.curves_, resumed.best_epoch_) == (unbroken.curves_, unbroken.best_epoch_)
    np.testing.assert_array_equal(resumed.predict_proba(X), unbroken.predict_proba(X))
    assert not list(Path("cache").rglob("*.draft"))


def test_a_search_trial_has_its_true_times_and_its_curve_grows_while_it_runs(monkeypatch):
    rate = {"search": "log", "low": 0.001, "high": 0.1}
    steps = ["covariance", {"network": {"model": "CSPNet", "epochs": 3, "learning_rate": rate}}]
    experiment, seen, fit = searching(steps, 3, tuning={"inner_folds": 2}), [], training.Trainer.fit

    def fit_and_look(*arguments):
        best = fit(*arguments)
        if len(seen) == 2:  # the second trial is halfway
            wait_for(lambda: len(steps_of("trial 1", "train_loss")) == 3)
        seen.append(logged())
        if len(seen) == 3:
            raise KeyboardInterrupt
        return best

    tried, around = Study._run_trial, {}

    def timed(study, live, trial, settings, number):
        before, ended = time.time(), tried(study, live, trial, settings, number)
        around[number] = before, time.time()
        return ended

    monkeypatch.setattr(Study, "_run_trial", timed)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training.Trainer, "fit", fit_and_look)
        tune(experiment, tracking=None)
    assert seen[2] == [("trial 0", "FINISHED"), ("trial 1", "RUNNING"), ("tune mine", "RUNNING")]
    assert logged() == [("trial 0", "FINISHED"), ("trial 1", "KILLED"), ("tune mine", "KILLED")]

    found = tune(experiment, tracking=None)
    assert [status for _, status in logged()] == ["FINISHED"] * 4
    assert all(steps_of(f"trial {n}", "train_loss") == list(range(6)) for n in range(3))
    assert steps_of("tune mine", "trial_score") == [0, 1, 2]
    times = stored("select start_time, end_time from runs where name like 'trial%' order by name")
    assert list(np.ravel(times)) == sorted(np.ravel(times))
    for number in (0, 2):
        (start, end), (before, after) = np.divide(times[number], 1000), around[number]
        assert before - 0.001 <= start < end <= after + 0.001
        # trial_s leaves out what is not fitting, such as the saving of epochs.
        assert end - start >= found.search["trial_s"][number] - 0.05
