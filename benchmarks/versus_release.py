"""Today's code beside a release, which is taken from git.

python benchmarks/versus_release.py predictions   every preset, with the release's defaults named
python benchmarks/versus_release.py time          each with its own defaults
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from measure import RELEASE, ROOT, checked_out, cold, hardware, in_turns

FLICKER = ["cca", "fbcca", "fbcca_svm", "torch_fbcca", "ecca", "ensemble_trca", "tdca"]
FLICKER += ["ssvep_mdm", "ssvep_ts_lr", "transfer_ssvep"]
EVOKED = ["xdawn_ts_lr", "xdawn_lda", "erp_mdm"]
SLOW = ["eegnet", "shallow_convnet", "entropy_anfc"]
IMAGERY = {"classes": ["left_hand", "right_hand"], "window": [0, 3], "causal": False}


def launch(code: Path, experiment: dict, folder: Path) -> float:
    """Its tables go to folder/out."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "experiment.yaml").write_text(json.dumps(experiment))
    return cold(["run", "experiment.yaml", "--out", "out", "--jobs", 2], folder, code=code).seconds


def physionet(data: Path, subjects: str) -> dict:
    return {"name": "physionet", "subjects": subjects, "root": str(data / "physionet")}


def preset_experiments(release: Path, data: Path) -> dict[str, dict]:
    listing = "from bciexp.steps.presets import PRESETS; print(*PRESETS)"
    presets = subprocess.check_output([sys.executable, "-c", listing], cwd=release, text=True)
    quick = [name for name in presets.split() if name not in FLICKER + EVOKED + SLOW]
    shuffled, halves = (
        {"name": "within_subject", "by": "trial"},
        {"name": "cross_subject", "folds": 2},
    )
    kalunga = {"name": "kalunga2016", "subjects": "1-6", "root": str(data / "kalunga2016")}
    muse = {
        "name": "files",
        "root": str(data / "muse/p300"),
        "pattern": "{subject}/{session}/*.csv",
    }
    rows = {
        "within subject": (physionet(data, "1-2"), IMAGERY, shuffled, quick),
        "across subjects": (physionet(data, "1-6"), IMAGERY, halves, quick),
        "slow presets": (physionet(data, "1-4"), IMAGERY, halves, SLOW),
        "SSVEP": (kalunga, {"causal": False}, "loso", FLICKER),
        "P300": (muse, {"name": "erp", "causal": False}, "within_subject", EVOKED),
    }
    keys = "dataset", "paradigm", "evaluation", "pipelines"
    more = {"controls": False, "tuning": {"trials": 5}}
    return {title: dict(zip(keys, row, strict=True)) | more for title, row in rows.items()}


def predictions(release: Path, data: Path, folder: Path) -> None:
    for title, experiment in preset_experiments(release, data).items():
        tables = []
        for side, code in (("release", release), ("today", ROOT)):
            launch(code, experiment, folder / side / title)
            tables.append(pd.read_csv(folder / side / title / "out/predictions.csv"))
        report(title, *tables)


def time(release: Path, data: Path, folder: Path) -> None:
    def seconds(evaluation: str, side: str) -> float:
        experiment = {"dataset": physionet(data, "1-16"), "evaluation": evaluation}
        experiment["pipelines"] = ["csp_lda", "aligned_csp_lda", "ts_lr", "transfer_ts"]
        code = release if side == "release" else ROOT
        return launch(code, experiment, Path(tempfile.mkdtemp(dir=folder)))

    for evaluation in ("within_subject", "loso"):
        table = in_turns(partial(seconds, evaluation), ("release", "today"), 3)
        ratios = table["today"] / table["release"]
        print(
            f"{evaluation}: {table['release'].median():.1f} s, today {table['today'].median():.1f} "
            f"s; ratio {ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )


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
    parser.add_argument("part", choices=(parts := {"predictions": predictions, "time": time}))
    parser.add_argument("--release", default=RELEASE, help="its commit")
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        release = checked_out(options.release, Path(folder, "code"))
        parts[options.part](release, options.data.resolve(), Path(folder))


if __name__ == "__main__":
    main()
