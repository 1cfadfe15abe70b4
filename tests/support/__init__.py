"""Small datasets, files and experiments for the tests."""

import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bciexp import fit_model, run_experiment
from bciexp.datasets import Dataset, Recording, Run
from bciexp.models.inputs import Input
from bciexp.models.labelling import label_trials
from bciexp.settings import to_yaml

ROOT = Path(__file__).parents[2]
BCIEXP = [sys.executable, "-m", "bciexp"]
CHANNELS = ["C3", "C4", "Cz", "Fz", "Pz", "Oz"]
SMALL = {"name": "simulated_mi", "n_subjects": 3, "n_channels": 8, "trials": 5, "effect": 0.5}
ZERO_PHASE = {"causal": False}
SHUFFLED_FOLDS = {"name": "within_subject", "by": "trial"}


class Recordings(Dataset):
    """Recordings in memory, keyed by (subject, session, run)."""

    name = "in_memory"
    classes = ("a", "b")
    simulated = True

    def __init__(self, recordings):
        self.recordings = recordings

    def subjects(self):
        return list(dict.fromkeys(key[0] for key in self.recordings))

    def runs(self, subject, classes):
        return [Run(*key) for key in self.recordings if key[0] == subject]

    def read(self, run):
        return self.recordings[run[:3]]


def recording(seed, n_trials=20, sfreq=100, channels=CHANNELS, gain=2.0):
    """White noise with a cue every 2 s. Class a is louder on channel 0, and class b on 1."""
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=(len(channels), (2 * n_trials + 2) * sfreq))
    cues = [(2 * index + 1) * sfreq for index in range(n_trials)]
    labels = rng.permutation(["a", "b"] * (n_trials // 2)).tolist()
    for cue, label in zip(cues, labels, strict=True):
        signals[int(label == "b"), cue : cue + sfreq] *= gain
    return Recording(signals, sfreq, list(channels), cues, labels)


def noise_dataset(n_subjects=3, **options):
    return Recordings({(s, 1, 1): recording(s, **options) for s in range(1, n_subjects + 1)})


def spec(**changes):
    usual = {"dataset": SMALL, "evaluation": "loso", "pipelines": ["csp_lda"], "controls": False}
    return usual | changes


def run(experiment=None, *, jobs=1, tracking=False, **options):
    return run_experiment(experiment or spec(), jobs=jobs, tracking=tracking, **options)


def write(experiment, name="study.yaml"):
    text = experiment if isinstance(experiment, str) else to_yaml(experiment)
    Path(name).write_text(text, encoding="utf-8")
    return name


def command(*arguments, **options):
    """Run the command line as a process of its own."""
    return subprocess.run(
        [*BCIEXP, *map(str, arguments)], capture_output=True, text=True, **options
    )


@contextmanager
def started(*arguments, **options):
    process = subprocess.Popen(arguments, start_new_session=True, text=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.communicate(timeout=60)


def wait_for(condition, process=None, seconds=180):
    """Poll while a process lives."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert (process is None or process.poll() is None) and time.monotonic() < deadline
        time.sleep(0.05)


def client(folder="mlruns"):
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{Path(folder).absolute()}/mlflow.db")


def stored(query, *values):
    """Rows of the embedded store, if it is there yet."""
    if not Path("mlruns/mlflow.db").exists():
        return []
    with closing(sqlite3.connect("mlruns/mlflow.db", timeout=60)) as store:
        return store.execute(query, values).fetchall()


def logged():
    """Each run's name and status, deleted ones too."""
    return sorted(stored("select name, status from runs"))


def require(tool, found):
    """A program from the system, which BCIEXP_TEST_ALL makes a must."""
    if not found:
        (pytest.fail if os.environ.get("BCIEXP_TEST_ALL") else pytest.skip)(f"needs {tool}")
    return found


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def remarks(results):
    """The lines under "What was read", as one text."""
    return "\n".join(results.about.get("reading", []))


def class_scores(results):
    return results.predictions.filter(like="score_").to_numpy()


def assert_same_predictions(first, second, tolerance=0.0):
    labels = ["pipeline", "subject", "session", "run", "trial", "split_id", "label", "predicted"]
    assert len(first.predictions) > 0 and not first.tracebacks, first.tracebacks
    assert first.predictions[labels].equals(second.predictions[labels])
    np.testing.assert_allclose(class_scores(first), class_scores(second), rtol=0, atol=tolerance)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def write_edf(path, signals, events, sfreq=160, channels=("C3..", "Cz..", "C4.."), unit="uV"):
    """An EDF+ file made from the format's byte layout, with one digital step per unit."""
    n_records, count = signals.shape[1] // sfreq, len(channels)

    def fields(width, *values):
        return b"".join(str(value).ljust(width).encode() for value in values)

    content = fields(8, 0) + fields(80, "X X X X", "Startdate X X X X")
    content += fields(8, "01.01.20", "00.00.00", 256 * (count + 2)) + fields(44, "EDF+C")
    content += fields(8, n_records, 1) + fields(4, count + 1)
    content += fields(16, *channels, "EDF Annotations") + fields(80, *[""] * (count + 1))
    content += fields(8, *[unit] * count, "")
    content += 2 * (fields(8, *[-32768] * (count + 1)) + fields(8, *[32767] * (count + 1)))
    content += fields(80, *[""] * (count + 1)) + fields(8, *[sfreq] * count, 40)
    content += fields(32, *[""] * (count + 1))
    for second in range(n_records):
        content += signals[:, second * sfreq : (second + 1) * sfreq].astype("<i2").tobytes()
        notes = [f"+{onset}\x14{text}\x14\0" for onset, text in events if int(onset) == second]
        content += "".join([f"+{second}\x14\x14\0", *notes]).encode().ljust(80, b"\0")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def write_physionet(root, subjects=(1, 2), runs=(4, 8, 12), sfreq=160, seed=0):
    """Files named and annotated like PhysioNet's, holding 50 s of noise and 10 cues each."""
    events = [(2.5 + 4 * index, f"T{1 + index % 2}") for index in range(10)]
    for subject in subjects:
        for number in runs:
            signals = np.random.default_rng([seed, subject, number]).normal(0, 50, (3, 50 * sfreq))
            path = Path(root, f"S{subject:03}", f"S{subject:03}R{number:02}.edf")
            write_edf(path, signals, [(0, "T0"), *events], sfreq)
    return Path(root)


def session_dataset(n_subjects=3, n_trials=12, gain=1.3):
    """Two sessions a subject. Each mixes its sources in its own way, so adapting matters."""
    recordings = {}
    for subject in range(1, n_subjects + 1):
        for session in (1, 2):
            own = recording(10 * subject + session, n_trials, gain=gain)
            mix = np.eye(6) + np.random.default_rng([subject, session]).normal(0, 0.25, (6, 6))
            recordings[subject, session, 1] = replace(own, signals=mix @ own.signals)
    return Recordings(recordings)


def fit(experiment, pipeline=None, *, tracking=False, **options):
    return fit_model(experiment, pipeline, jobs=1, tracking=tracking, **options)


def model_scores(model, dataset, subject, adapt=None):
    """A model's class scores for a subject's continuous runs, as `bciexp predict` makes them."""
    source = Input(dataset, dataset.runs(subject, ()), dataset.read)
    return label_trials(model, source, adapt=adapt).filter(like="score_").to_numpy()


def scores_of(results, pipeline, subject=None):
    own = results.predictions[results.predictions["pipeline"] == pipeline]
    own = own if subject is None else own[own["subject"] == subject]
    assert len(own), results.tracebacks
    return own.filter(like="score_").to_numpy()


def blank_files(_drawing, formats):
    """Stands in for the drawing of a figure."""
    return dict.fromkeys(formats, b'<svg width="252pt"/>')
