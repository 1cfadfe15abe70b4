"""The two formats that share the suffix .cnt: Neuroscan's and ANT's."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bciexp.data import ant_process
from bciexp.data.archive import CutOff, File
from bciexp.data.contents import Contents, Signal
from bciexp.data.mne_files import contents_of
from bciexp.data.options import ReadOptions
from bciexp.data.recording import Discontinuity, RecordedEvent
from bciexp.data.signal_kinds import typed
from bciexp.data.units import MICROVOLTS, unit_named


def read_cnt(file: File, path: Path, _: ReadOptions) -> Contents:
    with path.open("rb") as stream:
        head = stream.read(900)
    return _ant(path, head) if head.startswith((b"RIFF", b"RF64")) else _neuroscan(path, head)


def _neuroscan(path: Path, head: bytes) -> Contents:
    """Only the count of samples tells 16 bits from 32, and many files have a wrong one."""
    import mne

    if max(int.from_bytes(head[886:890], "little", signed=True), 900) + 9 > path.stat().st_size:
        raise CutOff("it ends before its table of events")
    try:
        return replace(contents_of(mne.io.read_raw_cnt(path, preload=True), "Neuroscan"), unit="uV")
    except RuntimeError as error:
        if "data_format" not in str(error):
            raise
    read = partial(mne.io.read_raw_cnt, path, recompute_n_samples=True)
    # Read as 16 bits, samples of 32 show as a lively lower half and a nearly still upper one.
    halves = read(data_format="int16").get_data(stop=5000).T
    pairs = halves[: len(halves) // 2 * 2].reshape(len(halves) // 2, -1, 2)
    lower, upper = np.median(np.abs(np.diff(pairs, axis=0)).mean(axis=0), axis=0)
    bits = 32 if lower > 10 * upper else 16
    contents = contents_of(read(data_format=f"int{bits}", preload=True), "Neuroscan")
    remark = f"its header miscounts the samples, which look like {bits} bits and are read so"
    return replace(contents, unit="uV", remarks=[remark])


def _ant(path: Path, head: bytes) -> Contents:
    if int.from_bytes(head[4 : 8 if head[:4] == b"RIFF" else 12], "little") > path.stat().st_size:
        raise CutOff("it is shorter than its header says")
    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        target = Path(folder, "ant.npz")
        command = [sys.executable, "-P", ant_process.__file__, str(path.absolute()), str(target)]
        patience = 120 + path.stat().st_size / 1e6  # seconds
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=patience
        )
        if done.returncode:
            raise ValueError((done.stderr.strip().splitlines() or ["ANT's library crashed"])[-1])
        with np.load(target, allow_pickle=False) as archive:
            found = dict(archive)
    signals = []
    for name, unit, samples in zip(
        *(found[key] for key in ("names", "units", "signals")), strict=True
    ):
        scale = MICROVOLTS[unit_named(unit) or "uV"]
        signal = Signal(str(name), np.multiply(samples, scale, dtype=float), scale=scale)
        signals.append(typed(signal, "misc" if name.startswith("BIP") else "", "the file"))
    # A code may be followed by its condition and its description.
    events = [
        RecordedEvent(sample, text.partition("/")[0] or text.strip("/"), aliases=(text,))
        for sample, text in zip(found["samples"].tolist(), found["codes"].tolist(), strict=True)
    ]
    events = [
        own._replace(why_no_class="a test of impedances") if own.code == "impedance" else own
        for own in events
    ]
    breaks = [
        Discontinuity(sample, "the amplifier was disconnected")
        for sample in found["breaks"].tolist()
    ]
    return Contents("ANT", float(found["sfreq"]), signals, events, unit="uV", breaks=breaks)
