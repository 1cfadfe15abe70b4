"""The input of the training loop: the validation split, scaling, batches and augmentations."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from torch import Tensor

from bciexp.data.electrodes import positions
from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.errors import under
from bciexp.neural.architectures import braindecode
from bciexp.neural.intake import Intake
from bciexp.paradigms.layout import DataKind
from bciexp.settings import match_key

Augmentations = Mapping[str, Mapping[str, Any] | None]
"""braindecode's augmentations by name, each with any arguments."""

_AUTO_VALIDATION_SHARE = 0.2
_MIN_VALIDATION_TRIALS = 50  # with fewer, early stopping is too noisy to be worth the trials
_FLAT_BELOW = 1e-9  # a channel is flat if its std is below this fraction of the largest std
_MOST_VALUES_ON_DEVICE = 2**27  # a larger set stays on the host, and is scaled batch by batch
_TRIALS_PER_COPY = 16  # small copies avoid a second, scaled copy of all trials on the host

_AUTOMATIC_ARGUMENTS = ("sfreq", "ordered_ch_names", "random_state")  # users cannot set these
_AUGMENTATION_DEFAULTS = {"probability": 0.5, "alpha": 0.2}  # alpha is Mixup's
_POSITIONS_ARGUMENT = "sensors_positions_matrix"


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
    to a pretrained model's input format. Trials are read one at a time, as ``X``
    (n_trials, ...) may be a memory map.
    """
    if "covariances" in kind:
        mean_peak = np.mean([np.abs(X[row]).max() for row in rows])
        return np.zeros(1), np.array([mean_peak or 1])
    if intake and not intake.standardises:  # the weights expect their own unit, so do not scale
        return np.zeros(1), np.ones(1)
    moments = []
    for row in rows:
        trial = intake(X[row][None])[0] if intake else X[row]
        by_channel = trial.reshape(len(trial), -1)
        moments.append((by_channel.mean(axis=1), by_channel.var(axis=1)))
    means, variances = np.array(moments).swapaxes(0, 1)
    std = np.sqrt(variances.mean(axis=0) + means.var(axis=0))  # within plus between trials
    std = np.where(std > _FLAT_BELOW * std.max(), std, 1)  # flat channels are not scaled
    shape = (-1, *[1] * (X.ndim - 2))  # (n_channels, 1) for signals, to broadcast against a trial
    return means.mean(axis=0).reshape(shape), std.reshape(shape)


def to_device(values: Tensor, device: str) -> Tensor:
    """Copy a tensor (...) to a device, asynchronously where that is safe."""
    if device.startswith("cuda") and values.is_cpu:
        values = values.pin_memory()  # CUDA copies asynchronously only from pinned memory
    # On mps, an asynchronous copy may read memory that has been freed.
    return values.to(device, non_blocking=device != "mps")


class Batches:
    """The trials ``trials[rows]``, served as scaled float32 tensors on a device.

    Index it with a tensor of indices into ``rows``. The array ``trials`` may be a memory map.
    """

    def __init__(
        self, trials: Array, rows: Array, scale: Callable[[Array], Array], device: str
    ) -> None:
        self.device = device
        self._trials = trials
        self._rows = rows
        self._scale = scale
        fits_on_device = 0 < len(rows) * trials[0].size <= _MOST_VALUES_ON_DEVICE
        self._on_device = self._copy_all_to_device() if fits_on_device else None

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Tensor) -> Tensor:
        if self._on_device is None:
            return to_device(self.on_host(index), self.device)
        return self._on_device.index_select(0, to_device(index, self.device))

    def on_host(self, index: Tensor) -> Tensor:
        """Return the indexed trials (n_trials, ...) on the CPU."""
        return self._read(index.numpy())

    def _read(self, index: Array | slice) -> Tensor:
        return torch.from_numpy(self._scale(self._trials[self._rows[index]]))

    def _copy_all_to_device(self) -> Tensor:
        all_trials = None
        for span in slices(len(self), _TRIALS_PER_COPY):
            batch = to_device(self._read(span), self.device)
            if all_trials is None:  # allocated only here, as scaling may change a trial's shape
                all_trials = torch.empty(len(self), *batch.shape[1:], device=self.device)
            all_trials[span] = batch
        assert all_trials is not None
        return all_trials


class LabelledBatches(NamedTuple):
    """Trials with their class indices, which are kept on the CPU."""

    inputs: Batches
    targets: Tensor


def checked_augmentations(wanted: Augmentations) -> list[tuple[Any, dict[str, Any]]]:
    """Return each augmentation's class and arguments, or raise `SettingError` for a wrong name."""
    if not wanted:
        return []
    wanted = wanted if isinstance(wanted, Mapping) else dict.fromkeys(wanted)  # a list, from Python
    package = braindecode("augmentation")
    classes = {
        name: cls
        for name, cls in vars(package).items()
        if isinstance(cls, type) and issubclass(cls, package.Transform)
        if name not in ("Transform", "Compose")
    }
    checked = []
    for name, user_arguments in wanted.items():
        with under("augment", name):
            cls = classes[match_key(name, classes, "augmentation")]
            parameters = inspect.signature(cls).parameters
            allowed = {key: None for key in parameters if key not in _AUTOMATIC_ARGUMENTS}
            arguments = {k: v for k, v in _AUGMENTATION_DEFAULTS.items() if k in allowed}
            arguments |= {match_key(k, allowed): v for k, v in (user_arguments or {}).items()}
            checked.append((cls, arguments))
    # Mixup goes last: it turns the labels into (label, other label, weight), which others reject.
    return sorted(checked, key=lambda pair: pair[0].__name__ == "Mixup")


def build_augmentations(
    wanted: Augmentations, sfreq: float | None, channels: Sequence[str] | None, seed: int
) -> list[Any]:
    """Make the augmentations, each with its own seed and the data properties that it needs."""
    built = []
    for index, (cls, arguments) in enumerate(checked_augmentations(wanted)):
        parameters = inspect.signature(cls).parameters
        automatic = {
            "sfreq": sfreq,
            "ordered_ch_names": list(channels or ()),
            "random_state": (seed + index) % 2**32,  # NumPy's range of seeds
        }
        arguments |= {name: value for name, value in automatic.items() if name in parameters}
        if _POSITIONS_ARGUMENT in parameters and _POSITIONS_ARGUMENT not in arguments:
            arguments[_POSITIONS_ARGUMENT] = positions(channels or ()).T
        built.append(cls(**arguments))
    return built
