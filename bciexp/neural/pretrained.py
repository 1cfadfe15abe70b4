"""Starting a model from saved weights, and the parts that training then leaves alone or slows.

Every layer is loaded but the *head*, the last layer, which must be learnt anew for the experiment's
classes. Frozen and slow parts are marked by attributes of the module, which stay with every copy.
"""

import inspect
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from safetensors.torch import load_file
from torch import nn

from bciexp.errors import SettingError, cause_of, listing
from bciexp.neural.architectures import FROM_DATA, braindecode, maker_arguments
from bciexp.neural.intake import ModelNeeds
from bciexp.neural.weight_files import WeightFiles

_HEAD = "final_layer"  # braindecode's name for it
_FROZEN_MARK = "_bciexp_frozen"  # on a part that stays in evaluation mode
_SLOW_MARK = "_bciexp_slow"  # on the whole module: the names of the parameters that learn slowly
_SLOW_SHARE = 0.1  # of the learning rate
_BATCH_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)
_NORM_BEFORE_HEAD = "fc_norm"  # Labram has it only once it classifies
_IGNORED_OPTIONS = (
    "chan_pos_idx",  # which belongs to the channels that the weights were saved with
    # With any of these, a model has no head.
    *("pretrain_mode", "return_encoder_output", "return_features", "return_feature", "final_layer"),
)
_TIME_EMBEDDING = "temporal_embedding"  # whose start serves shorter trials


def saved_options(maker: Any, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of a ``config.json`` that say how the model is built, as JSON values."""
    allowed = maker_arguments(maker).keys() - {*FROM_DATA, *_IGNORED_OPTIONS}
    options = {name: value for name, value in config.items() if name in allowed}
    if "final_conv_length" in options:  # it was worked out from the length of other trials
        options["final_conv_length"] = "auto"
    return options


def python_options(maker: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Give `saved_options` the types that JSON lacks: layers' classes, and tuples."""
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
    """Find a layer among torch's and braindecode's. Nothing that a config names is imported."""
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
    """Load all but the head, and return the names of the parameters that stay new.

    Any other parameter that the file lacks is an error: it would be random and pass for pretrained.
    """
    saved = _read_tensors(module, weights)
    left_out = [_HEAD, *_layers_for_other_channels(needs, weights.config, channels)]
    loaded = _fitting_tensors(module, saved, left_out)
    module.load_state_dict(loaded, strict=False)

    new = _not_loaded(module, loaded)
    may_be_new = [_HEAD, _NORM_BEFORE_HEAD, *needs.channel_layers]
    if lacking := [name for name in new if _layer_of(name) not in may_be_new]:
        raise SettingError(_mismatch_message(module, weights, lacking, saved), "pretrained")
    if not new or not loaded:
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
    return new


def _read_tensors(module: nn.Module, weights: WeightFiles) -> dict[str, torch.Tensor]:
    try:
        saved = load_file(weights.file)
    except Exception as error:  # safetensors has an error class of its own
        cause = f"{weights.file} is damaged ({cause_of(error)}). Copy or download it again"
        raise SettingError(cause, "pretrained") from None
    renamed = getattr(module, "mapping", None) or {}  # from the names of older braindecodes
    return {renamed.get(name, name): tensor for name, tensor in saved.items()}


def _layers_for_other_channels(
    needs: ModelNeeds, config: Mapping[str, Any], channels: Sequence[str] | None
) -> list[str]:
    """List the layers whose saved weights belong to other channels than these."""
    saved = [str(channel.get("ch_name")).casefold() for channel in config.get("chs_info") or ()]
    if saved and saved == [name.casefold() for name in channels or ()]:
        return []
    if config.get("channel_embedding") == "pretrain_aligned":
        # SignalJEPA then looks each channel's embedding up by its name.
        return [layer for layer in needs.channel_layers if layer != "pos_encoder"]
    return list(needs.channel_layers)


def _fitting_tensors(
    module: nn.Module, saved: Mapping[str, torch.Tensor], left_out: Collection[str]
) -> dict[str, torch.Tensor]:
    """Select the saved tensors that have the name and the shape of one of the module's."""
    state = module.state_dict()
    fitting = {}
    for name, tensor in saved.items():
        if name not in state or _layer_of(name) in left_out:
            continue
        shape = tensor.shape if nn.parameter.is_lazy(state[name]) else state[name].shape
        if name == _TIME_EMBEDDING:
            tensor = tensor[:, : shape[1]]
        if tensor.shape == shape:
            fitting[name] = tensor
    return fitting


def _not_loaded(module: nn.Module, loaded: Collection[str]) -> list[str]:
    """List the module's parameters and running statistics that got no saved value."""
    tensors = module.state_dict(keep_vars=True)
    # A file holds one copy of a tensor that has several names.
    filled = {id(tensors[name]) for name in loaded}
    learnt = [name for name, _ in module.named_parameters()]
    learnt += [name for name in tensors if name.endswith(("running_mean", "running_var"))]
    return [name for name in learnt if id(tensors[name]) not in filled]


def _layer_of(tensor_name: str) -> str:
    return tensor_name.partition(".")[0]


def _mismatch_message(
    module: nn.Module, weights: WeightFiles, lacking: Sequence[str], saved: Collection[str]
) -> str:
    """Say which weights are lacking, and guess why: another model, or another length of trial."""
    config = weights.config
    name = type(module).__name__
    options = config.keys() - {*FROM_DATA, "braindecode_version"}
    likely = [
        model
        for model, cls in braindecode("models").util.models_dict.items()
        if options and options <= inspect.signature(cls).parameters.keys()
    ]
    n_times = config.get("n_times")
    if likely and name.removeprefix("Interpolated").casefold() not in map(str.casefold, likely):
        cure = f"They seem to be of {' or '.join(likely[:3])}: set `model` to that"
    elif n_times and all(tensor_name in saved for tensor_name in lacking):
        length = f"{n_times / config['sfreq']:g} s" if config.get("sfreq") else f"{n_times} samples"
        cure = f"They were made for trials of {length}. Check the window and `options`"
    else:
        cure = "Check `model` and `options`"
    return f"{weights.file} has no weights that fit {name}'s {listing(lacking, 3)}. {cure}"


def batch_norms(module: nn.Module) -> dict[str, Any]:
    """Return the module's layers of batch normalisation, by name."""
    layers = module.named_modules()
    return {name: layer for name, layer in layers if isinstance(layer, _BATCH_NORMS)}


def mark_frozen_batch_norms(module: nn.Module) -> None:
    """Keep frozen the batch norms that a new module has in eval mode, or without gradients."""
    for layer in batch_norms(module).values():
        weights = list(layer.parameters())
        is_fixed = bool(weights) and not any(weight.requires_grad for weight in weights)
        if is_fixed or (module.training and not layer.training):
            setattr(layer, _FROZEN_MARK, True)


def freeze(module: nn.Module, names: Collection[str]) -> None:
    """Fix these parameters. Parts that have no others run as in prediction, without dropout."""
    for name, weight in module.named_parameters():
        if name in names:
            weight.requires_grad_(False)
    for name, part in module.named_children():
        if name != _HEAD and not any(weight.requires_grad for weight in part.parameters()):
            setattr(part, _FROZEN_MARK, True)
    mark_frozen_batch_norms(module)


def slow_down(module: nn.Module, names: Collection[str]) -> None:
    """Let these parameters learn at a tenth of the learning rate."""
    setattr(module, _SLOW_MARK, frozenset(names))


def enter_training_mode(module: nn.Module) -> None:
    """Put the module into training mode, except for its frozen parts."""
    module.train()
    for part in module.modules():
        if getattr(part, _FROZEN_MARK, False):
            part.eval()


def parameter_groups(module: nn.Module, learning_rate: float) -> list[dict[str, Any]]:
    """Return the module's parameters with their learning rates, as an optimiser takes them."""
    slow_names = getattr(module, _SLOW_MARK, ())
    weights = dict(module.named_parameters())
    usual = [weight for name, weight in weights.items() if name not in slow_names]
    slow = [weight for name, weight in weights.items() if name in slow_names]
    groups = [{"params": usual, "lr": learning_rate}]
    if slow:
        groups.append({"params": slow, "lr": _SLOW_SHARE * learning_rate})
    return groups
