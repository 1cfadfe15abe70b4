"""Seeds the global random generators for a user's fit, and notices if it draws from them.

A user's estimator may call ``np.random``, or hold a library's estimator without a ``random_state``.
Its scores then still repeat, change with ``seeds``, and count as random in the tests.
"""

import random
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from bciexp.pipeline.recipe import Recipe

T = TypeVar("T")


def seeded_fit(recipe: Recipe, seed: int, fit: Callable[[], T]) -> tuple[T, bool]:
    """Return the result of a step's fit, and whether it drew from a global generator."""
    if not recipe.has_own_code or recipe.is_network:  # a network has generators of its own
        return fit(), False
    numpys: Any = np.random
    generators: list[tuple[Any, Any, Any]] = [
        (random.getstate, random.setstate, random.seed),
        (numpys.get_state, numpys.set_state, numpys.seed),
    ]
    if torch := sys.modules.get("torch"):
        on_cpu = torch.default_generator
        generators.append((on_cpu.get_state, on_cpu.set_state, on_cpu.manual_seed))

    def next_draws() -> list[float]:
        return [random.random(), numpys.random(), *(torch.rand(1).tolist() if torch else ())]

    def reseed() -> None:
        for _, _, set_seed in generators:
            set_seed(seed % 2**32)

    earlier_states = [get_state() for get_state, _, _ in generators]
    try:
        reseed()
        untouched = next_draws()
        reseed()
        return fit(), next_draws() != untouched
    finally:
        for (_, set_state, _), state in zip(generators, earlier_states, strict=True):
            set_state(state)
