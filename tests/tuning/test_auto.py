"""The preset `auto`: what it tries on each kind of data, and what it may not see."""

import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bciexp import BciexpError, load_model
from bciexp.datasets import get_dataset
from bciexp.datasets.simulated.sources import CAPS
from bciexp.paradigms.layout import Layout
from bciexp.steps import BandCovariance
from bciexp.tuning.auto import Auto
from bciexp.tuning.portfolios import Situation
from tests.support import (
    BCIEXP,
    SMALL,
    fit,
    model_scores,
    noise_dataset,
    run,
    scores_of,
    spec,
    wait_for,
    write,
)
from tests.support.models import raw_trials
from tests.support.searches import tune

WEAK = SMALL | {"effect": 0.3, "sessions": 1}
FEW = {"auto": {"preset": "auto", "trials": 3}}
SSVEP = {"name": "simulated_ssvep", "subjects": "1-3", "sessions": 1}
ERP = {"name": "simulated_erp", "subjects": "1-3", "sessions": 1}


@given(
    st.sampled_from([["C3"], ["C3", "Cz", "C4"], ["a", "b"], *map(str.split, CAPS.values())]),
    st.sampled_from([(8, 32), (8, 13), (4, 38), (20, 24)]),
    st.sampled_from([(0.5, 1.1), (0.5, 4), (2, 3)]),
    st.sampled_from([80, 250]),
)
def test_no_candidate_leaves_the_band_or_the_window_and_no_two_are_the_same(
    channels, band, window, rate
):
    layout = Layout(tuple(channels), rate)
    inherited = {"band": band, "window": window, "causal": True}
    space = Auto("auto", "imagery", inherited, recorded=Situation(layout, ("left", "right"), 500))
    pipelines = [space.pipeline(point) for point in [*space.starts, *space.points[20::15]]]
    assert len({pipeline.key for pipeline in pipelines}) == len(pipelines) > 1
    for pipeline in pipelines:
        assert (pipeline.band, pipeline.window, pipeline.causal) == (band, window, True)
        for step, given_layout in zip(pipeline.steps, pipeline.layouts(layout), strict=False):
            assert step.scope != "recording"
            if step.is_a(BandCovariance):
                edges = np.ravel(step.build(given_layout, 0).edges())
                assert (edges.min(), edges.max()) == band


@pytest.mark.parametrize(
    ("dataset", "default"),
    [(WEAK, "transfer_ts"), (SSVEP, "transfer_ssvep"), (ERP, "xdawn_ts_lr")],
    ids=["imagery", "ssvep", "erp"],
)
def test_it_starts_from_the_paradigms_best_preset_and_all_candidates_run(dataset, default):
    first = {"preset": "auto", "trials": 1}
    results = run(spec(dataset=dataset, pipelines={"auto": None, default: None, "first": first}))
    np.testing.assert_allclose(scores_of(results, "first"), scores_of(results, default))
    tried = results.candidates.query("pipeline == 'auto'")
    assert set(tried["state"]) == {"complete"} and tried["model"].nunique() > 1
    assert tried.groupby("fold")["candidate"].agg(tuple).nunique() == 1
    assert tried.groupby("fold")["weight"].sum().tolist() == pytest.approx([1] * 3)
    assert not results.notes


@pytest.mark.slow
@pytest.mark.parametrize(
    "evaluation",
    [
        "within_subject",
        "within_session",
        "cross_session",
        "chronological",
        {"name": "subsampling", "repeats": 2},
        {"name": "cross_subject", "folds": 3},
        {"name": "calibration", "trials": [0, 10]},
        {"name": "learning_curve", "sizes": [6, 30]},
    ],
    ids=str,
)
def test_it_runs_under_every_evaluation(evaluation):
    dataset = SMALL | {"subjects": "1-3", "trials": 8}
    results = run(spec(dataset=dataset, pipelines=FEW, evaluation=evaluation))
    assert not results.tracebacks and results.summary["accuracy"].iloc[-1] > 0.65


def test_beyond_its_portfolio_it_tries_other_points_and_its_record_repeats_it():
    experiment = spec(dataset=WEAK, pipelines={"auto": {"preset": "auto", "trials": 9}})
    found = tune(experiment)
    assert found.candidates["candidate"].nunique() == 9 and set(found.search["state"]) == {
        "complete"
    }
    assert found.about["experiment"]["pipelines"]["auto"]["preset"] == "auto"
    again = tune(found.about["experiment"], cache=False)
    assert again.experiments == found.experiments


def test_with_too_few_trials_for_inner_folds_it_is_its_default():
    dataset = SMALL | {"subjects": 1, "sessions": 1, "runs_per_session": 1}
    results = run(spec(dataset=dataset, evaluation="within_subject", pipelines=["auto"]))
    assert results.candidates.empty and not results.tracebacks
    assert fit(spec(dataset=dataset | {"trials": 4}, evaluation="chronological"), "auto", minutes=5)
    assert "auto takes its first candidate where" in "\n".join(results.about["reading"])


def test_many_subjects_share_five_studies_and_none_sees_its_test_subject():
    dataset = noise_dataset(12, n_trials=10, gain=1.2)
    experiment = spec(dataset=dataset, pipelines={"auto": {"preset": "auto", "trials": 2}})
    before = run(experiment)
    assert before.search["study"].nunique() == 5
    tested = dataset.recordings[7, 1, 1]
    dataset.recordings[7, 1, 1] = replace(tested, labels=tested.labels[::-1])
    after = run(experiment)
    is_same = (before.search["smooth_score"] == after.search["smooth_score"]).groupby(
        before.search["subject"]
    )
    assert {subject for subject, same in is_same if same.all()} == {"2", "7", "12"}
    np.testing.assert_array_equal(scores_of(before, "auto", 7), scores_of(after, "auto", 7))


@pytest.mark.slow
def test_shuffled_labels_give_chance():
    dataset = SMALL | {"n_subjects": 5, "trials": 12, "sessions": 1}
    [row] = run(spec(dataset=dataset, pipelines=["auto"], shuffle_labels=True)).summary.itertuples()
    assert abs(row.accuracy - 0.5) < 0.08


@pytest.mark.slow
def test_its_model_predicts_calibrates_and_streams_as_the_fold_that_was_scored():
    dataset = SMALL | {"effect": 0.2, "n_subjects": 4, "sessions": 1}
    results = run(spec(dataset=dataset, pipelines=["auto"], replay=True))
    blends = results.candidates.query("0 < weight < 1")
    subject = int(blends["subject"].iloc[0])
    others = [other for other in range(1, 5) if other != subject]
    fit(spec(dataset=dataset | {"subjects": others}), "auto", path="auto.model")
    model = load_model("auto.model")
    found = model_scores(model, get_dataset(**dataset), subject)
    np.testing.assert_allclose(found, scores_of(results, "auto", subject), atol=1e-6)
    assert len(results.replay) == 4

    X, y, _ = raw_trials(dataset, subject)
    unlabelled, labelled = model.calibrate(X[:10]), model.calibrate(X[:10], y[:10])
    assert not np.allclose(unlabelled.predict_scores(X[10:]), labelled.predict_scores(X[10:]))
    decisions = labelled.stream().push(np.hstack(list(X[10:14])))
    assert decisions and all(each.scores.sum() == pytest.approx(1) for each in decisions)


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_winner():
    entry = {"preset": "auto", "trials": 16}
    file = write(spec(dataset=WEAK, pipelines={"auto": entry}, tuning={"storage": "studies"}))
    with subprocess.Popen([*BCIEXP, "tune", file, "--jobs", "1"]) as process:
        journals = lambda: [path.read_text() for path in Path().glob("studies/*.log")]  # noqa: E731
        wait_for(lambda: "".join(journals()).count("smooth_score") >= 3, process)
        process.send_signal(signal.SIGKILL)
    assert "".join(journals()).count("smooth_score") < 16
    resumed, unbroken = tune(file), tune(file, cache=False, overrides=["tuning.storage=null"])
    assert resumed.experiments == unbroken.experiments
    pd.testing.assert_frame_equal(resumed.candidates, unbroken.candidates)


@pytest.mark.slow
def test_a_network_joins_if_it_is_asked_for():
    entry = {"preset": "auto", "networks": True, "trials": 2}
    results = run(spec(dataset=WEAK, pipelines={"auto": entry}))
    assert results.candidates["model"].tolist() == ["tangent", "network"] * 3
    assert results.summary["family"][0] == "mixed" and not results.tracebacks


@pytest.mark.parametrize(
    ("dataset", "keys", "cause"),
    [
        (WEAK, {"band": [8, {"search": "int", "low": 20, "high": 30}]}, "without a search"),
        (WEAK, {"band": [8, 90]}, "band.*64 Hz"),
        (WEAK, {"window": "long"}, "window: must be"),
        (WEAK, {"channels": ["C3", "C9"]}, "no channel named 'C9'"),
        (WEAK, {"set": {"csp.n_filters": 2}}, "this pipeline has no step"),
        (SSVEP, {"networks": True}, "no network for ssvep"),
    ],
)
def test_a_bad_entry_is_refused(dataset, keys, cause):
    with pytest.raises(BciexpError, match=cause):
        run(write(spec(dataset=dataset, pipelines={"best": {"preset": "auto", **keys}})))
