"""Today's code beside a release, which is taken from git.

python benchmarks/versus_release.py predictions   every preset, with the release's defaults named
python benchmarks/versus_release.py time          each with its own defaults
python benchmarks/versus_release.py cost          the work that is timed beside MOABB and the script
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from measure import RELEASE, ROOT, Cost, checked_out, cold, hardware, in_turns

FLICKER = ["cca", "fbcca", "fbcca_svm", "torch_fbcca", "ecca", "ensemble_trca", "tdca"]
FLICKER += ["ssvep_mdm", "ssvep_ts_lr", "transfer_ssvep"]
EVOKED = ["xdawn_ts_lr", "xdawn_lda", "erp_mdm"]
SLOW = ["entropy_anfc"]
# Their random draws differ from the release's, and so do their labels.
NETWORKS = ["eegnet", "fast_eegnet", "shallow_convnet", "csp_net", "fbcsp_net"]
NETWORKS += ["transfer_net", "transfer_ensemble"]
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
    quick = [name for name in presets.split() if name not in FLICKER + EVOKED + SLOW + NETWORKS]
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
        print(f"{evaluation}: {comparison(table)}", flush=True)


def cost(release: Path, data: Path, folder: Path) -> None:
    shared = {"dataset": physionet(data, "1-16"), "paradigm": IMAGERY, "controls": False}
    baselines = shared | {"pipelines": ["csp_lda", "csp_svm", "csp_knn", "ts_lr"]}
    search = shared | {"pipelines": ["tuned_channels_csp_lda"], "tuning": {"trials": 50}}
    experiments = {
        "within subject": (
            baselines | {"evaluation": {"name": "within_subject", "by": "trial"}},
            2,
        ),
        "LOSO": (baselines | {"evaluation": "loso"}, 2),
        "channel search": (search | {"evaluation": "loso"}, 1),
    }

    def measured(experiment: dict, jobs: int, side: str, *, memory: bool = False) -> Cost:
        place = Path(tempfile.mkdtemp(dir=folder))
        (place / "experiment.yaml").write_text(json.dumps(experiment))
        arguments = ["run", "experiment.yaml", "--out", "out", "--jobs", jobs]
        return cold(arguments, place, code=release if side == "release" else ROOT, memory=memory)

    for title, (experiment, jobs) in experiments.items():
        run = partial(measured, experiment, jobs)
        old_gb, new_gb = (run(side, memory=True).pss_mb / 1000 for side in ("release", "today"))
        table = in_turns(lambda side, run=run: run(side).seconds, ("release", "today"), 5)
        print(f"{title}: {comparison(table)}; {old_gb:.2f} GB, today {new_gb:.2f} GB", flush=True)


def comparison(seconds: pd.DataFrame) -> str:
    old, new = seconds[["release", "today"]].median()
    ratios = seconds["today"] / seconds["release"]
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
    return f"{old:.1f} s, today {new:.1f} s; ratio {ratios.median():.2f} ({spread})"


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
    parts = {"predictions": predictions, "time": time, "cost": cost}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--release", default=RELEASE, help="its commit")
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        release = checked_out(options.release, Path(folder, "code"))
        parts[options.part](release, options.data.resolve(), Path(folder))


if __name__ == "__main__":
    main()
