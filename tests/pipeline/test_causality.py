"""With `causal: true`, nothing after a trial's window changes its scores."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bciexp import BciexpError, load_model
from bciexp.dsp import filters
from bciexp.neural import modules
from bciexp.paradigms import MotorImagery
from bciexp.steps import EuclideanAlignment, LabelFreeStep
from bciexp.steps.presets import PRESETS
from tests import own_steps as own
from tests.support import (
    Recordings,
    assert_same_predictions,
    fit,
    model_scores,
    noise_dataset,
    recording,
    run,
    scores_of,
    spec,
)
from tests.support.causal import CAUSAL, FLICKER, OTHERS, TAIL
from tests.support.experiments import FOR_FLICKER, LastSubject, quick


def with_another_future(dataset, trial, seed=0):
    """Subject 3, with other samples from the end of that trial's window on."""
    old = dataset.recordings[3, 1, 1]
    signals, end = old.signals.copy(), old.cues[trial] + int(old.sfreq)
    signals[:, end:] = np.random.default_rng(seed).normal(3, 4, signals[:, end:].shape)
    return Recordings(dataset.recordings | {(3, 1, 1): replace(old, signals=signals)})


def changes(pipelines, paradigm, dataset):
    """For each pipeline, by how much another future changes the scores up to trial 9, and after."""
    experiment = spec(paradigm=paradigm, evaluation=LastSubject(), pipelines=pipelines)
    experiment["tuning"] = {"trials": 2}
    both = [run(experiment | {"dataset": d}) for d in (dataset, with_another_future(dataset, 9))]
    gaps = {name: np.abs(np.subtract(*(scores_of(r, name) for r in both))) for name in pipelines}
    return {name: (gap[:10].max(), gap[10:].max()) for name, gap in gaps.items()}


def test_the_future_changes_no_score_of_any_preset_or_step(untimed):
    flicker = {name: name for name in FOR_FLICKER}
    imagery = quick({name: name for name in PRESETS if name not in flicker}) | OTHERS
    found = changes(imagery, CAUSAL, noise_dataset(gain=1.2))
    found |= changes(flicker, CAUSAL | FLICKER, noise_dataset())
    assert {name: past for name, (past, _) in found.items() if past > 1e-9} == {}
    assert [name for name, (_, later) in found.items() if not later] == []


@pytest.mark.parametrize("sfreq", [128, 80])
def test_a_run_at_another_rate_is_resampled_forwards_too(sfreq):
    dataset = noise_dataset(gain=1.2)
    dataset.recordings[3, 1, 1] = recording(3, sfreq=sfreq, gain=1.2)
    pipelines = {
        name: {"band": None, "steps": TAIL, "causal": name == "on"} for name in ("on", "off")
    }
    found = changes(pipelines, {"window": [0, 1]}, dataset)
    assert found["on"][0] < 1e-12 and found["off"][0] > 1e-6


def test_without_causal_the_future_does_change_scores():
    pipelines = {"band": TAIL, "align": {"band": None, "steps": ["align", *TAIL]}}
    found = changes(pipelines, CAUSAL | {"causal": False}, noise_dataset(gain=1.2))
    assert all(past > 1e-4 for past, _ in found.values())


def test_a_saved_model_gives_what_was_scored_whatever_comes_later():
    dataset = noise_dataset(gain=1.2)
    branches = [
        [{"resample": {"to": 64}}, "covariance", "align", "tangent_space"],
        {"band": [8, 13], "steps": ["align", "filter_bank", "fbcsp"]},
    ]
    experiment = spec(paradigm=CAUSAL, pipelines={"mine": [{"union": branches}, "lda"]})
    fast, plain = (run(experiment | {"dataset": dataset}, plain=p) for p in (False, True))
    assert_same_predictions(fast, plain, 1e-6)
    fit(experiment | {"dataset": noise_dataset(2, gain=1.2)}, path="m")
    model = load_model("m")
    scores = model_scores(model, dataset, 3)
    assert model.causal
    np.testing.assert_allclose(scores, scores_of(fast, "mine", 3), atol=1e-6)

    @given(st.integers(0, 19), st.integers(0, 99))
    def any_future(trial, seed):
        found = model_scores(model, with_another_future(dataset, trial, seed), 3)
        np.testing.assert_allclose(found[: trial + 1], scores[: trial + 1], rtol=0, atol=1e-9)

    any_future()


def test_a_calibrated_causal_model_goes_on_from_its_calibration():
    model = fit(spec(dataset=noise_dataset(2, gain=1.2), paradigm=CAUSAL), "aligned_csp_lda")
    X = MotorImagery(band=None, window=(0, 1)).get_data(noise_dataset(gain=1.2), 3)[0]
    model.calibrate(X[:12]).save("m")
    found = load_model("m").predict_scores(X[12:], adapt=True)
    np.testing.assert_allclose(found, model.predict_scores(X, adapt=True)[12:])


def test_the_summary_says_who_knew_only_the_past():
    pipelines = {
        "plain": "csp_lda",
        "past": "aligned_csp_lda",
        "whole": {"preset": "aligned_csp_lda", "causal": False},
    }
    summary = run(spec(dataset=noise_dataset(), paradigm=CAUSAL, pipelines=pipelines)).summary
    assert summary["target_use"].tolist() == ["none", "past", "unlabelled"]
    assert summary["causal"].tolist() == [True, True, False]


@given(st.integers(0, 999), st.sampled_from([(8, 32), (None, 30), (1, None)]))
def test_a_causal_filter_is_scipys_from_a_steady_start(seed, band):
    x = np.random.default_rng(seed).normal(50, 1, 200)
    sections = filters.butterworth_sections(100, *band, 4).copy()
    expected = signal.sosfilt(sections, x, zi=signal.sosfilt_zi(sections) * x[0])[0]
    np.testing.assert_allclose(filters.butterworth(x, 100, *band, causal=True), expected, atol=1e-8)


@pytest.mark.parametrize("target", [64, 50, 150])
def test_causal_resampling_only_delays_a_tone(target):
    delay = 10 / min(100, target) + 1 / target
    found = filters.resample(np.sin(40 * np.arange(400) / 100), 100, target, causal=True)
    expected = np.sin(40 * (np.arange(4 * target) / target - delay))
    np.testing.assert_allclose(found[target:], expected[target:], atol=0.005)


def test_the_causal_torch_modules_are_the_classical_ones():
    X = np.random.default_rng(0).normal(5, 1, (6, 3, 120))
    found = modules.FilterBank([(8, 14), (14, 30)], 100, causal=True)(torch.tensor(X))
    np.testing.assert_allclose(
        found[:, 1], filters.butterworth(X, 100, 14, 30, causal=True), atol=1e-9
    )
    running = [EuclideanAlignment(causal=True).transform(X[: n + 1])[-1] for n in range(len(X))]
    np.testing.assert_allclose(modules.Alignment(causal=True)(torch.tensor(X)), running, atol=1e-9)


class Demean(LabelFreeStep):
    scope = "recording"

    def transform(self, X):
        return X - X.mean(axis=-1, keepdims=True)


class Difference(Demean):
    def transform(self, X):
        return np.diff(X, prepend=X[..., :1])


class Standardise(own.Centre):
    def transform(self, X):
        return (X - X.mean(axis=0)) / X.std(axis=0)


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([Demean(), *TAIL], "Demean cannot be causal: what it gives for a sample changes"),
        ([own.LogPower(), Standardise(), "lda"], "Standardise cannot be causal: it fails on"),
    ],
)
def test_a_step_that_cannot_be_causal_says_so_before_any_work(steps, cause):
    experiment = spec(dataset=noise_dataset(), pipelines={"mine": steps})
    with pytest.raises(BciexpError, match=cause):
        run(experiment | {"paradigm": CAUSAL})
    assert not run(experiment | {"paradigm": {"window": [0, 1], "causal": False}}).tracebacks


def test_a_users_step_that_runs_forwards_is_taken():
    found = changes({"mine": [Difference(), *TAIL]}, CAUSAL, noise_dataset(gain=1.2))
    assert found["mine"][0] < 1e-12


@pytest.mark.parametrize("band", [(8, 32), (1, 40), (0.5, 30)])
def test_a_filters_reach_is_where_scipys_response_has_faded(band):
    sections = filters.butterworth_sections(160, *band, 4).copy()
    before = np.abs(signal.sosfiltfilt(sections, signal.unit_impulse(32001, "mid"))[:16000])
    expected = np.count_nonzero(before.cumsum() > 0.05) / 160
    assert filters.filter_reach(sections, 160) == pytest.approx(expected, abs=0.01)


def test_a_zero_phase_filter_that_reaches_past_the_cue_is_a_warning():
    pipelines = {
        "slow": {"band": [1, 40], "steps": TAIL},
        "early": {"band": [1, 40], "window": [-0.5, 0], "steps": TAIL},
        "cropped": {"window": [-0.5, 1], "steps": [{"crop": {"window": [-0.5, 0]}}, *TAIL]},
        "causal": {"window": [-0.5, 0], "steps": TAIL, "causal": True},
    }
    paradigm = {"window": [0, 1], "causal": False}
    early, cropped = run(
        spec(dataset=noise_dataset(), paradigm=paradigm, pipelines=pipelines)
    ).notes
    assert early.startswith("early: the 1-40 Hz band is zero-phase, and reaches 0.8")
    assert cropped.startswith("cropped: ") and "past the cue" in cropped


@pytest.mark.slow
def test_on_physionet_the_time_before_the_cue_scores_chance_only_when_causal(physionet):
    early = {"preset": "slow_wave_lda", "band": [0.5, 30], "window": [-0.5, 0]}
    pipelines = {"zero_phase": early | {"causal": False}, "causal": early}
    results = run(
        spec(dataset={"name": "physionet", "subjects": "1-16"}, pipelines=pipelines), data=physionet
    )
    assert results.summary["accuracy"].tolist() == pytest.approx([0.68, 0.5], abs=0.04)
