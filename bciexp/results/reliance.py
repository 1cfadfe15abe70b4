"""Which pipelines rely on a confound, and the warnings about that.

A *control* is a classifier that predicts the labels from a possible confound, such as eye movement.
If it scores above chance, that confound is a *shortcut*.

A pipeline that relies ("leans") on a shortcut fails on the same trials as the control. So the table
``reliance`` compares the pipeline's accuracy on the trials that the control gets right with its
accuracy on those that the control gets wrong. Its column ``finding`` holds a *judgement*, such as
`LEANS`. That is not a `Finding`, which is a warning to the user.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.errors import joined
from bciexp.evaluation.statistics import ALPHA, association, holm, one_sided_p, share_interval
from bciexp.findings import Finding
from bciexp.paradigms.built_in import CUE_S
from bciexp.pipeline.reach import filtered_span, read_window
from bciexp.pipeline.tree import Pipeline
from bciexp.results.controls import ScoredControl
from bciexp.results.number_text import score_text
from bciexp.results.tables import TableRow

SHORTCUT = "shortcut"
"""The `Finding.kind` of the warning that a pipeline may rely on a shortcut."""

# The judgements.
LEANS = "leans"
LITTLE_SIGN = "little sign of it"
NO_SIGN = "no sign of it"
TOO_FEW_TRIALS = "too few trials to tell"
TOO_RARELY_WRONG = "the control is too rarely wrong to tell"
MAY_LAST = "it may last into the window"  # a confound before the cue may persist after it
OUTSIDE_WINDOW = "outside its window"
LASTS_LIKE_IMAGERY = "lasts like imagery"  # the early effect persists, so the cue did not evoke it

LEANS_P = 0.01
"""The p-value below which a pipeline leans. It is strict, and not corrected for the number of
pipelines, because one pipeline's judgement must not depend on which others were run."""

# In order of reporting. `run` is first, as labels confounded with the run lift every control.
SHORTCUT_NAMES = {
    "run": "the run or stretch of time that a trial is from",
    "eyes": "the eyes",
    "motion": "head movement",
    "before_cue": "what comes before the cue",
    "cue": "the first half second after the cue",
    "label_order": "the order of the labels",
}
_ADVICE = {
    "run": "Hold out whole runs, and record every class in every run",
    "eyes": "Leave out the slow wave, or report it as eye movement",
    "motion": "Movement artefacts may be what pipelines read",
    "before_cue": "Something other than the task gives the label away",
    "cue": "Start the window at 0.5 s, or later if a slow filter carries that response on",
    "label_order": "A trace of an earlier trial may be what is read. Draw each cue at random",
}

# Any two decoders share some errors, as when attention lapses. So a pipeline leans only if it loses
# at least this share of its lead (accuracy minus chance) on the trials that the control gets wrong.
_LEAST_LOSS = 1 / 3
_FEWEST_WRONG_TRIALS = 10
_RARELY_WRONG_SHARE = 0.15
_LEAST_VARIANCE = 1e-9  # anything smaller is floating-point error


def reliance_rows(
    pipeline: Pipeline, hit_shares: Array, controls: Sequence[ScoredControl]
) -> list[dict[str, Any]]:
    """Make one pipeline's row for each of the controls, which must be above chance.

    ``hit_shares`` (n_tested,) gives, for each trial in `ScoredControl.tested_rows`, the share of
    the pipeline's seeds that classified it correctly. A trial that several folds test is repeated.
    """
    slopes_and_p_values = [_dependence(hit_shares, scored) for scored in controls]
    p_values = holm(np.array([p for _, p in slopes_and_p_values]))  # corrected over the controls
    rows = []
    for scored, (slope, _), p in zip(controls, slopes_and_p_values, p_values, strict=True):
        dataset = scored.control.trials.dataset
        row = {
            "dataset": dataset.name,
            "pipeline": pipeline.name,
            "control": scored.control.name,
            **_accuracy_columns(hit_shares, scored),
            "p": p,
            "simulated": dataset.simulated,
        }
        judgement = _judge_by_window(pipeline, scored, row) if row["control"] == "cue" else None
        judgement = judgement or _judge_by_errors(row, slope, scored.chance)
        rows.append(row | {"finding": judgement, "leans": judgement == LEANS})
    return rows


def _accuracy_columns(hit_shares: Array, scored: ScoredControl) -> dict[str, float]:
    """Give the pipeline's accuracy where the control is right, and where it is wrong.

    For example, ``right_low`` and ``right_high`` bound ``accuracy_where_right``.
    """
    subjects = scored.subject_numbers[scored.tested_rows]
    times_tested = np.bincount(scored.tested_rows)[scored.tested_rows]
    control_is_right = scored.is_right[0]  # in its first time window, which gives its result
    columns = {}
    for outcome, has_outcome in (("right", control_is_right), ("wrong", ~control_is_right)):
        n_trials = np.sum(has_outcome / times_tested)  # a trial tested repeatedly counts once
        hits = np.bincount(subjects, weights=hit_shares * has_outcome)  # for each subject
        tries = np.bincount(subjects, weights=has_outcome)
        accuracy = share_interval(hits, tries, n_trials)
        columns[f"accuracy_where_{outcome}"] = accuracy.mean
        columns[f"{outcome}_low"] = accuracy.low
        columns[f"{outcome}_high"] = accuracy.high
        columns[f"n_{outcome}"] = round(n_trials)
    return columns


def _dependence(hit_shares: Array, scored: ScoredControl) -> tuple[float, float]:
    """Return how much the pipeline's accuracy rises where the control is right, and the p-value.

    The rise is the slope of a regression of the pipeline's hits on the control's. It is computed
    within each subject and class, so that easy subjects or a favoured class do not count.
    """
    trials = scored.control.trials
    trial_indices, trial_of_test, times_tested = np.unique(
        scored.tested_rows, return_inverse=True, return_counts=True
    )
    strata = (scored.subject_numbers * len(trials.classes) + trials.codes)[trial_indices]
    # Average over each trial's repeated tests.
    pipeline_hits = (np.bincount(trial_of_test, hit_shares) / times_tested)[:, None]
    control_hits = (np.bincount(trial_of_test, scored.is_right[0]) / times_tested)[:, None]
    # The slope is cov(pipeline, control) / var(control). `excess` sums the centred products.
    covariation = association(pipeline_hits, control_hits, strata)
    control_variation = association(control_hits, control_hits, strata).excess
    slope = covariation.excess / control_variation if control_variation > _LEAST_VARIANCE else 0.0
    return slope, one_sided_p(covariation.excess, covariation.variance)


def _judge_by_errors(row: TableRow, slope: float, chance: float) -> str:
    """Judge a pipeline by how much it loses where the control is wrong."""
    lead = row["accuracy_where_right"] - chance
    # Take the smaller of two estimates: within subjects and classes, and over all trials.
    loss = min(slope, row["accuracy_where_right"] - row["accuracy_where_wrong"])
    loses_much = lead > 0 and loss >= _LEAST_LOSS * lead
    n_trials = row["n_right"] + row["n_wrong"]
    if loses_much and row["p"] < LEANS_P:
        return LEANS
    if not row["right_low"] > chance:  # the pipeline is itself not above chance
        return NO_SIGN
    if row["control"] == "before_cue":
        # This control sees different samples than the pipeline, so their errors may differ even if
        # both use the confound. Ask instead if its own lead could explain much of the pipeline's.
        control_lead = row["n_right"] / n_trials - chance
        return MAY_LAST if control_lead >= _LEAST_LOSS * lead else LITTLE_SIGN
    is_rarely_wrong = row["n_wrong"] < _RARELY_WRONG_SHARE * n_trials
    if row["n_wrong"] < _FEWEST_WRONG_TRIALS or (is_rarely_wrong and row["wrong_low"] <= chance):
        return TOO_RARELY_WRONG
    if loses_much:
        return TOO_FEW_TRIALS
    return LITTLE_SIGN if row["p"] < ALPHA else NO_SIGN


def _judge_by_window(pipeline: Pipeline, cue: ScoredControl, row: TableRow) -> str | None:
    """Judge the reliance on the control ``cue`` by the pipeline's window. None leaves it open."""
    chains = pipeline.chains()
    windows = [read_window(chain) for chain in chains]
    # The control reads the time from 0 to CUE_S seconds after the cue.
    if not any(start < CUE_S and end > 0 for start, end in windows):
        # Filtering smears signal from outside the window into it, but only weakly from far away.
        # So the widened span counts only if it covers the middle of the control's interval.
        spans = (filtered_span(chain, cue.control.trials.layout) for chain in chains)
        if not any(start < CUE_S / 2 < end for start, end in spans):
            return OUTSIDE_WINDOW
    if cue.lasts():  # the control does about as well on a later interval
        return LASTS_LIKE_IMAGERY
    reads_nothing_later = all(start < CUE_S and 0 < end <= CUE_S for start, end in windows)
    return LEANS if reads_nothing_later and row["right_low"] > cue.chance else None


def open_shortcuts(controls: pd.DataFrame, reliance: pd.DataFrame) -> list[TableRow]:
    """List the rows of the controls that are above chance, except for a `harmless_cue`."""
    above_chance = controls[controls["above_chance"]].to_dict("records")
    by_name = {row["control"]: row for row in above_chance}
    if harmless_cue(controls, reliance):
        del by_name["cue"]
    return [by_name[name] for name in SHORTCUT_NAMES if name in by_name]


def harmless_cue(controls: pd.DataFrame, reliance: pd.DataFrame) -> str:
    """Return a clause on why an above-chance ``cue`` control is no shortcut, or else ''."""
    is_above_chance = (controls["above_chance"] & (controls["control"] == "cue")).any()
    judgements = set(reliance["finding"][reliance["control"] == "cue"])
    all_are_cleared = judgements and judgements <= {OUTSIDE_WINDOW, LASTS_LIKE_IMAGERY}
    if not (is_above_chance and all_are_cleared):
        return ""
    if LASTS_LIKE_IMAGERY in judgements:
        reason = "what it reads lasts like imagery, whereas a response to the cue would fade"
    else:
        reason = "its half second is outside every pipeline's window"
    return f"control cue is above chance, but that is no shortcut: {reason}"


def lacks_eog(control: TableRow) -> bool:
    """Say whether this is the control ``eyes``, and it had to use EEG channels for want of EOG."""
    # The column `reads` describes a control's input in words.
    return bool(control["control"] == "eyes" and not control["reads"].startswith("the EOG"))


def leans_on(control: TableRow, n_pipelines: int = 1) -> str:
    """Return the verb for pipelines that take this control's shortcut."""
    verb = "leans on" if n_pipelines == 1 else "lean on"
    return f"likely {verb}" if lacks_eog(control) else verb


def control_score_text(control: TableRow) -> str:
    return score_text(control["score"], control["metric"])


def shortcut_findings(controls: pd.DataFrame, reliance: pd.DataFrame) -> list[Finding]:
    """Make a warning for each shortcut that some pipeline takes or may take."""
    findings = []
    for control in open_shortcuts(controls, reliance):
        name = control["control"]
        rows = reliance[reliance["control"] == name]
        leaning, undecided, at_risk = (
            rows["pipeline"][rows["finding"] == judgement].tolist()
            for judgement in (LEANS, TOO_RARELY_WRONG, MAY_LAST)
        )
        if not (leaning or undecided or at_risk):
            continue
        sentences = [
            f"the control {name} is above chance: from {control['reads']} alone it scores "
            f"{control_score_text(control)}, where chance is "
            f"{score_text(control['chance'], control['metric'])}"
        ]
        if leaning:
            sentences.append(f"{joined(leaning, most=6)} {leans_on(control, len(leaning))} it")
        if undecided:
            names = joined(undecided, most=6)
            sentences.append(f"It is too rarely wrong to clear {names} of using it")
        if at_risk:
            names = joined(at_risk, most=6)
            sentences.append(f"What it reads may last into the window of {names}")
        findings.append(Finding(SHORTCUT, ". ".join([*sentences, _ADVICE[name]])))
    return findings
