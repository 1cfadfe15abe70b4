"""A channel search in bciexp, beside Optuna around cross_val_score of a pyRiemann pipeline.

python benchmarks/versus_optuna.py --data datasets/physionet
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import optuna
from measure import hardware, measure
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from bciexp import tune_experiment
from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery

FILE = Path(__file__).resolve().parents[1] / "experiments/physionet_channels.yaml"
ONLY = ["pipelines=[tuned_channels_csp_lda]", "tuning.objectives=accuracy", "controls=false"]


def tune(data: Path, trials: int, folder: str) -> tuple[float, list[list[str]]]:
    """The seconds of a whole call, with a journal and an MLflow run per trial, and its subsets."""
    start = time.perf_counter()
    overrides = [*ONLY, f"tuning.trials={trials}"]
    found = tune_experiment(
        FILE, data=data, tracking=folder, jobs=1, overrides=overrides, cache=False
    )
    return time.perf_counter() - start, found.search["channels"].str.split().tolist()


def nested(data: Path, jobs: int) -> float:
    """The seconds of a whole process that runs 50 trials in each of 16 folds, from cold."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "bciexp", "run", str(FILE), "--data", str(data.resolve())]
        command += ["--jobs", str(jobs), "--tracking", "mlruns", *(f"--set={o}" for o in ONLY)]
        return measure(command, Path(folder), os.environ | {"BCIEXP_CACHE": folder}).seconds


def peer(data: Path, subsets: list[list[str]]) -> float:
    """Seconds per trial on the same subsets, with the trials and the study already in memory."""
    X, y, metadata = MotorImagery(window=(0, 3)).get_data(
        get_dataset("physionet", root=data), "1-16"
    )
    model = make_pipeline(Covariances("oas"), CSP(6), LinearDiscriminantAnalysis())

    def objective(trial: optuna.Trial) -> float:
        trial.suggest_int("size", 4, 24)
        kept = [metadata.attrs["channels"].index(name) for name in subsets[trial.number]]
        groups = metadata["subject"]
        return cross_val_score(model, X[:, kept], y, groups=groups, cv=GroupKFold(5)).mean()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize")
    start = time.perf_counter()
    with threadpool_limits(1):
        study.optimize(objective, n_trials=len(subsets))
    return (time.perf_counter() - start) / len(subsets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("datasets/physionet"))
    data = parser.parse_args().data
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        tune(data, 1, folder)  # imports, and the new MLflow store
        (short, _), (long, subsets) = tune(data, 1, folder), tune(data, 101, folder)
    theirs, alone = peer(data, subsets[::4]), nested(data, 1)
    print(f"mean subset: {np.mean([len(subset) for subset in subsets]):.1f} channels")
    for name, seconds in {
        "Optuna + cross_val_score": theirs,
        "bciexp tune, each further trial": (long - short) / 100,
        "bciexp run, the whole process over its 800 trials": alone / 800,
    }.items():
        print(f"{name}: {seconds * 1000:.1f} ms a trial, speed-up {theirs / seconds:.1f}")
    print(f"whole nested LOSO: {alone:.1f} s with 1 job, {nested(data, 2):.1f} s with 2")


if __name__ == "__main__":
    main()
