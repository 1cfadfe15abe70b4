"""The result of one fold, or of one hyperparameter search (a *study*), as a worker returns it.

A few folds also measure single-trial latency, CSP patterns, or occlusion sensitivity (how much the
predictions change when electrodes or time spans are masked). If such a measurement fails, the fold
gets a warning and keeps its scores.
"""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import FATAL, described
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.splits import Split
from bciexp.online.replay import Replayed
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.library import needs_occlusion
from bciexp.pipeline.measurements import latencies, occlusion
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows
from bciexp.pipeline.step import Step
from bciexp.pipeline.tree import Pipeline
from bciexp.tuning.history import History

LATENCIES = ("latency_s", "latency_p99_s")
OCCLUDED_FOLDS = 4  # how many of an experiment's folds measure occlusion
_MIN_OCCLUDED_TRIALS = 2  # a trial is masked with data from another trial
_MOST_PATTERNS = 6  # how many spatial patterns are kept
# The budget of masked trials that occlusion may predict in one fold. A network gets more, because
# its predictions are cheap in comparison with its training.
_OCCLUSION_BUDGET = 144
_NETWORK_OCCLUSION_BUDGET = 1500


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of one pipeline on one fold: either a prediction or an error.

    For a study on its own, outside any fold, only ``search`` is set in place of a prediction.

    Attributes
    ----------
    warnings : the first line of each Python warning that was raised
    search : the history of the study that chose the hyperparameters, if the pipeline is tuned
    curves : a network's training curves, each with a value for every epoch
    details : the single-trial latency and the CSP patterns, if this fold measured them
    members : the search and the curves of each member of an ensemble, by its name
    calibration_only : the prediction of a model trained only on the test subject's calibration data
    replay : the test runs decoded as a stream, if the experiment asks for that and it succeeded
    """

    prediction: Prediction | None = None
    error: str = ""
    traceback: str = ""
    warnings: tuple[str, ...] = ()
    search: History | None = None
    device: str = "cpu"
    curves: Mapping[str, Sequence[float]] = field(default_factory=dict)
    details: Mapping[str, Any] | None = None
    occlusion: Mapping[str, Any] | None = None
    members: Mapping[str, "Outcome"] = field(default_factory=dict)
    calibration_only: Prediction | None = None
    replay: Replayed | None = None

    @property
    def searches(self) -> list[History]:
        """The pipeline's study, or the studies of an ensemble's members."""
        return [outcome.search for outcome in (self, *self.members.values()) if outcome.search]


def attempt(compute: Callable[[], Outcome]) -> Outcome:
    """Call a function, and put its exception and its warnings into the outcome.

    A pipeline's failure thus ends only its own fold, and not the experiment.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        # torch warns of this in every network with an even kernel, and users cannot act on it.
        warnings.filterwarnings("ignore", "Using padding='same'")
        try:
            outcome = compute()
        except FATAL:
            raise
        except Exception as error:
            outcome = Outcome(error=described(error), traceback=traceback.format_exc())
    first_lines = [str(item.message).strip().partition("\n")[0].rstrip(":") for item in caught]
    distinct_warnings = tuple(dict.fromkeys([*outcome.warnings, *first_lines]))
    return replace(outcome, warnings=distinct_warnings)


def details(
    runner: FoldRunner, fitted: FittedPipeline, channels: tuple[str, ...], run: Array
) -> dict[str, Any]:
    """Make `Outcome.details`: the single-trial latency, and any step's scalp patterns.

    The timed trials are cut from the raw signals ``run`` (..., n_channels, n_samples). ``channels``
    names the channels that reach the pipeline's last step.
    """
    measured: dict[str, Any] = {}
    try:
        times = latencies(fitted, runner.trials, run, runner.seed)
        median_and_p99 = np.percentile(times, [50, 99]).tolist()
        measured |= zip(LATENCIES, median_and_p99, strict=True)
    except Exception as error:  # for example, a step needs several trials at once
        cause = f"it fails on a single trial ({described(error)})"
        warnings.warn(f"{cause}, so it has no latency and cannot run on a stream", stacklevel=1)
    for step in fitted.estimators.values():
        patterns = step.scalp_patterns() if isinstance(step, Step) else None
        if patterns is not None and len(patterns) == len(channels):
            by_channel = patterns[:, :_MOST_PATTERNS].tolist()
            measured["patterns"] = dict(zip(channels, by_channel, strict=True))
    return measured


def vote_details(members: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Sum the latencies of a voting ensemble's members, which run one after another."""
    names = [name for name in LATENCIES if all(name in member for member in members)]
    return {name: sum(member[name] for member in members) for name in names}


def gets_occlusion(pipeline: Pipeline) -> bool:
    """Say whether a pipeline needs occlusion to show which channels it uses, as a network does.

    An ensemble is not occluded as a whole.
    """
    if pipeline.is_ensemble:
        return False
    return any(needs_occlusion(step.source) for step in pipeline.all_steps)


def fold_occlusion(runner: FoldRunner, fitted: FittedPipeline, split: Split) -> dict[str, Any]:
    """Run `occlusion` on the split's first test subject. The result is empty if that fails."""
    # `is_step` tells a subclass of `Step` from a plain estimator, which lacks `is_network`.
    has_network = any(step.is_step and step.source.is_network for step in fitted.pipeline.all_steps)
    budget = _NETWORK_OCCLUSION_BUDGET if has_network else _OCCLUSION_BUDGET
    try:
        rows = _trials_to_occlude(runner.trials, split, fitted)
        with warnings.catch_warnings(action="ignore"):
            return occlusion(fitted, rows, runner.seed, budget)
    except Exception as error:
        warnings.warn(f"its occlusion could not be measured ({described(error)})", stacklevel=1)
        return {}


def _trials_to_occlude(trials: Trials, split: Split, fitted: FittedPipeline) -> Rows:
    """Read the first test subject's test trials, with the raw signals around them.

    Reading and filtering take longest, so only the run with the most test trials is read. A
    pipeline that adapts to the subject gets all the runs.
    """
    subject, test_rows = trials.by_subject(split.test)[0]
    # The subject's trials are ordered by run, and by cue within each run.
    is_test = np.isin(trials.rows[subject], test_rows)
    runs = []  # each run that has test trials, with the indices of those trials' cues
    start = 0  # where the current run begins in `is_test`
    cues_by_run = trials.cue_numbers(subject)  # the indices of the cues that became trials
    for summary, cue_indices in zip(trials.summaries(subject), cues_by_run, strict=True):
        if tested_cues := [cue for i, cue in enumerate(cue_indices, start) if is_test[i]]:
            runs.append((summary, tested_cues))
        start += len(cue_indices)
    fullest_run, fullest_cues = max(runs, key=lambda run: len(run[1]))
    if len(fullest_cues) >= _MIN_OCCLUDED_TRIALS and not fitted.adapts:
        runs = [(fullest_run, fullest_cues)]

    cued_runs = []
    for summary, tested_cues in runs:
        signals = trials.read(summary, causal=fitted.pipeline.causal)
        if summary.is_cut:  # the file holds trials, and no continuous signal
            signals = signals[tested_cues]
        cue_samples = [summary.cues[number] for number in tested_cues]
        cued_runs.append(CuedRun(signals, cue_samples, summary.sfreq, summary.run.session))
    source = OneSubject(cued_runs, trials.layout, trials.classes, subject, trials.dataset.name)
    return Rows.all_of(source, "test")
