"""NumPy's ``.npz`` archives of cut trials. Their arrays are found by name, and never unpickled."""

import io
from dataclasses import replace

import numpy as np

from bciexp.data.archive import File, most_unpacked
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.formats.trial_arrays import ADDRESS_NAMES, contents_of_trials, cut_recordings
from bciexp.data.recording import ADDRESS, Run, is_rate
from bciexp.dsp import Array
from bciexp.errors import DataError, listing
from bciexp.findings import Finding
from bciexp.memory import size_text

_CURE = "Save it again, or leave it out"
_USUAL_NAMES = {
    "x": ("x", "data", "epochs"),
    "y": ("y", "labels", "label"),
    "sfreq": ("sfreq", "fs", "srate", "sampling_rate"),
    "tmin": ("tmin",),
    "channels": ("channels", "ch_names", "channel_names"),
    **ADDRESS_NAMES,
}
"""The role of each array that is read, with its names in lower case, best first."""


def read_npz(file: File, options: ReadOptions) -> dict[Run, Contents]:
    """Read a file's trials by subject, session and run, which are "" where it does not say."""
    stored_names, arrays = _load(file)
    try:
        sfreq = float(np.ravel(arrays.get("sfreq", options.sfreq or 0))[0])
        tmin = float(np.ravel(arrays.get("tmin", 0))[0])
    except (ValueError, TypeError, IndexError) as error:
        raise DataError(f"{file} cannot be read: {error}. {_CURE}") from None
    if "x" not in arrays or not is_rate(sfreq) or not abs(tmin) < 1e6:
        raise DataError(
            f"{file} holds {listing(stored_names)}. It needs X, with trials by channels by "
            "samples, and a rate in sfreq or in the dataset's settings"
        )
    recordings = cut_recordings(
        X=arrays["x"],
        y=arrays.get("y", [""] * len(np.atleast_1d(arrays["x"]))),
        sfreq=sfreq,
        channels=np.ravel(arrays["channels"]).tolist() if "channels" in arrays else None,
        addresses=[arrays.get(field, "") for field in ADDRESS],
        tmin=tmin,
        unit=options.unit or "uV",
        name=file,
    )
    remarks = []
    if unread := [name for name in stored_names if name not in _roles(stored_names).values()]:
        text = f"it is read without {listing(unread)}. Known names are {listing(_USUAL_NAMES)}"
        remarks.append(Finding("unused_arrays", text, "remark"))
    runs = {}
    for run, recording in recordings.items():
        contents = contents_of_trials(recording).with_findings(*remarks)
        runs[run] = replace(contents, format="NPZ", is_rate_assumed="sfreq" not in arrays)
    return runs


def _load(file: File) -> tuple[list[str], dict[str, Array]]:
    """Return the names of all arrays in a file, and the arrays that have a role, by that role."""
    content = file.read(_CURE)
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.filelist)
            if size > most_unpacked():
                raise MemoryError(f"it unpacks to {size_text(size)}")
            names = list(archive)
            return names, {role: archive[name] for role, name in _roles(names).items()}
    except ValueError:  # which is how NumPy refuses to unpickle
        raise DataError(
            f"{file} cannot be read: it is no archive of plain arrays. Save it with np.savez, and "
            "text as np.array(..., dtype=str)"
        ) from None
    except Exception as error:  # zipfile and NumPy raise many kinds
        raise DataError(f"{file} cannot be read: {error}. {_CURE}") from None


def _roles(stored_names: list[str]) -> dict[str, str]:
    """Map each role to the name of the array that has it."""
    by_lower_case = {name.lower(): name for name in stored_names}
    roles = {}
    for role, usual_names in _USUAL_NAMES.items():
        if present := [name for name in usual_names if name in by_lower_case]:
            roles[role] = by_lower_case[present[0]]
    return roles
