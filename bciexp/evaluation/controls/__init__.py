"""Controls: simple decoders of confounds, such as eye movements or the order of the labels.

Controls are scored on the same splits as the pipelines. A control that is above chance shows that a
pipeline could score well without decoding the task from the brain.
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
    """Return the named controls that the data supports, and why each other one is skipped."""
    assert paradigm.window is not None  # by now it has the dataset's default, if none was set
    starts, ends = zip(paradigm.window, *(pipeline.span for pipeline in pipelines), strict=True)
    context = ControlContext(trials, paradigm, span=(min(starts), max(ends)))
    supported, skipped = [], {}
    for name in names:
        try:
            supported.append(CONTROLS[name](context))
        except Unsupported as reason:
            skipped[name] = str(reason)
    return supported, skipped
