"""Predictions that are kept in packed parts give what one table gives."""

import copy
import pickle
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.support import run, spec
from tests.support.finished import report_of
from tests.support.packing import EXPERIMENTS, FORMULA, packing

pytestmark = pytest.mark.usefixtures("without_figures")


def is_packed(results):
    return report_of(results).predictions.is_packed


@pytest.fixture
def packed():
    with packing():
        results = run(spec(pipelines={FORMULA: "csp_lda"}))
    assert is_packed(results)
    return results


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_packing_changes_no_table_no_file_and_no_verdict(name):
    whole = run(EXPERIMENTS[name], out="whole")
    with packing():
        packed = run(EXPERIMENTS[name], out="packed")
    assert packed.verdict == whole.verdict and list(packed.tracebacks) == ["broken"]
    assert_frame_equal(packed.comparisons, whole.comparisons)
    assert Path("packed/predictions.csv").read_text() == Path("whole/predictions.csv").read_text()
    tables = [pd.read_parquet(f"{folder}/predictions.parquet") for folder in ("packed", "whole")]
    assert_frame_equal(*tables, check_exact=True)
    assert len(tables[0]) == len(whole.predictions) > 0
    each = [[own, *own.datasets.values()] for own in (packed, whole)]
    for ours, theirs in zip(*each, strict=True):
        assert_frame_equal(ours.predictions, theirs.predictions, check_exact=True)


def test_nothing_but_reading_the_table_unpacks_it(packed):
    packed.save("out")
    assert packed.verdict and repr(packed) and is_packed(packed)
    assert len(packed.predictions) == 120 and not is_packed(packed)


def test_an_experiment_without_any_prediction_still_has_both_files():
    with packing():
        run(spec(pipelines={"broken": EXPERIMENTS["pairs"]["pipelines"]["broken"]}), out="out")
    table = pd.read_parquet("out/predictions.parquet")
    assert table.empty and list(table) == list(pd.read_csv("out/predictions.csv"))


def test_a_users_change_is_what_is_saved(packed):
    packed.predictions["remark"] = "mine"
    packed.predictions.loc[0, "predicted"] = "changed"
    packed.save("out")
    for table in (pd.read_csv("out/predictions.csv"), pd.read_parquet("out/predictions.parquet")):
        assert set(table["remark"]) == {"mine"} and table["predicted"][0] == "changed"
    del packed.predictions["remark"]
    packed.save("out")
    assert "remark" not in pd.read_parquet("out/predictions.parquet")


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))]
)
def test_results_can_be_copied_and_pickled(packed, copied):
    verdict, other = packed.verdict, copied(packed)
    assert is_packed(other) and other.verdict == verdict
    assert_frame_equal(other.predictions, packed.predictions)
    assert_frame_equal(copied(packed).predictions, packed.predictions)


def test_parquet_holds_users_text_as_it_is(packed):
    packed.save("out")
    assert set(pd.read_csv("out/predictions.csv")["pipeline"]) == {f"'{FORMULA}"}
    assert_frame_equal(pd.read_parquet("out/predictions.parquet"), packed.predictions)
    assert set(packed.predictions["pipeline"]) == {FORMULA}
