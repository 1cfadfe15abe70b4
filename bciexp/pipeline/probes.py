"""Finding out what code that is not ours looks at, by calling it on altered input."""

import warnings
from typing import Any, Literal

import numpy as np

from bciexp.dsp import Array
from bciexp.pipeline.block import NOTHING_FOUND, Findings
from bciexp.pipeline.calls import Batch, Call

_ROUNDING, _CLEARLY = 1e-4, 1e-3  # relative differences; float32 rounds by the size of the batch
_SHORTEST_RUN_S = 30  # in a shorter one, a slow filter reaches from end to end
_FAR_SHARE = 0.01


def require_trial_scope(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a step whose ``output`` (n_rows, ...) for a trial changes when that comes alone.

    Its results are shared by both sides of every split, so this cannot be allowed and marked.
    """
    for index in {0, batch.n_trials - 1}:
        if not _agree(call(batch.trial(index)), batch.part_of(output, index), _ROUNDING):
            raise ValueError(
                f"{call.recipe.name} says that its scope is 'trial', but what it gives for a trial "
                "depends on the other trials. Declare the scope 'fitted' or 'subject'"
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
    for index in np.unique(np.linspace(0, batch.n_trials - 1, n_probes).astype(int))[::-1].tolist():
        own, trial = batch.part_of(together, index), batch.trial(index)
        if (alone := _tried(single, trial)) is not None and _agree(alone, own, _ROUNDING):
            continue
        # Seeded noise depends on a trial's place in the batch, and rounding on the batch's size.
        # Both stay the same among copies of the trial, where only the other trials are gone.
        copies = np.tile(trial.data, (batch.n_trials, *[1] * (trial.data.ndim - 1)))
        among = _tried(call.copy(), batch._replace(data=copies))
        if among is None or not _agree(batch.part_of(among, index), own, _CLEARLY):
            return "batch" if _agree(call.copy()(batch), together, _CLEARLY) else "random"
    return None


def _tried(call: Call, batch: Batch) -> Array | None:
    try:
        return call(batch)
    except Exception:  # it needs several trials that differ
        return None


def _agree(found: Array, expected: Array, share: float) -> bool:
    if found.shape != expected.shape:
        return False
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return bool(np.allclose(found, expected, share, share / 10 * largest, equal_nan=True))
