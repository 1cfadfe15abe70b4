"""A closer look at one fitted pipeline, which is taken on one fold of an experiment."""

import warnings
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.evaluation.chain import Chain
from bciexp.evaluation.outcome import described
from bciexp.steps.csp import CSP

_MOST_PATTERNS = 6


def details(chain: Chain, channels: tuple[str, ...], run: Array) -> dict[str, Any]:
    """Its single-trial latency along a raw run, and any CSP patterns, as plain values."""
    found: dict[str, Any] = {}
    try:
        median, slow = np.percentile(chain.latencies(run), [50, 99]).tolist()
        found |= {"latency_s": median, "latency_p99_s": slow}
    except Exception as error:  # such as a step that needs several trials; the scores stand
        warnings.warn(f"its latency could not be measured ({described(error)})", stacklevel=1)
    for step in chain.fitted:
        if isinstance(step, CSP) and len(getattr(step, "patterns_", ())) == len(channels):
            patterns = step.patterns_[:, :_MOST_PATTERNS]
            found["patterns"] = dict(zip(channels, patterns.tolist(), strict=True))
    return found
