"""Which electrodes and which moments a fitted pipeline uses, by hiding each in turn."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.block import Block, all_channels
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import CutTrials, Memo
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.source import CuedRun, OneSubject
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

_MOMENTS, _TRIALS_PER_MOMENT, _TRIALS_PER_CALL = 8, 6, 24

_Hide = Callable[[Array, Layout], None]
"""Changes trials (n_trials, n_channels, n_samples) in place."""


def occlusion(fitted: FittedPipeline, rows: Rows, seed: int, n_passes: int) -> dict[str, Any]:
    """The mean change of the class scores when a part of a trial comes from another trial.

    Zeros would be unlike anything that the pipeline has seen. The parts are swapped after the
    filters, and any reference is made from the untouched trials. No label is used.

    Parameters
    ----------
    rows : one subject's test trials, of which as many are used as ``n_passes`` allows

    Returns
    -------
    ``electrodes``, with a change for each name, and ``moments``, each as [start, end, change]
    """
    if len(rows) < 2:
        return {}
    walk, source = Walk(seed, CutTrials()), rows.source
    count = int(np.clip(n_passes // (len(source.layout.channels) + _MOMENTS), 2, len(rows)))
    # A moment's change is small and noisy, and there are few moments.
    more = _evenly_spaced(rows, max(count, _TRIALS_PER_MOMENT))
    blocks = {
        chain.keys[chain.n_continuous]: walk.transform(
            FittedPipeline(chain), chain.n_continuous, more
        )
        for chain in fitted.pipeline.chains()
    }
    if fitted.adapts:
        fitted = walk.calibrate(fitted, rows)
    names = all_channels(source.layout, [block.layout.electrodes for block in blocks.values()])
    spans = list(pairwise(np.linspace(*fitted.pipeline.span, _MOMENTS + 1).round(6).tolist()))
    changes = partial(_changes, fitted, blocks, seed)
    electrodes = changes(
        _evenly_spaced(more, count), [partial(_swap_electrode, name) for name in names]
    )
    moments = changes(more, [partial(_swap_moment, span) for span in spans])
    return {
        "electrodes": dict(zip(names, electrodes, strict=True)),
        "moments": [[*span, change] for span, change in zip(spans, moments, strict=True)],
    }


def _evenly_spaced(rows: Rows, count: int) -> Rows:
    return rows.only(rows.index[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)])


def _changes(
    fitted: FittedPipeline, blocks: Mapping[str, Block], seed: int, rows: Rows, hides: list[_Hide]
) -> list[float]:
    source, own = rows.source, {key: block.take(rows) for key, block in blocks.items()}

    def scores(hides: list[_Hide]) -> Array:
        cues = range(len(hides) * len(rows))
        no_run = CuedRun(np.empty((0, 0)), cues, 1.0, session=rows.fact("session")[0])
        alone = OneSubject([no_run], source.layout, source.classes, rows.fact("subject")[0])
        found = Walk(seed, _Hiding(own, hides)).predict(fitted, Rows.all_of(alone, "test"))
        return found.scores_or_votes().reshape(len(hides), len(rows), -1)

    # A call costs more than its trials, so copies share one, unless trials affect each other.
    pipeline, every = fitted.pipeline, [lambda *_: None, *hides]
    is_apart = (pipeline.causal and fitted.adapts) or any(s.needs_probe for s in pipeline.all_steps)
    step = 1 if is_apart else max(_TRIALS_PER_CALL // len(rows), 1)
    found = np.concatenate([scores(every[n : n + step]) for n in range(0, len(every), step)])
    return list(map(float, np.nanmean(np.abs(found[1:] - found[0]), axis=(1, 2))))


class _Hiding(Memo):
    """Hands each chain a copy of its cut trials for each part that is hidden."""

    def __init__(self, blocks: Mapping[str, Block], hides: list[_Hide]) -> None:
        self._blocks = blocks
        self._hides = hides

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        if n > chain.n_continuous:
            return compute()
        block = self._blocks[chain.keys[n]]
        copies = np.repeat(block.data[None], len(self._hides), axis=0)
        for hide, copy in zip(self._hides, copies, strict=True):
            hide(copy, block.layout)
        return replace(block, data=copies.reshape(-1, *block.data.shape[1:]), rows=rows)


def _swap_electrode(name: str, data: Array, layout: Layout) -> None:
    """Each of its bands, where those are channels such as ``Oz@12-13``."""
    own = [n for n, text in enumerate(layout.channels) if name in (text, text.rpartition("@")[0])]
    data[:, own] = np.roll(data[:, own], 1, axis=0)


def _swap_moment(span: Span, data: Array, layout: Layout) -> None:
    """Each trial keeps its offsets, or unfiltered signals would jump at both ends of the span."""
    times = layout.tmin + np.arange(data.shape[-1]) / layout.sfreq
    own, offsets = slice(*times.searchsorted(span)), data.mean(axis=-1, keepdims=True)
    data[..., own] = np.roll(data[..., own] - offsets, 1, axis=0) + offsets
