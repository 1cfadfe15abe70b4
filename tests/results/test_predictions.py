"""Predictions that are kept in packed parts give what one table gives."""

import copy
import pickle
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.support import run, spec
from tests.support.packing import EXPERIMENTS, FORMULA, packing

pytestmark = pytest.mark.usefixtures("without_figures")


@pytest.fixture
def packed():
    with packing():
        results = run(spec(pipelines={FORMULA: "csp_lda"}))
    assert results._predictions.is_packed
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
    assert packed.verdict and repr(packed) and packed._predictions.is_packed
    assert len(packed.predictions) == 120 and not packed._predictions.is_packed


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
    replace(packed, predictions=packed.predictions[:5]).save("out")
    assert len(pd.read_parquet("out/predictions.parquet")) == 5


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))]
)
def test_results_can_be_copied_and_pickled(packed, copied):
    verdict, other = packed.verdict, copied(packed)
    assert other._predictions.is_packed and other.verdict == verdict
    assert_frame_equal(other.predictions, packed.predictions)
    assert_frame_equal(copied(packed).predictions, packed.predictions)


def test_parquet_holds_users_text_as_it_is(packed):
    packed.save("out")
    assert set(pd.read_csv("out/predictions.csv")["pipeline"]) == {f"'{FORMULA}"}
    assert_frame_equal(pd.read_parquet("out/predictions.parquet"), packed.predictions)
    assert set(packed.predictions["pipeline"]) == {FORMULA}
