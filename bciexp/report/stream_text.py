"""The words for a replay: what its scores mean, and what the rule for commands was.

The settings that these functions take are those of `bciexp.online.options.Replay`, by name.
"""

import math
from collections.abc import Mapping
from typing import Any

from bciexp.online.rule import TIMING

STREAM_LEGEND = (
    "A task is hit if its first command is right. Chance is the hit rate of the same commands at "
    "other times. False commands come while the person is idle, or name another class than the "
    "task. Delay is from the cue to the hit. nMCC is 0.5 for guessing or silence, and 1 at best."
)
STREAM_CITATIONS = (
    "Hits and false commands: Townsend, Graimann and Pfurtscheller, IEEE TNSRE 12(2), 2004",
    "Pseudo-online scores: Carrara and Papadopoulo, arXiv:2308.11656, 2023",
)
_SETTING_NAMES = {
    "threshold": "threshold",
    "gather": "time of gathering",
    "dwell": "dwell time",
    "refractory": "refractory period",
}


def threshold_text(threshold: float) -> str:
    """Write a threshold. One that is near 1 gets three digits of its distance from 1.

    >>> [threshold_text(threshold) for threshold in (0.61234, 0.9999912345, 1.0)]
    ['0.612', '0.99999123', '1']
    """
    digits = 2 - math.floor(math.log10(1 - threshold)) if 0.9 < threshold < 1 else 3
    return f"{threshold:.{min(digits, 15)}f}".rstrip("0").rstrip(".")


def rule_text(settings: Mapping[str, Any]) -> str:
    """List the settings of a rule. They must all have been chosen, so that each is a number."""
    if settings["threshold"] == 1:
        return f"{_pace_text(settings)}, and no command, as the threshold is 1"
    times = ", ".join(f"{name} {settings[name]:g} s" for name in TIMING)
    return f"{_pace_text(settings)}; threshold {threshold_text(settings['threshold'])}, {times}"


def threshold_meaning(settings: Mapping[str, Any]) -> str:
    """Explain what the chosen threshold of a rule does."""
    threshold = settings["threshold"]
    if threshold == 0:
        return "With a threshold of 0, the leading class becomes a command however weak its lead."
    if threshold == 1:
        return "The threshold is the evidence that a command needs, and none can be above 1."
    text = "A class becomes a command once its evidence, a share from 0 to 1, "
    text += "has stayed above the threshold." if settings["dwell"] else "is above the threshold."
    if threshold > 0.99:
        text += " A threshold near 1 is no fault: many classifiers are very sure even when wrong."
    return text


def replay_methods(settings: Mapping[str, Any], replayed: str = "Causal pipelines") -> str:
    """Write the methods of an experiment's ``replay`` section. ``replayed`` starts the text."""
    fixed, chosen = [], []
    for setting, name in _SETTING_NAMES.items():
        if isinstance(settings[setting], int | float):
            unit = "" if setting == "threshold" else " s"
            fixed.append(f"the {name} was {settings[setting]:g}{unit}")
        else:
            chosen.append(name)
    text = f"{replayed} were also replayed on the continuous test runs, with {_pace_text(settings)}"
    text += f"; {', '.join(fixed)}." if fixed else "."
    if settings["idle"]:
        text += f" The class {settings['idle']} gave no command."
    if chosen:
        text += (
            f" In each fold, the {' and the '.join(chosen)} with the most hits within "
            f"{settings['false_per_minute']:g} false commands a minute came from training runs, "
            "each decoded by a pipeline that was fitted without it."
        )
    if not settings["cued"]:
        text += (
            f" A command counted for a task from its cue until {settings['grace']:g} s after its "
            f"end, and tasks without an end of their own lasted {settings['task']:g} s."
        )
    return text


def _pace_text(settings: Mapping[str, Any]) -> str:
    if settings["cued"]:
        return "a decision after each cue"
    return f"a decision every {settings['every']:g} s"
