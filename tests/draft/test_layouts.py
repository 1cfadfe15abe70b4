"""One recording, saved in random layouts. A draft gives its trials or asks, and never others."""

from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.signal import lfilter

from bciexp.config.experiment_file import load
from bciexp.datasets import get_dataset
from bciexp.draft.drafting import draft
from bciexp.errors import OpenQuestion
from bciexp.paradigms import MotorImagery
from tests import headsets as h

RATE, STEP = 128, 3 * 128
SUBJECTS = ["sub-0{0}/", "S{0}_", "data/P{0}/", "subject{0}/day1/", "{1}/eeg/"]
NAMES = [
    ["left", "right", "feet"],
    ["hands", "rest", "tongue"],
    [1, 2, 3],
    [0, 1, 2],
    [769, 770, 771],
]


class Layout:
    """Random choices of folder, format, axes and labels, which hold for all subjects."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.form = self.pick("npy", "npz", "mat", "h5", "csv", "edf", "fif")
        self.is_array = self.form in ("npy", "npz", "mat", "h5")
        self.cut = self.pick(
            "continuous", *["each"] * (self.form != "fif"), *["all"] * self.is_array
        )
        places = ["beside", *["inside"] * (self.form != "npy"), *["path"] * (self.cut == "all")]
        self.place = "path" if self.cut == "each" else self.pick(*places)
        self.classes = self.pick(*NAMES[: 2 if self.place == "path" else None])[: self.pick(2, 3)]
        self.order = self.rng.permutation(3 if self.cut == "all" else 2)
        self.folder, self.n_channels = self.pick(*SUBJECTS), self.pick(3, 8, 12)
        self.variable, self.labels = self.pick(("X", "y"), ("eeg", "labels"), ("data", "label"))
        self.by_label = self.pick("{label}/{n}", "{label}_trial{n}")
        self.housekeeping = self.pick([], [(-64, 90)], [(-64, 90), (290, 99)])
        self.n_trials = self.pick(6, 8) * len(self.classes)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def write(self, subject):
        """Save a subject's recording, and return its trials and their labels."""
        sources = self.rng.normal(size=(self.n_channels + 1, STEP * (self.n_trials + 1)))
        signals = (10 * lfilter([1], [1, -0.8], sources[1:] + sources[0])).round()
        cues = STEP // 2 + STEP * np.arange(self.n_trials)
        labels = self.rng.permutation(np.resize(self.classes, self.n_trials))
        trials = np.stack([signals[:, cue : cue + 2 * RATE] for cue in cues])
        start = "d/" + self.folder.format(subject, ["", "ann", "bob"][subject])
        if self.cut == "each":
            for n, (trial, label) in enumerate(zip(trials, labels, strict=True)):
                self.save(start + self.by_label.format(label=label, n=n), trial)
        elif self.place == "path":
            for label in self.classes:
                self.save(f"{start}{label}", trials[labels == label])
        elif self.cut == "all":
            self.save(
                f"{start}data", trials, **({self.labels: labels} if self.place == "inside" else {})
            )
            if self.place == "beside":
                np.savetxt(f"{start}labels.txt", labels, "%s")
        else:
            events = [(cue + lag, code) for cue in cues for lag, code in self.housekeeping]
            events = sorted([*events, *zip(cues, labels, strict=True)], key=lambda event: event[0])
            samples, codes = zip(*events, strict=True)
            self.save(f"{start}raw", signals, events=events * (self.place == "inside"))
            if self.place == "beside":
                h.save(f"{start}events.csv", {"onset": np.divide(samples, RATE), "label": codes})
        return trials, labels

    def save(self, stem, signals, events=(), **arrays):
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        path, names = f"{stem}.{self.form}", h.numbered("EEG", self.n_channels)
        samples, codes = [at for at, _ in events], np.array([code for _, code in events])
        if self.form == "edf":
            return h.edf(
                path,
                dict(
                    zip(names, np.pad(signals, ((0, 0), (0, -len(signals.T) % RATE))), strict=True)
                ),
                events,
            )
        if self.form == "fif":
            raw = mne.io.RawArray(signals * 1e-6, mne.create_info(names, RATE, "eeg"), verbose=0)
            raw.set_annotations(mne.Annotations(np.divide(samples, RATE), 0, codes.astype(str)))
            return raw.save(path, fmt="double", verbose="error")
        if self.form == "csv":
            table = {
                "time": np.arange(len(signals.T)) / RATE,
                **dict(zip(names, signals, strict=True)),
            }
            markers = [dict(events).get(row, "") for row in range(len(signals.T))] if events else 0
            return h.save(path, table | {"marker": markers})
        if self.form == "npy":
            return np.save(path, signals.transpose(self.order))
        if events:
            arrays = {"pos": np.add(samples, self.form == "mat"), self.labels: codes}
        if self.form == "h5":
            arrays = {key: a.astype("S") if a.dtype.kind == "U" else a for key, a in arrays.items()}
        save = {"npz": np.savez, "mat": h.mat, "h5": h.hdf5}[self.form]
        return save(path, **{self.variable: signals.transpose(self.order)}, **arrays, fs=1.0 * RATE)


def outcome(seed):
    layout = Layout(seed)
    written = [layout.write(subject) for subject in (1, 2)]

    def answer(question):
        if question.setting != "sfreq" or layout.form != "npy":
            raise question
        return {"sfreq": RATE}

    try:
        Path("e.yaml").write_text(draft(Path("d"), {}, answer).text)
    except OpenQuestion:
        return "asked"
    values = load("e.yaml", []).values
    assert values["paradigm"]["name"] == "motor_imagery" and values["paradigm"]["window"][1] >= 2
    dataset = get_dataset(**values["dataset"])
    assert dataset.guess.settings == {}  # the draft leaves nothing to guess
    X, y, metadata = MotorImagery(band=None, window=(0, 2)).get_data(dataset)
    names = values["dataset"]["events"]
    assert len(dataset.subjects()) == 2
    for subject, (trials, labels) in zip(dataset.subjects(), written, strict=True):
        rows = metadata["subject"] == subject
        read = zip(X[rows].round().tolist(), y[rows], strict=True)
        expected = zip(trials.tolist(), (names[str(label)] for label in labels), strict=True)
        assert sorted(read) == sorted(expected)
    return "same"


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (20, 40, 60, 80))]
)
def test_a_draft_gives_the_trials_that_were_written_or_asks(first, tmp_path, monkeypatch):
    outcomes = []
    for seed in range(first, first + 20):
        (folder := tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(folder)
        outcomes.append(outcome(seed))
    assert outcomes.count("same") >= 17
