"""The step ``network``: a neural network as the last step of a pipeline.

The other modules of this package import torch, which takes seconds, so methods import them lazily.
``codes`` are class indices. A *voter* is one of the ``votes`` networks that a step trains.
``files`` are those of pretrained weights, if there are any.
"""

import copy
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from bciexp.code_trace import trace_code
from bciexp.dsp import Array
from bciexp.dsp.arrays import slices
from bciexp.errors import SettingError
from bciexp.hashing import digest
from bciexp.neural.architectures import (
    TrialFormat,
    build_model,
    checked_options,
    is_our_model,
    model_maker,
)
from bciexp.neural.augmentation import auto_segments, build_augmentation, checked_augmentations
from bciexp.neural.devices import memory_advice
from bciexp.neural.intake import InputUnit, Intake, needs_of, plan_intake
from bciexp.neural.training_plan import Schedule, TrainingPlan
from bciexp.neural.weight_files import WeightFiles, find_weights
from bciexp.paradigms.layout import DataKind, Layout
from bciexp.pipeline.context import clock, credit, run_context
from bciexp.pipeline.step import Given, PersonalClassifier, Reference
from bciexp.progress_events import OneOf, within
from bciexp.settings import Count, NonNegative, Positive

if TYPE_CHECKING:
    from bciexp.neural.trainee import Trainee
    from bciexp.neural.training_data import ScaledTrials

_T_TIME_CITATION = "T-TIME: Li, Wang, Luo, Ding and Wu, IEEE TBME 71(2), 2024"
_BRAINDECODE_CITATION = "braindecode: Schirrmeister and others, Human Brain Mapping 38(11), 2017"
_EEGNET_CITATION = "EEGNet: Lawhern and others, J. Neural Eng. 15(5), 2018"
_MODEL_CITATIONS = {
    "eegnet": _EEGNET_CITATION,
    "fasteegnet": _EEGNET_CITATION,
    "fastshallowconvnet": "ShallowConvNet: Schirrmeister and others, Hum. Brain Mapp. 38, 2017",
    "attentionbasenet": "BaseNet: Wimpff, Gizzi, Zerfowski and Yang, J. Neural Eng. 21(3), 2024",
    "eegtcnet": "EEG-TCNet: Ingolfsson and others, IEEE SMC, 2020",
    "atcnet": "ATCNet: Altaheri, Muhammad and Alsulaiman, IEEE Trans. Ind. Inform. 19(2), 2023",
    "tcformer": "TCFormer: Altaheri, Karray and Karimi, Scientific Reports 15, 2025",
}
_RECOMBINING_CITATION = "recombined segments: Lotte, Proceedings of the IEEE 103(6), 2015"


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
    model : a braindecode model, LogPowerNet, FastEEGNet, FastShallowConvNet or CSPNet; from Python,
        also an nn.Module or its class
    options : further arguments of the model
    min_steps : the training lasts for as many epochs as make this many gradient steps
    min_epochs : and for at least this many passes over the training trials
    epochs : a fixed number of passes, in the place of min_steps and min_epochs
    batch_size : the maximum number of trials in a batch; every epoch uses every trial
    learning_rate : the peak learning rate
    weight_decay : AdamW's weight decay
    schedule : how the learning rate changes over the epochs
    validation : the share of the training fold held out for early stopping, as whole subjects or
        sessions if the evaluation has them; auto is 0.2 if that gives 50 trials, and else none
    patience : stop after this many validations without a higher accuracy. One follows each epoch,
        or without `epochs` the first that ends 10 or more gradient steps after the last
    class_weight : balanced weighs classes by their rarity
    recombine : half of the trials of a batch are cut into this many segments of time, and take each
        from a random trial of their class; auto is 8 with fewer than 250 trials, and else none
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
    curves_ : the first voter's training loss, and any validation loss and accuracy, by ``epoch``
    best_epoch_ : the epoch whose weights are kept, from 1
    """

    takes = ("signals", "covariances", "band covariances", "features")
    is_network = True
    needs_occlusion = True
    runs_other_code = True  # the model may be third-party code
    phrase = "trained {model} with AdamW for {training}"

    model: Annotated[Any, Field(description="a model's name")] = "EEGNet"
    options: dict[str, Any] | None = None
    min_steps: Count = 600
    min_epochs: Count = 30
    epochs: Count | None = None
    batch_size: Count = 32
    learning_rate: Positive = 0.003
    weight_decay: NonNegative = 0.01
    schedule: Schedule = "cosine"
    validation: Annotated[float, Field(gt=0, lt=1)] | Literal["auto"] | None = "auto"
    patience: Count = 15
    class_weight: Literal["balanced"] | None = "balanced"
    recombine: Annotated[int, Field(ge=2, le=64)] | Literal["auto"] | None = None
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
        for name in ("recombine", "augment"):
            if getattr(self, name) and layout.kind != "signals":
                raise SettingError(f"works on signals, not on {layout.kind}. Remove it", name)
        for name in ("freeze", "pretrained_unit", "pretrained_on"):
            if getattr(self, name) and self.pretrained is None:
                advice = "Set `pretrained`, or remove it"
                raise SettingError(f"is for pretrained weights. {advice}", name)
        return super().layout_after(layout)

    def load_libraries(self) -> None:
        """Import torch and the model, and check the names of its options and augmentations."""
        import_module("bciexp.neural.training")
        checked_options(model_maker(self.model), self.options or {})
        checked_augmentations(self.augment or {})

    def fit(self, X: Array, y: Array, groups: Array | None = None) -> Self:
        """Fit on ``X`` (n_trials, ...), with labels and any groups (n_trials,)."""
        from bciexp.neural.resuming import TrainingCheckpoint
        from bciexp.neural.training_data import mean_and_scale, validation_mask

        self.classes_, codes = np.unique(y, return_inverse=True)
        self.shape_ = X.shape[1:]
        is_validation = validation_mask(codes, groups, self.validation, self.random_state)

        files = None if self.pretrained is None else find_weights(os.fspath(self.pretrained))
        self._plan_intake(files)
        training_rows = np.flatnonzero(~is_validation)
        self.mean_, self.scale_ = mean_and_scale(X, training_rows, self.kind, self._intake)
        with self._seeded_context():
            self.module_ = self._module_from(files) if files else self.new_module()
            trainees = self._trainees(X, codes, is_validation)
            for trainee in trainees:
                trainee.initialise()

        checkpoint_key = self._checkpoint_key(X, codes, is_validation, files)
        if checkpoint_key and (drafts := run_context().drafts):
            for number, trainee in enumerate(trainees):
                trainee.checkpoint = TrainingCheckpoint(drafts, digest(checkpoint_key, number))
        first = trainees[0]  # only its curves are recorded, and only it is pruned by them
        first.on_epoch = self.on_epoch
        self._train(trainees)
        self.curves_, self.best_epoch_ = first.state.curves, first.kept_epoch
        return self

    def probabilities(self, X: Array) -> Array:
        from bciexp.neural.modules.networks import require_logit_for_each
        from bciexp.neural.training import predict_logits

        with self._seeded_context():
            logits = predict_logits(
                self.module_, self._inputs(X), self.device, self.batch_size
            ).cpu()
        require_logit_for_each(logits, len(X), len(self.classes_))
        return logits.double().softmax(dim=1).numpy()

    def calibrated(self, X: Array, y: Array) -> Self:
        """Return a copy that is fine-tuned on one person's trials (n_trials, ...) and labels."""
        personal = copy.copy(self)
        personal.module_ = copy.deepcopy(self.module_)
        if self.recombine == "auto":  # it is for training from the start
            personal.recombine = None
        with within(is_inner_fit=True):
            no_validation = np.zeros(len(X), bool)
            trainees = personal._trainees(X, np.searchsorted(self.classes_, y), no_validation)
        for trainee in trainees:
            trainee.plan = replace(
                trainee.plan,
                epochs=self.fine_tune_epochs,
                learning_rate=self.learning_rate * self.fine_tune_rate,
                keeps_statistics=True,  # too few trials to update the batch norms
            )
        self._train(trainees)
        return personal

    def updated_reference(
        self, reference: Reference | None, X: Array, n_segments: int
    ) -> Reference:
        from bciexp.neural.adapting import lower_entropy, update_statistics

        n_rows = n_segments if self.adapt == "entropy" else self.batch_size
        inputs = self._inputs(X)
        batches = (inputs.read(span, self.device) for span in slices(len(X), n_rows))
        update = lower_entropy if self.adapt == "entropy" else update_statistics
        with self._seeded_context():
            return update(self.module_, reference, batches)

    def with_reference(self, reference: Reference) -> Self:
        from bciexp.neural.adapting import adapted_copy

        adapted = copy.copy(self)
        adapted.module_ = adapted_copy(self.module_, reference)
        adapted.adapt = None
        return adapted

    def curves(self) -> dict[str, list[float]]:
        """Return `curves_`, with ``kept`` marking the epoch whose weights are kept."""
        is_kept: list[float] = [epoch == self.best_epoch_ for epoch in self.curves_["epoch"]]
        return self.curves_ | {"kept": is_kept}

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
        if model.casefold() in _MODEL_CITATIONS:
            citations.append(_MODEL_CITATIONS[model.casefold()])
        if settings.get("recombine"):
            citations.append(_RECOMBINING_CITATION)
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

    def _trainees(self, X: Array, codes: Array, is_validation: Array) -> list["Trainee"]:
        """Make a trainee of each voter. Only the first one's progress is shown as the fit's."""
        from bciexp.neural.modules.networks import voters
        from bciexp.neural.trainee import Trainee

        inputs = self._inputs(X)
        trainees = []
        for number, module in enumerate(voters(self.module_)):
            fields = {"is_inner_fit": True} if number else {}
            with within(vote=OneOf(number, self.votes), **fields):
                trainee = Trainee(
                    module=module,
                    device=self.device,
                    trials=inputs,
                    training_rows=np.flatnonzero(~is_validation),
                    validation_rows=np.flatnonzero(is_validation),
                    validation_codes=codes[is_validation],
                    plan=self._plan(codes[~is_validation], number),
                )
            trainees.append(trainee)
        return trainees

    def _plan(self, codes: Array, voter_number: int) -> TrainingPlan:
        counts = np.bincount(codes, minlength=len(self.classes_))
        class_weights = np.ones(len(counts))
        if self.class_weight:  # balanced as in scikit-learn; a class without trials keeps 1
            np.divide(counts.mean(), counts, out=class_weights, where=counts > 0)
        n_segments = self.recombine
        if n_segments == "auto":
            n_segments = auto_segments(len(codes))
        return TrainingPlan(
            codes=codes,
            class_weights=class_weights,
            seed=self.random_state,
            voter=voter_number,
            epochs=self.epochs,
            min_steps=self.min_steps,
            min_epochs=self.min_epochs,
            most_in_batch=self.batch_size,
            learning_rate=self.learning_rate,
            weight_decay=self.weight_decay,
            schedule=self.schedule,
            label_smoothing=self.label_smoothing,
            patience=self.patience,
            augmentation=build_augmentation(
                self.augment or {}, n_segments, self.sfreq, self.channels
            ),
        )

    def _train(self, trainees: Sequence["Trainee"]) -> None:
        from bciexp.neural.training import train

        # Other fits may run while this one waits, so it must not hold the global generators.
        with self._memory_advice():
            train(trainees)

    def _checkpoint_key(
        self, X: Array, codes: Array, is_validation: Array, files: WeightFiles | None
    ) -> str:
        """Hash the settings and the training data, or return "" if no checkpoint is to be saved."""
        device_type = self.device.partition(":")[0]  # training may resume on a different GPU
        settings = self.get_params(deep=False) | {"on_epoch": None, "device": device_type}
        if run_context().drafts is None:
            return ""
        start_time = clock()
        trace = trace_code((type(self), settings))  # either may be a user's
        key = digest(trace.key, files and files.content_hash(), codes, is_validation, *X)
        credit(start_time - clock())  # subtracts the hashing from the reported fit time
        return "" if trace.gap else key

    @contextmanager
    def _seeded_context(self) -> Iterator[None]:
        """Seed the random generators, and add advice to out-of-memory errors."""
        from bciexp.neural.resuming import seeded

        with seeded(self.random_state, self.device), self._memory_advice():
            yield

    def _memory_advice(self) -> AbstractContextManager[None]:
        advice = f"Lower the network's batch_size from {self.batch_size}, or --jobs"
        return memory_advice(self.device, advice)

    def _inputs(self, X: Array) -> "ScaledTrials":
        from bciexp.neural.training_data import ScaledTrials

        return ScaledTrials(X, self._scaled)

    def _scaled(self, X: Array) -> Array:
        """Turn trials into the model's input, in float32."""
        intake = self._intake
        if intake:
            X = intake(X)
        scaled = np.subtract(X, self.mean_, out=np.empty(X.shape, np.float32), casting="same_kind")
        scaled /= self.scale_.astype(np.float32)
        return scaled.clip(-intake.limit, intake.limit) if intake and intake.limit else scaled
