"""The state of running tasks, as the terminal and the watchers see it."""

import logging
import re

import pytest

from bciexp import progress
from bciexp.engine.board import TaskState
from bciexp.engine.tasks import FoldTask
from bciexp.progress_events import EpochEnded, OneOf, within
from bciexp.tuning.history import SearchTrial, SearchTrialEnded, StudyBegan
from tests.support import fit, run, spec
from tests.support.searches import searching, subset, tune


def ended(number, score, *, is_earlier=False):
    trial = SearchTrial(number, "complete", {}, seconds=10, selection_score=score)
    return SearchTrialEnded(trial, is_earlier)


def test_a_resumed_search_of_a_network_counts_only_what_is_left():
    state = TaskState(FoldTask(0, 0), most_trials=4)
    for event in (StudyBegan("study", "", 4), ended(0, 0.7, is_earlier=True), ended(1, 0.6)):
        state.update(event)
    assert state.share_done() == pytest.approx(1 / 3)
    for fold, vote, epoch in [(0, 0, 10), (0, 1, 10), (1, 0, 5)]:
        with within(inner_fold=OneOf(fold, 2), vote=OneOf(vote, 2)):
            state.update(EpochEnded(epoch, 10, {}))
    assert state.share_done() == pytest.approx((1 + 5 / 8) / 3)
    assert ", ".join(state.phrases()) == (
        "search trial 3 of 4, inner fold 2 of 2, vote 1 of 2, epoch 5 of 10, "
        "best selection score 0.700"
    )
    state.update(EpochEnded(1, 10, {}))  # of the fit with the winner
    assert state.phrases() == ["epoch 1 of 10"]


def test_a_budget_of_seconds_is_a_share_too():
    state = TaskState(FoldTask(0, 0), most_seconds=50)
    for event in (StudyBegan("study", "", None), ended(0, 0.5, is_earlier=True), ended(1, 0.5)):
        state.update(event)
    assert state.share_done() == pytest.approx(1 / 4)
    assert state.phrases()[0] == "search trial 3"


@pytest.fixture
def every_line(monkeypatch, caplog):
    """Log the progress at every event, as a slow launch does now and then."""
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0)
    caplog.set_level(logging.INFO, "bciexp")
    return caplog


def test_the_log_names_the_running_fold_and_the_leader(every_line):
    results = run(spec(pipelines=["csp_lda", "ts_lr"], controls=True))
    assert re.search(
        r"Scoring folds: 2 of 6 .* csp_lda: fold 2 of 3, subject 2\. Best", every_line.text
    )
    assert re.search(r"Controls: (\d+) of \1 in", every_line.text)
    last = [line for line in every_line.messages if line.startswith("Scoring folds")][-1]
    means = results.summary.set_index("pipeline")["accuracy"]
    assert re.fullmatch(
        rf"Scoring folds: 6 of 6 in \d+ s\. Best so far: {means.idxmax()}, "
        rf"accuracy {means.max():.3f} on 3 folds of simulated data",
        last,
    )


def test_the_log_counts_search_trials_in_a_study_and_nothing_in_a_fit(every_line):
    tune(searching(subset(), 3))
    assert re.search(r"Search trials: 1 of 3 .* mine, search trial 2 of 3, best", every_line.text)
    assert "Search trials: 3 of 3" in every_line.text
    fit(searching(subset(), 3))
    assert re.search(r"Fitting: \d+ s.* mine, search trial 3 of 3", every_line.text)


def test_inner_folds_of_unequal_length_keep_to_their_own_parts_of_a_curve():
    steps = []
    for fold, n_epochs in enumerate([600, 300]):
        with within(inner_fold=OneOf(fold, 2)):
            steps += [EpochEnded(e, n_epochs, {}, False).step for e in (1, n_epochs)]
    assert steps == [0, 99, 100, 199]
