"""Stand-ins: small simulated copies of the published datasets, in their own file layouts.

``bciexp datasets simulate`` writes one, so that an experiment can be tried before the real data is
downloaded. The simulated effects are strong enough to detect in a few trials. Each dataset has a
function here that yields its files, with the subject names, event codes, sampling rate and trial
timing of the real dataset.
"""

import gzip
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng

from bciexp.datasets.folder import STAND_IN_MARK
from bciexp.datasets.simulated import published_layouts as layouts
from bciexp.datasets.simulated.published_layouts import MtcSession, mat_file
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
from bciexp.outputs import STAND_IN, checking_folder
from bciexp.settings import match_key

NamedFiles = Iterator[tuple[str, bytes]]
"""The path of each file below the stand-in's folder, with its content."""
RunSeeds = tuple[int, ...]
"""The seed of a run: (dataset seed, subject, ...). The first two numbers fix the person's head.
Further numbers only make the runs differ, as the 2 that the Berlin test runs add.
"""

_MARKER_FILE_TEXT = (
    "Simulated by bciexp; no one was recorded. Keep this file: it marks results as simulated.\n"
)
# Each task weakens the rhythm below one electrode (ERD). "both" is both fists. Word association,
# subtraction and navigation are the mental tasks of the dataset bnci2015_004.
_SITE_OF_TASK = {
    "left": "C4",
    "right": "C3",
    "foot": "Cz",
    "both": "Fz",
    "word": "F3",
    "sub": "P3",
    "nav": "P4",
    "rest": "Oz",
}
_BERLIN_SFREQ = 100
# BCI Competition III, datasets IVa to IVc
_III4_TIMING = Timing(sfreq=_BERLIN_SFREQ, first=5, period=5.5, task=3.5)
_MTC_FREQUENCIES = {"Forward": 7.0, "Backward": 8.0, "Left": 10.0, "Right": 13.0}


def write_stand_in(name: str, folder: Path, seed: int = 0) -> int:
    """Write a dataset's stand-in into a folder that holds nothing else, and count the files."""
    make_files = STAND_INS[match_key(name, STAND_INS, "dataset with a stand-in")]
    with checking_folder(folder, STAND_IN.option):
        if any(folder.glob("*")) and not (folder / STAND_IN_MARK).exists():
            raise BciexpError(f"{folder} is not empty. A stand-in needs a folder of its own")
    files = dict(make_files(seed))
    # Every folder gets the file that marks it as simulated, as --data may name a subfolder.
    marks = [STAND_IN_MARK, *(Path(path).with_name(STAND_IN_MARK).as_posix() for path in files)]
    STAND_IN.write_folder(folder, {**dict.fromkeys(marks, _MARKER_FILE_TEXT), **files})
    return len(files)


# The signals


def shuffled_classes(classes: Sequence[object], n_each: int, seeds: RunSeeds) -> Array:
    """Return (n_trials,) with each class ``n_each`` times, in a random order."""
    return default_rng(seeds).permutation(np.repeat(np.array(classes), n_each))


def imagery_run(
    tasks: Sequence[str], channels: Sequence[str], timing: Timing, seeds: RunSeeds
) -> Array:
    """Simulate (n_channels, n_samples) in microvolts, with a trial for each of the tasks."""
    person_rng, run_rng = _person_and_run_generators(seeds)
    head = Head(list(_SITE_OF_TASK.values()), person_rng)
    weakened = [list(_SITE_OF_TASK).index(task) for task in tasks]
    effect = 1  # full strength
    sources = imagery_sources(weakened, len(_SITE_OF_TASK), timing, effect, person_rng, run_rng)
    # Amplify the sources fourfold, so that they stand out from the noise. The three mental tasks'
    # sources would mask the others, so they are amplified only in runs that use them.
    faint = () if "word" in tasks else ("word", "sub", "nav")
    gains = np.array([[1 if task in faint else 4] for task in _SITE_OF_TASK])
    return on_scalp(gains * sources, head.mixing(channels, person_rng), timing.sfreq, run_rng)


def _flicker_run(
    frequencies: Sequence[float], channels: Sequence[str], timing: Timing, seeds: RunSeeds
) -> Array:
    """Simulate (n_channels, n_samples) in microvolts, with a trial for each of the frequencies."""
    person_rng, run_rng = _person_and_run_generators(seeds)
    head = Head(FLICKER_SITES, person_rng)
    sources = flicker_sources(
        frequencies, timing=timing, microvolts=6, person_rng=person_rng, run_rng=run_rng
    )
    return on_scalp(sources, head.mixing(channels, person_rng), timing.sfreq, run_rng)


def _person_and_run_generators(seeds: RunSeeds) -> tuple[Generator, Generator]:
    # The extra 1 keeps the run's seed distinct from the seeds of the person and of the labels.
    return default_rng(seeds[:2]), default_rng([*seeds, 1])


# The Berlin competition sets


def _bcic4_1(seed: int) -> NamedFiles:
    channels = layouts.IV1_CHANNELS
    timing = Timing(sfreq=_BERLIN_SFREQ, first=10, period=8, task=4)
    for index, subject in enumerate("abc"):
        task_pair = ["left", "foot" if subject == "a" else "right"]
        codes = shuffled_classes([-1, 1], n_each=20, seeds=(seed, index))
        tasks = [task_pair[int(code > 0)] for code in codes]
        content = _cued_file(tasks, channels, timing, (seed, index), codes=codes, classes=task_pair)
        yield f"BCICIV_calib_ds1{subject}.mat", content
        signals, labels = _continuous_part(task_pair, channels, lag_s=1.0, seeds=(seed, index, 2))
        evaluation = layouts.berlin_variables(signals, _BERLIN_SFREQ, channels, classes=task_pair)
        yield f"BCICIV_eval_ds1{subject}.mat", mat_file(evaluation)
        labels_at_1000_hz = labels.repeat(10)[:, None]
        yield f"BCICIV_eval_ds1{subject}_1000Hz_true_y.mat", mat_file({"true_y": labels_at_1000_hz})


def _bcic3_4a(seed: int) -> NamedFiles:
    for index, subject in enumerate(["aa", "al"]):
        seeds = seed, index
        train_codes = shuffled_classes([1.0, 2.0], n_each=14, seeds=seeds)
        test_codes = shuffled_classes([1.0, 2.0], n_each=10, seeds=seeds)
        codes = np.concatenate([train_codes, test_codes])
        is_train = np.arange(len(codes)) < len(train_codes)
        tasks = ["right" if code == 1 else "foot" for code in codes]
        # As in the published files, the test trials' codes are hidden as NaN.
        markers = {"codes": np.where(is_train, codes, np.nan), "marker_classes": ["right", "foot"]}
        content = _cued_file(tasks, layouts.III4_CHANNELS, _III4_TIMING, seeds, **markers)
        yield f"100Hz/data_set_IVa_{subject}.mat", content
        true_labels = {"true_y": codes, "test_idx": np.flatnonzero(~is_train) + 1}
        yield f"true_labels_{subject}.mat", mat_file(true_labels)


def _bcic3_4b(seed: int) -> NamedFiles:
    yield from _training_run_of_al(seed)
    channels = layouts.III4_CHANNELS
    signals, labels = _continuous_part(["left", "foot"], channels, lag_s=0.5, seeds=(seed, 0, 2))
    variables = layouts.berlin_variables(signals, _BERLIN_SFREQ, channels)
    yield "100Hz/data_set_IVb_al_test.mat", mat_file(variables)
    yield "true_labels.mat", mat_file({"true_y": labels})


def _bcic3_4c(seed: int) -> NamedFiles:
    yield from _training_run_of_al(seed)
    timing = Timing(sfreq=_BERLIN_SFREQ, first=5, period=3, task=1.5)
    codes = shuffled_classes([-1, 0, 1], n_each=15, seeds=(seed,))
    tasks = [{-1: "left", 0: "rest", 1: "foot"}[code] for code in codes]
    content = _cued_file(tasks, layouts.III4_CHANNELS, timing, (seed, 0, 2))
    yield "100Hz/data_set_IVc_al_test.mat", content
    yield "true_labels.mat", mat_file({"true_y": codes})


def _training_run_of_al(seed: int) -> NamedFiles:
    """Yield the training run of subject "al", which IVb and IVc share."""
    codes = shuffled_classes([-1, 1], n_each=25, seeds=(seed,))
    tasks = ["left" if code < 0 else "foot" for code in codes]
    content = _cued_file(tasks, layouts.III4_CHANNELS, _III4_TIMING, (seed, 0), codes=codes)
    yield "100Hz/data_set_IVb_al_train.mat", content


def _cued_file(
    tasks: Sequence[str], channels: Sequence[str], timing: Timing, seeds: RunSeeds, **fields: Any
) -> bytes:
    """Make a MAT file with a marker for each task. ``fields`` go to `berlin_variables`."""
    signals = _berlin_run(tasks, channels, timing, seeds)
    cues = timing.cues(len(tasks))
    return mat_file(layouts.berlin_variables(signals, _BERLIN_SFREQ, channels, cues=cues, **fields))


def _continuous_part(
    task_pair: Sequence[str], channels: Sequence[str], *, lag_s: float, seeds: RunSeeds
) -> tuple[Array, Array]:
    """Simulate a test part: signals (n_channels, n_samples), and a label for each sample.

    The labels are -1 and 1 for the two tasks of ``task_pair``, and 0 for rest. For ``lag_s`` after
    each change they are NaN, which is not scored.
    """
    timing = Timing(sfreq=_BERLIN_SFREQ, first=6, period=10, task=4)
    codes = shuffled_classes([-1, 1], n_each=8, seeds=seeds)
    signals = _berlin_run([task_pair[int(code > 0)] for code in codes], channels, timing, seeds)
    labels = np.zeros(signals.shape[1])
    lag = round(timing.sfreq * lag_s)
    task_samples = round(timing.sfreq * timing.task)
    for cue, code in zip(timing.cues(len(codes)), codes, strict=True):
        labels[cue : cue + task_samples + lag] = np.nan
        labels[cue + lag : cue + task_samples] = code
    return signals, labels


def _berlin_run(
    tasks: Sequence[str], channels: Sequence[str], timing: Timing, seeds: RunSeeds
) -> Array:
    """Simulate imagery like the Berlin recordings: in steps of 0.1 µV, with a 200 µV offset."""
    return np.round(10 * imagery_run(tasks, channels, timing, seeds) + 2000) / 10


# The other datasets


def _bcic3_1(seed: int) -> NamedFiles:
    timing = Timing(sfreq=1000, first=0.5, period=4, task=4, tail=0)
    for session, (part, n_each) in enumerate([("train", 15), ("test", 5)]):
        codes = shuffled_classes([-1.0, 1.0], n_each, (seed, session))
        tasks = ["left" if code < 0 else "foot" for code in codes]  # for finger and tongue
        signals = imagery_run(tasks, CAPS[64].split(), timing, (seed, 0, session)).round()
        # The published trials last from 0.5 s to 3.5 s after the cue, at 1000 Hz.
        trials = np.stack([signals[:, cue + 500 : cue + 3500] for cue in timing.cues(len(codes))])
        variables = layouts.tuebingen_variables(trials, codes if part == "train" else None)
        yield f"Competition_{part}.mat.gz", gzip.compress(mat_file(variables), compresslevel=1)
        if part == "test":
            yield "true_labels.txt", layouts.label_lines(codes)


def bnci2015_004(seed: int, users: str = "AC", n_each: int = 7) -> NamedFiles:
    """Yield a file for each letter in ``users``, with two days of ``n_each`` trials per class."""
    timing = Timing(sfreq=256, first=23, period=13, task=7)
    task_of_code = {1: "word", 2: "sub", 3: "nav", 4: "right", 5: "foot"}
    for index, user in enumerate(users):
        days = []
        for day in range(2):
            codes = shuffled_classes(list(task_of_code), n_each, (seed, index, day))
            tasks = [task_of_code[code] for code in codes]
            signals = imagery_run(tasks, layouts.BNCI_CHANNELS, timing, (seed, index, day))
            cues = timing.cues(len(codes))
            days.append(layouts.bnci_day(signals.astype(np.float32), cues, codes, day + 1))
        yield f"{user}.mat", mat_file(layouts.bnci_variables(days))


def _physionet(seed: int) -> NamedFiles:
    channels = CAPS[64].split()
    timing = Timing(sfreq=160, first=4, period=8, task=4, tail=1)
    # These are the imagery runs. Runs 4, 8 and 12 have one fist, the others both fists or feet.
    for subject, run in product((1, 2, 3, 4), (4, 6, 8, 10, 12, 14)):
        task_pair = ["left", "right"] if run in (4, 8, 12) else ["both", "foot"]
        seeds = seed, subject, run
        codes = shuffled_classes([0, 1], n_each=7, seeds=seeds)
        signals = imagery_run([task_pair[code] for code in codes], channels, timing, seeds)
        annotations: list[tuple[float, str]] = []
        for trial, code in enumerate(codes):  # 4 s of rest, and then 4 s of the task
            annotations += [(8 * trial, "T0"), (8 * trial + 4, f"T{code + 1}")]
        path = f"S{subject:03}/S{subject:03}R{run:02}.edf"
        yield path, layouts.physionet_edf(signals, channels, annotations)


def _kalunga2016(seed: int) -> NamedFiles:
    channels = layouts.KALUNGA_CHANNELS
    timing = Timing(sfreq=256, first=10, period=6.5, task=5)
    hz_of_code = {1: 0, 2: 13, 3: 21, 4: 17}  # 1 is rest, whose trials come first
    for subject, run in product((1, 2, 3), (1, 2)):
        seeds = seed, subject, run
        codes = np.concatenate([[1] * 8, shuffled_classes([2, 3, 4], n_each=8, seeds=seeds)])
        signals = _flicker_run([hz_of_code[code] for code in codes], channels, timing, seeds)
        content = layouts.kalunga_fif(signals, channels, timing.cues(len(codes)), codes)
        yield f"subject{subject:02}_run{run}_raw.fif", content


def _mtc_aic3(seed: int) -> NamedFiles:
    """Yield the imagery (MI) and SSVEP files of MTC-AIC3, which come in one download."""
    subjects_of_part = {"train": (1, 2, 3), "validation": (31, 32), "test": (36,)}
    labels_by_session = {}
    for part, subjects in subjects_of_part.items():
        session_numbers = (1, 2, 3) if part == "train" else (1,)
        for task, subject, session_number in product(("MI", "SSVEP"), subjects, session_numbers):
            session = MtcSession(task, part, f"S{subject}", session_number)
            seeds = seed, subject, session_number
            labels, signals = _mtc_imagery(seeds) if task == "MI" else _mtc_flicker(seeds)
            labels_by_session[session] = labels
            yield session.path, _mtc_session_file(signals, seeds)
    yield from layouts.mtc_indexes(labels_by_session).items()


def _mtc_imagery(seeds: RunSeeds) -> tuple[list[str], Array]:
    """Simulate a session's labels and signals (n_channels, n_samples).

    A published pipeline for this competition assumes similar subjects, and three artefact sources
    that are stronger than the EEG. So all subjects share one head and the same artefact patterns.
    """
    seed, subject, number = seeds
    channels = layouts.MTC_CHANNELS
    tasks = shuffled_classes(["left", "right"], n_each=5, seeds=seeds).tolist()
    timing = Timing(sfreq=250, first=3.5, period=9, task=4, tail=1.5)
    signals = imagery_run(tasks, channels, timing, (seed, 0, subject, number))  # 0: one head
    rng = default_rng(seeds)
    n_artefacts = 3
    shape = n_artefacts, signals.shape[1]
    # Each artefact is white noise under a slow (below 1 Hz) envelope, of about 100 µV.
    bursts = rng.normal(size=shape) * coloured_noise(rng, shape, 250, lambda hz: hz < 1) ** 2
    patterns = 100 * default_rng(seed).normal(size=(len(channels), n_artefacts))
    return [task.title() for task in tasks], signals + patterns @ bursts


def _mtc_flicker(seeds: RunSeeds) -> tuple[list[str], Array]:
    """Simulate a session's labels and signals (n_channels, n_samples)."""
    # A real session has 10 trials, so 2 of these 12 are dropped.
    labels = shuffled_classes(list(_MTC_FREQUENCIES), n_each=3, seeds=seeds)[:10].tolist()
    frequencies = [_MTC_FREQUENCIES[label] for label in labels]
    timing = Timing(sfreq=250, first=2, period=7, task=4, tail=1)
    return labels, _flicker_run(frequencies, layouts.MTC_CHANNELS, timing, seeds)


def _mtc_session_file(signals: Array, seeds: RunSeeds) -> bytes:
    """Add what the real headset records too: a large offset, mains hum and motion sensors."""
    rng = default_rng(seeds)
    n_channels, n_samples = signals.shape
    times = np.arange(n_samples) / 250
    offsets = rng.uniform(2.5e5, 4e5, (n_channels, 1))
    line_noise = 700 * np.sin(2 * np.pi * 50 * times)
    eeg = signals + offsets + line_noise
    # The means and standard deviations of the three accelerometer and three gyroscope axes.
    motion = rng.normal([-0.05, 0.9, -0.37, 0, 0, 0], [0.012] * 3 + [1.3] * 3, (n_samples, 6))
    return layouts.mtc_session_csv(times, eeg, motion.T, is_received=np.ones(n_samples, bool))


STAND_INS: dict[str, Callable[[int], NamedFiles]] = {
    "physionet": _physionet,
    "bcic4_1": _bcic4_1,
    "bcic3_1": _bcic3_1,
    "bcic3_4a": _bcic3_4a,
    "bcic3_4b": _bcic3_4b,
    "bcic3_4c": _bcic3_4c,
    "bnci2015_004": bnci2015_004,
    "mtc_aic3_mi": _mtc_aic3,
    "mtc_aic3_ssvep": _mtc_aic3,
    "kalunga2016": _kalunga2016,
}
"""For each dataset that has a stand-in, the function from a seed to its files."""
