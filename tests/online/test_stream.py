"""`Model.stream` gives the scores of the causal offline path, however the samples are chunked."""

import gc
import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from bciexp import BciexpError, load_model
from bciexp.dsp import filters
from bciexp.models.inputs import with_even_cues
from bciexp.steps import LabelFreeStep
from bciexp.steps.presets import PRESETS
from bciexp.steps.stream_filters import Resampler
from tests import own_steps as own
from tests.support import (
    CHANNELS,
    Recordings,
    fit,
    model_scores,
    noise_dataset,
    recording,
    session_dataset,
    spec,
)
from tests.support.causal import CAUSAL, FLICKER, OTHERS, TAIL
from tests.support.experiments import FOR_FLICKER, quick
from tests.support.streams import commands, scores

NEW = recording(9, n_trials=8, gain=1.5)
ANY = {"threshold": 0.5}


def causal_model(pipeline="aligned_csp_lda", paradigm=CAUSAL, **changes):
    experiment = spec(dataset=noise_dataset(2), paradigm=paradigm, pipelines={"it": pipeline})
    return fit(experiment | {"replay": False} | changes)


def offline(model, run, every=None):
    """As `bciexp predict` scores a whole run: at its cues, or with --every."""
    dataset = Recordings(
        {(9, 1, 1): run if every is None else with_even_cues(run, model.window, every)}
    )
    return model_scores(model, dataset, 9, adapt=True)


def pushed(stream, signals, cuts=()):
    edges = [0, *sorted(cuts), signals.shape[1]]
    return [d for start, stop in pairwise(edges) for d in stream.push(signals[:, start:stop])]


def test_any_chunking_gives_the_offline_scores_and_later_samples_change_nothing():
    branches = [
        [{"resample": {"to": 64}}, "covariance", "align", "tangent_space"],
        {
            "band": [8, 13],
            "window": [-0.2, 0.8],
            "steps": [{"notch": {"frequencies": [11]}}, "welch"],
        },
    ]
    model, length = causal_model([{"union": branches}, "lda"]), NEW.signals.shape[1]
    expected, whole = offline(model, NEW, 0.3), pushed(model.stream(every=0.3, **ANY), NEW.signals)
    assert len(commands(whole)) > 1
    assert [d.time_s for d in whole] == pytest.approx(1.2 + 0.3 * np.arange(len(expected)))
    chunkings = st.lists(st.integers(0, length), max_size=40) | st.builds(
        lambda size: range(0, length, size), st.integers(1, 200)
    )

    @settings(max_examples=15)
    @given(chunkings, st.integers(0, length), st.integers(0, 99))
    def holds(cuts, change, seed):
        found = pushed(model.stream(every=0.3, **ANY), NEW.signals, cuts)
        np.testing.assert_allclose(scores(found), expected, atol=1e-8)
        assert commands(found) == commands(whole)
        other = NEW.signals.copy()
        other[:, change:] = np.random.default_rng(seed).normal(3, 4, other[:, change:].shape)
        for old, new in zip(
            found, pushed(model.stream(every=0.3, **ANY), other, cuts), strict=True
        ):
            is_same = np.allclose(old.scores, new.scores, 0, 1e-12) and old.command == new.command
            assert is_same or round(old.time_s * 100) > change

    holds()


STREAMED = {name: name for name in PRESETS} | OTHERS


@pytest.mark.parametrize("name", STREAMED)
def test_every_preset_and_kind_of_step_streams_as_it_predicts(name):
    paradigm = CAUSAL | FLICKER if name in FOR_FLICKER else CAUSAL
    pipeline = quick({name: name})[name] if name in PRESETS else OTHERS[name]
    causal_model(pipeline, paradigm, tuning={"trials": 2}).save("m")
    model = load_model("m", own=[own.LogPower, own.Centre, own.CentreByContract, *_tangent()])
    found = pushed(model.stream(every=1.1, **ANY), NEW.signals, range(0, 1400, 37))
    np.testing.assert_allclose(scores(found), offline(model, NEW, 1.1), atol=1e-4, rtol=1e-4)


def _tangent():
    return [type(OTHERS["undeclared"][1])]


def test_a_decision_comes_with_the_last_sample_of_its_window():
    stream = causal_model().stream(every=0.25, **ANY)
    due = [(n + 1, d.time_s) for n in range(200) for d in stream.push(NEW.signals[:, n])]
    assert due == [(100, 1.0), (125, 1.25), (150, 1.5), (175, 1.75), (200, 2.0)]


@given(st.sampled_from([80, 128, 250, 1000]), st.lists(st.integers(1, 499), max_size=9))
def test_resampling_in_chunks_is_that_of_the_whole_signal(sfreq, cuts):
    signals, stage = np.random.default_rng(0).normal(5, 1, (2, 500)), Resampler(sfreq, 100)
    edges = pairwise([0, *sorted(set(cuts)), 500])
    found = np.hstack([stage(signals[:, start:stop]) for start, stop in edges])
    expected = filters.resample(signals, sfreq, 100, causal=True)
    np.testing.assert_allclose(found[:, : expected.shape[1]], expected, atol=1e-10)


@pytest.mark.parametrize("sfreq", [80, 128, 250])
def test_another_rate_and_other_channels_are_matched(sfreq):
    model, run = causal_model(), recording(9, n_trials=4, sfreq=sfreq)
    names = ["Aux", *(name.upper() for name in reversed(CHANNELS))]
    signals = np.vstack([np.full_like(run.signals[:1], np.nan), run.signals[::-1]])
    stream = model.stream(channels=names, sfreq=sfreq, every=0.7, **ANY)
    found = pushed(stream, signals, range(0, signals.shape[1], 13))
    np.testing.assert_allclose(scores(found), offline(model, run, 0.7), atol=1e-8)


@pytest.mark.parametrize("lateness", [-300, 0, 400])
def test_markers_give_the_scores_of_their_trials_early_or_late(lateness):
    model, found = causal_model(paradigm=CAUSAL | {"window": [-0.2, 1]}), []
    stream, signals = model.stream(cued=True, **ANY), np.hstack([NEW.signals] * 2)
    for start in range(-300, signals.shape[1], 10):
        markers = [cue / 100 for cue in NEW.cues if start <= cue + lateness < start + 10]
        found += stream.push(signals[:, max(start, 0) : max(start + 10, 0)], markers)
    np.testing.assert_allclose(scores(found), offline(model, NEW), atol=1e-8)
    assert [(d.cue_s, d.time_s) for d in found] == [(c / 100, c / 100 + 1) for c in NEW.cues]


def test_a_marker_that_is_far_too_late_is_reported(caplog):
    stream = causal_model().stream(cued=True, **ANY)
    assert stream.push(NEW.signals) == [] and stream.push(NEW.signals[:, :0], [1.0]) == []
    assert "16.0 s after its window" in caplog.text


@pytest.mark.parametrize("labelled", [False, True])
def test_a_calibrated_model_goes_on_from_its_reference_and_is_not_changed(labelled):
    dataset = session_dataset()
    first, second = (dataset.recordings[3, session, 1] for session in (1, 2))
    X = np.stack([first.signals[:, cue : cue + 100] for cue in first.cues])
    model = causal_model([{"align": {"by": "session"}}, *TAIL], evaluation="calibration")
    ready = model.calibrate(X, first.labels if labelled else None)
    expected = offline(ready, second, 0.9)
    for _ in range(2):
        found = scores(pushed(ready.stream(every=0.9, **ANY), second.signals, [333]))
        np.testing.assert_allclose(found, expected, atol=1e-8)
    assert np.abs(expected - offline(model, second, 0.9)).max() > 0.01


def test_a_stream_of_any_session_starts_from_the_calibration():
    first, second = (session_dataset().recordings[3, session, 1] for session in (1, 2))
    X = np.stack([first.signals[:, cue : cue + 100] for cue in first.cues])
    model = causal_model([{"align": {"by": "session"}}, *TAIL], evaluation="calibration")
    ready = model.calibrate(X, first.labels)
    streams = (ready.stream(session=session, **ANY) for session in (0, 1, 2))
    zero, calibrated, other = (scores(stream.push(second.signals)) for stream in streams)
    np.testing.assert_array_equal([zero, other], [calibrated] * 2)


def test_a_users_recording_step_streams_if_it_forgets():
    class Filter(LabelFreeStep):
        scope = "recording"

        def __init__(self, pole=0.5):
            self.pole = pole

        def transform(self, X):
            return signal.lfilter([1 - self.pole], [1, -self.pole], X)

    model, run = causal_model([Filter(), *TAIL]), recording(9, n_trials=14)
    found = pushed(model.stream(every=1, **ANY), run.signals, range(0, 3000, 70))
    np.testing.assert_allclose(scores(found), offline(model, run, 1), atol=1e-8)
    with pytest.raises(BciexpError, match="more than the last 20 s"):
        causal_model([Filter(0.9999), *TAIL]).stream(**ANY)


@pytest.mark.parametrize(("value", "fault"), [(np.nan, "NaN"), (np.inf, "NaN"), (7.0, "changed")])
def test_no_window_reaches_into_samples_that_are_no_eeg(value, fault):
    model, signals = causal_model("csp_lda"), NEW.signals.copy()
    signals[: 1 if fault == "NaN" else 6, 400:800] = value
    stream = model.stream(every=0.5, **ANY)
    before = pushed(stream, signals[:, :800], [450])
    assert fault in stream.fault
    assert before[-1].time_s == (4 if fault == "NaN" else 5)  # a second passes until flat is flat
    after = pushed(stream, signals[:, 800:])
    assert (after[0].time_s, stream.fault) == (9, "")
    rest = replace(NEW, signals=signals[:, 800:])
    np.testing.assert_allclose(scores(after), offline(model, rest, 0.5), atol=1e-8)


def test_a_wrong_size_is_an_error_at_first_and_later_gives_no_command():
    model = causal_model("csp_lda")
    with pytest.raises(BciexpError, match="another unit"):
        model.stream(**ANY).push(NEW.signals * 1e-6)
    stream = model.stream(threshold=0.5, gather=0, dwell=0, refractory=0)
    assert commands(stream.push(NEW.signals)) and not commands(stream.push(NEW.signals * 1e6))
    assert "too strong" in stream.fault


def test_a_dead_electrode_gives_no_command_and_a_flat_reference_only_a_warning(caplog):
    model, signals = causal_model(), NEW.signals.copy()
    signals[0, 400:1000], signals[5] = 3.0, 0.0
    often = {"threshold": 0.5, "gather": 0, "dwell": 0, "refractory": 0, "every": 0.1}
    stream = model.stream(**often)
    found = pushed(stream, signals[:, :1000], range(0, 1000, 7))
    assert stream.fault == "the channel C3 has stopped changing"
    found += stream.push(signals[:, 1000:])
    times = [time for time, _ in commands(found)]
    assert min(times) < 5 and max(times) > 10 and not [own for own in times if 5 <= own <= 10]
    assert commands(found) == commands(model.stream(**often).push(signals))
    assert stream.fault == "" and "the channel Oz is flat" in caplog.text


def size_of(thing):
    """The bytes of the arrays that it holds, and a byte for each other object."""
    seen, waiting, size = set(), [thing], 0
    while waiting:
        if id(item := waiting.pop()) in seen or (callable(item) and not hasattr(item, "_state")):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            size += item.nbytes if item.base is None else 0
            waiting += [] if item.base is None else [item.base]
        else:
            size += 1
            waiting += gc.get_referents(item)
    return size


@pytest.mark.parametrize("name", ["aligned_csp_lda", "by_transform", "self_training", "entropy"])
def test_what_a_stream_holds_does_not_grow(name, monkeypatch):
    monkeypatch.setattr("bciexp.pipeline.fitted.MOST_STREAMED_TRIALS", 20)
    stream, sizes = causal_model(OTHERS.get(name, name)).stream(every=0.5, **ANY), []
    for _ in range(4):
        pushed(stream, NEW.signals, range(0, 1400, 100))
        sizes.append(size_of(stream))
    assert sizes[3] <= sizes[1] + 20


def test_a_model_that_looks_ahead_says_how_to_fit_one_that_does_not():
    with pytest.raises(BciexpError, match=r"not causal.*without `causal: false`"):
        causal_model(paradigm=CAUSAL | {"causal": False}).stream()


def test_bad_input_is_named(caplog):
    model = causal_model()
    for options, message in [
        ({"channels": CHANNELS[1:]}, "lacks the channel 'C3'"),
        ({"channels": [*CHANNELS, "c3"]}, "several channels named"),
        ({"sfreq": 50}, "too slow"),
        ({"sfreq": 0}, "regular one"),
        ({"every": 0.001}, "a sample or more"),
        ({"dwell": -1}, "dwell"),
        ({"threshold": 2}, "threshold"),
    ]:
        with pytest.raises(BciexpError, match=message):
            model.stream(**ANY | options)
    with pytest.raises(BciexpError, match="6 channels by samples"):
        model.stream(**ANY).push(NEW.signals.T)
    with pytest.raises(BciexpError, match=r"stream\(cued=True\)"):
        model.stream(**ANY).push(NEW.signals, [1.0])
    with pytest.raises(BciexpError, match="markers must be seconds"):
        model.stream(cued=True, **ANY).push(NEW.signals, [(1.0, "a")])
    with caplog.at_level(logging.WARNING):
        assert not commands(model.stream().push(NEW.signals))
    assert "has no threshold" in caplog.text


def test_a_threshold_that_was_chosen_for_other_settings_is_a_warning(caplog):
    model = causal_model("csp_lda", replay={"threshold": 0.8})
    model.stream(dwell=0.5)
    assert "threshold" not in caplog.text
    model.stream(dwell=0, every=0.1)
    assert "chosen with another every and dwell" in caplog.text
    with pytest.raises(BciexpError, match="a stream takes numbers"):
        model.stream(dwell={"search": "choice", "of": [0, 1]})
