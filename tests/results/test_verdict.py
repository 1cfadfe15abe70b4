"""The verdict on one dataset, and its details."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyClassifier

from bciexp.datasets import from_arrays
from bciexp.evaluation.controls.sequence import ORDER_UNKNOWN
from bciexp.report.methods import methods
from bciexp.results.reliance import (
    LEANS,
    LITTLE_SIGN,
    MAY_LAST,
    NO_SIGN,
    OUTSIDE_WINDOW,
    TOO_FEW_TRIALS,
    TOO_RARELY_WRONG,
)
from bciexp.results.shortcuts import Shortcuts
from bciexp.results.tables import controls_table, reliance_table
from tests.own_steps import LogPower
from tests.support import CHANNELS, noise_dataset, run, spec, write
from tests.support.comparisons import BASE, WOBBLE, comparison_of, in_full, verdict_of
from tests.support.estimators import Indices
from tests.support.finished import report_of

CLEAR = BASE + 0.1 + WOBBLE / 5


def lines(*arguments, **options):
    return verdict_of(*arguments, **options).lines()


def test_it_gives_the_winner_its_gain_over_the_baseline_the_families_and_the_shortcuts():
    scores = {"csp": BASE, "ts": CLEAR - 0.01 + WOBBLE, "best": CLEAR, "net": BASE + WOBBLE}
    row = {"control": "eyes", "score": 0.5, "above_chance": False, "skipped": ""}
    shortcuts = Shortcuts(controls_table([row]), reliance_table())
    assert lines(scores, {"net": {"family": "neural"}}, shortcuts=shortcuts) == [
        "Best: best, 80.0% (chance 50%). All 10 subjects are above chance.",
        "Against the rest: clearly ahead of csp (+10.0 points) and net (+10.0); not clearly "
        "different from ts (+1.0). About 90 subjects would settle the gap to ts. Classical "
        "against neural: best 80.0%, net 70.0%, a clear lead.",
        "Shortcuts: none found.",
    ]


@given(st.integers(0, 999), st.integers(2, 10), st.integers(2, 30), st.booleans())
def test_it_has_at_most_70_words(seed, n_pipelines, n_subjects, has_reference):
    rng = np.random.default_rng(seed)
    scores = rng.uniform(0.6, 0.8, (n_pipelines, 1)) + rng.normal(
        0, 0.04, (n_pipelines, n_subjects)
    )
    named = dict(zip("abcdefghij", scores, strict=False))
    row = {"control": "eyes", "reads": "the EOG", "score": 0.7, "above_chance": True, "skipped": ""}
    finding = rng.choice([LEANS, NO_SIGN])
    reliance = reliance_table({"pipeline": n, "control": "eyes", "finding": finding} for n in "a")
    shortcuts = Shortcuts(controls_table([row]), reliance)
    options = {"reference": "a" if has_reference else None, "shortcuts": shortcuts}
    text = " ".join(lines(named, {"b": {"family": "neural"}}, **options))
    assert len(text.split()) <= 70, text


def test_it_is_about_the_reference_even_if_that_loses():
    scores = {"old": BASE - 0.1 + WOBBLE / 5, "mine": BASE, "twin": BASE + WOBBLE / 9, "top": CLEAR}
    assert lines(scores, reference="mine")[:2] == [
        "Reference: mine, 70.0% (chance 50%). All 10 subjects are above chance. Best: top, 80.0%.",
        "Against the rest: mine is clearly behind top (-10.0 points); clearly ahead of old "
        "(+10.0); equivalent within 2 points to twin (+0.0).",
    ]
    assert lines(scores, reference="failed")[0].endswith("The reference failed has no score.")
    at_chance = lines(scores | {"mine": 0.5 + WOBBLE / 5}, reference="mine")[0]
    assert at_chance.startswith("Reference: mine, 50.0% (chance 50%), which guessing could give.")


@pytest.mark.parametrize(
    ("accuracies", "n_trials", "words"),
    [
        ([1.0, 0.911], 45, "95.5% (chance 50%). Both subjects are above chance; so few promise"),
        ([0.7, 0.56, 0.58, 0.95, 0.76], 600, "All 5 subjects are above chance"),
        ([0.95, *[0.5] * 11], 45, "1 of 12 subjects is above chance."),
        ([0.57, 0.64, 0.7], 45, "63.7% (chance 50%). That may yet be luck"),
        (0.515 + WOBBLE, 45, "Nothing works reliably: the best, a, scores 51.5% (chance 50%)"),
    ],
)
def test_it_does_not_deny_its_numbers(accuracies, n_trials, words):
    assert words in lines({"a": accuracies}, n_trials=n_trials, trains_on_others=True)[0]


def test_guessing_pipelines_rarely_seem_to_work():
    rng = np.random.default_rng(0)
    experiments = (
        dict(zip("ab", rng.binomial(100, 0.5, (2, 5)) / 100, strict=True)) for _ in range(60)
    )
    assert np.mean([bool(verdict_of(scores).decoding) for scores in experiments]) <= 0.1


def test_with_shuffled_labels_two_subjects_can_show_a_leak():
    assert "look for a leak" in lines({"a": [1.0, 0.8]}, shuffled=True)[0]
    assert "as it should be" in lines({"a": 0.5 + WOBBLE}, shuffled=True)[0]


def test_scores_without_spread_get_the_interval_of_their_trials_and_ties_are_called_ties():
    perfect = in_full(run(spec(dataset=noise_dataset(4, gain=9), pipelines=["csp_lda", "ts_lr"])))
    assert "(95% interval 95.4% to 100.0%)" in perfect and "All 4 subjects are above" in perfect
    assert "tied with ts_lr." in perfect and "ties with ts_lr in all 4 subjects" in perfect
    assert "10 of 10 subjects (corrected p" in in_full(verdict_of({"a": BASE + 0.1, "b": BASE}))
    mixed = in_full(verdict_of({"a": [0.9, 0.9, 0.7, 0.6], "b": [0.6, 0.7, 0.7, 0.7]}))
    assert "better than b in 2 of 4 subjects, equal in 1 and worse in 1 (95% interval" in mixed


def test_a_perfect_score_is_above_chance():
    results = run(spec(dataset=noise_dataset(1, gain=9), evaluation="within_subject"))
    assert results.verdict.startswith("Best: csp_lda, 100.0% (chance 50%). This is one subject")


def test_naming_the_commonest_class_is_not_above_chance():
    scores = {"a": 0.8 + WOBBLE / 5}
    assert comparison_of(scores).beats_chance("a")
    assert "80.0% (the commonest class 80%), as guessing could" in lines(scores, majority=0.8)[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"band": [1, 40]}, "band (1-40 Hz against 8-32 Hz)"),
        ({"steps": [{"bandpass": {"high": 30}}, "covariance", "csp", "lda"]}, "band (8-30 Hz"),
        ({"window": [0, 1.5]}, "window (0 to 1.5 s against 0 to 1 s)"),
        ({"causal": False}, "causality (not causal against causal)"),
        ({"steps": ["covariance", "align", "csp", "lda"]}, "target use (past against none)"),
    ],
)
def test_what_makes_two_pipelines_unlike_is_said(change, words):
    blind = [{"channels": {"keep": ["Pz", "Oz"]}}, "covariance", "csp", "lda"]
    pipelines = {"mine": {"steps": ["covariance", "csp", "lda"]} | change, "other": blind}
    results = run(spec(dataset=noise_dataset(), paradigm={"window": [0, 1]}, pipelines=pipelines))
    assert f"mine and other differ in {words}" in in_full(results)
    assert len(results.summary[["band", "window", "causal", "target_use"]].drop_duplicates()) == 2


def test_it_gives_the_leader_among_like_pipelines_and_both_families():
    leads = {"wide_net": 0.2, "csp": 0.1, "net": 0.0, "wide_lda": 0.195}
    scores = {name: BASE + lead + n * WOBBLE / 9 for n, (name, lead) in enumerate(leads.items())}
    wide, neural = {"band": "unfiltered"}, {"family": "neural"}
    *_, like = verdict_of(
        scores, {"wide_net": wide | neural, "net": neural, "wide_lda": wide}
    ).details()
    assert like == (
        "Among like pipelines (unfiltered), the neural wide_net (90.0%) leads the classical "
        "wide_lda (89.5%) by 0.5 points, which may be chance. Among like pipelines (8-32 Hz), the "
        "classical csp (80.0%) leads the neural net (70.0%) by 10.0 points, which is unlikely to "
        "be chance."
    )


@pytest.mark.parametrize("metric", [None, "accuracy"])
def test_a_dummy_never_leads(metric):
    rng, codes = np.random.default_rng(0), np.tile([0, 0, 0, 0, 0, 1], 80)
    X = rng.normal(size=(480, 6, 64)) * (1 + 0.1 * codes[:, None, None] * np.eye(6)[0, :, None])
    subjects = np.repeat(range(4), 120)
    dataset = from_arrays(X, codes, sfreq=64, channels=CHANNELS, subjects=subjects, simulated=True)
    even = {"sklearn.discriminant_analysis.LinearDiscriminantAnalysis": {"priors": [0.5, 0.5]}}
    pipelines = {"dummy": [LogPower(), DummyClassifier()], "lda": [LogPower(), even]}
    results = run(
        spec(dataset=dataset, paradigm={"band": None}, pipelines=pipelines, metric=metric)
    )
    assert results.summary["accuracy"].is_monotonic_decreasing
    assert results.verdict.startswith("Best: lda") and "apart: dummy" in in_full(results)
    assert results.comparisons["metric"][0] == (metric or "balanced_accuracy")


def test_it_ranks_by_the_metric_in_every_view(cli):
    experiment = spec(pipelines=["csp_knn", "ts_lr"], metric="ROC_AUC", test="wilcoxon")
    ended = cli("run", write(experiment), "--out", "out", "--jobs", 1)
    results, [pair] = run(experiment), pd.read_csv("out/comparisons.csv").to_dict("records")
    assert pair["difference"] == pytest.approx(np.ptp(results.summary["roc_auc"]))
    assert (pair["metric"], pair["test"]) == ("roc_auc", "wilcoxon")
    first = results.verdict.splitlines()[0]
    assert "ROC AUC (chance 0.5)" in first and first in " ".join(ended.stdout.split())
    assert first in Path("out/report.html").read_text()


def test_it_says_when_a_test_could_never_find_a_lead():
    few, enough = ({"a": BASE[:n] + 0.2, "b": BASE[:n]} for n in (5, 6))
    assert "can find no lead" in in_full(verdict_of(few, wanted_test="wilcoxon"))
    assert "clearly ahead" in lines(enough, wanted_test="wilcoxon")[1]


def test_one_seed_cannot_tell():
    text = lines({"net": CLEAR, "csp": BASE}, seeded={"net"})[1]
    assert text.endswith("untested against csp (+10.0 points). Random training needs `seeds: 3`.")
    forest = ["covariance", "csp", {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 3}}]
    pipelines = {"svm": "csp_svm", "once": forest, "twice": {"steps": forest, "seeds": 2}}
    pairs = run(spec(pipelines=pipelines)).comparisons
    assert pairs["one_seed"].equals(pairs[["first", "second"]].eq("once").any(axis=1))


def test_an_interval_stays_within_the_metrics_range():
    assert "lead -100.0 to +100.0 points" in in_full(verdict_of({"a": [0.9, 0.5], "b": [0.5, 0.7]}))


@pytest.mark.parametrize("validation", [None, 0.5])
def test_the_methods_speak_of_early_stopping_only_where_it_happened(validation):
    network = {"model": "CSPNet", "epochs": 2} | ({"validation": validation} if validation else {})
    pipelines = {"net": ["covariance", {"network": network}]}
    dataset = noise_dataset(1, n_trials=220)
    evaluation = {"name": "within_subject", "folds": 2}
    results = run(spec(dataset=dataset, evaluation=evaluation, pipelines=pipelines))
    is_validated = "validation_loss" in results.curves
    assert (
        ("stopping early" in " ".join(methods(report_of(results).datasets[0])))
        == is_validated
        == bool(validation)
    )


def with_shortcut(control, findings, reads="the EOG", p=0.001, **options):
    """The verdict on a clear lead of a over b, where a control is above chance."""
    row = {"control": control, "reads": reads, "metric": "accuracy", "score": 0.7, "skipped": ""}
    measured = {"p": p, "accuracy_where_right": 0.9, "accuracy_where_wrong": 0.4}
    reliance = reliance_table(
        {"pipeline": name, "control": control, "finding": finding, **measured}
        for name, finding in zip("ab", findings, strict=False)
    )
    shortcuts = Shortcuts(controls_table([row | {"above_chance": True}]), reliance)
    return in_full(verdict_of({"a": CLEAR, "b": BASE}, shortcuts=shortcuts, **options))


@pytest.mark.parametrize(
    ("control", "findings", "sentences"),
    [
        (
            "eyes",
            [LEANS, NO_SIGN],
            [
                "a leans on the eyes, so its score need not come from the task.",
                "a gets 90.0% where that control is right, and 40.0% where it is wrong.",
                "The best pipeline with no sign of that is b.",
            ],
        ),
        ("run", [TOO_RARELY_WRONG], ["a may only be reading the run", "too rarely wrong to show"]),
        ("before_cue", [MAY_LAST], ["a may be reading what comes", "may last into the window."]),
        (
            "motion",
            [NO_SIGN],
            ["some exist (motion), but a seems to use none.", "the EOG (70.0%)."],
        ),
        ("motion", [LITTLE_SIGN], ["but a seems to use hardly any."]),
        ("motion", [TOO_FEW_TRIALS], ["the trials are too few to clear a."]),
        ("motion", [], ["Run a again to check it."]),
        ("cue", [OUTSIDE_WINDOW] * 2, ["Shortcuts: none found.", "The control cue is"]),
    ],
)
def test_it_says_what_the_leader_makes_of_a_shortcut(control, findings, sentences):
    text = with_shortcut(control, findings)
    assert [sentence for sentence in sentences if sentence not in text] == []
    is_suspected = bool({LEANS, TOO_RARELY_WRONG, MAY_LAST} & set(findings[:1]))
    assert text.startswith("Shortcut: a" if is_suspected else "Best: a")


def test_a_leaders_shortcut_is_named_also_if_another_is_the_reference():
    assert with_shortcut("eyes", [LEANS, NO_SIGN], reference="b").startswith("Shortcut: a leans")


@pytest.mark.parametrize(("reason", "doubts"), [(ORDER_UNKNOWN, True), ("no EOG", False)])
def test_it_opens_with_a_doubt_only_if_a_control_lacked_the_order_of_the_trials(reason, doubts):
    controls = controls_table([{"control": "run", "above_chance": False, "skipped": reason}])
    first, *_ = lines({"a": BASE}, shortcuts=Shortcuts(controls, reliance_table()))
    assert first.startswith("The order of the trials is unknown") == doubts


def test_a_shortcut_without_proof_is_worded_with_care():
    text = with_shortcut("eyes", [LEANS], reads="the slow wave at F7")
    assert text.startswith("Shortcut: a likely leans on the eyes") and "no EOG to prove it" in text
    assert "the window of a holds nothing later" in with_shortcut("cue", [LEANS], p=0.5)


def test_the_two_families_are_compared_even_where_no_two_are_alike():
    scores = {"csp": BASE + 0.2 + WOBBLE / 5, "mdm": BASE + 0.1, "net": BASE}
    contest = "the classical csp (90.0%) leads the neural net (70.0%) by 20.0 points"
    traits = {"net": {"family": "neural", "band": "unfiltered"}, "mdm": {"band": "searched"}}
    assert (
        verdict_of(scores, traits)
        .details()[-1]
        .startswith(
            "No two pipelines were given the same, so no comparison is like for like. "
            f"Classical against neural, though unlike in band: {contest}"
        )
    )


def test_without_a_finished_pipeline_or_a_second_fold_it_claims_nothing():
    failed = run(spec(dataset=noise_dataset(2), pipelines={"broken": Indices()}))
    assert failed.verdict.startswith("No pipeline finished all its folds")
    assert failed.comparisons.empty and "p_holm" in failed.comparisons
    one_fold = {"name": "subsampling", "repeats": 1, "by": "trial"}
    pipelines = {
        "csp_lda": None,
        "far": [{"channels": {"keep": ["Pz", "Oz"]}}, "covariance", "mdm"],
    }
    results = run(
        spec(dataset=noise_dataset(1, n_trials=60), evaluation=one_fold, pipelines=pipelines)
    )
    assert "untested, on one fold, against far" in results.verdict


def test_it_opens_with_the_training_size_and_the_class_pairs_that_it_is_about():
    curve = {"name": "learning_curve", "of": "loso", "sizes": [20, 30]}
    assert run(spec(evaluation=curve)).verdict.startswith("At 30 training trials: ")
    paradigm = {"classes": ["left_hand", "right_hand", "feet"], "pairs": True}
    assert run(spec(paradigm=paradigm)).verdict.startswith("Over the class pairs: ")
