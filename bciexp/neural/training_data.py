"""What the training loop is fed: the validation split, the scaling, batches, and augmentations."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from sklearn.model_selection import train_test_split
from torch import Tensor

from bciexp.data.electrodes import positions
from bciexp.dsp import Array
from bciexp.errors import under
from bciexp.neural.architectures import braindecode
from bciexp.neural.intake import Intake
from bciexp.paradigms.layout import DataKind
from bciexp.settings import match_key

Augmentations = Mapping[str, Mapping[str, Any] | None]
"""braindecode's augmentations by name, each with any arguments."""

_USUAL_VALIDATION_SHARE = 0.2
# With fewer, the stop is mostly chance, and the trials are missed in training.
_FEWEST_VALIDATION_TRIALS = 50
_MOST_VALUES_ON_DEVICE = 2**27  # a larger set stays where it is, and is scaled batch by batch
_TRIALS_PER_COPY = 16  # so that no whole scaled copy is held beside the device's

_AUGMENTATION_FACTS = ("sfreq", "ordered_ch_names", "random_state")  # which we fill in
_AUGMENTATION_DEFAULTS = {"probability": 0.5, "alpha": 0.2}
_POSITIONS = "sensors_positions_matrix"


def validation_mask(
    codes: Array, groups: Array | None, share: float | Literal["auto"] | None, seed: int
) -> Array:
    """Mark the training trials that only tell a network when to stop.

    They are whole ``groups``, such as subjects, if there are several, and else stratified trials.
    The classes' ``codes``, the groups and the mask are (n_trials,).
    """
    no_validation = np.zeros(len(codes), bool)
    if share is None:
        return no_validation
    size = _USUAL_VALIDATION_SHARE if share == "auto" else share
    units = np.unique(groups) if groups is not None else np.empty(0)
    if share == "auto" and (size * len(codes) < _FEWEST_VALIDATION_TRIALS or len(units) == 2):
        return no_validation

    if groups is not None and len(units) > 1:
        n_units = int(np.clip(round(size * len(units)), 1, len(units) - 1))
        is_validation = np.isin(groups, np.random.default_rng(seed).permutation(units)[:n_units])
    else:
        rows = np.arange(len(codes))
        _, held_out = train_test_split(rows, test_size=size, stratify=codes, random_state=seed)
        is_validation = np.isin(rows, held_out)

    if len(np.unique(codes[~is_validation])) == len(np.unique(codes)):
        return is_validation
    if share == "auto":
        return no_validation
    raise ValueError("the validation split takes every trial of a class. Set `validation: null`")


def mean_and_scale(
    X: Array, rows: Array, kind: DataKind, intake: Intake | None
) -> tuple[Array, Array]:
    """Return the mean and the spread of each channel or feature. Covariances get one factor.

    They are of the ``rows`` (n_rows,) of ``X`` (n_trials, ...), and broadcast against a trial.
    The trials are read one at a time, as ``X`` may be a memory map.
    """
    if "covariances" in kind:
        usual_peak = np.mean([np.abs(X[row]).max() for row in rows])
        return np.zeros(1), np.array([usual_peak or 1])
    if intake and not intake.standardises:
        return np.zeros(1), np.ones(1)
    moments = []
    for row in rows:
        trial = intake(X[row][None])[0] if intake else X[row]
        by_channel = trial.reshape(len(trial), -1)
        moments.append((by_channel.mean(axis=1), by_channel.var(axis=1)))
    means, variances = np.array(moments).swapaxes(0, 1)
    spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    spread = np.where(spread > 1e-9 * spread.max(), spread, 1)  # a flat channel stays as it is
    shape = (-1, *[1] * (X.ndim - 2))
    return means.mean(axis=0).reshape(shape), spread.reshape(shape)


def to_device(values: Tensor, device: str) -> Tensor:
    """Copy values of any shape (...) to a device, without waiting for what that is doing."""
    if device.startswith("cuda") and values.is_cpu:
        values = values.pin_memory()
    # On mps, a copy that nothing waits for may read memory that has been freed.
    return values.to(device, non_blocking=device != "mps")


class Batches:
    """Some rows of an array of trials, which it hands out as scaled float32 tensors on a device.

    Index it with a tensor of positions among those rows. The array may be a memory map.
    """

    def __init__(
        self, trials: Array, rows: Array, scale: Callable[[Array], Array], device: str
    ) -> None:
        self.device = device
        self._trials = trials
        self._rows = rows
        self._scale = scale
        fits = 0 < len(rows) * trials[0].size <= _MOST_VALUES_ON_DEVICE
        self._on_device = self._copy_all_to_device() if fits else None

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Tensor) -> Tensor:
        if self._on_device is None:
            return to_device(self.on_host(index), self.device)
        return self._on_device.index_select(0, to_device(index, self.device))

    def on_host(self, index: Tensor) -> Tensor:
        """Return the trials (n_trials, ...) at some positions (n_trials,), on the CPU."""
        return self._read(index.numpy())

    def _read(self, index: Array | slice) -> Tensor:
        return torch.from_numpy(self._scale(self._trials[self._rows[index]]))

    def _copy_all_to_device(self) -> Tensor:
        whole = None
        for start in range(0, len(self), _TRIALS_PER_COPY):
            span = slice(start, start + _TRIALS_PER_COPY)
            part = to_device(self._read(span), self.device)
            if whole is None:  # scaling may change a trial's shape, so the first part tells it
                whole = torch.empty(len(self), *part.shape[1:], device=self.device)
            whole[span] = part
        assert whole is not None
        return whole


class LabelledBatches(NamedTuple):
    """Trials with their classes, which are numbered from 0 and kept on the CPU."""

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
    for name, written in wanted.items():
        with under("augment", name):
            cls = classes[match_key(name, classes, "augmentation")]
            parameters = inspect.signature(cls).parameters
            allowed = {key: None for key in parameters if key not in _AUGMENTATION_FACTS}
            arguments = {k: v for k, v in _AUGMENTATION_DEFAULTS.items() if k in allowed}
            arguments |= {match_key(k, allowed): v for k, v in (written or {}).items()}
            checked.append((cls, arguments))
    # Mixup goes last: it turns the labels into a triple, which no other augmentation takes.
    return sorted(checked, key=lambda pair: pair[0].__name__ == "Mixup")


def build_augmentations(
    wanted: Augmentations, sfreq: float | None, channels: Sequence[str] | None, seed: int
) -> list[Any]:
    """Make the augmentations, each with a seed of its own and the facts that it asks for."""
    built = []
    for index, (cls, arguments) in enumerate(checked_augmentations(wanted)):
        parameters = inspect.signature(cls).parameters
        facts = {
            "sfreq": sfreq,
            "ordered_ch_names": list(channels or ()),
            "random_state": (seed + index) % 2**32,
        }
        arguments |= {name: value for name, value in facts.items() if name in parameters}
        if _POSITIONS in parameters and _POSITIONS not in arguments:
            arguments[_POSITIONS] = positions(channels or ()).T
        built.append(cls(**arguments))
    return built
