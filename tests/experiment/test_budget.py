"""`--minutes`, the forecast, and a launch that is stopped.

The tests of time have a clock of their own, which only the fits of a slow step advance.
"""

import re
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.engine.tasks import FoldTask
from bciexp.steps import SVM as SVMStep
from tests.support import (
    BCIEXP,
    SMALL,
    assert_same_predictions,
    fit,
    logged,
    run,
    spec,
    wait_for,
    write,
)
from tests.support.searches import SVM, tune

TINY = SMALL | {"sessions": 1}
SEARCHED = ["covariance", "csp", SVM]


@pytest.fixture
def pace():
    return lambda svm: 1


@pytest.fixture
def clock(monkeypatch, pace):
    """A fit of an SVM takes ``pace`` seconds for each training trial. It returns the minutes."""
    spent, fit_svm = [0.0], SVMStep.fit

    def slow_fit(self, X, y):
        spent[0] += len(X) * pace(self)
        return fit_svm(self, X, y)

    class Time:
        start = time.time()
        time = staticmethod(lambda: Time.start + spent[0])

    monkeypatch.setattr(SVMStep, "fit", slow_fit)
    monkeypatch.setattr("bciexp.experiment.budget.time", Time)
    monkeypatch.setattr("bciexp.engine.timing.perf_counter", Time.time)
    return lambda: spent[0] / 60


@pytest.mark.parametrize(("launch", "minutes"), [(run, 20), (run, 60), (tune, 30), (fit, 30)])
def test_a_launch_ends_within_a_fifth_of_its_time(clock, launch, minutes):
    launch(spec(dataset=TINY, pipelines={"mine": SEARCHED}), minutes=minutes)
    assert 0.8 * minutes <= clock() <= 1.2 * minutes


@pytest.mark.parametrize("pace", [lambda svm: 0.01 if 0.02 < svm.C < 0.9 or svm.C > 9 else 1])
@pytest.mark.parametrize("minutes", [8, 12, 16, 20])
def test_one_quick_candidate_does_not_make_the_next_round_too_long(clock, minutes):
    tune(
        spec(dataset=TINY, pipelines={"mine": SEARCHED}, tuning={"sampler": "random"}),
        minutes=minutes,
    )
    assert 0.8 * minutes <= clock() <= 1.2 * minutes


def test_searches_share_what_the_others_leave_and_the_record_repeats_them(clock):
    other = ["covariance", "tangent_space", SVM]
    pipelines = {"csp_svm": None, "a": SEARCHED, "b": other, "pick": {"best_of": ["csp_svm", "a"]}}
    results = run(spec(dataset=TINY, pipelines=pipelines), minutes=60)
    assert 48 <= clock() <= 72
    counts = results.search.query("member.isna()").groupby(["pipeline", "fold"]).size()
    assert set(counts.groupby("pipeline").nunique()) == {1}, "every fold gets as many"
    assert min(counts["a"][0], counts["b"][0]) >= 8 and counts["pick"][0] == 2
    assert_same_predictions(results, run(results.about["experiment"], cache=False))


def test_a_number_of_trials_in_the_file_is_still_a_limit(clock):
    results = run(spec(dataset=TINY, pipelines={"a": SEARCHED}, tuning={"trials": 4}), minutes=500)
    assert len(results.search) == 3 * 4 and clock() < 20


def test_too_little_time_is_refused_with_enough(clock, cli):
    file = write(spec(dataset=TINY, pipelines={"mine": SEARCHED}))
    ended = cli("run", file, "--minutes", 1, "--jobs", 1, "--out", "out")
    assert ended.returncode == 2 and not list(Path().glob("cache/studies/*")) and not logged()
    [enough] = re.findall(r"Give --minutes ([\d.]+) or more", ended.stderr)
    assert len(run(file, minutes=float(enough) + clock()).search) >= 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"minutes": 0}, "above 0"),
        ({"minutes": float("nan")}, "above 0"),
        ({"minutes": 1, "plain": True}, "--plain does not keep"),
    ],
)
def test_a_senseless_budget_is_refused(options, cause):
    with pytest.raises(BciexpError, match=cause):
        run(**options)


def test_the_dry_run_forecasts_the_time_and_the_search_trials(clock, cli):
    file = write(spec(dataset=TINY, pipelines={"mine": SEARCHED}, tuning={"trials": 10}))
    printed = cli("run", file, "--dry-run", "--jobs", 1).stdout
    before = clock()
    run(file)
    [forecast] = re.findall(r"would take about ([\d.]+) min", printed)
    assert 0.5 < float(forecast) / (clock() - before) < 2
    assert "covariance > csp > svm (C 0.01 to 100)" in printed


@pytest.mark.slow
def test_a_budget_works_within_subjects_and_with_mlflow(clock):
    pipelines = {"csp_svm": None, "mine": SEARCHED}
    experiment = spec(
        dataset=TINY | {"trials": 10}, evaluation="within_subject", pipelines=pipelines
    )
    assert not run(experiment, minutes=60, tracking=None).tracebacks
    assert tune(experiment, minutes=clock() + 20, tracking=None).run_ids
    assert {status for _, status in logged()} == {"FINISHED"}


@pytest.mark.slow
def test_auto_takes_its_network_only_if_the_time_allows(cli):
    file = write(spec(dataset=TINY, pipelines=["auto"]))
    for minutes, has_network in ((0.9, False), (600, True)):
        ended = cli("run", file, "--dry-run", "--jobs", 1, "--minutes", minutes)
        assert ended.returncode == 0 and ("network" in ended.stdout) == has_network


@pytest.fixture
def stopping(monkeypatch):
    """Ctrl-C in the second fold of the experiment's first pipeline."""
    run_fold = FoldTask.run

    def run_or_stop(task, work):
        if (task.pipeline, task.fold) == (0, 1):
            raise KeyboardInterrupt
        return run_fold(task, work)

    return lambda: monkeypatch.setattr(FoldTask, "run", run_or_stop)


STOPPED = spec(dataset=TINY, pipelines={"mine": SEARCHED, "mdm": None}, tuning={"trials": 2})


def test_a_stopped_launch_writes_its_finished_pipelines(stopping):
    stopping()
    with pytest.raises(KeyboardInterrupt):
        run(STOPPED | {"controls": True}, out="out")
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["mdm"]
    assert "these results lack mine" in Path("out/report.html").read_text()


def test_a_stopped_launch_replaces_no_fuller_results(stopping):
    run(STOPPED, out="out")
    before = Path("out/summary.csv").read_text()
    stopping()
    with pytest.raises(KeyboardInterrupt):
        run(STOPPED, out="out", cache=False)
    assert Path("out/summary.csv").read_text() == before


@pytest.mark.slow
def test_ctrl_c_with_workers_leaves_results_that_the_next_launch_completes():
    file = write(STOPPED | {"tuning": {"trials": 100_000}})
    command = [*BCIEXP, "run", file, "--jobs", "2", "--out", "out"]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    journals = lambda: [p.read_text() for p in Path().glob("cache/studies/*.log")]  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        try:
            wait_for(lambda: sum(t.count("smooth_score") > 20 for t in journals()) == 2, process)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=120)[1]
        finally:
            process.kill()  # one that hangs would hang the tests
    assert "out has the pipelines that finished: mdm" in said
    run(file, overrides=["tuning.trials=2"], out="out")
    assert pd.read_csv("out/summary.csv")["pipeline"].tolist() == ["mine", "mdm"]
