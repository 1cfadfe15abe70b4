"""What a model's stream takes from its file, and what a caller may change."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bciexp.dsp import Array
from bciexp.errors import BciexpError, joined
from bciexp.models.decoder import Decoder
from bciexp.online.choosing import threshold_after
from bciexp.online.options import TIMING, Replay
from bciexp.online.rule import Rule
from bciexp.online.scorer import Streamable
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.rows import Rows

_log = logging.getLogger("bciexp")


def streamable(decoder: Decoder) -> Streamable:
    fitted = decoder.fitted
    if not fitted.pipeline.causal:
        raise BciexpError(
            f"{fitted.pipeline.name} is not causal: its filters look ahead, so it cannot decode a "
            "stream. Fit it again, without `causal: false`"
        )
    amplitude = decoder.amplitude if fitted.expects_scale else None
    channels = decoder.needed_channels()
    return Streamable(fitted, decoder.layout, decoder.classes, decoder.seed, channels, amplitude)


def stored_values(replay: Replay, rule: Rule) -> dict[str, Any]:
    """For ``about["replay"]``: the resolved section, with what was chosen in place of searches."""
    return vars(replay) | vars(rule)


def with_new_threshold(
    about: Mapping[str, Any], general: Decoder, rows: Rows, labels: Array
) -> dict[str, Any]:
    """``about`` once a model has learnt these ``labels`` (n_trials,). A given threshold stays."""
    asked = about["experiment"].get("replay", {}).get("threshold")
    if "replay" not in about or isinstance(asked, int | float):
        return dict(about)

    def calibrate(part: Rows) -> FittedPipeline:
        return general.calibrated_with_labels(part, labels[part.index])

    chosen = about["replay"]["threshold"]
    threshold = threshold_after(chosen, general.walk(), general.fitted, rows, calibrate)
    return {**about, "replay": about["replay"] | {"threshold": threshold}}


def stream_settings(
    decoder: Decoder, about: Mapping[str, Any], changes: Mapping[str, Any]
) -> tuple[Replay, Rule]:
    """The settings that it was fitted with, but for the ``changes`` that are not None."""
    stored = dict(about.get("replay", {}))
    gain = stored.pop("gain", 1.0)
    given = {key: value for key, value in changes.items() if value is not None}
    if stored and given.get("cued", stored["cued"]) != stored["cued"]:
        stored = {key: value for key, value in stored.items() if key not in ("threshold", *TIMING)}
    task_s, window_end = about.get("task_s"), decoder.fitted.pipeline.span[1]
    is_erp = about["experiment"]["paradigm"]["name"] == "erp"
    replay = Replay(**stored | given).resolved(decoder.classes, task_s, window_end, is_erp=is_erp)
    if any(isinstance(value, Mapping) for value in given.values()):
        raise BciexpError("a stream takes numbers. Searches belong in the experiment's `replay`")
    changed = [
        key
        for key in ("every", *TIMING)
        if key in stored and given.get(key, stored[key]) != stored[key]
    ]
    if replay.threshold == "auto" and replay.idle is None:
        _log.warning(
            "this model has no threshold for this kind of stream, so it gives no command. Give it "
            "one, or fit it on continuous runs with a `replay` section"
        )
    elif replay.threshold == "auto":
        _log.warning(
            "this model has no threshold for this kind of stream, so it gives a command whenever "
            f"a class other than {replay.idle} leads. Give it one, or fit it with `replay`"
        )
    elif changed and "threshold" in stored and "threshold" not in given:
        _log.warning(
            f"the threshold was chosen with another {joined(changed)}, so false commands may now "
            "be more frequent"
        )
    return replay, replace(replay.rule(), gain=gain)
