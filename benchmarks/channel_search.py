"""Held-out accuracy of the ways to encode a channel subset, at 50 trials and 4 to 24 channels.

python benchmarks/channel_search.py choose --data datasets/physionet    simulated data, subjects 1-8
python benchmarks/channel_search.py confirm --data datasets/physionet   subjects 9-16, the default
"""

import argparse
from pathlib import Path
from typing import get_args

import pandas as pd

from bciexp import run_experiment
from bciexp.spec.searches import Encoding


def searched(encoding: str) -> list:
    subset = {"search": "subset", "min": 4, "max": 24, "encoding": encoding}
    return [{"channels": {"keep": subset}}, "covariance", "csp", "lda"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["choose", "confirm"])
    parser.add_argument("--data", type=Path, default=Path("datasets/physionet"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    physionet = {"name": "physionet", "root": options.data}
    if options.stage == "choose":
        simulated = {"name": "simulated_mi", "n_channels": 64, "sessions": 1, "trials": 12}
        datasets = {"simulated": simulated, "physionet 1-8": physionet | {"subjects": "1-8"}}
        tuned = {name: searched(name) for name in get_args(Encoding) if name != "uniform"}
    else:
        datasets = {"physionet 9-16": physionet | {"subjects": "9-16"}}
        tuned = {"tuned_channels_csp_lda": None}
    fixed = {"csp_lda": None, "anatomical": [{"anatomical_channels": {"n": 24}}, *searched("")[1:]]}
    samplers = {"tpe": fixed | tuned, "random": {"random subsets": searched("uniform")}}
    tables = [
        run_experiment(
            {
                "dataset": dataset,
                "paradigm": {"window": [0, 3] if "physionet" in name else None, "causal": False},
                "evaluation": {"name": evaluation}
                | ({} if evaluation == "loso" else {"by": "trial"}),
                "seed": seed,
                "pipelines": pipelines,
                "tuning": {"sampler": sampler},
            },
            tracking=False,
            jobs=options.jobs,
        ).scores.assign(case=f"{name}, {evaluation}")
        for name, dataset in datasets.items()
        for evaluation in ("within_subject", "loso")
        for seed in range(options.seeds)
        for sampler, pipelines in samplers.items()
    ]
    columns = ["accuracy", "selection_score", "n_channels"]
    subjects = (
        pd.concat(tables).groupby(["case", "pipeline", "subject"], sort=False)[columns].mean()
    )
    gain = subjects["accuracy"] - subjects["accuracy"].xs("csp_lda", level="pipeline")
    table = subjects.groupby(["case", "pipeline"], sort=False).mean()
    table[["gain", "gain_error"]] = gain.groupby(["case", "pipeline"]).agg(["mean", "sem"])
    print(table.round(3).to_string())
    print(table["accuracy"].groupby("pipeline").mean().round(3).to_string())


if __name__ == "__main__":
    main()
