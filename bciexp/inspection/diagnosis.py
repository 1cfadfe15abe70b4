"""The checks of `bciexp inspect` on the unit, the cue times, the labels and the channels.

Each check returns a `Finding` whose ``place`` is its topic, such as ``Unit``. Its level is a
warning if the data seems to be read wrongly, and otherwise a remark.
"""

import numpy as np

from bciexp.data.signal_quality import is_possible_amplitude
from bciexp.datasets.subjects import subjects_text
from bciexp.dsp import Array
from bciexp.errors import counted, joined
from bciexp.findings import Finding
from bciexp.inspection.overview import Overview, nan_mean
from bciexp.inspection.subject import RHYTHM_BAND_TEXT, TINY

_TOPICS = {"unit": "Unit", "cue_time": "Cue time", "labels": "Labels", "channels": "Channels"}
_CLEAR_EFFECT = 3  # the z-score of a clear difference between the hemispheres
_CLEAR_WAVE = 5  # the z-score of a clear evoked wave; higher, as all channels and times are tried
_CLEAR_PEAK = 2  # ratio of the power to that at neighbouring frequencies
_LATEST_RESPONSE_S = 1.0
_FEWEST_TRIALS_FOR_A_WAVE = 10
_HARMONIC_TOLERANCE = 0.01  # a frequency ratio this near to an integer is a harmonic


def diagnose(overview: Overview) -> list[Finding]:
    """Check the unit, the cues' times, the labels and the channels, and say what was read."""
    findings = [
        _check_unit(overview),
        _check_cue_time(overview),
        _check_hands(overview) or _check_flickers(overview) or _unchecked_labels(overview),
        _check_channels(overview),
    ]
    for remark in overview.trials.findings:
        # Skip the lists of files, channels and events, which the page shows as tables.
        if remark.level == "remark" and remark.kind != "inventory":
            findings.append(Finding(remark.kind, f"{remark}.", "remark").at("What was read"))
    return [finding for finding in findings if finding]


def finding_line(finding: Finding) -> str:
    [topic] = finding.place
    return f"{topic}{' (check!)' if finding.level == 'warning' else ''}: {finding.text}"


def _warning(kind: str, text: str) -> Finding:
    return Finding(kind, text, "warning").at(_TOPICS[kind])


def _remark(kind: str, text: str) -> Finding:
    return Finding(kind, text, "remark").at(_TOPICS[kind])


def _check_unit(overview: Overview) -> Finding:
    amplitudes = {summary.subject: summary.size for summary in overview.subjects}
    median = np.median(list(amplitudes.values()))
    microvolts = f"{median:,.0f}" if median >= 10 else f"{median:.2g}"
    text = f"A typical channel varies by {microvolts} µV in a second"
    impossible = [
        subject
        for subject, amplitude in amplitudes.items()
        if not (
            amplitude and is_possible_amplitude(amplitude)
        )  # 0 means that all channels are flat
    ]
    if not impossible:
        return _remark("unit", f"{text}, as EEG can.")
    is_all = len(impossible) == len(amplitudes)
    text += ". That" if is_all else f". The size in {subjects_text(impossible)}"
    text += " is no EEG, which has 5 to 100 µV: the unit is wrong."
    return _warning("unit", text)


def _check_cue_time(overview: Overview) -> Finding:
    """Look for the wave that a cue evokes within a second, whatever the task."""
    z_scores, times = overview.evoked_z_scores, overview.shown.times  # of the plotted epoch

    def peak_of(scores: Array) -> tuple[str, float]:
        channel, sample = np.unravel_index(scores.argmax(), scores.shape)
        return overview.channels[int(channel)], times[sample]

    if z_scores.max() < _CLEAR_WAVE or len(overview.trials.table) < _FEWEST_TRIALS_FOR_A_WAVE:
        text = "No evoked wave stands out, so none confirms the cues' times."
        return _remark("cue_time", text)
    soon_after_cue = np.where((times >= 0) & (times <= _LATEST_RESPONSE_S), z_scores, 0)
    # The early wave must be clear, and at least half as strong as the strongest at any time.
    if soon_after_cue.max() >= max(_CLEAR_WAVE, z_scores.max() / 2):
        channel, time = peak_of(soon_after_cue)
        text = f"There is an evoked wave {time:.2f} s after the cue, at {channel}"
        return _remark("cue_time", f"{text}, as there should be.")
    channel, time = peak_of(z_scores)
    text = (
        f"The clearest evoked wave comes {abs(time):.2f} s {'after' if time > 0 else 'before'} the "
        f"cue, at {channel}. A response to the cue would come within a second after it. Are the "
        "cues' times right, or is that another event?"
    )
    return _warning("cue_time", text)


def _check_hands(overview: Overview) -> Finding | None:
    """Check that each hand's ERD is contralateral, which gives a positive laterality effect."""
    if overview.laterality is None:
        return None
    subjects, effects, standard_errors = overview.laterality
    overall_z = effects.sum() / max(np.sqrt((standard_errors**2).sum()), TINY)
    z_scores = dict(zip(subjects, effects / np.maximum(standard_errors, TINY), strict=True))
    reversed_subjects = [subject for subject, z in z_scores.items() if z < -_CLEAR_EFFECT]
    erd_phrase = f"Each hand lowers the {RHYTHM_BAND_TEXT} power"
    swap_hint = "Left and right may be swapped, in the labels or in the channels."
    if overall_z < -_CLEAR_EFFECT:
        return _warning("labels", f"{erd_phrase} on its own side of the head. {swap_hint}")
    if reversed_subjects:
        text = f"In {subjects_text(reversed_subjects)}, each hand lowers the power on its own side."
        return _warning("labels", f"{text} {swap_hint}")
    if overall_z > _CLEAR_EFFECT:
        return _remark("labels", f"{erd_phrase} on the other side of the head, as it should.")
    text = "C3 and C4 do not clearly tell the hands apart, so they do not confirm the labels."
    return _remark("labels", text)


def _check_flickers(overview: Overview) -> Finding | None:
    """Check that each SSVEP class has a spectral peak at its own flicker frequency."""
    if not overview.peaks:
        return None
    flicker_hz = overview.flicker_hz
    codes = [overview.classes.index(name) for name in flicker_hz]
    # peaks[class, frequency] is the power at a flicker frequency, relative to its neighbours. Keep
    # the classes that flicker, so that the diagonal has each class at its own frequency.
    by_subject = {subject: peaks[codes] for subject, peaks in overview.peaks.items()}
    mean_peaks = nan_mean(by_subject.values())

    if misplaced := _misplaced_peaks(mean_peaks, flicker_hz):
        text = f"The class {joined(misplaced)}. The labels may be swapped."
        return _warning("labels", text)
    suspect_subjects = [
        name for name, peaks in by_subject.items() if _misplaced_peaks(peaks, flicker_hz)
    ]
    if suspect_subjects:
        text = f"In {subjects_text(suspect_subjects)}, a class peaks at another's frequency."
        return _warning("labels", f"{text} The labels may be swapped there.")
    at_own_frequency = dict(zip(flicker_hz, np.diagonal(mean_peaks), strict=True))
    weak = [name for name, ratio in at_own_frequency.items() if not ratio > _CLEAR_PEAK]  # or NaN
    if len(weak) == len(flicker_hz):
        text = "There is no clear peak at any class's frequency."
        advice = "Check the frequencies, the rate and the channels."
        return _warning("labels", f"{text} {advice}")
    ending = f"but {joined(weak)} only weakly" if weak else "as it should"
    return _remark("labels", f"Each class peaks at its own frequency, {ending}.")


def _unchecked_labels(overview: Overview) -> Finding:
    if sum(name.lower().endswith("hz") for name in overview.classes) > 1:
        text = "They are named like flickers, but go unchecked. Set the paradigm's `name: ssvep`."
        return _warning("labels", text)
    text = "They go unchecked. Only left and right hands at C3 and C4, and flickers, have a check."
    return _remark("labels", text)


def _misplaced_peaks(peaks: Array, flicker_hz: dict[str, float]) -> list[str]:
    """Name the classes that peak at another's frequency, each with that frequency.

    ``peaks`` (n_flickers, n_flickers) has a row for each class. A misplaced peak is no harmonic of
    the class's own frequency, and clearly exceeds both classes' peaks at their own frequencies.
    """
    frequencies = np.array(list(flicker_hz.values()))
    misplaced = []
    for row, name in enumerate(flicker_hz):
        multiples = frequencies / frequencies[row]
        is_no_harmonic = np.abs(multiples - np.round(multiples)) > _HARMONIC_TOLERANCE
        foreign_peaks = np.where(is_no_harmonic, np.nan_to_num(peaks[row]), 0)
        other = foreign_peaks.argmax()
        # The 1 is the ratio where there is no peak at all.
        if foreign_peaks[other] > _CLEAR_PEAK * max(peaks[row, row], peaks[other, other], 1):
            misplaced.append(f"{name} peaks at {frequencies[other]:g} Hz")
    return misplaced


def _check_channels(overview: Overview) -> Finding:
    names = list(dict.fromkeys(channel for channel, _ in overview.odd_channels()))
    if not names:
        return _remark("channels", "None is flat, stuck, or far larger or smaller than the rest.")
    text = f"{counted(len(names), 'channel')} to check: {joined(names, most=8)}."
    return _warning("channels", text)
