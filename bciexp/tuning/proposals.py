"""Chooses a search's next *point* (combination of settings), reproducibly and without repeats.

Optuna does not store a sampler's random state, so a resumed study would repeat its first draws.
Here each draw has a new sampler, seeded by the number of points so far. A draw then depends only on
the earlier points and their scores, so a resumed study matches an uninterrupted one.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import optuna
from optuna import samplers
from optuna.trial import FrozenTrial, TrialState

from bciexp.spec.searches import IntRange, Range
from bciexp.tuning.channels import ChannelSampler
from bciexp.tuning.history import Point, SearchTrial, point_key
from bciexp.tuning.naming import NamedSearch
from bciexp.tuning.tuned import MOST_GRID_POINTS, SearchSpace

_N_RANDOM_FIRST = 10
"""How many points a sampler without a portfolio draws at random, before it looks at any score."""

_SAMPLER_DRAWS = 3  # the configured sampler's attempts at a new point
_MOST_DRAWS = 60  # with the random attempts that follow, in a space too large to list
_FEWEST_FAILURES = 3  # from which the sampler's draws are checked for likely failures
_DRAWS_AFTER_FAILURES = 12
_MOST_LISTED_POINTS = 5000

Proposal = tuple[optuna.Trial, Point]
"""A running Optuna trial, and the point that its params stand for."""


class Proposer:
    """Asks an Optuna study in memory for trials, and turns their params into points.

    *Params* are the values that Optuna draws. A point holds a subset of channels, such as
    ``["C3", "Cz"]``, where the params hold its size and the numbers that choose it.

    Parameters
    ----------
    channel_samplers : one for each search of a channel subset, by the search's name
    sampler : the name of Optuna's sampler, from ``tuning.sampler``, such as ``tpe``
    """

    def __init__(
        self,
        study: optuna.Study,
        space: SearchSpace,
        channel_samplers: Mapping[str, ChannelSampler],
        *,
        sampler: str,
        seed: int,
    ) -> None:
        self._study = study
        self._space = space
        self._channel_samplers = channel_samplers
        self._sampler_name = sampler
        self._seed = seed
        self._tried_keys: set[str] = set()
        self._ended: list[SearchTrial] = []

    @property
    def n_blind(self) -> int:
        """How many of the first points depend on no score."""
        return len(self._starts) if self._space.has_whole_pipelines else _N_RANDOM_FIRST

    def mark_as_tried(self, point: Point) -> bool:
        """Note that a point has been tried, and say whether it is new."""
        key = point_key(point)
        is_new = key not in self._tried_keys
        self._tried_keys.add(key)
        return is_new

    def learn(self, trial: SearchTrial) -> None:
        """Note how a search trial has ended, so that failures are not repeated."""
        if not trial.is_transient:
            self._ended.append(trial)

    def propose(self, claimed_keys: Iterable[str]) -> Proposal | None:
        """Propose a new point, or else None. ``claimed_keys`` are other processes' points."""
        taken_keys = self._tried_keys.union(claimed_keys)
        for trial, point in self._draws(taken_keys):
            if point_key(point) not in taken_keys and self._space.allows(point):
                return trial, point
            self._discard(trial)
        return None

    def _discard(self, trial: optuna.Trial) -> None:
        self._study.tell(trial, state=TrialState.FAIL)  # samplers ignore failed trials

    def _failure_model(self) -> Callable[[Sequence[Point]], list[bool]] | None:
        """Return what tells which points will fail, once there are failures and successes.

        TPE ranks failures last, and yet keeps probing a wide region in which all fails. Such
        regions lie beyond a limit of some setting, which a decision tree finds from few examples.
        """
        has_failed = [trial.state == "failed" for trial in self._ended]
        if self._sampler_name in ("random", "grid"):
            return None
        if not _FEWEST_FAILURES <= sum(has_failed) < len(has_failed):
            return None
        from sklearn.feature_extraction import DictVectorizer
        from sklearn.pipeline import make_pipeline
        from sklearn.tree import DecisionTreeClassifier

        def features(point: Point) -> dict[str, object]:
            return {name: "none" if value is None else value for name, value in point.items()}

        tree = make_pipeline(DictVectorizer(sparse=False), DecisionTreeClassifier(random_state=0))
        tree.fit([features(trial.settings) for trial in self._ended], has_failed)
        return lambda points: tree.predict(list(map(features, points))).tolist()

    def repeat(self, point: Point, params: Mapping[str, Any]) -> optuna.Trial:
        """Return a trial of a point that has been tried, with the params that it had."""
        subsets = {name: point[name] for name in self._channel_samplers}
        trial, _ = self._ask("random", n_points=0, draw=0, fixed={**params, **subsets})
        return trial

    def _draws(self, taken_keys: set[str]) -> Iterator[Proposal]:
        """Yield proposals, which may repeat a taken point, in the order of preference."""
        n_taken = len(taken_keys)
        for key, start in self._starts:
            if key not in taken_keys and (key or n_taken == 0):
                yield self._ask("random", n_points=0, draw=0, fixed=start)
        drawn: Point = {}
        will_fail = self._failure_model() if n_taken >= self.n_blind else None
        n_draws = _DRAWS_AFTER_FAILURES if will_fail else _SAMPLER_DRAWS
        for draw in range(0 if self._sampler_name == "grid" else n_draws):
            trial, drawn = self._ask(self._sampler_name, n_points=n_taken, draw=draw)
            if will_fail and will_fail([drawn])[0]:
                self._discard(trial)
            else:
                yield trial, drawn
                for params in self._near(trial.params, drawn, taken_keys):
                    yield self._ask("random", n_points=n_taken, draw=draw, fixed=params)
        if self._listed_points is None:  # a large space, where a random point is likely to be new
            for draw in range(_SAMPLER_DRAWS, _MOST_DRAWS):
                yield self._ask("random", n_points=n_taken, draw=draw)
            return
        # A grid, or a small space: its untried point that is most like the sampler's last wish.
        if untried := [point for key, point in self._listed_points if key not in taken_keys]:
            if will_fail:
                untried = list(compress(untried, np.logical_not(will_fail(untried)))) or untried
            nearest = max(untried, key=lambda p: sum(p.get(k) == v for k, v in drawn.items()))
            yield self._ask("random", n_points=n_taken, draw=0, fixed=nearest)

    def _near(
        self, params: Mapping[str, Any], point: Point, taken_keys: set[str]
    ) -> Iterator[Point]:
        """Yield the params of the nearest new points that differ only in a subset.

        Few rankings give few subsets, so a sampler often repeats one. Asking it again takes longer
        than a search trial, and mostly gives another repeat.
        """
        for name, sampler in self._channel_samplers.items():
            for near_params, subset in sampler.near(params, name):
                if point_key(point | {name: subset}) not in taken_keys:
                    yield near_params

    @cached_property
    def _starts(self) -> list[tuple[str, Point]]:
        """The settings to try first, each with its key if it is a whole point already."""
        if self._space.has_whole_pipelines:
            return [(point_key(point), point) for point in self._space.starts]
        [untuned] = self._space.starts
        for name, channel_sampler in self._channel_samplers.items():
            untuned = untuned | channel_sampler.start(name)
        return [("", untuned)]

    def _ask(
        self, sampler_name: str, *, n_points: int, draw: int, fixed: Mapping[str, Any] | None = None
    ) -> Proposal:
        """Ask for a trial, with a new sampler that is seeded by ``n_points`` and ``draw``.

        ``fixed`` has params, or whole channel subsets, that are set and not sampled. When the whole
        point is fixed, callers pass the cheap sampler ``random``, which has nothing to draw.
        """
        seed = int(np.random.SeedSequence([self._seed, n_points, draw]).generate_state(1)[0])
        self._study.sampler = _new_sampler(sampler_name, seed, self.n_blind)
        fixed_params = dict(fixed or {})
        fixed_subsets = {name: fixed_params.pop(name, None) for name in self._channel_samplers}
        if fixed_params:
            self._study.enqueue_trial(fixed_params)
        trial = self._study.ask()

        def suggest(search: NamedSearch) -> Any:
            name = search.name
            if isinstance(search.dimension, Range):
                return _suggest_number(trial, name, search.dimension)
            if search.options:  # a choice; otherwise it is a channel subset
                return trial.suggest_categorical(name, list(search.options))
            if fixed_subsets[name] and f"{name}.size" not in fixed_params:  # it has no params
                return fixed_subsets[name]
            drawn = self._channel_samplers[name].suggest(trial, name)
            return fixed_subsets[name] or drawn

        return trial, self._space.draw(suggest)

    @cached_property
    def _listed_points(self) -> list[tuple[str, Point]] | None:
        """All the points with their keys, in a seeded order. None if they are too many to list."""
        candidates = {name: sampler.candidates for name, sampler in self._channel_samplers.items()}
        most_points = MOST_GRID_POINTS if self._sampler_name == "grid" else _MOST_LISTED_POINTS
        if self._space.size(candidates) > most_points:
            return None
        points = self._space.grid(candidates)
        order = np.random.default_rng(self._seed).permutation(len(points))
        return [(point_key(points[index]), points[index]) for index in order]


def _suggest_number(trial: optuna.Trial, name: str, numbers: Range) -> float:
    low, high, _ = numbers.samples()  # `high` is rounded down to the last step
    if isinstance(numbers, IntRange):
        return trial.suggest_int(name, low, high, step=numbers.step or 1, log=numbers.log)
    value = trial.suggest_float(name, low, high, step=numbers.step, log=numbers.log)
    return value if numbers.step is None else round(value, 10)  # as `Range.values` rounds


def _new_sampler(name: str, seed: int, n_blind: int) -> samplers.BaseSampler:
    if name == "random":
        return samplers.RandomSampler(seed)
    if name == "nsga2":
        return _ResumableNSGA2(population_size=20, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        # Without the constant liar, running trials do not affect a draw, so it is reproducible.
        return samplers.TPESampler(
            seed=seed,
            n_startup_trials=n_blind,
            constant_liar=False,
            warn_independent_sampling=False,
        )


class _ResumableNSGA2(samplers.NSGAIISampler):
    """NSGA-II with its parents in the order of their numbers.

    Optuna returns newly selected parents and cached parents in different orders. A resumed study
    has none cached, and so would draw other children than an uninterrupted study.
    """

    def get_parent_population(self, study: optuna.Study, generation: int) -> list[FrozenTrial]:
        parents = super().get_parent_population(study, generation)
        return sorted(parents, key=lambda trial: trial.number)
