"""The search for a subset of channels.

One on/off parameter per channel is too many for an Optuna sampler to learn from. So an *encoding*
derives an order of the channels from a few parameters, such as a point on the scalp. A further
parameter says how many of the first channels are kept.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.stats import rankdata

from bciexp.data.electrodes import (
    MOTOR_STRIP,
    channel_indices,
    directions,
    distances,
    has_position,
    positions,
)
from bciexp.dsp import Array
from bciexp.dsp.covariance import oracle_shrink, trace_normalise
from bciexp.dsp.csp import class_means
from bciexp.dsp.ranking import csp_order, fisher_scores, log_powers
from bciexp.errors import SettingError, under
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.spec.searches import Encoding, Subset
from bciexp.steps.csp import class_codes

if TYPE_CHECKING:
    from optuna.trial import BaseTrial


@dataclass(frozen=True)
class Candidates:
    """The subsets that a `Subset` search allows among the channels that the data really has.

    Attributes
    ----------
    required, optional : indices in ``channels``, of the channels that a subset must or may have
    sizes : the allowed numbers of channels in a subset
    sites : the electrodes around which the search starts
    """

    channels: tuple[str, ...]
    required: list[int]
    optional: list[int]
    sizes: range
    sites: Sequence[str]

    @classmethod
    def among(cls, channels: Sequence[str], subset: Subset) -> Self:
        """Apply a search to these channels. Raise a `SettingError` if it does not suit them."""
        with under("required"):
            required = channel_indices(subset.required or (), channels)
        with under("pool"):
            pool = channel_indices(subset.pool or channels, channels)
        if subset.encoding == "regions":
            with under("encoding"):
                positions(channels)  # raises for a channel without a scalp position
        optional = sorted(set(pool) - set(required))
        n_available = len(required) + len(optional)
        if subset.min > n_available:
            raise SettingError(f"is {subset.min}, but there are only {n_available} channels", "min")
        smallest = max(subset.min, len(required))
        largest = min(subset.max or n_available, n_available)
        sites = subset.around or MOTOR_STRIP
        with under("around"):
            positions(sites)
        return cls(tuple(channels), required, optional, range(smallest, largest + 1), sites)

    @cached_property
    def site_distances(self) -> Array:
        """Each channel's distance from the nearest site; infinite if it has no position."""
        is_placed = np.array(list(map(has_position, self.channels)))
        metres = np.full(len(self.channels), np.inf)
        if placed := [name for name in self.channels if has_position(name)]:
            metres[is_placed] = distances(placed, self.sites).min(axis=1)
        return metres

    def anatomical(self) -> list[str]:
        """Return the largest allowed subset of the channels that are nearest to the sites."""
        return self.subset(np.argsort(self.site_distances, kind="stable").tolist(), self.sizes[-1])

    @property
    def size(self) -> int:
        """The number of different subsets."""
        return sum(math.comb(len(self.optional), n - len(self.required)) for n in self.sizes)

    def subsets(self) -> Iterator[list[str]]:
        for size in self.sizes:
            for chosen in combinations(self.optional, size - len(self.required)):
                yield self.subset(chosen, size)

    def subset(self, order: Sequence[int], size: int) -> list[str]:
        """Return ``size`` channels: the required ones, and the first optional ones in ``order``.

        The names are returned in the order of ``channels``.
        """
        optional = set(self.optional)
        chosen = [index for index in order if index in optional][: size - len(self.required)]
        return [self.channels[index] for index in sorted([*self.required, *chosen])]


class ChannelSampler:
    """Draws subsets for one search.

    Parameters
    ----------
    training : the covariances of the training trials, from which the channels are ranked
    trials : the experiment's EEG trials, for the labels. (A ``trial`` below is Optuna's.)
    """

    def __init__(
        self, candidates: Candidates, encoding: Encoding, training: Block, trials: Trials
    ) -> None:
        self.candidates = candidates
        self._encoding = encoding
        self._training = training
        self._trials = trials
        self._has_positions = all(map(has_position, candidates.channels))
        self._ranking_names = ["power", "csp", "motor"] if self._has_positions else ["power", "csp"]
        self._made_rankings: dict[str, Array] = {}
        self._is_labelled = np.ones(len(training.rows), bool)  # the trials that rank the channels

    @property
    def reads_labels(self) -> bool:
        return self._encoding in ("guided", "ranked", "pairs")

    def without(self, rows: Array) -> "ChannelSampler":
        """Return a sampler whose rankings know no label of these rows (n_trials,) of the table."""
        _ = self._powers_and_covariances  # so that the copy shares them
        sampler = copy(self)
        sampler._made_rankings = {}
        sampler._is_labelled = ~np.isin(self._training.rows.index, rows)
        return sampler

    def suggest(self, trial: "BaseTrial", name: str) -> list[str]:
        """Draw a subset. Its params in the Optuna trial start with the search's ``name``."""
        sizes = self.candidates.sizes
        size = trial.suggest_int(f"{name}.size", sizes[0], sizes[-1])
        return self.candidates.subset(self._order(trial, name), size)

    def near(
        self, params: Mapping[str, Any], name: str
    ) -> Iterator[tuple[dict[str, Any], list[str]]]:
        """Yield other params with their subsets: the nearest sizes first, then other rankings."""
        from optuna.trial import FixedTrial

        variants = [dict(params)]
        if (key := f"{name}.ranking") in params:
            variants += [
                {**params, key: other} for other in self._ranking_names if other != params[key]
            ]
        sizes = sorted(self.candidates.sizes, key=lambda size: abs(size - params[f"{name}.size"]))
        for variant in variants:
            order = self._order(FixedTrial(variant), name)
            for size in sizes:
                yield variant | {f"{name}.size": size}, self.candidates.subset(order, size)

    def _order(self, trial: "BaseTrial", name: str) -> list[int]:
        """Draw an order of the channels, as their indices."""
        encodings: dict[Encoding, Callable[[BaseTrial, str], Array]] = {
            "guided": self._guided_costs,
            "ranked": self._ranked_costs,
            "pairs": self._pair_costs,
            "regions": self._region_costs,
            "coins": self._coin_costs,
            "uniform": self._uniform_costs,
        }
        return list(np.argsort(encodings[self._encoding](trial, name), kind="stable").tolist())

    def start(self, name: str) -> dict[str, object]:
        """Return the anatomical subset, and the params that come nearest to drawing it."""
        params: dict[str, object] = {"size": self.candidates.sizes[-1]}
        if self._has_positions:
            params |= {"power": 0.0, "csp": 0.0, "motor": 1.0, "ranking": "motor"}
        prefixed = {f"{name}.{key}": value for key, value in params.items()}
        return {name: self.candidates.anatomical(), **prefixed}

    # Each encoding returns a cost for every channel (n_channels,), and the cheapest are kept.

    def _guided_costs(self, trial: "BaseTrial", name: str) -> Array:
        """Sum the rankings, each weighted by the square of a drawn number."""
        weights = [trial.suggest_float(f"{name}.{key}", 0, 1) for key in self._ranking_names]
        return np.square(weights) @ np.array(list(map(self._ranking, self._ranking_names)))

    def _ranked_costs(self, trial: "BaseTrial", name: str) -> Array:
        """Draw one of the rankings."""
        return self._ranking(str(trial.suggest_categorical(f"{name}.ranking", self._ranking_names)))

    def _pair_costs(self, trial: "BaseTrial", name: str) -> Array:
        """Draw a ranking, and add to each channel's cost that of its contralateral partner."""
        costs = self._ranked_costs(trial, name)
        return costs + costs[self._mirror_channels] if self._has_positions else costs

    def _region_costs(self, trial: "BaseTrial", name: str) -> Array:
        """Draw a spot on the scalp, and rank by the distance from it or from its mirror image."""
        side = np.radians(trial.suggest_float(f"{name}.side_deg", 0, 90))
        front = np.radians(trial.suggest_float(f"{name}.front_deg", -100, 100))
        # A unit vector (right, front, up): the vertex, tilted to the right and to the front.
        spot = [np.sin(side), np.cos(side) * np.sin(front), np.cos(side) * np.cos(front)]
        # Mirror all channels onto the right hemisphere, where the spot lies.
        on_one_side = np.column_stack([np.abs(self._directions[:, 0]), self._directions[:, 1:]])
        return _ranks(np.linalg.norm(on_one_side - spot, axis=1))

    def _coin_costs(self, trial: "BaseTrial", name: str) -> Array:
        """Draw an on/off parameter for each channel. Ties are broken by a fixed shuffle."""
        channels = self.candidates.channels
        # Costs start in [0, 1). "On" subtracts 1, which puts a channel before all that are off.
        costs = np.random.default_rng(0).random(len(channels))
        for index in self.candidates.optional:
            costs[index] -= trial.suggest_categorical(f"{name}.{channels[index]}", [False, True])
        return costs

    def _uniform_costs(self, trial: "BaseTrial", name: str) -> Array:
        """Draw the seed of a shuffle, which amounts to a random search."""
        seed = trial.suggest_int(f"{name}.draw", 0, 2**31)
        return np.random.default_rng(seed).random(len(self.candidates.channels))

    def _ranking(self, name: str) -> Array:
        if name not in self._made_rankings:
            self._made_rankings[name] = _ranks(self._costs_by(name))
        return self._made_rankings[name]

    def _costs_by(self, ranking: str) -> Array:
        """Rate the channels by their distance from the sites, by their power, or by CSP."""
        if ranking == "motor":
            return self.candidates.site_distances
        powers, covariances = self._powers_and_covariances
        labels = self._trials.labels[self._training.rows.index[self._is_labelled]]
        if ranking == "power":
            return -fisher_scores(powers[self._is_labelled], labels)
        codes = np.full(len(powers), -1)  # which leaves a trial out of the means
        codes[self._is_labelled], n_classes = class_codes(labels)
        return np.argsort(csp_order(class_means(covariances, codes, n_classes)))  # order to ranks

    @cached_property
    def _powers_and_covariances(self) -> tuple[Array, Array]:
        """Each trial's log-power, less its own and its subject's mean, and its OAS covariance."""
        block = self._training
        covariances = block.by_trial(block.data)  # averaged over each trial's segments, if any
        powers = log_powers(covariances)
        powers -= powers.mean(axis=1, keepdims=True)
        for rows in block.rows.each_subject():
            subject_rows = np.searchsorted(block.rows.index, rows.index)
            powers[subject_rows] -= powers[subject_rows].mean(axis=0)
        return powers, trace_normalise(oracle_shrink(covariances, block.layout.n_samples))

    @cached_property
    def _mirror_channels(self) -> Array:
        """For each channel, the index of the channel that lies nearest to its mirror image."""
        mirrored = self._directions * (-1, 1, 1)  # x points to the right
        gaps = np.linalg.norm(self._directions[:, None] - mirrored, axis=-1)
        return np.asarray(gaps.argmin(axis=1))

    @cached_property
    def _directions(self) -> Array:
        """Unit vectors from the head's centre to the channels (n_channels, 3)."""
        return directions(self.candidates.channels)


def _ranks(costs: Array) -> Array:
    """Turn costs into ranks from near 0 for the lowest to 1 for the highest."""
    return np.asarray(rankdata(costs) / len(costs))
