"""What the runs of `bciexp tune` hold, in the real MLflow."""

from pathlib import Path

import pytest

from tests.support import (
    SMALL,
    client,
    logged,
)
from tests.support.searches import FILTERS, SVM, searching, subset, tune

KNN = "sklearn.neighbors.KNeighborsClassifier"


def runs_in(mlflow, name="experiment"):
    return mlflow.search_runs([mlflow.get_experiment_by_name(name).experiment_id])


def test_the_same_study_under_other_params_is_another_run():
    for folds, budget in ((5, 2), (4, 3)):
        evaluation = {"name": "within_subject", "folds": folds}
        experiment = searching(["covariance", FILTERS, "lda"], budget, evaluation=evaluation)
        assert tune(
            experiment | {"tuning": {"trials": budget, "inner_folds": 2}}, tracking=None
        ).run_ids
    assert logged().count(("tune mine", "FINISHED")) == 2


@pytest.mark.slow
def test_a_study_is_a_parent_with_a_child_per_trial_and_grows_with_its_budget():
    mlflow = client()
    parents = set()
    for budget in (3, 12, 12):
        found = tune(searching([*subset()[:2], FILTERS, SVM], budget), tracking=None)
        parents |= set(found.run_ids.values())
        assert len(runs_in(mlflow)) == budget + 1
    [parent] = map(mlflow.get_run, parents)
    assert parent.data.metrics["selection_score"] == found.search["selection_score"].max()
    assert "accuracy" not in parent.data.metrics
    tune(searching([*subset()[:2], FILTERS, SVM], 2), tracking=None)
    page = Path(mlflow.download_artifacts(parent.info.run_id, "report.html", ".")).read_text()
    assert "wins among 12" in page, "a smaller budget takes nothing back"
    files = {file.path for file in mlflow.list_artifacts(parent.info.run_id)}
    assert {"best.yaml", "search.csv", "history.svg", "importance.svg", "report.html"} <= files
    children = {run.info.run_name: run.data for run in runs_in(mlflow)}
    for row in found.search.to_dict("records"):
        child = children[f"trial {row['trial']}"]
        assert child.tags["mlflow.parentRunId"] == parent.info.run_id
        assert float(child.params["svm.C"]) == row["param_svm.C"]
        assert child.metrics["accuracy"] == row["selection_score"] and child.metrics["fit_s"] > 0


def test_a_study_that_goes_on_is_listed_first_with_all_its_trials_by_score(without_figures):
    steps = ["covariance", FILTERS, "lda"]
    tune(searching(steps, 3), tracking=None)
    tune(searching(steps, 2, dataset=SMALL | {"subjects": "1-2"}), tracking=None)
    scores = tune(searching(steps, 5), tracking=None).search["selection_score"]
    listed = client().search_runs(["1"], order_by=["tags.`bciexp.order` DESC"])
    assert [run.data.tags["subjects"] for run in listed] == ["1-3"] * 6 + ["1-2"] * 3
    assert len({run.data.tags["launch"] for run in listed[:6]}) == 1
    parent, *trials = (run.data.metrics for run in listed[:6])
    assert [trial["selection_score"] for trial in trials] == sorted(scores, reverse=True)
    assert {next(iter(metrics)) for metrics in (parent, *trials)} == {"selection_score"}


def test_a_failed_study_and_its_trials_say_why(without_figures):
    neighbours = {"search": "int", "low": 500, "high": 600}
    steps = ["covariance", "csp", {KNN: {"n_neighbors": neighbours}}]
    tune(searching(steps, 2), tracking=None)
    runs = runs_in(client())
    assert [run.info.status for run in runs] == ["FAILED"] * 3
    for run in runs:
        assert "n_neighbors" in run.data.tags["error"]
        assert run.data.tags["mlflow.note.content"].startswith("Failed: ")
