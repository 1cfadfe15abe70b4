"""Controls: simple decoders of what a pipeline should not be reading, such as the eyes.

They are scored on the experiment's splits. One that is above chance shows a shortcut in the data.
"""

from collections.abc import Sequence

from bciexp.evaluation.controls.base import Control, ControlContext, Unsupported
from bciexp.evaluation.controls.half_seconds import BeforeCue, Cue
from bciexp.evaluation.controls.movement import Eyes, Motion
from bciexp.evaluation.controls.sequence import LabelOrder, WhichRun
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline

CONTROLS: dict[str, type[Control]] = {
    cls.name: cls for cls in (Eyes, Cue, BeforeCue, LabelOrder, WhichRun, Motion)
}


def plan_controls(
    names: Sequence[str], trials: Trials, paradigm: Paradigm, pipelines: Sequence[Pipeline]
) -> tuple[list[Control], dict[str, str]]:
    """Return the named controls that the data supports, and the reason for skipping each other."""
    assert paradigm.window is not None
    starts, ends = zip(paradigm.window, *(pipeline.span for pipeline in pipelines), strict=True)
    context = ControlContext(trials, paradigm, span=(min(starts), max(ends)))
    supported, skipped = [], {}
    for name in names:
        try:
            supported.append(CONTROLS[name](context))
        except Unsupported as reason:
            skipped[name] = str(reason)
    return supported, skipped
