"""Running several modules of one architecture as a single batched model.

A `Stack` copies the *members'* tensors into tensors with a first axis of members, and runs one
module's code on all of them with ``vmap``. `Unstacked` has the same interface for one module, which
it calls as it is. So any module can be trained, and `bciexp.neural.probing` tells which can be
stacked.
"""

import copy
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from bciexp.neural.modules.networks import as_logits
from bciexp.neural.noise import NoiseTables, dropout_layers
from bciexp.neural.pretrained import learning_rate_factors


class Unstacked:
    """One module, with the interface of a `Stack` of one member.

    Attributes
    ----------
    module : the module whose code runs, and whose layers are in training or in evaluation mode
    weights : the tensors that learn. Flattened and joined, they are (n_members, n_weights).
    rate_factors : for each of ``weights``, the factor of its learning rate
    """

    def __init__(self, module: nn.Module, noise: NoiseTables | None) -> None:
        """Without ``noise``, dropout draws from torch's generator."""
        self.module = module
        self.weights: list[Tensor] = list(_learning(module).values())
        self.rate_factors = learning_rate_factors(module, _learning(module))
        self._noise = noise
        self._dropouts = dropout_layers(module)

    def logits(self, batches: Tensor, offsets: Tensor, members: Tensor | None = None) -> Tensor:
        """Return (n_members, batch_size, n_classes), from a row of noise offsets for each member.

        There is a batch for each member, or one for each equal run of consecutive members. With
        ``members``, only those with these indices are run.
        """
        with self._with_masks(offsets[0]):
            return as_logits(self.module(batches[0]))[None]

    def buffer(self, name: str) -> Tensor:
        """Return one of the members' buffers (n_members, ...), which may be changed in place."""
        return self.module.get_buffer(name)[None]

    def write_back(self, member: int) -> None:
        """Bring a member's own module up to date."""

    def _with_masks(self, offsets: Tensor) -> AbstractContextManager[None]:
        return self._noise.in_dropout(self._dropouts, offsets) if self._noise else nullcontext()


class Stack(Unstacked):
    """Modules with equal `architecture`, whose learning weights are the rows of one matrix."""

    def __init__(self, members: Sequence[nn.Module], noise: NoiseTables | None) -> None:
        super().__init__(copy.deepcopy(members[0]), noise)
        self._shapes = {name: weight.shape for name, weight in _learning(self.module).items()}
        self._members = list(map(own_tensors, members))
        with torch.no_grad():
            self._others = {
                name: torch.stack([tensors[name] for tensors in self._members])
                for name in self._members[0]
            }
        matrix = torch.cat(
            [self._others.pop(name).reshape(len(members), -1) for name in self._shapes], 1
        )
        self.weights = [matrix.requires_grad_()]
        self.rate_factors = [1.0]

    def logits(self, batches: Tensor, offsets: Tensor, members: Tensor | None = None) -> Tensor:
        tensors = self._tensors()
        if members is not None:
            tensors = {name: tensor[members] for name, tensor in tensors.items()}
        with warnings.catch_warnings():
            # vmap loops over the members for a few operations, such as EEGNet's limit on a norm.
            warnings.filterwarnings("ignore", "There is a performance drop")
            return self._batched_logits(tensors, batches, offsets)

    def buffer(self, name: str) -> Tensor:
        return self._others[name]

    @torch.no_grad()
    def write_back(self, member: int) -> None:
        for name, stacked in self._tensors().items():
            self._members[member][name].copy_(stacked[member])

    def _tensors(self) -> dict[str, Tensor]:
        """Return all parameters and buffers by name, each with a first axis of members."""
        columns = self.weights[0].split([shape.numel() for shape in self._shapes.values()], dim=1)
        named = zip(self._shapes.items(), columns, strict=True)
        return {name: block.view(-1, *shape) for (name, shape), block in named} | self._others

    def _batched_logits(
        self, tensors: dict[str, Tensor], batches: Tensor, offsets: Tensor
    ) -> Tensor:
        on_one_batch = vmap(self._member_logits, in_dims=(0, None, 0))
        logits: Tensor
        if len(batches) == len(offsets):
            logits = vmap(self._member_logits)(tensors, batches, offsets)
        elif len(batches) == 1:
            logits = on_one_batch(tensors, batches[0], offsets)
        else:
            runs = len(batches), -1
            by_batch = {name: tensor.unflatten(0, runs) for name, tensor in tensors.items()}
            logits = vmap(on_one_batch)(by_batch, batches, offsets.unflatten(0, runs)).flatten(0, 1)
        return logits

    def _member_logits(self, tensors: dict[str, Tensor], batch: Tensor, offsets: Tensor) -> Tensor:
        with self._with_masks(offsets):
            return as_logits(functional_call(self.module, tensors, batch))


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Return the tensors in which members may differ. Buffers that are not saved are constants."""
    saved_names = module.state_dict().keys()
    buffers = {name: buffer for name, buffer in module.named_buffers() if name in saved_names}
    return dict(module.named_parameters()) | buffers


def _learning(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}
