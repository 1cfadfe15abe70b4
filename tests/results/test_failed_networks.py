"""Which networks the verdict says have learnt nothing, and which it does not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bciexp.evaluation.metrics import metrics
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.comparisons import Comparison
from bciexp.results.overall_verdict import OverallVerdict
from bciexp.results.tables import empty_table
from bciexp.results.verdict import Verdict
from tests.support.comparisons import UNCHECKED, in_full

ALIKE = {"band": "[8, 32]", "window": "[0, 3]", "causal": False, "target_use": "none"}
NOTHING = "learnt nothing: it is no better than chance on the test trials"


def right_in(*shares):
    """Make a decoder that gets this share of each class right; one share, or one per subject."""

    def class_scores(codes, n_classes, subject):
        predicted = codes.copy()
        for code in range(n_classes):
            rows = np.flatnonzero(codes == code)
            wrong = rows[round(shares[subject % len(shares)] * len(rows)) :]
            predicted[wrong] = (code + 1 + np.arange(len(wrong)) % (n_classes - 1)) % n_classes
        return np.eye(n_classes)[predicted]

    return class_scores


def one_class(codes, n_classes, subject):
    return np.eye(n_classes)[np.zeros_like(codes)]


def misplaced_threshold(codes, n_classes, subject):
    return 0.9 * one_class(codes, n_classes, subject) + 0.1 * np.eye(n_classes)[codes]


def verdict_on(
    decoders,
    *,
    class_sizes=(22, 22),
    n_subjects=2,
    n_seeds=1,
    metric="accuracy",
    losses=None,
    bands=None,
    shuffled=False,
):
    """Score decoders on one fold per subject. Those named ``net...`` are neural."""
    n_classes = len(class_sizes)
    codes = np.repeat(range(n_classes), class_sizes)
    trials = {"session": "1", "run": "1", "trial": range(len(codes)), "label": codes}
    scores, predictions, curves = [], [], []
    for name, decoder in decoders.items():
        for seed, subject in np.ndindex(n_seeds, n_subjects):
            class_scores = decoder(codes, n_classes, subject)
            predicted = class_scores.argmax(axis=1)
            fold = {"pipeline": name, "subject": subject, "seed": seed, "fold": 0}
            fold["split_id"] = str(subject)
            sizes = {"session": "1", "error": "", "n_train": 99, "n_test": len(codes)}
            scores.append(fold | sizes | metrics(codes, predicted, class_scores))
            predictions.append(pd.DataFrame(fold | trials | {"predicted": predicted}))
            if name in (losses or {}):
                curves.append(pd.DataFrame(fold | {"epoch": [20, 40], "train_loss": losses[name]}))
    table = pd.concat(predictions, ignore_index=True)
    comparison = Comparison(
        all_scores=pd.DataFrame(scores),
        predictions_of=lambda name: table[table["pipeline"] == name],
        guessing=1 / n_classes,
        majority=max(class_sizes) / len(codes),
        wanted_metric=metric,
    )
    traits = {
        name: ALIKE
        | {"family": "neural" if name.startswith("net") else "classical"}
        | {"band": (bands or {}).get(name, ALIKE["band"]), "uses_unlabelled_test": False}
        for name in decoders
    }
    return Verdict(
        comparison=comparison,
        traits=traits,
        shortcuts=UNCHECKED,
        curves=pd.concat(curves) if curves else empty_table(),
        shuffled=shuffled,
    )


def beside_csp(network, **options):
    return verdict_on({"csp": right_in(0.95), "net": network}, **options)


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (right_in(0.5), {}),
        (right_in(0.5), {"n_subjects": 1}),
        (right_in(0.25), {"class_sizes": [12] * 4}),
        (right_in(0.55), {"n_seeds": 10}),  # ten times the trials would be above chance
        (one_class, {}),
        (one_class, {"class_sizes": (100, 20)}),
        (one_class, {"class_sizes": (100, 20), "metric": "roc_auc"}),
    ],
)
def test_a_network_at_chance_has_learnt_nothing(network, options):
    assert f"net {NOTHING}" in in_full(beside_csp(network, **options))


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (right_in(1, 0.85), {}),  # its interval over subjects includes chance
        (right_in(0.55), {"n_subjects": 40}),
        (right_in(0.9, *[0.5] * 19), {"n_subjects": 20}),
        (right_in(0.7), {"class_sizes": (100, 20)}),  # below the share of the commonest class
        (misplaced_threshold, {"metric": "roc_auc"}),
        (misplaced_threshold, {}),
        (right_in(0.5), {"class_sizes": (4, 4)}),
        (right_in(0.5), {"class_sizes": (4, 4), "n_seeds": 10}),
        (right_in(0.5), {"shuffled": True}),
    ],
)
def test_a_network_is_not_blamed_if_it_learnt_or_the_trials_cannot_tell(network, options):
    assert not beside_csp(network, **options).failed_networks


def test_only_a_network_is_blamed_and_only_where_there_was_something_to_learn():
    assert not verdict_on({"csp": right_in(0.55), "net": right_in(0.3)}).failed_networks
    assert not verdict_on({"csp": right_in(0.64), "net": right_in(0.3)}).failed_networks
    assert not verdict_on({"net": right_in(0.5)}).failed_networks
    assert not verdict_on({"csp": right_in(0.5), "net": right_in(0.95)}).failed_networks


@pytest.mark.parametrize(("signal", "least", "most"), [(0, 30, 40), (0.8, 0, 1)])
def test_it_finds_most_guessing_networks_and_hardly_any_weak_one(signal, least, most):
    rng = np.random.default_rng(0)

    def noisy(codes, n_classes, subject):
        evidence = signal * (codes - 0.5) + rng.normal(size=len(codes))  # 0.8 gets 66% right
        return np.column_stack([-evidence, evidence])

    assert least <= sum(bool(beside_csp(noisy).failed_networks) for _ in range(40)) <= most


@pytest.mark.parametrize("bands", [None, {"net": "unfiltered"}, {"mdm": "unfiltered"}])
def test_without_a_network_that_learnt_the_families_are_not_compared(bands):
    decoders = {"csp": right_in(0.95), "mdm": right_in(0.8), "net": right_in(0.5)}
    verdict = verdict_on(decoders, bands=bands)
    text = in_full(verdict)
    assert f"{NOTHING}, so nothing here says whether classical or neural" in text
    assert (
        "Classical against" not in text
        and "the neural" not in text
        and "No two pipelines" not in text
    )
    assert "net" in verdict.comparison.unit_scores


def test_a_network_that_learnt_stands_for_the_family():
    decoders = {"csp": right_in(0.95), "net": right_in(0.5), "net_wide": right_in(0.8)}
    text = in_full(verdict_on(decoders, bands={"net_wide": "unfiltered"}))
    assert f"net {NOTHING}, and does not stand for the networks." in text
    assert "the neural net_wide (" in text and "the neural net (" not in text


@pytest.mark.parametrize(
    ("losses", "class_sizes", "cause"),
    [
        ([0.69, 0.52], (22, 22), "underfitted"),
        ([0.05, 0.04], (22, 22), "overfitted"),  # it fell before it was first recorded
        ([0.7, 0.4], (22, 22), "unknown"),
        ([0.6, 0.2], (400, 20), "unknown"),  # the class proportions alone give 0.19
    ],
)
def test_the_training_loss_gives_the_cause(losses, class_sizes, cause):
    verdict = beside_csp(right_in(0.5), losses={"net": losses}, class_sizes=class_sizes)
    assert verdict.failed_networks == {"net": cause}


def test_each_of_several_networks_gets_its_own_cure():
    decoders = {"csp": right_in(0.95), "net_a": right_in(0.5), "net_b": right_in(0.45)}
    losses = {"net_a": [0.7, 0.69], "net_b": [0.3, 0.01]}
    verdict = verdict_on(decoders, losses=losses)
    failure, *_ = verdict.details()
    assert verdict.lines()[1] == "net_a and net_b learnt nothing."  # so to beat them is no merit
    assert failure.startswith("net_a and net_b learnt nothing: they are no better than chance")
    assert "The training loss of net_a stayed high, so train for longer. net_b fitted" in failure


def test_over_several_datasets_it_names_those_on_which_a_network_failed():
    shares = {"a": 0.5, "b": 0.9, "c": 0.45}
    verdicts = {name: beside_csp(right_in(share)) for name, share in shares.items()}
    across = AcrossDatasets({name: verdict.comparison for name, verdict in verdicts.items()})
    failure, *_ = OverallVerdict(across, verdicts).details()
    assert failure.startswith(f"On a and c, net {NOTHING}") and across.ranked == ["csp", "net"]


@pytest.mark.parametrize(("second_pair_share", "has_failed"), [(0.5, True), (0.8, False)])
def test_a_network_that_learnt_one_class_pair_has_learnt(second_pair_share, has_failed):
    verdicts = {
        "a vs b": beside_csp(right_in(0.5)),
        "a vs c": beside_csp(right_in(second_pair_share)),
    }
    pairs = {pair: verdict.comparison for pair, verdict in verdicts.items()}
    comparison = replace(
        pairs["a vs b"],
        all_scores=pd.concat(each.scores.assign(classes=pair) for pair, each in pairs.items()),
        predictions_of=lambda name: pd.concat(
            each.predictions(name).assign(classes=pair) for pair, each in pairs.items()
        ),
    )
    assert bool(replace(verdicts["a vs b"], comparison=comparison).failed_networks) == has_failed
