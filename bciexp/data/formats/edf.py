"""Read EDF and its relatives BDF and GDF.

MNE and edfio accept a truncated file, and MNE reads an unusually spelled unit as volts. So the
header is parsed here first, to check the file's length and to learn each signal's unit. Users'
files are then decoded by MNE, which tolerates the faults of real recorders. The files of published
datasets are decoded by edfio, which is over three times as fast.
"""

import io
import math
import os
import re
import struct
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bciexp.data.archive import DamagedFile, File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import electrode_of
from bciexp.data.formats.through_mne import BRAIN_TYPES, contents_of, read_through_mne
from bciexp.data.recording import MICROVOLTS, Recording, VoltageUnit, unit_named
from bciexp.data.signal_kinds import is_trigger_name, with_kind_by_name, with_kinds_by_name
from bciexp.data.triggers import exact_codes
from bciexp.errors import DataError, counted
from bciexp.findings import Finding

_BLOCK_BYTES = 256  # the header has one block for the file, and one for each signal
_GDF_UNIT_CODES = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}
_ANNOTATION_SIGNALS = ("EDF Annotations", "BDF Annotations")
# Unit texts that do not rule out a voltage: empty, placeholders such as "n/a", or any with "volt".
_MAY_BE_VOLTAGE = re.compile(r"(?i)|n/?a|none|\?+|-+|a\.?u\.?|unknown|.*volt.*")
_GAP_TOLERANCE_S = 1e-4
_MAX_RATE_RATIO = 4  # a signal that is slower than the others by a larger factor is not EEG
# Byte positions of fields in the header's first block.
_GDF_VERSION = slice(4, 8)
_EDF_PLUS_TYPE = 192  # EDF+D allows gaps between the records
_N_RECORDS_OFFSET = 236
_N_SIGNALS_OFFSET = 252


class _SignalHeader(NamedTuple):
    """One signal's header fields. ``step`` is the quantization step, or 0 if it is unknown."""

    label: str
    unit_text: str
    samples_per_record: int
    step: float = 0.0

    @property
    def unit(self) -> VoltageUnit | None:
        return unit_named(self.unit_text)


def read_edf_bdf_or_gdf(file: File, _: ReadOptions) -> Contents:
    """Read a user's file of any of the three formats, as its suffix says."""
    format_name = file.suffix[1:].upper()
    return read_through_mne(file, format_name, partial(_user_contents, file, format_name))


def _user_contents(file: File, format_name: str, path: Path) -> Contents:
    with path.open("rb") as stream:
        headers = _signal_headers(stream, format_name)
        findings = [] if format_name == "GDF" else _check_records(stream, format_name, headers)
        if stream.seek(_EDF_PLUS_TYPE) and stream.read(5) in (b"EDF+D", b"BDF+D"):
            _require_no_gap(file, path, format_name)
    headers = [header for header in headers if header.label not in _ANNOTATION_SIGNALS]
    if not headers:
        raise DataError(f"{file} holds annotations but no signal. List it in `exclude`")
    scales = [MICROVOLTS[header.unit or "uV"] for header in headers]
    contents = contents_of(_raw_in_volts(path, format_name, scales), format_name, unit=None)

    signals = []
    for row, (signal, header) in enumerate(zip(contents.signals, headers, strict=True)):
        scale = 1.0 if signal.is_typed_trigger else scales[row]  # MNE leaves such codes unscaled
        signal = replace(signal, scale=scale, step=header.step, has_unit=bool(header.unit))
        # A name that shows another kind, such as EOG, takes precedence over the header's hint.
        reason = _reason_not_eeg(header, headers)
        if reason and with_kind_by_name(signal).kind in ("eeg", "unsure"):
            signal = replace(signal, kind="unsure", why_no_eeg=reason)
        if signal.is_typed_trigger or is_trigger_name(signal.name):
            signal = _with_exact_codes(signal, header, path, format_name)
        signals.append(signal)

    # Only the units of the EEG signals count as the file's unit.
    classified = with_kinds_by_name(signals, headset=None, is_table=False)
    eeg_units = [headers[row].unit for row, signal in enumerate(classified) if signal.kind == "eeg"]
    if None in eeg_units:
        text = "it names no unit of voltage, so microvolts are assumed"
        findings.append(Finding("assumed_unit", text, "remark"))
    file_unit = next(filter(None, eeg_units), None)
    return replace(contents, signals=signals, unit=file_unit, findings=findings)


def _raw_in_volts(path: Path, format_name: str, scales: Sequence[float]) -> Any:
    """Load MNE's ``Raw``. ``scales`` has the true size of each signal's unit, in microvolts."""
    import mne

    if format_name == "GDF":
        raw = mne.io.read_raw_gdf(path, preload=True)
    else:
        # Latin-1 can decode any bytes, so an invalid annotation cannot fail the read.
        raw = mne.io.read_raw(path, preload=True, infer_types=True, encoding="latin-1")
        for text in set(map(str, raw.annotations.description)):
            with suppress(UnicodeDecodeError):
                raw.annotations.rename({text: text.encode("latin-1").decode()})
    assumed_volts = raw._raw_extras[0]["units"]  # for which MNE has no public API
    for row, channel_type in enumerate(raw.get_channel_types()):
        correction = scales[row] / (1e6 * assumed_volts[row])
        if channel_type in (*BRAIN_TYPES, "misc") and not math.isclose(correction, 1):
            raw[row] = raw.get_data(row) * correction
    return raw


def _reason_not_eeg(header: _SignalHeader, headers: Sequence[_SignalHeader]) -> str:
    """Return why a signal's header, beside the others, suggests that it is not EEG, or else ""."""
    usual_samples = median(one.samples_per_record for one in headers)
    if _MAX_RATE_RATIO * header.samples_per_record < usual_samples:
        return "sampled far more slowly than the others"
    is_voltage = header.unit or _MAY_BE_VOLTAGE.fullmatch(header.unit_text)
    is_odd = not is_voltage and any(one.unit for one in headers) and not electrode_of(header.label)
    return f"in {header.unit_text}, which is no voltage" * is_odd


def _with_exact_codes(trigger: Signal, header: _SignalHeader, path: Path, kind: str) -> Signal:
    """Reread a trigger signal on its own, to get its event codes exactly.

    MNE truncates a stored 0.9999 to 0, and smooths a signal that it upsamples to the others' rate.
    """
    import mne

    stores_fractions = 0 < header.step < 0.5  # the codes are scaled, so they need rounding
    if kind != "EDF" and not stores_fractions:
        return trigger
    raw = mne.io.read_raw(path, include=[header.label], stim_channel=None, encoding="latin-1")
    codes = exact_codes(raw.get_data(0)[0] / raw._raw_extras[0]["units"][0], header.step)
    n_samples = len(trigger.samples)
    codes = codes[np.arange(n_samples) * len(codes) // n_samples]  # upsampled by repetition
    if kind == "BDF" and codes.max() >= 2**16:
        return trigger  # bits 16 and up are BioSemi's status, which MNE masked in `trigger`
    return replace(trigger, samples=codes, scale=1.0)


def read_published_edf(file: File, cure: str) -> Recording:
    """Read an EDF file that keeps to the standard, and whose signals are all EEG at one rate.

    Each annotation becomes a cue. ``cure`` is the advice in the error for a damaged file.
    """
    import edfio

    content = file.read(cure)
    try:
        if content[:8].strip() not in (b"0", b""):
            raise DataError("is not an EDF file")
        stream = io.BytesIO(content)
        _check_records(stream, "EDF", _signal_headers(stream, "EDF"))
        with warnings.catch_warnings(action="error"):
            return _published_recording(edfio.read_edf(content, header_encoding="latin-1"))
    except (DataError, DamagedFile) as error:
        raise DataError(f"{file} {str(error).removeprefix('it ')}. {cure}") from None
    except Exception as error:  # edfio has no error type of its own
        raise DataError(f"{file} is not a valid EDF file ({error}). {cure}") from None


def _published_recording(edf: Any) -> Recording:
    """Convert edfio's ``Edf``. The caller adds the file's name to error messages."""
    rates = {signal.sampling_frequency for signal in edf.signals}
    if len(rates) != 1 or min(rates) <= 0:
        raise DataError(f"has channels at {sorted(rates)} Hz, where one rate is expected")
    if edf.reserved.startswith("EDF+D") and not edf.is_continuous:
        raise DataError("has gaps between its records")
    [sfreq] = rates
    signals = np.empty((len(edf.signals), len(edf.signals[0].digital)))
    for row, stored in zip(signals, edf.signals, strict=True):
        unit = unit_named(stored.physical_dimension)
        if unit is None:
            cause = f"gives channel {stored.label} in {stored.physical_dimension!r}"
            raise DataError(f"{cause}, which is not a voltage")
        np.multiply(stored.data, MICROVOLTS[unit], out=row)
    annotations = edf.annotations  # parsed anew at each access
    cues = [round(annotation.onset * sfreq) for annotation in annotations]
    labels = [annotation.text for annotation in annotations]
    return Recording(signals, sfreq, edf.labels, cues, labels)


def _signal_headers(stream: BinaryIO, format_name: str) -> list[_SignalHeader]:
    """Parse each signal's header. The byte offsets and widths come from the specifications."""
    stream.seek(0)
    file_block = stream.read(_BLOCK_BYTES)
    if len(file_block) < _BLOCK_BYTES:
        raise DamagedFile(f"it ends inside its header, after {stream.tell()} bytes")
    if format_name == "GDF":
        [n_signals] = struct.unpack_from("<H", file_block, _N_SIGNALS_OFFSET)
    else:
        n_signals = _integer(file_block[_N_SIGNALS_OFFSET:])
    signal_blocks = stream.read(_BLOCK_BYTES * max(n_signals, 0))
    if len(signal_blocks) < _BLOCK_BYTES * n_signals:
        raise DamagedFile(f"it ends inside its header, after {stream.tell()} bytes")

    def fields(offset: int, width: int) -> list[bytes]:
        """Return one field of every signal. ``offset`` is the sum of the earlier fields' widths.

        The header is stored field by field: all labels first, then all transducers, and so on.
        """
        starts = (offset * n_signals + width * index for index in range(n_signals))
        return [signal_blocks[start : start + width] for start in starts]

    def texts(offset: int, width: int) -> list[str]:
        return [text.decode("latin-1").replace("\0", " ").strip() for text in fields(offset, width)]

    def binary_integers(offset: int, width: int) -> list[int]:
        return [int.from_bytes(field, "little") for field in fields(offset, width)]

    labels, units = texts(0, 16), texts(96, 8)
    if format_name != "GDF":
        steps = map(_step, texts(104, 8), texts(112, 8), texts(120, 8), texts(128, 8))
        return list(map(_SignalHeader, labels, units, map(_integer, fields(216, 8)), steps))
    if float(file_block[_GDF_VERSION]) >= 1.9:  # GDF 2 has 6 bytes of unit text, then a code
        coded = zip(binary_integers(102, 2), texts(96, 6), strict=True)
        units = [_GDF_UNIT_CODES.get(code, text) for code, text in coded]
    return list(map(_SignalHeader, labels, units, binary_integers(216, 4)))


def _step(low: str, high: str, digital_low: str, digital_high: str) -> float:
    """Compute the quantization step from a signal's ranges; 0 if they are invalid."""
    try:
        return abs((float(high) - float(low)) / (float(digital_high) - float(digital_low)))
    except (ValueError, ZeroDivisionError):
        return 0.0


def _integer(field: bytes) -> int:
    try:
        return int(field.partition(b"\0")[0])
    except ValueError:
        text = field.decode("latin-1")
        raise DamagedFile(f"it has {text!r} for a number in its header") from None


def _check_records(stream: BinaryIO, kind: str, headers: Sequence[_SignalHeader]) -> list[Finding]:
    """Refuse a truncated EDF or BDF file, whose last trials would be lost, and note a miscount."""
    stream.seek(_N_RECORDS_OFFSET)
    n_stated = _integer(stream.read(8))
    samples_per_record = max(sum(header.samples_per_record for header in headers), 1)
    record_bytes = samples_per_record * (3 if kind == "BDF" else 2)
    data_bytes = stream.seek(0, os.SEEK_END) - _BLOCK_BYTES * (len(headers) + 1)
    n_present, extra_bytes = divmod(data_bytes, record_bytes)
    if n_present < n_stated:
        raise DamagedFile(f"it ends after {n_present} of its {n_stated} records")
    # Trailing bytes are harmless after exactly the stated number of records.
    if (extra_bytes and n_present != n_stated) or not n_present:
        raise DamagedFile(f"it ends inside record {n_present + 1}")
    text = f"its header counts {counted(n_stated, 'record')}, but all {n_present} are read"
    # A recorder writes -1 for the count while it records, and some never update it.
    return [] if n_stated in (n_present, -1) else [Finding("miscounted_samples", text, "remark")]


def _require_no_gap(file: File, path: Path, format_name: str) -> None:
    """Refuse a file with a gap. Ignoring the gap would misalign all later cues."""
    import edfio

    read = edfio.read_bdf if format_name == "BDF" else edfio.read_edf
    if (edf := read(path, header_encoding="latin-1")).is_continuous:
        return
    # Find the first gap for the message. Each record begins with "+<start time>\x14\x14".
    starts = np.array(list(map(float, re.findall(rb"\+(\d+\.?\d*)\x14\x14", path.read_bytes()))))
    gaps = np.flatnonzero(np.abs(np.diff(starts) - edf.data_record_duration) > _GAP_TOLERANCE_S)
    first = "".join(f", the first after {(n + 1) * edf.data_record_duration:g} s" for n in gaps[:1])
    cure = "Save each part as a file, as EDFbrowser's converter from EDF+D to EDF+C does"
    raise DataError(f"{file} has gaps between its records{first}. {cure}")
