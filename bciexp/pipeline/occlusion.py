"""Which electrodes and which moments a fitted pipeline uses, by hiding each in turn."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.io.recording import Subject
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span
from bciexp.pipeline.block import Block, all_channels
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import CutTrials, Memo
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.source import CuedRun, OneSubject
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

_MOMENTS, _TRIALS_A_MOMENT = 8, 6

_Hide = Callable[[Array, Layout], Array]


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
    more = _spread(rows, max(count, _TRIALS_A_MOMENT))
    blocks = {
        chain.keys[chain.n_continuous]: walk.transform(
            FittedPipeline(chain), chain.n_continuous, more
        )
        for chain in fitted.pipeline.chains()
    }
    if fitted.adapts:
        fitted = walk.calibrate(fitted, rows)
    names = all_channels(source.layout, [block.layout.channels for block in blocks.values()])
    spans = list(pairwise(np.linspace(*fitted.pipeline.span, _MOMENTS + 1).round(6).tolist()))
    changes = partial(_changes, fitted, blocks, seed)
    electrodes = changes(_spread(more, count), [partial(_swap_electrode, name) for name in names])
    moments = changes(more, [partial(_swap_moment, span) for span in spans])
    return {
        "electrodes": dict(zip(names, electrodes, strict=True)),
        "moments": [[*span, change] for span, change in zip(spans, moments, strict=True)],
    }


def _spread(rows: Rows, count: int) -> Rows:
    return rows.only(rows.index[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)])


def _changes(
    fitted: FittedPipeline, blocks: Mapping[str, Block], seed: int, rows: Rows, hides: list[_Hide]
) -> list[float]:
    source, own = rows.source, {key: block.take(rows) for key, block in blocks.items()}
    no_run = CuedRun(np.empty((0, 0)), range(len(rows)), 1.0, session=rows.fact("session")[0])
    alone = OneSubject([no_run], source.layout, source.classes, rows.fact("subject")[0])
    whole, *hidden = (
        Walk(seed, _Hiding(own, hide)).predict(fitted, Rows.all_of(alone, "test")).scores_or_votes()
        for hide in (lambda data, _: data, *hides)
    )
    return [float(np.nanmean(np.abs(scores - whole))) for scores in hidden]


class _Hiding(Memo):
    """Hands each chain its cut trials with a part hidden."""

    def __init__(self, blocks: Mapping[str, Block], hide: _Hide) -> None:
        self._blocks = blocks
        self._hide = hide

    def label_free(
        self, chain: Pipeline, n: int, subject: Subject, rows: Rows, compute: Callable[[], Block]
    ) -> Block:
        if n > chain.n_continuous:
            return compute()
        block = self._blocks[chain.keys[n]]
        return replace(block, data=self._hide(block.data.copy(), block.layout), rows=rows)


def _swap_electrode(name: str, data: Array, layout: Layout) -> Array:
    if name in layout.channels:
        index = layout.channels.index(name)
        data[:, index] = np.roll(data[:, index], 1, axis=0)
    return data


def _swap_moment(span: Span, data: Array, layout: Layout) -> Array:
    """Each trial keeps its offsets, or unfiltered signals would jump at both ends of the span."""
    times = layout.tmin + np.arange(data.shape[-1]) / layout.sfreq
    own, offsets = slice(*times.searchsorted(span)), data.mean(axis=-1, keepdims=True)
    data[..., own] = np.roll(data[..., own] - offsets, 1, axis=0) + offsets
    return data
