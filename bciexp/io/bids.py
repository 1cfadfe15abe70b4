"""What BIDS adds to a folder of recordings: their names, and tables of events and channels."""

import re
from collections.abc import Callable
from dataclasses import replace

from bciexp.io.archive import File
from bciexp.io.delimited import read_table
from bciexp.io.electrodes import standard_name
from bciexp.io.mne_files import bad_channel_notes
from bciexp.io.recording import Recording
from bciexp.io.sensors import Sensor, sensor_name

_SENSORS: dict[str, Sensor] = {
    "EOG": "EOG",
    "HEOG": "EOG",
    "VEOG": "EOG",
    "ACCEL": "motion",
    "GYRO": "motion",
}
_NAME = re.compile(r"(?i)(sub-[a-z0-9]+(?:_[a-z]+-[a-z0-9+]+)*)_i?eeg\.(edf|bdf|vhdr|set|fif)")


def entities(file: File) -> dict[str, str] | None:
    """Such as ``sub`` and ``ses``, for a raw recording in a BIDS folder."""
    match = _NAME.fullmatch(file.name)
    if match is None or file.parts[-2:-1] not in (("eeg",), ("ieeg",)):
        return None
    return {k.lower(): v for k, _, v in (part.partition("-") for part in match[1].split("_"))}


def with_sidecars(
    recording: Recording, file: File, find: Callable[[str], File | None], event_column: str | None
) -> Recording:
    """The tables beside a recording overrule its own events and channel types."""
    stem = file.name.rpartition("_")[0]
    if found := find(f"{stem}_channels.tsv"):
        table = read_table(found, ["name", "type"])
        kinds = zip(table.texts("name"), map(str.upper, table.texts("type")), strict=True)
        others = {
            standard_name(n): kind for n, kind in kinds if kind not in ("EEG", "ECOG", "SEEG")
        }
        every = dict(zip(recording.channels, recording.signals, strict=False), **recording.sensors)
        sensors = {
            sensor_name(name, _SENSORS[others[name]]): signal
            for name, signal in every.items()
            if others.get(name) in _SENSORS
        }
        recording = replace(recording, sensors={**recording.sensors, **sensors})
        kept = [index for index, name in enumerate(recording.channels) if name not in others]
        channels = [recording.channels[index] for index in kept]
        states = table.texts("status") if "status" in table else []
        pairs = zip(map(standard_name, table.texts("name")), states, strict=False)
        bad = [name for name, state in pairs if state.lower() == "bad" and name in channels]
        notes = list(dict.fromkeys([*recording.notes, *bad_channel_notes(bad)]))
        signals = recording.signals[kept]
        recording = replace(recording, signals=signals, channels=channels, notes=notes)
    if found := find(f"{stem}_events.tsv"):
        table = read_table(found, ["onset", *filter(None, [event_column])])
        codes = table.texts(event_column or ("trial_type" if "trial_type" in table else "value"))
        onsets = (table.numbers("onset") * recording.sfreq).round().astype(int).tolist()
        events = sorted((at, code) for at, code in zip(onsets, codes, strict=True) if code != "n/a")
        return replace(recording, cues=[at for at, _ in events], labels=[c for _, c in events])
    return recording
