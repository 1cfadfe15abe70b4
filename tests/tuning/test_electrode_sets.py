"""`channels` and `n_channels`, and what the report says of them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.datasets.simulated.sources import CAPS
from bciexp.results.headsets import Headsets, HeadsetScore
from tests.support import (
    SMALL,
    assert_same_predictions,
    fit,
    noise_dataset,
    run,
    scores_of,
    spec,
    write,
)
from tests.support.searches import FILTERS, tune

STRIP = ["C3", "Cz", "C4"]
SEARCHED = ["covariance", FILTERS, "lda"]
ANY_PIPELINE = {
    "chain": {"preset": "transfer_ts"},
    "union": {
        "steps": [{"union": [["covariance", "csp"], ["covariance", "log_variance"]]}, "ridge"]
    },
    "vote": {"ensemble": {"a": "mdm", "b": SEARCHED}},
    "searched": {"steps": SEARCHED},
    "pick": {"best_of": {"a": "mdm", "b": SEARCHED}},
    "auto": {"preset": "auto"},
}


def test_channels_gives_what_a_dataset_of_those_channels_gives():
    whole, part = noise_dataset(gain=1.2), noise_dataset(gain=1.2)
    for key, own in part.recordings.items():
        part.recordings[key] = replace(own, signals=own.signals[:3], channels=own.channels[:3])
    kept = {name: entry | {"channels": ["C3", "C4", "Cz"]} for name, entry in ANY_PIPELINE.items()}
    found = run(spec(dataset=whole, pipelines=kept, tuning={"trials": 2}))
    expected = run(spec(dataset=part, pipelines=ANY_PIPELINE, tuning={"trials": 2}))
    assert set(found.scores["n_channels"]) == {3}
    for name in ANY_PIPELINE:
        np.testing.assert_allclose(scores_of(found, name), scores_of(expected, name), atol=1e-3)


@pytest.mark.slow
def test_every_kind_of_pipeline_keeps_to_one_searched_set():
    pipelines = {name: entry | {"n_channels": 3} for name, entry in ANY_PIPELINE.items()}
    experiment = spec(dataset=SMALL | {"sessions": 1}, pipelines=pipelines, tuning={"trials": 2})
    results = run(experiment)
    assert set(results.scores["n_channels"]) == {3} and not results.tracebacks
    assert_same_predictions(results, run(results.about["experiment"], cache=False), 1e-9)
    tune(experiment, out="tuned", tracking=None)
    for name in pipelines:
        assert len(fit("tuned/best.yaml", name).channels) == 3
    assert fit(experiment, "auto").channels == fit("tuned/best.yaml", "auto").channels


def test_the_search_starts_from_the_anatomical_set_and_finds_planted_electrodes():
    names = ["P1", "FC4", *(name for name in CAPS[22].split() if name not in ("P1", "FC4"))]
    plain = [{"covariance": {"estimator": "plain"}}, "csp", "lda"]
    pipelines = {
        "cheap": {"steps": plain, "n_channels": [6, 2, 3]},
        "whole": plain,
        "anatomical": [{"anatomical_channels": {"n": 6}}, *plain],
    }
    dataset = noise_dataset(4, n_trials=30, channels=names, gain=1.5)
    results = run(spec(dataset=dataset, pipelines=pipelines, paradigm={"band": None}), out="out")
    assert results.summary["pipeline"][:3].tolist() == ["cheap_2ch", "cheap_3ch", "cheap_6ch"]
    first = results.search.query("trial == 0").groupby("pipeline")["channels"].agg(set)
    nearest = results.channels.query("pipeline == 'anatomical' and share == 1")["channel"]
    assert first["cheap_3ch"] == {" ".join(STRIP)} and first["cheap_6ch"] == {" ".join(nearest)}
    page = Path("out/report.html").read_text()
    assert "The smallest good headset for cheap has 2 electrodes (P1 FC4)" in page
    assert re.search(">whole</td><td[^>]*>not searched<", page)
    assert Path("out/figures/electrodes.svg").exists()


def test_flicker_starts_from_the_back_of_the_head_and_channels_limit_the_search():
    dataset = {"name": "simulated_ssvep", "subjects": "1-2", "sessions": 1}
    pipelines = {
        "free": {"preset": "cca", "n_channels": 1},
        "limited": {"preset": "cca", "n_channels": 1, "channels": ["O1", "O2"]},
    }
    sets = tune(spec(dataset=dataset, pipelines=pipelines)).search.groupby("pipeline")["channels"]
    assert sets.first()["free"] in ("Oz", "PO3", "PO4")
    assert sets.agg(set)["limited"] == {"O1", "O2"}


def test_the_methods_do_not_tell_of_the_step_that_the_search_replaces():
    pipelines = {"cheap": {"preset": "transfer_ts", "n_channels": 3, "trials": 1}}
    run(spec(dataset=SMALL | {"sessions": 1}, pipelines=pipelines), out="out")
    assert "searched for 3 electrodes, and then estimated" in Path("out/report.html").read_text()


def test_the_smallest_good_headset_is_within_two_points_of_the_best():
    sizes = {2: 0.60, 4: 0.685, 8: 0.70, 16: 0.69}
    scores = [HeadsetScore("a", n, score, 0, 1, ["C3"], 1) for n, score in sizes.items()]
    assert Headsets("a", "accuracy", scores).sentence() == (
        "The smallest good headset for a has 4 electrodes (C3), and scores 68.5%: 1.5 points "
        "below the best, with 8."
    )
    assert "good" not in Headsets("a", "accuracy", scores, beats_chance=False).sentence()


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (
            {"preset": "mdm", "n_channels": [4, 9]},
            "n_channels: is 9, but there are only 8 channels",
        ),
        ({"preset": "mdm", "n_channels": 4, "channels": STRIP}, "only 3 channels"),
        ({"preset": "mdm", "n_channels": []}, "a number of electrodes, or a list"),
        ({"preset": "mdm", "channels": ["C3", "C9"]}, r"line \d+: .*no channel named 'C9'"),
        ({"preset": "tuned_channels_csp_lda", "n_channels": 4}, "searches its channels already"),
        ({"ensemble": ["mdm", {"preset": "ts_lr", "n_channels": [2, 3]}]}, "a member cannot"),
    ],
)
def test_a_bad_entry_is_refused(entry, cause):
    with pytest.raises(BciexpError, match=cause):
        run(write(spec(pipelines={"cheap": entry})))
