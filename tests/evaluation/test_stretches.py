"""Folds within a subject keep runs, blocks and stretches of time whole."""

from itertools import groupby, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn.dummy import DummyClassifier

from bciexp import BciexpError
from bciexp.evaluation import EVALUATIONS
from bciexp.evaluation.inner import inner_splits
from bciexp.paradigms.trials import KNOWN_ORDER
from bciexp.steps import Step
from tests.support import noise_dataset, run, spec


def table(*runs, order="subject"):
    """One subject. Each run is a text with a letter for the class of each trial."""
    rows = [(1, 1, n, t, 4.0 * t, c) for n, text in enumerate(runs) for t, c in enumerate(text)]
    frame = pd.DataFrame(rows, columns=["subject", "session", "run", "trial", "time", "label"])
    return frame.assign(digest=frame.index.astype(str), **{KNOWN_ORDER: order})


def folds_of(frame, name="within_subject", **settings):
    return [split.test.tolist() for split in EVALUATIONS[name](**settings).splits(frame, 0)]


def spans(*edges):
    return [list(range(start, stop)) for start, stop in pairwise(edges)]


@pytest.mark.parametrize(
    ("runs", "edges"),
    [
        (["abba", "baab", "abab"], [0, 4, 8, 12]),
        (["abbaabab" * 2 + "baba"], [0, 4, 8, 12, 16, 20]),
        (["aaa", "bbb", "aaa", "bbb"], [0, 6, 12]),
        (["aaa", "bbb", "bbb", "aaa"], [0, 6, 12]),
        (["aa", "aa", "bb", "bb", "aa", "aa", "bb", "bb"], [0, 8, 16]),
        (["abab", "cdcd", "baba", "dcdc"], [0, 8, 16]),
        (["aaaaaabbbbbb" * 3], [0, 12, 24, 36]),
        (["ab", "abba" * 4, "baab" * 4, "ba"], [0, 18, 36]),
        (["abba", "abba" * 9], [0, 8, 16, 24, 32, 40]),
        (["abba" * 9 + "bab", "a"], [0, 8, 16, 24, 32, 40]),
        ([*"abba" * 5], [0, 4, 8, 12, 16, 20]),
    ],
)
def test_a_fold_is_a_run_a_stretch_or_a_round_of_the_classes(runs, edges):
    assert folds_of(table(*runs)) == spans(*edges)


@pytest.mark.parametrize("evaluation", ["within_subject", "subsampling", "learning_curve"])
@pytest.mark.parametrize("by", ["time", "trial"])
@pytest.mark.parametrize(
    ("runs", "cause"),
    [
        (["a" * 9, "b" * 9], "a in one run only"),
        (["ab" * 5, "abc" * 5], "c in one run only"),
        (["a" * 9 + "b" * 9], "a in one stretch of time only"),
        (["c" * 9 + "ab" * 9], "c in one stretch of time only"),
        (["a" * 5, "a" * 5, "b" * 5, "b" * 5], "a in one stretch of time only"),
        ([*"a" * 9, *"b" * 9], "a in one stretch of time only"),
    ],
)
def test_a_class_that_is_a_time_is_refused(runs, cause, evaluation, by):
    with pytest.raises(BciexpError, match=cause):
        folds_of(table(*runs), evaluation, by=by)


def test_more_folds_than_rounds_would_cut_a_run():
    with pytest.raises(BciexpError, match="2 complete rounds, too few for 5 folds"):
        folds_of(table(*["a" * 9, "b" * 9] * 2), folds=5)


@pytest.mark.parametrize("runs", [["a" * 10 + "b" * 10], [*"a" * 10, *"b" * 10]])
def test_without_an_order_every_fold_has_both_classes(runs):
    frame = table(*runs, order="")
    folds = folds_of(frame)
    assert len(folds) >= 5 and all(frame["label"][fold].eq("a").mean() == 0.5 for fold in folds)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(6, 9)), min_size=4, max_size=12))
def test_no_block_of_one_class_is_cut(blocks):
    frame = table("".join(label * count for label, count in blocks))
    assume(frame["label"].nunique() > 1)
    numbers = np.concatenate([[n] * len([*b]) for n, (_, b) in enumerate(groupby(frame["label"]))])
    for name in ("within_subject", "subsampling"):
        try:
            splits = EVALUATIONS[name]().splits(frame, 0)
        except BciexpError as refusal:
            assert "one stretch of time only" in str(refusal)
            continue
        assert not any({*numbers[s.train]} & {*numbers[s.test]} for s in splits)


@pytest.mark.parametrize("name", ["within_subject", "chronological", "subsampling"])
def test_inner_folds_are_stretches_of_time_too(name):
    frame = table("abbaabab" * 8)
    for outer in EVALUATIONS[name]().splits(frame, 0):
        for inner in inner_splits(frame, outer.train, outer.unit, 4, 0):
            assert np.ptp(np.searchsorted(outer.train, inner.test)) == len(inner.test) - 1


class Groups(Step):
    """Keeps the groups that a step which splits its training trials is given."""

    takes, gives, takes_groups = ("signals",), "labels", True
    seen = []  # noqa: RUF012

    def fit(self, X, y, groups=None):
        self.seen.append(groups)
        self.model_ = DummyClassifier().fit(X, y)
        self.classes_ = self.model_.classes_
        return self

    def predict(self, X):
        return self.model_.predict(X)


@pytest.mark.usefixtures("untimed")
def test_early_stopping_is_given_stretches_unless_the_folds_are_shuffled():
    for by in ("time", "trial"):
        Groups.seen.clear()
        evaluation = {"name": "within_subject", "by": by}
        run(
            spec(
                dataset=noise_dataset(1, n_trials=50),
                evaluation=evaluation,
                pipelines={"g": [Groups()]},
            )
        )
        assert len(Groups.seen) == 5
        for own in Groups.seen:
            expected = np.arange(len(own)) * 10 // len(own) if by == "time" else None
            assert np.array_equal(own, expected)


@pytest.mark.parametrize("counts", [[10] * 2, [80, 8], [6] * 4, [5] * 12])
@pytest.mark.parametrize("name", ["within_subject", "subsampling"])
def test_shuffled_trials_are_never_refused_and_every_fold_tests_every_class(counts, name):
    labels = np.repeat([*"abcdefghijkl"[: len(counts)]], counts)
    for seed in range(10):
        frame = table("".join(np.random.default_rng(seed).permutation(labels)))
        settings = {"test_size": 0.5} if name == "subsampling" and len(counts) > 4 else {}
        for fold in folds_of(frame, name, **settings):
            assert frame["label"][fold].nunique() == len(counts)


def test_classes_that_never_meet_are_refused():
    with pytest.raises(BciexpError, match="one stretch of time only"):
        folds_of(table("abba" * 8 + "acca" * 8))


@pytest.mark.parametrize("name", ["within_subject", "subsampling"])
def test_a_training_fold_does_not_betray_what_its_test_stretch_lacks(name):
    for seed in range(10):
        frame = table("".join(np.random.default_rng(seed).permutation([*"ab" * 20])))
        for outer in EVALUATIONS[name]().splits(frame, 0):
            for split in (outer, *inner_splits(frame, outer.train, outer.unit, 3, 0)):
                assert frame["label"][split.train].eq("a").mean() == 0.5
            assert len(outer.train) >= 40 - 2 * len(outer.test)


def test_classes_that_are_unequal_by_design_stay_so():
    [split, *_] = EVALUATIONS["within_subject"]().splits(table("aaab" * 20), 0)
    assert len(split.train) == 64
