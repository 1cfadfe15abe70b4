"""The live curves of folds that train at the same time."""

from types import SimpleNamespace

from bciexp.engine.board import TaskEnded, TaskState
from bciexp.engine.outcome import Outcome
from bciexp.engine.tasks import FoldTask
from bciexp.progress_events import EpochEnded, EventContext, OneOf
from bciexp.tracking.fold_watcher import FoldWatcher, OpenRun
from bciexp.tracking.run_record import RunRecord


def test_only_the_first_fold_is_drawn_and_none_of_its_curves_is_a_score():
    pipeline = SimpleNamespace(seeds=1, join=None)
    work = SimpleNamespace(splits=[0, 1], folds=[0, 1], tested_subjects=lambda _: [])
    work.pipelines = work.pipelines_and_members = [pipeline]
    work.metric = "accuracy"
    logged, opening = RunRecord(name="net", key="a"), RunRecord(name="net", key="a")
    run = OpenRun(SimpleNamespace(add=logged.update), work, pipeline, {}, range(2), opening)
    watcher = FoldWatcher(work, [run])

    states = [TaskState(FoldTask(0, fold)) for fold in range(2)]
    second_voter = EventContext(vote=OneOf(1, 2))
    watcher(states[0], EpochEnded(5, 15, {"train_loss": 9}, context=second_voter))
    for fold, epoch, loss in [(1, 2, 0.8), (0, 5, 0.7), (1, 4, 0.6), (0, 10, 0.5)]:
        values = {"train_loss": loss, "validation_accuracy": 0.75}
        watcher(states[fold], EpochEnded(epoch, 15, values))
    expected = {
        "progress/first_fold.train_loss": {4: 0.7, 9: 0.5},
        "progress/first_fold.validation_error": {4: 0.25, 9: 0.25},
    }
    assert logged.series == expected

    curves = {"epoch": [5, 10], "train_loss": [0.7, 0.5], "validation_accuracy": [0.75, 0.75]}
    watcher(states[0], TaskEnded(Outcome(curves=curves | {"kept": [False, True]})))
    assert logged.series == expected | {"overview/subject_accuracy": {}}
