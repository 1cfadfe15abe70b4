"""The plan of one network's training: how long it lasts, and what each gradient step is given.

All that is random in a step is drawn here, in NumPy, from the network's own seed. So a network gets
the same batches alone or in a pack, on any device, and after an interruption.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from bciexp.dsp import Array
from bciexp.neural.augmentation import Augmentation

Schedule = Literal["cosine", "warmup_cosine", "constant"]

N_NOISE_OFFSETS = 2**16
"""At how many places of a table of random numbers a trial's dropout mask or noise may start."""

ADAM_BETAS = 0.9, 0.999

_BATCH_SIZE_UNIT = 4  # folds of nearly equal size then have equal batches, and can share a pack
_STEPS_BETWEEN_CHECKS = 10  # at least, unless the user counts in epochs
_STEPS_PER_DRAW = 32  # at least; a draw for each short epoch would cost as much as its steps
_WARMUP_START = 0.04  # the first learning rate, as a fraction of the full one
_WARMUP_LENGTH = 0.1  # the duration of the linear ramp, as a fraction of all steps


class StepInputs(NamedTuple):
    """The inputs of some gradient steps. Each array has a first axis of steps.

    Attributes
    ----------
    rows : (batch_size, n_segments) the training trial that each segment of the batch comes from
    offsets : (batch_size,) where each trial's dropout masks and noise start in their tables
    targets : (batch_size, n_classes) the weight of each class's log-probability in the loss
    strengths : (batch_size, 2) each trial's level of noise, and the share of its neighbour in it
    rates : (3,) AdamW's share of weight decay, its step size, and the factor of its second moment's
        root. The last two include the corrections for bias.
    """

    rows: Array
    offsets: Array
    targets: Array
    strengths: Array
    rates: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainingPlan:
    """How one network is trained. Most attributes are settings of the ``network`` step.

    Attributes
    ----------
    codes : (n_trials,) the class index of each training trial
    class_weights : (n_classes,)
    seed : the step's random state
    voter : the network's number among the step's. Voters differ in their first weights and their
        dropout masks. They get the same batches, which a pack then reads only once.
    keeps_statistics : whether batch norm statistics are frozen, for fine-tuning on few trials
    """

    codes: Array
    class_weights: Array
    seed: int
    voter: int
    epochs: int | None
    min_steps: int
    min_epochs: int
    most_in_batch: int
    learning_rate: float
    weight_decay: float
    schedule: Schedule
    label_smoothing: float
    patience: int
    augmentation: Augmentation
    keeps_statistics: bool = False

    @cached_property
    def steps_per_epoch(self) -> int:
        return math.ceil(len(self.codes) / self.most_in_batch)

    @cached_property
    def batch_size(self) -> int:
        """The size of every batch. An epoch repeats a few trials to fill its last one."""
        n_units = math.ceil(len(self.codes) / (self.steps_per_epoch * _BATCH_SIZE_UNIT))
        return min(n_units * _BATCH_SIZE_UNIT, self.most_in_batch)

    @cached_property
    def epochs_per_check(self) -> int:
        """How often the losses are recorded, and the network is validated."""
        return 1 if self.epochs else math.ceil(_STEPS_BETWEEN_CHECKS / self.steps_per_epoch)

    @cached_property
    def steps_per_check(self) -> int:
        return self.epochs_per_check * self.steps_per_epoch

    @cached_property
    def n_epochs(self) -> int:
        """The length of the training, unless it is stopped early. It ends with a check."""
        needed = self.epochs or max(self.min_steps / self.steps_per_epoch, self.min_epochs)
        return math.ceil(needed / self.epochs_per_check) * self.epochs_per_check

    @cached_property
    def steps_per_draw(self) -> int:
        return math.ceil(_STEPS_PER_DRAW / self.steps_per_epoch) * self.steps_per_epoch

    def draw(self, number: int) -> StepInputs:
        """Return the inputs of `steps_per_draw` steps, after ``number`` times as many."""
        rng = np.random.default_rng([self.seed, number])
        voters_rng = np.random.default_rng([self.seed, number, self.voter + 1])
        n_steps, n_trials = self.steps_per_draw, len(self.codes)
        in_order = np.tile(np.arange(n_trials), (n_steps // self.steps_per_epoch, 1))
        filling_batches = np.arange(self.steps_per_epoch * self.batch_size) % n_trials
        trials = rng.permuted(in_order, axis=1)[:, filling_batches].reshape(n_steps, -1)
        noise_levels, neighbour_shares = self._noise_and_mixup(rng, trials.shape)
        return StepInputs(
            rows=self._recombined(rng, trials),
            offsets=voters_rng.integers(N_NOISE_OFFSETS, size=trials.shape),
            targets=self._targets(self.codes[trials], neighbour_shares),
            strengths=np.stack([noise_levels, neighbour_shares], axis=-1, dtype=np.float32),
            rates=self._rates(np.arange(n_steps) + number * n_steps),
        )

    def _recombined(self, rng: np.random.Generator, trials: Array) -> Array:
        """Choose a source for each segment of the ``trials`` (n_steps, batch_size)."""
        augmentation = self.augmentation
        trials = trials[..., None]
        if augmentation.n_segments == 1:
            return trials
        by_class = np.argsort(self.codes, kind="stable")
        counts = np.bincount(self.codes)
        class_starts = counts.cumsum() - counts
        codes = self.codes[trials].repeat(augmentation.n_segments, axis=-1)
        donors = by_class[class_starts[codes] + rng.integers(counts[codes])]
        return np.where(rng.random(trials.shape) < augmentation.recombined_share, donors, trials)

    def _noise_and_mixup(
        self, rng: np.random.Generator, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        augmentation = self.augmentation
        noise_levels = augmentation.noise_std * (rng.random(shape) < augmentation.noisy_share)
        shares = np.zeros(shape)
        if (alpha := augmentation.mixup_alpha) > 0:
            shares += rng.beta(
                alpha, alpha, shape if augmentation.mixes_per_trial else (shape[0], 1)
            )
        return noise_levels, shares

    def _targets(self, codes: Array, neighbour_shares: Array) -> Array:
        """Weigh the classes so that a batch's loss is torch's weighted mean cross-entropy."""
        n_classes = len(self.class_weights)
        labels = np.eye(n_classes)[codes]
        labels += neighbour_shares[..., None] * (np.roll(labels, 1, axis=1) - labels)
        batch_weights = (labels @ self.class_weights).sum(axis=1)
        smoothed = (1 - self.label_smoothing) * labels + self.label_smoothing / n_classes
        targets: Array = smoothed * self.class_weights / batch_weights[:, None, None]
        return targets.astype(np.float32)

    def _rates(self, steps: Array) -> Array:
        progress = steps / (self.n_epochs * self.steps_per_epoch)
        rates = np.full(len(steps), self.learning_rate, float)
        if self.schedule != "constant":
            rates *= (1 + np.cos(np.pi * progress)) / 2
        if self.schedule == "warmup_cosine":
            rates *= np.minimum(_WARMUP_START + progress / _WARMUP_LENGTH, 1)
        first_bias, second_bias = (1 - beta ** (steps + 1) for beta in ADAM_BETAS)
        columns = [rates * self.weight_decay, rates / first_bias, second_bias**-0.5]
        return np.stack(columns, axis=1, dtype=np.float32)
