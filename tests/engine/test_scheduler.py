"""Which tasks are run, and what their watcher is told."""

from collections import defaultdict
from pathlib import Path

import pytest

from bciexp.engine.board import TaskBegan, TaskEnded
from bciexp.engine.cache import Cache
from bciexp.engine.controls import ControlRunner
from bciexp.engine.scheduler import FoldScores, score_controls
from bciexp.engine.tasks import FoldTask
from bciexp.errors import WorkerDied
from bciexp.experiment.launch import LaunchOptions, launched
from tests.support import spec

VOTE = {"ensemble": ["csp_lda", "csp_svm"]}


def watched(pipelines):
    """Score some pipelines. Return the tasks that were run, those that ended, and the result."""
    tasks = defaultdict(list)
    with launched(spec(pipelines=pipelines), LaunchOptions(jobs=1)) as launch:
        work = launch.plans[0].workload(Cache(Path("cache").absolute()))
        scored = FoldScores(work)
        scored.score(launch.pool, work, lambda s, e: tasks[type(e)].append(s.task))
    return tasks[TaskBegan], tasks[TaskEnded], scored


def folds_of(*pipelines):
    return {FoldTask(pipeline, fold) for pipeline in pipelines for fold in range(3)}


def test_a_vote_runs_only_the_members_that_no_launch_has_run_and_each_task_ends_once():
    began, ended, _ = watched({"csp_lda": None})
    assert began == ended and set(began) == folds_of(0)

    began, ended, scored = watched({"csp_lda": None, "both": VOTE})
    [member] = {task.pipeline for task in began}
    assert member > 1 and scored.n_reused == 3
    assert len(ended) == 9 and set(ended) == folds_of(0, 1, member)
    assert all(outcome.prediction for outcome in scored.finished()[1])

    began, _, scored = watched({"csp_lda": None, "both": VOTE})
    assert not began and scored.n_reused == 6


@pytest.mark.parametrize("n_finished", [0, 1])
def test_controls_that_a_dead_worker_left_say_so_and_the_others_stand(monkeypatch, n_finished):
    calls, answers = [], ControlRunner.answers

    def answer_or_die(*arguments):
        if len(calls) == n_finished:
            raise WorkerDied("as the pool does")
        calls.append(arguments)
        return answers(*arguments)

    monkeypatch.setattr(ControlRunner, "answers", answer_or_die)
    with launched(spec(controls=True), LaunchOptions(jobs=1)) as launch:
        [plan] = launch.plans
        work = plan.workload(None, controls=plan.controls[0])
        scores = list(score_controls(launch.pool, work).values())
    assert [len(by_split) for by_split in scores[:n_finished]] == [3] * n_finished
    assert set(scores[n_finished:]) == {"its worker died, most often for lack of memory"}
