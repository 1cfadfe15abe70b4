"""Files as devices and labs save them, written from the formats' descriptions.

All hold the same noise and cues, so a right reading is known to the sample. The functions at the
end read a folder as a user would, and give the trials, the warnings or "What was read".
"""

import struct
from datetime import UTC, datetime
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
from scipy.io import savemat

from bciexp.datasets import get_dataset
from bciexp.findings import lines
from bciexp.paradigms import MotorImagery
from bciexp.paradigms.run_summary import summarise_run

NAMES = ["C3", "Cz", "C4", "Pz"]
CODES = [1, 2, 2, 1, 1, 2, 1, 2, 2, 1]
SECONDS, UNIX = 22, 1_650_000_000


def eeg(sfreq=128, count=4):
    """Make noise (count, n_samples) in whole microvolts, which every format stores exactly."""
    return np.random.default_rng(count).normal(0, 20, (count, SECONDS * sfreq)).round()


def cues(sfreq=128):
    return (1 + 2 * np.arange(len(CODES))) * sfreq + 3


def pulses(sfreq=128, width=1, codes=CODES):
    """Make a trigger signal that holds each code for ``width`` samples from its cue."""
    level = np.zeros(SECONDS * sfreq, int)
    for offset in range(width):
        level[cues(sfreq) + offset] = codes
    return level


def clock(sfreq, start=0):
    return start + np.arange(SECONDS * sfreq) / sfreq


def bursts(sfreq, size=48):
    """Make timestamps of samples that arrive in packets."""
    index = np.arange(SECONDS * sfreq)
    late = np.random.default_rng(0).uniform(0, 0.02, len(index))[index // size]
    return UNIX + (index // size + 1) * size / sfreq + late + index % size * 2e-5


def dates(seconds, form="%Y-%m-%d %H:%M:%S.%f"):
    return pd.to_datetime(seconds, unit="s").strftime(form).str[:-3]


def columns(names, sfreq=128, offset=0):
    return dict(zip(names, eeg(sfreq, len(names)) + offset, strict=True))


def numbered(name, count, first=0):
    return [f"{name} {first + index}" for index in range(count)]


def save(path, table, title="", **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(title + pd.DataFrame(table).to_csv(index=False, **options))


def plain(sfreq=128, names=NAMES, **more):
    """Make a table of times, EEG and markers. ``more`` adds or replaces columns."""
    return pd.DataFrame(
        {"time": clock(sfreq), **columns(names, sfreq), "marker": pulses(sfreq)} | more
    )


def openbci(path, old=False):
    count = np.arange(SECONDS * 250) % 256
    table = {"Sample Index": count, **columns(numbered("EXG Channel", 8), 250)}
    table |= dict.fromkeys(numbered("Accel Channel", 3), 0.0)
    if old:
        table["Accel Channel 2"] = pulses(250, 20)  # the GUI's marker mode used an aux column
        title = "%OpenBCI Raw EEG Data\n%\n%Sample Rate = 250.0 Hz\n%First Column = SampleIndex\n"
        return save(path, table | {"t": dates(bursts(250), "%H:%M:%S.%f")}, title, header=False)
    table |= {"Other": 192, "Other ": 0, "Timestamp": bursts(250), "Marker Channel": pulses(250)}
    title = "%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n%Board = x\n"
    return save(path, table | {"Timestamp (Formatted)": dates(bursts(250))}, title)


def brainflow(path, width=24, count=8, sfreq=250):
    table = np.zeros((SECONDS * sfreq, width))
    table[:, 0], table[:, 1 : 1 + count] = np.arange(len(table)) % 256, eeg(sfreq, count).T
    table[:, -2], table[:, -1] = bursts(sfreq, 12), pulses(sfreq)
    np.savetxt(path, table, "%.6f", "\t")


def brainbit(path):
    """Write BrainFlow's columns for a BrainBit, which has as many as a board of eight channels."""
    resistances = np.full((4, SECONDS * 250), 250_000.0)
    ends = [np.full(SECONDS * 250, 80), bursts(250, 12), pulses(250)]
    rows = np.vstack([np.arange(SECONDS * 250) % 256, eeg(250), resistances, *ends])
    np.savetxt(path, rows.T, "%.6f", "\t")


def unicorn(path, header=True, **more):
    motion = [f"{kind} {axis}" for kind in ("Accelerometer", "Gyroscope") for axis in "XYZ"]
    table = columns(numbered("EEG", 8, 1), 250) | dict(zip(motion, eeg(250, 6) / 100, strict=True))
    table |= {"Battery Level": 93.3, "Counter": 1 + np.arange(SECONDS * 250)}
    save(
        path, table | {"Validation Indicator": 1, **more, "Trigger": pulses(250, 3)}, header=header
    )


MUSE = ["TP9", "AF7", "AF8", "TP10"]


def muse(path):
    jitter = np.random.default_rng(1).uniform(0, 0.025, SECONDS * 256).repeat(12)[: SECONDS * 256]
    table = {"timestamps": (clock(256, UNIX) + jitter).round(3), **columns(MUSE, 256)}
    save(path, table | {"Right AUX": eeg(256, 1)[0], "Marker0": pulses(256)})


def mind_monitor(path):
    """Write a table in which each event has a row of its own."""
    table = {"TimeStamp": dates(bursts(256, 12))} | {f"Alpha_{name}": 0.4 for name in MUSE}
    table = pd.DataFrame(table | columns([f"RAW_{name}" for name in MUSE], 256) | {"HSI_TP9": 1})
    texts = {cue - 0.5: f"/Marker/{code}" for cue, code in zip(cues(256), CODES, strict=True)}
    texts |= {-0.5: "/muse/event/connected Muse-1"} | {
        n + 0.25: "/muse/elements/blink" for n in range(9, 900, 90)
    }
    events = pd.DataFrame({"TimeStamp": table["TimeStamp"][0], "Elements": pd.Series(texts)})
    save(path, pd.concat([table, events]).sort_index())


EPOC = ["AF3", "T7", "Pz", "T8", "AF4"]


def emotiv_signals():
    table = {"COUNTER": np.arange(SECONDS * 128) % 129, "INTERPOLATED": 0, **columns(EPOC)}
    table |= {"RAW_CQ": eeg(count=1)[0], "GYROX": eeg(count=2)[0], "MARKER": pulses()}
    return pd.DataFrame(table | {f"CQ_{name}": 4 for name in EPOC})


def testbench(path):
    table = emotiv_signals()
    title = (
        f"title:x, recorded:01.02.15 10.00.00, sampling:128, labels:{' '.join(table)}, chan:15\n"
    )
    save(path, table, title, header=False)


def emotivpro(path):
    table = {"Timestamp": clock(128, UNIX), "EEG.Counter": np.arange(SECONDS * 128) % 128}
    table |= {"EEG.Interpolated": 0, **columns([f"EEG.{name}" for name in EPOC]), "EEG.RawCq": 9}
    table |= {
        "MarkerIndex": pd.Series(range(10), cues()),
        "MarkerValueInt": pd.Series(CODES, cues()),
    }
    table |= {"EEG.MarkerHardware": 0, "CQ.AF3": 4, "POW.AF3.Alpha": pd.Series(2.5, cues() + 1)}
    title = "title:x, headset type:INSIGHT, sampling rate:eeg_128;mot_64;pow_8, samples:2816\n"
    save(path, pd.DataFrame(table, range(SECONDS * 128)), title)


def dsi(path):
    title = "# Mains_Frequency_(Hz) =,50,,\n# Sample_Frequency_(Hz) =,300,,\n# Time =,12:11:12,,\n"
    title += "# Sensor_Data_Units =,uV,,\n# Reference location:,Pz,,\n"
    table = {"Time": clock(300).round(4), **columns(NAMES, 300), "CM": eeg(300, 1)[0]}
    table |= {"X1": eeg(300, 2)[0], "Trigger": pulses(300, 5), "Time_Offset": 0, "ADC_Status": 0}
    save(
        path,
        table | {"ADC_Sequence": np.arange(SECONDS * 300) % 256, "Event": 0, "Comments": ""},
        title,
    )


def openvibe(path):
    times, joined = cues() / 128, np.arange(10) % 2
    codes = [
        f"786:{768 + code}" if j else str(768 + code) for code, j in zip(CODES, joined, strict=True)
    ]
    when = [f"{t}:{t}" if j else str(t) for t, j in zip(times, joined, strict=True)]
    table = {"Time:128Hz": clock(128), "Epoch": np.arange(SECONDS * 128) // 32, **columns(NAMES)}
    table |= {"Event Id": pd.Series(codes, cues()), "Event Date": pd.Series(when, cues())}
    save(path, pd.DataFrame(table | {"Event Duration": ""}, range(SECONDS * 128)))


def old_openvibe(path):
    """Write a table with its events in a second file."""
    table = {"Time (s)": clock(128), **columns(NAMES), "Sampling Rate": pd.Series([128])}
    save(path, pd.DataFrame(table, range(SECONDS * 128)), sep=";")
    events = {"Time (s)": cues() / 128, "Identifier": CODES, "Duration": 0}
    save(Path(path).with_name(f"{Path(path).stem}-events.csv"), events, sep=";")


def easy(path):
    table = np.vstack([1000 * eeg(500, 8), pulses(500), (1000 * clock(500, UNIX)).round()])
    np.savetxt(path, table.T, "%d", "\t")


def edf(path, signals=None, notes=(), rates=None, units=None):
    """Write EDF or BDF, by the suffix, with one digital step for each unit."""
    is_bdf = str(path).lower().endswith(".bdf")
    signal_class, file_class = (
        (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    )
    limits = (-(2**23), 2**23 - 1) if is_bdf else (-32768, 32767)
    rows = [
        signal_class(
            np.asarray(row, float),
            (rates or {}).get(name, 128),
            label=name,
            physical_dimension=(units or {}).get(name, "uV"),
            physical_range=limits,
        )
        for name, row in (columns(NAMES) if signals is None else signals).items()
    ]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    texts = [edfio.EdfAnnotation(sample / 128, None, str(text)) for sample, text in notes]
    file_class(rows, annotations=texts or None).write(path)


def annotations(codes=CODES, shift=0):
    return list(zip(cues() + shift, codes, strict=True))


def raw(scale=1e-6, names=NAMES):
    made = mne.io.RawArray(
        eeg(count=len(names)) * scale, mne.create_info(names, 128, "eeg"), verbose=0
    )
    return made.set_annotations(mne.Annotations(cues() / 128, 0, list(map(str, CODES))))


def gdf(path, events, names=NAMES, unit=b"\xb5V"):
    count = len(names)

    def per_channel(form, value):
        return struct.pack(f"<{count}{form}", *[value] * count)

    content = b"GDF 1.25".ljust(168) + b"2021030100000000" + struct.pack("<q", 256 * (count + 1))
    content += bytes(44) + struct.pack("<q3I", SECONDS, 1, 1, count)
    content += b"".join(name.encode().ljust(16) for name in names) + b" " * 80 * count
    content += (
        unit.ljust(8) * count
        + per_channel("d", -999)
        + per_channel("d", 999)
        + per_channel("q", -999)
    )
    content += (
        per_channel("q", 999)
        + b" " * 80 * count
        + per_channel("I", 128)
        + per_channel("I", 3)
        + bytes(32 * count)
    )
    content += eeg(count=count).reshape(count, SECONDS, 128).swapaxes(0, 1).astype("<i2").tobytes()
    samples, codes = np.transpose(sorted(events))
    content += struct.pack("<4BI", 1, 128, 0, 0, len(codes)) + (samples + 1).astype("<u4").tobytes()
    Path(path).write_bytes(content + codes.astype("<u2").tobytes())


def brainvision(path, more=""):
    import pybv

    path, events = Path(path), np.column_stack([cues(), CODES])
    pybv.write_brainvision(
        data=eeg() * 1e-6,
        sfreq=128,
        ch_names=NAMES,
        fname_base=path.stem,
        folder_out=path.parent,
        events=events,
    )
    with path.with_suffix(".vmrk").open("a") as markers:
        markers.write(more)


def xdf_stream(number, name, kind, times, rows, sfreq=0, channels=(), offset=None):
    """Encode a stream's header and samples, and with an ``offset`` of its clock also its footer."""

    def counted(content):
        return struct.pack("<BI", 4, len(content)) + content

    def chunk(tag, content):
        return counted(struct.pack("<HI", tag, number) + content)

    is_text = not isinstance(rows, np.ndarray)
    described = "".join(
        f"<channel><label>{n}</label><unit>{u}</unit><type>{t}</type></channel>"
        for n, u, t in channels
    )
    facts = {"name": name, "type": kind, "channel_count": 1 if is_text else rows.shape[1]}
    facts |= {"nominal_srate": sfreq, "channel_format": "string" if is_text else "double64"}
    facts["desc"] = f"<channels>{described}</channels>"
    content = chunk(
        2, f"<info>{''.join(f'<{k}>{v}</{k}>' for k, v in facts.items())}</info>".encode()
    )
    samples = [
        struct.pack("<Bd", 8, time - (offset or 0))
        + (counted(row.encode()) if is_text else row.tobytes())
        for time, row in zip(times, rows, strict=True)
    ]
    for start in range(0, len(samples), 500):
        some = samples[start : start + 500]
        content += chunk(3, struct.pack("<BI", 4, len(some)) + b"".join(some))
    if offset is not None:
        content += chunk(4, struct.pack("<2d", 100, offset)) + chunk(6, b"<info></info>")
    return content


def xdf(path, markers=None, kept=slice(None), more=b""):
    """Write EEG that runs 0.2% fast with jitter, and markers that come from another clock."""
    times = 100 + np.arange(SECONDS * 128) / 128.26
    stamps = times + np.random.default_rng(2).uniform(-0.003, 0.003, len(times))
    channels = [*((name, "millivolts", "EEG") for name in NAMES), ("A9", "", "Misc")]
    rows = np.vstack([eeg() / 1000, eeg(count=1)]).T.copy()
    texts = markers or list(map(str, CODES))
    Path(path).write_bytes(
        b"XDF:"
        + xdf_stream(1, "unused", "Markers", [], [])
        + xdf_stream(2, "task", "Markers", times[cues()], texts, offset=-40)
        + more
        + xdf_stream(3, "amp", "EEG", stamps[kept], rows[kept], 128, channels, offset=0)
    )


def trials(before=0):
    """Cut a second from each cue: (n_trials, n_channels, n_samples)."""
    return np.stack([eeg()[:, cue - before : cue + 128] for cue in cues()])


def mat(path, version="5", **variables):
    if version == "5":
        return savemat(path, variables, do_compression=True)
    import hdf5storage

    return hdf5storage.savemat(
        str(path), variables, store_python_metadata=False, truncate_existing=True
    )


def cell(items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def berlin_mat(path, version="5"):
    markers = {"pos": cues() + 1.0, "y": np.array(CODES, float)}
    mat(path, version, cnt=eeg().T, mrk=markers, nfo={"fs": 128.0, "clab": cell(NAMES)})


def bci2000(path, states=None):
    header = ["[ State Vector Definition ] ", "Running 1 0 0 0", "TargetCode 8 0 0 1"]
    header += ["StimulusCode 6 0 1 1", "StimulusType 1 0 1 7", "[ Parameter Definition ] "]
    header += [
        "Source int SamplingRate= 128Hz 256Hz 1 % // the rate",
        "Source floatlist SourceChGain= 4 0.5 0.5muV 0.0005mV 5e-1 0.003 % % // gains",
        "Source floatlist SourceChOffset= 4 6 6 6 6 0 % % // offsets",
        f"Source list ChannelNames= 4 {' '.join(NAMES)} // names",
    ]
    body = "\r\n".join(["", *header, "", ""])
    first = "BCI2000V= 1.1 HeaderLen= {:6} SourceCh= 4 StatevectorLen= 2 DataFormat= int16"
    states = 1 + 2 * pulses(width=100) if states is None else states
    frames = np.vstack([2 * eeg() + 6, states]).T.astype(int).astype("<i2")
    Path(path).write_bytes(
        (first.format(len(first.format(0) + body)) + body).encode() + frames.tobytes()
    )


def neuroscan(path, bits=16, is_counted=True):
    header = bytearray(900 + 75 * 4)
    data = eeg().T.astype(f"<i{bits // 8}").tobytes()
    header[:11], header[225:243] = b"Version 3.0", b"01/02/20\0\00010:00:00"
    struct.pack_into("<H4xH", header, 370, 4, 128)
    struct.pack_into("<i", header, 864, SECONDS * 128 * is_counted)
    struct.pack_into("<i", header, 886, len(header) + len(data))
    for index, name in enumerate(NAMES):
        start = 900 + 75 * index
        header[start : start + 2] = name.encode()
        struct.pack_into("<2f", header, start + 19, 10 * index, 7 * (index % 2))
        struct.pack_into("<f8xf", header, start + 59, 204.8, 1)
    places = len(header) + (cues() + 1) * 4 * bits // 8
    table = b"".join(struct.pack("<H2xi", *event) for event in zip(CODES, places, strict=True))
    Path(path).write_bytes(header + data + struct.pack("<B2i", 1, len(table), 0) + table)


def egi(path):
    """Write EGI's simple binary, with a column for each kind of event."""
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 2, 3, 4, 5, 0, 128, 4, 1, 0, 0, SECONDS * 128, 2)
    frames = np.vstack([eeg(), pulses() == 1, pulses() == 2]).T.astype(">f4")
    Path(path).write_bytes(header + b"DIN1DIN2" + frames.tobytes())


def mff(path):
    from mffpy import Writer
    from mffpy.bin_writer import BinWriter

    start = datetime(2020, 1, 2, tzinfo=UTC)
    events = [
        {
            "beginTime": start + pd.Timedelta(seconds=cue / 250),
            "duration": 4000,
            "code": f"DIN{code}",
        }
        for cue, code in zip(cues(250), CODES, strict=True)
    ]
    writer, samples = Writer(str(path)), BinWriter(sampling_rate=250)
    samples.add_block(eeg(250, 33).astype("f4"))
    writer.addxml("fileInfo", recordTime=start)
    writer.addxml(
        "eventTrack", filename="Events_DIN.xml", name="DIN", trackType="EVNT", events=events
    )
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(samples)
    writer.write()


def ant(path):
    """Write a file through ANT's own library, and its events beside it, as that writes none."""
    from antio.libeep import pyeep

    channels = pyeep.create_channel_info()
    for name in NAMES:
        pyeep.add_channel(channels, name, "ref", "uV")
    handle = pyeep.write_cnt(str(path), 128, channels, 0)
    pyeep.add_samples(handle, eeg().T.ravel().tolist(), 4)
    pyeep.close(handle)
    save(Path(path).with_name(f"{Path(path).stem}_events.csv"), {"sample": cues(), "label": CODES})


def curry(path):
    """Write Curry 8's .cdt or Curry 7's .dap, with the files that go with it."""
    is_old = path.endswith(".dap")
    names = [path[:-3] + end for end in ("dat", "dap", "rs3", "cef")]
    data, header, labels, events = (
        names if is_old else [path + end for end in ("", ".dpa", ".dpa", ".cef")]
    )

    def listed(name, rows):
        return (
            f"\n{name} START\n{name} END\n{name} START_LIST\n"
            + "".join(f"{row}\n" for row in rows)
            + f"{name} END_LIST\n"
        )

    facts = {"FileVersion": 804, "NumSamples": SECONDS * 128, "NumChannels": 4, "NumTrials": 1}
    facts |= {
        "SampleFreqHz": 128,
        "SampleTimeUsec": 1e6 / 128,
        "DataByteOrder": "INTEL",
        "AmplifierInfo": "x",
    }
    facts |= {
        f"Start{unit}": 1 for unit in ["Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec"]
    }
    text = "".join(f"{key} = {value}\n" for key, value in facts.items())
    text += "DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = 4\nDEVICE_PARAMETERS END\n"
    Path(header).write_text(text + listed("IMPEDANCE_VALUES", ["5 5 5 5"]))
    with Path(labels).open("a") as file:
        file.write(
            listed("LABELS", NAMES)
            + listed("SENSORS", ["60 0 60", "0 0 90", "-60 0 60", "0 60 60"])
        )
    rows = [
        f"{cue} 0 {code} -1 {cue} {cue} 0 0 0 0 0" for cue, code in zip(cues(), CODES, strict=True)
    ]
    Path(events).write_text(listed("NUMBER_LIST", rows) + listed("REMARK_LIST", [""] * 10))
    Path(data).write_bytes(eeg().T.astype("<f4").tobytes())


def nedf(path):
    """Write Neuroelectrics' binary: motion, then 5 samples of 24 bits a channel and a trigger."""

    def xml(**children):
        return "".join(f"<{tag}>{text}</{tag}>" for tag, text in children.items())

    montage = "".join(xml(Channel=name) for name in NAMES)
    sizes = xml(TotalNumberOfChannels=4, EEGSamplingRate=500, NumberOfRecordsOfEEG=SECONDS * 500)
    settings = sizes + xml(EEGMontage=montage)
    header = xml(nedf=xml(NEDFversion=1.4, NumberOfChannelsOfAccelerometer=3, EEGSettings=settings))
    steps = np.vstack([eeg(500) * 6 * 8388607 / 2.4e6, pulses(500)]).round()
    samples = np.delete(steps.T.astype(">i4", order="C").view("u1"), [0, 4, 8, 12], 1)
    blocks = np.pad(samples.reshape(-1, 5 * 16), ((0, 0), (6, 0)))
    Path(path).write_bytes(header.encode().ljust(10240, b"\0") + blocks.tobytes())


def persyst(path):
    data = Path(path).with_suffix(".dat")
    data.write_bytes((2 * eeg()).T.astype("<i2").tobytes())
    lines = [
        "[FileInfo]",
        f"File={data.name}",
        "SamplingRate=128",
        "Calibration=0.5",
        "WaveformCount=4",
        "DataType=0",
    ]
    lines += ["[ChannelMap]", *(f"{name}-Ref={number}" for number, name in enumerate(NAMES, 1))]
    lines += [
        "[Patient]",
        "Sex=",
        "Hand=",
        "BirthDate=01/02/90",
        "TestDate=01/02/2020",
        "TestTime=10:00:00",
        "[Comments]",
    ]
    Path(path).write_text(
        "\n".join([*lines, *(f"{at / 128},0,0,0,{code}" for at, code in annotations())])
    )


def nicolet(path):
    """Write the samples and their header, and the events in a table, as the format has none."""
    Path(path).write_bytes((2 * eeg()).T.astype("<i2").tobytes())
    facts = {
        "start_ts": "2020-01-02 10:00:00.000",
        "num_samples": SECONDS * 128,
        "sample_freq": 128,
    }
    facts |= {"conversion_factor": 0.5, "num_channels": 4, "elec_names": f"[{','.join(NAMES)}]"}
    Path(path).with_suffix(".head").write_text("".join(f"{k}={v}\n" for k, v in facts.items()))
    save(f"{Path(path).stem}_events.csv", {"sample": cues(), "label": CODES})


def brainvision_ahdr(path):
    """Write the V-Amp's variant of BrainVision, whose samples have a row more than its header."""
    stem = Path(path).stem
    brainvision(f"{stem}.vhdr")
    header = Path(f"{stem}.vhdr")
    Path(path).write_text(header.read_text("utf-8").replace(".vmrk", ".amrk"), "utf-8")
    header.unlink()
    Path(f"{stem}.vmrk").rename(f"{stem}.amrk")
    samples = np.fromfile(f"{stem}.eeg", "<f4").reshape(-1, 4)
    np.pad(samples, ((0, 0), (0, 1))).tofile(f"{stem}.eeg")


def hdf5(path, **arrays):
    import h5py

    with h5py.File(path, "w") as root:
        root.update(arrays or {"eeg/X": trials(), "eeg/y": CODES})
        root.attrs.update(sfreq=128, channels=NAMES)


def files(root=".", **settings):
    return get_dataset("files", root=root, **settings)


def read(root=".", window=(0, 1), **settings):
    return MotorImagery(band=None, window=window).get_data(files(root, **settings))


def assert_read(
    root=".", sfreq=128, names=NAMES, labels=None, atol=1e-6, scale=1, settings=(), **more
):
    """Check every sample, label and name, and the rate."""
    X, y, metadata = read(root, **dict(settings), **more)
    expected = np.stack([eeg(sfreq, len(names))[:, cue : cue + sfreq] for cue in cues(sfreq)])
    assert (metadata.attrs["channels"], metadata.attrs["sfreq"]) == (names, sfreq)
    assert y.tolist() == [labels[code - 1] if labels else str(code) for code in CODES]
    np.testing.assert_allclose(X, scale * expected, atol=atol)


def trials_of(root=".", window=(0, 1), **settings):
    dataset = files(root, **settings)
    paradigm = MotorImagery(band=None, window=window).resolved(dataset)
    summaries = [summarise_run(dataset, run) for run in paradigm.runs(dataset, dataset.subjects())]
    return paradigm.trials(dataset, summaries, [window])


def warned(root=".", **settings):
    return "\n".join(lines(trials_of(root, **settings).findings, "warning"))


def told(root=".", **settings):
    """Return the lines of "What was read"."""
    return "\n".join(lines(trials_of(root, **settings).findings, "remark"))


def nihon_kohden(path, names, events):
    """Write a file with its names in a .21E file, and events at whole seconds in a .LOG file."""
    version, count, block = b"EEG-1100A V01.00", len(names), 0x1900
    head = bytearray(block + 0x27 + 10 * count)
    head[:16], head[0x81:0x91], head[0x91], head[0x17FE] = version, version, 1, 1
    struct.pack_into("<I", head, 0x92, 0x400)
    struct.pack_into("<BI", head, 0x400 + 17, 1, block)
    struct.pack_into("<HI", head, block + 0x1A, 128, 10 * SECONDS)
    head[block + 0x26], head[block + 0x27 :: 10] = count, bytes(range(16, 16 + count))
    samples = np.vstack([eeg(count=count), np.zeros(SECONDS * 128)]) + 0x8000
    Path(path).write_bytes(head + samples.T.astype("<u2").tobytes())
    entries = [f"{16 + index:04}={name}" for index, name in enumerate(names)]
    Path(path).with_suffix(".21E").write_text("\n".join(["[ELECTRODE]", *entries]))
    log = bytearray(0x414)
    log[:16], log[0x91], log[0x401:0x411], log[0x412] = version, 1, version, len(events)
    struct.pack_into("<I", log, 0x92, 0x400)
    for second, code in events:
        log += (str(code).encode().ljust(20, b"\0") + b"0000%02d" % second).ljust(45, b"\0")
    Path(path).with_suffix(".LOG").write_bytes(log)
