"""The step ``network``: a neural network as the last step of a pipeline.

The other modules of this package import torch, which takes seconds, so methods import them lazily.
``codes`` are class indices. A *voter* is one of the ``votes`` networks that a step trains.
``files`` are those of pretrained weights, if there are any.
"""

import copy
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from bciexp.dsp import Array
from bciexp.errors import SettingError
from bciexp.hashing import digest
from bciexp.neural.architectures import (
    TrialFormat,
    build_model,
    checked_options,
    is_our_model,
    model_maker,
)
from bciexp.neural.devices import memory_advice
from bciexp.neural.intake import InputUnit, Intake, needs_of, plan_intake
from bciexp.neural.weight_files import WeightFiles, find_weights
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.context import clock, credit, run_context
from bciexp.pipeline.step import Given, PersonalClassifier, Reference
from bciexp.progress_events import OneOf, within
from bciexp.settings import Count, NonNegative, Positive, is_json

if TYPE_CHECKING:
    from bciexp.neural.training import Trainer
    from bciexp.neural.training_data import Batches, LabelledBatches

_T_TIME_CITATION = "T-TIME: Li, Wang, Luo, Ding and Wu, IEEE TBME 71(2), 2024"
_EEGNET_CITATION = "EEGNet: Lawhern and others, J. Neural Eng. 15(5), 2018"
_BRAINDECODE_CITATION = "braindecode: Schirrmeister and others, Human Brain Mapping 38(11), 2017"
_SEEDS_PER_VOTER = 1000  # keeps the voters' augmentation seeds apart


def _names_as_mapping(value: Any) -> Any:
    return dict.fromkeys(map(str, value)) if isinstance(value, list) else value


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


_Augment = Annotated[
    dict[str, dict[str, Any] | None],
    BeforeValidator(_names_as_mapping, list[str] | dict[str, Any]),
    Field(description="a list of names, or a mapping from names to arguments"),
]
_HubIdOrFolder = Annotated[
    str,
    BeforeValidator(_path_as_text, str),
    Field(min_length=1, description="a hub id or a folder"),
]


@dataclass(kw_only=True, eq=False, repr=False)
class Network(PersonalClassifier):
    """Train a torch model with AdamW, and keep the weights of its best epoch.

    Each channel is standardised with training statistics. Shapes are filled in from the data.

    Parameters
    ----------
    model : a braindecode model, FastEEGNet, CSPNet or LogPowerNet; from Python, also an nn.Module
        or its class
    options : further arguments of the model
    epochs : the maximum number of passes over the training trials
    batch_size : the maximum number of trials in a batch; every epoch uses every trial
    learning_rate : the peak learning rate
    weight_decay : AdamW's weight decay
    schedule : how the learning rate changes over the epochs
    validation : the share of the training fold held out for early stopping, as whole subjects or
        sessions if the evaluation has them; auto is 0.2 if that gives 50 trials, and else none
    patience : stop after this many epochs without a higher validation accuracy
    class_weight : balanced weighs classes by their rarity
    augment : braindecode's augmentations, by default each with a probability of 0.5
    label_smoothing : the share of each label that is spread over all the classes
    votes : how many networks are trained from different random starts; their probabilities are
        averaged
    adapt : how to adapt to the test subject's unlabelled trials. batch_norm uses their statistics,
        and entropy minimises the prediction entropy of the last 8 trials after each trial (T-TIME)
    fine_tune_epochs : the passes over a person's calibration trials, after training on the others
    fine_tune_rate : the learning rate of fine-tuning, as a share of learning_rate
    pretrained : a hub id or a folder with a braindecode model's weights. The model gets a new head,
        and the trials are converted to the rate, unit and channels of its pretraining
    freeze : whether the pretrained weights stay as they are; if not, they learn at a tenth of
        learning_rate
    pretrained_unit : the input unit of the pretrained weights, if it is not the model's usual one
    pretrained_on : the datasets used in pretraining; it overrides bciexp's own list for the model,
        and the model card

    Attributes
    ----------
    module_ : the trained ``torch.nn.Module``
    curves_ : each epoch's training loss, and any validation loss and accuracy, of the first voter
    best_epoch_ : the epoch whose weights are kept, from 1
    """

    takes = ("signals", "covariances", "band covariances", "features")
    is_network = True
    needs_occlusion = True
    runs_other_code = True  # the model may be third-party code
    phrase = "trained {model} with AdamW for {training}"

    model: Annotated[Any, Field(description="a model's name")] = "EEGNet"
    options: dict[str, Any] | None = None
    epochs: Count = 30
    batch_size: Count = 32
    learning_rate: Positive = 0.003
    weight_decay: NonNegative = 0.01
    schedule: Literal["cosine", "warmup_cosine", "constant"] = "cosine"
    validation: Annotated[float, Field(gt=0, lt=1)] | Literal["auto"] | None = "auto"
    patience: Count = 15
    class_weight: Literal["balanced"] | None = "balanced"
    augment: _Augment | None = None
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    votes: Annotated[int, Field(ge=1, le=100)] = 1
    adapt: Literal["batch_norm", "entropy"] | None = None
    fine_tune_epochs: Count = 10
    fine_tune_rate: Positive = 0.3
    pretrained: _HubIdOrFolder | None = None
    freeze: bool = False
    pretrained_unit: InputUnit | None = None
    pretrained_on: list[str] | None = None
    kind: Given[DataKind] = "signals"
    channels: Given[Sequence[str] | None] = None
    sfreq: Given[float | None] = None
    device: Given[str] = "cpu"
    on_epoch: Given[Callable[[int, float], None] | None] = None
    random_state: Given[int] = 0

    def layout_after(self, layout: Layout) -> Layout:
        if isinstance(self.model, str):
            takes_covariances = self.model.casefold() == "cspnet"
            if takes_covariances and "covariances" not in layout.kind:
                advice = "Put 'covariance' or 'filter_bank' first"
                raise SettingError(f"CSPNet takes covariances. {advice}")
            if not takes_covariances and layout.kind != "signals":
                raise SettingError(f"{self.model} takes signals, but gets {layout.kind}")
        if self.augment and layout.kind != "signals":
            raise SettingError(f"works on signals, not on {layout.kind}. Remove it", "augment")
        for name in ("freeze", "pretrained_unit", "pretrained_on"):
            if getattr(self, name) and self.pretrained is None:
                advice = "Set `pretrained`, or remove it"
                raise SettingError(f"is for pretrained weights. {advice}", name)
        return super().layout_after(layout)

    def load_libraries(self) -> None:
        """Import torch and the model, and check the names of its options and augmentations."""
        import torch

        from bciexp.neural.training_data import checked_augmentations

        with warnings.catch_warnings(action="ignore"):
            torch.optim.SGD([torch.zeros(1)])  # triggers torch's slow import of its compiler
        checked_options(model_maker(self.model), self.options or {})
        checked_augmentations(self.augment or {})

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """Fit on ``X`` (n_trials, ...), with labels and any groups (n_trials,)."""
        from bciexp.neural.training_data import mean_and_scale, validation_mask

        self.classes_, codes = np.unique(y, return_inverse=True)
        self.shape_ = X.shape[1:]
        is_validation = validation_mask(codes, groups, self.validation, self.random_state)
        training_rows = np.flatnonzero(~is_validation)
        validation_rows = np.flatnonzero(is_validation)

        files = None if self.pretrained is None else find_weights(os.fspath(self.pretrained))
        self._plan_intake(files)
        self.mean_, self.scale_ = mean_and_scale(X, training_rows, self.kind, self._intake)
        checkpoint_key = self._checkpoint_key(X, codes, is_validation, files)
        with self._seeded_context():
            train = self._labelled(X, codes, training_rows)
            validation = self._labelled(X, codes, validation_rows) if is_validation.any() else None
            self.module_ = self._module_from(files) if files else self.new_module()
            self._train_voters(train, validation, checkpoint_key)
        return self

    def probabilities(self, X: Array) -> Array:
        from bciexp.neural.training import predict_logits

        with self._seeded_context():
            inputs = self._batches(X, np.arange(len(X)))
            logits = predict_logits(self.module_, inputs, self.batch_size).cpu()
        if logits.shape != (len(X), len(self.classes_)):
            cause = f"gives {tuple(logits.shape[1:])} outputs for {len(self.classes_)} classes"
            raise ValueError(f"the model {cause}. It must give one logit for each")
        return logits.double().softmax(dim=1).numpy()

    def calibrated(self, X: Array, y: Array) -> Self:
        """Return a copy that is fine-tuned on one person's trials (n_trials, ...) and labels."""
        from bciexp.neural.modules.networks import voters

        personal = copy.copy(self)
        personal.module_ = copy.deepcopy(self.module_)
        with self._seeded_context(), within(is_inner_fit=True):
            train = self._labelled(X, np.searchsorted(self.classes_, y), np.arange(len(X)))
            for number, module in enumerate(voters(personal.module_)):
                trainer = self._trainer(module, train, number)
                trainer.epochs = self.fine_tune_epochs
                trainer.learning_rate *= self.fine_tune_rate
                trainer.keeps_statistics = True  # too few trials to update the batch norms
                trainer.fit(train, validation=None, patience=self.patience)
        return personal

    def updated_reference(
        self, reference: Reference | None, X: Array, n_segments: int
    ) -> Reference:
        import torch

        from bciexp.neural.adapting import lower_entropy, update_statistics

        with self._seeded_context():
            inputs = self._batches(X, np.arange(len(X)))
            rows = torch.arange(len(X))
            if self.adapt == "entropy":
                trials = (inputs[trial_rows] for trial_rows in rows.split(n_segments))
                return lower_entropy(self.module_, reference, trials)
            batches = (inputs[batch_rows] for batch_rows in rows.split(self.batch_size))
            return update_statistics(self.module_, reference, batches)

    def with_reference(self, reference: Reference) -> Self:
        from bciexp.neural.adapting import adapted_copy

        adapted = copy.copy(self)
        adapted.module_ = adapted_copy(self.module_, reference)
        adapted.adapt = None
        return adapted

    def curves(self) -> dict[str, list[float]]:
        """Return `curves_`, with ``kept`` marking the epoch whose weights are kept."""
        epochs = range(1, len(self.curves_["train_loss"]) + 1)
        return self.curves_ | {"kept": [epoch == self.best_epoch_ for epoch in epochs]}

    def fitted_state(self) -> dict[str, Any]:
        """Return the fitted attributes, with the module replaced by its weights as arrays."""
        tensors = self.module_.state_dict()
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        return super().fitted_state() | {"module_": arrays}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        import torch

        from bciexp.neural.resuming import seeded

        super().restore_state(state)
        with seeded(self.random_state), warnings.catch_warnings(action="ignore"):
            self.module_ = self.new_module()
        tensors = {name: torch.tensor(array) for name, array in state["module_"].items()}
        self.module_.load_state_dict(tensors)
        self.module_.to(self.device)  # a module may make its tensors only as it loads them

    @classmethod
    def adapts_with(cls, settings: Mapping[str, Any]) -> bool:
        return settings.get("adapt") is not None

    @classmethod
    def settings_for_labels(cls, settings: Mapping[str, Any]) -> tuple[str, ...]:
        return "fine_tune_epochs", "fine_tune_rate"

    @classmethod
    def files_hash(cls, settings: Mapping[str, Any]) -> str:
        pretrained = settings.get("pretrained")
        return find_weights(pretrained).content_hash() if pretrained else ""

    @classmethod
    def citations_for(cls, settings: Mapping[str, Any]) -> Sequence[str]:
        model = str(settings.get("model", ""))
        # A user's module is stored as its repr, which is not an identifier.
        is_from_braindecode = model.isidentifier() and not is_our_model(model)
        citations = list(cls.citations)
        if settings.get("adapt") == "entropy":
            citations.append(_T_TIME_CITATION)
        if model.casefold() in ("eegnet", "fasteegnet"):
            citations.append(_EEGNET_CITATION)
        if is_from_braindecode or settings.get("augment"):
            citations.append(_BRAINDECODE_CITATION)
        return citations

    def _plan_intake(self, files: WeightFiles | None) -> None:
        """Set ``intake_``: any conversion of the trials' channels, rate, unit or length."""
        if files is not None and str(self.model).casefold() == "interpolatedbiot":
            cause = "BIOT's weights take bipolar channels, which interpolation does not give"
            raise SettingError(f"{cause}. Use BIOT, which gets them made from yours", "model")
        trial_format = TrialFormat(self.shape_, self.sfreq, self.channels)
        config = files.config if files else None
        intake, _ = plan_intake(needs_of(self.model), config, self.options or {}, trial_format)
        if intake is not None:
            self.intake_ = asdict(replace(intake, unit=self.pretrained_unit or intake.unit))
        if files is not None:
            from bciexp.neural.pretrained import saved_options

            self.saved_options_ = saved_options(model_maker(self.model), files.config)

    @property
    def _intake(self) -> Intake | None:
        return Intake(**self.intake_) if hasattr(self, "intake_") else None

    def new_module(self) -> Any:
        """Make an untrained module for the fitted shapes, on the device."""
        return self._module_from(files=None)

    def _module_from(self, files: WeightFiles | None) -> Any:
        from bciexp.neural.modules.networks import Vote

        voters = [self._new_voter(files) for _ in range(self.votes)]
        return (Vote(voters) if len(voters) > 1 else voters[0]).to(self.device)

    def _new_voter(self, files: WeightFiles | None) -> Any:
        from bciexp.neural import pretrained

        maker = model_maker(self.model)
        trial_format = TrialFormat(self.shape_, self.sfreq, self.channels)
        if intake := self._intake:
            trial_format = intake.output_format
        is_pretrained = self.pretrained is not None
        saved = pretrained.python_options(maker, self.saved_options_) if is_pretrained else None
        module = build_model(maker, self.options or {}, trial_format, len(self.classes_), saved)
        pretrained.mark_frozen_batch_norms(module)
        if files is not None:
            needs, channels = needs_of(self.model), trial_format.channels
            self.new_parameters_ = pretrained.load_weights(module, files, needs, channels)
        if is_pretrained:
            # A restored model has no `files`, but has `new_parameters_` from its saved state.
            loaded = dict(module.named_parameters()).keys() - set(self.new_parameters_)
            if self.freeze:
                pretrained.freeze(module, loaded)
            else:
                pretrained.slow_down(module, loaded)
        return module

    def _train_voters(
        self, train: "LabelledBatches", validation: "LabelledBatches | None", checkpoint_key: str
    ) -> None:
        """Train each voter. Only the first voter's curves and best epoch are recorded."""
        import torch

        from bciexp.neural.modules.networks import CSPNet, voters
        from bciexp.neural.resuming import TrainingCheckpoint

        for number, module in enumerate(voters(self.module_)):
            if isinstance(module, CSPNet):  # it starts from the closed-form solution
                all_rows = torch.arange(len(train.inputs))
                module.fit(train.inputs[all_rows], train.targets.to(self.device))
            trainer = self._trainer(module, train, number)
            if checkpoint_key and (drafts := run_context().drafts):
                trainer.checkpoint = TrainingCheckpoint(drafts, digest(checkpoint_key, number))
            with within(vote=OneOf(number, self.votes)):
                if number == 0:
                    self.best_epoch_ = trainer.fit(
                        train, validation, patience=self.patience, on_epoch=self.on_epoch
                    )
                    self.curves_ = trainer.curves
                else:
                    with within(is_inner_fit=True):
                        trainer.fit(train, validation, patience=self.patience)

    def _trainer(self, module: Any, train: "LabelledBatches", voter_number: int) -> "Trainer":
        from bciexp.neural.training import Trainer
        from bciexp.neural.training_data import build_augmentations

        counts = train.targets.bincount(minlength=len(self.classes_))
        # Balanced weights, as in scikit-learn. A class without trials gets 1.
        class_weights = (len(train.targets) / (len(counts) * counts)).where(counts > 0, 1)
        seed = self.random_state + _SEEDS_PER_VOTER * voter_number
        return Trainer(
            module,
            epochs=self.epochs,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
            weight_decay=self.weight_decay,
            schedule=self.schedule,
            class_weights=class_weights.to(self.device) if self.class_weight else None,
            augmentations=build_augmentations(self.augment or {}, self.sfreq, self.channels, seed),
            label_smoothing=self.label_smoothing,
        )

    def _checkpoint_key(
        self, X: Array, codes: Array, is_validation: Array, files: WeightFiles | None
    ) -> str:
        """Hash the settings and the training data, or return "" if no checkpoint is to be saved."""
        device_type = self.device.partition(":")[0]  # training may resume on a different GPU
        settings = self.get_params(deep=False) | {"on_epoch": None, "device": device_type}
        # A user's subclass or module cannot be hashed.
        if run_context().drafts is None or type(self) is not Network or not is_json(settings):
            return ""
        start_time = clock()
        key = digest(settings, files and files.content_hash(), codes, is_validation, *X)
        credit(start_time - clock())  # subtracts the hashing from the reported fit time
        return key

    @contextmanager
    def _seeded_context(self) -> Iterator[None]:
        """Seed the random generators, and add advice to out-of-memory errors."""
        from bciexp.neural.resuming import seeded

        advice = f"Lower the network's batch_size from {self.batch_size}, or --jobs"
        with seeded(self.random_state, self.device), memory_advice(self.device, advice):
            yield

    def _labelled(self, X: Array, codes: Array, rows: Array) -> "LabelledBatches":
        import torch

        from bciexp.neural.training_data import LabelledBatches

        return LabelledBatches(self._batches(X, rows), torch.from_numpy(codes[rows]))

    def _batches(self, X: Array, rows: Array) -> "Batches":
        from bciexp.neural.training_data import Batches

        return Batches(X, rows, self._scaled, self.device)

    def _scaled(self, X: Array) -> Array:
        """Turn trials into the model's input, in float32."""
        intake = self._intake
        if intake:
            X = intake(X)
        scaled = np.subtract(X, self.mean_, out=np.empty(X.shape, np.float32), casting="same_kind")
        scaled /= self.scale_.astype(np.float32)
        return scaled.clip(-intake.limit, intake.limit) if intake and intake.limit else scaled
