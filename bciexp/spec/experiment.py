"""An experiment as plain data, with every default spelled out, so that it can run again.

An `ExperimentSpec` is stored with each result, one for each scored dataset. Its JSON form is itself
a valid experiment file, and the other classes here are the sections of that file. In tuning, a
*study* is one hyperparameter search, and a *search trial* is one set of values that it tries.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from bciexp.errors import SettingError
from bciexp.migrations.experiments import EXPERIMENT_FORMAT, current_experiment_in_about
from bciexp.settings import Count, Positive, check_fields, json_safe
from bciexp.spec.pipelines import PipelineSpec, read_pipeline

ALL_DATASETS = "all"
RESERVED_NAMES = (ALL_DATASETS, "pipeline", "mean", "mean_rank")
"""No dataset may have these names, because the summary tables use them as labels."""

_COSTS = ("n_channels", "latency")  # the objectives that a search minimises
_DEFAULT_TRIALS = 50
_Objectives = Annotated[
    tuple[str, ...],
    # A single name is read as a list of one. The second argument is the type for the JSON Schema.
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value, str | list[str]),
    Field(min_length=1, description="a list such as [accuracy, n_channels]"),
]


@dataclass(frozen=True)
class SectionSpec:
    """A section that names a registered class and gives its settings, as JSON values."""

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        return cls(values["name"], {key: value for key, value in values.items() if key != "name"})

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, **json_safe(self.settings)}


class DatasetSpec(SectionSpec):
    """One dataset of an experiment. ``name`` is the registered one, such as ``physionet``."""

    @property
    def alias(self) -> str | None:
        """The name that the experiment file gives the dataset under the key ``as``, if any."""
        return self.settings.get("as")

    @property
    def table_name(self) -> str:
        """The name that it has in the result tables."""
        return self.alias or self.name

    @property
    def root(self) -> str | None:
        """The dataset's folder. None means the default; a saved model also stores None."""
        return self.settings.get("root")

    @property
    def subjects(self) -> list[int | str]:
        """The subjects that were used. Empty in a saved model, which does not store them."""
        return list(self.settings.get("subjects") or ())

    @property
    def renamed_classes(self) -> dict[str, str | None]:
        """Maps each class that the file renames to its new name, or to None if it is dropped."""
        classes = self.settings.get("classes")
        return dict(classes) if isinstance(classes, Mapping) else {}


class ParadigmSpec(SectionSpec):
    """The paradigm, with the defaults of its dataset filled in."""

    @property
    def band(self) -> list[float] | None:
        """The default band in Hz, or None for no filter."""
        return self.settings.get("band")

    @property
    def window(self) -> list[float]:
        """The default window, in seconds from the cue."""
        return list(self.settings["window"])

    @property
    def causal(self) -> bool:
        return bool(self.settings.get("causal"))

    @property
    def pairs(self) -> bool:
        """Whether each pair of classes is scored on its own."""
        return bool(self.settings.get("pairs"))

    @property
    def gap(self) -> float | None:
        """The seconds that must lie between a training trial and a test trial."""
        return self.settings.get("gap")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """How to search.

    Parameters
    ----------
    trials : the maximum number of search trials in a study; by default 50, or the whole of a grid
    seconds : the time after which a study starts no new search trial
    inner_folds : the maximum number of cross-validation folds that score a search trial
    sampler : what proposes the settings
    pruner : what ends a hopeless search trial after some of its folds
    objectives : a metric; for `bciexp tune`, it may be followed by n_channels or latency
    per_subject : for `bciexp tune`, one study for each subject
    storage : a folder for Optuna's journal files, or an Optuna storage URL; by default in the cache
    """

    trials: Count | None = None
    seconds: Positive | None = None
    inner_folds: Annotated[int, Field(ge=2)] = 5
    sampler: Literal["tpe", "random", "grid", "nsga2"] = "tpe"
    pruner: Literal["median", "wilcoxon"] | None = None
    objectives: _Objectives = ("accuracy",)
    per_subject: bool = False
    storage: str | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        costs = self.objectives[1:]
        if len(set(costs) & set(_COSTS)) < len(costs):
            cause = f"after the metric may come {' and '.join(_COSTS)}, once each"
            raise SettingError(cause, "objectives")
        if costs and self.pruner:
            raise SettingError("cannot prune with several objectives. Remove one of them", "pruner")

    @property
    def metric(self) -> str:
        return self.objectives[0]

    @property
    def most_trials(self) -> int | None:
        """The budget of search trials, or None if only the time or the grid ends a study."""
        if self.trials is None and self.seconds is None and self.sampler != "grid":
            return _DEFAULT_TRIALS
        return self.trials

    @property
    def method(self) -> tuple[object, ...]:
        """Everything that decides which search trials a study runs, except for its budget."""
        return self.inner_folds, self.sampler, self.pruner, self.objectives

    def for_folds(self) -> "Tuning":
        """Return the tuning for nested cross-validation: the metric alone, and not per subject."""
        return replace(self, objectives=self.objectives[:1], per_subject=False)

    def to_json(self) -> dict[str, Any]:
        return dict(json_safe(vars(self)))


@dataclass(frozen=True, kw_only=True)
class Published:
    """The ``published`` section: a paper's results, to show beside the measured ones.

    Parameters
    ----------
    dataset : the dataset that the paper used. On any other, or a simulated one, nothing is shown.
    evaluation : if given, the paper's results are shown only under this evaluation
    figures : for each pipeline, the paper's numbers or texts by name. The key ``classes`` names the
        pair of classes that they are for; ``classes: best`` means the pair that scores highest.
    note : why the measured figures may differ
    """

    dataset: str
    evaluation: str | None = None
    figures: Annotated[
        dict[str, dict[str, float | str]],
        Field(description="a mapping such as {csp_lda: {accuracy: 0.7}}"),
    ]
    note: str = ""

    def __post_init__(self) -> None:
        check_fields(self)


USUAL_MARGIN = 0.02
"""The difference in score within which two pipelines count as equivalent, by default."""


@dataclass(frozen=True, kw_only=True)
class ExperimentSpec:
    """The experiment that scored one dataset. docs/experiments.md explains each section.

    Attributes
    ----------
    datasets : the scored dataset and, under ``cross_dataset``, the training datasets
    test : the statistical test that compares pipelines
    reference : the pipeline that is compared with each other one, or None to compare all pairs
    margin : the greatest difference in score at which two pipelines count as equivalent
    controls : the checks that try to decode the classes from non-brain signals
    replay : the settings for decoding the test runs as a simulated stream, if that was done
    tuning : None if no pipeline has a search
    chosen_on : in a file that `bciexp tune` wrote, hashes of the data that it was tuned on
    """

    name: str
    datasets: tuple[DatasetSpec, ...]
    paradigm: ParadigmSpec
    evaluation: SectionSpec
    seed: int
    shuffle_labels: bool
    metric: str
    test: str
    controls: list[str]
    pipelines: Mapping[str, PipelineSpec]
    reference: str | None = None
    margin: float = USUAL_MARGIN
    replay: Mapping[str, Any] | None = None
    tuning: Tuning | None = None
    published: Published | None = None
    chosen_on: list[str] = field(default_factory=list)

    @property
    def tested_dataset(self) -> DatasetSpec:
        if len(self.datasets) == 1:
            return self.datasets[0]
        tested_names = self.evaluation.settings["test"]  # the setting of cross_dataset
        return next(dataset for dataset in self.datasets if dataset.table_name in tested_names)

    @property
    def training_datasets(self) -> list[DatasetSpec]:
        """The other datasets, which trained the pipelines under ``cross_dataset``."""
        return [dataset for dataset in self.datasets if dataset is not self.tested_dataset]

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Read the experiment of a record that this or any earlier release wrote."""
        values = current_experiment_in_about(stored)
        return cls(
            name=values["name"],
            datasets=read_datasets(values["dataset"]),
            paradigm=ParadigmSpec.from_json(values["paradigm"]),
            evaluation=SectionSpec.from_json(values["evaluation"]),
            seed=values["seed"],
            shuffle_labels=values["shuffle_labels"],
            metric=values["metric"],
            test=values["test"],
            reference=values.get("reference"),
            margin=values.get("margin", USUAL_MARGIN),
            controls=values["controls"],
            pipelines={name: read_pipeline(entry) for name, entry in values["pipelines"].items()},
            replay=values.get("replay"),
            tuning=Tuning(**values["tuning"]) if "tuning" in values else None,
            published=Published(**values["published"]) if "published" in values else None,
            chosen_on=values.get("chosen_on", []),
        )

    def to_json(self) -> dict[str, Any]:
        """Return the experiment in the form of an experiment file."""
        datasets = [dataset.to_json() for dataset in self.datasets]
        values = {
            "format": EXPERIMENT_FORMAT,
            "name": self.name,
            "dataset": datasets if len(datasets) > 1 else datasets[0],
            "paradigm": self.paradigm.to_json(),
            "evaluation": self.evaluation.to_json(),
            "seed": self.seed,
            "shuffle_labels": self.shuffle_labels,
            "metric": self.metric,
            "test": self.test,
            "controls": self.controls,
            "pipelines": {name: pipeline.to_json() for name, pipeline in self.pipelines.items()},
        }
        optional_sections = {
            "reference": self.reference,
            "margin": self.margin != USUAL_MARGIN and self.margin,
            "replay": self.replay,
            "tuning": self.tuning and vars(self.tuning),
            "published": self.published and vars(self.published),
            "chosen_on": self.chosen_on,
        }
        values |= {key: section for key, section in optional_sections.items() if section}
        return dict(json_safe(values))


def read_datasets(section: Any) -> tuple[DatasetSpec, ...]:
    """Read the ``dataset`` section of a record, which is one mapping or a list of them."""
    entries = section if isinstance(section, list) else [section]
    return tuple(map(DatasetSpec.from_json, entries))
