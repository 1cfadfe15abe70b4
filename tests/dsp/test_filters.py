"""Filters, resampling and windows, against MNE and SciPy."""

import mne
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import signal

from bciexp import steps


@pytest.mark.parametrize(("low", "high"), [(8, 32), (None, 30), (4, None)])
def test_bandpass_equals_mne(low, high):
    X = np.random.default_rng(0).normal(size=(1, 3, 4000))
    iir = {"order": 4, "ftype": "butter", "output": "sos"}
    expected = mne.filter.filter_data(
        X, 160, low, high, method="iir", iir_params=iir, verbose=False
    )
    found = steps.BandPass(low=low, high=high, sfreq=160).transform(X)
    np.testing.assert_allclose(found[..., 500:-500], expected[..., 500:-500], atol=1e-8)


@given(
    st.integers(60, 12_000),
    st.sampled_from([100, 160, 1000]),
    st.sampled_from([(8, 32), (0.1, 40), (1, 40), (12, 12.5), (None, 30), (0.5, None)]),
    st.integers(1, 8),
)
@example(20_000, 160, (8, 32), 4)  # in several parts
@example(20_000, 1000, (0.1, 40), 4)  # with poles very near 1
def test_bandpass_is_sosfiltfilt_to_its_edges(length, sfreq, band, order):
    X = np.random.default_rng(length).normal(size=(3, 3, length)).cumsum(axis=-1) + 1000
    low, high = band
    kind, edges = ("band", band) if low and high else ("high", low) if low else ("low", high)
    expected = signal.sosfiltfilt(signal.butter(order, edges, kind, fs=sfreq, output="sos"), X)
    found = steps.BandPass(low=low, high=high, order=order, sfreq=sfreq).transform(X)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(X).max())


def test_notch_removes_only_its_frequencies():
    time = np.arange(5000) / 250
    wanted, *hum = (np.sin(2 * np.pi * f * time) for f in (10, 50, 100))
    found = steps.Notch(frequencies=[50, 100], sfreq=250).transform(wanted + sum(hum))
    np.testing.assert_allclose(found[1000:-1000], wanted[1000:-1000], atol=1e-3)


@pytest.mark.parametrize(("old", "new"), [(128, 160), (1000, 100), (160, 80)])
def test_resample_keeps_timing_and_an_offset(old, new):
    def wave(sfreq):
        return 300_000 + np.sin(2 * np.pi * 10 * np.arange(10 * sfreq) / sfreq)

    found = steps.Resample(to=new, sfreq=old).transform(wave(old))
    np.testing.assert_allclose(found[new:-new], wave(new)[new:-new], rtol=0, atol=5e-3)


def test_resample_does_not_alias():
    tone = np.sin(2 * np.pi * 70 * np.arange(1600) / 160)
    assert np.abs(steps.Resample(to=80, sfreq=160).transform(tone)[80:-80]).max() < 0.01


def test_crop_counts_from_the_cue():
    X = np.arange(-10, 30).reshape(1, 1, -1)
    found = steps.Crop(window=(0.5, 1), sfreq=10, tmin=-1).transform(X)
    assert found.ravel().tolist() == [5, 6, 7, 8, 9]


def test_a_signal_that_is_too_short_for_a_zero_phase_filter_is_refused():
    step = steps.BandPass(low=8, high=32, sfreq=160)
    with pytest.raises(ValueError, match="needs over 27 samples, and gets 27"):
        step.transform(np.ones((1, 1, 27)))
    assert step.transform(np.ones((1, 1, 28))).shape == (1, 1, 28)
