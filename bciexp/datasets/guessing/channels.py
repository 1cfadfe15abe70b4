"""Find the signals that are taken for EEG, but whose waveforms or names speak against it."""

import re
from collections import Counter

import numpy as np

from bciexp.data.contents import Contents, Signal
from bciexp.data.conversion import odd_signals
from bciexp.data.electrodes import electrode_of
from bciexp.data.signal_quality import Oddity, oddity_of
from bciexp.dsp import Array


def is_stepwise(samples: Array) -> bool:
    """Tell whether a signal moves in steps, and too seldom for a quantized electrode's."""
    return oddity_of(samples) is Oddity.STEPS and bool(np.mean(np.diff(samples) != 0) < 0.02)


def not_eeg(contents: Contents) -> dict[str, str]:
    """Return the name of each such signal of a run, with the reason.

    A faulty electrode is still an EEG channel. So a signal with an electrode's name (C3) is the
    hardest to rule out, then one named like the good channels (Ch7), and then any other.
    """
    signals = contents.signals
    eeg = [row for row, one in enumerate(signals) if one.kind == "eeg" and not one.read_error]
    oddities = odd_signals(contents, eeg)
    usual_patterns = {_name_pattern(signals[row]) for row in eeg if row not in oddities}
    n_jumping = list(oddities.values()).count(Oddity.JUMPS_AT_CUES)
    reasons = {}
    for row, oddity in oddities.items():
        signal = signals[row]
        counts_up = oddity is Oddity.COUNTS
        jumps_at_cues = oddity is Oddity.JUMPS_AT_CUES
        # JUMPS_AT_CUES has overwritten any other oddity, so that is computed again.
        has_steps = (oddity_of(signal.samples) if jumps_at_cues else oddity) is Oddity.STEPS
        if electrode_of(signal.channel_name):
            is_not_eeg = has_steps and jumps_at_cues
        elif _name_pattern(signal) in usual_patterns:
            is_not_eeg = counts_up or (has_steps and jumps_at_cues) or is_stepwise(signal.samples)
        else:
            # A constant other than 0 may be the class label of the whole file.
            is_constant_code = oddity is Oddity.FLAT and bool(signal.samples.any())
            jumps_alone = jumps_at_cues and n_jumping == 1
            is_not_eeg = counts_up or has_steps or is_constant_code or jumps_alone
        if is_not_eeg:
            reasons[signal.name] = f"it {oddity}"
    return reasons


def oddly_named(contents: Contents) -> list[str]:
    """List the EEG signals that break a pattern of names, if three and 70% of them follow it."""
    patterns = {one.name: _name_pattern(one) for one in contents.signals if one.kind == "eeg"}
    counts = Counter(patterns.values())
    most = max(counts.values(), default=0)
    is_usual = most > max(2, 0.7 * len(patterns))
    return [name for name, pattern in patterns.items() if is_usual and counts[pattern] < most]


def _name_pattern(signal: Signal) -> str:
    """Return a signal's name without digits, such as "ch" for Ch7, or "" for an electrode."""
    name = signal.channel_name
    is_contact = re.fullmatch(r"[A-Za-z]{1,4}'?\d{1,3}h?(-\w+)?", name)  # LA1, B'12 or LA1-LA2
    return "" if electrode_of(name) or is_contact else re.sub(r"\d+", "", name.casefold())
