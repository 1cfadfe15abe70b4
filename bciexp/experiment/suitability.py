"""Pipelines that do not suit a dataset: skipped there, unless that leaves nothing to run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from bciexp.config.spec import Experiment
from bciexp.errors import Problem, SettingError

Reasons = Mapping[str, Sequence[Problem]]
"""For each pipeline's name, why it cannot run."""


def without(experiment: Experiment, unsuited: Reasons) -> Experiment:
    """Without those pipelines, and without the ensembles that hold one."""
    skipped, kept = {**experiment.skipped, **unsuited}, []
    for place, pipeline in zip(experiment.places, experiment.pipelines, strict=True):
        held = (own for own in pipeline.with_members() if own in experiment.pipelines)
        if (lost := next((own.name for own in held if own.name in unsuited), None)) is None:
            kept.append((place, pipeline))
        elif lost != pipeline.name:
            skipped[pipeline.name] = unsuited[lost]
    places, pipelines = tuple(own for own, _ in kept), tuple(own for _, own in kept)
    return replace(experiment, places=places, pipelines=pipelines, skipped=skipped)


def require_pipelines(experiment: Experiment) -> None:
    if not experiment.pipelines:
        raise SettingError(
            more=dict.fromkeys(p for own in experiment.skipped.values() for p in own)
        )


def require_use(experiments: Sequence[Experiment]) -> None:
    """A pipeline that suits no dataset is a mistake, unless it came in a folder with others."""
    first, problems = experiments[0], list[Problem]()
    for name, causes in first.skipped.items():
        if name not in first.optional and all(name in own.skipped for own in experiments):
            problems += causes
    if problems:
        raise SettingError(more=dict.fromkeys(problems))


@contextmanager
def on_dataset(experiment: Experiment, *, is_one_of_several: bool) -> Iterator[None]:
    """A `SettingError` in the block names the dataset, if it is one of several.

    An error of the window is moved to the dataset's entry, if that has a window of its own.
    """
    try:
        yield
    except SettingError as error:
        entry, placed = experiment.entry, []
        for problem in error.problems:
            if problem.place == ("paradigm", "window") and entry.window and not experiment.others:
                problem = problem._replace(place=(*entry.place, "window"))
            where = f"on {entry.dataset.name}, " if is_one_of_several else ""
            placed.append(problem._replace(message=where + problem.message))
        error.problems = placed
        raise


def reason_text(problems: Sequence[Problem]) -> str:
    """The first of them, after the step or the setting that it is about."""
    place, message, _ = problems[0]
    words = [key for key in place[2:] if isinstance(key, str) and key != "steps"]
    is_in_a_step = place[:1] == ("pipelines",) and words and "steps" in place
    return f"{'.'.join(words)}: {message}" if is_in_a_step else message
