"""The models that a network step can train: braindecode's by name, ours, and a user's own."""

import copy
import inspect
import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from bciexp.errors import InstallError, SettingError, under
from bciexp.io.electrodes import has_position, positions
from bciexp.settings import match_key

OURS = ("FastEEGNet", "CSPNet", "LogPowerNet")
_FROM_DATA = ("n_chans", "n_outputs", "n_times", "sfreq", "chs_info", "input_window_seconds")


class _Copier:
    """Every fold starts from the weights of a user's instance, which stays as it is."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __call__(self) -> Any:
        return copy.deepcopy(self._module)


def is_module(item: object) -> bool:
    """Whether it is an ``nn.Module`` or a class of one, without importing torch."""
    classes = (item if isinstance(item, type) else type(item)).__mro__
    return any(cls.__module__ == "torch.nn.modules.module" for cls in classes)


def model_maker(model: Any, options: Mapping[str, Any]) -> Any:
    """What makes the model, once its name and the names of its options are found to be right."""
    with warnings.catch_warnings(action="ignore"):
        # torch's optimisers import the compiler on first use, which would be timed as training.
        import_module("torch._dynamo")
    if is_module(model) and not isinstance(model, type):
        maker: Any = _Copier(model)
    elif callable(model):
        maker = model
    else:
        ours = {name: getattr(import_module("bciexp.neural.modules"), name) for name in OURS}
        is_ours = str(model).casefold() in map(str.casefold, OURS)
        known = ours if is_ours else braindecode("models").util.models_dict | ours
        with under("model"):
            maker = known[match_key(model, known, "model")]
    _checked_options(maker, options)
    return maker


def build_model(
    model: Any,
    options: Mapping[str, Any],
    shape: tuple[int, ...],
    n_classes: int,
    sfreq: float | None,
    channels: Sequence[str] | None,
) -> Any:
    """A new model for trials of ``shape``. It gets the facts that its arguments name."""
    maker = model_maker(model, options)
    facts: dict[str, Any] = {
        "n_chans": shape[max(len(shape) - 2, 0)],
        "n_times": shape[-1],
        "n_outputs": n_classes,
        "sfreq": sfreq,
    }
    named = inspect.signature(maker).parameters
    if "chs_info" in named and channels and all(map(has_position, channels)):
        facts["chs_info"] = [
            {"ch_name": name, "kind": 2, "loc": np.pad(place, (0, 9))}
            for name, place in zip(channels, positions(channels), strict=True)
        ]
    given = {name: value for name, value in facts.items() if name in named}
    module = maker(**given, **_checked_options(maker, options))
    if not is_module(module):
        raise SettingError(f"must give an nn.Module, not {type(module).__name__}", "model")
    if type(module).__name__ == "EEGNet" and type(module).__module__.startswith("braindecode"):
        # The same maths in less time on a CPU. Some other models cannot take this memory order.
        module.to(memory_format=import_module("torch").channels_last)
    return module


def braindecode(part: str) -> Any:
    """Import a part of braindecode, or say why it does not."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(f"braindecode.{part}")
    except (ImportError, OSError, RuntimeError) as error:
        raise InstallError(
            f"braindecode does not import ({error}). The usual cause is that torch and torchaudio "
            "are different builds, one for the CPU and one for CUDA. Install both from the same "
            "index: pip install --force-reinstall torch torchaudio"
        ) from error


def _checked_options(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    known = {name: None for name in inspect.signature(maker).parameters if name not in _FROM_DATA}
    checked = {}
    for key, value in options.items():
        with under("options", key):
            checked[match_key(key, known, "option of this model")] = value
    return checked
