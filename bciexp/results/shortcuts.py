"""What the controls found, in words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bciexp.errors import joined
from bciexp.results.reliance import CANNOT_TELL, LASTING, LEANS, MAY_LAST, OUTSIDE
from bciexp.results.wording import score_text

# Labels that follow the run show in every other control, so that comes first.
SHORTCUTS = {
    "run": "the run or stretch of time that a trial is from",
    "eyes": "the eyes",
    "motion": "head movement",
    "before_cue": "what comes before the cue",
    "cue": "the first half second after the cue",
    "label_order": "the order of the labels",
}
_CURES = {
    "run": "Hold out whole runs, and record every class in every run",
    "eyes": "Leave out the slow wave, or report it as eye movement",
    "motion": "Movement artefacts may be what pipelines read",
    "before_cue": "Something other than the task gives the label away",
    "cue": "Start the window at 0.5 s, or later if a slow filter carries that response on",
    "label_order": "A trace of an earlier trial may be what is read. Draw each cue at random",
}

Row = Mapping[str, Any]


def open_shortcuts(controls: pd.DataFrame, reliance: pd.DataFrame) -> list[Row]:
    """The rows of the controls that are above chance, but for a cue that is no shortcut here."""
    found = {row["control"]: row for row in controls[controls["above_chance"]].to_dict("records")}
    findings = set(reliance["finding"][reliance["control"] == "cue"])
    if findings and findings <= {OUTSIDE, LASTING}:
        found.pop("cue", None)
    return [found[name] for name in SHORTCUTS if name in found]


def harmless_cue(controls: pd.DataFrame, reliance: pd.DataFrame) -> str:
    """Why a cue that is above chance is no shortcut, as a clause. Empty if there is no such cue."""
    is_above = (controls["above_chance"] & (controls["control"] == "cue")).any()
    if not is_above or any(own["control"] == "cue" for own in open_shortcuts(controls, reliance)):
        return ""
    if (reliance["finding"] == LASTING).any():
        reason = "what it reads lasts like imagery, whereas a response to the cue would fade"
    else:
        reason = "its half second is outside every pipeline's window"
    return f"control cue is above chance, but that is no shortcut: {reason}"


def is_inferred(control: Row) -> bool:
    """Electrodes near the eyes see the brain too, so only an EOG proves it was the eyes."""
    return bool(control["control"] == "eyes" and not control["reads"].startswith("the EOG"))


def leaning(control: Row, count: int = 1) -> str:
    """The verb, for that many pipelines."""
    verb = "leans on" if count == 1 else "lean on"
    return f"likely {verb}" if is_inferred(control) else verb


def source_of(control: Row) -> str:
    return "the slow wave near the eyes" if is_inferred(control) else SHORTCUTS[control["control"]]


def control_score(control: Row) -> str:
    return score_text(control["score"], control["metric"])


def shortcut_notes(controls: pd.DataFrame, reliance: pd.DataFrame) -> list[str]:
    """A warning for each shortcut that a pipeline takes or may take. The verdict has the rest."""
    notes = []
    for control in open_shortcuts(controls, reliance):
        name = control["control"]
        own = reliance[reliance["control"] == name]
        leaners, untold, exposed = (
            own["pipeline"][own["finding"] == f].tolist() for f in (LEANS, CANNOT_TELL, MAY_LAST)
        )
        if not (leaners or untold or exposed):
            continue
        sentences = [
            f"the control {name} is above chance: from {control['reads']} alone it scores "
            f"{control_score(control)}, where chance is "
            f"{score_text(control['chance'], control['metric'])}"
        ]
        if leaners:
            sentences.append(f"{joined(leaners, 6)} {leaning(control, len(leaners))} it")
        if untold:
            sentences.append(f"It is too rarely wrong to clear {joined(untold, 6)} of using it")
        if exposed:
            sentences.append(f"What it reads may last into the window of {joined(exposed, 6)}")
        notes.append(". ".join([*sentences, _CURES[name]]))
    return notes
