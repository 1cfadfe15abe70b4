"""A closer look at one fitted pipeline, which is taken on one or a few folds of an experiment."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import described
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.neural import Network
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.latency import latencies
from bciexp.pipeline.library import estimators_in
from bciexp.pipeline.occlusion import occlusion
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.source import CuedRun, OneSubject
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.csp import CSP
from bciexp.steps.tangent import LogMap, TangentSpace

LATENCIES = ("latency_s", "latency_p99_s")
OCCLUDED_FOLDS = 4
_MOST_PATTERNS = 6
# How many trials occlusion may send through a pipeline in each of those folds. A network gets
# more, as its training takes far longer than they do.
_PASSES, _NETWORK_PASSES = 144, 1500


def details(
    runner: FoldRunner, fitted: FittedPipeline, channels: tuple[str, ...], run: Array
) -> dict[str, Any]:
    """Its single-trial latency along a raw run (..., n_channels, n_samples), and CSP patterns."""
    found: dict[str, Any] = {}
    try:
        times = latencies(fitted, runner.trials, run, runner.seed)
        found |= zip(LATENCIES, np.percentile(times, [50, 99]).tolist(), strict=True)
    except Exception as error:  # such as a step that needs several trials; the scores stand
        cause = f"it fails on a single trial ({described(error)})"
        warnings.warn(f"{cause}, so it has no latency and cannot run on a stream", stacklevel=1)
    for step in fitted.estimators.values():
        if isinstance(step, CSP) and 0 < len(getattr(step, "patterns_", ())) == len(channels):
            patterns = step.patterns_[:, :_MOST_PATTERNS]
            found["patterns"] = dict(zip(channels, patterns.tolist(), strict=True))
    return found


def gets_occlusion(pipeline: Pipeline) -> bool:
    """Networks and tangent spaces have no patterns to show. An ensemble's members speak for it."""
    classes = (
        cls
        for step in pipeline.all_steps
        for cls in ([step.source] if step.is_step else map(type, estimators_in(step.source)))
    )
    ours = Network, TangentSpace, LogMap
    return not pipeline.is_ensemble and any(
        issubclass(cls, ours) or cls.__name__ == "TangentSpace" for cls in classes
    )


def fold_occlusion(runner: FoldRunner, fitted: FittedPipeline, split: Split) -> dict[str, Any]:
    """`occlusion` on the split's first test subject. Empty if it cannot be had."""
    is_network = any(step.is_a(Network) for step in fitted.pipeline.all_steps)
    try:
        rows = _some_test_trials(runner.trials, split, fitted)
        with warnings.catch_warnings(action="ignore"):
            return occlusion(fitted, rows, runner.seed, _NETWORK_PASSES if is_network else _PASSES)
    except Exception as error:  # the scores stand
        warnings.warn(f"its occlusion could not be measured ({described(error)})", stacklevel=1)
        return {}


def _some_test_trials(trials: Trials, split: Split, fitted: FittedPipeline) -> Rows:
    """Those of one run, as reading and filtering take longest. A pipeline that adapts gets all."""
    subject, tested = trials.by_subject(split.test)[0]
    is_tested = iter(np.isin(trials.rows[subject], tested))
    kept = ([number for number in own if next(is_tested)] for own in trials.cue_numbers(subject))
    parts = list(zip(trials.summaries(subject), kept, strict=True))
    fullest = max(parts, key=lambda part: len(part[1]))
    runs = []
    for summary, numbers in parts if fitted.adapts or len(fullest[1]) < 2 else [fullest]:
        if numbers:
            signals = trials.read(summary, causal=fitted.pipeline.causal)
            cues = [summary.cues[number] for number in numbers]
            own = signals[numbers] if summary.is_cut else signals
            runs.append(CuedRun(own, cues, summary.sfreq, summary.run.session))
    source = OneSubject(runs, trials.layout, trials.classes, subject, trials.dataset.name)
    return Rows.all_of(source, "test")


def vote_details(members: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A vote runs its members one after another, so their latencies add up."""
    known = [name for name in LATENCIES if all(name in member for member in members)]
    return {name: sum(member[name] for member in members) for name in known}
