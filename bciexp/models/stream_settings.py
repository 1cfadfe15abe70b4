"""The settings of a saved model's stream: those that it was fitted with, and the user's changes.

`bciexp fit` stores a resolved `Replay` section and its chosen `Rule` in the model's record. Here
they are read back for `Model.stream`, `bciexp replay` and `bciexp live`.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bciexp.errors import BciexpError, joined
from bciexp.online.decoder import Decoder
from bciexp.online.rule import TIMING, Replay, Rule
from bciexp.spec.record import ModelRecord

_log = logging.getLogger("bciexp")


def stored_values(replay: Replay, rule: Rule) -> dict[str, Any]:
    """Join a resolved section and its chosen rule, as `ModelRecord.replay` keeps them."""
    return vars(replay) | vars(rule)


def has_chosen_threshold(record: ModelRecord) -> bool:
    """Tell whether the threshold was left for bciexp to choose, and not given as a number."""
    section = record.experiment.replay
    return not (section and isinstance(section["threshold"], int | float))


def stream_settings(decoder: Decoder, record: ModelRecord, **changes: Any) -> tuple[Replay, Rule]:
    """Return the section and the rule that a model was fitted with, with the user's changes.

    A change that is None is no change.
    """
    if not decoder.causal:
        raise BciexpError(
            f"{decoder.fitted.pipeline.name} is not causal: its filters look ahead, so it cannot "
            "decode a stream. Fit it again, without `causal: false`"
        )
    changes = {key: value for key, value in changes.items() if value is not None}
    stored = dict(record.replay or {})
    gain = stored.pop("gain", 1.0)
    if stored and changes.get("cued", stored["cued"]) != stored["cued"]:
        # What was chosen for a cued stream means nothing for a self-paced one, and the reverse.
        stored = {key: value for key, value in stored.items() if key not in ("threshold", *TIMING)}
    is_erp = record.experiment.paradigm.name == "erp"
    replay = Replay(**stored | changes)
    replay = replay.resolved(decoder.classes, record.task_s, decoder.window[1], is_erp=is_erp)
    if any(isinstance(value, Mapping) for value in changes.values()):
        raise BciexpError("a stream takes numbers. Searches belong in the experiment's `replay`")
    _warn_of_threshold(replay, stored, changes)
    return replay, replace(replay.rule(), gain=gain)


def _warn_of_threshold(
    replay: Replay, stored: Mapping[str, Any], changes: Mapping[str, Any]
) -> None:
    """Warn if there is no threshold, or if it was chosen for other settings."""
    lacking = "this model has no threshold for this kind of stream"
    if replay.threshold == "auto" and replay.idle is None:
        _log.warning(
            f"{lacking}, so it gives no command. Give it one, or fit it on continuous runs with a "
            "`replay` section"
        )
    elif replay.threshold == "auto":
        _log.warning(
            f"{lacking}, so it gives a command whenever a class other than {replay.idle} leads. "
            "Give it one, or fit it with `replay`"
        )
    elif "threshold" in stored and "threshold" not in changes:
        timing = [key for key in ("every", *TIMING) if key in changes]
        if changed := [key for key in timing if changes[key] != stored[key]]:
            _log.warning(
                f"the threshold was chosen with another {joined(changed)}, so false commands may "
                "now be more frequent"
            )
