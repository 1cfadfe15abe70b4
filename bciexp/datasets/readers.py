"""One file of a user's own, in any of the common formats."""

import io
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bciexp.datasets.archive import File, most_unpacked
from bciexp.datasets.base import Recording, Run
from bciexp.datasets.continuous_csv import read_continuous
from bciexp.datasets.electrodes import NOT_BRAIN, bare_name, channel_indices
from bciexp.datasets.in_memory import MICROVOLTS, Unit, cut_recordings
from bciexp.datasets.mat_layout import checked
from bciexp.datasets.mne_files import any_recording, reading
from bciexp.errors import DataError, SettingError, listing
from bciexp.memory import size_text

TEXT = (".csv", ".tsv", ".txt")
SUFFIXES = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".set", ".npz", *TEXT)
_EDF = (".edf", ".bdf")
_CURE = "Export it again, or leave it out"


@dataclass(frozen=True, kw_only=True)
class Reader:
    """What a file may not say of itself. The settings are those of the ``files`` dataset."""

    sfreq: float | None = None
    unit: Unit | None = None
    channels: list[str] | None = None
    event_column: str | None = None

    def read(self, file: File) -> dict[Run, Recording]:
        """Its recordings, with its own event codes as labels. Only an ``.npz`` may hold several."""
        suffix = suffix_of(file)
        if suffix == ".npz":
            found = self._npz(file)
        elif suffix in TEXT:
            recording = read_continuous(file, self.sfreq, self.channels, self.event_column)
            scale = MICROVOLTS[self.unit or "uV"]
            found = {Run(""): replace(recording, signals=recording.signals * scale)}
        elif suffix in SUFFIXES:
            found = {Run(""): self._through_mne(file, suffix)}
        else:
            raise DataError(f"{file} is in no known format. Use one of {listing(SUFFIXES)}")
        return {run: self._picked(recording, file) for run, recording in found.items()}

    def _through_mne(self, file: File, suffix: str) -> Recording:
        import mne

        if file.member and suffix in (".vhdr", ".set"):
            raise DataError(f"{file} comes with other files, so it must be unpacked first")
        with reading(file, _CURE) as path:
            if suffix == ".set":
                content = path.read_bytes()
                if not content.startswith(b"MATLAB 7.3"):
                    checked(content, most_unpacked())
            if re.search(r"[-_]epo\.fif$", file.parts[-1]):
                instance = mne.read_epochs(path)
            else:
                options = {"infer_types": True} if suffix in _EDF else {}
                instance = mne.io.read_raw(path, preload=True, **options)
            recording = any_recording(instance)
        units = set(getattr(instance, "_orig_units", {}).values()) if suffix in _EDF else set()
        if self.unit is None or units != {"n/a"}:
            return recording
        # MNE takes the numbers of a file that names no unit for volts.
        return replace(recording, signals=recording.signals * MICROVOLTS[self.unit] / 1e6)

    def _npz(self, file: File) -> dict[Run, Recording]:
        try:
            with np.load(io.BytesIO(file.read(_CURE)), allow_pickle=False) as archive:
                if (size := sum(item.file_size for item in archive.zip.filelist)) > most_unpacked():
                    raise ValueError(f"it unpacks to {size_text(size)}")
                arrays = {name.lower(): array for name, array in archive.items()}
            sfreq = float(np.ravel(_first(arrays, "sfreq", "fs", default=self.sfreq or 0))[0])
            tmin = float(np.ravel(arrays.get("tmin", 0))[0])
        except DataError:
            raise
        except Exception as error:  # zipfile and NumPy raise many kinds
            pickled = "pickle" in str(error)
            cure = (
                "Save it with np.savez, and text as np.array(..., dtype=str)" if pickled else _CURE
            )
            cause = "it is no archive of plain arrays" if pickled else error
            raise DataError(f"{file} cannot be read: {cause}. {cure}") from None
        if "x" not in arrays or not 0 < sfreq < 1e6 or not abs(tmin) < 1e6:
            raise DataError(
                f"{file} holds {listing(arrays)}. It needs X, with trials by channels by samples, "
                "and a rate in sfreq or in the dataset's settings"
            )
        X, names = arrays["x"], _first(arrays, "channels", "ch_names")
        addresses = [
            _first(arrays, key, f"{key}s", default="") for key in ("subject", "session", "run")
        ]
        y = _first(arrays, "y", "labels", default=["?"] * len(np.atleast_1d(X)))
        names = None if names is None else np.ravel(names).tolist()
        return cut_recordings(X, y, sfreq, names, addresses, tmin, self.unit or "uV", file)

    def _picked(self, recording: Recording, file: File) -> Recording:
        names = list(map(bare_name, recording.channels))
        if len(names) != recording.signals.shape[-2]:
            raise DataError(
                f"{file} names {len(names)} channels, but has {recording.signals.shape[-2]}"
            )
        try:
            own = [index for index, name in enumerate(names) if not NOT_BRAIN.match(name)]
            kept = (
                channel_indices(list(map(bare_name, self.channels)), names)
                if self.channels
                else own
            )
        except SettingError as error:
            raise DataError(f"{file} has {error}") from None
        signals = recording.signals[..., kept, :]
        return replace(recording, signals=signals, channels=[names[index] for index in kept])


def suffix_of(file: File) -> str:
    return "." + file.parts[-1].rpartition(".")[2]


def _first(arrays: dict[str, Any], *names: str, default: Any = None) -> Any:
    return next((arrays[name] for name in names if name in arrays), default)
