"""Stand-ins for the datasets that come as EDF, FIF and CSV files."""

import tempfile
from itertools import product
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
from numpy.random import default_rng

from bciexp.datasets.published.mtc_aic3 import EEG, MOTION, FlickerTask
from bciexp.datasets.simulated.sources import CAPS, Timing, coloured_noise
from bciexp.datasets.simulated.stand_ins.signals import NamedFiles, flicker, imagery, shuffled
from bciexp.dsp import Array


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
