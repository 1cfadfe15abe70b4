"""A network's ``augment`` setting: checking it, and building braindecode's augmentations.

Three of braindecode's augmentations draw in NumPy or loop over trials, which would stall a GPU.
They go by braindecode's names and arguments, but `bciexp.neural.training_plan` draws their random
numbers ahead, and a `Pack` applies them to all its members at once.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bciexp.data.electrodes import positions
from bciexp.errors import SettingError, under
from bciexp.neural.architectures import braindecode
from bciexp.settings import match_key

Wanted = Mapping[str, Mapping[str, Any] | None]
"""braindecode's augmentations by name, each with any arguments."""

_AUTOMATIC_ARGUMENTS = ("sfreq", "ordered_ch_names", "random_state")  # users cannot set these
_DEFAULTS = {"probability": 0.5, "alpha": 0.2}  # alpha is Mixup's
_POSITIONS_ARGUMENT = "sensors_positions_matrix"
USUAL_SEGMENTS = 8
# Recombining helps most with few trials. Many are mostly of several people, where it does harm.
MOST_TRIALS_TO_RECOMBINE = 249


@dataclass(frozen=True)
class Augmentation:
    """How a network's training batches are altered, in the order of the attributes.

    Attributes
    ----------
    n_segments, recombined_share : that share of the trials is cut into ``n_segments`` spans of
        time, and takes each from a random trial of its class
    transforms : braindecode's other augmentations
    noise_std, noisy_share : that share of the trials gets white noise
    n_before_noise : how many of the ``transforms`` come before the noise, and not after it
    mixup_alpha : the parameter of the beta distribution by which two trials are blended; 0 for none
    mixes_per_trial : whether each trial draws its own blend, and not each batch
    """

    n_segments: int = 1
    recombined_share: float = 0.5
    transforms: Sequence[Any] = ()
    noise_std: float = 0.0
    noisy_share: float = 0.0
    n_before_noise: int = 0
    mixup_alpha: float = 0.0
    mixes_per_trial: bool = False


def auto_segments(n_trials: int) -> int | None:
    """Return the number of segments that ``recombine: auto`` stands for, if any."""
    return USUAL_SEGMENTS if n_trials <= MOST_TRIALS_TO_RECOMBINE else None


def checked_augmentations(wanted: Wanted) -> dict[Any, dict[str, Any]]:
    """Return each augmentation's class with its arguments, or raise `SettingError`."""
    if not wanted:
        return {}
    wanted = wanted if isinstance(wanted, Mapping) else dict.fromkeys(wanted)  # a list, from Python
    package = braindecode("augmentation")
    classes = {
        name: cls
        for name, cls in vars(package).items()
        if isinstance(cls, type) and issubclass(cls, package.Transform)
        if name not in ("Transform", "Compose")
    }
    checked = {}
    for name, user_arguments in wanted.items():
        with under("augment", name):
            cls = classes[match_key(name, classes, "augmentation")]
            parameters = inspect.signature(cls).parameters
            allowed = {key: None for key in parameters if key not in _AUTOMATIC_ARGUMENTS}
            arguments = {key: value for key, value in _DEFAULTS.items() if key in allowed}
            arguments |= {match_key(k, allowed): v for k, v in (user_arguments or {}).items()}
            probability = arguments.get("probability", 1)
            if not isinstance(probability, int | float) or not 0 <= probability <= 1:
                raise SettingError(f"must be from 0 to 1, not {probability!r}", "probability")
            checked[cls] = arguments
    return checked


def build_augmentation(
    wanted: Wanted, n_segments: int | None, sfreq: float | None, channels: Sequence[str] | None
) -> Augmentation:
    """Make the augmentation of a network's settings ``augment`` and ``recombine``."""
    fields: dict[str, Any] = {"n_segments": n_segments or 1}
    transforms: list[Any] = []
    for cls, arguments in checked_augmentations(wanted).items():
        match cls.__name__:
            case "SegmentationReconstruction":
                fields["n_segments"] = arguments.get("n_segments") or USUAL_SEGMENTS
                fields["recombined_share"] = arguments["probability"]
            case "GaussianNoise":
                noise = cls(**arguments)
                fields |= {"noise_std": noise.std, "noisy_share": noise.probability}
                fields["n_before_noise"] = len(transforms)
            case "Mixup":
                mixup = cls(**arguments)
                fields |= {"mixup_alpha": mixup.alpha, "mixes_per_trial": mixup.beta_per_sample}
            case _:
                transforms.append(_transform(cls, arguments, sfreq, channels or ()))
    return Augmentation(transforms=transforms, **fields)


def _transform(
    cls: Any, arguments: Mapping[str, Any], sfreq: float | None, channels: Sequence[str]
) -> Any:
    """Make one of braindecode's augmentations, with the properties of the data that it needs."""
    parameters = inspect.signature(cls).parameters
    # The seed gives it a generator of its own, which the training seeds again as it goes.
    automatic: dict[str, Any] = {
        "sfreq": sfreq,
        "ordered_ch_names": list(channels),
        "random_state": 0,
    }
    if _POSITIONS_ARGUMENT in parameters and _POSITIONS_ARGUMENT not in arguments:
        automatic[_POSITIONS_ARGUMENT] = positions(channels).T
    needed = {name: value for name, value in automatic.items() if name in parameters}
    transform = cls(**arguments, **needed)
    if not getattr(transform, "spherical_splines", True):
        transform.operation = _rotated_without_splines
    return transform


def _rotated_without_splines(trials: Any, labels: Any, **rotation: Any) -> tuple[Any, Any]:
    """Rotate each trial's electrodes, and interpolate its signals by radial basis functions.

    braindecode's own code for this fails unless there are three channels, and on any GPU.
    """
    from scipy.interpolate import RBFInterpolator
    from scipy.spatial.transform import Rotation

    places = rotation[_POSITIONS_ARGUMENT].numpy(force=True).T
    weights_at = RBFInterpolator(places, np.eye(len(places)), kernel="linear")
    turns = Rotation.from_euler(
        rotation["axis"], rotation["angles"].numpy(force=True)[:, None], degrees=True
    )
    matrices = np.array([weights_at(places @ turn.T) for turn in turns.as_matrix()])
    return trials.new_tensor(matrices) @ trials, labels
