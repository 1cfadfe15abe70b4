"""One file of a user's own, in any of the common formats."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bciexp.errors import DataError, SettingError, listing
from bciexp.io.archive import File, most_unpacked
from bciexp.io.bids import entities
from bciexp.io.continuous_csv import read_continuous
from bciexp.io.edf import has_gaps, stated_units
from bciexp.io.electrodes import NOT_BRAIN, bare_name, channel_indices
from bciexp.io.mat_layout import checked
from bciexp.io.mne_files import BRAIN, any_recording, reading
from bciexp.io.npz import read_npz
from bciexp.io.recording import Recording, Run
from bciexp.io.sensors import sensors_among
from bciexp.io.units import MICROVOLTS, Unit

TEXT = (".csv", ".tsv", ".txt")
SUFFIXES = (".edf", ".bdf", ".gdf", ".fif", ".vhdr", ".set", ".npz", *TEXT)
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
            found = read_npz(file, self.sfreq, self.unit or "uV", _CURE)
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
        if file.member and suffix in (".vhdr", ".set"):
            raise DataError(f"{file} comes with other files, so it must be unpacked first")
        with reading(file, _CURE) as path:
            if suffix == ".set" and not (content := path.read_bytes()).startswith(b"MATLAB 7.3"):
                checked(content, most_unpacked())
            if suffix not in (".edf", ".bdf"):
                return any_recording(_raw_or_epochs(path))
            if has_gaps(path):
                raise DataError(f"{file} has gaps between its records. Save each part as a file")
            return self._edf(path)

    def _edf(self, path: Path) -> Recording:
        """MNE takes the numbers for volts unless the unit is spelled as the standard has it."""
        import mne

        raw, unnamed = mne.io.read_raw(path, preload=True, infer_types=True), False
        applied = raw._raw_extras[0]["units"]
        signals = zip(raw.get_channel_types(), stated_units(path), applied, strict=False)
        for index, (kind, unit, volts) in enumerate(signals):
            if kind in BRAIN:
                unnamed |= not (unit or self.unit or NOT_BRAIN.match(raw.ch_names[index]))
                gain = MICROVOLTS[unit or self.unit or "uV"] / (1e6 * volts)
                if not math.isclose(gain, 1):
                    raw[index] = raw.get_data(index) * gain
        recording = any_recording(raw)
        note = "it names no unit of voltage, so microvolts are assumed. Set `unit`"
        return replace(recording, notes=[*recording.notes, *([note] if unnamed else [])])

    def _picked(self, recording: Recording, file: File) -> Recording:
        names = list(map(bare_name, recording.channels))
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
        notes = list(recording.notes)
        if self.sfreq not in (None, recording.sfreq):
            notes.append(f"its own rate of {recording.sfreq:g} Hz holds, and `sfreq` is ignored")
        sensors = {**recording.sensors, **sensors_among(names, recording.signals)}
        if entities(file):  # its sidecar may say that one which is left out here is a sensor
            sensors |= {
                n: recording.signals[..., i, :] for i, n in enumerate(names) if i not in kept
            }
        channels = [names[index] for index in kept]
        return replace(recording, signals=signals, channels=channels, sensors=sensors, notes=notes)


def suffix_of(file: File) -> str:
    return "." + file.parts[-1].rpartition(".")[2]


def _raw_or_epochs(path: Path) -> Any:
    import mne

    try:
        return mne.io.read_raw(path, preload=True)
    except (TypeError, ValueError) as error:
        if not re.search("No raw data|number of trials", str(error)):
            raise
    return (mne.read_epochs_eeglab if path.suffix == ".set" else mne.read_epochs)(path)
