"""How often a lead between equal pipelines is called clear, and a guessing subject above chance.

python benchmarks/false_leads.py [--experiments 500] [--whole]

The data are simulated. Each pipeline is a linear classifier of features of its own, and all
pipelines' features are drawn in the same way, so none is better. `--whole` draws signals instead,
and sends each experiment through `run_experiment`, which takes some minutes.
"""

import argparse
import logging
from itertools import product

import numpy as np
import pandas as pd

from bciexp import run_experiment
from bciexp.datasets import from_arrays
from bciexp.results.comparisons import Comparison
from bciexp.results.guessing import Guessing

N_FEATURES = 6
# The distance between the classes that people have in common, and that which is each one's own.
SIGNALS = {"none": (0, 0), "personal": (0, 0.5), "weak": (0.2, 0.5), "strong": (0.5, 0.5)}


def features(rng, n_subjects, n_trials, signal):
    """Return features (n_subjects, n_trials, n_features), and labels of -1 or 1 (n_trials,)."""
    common, personal = SIGNALS[signal]
    labels = np.tile([-1, 1], n_trials // 2)
    patterns = common * rng.uniform(0, 2, (n_subjects, 1))
    patterns = patterns + personal * rng.normal(size=(n_subjects, N_FEATURES))
    noise = rng.normal(size=(n_subjects, n_trials, N_FEATURES))
    return labels[:, None] * patterns[:, None] / N_FEATURES**0.5 + noise, labels


def held_out_accuracies(X, labels):
    """Leave out each group of X (n_groups, n_trials, n_features) in turn, with least squares."""
    products, sums = X.mT @ X, X.mT @ labels[:, None]
    weights = np.linalg.solve(products.sum(axis=0) - products, sums.sum(axis=0) - sums)
    return (np.sign(X @ weights)[..., 0] == labels).mean(axis=1)


def false_leads(rng, n_experiments, n_subjects, n_trials, signal, n_pipelines=2):
    """Return the shares of LOSO experiments with a clear lead: by a plain t-test, and by ours."""
    found = []
    for _ in range(n_experiments):
        scores = pd.concat(
            pd.DataFrame(
                {"pipeline": str(pipeline), "subject": range(n_subjects), "error": ""}
                | {"accuracy": held_out_accuracies(*features(rng, n_subjects, n_trials, signal))}
            )
            for pipeline in range(n_pipelines)
        )
        settings = {
            "all_scores": scores.assign(split_id=scores["subject"]),
            "predictions_of": lambda _: pd.DataFrame(),
            "guessing": 0.5,
            "majority": 0.5,
            "reference": "0",
        }
        comparisons = (Comparison(**settings, trains_on_others=each) for each in (False, True))
        found.append([comparison.pairs["clear"].any() for comparison in comparisons])
    return np.mean(found, axis=0)


def false_subjects(rng, n_subjects, n_trials):
    """Return the shares of guessing subjects who are above chance in five folds: binomial, ours."""
    scores = [
        held_out_accuracies(*features(rng, 5, n_trials // 5, "none")).mean()
        for _ in range(n_subjects)
    ]
    trials = {"subject": 0, "session": 0, "run": 0, "trial": range(n_trials)}
    predictions = pd.DataFrame(trials | {"label": np.arange(n_trials) % 2})
    guesses = (
        Guessing.of(predictions, "accuracy", 0.5, is_cross_validated=each) for each in (False, True)
    )
    return [np.mean(np.array(scores) > each.thresholds()[0] + 1e-9) for each in guesses]


def whole_experiment(rng, n_subjects=9, n_trials=40):
    """Say whether the reference is clearly apart from `csp_lda` on either other set of channels."""
    labels = np.tile([0, 1], n_subjects * n_trials // 2)
    gains = 0.02 + 0.05 * rng.normal(size=(n_subjects, 12, 1)).repeat(n_trials, axis=0)
    X = rng.normal(size=(len(labels), 12, 64)) * np.exp(gains * labels[:, None, None])
    channels = [f"ch{number}" for number in range(12)]
    subjects = np.repeat(range(n_subjects), n_trials)
    dataset = from_arrays(X, labels, sfreq=64, channels=channels, subjects=subjects, simulated=True)
    experiment = {"dataset": dataset, "paradigm": {"band": None}, "evaluation": "loso"}
    pipelines = {
        name: {"preset": "csp_lda", "channels": channels[start::3], "set": {"csp.n_filters": 4}}
        for start, name in enumerate("abc")
    }
    experiment |= {"pipelines": pipelines, "reference": "a", "controls": False}
    results = run_experiment(experiment, tracking=False, cache=False, jobs=1)
    return results.comparisons["clear"].any(), results.summary["accuracy"].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=500)
    parser.add_argument("--whole", action="store_true")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    if arguments.whole:
        logging.disable()
        share, accuracy = np.mean([whole_experiment(rng) for _ in range(arguments.experiments)], 0)
        print(f"A planned comparison is clear in {share:.1%}. The mean accuracy is {accuracy:.3f}.")
        return
    print("subjects trials pipelines signal: plain t-test, bciexp")
    designs = [(4, 40, 2), (9, 200, 2), (16, 40, 4), (40, 40, 2)]
    for (n_subjects, n_trials, n_pipelines), signal in product(designs, SIGNALS):
        shares = false_leads(rng, arguments.experiments, n_subjects, n_trials, signal, n_pipelines)
        print(f"{n_subjects} {n_trials} {n_pipelines} {signal}: {shares[0]:.1%}, {shares[1]:.1%}")
    print("trials of a guessing subject: above chance by the binomial test, by bciexp")
    for n_trials in (40, 200, 600):
        plain, ours = false_subjects(rng, 10 * arguments.experiments, n_trials)
        print(f"{n_trials}: {plain:.1%}, {ours:.1%}")


if __name__ == "__main__":
    main()
