"""`Results` and `Winners`: their members and their files, for one dataset and for several."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bciexp import BciexpError, Results
from tests.support.comparisons import in_full
from tests.support.finished import FIRST, finished
from tests.support.searches import searching, subset, tune

TABLES = "scores summary search importance channels curves patterns controls reliance occlusion"
TABLES = [*TABLES.split(), "predictions"]


@pytest.mark.parametrize("name", ["one dataset", "two datasets"])
def test_the_files_hold_what_the_results_hold(name):
    done = finished(name)
    results = done.results
    for table in [*TABLES, "comparisons"]:
        written, held = done.table(f"{table}.csv"), getattr(results, table)
        assert written.shape == held.shape and list(written) == list(held), table
        numbers = held.select_dtypes("number")
        np.testing.assert_allclose(written[numbers.columns].astype(float), numbers, rtol=1e-6)
    about = json.loads(done.text("about.json"))
    assert about["notes"] == results.notes and about["tracebacks"] == results.tracebacks
    assert all(about[key] == value for key, value in results.about.items())
    figures = {name for name in done.files if name.startswith("figures/")}
    assert figures == {
        f"figures/{name[:-3]}{end}" for name in results.figures for end in ("svg", "pdf")
    }
    assert ("ranking.csv" in done.files) == (name == "two datasets")
    assert "replay.csv" not in done.files and results.replay.empty


def test_one_dataset_is_its_own_only_part():
    results = finished("one dataset").results
    assert results.datasets == {"a": results} and "dataset" not in results.comparisons
    means = results.summary.set_index("pipeline")["accuracy"]
    ranking = results.ranking.set_index("pipeline")
    assert ranking["a"].to_dict() == pytest.approx(means.to_dict(), nan_ok=True)
    assert ranking.index[0] == means.idxmax() and ranking.index[-1] == "broken"


def test_several_datasets_tables_are_those_of_each_one_after_the_other():
    results = finished("two datasets").results
    assert list(results.datasets) == ["a", "b"]
    for name, part in results.datasets.items():
        assert isinstance(part, Results) and list(part.datasets) == [name]
        assert f"On {name}: {part.verdict.partition('. ')[0]}" in in_full(results)
        for table in ("scores", "summary", "predictions", "patterns", "controls", "comparisons"):
            whole, expected = getattr(results, table), getattr(part, table)
            rows = whole[whole["dataset"] == name].reset_index(drop=True)
            assert whole.columns[0] == "dataset"
            pd.testing.assert_frame_equal(rows[list(expected)], expected, check_dtype=False)
    assert results.comparisons["dataset"].unique().tolist() == ["all", "a", "b"]


def test_several_datasets_have_one_description_and_notes_that_name_theirs():
    results = finished("two datasets").results
    about = results.about
    assert (about["n_subjects"], about["n_trials"], about["n_folds"]) == (5, 100, 5)
    windows = [entry["window"] for entry in about["experiment"]["dataset"]]
    assert windows == [[0.5, 3.5], [1, 2]] and "window" not in about["experiment"]["paradigm"]
    assert list(about["datasets"]["a"]["skipped"]) == ["c5"]
    [note] = results.datasets["a"].notes
    assert note.startswith("c5 is skipped: ") and results.notes == [f"a: {note}"]


def test_the_ranking_weighs_a_dataset_by_the_root_of_its_subjects():
    results = finished("two datasets").results
    means = results.summary.pivot(index="pipeline", columns="dataset", values="accuracy")
    ranking = results.ranking.set_index("pipeline")
    for name in ("aligned", "mdm"):
        expected = np.average(means.loc[name], weights=np.sqrt([3, 2]))
        assert ranking.loc[name, "mean"] == pytest.approx(expected)
    assert ranking.loc[["c5", "broken"], ["mean", "mean_rank"]].isna().all(axis=None)
    assert "Not ranked, for having no score on some dataset: c5 and broken." in in_full(results)


@pytest.mark.parametrize(
    ("name", "first"), [("one dataset", "pipeline"), ("two datasets", "dataset")]
)
def test_results_show_themselves_as_text_and_in_a_notebook(name, first):
    results = finished(name).results
    title, header, *rows = repr(results).splitlines()
    assert title == "Results of experiment (simulated data)" and header.split()[0] == first
    assert len(rows) == len(results.summary)
    assert results._repr_html_().count("<p>") == len(results.verdict.splitlines())


def test_moabbs_table_takes_only_a_known_metric():
    results = finished("one subject").results
    assert results.to_moabb()["score"].tolist() == pytest.approx(results.summary["roc_auc"])
    with pytest.raises(BciexpError, match="Did you mean 'kappa'"):
        results.to_moabb("kapa")


def test_winners_have_the_best_row_of_each_study_and_the_pareto_front(without_figures):
    tuning = {"objectives": ["accuracy", "n_channels"]}
    winners = tune(searching(subset(max=5), 6, dataset=FIRST, tuning=tuning), out="out")
    search = winners.search
    [best] = winners.best.to_dict("records")
    assert best["selection_score"] == search["selection_score"].max()
    points = list(zip(search["selection_score"], -search["n_channels"], strict=True))
    is_beaten = [any(p != q and q[0] >= p[0] and q[1] >= p[1] for q in points) for p in points]
    assert winners.front["trial"].tolist() == search["trial"][~np.array(is_beaten)].tolist()
    assert repr(winners).startswith("Winners of experiment (simulated data)\n")
    assert Path("out/best.yaml").read_text() == winners.experiments["best.yaml"]
    assert set(winners.figures) == {"mine.history.svg", "mine.pareto.svg", "mine.channels.svg"}
    page = Path("out/report.html").read_text()
    assert f"Search trial {best['trial']} of mine wins among 6" in page and "Pareto front" in page
    assert "over all the trials, with none held out" in page
