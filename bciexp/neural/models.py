"""braindecode's models, by name."""

import inspect
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from bciexp.errors import InstallError, under
from bciexp.settings import match_key

_FROM_DATA = ("n_chans", "n_outputs", "n_times", "sfreq", "chs_info", "input_window_seconds")


def model_class(name: str, options: Mapping[str, Any]) -> Any:
    """The class of a model, once its name and the names of its options are found to be right."""
    models = _import_braindecode().util.models_dict
    with under("model"):
        cls = models[match_key(name, models, "braindecode model")]
    _checked_options(cls, options)
    return cls


def build_model(
    name: str,
    options: Mapping[str, Any],
    shape: tuple[int, ...],
    n_classes: int,
    sfreq: float | None,
) -> Any:
    """A new model for trials of ``shape``, which is ``(n_channels, n_samples)``."""
    cls = model_class(name, options)
    options = _checked_options(cls, options)
    model = cls(n_chans=shape[0], n_times=shape[1], n_outputs=n_classes, sfreq=sfreq, **options)
    if cls.__name__ == "EEGNet":
        # The same maths in less time on a CPU. Some other models cannot take this memory order.
        model.to(memory_format=import_module("torch").channels_last)
    return model


def _checked_options(cls: type, options: Mapping[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(cls).parameters
    known = {name: None for name in parameters if name not in _FROM_DATA}
    checked = {}
    for key, value in options.items():
        with under("options", key):
            checked[match_key(key, known, f"option of {cls.__name__}")] = value
    return checked


def _import_braindecode() -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            # torch's optimisers import the compiler on first use, which would be timed as training.
            import_module("torch._dynamo")
            return import_module("braindecode.models")
    except (ImportError, OSError, RuntimeError) as error:
        raise InstallError(
            f"braindecode does not import ({error}). The usual cause is that torch and torchaudio "
            "are different builds, one for the CPU and one for CUDA. Install both from the same "
            "index: pip install --force-reinstall torch torchaudio"
        ) from error
