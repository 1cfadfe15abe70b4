"""Loading pretrained weights into a model, and freezing them or lowering their learning rate.

Every layer is loaded except the *head*, the last layer, which is retrained for the experiment's
classes. Frozen and slow layers are flagged by module attributes, so the flags survive copying.
A ``maker`` is the class or function that creates the model.
"""

import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from safetensors.torch import load_file
from torch import nn

from bciexp.errors import SettingError, cause_of, listing
from bciexp.neural.architectures import FROM_DATA, braindecode, maker_arguments
from bciexp.neural.intake import ModelNeeds, saved_channel_names
from bciexp.neural.weight_files import WeightFiles

_HEAD = "final_layer"  # braindecode's name for it
_FROZEN_ATTRIBUTE = "_bciexp_frozen"  # True on a submodule that stays in evaluation mode
_SLOW_ATTRIBUTE = "_bciexp_slow"  # on the whole module: the names of parameters that learn slowly
_SLOW_RATE_FACTOR = 0.1
_BATCH_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)
_NORM_BEFORE_HEAD = "fc_norm"  # Labram has this layer for classification, but not in pretraining
_IGNORED_OPTIONS = (
    "chan_pos_idx",  # specific to the channels that the weights were saved with
    # With any of these, a model has no head.
    *("pretrain_mode", "return_encoder_output", "return_features", "return_feature", "final_layer"),
)


def saved_options(maker: Any, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a ``config.json`` that say how the model is built, as JSON values."""
    allowed = maker_arguments(maker).keys() - {*FROM_DATA, *_IGNORED_OPTIONS}
    options = {name: value for name, value in config.items() if name in allowed}
    if "final_conv_length" in options:  # the saved value suits only the pretraining trial length
        options["final_conv_length"] = "auto"
    return options


def python_options(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Convert `saved_options` from JSON values back to layer classes and tuples."""
    arguments = maker_arguments(maker)
    converted = {}
    for name, value in options.items():
        default = arguments[name].default
        if isinstance(default, type) and isinstance(value, str):
            value = _layer_class(name, value, default)
        elif isinstance(default, tuple) and value:
            value = tuple(value)
        converted[name] = value
    return converted


def _layer_class(option: str, dotted_name: str, default: type) -> type:
    """Find a layer class in torch or braindecode. For safety, the given path is never imported."""
    name = dotted_name.rpartition(".")[2]
    candidates: list[Any] = [default] if name == default.__name__ else []
    candidates += [getattr(package, name, None) for package in (nn, braindecode("modules"))]
    for candidate in candidates:
        if isinstance(candidate, type) and issubclass(candidate, nn.Module):
            return candidate
    cause = f"names {dotted_name} as its {option}, which is no layer of torch or braindecode"
    raise SettingError(f"{cause}. Repair its config.json", "pretrained")


def load_weights(
    module: nn.Module, weights: WeightFiles, needs: ModelNeeds, channels: Sequence[str] | None
) -> list[str]:
    """Load all layers except the head, and return the names of the parameters not loaded.

    ``needs.channel_layers`` are specific to the channels, and may stay unloaded too. Any other
    missing parameter is an error, as it would silently stay random.
    """
    saved = _read_tensors(module, weights)
    skipped_layers = [_HEAD, *_layers_for_other_channels(needs, weights.config, channels)]
    loaded = _matching_tensors(module, saved, skipped_layers)
    module.load_state_dict(loaded, strict=False)

    unloaded = _not_loaded(module, loaded)
    may_be_unloaded = [_HEAD, _NORM_BEFORE_HEAD, *needs.channel_layers]
    if missing := [name for name in unloaded if _layer_of(name) not in may_be_unloaded]:
        raise SettingError(_mismatch_message(module, weights, missing, saved), "pretrained")
    if not unloaded or not loaded:
        cause = f"{type(module).__name__} has no {_HEAD} to make anew, or nothing before it"
        raise SettingError(f"{cause}. Choose one of braindecode's classifiers", "pretrained")

    state = module.state_dict()
    may_be_unused = [_HEAD, *needs.channel_layers]
    unused = [name for name in saved if name not in state and _layer_of(name) not in may_be_unused]
    if unused:
        warnings.warn(
            f"the model has no use for the saved {listing(unused, 2)}. Unless those served only "
            "pretraining, check `model` and `options`",
            stacklevel=1,
        )
    return unloaded


def _read_tensors(module: nn.Module, weights: WeightFiles) -> dict[str, torch.Tensor]:
    try:
        saved = load_file(weights.file)
    except Exception as error:  # safetensors has an error class of its own
        cause = f"{weights.file} is damaged ({cause_of(error)}). Copy or download it again"
        raise SettingError(cause, "pretrained") from None
    renamed = getattr(module, "mapping", None) or {}  # braindecode's map from old to new names
    return {renamed.get(name, name): tensor for name, tensor in saved.items()}


def _layers_for_other_channels(
    needs: ModelNeeds, config: Mapping[str, Any], channels: Sequence[str] | None
) -> list[str]:
    """List the channel-specific layers to skip, if the weights were saved for other channels."""
    saved_channels = [name.casefold() for name in saved_channel_names(config)]
    if saved_channels and saved_channels == [name.casefold() for name in channels or ()]:
        return []
    if config.get("channel_embedding") == "pretrain_aligned":
        # SignalJEPA then looks up its position embeddings by channel name, so they stay valid.
        return [layer for layer in needs.channel_layers if layer != "pos_encoder"]
    return list(needs.channel_layers)


def _matching_tensors(
    module: nn.Module, saved: Mapping[str, torch.Tensor], skipped_layers: Collection[str]
) -> dict[str, torch.Tensor]:
    """Select the saved tensors whose name and shape match a tensor of the module."""
    state = module.state_dict()
    matching = {}
    for name, tensor in saved.items():
        if name not in state or _layer_of(name) in skipped_layers:
            continue
        # A lazy parameter has no shape yet, so it accepts the saved one.
        shape = tensor.shape if nn.parameter.is_lazy(state[name]) else state[name].shape
        if name == "temporal_embedding":  # truncated for trials shorter than in pretraining
            tensor = tensor[:, : shape[1]]
        if tensor.shape == shape:
            matching[name] = tensor
    return matching


def _not_loaded(module: nn.Module, loaded: Collection[str]) -> list[str]:
    """List the module's parameters and running statistics that got no saved value."""
    tensors = module.state_dict(keep_vars=True)
    # Compare by identity: tied weights have several names, but the file holds only one of them.
    filled = {id(tensors[name]) for name in loaded}
    learnt = [name for name, _ in module.named_parameters()]
    learnt += [name for name in tensors if name.endswith(("running_mean", "running_var"))]
    return [name for name in learnt if id(tensors[name]) not in filled]


def _layer_of(tensor_name: str) -> str:
    return tensor_name.partition(".")[0]


def _mismatch_message(
    module: nn.Module, weights: WeightFiles, missing: Sequence[str], saved: Collection[str]
) -> str:
    """Say which weights are missing, and guess why: another model, or another trial length."""
    config = weights.config
    name = type(module).__name__
    options = config.keys() - {*FROM_DATA, "braindecode_version"}
    # The models whose signature accepts every saved option.
    likely_models = [
        model
        for model, cls in braindecode("models").util.models_dict.items()
        if options and options <= inspect.signature(cls).parameters.keys()
    ]
    n_times = config.get("n_times")
    base_name = name.removeprefix("Interpolated").casefold()
    if likely_models and base_name not in map(str.casefold, likely_models):
        advice = f"They seem to be of {' or '.join(likely_models[:3])}: set `model` to that"
    elif n_times and all(tensor_name in saved for tensor_name in missing):
        # Every missing name is in the file, so only the shapes differ.
        length = f"{n_times / config['sfreq']:g} s" if config.get("sfreq") else f"{n_times} samples"
        advice = f"They were made for trials of {length}. Check the window and `options`"
    else:
        advice = "Check `model` and `options`"
    return f"{weights.file} has no weights that fit {name}'s {listing(missing, 3)}. {advice}"


def batch_norms(module: nn.Module) -> dict[str, Any]:
    """Return the module's layers of batch normalisation, by name."""
    layers = module.named_modules()
    return {name: layer for name, layer in layers if isinstance(layer, _BATCH_NORMS)}


def mark_frozen_batch_norms(module: nn.Module) -> None:
    """Flag as frozen each batch norm whose weights are fixed, or that alone is in eval mode."""
    for layer in batch_norms(module).values():
        weights = list(layer.parameters())
        has_fixed_weights = bool(weights) and not any(weight.requires_grad for weight in weights)
        if has_fixed_weights or (module.training and not layer.training):
            setattr(layer, _FROZEN_ATTRIBUTE, True)


def freeze(module: nn.Module, names: Collection[str]) -> None:
    """Freeze these parameters. Submodules with no trainable parameter stay in evaluation mode."""
    for name, weight in module.named_parameters():
        if name in names:
            weight.requires_grad_(False)
    for name, submodule in module.named_children():
        if name != _HEAD and not any(weight.requires_grad for weight in submodule.parameters()):
            setattr(submodule, _FROZEN_ATTRIBUTE, True)
    mark_frozen_batch_norms(module)


def slow_down(module: nn.Module, names: Collection[str]) -> None:
    """Flag these parameters to learn at `_SLOW_RATE_FACTOR` times the learning rate."""
    setattr(module, _SLOW_ATTRIBUTE, frozenset(names))


def enter_training_mode(module: nn.Module) -> None:
    """Put the module into training mode, except for its frozen submodules."""
    module.train()
    for submodule in module.modules():
        if getattr(submodule, _FROZEN_ATTRIBUTE, False):
            submodule.eval()


def has_slow_weights(module: nn.Module) -> bool:
    return hasattr(module, _SLOW_ATTRIBUTE)


def learning_rate_factors(module: nn.Module, names: Iterable[str]) -> list[float]:
    """Return the factor of the learning rate for each of some of the module's parameters."""
    slow_names = getattr(module, _SLOW_ATTRIBUTE, ())
    return [_SLOW_RATE_FACTOR if name in slow_names else 1.0 for name in names]
