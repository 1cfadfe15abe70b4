"""What `bciexp run` and `bciexp tune` print when they end."""

import re

from rich.console import Console

from bciexp.report.console import print_results, print_winners
from tests.support.finished import FIRST, finished, report_of
from tests.support.searches import searching, subset, tune


def printed(results, printer=print_results):
    """Return the lines of the output, with single spaces."""
    console = Console(markup=False, width=200, force_terminal=False)
    with console.capture() as capture:
        printer(report_of(results), console)
    return [" ".join(line.split()) for line in capture.get().splitlines()]


def test_one_datasets_table_has_the_summarys_numbers_best_first():
    results = finished("one dataset").results
    lines = printed(results)
    assert lines[:3] == [
        "experiment",
        "a (SIMULATED DATA): 3 subjects, 60 trials of left_hand, right_hand",
        "8-32 Hz, 0.5 to 3.5 s, causal unless a pipeline has its own; loso, 3 folds",
    ]
    start = lines.index("pipeline accuracy 95% interval ROC AUC kappa fit latency") + 2
    summary = results.summary.dropna(subset="accuracy")
    summary = summary.sort_values("accuracy", ascending=False, kind="stable")
    names = {"aligned": "aligned * (8-32 Hz)", "wide": "wide (4-40 Hz)"}
    for line, row in zip(lines[start:], summary.itertuples(), strict=False):
        name = names.get(row.pipeline, f"{row.pipeline} (8-32 Hz)")
        numbers = f"{row.accuracy:.3f} {row.accuracy_low:.3f}-{row.accuracy_high:.3f}"
        assert line.startswith(f"{name} {numbers} {row.roc_auc:.3f} {row.kappa:.3f}")
    assert lines[start + 4 : start + 6] == [
        "broken (8-32 Hz) failed in 3 of 3",
        "chance 0.500 0.500 0.000",
    ]
    [tuned] = summary.query("pipeline == 'few'").itertuples()
    text = "\n".join(lines)
    assert f"few accuracy {tuned.accuracy:.3f} {tuned.selection_score:.3f}" in text
    assert re.search(r"^cue the first half second after the cue 0\.\d+ \S+ no$", text, re.M)
    assert "forest: the mean of 2 seeds" in text and "* Uses the test subject's unlabelled" in text
    assert "The control motion was skipped: no motion channels." in lines
    assert "All datasets" not in text and text.endswith(f"{results.verdict}\n")


def test_several_datasets_end_with_their_ranking_and_one_verdict():
    results = finished("two datasets").results
    lines = printed(results)
    titles = [line.partition(" (")[0] for line in lines if "(SIMULATED DATA)" in line]
    assert titles == ["a", "b", "All datasets"]
    start = lines.index("pipeline a b mean mean rank") + 2
    best, _, partial, _ = results.ranking.itertuples()
    assert lines[start] == f"aligned * {best.a:.3f} {best.b:.3f} {best.mean:.3f} 1.0"
    assert lines[start + 2 : start + 5] == [
        f"c5 skipped {partial.b:.3f} - -",
        "broken failed failed - -",
        "chance 0.500 0.500",
    ]
    assert "\n".join(lines).endswith(f"{results.verdict}\n")


def test_each_condition_has_a_table_of_its_own():
    results = finished("calibration").results
    row = results.summary.iloc[1]
    expected = [
        "0 calibration trials",
        "8 calibration trials",
        "without transfer alone harmed",
        f"ts_lr {row['accuracy_alone']:.3f} {row['n_harmed']:.0f} of 3",
    ]
    assert [line for line in printed(results) if line in expected] == expected


def test_the_ranking_metric_comes_first_and_one_subject_is_averaged_over_folds():
    lines = printed(finished("one subject").results)
    assert "pipeline ROC AUC 95% interval accuracy kappa fit latency" in lines
    assert any(line.startswith("Means over the folds of one subject;") for line in lines)


def test_tune_prints_the_winner_and_warns_against_its_score():
    winners = tune(searching(subset(max=5), 3, dataset=FIRST))
    lines = printed(winners, print_winners)
    [best] = winners.best.itertuples()
    assert lines[2] == "8-32 Hz, 0.5 to 3.5 s, causal; loso"
    numbers = (
        f"{best.trial} {best.selection_score:.3f} {best.corrected_score:.3f} {best.n_channels:.0f}"
    )
    assert f"mine all {numbers} {best.channels}" in lines
    assert any(line.startswith("A selection score (accuracy) is the best of") for line in lines)
