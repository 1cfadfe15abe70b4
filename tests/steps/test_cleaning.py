"""The steps against artefacts, by hand and beside MNE's."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from mne.baseline import rescale
from scipy import signal, stats

from bciexp import BciexpError, steps
from tests.support import (
    Recordings,
    noise_dataset,
    recording,
    run,
    spec,
)
from tests.support.arrays import trials


def with_blinks():
    """EEG-like noise below 30 Hz on 4 channels at 160 Hz, and the same with a blink a trial."""
    rng = np.random.default_rng(0)
    sources = signal.lfilter([1], [1, -0.9], rng.normal(size=(20, 3, 640)))
    low_pass = signal.butter(10, 30, fs=160, output="sos")
    clean = rng.normal(size=(4, 3)) @ signal.sosfiltfilt(low_pass, sources)
    blinks = np.exp(-(((np.arange(640) - rng.integers(100, 540, (20, 1, 1))) / 14) ** 2))
    return clean, clean + 120 * np.array([[1], [0.7], [0.4], [0.1]]) * blinks


def error(found, clean):
    return np.var(found - clean, axis=-1).mean() / np.var(clean)


def test_cleaning_by_hand():
    X = trials(shape=(3, 3, 200))[0]
    np.testing.assert_allclose(steps.ZScore().transform(X), stats.zscore(X, axis=-1))
    assert not steps.ZScore().transform(X * [[0], [1], [1]] + 0.1)[:, 0].any()
    baseline = steps.Baseline(window=(-1, 0), sfreq=100, tmin=-1).transform(X)
    times = np.arange(200) / 100 - 1
    np.testing.assert_allclose(baseline, rescale(X, times, (-1, -0.005), verbose=0))
    X[0, 1, 7] = 1e4
    expected = X.copy()
    expected[0, 1, 7] = np.median(X[0, 1])
    np.testing.assert_array_equal(steps.SuppressOutliers().transform(X), expected)
    cubic = np.linspace(-1, 1, 50)[None, None] ** 3  # Spencer's average passes cubics
    np.testing.assert_allclose(
        steps.Spencer().transform(cubic)[..., 3:-3], cubic[..., 3:-3], atol=1e-4
    )
    assert steps.Spencer().transform(np.eye(21)[None, 10:11])[0, 0, 7:11] == pytest.approx(
        [-0.05874, 0.05874, 0.29371, 0.41257]
    )


def test_wavelet_ica_removes_blinks_and_spares_clean_eeg():
    clean, dirty = with_blinks()
    found = steps.WaveletICA(sfreq=160).fit_transform(dirty)
    assert error(found, clean) < 0.05 * error(dirty, clean)
    assert error(steps.WaveletICA(sfreq=160).fit_transform(clean), clean) < 0.05


def test_ica_removes_what_mne_does_and_finds_blinks():
    clean, dirty = with_blinks()
    dirty -= dirty.mean(axis=-1, keepdims=True)
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.hstack(dirty), mne.create_info(4, 160, "eeg"))
        expected = mne.preprocessing.ICA(4, rng=0).fit(raw).apply(raw, exclude=[0]).get_data()
    np.testing.assert_allclose(
        np.hstack(steps.ICA(exclude=[0]).fit_transform(dirty)), expected, atol=1e-6
    )
    automatic = steps.ICA().fit(dirty)
    assert automatic.excluded_ == [0] and error(automatic.transform(dirty), clean) < 0.02


def test_ica_takes_no_loud_subject_for_an_artifact():
    clean, dirty = with_blinks()
    gains = np.where(np.arange(20) < 2, 6, 1)[:, None, None]
    assert steps.ICA().fit(clean * gains).excluded_ == []
    assert len(steps.ICA().fit(dirty * gains).excluded_) == 1


def test_ica_on_lost_rank_changes_nothing_unasked():
    X = steps.CommonAverage().transform(np.random.default_rng(0).laplace(size=(20, 10, 100)))
    ica = steps.ICA(exclude=[]).fit(X)
    np.testing.assert_allclose(ica.transform(X), X)
    assert ica.unmixing_.shape == (9, 10)
    np.testing.assert_allclose(ica.mixing_ @ ica.unmixing_ @ X, X, atol=1e-8)


def test_pipelines_work_in_the_rank_that_ica_leaves():
    start = ["car", {"ica": {"exclude": [3, 4]}}]
    plain = {"covariance": {"estimator": "plain"}}
    pipelines = {
        "csp": [*start, plain, {"csp": {"pick": "ends", "relative": True}}, "lda"],
        "trcsp": [*start, plain, "trcsp", "lda"],
        "tangent": [*start, plain, "tangent_space", "lda"],
        "fbcsp": [*start, "filter_bank", "fbcsp", "lda"],
    }
    results = run(spec(dataset=noise_dataset(gain=4), pipelines=pipelines))
    assert results.summary["accuracy"].min() > 0.85


def test_motion_drops_training_trials_only():
    def moving(seed):
        plain = recording(seed)
        sensors = {f"Acc{axis}": np.zeros(4200) for axis in "XYZ"}
        sensors |= {f"Gyro{n}": np.zeros(4200) for n in (1, 2, 3)}
        sensors["Gyro2"][plain.cues[3] : plain.cues[4]] = 30
        plain.signals[:, plain.cues[3] : plain.cues[3] + 100] *= 1000
        return replace(plain, sensors=sensors)

    dataset = Recordings({(subject, 1, 1): moving(subject) for subject in (1, 2, 3)})
    pipelines = {"still": ["reject_motion", "covariance", "csp", "lda"], "csp_lda": None}
    results = run(spec(dataset=dataset, pipelines=pipelines))
    assert results.scores["n_train"].tolist() == [38] * 3 + [40] * 3
    assert set(results.scores["n_test"]) == {20} and results.scores["split_id"].nunique() == 3
    assert results.summary["accuracy"][0] > 0.9
    with pytest.raises(BciexpError, match="needs the motion channels"):
        run(spec(pipelines=pipelines))


def test_amplitude_drops_training_trials_only():
    dataset = noise_dataset()
    for own in dataset.recordings.values():
        own.signals[5, own.cues[3] + 50] = 400
    tail = ["covariance", "csp", "lda"]
    pipelines = {
        "usual": ["reject_amplitude", *tail],
        "lenient": [{"reject_amplitude": {"threshold": 500}}, *tail],
        "other_channels": [{"channels": {"drop": ["Oz"]}}, "reject_amplitude", *tail],
        "strict": [{"reject_amplitude": {"threshold": 0.1}}, *tail],
    }
    results = run(spec(dataset=dataset, paradigm={"window": [0, 1]}, pipelines=pipelines))
    assert results.scores["n_train"][:9].tolist() == [38] * 3 + [40] * 6
    assert set(results.scores["n_test"]) == {20} and list(results.tracebacks) == ["strict"]
    assert "Raise its threshold" in results.scores["error"].iloc[-1]
