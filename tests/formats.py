"""Small files of the published datasets, whose trials can be checked to the sample.

Each signal is a little noise, with one impulse of HEIGHT microvolts on channel MARKED, LAG seconds
after every cue. The layouts are those of the stand-ins, and test_published_layouts.py
holds them to the publishers' descriptions. Only the ASCII exports are written here.
"""

import gzip
import shutil
import zipfile
from functools import cache
from pathlib import Path

import numpy as np

from bciexp.datasets import get_dataset
from bciexp.datasets.simulated import published_layouts as layouts
from bciexp.paradigms import MotorImagery

LAG, HEIGHT, MARKED = 0.25, 500.0, 2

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
    return put(path, layouts.mat_file(variables))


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


def impulses(cues, n_channels, n_samples, fs, seed=0):
    """Signals in whole microvolts, channels by samples. Cues count from 0."""
    signals = np.random.default_rng(seed).integers(-5, 6, (n_channels, n_samples)).astype(float)
    signals[MARKED, np.array(cues, dtype=int) + round(LAG * fs)] = HEIGHT
    return signals


def cued(n_trials, fs, spacing):
    """Cues, off any round number, and the length of a recording that holds them."""
    step = round(spacing * fs)
    return [fs + 7 + index * step for index in range(n_trials)], 2 * fs + n_trials * step


def berlin_run(stem, cues, n_samples, fs, channels, *, text=None, has_markers=True, **fields):
    """A MAT file, or ASCII files whose signal is in `text`: "counts" or "microvolts"."""
    signals = impulses(cues, len(channels), n_samples, fs, seed=sum(stem.name.encode()))
    signals[signals != HEIGHT] *= 0.7  # so that not all microvolts are whole numbers
    marked = cues if has_markers else ()
    variables = layouts.berlin_variables(signals, fs, channels, cues=marked, **fields)
    return export(stem, variables, text) if text else save(Path(f"{stem}.mat"), **variables)


def export(stem, variables, unit):
    """Write a Berlin file's variables as the organisers' scripts did, as three text files."""
    nfo = {key: np.ravel(value) for key, value in variables["nfo"].items()}
    nfo["fs"] = nfo["fs"].astype(int)
    nfo["xpos"] = nfo["ypos"] = nfo["xpos"].round(6)  # the scripts wrote x on both lines
    lines = (f"{key}: {', '.join(map(str, values))}\n" for key, values in nfo.items())
    put(Path(f"{stem}_nfo.txt"), "".join(lines))
    if mrk := variables.get("mrk"):
        markers = np.transpose([mrk[key] for key in ("pos", "y") if key in mrk])
        table = "".join("\t".join(f"{value:15.7e}" for value in pair) + "\n" for pair in markers)
        put(Path(f"{stem}_mrk.txt"), table.replace("nan", "NaN"))
    values, style = (
        (variables["cnt"], "%d") if unit == "counts" else (variables["cnt"] / 10, "%.1f")
    )
    np.savetxt(f"{stem}_cnt.txt", values, fmt=style, delimiter="\t")
    return Path(f"{stem}_cnt.txt")


def iv1(root, subject="a", *, fs=100, text=False, y=(1, 1, -1, 1, -1, -1), classes=None):
    cues, n_samples = cued(len(y), fs, 8 if fs == 100 else 4.5)
    return berlin_run(
        root / f"BCICIV_calib_ds1{subject}{'_1000Hz' * (fs == 1000)}",
        cues,
        n_samples,
        fs,
        layouts.IV1_CHANNELS,
        text=text and "counts",
        codes=np.array(y, np.int16),
        classes=classes or (("left", "foot") if subject in "af" else ("left", "right")),
    )


def iv1_evaluation(root, subject="a"):
    stem = root / f"BCICIV_eval_ds1{subject}"
    return berlin_run(stem, [], 300, 100, layouts.IV1_CHANNELS, classes=("left", "foot"))


def iii1(root, *, text=False, train=(-1, 1, 1, -1), test=(1, 1, -1)):
    """Cut trials of 3 s. The impulse is LAG seconds into each."""
    root.mkdir(parents=True, exist_ok=True)
    for part, y in {"train": train, "test": test}.items():
        trials = np.stack([impulses([0], 64, 3000, 1000, [len(part), n]) for n in range(len(y))])
        if text:
            np.savetxt(root / f"Competition_{part}_cnt.txt", trials.reshape(-1, 3000), "%d", "\t")
        else:
            codes = np.array(y, np.int16) if part == "train" else None
            save(root / f"Competition_{part}.mat", **layouts.tuebingen_variables(trials, codes))
    if text:
        put(root / "Competition_train_lab.txt", "".join(f"{value}\n" for value in train))
    put(root / "true_labels.txt", layouts.label_lines(test))


def _iii4(stem, cues, n_samples, fs, text, **fields):
    unit = text and "microvolts"
    return berlin_run(stem, cues, n_samples, fs, layouts.III4_CHANNELS, text=unit, **fields)


def iva(root, subject="aa", *, fs=100, text=False, y=(1, 2, 2, 1, 2, 1), n_train=4, hidden=np.nan):
    cues, n_samples = cued(len(y), fs, 5.5 if fs == 100 else 4)
    shown = np.array([*y[:n_train], *[hidden] * (len(y) - n_train)], float)
    test_idx = row(range(n_train + 1, len(y) + 1), np.uint16)
    save(root / f"true_labels_{subject}.mat", true_y=row(y, np.uint8), test_idx=test_idx)
    stem = root / f"{fs}Hz" / f"data_set_IVa_{subject}"
    return _iii4(stem, cues, n_samples, fs, text, codes=shown, marker_classes=("right", "foot"))


def ivb_train(root, *, fs=100, text=False, y=(-1, 1, 1, -1, 1, -1)):
    cues, n_samples = cued(len(y), fs, 5.5)
    stem = root / "data_set_IVb_al_train"
    return _iii4(stem, cues, n_samples, fs, text, codes=np.array(y, float))


def ivb_test(root, *, fs=100, text=False, y=(1, -1, -1, 1), label_rate=100):
    """Imagery for 5 s and rest for 3 s in turn, labelled half a second late."""
    starts = [2 + 8 * index for index in range(len(y))]
    true_y = np.full((1, (starts[-1] + 9) * label_rate), np.nan)
    for start, label in zip(starts, y, strict=True):
        first = round((start + 0.5) * label_rate)
        true_y[0, first : first + 5 * label_rate] = label
        true_y[0, first + 6 * label_rate : first + 7 * label_rate] = 0
    template = np.isfinite(true_y).astype(np.uint8)
    save(root / "true_labels.mat", true_y=true_y, template=template)
    cues = [start * fs for start in starts]
    stem = root / "data_set_IVb_al_test"
    return _iii4(stem, cues, (starts[-1] + 9) * fs, fs, text, has_markers=False)


def ivc_test(root, *, fs=100, text=False, y=(0, -1, 1, 1, 0, -1)):
    cues, n_samples = cued(len(y), fs, 4)
    save(root / "true_labels.mat", true_y=row(y, np.int16))
    return _iii4(root / "data_set_IVc_al_test", cues, n_samples, fs, text)


def bnci(root, letter="A", *, days=((1, 2, 3, 4, 5), (5, 4, 3, 2, 1)), as_cell=True):
    """A pause precedes each sixth trial."""
    sessions = []
    for day, y in enumerate(days, 1):
        cues = [256 * (23 + 13 * trial + 10 * (trial // 5)) for trial in range(len(y))]
        signals = impulses(cues, 30, cues[-1] + 256 * 10, 256, day)
        sessions.append(layouts.bnci_day(signals, cues, np.array(y), day))
    if as_cell:
        return save(root / f"{letter}.mat", **layouts.bnci_variables(sessions))
    fields = [(key, object) for key in sessions[0]]
    structs = np.array([[tuple(session.values()) for session in sessions]], dtype=fields)
    return save(root / f"{letter}.mat", data=structs)


@cache
def mtc_session(task, seed, *, dropouts=(), flat=None):
    """The text of one EEGdata.csv. AccX and Gyro3 hold the trial's number, and ten times it."""
    n_samples = 10 * MTC_SAMPLES[task]
    cues = np.arange(10) * MTC_SAMPLES[task] + MTC_CUE[task]
    eeg = 300_000.5 + impulses(cues, 8, n_samples, 250, seed)
    if flat is not None:
        eeg[flat] = 300_000.5
    trial = np.repeat(np.arange(1.0, 11), MTC_SAMPLES[task])
    motion = np.stack(np.broadcast_arrays(trial, 0.875, -0.375, 0, 1, 10 * trial))
    clock = 1.7e6 + np.cumsum(np.random.default_rng(seed).choice([0, 0.0025, 0.01], n_samples))
    is_received = np.ones(n_samples, bool)
    for start, stop in dropouts:
        eeg[:, start:stop] = eeg[:, [start - 1]]
        motion[:, start:stop] = motion[:, [start - 1]]
        is_received[start:stop] = False
    return layouts.mtc_session_csv(clock, eeg, motion, is_received).decode()


def mtc(root, sessions, absent=()):
    """Indexes and files, from a mapping of (task, part, subject, session) to a session's text."""
    labels = {layouts.MtcSession(*key): MTC_LABELS[key[0]] for key in [*sessions, *absent]}
    for name, content in layouts.mtc_indexes(labels).items():
        put(root / name, content)
    for key, text in sessions.items():
        put(root / layouts.MtcSession(*key).path, text)
    return root


def fif(root, name="subject01_run1_raw.fif", codes=(1, 2, 3, 4), seconds=6):
    """A run in Kalunga's layout."""
    cues = 263 + 256 * seconds * np.arange(len(codes))
    signals = impulses(cues, 3, cues[-1] + 256 * seconds, 256)
    channels = ["Oz", "O1", "O2"]
    return put(root / name, layouts.kalunga_fif(signals, channels, cues, codes, first_sample=1000))
