"""Two of the studies' heavy parts, beside the loops that a script would hold. One core each.

python benchmarks/versus_scripts.py fbcca --data datasets/kalunga2016
python benchmarks/versus_scripts.py grid --data datasets/bnci2015_004   (without it, a stand-in)
"""

import argparse
import tempfile
import time
import warnings
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from measure import EXPERIMENTS, hardware
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from scipy import signal
from sklearn.cross_decomposition import CCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest, mutual_info_classif
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from bciexp import run_experiment
from bciexp.datasets import get_dataset
from bciexp.datasets.simulated.stand_in_files import write_stand_in
from bciexp.paradigms import SSVEP, MotorImagery
from bciexp.steps import FBCCA

GRID = EXPERIMENTS / "papers/mental_tasks.yaml"
BANDS = [(5, 15), (6, 14), (10, 20), (14, 22), (22, 30), (30, 38), (8, 18), (18, 28)]


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def band_pass(X, band):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=256, output="sos"), X)


def fbcca(data: Path) -> None:
    X, _, _ = SSVEP().get_data(get_dataset("kalunga2016", root=data), subjects="1-2")
    time_s, frequencies = np.arange(X.shape[-1]) / 256, (13, 17, 21)
    waves = [
        np.array([f(2 * np.pi * k * hz * time_s) for k in (1, 2, 3) for f in (np.sin, np.cos)]).T
        for hz in frequencies
    ]

    def loop(trials, **options):
        found = np.empty((len(trials), len(BANDS), len(waves)))
        for b, band in enumerate(BANDS):
            for (n, trial), (f, wave) in product(
                enumerate(band_pass(trials, band)), enumerate(waves)
            ):
                ours, theirs = CCA(1, **options).fit_transform(trial.T, wave)
                found[n, b, f] = np.corrcoef(ours.T, theirs.T)[0, 1]
        return found.reshape(len(trials), -1)

    flickers = [(str(hz), hz) for hz in frequencies]
    step = FBCCA(bands=BANDS, features="extended", frequencies=flickers, sfreq=256)
    theirs, expected = timed(lambda: loop(X))
    ours, found = timed(lambda: step.transform(X)[:, : expected.shape[1]])
    print(f"{len(X)} trials: scikit-learn {theirs:.2f} s, bciexp {ours:.3f} s")
    print(f"speed-up {theirs / ours:.1f}")
    print(f"largest difference: {np.abs(found - expected).max():.1e}")
    exact = loop(X[:10], tol=1e-14, max_iter=100_000)
    print(
        f"with scikit-learn run to convergence, 10 trials: {np.abs(found[:10] - exact).max():.1e}"
    )


def grid(data: Path) -> None:
    """The peer refits on 3 splits of one pair. pyRiemann has no TRCSP, so its CSP stands for it."""
    dataset = get_dataset("bnci2015_004", root=data)
    subject = dataset.subjects()[0]
    X, y, _ = MotorImagery(classes=["word", "feet"], band=(8, 30)).get_data(dataset, subject)
    edges = [8, 12, 16, 20, 24, 28, 30]
    # The peer is spared the filter bank, which a careful script would run once.
    bank = np.stack([band_pass(X, band) for band in pairwise(edges)], axis=1)
    per_band = [
        make_pipeline(FunctionTransformer(lambda X, b=b: X[:, b]), Covariances(), CSP(4))
        for b in range(bank.shape[1])
    ]
    csp = X, [Covariances(), CSP(6)]
    features = [csp, csp, (bank, [make_union(*per_band), SelectKBest(mutual_info_classif, k=4)])]
    models = [LinearDiscriminantAnalysis(), KNeighborsClassifier(1), SVC(kernel="linear"), SVC()]
    splits = list(StratifiedShuffleSplit(3, test_size=0.3, random_state=0).split(y, y))

    def refit():
        for (trials, steps), model, (train, test) in product(features, models, splits):
            make_pipeline(*steps, model).fit(trials[train], y[train]).score(trials[test], y[test])

    theirs = timed(refit)[0] / len(splits) * 100 * 10
    with tempfile.TemporaryDirectory() as folder:
        options = {"data": data, "out": folder, "tracking": folder, "jobs": 1, "cache": False}
        only = [f"dataset.subjects={subject}", "controls=false"]
        ours, results = timed(lambda: run_experiment(GRID, overrides=only, **options))
    print(f"{results.about['n_trials']} trials of one user{' (simulated)' * dataset.simulated}")
    print(f"{len(results.scores)} fits: pyRiemann {theirs:.0f} s (scaled up), bciexp {ours:.1f} s")
    print(f"speed-up {theirs / ours:.1f}, with bciexp's reading, tables and MLflow included")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fbcca", "grid"])
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore")
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        if options.part == "fbcca":
            fbcca(options.data or Path("datasets/kalunga2016"))
        else:
            if options.data is None:
                write_stand_in("bnci2015_004", Path(folder))
            grid(options.data or Path(folder))


if __name__ == "__main__":
    main()
