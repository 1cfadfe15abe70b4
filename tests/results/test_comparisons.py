"""The tests of pipelines against each other and against chance, beside SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.stats import bonferroni_correction
from scipy import stats

from bciexp import BciexpError
from bciexp.evaluation.statistics import chance_threshold, paired_p
from bciexp.results.pairs import pairs_of
from benchmarks.false_leads import false_leads, false_subjects
from tests.support import noise_dataset, run, spec
from tests.support.comparisons import BASE, WOBBLE, comparison_of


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


def test_runs_on_other_splits_are_not_paired():
    with pytest.raises(BciexpError, match="cannot be paired"):
        comparison_of({"a": BASE, "b": BASE[:-1]}).pairs  # noqa: B018


def test_a_reference_is_tested_against_each_other_pipeline_and_corrected_for_those_alone():
    scores = dict(zip("abcd", np.random.default_rng(0).random((4, 12)), strict=True))
    pairs = comparison_of(scores, reference="c").pairs.sort_values("p")
    assert set(pairs["first"]) == {"c"} and set(pairs["second"]) == set("abd")
    expected = [stats.ttest_rel(scores["c"], scores[name]).pvalue for name in pairs["second"]]
    holm = np.minimum(np.maximum.accumulate(np.multiply(expected, [3, 2, 1])), 1)
    assert pairs["p_holm"].tolist() == pytest.approx(holm)
    gaps = [np.mean(scores["c"] - scores[name]) for name in pairs["second"]]
    assert pairs["difference"].tolist() == pytest.approx(gaps)


def test_ablations_cost_a_planned_lead_less():
    rng = np.random.default_rng(0)
    scores = {"mine": BASE + 0.055 + WOBBLE, "baseline": BASE}
    scores |= {str(n): scores["mine"] - rng.normal(0.01, 0.05, 10) for n in range(4)}
    planned, unplanned = (
        pairs_of(comparison_of(scores, reference=name).pairs, "mine", ["baseline"])["baseline"]
        for name in ("mine", None)
    )
    assert planned["clear"] and not unplanned["clear"]


@given(st.integers(0, 999), st.sampled_from([0.01, 0.02, 0.05]))
def test_two_are_equivalent_if_both_one_sided_tests_say_so(seed, margin):
    gaps = np.random.default_rng(seed).normal(0.005, 0.02, 10)
    tests = (
        stats.ttest_1samp(gaps, bound, alternative=side)
        for bound, side in ((-margin, "greater"), (margin, "less"))
    )
    [found] = comparison_of({"a": BASE + gaps, "b": BASE}, margin=margin).pairs["equivalent"]
    assert found == all(test.pvalue < 0.05 for test in tests)


@pytest.mark.parametrize("shares_training", [False, True])
def test_the_subjects_needed_find_the_gap_four_times_in_five(shares_training):
    gaps = 0.03 + WOBBLE
    [n] = comparison_of({"a": BASE + gaps, "b": BASE}, trains_on_others=shares_training).pairs[
        "n_needed"
    ]
    studies = np.random.default_rng(0).normal(0.03, gaps.std(ddof=1), (4000, int(n)))
    # Where subjects share training data, the mean varies twice as much, and the test allows for it.
    t = stats.ttest_1samp(studies, 0, axis=1).statistic
    if shares_training:
        t = (t + np.random.default_rng(1).normal(size=4000)) / 2**0.5
    assert np.mean(abs(t) > stats.t.ppf(0.975, n - 1)) == pytest.approx(0.8, abs=0.04)


@pytest.mark.slow
def test_of_500_loso_experiments_with_equal_pipelines_about_5_percent_have_a_clear_lead():
    plain, corrected = false_leads(np.random.default_rng(0), 500, 9, 40, "weak")
    # A test that errs one time in twenty stays under this in 99 of 100 such simulations.
    assert corrected <= stats.binom.ppf(0.99, 500, 0.05) / 500 < plain


@pytest.mark.parametrize(
    ("evaluation", "is_corrected"),
    [
        ("loso", True),
        ({"name": "cross_subject", "folds": 2}, True),
        ({"name": "learning_curve", "of": "loso", "sizes": [1]}, True),
        ("within_subject", False),
    ],
)
def test_subjects_who_train_each_others_models_get_the_corrected_test(evaluation, is_corrected):
    dataset = noise_dataset(4, n_trials=40, gain=1.1)
    results = run(spec(dataset=dataset, evaluation=evaluation, pipelines=["csp_lda", "mdm"]))
    scores = results.scores.pivot_table("accuracy", "subject", "pipeline")
    t = stats.ttest_rel(scores["csp_lda"], scores["mdm"]).statistic
    t *= np.sqrt((1 / 4) / (1 / 4 + is_corrected / 3))
    assert t and results.comparisons["p"][0] == pytest.approx(2 * stats.t.sf(abs(t), 3))


def test_a_cross_validated_subject_who_guesses_is_above_chance_one_time_in_twenty():
    binomial, ours = false_subjects(np.random.default_rng(0), 2000, 200)
    assert ours < 0.06 and binomial > 0.075


def test_a_slight_imbalance_unranks_no_pipeline():
    scores = {"good": BASE, "weak": 0.55 + WOBBLE}
    assert comparison_of(scores, majority=0.5204).ranked == ["good", "weak"]
    scores = {"good": BASE / 2 + 0.6, "lazy": 0.8 + WOBBLE / 5}
    assert comparison_of(scores, majority=0.8).ranked == ["good"]
