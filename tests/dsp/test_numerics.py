"""Steps and metrics against MNE, pyRiemann, SciPy and scikit-learn."""

import mne
import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st
from pyriemann import spatialfilters, tangentspace
from pyriemann.estimation import Covariances
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space
from scipy import signal, stats
from sklearn import metrics as reference
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from bciexp import steps
from bciexp.dsp.riemann import TOLERANCE, riemannian_mean
from bciexp.evaluation.metrics import metrics
from bciexp.evaluation.statistics import mean_interval
from tests.support.arrays import trials

seeds = st.integers(0, 10_000)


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
@example(20_000, 160, (8, 32), 4)  # by blocks
@example(20_000, 1000, (0.1, 40), 4)  # blocks would be wrong by 1e-6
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


def test_car_and_picking():
    X, _ = trials()
    np.testing.assert_allclose(steps.CommonAverage().transform(X), X - X.mean(1, keepdims=True))
    pick = steps.PickChannels(keep=["c", "A", "b"], drop=["B"], channels=list("ABCDEFGH"))
    np.testing.assert_array_equal(pick.transform(X), X[:, [2, 0]])


@given(seeds, st.integers(2, 12), st.integers(3, 200))
def test_covariances_equal_pyriemann(seed, n_channels, n_samples):
    X, _ = trials(seed, shape=(4, n_channels, n_samples))
    plain = Covariances("scm").transform(X)
    expected = {
        "oas": Covariances("oas").transform(X),
        "plain": plain,
        "trace": plain / np.trace(plain, axis1=1, axis2=2)[:, None, None],
    }
    for name, matrices in expected.items():
        np.testing.assert_allclose(
            steps.Covariance(estimator=name).transform(X), matrices, atol=1e-9
        )


def test_alignment_equals_scipy():
    X, _ = trials()
    mean = np.mean([np.cov(trial, bias=True) for trial in X], axis=0)
    expected = scipy.linalg.fractional_matrix_power(mean, -0.5) @ X
    np.testing.assert_allclose(steps.EuclideanAlignment().transform(X), expected, atol=1e-6)
    with pytest.raises(ValueError, match="4 trials or more"):
        steps.EuclideanAlignment().transform(X[:1])


@given(seeds, st.integers(1, 10))
def test_csp_equals_pyriemann(seed, n_filters):
    X, y = trials(seed)
    C = steps.Covariance().transform(X)
    expected = spatialfilters.CSP(n_filters).fit_transform(C, y)
    np.testing.assert_allclose(
        steps.CSP(n_filters=n_filters).fit_transform(C, y), expected, atol=1e-7
    )


def test_csp_sets_each_of_three_classes_against_the_rest():
    X, y = trials(n_classes=3)
    C = steps.Covariance(estimator="plain").transform(X)
    filters = steps.CSP(n_filters=3).fit(C, y).filters_
    for index, label in enumerate("012"):
        own, rest = C[y == label].mean(0), C[y != label].mean(0)
        values, vectors = scipy.linalg.eigh(own, own + rest)
        best = vectors[:, np.abs(values - 0.5).argmax()]
        np.testing.assert_allclose(np.abs(filters[:, index]), np.abs(best), rtol=1e-6)


@given(seeds, st.floats(0.1, 3))
def test_riemannian_mean_is_within_its_tolerance_of_pyriemann(seed, spread):
    rng = np.random.default_rng(seed)
    bases = stats.ortho_group.rvs(6, 15, random_state=rng)
    C = (bases * rng.lognormal(0, spread, (15, 1, 6))) @ bases.mT
    whitener, _ = riemannian_mean(C)
    expected = mean_riemann(C, tol=1e-7, maxiter=2000)
    assert distance_riemann(np.linalg.inv(whitener @ whitener), expected) < TOLERANCE + 1e-5


def test_tangent_space_equals_pyriemann():
    C = steps.Covariance().transform(trials()[0])
    ours, theirs = steps.TangentSpace(), tangentspace.TangentSpace()
    np.testing.assert_allclose(ours.fit_transform(C[:40]), theirs.fit_transform(C[:40]), atol=1e-4)
    np.testing.assert_allclose(ours.transform(C[40:]), theirs.transform(C[40:]), atol=1e-4)


LOSSES = {
    "average reference": lambda X: X - X.mean(axis=1, keepdims=True),
    "in single precision": lambda X: (X - X.mean(1, keepdims=True)).astype("f").astype("d"),
    "flat channel": lambda X: np.concatenate([X[:, :7], 0 * X[:, :1] + 5], axis=1),
    "equal channels": lambda X: np.concatenate([X[:, :7], X[:, :1]], axis=1),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_lost_rank_is_worked_around(loss):
    X, y = trials(shape=(20, 8, 100))
    X = LOSSES[loss](X)
    full, reduced = (steps.Covariance(estimator="plain").transform(x) for x in (X, X[:, :7]))
    found = steps.CSP(n_filters=8).fit_transform(full, y)
    np.testing.assert_allclose(found, spatialfilters.CSP(7).fit_transform(reduced, y), atol=1e-3)
    vectors = steps.TangentSpace().fit_transform(full)
    distances = distance_riemann(reduced, mean_riemann(reduced))
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), distances, atol=1e-3)
    aligned = steps.Covariance(estimator="plain").transform(steps.EuclideanAlignment().transform(X))
    np.testing.assert_allclose(np.linalg.eigvalsh(aligned.mean(0)), [0] + [1] * 7, atol=1e-6)


@pytest.mark.filterwarnings("ignore:the Riemannian mean did not converge")
def test_trials_that_alone_lose_rank_stay_finite():
    X, y = trials(shape=(20, 8, 100))
    X[0], X[1, 3] = 0, 0
    for estimator in ("plain", "oas", "trace"):
        C = steps.Covariance(estimator=estimator).transform(X)
        for step in (steps.CSP(), steps.TangentSpace()):
            assert np.isfinite(step.fit_transform(C, y)).all()


def test_steps_work_in_scikit_learn():
    pipeline = make_pipeline(steps.Covariance(), steps.CSP(), steps.Scaler(), steps.SVM())
    assert cross_val_score(pipeline, *trials(), scoring="roc_auc").mean() > 0.95


@given(seeds, st.integers(2, 4), st.integers(4, 40))
def test_metrics_equal_scikit_learn(seed, n_classes, n_trials):
    rng = np.random.default_rng(seed)
    truth = np.concatenate([np.arange(n_classes), rng.integers(n_classes, size=n_trials)])
    scores = rng.integers(1, 4, (len(truth), n_classes)).astype(float)  # with ties
    scores /= scores.sum(axis=1, keepdims=True)
    predicted = scores.argmax(axis=1)
    ranked = scores[:, 1] if n_classes == 2 else scores
    assert metrics(truth, predicted, scores) == pytest.approx(
        {
            "accuracy": reference.accuracy_score(truth, predicted),
            "balanced_accuracy": reference.balanced_accuracy_score(truth, predicted),
            "roc_auc": reference.roc_auc_score(truth, ranked, multi_class="ovr"),
            "f1_macro": reference.f1_score(truth, predicted, average="macro"),
            "kappa": reference.cohen_kappa_score(truth, predicted),
        }
    )


def test_undefined_metrics_are_nan():
    found = metrics(np.zeros(3, int), np.zeros(3, int), np.ones((3, 2)))
    assert found["accuracy"] == 1 and np.isnan([found["roc_auc"], found["kappa"]]).all()


def test_intervals():
    values = np.array([0.5, 0.7, 0.6, 0.9])
    assert mean_interval(values)[1:] == pytest.approx(
        tuple(stats.ttest_1samp(values, 0).confidence_interval())
    )
    # By hand: 3.1824 * sqrt((1/4 + 1/3) * 0.029167) = 0.4151
    assert mean_interval(values, overlap=1 / 3).high == pytest.approx(0.675 + 0.4151, abs=1e-4)


@given(st.integers(0, 99), st.integers(2, 4), st.integers(1, 40), st.sampled_from([None, 0.3]))
def test_lda_is_scikit_learns(seed, n_classes, n_features, shrinkage):
    rng = np.random.default_rng(seed)
    y = np.concatenate([np.arange(2 * n_classes) // 2, rng.integers(n_classes, size=22)])
    X = rng.normal(size=(len(y), n_features)) + 0.5 * y[:, None] + 10
    X, new = np.hstack([X, X[:, :1], 0 * X[:, :1]]), rng.normal(10, 1, (9, n_features + 2))
    peer = LinearDiscriminantAnalysis("lsqr" if shrinkage else "svd", shrinkage).fit(X, y)
    ours = steps.LDA(shrinkage=shrinkage).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(new), peer.predict_proba(new), atol=1e-6)
    assert ours.predict(new).tolist() == peer.predict(new).tolist()


@pytest.mark.parametrize("spread", [0.3, 1, 2])
def test_the_training_vectors_are_those_at_the_mean_that_is_returned(spread):
    rng = np.random.default_rng(0)
    factors = np.exp(spread * rng.normal(size=(400, 12, 1)) / 2) * rng.normal(size=(400, 12, 30))
    covariances = factors @ factors.mT
    whitener, vectors = riemannian_mean(covariances)
    mean = np.linalg.inv(whitener @ whitener)
    expected = tangent_space(covariances, mean)
    assert np.linalg.norm(vectors - expected, axis=1).max() < TOLERANCE
    assert distance_riemann(mean, mean_riemann(covariances, tol=1e-10, maxiter=500)) < TOLERANCE
