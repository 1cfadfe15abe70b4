"""A search trial's inner folds all at once, against the walk on each."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bciexp.engine import runner
from bciexp.engine.cache import Cache
from bciexp.evaluation.folds import FoldRunner
from bciexp.evaluation.inner import whole_splits
from bciexp.experiment.launch import LaunchOptions, launched
from tests.support import (
    SMALL,
    ZERO_PHASE,
    Recordings,
    assert_same_predictions,
    recording,
    run,
    spec,
)

TAIL = ["csp", "lda"]
PLAIN = {"covariance": {"estimator": "plain"}}
ALIGNED = ["covariance", "align", *TAIL]
THREE_CLASSES = {"classes": ["right_hand", "feet", "left_hand"]}


def prepared(steps, **changes):
    """An engine, a pipeline, and the splits of a study over all the data."""
    experiment = spec(pipelines={"own": steps}, **changes)
    with launched(experiment, LaunchOptions(jobs=1, offline=True)) as launch:
        [plan] = launch.plans
        work = plan.workload(Cache(Path("cache").absolute()))
    return (
        work.runner,
        work.pipelines_and_members[0],
        whole_splits(plan.trials.table, plan.splits, 3, 0),
    )


def assert_equals_each_fold(engine, pipeline, splits):
    found, plain = engine.all_at_once(splits)(pipeline), FoldRunner(engine.trials, engine.seed)
    assert found is not None
    for own, split in zip(found, splits, strict=True):
        expected = plain.run(pipeline, split, is_outer=False)[1]
        np.testing.assert_array_equal(own.predicted, expected.predicted)
        np.testing.assert_allclose(own.scores, expected.scores, atol=1e-7)
        for name in ("channels", "n_train", "has_probabilities", "findings"):
            assert getattr(own, name) == getattr(expected, name)


def with_signals(change):
    """Three subjects of noise, whose signals (n_channels, n_samples) are changed."""
    runs = {(subject, 1, 1): recording(subject, 12) for subject in (1, 2, 3)}
    changed = {key: replace(own, signals=change(own.signals)) for key, own in runs.items()}
    return {"dataset": Recordings(changed), "paradigm": {"window": [0, 1]}}


@pytest.mark.parametrize(
    ("steps", "changes"),
    [
        (["covariance", *TAIL], {}),
        (["covariance", *TAIL], {"paradigm": THREE_CLASSES}),
        (["covariance", *TAIL], {"evaluation": "within_subject"}),
        (ALIGNED, {"paradigm": ZERO_PHASE}),
        (["car", PLAIN, {"csp": {"pick": "ends", "n_filters": 4, "relative": True}}, "lda"], {}),
        ([{"channels": {"keep": ["C4", "C3"]}}, "covariance", "trcsp", "lda"], {}),
        (["covariance", *TAIL], with_signals(lambda signals: signals * 1e-6)),
        ([PLAIN, *TAIL], with_signals(lambda signals: signals * 1e6)),
    ],
)
def test_it_gives_what_the_walk_gives_on_each_split(steps, changes):
    assert_equals_each_fold(*prepared(steps, **changes))


@pytest.mark.parametrize(
    ("steps", "changes"),
    [
        (["covariance", "csp", "svm"], {}),
        (["covariance", "csp", "scaler", "lda"], {}),
        (["covariance", "csp", {"lda": {"shrinkage": "auto"}}], {}),
        (["covariance", {"csp": {"multiclass": "joint"}}, "lda"], {"paradigm": THREE_CLASSES}),
        (["reject_amplitude", "covariance", *TAIL], {}),
        ([{"windows": {"length": 1}}, "covariance", *TAIL], {}),
        (["car", PLAIN, {"csp": {"n_filters": 8}}, "lda"], {}),  # more filters than the rank
        (ALIGNED, {"evaluation": "within_subject"}),  # test trials would shape the reference
        (ALIGNED, {"paradigm": {"causal": True}}),
    ],
)
def test_it_declines_what_it_cannot_do(steps, changes):
    engine, pipeline, splits = prepared(steps, **changes)
    assert engine.all_at_once(splits)(pipeline) is None


def test_it_declines_where_one_fold_lacks_a_class():
    engine, pipeline, (first, *others) = prepared(["covariance", *TAIL], paradigm=THREE_CLASSES)
    lacking = replace(first, train=first.train[engine.trials.labels[first.train] != "feet"])
    assert engine.all_at_once([lacking, *others])(pipeline) is None
    assert engine.all_at_once([*others, lacking])(pipeline) is None
    assert_equals_each_fold(engine, pipeline, [lacking])


@pytest.mark.parametrize("steps", [["covariance", *TAIL], ALIGNED])
def test_the_labels_of_a_folds_test_trials_do_not_matter_to_it(steps):
    engine, pipeline, splits = prepared(steps, paradigm=ZERO_PHASE)
    before = engine.all_at_once(splits)(pipeline)
    labels, tested = engine.trials.labels, splits[0].test
    labels[tested] = np.roll(labels[tested], 1)
    after = engine.all_at_once(splits)(pipeline)
    np.testing.assert_allclose(after[0].scores, before[0].scores, atol=1e-12)
    assert not np.allclose(after[1].scores, before[1].scores)  # it trains on them


def test_a_subjects_own_folds_go_over_no_other_subjects_trials(monkeypatch):
    engine, pipeline, splits = prepared(["covariance", *TAIL], evaluation="within_subject")
    shapes, fit = [], runner.linear_discriminant
    monkeypatch.setattr(
        runner,
        "linear_discriminant",
        lambda X, *rest: shapes.append(X.shape[:2]) or fit(X, *rest),
    )
    engine.all_at_once(splits)(pipeline)
    assert shapes == [(3, len(rows)) for rows in engine.trials.rows.values()]


@pytest.mark.parametrize(
    "tuning",
    [{"pruner": "median", "objectives": "roc_auc"}, {"pruner": "wilcoxon", "objectives": "kappa"}],
)
def test_a_search_takes_it_and_ends_as_on_the_plain_path(monkeypatch, tuning):
    searched = {"csp": {"n_filters": {"search": "int", "low": 1, "high": 7}}}
    experiment = spec(
        dataset=SMALL | {"n_subjects": 1},
        evaluation={"name": "within_subject", "folds": 2},
        pipelines={"own": ["covariance", searched, "lda"]},
        tuning={"sampler": "grid", "inner_folds": 3, **tuning},
    )
    plain, walked, walk = run(experiment, plain=True), [], FoldRunner.run
    monkeypatch.setattr(
        FoldRunner, "run", lambda *given, **how: walked.append(how) or walk(*given, **how)
    )
    fast = run(experiment)
    assert walked == [{}, {}]  # the outer folds
    assert_same_predictions(fast, plain, 1e-7)
    assert fast.search["state"].equals(plain.search["state"])
    np.testing.assert_allclose(fast.search["selection_score"], plain.search["selection_score"])
