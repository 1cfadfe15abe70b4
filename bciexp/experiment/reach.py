"""The warning that a zero-phase filter brings the future into a window."""

from collections import defaultdict
from collections.abc import Sequence

from bciexp.errors import listing
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.reach import reaches, read_window

_FAR_S = 0.5


def reach_notes(pipelines: Sequence[Pipeline], trials: Trials) -> list[str]:
    """For each filter that reaches far: over 0.5 s, over half the window, or across the cue."""
    names, recorded_until = defaultdict(list), trials.extents()[:, 1].max()
    for pipeline in pipelines:
        found = []
        for chain in (chain for chain in pipeline.chains() if not chain.causal):
            start, end = read_window(chain)
            for reach, what in reaches(chain, trials.layout):
                reach = min(reach, recorded_until - end)
                if end <= 0 < end + reach or reach > min(_FAR_S, (end - start) / 2):
                    found.append((reach, what, end))
        if found:
            names[max(found)].append(pipeline.name)
    return [
        f"{listing(own, 6)}: {what} is zero-phase, and reaches {reach:.2g} s beyond the window's "
        f"end{', past the cue' if end <= 0 < end + reach else ''}. A decoder in use would not have "
        "those samples yet. Set `causal: true`"
        for (reach, what, end), own in names.items()
    ]
