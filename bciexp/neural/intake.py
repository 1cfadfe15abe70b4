"""Turning trials into what a model takes: its channels, its rate, its length and its unit."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bciexp.data.electrodes import channel_index
from bciexp.data.recording import is_rate
from bciexp.dsp import Array
from bciexp.dsp.filters import resample
from bciexp.errors import SettingError, listing
from bciexp.neural.needs import BIPOLAR, MICROVOLTS, Needs, Unit
from bciexp.paradigms.layout import Kind


@dataclass(frozen=True)
class Intake:
    """Turns trials into a model's input. Its fields are JSON values, for the model file.

    Attributes
    ----------
    rows : for each of the model's channels, its place in a trial, and that of any to subtract
    names : those of the model's channels
    rates : that of the trials, and the model's
    unit : None if it is unknown
    """

    rows: Sequence[Sequence[int]]
    names: Sequence[str] | None
    rates: Sequence[float | None]
    n_times: int
    unit: Unit | None = None
    is_average_referenced: bool = False
    limit: float | None = None

    def __call__(self, X: Array) -> Array:
        """From (n_trials, n_channels, n_samples) in microvolts to (n_trials, n_rows, n_times)."""
        own = np.stack(
            [X[:, r[0]] - X[:, r[1]] if r[1:] else X[:, r[0]] for r in self.rows], axis=1
        )
        if self.is_average_referenced and len(self.rows) > 1:
            own = own - own.mean(axis=1, keepdims=True)
        if self.rates[0] and self.rates[1]:
            own = resample(own, self.rates[0], self.rates[1])
        own = own[..., : self.n_times]
        if self.unit == "quantile":
            return np.asarray(own / (np.quantile(np.abs(own), 0.95, axis=-1, keepdims=True) + 1e-8))
        return np.asarray(own / MICROVOLTS.get(self.unit or "", 1))

    @property
    def standardises(self) -> bool:
        return self.unit in (None, "standardised")


def plan_intake(
    needs: Needs,
    config: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    shape: Sequence[int],
    sfreq: float | None,
    channels: Sequence[str] | None,
    vocabulary: Collection[str] = (),
) -> tuple[Intake, list[str]]:
    """For trials of ``shape``, with notes for the user. ``config`` is that of any weights."""
    rows, names = _channels(needs, config, shape[0], channels)
    notes = []
    if vocabulary and names is not None:
        spelled = [channel_index(name, list(vocabulary)) for name in names]
        if unknown := [name for name, at in zip(names, spelled, strict=True) if at is None]:
            if len(unknown) == len(names):
                raise SettingError(f"knows none of {listing(names)}. Use 10-05 names", "model")
            notes.append(f"the model does not know {listing(unknown)}, so they are left out")
        rows = [row for row, at in zip(rows, spelled, strict=True) if at is not None]
        names = [list(vocabulary)[at] for at in spelled if at is not None]
    rate = sfreq if config is None else config.get("sfreq") or needs.sfreq or sfreq
    if rate is not None and not (isinstance(rate, int | float) and is_rate(rate)):
        raise SettingError(f"has the rate {rate!r} in its config.json. Repair that", "pretrained")
    if rate and not sfreq:
        raise SettingError(
            f"takes {rate:g} Hz. Outside an experiment, pass sfreq=...", "pretrained"
        )
    n_times = math.ceil(round(shape[-1] * rate / sfreq, 6)) if rate and sfreq else shape[-1]
    if needs.patch:
        patch = options.get(needs.patch[0]) or (config or {}).get(needs.patch[0]) or needs.patch[1]
        n_times = _whole_patches(n_times, patch, rate, notes, is_pretrained=config is not None)
    if config is None:
        return Intake(rows, names, (sfreq, rate), n_times), notes
    pretraining = needs.unit, needs.is_average_referenced, needs.limit
    return Intake(rows, names, (sfreq, rate), n_times, *pretraining), notes


def _channels(
    needs: Needs, config: Mapping[str, Any] | None, count: int, channels: Sequence[str] | None
) -> tuple[list[list[int]], list[str] | None]:
    everything = [[row] for row in range(count)], None if channels is None else list(channels)
    if config is None or needs.channels == "any":
        return everything
    wanted = [str(channel.get("ch_name")) for channel in config.get("chs_info") or ()]
    n_saved = config.get("n_chans") or len(wanted)
    if needs.channels == "bipolar" and (not wanted or "-" in wanted[0]):
        wanted = wanted or BIPOLAR[: n_saved or len(BIPOLAR)]
    if not wanted or channels is None:
        if n_saved and n_saved != count:
            cause = f"was trained on {n_saved} channels, whose names it does not give, not {count}"
            raise SettingError(f"{cause}. Choose them with a `channels` step", "pretrained")
        return everything
    rows, missing = [], list[str]()
    for name in wanted:
        parts = [name] if channel_index(name, channels) is not None else name.split("-")[:2]
        found = [channel_index(part, channels) for part in parts]
        missing += [part for part, at in zip(parts, found, strict=True) if at is None]
        rows.append([at for at in found if at is not None])
    if missing:
        raise SettingError(
            f"needs {listing(dict.fromkeys(missing))}, which these trials lack. Choose weights for "
            "other channels, or a model that takes any, such as CBraMod",
            "pretrained",
        )
    return rows, wanted


def _whole_patches(
    n_times: int, patch: int, rate: float | None, notes: list[str], *, is_pretrained: bool
) -> int:
    def length_text(count: int) -> str:
        return f"{count / rate:g} s" if rate else f"{count} samples"

    if n_times < patch:
        if is_pretrained:
            cause = f"needs trials of at least {length_text(patch)}, not {length_text(n_times)}"
            raise SettingError(f"{cause}. Lengthen the window", "model")
        return n_times  # some models then shorten their patches, and the others say so
    if rest := n_times % patch:
        notes.append(
            f"the model takes whole patches of {length_text(patch)}, so it does not see the last "
            f"{length_text(rest)} of a trial"
        )
    return n_times - rest


def scaling(X: Array, rows: Array, kind: Kind, intake: Intake | None) -> tuple[Array, Array]:
    """The mean and the spread of each channel or feature. Covariances get one factor.

    They are of the ``rows`` (n_rows,) of ``X`` (n_trials, ...), and broadcast against a trial.
    """
    if "covariances" in kind:
        return np.zeros(1), np.array([np.mean([np.abs(X[row]).max() for row in rows]) or 1])
    if intake and not intake.standardises:
        return np.zeros(1), np.ones(1)
    trials = (intake(X[row][None])[0] if intake else X[row] for row in rows)
    columns = (trial.reshape(len(trial), -1) for trial in trials)
    moments = np.array([(column.mean(axis=1), column.var(axis=1)) for column in columns])
    means, variances = moments.swapaxes(0, 1)
    spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    spread = np.where(spread > 1e-9 * spread.max(), spread, 1)
    shape = (-1, *[1] * (X.ndim - 2))
    return means.mean(axis=0).reshape(shape), spread.reshape(shape)
