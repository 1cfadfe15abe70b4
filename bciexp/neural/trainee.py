"""One network in training: its curves, its best epoch, when it stops, and its checkpoints.

Every few gradient steps there is a *check*, at the end of an epoch. It records the losses, and may
validate the network, stop it, or save it. A `Pack` takes the steps in between.
"""

import contextvars
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import log_softmax
from torch import Tensor, nn

from bciexp.dsp import Array
from bciexp.neural.modules.networks import CSPNet
from bciexp.neural.resuming import TrainingCheckpoint
from bciexp.neural.training_data import ScaledTrials, to_device
from bciexp.neural.training_plan import StepInputs, TrainingPlan
from bciexp.progress_events import EpochEnded, announce


@dataclass
class TrainingState:
    """All that is needed, besides the module's tensors, to go on with a training.

    Attributes
    ----------
    n_steps : the gradient steps taken
    loss_sum : the sum of the batches' losses since the last check
    moments : (2, n_weights) Adam's running means of the gradient and of its square
    curves : the epoch, the losses and the validation accuracy at each check
    best_epoch, best_score, best_weights : the check with the best validation score so far
    seconds : how long the training would have taken without companions
    """

    n_steps: int = 0
    loss_sum: float = 0.0
    moments: Tensor | None = None
    curves: dict[str, list[float]] = field(default_factory=dict)
    best_epoch: int = 0
    best_score: tuple[float, float] = (-math.inf, -math.inf)
    best_weights: dict[str, Tensor] | None = None
    seconds: float = 0.0


@dataclass(kw_only=True, eq=False)
class Trainee:
    """A module with its trials and its plan.

    Attributes
    ----------
    training_rows, validation_rows : indices into ``trials``. There may be no validation trials.
    validation_codes : the class index of each validation trial
    on_epoch : called with each check's epoch and validation accuracy. It may raise to end the fit.
    siblings : the trainees of the same fit, this one included. An error of one ends them all.
    context : that of the fit, whose listeners get the progress events
    """

    module: nn.Module
    device: str
    trials: ScaledTrials
    training_rows: Array
    validation_rows: Array
    validation_codes: Array
    plan: TrainingPlan
    on_epoch: Callable[[int, float], None] | None = None
    checkpoint: TrainingCheckpoint | None = None
    siblings: list["Trainee"] = field(default_factory=list)
    context: contextvars.Context = field(default_factory=contextvars.copy_context)
    state: TrainingState = field(default_factory=TrainingState, init=False)
    error: Exception | None = field(default=None, init=False)
    _last_reported_epoch: int = field(default=0, init=False)
    _drawn: tuple[int, StepInputs] | None = field(default=None, init=False)

    @property
    def epoch(self) -> int:
        return self.state.n_steps // self.plan.steps_per_epoch

    @property
    def kept_epoch(self) -> int:
        """The epoch whose weights the module has in the end: the best one, or else the last."""
        return self.epoch if self.state.best_weights is None else self.state.best_epoch

    @property
    def is_at_check(self) -> bool:
        return self.state.n_steps % self.plan.steps_per_check == 0

    @property
    def has_ended(self) -> bool:
        plan = self.plan
        last_epoch = min(plan.n_epochs, self.kept_epoch + plan.patience * plan.epochs_per_check)
        return self.error is not None or self.epoch >= last_epoch

    @property
    def n_steps_ahead(self) -> int:
        """How many steps it can take before its next check or its next draw."""
        periods = self.plan.steps_per_check, self.plan.steps_per_draw
        return min(period - self.state.n_steps % period for period in periods)

    @property
    def awaits_first_check(self) -> bool:
        """Whether it starts from a fitted solution and has no step yet, so epoch 0 may be kept."""
        return isinstance(self.module, CSPNet) and self.state.n_steps == 0

    @torch.no_grad()
    def initialise(self) -> None:
        """Give the module any tensors that it makes only from data."""
        if isinstance(self.module, CSPNet):  # it starts from the closed-form solution
            codes = to_device(torch.from_numpy(self.plan.codes), self.device)
            self.module.fit(self.trials.read(self.training_rows, self.device), codes)
        elif any(map(nn.parameter.is_lazy, self.module.state_dict(keep_vars=True).values())):
            self.module.eval()(self.trials.read(self.training_rows[:2], self.device))

    def next_inputs(self, n_steps: int) -> StepInputs:
        """Return the inputs of at most `n_steps_ahead` steps. Their rows index ``trials``."""
        number, start = divmod(self.state.n_steps, self.plan.steps_per_draw)
        if self._drawn is None or self._drawn[0] != number:
            inputs = self.plan.draw(number)
            self._drawn = number, inputs._replace(rows=self.training_rows[inputs.rows])
        return StepInputs(*(array[start : start + n_steps] for array in self._drawn[1]))

    def check(self, validation_logits: Array | None, write_back: Callable[[], None]) -> None:
        """Record a check. ``write_back`` brings the module and ``state.moments`` up to date."""
        state = self.state
        values = {"epoch": self.epoch, "train_loss": state.loss_sum / self.plan.steps_per_check}
        state.loss_sum = 0.0
        if not math.isfinite(values["train_loss"]):
            self.fail(ValueError(f"training diverged in epoch {self.epoch}. Lower learning_rate"))
            return
        if validation_logits is not None:
            loss, accuracy = self._loss_and_accuracy(validation_logits)
            values |= {"validation_loss": loss, "validation_accuracy": accuracy}
            # The loss only breaks ties. It can rise while accuracy improves, so choosing by it
            # alone would often keep the untrained network.
            if (accuracy, -loss) > state.best_score:
                write_back()
                state.best_epoch, state.best_score = self.epoch, (accuracy, -loss)
                state.best_weights = copied_state(self.module)
        if self.epoch > 0:
            for name, value in values.items():
                state.curves.setdefault(name, []).append(value)

    def save_if_due(self, write_back: Callable[[], None]) -> None:
        def current_state() -> dict[str, Any]:
            write_back()
            return {"module": self.module.state_dict(), "state": vars(self.state)}

        if self.checkpoint and not self.error:
            self.checkpoint.save_if_due(self.state.seconds, current_state)

    def resume(self) -> None:
        """Start from the beginning, or from the checkpoint of an interrupted training."""
        self.state = TrainingState()
        if self.checkpoint and (saved := self.checkpoint.load()):
            self.module.load_state_dict(saved["module"])
            self.state = TrainingState(**saved["state"])
            self.report()

    def report(self) -> None:
        """Tell the listeners of the checks that they have not heard of yet."""
        curves = self.state.curves
        first_new = self._last_reported_epoch // self.plan.epochs_per_check
        for index in range(first_new, len(curves.get("epoch", ()))):
            values = {name: curve[index] for name, curve in curves.items()}
            self._last_reported_epoch = epoch = int(values.pop("epoch"))
            self.context.run(self._report_epoch, epoch, values)

    def fail(self, error: Exception) -> None:
        for trainee in [self, *self.siblings]:
            trainee.error = trainee.error or error

    def _report_epoch(self, epoch: int, values: dict[str, float]) -> None:
        announce(EpochEnded(epoch, self.plan.n_epochs, values, self.plan.epochs is not None))
        if self.on_epoch and "validation_accuracy" in values and not self.error:
            try:
                self.on_epoch(epoch, values["validation_accuracy"])
            except Exception as error:  # such as a search's pruner raises
                self.fail(error)

    def _loss_and_accuracy(self, logits: Array) -> tuple[float, float]:
        """Score the validation trials' logits (n_trials, n_classes), weighing the classes."""
        codes = self.validation_codes
        weights = self.plan.class_weights[codes]
        losses = -log_softmax(logits.astype(float), axis=1)[np.arange(len(codes)), codes]
        accuracy = np.average(logits.argmax(axis=1) == codes, weights=weights)
        # Rounded, so that equal accuracies compare as equal.
        return float(np.average(losses, weights=weights)), round(float(accuracy), 6)


def copied_state(module: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}
