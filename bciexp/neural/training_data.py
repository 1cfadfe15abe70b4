"""The trials that a network is given: the validation split, their scaling, and their store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from torch import Tensor

from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.neural.intake import Intake
from bciexp.paradigms.layout import DataKind

_AUTO_VALIDATION_SHARE = 0.2
_MIN_VALIDATION_TRIALS = 50  # with fewer, early stopping is too noisy to be worth the trials
_FLAT_BELOW = 1e-9  # a channel is flat if its std is below this fraction of the largest std
_VALUES_PER_COPY = 2**17  # small copies stay in the cache, and spare a second copy of all trials


def validation_mask(
    codes: Array, groups: Array | None, share: float | Literal["auto"] | None, seed: int
) -> Array:
    """Return a mask (n_trials,) of the trials to hold out for early stopping.

    Whole ``groups``, such as subjects, are held out if there are several. Otherwise the split is
    stratified by the class indices ``codes``. ``share`` is the fraction to hold out: None for
    none, and ``"auto"`` for 20% if the data can spare it.
    """
    no_validation = np.zeros(len(codes), bool)
    if share is None:
        return no_validation
    fraction = _AUTO_VALIDATION_SHARE if share == "auto" else share
    group_ids = np.unique(groups) if groups is not None else np.empty(0)
    is_too_small = fraction * len(codes) < _MIN_VALIDATION_TRIALS
    would_lose_half = len(group_ids) == 2  # holding out one group would halve the data
    if share == "auto" and (is_too_small or would_lose_half):
        return no_validation

    if groups is not None and len(group_ids) > 1:
        n_held_out = int(np.clip(round(fraction * len(group_ids)), 1, len(group_ids) - 1))
        shuffled = np.random.default_rng(seed).permutation(group_ids)
        is_validation = np.isin(groups, shuffled[:n_held_out])
    else:
        rows = np.arange(len(codes))
        _, held_out = train_test_split(rows, test_size=fraction, stratify=codes, random_state=seed)
        is_validation = np.isin(rows, held_out)

    if set(codes[~is_validation]) == set(codes):
        return is_validation
    if share == "auto":
        return no_validation
    raise ValueError("the validation split takes every trial of a class. Set `validation: null`")


def mean_and_scale(
    X: Array, rows: Array, kind: DataKind, intake: Intake | None
) -> tuple[Array, Array]:
    """Return the mean and standard deviation of each channel or feature, over ``X[rows]``.

    Covariances get a single scale factor, which keeps them symmetric. ``intake`` is any conversion
    to a pretrained model's input format. Trials are read a few at a time, as ``X``
    (n_trials, ...) may be a memory map.
    """
    if "covariances" in kind:
        mean_peak = np.mean([np.abs(X[row]).max() for row in rows])
        return np.zeros(1), np.array([mean_peak or 1])
    if intake and not intake.standardises:  # the weights expect their own unit, so do not scale
        return np.zeros(1), np.ones(1)
    sums, squares, origin, n_values = 0.0, 0.0, None, 0
    for span in slices(len(rows), _VALUES_PER_COPY // X[0].size):
        trials = intake(X[rows[span]]) if intake else X[rows[span]]
        by_channel = trials.reshape(*trials.shape[:2], -1).astype(float, copy=False)
        if origin is None:  # sums around a typical value lose no digits to a large offset
            origin = by_channel.mean(axis=(0, 2))
        by_channel -= origin[:, None]  # in a copy, which indexing by rows has made
        sums = sums + by_channel.sum(axis=(0, 2))
        squares = squares + np.einsum("ncs,ncs->c", by_channel, by_channel)
        n_values += by_channel[:, 0].size
    shifts = np.divide(sums, n_values)
    std = np.sqrt(np.maximum(squares / n_values - shifts**2, 0))
    std = np.where(std > _FLAT_BELOW * std.max(), std, 1)  # flat channels are not scaled
    shape = (-1, *[1] * (X.ndim - 2))  # (n_channels, 1) for signals, to broadcast against a trial
    return (origin + shifts).reshape(shape), std.reshape(shape)


def to_device(values: Tensor, device: str) -> Tensor:
    """Copy a tensor (...) to a device, asynchronously where that is safe."""
    if device.startswith("cuda") and values.is_cpu:
        values = values.pin_memory()  # CUDA copies asynchronously only from pinned memory
    # On mps, an asynchronous copy may read memory that has been freed.
    return values.to(device, non_blocking=device != "mps")


@dataclass(frozen=True, eq=False)
class ScaledTrials:
    """Trials on the host, with the function that turns some into the model's input in float32.

    The array ``trials`` (n_trials, ...) may be a memory map.
    """

    trials: Array
    scale: Callable[[Array], Array]

    def __len__(self) -> int:
        return len(self.trials)

    def read(self, rows: Array | slice, device: str) -> Tensor:
        """Return the model's input (n_rows, ...) for some trials."""
        return to_device(torch.from_numpy(self.scale(self.trials[rows])), device)

    @cached_property
    def trial_shape(self) -> tuple[int, ...]:
        return self.scale(self.trials[:1]).shape[1:]

    @property
    def n_bytes(self) -> int:
        return 4 * len(self) * int(np.prod(self.trial_shape))


class TrialBank:
    """The trials of the networks that train together, one set after another in a single tensor.

    If they exceed ``most_bytes``, they stay on the host and are scaled batch by batch. There must
    then be only one set.

    Attributes
    ----------
    first_rows : where each set starts
    """

    def __init__(self, sets: Sequence[ScaledTrials], device: str, most_bytes: float) -> None:
        self.device = device
        self._sets = list(dict.fromkeys(sets))
        *starts, n_trials = accumulate(map(len, self._sets), initial=0)
        self.first_rows = dict(zip(self._sets, starts, strict=True))
        self._stored: Tensor | None = None
        if sum(trials.n_bytes for trials in self._sets) <= most_bytes:
            self._stored = torch.empty(n_trials, *sets[0].trial_shape, device=device)
            for trials, start in self.first_rows.items():
                place = self._stored[start : start + len(trials)]
                for span in slices(len(trials), _VALUES_PER_COPY // place[0].numel()):
                    place[span] = trials.read(span, device)

    @property
    def is_on_device(self) -> bool:
        return self._stored is not None

    def index(self, rows: Array) -> Tensor:
        """Put row numbers (...) where `take` needs them."""
        return to_device(torch.from_numpy(rows), self.device if self.is_on_device else "cpu")

    def take(self, rows: Tensor) -> Tensor:
        """Assemble trials (n_members, batch_size, ...) from equal spans of their last axis.

        ``rows`` (n_members, batch_size, n_segments) says which trial each span comes from.
        """
        source = self._stored
        if source is None:
            [trials] = self._sets
            needed, rows = rows.unique(return_inverse=True)
            source = trials.read(needed.numpy(), self.device)
            rows = to_device(rows, self.device)
        by_segment = rows.flatten(0, 1).T
        if len(by_segment) == 1:
            batch = source.index_select(0, by_segment[0])
        else:
            edges = np.linspace(0, source.shape[-1], len(by_segment) + 1).round().astype(int)
            spans = zip(by_segment, pairwise(edges), strict=True)
            batch = torch.cat(
                [source[donors, ..., start:stop] for donors, (start, stop) in spans], -1
            )
        return batch.unflatten(0, rows.shape[:2])
