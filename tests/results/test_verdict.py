"""The verdict, and its statistics against SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.stats import bonferroni_correction
from scipy import stats
from sklearn.dummy import DummyClassifier

from bciexp import BciexpError
from bciexp.datasets import from_arrays
from bciexp.evaluation.controls.sequence import ORDER_UNKNOWN
from bciexp.evaluation.statistics import chance_threshold, paired_p
from bciexp.report.methods import methods
from bciexp.results.comparisons import Comparison
from bciexp.results.reliance import (
    LEANS,
    LITTLE_SIGN,
    MAY_LAST,
    NO_SIGN,
    OUTSIDE_WINDOW,
    TOO_FEW_TRIALS,
    TOO_RARELY_WRONG,
)
from bciexp.results.tables import controls_table, reliance_table
from bciexp.results.verdict import Verdict
from tests.own_steps import LogPower
from tests.support import CHANNELS, noise_dataset, run, spec, write
from tests.support.estimators import Indices
from tests.support.finished import report_of

ALIKE = {"band": "[8, 32]", "window": "[0, 3]", "causal": False, "target_use": "none"}
ALIKE |= {"family": "classical", "uses_unlabelled_test": False}
BASE, WOBBLE = np.linspace(0.6, 0.8, 10), np.tile([0.05, -0.05], 5)


def comparison_of(accuracies, one_subject=False, majority=0.5, **options):
    """From each pipeline's accuracies (n_units,) or (n_seeds, n_units)."""
    rows = [
        {"pipeline": name, "subject": 1 if one_subject else unit, "fold": unit, "accuracy": value}
        | {"session": "1", "split_id": str(unit), "error": "", "n_train": 40, "n_test": 10}
        | {"seed": seed}
        for name, values in accuracies.items()
        for (seed, unit), value in np.ndenumerate(np.atleast_2d(values))
    ]
    scores = pd.DataFrame(rows)
    return Comparison(
        all_scores=scores,
        predictions_of=lambda _: scores[["pipeline", "seed"]][:0],
        guessing=0.5,
        majority=majority,
        **options,
    )


def verdict_of(accuracies, traits=None, shuffled=False, **options):
    traits = {name: ALIKE | (traits or {}).get(name, {}) for name in accuracies}
    comparison = comparison_of(accuracies, **options)
    return Verdict(
        comparison=comparison,
        traits=traits,
        controls=controls_table(),
        reliance=reliance_table(),
        shuffled=shuffled,
    ).paragraphs()


@given(st.integers(0, 999), st.integers(2, 30))
def test_paired_comparisons_are_scipys(seed, count):
    scores = dict(zip("abcd", np.random.default_rng(seed).random((4, count)), strict=True))
    pairs = comparison_of(scores).pairs
    assert len(pairs) == 6 and (pairs["difference"] >= 0).all()
    for row in pairs.itertuples():
        test = stats.ttest_rel(scores[row.first], scores[row.second])
        expected = test.pvalue, *np.clip(test.confidence_interval(), -1, 1)
        assert (row.p, row.low, row.high) == pytest.approx(expected)
    rising = pairs.sort_values("p")
    by_steps = [bonferroni_correction(rising["p"].to_numpy()[i:])[1][0] for i in range(6)]
    assert rising["p_holm"].tolist() == pytest.approx(np.maximum.accumulate(by_steps))


@pytest.mark.parametrize("count", [2, 7, 20])
def test_the_permutation_test_and_wilcoxons_are_scipys(count):
    a, b = np.random.default_rng(count).random((2, count))
    flips = stats.permutation_test([a - b], np.mean, permutation_type="samples", rng=0)
    expected = {"permutation": flips.pvalue, "wilcoxon": stats.wilcoxon(a, b).pvalue}
    found = {t: comparison_of({"a": a, "b": b}, wanted_test=t).pairs["p"][0] for t in expected}
    assert found == pytest.approx(expected, abs=1e-9 if count < 10 else 0.03)


def test_one_subject_gets_the_corrected_resampled_test():
    a, b = np.random.default_rng(0).random((2, 10))
    t = stats.ttest_rel(a, b).statistic * np.sqrt(0.1 / (0.1 + 10 / 40))
    found = comparison_of({"a": a, "b": b}, one_subject=True).pairs["p"][0]
    assert found == pytest.approx(2 * stats.t.sf(abs(t), 9))
    assert paired_p(np.full(2, 0.1)) == 0.5 and paired_p(np.zeros(9)) == 1


@given(st.integers(5, 500), st.sampled_from([0.25, 0.5, 0.6]))
def test_the_chance_threshold_is_where_the_binomial_test_turns(count, chance):
    hits = round(float(chance_threshold(np.array(count), np.array(chance))) * count)
    tails = stats.binom.sf([hits, hits - 1], count, chance)
    assert tails[0] <= 0.05 + 1e-12 < tails[1]


def test_it_says_whether_a_difference_is_real():
    clear = verdict_of({"low": BASE, "high": BASE + 0.1 + WOBBLE / 5})
    assert clear[0] == "high leads low by 10.0 points, and the difference is unlikely to be chance."
    assert "may well be chance" in verdict_of({"a": BASE + 0.01 + WOBBLE, "b": BASE})[0]
    assert verdict_of({"a": BASE, "b": BASE})[0] == "a and b tie."
    assert "not clearly above" in verdict_of({"a": 0.51 + WOBBLE})[1]
    assert "look for a leak" in verdict_of({"a": BASE}, shuffled=True)[0]
    with pytest.raises(BciexpError, match="cannot be paired"):
        verdict_of({"a": BASE, "b": BASE[:-1]})


def test_scores_without_spread_get_the_interval_of_their_trials_and_ties_are_called_ties():
    perfect = run(spec(dataset=noise_dataset(4, gain=9), pipelines=["csp_lda", "ts_lr"])).verdict
    assert "(95% interval 95.4% to 100.0%)" in perfect
    assert "It ties with ts_lr in all 4 subjects" in perfect
    steady = verdict_of({"a": BASE + 0.1, "b": BASE})[1]
    assert "right (95% interval" in steady and "10 of 10 subjects (corrected p" in steady
    mixed = verdict_of({"a": [0.9, 0.9, 0.7, 0.6], "b": [0.6, 0.7, 0.7, 0.7]})[1]
    assert "better than b in 2 of 4 subjects, equal in 1 and worse in 1 (95% interval" in mixed


def test_a_perfect_score_is_above_chance():
    results = run(spec(dataset=noise_dataset(1, gain=9), evaluation="within_subject"))
    assert (results.scores["accuracy"] == 1).all() and "not clearly above" not in results.verdict


def test_naming_the_commonest_class_is_not_above_chance():
    scores = {"a": 0.8 + WOBBLE / 5}
    assert comparison_of(scores).beats_chance("a")
    text = verdict_of(scores, majority=0.8)[1]
    assert "commonest class gets 80.0%. a is not clearly above that" in text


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
def test_what_makes_two_pipelines_unlike_is_in_the_first_sentence(change, words):
    blind = [{"channels": {"keep": ["Pz", "Oz"]}}, "covariance", "csp", "lda"]
    pipelines = {"mine": {"steps": ["covariance", "csp", "lda"]} | change, "other": blind}
    results = run(spec(dataset=noise_dataset(), paradigm={"window": [0, 1]}, pipelines=pipelines))
    assert f"the two differ in {words}" in results.verdict.splitlines()[0]
    assert len(results.summary[["band", "window", "causal", "target_use"]].drop_duplicates()) == 2


def test_it_gives_the_leader_among_like_pipelines_and_both_families():
    leads = {"wide_net": 0.2, "csp": 0.1, "net": 0.0, "wide_lda": 0.195}
    scores = {name: BASE + lead + n * WOBBLE / 9 for n, (name, lead) in enumerate(leads.items())}
    wide, neural = {"band": "unfiltered"}, {"family": "neural"}
    *_, like = verdict_of(scores, {"wide_net": wide | neural, "net": neural, "wide_lda": wide})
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
    assert results.verdict.startswith("lda scores") and "apart: dummy" in results.verdict
    assert results.comparisons["metric"][0] == (metric or "balanced_accuracy")


def test_it_ranks_by_the_metric_in_every_view(cli):
    experiment = spec(pipelines=["csp_knn", "ts_lr"], metric="ROC_AUC", test="wilcoxon")
    ended = cli("run", write(experiment), "--out", "out", "--jobs", 1)
    results, [pair] = run(experiment), pd.read_csv("out/comparisons.csv").to_dict("records")
    assert pair["difference"] == pytest.approx(np.ptp(results.summary["roc_auc"]))
    assert (pair["metric"], pair["test"]) == ("roc_auc", "wilcoxon")
    first = results.verdict.splitlines()[0]
    assert "in ROC AUC" in first and first in " ".join(ended.stdout.split())
    assert first in Path("out/report.html").read_text()


@pytest.mark.parametrize("test", ["t", "permutation"])
def test_luck_in_training_is_no_clear_lead(test):
    """Each seed of two equal pipelines lifts or lowers all subjects together."""
    rng, clear, naive = np.random.default_rng(0), [], []
    for _ in range(60):
        luck = rng.normal(0, 0.03, (2, 3, 1)) + rng.normal(0, 0.01, (2, 3, 10))
        a, b = BASE + luck
        clear.append(comparison_of({"a": a, "b": b}, wanted_test=test).pairs["clear"][0])
        naive.append(stats.ttest_rel(a.mean(axis=0), b.mean(axis=0)).pvalue < 0.05)
    assert np.mean(clear) <= 0.1 and np.mean(naive) > 0.5
    assert comparison_of({"a": a + 0.2, "b": b}, wanted_test=test).pairs["clear"][0]


def test_it_says_when_a_test_could_never_find_a_lead():
    few, enough = ({"a": BASE[:n] + 0.2, "b": BASE[:n]} for n in (5, 6))
    assert "can find no lead" in verdict_of(few, wanted_test="wilcoxon")[1]
    assert "unlikely to be chance" in verdict_of(enough, wanted_test="wilcoxon")[0]


def test_one_seed_cannot_tell():
    first, *rest = verdict_of({"net": BASE + 0.1 + WOBBLE / 5, "csp": BASE}, seeded={"net"})
    assert "one seed cannot tell" in first and "seeds: 3" in rest[0]
    forest = ["covariance", "csp", {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 3}}]
    pipelines = {"svm": "csp_svm", "once": forest, "twice": {"steps": forest, "seeds": 2}}
    pairs = run(spec(pipelines=pipelines)).comparisons
    assert pairs["one_seed"].equals(pairs[["first", "second"]].eq("once").any(axis=1))


def test_an_interval_stays_within_the_metrics_range():
    assert "lead -100.0 to +100.0 points" in verdict_of({"a": [0.9, 0.5], "b": [0.5, 0.7]})[1]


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


def with_shortcut(control, findings, reads="the EOG", p=0.001):
    """The verdict on a clear lead of a over b, where a control is above chance."""
    row = {"control": control, "reads": reads, "metric": "accuracy", "score": 0.7, "skipped": ""}
    measured = {"p": p, "accuracy_where_right": 0.9, "accuracy_where_wrong": 0.4}
    verdict = Verdict(
        comparison=comparison_of({"a": BASE + 0.1 + WOBBLE / 5, "b": BASE}),
        traits={"a": ALIKE, "b": ALIKE},
        controls=controls_table([row | {"above_chance": True}]),
        reliance=reliance_table(
            {"pipeline": name, "control": control, "finding": finding, **measured}
            for name, finding in zip("ab", findings, strict=False)
        ),
    )
    return " ".join(verdict.paragraphs())


@pytest.mark.parametrize(
    ("control", "findings", "sentences"),
    [
        (
            "eyes",
            [LEANS, NO_SIGN],
            [
                "a leans on the eyes, so its lead of 10.0 points over b need not mean better",
                "a gets 90.0% where that control is right, and 40.0% where it is wrong.",
                "The best pipeline with no sign of that is b (70.0%).",
            ],
        ),
        ("run", [TOO_RARELY_WRONG], ["a may only be reading the run", "too rarely wrong to show"]),
        ("before_cue", [MAY_LAST], ["a may be reading what comes", "may last into the window."]),
        ("motion", [NO_SIGN], ["from head movement (70.0%), but a shows no sign of using that."]),
        ("motion", [LITTLE_SIGN], ["but a shows little sign of using that."]),
        ("motion", [TOO_FEW_TRIALS], ["too few to tell whether a uses head movement."]),
        ("motion", [], ["Run a again to check it against these controls."]),
        ("cue", [OUTSIDE_WINDOW] * 2, ["No control finds a shortcut (cue). The control cue is"]),
    ],
)
def test_it_says_what_the_leader_makes_of_a_shortcut(control, findings, sentences):
    text = with_shortcut(control, findings)
    assert [sentence for sentence in sentences if sentence not in text] == []
    is_suspected = bool({LEANS, TOO_RARELY_WRONG, MAY_LAST} & set(findings[:1]))
    assert text.startswith("a leads b by 10.0 points") != is_suspected


@pytest.mark.parametrize(("reason", "doubts"), [(ORDER_UNKNOWN, True), ("no EOG", False)])
def test_it_opens_with_a_doubt_only_if_a_control_lacked_the_order_of_the_trials(reason, doubts):
    verdict = Verdict(
        comparison=comparison_of({"a": BASE}),
        traits={"a": ALIKE},
        controls=controls_table([{"control": "run", "above_chance": False, "skipped": reason}]),
        reliance=reliance_table(),
    )
    assert verdict.paragraphs()[0].startswith("The order of the trials is unknown") == doubts


def test_a_shortcut_without_proof_is_worded_with_care():
    text = with_shortcut("eyes", [LEANS], reads="the slow wave at F7")
    assert text.startswith("a likely leans on the eyes") and "no EOG to prove it" in text
    assert "the window of a holds nothing later" in with_shortcut("cue", [LEANS], p=0.5)


def test_the_two_families_are_compared_even_where_no_two_are_alike():
    scores = {"csp": BASE + 0.2 + WOBBLE / 5, "mdm": BASE + 0.1, "net": BASE}
    contest = "the classical csp (90.0%) leads the neural net (70.0%) by 20.0 points"
    alike = verdict_of(scores, {"net": {"family": "neural"}})
    assert alike[-1].startswith(f"Of the two families, {contest}")
    traits = {"net": {"family": "neural", "band": "unfiltered"}, "mdm": {"band": "searched"}}
    assert verdict_of(scores, traits)[-1].startswith(
        "No two pipelines were given the same, so no comparison is like for like. "
        f"Classical against neural, though unlike in band: {contest}"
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
    assert results.verdict.splitlines()[0].endswith("points, on one fold, which allows no test.")
