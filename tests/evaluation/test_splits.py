import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedKFold

from bciexp import BciexpError
from bciexp.evaluation import EVALUATIONS
from tests.support import Recordings, recording, remarks, run, spec

CASES = [
    ("within_subject", {}, "subject", ["session", "run"]),
    ("within_subject", {"by": "trial"}, "subject", None),
    ("within_subject", {"by": "run"}, "subject", ["session", "run"]),
    ("within_subject", {"by": "run", "folds": 2}, "subject", ["session", "run"]),
    ("within_session", {"folds": 3}, ["subject", "session"], None),
    ("cross_session", {}, "subject", ["session"]),
    ("loso", {}, None, ["subject"]),
    ("cross_subject", {"folds": 2}, None, ["subject"]),
    ("subsampling", {"repeats": 4, "test_size": 0.25}, "subject", None),
    ("subsampling", {"repeats": 4, "test_size": 0.25, "by": "trial"}, "subject", None),
]


def table(subjects=(1, 2, 3), sessions=2, trials=6):
    rows = itertools.product(subjects, range(sessions), range(2), range(trials))
    frame = pd.DataFrame(rows, columns=["subject", "session", "run", "trial"])
    digests = [str(row) for row in frame.to_numpy().tolist()]
    return frame.assign(label=np.where(frame["trial"] % 2, "a", "b"), digest=digests, time=np.nan)


def values(frame, rows, columns):
    return set(pd.DataFrame(frame.iloc[rows][columns]).itertuples(index=False))


@pytest.mark.parametrize(("name", "settings", "inside", "apart"), CASES)
@given(seed=st.integers(0, 2**32 - 1))
def test_every_evaluation_keeps_its_promises(name, settings, inside, apart, seed):
    frame, evaluation = table(), EVALUATIONS[name](**settings)
    splits = evaluation.splits(frame, seed)
    assert [s.id for s in splits] == [s.id for s in evaluation.splits(frame, seed)]
    for split in splits:
        assert not set(split.train) & set(split.test)
        if inside:
            assert len(values(frame, [*split.train, *split.test], inside)) == 1
        if apart:
            assert not values(frame, split.train, apart) & values(frame, split.test, apart)
    if name == "subsampling":
        assert [len(split.test) for split in splits] == [6] * 12
    else:
        assert sorted(np.concatenate([split.test for split in splits])) == list(frame.index)


def test_shuffled_folds_are_scikit_learns_and_outlast_added_subjects():
    evaluation, alone = EVALUATIONS["within_subject"](by="trial"), table([3])
    expected = StratifiedKFold(5, shuffle=True, random_state=7).split(alone, alone["label"])
    splits = evaluation.splits(alone, 7)
    assert [s.test.tolist() for s in splits] == [test.tolist() for _, test in expected]
    assert [s.id for s in splits] == [s.id for s in evaluation.splits(table(), 7)[-5:]]
    assert not {s.id for s in splits} & {s.id for s in evaluation.splits(alone, 8)}


@pytest.mark.parametrize("column", ["label", "digest"])
def test_the_split_id_follows_the_content(column):
    evaluation, frame = EVALUATIONS["loso"](), table()
    before = {split.id for split in evaluation.splits(frame, 0)}
    frame.loc[0, column] = "a"
    assert not before & {split.id for split in evaluation.splits(frame, 0)}


def test_pipelines_with_other_bands_and_windows_share_the_splits():
    other = {"preset": "csp_lda", "band": [4, 12], "window": [0, 1]}
    together = run(
        spec(evaluation="subsampling", pipelines={"csp_lda": None, "other": other})
    ).scores
    alone = run(spec(evaluation="subsampling", pipelines=["ts_lr"])).scores
    for _, rows in together.groupby("pipeline"):
        assert rows["split_id"].tolist() == alone["split_id"].tolist()


def test_a_copy_of_a_test_trial_never_trains():
    runs = {(1, 1, 1): recording(1, gain=1), (2, 1, 1): recording(2, gain=1)}
    dataset = Recordings(runs | {(3, 1, 1): runs[1, 1, 1]})
    memorise = ["covariance", "tangent_space", {"knn": {"n_neighbors": 1}}]
    results = run(spec(dataset=dataset, pipelines={"memory": memorise}))
    assert results.scores["n_train"].tolist() == [20, 40, 20]
    assert results.scores["accuracy"].max() < 0.8
    assert "subject 1 session 1 run 1 and subject 3 session 1 run 1" in remarks(results)


@pytest.mark.parametrize(
    ("name", "settings", "frame", "cause"),
    [
        ("cross_session", {}, table(sessions=1), "subject 1 has only one session"),
        ("within_subject", {"folds": 13}, table(), "12 trials of ., too few for 13 folds"),
        ("within_session", {"by": "run", "folds": 3}, table(), "2 runs, too few for 3 folds"),
        ("loso", {}, table([1]), "only one subject"),
        ("cross_subject", {}, table(), "3 subjects are too few for 5 folds"),
        ("subsampling", {"test_size": 0.01}, table(), "each side needs all 2 classes"),
        ("cross_session", {}, table().assign(label=lambda t: t["session"].astype(str)), "no trial"),
        ("holdout", {}, table().assign(part=""), "no official split"),
        ("holdout", {}, table().assign(part="train"), "no labelled trial in the test or valid"),
        ("chronological", {"by": "session"}, table(sessions=1), "only one session"),
    ],
)
def test_an_impossible_evaluation_says_why(name, settings, frame, cause):
    with pytest.raises(BciexpError, match=cause):
        EVALUATIONS[name](**settings).splits(frame, 0)


@pytest.mark.parametrize(
    ("settings", "sizes"),
    [
        ({}, [(17, 7)]),
        ({"test_size": 0.5, "folds": 3}, [(12, 4), (16, 4), (20, 4)]),
        ({"by": "run"}, [(18, 6)]),
        ({"by": "session"}, [(12, 12)]),
    ],
)
def test_chronological_trains_on_the_past_however_the_trials_are_listed(settings, sizes):
    frame = table(subjects=[1]).replace({"session": {0: "2", 1: "10"}})
    frame = frame.assign(time=frame["trial"], moment=frame.index).sample(frac=1, random_state=0)
    frame = frame.reset_index(drop=True)
    splits = EVALUATIONS["chronological"](**settings).splits(frame, 0)
    for split, (n_train, n_test) in zip(splits, sizes, strict=True):
        assert sorted(frame["moment"][split.train]) == list(range(n_train))
        assert sorted(frame["moment"][split.test]) == list(range(n_train, n_train + n_test))


def test_chronological_takes_a_dataset_of_ones_own_as_it_lists_its_runs():
    dataset = Recordings({(1, "pre", 1): recording(1), (1, "post", 1): recording(2)})
    results = run(spec(dataset=dataset, evaluation={"name": "chronological", "by": "session"}))
    assert set(results.predictions["session"]) == {"post"}
    with pytest.raises(BciexpError, match="too few for 2 folds"):
        run(spec(dataset=dataset, evaluation={"name": "chronological", "by": "run", "folds": 2}))


def test_holdout_is_one_split_for_new_subjects_and_one_for_each_known_subject():
    frame = table()
    for is_tested, n_splits in ((frame["subject"] == 3, 1), (frame["session"] == 1, 3)):
        splits = EVALUATIONS["holdout"]().splits(
            frame.assign(part=np.where(is_tested, "test", "train")), 0
        )
        assert len(splits) == n_splits
        assert sorted(np.concatenate([split.test for split in splits])) == list(
            frame.index[is_tested]
        )
        assert not any(is_tested[split.train].any() for split in splits)
