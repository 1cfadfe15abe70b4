"""Builds the portfolios of `auto`, and judges them. DATA holds a folder for each dataset.

python benchmarks/portfolio.py build --data DATA        on PhysioNet and simulated imagery alone
python benchmarks/portfolio.py judge --data DATA        nested scores beside the fixed presets
python benchmarks/portfolio.py electrodes --data DATA   searched sets beside the anatomical ones
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import hardware

from bciexp import Results, run_experiment
from bciexp.datasets.simulated.sources import CAPS
from bciexp.paradigms.layout import Layout
from bciexp.tuning.auto import Auto
from bciexp.tuning.portfolios import Situation

CLASSES = ("left_hand", "right_hand")
IMAGERY = {"classes": list(CLASSES), "band": [8, 32], "window": [0.5, 3]}
IMAGERY_PRESETS = ["csp_lda", "aligned_csp_lda", "fbcsp_lda", "ts_lr", "mdm", "transfer_ts"]
SSVEP_PRESETS = ["cca", "fbcca", "fbcca_svm", "ssvep_ts_lr", "transfer_ssvep"]
ERP_PRESETS = ["xdawn_lda", "erp_mdm", "toeplitz_lda", "xdawn_ts_lr"]
MONTAGES = {
    "few": [["C3", "Cz", "C4"], ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4"]],
    "many": [[]],
}
POOL_SIZE = 48
N_CHOSEN = 9
# Several spans of time with four bands or with delays did well in scripts on the Graz data, whose
# people have far more trials than PhysioNet's. So the portfolio for few channels ends with these.
FOR_MANY_TRIALS = [{"bands": 4, "spans": 2}, {"spans": 2, "copies": 3}, {"bands": 4, "spans": 4}]
SUBJECTS_PER_TASK = 4


def run(options: argparse.Namespace, experiment: dict, **more: object) -> Results:
    quiet = {"controls": False} | experiment
    results = run_experiment(quiet, tracking=False, jobs=options.jobs, **more)
    assert not results.tracebacks, results.tracebacks
    return results


def physionet(options: argparse.Namespace) -> dict:
    return {"name": "physionet", "root": options.data / "physionet", "subjects": "1-16"}


def pool(electrodes: list[str], like: list[dict] | None) -> tuple[list[dict], dict[str, dict]]:
    """The default, every other model, and a seeded sample of the default's knobs."""
    situation = Situation(Layout(tuple(CAPS[64].split()), 160), CLASSES, n_train=1000)
    inherited = {"band": IMAGERY["band"], "window": IMAGERY["window"], "causal": True}
    space = Auto("auto", "imagery", inherited, recorded=situation, electrodes=electrodes)
    default, *tangents = space.points_of("tangent")
    others = [*space.points_of("csp"), *space.points_of("fbcsp")]
    order = np.random.default_rng(0).permutation(len(tangents))
    points = like or [default, *others, *(tangents[index] for index in order)][:POOL_SIZE]
    keys = {"channels": electrodes} if electrodes else {}
    return points, {str(n): space.entry(point) | keys for n, point in enumerate(points)}


def build(options: argparse.Namespace) -> None:
    """Add whichever candidate most improves the best rank so far, as a mean over the tasks.

    A task is the ROC AUC of four subjects under one evaluation and montage.
    """
    simulated = {"name": "simulated_mi", "n_channels": 64, "n_subjects": 4, "effect": 0.15}
    for kind, montages in MONTAGES.items():
        tasks, points = [], None
        for electrodes in montages[::-1]:  # what suits the larger montage suits the smaller
            points, pipelines = pool(electrodes, points)
            for dataset in (physionet(options), simulated):
                for evaluation in ("within_subject", "loso"):
                    experiment = {"dataset": dataset, "paradigm": IMAGERY, "evaluation": evaluation}
                    scores = run(options, experiment | {"pipelines": pipelines}).scores
                    group = (scores["subject"] - 1) // SUBJECTS_PER_TASK
                    tasks.append(scores.pivot_table("roc_auc", group, "pipeline"))
        ranks = pd.concat(tasks).rank(axis=1, ascending=False)
        chosen = ["0"]
        while len(chosen) < N_CHOSEN:
            best = ranks[chosen].min(axis=1)
            # The mean rank breaks ties.
            gains = ranks.clip(upper=best, axis=0).mean() + 1e-3 * ranks.mean()
            chosen.append(gains.drop(chosen).idxmin())
        print(f"For {kind} channels, from {len(points)} candidates on {len(ranks)} tasks:")
        for name in chosen:
            changed = {k: v for k, v in points[int(name)].items() if v != points[0].get(k)}
            print({"model": "tangent"} | changed, f"mean rank {ranks[name].mean():.0f}")
        for knobs in FOR_MANY_TRIALS if kind == "few" else ():
            print({"model": "tangent"} | knobs)


def cases(options: argparse.Namespace) -> dict[str, dict]:
    data = options.data
    graz = {
        "dataset": {"name": "files", "root": data / "graz2b"},
        "paradigm": IMAGERY | {"window": [0.5, 4]},
    }
    imagery = {"dataset": physionet(options), "paradigm": IMAGERY}
    networks = ["transfer_net", "transfer_ensemble"] * options.networks
    later_sessions = {"name": "chronological", "by": "session", "test_size": 0.4}
    muse = {"name": "files", "root": data / "muse/p300", "pattern": "{subject}/{session}/*.csv"}
    imagery_cases = {
        "graz, sessions 1-3 to 4-5": graz | {"evaluation": later_sessions},
        "graz, LOSO": graz | {"evaluation": "loso"},
        "physionet, LOSO": imagery | {"evaluation": "loso"},
        "physionet, within subject": imagery,
    }
    return {
        **{k: v | {"pipelines": networks + IMAGERY_PRESETS} for k, v in imagery_cases.items()},
        "kalunga, LOSO": {
            "dataset": {"name": "kalunga2016", "root": data / "kalunga2016", "subjects": "1-6"},
            "paradigm": {"name": "ssvep", "classes": ["13", "17", "21"], "window": [1, 5]},
            "evaluation": "loso",
            "pipelines": SSVEP_PRESETS,
        },
        "muse, P300": {
            "dataset": muse | {"events": {1: "nontarget", 2: "target"}},
            "paradigm": {"name": "erp", "classes": ["nontarget", "target"], "window": [0, 0.8]},
            "pipelines": ERP_PRESETS,
        },
    }


def judge(options: argparse.Namespace) -> None:
    """Each case's last preset is the default of `auto`."""
    for name, case in cases(options).items():
        if options.only not in name:
            continue
        start = time.perf_counter()
        auto = run(options, case | {"pipelines": ["auto"]}, cache=False, minutes=options.minutes)
        seconds = time.perf_counter() - start
        metric = auto.about["experiment"]["metric"]
        presets = run(options, case).summary.set_index("pipeline")[metric]
        [row] = auto.summary.to_dict("records")
        print(
            f"{name}, {metric}: auto {row[metric]:.3f}, its default {presets.iloc[-1]:.3f}, best "
            f"preset {presets.max():.3f} ({presets.idxmax()}); selection score "
            f"{row['selection_score']:.3f}, corrected {auto.search['corrected_score'].mean():.3f}; "
            f"{auto.search['trial'].max() + 1} candidates, {seconds:.0f} s",
            flush=True,
        )


def electrodes(options: argparse.Namespace) -> None:
    rest = {
        "transfer_ts": ["band_covariance", "recentre", "mirror", "log_map", "ridge"],
        "csp_lda": ["covariance", "csp", "lda"],
    }
    sizes, rows = [4, 8, 16], {}
    pipelines: dict[str, object] = {name: {"preset": name, "n_channels": sizes} for name in rest}
    for name, steps in rest.items():
        pipelines |= {f"{name}_{n}": [{"anatomical_channels": {"n": n}}, *steps] for n in sizes}
    for evaluation in ("loso", "within_subject"):
        experiment = {"dataset": physionet(options), "paradigm": IMAGERY, "evaluation": evaluation}
        scores = run(options, experiment | {"pipelines": pipelines}).summary.set_index("pipeline")
        for name in rest:
            rows[name, evaluation] = {
                (n, kind): scores["accuracy"][f"{name}_{n}{suffix}"]
                for n in sizes
                for kind, suffix in (("searched", "ch"), ("anatomical", ""))
            }
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string(), table.mean().round(3).to_string(), sep="\n")


def main() -> None:
    parts = {part.__name__: part for part in (build, judge, electrodes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=Path("datasets"))
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--only", default="", help="judge the cases with this in their name")
    parser.add_argument("--minutes", type=float, help="the budget of auto")
    parser.add_argument("--networks", action="store_true", help="with the presets that have one")
    options = parser.parse_args()
    logging.getLogger("bciexp").setLevel(logging.ERROR)
    print(hardware())
    parts[options.part](options)


if __name__ == "__main__":
    main()
