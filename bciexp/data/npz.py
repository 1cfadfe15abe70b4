"""Cut trials in a NumPy archive."""

import io
from dataclasses import replace

import numpy as np

from bciexp.data.archive import File, most_unpacked
from bciexp.data.arrays import ADDRESS_NAMES, contents_of_trials, cut_recordings
from bciexp.data.contents import Contents
from bciexp.data.options import ReadOptions
from bciexp.data.recording import ADDRESS, Run, is_rate
from bciexp.errors import DataError, listing
from bciexp.memory import size_text

_CURE = "Save it again, or leave it out"
_NAMES = {
    "x": ("x", "data", "epochs"),
    "y": ("y", "labels", "label"),
    "sfreq": ("sfreq", "fs", "srate", "sampling_rate"),
    "tmin": ("tmin",),
    "channels": ("channels", "ch_names", "channel_names"),
    **ADDRESS_NAMES,
}


def read_npz(file: File, options: ReadOptions) -> dict[Run, Contents]:
    """Its trials by subject, session and run, which are "" where it does not say."""
    try:
        with np.load(io.BytesIO(file.read(_CURE)), allow_pickle=False) as archive:
            if (size := sum(item.file_size for item in archive.zip.filelist)) > most_unpacked():
                raise ValueError(f"it unpacks to {size_text(size)}")
            held = list(archive)
            spelled = {name.lower(): name for name in held}
            keys = {
                key: spelled[name]
                for key, names in _NAMES.items()
                for name in reversed(names)
                if name in spelled
            }
            arrays = {key: archive[name] for key, name in keys.items()}
        sfreq = float(np.ravel(arrays.get("sfreq", options.sfreq or 0))[0])
        tmin = float(np.ravel(arrays.get("tmin", 0))[0])
    except DataError:
        raise
    except Exception as error:  # zipfile and NumPy raise many kinds
        if "pickle" not in str(error):
            raise DataError(f"{file} cannot be read: {error}. {_CURE}") from None
        raise DataError(
            f"{file} cannot be read: it is no archive of plain arrays. Save it with np.savez, and "
            "text as np.array(..., dtype=str)"
        ) from None
    if "x" not in arrays or not is_rate(sfreq) or not abs(tmin) < 1e6:
        raise DataError(
            f"{file} holds {listing(held)}. It needs X, with trials by channels by samples, "
            "and a rate in sfreq or in the dataset's settings"
        )
    X = arrays["x"]
    y = arrays.get("y", [""] * len(np.atleast_1d(X)))
    names = np.ravel(arrays["channels"]).tolist() if "channels" in arrays else None
    addresses = [arrays.get(key, "") for key in ADDRESS]
    found = cut_recordings(X, y, sfreq, names, addresses, tmin, options.unit or "uV", file)
    remarks = []
    if unread := [name for name in held if name not in keys.values()]:
        remarks.append(f"it is read without {listing(unread)}. Known names are {listing(_NAMES)}")
    return {
        run: replace(
            contents_of_trials(own),
            format="NPZ",
            remarks=remarks,
            is_rate_assumed="sfreq" not in arrays,
        )
        for run, own in found.items()
    }
