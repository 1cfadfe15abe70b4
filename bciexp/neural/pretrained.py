"""Starting a model from saved weights, with a new head."""

import inspect
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from safetensors.torch import load_file
from torch import nn

from bciexp.errors import SettingError, cause_of, listing
from bciexp.neural.freezing import freeze, mark_slow
from bciexp.neural.models import FROM_DATA, braindecode, option_names
from bciexp.neural.needs import Needs
from bciexp.neural.weights import Weights

_HEAD, _BEFORE_HEAD = "final_layer", "fc_norm"  # Labram has the second only once it classifies
# The first belongs to the channels that it was saved with. With the others a model has no head.
_IGNORED_OPTIONS = (
    *("chan_pos_idx", "pretrain_mode", "return_encoder_output", "return_features"),
    *("return_feature", "final_layer"),
)
_FOR_LONGER_TRIALS = ("temporal_embedding",)


def saved_options(maker: Any, config: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a config that say how the model is built, as JSON values."""
    known = option_names(maker).keys() - {*FROM_DATA, *_IGNORED_OPTIONS}
    options = {name: value for name, value in config.items() if name in known}
    if "final_conv_length" in options:  # it was worked out from the length of other trials
        options["final_conv_length"] = "auto"
    return options


def with_classes(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """With layers' classes in place of their names. Nothing that a config names is imported."""
    known, resolved = option_names(maker), {}
    for name, value in options.items():
        default = known[name].default
        if isinstance(default, type) and isinstance(value, str):
            last = value.rpartition(".")[2]
            found: list[Any] = [default] if last == default.__name__ else []
            found += [getattr(package, last, None) for package in (nn, braindecode("modules"))]
            layers = [cls for cls in found if isinstance(cls, type) and issubclass(cls, nn.Module)]
            if not layers:
                cause = f"names {value} as its {name}, which is no layer of torch or braindecode"
                raise SettingError(f"{cause}. Repair its config.json", "pretrained")
            value = layers[0]
        resolved[name] = tuple(value) if isinstance(default, tuple) and value else value
    return resolved


def load_weights(
    module: nn.Module, weights: Weights, needs: Needs, channels: Sequence[str] | None
) -> list[str]:
    """Load all but the head, and return the parameters that stay new.

    Any other that the file lacks is an error, as it would be random and pass for pretrained.
    """
    saved, own = _read(module, weights), module.state_dict()
    channel_layers, taken = needs.channel_layers, {}
    left_out = [_HEAD, *_layers_for_other_channels(needs, weights.config, channels)]
    for name, value in saved.items():
        if name not in own or _is_under(name, left_out):
            continue
        shape = value.shape if nn.parameter.is_lazy(own[name]) else own[name].shape
        if name in _FOR_LONGER_TRIALS and value.shape[1] >= shape[1]:
            value = value[:, : shape[1]]
        if value.shape == shape:
            taken[name] = value
    module.load_state_dict(taken, strict=False)
    # A file holds one copy of a tensor that has several names.
    tensors = module.state_dict(keep_vars=True)
    filled = {id(tensors[name]) for name in taken}
    learnt = [name for name, _ in module.named_parameters()]
    learnt += [name for name in own if name.endswith(("running_mean", "running_var"))]
    new = [name for name in learnt if id(tensors[name]) not in filled]
    if lacking := [
        name for name in new if not _is_under(name, [_HEAD, _BEFORE_HEAD, *channel_layers])
    ]:
        raise SettingError(_mismatch_message(module, weights, lacking, saved), "pretrained")
    if not new or not taken:
        cause = f"{type(module).__name__} has no {_HEAD} to make anew, or nothing before it"
        raise SettingError(f"{cause}. Choose one of braindecode's classifiers", "pretrained")
    if unused := [
        name for name in saved if name not in own and not _is_under(name, [_HEAD, *channel_layers])
    ]:
        warnings.warn(
            f"the model has no use for the saved {listing(unused, 2)}. Unless those served only "
            "pretraining, check `model` and `options`",
            stacklevel=1,
        )
    return new


def _layers_for_other_channels(
    needs: Needs, config: Mapping[str, Any], channels: Sequence[str] | None
) -> list[str]:
    saved = [str(channel.get("ch_name")).casefold() for channel in config.get("chs_info") or ()]
    if saved and saved == [name.casefold() for name in channels or ()]:
        return []
    is_by_name = config.get("channel_embedding") == "pretrain_aligned"  # of SignalJEPA
    return [part for part in needs.channel_layers if not (is_by_name and part == "pos_encoder")]


def freeze_or_slow_down(module: nn.Module, new: Collection[str], *, is_frozen: bool) -> None:
    """Keep the loaded weights as they are, or let them learn slowly."""
    loaded = [name for name, _ in module.named_parameters() if name not in new]
    if is_frozen:
        freeze(module, loaded)
    else:
        mark_slow(module, loaded)


def _read(module: nn.Module, weights: Weights) -> dict[str, torch.Tensor]:
    try:
        saved = load_file(weights.file)
    except Exception as error:  # it has an error class of its own
        cause = f"{weights.file} is damaged ({cause_of(error)}). Copy or download it again"
        raise SettingError(cause, "pretrained") from None
    renamed = getattr(module, "mapping", None) or {}  # from the names of older versions
    return {renamed.get(name, name): value for name, value in saved.items()}


def _is_under(name: str, parts: Sequence[str]) -> bool:
    return name.partition(".")[0] in parts


def _mismatch_message(
    module: nn.Module, weights: Weights, lacking: Sequence[str], saved: Collection[str]
) -> str:
    config, name = weights.config, type(module).__name__
    keys = config.keys() - {*FROM_DATA, "braindecode_version"}
    models = braindecode("models").util.models_dict.items()
    likely = [n for n, cls in models if keys and keys <= inspect.signature(cls).parameters.keys()]
    if likely and name.removeprefix("Interpolated").casefold() not in map(str.casefold, likely):
        cure = f"They seem to be of {' or '.join(likely[:3])}: set `model` to that"
    elif all(key in saved for key in lacking) and (count := config.get("n_times")):
        length = f"{count / config['sfreq']:g} s" if config.get("sfreq") else f"{count} samples"
        cure = f"They were made for trials of {length}. Check the window and `options`"
    else:
        cure = "Check `model` and `options`"
    return f"{weights.file} has no weights that fit {name}'s {listing(lacking, 3)}. {cure}"
