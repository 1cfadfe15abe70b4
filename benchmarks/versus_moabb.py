"""bciexp beside MOABB on PhysioNet: whole processes, with nothing cached and a new MLflow store.

python benchmarks/versus_moabb.py --data datasets/physionet
python benchmarks/versus_moabb.py --data datasets/physionet --evaluations loso --pipelines mdm fgmdm
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measure import EXPERIMENTS, ONE_THREAD, Cost, as_in_moabb, cold, hardware, measure

from bciexp.datasets import get_dataset

HERE = Path(__file__).resolve().parent
PIPELINES = ["csp_lda", "csp_svm", "csp_knn", "ts_lr"]


def run_moabb(
    evaluation: str, options: argparse.Namespace, folder: Path, memory: bool
) -> tuple[Cost, pd.Series]:
    # MOABB downloads any file that it does not find in its own layout.
    dataset = get_dataset("physionet", root=options.data)
    for subject in range(1, options.subjects + 1):
        own = folder / f"MNE-eegbci-data/files/eegmmidb/1.0.0/S{subject:03}"
        own.mkdir(parents=True)
        for run in dataset.runs(subject, ["left_hand", "right_hand"]):
            (own / f"S{subject:03}R{run.run:02}.edf").symlink_to(run.path.path.resolve())
    places = ("HOME", "MNE_DATA", "MNE_DATASETS_EEGBCI_PATH", "MOABB_RESULTS")
    # MOABB is several times slower with BLAS threads left on.
    environment = os.environ | ONE_THREAD | dict.fromkeys(places, str(folder))
    environment["MOABB_DOWNLOAD_PROVIDER"] = "upstream"
    arguments = [HERE / "moabb_peer.py", evaluation, options.subjects, options.jobs]
    arguments += options.pipelines
    cost = measure([sys.executable, *arguments], folder, environment, memory=memory)
    return cost, pd.read_csv(folder / "moabb.csv").groupby("pipeline")["score"].mean()


def run_bciexp(
    evaluation: str, options: argparse.Namespace, folder: Path, memory: bool
) -> tuple[Cost, pd.Series]:
    arguments = ["run", EXPERIMENTS / "physionet_left_right.yaml", "--out", "out"]
    arguments += ["--data", options.data.resolve(), "--jobs", options.jobs]
    arguments += ["--set", as_in_moabb(evaluation), "--set", f"pipelines={options.pipelines}"]
    arguments += ["--set", f"dataset.subjects=1-{options.subjects}", "--set", "controls=false"]
    cost = cold(arguments, folder, memory=memory)
    return cost, pd.read_csv(folder / "out/summary.csv", index_col="pipeline")["roc_auc"]


def pair(evaluation: str, options: argparse.Namespace, memory: bool) -> dict[str, tuple]:
    with tempfile.TemporaryDirectory() as theirs, tempfile.TemporaryDirectory() as ours:
        return {
            "MOABB": run_moabb(evaluation, options, Path(theirs), memory),
            "bciexp": run_bciexp(evaluation, options, Path(ours), memory),
            "warm cache": run_bciexp(evaluation, options, Path(ours), memory),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("datasets/physionet"))
    parser.add_argument("--subjects", type=int, default=16, help="how many, from the first")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--evaluations", nargs="+", default=["within_subject", "loso"])
    parser.add_argument("--pipelines", nargs="+", default=PIPELINES, help="run in one launch")
    parser.add_argument("--repeats", type=int, default=5, help="timed, after one for the memory")
    options = parser.parse_args()
    print(hardware())
    for evaluation in options.evaluations:
        first = pair(evaluation, options, memory=True)
        timed = [pair(evaluation, options, memory=False) for _ in range(options.repeats)] or [first]
        times = pd.DataFrame({side: own[0].seconds for side, own in runs.items()} for runs in timed)
        rows = {
            side: {"seconds": times[side].median(), "GB": cost.pss_mb / 1000, **auc}
            for side, (cost, auc) in first.items()
        }
        ratios = times["MOABB"] / times["bciexp"]
        print(f"\n{evaluation} (ROC AUC for each pipeline)")
        print(pd.DataFrame(rows).T.round(3).to_string())
        print(
            f"speed-up {ratios.median():.2f} ({min(ratios):.2f} to {max(ratios):.2f})", flush=True
        )


if __name__ == "__main__":
    main()
