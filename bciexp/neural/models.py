"""The models that a network step can train: braindecode's by name, ours, and a user's own."""

import copy
import inspect
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.electrodes import has_position, positions
from bciexp.errors import InstallError, SettingError, cause_of, listing, under
from bciexp.neural.needs import Needs
from bciexp.neural.weights import hub_as_allowed
from bciexp.pipeline.context import run_context
from bciexp.settings import match_key

OURS = ("FastEEGNet", "CSPNet", "LogPowerNet")
FROM_DATA = ("n_chans", "n_outputs", "n_times", "sfreq", "chs_info", "input_window_seconds")
_NEED_POSITIONS = ("REVE", "SignalJEPA_Contextual")
_PRETRAINED_ON_POSITIONS = ("LUNA", "STEEGFormer", "ZUNA")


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
    """The class or function that makes the model. It checks the names of it and its options."""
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
        maker = ours[match_key(model, ours)] if is_ours else _braindecode_class(model, ours)
    _checked_options(maker, options)
    return maker


def build_model(
    model: Any,
    options: Mapping[str, Any],
    shape: tuple[int, ...],
    n_classes: int,
    sfreq: float | None,
    channels: Sequence[str] | None,
    saved: Mapping[str, Any] | None = None,
) -> Any:
    """A new model for trials of ``shape``. It gets the facts that its arguments name.

    ``saved`` are the options that its pretrained weights were made with.
    """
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
    given |= {**(saved or {}), **_checked_options(maker, options)}
    is_theirs = getattr(maker, "__module__", "").startswith("braindecode")
    if saved is not None and "chs_info" not in given and maker.__name__ in _PRETRAINED_ON_POSITIONS:
        raise _no_positions_error(maker.__name__, channels)
    with warnings.catch_warnings():
        if saved is not None:  # each channel would get the embedding of another
            warnings.filterwarnings("error", "(?s)STEEGFormer.*identity")
        try:
            module = _braindecode_model(maker, given, channels) if is_theirs else maker(**given)
        except UserWarning as warning:
            if "STEEGFormer" not in str(warning):
                raise
            cause = f"its channels cannot be matched to the weights ({cause_of(warning)})"
            raise SettingError(
                f"{cause}. Launch once online, or set options.chan_pos_idx"
            ) from None
    if not is_module(module):
        raise SettingError(f"must give an nn.Module, not {type(module).__name__}", "model")
    if type(module).__name__ == "EEGNet" and type(module).__module__.startswith("braindecode"):
        # The same maths in less time on a CPU. Some other models cannot take this memory order.
        module.to(memory_format=import_module("torch").channels_last)
    return module


def vocabulary_of(needs: Needs) -> list[str]:
    """The only channels that a model knows, in its own spelling. Empty if it takes any."""
    module, _, name = needs.vocabulary.partition(".")
    return list(getattr(braindecode(f"models.{module}"), name)) if name else []


def option_names(maker: Any) -> dict[str, inspect.Parameter]:
    """An Interpolated model hands the options that it does not name to the model inside it."""
    is_wrapper = getattr(maker, "_TARGET_CHS_INFO", None) is not None
    makers = [maker.__base__, maker] if is_wrapper else [maker]
    return {name: p for cls in makers for name, p in inspect.signature(cls).parameters.items()}


def _braindecode_class(model: Any, ours: Mapping[str, Any]) -> Any:
    lists = braindecode("models").util
    known = lists.models_dict | lists.interpolated_models_dict | ours
    with under("model"):
        if (name := match_key(model, known, "model")) in lists.non_classification_models:
            raise SettingError(f"{name} gives no class for a trial. Choose one of the classifiers")
    return known[name]


def _braindecode_model(maker: Any, given: dict[str, Any], channels: Sequence[str] | None) -> Any:
    import mne

    name = maker.__name__
    if "chs_info" not in given and (name.startswith("Interpolated") or name in _NEED_POSITIONS):
        raise _no_positions_error(name, channels)
    if name == "REVE":
        _require_position_bank()
    elif name == "EEGDINO" and given["n_chans"] > 19:
        given.setdefault("n_channel_embeddings", given["n_chans"])
    elif name == "CBraMod" and given["n_times"] < (patch := given.get("patch_size", 200)):
        cause = f"CBraMod needs trials of at least {patch} samples, not {given['n_times']}"
        raise SettingError(f"{cause}. Lengthen the window, or resample to 200 Hz", "model")
    with hub_as_allowed(), mne.use_log_level("ERROR"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Labram chs_info")
        warnings.filterwarnings("ignore", category=FutureWarning)
        module = maker(**given)
    if name == "Labram" and channels:
        module.register_forward_pre_hook(partial(_with_names, list(channels)), with_kwargs=True)
    return module


def _no_positions_error(name: str, channels: Sequence[str] | None) -> SettingError:
    unplaced = listing(c for c in channels or () if not has_position(c)) or "the channels"
    cure = "Use 10-05 names, or leave the others out"
    return SettingError(f"{name} needs the positions of {unplaced}. {cure}", "model")


def _with_names(names: list[str], _: Any, arguments: Any, keywords: Any) -> tuple[Any, Any]:
    return arguments, {"ch_names": names, **keywords}


def _require_position_bank() -> None:
    """REVE downloads a table of electrodes when it is made."""
    import mne

    folder = mne.get_config("REVE_POSITIONS_PATH", mne.get_config("MNE_DATA", "~/mne_data"))
    if (
        run_context().offline
        and not (file := Path(folder, "reve_positions.json")).expanduser().exists()
    ):
        raise SettingError(
            f"REVE needs {file}, and with --offline or --data nothing is downloaded. Save "
            "https://huggingface.co/brain-bzh/reve-positions/resolve/main/positions.json there",
            "model",
        )


def braindecode(part: str) -> Any:
    """Import a part of braindecode, or say why it does not."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(f"braindecode.{part}")
    except (ImportError, OSError, RuntimeError, ValueError, KeyError) as error:
        if re.search("standard_10|montage|'kind' parameter", str(error)):
            raise InstallError(
                f"braindecode does not import ({cause_of(error)}). It needs montages that MNE 1.14 "
                "has dropped: pip install 'mne<1.14', or upgrade braindecode"
            ) from error
        raise InstallError(
            f"braindecode does not import ({error}). The usual cause is that torch and torchaudio "
            "are different builds, one for the CPU and one for CUDA. Install both from the same "
            "index: pip install --force-reinstall torch torchaudio"
        ) from error


def _checked_options(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    known = {name: None for name in option_names(maker) if name not in FROM_DATA}
    checked = {}
    for key, value in options.items():
        with under("options", key):
            checked[match_key(key, known, "option of this model")] = value
    return checked
