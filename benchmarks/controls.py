"""What the controls cost, how often they cry wolf, and whether they find what is planted.

python benchmarks/controls.py cost --data datasets/physionet
python benchmarks/controls.py alarms
python benchmarks/controls.py planted
python benchmarks/controls.py seeds
"""

import argparse
import logging
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from measure import EXPERIMENTS, as_in_moabb, cold, hardware, in_turns
from planted import SHORTCUTS, Planted
from scipy.stats import ttest_rel

from bciexp import BciexpError, Results, run_experiment
from bciexp.datasets import from_arrays
from bciexp.results.reliance import open_shortcuts

FROM_THE_CUE = {"window": [0, 3], "causal": False}
EVALUATIONS = [
    {"name": "within_subject", "by": "trial"},
    "loso",
    {"name": "within_subject", "by": "run"},
    "chronological",
    {"name": "subsampling", "repeats": 5, "by": "trial"},
]


def run(experiment: dict) -> Results:
    logging.getLogger("bciexp").setLevel(logging.ERROR)
    return run_experiment(experiment, jobs=1, tracking=False, cache=False)


def offered_shortcuts(results: Results) -> list[str]:
    return [row["control"] for row in open_shortcuts(results.controls, results.reliance)]


def over(function: Callable[..., dict], cases: Sequence[tuple], jobs: int) -> pd.DataFrame:
    return pd.DataFrame(Parallel(jobs)(delayed(function)(*case) for case in cases))


def cost(options: argparse.Namespace) -> None:
    """The four pipelines of versus_moabb.py, as whole processes from cold. The sides take turns."""

    def seconds(evaluation: str, controls: str) -> float:
        arguments = ["run", EXPERIMENTS / "physionet_left_right.yaml", "--out", "out"]
        arguments += ["--data", options.data.resolve(), "--jobs", options.jobs]
        arguments += ["--set", "pipelines=[csp_lda, csp_svm, csp_knn, ts_lr]"]
        arguments += ["--set", as_in_moabb(evaluation), "--set", f"controls={controls}"]
        return cold(arguments).seconds

    for evaluation in ("within_subject", "loso"):
        table = in_turns(partial(seconds, evaluation), ("false", "true"), options.count or 21)
        ratios = table["true"] / table["false"]
        print(
            f"{evaluation}: {table['false'].median():.1f} s without, {table['true'].median():.1f} "
            f"s with; ratio {ratios.median():.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )


def alarm(seed: int) -> dict:
    """An experiment of a random shape, with real imagery from the cue on or with no signal."""
    rng = np.random.default_rng(seed)
    evaluation, effect = EVALUATIONS[seed % len(EVALUATIONS)], rng.choice([0, 0.3, 0.6])
    dataset = Planted(
        eog=rng.random() < 0.5,
        n_subjects=int(rng.choice([2, 4, 8] if evaluation == "loso" else [1, 2, 4, 8])),
        runs_per_session=int(rng.choice([2, 3])),
        trials=int(rng.choice([8, 20])),
        effect=effect,
        seed=seed,
    )
    pipelines = ["csp_lda", "aligned_csp_lda", "slow_wave_lda"]
    experiment = {"dataset": dataset, "paradigm": FROM_THE_CUE, "evaluation": evaluation}
    results = run(experiment | {"pipelines": pipelines})
    assert not results.tracebacks and results.controls["score"].count() == 6
    warned = {name: name in offered_shortcuts(results) for name in SHORTCUTS.values()}
    return warned | {
        "any shortcut": any(warned.values()),
        "any pipeline said to lean": results.reliance["leans"].any(),
        "cue above chance, but lasting": results.reliance["finding"].eq("lasts like imagery").any(),
    }


def alarms(options: argparse.Namespace) -> None:
    table = over(alarm, [(seed,) for seed in range(options.count or 100)], options.jobs)
    print(f"Of {len(table)} simulated experiments without a shortcut:\n{table.sum().to_string()}")


def finding(shortcut: str, evaluation: str, seed: int) -> dict:
    dataset = Planted(shortcut, effect=0.3, seed=seed)
    experiment = {"dataset": dataset, "paradigm": FROM_THE_CUE, "pipelines": ["csp_lda"]}
    shuffled = {"name": evaluation, "by": "trial"} if evaluation == "within_subject" else evaluation
    try:
        is_found = SHORTCUTS[shortcut] in offered_shortcuts(
            run(experiment | {"evaluation": shuffled})
        )
    except BciexpError:  # a class that lies in one run is refused
        is_found = shortcut == "run"
    return {"planted": shortcut, "evaluation": evaluation, "found": is_found}


def planted(options: argparse.Namespace) -> None:
    cases = product(SHORTCUTS, ["within_subject", "loso"], range(count := options.count or 10))
    table = over(finding, list(cases), options.jobs)
    print(f"Found, of {count} simulated experiments of 4 subjects with 40 trials each:")
    print(table.pivot_table("found", "planted", "evaluation", "sum", sort=False).to_string())


def twins(n_seeds: int, seed: int) -> dict:
    """An undertrained MLP against itself, whose inputs come in another order."""
    rng, labels = np.random.default_rng(seed), np.tile([0, 1], 12 * 40)
    X = rng.normal(size=(len(labels), 8, 32)) * (1 + 0.4 * np.eye(8)[labels])[..., None]
    names = [f"E{number}" for number in range(8)]
    subjects = np.repeat(np.arange(12), 80)
    dataset = from_arrays(X, labels, sfreq=32, channels=names, subjects=subjects, simulated=True)
    network = {"sklearn.neural_network.MLPClassifier": {"hidden_layer_sizes": [8], "max_iter": 15}}
    features = ["moabb.pipelines.features.LogVariance", "scaler", network]
    orders = {name: rng.permutation(names).tolist() for name in "ab"}
    pipelines = {
        name: {"steps": [{"channels": {"keep": order}}, *features], "seeds": n_seeds}
        for name, order in orders.items()
    }
    evaluation = {"name": "cross_subject", "folds": 2}
    experiment = {"dataset": dataset, "paradigm": {"band": None}, "evaluation": evaluation}
    with warnings.catch_warnings(action="ignore"):
        results = run(experiment | {"pipelines": pipelines, "seed": 10 * seed, "controls": False})
    [pair] = results.comparisons.to_dict("records")
    means = results.scores.pivot_table("accuracy", "subject", "pipeline")
    return {
        "seeds": n_seeds,
        "p < 0.05 over subjects alone": ttest_rel(means["a"], means["b"]).pvalue < 0.05,
        "p < 0.05": pair["p"] < 0.05,
        "called clear": pair["clear"],
    }


def seeds(options: argparse.Namespace) -> None:
    count = options.count or 200
    table = over(twins, list(product([1, 2, 3, 5], range(count))), options.jobs)
    print(f"Share of {count} simulated pairs of equal pipelines:")
    print(table.groupby("seeds").mean().to_string())


def main() -> None:
    parts = {part.__name__: part for part in (cost, alarms, planted, seeds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=Path("datasets/physionet"))
    parser.add_argument("--count", type=int, help="of pairs of launches, or of simulations")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print(hardware())
    parts[options.part](options)


if __name__ == "__main__":
    main()
