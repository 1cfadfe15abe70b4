"""The statistics over datasets, beside MOABB's and SciPy's, and their verdict."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from moabb.analysis import meta_analysis
from scipy import stats

from bciexp.evaluation.statistics import (
    noise_of,
    paired_p,
    stouffer_p,
    student_interval,
    weighted_noise,
)
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.overall_verdict import OverallVerdict
from bciexp.results.pairs import pairs_of
from bciexp.results.verdict import NO_LEAK, Verdict
from tests.support import SMALL, run, spec
from tests.support.comparisons import ALIKE, UNCHECKED, comparison_of, in_full


def tables(seed, leads, sizes=(7, 12, 5)):
    """For each dataset, subjects by pipelines."""
    rng = np.random.default_rng(seed)
    return {
        f"d{n}": pd.DataFrame(
            rng.uniform(0.6, 0.8, (size, 1))
            + rng.normal(0, 0.03, (size, len(leads)))
            + [*leads.values()],
            columns=[*leads],
        )
        for n, size in enumerate(sizes)
    }


def long(table):
    rows = table.rename_axis("subject").reset_index().melt("subject", None, "pipeline", "accuracy")
    return rows.assign(error="", split_id=rows["subject"], session=1, fold=0, n_test=9, n_train=9)


def across(found, test="t", **options):
    return AcrossDatasets(
        {name: comparison_of(table, wanted_test=test, **options) for name, table in found.items()}
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_combined_t_tests_equal_scipys(seed):
    found = tables(seed, {"a": 0.01, "b": 0, "c": 0})
    pairs, weights = across(found).pairs, np.sqrt([7, 12, 5])
    for row in pairs.to_dict("records"):
        sides = [(own[row["first"]], own[row["second"]]) for own in found.values()]
        each = [stats.ttest_rel(*own, alternative="greater").pvalue for own in sides]
        p = stats.combine_pvalues(each, "stouffer", weights).pvalue
        assert row["p"] == pytest.approx(2 * min(p, 1 - p))
        gaps = [np.mean(first - second) for first, second in sides]
        assert row["difference"] == pytest.approx(np.average(gaps, weights=weights))
    p = np.sort(pairs["p"])
    holm = np.minimum(np.maximum.accumulate(p * [3, 2, 1]), 1)
    assert np.sort(pairs["p_holm"]) == pytest.approx(holm)


@pytest.mark.parametrize(("test", "cutoff"), [("permutation", 20), ("wilcoxon", 0)])
def test_the_combined_tests_and_effects_equal_moabbs(test, cutoff):
    found = tables(1, {"a": 0.06, "b": 0.03, "c": 0})
    rows = pd.concat([long(own).assign(dataset=name) for name, own in found.items()])
    rows = rows.rename(columns={"accuracy": "score"})[["dataset", "pipeline", "subject", "score"]]
    p, effects = meta_analysis.find_significant_differences(
        meta_analysis.compute_dataset_statistics(rows, cutoff)
    )
    for row in across(found, test).pairs.to_dict("records"):
        assert row["p"] == pytest.approx(2 * p.loc[row["first"], row["second"]])
        assert row["effect"] == pytest.approx(effects.loc[row["first"], row["second"]])


def test_without_a_lead_the_test_errs_and_the_interval_misses_one_time_in_twenty():
    rng, shares, errs, misses = np.random.default_rng(0), np.array([0.4, 0.6]), [], []
    for _ in range(3000):
        gaps = rng.normal(0, 0.05, 4), rng.normal(0, 0.02, 9)
        means, p_values = (np.array(list(map(f, gaps))) for f in (np.mean, paired_p))
        errs.append(stouffer_p(p_values, np.sign(means), shares)[0] < 0.05)
        _, low, high = student_interval(
            shares @ means, weighted_noise(shares, [noise_of(own, 0, ()) for own in gaps])
        )
        misses.append(not low < 0 < high)
    assert [np.mean(errs), np.mean(misses)] == pytest.approx([0.05, 0.05], abs=0.015)


def verdict_of(found, test="t", unlike=None, **options):
    compared = across(found, test, **options)
    verdicts = {
        name: Verdict(
            comparison=each, traits=dict.fromkeys(found[name], ALIKE), shortcuts=UNCHECKED
        )
        for name, each in compared.comparisons.items()
    }
    if unlike:
        verdicts[unlike].traits["a"] = ALIKE | {"target_use": "unlabelled"}
    return in_full(OverallVerdict(compared, verdicts))


def test_a_reference_plans_the_comparisons_over_datasets_too():
    found = tables(0, {"a": 0.1, "b": 0.05, "c": 0})
    pairs = across(found, reference="b").pairs
    assert pairs[["first", "second"]].to_numpy().tolist() == [["b", "a"], ["b", "c"]]
    assert pairs["p_holm"].min() == pytest.approx(2 * pairs["p"].min())
    text = verdict_of(found, reference="b")
    assert text.startswith("Reference over 3 datasets: b, ") and "b is clearly behind a (-" in text
    del found["d0"]["b"]
    assert verdict_of(found, reference="b").startswith("Reference over 2 datasets: b, ")


def test_opposite_leads_cancel_and_are_named():
    found = tables(0, {"a": 0, "b": 0}, (12, 12))
    found["d0"]["a"] += 0.11
    found["d1"]["a"] -= 0.1
    text = verdict_of(found)
    assert "not clearly different from" in text
    assert "is the better of the two" in text and not across(found).pairs["clear"][0]


def with_leads(*leads):
    return {
        f"d{n}": pd.DataFrame({"a": 0.5 + np.array(own), "b": 0.5}) for n, own in enumerate(leads)
    }


def test_ranks_that_go_against_the_mean_make_no_lead_clear():
    found = with_leads(*[[-0.01] * 17 + [0.28]] * 2)
    assert stats.wilcoxon(found["d0"]["a"], found["d0"]["b"], alternative="less").pvalue < 0.01
    compared = across(found, "wilcoxon")
    for pairs in (compared.pairs, compared.comparisons["d0"].pairs):
        assert pairs.loc[0, ["first", "favours", "clear"]].tolist() == ["a", "b", False]
    text = verdict_of(found, "wilcoxon")
    assert "not clearly different from b" in text and "That p speaks for b" in text


@pytest.mark.parametrize("other", [[0.4, -0.38], [0.28]])
def test_a_lead_is_not_clear_by_one_steady_dataset_alone(other):
    pair = across(with_leads(np.linspace(0.01, 0.02, 12), other)).pairs.iloc[0]
    assert pair["p"] < 0.001 and not pair["clear"] and not pair["low"] < -1


def test_a_dataset_that_allows_no_test_is_named():
    datasets = [SMALL, SMALL | {"as": "one", "seed": 1, "subjects": 1}]
    results = run(spec(dataset=datasets, evaluation="chronological", pipelines=["csp_lda", "mdm"]))
    assert "The p leaves out one" in in_full(results)


def test_pipelines_that_are_unlike_on_one_dataset_are_said_to_be():
    text = verdict_of(tables(0, {"a": 0.05, "b": 0}), unlike="d1")
    assert "On d1, a and b differ in target use" in text


def test_a_pipeline_that_ran_only_on_the_easy_dataset_does_not_lead():
    found = tables(0, {"a": 0.05, "b": 0}, (8, 8))
    found["d0"] = (found["d0"] + 0.1).assign(easy=found["d0"]["a"] + 0.09)
    ranking = across(found).ranking.set_index("pipeline")
    assert ranking["mean_rank"].tolist() == pytest.approx([1, 2, np.nan], nan_ok=True)
    assert pairs_of(across(found).pairs, "a", ["easy"])["easy"]["n_datasets"] == 1
    text = verdict_of(found)
    assert text.startswith("Best over 2 datasets: a") and "no score on some dataset: easy" in text


@pytest.mark.filterwarnings("ignore")
def test_moabbs_plots_take_our_results():
    from moabb.analysis import plotting

    datasets = [SMALL | {"as": name, "seed": n, "effect": 0.2} for n, name in enumerate("xy")]
    pipelines = ["csp_lda", "mdm"]
    results = run(
        spec(dataset=datasets, evaluation="within_session", pipelines=pipelines, metric="roc_auc")
    )
    table = results.to_moabb()
    assert len(table) == 24 and set(table["n_sessions"]) == set(table["n_classes"]) == {2}
    means = table.groupby(["dataset", "pipeline"])["score"].mean()
    assert means.tolist() == pytest.approx(results.summary["roc_auc"].tolist())
    assert results.to_moabb("kappa")["score"].mean() == pytest.approx(
        results.summary["kappa"].mean()
    )
    each = meta_analysis.compute_dataset_statistics(table)
    plotting.score_plot(table, chance_level="auto")
    plotting.paired_plot(table, *pipelines)
    plotting.meta_analysis_plot(each, *pipelines)
    plotting.summary_plot(*meta_analysis.find_significant_differences(each))
    pyplot.close("all")


def test_a_better_mean_rank_of_another_pipeline_is_named():
    scores = tables(0, {"a": 0, "b": 0.1}, (8, 8, 8))
    scores["d0"]["b"] -= 0.5
    text = verdict_of(scores)
    assert "The mean rank of a is 1.7, and that of b is 1.3." in text


def test_no_pipeline_leads_if_none_has_every_dataset():
    first, second = tables(0, {"a": 0, "b": 0}, (5, 5)).values()
    text = verdict_of({"x": first[["a"]], "y": second[["b"]]})
    assert text.startswith("No pipeline decodes every dataset") and "On y: Best: b" in text


def test_shuffled_labels_give_one_check_for_a_leak():
    datasets = [SMALL | {"as": name, "seed": seed, "sessions": 1} for seed, name in enumerate("xy")]
    lines = run(spec(dataset=datasets, shuffle_labels=True)).verdict.splitlines()
    assert lines == [f"{NO_LEAK} The data is simulated."]
