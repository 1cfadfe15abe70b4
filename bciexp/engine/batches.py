"""Dividing folds into *batches*, and running a batch in a worker.

A *line* is a list of folds that run one after another, because they share steps or a fit. A batch
of classical folds is one line. A batch of a pipeline with torch steps has several, which the worker
runs side by side, so that their networks or their CSP steps are fitted together.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from bciexp.engine.board import TaskBegan, TaskComputed
from bciexp.engine.covariance_first import covariance_first
from bciexp.engine.memo import storage_points
from bciexp.engine.pool import Pool
from bciexp.engine.tasks import FoldTask, Task
from bciexp.engine.workload import Workload, is_slow
from bciexp.pipeline.context import in_context
from bciexp.pipeline.side_by_side import side_by_side
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import announce, within
from bciexp.tuning.tuned import tuned_in

R = TypeVar("R")

_MOST_LINES_ON_CPU = 12  # a batch's results arrive together, and a CPU's packs are small anyway
_BATCHES_PER_CORE = 2  # so that no core is left alone with a long batch at the end


def fold_batches(work: Workload, pool: Pool, tasks: Iterable[FoldTask]) -> list[list[FoldTask]]:
    """Divide folds into batches, in the order in which they should start."""
    groups = _sharing_groups(work.pipelines_and_members)
    # The pipelines of a group start with the same steps, so that one worker computes those once.
    lines_by_group: dict[int, dict[Hashable, list[FoldTask]]] = defaultdict(dict)
    for task in tasks:
        lines_by_group[groups[task.pipeline]].setdefault(_line_of(work, task), []).append(task)
    batches = []
    for lines_by_key in lines_by_group.values():
        lines = list(lines_by_key.values())
        size = _lines_per_batch(work, pool, lines)
        for start in range(0, len(lines), size):
            batches.append([task for line in lines[start : start + size] for task in line])

    def order(batch: Sequence[FoldTask]) -> tuple[int, int, int]:
        # Quick pipelines go first, so that a launch that is stopped has them. Searches among whole
        # pipelines go last, so that they find the folds of their candidates done.
        pipelines = _pipelines_of(work, batch)
        searches = [tuned for pipeline in pipelines for tuned in tuned_in(pipeline)]
        is_last = any(tuned.space.has_whole_pipelines for tuned in searches)
        return any(map(is_slow, pipelines)) + is_last, batch[0].fold, batch[0].pipeline

    return sorted(batches, key=order)


def uses_device(work: Workload, batch: Sequence[Task[R]]) -> bool:
    return any(pipeline.uses_device for pipeline in _pipelines_of(work, batch))


def run_batch(work: Workload, batch: Sequence[Task[R]]) -> list[R]:
    """Run some tasks in a worker. Each result is saved at once, so that a kill loses none."""
    results: dict[int, R] = {}

    def run_line(indices: Sequence[int]) -> None:
        for index in indices:
            with within(task=index):
                announce(TaskBegan())
                results[index] = batch[index].run(work)
                batch[index].save(work, results[index])
                announce(TaskComputed())

    lines: dict[Hashable, list[int]] = defaultdict(list)
    for index, task in enumerate(batch):
        lines[_line_of(work, task) if isinstance(task, FoldTask) else None].append(index)
    bytes_each = math.inf
    if len(lines) > 1:
        folds = [task for task in batch if isinstance(task, FoldTask)]
        bytes_each = _waiting_bytes(work, folds)
        first = next(task for task in folds if uses_device(work, [task]))
        its_folds = [task.fold for task in folds if task.pipeline == first.pipeline]
        work.prepare(work.pipelines_and_members[first.pipeline], its_folds)
    with in_context(spare_bytes=work.spare_bytes):
        side_by_side([partial(run_line, line) for line in lines.values()], bytes_each)
    return [results[index] for index in range(len(batch))]


def _line_of(work: Workload, task: FoldTask) -> Hashable:
    """Return a key that is equal for folds that start from the same fit, or the same search."""
    is_tuned = bool(tuned_in(work.pipelines_and_members[task.pipeline]))
    return work.fit_groups[task.fold % len(work.splits) if is_tuned else task.fold]


def _lines_per_batch(work: Workload, pool: Pool, lines: Sequence[Sequence[FoldTask]]) -> int:
    """Choose how many lines of one group of pipelines go to a worker together."""
    if work.cache is None or not all(uses_device(work, line) for line in lines):
        return 1
    tasks = [task for line in lines for task in line]
    bytes_each = _waiting_bytes(work, tasks)
    has_network = math.isfinite(bytes_each)
    if not has_network and any(map(tuned_in, _pipelines_of(work, tasks))):
        return 1  # its folds share nothing
    if work.has_gpu:
        has_one_gpu = pool.is_local and len(work.devices) == 1
        return len(lines) if has_one_gpu else math.ceil(len(lines) / max(pool.device_jobs, 1))
    n_batches = 1 if pool.jobs == 1 else _BATCHES_PER_CORE * max(pool.jobs, 1)
    size = math.ceil(len(lines) / n_batches)
    if has_network:
        size = min(size, _MOST_LINES_ON_CPU, int(work.spare_bytes // bytes_each))
    return max(size, 1)


def _waiting_bytes(work: Workload, tasks: Sequence[FoldTask]) -> float:
    """Return what a line holds while it waits, or infinity if none of the tasks has a network."""
    splits = [work.folds[task.fold] for task in tasks]
    sizes = [work.runner.waiting_bytes(pipeline, splits) for pipeline in _pipelines_of(work, tasks)]
    return max(filter(math.isfinite, sizes), default=math.inf)


def _pipelines_of(work: Workload, tasks: Sequence[Task[R]]) -> list[Pipeline]:
    indices = {task.pipeline for task in tasks}  # None for a control
    return [work.pipelines_and_members[index] for index in indices if index is not None]


def _sharing_groups(pipelines: Sequence[Pipeline]) -> list[int]:
    """Give each pipeline a group id, such as [0, 1, 0] if the first and last can share steps."""
    groups = list(range(len(pipelines)))
    first_pipeline_with: dict[str, int] = {}  # by the key of a shared result
    for index, pipeline in enumerate(pipelines):
        if pipeline.join == "vote":  # its members are in the list, and are grouped separately
            continue
        for key in _starting_keys(pipeline):
            # Merge this pipeline's group into that of the first pipeline with the same key.
            first = first_pipeline_with.setdefault(key, index)
            old_group, new_group = groups[index], groups[first]
            groups = [new_group if group == old_group else group for group in groups]
    return groups


def _starting_keys(pipeline: Pipeline) -> list[str]:
    """List the cache keys of the earliest results that a pipeline could share with another."""
    if pipeline.is_ensemble:
        return [key for member in pipeline.branches for key in _starting_keys(member)]
    if is_slow(pipeline):
        # A search or a network is slow, so it is grouped only with ensembles that contain it.
        return [pipeline.key]
    chains = map(covariance_first, pipeline.chains())
    return [chain.keys[min(storage_points(chain))] for chain in chains]
