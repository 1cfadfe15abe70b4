"""The scores and the summary, computed again from the predictions by scikit-learn and SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

from bciexp.evaluation.metrics import calibration_error
from tests.support import noise_dataset, run, spec
from tests.support.comparisons import in_full
from tests.support.finished import finished


def working_scores(results):
    return results.scores[results.scores["error"] == ""]


@pytest.mark.parametrize("name", ["one dataset", "two datasets", "one subject", "calibration"])
def test_each_score_is_scikit_learns_on_that_folds_predictions(name):
    results = finished(name).results
    scores = working_scores(results)
    keys = list(scores.columns.intersection(["dataset", "pipeline", "subject", "split_id", "seed"]))
    folds = results.predictions.groupby(keys)
    assert folds.ngroups == len(scores)
    for row in scores.to_dict("records"):
        fold = folds.get_group(tuple(row[key] for key in keys))
        labels, predicted = fold["label"], fold["predicted"]
        last_class = fold.filter(like="score_").columns[-1]
        expected = {
            "accuracy": metrics.accuracy_score(labels, predicted),
            "balanced_accuracy": metrics.balanced_accuracy_score(labels, predicted),
            "kappa": metrics.cohen_kappa_score(labels, predicted),
            "f1_macro": metrics.f1_score(labels, predicted, average="macro"),
            "roc_auc": metrics.roc_auc_score("score_" + labels == last_class, fold[last_class]),
            "n_test": len(fold),
        }
        assert {key: row[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("name", ["one dataset", "two datasets"])
def test_the_summary_has_the_mean_over_subjects_and_its_t_interval(name):
    results = finished(name).results
    summary = results.summary.set_index(["dataset", "pipeline"])
    for key, rows in working_scores(results).groupby(["dataset", "pipeline"]):
        by_subject = rows.groupby("subject")["accuracy"].mean()
        row = summary.loc[key]
        assert row["accuracy"] == pytest.approx(by_subject.mean())
        assert row["n_subjects"] == row["n_folds"] == len(by_subject)
        assert (row["chance"], row["majority"], row["n_failed"]) == (0.5, 0.5, 0)
        # The interval is widened where the number of trials allows less certainty.
        margin = stats.t.ppf(0.975, len(by_subject) - 1) * by_subject.sem()
        assert row["accuracy_low"] <= max(by_subject.mean() - margin, 0) + 1e-9
        assert row["accuracy_high"] >= min(by_subject.mean() + margin, 1) - 1e-9
        times = rows.groupby("subject")["fit_s"].mean()
        margin = stats.t.ppf(0.975, len(times) - 1) * times.sem()
        assert row["fit_s_high"] == pytest.approx(times.mean() + margin)


def test_one_subjects_interval_allows_for_folds_that_share_training_trials():
    results = finished("one subject").results
    briers = results.scores.query("pipeline == 'csp_lda'")["brier"]
    margin = stats.t.ppf(0.975, 3) * math.sqrt(briers.var() * (1 / 4 + 10 / 30))
    assert results.summary["brier_high"][0] == pytest.approx(briers.mean() + margin)


def test_a_failed_pipeline_has_its_error_and_no_number():
    results = finished("one dataset").results
    rows = results.scores.query("pipeline == 'broken'")
    assert len(rows) == 3 and rows["error"].str.contains("must predict one of the labels").all()
    [row] = results.summary.query("pipeline == 'broken'").to_dict("records")
    assert row["n_failed"] == 3 and math.isnan(row["accuracy"]) and rows["accuracy"].isna().all()
    assert "broken" not in {*results.predictions["pipeline"], *results.comparisons["second"]}
    assert list(results.tracebacks) == ["broken"] and "Traceback" in results.tracebacks["broken"]


def test_seeds_are_averaged_and_their_spread_is_given():
    results = finished("one dataset").results
    by_seed = results.scores.query("pipeline == 'forest'").groupby("seed")["accuracy"].mean()
    summary = results.summary.set_index("pipeline")
    assert list(by_seed.index) == [0, 1] and summary.loc["forest", "n_seeds"] == 2
    assert summary.loc["forest", "accuracy_seed_sd"] == pytest.approx(by_seed.std())
    assert summary.index[summary["depends_on_seed"]].tolist() == ["forest"]


def test_the_summary_says_what_each_pipeline_knew_of_the_test_subject():
    uses = finished("one dataset").results.summary.set_index("pipeline")["target_use"]
    assert (uses["aligned"], uses["wide"]) == ("past", "none")
    assert set(finished("one subject").results.summary["target_use"]) == {"labelled"}
    assert finished("calibration").results.summary["target_use"].tolist() == ["none", "labelled"]


def test_transfer_is_set_beside_the_calibration_trials_alone():
    results = finished("calibration").results
    without, calibrated = results.summary.to_dict("records")
    rows = results.scores.query("calibration_trials == 8")
    assert math.isnan(without["accuracy_alone"]) and math.isnan(without["n_harmed"])
    assert calibrated["accuracy_alone"] == pytest.approx(rows["accuracy_alone"].mean())
    assert calibrated["n_harmed"] == np.sum(rows["accuracy"] < rows["accuracy_alone"])
    assert results.verdict.startswith("At 8 calibration trials: Best: ts_lr")
    assert (
        f"With 8 calibration trials, ts_lr scores {calibrated['accuracy']:.1%}, and with none "
        f"{without['accuracy']:.1%}. A model of those trials alone scores "
        f"{calibrated['accuracy_alone']:.1%}. Transfer harms {calibrated['n_harmed']:.0f} of 3"
    ) in in_full(results)


def test_the_tables_of_a_search_agree_with_each_other():
    results = finished("one dataset").results
    search, scores = results.search, results.scores.query("pipeline == 'few'")
    winners = search[search["chosen"]]
    best_scores = winners["selection_score"].tolist()
    assert len(search) == 9 and winners["winner_score"].tolist() == best_scores
    assert results.candidates["weight"].tolist() == search["chosen"].astype(float).tolist()
    assert scores["selection_score"].tolist() == best_scores
    assert scores["optimism"].tolist() == pytest.approx(best_scores - scores["accuracy"])
    counts = winners["channels"].str.split().explode().value_counts()
    chosen = results.channels.query("n_chosen > 0").set_index("channel")
    assert chosen["n_chosen"].to_dict() == counts.to_dict()
    assert chosen["share"].tolist() == pytest.approx(chosen["n_chosen"] / 3)


def test_the_majority_is_the_mean_share_of_each_subjects_commonest_class():
    dataset = noise_dataset(2)
    dataset.recordings[1, 1, 1].labels[:] = ["a"] * 15 + ["b"] * 5
    [row] = run(spec(dataset=dataset)).summary.to_dict("records")
    assert (row["chance"], row["majority"]) == (0.5, (0.75 + 0.5) / 2)


@pytest.mark.parametrize(
    "classes", [["left_hand", "right_hand"], ["feet", "left_hand", "right_hand"]]
)
def test_the_brier_score_is_scikit_learns_and_calibration_pools_a_subjects_folds(classes):
    experiment = spec(evaluation="within_subject", pipelines=["csp_lda", "csp_svm"])
    results = run(experiment | {"paradigm": {"classes": classes}})
    rows = results.predictions.query("pipeline == 'csp_lda' and subject == 1")
    scores = results.scores.query("pipeline == 'csp_lda' and subject == 1")
    expected = [
        metrics.brier_score_loss(
            own["label"],
            own.filter(like="score_"),
            labels=classes,
            pos_label=None if classes[2:] else classes[1],
        )
        for _, own in rows.groupby("fold")
    ]
    assert scores["brier"].tolist() == pytest.approx(expected)
    truth = pd.Index(classes).get_indexer(rows["label"])
    pooled = calibration_error(truth, rows.filter(like="score_").to_numpy())
    assert scores["calibration_error"].tolist() == pytest.approx([pooled] * 4)
    assert results.summary[["brier", "calibration_error"]].isna().sum(axis=1).tolist() == [0, 2]


def test_the_calibration_error_of_a_case_by_hand():
    sure = np.array([0.95, 0.95, 0.65, 0.35])  # the last is 0.65 sure of the other class
    found = calibration_error(np.array([1, 0, 1, 0]), np.column_stack([1 - sure, sure]))
    assert found == pytest.approx(0.5 * abs(0.95 - 0.5) + 0.5 * abs(0.65 - 1))
