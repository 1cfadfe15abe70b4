"""A stored run that lacks columns gets the values that a new run has."""

import pandas as pd
import pytest

from bciexp.migrations.result_tables import current_run_tables, with_probability_scores
from bciexp.results.scores import SCORE_FORMULAS
from tests.support import run, spec
from tests.support.finished import finished


@pytest.mark.parametrize("name", ["csp_lda", "csp_svm"])
def test_a_run_stored_without_them_gets_them_from_its_predictions(name):
    paradigm = {"classes": ["left_hand", "right_hand", "feet"]}
    pipelines = {name: {"preset": name, "seeds": 2}}
    results = run(spec(evaluation="within_subject", paradigm=paradigm, pipelines=pipelines))
    tables = results.scores, results.summary
    bare = [own.drop(columns=own.filter(regex="^(brier|calibration_e)").columns) for own in tables]
    migrated = with_probability_scores(*bare, results.predictions, SCORE_FORMULAS)
    for found, own in zip(migrated, tables, strict=True):
        pd.testing.assert_frame_equal(found, own, check_like=True)


@pytest.mark.parametrize(
    ("pipeline", "train", "steps", "target_use"),
    [
        ("wide", [0], "covariance > mdm", "none"),
        ("aligned", [0], "covariance > align > network", "unlabelled"),
        ("wide", [0, 1], "covariance > mdm", "labelled"),
    ],
)
def test_the_other_columns_come_from_the_runs_files(pipeline, train, steps, target_use):
    results = finished("one dataset").results
    names = "scores", "summary", "predictions"
    tables = {name: getattr(results, name).query(f"pipeline == '{pipeline}'") for name in names}

    def migrated(stored):
        return current_run_tables(
            stored,
            traits={"band": "[1, 2]"},
            steps_param=steps,
            read_design=lambda: (
                pd.DataFrame({"subject": [1, 2, 2]}),
                [{"train": train, "test": [2]}],
            ),
            formulas=SCORE_FORMULAS,
        )

    assert all(migrated(tables)[name].equals(table) for name, table in tables.items())
    old = tables | {
        "summary": tables["summary"].drop(columns=["target_use", "band", "depends_on_seed"]),
        "predictions": tables["predictions"].drop(columns="dataset"),
    }
    [row] = migrated(old)["summary"].to_dict("records")
    assert (row["target_use"], row["band"]) == (target_use, "[1, 2]")
    assert row["depends_on_seed"] == ("network" in steps)
    assert set(migrated(old)["predictions"]["dataset"]) == {"a"}
