"""Puts the winner of each search in its place, so that a pipeline is ready to be fitted.

Searches may nest. The searched candidates of a ``best_of`` have their studies first, and then
compete. Under ``n_channels``, the electrodes are chosen first, and then the other settings.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from bciexp.building.builder import Builder
from bciexp.pipeline.tree import Pipeline
from bciexp.progress_events import within
from bciexp.tuning.history import History, Studied
from bciexp.tuning.listed import BestOf
from bciexp.tuning.tuned import TunedPipeline, tuned_in, untuned

RunStudy = Callable[[TunedPipeline], Studied | None]
"""Runs a study, or returns None if there are too few trials. The default then wins."""


@dataclass
class Chosen:
    """The outcome of all the searches of a pipeline.

    Attributes
    ----------
    pipeline : with no search left, unless one has failed
    studies : by name. The last search of the pipeline itself has the pipeline's name.
    failure : the cause, if every search trial of a study has failed
    """

    pipeline: Pipeline
    studies: dict[str, Studied] = field(default_factory=dict)
    failure: str = ""

    @property
    def histories(self) -> dict[str, History]:
        return {name: studied.history for name, studied in self.studies.items()}


def choose(pipeline: Pipeline, study_for: Callable[[TunedPipeline], RunStudy]) -> Chosen:
    """Run a pipeline's searches. ``study_for`` says how to run an outermost one, and all in it."""
    chosen = Chosen(pipeline)

    def resolved(node: Pipeline, run_study: RunStudy | None) -> Pipeline:
        if not isinstance(node, TunedPipeline):
            if not tuned_in(node):
                return node
            return replace(node, branches=tuple(resolved(b, run_study) for b in node.branches))
        run_study = run_study or study_for(node)
        space = node.space
        if isinstance(space, BestOf):
            winners = {name: resolved(each, run_study) for name, each in space.pipelines.items()}
            held_out = {
                name: values
                for name, each in space.pipelines.items()
                if each.name in chosen.studies
                and (values := chosen.studies[each.name].held_out) is not None
            }
            node = replace(node, space=BestOf(winners, held_out))
        name = _study_name(node)
        with within(member="" if name == pipeline.name else name):  # labels the progress events
            studied = run_study(replace(node, name=name))
        if studied is None:
            return replace(untuned(node), name=node.name, seeds=node.seeds)
        chosen.studies[name] = studied
        if failure := studied.history.failure:
            raise _StudyFailed(failure if name == pipeline.name else f"{name}: {failure}")
        return resolved(_winner(node, studied.history), run_study)

    try:
        chosen.pipeline = resolved(pipeline, None)
    except _StudyFailed as failure:
        chosen.failure = str(failure)
    return chosen


def _study_name(tuned: TunedPipeline) -> str:
    """Name a search. That for electrodes gets a name of its own if another search follows it."""
    space = tuned.space
    is_followed = not space.members and any(map(tuned_in, space.parts))
    return f"{tuned.name}.electrodes" if is_followed else tuned.name


class _StudyFailed(Exception):
    pass


def _winner(tuned: TunedPipeline, history: History) -> Pipeline:
    """Build a study's winner: one pipeline, or a blend."""
    assert history.winner
    space = tuned.space
    points = {number: history.trials[number].settings for number in history.winner.shares}
    if len(points) == 1:
        return replace(space.winner(history.best.settings), name=tuned.name, seeds=tuned.seeds)
    members = tuple(
        replace(
            space.winner(point),
            name=f"{tuned.name}.{space.member_name(point) or f'trial_{number}'}",
        )
        for number, point in points.items()
    )
    entry = {"by": "blend", "weights": history.winner.factors, "seeds": tuned.seeds}
    return Builder(tuned.name, user_code={}).ensemble(members, entry)
