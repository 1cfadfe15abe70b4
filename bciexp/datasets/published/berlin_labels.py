"""The labels of the Berlin group's continuous test parts, which have one for each sample."""

from collections.abc import Mapping

import numpy as np

from bciexp.data.recording import Period
from bciexp.dsp import Array
from bciexp.dsp.stretches import stretches_of
from bciexp.errors import DataError

_RATES = (1000, 100)
_SLACK_S = 0.1  # the labels may be a few samples longer than the signal


def labelled_periods(
    codes: Array,
    meanings: Mapping[int, str],
    n_samples: int,
    sfreq: float,
    file: object,
    *,
    may_be_longer: bool = False,
) -> list[Period]:
    """From ``codes`` (n,) at 1000 or 100 Hz, where NaN is not scored, in samples of the signal.

    At a lower rate, a sample has a label only if all those that it stands for have the same.
    """
    seconds = n_samples / sfreq
    rate = next((own for own in _RATES if abs(len(codes) / own - seconds) <= _SLACK_S), None)
    if rate is None and not (may_be_longer and len(codes) / _RATES[0] > seconds):
        raise DataError(
            f"{file} has {len(codes)} labels, which do not fit a signal of {seconds:g} s at 100 or "
            "1000 Hz. Is it another subject's or dataset's file, or is one of the two cut off?"
        )
    if len(odd := np.flatnonzero(~np.isin(codes, list(meanings)) & ~np.isnan(codes))):
        raise DataError(
            f"{file} has the unknown label {codes[odd[0]]:g} for sample {odd[0] + 1}, where the "
            "labels are -1, 0, 1 and NaN. Is it a file of another dataset?"
        )
    ratio, known = sfreq / (rate or _RATES[0]), np.nan_to_num(codes.astype(float), nan=2)
    spans = ((part.start, part.stop) for part in stretches_of(known))
    periods = (
        Period(int(np.ceil(start * ratio - 1e-6)), min(int(stop * ratio + 1e-6), n_samples), label)
        for start, stop in spans
        if (label := meanings.get(int(known[start])))
    )
    return [own for own in periods if own.start < own.stop]
