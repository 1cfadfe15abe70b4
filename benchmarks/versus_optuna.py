"""A nested channel search in bciexp, beside two scripts: whole processes, from cold, with one job.

python benchmarks/versus_optuna.py --data datasets/physionet
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measure import EXPERIMENTS, ONE_THREAD, cold, hardware, measure

PEER = Path(__file__).resolve().with_name("search_peer.py")
ONLY = ["pipelines=[tuned_channels_csp_lda]", "tuning.objectives=accuracy", "controls=false"]
ONLY += ["paradigm.causal=false", "paradigm.window=[0, 3]"]  # as the peers have them
N_SUBJECTS = 16
N_REFITTED = 12  # search trials of the slow peer, whose 800 would take half an hour


def ours(data: Path, jobs: int, folder: Path) -> float:
    """With its journals, its MLflow run and its report."""
    arguments = ["run", EXPERIMENTS / "physionet_channels.yaml", "--data", data, "--jobs", jobs]
    return cold([*arguments, "--out", "out", *(f"--set={one}" for one in ONLY)], folder).seconds


def peer(way: str, data: Path, subsets: list[list[list[str]]]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        Path(name, "subsets.json").write_text(json.dumps(subsets))
        command = [sys.executable, PEER, way, data, "subsets.json", N_SUBJECTS]
        cost = measure(command, Path(name), os.environ | ONE_THREAD, memory=False)
        return json.loads(Path(name, "peer.json").read_text()) | {"seconds": cost.seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("datasets/physionet"))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    data, rows = options.data.resolve(), []
    print(hardware())
    for _ in range(options.repeats):
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as two:
            alone = ours(data, 1, Path(one))
            search = pd.read_csv(Path(one, "out/search.csv"))
            accuracy = pd.read_csv(Path(one, "out/summary.csv"))["accuracy"][0]
            folds = search.groupby("split_id", sort=False)["channels"]
            subsets = [own.str.split().tolist() for _, own in folds]
            slicing = peer("slicing", data, subsets)
            rows.append(
                {
                    "bciexp, s": alone,
                    "slicing, s": slicing["seconds"],
                    "bciexp, ms a trial": 1000 * alone / len(search),
                    "slicing, ms a trial": 1000 * slicing["seconds"] / len(search),
                    "speed-up": slicing["seconds"] / alone,
                    "bciexp with 2 jobs, s": ours(data, 2, Path(two)),
                }
            )
    table = pd.DataFrame(rows).agg(["median", "min", "max"]).T
    print(table.round(2).to_string())
    print(f"{len(search)} search trials of {search['n_channels'].mean():.1f} channels on average")
    print(f"held-out accuracy: bciexp {accuracy:.3f}, slicing {slicing['accuracy']:.3f}")
    spread = [subset for own in subsets for subset in own][:: len(search) // N_REFITTED]
    slow = 1000 * peer("refitting", data, [spread])["search_s"] / len(spread)
    speed_up = slow / table["median"]["bciexp, ms a trial"]
    print(f"refitting, without its start: {slow:.0f} ms a trial, speed-up {speed_up:.0f}")


if __name__ == "__main__":
    main()
