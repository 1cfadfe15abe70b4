"""``--minutes``: spends a launch's time on its searches, and leaves enough for all else.

A search is run in *rounds*. Each extends the studies of all folds to the same number of search
trials, so no fold gets more candidates than another. A round's measured time corrects the forecast
for the next. At the end, each search has that number as its own ``trials``, and the launch goes on
as one without a time budget would, from studies that are finished.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from bciexp.engine.board import Watcher
from bciexp.engine.outcome import Outcome
from bciexp.engine.scheduler import run_studies
from bciexp.engine.workload import Workload
from bciexp.errors import BciexpError
from bciexp.experiment.forecast import Forecast
from bciexp.experiment.launch import Launch
from bciexp.experiment.plan import Plan, Purpose
from bciexp.pipeline.tree import Pipeline
from bciexp.results.number_text import rough_duration_text
from bciexp.tuning.auto import Auto
from bciexp.tuning.portfolios import MODELS, NETWORK
from bciexp.tuning.tuned import TunedPipeline, tuned_in

MOST_TRIALS = 1000
"""The most search trials that time alone allows a study."""

_TOLERANCE = 1.2  # a launch is refused if even its least work would take longer than this share
_NETWORK_WORTH_TIMING_S = 60  # with less time to spare, torch is not even loaded
_MOST_PLANNED_SHARE = 0.8  # of the time, for a portfolio with its network
_MOST_GROWTH = 3  # a round at most triples the number of search trials


class Budget:
    """The time of one launch. Making it times the pipelines, and refuses too small a budget.

    Attributes
    ----------
    launch : with a network in each ``auto`` that has the time for one
    """

    def __init__(self, launch: Launch, purpose: Purpose) -> None:
        minutes = launch.options.minutes
        assert minutes
        self.launch = launch
        self._deadline = launch.options.started + 60 * minutes
        self.forecasts = [
            Forecast(plan, work, launch.pool, purpose)
            for plan, work in zip(launch.plans, launch.open_workloads(), strict=True)
        ]
        needed_s = time.time() - launch.options.started + self._whole_s(n_trials=1)
        if needed_s > _TOLERANCE * 60 * minutes:
            raise BciexpError(
                f"--minutes {minutes:g} is too little. With one candidate for each search, this "
                f"launch would take about {rough_duration_text(needed_s)}. Give --minutes "
                f"{math.ceil(needed_s / 6) / 10:g} or more, or use fewer pipelines or subjects"
            )
        self._add_networks()

    def expected_trials(self) -> int:
        """Forecast how many search trials each search will get, if none runs out of points."""
        counts = range(1, MOST_TRIALS + 1)
        return max(bisect_right(counts, self._left_s, key=self._whole_s), 1)

    def expected_s(self) -> float:
        """Forecast the duration of the whole launch."""
        return time.time() - self.launch.options.started + self._whole_s(self.expected_trials())

    def spend(
        self, workloads: Sequence[Workload], watchers: Sequence[Watcher | None]
    ) -> list[tuple[Plan, Workload]]:
        """Run the searches, and return each plan and workload with the trials that they got.

        Call it once the pipelines without a search are done.
        """
        launch = self.launch
        parts = list(zip(launch.plans, workloads, self.forecasts, watchers, strict=True))
        # What must still be done after the rounds. A search's own entry is replaced as it ends.
        reserved_s: dict[object, float] = {}
        searches = []
        for plan, _, forecast, _ in parts:
            reserved_s[plan] = forecast.report_s
            for pipeline in filter(tuned_in, plan.experiment.pipelines):
                if not _is_budgeted(pipeline):
                    reserved_s[pipeline] = forecast.folds_s(pipeline, n_trials=1)
            for tuned in plan.experiment.tuned:
                reserved_s[tuned] = forecast.search_s(tuned, 1) + forecast.folds_s(tuned, 1)
                searches += [tuned] * _is_budgeted(tuned)

        spent = []
        for plan, work, forecast, watcher in parts:
            # Those with an end go first, as they may leave their time to the others.
            its_searches = list(filter(_is_budgeted, plan.experiment.tuned))
            for tuned in sorted(its_searches, key=lambda tuned: _most_trials(plan, tuned)):
                spare_s = self._left_s - sum(reserved_s.values())
                until = time.time() + reserved_s[tuned] + spare_s / len(searches)
                rounds = _Rounds(launch, plan, work, forecast, tuned, watcher)
                rounds.run(until)
                plan, work, reserved_s[tuned] = rounds.plan, rounds.work, rounds.winner_s
                searches.remove(tuned)
            spent.append((plan, work))
        return spent

    @property
    def _left_s(self) -> float:
        return self._deadline - time.time()

    def _whole_s(self, n_trials: int) -> float:
        return sum(forecast.launch_s(n_trials) for forecast in self.forecasts)

    def _add_networks(self) -> None:
        """Give every ``auto`` its network, if the time is enough for all their portfolios."""
        without = self.launch
        autos = [t for plan in without.plans for t in plan.experiment.tuned if _may_add_network(t)]
        if not autos:
            return
        n_trials = max(len(tuned.space.starts) for tuned in autos) + 1
        if self._left_s - self._whole_s(n_trials) < _NETWORK_WORTH_TIMING_S:
            return

        def with_network(tuned: TunedPipeline) -> TunedPipeline:
            if not _may_add_network(tuned):
                return tuned
            assert isinstance(tuned.space, Auto)
            return replace(tuned, space=replace(tuned.space, networks=True))

        plans = [plan.with_searches(with_network) for plan in without.plans]
        launch = replace(without, plans=plans).with_devices()
        forecasts = self.forecasts
        self.forecasts = [
            forecast.for_plan(plan, work)
            for forecast, plan, work in zip(forecasts, plans, launch.open_workloads(), strict=True)
        ]
        if self._whole_s(n_trials) <= _MOST_PLANNED_SHARE * self._left_s:
            self.launch = launch
        else:
            self.forecasts = forecasts


class _Rounds:
    """The rounds of one search.

    Attributes
    ----------
    plan, work : with the search trials that the search has had so far as its ``trials``
    winner_s : the forecast of the fits of its present winners
    """

    def __init__(
        self,
        launch: Launch,
        plan: Plan,
        work: Workload,
        forecast: Forecast,
        tuned: TunedPipeline,
        watcher: Watcher | None,
    ) -> None:
        self.plan, self.work = plan, work
        self.winner_s = forecast.folds_s(tuned, n_trials=1)
        self._pool, self._watcher = launch.pool, watcher
        self._forecast, self._tuned = forecast, tuned
        # The rounds of other searches may have made a copy of it.
        current = next(each for each in plan.experiment.tuned if each.name == tuned.name)
        self._tasks = forecast.study_tasks(work, current)
        self._most_trials = _most_trials(plan, tuned)
        self._n_done = 0
        self._measured_s = self._forecast_s = 0.0  # of all rounds so far
        self._slowness = 1.0  # how many times as long as its forecast the next round may take

    def run(self, until: float) -> None:
        """Go on for as long as the search and the fits of its winners can end by ``until``."""
        n_more = 1 if self._tasks else 0
        while n_more and self._extend(n_more):
            n_more = self._n_affordable(until - time.time() - self.winner_s)

    def _n_affordable(self, left_s: float) -> int:
        """Count the search trials for about half of the time, which leaves room for a surprise."""
        most = min(self._most_trials, _MOST_GROWTH * self._n_done) - self._n_done
        n_listed = len(self._tuned.space.starts)
        if self._n_done <= n_listed:  # beyond the listed candidates, the pace is known least
            most = min(most, n_listed + 1 - self._n_done)
        seconds = 0.0
        for count in range(most):
            seconds += self._slowness * self._forecast.trial_s(self._tuned, self._n_done + count)
            if seconds > (left_s / 2 if count else left_s):
                return count
        return most

    def _extend(self, n_more: int) -> bool:
        """Run a round, and say whether any study may have points left."""
        first, self._n_done = self._n_done, self._n_done + n_more
        name = self._tuned.name
        self.plan = self.plan.with_searches(
            lambda tuned: (
                replace(tuned, trials=self._n_done)
                if tuned.name == name and tuned.space.key == self._tuned.space.key
                else tuned
            )
        )
        self.work = replace(self.work, pipelines=self.plan.experiment.pipelines)
        start = time.time()
        outcomes = run_studies(self._pool, self.work, self._tasks, self._watcher)
        self._learn_pace(outcomes, first, time.time() - start)
        histories = [history for outcome in outcomes for history in outcome.searches]
        return any(len(history.trials) >= self._n_done for history in histories)

    def _learn_pace(self, outcomes: Sequence[Outcome], first: int, measured_s: float) -> None:
        histories = [outcome.search for outcome in outcomes if outcome.search]
        # An earlier launch's search trials came at once, but new ones take as long as they did.
        recorded_s = sum(trial.seconds for history in histories for trial in history.trials[first:])
        seconds = max(measured_s, recorded_s / min(self._pool.jobs, len(outcomes)))
        forecast_s = sum(self._forecast.trial_s(self._tuned, n) for n in range(first, self._n_done))
        self._measured_s += seconds
        self._forecast_s += forecast_s
        # A short round may have had quick candidates by chance.
        self._slowness = max(seconds / forecast_s, self._measured_s / self._forecast_s)
        if members := [list(history.winner.shares) for history in histories if history.winner]:
            self.winner_s = fmean(self._forecast.winner_s(self._tuned, each) for each in members)


def _is_budgeted(pipeline: Pipeline) -> bool:
    return isinstance(pipeline, TunedPipeline) and pipeline.space.takes_a_budget


def _most_trials(plan: Plan, tuned: TunedPipeline) -> int:
    """Return the limit that the file sets, if any. The default budgets give way to the time."""
    limit = tuned.trials or plan.experiment.tuning.trials or MOST_TRIALS
    return int(min(limit, tuned.size(plan.trials.layout)))


def _may_add_network(tuned: TunedPipeline) -> bool:
    space = tuned.space
    return isinstance(space, Auto) and space.networks is None and NETWORK in MODELS[space.kind]
