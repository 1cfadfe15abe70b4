"""A braindecode network as the last step of a pipeline."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin

from bciexp.dsp import Array
from bciexp.neural.models import build_model, model_class
from bciexp.settings import Count, NonNegative, Positive
from bciexp.steps.base import Given, Step


class Network(ClassifierMixin, Step):
    """A braindecode model, trained with AdamW and a cosine schedule.

    Each channel is standardised by the training fold. Shapes are filled in from the data.

    Parameters
    ----------
    model : the name of a braindecode model
    options : further arguments of the model
    epochs : passes over the training fold
    batch_size : the most trials in a batch; every trial trains in every epoch
    learning_rate : at the first step
    weight_decay : AdamW's

    Attributes
    ----------
    module_ : the trained ``torch.nn.Module``
    losses_ : the mean training loss of each epoch
    """

    gives = "labels"

    def __init__(
        self,
        *,
        model: str = "EEGNet",
        options: dict[str, Any] | None = None,
        epochs: Count = 20,
        batch_size: Count = 32,
        learning_rate: Positive = 0.003,
        weight_decay: NonNegative = 0.01,
        sfreq: Given[float | None] = None,
        random_state: Given[int] = 0,
    ) -> None:
        self.model = model
        self.options = options
        self.epochs = epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.sfreq = sfreq
        self.random_state = random_state

    def load_libraries(self) -> None:
        model_class(self.model, self.options or {})

    def fit(self, X: Array, y: Array) -> Self:
        from bciexp.neural import training

        self.classes_, targets = np.unique(y, return_inverse=True)
        self.mean_, self.scale_ = _channel_statistics(X)
        with training.seeded(self.random_state):
            self.module_ = build_model(
                self.model, self.options or {}, X.shape[1:], len(self.classes_), self.sfreq
            )
            self.losses_ = training.train(
                self.module_,
                self._scaled(X),
                targets,
                epochs=self.epochs,
                batch_size=self.batch_size,
                learning_rate=self.learning_rate,
                weight_decay=self.weight_decay,
            )
        return self

    def predict_proba(self, X: Array) -> Array:
        from bciexp.neural import training

        return training.probabilities(self.module_, self._scaled(X), self.batch_size)

    def predict(self, X: Array) -> Array:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _scaled(self, X: Array) -> Array:
        scaled = np.subtract(X, self.mean_, out=np.empty(X.shape, np.float32), casting="same_kind")
        scaled /= self.scale_
        return scaled


def _channel_statistics(X: Array) -> tuple[Array, Array]:
    """Each channel's mean and standard deviation, as columns. Flat channels get a scale of 1."""
    mean = X.mean(axis=(0, 2))[:, None]
    deviation = np.array([X[:, channel].std() for channel in range(X.shape[1])])[:, None]
    return mean, np.where(deviation > 1e-9 * deviation.max(), deviation, 1)
