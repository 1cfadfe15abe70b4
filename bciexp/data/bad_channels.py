"""Channels that a file marks as bad, or that a trigger has leaked into."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bciexp.data.appearance import AT_CUES
from bciexp.data.channel_choice import reasons_text
from bciexp.data.electrodes import HEAD_CENTRE, channel_index, electrode_of, mne_info
from bciexp.data.options import ReadOptions
from bciexp.data.recording import Recording
from bciexp.dsp import Array
from bciexp.errors import DataError, listing

MARKED = "marked as bad"
_FEWEST_GOOD = 4


def with_bad_channels_handled(
    recording: Recording,
    options: ReadOptions,
    file: object,
    *,
    marked: Iterable[str],
    jumping: Iterable[str],
) -> Recording:
    """Drop, keep or interpolate the channels that are ``marked`` or ``jumping`` at the cues."""
    bad = dict.fromkeys(jumping, f"it {AT_CUES}") | dict.fromkeys(marked, MARKED)
    return without_bad_channels(recording, bad, options, file)


def without_bad_channels(
    recording: Recording, bad: Mapping[str, str], options: ReadOptions, file: object
) -> Recording:
    """Do with the ``bad`` channels, which have their reasons, what `bad_channels` says."""
    if not bad:
        return recording
    channels, reading, notes = list(recording.channels), recording.reading, list(recording.notes)
    if options.bad_channels == "interpolate":
        signals = _interpolated(recording.signals, channels, list(bad), file)
        remarks = [*reading.remarks, f"interpolated: {reasons_text(dict(bad))}"]
        return replace(recording, signals=signals, reading=replace(reading, remarks=remarks))
    is_asked_for = options.bad_channels == "keep" or (options.channels and not options.bad_channels)
    needed = {channel_index(name, channels) for name in options.needed}
    kept = {
        name: why for name, why in bad.items() if is_asked_for or channels.index(name) in needed
    }
    dropped = {name: why for name, why in bad.items() if name not in kept}
    if not (rows := [row for row, name in enumerate(channels) if name not in dropped]):
        raise DataError(f"{file} marks all its channels as bad. Set `bad_channels: keep`")
    remarks = list(reading.remarks)
    if kept and is_asked_for:
        remarks.append(f"used as asked: {reasons_text(kept)}")
    elif kept:
        notes.append(
            f"the model needs {reasons_text(kept)}. Set `bad_channels` to interpolate, or to keep"
        )
    return replace(
        recording,
        signals=recording.signals[..., rows, :],
        channels=[channels[row] for row in rows],
        notes=notes,
        reading=replace(reading, left_out={**reading.left_out, **dropped}, remarks=remarks),
    )


def _interpolated(
    signals: Array, channels: Sequence[str], bad: Sequence[str], file: object
) -> Array:
    """Signals (..., n_channels, n_samples) with the bad ones from MNE's spherical splines."""
    import mne

    placed = [index for index, name in enumerate(channels) if electrode_of(name)]
    names = [channels[index] for index in placed]
    if set(bad) - set(names) or len(names) - len(bad) < _FEWEST_GOOD:
        raise DataError(
            f"{file}: to interpolate {listing(bad)}, they and at least {_FEWEST_GOOD} good "
            "channels need 10-05 names. Give `channel_names`, or set `bad_channels: drop`"
        )
    # The splines are linear, so what they make of an identity matrix are their weights.
    unit = mne.io.RawArray(np.eye(len(names)), mne_info(names, 1.0), verbose="error")
    unit.info["bads"] = list(bad)
    weights = unit.interpolate_bads(origin=HEAD_CENTRE, verbose="error").get_data(list(bad))
    good = [index for index, name in enumerate(names) if name not in bad]
    mended = np.array(signals)
    sources = signals[..., np.take(placed, good), :]
    mended[..., [channels.index(name) for name in bad], :] = weights[:, good] @ sources
    return mended
