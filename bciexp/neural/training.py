"""The training loop. It trains the networks of many fits at once, in packs that suit the device.

Unlike braindecode's loop, it never drops a trial from an epoch, and an interrupted training resumes
to the same result. A network's result depends on its companions only by rounding.
"""

import copy
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor, nn

from bciexp.dsp.arrays import slices
from bciexp.errors import FATAL
from bciexp.neural.cuda_graphs import N_CALLS_BEFORE_CAPTURE
from bciexp.neural.devices import free_memory, is_out_of_memory, wait_for
from bciexp.neural.modules.networks import as_logits
from bciexp.neural.pack import Pack
from bciexp.neural.pretrained import has_slow_weights
from bciexp.neural.probing import architecture, stacked_bytes_per_trial, updating_norms
from bciexp.neural.resuming import seeded
from bciexp.neural.trainee import Trainee, copied_state
from bciexp.neural.training_data import ScaledTrials, TrialBank
from bciexp.pipeline.context import credit
from bciexp.pipeline.side_by_side import jointly

# On a CPU, a pack saves only the overhead of calls. That pays while the tensors that its members
# keep for their gradients stay near the size of the cache, and only for small members, or for
# voters, which share their batches.
_CPU_PACK_BYTES = 48 * 2**20
_CPU_MEMBER_BYTES = 4 * 2**20
_MOST_BYTES_IN_HOST_BANK = 2**29
# The shares of a GPU's free memory that the trials, and the tensors kept for the gradients, may
# take. A step needs about three times the latter at its peak.
_TRIALS_SHARE = 0.4
_KEPT_SHARE = 0.15
_COPIES_OF_WEIGHTS = 4  # the weights, their gradients and two moments
_MOST_IDLE_SHARE = 0.25  # with this share of its members ended, a pack is made anew
_PROBED_TRIALS = 4
_TIMED_STEPS = 5


@dataclass(eq=False)
class _Fit:
    """The voters of one fit, and the warnings that their training has raised."""

    trainees: Sequence[Trainee]
    caught: list[warnings.WarningMessage] = field(default_factory=list)


def train(trainees: Sequence[Trainee]) -> None:
    """Train the voters of a fit, together with those of any fits that run beside it.

    The fit's clock advances by the time that the training would have taken without those others.
    """
    for trainee in trainees:
        trainee.siblings = list(trainees)
    fit = _Fit(trainees)
    jointly(_train_all, fit)
    for trainee in trainees:
        trainee.siblings = []  # the circle would keep the trials in memory
    credit(sum(trainee.state.seconds for trainee in trainees))
    for warning in fit.caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    if error := trainees[0].error:
        raise error


@torch.no_grad()
def predict_logits(module: nn.Module, trials: ScaledTrials, device: str, batch_size: int) -> Tensor:
    """Return the module's logits (n_trials, n_classes) in evaluation mode."""
    module.eval()
    batches = (trials.read(span, device) for span in slices(len(trials), batch_size))
    return torch.cat([as_logits(module(batch)) for batch in batches])


def _train_all(fits: list[_Fit]) -> None:
    fit_of = {trainee: fit for fit in fits for trainee in fit.trainees}
    by_kind = defaultdict(list)
    for trainee in fit_of:
        by_kind[_kind_of(trainee)].append(trainee)
    for kind, trainees in by_kind.items():
        with warnings.catch_warnings(record=True) as caught, seeded(0, trainees[0].device):
            _Group(kind, trainees).train()
        distinct = {str(warning.message): warning for warning in caught}
        for fit in {fit_of[trainee] for trainee in trainees}:
            fit.caught += distinct.values()


def _kind_of(trainee: Trainee) -> Hashable:
    """Return all that the members of a pack must have in common."""
    plan, augmentation = trainee.plan, trainee.plan.augmentation
    return (
        architecture(trainee.module),
        (trainee.device, plan.batch_size, trainee.trials.trial_shape, plan.keeps_statistics),
        (augmentation.n_segments, len(augmentation.transforms), augmentation.n_before_noise),
        (bool(augmentation.noise_std), bool(augmentation.mixup_alpha)),
    )


class _Probed(NamedTuple):
    """What trying a module has shown. ``member_bytes`` is None if it cannot be stacked."""

    member_bytes: float | None
    updating_norms: Sequence[str]


def _probe(trainee: Trainee) -> _Probed:
    module, plan = trainee.module, trainee.plan
    trials = trainee.trials.read(trainee.training_rows[:_PROBED_TRIALS], trainee.device)
    norms = [] if plan.keeps_statistics else updating_norms(module, trials)
    weight_bytes = _COPIES_OF_WEIGHTS * sum(weight.nbytes for weight in module.parameters())
    is_too_large = trainee.device == "cpu" and 2 * weight_bytes > _CPU_PACK_BYTES
    if is_too_large or has_slow_weights(module):
        return _Probed(None, norms)
    trial_bytes = stacked_bytes_per_trial(module, trials)
    return _Probed(trial_bytes and weight_bytes + trial_bytes * plan.batch_size, norms)


# What has been measured in this process, for each kind of trainee.
_probed: LRUCache[Hashable, _Probed] = LRUCache(64)
_lone_step_seconds: LRUCache[Hashable, float] = LRUCache(64)


class _Group:
    """Trainees of one kind, which are trained in packs of the largest size that works."""

    def __init__(self, kind: Hashable, trainees: Sequence[Trainee]) -> None:
        self._kind = kind
        self._trainees = trainees
        self._device = trainees[0].device
        self._probed = _Probed(None, [])
        self._most_members = 1
        self._most_bank_bytes: float = _MOST_BYTES_IN_HOST_BANK

    def train(self) -> None:
        try:
            self._choose_limits()
        except Exception as error:  # the model does not run on these trials
            for trainee in self._trainees:
                trainee.fail(error)
            return
        for trainee in self._trainees:
            trainee.resume()
        while waiting := [trainee for trainee in self._trainees if not trainee.has_ended]:
            self._try_to_train(self._next_pack(waiting))
        for trainee in self._trainees:
            trainee.state.moments = None
            if trainee.state.best_weights is not None:
                trainee.module.load_state_dict(trainee.state.best_weights)

    def _choose_limits(self) -> None:
        first = self._trainees[0]
        if self._kind not in _probed:
            _probed[self._kind] = _probe(first)
        self._probed = _probed[self._kind]
        member_bytes = self._probed.member_bytes or math.inf
        if self._device == "cpu":
            is_worthwhile = member_bytes <= _CPU_MEMBER_BYTES or len(first.siblings) > 1
            pack_bytes = _CPU_PACK_BYTES if is_worthwhile else 0.0
        else:
            free_bytes = free_memory(self._device)
            pack_bytes = _KEPT_SHARE * free_bytes
            self._most_bank_bytes = _TRIALS_SHARE * free_bytes
        self._most_members = max(int(pack_bytes // member_bytes), 1)

    def _pack(self, members: Sequence[Trainee], bank: TrialBank) -> Pack:
        member_bytes, norms = self._probed
        return Pack(members, bank, is_pure=member_bytes is not None, updating_norms=norms)

    def _next_pack(self, waiting: Sequence[Trainee]) -> list[Trainee]:
        """Take as many trainees as the limits allow, in whole fits and in packs of even size."""
        n_voters = len(waiting[0].siblings)
        unit = n_voters if n_voters <= self._most_members else 1
        n_units = math.ceil(len(waiting) / unit)
        n_packs = math.ceil(n_units / (self._most_members // unit))
        members: list[Trainee] = []
        sets: set[ScaledTrials] = set()
        for trainee in waiting[: unit * math.ceil(n_units / n_packs)]:
            sets.add(trainee.trials)
            if len(sets) > 1 and sum(trials.n_bytes for trials in sets) > self._most_bank_bytes:
                break
            members.append(trainee)
        return members

    def _try_to_train(self, members: Sequence[Trainee]) -> None:
        """Train a pack to its end. If that fails, set its members back and lower the limits.

        A fault of a single member thus comes up in a pack of its own, and fails only its fit.
        """
        starts = [copied_state(member.module) for member in members]
        try:
            self._train(members)
        except FATAL:
            raise
        except Exception as error:
            if len(members) > 1:
                self._most_members = len(members) // 2
            elif is_out_of_memory(error) and self._device != "cpu" and self._most_bank_bytes:
                self._most_bank_bytes = 0  # the last resort: the trials stay on the host
            else:
                members[0].fail(error)
                return
            for member, start in zip(members, starts, strict=True):
                member.module.load_state_dict(start)
                member.resume()

    def _train(self, members: Sequence[Trainee]) -> None:
        start_time = perf_counter()
        bank = TrialBank([member.trials for member in members], self._device, self._most_bank_bytes)
        wait_for(self._device)
        _charge(members, (perf_counter() - start_time) / len(members))
        while members := [member for member in members if not member.has_ended]:
            self._train_until_idle(self._pack(members, bank), bank)

    def _train_until_idle(self, pack: Pack, bank: TrialBank) -> None:
        """Take steps and make checks, until too many of the pack's members have ended."""
        n_members = len(pack.members)
        lone_step_s = self._lone_step_s(pack.members, bank)
        _check(pack, [member for member in pack.members if member.awaits_first_check])
        running = list(pack.members)
        while len(running) > (1 - _MOST_IDLE_SHARE) * n_members:
            start_time = perf_counter()
            n_steps = min(member.n_steps_ahead for member in running)
            loss_sums = dict(
                zip(pack.members, pack.advance(running, n_steps).tolist(), strict=True)
            )
            for member in running:
                member.state.loss_sum += loss_sums[member]
            # A member alone would take at least its share of the pack's time, and at most all.
            share_of_time = 1 / n_members
            if lone_step_s:
                share_alone = n_steps * lone_step_s / (perf_counter() - start_time)
                share_of_time = float(np.clip(share_alone, share_of_time, 1))

            if due := [member for member in running if member.is_at_check]:
                pack.average_statistics(due)
                _check(pack, due)
            _charge(running, share_of_time * (perf_counter() - start_time))
            for member in due:
                member.save_if_due(partial(pack.write_back, member))
            for member in due:
                member.report()
            for member in running:
                if member.has_ended:
                    pack.write_back(member)
            running = [member for member in running if not member.has_ended]
        for member in running:
            pack.write_back(member)

    def _lone_step_s(self, members: Sequence[Trainee], bank: TrialBank) -> float | None:
        """Time a member's step with only its own fit's voters beside it, on copies of them.

        Return None if the members are all of one fit, whose time is then simply the pack's.
        """
        first = members[0]
        if all(member in first.siblings for member in members):
            return None
        n_voters = min(len(first.siblings), len(members))
        if (self._kind, n_voters) not in _lone_step_seconds:
            copies = [replace(first, module=copy.deepcopy(first.module)) for _ in range(n_voters)]
            pack = self._pack(copies, bank)
            times = []
            while copies[0].state.n_steps <= N_CALLS_BEFORE_CAPTURE + 2 * _TIMED_STEPS:
                n_steps = min(copies[0].n_steps_ahead, _TIMED_STEPS)
                times.append(
                    _seconds(partial(pack.advance, copies, n_steps), self._device) / n_steps
                )
            _lone_step_seconds[self._kind, n_voters] = float(np.median(times)) / n_voters
        return _lone_step_seconds[self._kind, n_voters]


def _check(pack: Pack, members: Sequence[Trainee]) -> None:
    """Validate those of some members that have validation trials, and record their checks."""
    validating = [member for member in members if len(member.validation_rows)]
    logits = pack.validation_logits(validating).numpy(force=True) if validating else ()
    logits_of = {
        member: padded[: len(member.validation_rows)]
        for member, padded in zip(validating, logits, strict=True)
    }
    for member in members:
        member.check(logits_of.get(member), partial(pack.write_back, member))


def _charge(members: Sequence[Trainee], seconds_each: float) -> None:
    for member in members:
        member.state.seconds += seconds_each


def _seconds(call: Callable[[], object], device: str) -> float:
    start_time = perf_counter()
    call()
    wait_for(device)
    return perf_counter() - start_time
