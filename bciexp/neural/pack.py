"""A *pack*: networks of one architecture that take their gradient steps as one batched model.

Each *member* has its own trials, dropout masks, batch norm statistics, learning rate and count of
steps, and the members' losses are only added up. So no member affects another. A step reads nothing
back from the device, which lets a CUDA graph replay it. A pack may have a single member.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bciexp.dsp import Array
from bciexp.neural.cuda_graphs import GraphReplay
from bciexp.neural.modules.networks import require_logit_for_each
from bciexp.neural.noise import NoiseTables
from bciexp.neural.pretrained import batch_norms, enter_training_mode
from bciexp.neural.resuming import seed_generators
from bciexp.neural.stacking import Stack, Unstacked
from bciexp.neural.trainee import Trainee
from bciexp.neural.training_data import TrialBank, to_device
from bciexp.neural.training_plan import ADAM_BETAS, StepInputs

_ADAM_EPSILON = 1e-8
# With so small a momentum, 1 - momentum is 1 in float32. A batch norm then adds up the statistics
# of the batches, times this factor, from which their plain mean follows. A running mean with
# EEGNet's momentum of 0.01 would lag behind on a small dataset.
_SUMMING_MOMENTUM = 2.0**-30


class Pack:
    """Takes gradient steps for some trainees, and keeps their `TrainingState` up to date.

    Parameters
    ----------
    bank : holds the trials of all the members
    is_pure : whether the modules could be stacked. Only then do their dropout masks come from
        `NoiseTables`, and is a CUDA graph used.
    updating_norms : the names of the batch norms whose statistics are added up between checks
    """

    def __init__(
        self,
        members: Sequence[Trainee],
        bank: TrialBank,
        *,
        is_pure: bool,
        updating_norms: Sequence[str],
    ) -> None:
        self.members = members
        self._bank = bank
        self._device = bank.device
        self._plan = members[0].plan  # for what all members have in common
        self._noise = NoiseTables(self._device)
        modules = [member.module for member in members]
        masks = self._noise if is_pure else None
        self._model = Stack(modules, masks) if len(members) > 1 else Unstacked(modules[0], masks)
        weights = list(map(_real, self._model.weights))
        for weight in self._model.weights:
            weight.grad = None  # a user's module may come with gradients
        self._sizes = [weight.numel() // len(members) for weight in weights]
        dtype = reduce(torch.promote_types, [weight.dtype for weight in weights], torch.float32)
        shape = 2, len(members), sum(self._sizes)
        self._moments = torch.zeros(shape, dtype=dtype, device=self._device)
        for index, member in enumerate(members):
            if member.state.moments is not None:
                self._moments[:, index] = member.state.moments
        self._loss_sums = torch.zeros(len(members), device=self._device)
        self._n_sharing = _n_sharing(members)
        self._summing_norms = {
            name: self._model.module.get_submodule(name) for name in updating_norms
        }
        self._earlier_statistics = {name: self._copied_statistics(name) for name in updating_norms}
        self._enter_training_mode()
        needs_host = self._plan.augmentation.transforms or not bank.is_on_device
        can_replay = self._device.startswith("cuda") and is_pure and not needs_host
        self.replayed = GraphReplay() if can_replay else None

    def advance(self, running: Sequence[Trainee], n_steps: int) -> Tensor:
        """Take some steps, and return each member's sum of losses (n_members,) on the device.

        Members that are not ``running`` any more idle along, as a new pack may cost more. They
        repeat another's steps, if possible on a batch that they share, and are of no use.
        """
        self._restart_statistics(
            self._indices([member for member in running if member.is_at_check])
        )
        inputs = self._next_inputs(running, n_steps)
        self._loss_sums.zero_()
        with _summing_statistics(self._summing_norms.values()):
            step = partial(self.replayed, self._step) if self.replayed else self._step
            for step_inputs in zip(*inputs, strict=True):
                step(*step_inputs)
        for member in running:
            member.state.n_steps += n_steps
        return self._loss_sums

    def average_statistics(self, members: Sequence[Trainee]) -> None:
        """Set some members' batch norm statistics to the mean of the batches since their check."""
        indices = self._indices(members)
        for name, earlier in self._earlier_statistics.items():
            *statistics, counts = self._statistics(name)
            n_batches = counts[indices, None]
            for sums, before in zip(statistics, earlier, strict=True):
                means = sums[indices] / (_SUMMING_MOMENTUM * n_batches)
                # A module may skip a layer at random.
                sums[indices] = before[indices] = means.where(n_batches > 0, before[indices])

    @torch.no_grad()
    def validation_logits(self, members: Sequence[Trainee]) -> Tensor:
        """Return (n_members, n_trials, n_classes). Smaller validation sets are repeated to fit."""
        n_trials = max(len(member.validation_rows) for member in members)
        rows = [
            np.resize(self._in_bank(member, member.validation_rows), n_trials) for member in members
        ]
        indices = self._indices(members)
        self._model.module.eval()
        logits = []
        for batch_rows in self._bank.index(np.stack(rows)).split(self._plan.batch_size, dim=1):
            no_offsets = torch.zeros(len(members), 1)  # dropout is off
            logits.append(
                self._model.logits(self._bank.take(batch_rows[..., None]), no_offsets, indices)
            )
        self._enter_training_mode()
        return torch.cat(logits, dim=1)

    def write_back(self, member: Trainee) -> None:
        """Bring a member's module and its optimiser's state up to date."""
        index = self.members.index(member)
        self._model.write_back(index)
        member.state.moments = self._moments[:, index].clone()

    def _step(
        self, rows: Tensor, offsets: Tensor, targets: Tensor, strengths: Tensor, rates: Tensor
    ) -> None:
        """Take a gradient step. The arguments are a `StepInputs`, with an axis of members."""
        firsts = slice(None, None, self._n_sharing)  # of each run of members that share a batch
        batches = self._augmented(self._bank.take(rows[firsts]), offsets[firsts], strengths[firsts])
        logits = self._model.logits(batches, offsets)
        require_logit_for_each(logits[0], *targets.shape[1:])
        losses = -(logits.log_softmax(dim=2) * targets).sum(dim=(1, 2))
        losses.sum().backward()
        with torch.no_grad():
            self._loss_sums += losses
            self._adamw(rates)

    def _adamw(self, rates: Tensor) -> None:
        """Update all weights of all members at once. ``rates`` are (n_members, 3)."""
        n_members = len(self.members)
        gradients = []
        for weight in self._model.weights:
            gradients.append(torch.zeros_like(weight) if weight.grad is None else weight.grad)
            weight.grad = None
        gradient = torch.cat([_real(part).reshape(n_members, -1) for part in gradients], dim=1)
        mean, mean_square = self._moments
        gradient = gradient.to(mean.dtype)
        mean.lerp_(gradient, 1 - ADAM_BETAS[0])
        mean_square.lerp_(gradient.square_(), 1 - ADAM_BETAS[1])
        decay, step_size, correction = rates[..., None].unbind(1)
        changes = (step_size * mean).div_(mean_square.sqrt().mul_(correction).add_(_ADAM_EPSILON))
        weights = [_real(weight) for weight in self._model.weights]
        flat = torch.cat([weight.reshape(n_members, -1) for weight in weights], dim=1)
        parts = changes.addcmul_(flat, decay).split(self._sizes, dim=1)
        for weight, part, factor in zip(weights, parts, self._model.rate_factors, strict=True):
            weight.sub_(part.view(weight.shape), alpha=factor)

    def _augmented(self, batches: Tensor, offsets: Tensor, strengths: Tensor) -> Tensor:
        augmentation = self._plan.augmentation
        trial_shape = batches.shape[2:]
        by_trial = *offsets.shape, *[1] * len(trial_shape)
        batches = self._transformed(batches, slice(augmentation.n_before_noise))
        if augmentation.noise_std:
            noise = self._noise.white(offsets, trial_shape)
            batches = batches.addcmul(noise, strengths[..., 0].view(by_trial))
        batches = self._transformed(batches, slice(augmentation.n_before_noise, None))
        if augmentation.mixup_alpha:  # a batch is in random order, so neighbours are random too
            batches = batches.lerp(batches.roll(1, dims=1), strengths[..., 1].view(by_trial))
        return batches

    def _transformed(self, batches: Tensor, which: slice) -> Tensor:
        """Pass each member's batch through some of its augmentations from braindecode."""
        if not self._plan.augmentation.transforms[which]:
            return batches
        transformed = []
        if batches.is_mps:  # some need float64, which Apple's GPUs lack
            batches = batches.cpu()
        for member, batch in zip(self.members, batches, strict=True):
            for transform in member.plan.augmentation.transforms[which]:
                batch = transform(batch)
            transformed.append(batch.float())
        return to_device(torch.stack(transformed), self._device)

    def _next_inputs(self, running: Sequence[Trainee], n_steps: int) -> list[Tensor]:
        """Return the fields of `StepInputs`, each (n_steps, n_members, ...)."""
        inputs_of = {}
        for member in running:
            inputs = member.next_inputs(n_steps)
            inputs_of[member] = inputs._replace(rows=self._in_bank(member, inputs.rows))
            if member.is_at_check:
                self._seed_other_randomness(member, inputs)
        inputs_by_run = {
            self.members.index(member) // self._n_sharing: drawn
            for member, drawn in inputs_of.items()
        }
        by_member = [
            inputs_of.get(member) or inputs_by_run.get(index // self._n_sharing, inputs)
            for index, member in enumerate(self.members)
        ]
        rows, *others = (np.stack(arrays, axis=1) for arrays in zip(*by_member, strict=True))
        on_device = [to_device(torch.from_numpy(array), self._device) for array in others]
        return [self._bank.index(rows), *on_device]

    def _seed_other_randomness(self, member: Trainee, inputs: StepInputs) -> None:
        """Seed the generators that the plan does not replace, so that no checkpoint needs them."""
        first, second = inputs.offsets[0, [0, -1]].tolist()
        for number, transform in enumerate(member.plan.augmentation.transforms):
            transform.rng.seed([first, second, number])
        if len(self.members) == 1:  # the modules of a stack draw nothing
            seed_generators(first << 16 | second, self._device)

    def _in_bank(self, member: Trainee, rows: Array) -> Array:
        return rows + self._bank.first_rows[member.trials]

    def _indices(self, members: Sequence[Trainee]) -> Tensor:
        indices = [self.members.index(member) for member in members]
        return to_device(torch.tensor(indices, dtype=torch.long), self._device)

    def _enter_training_mode(self) -> None:
        enter_training_mode(self._model.module)
        if self._plan.keeps_statistics:
            for layer in batch_norms(self._model.module).values():
                layer.eval()

    def _restart_statistics(self, indices: Tensor) -> None:
        for name in self._summing_norms:
            for buffer in self._statistics(name):
                buffer.index_fill_(0, indices, 0)

    def _copied_statistics(self, layer_name: str) -> list[Tensor]:
        return [buffer.clone() for buffer in self._statistics(layer_name)[:2]]

    def _statistics(self, layer_name: str) -> list[Tensor]:
        names = "running_mean", "running_var", "num_batches_tracked"
        return [self._model.buffer(f"{layer_name}.{name}") for name in names]


def _n_sharing(members: Sequence[Trainee]) -> int:
    """Count the consecutive members that get the same batches: the voters of a fit, if in step."""
    augmentation = members[0].plan.augmentation
    if augmentation.transforms or augmentation.noise_std:  # each voter draws its own
        return 1
    runs = groupby(members, lambda member: (member.trials, member.state.n_steps))
    return math.gcd(*(len(list(run)) for _, run in runs))


@contextmanager
def _summing_statistics(layers: Iterable[Any]) -> Iterator[None]:
    momenta = {layer: layer.momentum for layer in layers}
    for layer in momenta:
        layer.momentum = _SUMMING_MOMENTUM
    try:
        yield
    finally:
        for layer, momentum in momenta.items():
            layer.momentum = momentum


def _real(tensor: Tensor) -> Tensor:
    """View a complex tensor as pairs of real numbers, which Adam treats as separate weights."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
