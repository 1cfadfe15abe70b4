"""A neural network as the last step of a pipeline."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.neural.augmentation import build_augmentations, checked_augmentations
from bciexp.neural.devices import memory_advice
from bciexp.neural.models import build_model, model_maker
from bciexp.neural.validation import validation_mask
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.step import Given, Step
from bciexp.settings import Count, NonNegative, Positive

_Augment = Annotated[
    dict[str, dict[str, Any] | None],
    BeforeValidator(
        lambda v: dict.fromkeys(map(str, v)) if isinstance(v, list) else v,
        list[str] | dict[str, Any],
    ),
    Field(description="a list of names, or a mapping from names to arguments"),
]


class Network(ClassifierMixin, Step):
    """Train a torch model with AdamW, and keep the weights of its best epoch.

    Each channel is standardised by the trials that train. Shapes are filled in from the data.

    Parameters
    ----------
    model : a braindecode model, FastEEGNet or CSPNet; from Python, also an nn.Module or its class
    options : further arguments of the model
    epochs : the most passes over the training trials
    batch_size : the most trials in a batch; every trial trains in every epoch
    learning_rate : at its highest
    weight_decay : AdamW's
    schedule : of the learning rate over all the epochs
    validation : the share of the training fold that only tells when to stop, in whole subjects or
        sessions where the evaluation has them; auto is 0.2 if that makes 50 trials, and else none
    patience : the epochs without a higher validation accuracy after which training stops
    class_weight : balanced weighs classes by their rarity
    augment : braindecode's augmentations, by default each with a probability of 0.5

    Attributes
    ----------
    module_ : the trained ``torch.nn.Module``
    curves_ : the training loss of each epoch, and any validation loss and accuracy
    best_epoch_ : the epoch whose weights are kept, from 1
    """

    takes = ("signals", "covariances", "band covariances", "features")
    gives = "labels"
    takes_groups = True
    _runs_other_code = True

    def __init__(
        self,
        *,
        model: Annotated[Any, Field(description="a model's name")] = "EEGNet",
        options: dict[str, Any] | None = None,
        epochs: Count = 30,
        batch_size: Count = 32,
        learning_rate: Positive = 0.003,
        weight_decay: NonNegative = 0.01,
        schedule: Literal["cosine", "warmup_cosine", "constant"] = "cosine",
        validation: Annotated[float, Field(gt=0, lt=1)] | Literal["auto"] | None = "auto",
        patience: Count = 15,
        class_weight: Literal["balanced"] | None = "balanced",
        augment: _Augment | None = None,
        kind: Given[Kind] = "signals",
        channels: Given[Sequence[str] | None] = None,
        sfreq: Given[float | None] = None,
        device: Given[str] = "cpu",
        on_epoch: Given[Callable[[int, float], None] | None] = None,
        random_state: Given[int] = 0,
    ) -> None:
        self.model = model
        self.options = options
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.schedule = schedule
        self.validation = validation
        self.patience = patience
        self.class_weight = class_weight
        self.augment = augment
        self.kind = kind
        self.channels = channels
        self.sfreq = sfreq
        self.device = device
        self.on_epoch = on_epoch
        self.random_state = random_state

    def layout_after(self, layout: Layout) -> Layout:
        if isinstance(self.model, str):
            if self.model.casefold() == "cspnet" and "covariances" not in layout.kind:
                raise SettingError(
                    "CSPNet takes covariances. Put 'covariance' or 'filter_bank' first"
                )
            if self.model.casefold() != "cspnet" and layout.kind != "signals":
                raise SettingError(f"{self.model} takes signals, but gets {layout.kind}")
        if self.augment and layout.kind != "signals":
            raise SettingError(f"works on signals, not on {layout.kind}. Remove it", "augment")
        return super().layout_after(layout)

    def load_libraries(self) -> None:
        model_maker(self.model, self.options or {})
        checked_augmentations(self.augment or {})

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """On ``X`` (n_trials, ...), with labels ``y`` and any ``groups`` (n_trials,)."""
        import torch

        from bciexp.neural.modules import CSPNet
        from bciexp.neural.training import Batches, Trainer, seeded

        self.classes_, codes = np.unique(y, return_inverse=True)
        held = validation_mask(codes, groups, self.validation, self.random_state)
        self.shape_ = X.shape[1:]
        self.mean_, self.scale_ = _scaling(X, np.flatnonzero(~held), self.kind)
        with seeded(self.random_state), memory_advice(self.device, self._cure()):
            train, validation = (
                (Batches(X, rows, self._scaled, self.device), torch.from_numpy(codes[rows]))
                for rows in (np.flatnonzero(~held), np.flatnonzero(held))
            )
            self.module_ = self.new_module()
            if isinstance(self.module_, CSPNet):
                self.module_.fit(train[0][torch.arange(len(train[0]))], train[1].to(self.device))
            weights = len(train[1]) / (len(self.classes_) * train[1].bincount())
            trainer = Trainer(
                self.module_,
                self.epochs,
                self.batch_size,
                self.learning_rate,
                self.weight_decay,
                self.schedule,
                weights.to(self.device) if self.class_weight else None,
                build_augmentations(
                    self.augment or {}, self.sfreq, self.channels, self.random_state
                ),
            )
            self.best_epoch_ = trainer.fit(train, validation, self.patience, self.on_epoch)
        self.curves_ = trainer.curves
        return self

    def curves(self) -> dict[str, list[float]]:
        """`curves_`, with ``kept`` marking the epoch whose weights are kept."""
        epochs = range(1, len(self.curves_["train_loss"]) + 1)
        return self.curves_ | {"kept": [epoch == self.best_epoch_ for epoch in epochs]}

    def new_module(self) -> Any:
        """An untrained module of the fitted shapes, on the device."""
        facts = self.shape_, len(self.classes_), self.sfreq, self.channels
        return build_model(self.model, self.options or {}, *facts).to(self.device)

    def predict_proba(self, X: Array) -> Array:
        """From (n_trials, ...) to probabilities (n_trials, n_classes)."""
        from bciexp.neural.training import Batches, logits, seeded

        with seeded(self.random_state), memory_advice(self.device, self._cure()):
            inputs = Batches(X, np.arange(len(X)), self._scaled, self.device)
            output = logits(self.module_, inputs, self.batch_size).cpu()
        if output.shape != (len(X), len(self.classes_)):
            cause = f"gives {tuple(output.shape[1:])} outputs for {len(self.classes_)} classes"
            raise ValueError(f"the model {cause}. It must give one logit for each")
        return output.double().softmax(dim=1).numpy()

    def predict(self, X: Array) -> Array:
        """From (n_trials, ...) to labels (n_trials,)."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _scaled(self, X: Array) -> Array:
        scaled = np.subtract(X, self.mean_, out=np.empty(X.shape, np.float32), casting="same_kind")
        scaled /= self.scale_.astype(np.float32)
        return scaled

    def _cure(self) -> str:
        return f"Lower the network's batch_size from {self.batch_size}, or --jobs"


def _scaling(X: Array, rows: Array, kind: Kind) -> tuple[Array, Array]:
    """The mean and the spread of each channel or feature. Covariances get one factor."""
    if "covariances" in kind:
        return np.zeros(1), np.array([np.mean([np.abs(X[row]).max() for row in rows]) or 1])
    columns = (X[row].reshape(X.shape[1], -1) for row in rows)
    moments = np.array([(own.mean(axis=1), own.var(axis=1)) for own in columns])
    means, variances = moments.swapaxes(0, 1)
    spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    spread = np.where(spread > 1e-9 * spread.max(), spread, 1)
    shape = (-1, *[1] * (X.ndim - 2))
    return means.mean(axis=0).reshape(shape), spread.reshape(shape)
