"""How a step adapts to a person, from that person's unlabelled trials.

An adapting step summarises a person's trials in a *reference*, such as their mean covariance. A
step that has only a ``transform`` cannot do that. Its reference stores the trials themselves, as
``{"calibration_trials": array, ...}``, and new trials are transformed in one batch with those.

A `Call` wraps a step's estimator: ``call(batch)`` transforms a `Batch` of trials. A trial takes up
``n_segments`` array rows, which is 1 except after a step such as sliding windows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bciexp.dsp import Array
from bciexp.pipeline.block import Block
from bciexp.pipeline.calls import Batch, Call
from bciexp.pipeline.rows import Rows
from bciexp.pipeline.step import Reference

FEWEST_TRIALS = 4
"""Adapting steps refuse fewer trials than this. Aligning one trial to itself would erase it."""
FEW_TRIALS = 20
"""A reference made of fewer trials than this is noisy."""
EVERY_SESSION = "*"

_STORED_TRIALS = "calibration_trials"  # the key of the stored trials in a reference
_SAME_TRIAL_TOLERANCE = 1e-9  # relative to the trial's largest magnitude


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The references of one person, for one pipeline or one branch of a pipeline.

    Attributes
    ----------
    references : the reference of each adapting step, by the step's index
    session : tells steps that adapt to each session separately where the references apply:

        - a session's name: only in that session, and any other starts without a reference;
        - `EVERY_SESSION`: each session starts from them, and then adapts on its own;
        - None: the sessions are not told apart, and all update one reference.
    is_frozen : if true, new trials do not update the references
    most_trials : the maximum number of trials that a reference may store; None for no limit
    """

    references: Mapping[int, Reference] = field(default_factory=dict)
    session: str | None = None
    is_frozen: bool = False
    most_trials: int | None = None

    def holds_in(self, session: str) -> bool:
        """Tell whether the references are a valid starting point for this session."""
        return self.session in (None, EVERY_SESSION, session)


def adapted_together(rows: Rows, scope: str, adaptation: Adaptation | None) -> list[Rows]:
    """Split trials into groups that share a reference. ``scope`` is "subject" or "session"."""
    pools_sessions = adaptation is not None and adaptation.session is None
    return rows.by_session() if scope == "session" and not pools_sessions else rows.each_subject()


def adapt(
    call: Call, block: Block, step_index: int, adaptation: Adaptation | None, *, in_time_order: bool
) -> tuple[Array, Adaptation | None]:
    """Run the pipeline's adapting step at ``step_index`` on a block of trials.

    With ``in_time_order``, a trial's reference is made from that trial and earlier trials only.
    Otherwise it is made from the whole block. Returns the step's output (n_rows, ...) and the
    updated adaptation. If ``adaptation`` is None, the reference starts empty and is then discarded.
    """
    batch = Batch.of(block, call.recipe)
    if adaptation is None:
        if not in_time_order:
            return call(batch), None
        output, _ = _adapt_in_time_order(call, batch, block.rows)
        return output, None

    reference = adaptation.references.get(step_index)
    if reference is not None and adaptation.is_frozen:
        return _apply_frozen(call, batch, reference), adaptation
    is_by_session = call.recipe.scope == "session"
    # A block holds one group of `adapted_together`, so its first trial gives the session.
    if is_by_session and not adaptation.holds_in(str(block.rows.fact("session")[0])):
        reference = None  # the stored reference belongs to another session
    if in_time_order:
        most_trials = adaptation.most_trials
        output, reference = _adapt_in_time_order(call, batch, block.rows, reference, most_trials)
    else:
        will_grow = not adaptation.is_frozen
        output, reference = _update_and_apply(call, batch, reference, will_grow=will_grow)
    return output, replace(adaptation, references={**adaptation.references, step_index: reference})


def _update_and_apply(
    call: Call, batch: Batch, reference: Reference | None, *, will_grow: bool = True
) -> tuple[Array, Reference]:
    """Add the batch to the reference, and return the batch's output and the new reference.

    ``will_grow`` says whether later batches will be added to the same reference.
    """
    if reference is None:
        stores_trials = not call.makes_references(must_update=will_grow)
    else:
        stores_trials = _STORED_TRIALS in reference
    if not stores_trials:
        reference = call.update_reference(reference, batch)
        return call.apply_reference(reference, batch), reference
    trials = batch if reference is None else _stored(reference, like=batch).followed_by(batch)
    output = call.copy()(trials)  # a copy, because the estimator may change its own state
    n_new_rows = len(output) // trials.n_trials * batch.n_trials
    return output[-n_new_rows:], {_STORED_TRIALS: trials.data, **trials.facts}


def _adapt_in_time_order(
    call: Call, batch: Batch, rows: Rows, start: Reference | None = None, limit: int | None = None
) -> tuple[Array, Reference]:
    """Update and apply trial by trial. Each subject begins with the reference ``start``.

    Returns the output in the order of the batch, and the reference after the last trial. A
    reference that grows with every trial keeps only the last ``limit`` of them.
    """
    outputs = {}
    for subject_rows in rows.each_subject():
        reference = start
        by_time = subject_rows.index[subject_rows.in_time_order()]
        # `by_time` holds rows of the trial table. Convert them to positions in the batch.
        for position in rows.index.searchsorted(by_time).tolist():
            outputs[position], reference = _update_and_apply(call, batch.trial(position), reference)
            if limit is not None:
                reference = _trim(call, reference, limit * batch.n_segments)
    assert reference is not None
    return np.concatenate([outputs[position] for position in range(len(rows))]), reference


def _apply_frozen(call: Call, batch: Batch, reference: Reference) -> Array:
    """Transform each trial with a fixed reference, independently of the batch's other trials."""
    if _STORED_TRIALS not in reference:
        return call.apply_reference(reference, batch)
    stored = _stored(reference, like=batch)
    trials = map(batch.trial, range(batch.n_trials))
    return np.concatenate([_output_among(call, stored, trial) for trial in trials])


def _output_among(call: Call, stored: Batch, trial: Batch) -> Array:
    """Return the output for one trial when it is transformed together with the stored trials."""
    distances = np.abs(stored.data.reshape(stored.n_trials, -1) - trial.data.ravel()).max(axis=1)
    # A trial that is one of the stored ones must not count twice.
    if distances.min() <= _SAME_TRIAL_TOLERANCE * np.abs(trial.data).max():
        return stored.output_of_trial(call.copy()(stored), int(distances.argmin()))
    together = stored.followed_by(trial)
    return together.output_of_trial(
        call.copy()(together), index=stored.n_trials
    )  # the last trial's rows


def _trim(call: Call, reference: Reference, n_rows: int) -> Reference:
    if _STORED_TRIALS in reference:
        return {name: values[-n_rows:] for name, values in reference.items()}
    return call.trim_reference(reference, n_rows)


def _stored(reference: Reference, *, like: Batch) -> Batch:
    """Rebuild the batch that a reference stores, with the same metadata (facts) as ``like``."""
    facts = {name: reference[name] for name in like.facts}
    return Batch(reference[_STORED_TRIALS], facts, like.n_segments)
