"""How a step adapts to a person, from that person's unlabelled trials.

What a step knows of a person is its *reference*, such as their mean covariance. An `Adaptation`
holds the references of a pipeline's steps. The walk passes it to `adapt`, which returns the step's
output and a new `Adaptation`: nothing is changed in place.

Some steps have no methods to make a reference, such as a user's step with only a ``transform``.
Their reference is the person's trials themselves, and each new trial is transformed among those.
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
"""Adapting steps refuse fewer trials than this. A single trial would align to the identity."""
FEW_TRIALS = 20
"""A reference made of fewer trials than this is noisy."""
EVERY_SESSION = "*"

_KEPT_TRIALS = "calibration_trials"  # their name in a reference, and so in model files


@dataclass(frozen=True, eq=False)
class Adaptation:
    """What the steps of a fitted pipeline know of one person. Each branch has its own.

    Attributes
    ----------
    references : by the position of their step
    session : for steps that adapt by session. The session that starts from their references, or
        `EVERY_SESSION` if each does. With None, one reference serves all sessions together.
    is_frozen : whether the references are applied as they are. If not, new trials join them.
    most_trials : the most trials that a reference may keep; None for no limit
    """

    references: Mapping[int, Reference] = field(default_factory=dict)
    session: str | None = None
    is_frozen: bool = False
    most_trials: int | None = None

    def holds_in(self, session: str) -> bool:
        """Tell whether a step that adapts by session may start this session from its reference."""
        return self.session in (None, EVERY_SESSION, session)


def adapted_together(rows: Rows, scope: str, adaptation: Adaptation | None) -> list[Rows]:
    """Divide trials into the groups that share a reference in an adapting step of this scope."""
    joins_sessions = adaptation is not None and adaptation.session is None
    return rows.by_session() if scope == "session" and not joins_sessions else rows.each_subject()


def adapt(
    call: Call, block: Block, index: int, adaptation: Adaptation | None, *, in_time_order: bool
) -> tuple[Array, Adaptation | None]:
    """Run the adapting step at position ``index`` on a block.

    With ``in_time_order``, each trial is adapted only by itself and by earlier trials. Otherwise
    all the trials are adapted by each other.

    Returns
    -------
    The step's output (n_rows, ...), and the adaptation after these trials. A pipeline without an
    adaptation starts from nothing at each call, so None stays None.
    """
    batch = Batch.of(block, call.recipe)
    if adaptation is None:
        if in_time_order:
            return _advance_in_time_order(call, batch, block.rows, None, None)[0], None
        return call(batch), None

    reference = adaptation.references.get(index)
    if reference is not None and adaptation.is_frozen:
        return _apply(call, batch, reference), adaptation
    is_by_session = call.recipe.scope == "session"
    if is_by_session and not adaptation.holds_in(str(block.rows.fact("session")[0])):
        reference = None
    if in_time_order:
        limit = adaptation.most_trials
        output, reference = _advance_in_time_order(call, batch, block.rows, reference, limit)
    else:
        output, reference = _advance(call, batch, reference, will_grow=not adaptation.is_frozen)
    return output, replace(adaptation, references={**adaptation.references, index: reference})


def _advance(
    call: Call, batch: Batch, reference: Reference | None, *, will_grow: bool = True
) -> tuple[Array, Reference]:
    """Add the batch to the reference, and return the batch's output and the new reference."""
    if reference is None:
        keeps_trials = not call.makes_references(must_update=will_grow)
    else:
        keeps_trials = _KEPT_TRIALS in reference
    if not keeps_trials:
        reference = call.update_reference(reference, batch)
        return call.apply_reference(reference, batch), reference
    trials = batch if reference is None else _kept_trials(reference, like=batch).followed_by(batch)
    output = call.copy()(trials)
    n_new_rows = len(output) // trials.n_trials * batch.n_trials
    return output[-n_new_rows:], {_KEPT_TRIALS: trials.data, **trials.facts}


def _advance_in_time_order(
    call: Call, batch: Batch, rows: Rows, start: Reference | None, most_trials: int | None
) -> tuple[Array, Reference]:
    """Advance by one trial at a time, earliest first. Each subject begins at ``start``.

    Returns the output in the order of the batch, and the reference after the last trial.
    """
    outputs = {}
    for subject_rows in rows.each_subject():
        reference = start
        by_time = subject_rows.index[subject_rows.in_time_order()]
        for position in rows.index.searchsorted(by_time).tolist():
            outputs[position], reference = _advance(call, batch.trial(position), reference)
            if most_trials is not None:
                reference = _trim(call, reference, most_trials * batch.n_segments)
    assert reference is not None
    return np.concatenate([outputs[position] for position in range(len(rows))]), reference


def _apply(call: Call, batch: Batch, reference: Reference) -> Array:
    """Return the output when each trial is adapted by the reference, and by no other new trial."""
    if _KEPT_TRIALS not in reference:
        return call.apply_reference(reference, batch)
    kept = _kept_trials(reference, like=batch)
    trials = map(batch.trial, range(batch.n_trials))
    return np.concatenate([_output_among(call, kept, trial) for trial in trials])


def _output_among(call: Call, kept: Batch, trial: Batch) -> Array:
    """Return the output for one trial when it is transformed together with the kept trials."""
    distances = np.abs(kept.data.reshape(kept.n_trials, -1) - trial.data.ravel()).max(axis=1)
    # A trial that is one of the kept ones must not count twice.
    if distances.min() <= 1e-9 * np.abs(trial.data).max():
        return kept.part_of(call.copy()(kept), int(distances.argmin()))
    together = kept.followed_by(trial)
    return together.part_of(call.copy()(together), kept.n_trials)


def _trim(call: Call, reference: Reference, n_rows: int) -> Reference:
    """Forget all but the last rows, if the reference is of a kind that keeps them."""
    if _KEPT_TRIALS in reference:
        return {name: values[-n_rows:] for name, values in reference.items()}
    return call.trim_reference(reference, n_rows)


def _kept_trials(reference: Reference, *, like: Batch) -> Batch:
    facts = {name: reference[name] for name in like.facts}
    return Batch(reference[_KEPT_TRIALS], facts, like.n_segments)
