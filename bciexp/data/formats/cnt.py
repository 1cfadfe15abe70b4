"""The two unrelated formats that share the suffix ``.cnt``: Neuroscan's and ANT's.

MNE reads Neuroscan's. ANT's own library reads ANT's, in the process of ``ant_process``.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bciexp.data.archive import DamagedFile, File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.formats import ant_process
from bciexp.data.formats.through_mne import contents_of, read_through_mne
from bciexp.data.recording import Discontinuity, RecordedEvent
from bciexp.data.signal_kinds import with_stated_type
from bciexp.data.units import MICROVOLTS, unit_named
from bciexp.dsp import Array
from bciexp.findings import Finding

_NEUROSCAN_HEADER_BYTES = 900
_NEUROSCAN_EVENT_TABLE_START = slice(886, 890)
_NEUROSCAN_EVENT_TABLE_HEADER_BYTES = 9
# An ANT file begins with one of these, and then its size.
_ANT_SIZE_FIELDS = {b"RIFF": slice(4, 8), b"RF64": slice(4, 12)}


def read_cnt(file: File, _: ReadOptions) -> Contents:
    """Read a ``.cnt`` file of either format, as its first bytes show."""

    def read(path: Path) -> Contents:
        with path.open("rb") as stream:
            head = stream.read(_NEUROSCAN_HEADER_BYTES)
        return (
            _read_ant(path, head) if head[:4] in _ANT_SIZE_FIELDS else _read_neuroscan(path, head)
        )

    return read_through_mne(file, "Neuroscan or ANT", read)


def _read_neuroscan(path: Path, head: bytes) -> Contents:
    import mne

    table_start = int.from_bytes(head[_NEUROSCAN_EVENT_TABLE_START], "little", signed=True)
    least_size = max(table_start, _NEUROSCAN_HEADER_BYTES) + _NEUROSCAN_EVENT_TABLE_HEADER_BYTES
    if path.stat().st_size < least_size:
        raise DamagedFile("it ends before its table of events")
    findings = []
    try:
        raw = mne.io.read_raw_cnt(path, preload=True)
    except RuntimeError:  # MNE tells 16 bits from 32 by the count of samples, which is often wrong
        bits = _bits_per_sample(path)
        raw = mne.io.read_raw_cnt(
            path, data_format=f"int{bits}", recompute_n_samples=True, preload=True
        )
        text = f"its header miscounts the samples, which look like {bits} bits and are read so"
        findings.append(Finding("miscounted_samples", text, "remark"))
    return contents_of(raw, "Neuroscan", unit="uV").with_findings(*findings)


def _bits_per_sample(path: Path) -> int:
    """Tell 16 bits from 32. Read as 16, samples of 32 have a lively half and a nearly still one."""
    import mne

    raw = mne.io.read_raw_cnt(path, data_format="int16", recompute_n_samples=True)
    halves = raw.get_data(stop=5000).T
    n_pairs = len(halves) // 2
    pairs = halves[: 2 * n_pairs].reshape(n_pairs, -1, 2)
    lower, upper = np.median(np.abs(np.diff(pairs, axis=0)).mean(axis=0), axis=0)
    return 32 if lower > 10 * upper else 16


def _read_ant(path: Path, head: bytes) -> Contents:
    if path.stat().st_size < int.from_bytes(head[_ANT_SIZE_FIELDS[head[:4]]], "little"):
        raise DamagedFile("it is shorter than its header says")
    arrays = _arrays_from_ant_process(path)
    signals = []
    for name, unit, samples in zip(
        arrays["names"], arrays["units"], arrays["signals"], strict=True
    ):
        scale = MICROVOLTS[unit_named(unit) or "uV"]
        signal = Signal(str(name), np.multiply(samples, scale, dtype=float), scale=scale)
        is_bipolar_input = name.startswith("BIP")
        signals.append(with_stated_type(signal, "misc", "the file") if is_bipolar_input else signal)
    events = []
    for sample, text in zip(arrays["samples"].tolist(), arrays["codes"].tolist(), strict=True):
        code = text.partition("/")[0] or text.strip("/")  # a condition and a description may follow
        why_no_class = "a test of impedances" if code == "impedance" else ""
        events.append(RecordedEvent(sample, code, aliases=(text,), why_no_class=why_no_class))
    breaks = [
        Discontinuity(sample, "the amplifier was disconnected")
        for sample in arrays["breaks"].tolist()
    ]
    return Contents("ANT", float(arrays["sfreq"]), signals, events, unit="uV", breaks=breaks)


def _arrays_from_ant_process(path: Path) -> dict[str, Array]:
    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        target = Path(folder, "ant.npz")
        # -P keeps the script's folder off the import path, where our modules would hide others.
        command = [sys.executable, "-P", ant_process.__file__, str(path.absolute()), str(target)]
        timeout_s = 120 + path.stat().st_size / 1e6
        ended = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=timeout_s
        )
        if ended.returncode:
            raise ValueError((ended.stderr.strip().splitlines() or ["ANT's library crashed"])[-1])
        with np.load(target, allow_pickle=False) as archive:
            return dict(archive)
