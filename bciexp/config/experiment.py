"""An experiment, checked as far as it can be without reading its recordings.

`parse` takes the loaded YAML of an experiment file, and returns an `Experiment` for each dataset
that is scored. The larger sections are checked in modules of their own. `bciexp.experiment` runs
the result.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self, cast

from pydantic import BeforeValidator, Field

from bciexp.config.dataset_section import DataFolders, DatasetEntry, parse_datasets
from bciexp.config.paradigm_section import ScoredDataset, parse_paradigm, scored_datasets
from bciexp.config.pipeline_section import PipelineSection, parse_pipelines
from bciexp.data.recording import Subject
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import source_of
from bciexp.errors import Place, Problem, Problems, SettingError, listing, under
from bciexp.evaluation import EVALUATIONS, Evaluation
from bciexp.evaluation.across import CrossDataset, Holdout
from bciexp.evaluation.controls import CONTROLS
from bciexp.evaluation.metrics import METRICS
from bciexp.findings import Finding
from bciexp.migrations.experiments import EXPERIMENT_FORMAT, current_experiment
from bciexp.online.rule import Replay
from bciexp.own_names import OwnCode
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.tree import Pipeline
from bciexp.results.comparisons import TESTS
from bciexp.settings import (
    Seed,
    check_settings,
    from_settings,
    has_key,
    json_safe,
    match_key,
    settings_of,
    shown,
)
from bciexp.spec.experiment import (
    USUAL_MARGIN,
    ExperimentSpec,
    ParadigmSpec,
    Published,
    SectionSpec,
    Tuning,
    read_datasets,
)
from bciexp.tuning.tuned import TunedPipeline, tuned_in, with_searches


def _one_of(names: Iterable[str]) -> Any:
    """Make a pydantic type that accepts one of these names, in any letter case."""
    choice = cast(Any, Literal)[tuple(names)]
    return Annotated[choice, BeforeValidator(lambda text: str(text).strip().casefold())]


# A field's description tells the user, in an error message, what is expected.
_Format = Annotated[Literal[1, 2], Field(description="1 or 2, or bciexp needs an upgrade")]
_Name = Annotated[
    str, Field(pattern=r"^\S[^\n]{0,199}$", description="a line of 1 to 200 characters")
]
_Metric: Any = _one_of(METRICS)
_Test: Any = _one_of(TESTS)
_Margin = Annotated[
    float, Field(gt=0, lt=0.5, description="a difference in score, such as 0.02 for 2 points")
]
_Control: Any = _one_of(CONTROLS)
_Controls = Annotated[
    bool | list[_Control] | _Control,
    Field(description=f"true, false, or a list of {listing(CONTROLS)}"),
]
_ReplaySection = Annotated[
    bool | dict[str, Any] | None,
    Field(description="true, false, or settings such as {every: 0.25}"),
]


@dataclass(frozen=True, kw_only=True)
class Sections:
    """The top-level keys of an experiment file. Those of the type ``Any`` are checked later."""

    format: _Format = EXPERIMENT_FORMAT
    name: _Name
    dataset: Any = None
    paradigm: Any = None
    evaluation: Any = "within_subject"
    seed: Seed = 0
    shuffle_labels: bool = False
    metric: _Metric | None = None
    test: _Test = "t"
    reference: _Name | None = None
    margin: _Margin = USUAL_MARGIN
    controls: _Controls = True
    replay: _ReplaySection = None
    pipelines: Any = None
    tuning: dict[str, Any] | None = None
    published: dict[str, Any] | None = None
    chosen_on: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """What to run on one dataset.

    Attributes
    ----------
    entry : the scored dataset, with its subjects and settings
    others : the training datasets of a ``cross_dataset`` evaluation; otherwise empty
    paradigm_spec, evaluation_spec : those two sections as plain data, to store with the results
    metric : None if the file names none. It is then chosen by the class balance of the data.
    reference : the pipeline that is compared with each other one, or None to compare all pairs
    margin : the greatest difference in score at which two pipelines count as equivalent
    replay : the settings for decoding the test runs as a simulated stream. With None (not in the
        file) or False there is no replay. False also keeps `bciexp fit` from tuning a threshold.
    place_of : for each pipeline's name, its path of keys in the file
    skipped : for each pipeline that does not suit this dataset, the reasons
    optional : the pipelines that may be skipped on every dataset without an error
    chosen_on : for a file that `bciexp tune` wrote, hashes of the data that it was tuned on
    given_sources : the text of the files of ``--code``, and of those that they import, by name
    """

    name: str
    entry: DatasetEntry
    others: Sequence[DatasetEntry]
    paradigm: Paradigm
    paradigm_spec: ParadigmSpec
    evaluation: Evaluation
    evaluation_spec: SectionSpec
    seed: int
    shuffle_labels: bool
    metric: str | None
    test: str
    reference: str | None
    margin: float
    controls: list[str]
    replay: Replay | Literal[False] | None
    pipelines: tuple[Pipeline, ...]
    place_of: Mapping[str, Place]
    skipped: Mapping[str, Sequence[Problem]]
    optional: Collection[str]
    tuning: Tuning
    published: Published | None
    chosen_on: list[str]
    findings: tuple[Finding, ...]
    given_sources: Mapping[str, bytes]

    @property
    def dataset(self) -> Dataset:
        return self.entry.dataset

    @property
    def entries(self) -> list[DatasetEntry]:
        """All the datasets that it reads, in the order of the file."""
        return sorted([self.entry, *self.others], key=lambda entry: entry.place)

    @property
    def windows(self) -> list[tuple[float, float]]:
        """The (start, end) seconds that each pipeline reads, including its searched variants."""
        return [variant.span for pipeline in self.pipelines for variant in pipeline.variants()]

    @property
    def tuned(self) -> list[TunedPipeline]:
        """The pipelines, and the members of ensembles, that have a hyperparameter search."""
        by_name: dict[str, TunedPipeline] = {}
        for pipeline in self.pipelines:
            for tuned in tuned_in(pipeline):
                by_name.setdefault(tuned.name, tuned)
        return list(by_name.values())

    def with_metric(self, metric: str) -> Self:
        """Return a copy that ranks and tunes by this metric, unless the file names a metric."""
        if self.metric:
            return self
        return replace(self, metric=metric, tuning=replace(self.tuning, objectives=(metric,)))

    def with_searches(self, change: Callable[[TunedPipeline], Pipeline]) -> Self:
        """Return a copy in which each search, at any depth, is what a function makes of it."""
        return replace(self, pipelines=with_searches(self.pipelines, change))

    def with_preset(self, name: str) -> Self:
        """Return the experiment with this preset as its only pipeline."""
        [pipeline] = parse_pipelines(name, self.paradigm, user_code={}).pipelines
        return replace(self, pipelines=(pipeline,), place_of={pipeline.name: ()})

    def spec(self, subjects: Mapping[str, Sequence[Subject]]) -> ExperimentSpec:
        """Return the experiment as plain data, to store. ``subjects`` are by dataset name."""
        datasets = [
            entry.section
            | ({} if entry.is_given else source_of(entry.dataset).decided_settings())
            | {"subjects": subjects[entry.dataset.name]}
            for entry in self.entries
        ]
        # Store the default number of search trials too, unless some search has another default.
        tuning = self.tuning
        if not any(tuned.space.usual_trials for tuned in self.tuned):
            tuning = replace(tuning, trials=tuning.most_trials)
        pipelines = {pipeline.name: pipeline.spec for pipeline in self.pipelines}
        return ExperimentSpec(
            name=self.name,
            datasets=read_datasets(json_safe(datasets)),
            paradigm=self.paradigm_spec,
            evaluation=self.evaluation_spec,
            seed=self.seed,
            shuffle_labels=self.shuffle_labels,
            metric=self.metric or self.tuning.metric,
            test=self.test,
            # `fit` keeps one pipeline, which need not be the reference.
            reference=self.reference if self.reference in (*pipelines, *self.skipped) else None,
            margin=self.margin,
            controls=self.controls,
            pipelines=pipelines,
            replay=json_safe(vars(self.replay)) if self.replay else None,
            # `to_json` removes any password from the storage URL.
            tuning=Tuning(**tuning.to_json()) if self.tuned else None,
            published=self.published,
            chosen_on=self.chosen_on,
        )


def parse(
    values: Any, default_name: str, data: DataFolders, user_code: OwnCode | None = None
) -> list[Experiment]:
    """Check an experiment, and return an `Experiment` for each dataset that is scored.

    All faults are raised together, as one `SettingError`: ``problems.under(key)`` records an error
    in its block, and execution continues after the block.
    """
    if not isinstance(values, Mapping):
        content = "is empty" if values is None else f"holds {shown(values)}"
        raise SettingError(f"{content}, not `key: value` lines. `bciexp init` writes an example")
    user_code = OwnCode() if user_code is None else user_code
    problems = Problems()
    sections = _check_sections(current_experiment(values), default_name, problems)

    evaluation_name, evaluation = "", None
    with problems.under("evaluation"):
        evaluation_name, evaluation = EVALUATIONS.build(sections.evaluation, Evaluation, user_code)
    replay: Replay | Literal[False] | None = None
    with problems.under("replay"):
        replay = _parse_replay(sections.replay)

    entries: list[DatasetEntry] = []
    with problems.under("dataset"):
        # Some official test sets are continuous recordings without trials. They are read only if a
        # holdout evaluation will replay them.
        reads_test_part = sections.replay not in (None, False) and isinstance(evaluation, Holdout)
        entries = parse_datasets(
            sections.dataset, data, user_code, problems, reads_test_part=reads_test_part
        )
    all_scored: list[ScoredDataset] = []
    with problems.under():
        all_scored = scored_datasets(entries, sections.paradigm, evaluation)

    paradigms = [scored.paradigm for scored in all_scored]
    if not paradigms:  # the datasets have a fault, but the pipelines can still be checked
        unresolved = Paradigm()  # stays if the paradigm has a fault too
        with problems.under():
            _, unresolved = parse_paradigm(sections.paradigm, "motor_imagery")
        paradigms = [unresolved]
    pipeline_sections: list[PipelineSection] = []
    for paradigm in paradigms:
        with problems.under("pipelines"):
            pipeline_sections.append(parse_pipelines(sections.pipelines, paradigm, user_code))

    reference = sections.reference
    if reference and pipeline_sections:
        names = [name for each in pipeline_sections for name in (*each.place_of, *each.skipped)]
        with problems.under("reference"):
            reference = match_key(reference, dict.fromkeys(names), "pipeline")

    metric = sections.metric
    if metric is None and any(paradigm.has_rare_target for paradigm in paradigms):
        metric = "roc_auc"
    with problems.under("tuning"):
        tuning = _parse_tuning(sections.tuning or {}, metric)
        if not metric and has_key(sections.tuning, "objectives"):
            metric = tuning.metric  # the first objective
    with problems.under("published"):
        published = from_settings(Published, sections.published) if sections.published else None
    problems.raise_any()

    assert evaluation is not None  # or `raise_any` would have raised
    experiments = []
    for scored, pipeline_section in zip(all_scored, pipeline_sections, strict=True):
        if scored.others and isinstance(evaluation, CrossDataset):  # narrow it to this dataset
            training_names = [other.dataset.name for other in scored.others]
            evaluation = replace(evaluation, test=[scored.entry.dataset.name], train=training_names)
        experiment = Experiment(
            name=sections.name,
            entry=scored.entry,
            others=scored.others,
            paradigm=scored.paradigm,
            paradigm_spec=ParadigmSpec(scored.paradigm_name, json_safe(vars(scored.paradigm))),
            evaluation=evaluation,
            evaluation_spec=SectionSpec(evaluation_name, json_safe(vars(evaluation))),
            seed=sections.seed,
            shuffle_labels=sections.shuffle_labels,
            metric=metric,
            test=sections.test,
            reference=reference,
            margin=sections.margin,
            controls=_chosen_controls(sections.controls),
            replay=replay and resolved_replay(replay, scored.paradigm, scored.entry.dataset),
            pipelines=tuple(pipeline_section.pipelines),
            place_of=pipeline_section.place_of,
            skipped=pipeline_section.skipped,
            optional=pipeline_section.optional,
            tuning=tuning,
            published=published,
            chosen_on=sections.chosen_on,
            findings=(*scored.findings, *pipeline_section.findings),
            given_sources=user_code.sources,
        )
        experiments.append(experiment)
    return experiments


def resolved_replay(replay: Replay, paradigm: Paradigm, dataset: Dataset) -> Replay:
    """Fill in the defaults of ``replay`` that depend on a resolved paradigm and its dataset."""
    assert paradigm.classes is not None and paradigm.window is not None
    window_end = max(dataset.window[1], paradigm.window[1])
    with under("replay"):
        return replay.resolved(
            paradigm.classes, dataset.task_s, window_end, is_erp=paradigm.is_evoked
        )


def _check_sections(values: Mapping[str, Any], default_name: str, problems: Problems) -> Sections:
    """Check the top-level keys. A faulty key is recorded in ``problems``, and gets its default."""
    allowed = settings_of(Sections)
    checked: dict[str, Any] = {"name": default_name}
    for key, value in values.items():
        with problems.under(key):
            name = match_key(key, allowed, "section")
            checked[name] = allowed[name].check(value)
    return Sections(**checked)


def _parse_replay(section: bool | Mapping[str, Any] | None) -> Replay | Literal[False] | None:
    if section is None or section is False:
        return section
    return from_settings(Replay, {} if section is True else section)


def _parse_tuning(section: Mapping[str, Any], metric: str | None) -> Tuning:
    """Check the ``tuning`` section, whose objective is by default the experiment's metric."""
    if metric and not has_key(section, "objectives"):
        section = {**section, "objectives": [metric]}
    settings = check_settings(settings_of(Tuning), section)
    if (first := settings["objectives"][0]) not in METRICS:
        raise SettingError(
            f"must start with one of {listing(METRICS)}, not {first!r}", "objectives"
        )
    return Tuning(**settings)


def _chosen_controls(section: bool | str | list[str]) -> list[str]:
    if isinstance(section, bool):
        return list(CONTROLS) if section else []
    wanted = [section] if isinstance(section, str) else section
    return [name for name in CONTROLS if name in wanted]
