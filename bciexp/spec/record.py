"""The record of what was run: the experiment, the data and the code.

Results, MLflow runs, tuning studies and model files all store a `Record`, and expose its JSON as
``about``. A record describes one scored dataset. `launch_json` merges the records of all the
datasets of a *launch*, which is one invocation of bciexp.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self, cast

from cachetools import cached
from pydantic import Field, PlainSerializer, PlainValidator, TypeAdapter

from bciexp.hashing import digest
from bciexp.migrations.experiments import current_about
from bciexp.settings import json_safe
from bciexp.spec.experiment import ExperimentSpec, Tuning
from bciexp.spec.pipelines import PipelineSpec, StepDescription, read_pipeline

# How pydantic serialises a field: by the value's `to_json`, or as the dict of its attributes.
_VIA_TO_JSON = PlainSerializer(lambda spec: spec.to_json())
_VIA_VARS = PlainSerializer(lambda value: json_safe(vars(value)))
_CODE_KEYS = ("code_fingerprint", "versions", "git_commit", "git_dirty", "own_code")
_NO_COMMON_VALUE: Any = object()


@dataclass(frozen=True, kw_only=True)
class TrainingDataset:
    """The data used from one training dataset, in a ``cross_dataset`` evaluation."""

    n_subjects: int
    n_trials: int
    window: list[float]


@dataclass(frozen=True, kw_only=True)
class Differences:
    """How one pipeline's stored run differs from the shared experiment. None means it does not."""

    seed: int | None = None
    tuning: Annotated[Tuning, _VIA_VARS] | None = None
    replay: dict[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a reader needs to understand and repeat an experiment on one dataset.

    A field that has its default is left out of the JSON.

    Attributes
    ----------
    n_subjects, n_trials : the counts of the scored dataset
    trained_on : under ``cross_dataset``, the training datasets by name
    skipped : for each pipeline that does not suit the dataset, the reason
    conditions : the table columns that tell variants of the evaluation apart, such as ``classes``
    stored_cut : whether the dataset's files hold epochs, not continuous recordings
    reading : the report's lines on how the files were read
    descriptions : the description of each user-defined step, for reports made without its class
    own_code : the `digest` of each of the user's files of code, by its relative name
    own_sources : the text of those files. It is not in the JSON, so only a new record has it.
    n_reused : how many folds came from the cache, if this is the record of a run
    unlogged : whether the results could be neither logged to MLflow nor kept for a later upload
    differences : by pipeline. It is filled when one report combines runs from several launches.
    """

    experiment: Annotated[ExperimentSpec, PlainValidator(ExperimentSpec.from_json), _VIA_TO_JSON]
    simulated: bool
    n_subjects: int
    n_trials: int
    trained_on: dict[str, TrainingDataset] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    classes: list[str]
    citation: str
    n_folds: int
    conditions: list[str]
    channels: list[str]
    sfreq: float
    stored_cut: bool
    data_fingerprint: str
    reading: list[str] = field(default_factory=list)
    descriptions: dict[str, Annotated[StepDescription, _VIA_VARS]] = field(default_factory=dict)
    code_fingerprint: str
    versions: dict[str, str]
    git_commit: str | None
    git_dirty: bool | None
    own_code: dict[str, str] = field(default_factory=dict)
    own_sources: Annotated[dict[str, bytes], Field(exclude=True)] = field(
        default_factory=dict, compare=False, repr=False
    )
    n_reused: int | None = None
    unlogged: bool = False
    differences: dict[str, Differences] = field(default_factory=dict)

    @property
    def dataset_name(self) -> str:
        """The name of the scored dataset in the result tables."""
        return self.experiment.tested_dataset.table_name

    def experiment_of(self, pipeline: str) -> ExperimentSpec:
        """Return the experiment with the seed, tuning and replay that one pipeline ran with."""
        differences = vars(self.differences.get(pipeline, Differences()))
        changes = {key: value for key, value in differences.items() if value is not None}
        return replace(self.experiment, **changes)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """Read what this or any earlier release stored. Unknown keys are ignored."""
        return cast(Self, _adapter(cls).validate_python(current_about(stored)))

    def to_json(self) -> dict[str, Any]:
        return dict(_adapter(type(self)).dump_python(self, exclude_defaults=True))


@dataclass(frozen=True, kw_only=True)
class StoredTrial:
    """The shape of the epochs in a dataset's files. ``cue`` is the index of the cue's sample."""

    n_samples: int
    cue: int
    sfreq: float


@dataclass(frozen=True, kw_only=True)
class ModelRecord(Record):
    """The record of a fitted model.

    Attributes
    ----------
    pipeline : the fitted pipeline, with each search replaced by its best value
    measured : figures of the fit, such as ``fit_s`` and ``n_train``
    task_s : how many seconds a task lasted in the training data
    stored_trial : if the training files held epochs of one shape, that shape
    training_marks : hashes of the training trials, by which the model recognises them
    replay : the rule by which the model turns a stream of predictions into commands
    run_id : its MLflow run
    """

    pipeline: Annotated[PipelineSpec, PlainValidator(read_pipeline), _VIA_TO_JSON]
    measured: dict[str, Any]
    task_s: float | None = None
    stored_trial: StoredTrial | None = None
    training_marks: str | None = None
    replay: dict[str, Any] | None = None
    run_id: str | None = None


@cached({})  # building an adapter is slow
def _adapter(cls: type) -> TypeAdapter[Any]:
    return TypeAdapter(cls)


def launch_json(records: Sequence[Record]) -> dict[str, Any]:
    """Return the ``about`` of a launch, from the record of each dataset that it scored.

    With one dataset, this is its record's JSON. With several, it has the totals, one experiment
    that would run all of them again, and each dataset's own details under ``datasets``.
    """
    json_by_dataset = {record.dataset_name: record.to_json() for record in records}
    first = json_by_dataset[records[0].dataset_name]
    if len(records) == 1:
        return first
    conditions = [column for record in records for column in record.conditions]
    own_code = {name: hashed for record in records for name, hashed in record.own_code.items()}
    unlogged = {"unlogged": True} if any(record.unlogged for record in records) else {}
    return {
        "experiment": _joint_experiment([record.experiment for record in records]),
        "simulated": any(record.simulated for record in records),
        "n_subjects": sum(record.n_subjects for record in records),
        "n_trials": sum(record.n_trials for record in records),
        "n_folds": sum(record.n_folds for record in records),
        "conditions": list(dict.fromkeys(conditions)),
        "data_fingerprint": digest([record.data_fingerprint for record in records]),
        **{key: first[key] for key in _CODE_KEYS if key in first},
        **({"own_code": own_code} if own_code else {}),
        "n_reused": sum(record.n_reused or 0 for record in records),
        "datasets": {name: _dataset_part(about) for name, about in json_by_dataset.items()},
        **unlogged,
    }


def _dataset_part(about: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the part of a record's JSON that is specific to its dataset."""
    sections = {key: about["experiment"][key] for key in ("paradigm", "evaluation")}
    launch_keys = ("experiment", "unlogged", *_CODE_KEYS)
    return sections | {key: value for key, value in about.items() if key not in launch_keys}


def _joint_experiment(experiments: Sequence[ExperimentSpec]) -> dict[str, Any]:
    """Write one experiment file that would run the experiments of all the datasets again."""
    joint = _common_items([experiment.to_json() for experiment in experiments])

    # A pipeline that one dataset skipped is still part of the experiment.
    entries_of: dict[str, list[dict[str, Any]]] = {}
    for experiment in experiments:
        for name, pipeline in experiment.pipelines.items():
            entries_of.setdefault(name, []).append(pipeline.to_json())
    joint["pipelines"] = {name: _common_items(entries) for name, entries in entries_of.items()}

    # A window or classes that differ between the datasets move into each dataset's entry.
    differing_keys = [key for key in ("window", "classes") if key not in joint["paradigm"]]
    test_entries: dict[str, Any] = {}
    training_entries: dict[str, Any] = {}
    unmoved_classes = []
    for experiment in experiments:
        dataset, paradigm = experiment.tested_dataset, experiment.paradigm.to_json()
        entry = dataset.to_json()
        moved = {key: paradigm[key] for key in differing_keys if key not in entry}
        test_entries[dataset.table_name] = entry | moved
        # The entry's key may be taken by a renaming, such as `classes: {T1: left}`. The list of
        # classes then stays in the joint paradigm, which works if all such lists are the same.
        if "classes" in differing_keys and dataset.renamed_classes:
            unmoved_classes.append({"classes": paradigm["classes"]})
        training_entries |= {
            other.table_name: other.to_json() for other in experiment.training_datasets
        }
    joint["paradigm"] = joint["paradigm"] | _common_items(unmoved_classes)
    if training_entries:
        joint["evaluation"] = joint["evaluation"] | {
            "test": list(test_entries),
            "train": list(training_entries),
        }
    only_training = [entry for name, entry in training_entries.items() if name not in test_entries]
    return joint | {"dataset": [*test_entries.values(), *only_training]}


def _common_items(mappings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Keep the items on which all mappings agree. A rerun uses defaults for the others."""
    common = {}
    for key in dict.fromkeys(key for mapping in mappings for key in mapping):
        values = [mapping[key] for mapping in mappings if key in mapping]
        # Keep `tuning` and `replay` even if some datasets lack them, having skipped that work.
        is_shared = len(values) == len(mappings) or key in ("tuning", "replay")
        value = _common_value(values)
        if is_shared and value is not _NO_COMMON_VALUE:
            common[key] = value
    return common


def _common_value(values: Sequence[Any]) -> Any:
    """Return what JSON values agree on. Dicts keep their common items; lists need every item."""
    if all(value == values[0] for value in values):
        return values[0]
    if all(isinstance(value, Mapping) for value in values):
        return _common_items(values)
    if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        merged = [_common_value(column) for column in zip(*values, strict=True)]
        return _NO_COMMON_VALUE if _NO_COMMON_VALUE in merged else merged
    return _NO_COMMON_VALUE
