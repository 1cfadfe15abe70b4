"""Controls: decoders of what a pipeline should not be reading, scored on the same splits."""

from collections.abc import Sequence

from bciexp.evaluation.controls.base import Control, ControlContext, Unsupported
from bciexp.evaluation.controls.half_seconds import BeforeCue, Cue
from bciexp.evaluation.controls.movement import Eyes, Motion
from bciexp.evaluation.controls.sequence import LabelOrder, WhichRun
from bciexp.paradigms.base import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline

CONTROLS: dict[str, type[Control]] = {
    cls.name: cls for cls in (Eyes, Cue, BeforeCue, LabelOrder, WhichRun, Motion)
}


def plan_controls(
    names: Sequence[str], trials: Trials, paradigm: Paradigm, pipelines: Sequence[Pipeline]
) -> tuple[list[Control], dict[str, str]]:
    """Those that the data supports, and for each of the others the reason."""
    supported, skipped = [], {}
    starts, ends = zip(*(pipeline.span for pipeline in pipelines), strict=True)
    assert paradigm.window is not None
    context = ControlContext(
        trials, paradigm, (min(paradigm.window[0], *starts), max(paradigm.window[1], *ends))
    )
    for name in names:
        try:
            supported.append(CONTROLS[name](context))
        except Unsupported as reason:
            skipped[name] = str(reason)
    return supported, skipped
