"""The formats that need only a short reader: BrainVision, EEGLAB, BCI2000 and others.

Most readers call MNE and correct its mistakes. A reader that takes a `Path` is wrapped in
`read_through_mne`, which unpacks the file and turns exceptions into messages for the user.
"""

import re
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from bciexp.data.archive import DamagedFile, File
from bciexp.data.contents import Contents, ReadOptions, Signal
from bciexp.data.electrodes import numbered_channels
from bciexp.data.event_codes import code_text
from bciexp.data.formats import ant_process
from bciexp.data.formats.mat_file import read_variables, require_safe_mat
from bciexp.data.formats.through_mne import contents_of
from bciexp.data.recording import MICROVOLTS, Discontinuity, RecordedEvent, unit_named
from bciexp.data.signal_kinds import with_stated_type
from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.findings import Finding

# Maps the header's keys for its two companion files to MNE's argument names.
_BRAINVISION_COMPANIONS = {"DataFile": "data_fname", "MarkerFile": "marker_fname"}


def read_brainvision(header: Path) -> Contents:
    """Read BrainVision's three files: a header, the samples and the markers."""
    import mne

    companions, findings = _find_companions(header)
    raw = mne.io.read_raw_brainvision(header, overrides=companions, preload=True)
    if marker_file := companions.get("marker_fname"):
        # Only the markers can reveal a truncated data file. They may overshoot by two samples.
        last_s = mne.read_annotations(marker_file, raw.info["sfreq"]).onset.max(initial=0)
        if last_s * raw.info["sfreq"] > raw.n_times + 2:
            end_s = raw.times[-1]
            raise DamagedFile(f"its samples end at {end_s:g} s, and its markers at {last_s:g} s")
    return replace(contents_of(raw, "BrainVision"), findings=findings)


def _find_companions(header: Path) -> tuple[dict[str, Path], list[Finding]]:
    """Find the samples and the markers, under the names in the header or else under its stem.

    The fallback is for users who renamed the three files but did not edit the header. Returns the
    paths, keyed by MNE's argument names, and warnings of missing or ambiguous files.
    """
    header_text = header.read_text("latin-1")
    neighbours = {path.name.casefold(): path for path in header.parent.iterdir()}
    companions, findings = {}, []
    for key, argument in _BRAINVISION_COMPANIONS.items():
        if not (line := re.search(rf"(?im)^{key} *=(.+)$", header_text)):
            continue
        name = line[1].strip().replace("$b", header.stem)  # $b stands for the header's stem
        by_name = neighbours.get(name.casefold())
        by_stem = neighbours.get((header.stem + Path(name).suffix).casefold())
        if path := by_name or by_stem:
            companions[argument] = path.absolute()
        elif key == "MarkerFile" and not header.with_name(Path(name).name).exists():
            text = f"its marker file {name} is missing. Copy it into the same folder"
            findings.append(Finding("companion_file", text))
        if by_name and by_stem and by_name != by_stem:
            cause = f"its header names {name}, which is read, and not {by_stem.name}"
            cure = f"If that is wrong, correct the header's {key}"
            findings.append(Finding("companion_file", f"{cause}. {cure}"))
    return companions, findings


def read_eeglab(path: Path) -> Contents:
    """Read EEGLAB's ``.set``, which is a MAT file of a continuous recording or of epochs."""
    import mne

    require_safe_mat(path)
    # MNE raises a TypeError for epochs. Its traceback holds the loaded file, and must be let go.
    with suppress(TypeError):
        return contents_of(mne.io.read_raw_eeglab(path, preload=True), "EEGLAB")
    fields = read_variables(path, ["EEG", "epoch", "trials"])
    fields = fields.get("EEG", fields)  # newer EEGLAB saves the fields without the struct
    n_trials = int(fields["trials"])
    # Dummy events (sample, previous code, code) keep MNE from joining codes, as in "left/response".
    placeholders = np.array([[number, 0, 1] for number in range(n_trials)])
    epochs = mne.read_epochs_eeglab(path, events=placeholders, event_id={"unknown": 1})
    contents = contents_of(epochs, "EEGLAB")
    epoch_table = fields.get("epoch")
    if not isinstance(epoch_table, dict) or "eventtype" not in epoch_table:
        return contents
    latencies_by_epoch = epoch_table.get("eventlatency", [0] * n_trials)
    trials = zip(contents.events, epoch_table["eventtype"], latencies_by_epoch, strict=True)
    events = [_with_code_at_time_zero(cue, types, latencies) for cue, types, latencies in trials]
    return replace(contents, events=events)


def _with_code_at_time_zero(cue: RecordedEvent, types: Any, latencies_ms: Any) -> RecordedEvent:
    """Give an epoch's cue the code of the event nearest to time 0.

    The user may also select the cue by an alias: the code of an equally near event, or all codes
    joined by slashes as in MNE.
    """
    types = [types] if isinstance(types, str) else np.ravel(np.array(types, object))
    codes = list(map(code_text, types))
    if len(codes) < 2:
        return cue._replace(code="".join(codes))  # the only code, or ""
    distances = np.abs(np.ravel(np.array(latencies_ms, float)))
    nearest = [codes[index] for index in np.flatnonzero(distances == np.nanmin(distances))]
    return cue._replace(code=nearest[0], aliases=(*nearest[1:], "/".join(codes)))


_NEUROSCAN_HEADER_BYTES = 900
_NEUROSCAN_EVENT_TABLE_START = slice(886, 890)  # the header's field with the table's offset
_NEUROSCAN_EVENT_TABLE_HEADER_BYTES = 9
# An ANT file begins with one of these four-byte signatures. The slice holds the file's size.
_ANT_SIZE_FIELDS = {b"RIFF": slice(4, 8), b"RF64": slice(4, 12)}


def read_cnt(path: Path) -> Contents:
    """Read either of the two unrelated formats with the suffix ``.cnt``: ANT's or Neuroscan's."""
    with path.open("rb") as stream:
        head = stream.read(_NEUROSCAN_HEADER_BYTES)
    return _read_ant(path, head) if head[:4] in _ANT_SIZE_FIELDS else _read_neuroscan(path, head)


def _read_neuroscan(path: Path, head: bytes) -> Contents:
    import mne

    table_start = int.from_bytes(head[_NEUROSCAN_EVENT_TABLE_START], "little", signed=True)
    least_size = max(table_start, _NEUROSCAN_HEADER_BYTES) + _NEUROSCAN_EVENT_TABLE_HEADER_BYTES
    if path.stat().st_size < least_size:
        raise DamagedFile("it ends before its table of events")
    # MNE infers the sample width from the header's count of samples, which is often wrong.
    with suppress(RuntimeError):
        return contents_of(mne.io.read_raw_cnt(path, preload=True), "Neuroscan")
    bits = _bits_per_sample(path)
    raw = mne.io.read_raw_cnt(path, data_format=f"int{bits}", recompute_n_samples=True)
    text = f"its header miscounts the samples, which look like {bits} bits and are read so"
    return contents_of(raw, "Neuroscan").with_remark("miscounted_samples", text)


def _bits_per_sample(path: Path) -> int:
    """Tell whether the samples have 16 or 32 bits.

    Read as 16 bits, each 32-bit sample splits into a low and a high word, and the low word varies
    far more over time. In a true 16-bit file, neighbouring words vary alike.
    """
    import mne

    raw = mne.io.read_raw_cnt(path, data_format="int16", recompute_n_samples=True)
    words = raw.get_data(stop=5000).T  # in file order; the start of the file is enough
    n_times = len(words) // 2  # a 32-bit time point fills two rows
    pairs = words[: 2 * n_times].reshape(n_times, -1, 2)  # (time, channel, low or high word)
    mean_steps = np.abs(np.diff(pairs, axis=0)).mean(axis=0)
    low_word_step, high_word_step = np.median(mean_steps, axis=0)
    return 32 if low_word_step > 10 * high_word_step else 16


def _read_ant(path: Path, head: bytes) -> Contents:
    if path.stat().st_size < int.from_bytes(head[_ANT_SIZE_FIELDS[head[:4]]], "little"):
        raise DamagedFile("it is shorter than its header says")
    arrays = _arrays_from_ant_process(path)
    signals = []
    channels = zip(arrays["names"], arrays["units"], arrays["signals"], strict=True)
    for name, unit, samples in channels:
        scale = MICROVOLTS[unit_named(unit) or "uV"]
        signal = Signal(str(name), np.multiply(samples, scale, dtype=float), scale=scale)
        stated_type = "misc" if name.startswith("BIP") else "eeg"  # BIP is a bipolar input
        signals.append(with_stated_type(signal, stated_type, stated_in="the file"))
    events = []
    for sample, text in zip(arrays["samples"].tolist(), arrays["codes"].tolist(), strict=True):
        # The text is the code, followed after slashes by any condition and description.
        code = text.partition("/")[0] or text.strip("/")
        why_no_class = "a test of impedances" if code == "impedance" else ""
        events.append(RecordedEvent(sample, code, aliases=(text,), why_no_class=why_no_class))
    breaks = [Discontinuity(int(at), "the amplifier was disconnected") for at in arrays["breaks"]]
    return Contents("ANT", float(arrays["sfreq"]), signals, events, unit="uV", breaks=breaks)


def _arrays_from_ant_process(path: Path) -> dict[str, Array]:
    """Run ANT's library in a subprocess, because it can crash on unexpected files."""
    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        target = Path(folder, "ant.npz")
        # -P keeps the script's folder off the import path, where our modules would hide others.
        command = [sys.executable, "-P", ant_process.__file__, str(path.absolute()), str(target)]
        timeout_s = 120 + path.stat().st_size / 1e6  # two minutes, and a second per megabyte
        process = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=timeout_s
        )
        if process.returncode:
            raise ValueError((process.stderr.strip().splitlines() or ["ANT's library crashed"])[-1])
        with np.load(target, allow_pickle=False) as archive:
            return dict(archive)


def read_nicolet(path: Path) -> Contents:
    """Read Nicolet's ``.data``, whose header gives its channels no type."""
    import mne

    return contents_of(mne.io.read_raw_nicolet(path, "eeg"), "Nicolet")


def read_egi(path: Path) -> Contents:
    """Read EGI's ``.mff`` or ``.raw``."""
    import mne

    with redirect_stdout(None):  # mffpy prints remarks
        contents = contents_of(mne.io.read_raw_egi(path, preload=True), "EGI")
    # MNE gives each kind of event as annotations, and again as a signal of ones and zeros.
    signals = [signal for signal in contents.signals if signal.kind != "trigger"]
    return replace(contents, signals=signals)


# BCI2000. A *state* is a named bit field that is stored with each sample, such as a trigger.
_SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_CUE_STATES = "TargetCode", "StimulusCode"
# Such as "TargetCode 8 0 0 1": the name, the length in bits, a first value, the byte and the bit.
_STATE_LINE = re.compile(r"(?m)^(\w+) (\d{1,2}) -?\d+ (\d+) (\d)\s*$")
# Such as "Source int SamplingRate= 256Hz // a comment", after a section and a type.
_PARAMETER_LINE = re.compile(r"(?m)^\S+ \S+ (\w+)= (.*)$")
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(.*)")


def read_bci2000(file: File, _: ReadOptions) -> Contents:
    """Read BCI2000's ``.dat``. MNE's reader leaves out its gains, its names and most states.

    A file is a header of text and then one frame for each sample. A frame holds the channels'
    values, followed by the states.
    """
    file.require_fits_in_memory()
    content = file.read("Copy it again")
    try:
        header, frames = _header_and_frames(content)
        lines = _PARAMETER_LINE.findall(header)
        parameters = {name: value.partition("//")[0].split() for name, value in lines}
        signals = _bci2000_channels(frames["channels"], parameters)
        signals += _states(frames["states"], header)
        rate, rate_unit = _quantity(parameters["SamplingRate"][0])
    except (ValueError, KeyError, IndexError, OverflowError) as error:
        cause = f"its header lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{file} is cut off or damaged ({cause}). Copy it again") from None
    return Contents("BCI2000", rate * (1000 if rate_unit == "kHz" else 1), signals, unit="uV")


def _header_and_frames(content: bytes) -> tuple[str, Array]:
    """Split a BCI2000 file into its header and its frames, by the sizes in its first line."""
    first_line = content[:200].decode("latin-1").partition("\n")[0]
    sizes = dict(re.findall(r"(\w+)=\s*(\S+)", first_line))
    header_bytes, n_channels = int(sizes["HeaderLen"]), int(sizes["SourceCh"])
    state_bytes = int(sizes.get("StatevectorLen") or sizes["StateVectorLength"])
    # Reject implausible sizes before building a dtype from them.
    if not (0 < n_channels < header_bytes < len(content) and 0 <= state_bytes < 2**16):
        raise ValueError("it ends before its first sample")
    sample_type = _SAMPLE_TYPES[sizes.get("DataFormat", "int16")]
    frame = np.dtype([("channels", sample_type, (n_channels,)), ("states", "u1", (state_bytes,))])
    if (len(content) - header_bytes) % frame.itemsize:
        raise ValueError("it ends inside a sample")
    header = content[:header_bytes].decode("latin-1")
    return header, np.frombuffer(content, frame, offset=header_bytes)


def _bci2000_channels(stored: Array, parameters: dict[str, list[str]]) -> list[Signal]:
    """Name and scale the stored values (n_samples, n_channels)."""
    n_channels = stored.shape[1]
    names = list(map(unquote, _list_items(parameters.get("ChannelNames", []))[:n_channels]))
    names += numbered_channels(n_channels)[len(names) :]
    gains = _list_items(parameters["SourceChGain"])
    offsets = _list_items(parameters["SourceChOffset"])
    signals = []
    for index, name in enumerate(names):
        offset, _ = _quantity(offsets[index])
        gain, unit = _quantity(gains[index])
        microvolts_per_step = gain * MICROVOLTS[unit_named(unit.replace("mu", "u")) or "uV"]
        signals.append(Signal(name, (stored[:, index] - offset) * microvolts_per_step))
    return signals


def _states(state_vectors: Array, header: str) -> list[Signal]:
    """Unpack the states from bytes (n_samples, n_bytes). The first used cue state is a trigger."""
    states = {}
    for name, n_bits, first_byte, first_bit in _STATE_LINE.findall(header):
        # Nine bytes hold up to 64 bits, whichever bit they start at.
        nine_bytes = state_vectors[:, int(first_byte) : int(first_byte) + 9]
        bits = np.unpackbits(nine_bytes, axis=1, bitorder="little")[:, int(first_bit) :]
        values = bits[:, : int(n_bits)] @ 2.0 ** np.arange(int(n_bits))
        if values.any():
            states[name] = Signal(name, values, "housekeeping", "a state of BCI2000")
    for name in [name for name in _CUE_STATES if name in states][:1]:
        states[name] = replace(states[name], kind="trigger", is_typed_trigger=True)
    return list(states.values())


def _list_items(words: list[str]) -> list[str]:
    """Return the items of a list parameter.

    It starts with its length, or with a label for each item in braces. Its default and its range
    follow the items.

    >>> _list_items("2 a b % %".split()), _list_items("{ x y } a b % %".split())
    (['a', 'b'], ['a', 'b'])
    """
    if words and words[0] in "{[":
        closing = next((index for index, word in enumerate(words) if word in "}]"), 0)
        n_items = closing - 1  # one per label between the braces
        return words[closing + 1 : closing + 1 + n_items]
    return words[1 : 1 + int(words[0])] if words else []


def _quantity(text: str) -> tuple[float, str]:
    """Split a text such as ``0.5muV`` into its number and its unit."""
    if not (match := _QUANTITY.fullmatch(text)):
        raise ValueError(f"its header has {text!r} for a number")
    return float(match[1]), match[2]
