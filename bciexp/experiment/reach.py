"""The warning that a zero-phase filter brings the future into a window."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from bciexp.dsp.filters import design, notch_design, resampling_reach, zero_phase_reach
from bciexp.errors import listing
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.temporal import BandPass, Notch, Resample

_FAR_S = 0.5


def reach_notes(pipelines: Sequence[Pipeline], trials: Trials) -> list[str]:
    """For each filter that reaches far: over 0.5 s, over half the window, or across the cue."""
    names, recorded_until = defaultdict(list), trials.extents()[:, 1].max()
    for pipeline in pipelines:
        found = []
        for chain in (chain for chain in pipeline.chains() if not chain.causal):
            start, end = chain.window
            for reach, what in _filters(chain, trials):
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


def _filters(chain: Pipeline, trials: Trials) -> Iterator[tuple[float, str]]:
    """How many seconds ahead each of its filters of the recording looks, and what that is."""
    sfreq = trials.layout.sfreq
    if chain.band is not None:
        low, high = chain.band
        yield zero_phase_reach(design(sfreq, low, high, 4), sfreq), f"the {low:g}-{high:g} Hz band"
    for step in chain.steps[: chain.n_continuous]:
        own = step.settings
        if step.source is BandPass:
            sections = design(sfreq, own["low"], own["high"], own["order"])
            yield zero_phase_reach(sections, sfreq), "bandpass"
        elif step.source is Notch:
            sections = notch_design(sfreq, min(own["frequencies"]), own["quality"])
            yield zero_phase_reach(sections, sfreq), "notch"
        elif step.source is Resample:
            yield resampling_reach(sfreq, own["to"]), "resample"
            sfreq = own["to"]
        elif not step.is_ours:
            return  # it may have changed the rate
