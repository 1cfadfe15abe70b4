"""The transfer presets: their time, unequal classes, further adaptation, and why EEGNet fails.

python benchmarks/transfer.py time --data datasets/physionet
python benchmarks/transfer.py unequal --data datasets/physionet
python benchmarks/transfer.py adaptation --data datasets/physionet
python benchmarks/transfer.py eegnet --data datasets/physionet

All start from experiments/transfer.yaml, and --set changes it as for `bciexp run`.
"""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import EXPERIMENTS, cold, hardware, in_turns
from ruamel.yaml import YAML

from bciexp import Results, run_experiment
from bciexp.evaluation import Evaluation, Split
from bciexp.evaluation.across import LeaveOneSubjectOut
from bciexp.steps.presets import PRESETS

FILE = EXPERIMENTS / "transfer.yaml"
EXPERIMENT = YAML(typ="safe").load(FILE) | {"controls": False}


def run(options: argparse.Namespace, **changes: object) -> Results:
    logging.getLogger("bciexp").setLevel(logging.ERROR)
    flags = {"data": options.data, "overrides": options.set, "jobs": options.jobs}
    results = run_experiment(EXPERIMENT | changes, tracking=False, **flags)
    assert not results.tracebacks, results.tracebacks
    return results


def gains(after: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """From tables of subjects by pipelines: their means, and the change with its standard error."""
    change = after - before
    columns = {"before": before.mean(), "after": after.mean(), "change": change.mean()}
    return pd.DataFrame(columns | {"error": change.sem()}).round(3)


def time(options: argparse.Namespace) -> None:
    """Whole processes from cold, in turn."""

    def seconds(preset: str) -> float:
        changes = [*options.set, "controls=false", f"pipelines=[{preset}]"]
        arguments = ["run", FILE, "--jobs", options.jobs]
        arguments += ["--data", options.data.resolve()] if options.data else []
        arguments += [word for change in changes for word in ("--set", change)]
        return cold(arguments).seconds

    table = in_turns(seconds, ("ts_lr", "transfer_ts"), options.count or 7)
    ratios = table["transfer_ts"] / table["ts_lr"]
    print(table.median().round(1).to_string())
    print(f"ratio {ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})")


class ThreeToOne(Evaluation):
    """LOSO, and again with a third of one class's test trials, for each class."""

    def propose(self, table: pd.DataFrame, seed: int) -> Iterator[Split]:
        rng = np.random.default_rng(seed)
        for split in LeaveOneSubjectOut().propose(table, seed):
            yield replace(split, condition={"rare": "neither"})
            for name, rows in (classes := table.loc[split.test].groupby("label")):
                kept = round((len(split.test) - len(rows)) / (len(classes) - 1) / 3)
                dropped = rng.permutation(rows.index)[kept:]
                test = np.setdiff1d(split.test, dropped)
                yield replace(split, test=test, condition={"rare": name})


def unequal(options: argparse.Namespace) -> None:
    """Balanced accuracy on the same trials, adapted among equal classes and among unequal ones."""
    rows = run(options, evaluation=ThreeToOne()).predictions
    rows = rows.assign(after=rows["label"] == rows["predicted"])
    keys = ["pipeline", "subject", "session", "run", "trial"]
    equal = rows.query("rare == 'neither'").set_index(keys)["after"].rename("before")
    rows = rows.query("rare != 'neither'").join(equal, on=keys)
    recalls = rows.groupby(["pipeline", "subject", "rare", "label"])[["after", "before"]].mean()
    means = recalls.groupby(["subject", "pipeline"]).mean().unstack()
    print(gains(means["after"], means["before"]).to_string())


def adaptation(options: argparse.Namespace) -> None:
    """Each method against the preset without it. Networks are single ones, over some seeds."""
    ts = {"preset": "transfer_ts"}
    net = {"preset": "transfer_net", "seeds": options.count or 2, "set": {"network.votes": 1}}
    pipelines = {"ts": ts, "net": net, "self_training": ts | {"set": {"ridge.self_training": True}}}
    for how in ("batch_norm", "entropy"):
        pipelines[how] = net | {"set": net["set"] | {"network.adapt": how}}
    means = run(options, pipelines=pipelines).scores.pivot_table("accuracy", "subject", "pipeline")
    bases = {"self_training": "ts", "batch_norm": "net", "entropy": "net"}
    before = pd.DataFrame({name: means[base] for name, base in bases.items()})
    print(gains(means[list(bases)], before).to_string())


def eegnet(options: argparse.Namespace) -> None:
    """fast_eegnet by seed: untrained, as it is, and changed step by step into transfer_net."""
    *before, last = PRESETS["transfer_net"]["steps"]
    channels, resample, recentre, mirror = before
    plain = {"model": "FastEEGNet"}
    brief = plain | {"epochs": 30}
    whole = brief | {"validation": None}
    single = last["network"] | {"votes": 1}
    quick = {"network": single | plain}
    steps = {
        "untrained": ["align", {"network": whole | {"epochs": 1, "learning_rate": 1e-12}}],
        "as_it_is": ["align", {"network": brief}],
        "no_validation": ["align", {"network": whole}],
        "schedule": ["align", quick],
        "80_hz": [resample, "align", quick],
        "channels": [channels, resample, "align", quick],
        "recentre": [channels, resample, recentre, quick],
        "mirror": [channels, resample, recentre, mirror, quick],
        "log_power": [*before, {"network": single}],
    }
    pipelines = {name: {"steps": own, "seeds": options.count or 6} for name, own in steps.items()}
    results = run(options, pipelines=pipelines, evaluation={"name": "cross_subject", "folds": 4})
    means = results.scores.pivot_table("accuracy", "seed", "pipeline", sort=False)
    print(pd.concat([means, means.agg(["mean", "std"])]).round(3).to_string())
    curves = results.curves.query("kept").groupby("pipeline")
    print(curves[["epoch", "train_loss", "validation_accuracy"]].median().round(3).to_string())


def main() -> None:
    parts = {part.__name__: part for part in (time, unequal, adaptation, eegnet)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--count", type=int, help="of pairs of launches, or of seeds")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print(hardware())
    parts[options.part](options)


if __name__ == "__main__":
    main()
