"""A nested channel search as a capable user writes it. versus_optuna.py starts it.

It reads PhysioNet with MNE, and keeps its studies in memory. With ``slicing`` it computes each
trial's covariance once, and slices that for each subset. With ``refitting`` the covariances are
the first step of the pipeline, as in most scripts.

So that both sides do the same work, it scores the subsets that bciexp tried, in their place.
"""

import json
import sys
import time
from pathlib import Path

import mne
import numpy as np
import optuna
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline


def read(data: Path, n_subjects: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    trials, labels, subjects = [], [], []
    for subject in range(1, n_subjects + 1):
        for run in (4, 8, 12):
            raw = mne.io.read_raw_edf(next(data.rglob(f"S{subject:03}R{run:02}.edf")), preload=True)
            events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
            raw.filter(8, 32, method="iir")
            epochs = mne.Epochs(raw, events, tmin=0, tmax=3, baseline=None, preload=True)
            trials.append(epochs.get_data(units="uV"))
            labels += epochs.events[:, 2].tolist()
            subjects += [subject] * len(epochs)
    channels = [name.strip(".").casefold() for name in raw.ch_names]
    return np.concatenate(trials), np.array(labels), np.array(subjects), channels


def main(way: str, data: Path, subsets: list[list[list[str]]], n_subjects: int) -> None:
    mne.set_log_level("error")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    X, y, subjects, channels = read(data, n_subjects)
    steps = [CSP(6), LinearDiscriminantAnalysis()]
    if way == "slicing":
        X, model = Covariances("oas").fit_transform(X), make_pipeline(*steps)
    else:
        model = make_pipeline(Covariances("oas"), *steps)

    def of(names: list[str], rows: np.ndarray) -> np.ndarray:
        kept = [channels.index(name.casefold()) for name in names]
        return X[np.ix_(rows, kept, kept)] if way == "slicing" else X[np.ix_(rows, kept)]

    start, accuracies = time.perf_counter(), []
    for subject, tried in enumerate(subsets, 1):
        train, test = np.flatnonzero(subjects != subject), np.flatnonzero(subjects == subject)

        def objective(trial: optuna.Trial, tried: list = tried, train: np.ndarray = train) -> float:
            trial.suggest_int("size", 4, 24)
            trial.suggest_categorical("ranking", ["power", "csp", "motor"])
            given = of(tried[trial.number], train), y[train]
            return cross_val_score(model, *given, groups=subjects[train], cv=GroupKFold(5)).mean()

        study = optuna.create_study(direction="maximize")
        study.optimize(objective, n_trials=len(tried))
        best = tried[study.best_trial.number]
        accuracies.append(model.fit(of(best, train), y[train]).score(of(best, test), y[test]))
    found = {"search_s": time.perf_counter() - start, "accuracy": np.mean(accuracies)}
    Path("peer.json").write_text(json.dumps(found))


if __name__ == "__main__":
    given = json.loads(Path(sys.argv[3]).read_text())
    main(sys.argv[1], Path(sys.argv[2]), given, int(sys.argv[4]))
