"""braindecode's augmentations, by name."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from bciexp.data.electrodes import positions
from bciexp.errors import under
from bciexp.neural.models import braindecode
from bciexp.settings import match_key

Augmentations = Mapping[str, Mapping[str, Any] | None]
_FROM_DATA = ("sfreq", "ordered_ch_names", "random_state")
_POSITIONS = "sensors_positions_matrix"
_DEFAULTS = {"probability": 0.5, "alpha": 0.2}


def checked_augmentations(wanted: Augmentations) -> list[tuple[Any, dict[str, Any]]]:
    """Each one's class and arguments."""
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
    found = []
    for name, given in wanted.items():
        with under("augment", name):
            cls = classes[match_key(name, classes, "augmentation")]
            known = {
                key: None for key in inspect.signature(cls).parameters if key not in _FROM_DATA
            }
            arguments = {key: value for key, value in _DEFAULTS.items() if key in known}
            found.append(
                (cls, arguments | {match_key(k, known): v for k, v in (given or {}).items()})
            )
    # Mixup turns the labels into a triple, which no other augmentation takes.
    return sorted(found, key=lambda pair: pair[0].__name__ == "Mixup")


def build_augmentations(
    wanted: Augmentations, sfreq: float | None, channels: Sequence[str] | None, seed: int
) -> list[Any]:
    built = []
    for index, (cls, arguments) in enumerate(checked_augmentations(wanted)):
        facts = zip(_FROM_DATA, (sfreq, list(channels or ()), (seed + index) % 2**32), strict=True)
        named = inspect.signature(cls).parameters
        if _POSITIONS in named and _POSITIONS not in arguments:
            arguments[_POSITIONS] = positions(channels or ()).T
        built.append(cls(**arguments, **{key: value for key, value in facts if key in named}))
    return built
