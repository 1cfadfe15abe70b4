"""Today's code beside a release, which is taken from git: its predictions, and its speed.

python benchmarks/versus_release.py predictions --data datasets
python benchmarks/versus_release.py speed --data datasets
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Cost, hardware, measure

ROOT = Path(__file__).resolve().parents[1]
FOUR = ["csp_lda", "csp_svm", "csp_knn", "ts_lr"]
FLICKER = ["cca", "fbcca", "fbcca_svm", "torch_fbcca"]
SLOW = ["eegnet", "shallow_convnet", "entropy_anfc"]
IMAGERY = {"classes": ["left_hand", "right_hand"], "band": [8, 32], "window": [0, 3]}


def checked_out(commit: str, folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit, "bciexp"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def launch(code: Path, experiment: dict, data: Path, folder: Path) -> Cost:
    """`bciexp run` with an empty cache and a new MLflow store. Its tables go to folder/out."""
    folder.mkdir(parents=True)
    (folder / "experiment.yaml").write_text(json.dumps(experiment))
    command = [sys.executable, "-m", "bciexp", "run", "experiment.yaml", "--out", "out"]
    command += ["--data", str(data.resolve() / experiment["dataset"]["name"]), "--jobs", "2"]
    command += ["--set", "controls=false"] * (code == ROOT)  # the release has none
    environment = os.environ | {"PYTHONPATH": str(code), "BCIEXP_CACHE": str(folder / "cache")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    return measure(command, folder, environment)


def physionet(subjects: str, evaluation: object, pipelines: list[str]) -> dict:
    dataset = {"name": "physionet", "subjects": subjects}
    return {
        "dataset": dataset,
        "paradigm": IMAGERY,
        "evaluation": evaluation,
        "pipelines": pipelines,
    }


def preset_experiments(release: Path) -> dict[str, dict]:
    listing = "from bciexp.steps.presets import PRESETS; print(*PRESETS)"
    presets = subprocess.check_output([sys.executable, "-c", listing], cwd=release, text=True)
    quick = [name for name in presets.split() if name not in FLICKER + SLOW]
    return {
        "within subject": physionet("1-16", "within_subject", quick),
        "across subjects": physionet("1-16", {"name": "cross_subject", "folds": 4}, quick),
        "slow presets": physionet("1-6", {"name": "cross_subject", "folds": 2}, SLOW),
        "SSVEP": {
            "dataset": {"name": "kalunga2016", "subjects": "1-6"},
            "paradigm": {"classes": ["13", "17", "21"], "band": [5, 45], "window": [1, 5]},
            "evaluation": "loso",
            "pipelines": FLICKER,
        },
    }


def predictions(release: Path, options: argparse.Namespace, folder: Path) -> None:
    for title, experiment in preset_experiments(release).items():
        tables = []
        for side, code in (("release", release), ("today", ROOT)):
            launch(code, experiment, options.data, folder / side / title)
            tables.append(pd.read_csv(folder / side / title / "out/predictions.csv"))
        report(title, *tables)


def report(title: str, old: pd.DataFrame, new: pd.DataFrame) -> None:
    trials = ["pipeline", "subject", "run", "trial", "split_id"]
    assert old[trials].equals(new[trials])
    gaps = (old.filter(like="score_") - new.filter(like="score_")).abs().max(axis=1)
    found = pd.DataFrame({"same": old["predicted"] == new["predicted"], "gap": gaps})
    table = found.groupby(old["pipeline"], sort=False).agg(
        trials=("same", "size"), same_label=("same", "sum"), largest_score_gap=("gap", "max")
    )
    print(f"\n{title}\n{table.to_string()}", flush=True)


def speed(release: Path, options: argparse.Namespace, folder: Path) -> None:
    for evaluation in ("within_subject", "loso"):
        experiment, costs = physionet("1-16", evaluation, FOUR), {release: [], ROOT: []}
        # The first round compiles the source and is left out. The two sides take turns to start.
        for repeat in range(options.repeats + 1):
            for code in list(costs)[:: 1 if repeat % 2 else -1]:
                place = folder / f"{evaluation}-{repeat}-{code.name}"
                costs[code].append(launch(code, experiment, options.data, place))
        old, new = (np.array(own[1:]) for own in costs.values())
        ratios = new[:, 0] / old[:, 0]
        print(
            f"{evaluation}: release {np.median(old[:, 0]):.1f} s, {np.median(old[:, 1]):.0f} MB; "
            f"today {np.median(new[:, 0]):.1f} s, {np.median(new[:, 1]):.0f} MB; time ratio "
            f"{np.median(ratios):.3f} ({ratios.min():.3f} to {ratios.max():.3f})",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["predictions", "speed"])
    parser.add_argument("--release", default="6ea0ecd", help="its commit")
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        release = checked_out(options.release, Path(folder, "code"))
        (predictions if options.what == "predictions" else speed)(release, options, Path(folder))


if __name__ == "__main__":
    main()
