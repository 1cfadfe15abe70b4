"""Ways to encode a channel subset in a few numbers that a sampler can learn from.

Each encoding orders the channels, and a searched size says how many of the first are kept.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import rankdata

from bciexp.data.electrodes import MOTOR_STRIP, directions, distances, has_position
from bciexp.dsp import Array
from bciexp.dsp.covariance import oracle_shrink, trace_normalise
from bciexp.dsp.csp import class_means
from bciexp.dsp.ranking import csp_order, fisher_scores, log_powers
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.spec.searches import Encoding
from bciexp.steps.csp import class_codes
from bciexp.tuning.dimensions import Candidates

if TYPE_CHECKING:
    from optuna import Trial


class ChannelSampler:
    """Proposes subsets. Its rankings see ``training``, the covariances of the training fold."""

    def __init__(
        self, candidates: Candidates, encoding: Encoding, training: Block, trials: Trials
    ) -> None:
        self.candidates = candidates
        self._encoding = encoding
        self._training = training
        self._trials = trials
        self._placed = all(map(has_position, candidates.channels))

    def suggest(self, trial: "Trial", name: str) -> list[str]:
        sizes = self.candidates.sizes
        encode: Callable[[Trial, str], Array] = getattr(self, f"_{self._encoding}")
        size = trial.suggest_int(f"{name}.size", sizes[0], sizes[-1])
        order = np.argsort(encode(trial, name), kind="stable")
        return self.candidates.first(order.tolist(), size)

    # Each encoding gives every channel a cost, and the cheapest are kept.

    def _uniform(self, trial: "Trial", name: str) -> Array:
        draw = trial.suggest_int(f"{name}.draw", 0, 2**31)
        return np.random.default_rng(draw).random(len(self.candidates.channels))

    def _coins(self, trial: "Trial", name: str) -> Array:
        """One coin per channel. Among equal coins, a fixed shuffle decides."""
        channels = self.candidates.channels
        costs = np.random.default_rng(0).random(len(channels))
        for index in self.candidates.free:
            costs[index] -= trial.suggest_categorical(f"{name}.{channels[index]}", [False, True])
        return costs

    def _ranked(self, trial: "Trial", name: str) -> Array:
        return self._rankings[str(trial.suggest_categorical(f"{name}.ranking", [*self._rankings]))]

    def _pairs(self, trial: "Trial", name: str) -> Array:
        """As ``ranked``, with each channel tied to its mirror image over the other hemisphere."""
        costs = self._ranked(trial, name)
        if not self._placed:
            return costs
        return costs + costs[self._mirrored]

    def _regions(self, trial: "Trial", name: str) -> Array:
        """The distance from a spot on the scalp, or from its mirror image."""
        side = np.radians(trial.suggest_float(f"{name}.side_deg", 0, 90))
        front = np.radians(trial.suggest_float(f"{name}.front_deg", -100, 100))
        spot = [np.sin(side), np.cos(side) * np.sin(front), np.cos(side) * np.cos(front)]
        folded = np.column_stack([np.abs(self._places[:, 0]), self._places[:, 1:]])
        return _ranks(np.linalg.norm(folded - spot, axis=1))

    def _guided(self, trial: "Trial", name: str) -> Array:
        """A weighted blend of the rankings."""
        weights = [trial.suggest_float(f"{name}.{key}", 0, 1) for key in self._rankings]
        return np.square(weights) @ np.array(list(self._rankings.values()))

    @cached_property
    def _rankings(self) -> dict[str, Array]:
        """Places from 0 (best) to 1, by power, by CSP, and by the distance from the motor strip."""
        block, labels = self._training, self._trials.labels[self._training.rows.index]
        covariances = block.by_trial(block.data)
        powers = log_powers(covariances)
        powers -= powers.mean(axis=1, keepdims=True)
        for _, rows in block.rows.by_subject():
            own = np.searchsorted(block.rows.index, rows.index)
            powers[own] -= powers[own].mean(axis=0)
        shrunk = trace_normalise(oracle_shrink(covariances, block.layout.n_samples))
        rankings = {
            "power": _ranks(-fisher_scores(powers, labels)),
            "csp": _ranks(np.argsort(csp_order(class_means(shrunk, *class_codes(labels))))),
        }
        if self._placed:
            rankings["motor"] = _ranks(distances(self.candidates.channels, MOTOR_STRIP).min(axis=1))
        return rankings

    @cached_property
    def _mirrored(self) -> Array:
        """For each channel, the nearest one to its mirror image."""
        places = self._places
        return np.asarray(np.linalg.norm(places[:, None] - places * (-1, 1, 1), axis=-1).argmin(1))

    @cached_property
    def _places(self) -> Array:
        return directions(self.candidates.channels)


def _ranks(costs: Array) -> Array:
    return np.asarray(rankdata(costs) / len(costs))
