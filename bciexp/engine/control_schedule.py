"""Every control on every split, over a pool of processes."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bciexp.dsp import Array
from bciexp.engine.cache import Entry
from bciexp.engine.controls import Answers
from bciexp.engine.pool import Pool
from bciexp.engine.workload import Workload
from bciexp.errors import WorkerDied
from bciexp.evaluation.controls.base import Control
from bciexp.evaluation.splits import subjects_in
from bciexp.progress import progress_bar

_Task = tuple[Sequence[int], Sequence[int]]
"""Some controls and some splits, by their positions."""


def run_controls(pool: Pool, work: Workload) -> dict[Control, list[Array] | str]:
    """Each control's scores (n_readings, n_test, n_classes) on `Workload.compared`, or why not."""
    if (runner := work.controls) is None or not runner.controls:
        return {}
    by_subjects = defaultdict(list)
    for number in work.compared:
        by_subjects[subjects_in(work.runner.trials, work.splits[number])].append(number)
    groups = [tuple(own) for own in by_subjects.values()]
    keys = {
        (c, group): runner.key(control, [work.splits[s] for s in group])
        for c, control in enumerate(runner.controls)
        for group in groups
    }
    stored = {cell: work.cache.get(key) if work.cache else None for cell, key in keys.items()}
    found: dict[tuple[int, tuple[int, ...]], Answers]
    found = {cell: entry.arrays["scores"] for cell, entry in stored.items() if entry}
    # Where all splits share their subjects, only the controls can be shared out among workers.
    together = defaultdict(list)
    for c, group in (cell for cell in keys if cell not in found):
        together[group, c if len(groups) < 2 * pool.jobs else 0].append(c)
    tasks = [(numbers, group) for (group, _), numbers in together.items()]
    try:
        with progress_bar("Controls", len(tasks)) as advance:
            for index, results in pool.map(_run_task, work, tasks):
                for c, answers in zip(tasks[index][0], results, strict=True):
                    found[cell := (c, tasks[index][1])] = answers
                    if work.cache and not isinstance(answers, str):
                        work.cache.put(keys[cell], Entry({"scores": answers}, {}))
                advance()
    except WorkerDied:
        found = dict.fromkeys(keys, "its worker died, most often for lack of memory") | found
    return {
        control: _by_split(work, {group: found[c, group] for group in groups})
        for c, control in enumerate(runner.controls)
    }


def _by_split(work: Workload, found: dict[tuple[int, ...], Answers]) -> list[Array] | str:
    scores: dict[int, Array] = {}
    for group, answers in found.items():
        if isinstance(answers, str):
            return answers
        ends = np.cumsum([len(work.splits[s].test) for s in group])
        scores |= dict(zip(group, np.split(answers, ends[:-1], axis=1), strict=True))
    return [scores[s] for s in work.compared]


def _run_task(work: Workload, task: _Task) -> list[Answers]:
    assert work.controls is not None
    return work.controls.answers(task[0], [work.splits[s] for s in task[1]])
