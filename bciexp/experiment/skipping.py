"""Skipping a pipeline on a dataset that it does not suit.

If an experiment file has several datasets, a pipeline that cannot run on one is skipped there. That
is an error only if the pipeline suits no dataset, or if a dataset has no pipeline left. A problem's
*place* is its key path in the file, such as ``("pipelines", "csp_lda", "steps", 0, "csp")``.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from bciexp.config.experiment import Experiment
from bciexp.errors import Problem, SettingError


def without_pipelines(
    experiment: Experiment, unsuited: Mapping[str, Sequence[Problem]]
) -> Experiment:
    """Skip the ``unsuited`` pipelines, and every ensemble that has one of them as a member."""
    skipped = {**experiment.skipped, **unsuited}
    kept = []
    for pipeline in experiment.pipelines:
        # `with_members` yields the pipeline itself too, so this also covers a plain pipeline.
        unsuited_members = [
            member.name
            for member in pipeline.with_members()
            if member in experiment.pipelines and member.name in unsuited
        ]
        if unsuited_members:
            skipped[pipeline.name] = unsuited[unsuited_members[0]]
        else:
            kept.append(pipeline)
    return replace(experiment, pipelines=tuple(kept), skipped=skipped)


def require_some_pipeline(experiment: Experiment) -> None:
    """Refuse a dataset on which every pipeline was skipped, and give every reason."""
    if not experiment.pipelines:
        problems = (problem for causes in experiment.skipped.values() for problem in causes)
        raise SettingError(more=dict.fromkeys(problems))  # each distinct problem once


def require_every_pipeline_used(experiments: Sequence[Experiment]) -> None:
    """Refuse a pipeline that suits no dataset. Pipelines read from a folder are ``optional``."""
    first = experiments[0]  # a pipeline that is skipped everywhere is also skipped in the first
    problems: list[Problem] = []
    for name, causes in first.skipped.items():
        is_unused = all(name in experiment.skipped for experiment in experiments)
        if is_unused and name not in first.optional:
            problems += causes
    if problems:
        raise SettingError(more=dict.fromkeys(problems))


@contextmanager
def errors_on_dataset(experiment: Experiment, *, is_one_of_several: bool) -> Iterator[None]:
    """Name the dataset in any `SettingError` of the block, if it is one of several.

    If the dataset's entry overrides the window, an error about the window points to that entry.
    """
    try:
        yield
    except SettingError as error:
        entry = experiment.entry
        prefix = f"on {entry.dataset.name}, " if is_one_of_several else ""
        # With `others` (further datasets to train on), the error may be about one of those.
        has_entry_window = entry.window and not experiment.others
        relocated = []
        for problem in error.problems:
            if problem.place == ("paradigm", "window") and has_entry_window:
                problem = problem._replace(place=(*entry.place, "window"))
            relocated.append(problem._replace(message=prefix + problem.message))
        error.problems = relocated
        raise


def skip_reasons(experiment: Experiment) -> dict[str, str]:
    """Say why each skipped pipeline was skipped, by its first problem."""
    return {name: _reason(problems[0]) for name, problems in experiment.skipped.items()}


def _reason(problem: Problem) -> str:
    """Prefix a problem's message with its step and setting, if any, as in ``csp.n_filters:``."""
    place = problem.place
    within_pipeline = place[2:]  # after "pipelines" and the pipeline's name
    keys = [key for key in within_pipeline if isinstance(key, str) and key != "steps"]
    is_in_a_step = place[:1] == ("pipelines",) and keys and "steps" in place
    return f"{'.'.join(keys)}: {problem.message}" if is_in_a_step else problem.message
