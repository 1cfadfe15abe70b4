"""The signals of stand-ins, whose effects are strong enough to find in a few trials.

Stand-ins for the datasets that come as MAT files.

Stand-ins for the datasets that come as EDF, FIF and CSV files.

Writing a dataset's stand-in into a folder.
"""

import gzip
import io
import tempfile
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import edfio
import numpy as np
import pandas as pd
from numpy.random import Generator, default_rng
from scipy.io import savemat

from bciexp.data.electrodes import directions
from bciexp.datasets.folder import STAND_IN_MARK
from bciexp.datasets.published.bnci2015_004 import CHANNELS
from bciexp.datasets.published.mtc_aic3 import EEG, MOTION, FlickerTask
from bciexp.datasets.simulated.sources import (
    CAPS,
    FLICKER_SITES,
    Head,
    Timing,
    coloured_noise,
    flicker_sources,
    imagery_sources,
    on_scalp,
)
from bciexp.dsp import Array
from bciexp.errors import BciexpError
from bciexp.outputs import STAND_IN, checking
from bciexp.settings import match_key

NamedFiles = Iterator[tuple[str, bytes]]
"""The path of each file below the stand-in's folder, with its content."""

# Each class weakens the rhythm below one electrode.
_SITES = {
    "left": "C4",
    "right": "C3",
    "foot": "Cz",
    "both": "Fz",
    "word": "F3",
    "sub": "P3",
    "nav": "P4",
    "rest": "Oz",
}


def shuffled(classes: Sequence[object], each: int, *seeds: int) -> Array:
    """Each class ``each`` times, in a random order: (n_trials,)."""
    return default_rng(seeds).permutation(np.repeat(np.array(classes), each))


def imagery(tasks: Sequence[str], channels: Sequence[str], timing: Timing, *seeds: int) -> Array:
    """A run in microvolts. The first two ``seeds`` choose the person.

    It is (n_channels, n_samples).
    """
    person, rng = _generators(seeds)
    head = Head(list(_SITES.values()), person)
    weakened = [list(_SITES).index(task) for task in tasks]
    sources = imagery_sources(weakened, len(_SITES), timing, 1, person, rng)
    # The rhythms of the mental tasks would blur those of the movements. So they are faint in a
    # run that has no such task.
    faint = () if "word" in tasks else ("word", "sub", "nav")
    gains = [[1 if task in faint else 4] for task in _SITES]
    return on_scalp(np.array(gains) * sources, head.mixing(channels, person), timing.sfreq, rng)


def flicker(shown: Sequence[float], channels: Sequence[str], timing: Timing, *seeds: int) -> Array:
    """A run (n_channels, n_samples) in microvolts."""
    person, rng = _generators(seeds)
    head = Head(FLICKER_SITES, person)
    sources = flicker_sources(shown, timing, 6, person, rng)
    return on_scalp(sources, head.mixing(channels, person), timing.sfreq, rng)


def _generators(seeds: Sequence[int]) -> tuple[Generator, Generator]:
    """That of the person, and that of the run."""
    return default_rng(seeds[:2]), default_rng([*seeds, 1])


_CAP_59 = (
    "AF3 AF4 F5 F3 F1 Fz F2 F4 F6 FC5 FC3 FC1 FCz FC2 FC4 FC6 CFC7 CFC5 CFC3 CFC1 CFC2 CFC4 CFC6 "
    "CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 CCP8 CP5 CP3 CP1 CPz CP2 "
    "CP4 CP6 P5 P3 P1 Pz P2 P4 P6 PO1 PO2 O1 O2"
)
_CAP_118 = (
    "Fp1 AFp1 Fpz AFp2 Fp2 AF7 AF3 AF4 AF8 FAF5 FAF1 FAF2 FAF6 F7 F5 F3 F1 Fz F2 F4 F6 F8 FFC7 "
    "FFC5 FFC3 FFC1 FFC2 FFC4 FFC6 FFC8 FT9 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 FT10 CFC7 CFC5 "
    "CFC3 CFC1 CFC2 CFC4 CFC6 CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 "
    "CCP8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 PCP7 PCP5 PCP3 PCP1 PCP2 PCP4 PCP6 PCP8 P9 "
    "P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 PPO7 PPO5 PPO1 PPO2 PPO6 PPO8 PO7 PO3 PO1 POz PO2 PO4 PO8 "
    "OPO1 OPO2 O1 Oz O2 OI1 OI2 I1 I2"
)
_COMPETITION_III = Timing(100, 5, 5.5, 3.5)


def bcic4_1(seed: int) -> NamedFiles:
    for index, subject in enumerate("abc"):
        pair = ["left", "foot" if subject == "a" else "right"]
        codes = shuffled([-1, 1], 20, seed, index)
        tasks = [pair[int(code > 0)] for code in codes]
        content = _berlin_variables(tasks, _CAP_59, Timing(100, 10, 8, 4), seed, index)
        content["mrk"]["y"], content["nfo"]["classes"] = codes, np.array(pair, object)
        yield f"BCICIV_calib_ds1{subject}.mat", _mat_file(content)
        content, true_y = _continuous_part(pair, _CAP_59, 1.0, seed, index)
        content["nfo"]["classes"] = np.array(pair, object)
        yield f"BCICIV_eval_ds1{subject}.mat", _mat_file(content)
        yield (
            f"BCICIV_eval_ds1{subject}_1000Hz_true_y.mat",
            _mat_file({"true_y": true_y.repeat(10)[:, None]}),
        )


def bcic3_4a(seed: int) -> NamedFiles:
    for index, subject in enumerate(["aa", "al"]):
        codes = np.concatenate([shuffled([1.0, 2.0], n, seed, index) for n in (14, 10)])
        tasks = ["right" if code == 1 else "foot" for code in codes]
        content = _berlin_variables(tasks, _CAP_118, _COMPETITION_III, seed, index)
        content["mrk"]["y"] = np.where(np.arange(len(codes)) < 28, codes, np.nan)
        content["mrk"]["className"] = np.array(["right", "foot"], object)
        yield f"100Hz/data_set_IVa_{subject}.mat", _mat_file(content)
        yield (
            f"true_labels_{subject}.mat",
            _mat_file({"true_y": codes, "test_idx": np.arange(29, 49)}),
        )


def bcic3_4b(seed: int) -> NamedFiles:
    yield from _training_of_al(seed)
    content, true_y = _continuous_part(["left", "foot"], _CAP_118, 0.5, seed, 0)
    yield "100Hz/data_set_IVb_al_test.mat", _mat_file(content)
    yield "true_labels.mat", _mat_file({"true_y": true_y})


def _training_of_al(seed: int) -> NamedFiles:
    codes = shuffled([-1, 1], 25, seed)
    content = _berlin_variables(
        ["left" if code < 0 else "foot" for code in codes], _CAP_118, _COMPETITION_III, seed, 0
    )
    content["mrk"]["y"] = codes
    yield "100Hz/data_set_IVb_al_train.mat", _mat_file(content)


def bcic3_4c(seed: int) -> NamedFiles:
    yield from _training_of_al(seed)
    codes = shuffled([-1, 0, 1], 15, seed)
    tasks = [("left", "rest", "foot")[code + 1] for code in codes]
    content = _berlin_variables(tasks, _CAP_118, Timing(100, 5, 3, 1.5), seed, 0, 2)
    yield "100Hz/data_set_IVc_al_test.mat", _mat_file(content)
    yield "true_labels.mat", _mat_file({"true_y": codes})


def bcic3_1(seed: int) -> NamedFiles:
    timing = Timing(1000, 0.5, 4, 4, tail=0)
    for session, (part, each) in enumerate([("train", 15), ("test", 5)]):
        codes = shuffled([-1.0, 1.0], each, seed, session)
        tasks = ["left" if code < 0 else "foot" for code in codes]
        run = imagery(tasks, CAPS[64].split(), timing, seed, 0, session).round()
        content = {"X": np.stack([run[:, cue + 500 : cue + 3500] for cue in timing.cues(2 * each)])}
        content |= {"Y": codes[:, None]} if part == "train" else {}
        yield f"Competition_{part}.mat.gz", gzip.compress(_mat_file(content), 1)
    yield "true_labels.txt", "".join(f"{code:16.7e}\n" for code in codes).encode()


def bnci2015_004(seed: int, users: str = "AC", each: int = 7) -> NamedFiles:
    """The published dataset has 9 users, and 40 trials of ``each`` class a day."""
    timing, names = Timing(256, 23, 13, 7), ["word", "sub", "nav", "right", "foot"]
    for index, subject in enumerate(users):
        days = np.empty(2, object)
        for day in range(2):
            codes = shuffled(range(1, 6), each, seed, index, day)
            run = imagery([names[c - 1] for c in codes], CHANNELS.split(), timing, seed, index, day)
            days[day] = {
                "X": run.T.astype(np.float32),
                "trial": np.array(timing.cues(len(codes)))[:, None] - 3 * 256 + 1,
                "y": codes[:, None],
                "fs": 256,
                "classes": np.array(["WORD", "SUB", "NAV", "HAND", "FEET"], object),
                "session": day + 1,
            }
        yield f"{subject}.mat", _mat_file({"data": days})


def _continuous_part(
    pair: Sequence[str], cap: str, lag_s: float, *seeds: int
) -> tuple[dict[str, Any], Array]:
    """A test part without markers, and a label for each sample: (n_samples,)."""
    codes, timing = shuffled([-1, 1], 8, *seeds, 2), Timing(100, 6, 10, 4)
    content = _berlin_variables([pair[int(code > 0)] for code in codes], cap, timing, *seeds, 2)
    true_y = np.zeros(len(content["cnt"]))
    lag, length = round(timing.sfreq * lag_s), round(timing.sfreq * timing.task)
    for cue, code in zip(content.pop("mrk")["pos"] - 1, codes, strict=True):
        true_y[cue : cue + length + lag] = np.nan
        true_y[cue + lag : cue + length] = code
    return content, true_y


def _berlin_variables(
    tasks: Sequence[str], cap: str, timing: Timing, *seeds: int
) -> dict[str, Any]:
    channels = cap.split()
    x, y, _ = directions(channels).T
    steps: Array = 10 * imagery(tasks, channels, timing, *seeds).T + 2000
    return {
        "cnt": steps.round().astype(np.int16),
        "mrk": {"pos": np.array(timing.cues(len(tasks))) + 1},
        "nfo": {"fs": timing.sfreq, "clab": np.array(channels, object), "xpos": x, "ypos": y},
    }


def _mat_file(variables: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


def physionet(seed: int) -> NamedFiles:
    timing, channels = Timing(160, 4, 8, 4, tail=1), CAPS[64].split()
    for subject, number in product((1, 2, 3, 4), (4, 6, 8, 10, 12, 14)):
        pair = ["both", "foot"] if number % 4 else ["left", "right"]
        codes = shuffled([0, 1], 7, seed, subject, number)
        run = imagery([pair[code] for code in codes], channels, timing, seed, subject, number)
        signals = [
            edfio.EdfSignal(
                row, 160, label=name.capitalize().ljust(4, "."), physical_dimension="uV"
            )
            for name, row in zip(channels, run, strict=True)
        ]
        notes = [
            edfio.EdfAnnotation(8 * index + offset, 4, text)
            for index, code in enumerate(codes)
            for offset, text in ((0, "T0"), (4, f"T{code + 1}"))
        ]
        content = edfio.Edf(signals, annotations=notes).to_bytes()
        yield f"S{subject:03}/S{subject:03}R{number:02}.edf", content


def kalunga2016(seed: int) -> NamedFiles:
    import mne

    timing = Timing(256, 10, 6.5, 5)
    channels = ["Oz", "O1", "O2", "PO3", "POz", "PO7", "PO8", "PO4"]
    info = mne.create_info([*channels, "STI 014"], 256, ["eeg"] * 8 + ["stim"])
    for subject, number in product((1, 2, 3), (1, 2)):
        codes = np.concatenate([[1] * 8, shuffled([2, 3, 4], 8, seed, subject, number)])
        shown = [(0, 13, 21, 17)[code - 1] for code in codes]
        run = flicker(shown, channels, timing, seed, subject, number) / 1000
        triggers = np.zeros(run.shape[1])
        triggers[timing.cues(len(codes))] = codes
        with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
            path = Path(folder, f"subject{subject:02}_run{number}_raw.fif")
            mne.io.RawArray(np.vstack([run, triggers]), info).save(path)
            yield path.name, path.read_bytes()


def mtc_aic3(seed: int) -> NamedFiles:
    """Both tasks, as they come in one download."""
    parts = {"train": ((1, 2, 3), (1, 2, 3)), "validation": ((31, 32), (1,)), "test": ((36,), (1,))}
    count = 0
    for part, (subjects, sessions) in parts.items():
        rows = []
        for task, subject, session in product(("MI", "SSVEP"), subjects, sessions):
            labels, run = (_imagery if task == "MI" else _flicker)(seed, subject, session)
            content = _session_file(run, seed, subject, session)
            yield f"{task}/{part}/S{subject}/{session}/EEGdata.csv", content
            rows += [(f"S{subject}", task, session, n, c.title()) for n, c in enumerate(labels, 1)]
        index = pd.DataFrame(
            rows, columns=["subject_id", "task", "trial_session", "trial", "label"]
        )
        index.insert(0, "id", count + 1 + np.arange(len(index)))
        count += len(index)
        if part == "test":
            yield "sample_submission.csv", _csv(index[["id"]].assign(label=""))
            del index["label"]
        yield f"{part}.csv", _csv(index)


def _imagery(*seeds: int) -> tuple[list[str], Array]:
    labels = shuffled(["left", "right"], 5, *seeds).tolist()
    run = imagery(labels, EEG, Timing(250, 3.5, 9, 4, tail=1.5), seeds[0], 0, *seeds[1:])
    # The published pipeline needs subjects who are alike, and three artifacts that are stronger
    # than the brain's signals.
    rng, shape = default_rng(seeds), (3, run.shape[1])
    bursts = rng.normal(size=shape) * coloured_noise(rng, shape, 250, lambda f: f < 1) ** 2
    return labels, run + 100 * default_rng(seeds[0]).normal(size=(len(EEG), 3)) @ bursts


def _flicker(*seeds: int) -> tuple[list[str], Array]:
    labels = shuffled(FlickerTask.classes, 3, *seeds)[:10].tolist()
    shown = [FlickerTask.frequencies[label] for label in labels]
    return labels, flicker(shown, EEG, Timing(250, 2, 7, 4, tail=1), *seeds)


def _session_file(run: Array, *seeds: int) -> bytes:
    rng, time = default_rng(seeds), np.arange(run.shape[1]) / 250
    raw = run + rng.uniform(2.5e5, 4e5, (len(EEG), 1)) + 700 * np.sin(2 * np.pi * 50 * time)
    motion = rng.normal([-0.05, 0.9, -0.37, 0, 0, 0], [0.012] * 3 + [1.3] * 3, (len(time), 6))
    table = pd.DataFrame(np.column_stack([time, raw.T, motion]), columns=["Time", *EEG, *MOTION])
    return _csv(table.round(3).assign(Battery=100.0, Counter=table.index + 1.0, Validation=1.0))


def _csv(table: pd.DataFrame) -> bytes:
    return str(table.to_csv(index=False, lineterminator="\n")).encode()


WRITERS: dict[str, Callable[[int], NamedFiles]] = {
    "physionet": physionet,
    "bcic4_1": bcic4_1,
    "bcic3_1": bcic3_1,
    "bcic3_4a": bcic3_4a,
    "bcic3_4b": bcic3_4b,
    "bcic3_4c": bcic3_4c,
    "bnci2015_004": bnci2015_004,
    "mtc_aic3_mi": mtc_aic3,
    "mtc_aic3_ssvep": mtc_aic3,
    "kalunga2016": kalunga2016,
}
_MARK = "Simulated by bciexp; no one was recorded. Keep this file: it marks results as simulated.\n"


def write_stand_in(name: str, folder: Path, seed: int = 0) -> int:
    """Write into a folder that holds nothing else, and count the files."""
    writer = WRITERS[match_key(name, WRITERS, "dataset with a stand-in")]
    with checking(folder, STAND_IN.place):
        if any(folder.glob("*")) and not (folder / STAND_IN_MARK).exists():
            raise BciexpError(f"{folder} is not empty. A stand-in needs a folder of its own")
    files = dict(writer(seed))
    marks = (Path(name).with_name(STAND_IN_MARK) for name in files)  # --data may name a subfolder
    marked = dict.fromkeys([STAND_IN_MARK, *(mark.as_posix() for mark in marks)], _MARK)
    STAND_IN.write_folder(folder, {**marked, **files})
    return len(files)
