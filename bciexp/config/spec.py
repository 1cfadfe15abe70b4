"""An experiment, checked as far as it can be without its data."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, cast

from pydantic import BeforeValidator, Field

from bciexp.config.estimators import own_by_name
from bciexp.config.pipelines import parse_pipelines
from bciexp.config.unparsing import described_entry
from bciexp.datasets import DATASETS
from bciexp.datasets.base import Dataset
from bciexp.errors import Place, Problems, SettingError, listing, under
from bciexp.evaluation import EVALUATIONS, Evaluation
from bciexp.evaluation.controls import CONTROLS
from bciexp.evaluation.metrics import METRICS
from bciexp.io.recording import Subject
from bciexp.paradigms import PARADIGMS
from bciexp.paradigms.base import Paradigm
from bciexp.pipeline.tree import Pipeline
from bciexp.registry import Registry
from bciexp.results.comparisons import TESTS
from bciexp.results.published import Published
from bciexp.serialising import json_safe
from bciexp.settings import Seed, Setting, check_settings, match_key, settings_of, shown
from bciexp.tuning.options import Tuning
from bciexp.tuning.space import TunedPipeline, tuned_in

T = TypeVar("T")

FORMAT = 1
_Name = Annotated[
    str, Field(pattern=r"^\S[^\n]{0,199}$", description="a line of 1 to 200 characters")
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
    "format": Setting(Annotated[Literal[1], Field(description="1, or bciexp needs an upgrade")], 1),
    "name": Setting(_Name),
    "dataset": Setting(Any, None),
    "paradigm": Setting(Any, None),
    "evaluation": Setting(Any, "within_subject"),
    "seed": Setting(Seed, 0),
    "shuffle_labels": Setting(bool, False),
    "metric": Setting(_one_of(METRICS) | None, None),
    "test": Setting(_one_of(TESTS), "t"),
    "controls": Setting(_some_of(CONTROLS), True),
    "pipelines": Setting(Any, None),
    "tuning": Setting(dict[str, Any] | None, None),
    "published": Setting(dict[str, Any] | None, None),
    "chosen_on": Setting(list[str], []),
}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """What to run.

    Attributes
    ----------
    subjects : None for all that are there
    metric : None until the classes' shares in the data have chosen it
    chosen_on : for a file that `bciexp tune` wrote, the subjects' data that chose its settings
    places : where each pipeline stands in the file
    sections : the name and the settings of the dataset, the paradigm and the evaluation
    """

    name: str
    dataset: Dataset
    subjects: list[Subject] | None
    paradigm: Paradigm
    evaluation: Evaluation
    seed: int
    shuffle_labels: bool
    metric: str | None
    test: str
    controls: list[str]
    pipelines: tuple[Pipeline, ...]
    tuning: Tuning
    published: Published | None
    chosen_on: list[str]
    places: tuple[Place, ...]
    sections: Mapping[str, Mapping[str, Any]]

    def resolved(self, subjects: list[Subject]) -> dict[str, Any]:
        """The experiment as plain values with every default spelled out, ready to run again."""
        values = {
            "format": FORMAT,
            "name": self.name,
            **self.sections,
            "dataset": {**self.sections["dataset"], "subjects": subjects},
            "seed": self.seed,
            "shuffle_labels": self.shuffle_labels,
            "metric": self.metric,
            "test": self.test,
            "controls": self.controls,
            "pipelines": {p.name: described_entry(p) for p in self.pipelines},
        }
        if self.tuned:
            values["tuning"] = vars(self.tuning) | {"trials": self.tuning.most_trials}
        if self.published:
            values["published"] = vars(self.published)
        if self.chosen_on:
            values["chosen_on"] = self.chosen_on
        return dict(json_safe(values))

    @property
    def windows(self) -> list[tuple[float, float]]:
        """What each pipeline reads around a cue, with the extremes of a search."""
        return [variant.span for own in self.pipelines for variant in own.variants()]

    @property
    def tuned(self) -> list[TunedPipeline]:
        """The pipelines, and the members of ensembles, that have a study of their own."""
        found: dict[str, TunedPipeline] = {}
        for tuned in (own for pipeline in self.pipelines for own in tuned_in(pipeline)):
            found.setdefault(tuned.name, tuned)
        return list(found.values())


def parse(
    values: Any, default_name: str, data: str | os.PathLike[str] | None, own: Sequence[Any] = ()
) -> Experiment:
    """Check an experiment whole, and raise one `SettingError` with all its faults."""
    if not isinstance(values, Mapping):
        found = "is empty" if values is None else f"holds {shown(values)}"
        raise SettingError(f"{found}, not `key: value` lines. `bciexp init` writes an example")
    problems = Problems()
    top = {key: setting.default for key, setting in SECTIONS.items()}
    top["name"] = default_name
    for key, value in values.items():
        with problems.under(key):
            name = match_key(key, SECTIONS, "section")
            top[name] = SECTIONS[name].check(value)

    sections: dict[str, dict[str, Any]] = {}
    dataset = paradigm = evaluation = subjects = None
    with problems.under("dataset"):
        dataset, wanted, sections["dataset"] = _parse_dataset(top["dataset"], data)
        with under("subjects"):
            subjects = None if wanted is None else dataset.select_subjects(wanted)
    with problems.under("paradigm"):
        given = top["paradigm"] or {}
        if isinstance(given, Mapping) and "name" not in (str(key).lower() for key in given):
            given = {"name": dataset.paradigm if dataset else "motor_imagery", **given}
        name, paradigm = _parse_section(PARADIGMS, given, Paradigm)
        if dataset is not None:
            paradigm = paradigm.resolved(dataset)
            if len(paradigm.classes or ()) < 2:
                raise SettingError("needs 2 classes or more to tell apart", "classes")
        sections["paradigm"] = {"name": name, **vars(paradigm)}
    with problems.under("evaluation"):
        name, evaluation = _parse_section(EVALUATIONS, top["evaluation"], Evaluation)
        sections["evaluation"] = {"name": name, **vars(evaluation)}
    with problems.under("pipelines"):
        pipelines = parse_pipelines(top["pipelines"], paradigm or Paradigm(), own_by_name(own))
    with problems.under("tuning"):
        given = top["tuning"] or {}
        if top["metric"] and "objectives" not in (str(key).casefold() for key in given):
            given = {**given, "objectives": [top["metric"]]}
        tuning = Tuning(**check_settings(settings_of(Tuning), given))
    with problems.under("published"):
        given = top["published"]
        published = Published(**check_settings(settings_of(Published), given)) if given else None
    problems.raise_any()
    assert dataset is not None and paradigm is not None and evaluation is not None
    return Experiment(
        name=top["name"],
        dataset=dataset,
        subjects=subjects,
        paradigm=paradigm,
        evaluation=evaluation,
        seed=top["seed"],
        shuffle_labels=top["shuffle_labels"],
        metric=top["metric"],
        test=top["test"],
        controls=_chosen_controls(top["controls"]),
        pipelines=tuple(pipelines),
        tuning=tuning,
        published=published,
        chosen_on=top["chosen_on"],
        places=tuple(("pipelines", *place) for place in pipelines.values()),
        sections=sections,
    )


def _chosen_controls(given: bool | str | list[str]) -> list[str]:
    if isinstance(given, bool):
        return list(CONTROLS) if given else []
    return [name for name in CONTROLS if name in ([given] if isinstance(given, str) else given)]


def _parse_dataset(
    section: Any, data: str | os.PathLike[str] | None
) -> tuple[Dataset, Any, dict[str, Any]]:
    """The dataset, the subjects as written, and the settings."""
    given = _as_mapping(section, "dataset")
    wanted = given.pop("subjects", None)
    wanted = None if isinstance(wanted, str) and wanted.casefold() == "all" else wanted
    if isinstance(dataset := given["name"], Dataset):
        check_settings({"name": Setting(Any), "subjects": Setting(Any, None)}, given)
        return dataset, wanted, {"name": dataset.name}
    name, cls = _look_up(DATASETS, given.pop("name"))
    known = settings_of(cls)
    if data is not None and "root" in known:
        given["root"] = Path(data)
    settings = check_settings(known | {"subjects": Setting(Any, None)}, given)
    del settings["subjects"]
    return cls(**settings), wanted, {"name": name, **settings}


def _parse_section(registry: Registry[type[T]], section: Any, base: type[Any]) -> tuple[str, T]:
    if isinstance(section, base):
        return registry.name_of(type(section)) or type(section).__name__, section
    given = _as_mapping(section, registry.kind)
    name, cls = _look_up(registry, given.pop("name"))
    return name, cls(**check_settings(settings_of(cls), given))


def _look_up(registry: Registry[T], name: Any) -> tuple[str, T]:
    with under("name"):
        return registry.canonical(name), registry[name]


def _as_mapping(section: Any, kind: str) -> dict[str, Any]:
    """A section as a new mapping with a ``name``, which a bare name is short for."""
    if not isinstance(section, Mapping):
        section = {"name": section}
    fixed = ("name", "subjects", "root")
    given = {k.lower() if str(k).lower() in fixed else k: v for k, v in section.items()}
    if given.get("name") is None:
        raise SettingError(f"needs a name, as in `{kind}: {{name: ...}}`")
    return given
