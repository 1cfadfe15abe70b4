"""Choosing a study's next settings: never the same twice, and the same after any break."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import optuna
from optuna import samplers
from optuna.trial import FrozenTrial, TrialState

from bciexp.spec.searches import IntRange, Range
from bciexp.tuning.channels import ChannelSampler
from bciexp.tuning.space import MOST_GRID_POINTS, UNSET, Search, Settings, Space, fill

_POPULATION = 20


class Proposer:
    """Asks a study in memory for trials.

    Optuna does not store a sampler's random state. So each trial gets a sampler that is as new,
    seeded by the trial's number, and depends on nothing but the trials before it.
    """

    def __init__(
        self,
        study: optuna.Study,
        space: Space,
        channels: Mapping[str, ChannelSampler],
        sampler: str,
        seed: int,
    ) -> None:
        self._study = study
        self._space = space
        self._channels = channels
        self._sampler = sampler
        self._seed = seed
        self._seen: set[str] = set()
        self._last_tpe: Any = None

    def mark(self, settings: Settings) -> bool:
        """Note that some settings have been tried, and say whether they are new."""
        count = len(self._seen)
        self._seen.add(key_of(settings))
        return len(self._seen) > count

    def propose(self, busy: Iterable[str]) -> tuple[optuna.Trial, Settings] | None:
        """A trial whose settings are new and not ``busy``, or None if there are none left."""
        taken = self._seen.union(busy)
        for trial, settings in self._draws(taken):
            if key_of(settings) not in taken:
                return trial, settings
            self._study.tell(trial, state=TrialState.FAIL)  # which samplers ignore
        return None

    def again(self, settings: Settings, params: Settings) -> optuna.Trial:
        """A trial of settings that have been tried, with the params that encoded them."""
        listed = {name: settings[name] for name in self._channels if f"{name}.size" not in params}
        return self._ask("random", [0, 0], params | listed)[0]

    def _draws(self, taken: set[str]) -> Iterator[tuple[optuna.Trial, Settings]]:
        number = len(taken)
        if number == 0:
            yield self._ask("random", [0, 0], self._untuned())
        for draw in range(3 if self._sampler != "grid" else 0):
            yield self._ask(self._sampler, [number, draw])
        if self._grid is None:
            yield from (self._ask("random", [number, draw]) for draw in range(3, 60))
        elif point := next((point for key, point in self._grid if key not in taken), None):
            yield self._ask("random", [number, 0], point)

    def _untuned(self) -> Settings:
        given = {s.name: s.untuned for s in self._space.searches if s.untuned is not UNSET}
        for name, sampler in self._channels.items():
            given[f"{name}.size"] = sampler.candidates.sizes[-1]
        return given

    def _ask(
        self, sampler: str, seeds: list[int], given: Settings | None = None
    ) -> tuple[optuna.Trial, Settings]:
        seed = int(np.random.SeedSequence([self._seed, *seeds]).generate_state(1)[0])
        self._study.sampler = self._seeded(sampler, seed)
        fixed = dict(given or {})
        subsets = {name: fixed.pop(name, None) for name in self._channels}
        if fixed:
            self._study.enqueue_trial(fixed)
        trial, settings = self._study.ask(), {}

        def suggest(search: Search) -> object:
            value: Any
            if isinstance(search.dimension, Range):
                value = _suggest_number(trial, search.name, search.dimension)
            elif search.options:
                value = trial.suggest_categorical(search.name, list(search.options))
            else:
                name = search.name
                value = subsets[name] or self._channels[name].suggest(trial, name)
            settings[search.name] = value
            return value

        fill(self._space.tree, suggest)
        return trial, settings

    def _seeded(self, sampler: str, seed: int) -> samplers.BaseSampler:
        """Making a TPE sampler takes a quarter as long as its draw, so one is seeded again."""
        if sampler != "tpe":
            return _SAMPLERS[sampler](seed)
        try:
            for part in (self._last_tpe, self._last_tpe._random_sampler):
                part._rng.rng.seed(seed)
        except AttributeError:  # there is none yet, or this Optuna keeps its state elsewhere
            self._last_tpe = _SAMPLERS[sampler](seed)
        found: samplers.BaseSampler = self._last_tpe
        return found

    @cached_property
    def _grid(self) -> list[tuple[str, Settings]] | None:
        """All points in a seeded order, if they are few enough to list."""
        candidates = {name: sampler.candidates for name, sampler in self._channels.items()}
        if self._space.size(candidates) > (MOST_GRID_POINTS if self._sampler == "grid" else 5000):
            return None
        points = self._space.grid(candidates)
        order = np.random.default_rng(self._seed).permutation(len(points))
        return [(key_of(points[index]), points[index]) for index in order]


def _suggest_number(trial: optuna.Trial, name: str, numbers: Range) -> float:
    if isinstance(numbers, IntRange):
        step = numbers.step or 1
        return trial.suggest_int(name, numbers.low, numbers.last, step=step, log=numbers.log)
    low, last, _ = numbers.samples()
    value = trial.suggest_float(name, low, last, step=numbers.step, log=numbers.log)
    return value if numbers.step is None else round(value, 10)


def _tpe(seed: int) -> samplers.BaseSampler:
    with warnings.catch_warnings(action="ignore"):
        return samplers.TPESampler(seed=seed, constant_liar=False, warn_independent_sampling=False)


class _NSGA2(samplers.NSGAIISampler):
    """Optuna orders new parents otherwise than remembered ones, which a resumed study lacks."""

    def get_parent_population(self, study: optuna.Study, generation: int) -> list[FrozenTrial]:
        return sorted(super().get_parent_population(study, generation), key=lambda t: t.number)


_SAMPLERS: dict[str, Callable[[int], samplers.BaseSampler]] = {
    "tpe": _tpe,
    "random": samplers.RandomSampler,
    "nsga2": lambda seed: _NSGA2(population_size=_POPULATION, seed=seed),
}


def key_of(settings: Settings) -> str:
    """Equal for equal settings, whether a number is written as 8 or as 8.0."""
    return json.dumps(json.loads(json.dumps(settings), parse_int=float), sort_keys=True)
