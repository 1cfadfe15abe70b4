"""Steps at work in a causal pipeline, where no test trial may depend on a later one."""

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.pipeline.adaptation import adapter_of
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.step import Reference

MOST_REMEMBERED = 500
_CUTS = (0.31, 0.57, 0.83)  # shares of a run, which no length of block or frame is likely to divide
_ROUNDING = 1e-6  # of a channel's largest value; a convolution by FFT in float32 rounds by less


def one_by_one(call: Call, batch: Batch) -> Array:
    """A step's output (n_rows, ...), from one call for each trial."""
    return np.concatenate([call(batch.trial(index)) for index in range(batch.n_trials)])


def adapt_in_time_order(
    call: Call, batch: Batch, rows: Rows, start: Reference | None, *, forgets: bool = False
) -> tuple[Array, Reference]:
    """Adapt each trial by itself and its subject's earlier ones, after any ``start``.

    Returns the output (n_rows, ...), and the reference after the last subject's last trial.
    With ``forgets``, a reference that is made of the trials themselves keeps `MOST_REMEMBERED`.
    """
    adapter, outputs = adapter_of(call, start, grows=True), {}
    for own in rows.each_subject():
        reference = start
        for index in rows.index.searchsorted(own.index[own.in_time_order()]).tolist():
            outputs[index], reference = adapter.advance(batch.trial(index), reference)
            if forgets:
                reference = adapter.recent(reference, MOST_REMEMBERED * batch.n_segments)
    assert reference is not None
    return np.concatenate([outputs[index] for index in range(len(rows))]), reference


def require_forwards(call: Call, batch: Batch, output: Array) -> None:
    """Refuse a recording step whose ``output`` changes before its input does.

    That is of the shape (n_trials or 1, n_channels, n_samples), like the batch.
    """
    length, rng = batch.data.shape[-1], np.random.default_rng(0)
    for cut in (int(share * length) for share in _CUTS):
        altered = batch.data + (1 + 3 * batch.data.std()) * rng.normal(1, 1, batch.data.shape)
        altered[0, :, :cut] = batch.data[0, :, :cut]
        past = np.s_[0, :, : cut * output.shape[-1] // length]
        change = np.abs(call(batch._replace(data=altered))[past] - output[past])
        if (change > _ROUNDING * np.abs(output[0]).max(axis=-1, keepdims=True)).any():
            raise SettingError(
                f"{call.recipe.name} cannot be causal: what it gives for a sample changes with "
                "later samples. Make it run forwards only, give it the scope 'trial', or set "
                "`causal: false`",
                *call.recipe.place,
            )
