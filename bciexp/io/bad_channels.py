"""Channels that a file marks as bad."""

from collections.abc import Sequence

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.io.electrodes import HEAD_CENTRE, electrode_of, mne_info

_FEWEST_GOOD = 4


def bad_channel_note(names: Sequence[str]) -> str:
    return (
        f"channels marked as bad ({listing(names)}) are used. Set `bad_channels` to drop or to "
        "interpolate"
    )


def interpolated(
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
