"""Finding out what code that is not ours looks at, by calling it on altered input."""

import warnings
from typing import Any, Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.pipeline.block import NOTHING_FOUND, Findings
from bciexp.pipeline.calls import Batch, Call

_ROUNDING, _CLEARLY = 1e-4, 1e-3  # relative differences; float32 rounds by the size of the batch
_NEGLIGIBLE = 1e-10  # of the largest feature; a smaller one may be nothing but rounding
_SHORTEST_RUN_S = 30  # in a shorter one, a slow filter reaches from end to end
_FAR_SHARE = 0.01


def require_trial_scope(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a step whose ``output`` (n_rows, ...) for a trial changes when that comes alone.

    Its results are shared by both sides of every split, so this cannot be allowed and marked.
    """
    sizes = _sizes(output)
    for index in {0, batch.n_trials - 1}:
        alone, own = call(batch.trial(index)), batch.part_of(output, index)
        if _agree(alone, own, _ROUNDING, sizes):
            continue
        is_close = _agree(alone, own, _ROUNDING, sizes.max(initial=0))
        if not (is_close and _same_among_copies(call, batch, index, output)):
            raise ValueError(
                f"{call.recipe.name} says that its scope is 'trial', but what it gives for a trial "
                "depends on the other trials. Give its class the scope 'fitted' or 'subject'"
            )


def probe_batch(call: Call, batch: Batch, key: str, n_probes: int) -> Findings:
    """Whether a fitted step's result for a test trial depends on the other test trials."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        found = _dependence(call, batch, n_probes) if batch.n_trials > 1 else None
    name = call.recipe.name
    if found == "batch":
        return Findings(
            (key,),
            (
                f"{name} gives a trial another result alone than among the others, so it uses the "
                "test subject's unlabelled trials",
            ),
        )
    if found == "random":
        cause = f"{name} gives other results at every call, so its use of test trials is unknown"
        return Findings(notes=(f"{cause}. Give it a random_state",))
    return NOTHING_FOUND


def probe_run(call: Call, batch: Batch, output: Array, key: str) -> Findings:
    """Whether a recording step's ``output`` depends on trials that are far away.

    That is of the shape (n_trials or 1, n_channels, n_samples), like the batch. A filter forgets,
    and a step that normalises by the whole run does not.
    """
    altered, length = batch.data.copy(), batch.data.shape[-1]
    gains = np.linspace(2, 4, altered.shape[1])[:, None]
    if len(altered) > 1:
        altered[1:] *= gains
        watched: Any = np.s_[0]
    elif length >= _SHORTEST_RUN_S * call.layout.sfreq:
        altered[..., 3 * length // 4 :] *= gains
        watched = np.s_[..., : output.shape[-1] // 8]
    else:
        return NOTHING_FOUND
    before, after = output[watched], call(batch._replace(data=altered))[watched]
    if np.std(after - before, axis=-1).mean() <= _FAR_SHARE * np.std(before, axis=-1).mean():
        return NOTHING_FOUND
    cause = f"what {call.recipe.name} gives for a trial depends on the whole run"
    return Findings((key,), (f"{cause}, so it uses the test subject's unlabelled trials",))


def _dependence(call: Call, batch: Batch, n_probes: int) -> Literal["batch", "random"] | None:
    """Every call but those on single trials is on a new copy, as the step may learn as it goes."""
    together, single = call.copy()(batch), call.copy()
    sizes = _sizes(together)
    for index in np.unique(np.linspace(0, batch.n_trials - 1, n_probes).astype(int))[::-1].tolist():
        own, alone = batch.part_of(together, index), _output_or_none(single, batch.trial(index))
        if alone is not None and _agree(alone, own, _ROUNDING, sizes):
            continue
        if not _same_among_copies(call, batch, index, together):
            return "batch" if _agree(call.copy()(batch), together, _CLEARLY, sizes) else "random"
    return None


def _same_among_copies(call: Call, batch: Batch, index: int, output: Array) -> bool:
    """Seeded noise depends on a trial's place in the batch, and rounding on the batch's size.

    Both stay the same among copies of the trial, where only the other trials are gone.
    """
    trial = batch.trial(index).data
    copies = np.tile(trial, (batch.n_trials, *[1] * (trial.ndim - 1)))
    if (among := _output_or_none(call.copy(), batch._replace(data=copies))) is None:
        return False
    own = batch.part_of(output, index)
    return _agree(batch.part_of(among, index), own, _CLEARLY, _sizes(output))


def _output_or_none(call: Call, batch: Batch) -> Array | None:
    try:
        return call(batch)
    except Exception:  # it needs several trials that differ
        return None


def _sizes(output: Array) -> Array:
    """Each feature's largest magnitude. A later scaler makes the smallest count like any other."""
    sizes = np.abs(output).max(axis=0, where=np.isfinite(output), initial=0)
    return np.asarray(np.maximum(sizes, _NEGLIGIBLE * sizes.max(initial=0)))


def _agree(found: Array, expected: Array, share: float, sizes: Array) -> bool:
    if found.shape != expected.shape:
        return False
    return bool(np.isclose(found, expected, share, share / 10 * sizes, equal_nan=True).all())
