"""Today's predictions beside those of a release, which is taken from git.

python benchmarks/versus_release.py --data datasets
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measure import RELEASE, ROOT, checked_out, cold, hardware

FLICKER = ["cca", "fbcca", "fbcca_svm", "torch_fbcca"]
SLOW = ["eegnet", "shallow_convnet", "entropy_anfc"]
IMAGERY = {"classes": ["left_hand", "right_hand"], "band": [8, 32], "window": [0, 3]}


def launch(code: Path, experiment: dict, data: Path, folder: Path) -> None:
    """Its tables go to folder/out."""
    folder.mkdir(parents=True)
    (folder / "experiment.yaml").write_text(json.dumps(experiment))
    arguments = ["run", "experiment.yaml", "--out", "out", "--jobs", 2]
    arguments += ["--data", data.resolve() / experiment["dataset"]["name"]]
    arguments += ["--set", "controls=false"] if code == ROOT else []  # the release has none
    cold(arguments, folder, code=code)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=RELEASE, help="its commit")
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        release = checked_out(options.release, Path(folder, "code"))
        predictions(release, options, Path(folder))


if __name__ == "__main__":
    main()
