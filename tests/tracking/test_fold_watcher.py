"""The live curves of folds that train at the same time, and for different numbers of epochs."""

from types import SimpleNamespace

from bciexp.engine.board import TaskEnded, TaskState
from bciexp.engine.outcome import Outcome
from bciexp.engine.tasks import FoldTask
from bciexp.progress_events import EpochEnded, EventContext, OneOf
from bciexp.tracking.fold_watcher import FoldWatcher, OpenRun
from bciexp.tracking.run_record import RunRecord

BY_STEPS = {"epochs": None, "min_steps": 60, "min_epochs": 5, "batch_size": 10}


def watched(settings, training_sizes):
    """Return a watcher of one network's folds, and the record that collects what it logs."""
    network = SimpleNamespace(is_network=True, settings=settings)
    pipeline = SimpleNamespace(seeds=1, join=None, all_steps=[network])
    splits = [SimpleNamespace(train=range(size)) for size in training_sizes]
    work = SimpleNamespace(splits=splits, folds=splits, tested_subjects=lambda _: [])
    work.pipelines = work.pipelines_and_members = [pipeline]
    work.metric, work.has_time_budget = "accuracy", True
    logged, opening = RunRecord(name="net", key="a"), RunRecord(name="net", key="a")
    run = OpenRun(SimpleNamespace(add=logged.update), work, pipeline, {}, range(2), opening)
    return FoldWatcher(work, [run]), logged


def test_interleaved_folds_keep_to_their_own_steps_and_end_on_the_same_points():
    watcher, logged = watched(BY_STEPS, [40, 60])  # half of 40 trials would take 30 epochs
    states = [TaskState(FoldTask(0, fold)) for fold in range(2)]
    second_voter = EventContext(vote=OneOf(1, 2))
    watcher(states[0], EpochEnded(5, 15, {"train_loss": 9}, context=second_voter))
    for fold, epoch, loss in [(1, 2, 0.8), (0, 5, 0.7), (1, 4, 0.6), (0, 10, 0.5), (0, 15, 0.4)]:
        watcher(states[fold], EpochEnded(epoch, (15, 10)[fold], {"train_loss": loss}))
    expected = {"overview/train_loss": {4: 0.7, 9: 0.5, 14: 0.4, 31: 0.8, 33: 0.6}}
    assert logged.series == expected

    curves = {"epoch": [5, 10, 15], "train_loss": [0.7, 0.5, 0.4], "kept": [False, False, True]}
    watcher(states[0], TaskEnded(Outcome(curves=curves)))
    assert logged.series == expected | {"overview/subject_accuracy": {}}


def test_a_fold_has_room_for_the_given_epochs_or_for_min_epochs():
    for settings, first_step in [(BY_STEPS | {"epochs": 3}, 3), (BY_STEPS, 5)]:
        watcher, logged = watched(settings, [5000, 5000])
        watcher(TaskState(FoldTask(0, 1)), EpochEnded(1, first_step, {"train_loss": 0.7}))
        assert logged.series == {"overview/train_loss": {first_step: 0.7}}
