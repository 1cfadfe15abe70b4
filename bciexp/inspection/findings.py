"""What the figures show, in a sentence each. None of it is a score."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bciexp.data.amplitudes import is_possible
from bciexp.data.recording import Subject
from bciexp.datasets.dataset import subjects_text
from bciexp.dsp import Array
from bciexp.errors import counted, joined
from bciexp.inspection.overview import Overview, nan_mean
from bciexp.inspection.rhythms import BAND_TEXT

_CLEAR = 3  # standard errors
_CLEAR_WAVE = 5  # more, as the largest of many channels and moments is taken
_CLEAR_PEAK = 2  # times the power around it
_LATEST_RESPONSE_S = 1.0


class Finding(NamedTuple):
    """``is_alarm`` if it points to a fault."""

    topic: str
    text: str
    is_alarm: bool = False


def findings(overview: Overview) -> list[Finding]:
    return [
        _size(overview),
        _timing(overview),
        *_laterality(overview),
        *_peaks(overview),
        _channels(overview),
        *(Finding("What was read", f"{remark}.") for remark in overview.trials.remarks),
    ]


def _size(overview: Overview) -> Finding:
    sizes = {own.subject: own.size for own in overview.subjects}
    text = f"A typical channel varies by {_microvolts(np.median(list(sizes.values())))} in a second"
    if wrong := [subject for subject, size in sizes.items() if not (size and is_possible(size))]:
        who = "That" if len(wrong) == len(sizes) else f"The size in {subjects_text(wrong)}"
        return Finding(
            "Unit", f"{text}. {who} is no EEG, which has 5 to 100 µV: the unit is wrong.", True
        )
    return Finding("Unit", f"{text}, as EEG can.")


def _timing(overview: Overview) -> Finding:
    """A cue evokes a wave within a second, whatever the task."""
    z_scores, times = overview.evoked_z_scores, overview.shown.times
    channel, sample = divmod(int(z_scores.argmax()), len(times))
    if z_scores[channel, sample] < _CLEAR_WAVE or len(overview.trials.table) < 10:
        return Finding("Cue time", "No evoked wave stands out, so none confirms the cues' times.")
    is_prompt = (times >= 0) & (times <= _LATEST_RESPONSE_S)
    prompt = np.where(is_prompt, z_scores, 0)
    if prompt.max() >= max(_CLEAR_WAVE, z_scores.max() / 2):
        channel, sample = divmod(int(prompt.argmax()), len(times))
        where = f"{times[sample]:.2f} s after the cue, at {overview.channels[channel]}"
        return Finding("Cue time", f"There is an evoked wave {where}, as there should be.")
    when = f"{abs(times[sample]):.2f} s {'after' if times[sample] > 0 else 'before'} the cue"
    return Finding(
        "Cue time",
        f"The clearest evoked wave comes {when}, at {overview.channels[channel]}. A response to "
        "the cue would come within a second after it. Are the cues' times right, or is that "
        "another event?",
        True,
    )


def _laterality(overview: Overview) -> Iterator[Finding]:
    if (laterality := overview.laterality) is None:
        return
    z_scores = laterality.effects / np.maximum(laterality.errors, 1e-300)
    whole = laterality.effects.sum() / max(np.sqrt((laterality.errors**2).sum()), 1e-300)
    usual = f"Each hand lowers the {BAND_TEXT} power on the other side of the head"
    swapped = "Left and right may be swapped, in the labels or in the channels"
    if whole < -_CLEAR:
        yield Finding(
            "Labels",
            f"Each hand lowers the {BAND_TEXT} power on its own side of the head. {swapped}.",
            True,
        )
    elif reversed_ := _subjects_where(laterality.subjects, z_scores < -_CLEAR):
        yield Finding(
            "Labels",
            f"In {reversed_}, each hand lowers the power on its own side. {swapped}.",
            True,
        )
    elif whole > _CLEAR:
        yield Finding("Labels", f"{usual}, as it should.")
    else:
        yield Finding(
            "Labels",
            "C3 and C4 do not clearly tell the hands apart, so they do not confirm the labels.",
        )


def _peaks(overview: Overview) -> Iterator[Finding]:
    if not overview.peaks:
        return
    flickers = overview.flicker_hz
    rows = [overview.classes.index(name) for name in flickers]
    hz = list(flickers.values())

    def wrong_peaks(peaks: Array) -> list[str]:
        """Peaks at another class's frequency. Harmonics, and peaks all share, do not count."""
        found = []
        for place, (name, own) in enumerate(zip(flickers, peaks[rows], strict=True)):
            is_other = np.abs(np.divide(hz, hz[place]) - np.round(np.divide(hz, hz[place]))) > 0.01
            others = np.where(is_other, np.nan_to_num(own), 0)
            best = others.argmax()
            if others[best] > _CLEAR_PEAK * max(own[place], peaks[rows[best], best], 1):
                found.append(f"{name} peaks at {hz[best]:g} Hz")
        return found

    whole = nan_mean(overview.peaks.values())
    some = [subject for subject, own in overview.peaks.items() if wrong_peaks(own)]
    weak = [
        name for place, name in enumerate(flickers) if not whole[rows[place], place] > _CLEAR_PEAK
    ]
    if wrong := wrong_peaks(whole):
        yield Finding("Labels", f"The class {joined(wrong)}. The labels may be swapped.", True)
    elif some:
        cause = f"In {subjects_text(some)}, a class peaks at another's frequency"
        yield Finding("Labels", f"{cause}. The labels may be swapped there.", True)
    elif len(weak) == len(flickers):
        cure = "Check the frequencies, the rate and the channels"
        yield Finding("Labels", f"There is no clear peak at any class's frequency. {cure}.", True)
    elif weak:
        yield Finding(
            "Labels", f"Each class peaks at its own frequency, but {joined(weak)} only weakly."
        )
    else:
        yield Finding("Labels", "Each class peaks at its own frequency, as it should.")


def _channels(overview: Overview) -> Finding:
    names = list(dict.fromkeys(name for name, _ in overview.odd_channels()))
    if not names:
        return Finding("Channels", "None is flat, stuck, or far larger or smaller than the rest.")
    return Finding(
        "Channels", f"{counted(len(names), 'channel')} to check: {joined(names, 8)}.", True
    )


def _subjects_where(subjects: Sequence[Subject], is_so: Array) -> str:
    found = [subject for subject, own in zip(subjects, is_so, strict=True) if own]
    return subjects_text(found) if found else ""


def _microvolts(size: float) -> str:
    return f"{size:,.0f} µV" if size >= 10 else f"{size:.2g} µV"
