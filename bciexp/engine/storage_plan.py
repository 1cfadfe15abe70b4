"""Which results of label-free steps go to the disk."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property

from cachetools import LRUCache, cached

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.shortcuts import commutes, is_sample_covariance
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.covariance import Covariance


@cached(LRUCache(256), key=lambda chain: chain.key)
def storage_points(chain: Pipeline) -> frozenset[int]:
    """The numbers of leading steps after which a subject's trials are worth storing.

    Those are the plain covariance, which all picks and references share; the last step whose code
    the cache can recognise; and the end of any costly steps after them, such as an alignment.
    """
    steps, first = chain.steps[: chain.n_label_free], chain.n_continuous
    free = range(first, chain.n_split_free)
    base = next((i + 1 for i in free if is_sample_covariance(steps[i])), chain.n_split_free)
    lasting = next((i for i, step in enumerate(steps) if not step.is_cacheable), len(steps))
    points = {base, *([lasting] if first <= lasting < base else [])}
    costly = [
        index + 1
        for index, step in enumerate(steps)
        if index >= base and (step.adapts or not (commutes(step) or step.source is Covariance))
    ]
    return frozenset(points | set(costly[-1:]))


class StoragePlan:
    """Only the chains that the experiment writes are stored, as searches would fill the disk."""

    def __init__(self, trials: Trials, chains: Sequence[Pipeline], splits: Sequence[Split]) -> None:
        self._trials = trials
        self._splits = splits
        self._keys = {chain.keys[n] for chain in chains for n in storage_points(chain)}

    def stores(self, chain: Pipeline, n: int, subject: Subject, rows: Rows) -> bool:
        if chain.keys[n] not in self._keys:
            return False
        return n <= chain.n_split_free or rows.index.tobytes() in self._recurring[subject]

    def parts(self, chain: Pipeline, n: int, subject: Subject) -> list[Array]:
        """The sets of a subject's rows, each (n_trials,), that are stored at this point."""
        if n <= chain.n_split_free:
            return [self._trials.rows[subject]]
        return list(self._recurring[subject].values())

    @cached_property
    def _recurring(self) -> dict[Subject, dict[bytes, Array]]:
        """What several folds ask for. Memory alone would lose it once there are many subjects."""
        counts: Counter[bytes] = Counter()
        found: dict[Subject, dict[bytes, Array]] = defaultdict(dict)
        for side in (side for split in self._splits for side in (split.train, split.test)):
            for subject, rows in self._trials.by_subject(side):
                counts[key := rows.tobytes()] += 1
                if counts[key] > 1 or len(rows) == len(self._trials.rows[subject]):
                    found[subject][key] = rows
        return found
