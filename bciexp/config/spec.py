"""An experiment, checked as far as it can be without its data."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, cast

from pydantic import BeforeValidator, Field

from bciexp.config.datasets import Data, DatasetEntry, parse_datasets
from bciexp.config.estimators import own_by_name
from bciexp.config.paradigms import ScoredDataset, matched_dataset, parse_paradigm, scored_dataset
from bciexp.config.pipelines import Pipelines, parse_pipelines
from bciexp.config.sections import parse_section
from bciexp.data.recording import Subject
from bciexp.datasets.dataset import Dataset
from bciexp.errors import Place, Problem, Problems, SettingError, listing, under
from bciexp.evaluation import EVALUATIONS, Evaluation
from bciexp.evaluation.across import CrossDataset
from bciexp.evaluation.controls import CONTROLS
from bciexp.evaluation.holdout import Holdout
from bciexp.evaluation.metrics import METRICS
from bciexp.migrations.experiments import current_experiment
from bciexp.online.options import Replay
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.tree import Pipeline
from bciexp.results.comparisons import TESTS
from bciexp.serialising import json_safe
from bciexp.settings import Seed, Setting, from_settings, has_key, match_key, shown
from bciexp.spec.experiment import (
    ExperimentSpec,
    ParadigmSpec,
    Published,
    SectionSpec,
    Tuning,
    read_datasets,
)
from bciexp.tuning.space import TunedPipeline, tuned_in

FORMAT = 2
_Name = Annotated[
    str, Field(pattern=r"^\S[^\n]{0,199}$", description="a line of 1 to 200 characters")
]
_Replay = Annotated[
    bool | dict[str, Any] | None,
    Field(description="true, false, or settings such as {every: 0.25}"),
]


def _one_of(names: Iterable[str]) -> Any:
    """In any letter case."""
    choice = cast(Any, Literal)[tuple(names)]
    return Annotated[choice, BeforeValidator(lambda text: str(text).strip().casefold())]


def _some_of(names: Iterable[str]) -> Any:
    """All, none, a list of them, or just one."""
    words = Field(description=f"true, false, or a list of {listing(names)}")
    return Annotated[bool | cast(Any, list)[_one_of(names)] | _one_of(names), words]


SECTIONS = {
    "format": Setting(
        Annotated[Literal[1, 2], Field(description="1 or 2, or bciexp needs an upgrade")], FORMAT
    ),
    "name": Setting(_Name),
    "dataset": Setting(Any, None),
    "paradigm": Setting(Any, None),
    "evaluation": Setting(Any, "within_subject"),
    "seed": Setting(Seed, 0),
    "shuffle_labels": Setting(bool, False),
    "metric": Setting(_one_of(METRICS) | None, None),
    "test": Setting(_one_of(TESTS), "t"),
    "controls": Setting(_some_of(CONTROLS), True),
    "replay": Setting(_Replay, None),
    "pipelines": Setting(Any, None),
    "tuning": Setting(dict[str, Any] | None, None),
    "published": Setting(dict[str, Any] | None, None),
    "chosen_on": Setting(list[str], []),
}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """What to run on one dataset.

    Attributes
    ----------
    others : under ``cross_dataset``, the datasets that train
    skipped : for each pipeline that does not suit it, why
    optional : the names of the pipelines that may suit no dataset
    notes, remarks : the warnings so far, and the lines for "What was read"
    metric : None until the classes' shares in the data have chosen it, for the searches too
    replay : resolved, if the test runs are to be replayed. If False, `fit` chooses no threshold.
    chosen_on : for a file that `bciexp tune` wrote, the subjects' data that chose its settings
    places : where each pipeline stands in the file
    sections : the name and the settings of the paradigm and the evaluation
    """

    name: str
    entry: DatasetEntry
    others: Sequence[DatasetEntry]
    paradigm: Paradigm
    evaluation: Evaluation
    seed: int
    shuffle_labels: bool
    metric: str | None
    test: str
    controls: list[str]
    replay: Replay | Literal[False] | None
    pipelines: tuple[Pipeline, ...]
    skipped: Mapping[str, Sequence[Problem]]
    optional: Collection[str]
    tuning: Tuning
    published: Published | None
    chosen_on: list[str]
    notes: Sequence[str]
    remarks: Sequence[str]
    places: tuple[Place, ...]
    sections: Mapping[str, Mapping[str, Any]]

    @property
    def dataset(self) -> Dataset:
        return self.entry.dataset

    @property
    def entries(self) -> list[DatasetEntry]:
        """All the datasets that it reads, in the order of the file."""
        return sorted([self.entry, *self.others], key=lambda entry: entry.place)

    def spec(self, subjects: Mapping[str, Sequence[Subject]]) -> ExperimentSpec:
        """Return the experiment as a record holds it. ``subjects`` are by the dataset's name."""
        datasets = [
            entry.section | {"subjects": subjects[entry.dataset.name]} for entry in self.entries
        ]
        tuning = replace(self.tuning, trials=self.tuning.most_trials)
        return ExperimentSpec(
            name=self.name,
            datasets=read_datasets(json_safe(datasets)),
            paradigm=ParadigmSpec.from_json(json_safe(self.sections["paradigm"])),
            evaluation=SectionSpec.from_json(json_safe(self.sections["evaluation"])),
            seed=self.seed,
            shuffle_labels=self.shuffle_labels,
            metric=self.metric or self.tuning.metric,
            test=self.test,
            controls=self.controls,
            pipelines={pipeline.name: pipeline.spec for pipeline in self.pipelines},
            replay=json_safe(vars(self.replay)) if self.replay else None,
            tuning=Tuning(**tuning.to_json()) if self.tuned else None,
            published=self.published,
            chosen_on=self.chosen_on,
        )

    def resolved(self, subjects: Mapping[str, Sequence[Subject]]) -> dict[str, Any]:  # SHIM
        return self.spec(subjects).to_json()

    @property
    def windows(self) -> list[tuple[float, float]]:
        """What each pipeline reads around a cue, with the extremes of a search."""
        return [variant.span for pipeline in self.pipelines for variant in pipeline.variants()]

    @property
    def tuned(self) -> list[TunedPipeline]:
        """The pipelines, and the members of ensembles, that have a study of their own."""
        found: dict[str, TunedPipeline] = {}
        for tuned in (tuned for pipeline in self.pipelines for tuned in tuned_in(pipeline)):
            found.setdefault(tuned.name, tuned)
        return list(found.values())


def parse(values: Any, default_name: str, data: Data, own: Sequence[Any] = ()) -> list[Experiment]:
    """Check an experiment whole, and raise one `SettingError` with all its faults.

    There is an `Experiment` for each dataset that is scored.
    """
    if not isinstance(values, Mapping):
        found = "is empty" if values is None else f"holds {shown(values)}"
        raise SettingError(f"{found}, not `key: value` lines. `bciexp init` writes an example")
    problems = Problems()
    top = {key: setting.default for key, setting in SECTIONS.items()}
    top["name"] = default_name
    for key, value in current_experiment(values).items():
        with problems.under(key):
            name = match_key(key, SECTIONS, "section")
            top[name] = SECTIONS[name].check(value)

    entries, evaluation, scored = list[DatasetEntry](), None, list[ScoredDataset]()
    with problems.under("evaluation"):
        evaluation = parse_section(EVALUATIONS, top["evaluation"], Evaluation)
    with problems.under("replay"):
        if top["replay"] not in (None, False):
            given = {} if top["replay"] is True else top["replay"]
            top["replay"] = from_settings(Replay, given)
    # Some official test parts have no trials of their own, and are there to be replayed.
    opens_test = bool(top["replay"] and evaluation and isinstance(evaluation[1], Holdout))
    with problems.under("dataset"):
        entries = parse_datasets(top["dataset"], data, problems, opens_test)
    with problems.under():
        scored = _scored_datasets(entries, top["paradigm"], evaluation and evaluation[1])
    # Without a dataset, the other sections are still searched for faults.
    paradigms, pipelines = [dataset.paradigm for dataset in scored], []
    with problems.under():
        paradigms = paradigms or [parse_paradigm(top["paradigm"], "motor_imagery")[1]]
    for paradigm in paradigms or [Paradigm()]:
        with problems.under("pipelines"):
            pipelines.append(parse_pipelines(top["pipelines"], paradigm, own_by_name(own)))
    if top["metric"] is None and any(paradigm.has_rare_target for paradigm in paradigms):
        top["metric"] = "roc_auc"
    with problems.under("tuning"):
        given = top["tuning"] or {}
        if top["metric"] and not has_key(given, "objectives"):
            given = {**given, "objectives": [top["metric"]]}
        top["tuning"] = from_settings(Tuning, given)
        if top["tuning"].metric not in METRICS:
            cause = f"must start with one of {listing(METRICS)}, not {top['tuning'].metric!r}"
            raise SettingError(cause, "objectives")
        if has_key(given, "objectives"):
            top["metric"] = top["metric"] or top["tuning"].metric
    with problems.under("published"):
        if given := top["published"]:
            top["published"] = from_settings(Published, given)
    problems.raise_any()
    assert evaluation is not None
    return [_experiment(top, *pair, *evaluation) for pair in zip(scored, pipelines, strict=True)]


def _scored_datasets(
    entries: Sequence[DatasetEntry], paradigm: Any, evaluation: Evaluation | None
) -> list[ScoredDataset]:
    problems, scored = Problems(), []
    if isinstance(evaluation, CrossDataset) and len(entries) > 1:
        named = {entry.dataset.name: entry for entry in entries}
        with under("evaluation"):
            sides = evaluation.sides(list(named))
        for tested, others in sides.items():
            with problems.under():
                scored.append(matched_dataset(named[tested], [named[n] for n in others], paradigm))
    else:
        for entry in entries:
            with problems.under():
                scored.append(scored_dataset(entry, paradigm))
    problems.raise_any()
    return scored


def _experiment(
    top: Mapping[str, Any],
    scored: ScoredDataset,
    pipelines: Pipelines,
    name: str,
    evaluation: Evaluation,
) -> Experiment:
    if scored.others:
        trained = [other.dataset.name for other in scored.others]
        sides: dict[str, Any] = {"test": [scored.entry.dataset.name], "train": trained}
        evaluation = replace(evaluation, **sides)
    replay = top["replay"] and resolved_replay(top["replay"], scored.paradigm, scored.entry.dataset)
    return Experiment(
        name=top["name"],
        entry=scored.entry,
        others=scored.others,
        paradigm=scored.paradigm,
        evaluation=evaluation,
        seed=top["seed"],
        shuffle_labels=top["shuffle_labels"],
        metric=top["metric"],
        test=top["test"],
        controls=_chosen_controls(top["controls"]),
        replay=replay,
        pipelines=tuple(pipelines.places),
        skipped=pipelines.skipped,
        optional=pipelines.optional,
        tuning=top["tuning"],
        published=top["published"] or None,
        chosen_on=top["chosen_on"],
        notes=scored.notes,
        remarks=scored.remarks,
        places=tuple(("pipelines", *place) for place in pipelines.places.values()),
        sections={
            "paradigm": {"name": scored.paradigm_name, **vars(scored.paradigm)},
            "evaluation": {"name": name, **vars(evaluation)},
        },
    )


def resolved_replay(replay: Replay, paradigm: Paradigm, dataset: Dataset) -> Replay:
    """``paradigm`` is resolved."""
    assert paradigm.classes is not None and paradigm.window is not None
    window_end = max(dataset.window[1], paradigm.window[1])
    with under("replay"):
        return replay.resolved(
            paradigm.classes, dataset.task_s, window_end, is_erp=paradigm.is_evoked
        )


def _chosen_controls(given: bool | str | list[str]) -> list[str]:
    if isinstance(given, bool):
        return list(CONTROLS) if given else []
    return [name for name in CONTROLS if name in ([given] if isinstance(given, str) else given)]
