"""A user's EDF, BDF or GDF file. MNE reads the samples, and the header says what they are."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from bciexp.data.archive import File
from bciexp.data.contents import Contents, Signal
from bciexp.data.edf_header import SignalHeader, signal_headers, whole_records
from bciexp.data.electrodes import electrode_of
from bciexp.data.mne_files import BRAIN, contents_of
from bciexp.data.options import ReadOptions
from bciexp.data.signal_kinds import is_trigger_name, with_kinds
from bciexp.data.triggers import exact_codes
from bciexp.data.units import MICROVOLTS, Unit, unit_named
from bciexp.errors import DataError, counted

_NO_UNIT = re.compile(r"(?i)|n/?a|none|\?+|-+|a\.?u\.?|unknown|.*volt.*")
_SLOW = 4  # a signal that is sampled over this many times more slowly than the others is no EEG


def read_edf_family(file: File, path: Path, options: ReadOptions) -> Contents:
    import mne

    form = file.suffix[1:].upper()
    with path.open("rb") as stream:
        headers = signal_headers(stream, form)
    remarks = [] if form == "GDF" else _check_records(file, path, form, headers)
    headers = [own for own in headers if own.label not in ("EDF Annotations", "BDF Annotations")]
    if not headers:
        raise DataError(f"{file} holds annotations but no signal. Leave it out with `pattern`")
    raw = mne.io.read_raw_gdf(path, preload=True) if form == "GDF" else _read_raw(path)
    units = [unit_named(own.unit) for own in headers]
    _to_volts(raw, units, options.unit or "uV")
    contents = contents_of(raw, form)
    signals, per_record = [], float(np.median([own.per_record for own in headers]))
    for signal, header, unit in zip(contents.signals, headers, units, strict=True):
        signal = replace(signal, scale=MICROVOLTS[unit or options.unit or "uV"], step=header.step)
        signals.append(_unsure_if_unlike_eeg(signal, header, per_record, has_units=any(units)))
        if signal.kind == "trigger":
            signals[-1] = replace(signal, scale=1.0)
        is_trigger = signal.kind == "trigger" or is_trigger_name(signal.name)
        if is_trigger and (form == "EDF" or 0 < header.step < 0.5):  # which can store fractions
            exact = _with_exact_codes(signals[-1], path, header)
            # The bits of a BDF's status word that are no code have been masked already.
            if form == "EDF" or exact.samples.max() < 2**16:
                signals[-1] = exact
    kinds = [own.kind for own in with_kinds(signals, None, is_table=False)]
    stated = [unit for unit, kind in zip(units, kinds, strict=True) if kind == "eeg"]
    if not (all(stated) or options.unit):
        remarks.append("it names no unit of voltage, so microvolts are assumed")
    unit = next(filter(None, stated), None)
    return replace(contents, signals=signals, unit=unit, remarks=remarks)


def _read_raw(path: Path, **choice: Any) -> Any:
    """The standard asks for UTF-8 in annotations, and many recorders write Latin-1."""
    import mne

    choice = choice or {"infer_types": True}
    try:
        return mne.io.read_raw(path, preload=True, **choice)
    except Exception as error:
        if "latin1" not in str(error):
            raise
    return mne.io.read_raw(path, preload=True, encoding="latin1", **choice)


def _to_volts(raw: Any, units: list[Unit | None], assumed: Unit) -> None:
    """MNE takes the numbers for volts unless the unit is spelled as the standard has it."""
    signals = zip(raw.get_channel_types(), units, raw._raw_extras[0]["units"], strict=True)
    for index, (kind, unit, volts) in enumerate(signals):
        gain = MICROVOLTS[unit or assumed] / (1e6 * volts)
        if (kind in BRAIN or kind == "misc") and not math.isclose(gain, 1):
            raw[index] = raw.get_data(index) * gain


def _unsure_if_unlike_eeg(
    signal: Signal, header: SignalHeader, per_record: float, *, has_units: bool
) -> Signal:
    """``per_record`` is how many samples a usual signal has in a record."""
    why = ""
    if _SLOW * header.per_record < per_record:
        why = "sampled far more slowly than the others"
    elif has_units and not (unit_named(header.unit) or _NO_UNIT.fullmatch(header.unit)):
        why = "" if electrode_of(signal.name) else f"in {header.unit}, which is no voltage"
    if why and with_kinds([signal], None, is_table=False)[0].kind == "eeg":
        return replace(signal, kind="unsure", why=why)
    return signal


def _with_exact_codes(signal: Signal, path: Path, header: SignalHeader) -> Signal:
    """MNE cuts a code of 0.9999 down to 0, and smooths one that is stored at a lower rate."""
    alone = _read_raw(path, include=[header.label], stim_channel=None)
    level = exact_codes(alone.get_data(0)[0] / alone._raw_extras[0]["units"][0], header.step)
    count = len(signal.samples)
    return replace(signal, samples=level[np.arange(count) * len(level) // count], scale=1.0)


def _check_records(file: File, path: Path, form: str, headers: list[SignalHeader]) -> list[str]:
    """Refuse a file that is cut off or has gaps, and say if it miscounts its records.

    A recorder writes -1 for the count until it stops, and some never put it right.
    """
    with path.open("rb") as stream:
        head = stream.read(256)
        stated, present = whole_records(stream, form, headers)
    if head[192:197] in (b"EDF+D", b"BDF+D"):
        _require_no_pause(file, path, form, float(head[244:252]))
    if stated in (present, -1):
        return []
    return [f"its header counts {counted(stated, 'record')}, but all {present} are read"]


def _require_no_pause(file: File, path: Path, form: str, seconds: float) -> None:
    """Read as one piece, all later cues would miss their samples."""
    read = edfio.read_bdf if form == "BDF" else edfio.read_edf
    if read(path, header_encoding="latin-1").is_continuous:
        return
    stamps = re.findall(rb"\+(\d+\.?\d*)\x14\x14", path.read_bytes())
    starts = np.array(list(map(float, stamps)))
    late = np.flatnonzero(np.abs(np.diff(starts) - seconds) > 1e-4)
    place = f", the first after {(late[0] + 1) * seconds:g} s" if len(late) else ""
    raise DataError(
        f"{file} has gaps between its records{place}. Save each part as a file, as EDFbrowser's "
        "converter from EDF+D to EDF+C does"
    )
