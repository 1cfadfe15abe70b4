"""A neural network as the last step of a pipeline."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.events import within
from bciexp.hashing import digest
from bciexp.neural.augmentation import build_augmentations, checked_augmentations
from bciexp.neural.devices import memory_advice
from bciexp.neural.intake import Intake, plan_intake, scaling
from bciexp.neural.models import build_model, model_maker, vocabulary_of
from bciexp.neural.needs import Unit, needs_of
from bciexp.neural.validation import validation_mask
from bciexp.neural.weights import Weights, find_weights
from bciexp.paradigms.layout import Kind, Layout
from bciexp.pipeline.context import clock, credit, run_context
from bciexp.pipeline.personal import PersonalClassifier
from bciexp.pipeline.step import Given, Reference
from bciexp.serialising import is_json
from bciexp.settings import Count, NonNegative, Positive

_Augment = Annotated[
    dict[str, dict[str, Any] | None],
    BeforeValidator(
        lambda v: dict.fromkeys(map(str, v)) if isinstance(v, list) else v,
        list[str] | dict[str, Any],
    ),
    Field(description="a list of names, or a mapping from names to arguments"),
]
_HubIdOrFolder = Annotated[
    str,
    BeforeValidator(lambda v: os.fspath(v) if isinstance(v, os.PathLike) else v, str),
    Field(min_length=1, description="a hub id or a folder"),
]


class Network(PersonalClassifier):
    """Train a torch model with AdamW, and keep the weights of its best epoch.

    Each channel is standardised by the trials that train. Shapes are filled in from the data.

    Parameters
    ----------
    model : a braindecode model, FastEEGNet, CSPNet or LogPowerNet; from Python, also an nn.Module
        or its class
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
    label_smoothing : the share of each label that is spread over all the classes
    votes : how many networks are trained from different random starts; their probabilities are
        averaged
    adapt : to the test subject's unlabelled trials. batch_norm takes their statistics, and entropy
        trains on the last 8 after each one (T-TIME)
    fine_tune_epochs : the passes over a person's calibration trials, after training on the others
    fine_tune_rate : the share of learning_rate that those use
    pretrained : a hub id or a folder with a braindecode model's weights. It gets a new head, and
        the trials at the rate, in the unit and with the channels of its pretraining
    freeze : whether the pretrained weights stay as they are; if not, they learn at a tenth of
        learning_rate
    pretrained_unit : what the pretrained weights take, where that is not their model's usual unit
    pretrained_on : the datasets that the pretrained weights have seen, where bciexp's own list for
        their model, or their model card, misleads

    Attributes
    ----------
    module_ : the trained ``torch.nn.Module``
    curves_ : the training loss of each epoch, and any validation loss and accuracy; of the first
        network of a vote
    best_epoch_ : the epoch whose weights are kept, from 1
    """

    is_network = True
    needs_occlusion = True
    runs_other_code = True
    takes = ("signals", "covariances", "band covariances", "features")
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
        label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0,
        votes: Annotated[int, Field(ge=1, le=100)] = 1,
        adapt: Literal["batch_norm", "entropy"] | None = None,
        fine_tune_epochs: Count = 10,
        fine_tune_rate: Positive = 0.3,
        pretrained: _HubIdOrFolder | None = None,
        freeze: bool = False,
        pretrained_unit: Unit | None = None,
        pretrained_on: list[str] | None = None,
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
        self.label_smoothing = label_smoothing
        self.votes = votes
        self.adapt = adapt
        self.fine_tune_epochs = fine_tune_epochs
        self.fine_tune_rate = fine_tune_rate
        self.pretrained = pretrained
        self.freeze = freeze
        self.pretrained_unit = pretrained_unit
        self.pretrained_on = pretrained_on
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
        for name in ("freeze", "pretrained_unit", "pretrained_on"):
            if getattr(self, name) and self.pretrained is None:
                raise SettingError(
                    "is for pretrained weights. Set `pretrained`, or remove it", name
                )
        return super().layout_after(layout)

    def load_libraries(self) -> None:
        model_maker(self.model, self.options or {})
        checked_augmentations(self.augment or {})

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """On ``X`` (n_trials, ...), with labels ``y`` and any ``groups`` (n_trials,)."""
        import torch

        from bciexp.neural.modules import CSPNet
        from bciexp.neural.modules.vote import voters
        from bciexp.neural.resuming import TrainingCheckpoint

        self.classes_, codes = np.unique(y, return_inverse=True)
        is_validation = validation_mask(codes, groups, self.validation, self.random_state)
        weights = None if self.pretrained is None else find_weights(os.fspath(self.pretrained))
        self.shape_ = X.shape[1:]
        self._plan_intake(weights)
        self.mean_, self.scale_ = scaling(
            X, np.flatnonzero(~is_validation), self.kind, self._intake
        )
        key = self._checkpoint_key(X, codes, is_validation, weights)
        with self._running():
            train, validation = (
                self._batches_and_codes(X, codes, mask) for mask in (~is_validation, is_validation)
            )
            self.module_ = self.new_module() if weights is None else self._new_module(weights)
            for number, module in enumerate(voters(self.module_)):
                if isinstance(module, CSPNet):
                    module.fit(train[0][torch.arange(len(train[0]))], train[1].to(self.device))
                trainer = self._trainer(module, train[1], number)
                if key and (drafts := run_context().drafts):
                    trainer.checkpoint = TrainingCheckpoint(drafts, digest(key, number))
                on_epoch = None if number else self.on_epoch
                with within(vote=(number, self.votes), **({"aside": True} if number else {})):
                    best = trainer.fit(train, validation, self.patience, on_epoch)
                if not number:
                    self.best_epoch_, self.curves_ = best, trainer.curves
        return self

    def calibrated(self, X: Array, y: Array) -> Self:
        """A copy that is fine-tuned on one person's trials (n_trials, ...) and their labels."""
        from bciexp.neural.modules.vote import voters

        own, codes = copy.copy(self), np.searchsorted(self.classes_, y)
        own.module_ = copy.deepcopy(self.module_)
        with self._running(), within(aside=True):
            train, none = (
                self._batches_and_codes(X, codes, np.full(len(X), use)) for use in (True, False)
            )
            for number, module in enumerate(voters(own.module_)):
                trainer = self._trainer(module, train[1], number)
                trainer.epochs, trainer.keeps_statistics = self.fine_tune_epochs, True
                trainer.learning_rate *= self.fine_tune_rate
                trainer.fit(train, none, self.patience, None)
        return own

    def curves(self) -> dict[str, list[float]]:
        """`curves_`, with ``kept`` marking the epoch whose weights are kept."""
        epochs = range(1, len(self.curves_["train_loss"]) + 1)
        return self.curves_ | {"kept": [epoch == self.best_epoch_ for epoch in epochs]}

    def fitted_state(self) -> dict[str, Any]:
        weights = self.module_.state_dict()
        arrays = {name: tensor.numpy(force=True) for name, tensor in weights.items()}
        return super().fitted_state() | {"module_": arrays}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        import torch

        from bciexp.neural.seeding import seeded

        super().restore_state(state)
        with seeded(self.random_state), warnings.catch_warnings(action="ignore"):
            self.module_ = self.new_module()
        weights = {name: torch.tensor(array) for name, array in state["module_"].items()}
        self.module_.load_state_dict(weights)
        self.module_.to(self.device)  # a module may make its tensors only as it loads them

    def new_module(self) -> Any:
        """An untrained module of the fitted shapes, on the device."""
        return self._new_module(None)

    def _new_module(self, weights: Weights | None) -> Any:
        """``weights`` are pretrained ones to load. A saved model passes none: it has its own."""
        from bciexp.neural.freezing import note_frozen
        from bciexp.neural.modules.vote import Vote

        shape, sfreq, names, saved = self.shape_, self.sfreq, self.channels, None
        if intake := self._intake:
            shape, sfreq, names = (len(intake.rows), intake.n_times), intake.rates[1], intake.names
        if self.pretrained is not None:
            from bciexp.neural.pretrained import freeze_or_slow_down, load_weights, with_classes

            saved = with_classes(model_maker(self.model, {}), self.saved_options_)
        members, facts = [], (shape, len(self.classes_), sfreq, names, saved)
        for _ in range(self.votes):
            members.append(member := build_model(self.model, self.options or {}, *facts))
            note_frozen(member)
            if weights is not None:
                self.new_parameters_ = load_weights(member, weights, needs_of(self.model), names)
            if self.pretrained is not None:
                freeze_or_slow_down(member, self.new_parameters_, is_frozen=self.freeze)
        return (Vote(members) if len(members) > 1 else members[0]).to(self.device)

    def _plan_intake(self, weights: Weights | None) -> None:
        """Work out how trials become the model's input, for the few models where they differ."""
        needs = needs_of(self.model)
        if weights is None and not needs.needs_whole_patches:
            return
        if weights is not None and str(self.model).casefold() == "interpolatedbiot":
            cause = "BIOT's weights take bipolar channels, which interpolation does not give"
            raise SettingError(f"{cause}. Use BIOT, which gets them made from yours", "model")
        facts = self.shape_, self.sfreq, self.channels, vocabulary_of(needs)
        intake = plan_intake(needs, weights and weights.config, self.options or {}, *facts)[0]
        self.intake_ = asdict(replace(intake, unit=self.pretrained_unit or intake.unit))
        if weights is not None:
            from bciexp.neural.pretrained import saved_options

            self.saved_options_ = saved_options(model_maker(self.model, {}), weights.config)

    @property
    def _intake(self) -> Intake | None:
        return Intake(**self.intake_) if hasattr(self, "intake_") else None

    def _checkpoint_key(
        self, X: Array, codes: Array, is_validation: Array, weights: Weights | None
    ) -> str:
        """A hash of all that a training depends on. Empty if that includes a user's code."""
        settings = self.get_params(deep=False) | {"on_epoch": None, "device": self.device[:3]}
        if run_context().drafts is None or type(self) is not Network or not is_json(settings):
            return ""
        start = clock()
        key = digest(settings, weights and weights.mark, codes, is_validation, *X)
        credit(start - clock())
        return key

    @contextmanager
    def _running(self) -> Iterator[None]:
        from bciexp.neural.seeding import seeded

        cure = f"Lower the network's batch_size from {self.batch_size}, or --jobs"
        with seeded(self.random_state, self.device), memory_advice(self.device, cure):
            yield

    @classmethod
    def files_hash(cls, settings: Mapping[str, Any]) -> str:
        return find_weights(settings["pretrained"]).mark if settings.get("pretrained") else ""

    @classmethod
    def _adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        return settings.get("adapt") is not None

    @classmethod
    def _only_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return "fine_tune_epochs", "fine_tune_rate"

    def _probabilities(self, X: Array) -> Array:
        from bciexp.neural.training import Batches, logits

        with self._running():
            inputs = Batches(X, np.arange(len(X)), self._scaled, self.device)
            output = logits(self.module_, inputs, self.batch_size).cpu()
        if output.shape != (len(X), len(self.classes_)):
            cause = f"gives {tuple(output.shape[1:])} outputs for {len(self.classes_)} classes"
            raise ValueError(f"the model {cause}. It must give one logit for each")
        return output.double().softmax(dim=1).numpy()

    def _updated(self, reference: Reference | None, X: Array, n_segments: int) -> Reference:
        import torch

        from bciexp.neural.adapting import with_less_entropy, with_statistics
        from bciexp.neural.training import Batches

        by_entropy = self.adapt == "entropy"
        with self._running():
            inputs = Batches(X, np.arange(len(X)), self._scaled, self.device)
            parts = torch.arange(len(X)).split(n_segments if by_entropy else self.batch_size)
            adapt = with_less_entropy if by_entropy else with_statistics
            return adapt(self.module_, reference, (inputs[part] for part in parts))

    def _adapted(self, reference: Reference) -> Self:
        from bciexp.neural.adapting import adapted

        own = copy.copy(self)
        own.module_, own.adapt = adapted(self.module_, reference), None
        return own

    def _batches_and_codes(self, X: Array, codes: Array, mask: Array) -> tuple[Any, Any]:
        import torch

        from bciexp.neural.training import Batches

        rows = np.flatnonzero(mask)
        return Batches(X, rows, self._scaled, self.device), torch.from_numpy(codes[rows])

    def _trainer(self, module: Any, targets: Any, number: int) -> Any:
        from bciexp.neural.training import Trainer

        counts = targets.bincount(minlength=len(self.classes_))
        weights = (len(targets) / (len(counts) * counts)).where(counts > 0, 1)
        seed = self.random_state + 1000 * number
        return Trainer(
            module,
            self.epochs,
            self.batch_size,
            self.learning_rate,
            self.weight_decay,
            self.schedule,
            weights.to(self.device) if self.class_weight else None,
            build_augmentations(self.augment or {}, self.sfreq, self.channels, seed),
            self.label_smoothing,
        )

    def _scaled(self, X: Array) -> Array:
        X = intake(X) if (intake := self._intake) else X
        scaled = np.subtract(X, self.mean_, out=np.empty(X.shape, np.float32), casting="same_kind")
        scaled /= self.scale_.astype(np.float32)
        return scaled.clip(-intake.limit, intake.limit) if intake and intake.limit else scaled
