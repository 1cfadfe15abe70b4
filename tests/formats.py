"""Small files in the published layouts of the competition datasets.

No writer shares code with the loaders or their stand-ins. Each signal is a little noise, with
one impulse of HEIGHT microvolts on channel MARKED, LAG seconds after every cue.
"""

import gzip
import re
import shutil
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import savemat

from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery

LAG, HEIGHT, MARKED = 0.25, 500.0, 2

IV1_CHANNELS = re.findall(
    r"\w+",
    """AF3 AF4 F5 F3 F1 Fz F2 F4 F6 FC5 FC3 FC1 FCz FC2 FC4 FC6 CFC7 CFC5 CFC3 CFC1 CFC2 CFC4 CFC6
    CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 CCP8 CP5 CP3 CP1 CPz CP2
    CP4 CP6 P5 P3 P1 Pz P2 P4 P6 PO1 PO2 O1 O2""",
)
III4_CHANNELS = re.findall(
    r"\w+",
    """Fp1 AFp1 Fpz AFp2 Fp2 AF7 AF3 AF4 AF8 FAF5 FAF1 FAF2 FAF6 F7 F5 F3 F1 Fz F2 F4 F6 F8 FFC7
    FFC5 FFC3 FFC1 FFC2 FFC4 FFC6 FFC8 FT9 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 FT10 CFC7 CFC5
    CFC3 CFC1 CFC2 CFC4 CFC6 CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6
    CCP8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 PCP7 PCP5 PCP3 PCP1 PCP2 PCP4 PCP6 PCP8 P9
    P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 PPO7 PPO5 PPO1 PPO2 PPO6 PPO8 PO7 PO3 PO1 POz PO2 PO4 PO8
    OPO1 OPO2 O1 Oz O2 OI1 OI2 I1 I2""",
)
MTC_HEADER = (
    "Time,FZ,C3,CZ,C4,PZ,PO7,OZ,PO8,AccX,AccY,AccZ,Gyro1,Gyro2,Gyro3,Battery,Counter,Validation"
)
MTC_SAMPLES = {"MI": 2250, "SSVEP": 1750}
MTC_CUE = {"MI": 875, "SSVEP": 500}
MTC_LABELS = {
    "MI": ["Left", "Right", "Right", "Left", "Left", "Right", "Left", "Right", "Right", "Left"],
    "SSVEP": (["Left", "Right", "Forward", "Backward"] * 3)[:10],
}


def load(name, root, *, subjects=None, classes=None, window=None, **settings):
    """Unfiltered trials, by default of the whole window, their labels and their metadata."""
    dataset = get_dataset(name, root=root, **settings)
    paradigm = MotorImagery(classes=classes, band=None, window=window or dataset.window)
    return paradigm.get_data(dataset, subjects)


def assert_impulses(X, metadata, offset=0.0):
    at = round((LAG - metadata.attrs["tmin"]) * metadata.attrs["sfreq"])
    assert np.argwhere(np.abs(X - offset) > 10).tolist() == [[i, MARKED, at] for i in range(len(X))]
    np.testing.assert_allclose(X[:, MARKED, at] - offset, HEIGHT)


def assert_refused(result, *words):
    assert result.returncode == 2 and "Traceback" not in result.stderr, result.stderr
    for word in words:
        assert word in " ".join(result.stderr.split())


def cell(*items):
    cells = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        cells[0, index] = item
    return cells


def row(values, dtype=float):
    return np.array([values], dtype=dtype)


def save(path, **variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, variables)
    return path


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(folder, archive, inside=""):
    """Move a folder's files into a zip archive."""
    archive.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as out:
        for path in files(folder):
            out.write(path, inside + path.relative_to(folder).as_posix())
    shutil.rmtree(folder)
    return archive


def gzipped(path):
    packed = put(path.with_name(path.name + ".gz"), gzip.compress(path.read_bytes(), 1, mtime=0))
    path.unlink()
    return packed


def files(folder):
    return sorted(path for path in Path(folder).rglob("*") if path.is_file())


def counts(cues, length, n_channels, fs, seed=0):
    """Berlin's int16 signal, time by channel, in tenths of a microvolt. Cues count from 0."""
    cnt = np.random.default_rng(seed).integers(-50, 51, (length, n_channels), dtype=np.int16)
    cnt[np.array(cues, dtype=int) + round(LAG * fs), MARKED] = 10 * HEIGHT
    return cnt


def berlin(stem, cnt, fs, channels, *, mrk=None, text=None, **nfo):
    """A MAT file, or ASCII files whose signal is in `text`: "counts" or "microvolts"."""
    x = np.linspace(-0.8, 0.8, len(channels))
    stem.parent.mkdir(parents=True, exist_ok=True)
    if not text:
        nfo = {key: cell(*v) if isinstance(v, tuple) else v for key, v in nfo.items()}
        nfo |= {"fs": float(fs), "clab": cell(*channels), "xpos": x[:, None], "ypos": -x[:, None]}
        return save(Path(f"{stem}.mat"), cnt=cnt, nfo=nfo, **({"mrk": mrk} if mrk else {}))
    # The export scripts wrote the x values on both lines.
    lines = nfo | {"fs": (fs,), "clab": channels, "xpos": x.round(6), "ypos": x.round(6)}
    joined = {k: v if isinstance(v, str) else ", ".join(map(str, v)) for k, v in lines.items()}
    put(Path(f"{stem}_nfo.txt"), "".join(f"{key}: {value}\n" for key, value in joined.items()))
    if mrk:
        columns = [mrk[key][0] for key in ("pos", "y") if key in mrk]
        table = "".join("\t".join(f"{v:15.7e}" for v in r) + "\n" for r in np.transpose(columns))
        put(Path(f"{stem}_mrk.txt"), table.replace("nan", "NaN"))
    values, style = (cnt, "%d") if text == "counts" else (cnt / 10, "%.1f")
    np.savetxt(f"{stem}_cnt.txt", values, fmt=style, delimiter="\t")
    return Path(f"{stem}_cnt.txt")


def cued(n_trials, fs, spacing):
    """Cues, off any round number, and the length of a recording that holds them."""
    step = round(spacing * fs)
    return [fs + 7 + index * step for index in range(n_trials)], 2 * fs + n_trials * step


def iv1(root, subject="a", *, fs=100, text=False, y=(1, 1, -1, 1, -1, -1), classes=None):
    classes = classes or (("left", "foot") if subject in "af" else ("left", "right"))
    cues, length = cued(len(y), fs, 8 if fs == 100 else 4.5)
    return berlin(
        root / f"BCICIV_calib_ds1{subject}{'_1000Hz' * (fs == 1000)}",
        counts(cues, length, 59, fs, ord(subject)),
        fs,
        IV1_CHANNELS,
        mrk={"pos": row(cues, np.int32) + 1, "y": row(y, np.int16)},
        text=text and "counts",
        classes=classes,
    )


def iv1_evaluation(root, subject="a"):
    cnt = counts([], 300, 59, 100)
    stem = root / f"BCICIV_eval_ds1{subject}"
    return berlin(stem, cnt, 100, IV1_CHANNELS, classes=("left", "foot"))


def iii1(root, *, text=False, train=(-1, 1, 1, -1), test=(1, 1, -1), dtype=float):
    """Cut trials of 3 s. The impulse is LAG seconds into each."""
    for part, y in {"train": train, "test": test}.items():
        X = np.random.default_rng(len(part)).integers(-5, 6, (len(y), 64, 3000)).astype(dtype)
        X[:, MARKED, round(LAG * 1000)] = HEIGHT
        if text:
            root.mkdir(parents=True, exist_ok=True)
            np.savetxt(root / f"Competition_{part}_cnt.txt", X.reshape(-1, 3000), "%d", "\t")
        else:
            labels = {"Y": row(y, np.int16).T} if part == "train" else {}
            save(root / f"Competition_{part}.mat", X=X, **labels)
    if text:
        put(root / "Competition_train_lab.txt", "".join(f"{value}\n" for value in train))
    put(root / "true_labels.txt", "".join(f"{value:16.7e}\n" for value in test))


def iva(root, subject="aa", *, fs=100, text=False, y=(1, 2, 2, 1, 2, 1), n_train=4, hidden=np.nan):
    cues, length = cued(len(y), fs, 5.5 if fs == 100 else 4)
    shown = [*y[:n_train], *[hidden] * (len(y) - n_train)]
    test_idx = row(range(n_train + 1, len(y) + 1), np.uint16)
    save(root / f"true_labels_{subject}.mat", true_y=row(y, np.uint8), test_idx=test_idx)
    return berlin(
        root / f"{fs}Hz" / f"data_set_IVa_{subject}",
        counts(cues, length, 118, fs, ord(subject[1])),
        fs,
        III4_CHANNELS,
        mrk={"pos": row(cues, np.int32) + 1, "y": row(shown), "className": cell("right", "foot")},
        text=text and "microvolts",
        name=f"data_set_IVa_{subject}",
    )


def _al(root, name, cues, length, mrk, fs, text):
    cnt = counts(cues, length, 118, fs, len(cues))
    text = text and "microvolts"
    return berlin(root / name, cnt, fs, III4_CHANNELS, mrk=mrk, text=text, name=name)


def ivb_train(root, *, fs=100, text=False, y=(-1, 1, 1, -1, 1, -1)):
    cues, length = cued(len(y), fs, 5.5)
    mrk = {"pos": row(cues, np.int32) + 1, "y": row(y)}
    return _al(root, "data_set_IVb_al_train", cues, length, mrk, fs, text)


def ivb_test(root, *, fs=100, text=False, y=(1, -1, -1, 1), label_rate=100, labels="."):
    """Imagery for 5 s and rest for 3 s in turn, labelled half a second late."""
    starts = [2 + 8 * index for index in range(len(y))]
    true_y = np.full((1, (starts[-1] + 9) * label_rate), np.nan)
    for start, label in zip(starts, y, strict=True):
        first = round((start + 0.5) * label_rate)
        true_y[0, first : first + 5 * label_rate] = label
        true_y[0, first + 6 * label_rate : first + 7 * label_rate] = 0
    template = np.isfinite(true_y).astype(np.uint8)
    save(root / labels / "true_labels.mat", true_y=true_y, template=template)
    cues = [start * fs for start in starts]
    return _al(root, "data_set_IVb_al_test", cues, (starts[-1] + 9) * fs, None, fs, text)


def ivc_test(root, *, fs=100, text=False, y=(0, -1, 1, 1, 0, -1), labels="."):
    cues, length = cued(len(y), fs, 4)
    save(root / labels / "true_labels.mat", true_y=row(y, np.int16))
    return _al(root, "data_set_IVc_al_test", cues, length, {"pos": row(cues) + 1}, fs, text)


def bnci(root, letter="A", *, days=((1, 2, 3, 4, 5), (5, 4, 3, 2, 1)), as_cell=True):
    """Markers are fixation crosses, 3 s before the cue. A pause precedes each sixth trial."""
    sessions = []
    for day, y in enumerate(days, 1):
        crosses = np.array([5120 + 256 * (13 * i + 10 * (i // 5)) for i in range(len(y))])
        shape = (crosses[-1] + 256 * 13, 30)
        X = np.random.default_rng(day).integers(-5, 6, shape).astype(float)
        X[crosses + round((3 + LAG) * 256), MARKED] = HEIGHT
        sessions.append(
            {
                "X": X,
                "trial": row(crosses + 1, np.int32).T,
                "y": row(y, np.uint8).T,
                "fs": np.uint16(256),
                "classes": cell("WORD", "SUB", "NAV", "HAND", "FEET"),
                "session": np.uint8(day),
            }
        )
    fields = [(key, object) for key in sessions[0]]
    structs = np.array([[tuple(session.values()) for session in sessions]], dtype=fields)
    return save(root / f"{letter}.mat", data=cell(*sessions) if as_cell else structs)


@cache
def mtc_session(task, seed, *, dropouts=(), flat=None):
    """The text of one EEGdata.csv. AccX and Gyro3 hold the trial's number, and ten times it."""
    n = MTC_SAMPLES[task]
    rng = np.random.default_rng(seed)
    eeg = 300_000.5 + rng.integers(-5, 6, (10 * n, 8))
    eeg[np.arange(10) * n + MTC_CUE[task] + int(LAG * 250), MARKED] = 300_000.5 + HEIGHT
    if flat is not None:
        eeg[:, flat] = 300_000.5
    trial = np.repeat(np.arange(1.0, 11), n)
    one = np.ones(10 * n)
    clock = 1.7e6 + np.cumsum(rng.choice([0, 0.0025, 0.01], 10 * n))
    motion = [trial, 0.875 * one, -0.375 * one, 0 * one, one, 10 * trial]
    table = np.column_stack([clock.round(4), eeg, *motion, 100 * one, 3e6 + one.cumsum(), one])
    for start, stop in dropouts:
        table[start:stop, 1:15] = table[start - 1, 1:15]
        table[start:stop, -1] = 0
    return "\n".join([MTC_HEADER, *(",".join(map(str, r)) for r in table.tolist())]) + "\n"


def mtc(root, sessions, absent=()):
    """Indexes and files, from a mapping of (task, split, subject, session) to a session's text."""
    header = "id,subject_id,task,trial_session,trial"
    indexes = {"train": [header + ",label"], "validation": [header + ",label"], "test": [header]}
    number = 0
    for task, split, subject, session in [*sessions, *absent]:
        for trial, label in enumerate(MTC_LABELS[task], 1):
            number += 1
            line = f"{number},{subject},{task},{session},{trial}"
            indexes[split].append(line if split == "test" else f"{line},{label}")
    for key, text in sessions.items():
        put(root.joinpath(*map(str, key), "EEGdata.csv"), text)
    for split, lines in indexes.items():
        put(root / f"{split}.csv", "\n".join(lines) + "\n")
    put(root / "sample_submission.csv", "id,label\n4901,Left\n4902,\n")
    return root


def fif(root, name="subject01_run1_raw.fif", codes=(1, 2, 3, 4), seconds=6):
    """Kalunga's layout: millivolts under a header that says volts, and a trigger channel."""
    import mne

    names = ["Oz", "O1", "O2", "STI 014"]
    cues = 263 + 256 * seconds * np.arange(len(codes))
    samples = np.random.default_rng(0).integers(-5, 6, (4, cues[-1] + 256 * seconds)) / 1e3
    samples[MARKED, cues + round(LAG * 256)] = HEIGHT / 1e3
    samples[3] = 0
    samples[3, cues] = codes
    info = mne.create_info(names, 256, ["eeg"] * 3 + ["stim"])
    root.mkdir(parents=True, exist_ok=True)
    raw = mne.io.RawArray(samples, info, first_samp=1000, verbose="error")
    raw.save(root / name, verbose="error")
    return root / name
