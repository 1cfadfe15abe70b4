"""The erp paradigm: overlapping epochs never sit on both sides of a split."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from bciexp import BciexpError, load_model
from bciexp.datasets import Recording, from_arrays, get_dataset
from bciexp.evaluation.inner import inner_splits
from bciexp.evaluation.splits import Split, gap_keeper
from bciexp.evaluation.statistics import area_threshold
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.findings import lines
from bciexp.models.labelling import accuracy_line
from bciexp.paradigms import ERP
from tests.support import Recordings, fit, model_scores, run, scores_of, spec

ODDBALL = {"name": "simulated_erp", "n_subjects": 2, "runs_per_session": 1}


def planned(experiment):
    with launched(experiment, LaunchOptions(jobs=1, offline=True, device="cpu")) as launch:
        [plan] = launch.plans
        return plan


def least_gap(table, split):
    keys = ["subject", "session", "run"]
    pairs = table.iloc[split.train].merge(table.iloc[split.test], on=keys)
    return (pairs["time_x"] - pairs["time_y"]).abs().min()


@pytest.mark.slow
def test_the_presets_find_a_simulated_p300_and_nothing_without_it():
    presets = ["xdawn_ts_lr", "xdawn_lda", "erp_mdm"]
    datasets = [
        {"name": "simulated_erp", "subjects": "1-2", "as": f"at{n}", "effect": n} for n in (15, 0)
    ]
    results = run({"dataset": datasets, "pipelines": presets})
    assert results.ranking["at15"].min() > 0.7 and (results.ranking["at0"] - 0.5).abs().max() < 0.07
    assert "ROC AUC" in results.verdict and not any("imbalanced" in n for n in results.notes)
    skipped = results.controls.query("skipped != ''")
    assert set(skipped["control"]) == {"eyes", "cue", "before_cue", "motion"}
    assert not results.controls["above_chance"].any()


def overlapping_noise(seed):
    """Labels come in short blocks, so an epoch's neighbours, which share its samples, tell them."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(rng.permutation(["a"] * 90 + ["b"] * 30), 5).tolist()
    cues = (300 + 5 * np.arange(len(labels))).tolist()
    return Recording(rng.normal(size=(12, cues[-1] + 300)), 100, list("ABCDEFGHIJKL"), cues, labels)


@pytest.mark.parametrize("is_cut", [False, True])
def test_overlapping_epochs_of_noise_score_chance_unless_shuffled(is_cut):
    dataset = Recordings({(s, 1, 1): overlapping_noise(s) for s in (1, 2, 3)})
    if is_cut:
        X, y, metadata = ERP(band=None).get_data(dataset)
        dataset = from_arrays(X, y, sfreq=100, subjects=metadata["subject"], simulated=True)
    nearest = make_pipeline(FunctionTransformer(lambda X: X.var(axis=-1)), KNeighborsClassifier(3))
    experiment = {"dataset": dataset, "pipelines": {"near": nearest}}
    experiment["paradigm"] = {"name": "erp", "band": None}
    apart = run(experiment | {"controls": False})
    shuffled = run(
        experiment | {"evaluation": {"name": "within_subject", "by": "trial"}, "controls": False}
    )
    assert apart.summary["roc_auc"][0] == pytest.approx(0.5, abs=0.07)
    assert shuffled.summary["roc_auc"][0] > 0.8
    assert ["share samples" in str(results.notes) for results in (apart, shuffled)] == [False, True]


@pytest.mark.parametrize(
    "evaluation",
    [
        "within_subject",
        "within_session",
        "chronological",
        {"name": "learning_curve", "sizes": [0.5, 1]},
        {"name": "calibration", "trials": [40]},
    ],
    ids=str,
)
def test_no_trial_trains_within_the_gap(evaluation):
    plan = planned(spec(dataset=ODDBALL, evaluation=evaluation, pipelines=["xdawn_lda"]))
    table, first = plan.trials.table, plan.splits[0]
    assert min(least_gap(table, split) for split in plan.splits) == 2  # cues are 0.25 s apart
    inner = inner_splits(table, first.train, (), 3, 0)
    assert min(least_gap(table, split) for split in inner) == 2
    for split in plan.splits:
        assert split.condition.get("train_size", len(split.train)) == len(split.train)


@pytest.mark.parametrize(("n_runs", "folds", "expected"), [(3, None, 3), (3, 4, 4), (12, None, 10)])
def test_runs_are_kept_whole_where_there_are_enough(n_runs, folds, expected):
    dataset = ODDBALL | {"n_subjects": 1, "runs_per_session": n_runs, "trials": 5}
    evaluation = {"name": "within_subject", "folds": folds}
    plan = planned(spec(dataset=dataset, evaluation=evaluation, pipelines=["xdawn_lda"]))
    runs = plan.trials.table["run"].to_numpy()
    assert len(plan.splits) == expected
    assert any({*runs[split.train]} & {*runs[split.test]} for split in plan.splits) == bool(folds)


@given(st.integers(0, 999), st.floats(0, 3))
def test_the_gap_equals_a_comparison_of_all_pairs(seed, gap):
    rng = np.random.default_rng(seed)
    runs, times = rng.integers(0, 8, 40), rng.uniform(0, 9, 40)
    table = pd.DataFrame({"recording": runs, "time": times, "trial": 0, "gap": gap})
    train, test = np.split(rng.permutation(40), [32])
    is_near = (runs[train, None] == runs[test]) & (abs(times[train, None] - times[test]) < gap)
    kept = gap_keeper(table)(Split(0, train, test)).train
    assert kept.tolist() == train[~is_near.any(axis=1)].tolist()


def test_runs_inside_one_recording_keep_the_gap():
    noise = overlapping_noise(0)
    runs = (np.arange(len(noise.cues)) * 3 // len(noise.cues)).tolist()
    dataset = Recordings({(1, 1, 1): replace(noise, runs=runs)})
    plan = planned({"dataset": dataset, "paradigm": "erp", "pipelines": ["xdawn_lda"]})
    assert len(plan.splits) == 3
    assert min(least_gap(plan.trials.table.assign(run=1), split) for split in plan.splits) > 1.79


def test_another_gap_takes_no_checkpoint_of_a_stack():
    stack = {"ensemble": ["xdawn_lda", "xdawn_ts_lr"], "by": "stack"}
    dataset = ODDBALL | {"n_subjects": 1, "runs_per_session": 2}
    experiment = spec(dataset=dataset, evaluation="within_subject", pipelines={"stack": stack})
    near, far = (run(experiment | {"paradigm": {"gap": gap}}) for gap in (0, 6))
    assert set(near.scores["split_id"]) == set(far.scores["split_id"])
    assert not np.allclose(scores_of(near, "stack"), scores_of(far, "stack"))


def test_the_target_is_the_second_class():
    dataset = get_dataset(**ODDBALL)
    paradigm = {"name": "erp", "classes": ["target", "nontarget"]}
    results = run(spec(dataset=ODDBALL, paradigm=paradigm, pipelines=["xdawn_lda"]))
    assert any("nontarget, is taken for the target" in note for note in results.notes)
    X, y, _ = ERP().get_data(dataset, 1)
    arrays = from_arrays(X, np.where(y == "target", "deviant", "standard"), sfreq=128)
    assert ERP().resolved(arrays).classes == ["standard", "deviant"]
    with pytest.raises(BciexpError, match="erp takes two classes"):
        run(spec(paradigm={"name": "erp", "classes": ["left_hand", "right_hand", "feet"]}))


def test_a_window_beyond_the_gap_is_warned_of():
    pipelines = {"long": {"preset": "xdawn_lda", "window": [0, 2.5]}}
    plan = planned(spec(dataset=ODDBALL, evaluation="within_subject", pipelines=pipelines))
    assert any("Raise paradigm.gap" in note for note in lines(plan.findings, "warning"))


def test_a_search_maximises_the_area():
    steps = [{"xdawn": {"n_filters": {"search": "int", "low": 1, "high": 2}}}, "slow_wave", "lda"]
    results = run(spec(dataset=ODDBALL, pipelines={"tuned": steps}))
    assert results.about["experiment"]["tuning"]["objectives"] == ["roc_auc"]


def test_a_saved_model_gives_what_its_fold_gave():
    experiment = spec(dataset=ODDBALL, pipelines=["xdawn_ts_lr"])
    fit(experiment, overrides=["dataset.subjects=1"], path="a.model")
    scores = model_scores(load_model("a.model"), get_dataset(**ODDBALL), 2)
    np.testing.assert_allclose(scores, scores_of(run(experiment), "xdawn_ts_lr", 2), atol=1e-9)


def test_guessing_rarely_exceeds_the_area_threshold():
    scores = np.random.default_rng(0).random((4000, 120))
    areas = stats.mannwhitneyu(scores[:, :20], scores[:, 20:], axis=1).statistic / 2000
    assert np.mean(areas > area_threshold(np.array(120), np.array(5 / 6))) == pytest.approx(
        0.05, abs=0.01
    )


@pytest.mark.slow
def test_the_muse_p300_from_its_draft(muse, cli):
    assert cli("init", "p300.yaml", "--from", muse / "p300").returncode == 0
    results = run("p300.yaml", overrides=["pipelines=[xdawn_ts_lr]"])
    assert results.summary["roc_auc"][0] == pytest.approx(0.77, abs=0.01)
    assert results.about["n_folds"] == 6 and len(results.about["channels"]) == 4
    assert cli("inspect", "p300.yaml", "--jobs", 1).returncode == 0
    assert "Rhythms" not in Path("inspect.html").read_text()


def test_predict_gives_the_area_where_a_class_is_rare():
    table = pd.DataFrame(
        {"label": [*"aaaab"], "predicted": "a", "score_b": [0.1, 0.2, 0.3, 0.45, 0.4]}
    )
    assert accuracy_line(table.assign(score_a=1 - table["score_b"])).count("ROC AUC: 0.750") == 1
