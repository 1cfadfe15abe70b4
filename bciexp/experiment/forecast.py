"""How long the work of a plan will take, from the `Pace` of each pipeline in it.

All times are seconds on the wall clock, with the launch's number of workers. They are good to a
factor of about two, which is why `bciexp.experiment.budget` goes on measuring.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from bciexp.data.recording import Subject
from bciexp.engine.outcome import Outcome
from bciexp.engine.pool import Pool
from bciexp.engine.tasks import FoldStudyTask, FoldTask, StudyTask, Task
from bciexp.engine.timing import Pace, measure_paces
from bciexp.engine.workload import Workload
from bciexp.evaluation.splits import Split
from bciexp.experiment.plan import Plan, Purpose
from bciexp.hashing import digest
from bciexp.pipeline.tree import Pipeline
from bciexp.tuning.electrode_sets import ElectrodeSets
from bciexp.tuning.tuned import TunedPipeline, shares_studies, tuned_in, tuning_of, untuned

_SEARCH_TRIAL_S = 0.008  # of the sampler and the storage
_USUAL_MEMBERS = 3  # of a blend
_REPORT_S = 2.0
_REPORT_S_PER_PIPELINE = 0.5
_CONTROLS_S_PER_TRIAL = 0.002


class StudySizes(NamedTuple):
    """The studies of one search, their inner folds, and the trials of those, all summed."""

    n_studies: int
    n_inner_folds: int
    n_rows: int


class Forecast:
    """The times of one plan's pipelines. Making it times each of them on a sample.

    Attributes
    ----------
    pipelines : those that the command works on
    outer : the splits on which they are fitted, after any search
    """

    def __init__(
        self,
        plan: Plan,
        work: Workload,
        pool: Pool,
        purpose: Purpose,
        paces: Mapping[str, Pace] | None = None,
    ) -> None:
        self._plan, self._work, self._pool, self._purpose = plan, work, pool, purpose
        self._paces = dict(paces or {})
        self._study_sizes: dict[bool, StudySizes] = {}
        self.outer = {"run": plan.splits, "tune": [], "fit": [plan.model_split()]}[purpose]
        self.pipelines = [p for p in work.pipelines if purpose != "tune" or self.searches_of(p)]
        self._largest_split = max(plan.splits or self.outer, key=lambda s: len(s.source_train))
        self._shares_left = {pipeline: self._share_left(pipeline) for pipeline in self.pipelines}
        self._measure()

    def for_plan(self, plan: Plan, work: Workload) -> "Forecast":
        """Return the forecast of other pipelines on the same splits. Only new parts are timed."""
        return Forecast(plan, work, self._pool, self._purpose, self._paces)

    def _measure(self) -> None:
        plain = {part.key: part for pipeline in self.pipelines for part in _plain_parts(pipeline)}
        if new := [part for key, part in plain.items() if key not in self._paces]:
            paces = measure_paces(self._pool, self._work, new, self._largest_split)
            self._paces |= {part.key: pace for part, pace in zip(new, paces, strict=True)}

    @property
    def report_s(self) -> float:
        return _REPORT_S + _REPORT_S_PER_PIPELINE * len(self.pipelines)

    def launch_s(self, n_trials: int | None) -> float:
        """Forecast all that is left of a launch. ``n_trials`` is as for `whole_s`."""
        has_controls = self._purpose == "run" and bool(self._plan.controls[0])
        controls_s = has_controls * _CONTROLS_S_PER_TRIAL * len(self._plan.trials.table)
        return self.report_s + controls_s + sum(self.whole_s(p, n_trials) for p in self.pipelines)

    def whole_s(self, pipeline: Pipeline, n_trials: int | None) -> float:
        """Forecast a pipeline, with up to so many search trials in each search that takes a budget.

        With None, the searches have their usual budgets.
        """
        searches_s = sum(self.search_s(tuned, n_trials) for tuned in self.searches_of(pipeline))
        return (searches_s + self.folds_s(pipeline, n_trials)) * self._shares_left[pipeline]

    def searches_of(self, pipeline: Pipeline) -> list[TunedPipeline]:
        """List a pipeline's searches, but not a member that is also a pipeline of its own."""
        return [t for t in tuned_in(pipeline) if t is pipeline or t not in self._work.pipelines]

    def n_points(self, tuned: TunedPipeline, n_trials: int | None) -> float:
        """Count the search trials of a study. Only a limit in seconds leaves that infinite."""
        most = tuning_of(tuned, self._work.tuning).most_trials
        if n_trials and tuned.space.takes_a_budget:
            most = min(n_trials, tuned.trials or self._work.tuning.trials or n_trials)
        return min(most or math.inf, tuned.size(self._plan.trials.layout))

    def search_s(self, tuned: TunedPipeline, n_trials: int | None = None) -> float:
        tuning, n_points = tuning_of(tuned, self._work.tuning), self.n_points(tuned, n_trials)
        n_listed = int(min(n_points, len(_candidates(tuned))))
        seconds = sum(self.trial_s(tuned, number) for number in range(n_listed))
        if n_points > n_listed:
            seconds += (n_points - n_listed) * self.trial_s(tuned, n_listed)
        n_studies = self.studies(tuned).n_studies
        most_s = (tuning.seconds or math.inf) * n_studies / min(self._pool.jobs, n_studies)
        later_s = 0.0
        if isinstance(tuned.space, ElectrodeSets):  # the pipeline's own searches follow
            later_s = sum(map(self.search_s, tuned_in(tuned.space.on_first_set)))
        return min(seconds, most_s) + later_s

    def trial_s(self, tuned: TunedPipeline, number: int) -> float:
        """Forecast the search trial of this number, in all the studies of a search together."""
        n_studies, _, n_rows = self.studies(tuned)
        pace = self._candidate_pace(tuned, number)
        once_s = pace.once_s * len(self._plan.trials.table)
        if number >= len(_candidates(tuned)):  # no stored trials are sure to serve this one
            changes_signals = tuned.space.has_whole_pipelines or bool(tuned.space.parts)
            once_s *= math.sqrt(n_studies) if changes_signals else 0
        seconds = once_s + pace.fold_s * n_rows + _SEARCH_TRIAL_S * n_studies
        return seconds / min(self._pool.jobs, n_studies)

    def folds_s(self, pipeline: Pipeline, n_trials: int | None = None) -> float:
        """Forecast the fits that follow any searches."""
        if isinstance(pipeline, TunedPipeline):
            n_members = min(pipeline.most_members, _USUAL_MEMBERS, len(_candidates(pipeline)))
            if n_trials and pipeline.space.takes_a_budget:
                n_members = min(n_members, n_trials)
            return self.winner_s(pipeline, range(n_members))
        if pipeline.join == "vote":  # it reuses the folds of the experiment's own pipelines
            members = (m for m in pipeline.branches if m not in self._work.pipelines)
            return pipeline.seeds * sum(self.folds_s(member, n_trials) for member in members)
        pace = self._pace(untuned(pipeline))
        once_s = pace.once_s * len(self._plan.trials.table) / self._pool.jobs
        return once_s + self._outer_s(pace) * pipeline.seeds

    def winner_s(self, tuned: TunedPipeline, numbers: Sequence[int]) -> float:
        """Forecast the fits of a winner whose members are the search trials of these numbers."""
        return tuned.seeds * sum(self._outer_s(self._candidate_pace(tuned, n)) for n in numbers)

    def study_tasks(self, work: Workload, tuned: TunedPipeline) -> Sequence[Task[Outcome]]:
        """List a task for each different study of a search."""
        if self._purpose != "run":
            return study_tasks(self._plan, work, tuned)
        index = work.pipelines_and_members.index(tuned)
        return [FoldStudyTask(index, fold) for fold in self._searching_folds(tuned)]

    def _searching_folds(self, tuned: TunedPipeline) -> dict[int, int]:
        """Map the first fold of each different study to its number of trials."""
        by_rows: dict[str, tuple[int, int]] = {}
        for fold, split in enumerate(self._plan.splits):
            rows, _ = self._work.searched_rows(tuned, split)
            by_rows.setdefault(digest(rows), (fold, len(rows)))
        return dict(by_rows.values())

    def studies(self, tuned: TunedPipeline) -> StudySizes:
        shares = shares_studies(tuned)
        if shares not in self._study_sizes:
            if self._purpose == "run":
                largest, counts = self._largest_split, self._searching_folds(tuned).values()
                n_inner = len(self._work.inner_splits(largest.source_train, largest.unit))
                sizes = StudySizes(len(counts), n_inner * len(counts), n_inner * sum(counts))
            else:
                splits = self._plan.search_splits
                n_studies = len(_splits_by_study(self._plan, self._work))
                sizes = StudySizes(n_studies, len(splits), _n_rows(splits))
            self._study_sizes[shares] = sizes._replace(n_studies=max(sizes.n_studies, 1))
        return self._study_sizes[shares]

    def _candidate_pace(self, tuned: TunedPipeline, number: int) -> Pace:
        """Return a listed candidate's pace, and beyond those the mean of the classical ones."""
        candidates = _candidates(tuned)
        if number < len(candidates):
            return self._pace(candidates[number])
        usual = [each for each in candidates if not each.has_network] or candidates
        return Pace(*map(fmean, zip(*map(self._pace, usual), strict=True)))

    def _pace(self, pipeline: Pipeline) -> Pace:
        if not pipeline.is_ensemble:
            return self._paces[pipeline.key]
        once_s, fold_s = map(sum, zip(*map(self._pace, pipeline.branches), strict=True))
        return Pace(once_s, fold_s * (1 + (pipeline.folds or 0)))

    def _outer_s(self, pace: Pace) -> float:
        return pace.fold_s * _n_rows(self.outer) / max(min(self._pool.jobs, len(self.outer)), 1)

    def _share_left(self, pipeline: Pipeline) -> float:
        """Return the share of a fixed pipeline's folds that the cache does not have."""
        if self._purpose != "run" or tuned_in(pipeline):
            return 1.0
        index = self._work.pipelines.index(pipeline)
        folds = range(len(self.outer) * pipeline.seeds)
        return fmean(FoldTask(index, fold).load(self._work) is None for fold in folds)


def study_tasks(plan: Plan, work: Workload, tuned: TunedPipeline) -> list[StudyTask]:
    """List the studies of a search over all the data: one, or one for each subject."""
    index = work.pipelines_and_members.index(tuned)
    return [StudyTask(index, *study) for study in _splits_by_study(plan, work).items()]


def _splits_by_study(plan: Plan, work: Workload) -> dict[Subject | None, list[Split]]:
    by_subject: dict[Subject | None, list[Split]] = defaultdict(list)
    for split in plan.search_splits:
        subject = work.tested_subjects(split)[0] if plan.experiment.tuning.per_subject else None
        by_subject[subject].append(split)
    return by_subject


def _candidates(tuned: TunedPipeline) -> list[Pipeline]:
    """List the pipelines that a search is known to try first."""
    space = tuned.space
    if space.has_whole_pipelines:
        return list(map(untuned, space.members or space.variants))
    return [untuned(space.variants[0])]


def _plain_parts(pipeline: Pipeline) -> Iterator[Pipeline]:
    """Yield the pipelines without a search and without members that a forecast rests on."""
    if isinstance(pipeline, TunedPipeline):
        space = pipeline.space
        inner = [space.on_first_set] if isinstance(space, ElectrodeSets) else space.members
        for part in [*_candidates(pipeline), *inner]:
            yield from _plain_parts(part)
    elif pipeline.is_ensemble:
        for member in pipeline.branches:
            yield from _plain_parts(member)
    else:
        yield pipeline


def _n_rows(splits: Sequence[Split]) -> int:
    return sum(len(split.train) + len(split.test) for split in splits)
