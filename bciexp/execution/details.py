"""A closer look at one fitted pipeline, which is taken on one fold of an experiment."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import described
from bciexp.evaluation.folds import FoldRunner
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.latency import latencies
from bciexp.steps.csp import CSP

LATENCIES = ("latency_s", "latency_p99_s")
_MOST_PATTERNS = 6


def details(
    runner: FoldRunner, fitted: FittedPipeline, channels: tuple[str, ...], run: Array
) -> dict[str, Any]:
    """Its single-trial latency along a raw run (..., n_channels, n_samples), and CSP patterns."""
    found: dict[str, Any] = {}
    try:
        times = latencies(fitted, runner.trials, run, runner.seed)
        found |= zip(LATENCIES, np.percentile(times, [50, 99]).tolist(), strict=True)
    except Exception as error:  # such as a step that needs several trials; the scores stand
        warnings.warn(f"its latency could not be measured ({described(error)})", stacklevel=1)
    for step in fitted.estimators.values():
        if isinstance(step, CSP) and 0 < len(getattr(step, "patterns_", ())) == len(channels):
            patterns = step.patterns_[:, :_MOST_PATTERNS]
            found["patterns"] = dict(zip(channels, patterns.tolist(), strict=True))
    return found


def vote_details(members: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A vote runs its members one after another, so their latencies add up."""
    known = [name for name in LATENCIES if all(name in member for member in members)]
    return {name: sum(member[name] for member in members) for name in known}
