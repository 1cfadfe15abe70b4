"""The five papers' methods, each against an independent reference."""

import math
from collections import Counter
from dataclasses import replace

import mne
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from mne.baseline import rescale
from scipy import optimize, signal, stats
from sklearn.cross_decomposition import CCA
from sklearn.datasets import make_moons
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import mutual_info_classif

from bciexp import BciexpError, steps
from bciexp.data.electrodes import positions
from bciexp.datasets import Recording
from bciexp.dsp.fuzzy import class_shares, squared_error
from bciexp.dsp.information import mutual_information
from bciexp.dsp.scg import scaled_conjugate_gradient
from bciexp.evaluation.metrics import relative_absolute_error
from tests.support import (
    Recordings,
    assert_same_predictions,
    noise_dataset,
    recording,
    run,
    spec,
)
from tests.support.arrays import trials

seeds = st.integers(0, 10_000)
FLICKERS = [("13", 13), ("17", 17), ("21", 21)]


def band_pass(X, band, sfreq=100):
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), X)


def normalised_means(X, y):
    C = np.array([np.cov(trial) / np.trace(np.cov(trial)) for trial in X])
    return C, C[y == "0"].mean(axis=0), C[y == "1"].mean(axis=0)


def relative_features(C, filters):
    variances = np.array([np.diag(filters.T @ c @ filters) for c in C])
    return np.log(variances / variances.sum(axis=1, keepdims=True))


def test_the_laplacian_by_hand():
    names = ["Cz", "C1", "C2", "FCz", "CPz", "Oz"]
    X = np.random.default_rng(0).normal(size=(2, 6, 5))
    weights = 1 / np.linalg.norm(positions(names[1:5]) - positions(["Cz"]), axis=1)
    found = steps.Laplacian(channels=names).transform(X)
    np.testing.assert_allclose(found[:, 0], X[:, 0] - weights / weights.sum() @ X[:, 1:5])
    np.testing.assert_allclose(steps.Laplacian(channels=names).transform(X * 0 + 3), 0, atol=1e-12)


@given(seeds)
def test_csp_from_both_ends_with_relative_variance(seed):
    X, y = trials(seed)
    C, first, second = normalised_means(X, y)
    filters = scipy.linalg.eigh(first, first + second)[1][:, [-1, 0, -2, 1, -3, 2]]
    ours = steps.CSP(pick="ends", relative=True)
    found = ours.fit_transform(steps.Covariance(estimator="trace").transform(X), y)
    np.testing.assert_allclose(found, relative_features(C, filters), atol=1e-6)


@given(seeds, st.sampled_from([0, 0.001, 0.1]))
def test_trcsp_is_the_leading_eigenvectors(seed, alpha):
    C, first, second = normalised_means(*(data := trials(seed)))
    sides = []
    for own, other in ((first, second), (second, first)):
        values, vectors = np.linalg.eig(np.linalg.inv(other + alpha * np.eye(8)) @ own)
        sides.append(vectors[:, np.argsort(-values.real)[:3]].real)
    filters = np.stack(sides, axis=-1).reshape(8, 6)
    filters /= np.sqrt(np.diag(filters.T @ (first + second) @ filters))
    found = steps.TRCSP(alpha=alpha).fit_transform(C, data[1])
    np.testing.assert_allclose(found, relative_features(C, filters), atol=1e-5)


@given(seeds, st.integers(2, 4))
def test_mutual_information_is_scikit_learns(seed, n_classes):
    rng = np.random.default_rng(seed)
    codes = np.concatenate([np.arange(8 * n_classes) // 8, rng.integers(n_classes, size=20)])
    X = rng.normal(size=(len(codes), 5)) + codes[:, None] * np.arange(5)
    expected = mutual_info_classif(X, codes, random_state=0)
    found = np.maximum(mutual_information(X, codes, n_classes), 0)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_fbcsp_by_hand():
    X, y = trials(1)
    bank = steps.FilterBank(band=(8, 30), sfreq=100)
    assert bank.edges() == [(8, 12), (12, 16), (16, 20), (20, 24), (24, 28), (28, 30)]
    features = []
    for band in bank.edges():
        C, first, second = normalised_means(band_pass(X, band), y)
        filters = scipy.linalg.eigh(first, first + second)[1][:, [-1, 0, -2, 1]]
        features.append(relative_features(C, filters))
    features = np.hstack(features)
    best = np.argsort(-mutual_info_classif(features, y, random_state=0).round(6), kind="stable")[:4]
    kept = sorted({*best, *(best ^ 1)})
    ours = steps.FBCSP().fit(bank.transform(X), y)
    np.testing.assert_allclose(ours.transform(bank.transform(X)), features[:, kept], atol=1e-6)


def peer_correlation(trial, hertz, sfreq, harmonics=3):
    time = np.arange(trial.shape[1]) / sfreq
    multiples = [k * hertz for k in range(1, harmonics + 1) if k * hertz < sfreq / 2]
    waves = np.array([f(2 * np.pi * hz * time) for hz in multiples for f in (np.sin, np.cos)])
    ours, theirs = CCA(1, max_iter=20_000, tol=1e-14).fit_transform(trial.T, waves.T)
    return np.corrcoef(ours.T, theirs.T)[0, 1]


def test_cca_and_fbcca_are_scikit_learns_and_survive_lost_rank():
    X = trials(shape=(2, 4, 200))[0]
    context = {"frequencies": FLICKERS, "sfreq": 100}
    expected = [[peer_correlation(trial, hz, 100) for _, hz in FLICKERS] for trial in X]
    np.testing.assert_allclose(steps.CCA(**context).transform(X), expected, atol=1e-6)
    poor = np.hstack([X, X[:, :1], 0 * X[:, :1], -X.sum(axis=1, keepdims=True)])
    np.testing.assert_allclose(steps.CCA(**context).transform(poor * 1e-6), expected, atol=1e-6)
    assert steps.CCA(**context).transform(0 * X).max() < 1e-9

    standard = steps.FBCCA(band=(5, 45), **context)
    assert standard.edges() == [(11, 45), (24, 45), (37, 45)]
    rho = np.array([steps.CCA(**context).transform(band_pass(X, b)) for b in standard.edges()])
    weighted = sum((n**-1.25 + 0.25) * rho[n - 1] ** 2 for n in (1, 2, 3))
    np.testing.assert_allclose(standard.transform(X), weighted)
    flat = np.hstack(list(rho))
    np.testing.assert_allclose(
        standard.set_params(features="extended").transform(X), np.hstack([flat, flat**2])
    )


class Sines(Recordings):
    classes = ("21", "rest", "13", "17")


def sines():
    labels = ["17", "21", "13", "rest"] * 5
    time = np.arange(256) / 128
    run = np.concatenate([np.sin(2 * np.pi * float(c.replace("rest", "0")) * time) for c in labels])
    signals = run + 1e-3 * np.random.default_rng(0).normal(size=(2, len(run)))
    return Sines({(1, 1, 1): Recording(signals, 128, ["O1", "O2"], range(0, 5120, 256), labels)})


def test_a_pure_sine_is_named_by_its_frequency_in_any_order_of_classes():
    paradigm = {"name": "ssvep", "classes": [21, "13 Hz", "17"], "window": [0, 2]}
    experiment = {"dataset": sines(), "paradigm": paradigm, "pipelines": ["cca", "fbcca"]}
    results = run(experiment)
    assert results.predictions["predicted"].equals(results.predictions["label"])
    assert results.summary["itr"].tolist() == pytest.approx([math.log2(3) * 60 / 2.5] * 2)
    assert (run(experiment, overrides=["paradigm.pairs=true"]).summary["accuracy"] == 1).all()
    with pytest.raises(BciexpError, match="can never name rest"):
        run(experiment, overrides=["paradigm.classes=[13, rest]"])
    with pytest.raises(BciexpError, match="Use the paradigm ssvep"):
        run(spec(pipelines=["cca"]))


@pytest.mark.parametrize("ensemble", [False, True])
def test_trca_by_hand(ensemble):
    X, y = trials(n_classes=3, shape=(18, 4, 60))
    X = X + np.sin(np.arange(60) * (y.astype(int)[:, None, None] + 1))
    X -= X.mean(axis=-1, keepdims=True)
    filters = []
    for own in (X[y == label] for label in "012"):
        between = sum(a @ b.T for i, a in enumerate(own) for j, b in enumerate(own) if i != j)
        filters.append(scipy.linalg.eigh(between, np.hstack(own) @ np.hstack(own).T)[1][:, -1])
    expected = np.empty((18, 3))
    for n, c in np.ndindex(18, 3):
        W = np.array(filters if ensemble else filters[c : c + 1])
        expected[n, c] = np.corrcoef((W @ X[n]).ravel(), (W @ X[y == str(c)].mean(0)).ravel())[0, 1]
    found = steps.TRCA(ensemble=ensemble).fit(X, y).decision_function(X)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@given(seeds, st.sampled_from([0.5, 0.33, 1]))
def test_welch_is_scipys(seed, segment):
    X = trials(seed, shape=(3, 3, 170))[0]
    hertz, density = signal.welch(X, 100, nperseg=round(100 * segment))
    for band, kept in (((8, 30), (hertz >= 8) & (hertz <= 30)), (None, hertz >= 0)):
        found = steps.Welch(segment=segment, band=band, sfreq=100).transform(X)
        np.testing.assert_allclose(found, density[..., kept].reshape(3, -1), atol=1e-12)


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


def test_dct_energies_by_hand():
    X, n = trials(shape=(2, 2, 16))[0], np.arange(16)
    basis = np.cos(np.pi * np.outer(n, n + 0.5) / 16) * np.where(n, 2 / 16, 1 / 16)[:, None] ** 0.5
    energies = (X @ basis.T) ** 2
    expected = np.stack([energies.max(-1), (X**2).mean(-1)], -1).reshape(2, 4)
    np.testing.assert_allclose(steps.DCTEnergy().transform(X), expected)


@given(seeds, st.integers(2, 5), st.integers(1, 3))
def test_entropy_features_by_hand(seed, order, delay):
    x = np.random.default_rng(seed).integers(-9, 9, 80).astype(float)
    starts = range(80 - (order - 1) * delay)
    orders = Counter(tuple(np.argsort(x[s::delay][:order], kind="stable")) for s in starts)
    entropy = stats.entropy(list(orders.values()), base=math.factorial(order))
    rms = np.sqrt(np.mean(x**2))
    found = steps.EntropyFeatures(order=order, delay=delay).transform(x[None, None])
    assert found[0] == pytest.approx([entropy, rms / np.abs(x).mean(), np.abs(x).max() / rms])


def test_relative_absolute_error_by_hand():
    scores, truth, priors = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([0, 1]), [0.75, 0.25]
    assert relative_absolute_error(truth, scores, np.array(priors)) == pytest.approx(1.0 / 2.0)
    assert np.isnan(relative_absolute_error(truth, scores - 0.5, np.array(priors)))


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


def test_scaled_conjugate_gradient_finds_scipys_minima():
    def rosenbrock(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    point, values = scaled_conjugate_gradient(rosenbrock, np.array([-1.2, 1, 0.5]), 500)
    assert point == pytest.approx(np.ones(3), abs=1e-5) and (np.diff(values) <= 0).all()
    # Only conjugate directions solve a quadratic in as many steps as it has dimensions.
    A, b = np.diag([1.0, 3, 10, 30, 100]), np.ones(5)
    point, _ = scaled_conjugate_gradient(lambda x: (x @ A @ x / 2 - b @ x, A @ x - b), 0 * b, 5)
    assert point == pytest.approx(np.linalg.solve(A, b), abs=1e-3)


def test_anfc_is_a_sugeno_classifier_with_a_true_gradient():
    rng = np.random.default_rng(0)
    rules, owners, X = rng.normal(size=(4, 5)) / 2, np.eye(2)[[0, 0, 1, 1]], rng.normal(size=(9, 2))
    memberships = np.exp(-(((X[:, None] - rules[:, :2]) / np.exp(rules[:, 2:4])) ** 2) / 2)
    scores = memberships.prod(axis=-1) * np.exp(rules[:, 4]) @ owners
    np.testing.assert_allclose(
        class_shares(rules, owners, X), scores / scores.sum(1, keepdims=True)
    )
    targets = np.eye(2)[rng.integers(2, size=9)]
    slopes = optimize.approx_fprime(
        rules.ravel(), lambda flat: squared_error(flat.reshape(4, 5), owners, X, targets)[0]
    )
    np.testing.assert_allclose(
        squared_error(rules, owners, X, targets)[1].ravel(), slopes, atol=1e-6
    )
    X, y = make_moons(400, noise=0.15, random_state=0)
    model = steps.ANFC().fit(X[:200], y[:200])
    assert model.score(X[200:], y[200:]) > 0.95 and model.losses_[-1] < model.losses_[0] / 2


@pytest.mark.parametrize(
    "step",
    [{"windows": {"length": 0.9, "stride": 0.02}}, {"noisy_copies": {"noise": 0.01}}],
    ids=str,
)
def test_pieces_of_a_trial_never_cross_the_split(step):
    def experiment(gain):
        pipelines = {"mine": [step, "covariance", "tangent_space", {"knn": {"n_neighbors": 1}}]}
        dataset = noise_dataset(4, n_trials=40, gain=gain)
        changes = {"paradigm": {"window": [0, 1]}, "evaluation": "within_subject"}
        return spec(dataset=dataset, pipelines=pipelines, **changes)

    results = run(experiment(1))
    assert abs(results.summary["accuracy"][0] - 0.5) < 0.1 and len(results.predictions) == 160
    assert_same_predictions(results, run(experiment(1), plain=True))
    assert run(experiment(3)).summary["accuracy"][0] > 0.95


def test_motion_drops_training_trials_only():
    def moving(seed):
        plain = recording(seed)
        auxiliary = {f"Acc{axis}": np.zeros(4200) for axis in "XYZ"}
        auxiliary |= {f"Gyro{n}": np.zeros(4200) for n in (1, 2, 3)}
        auxiliary["Gyro2"][plain.cues[3] : plain.cues[4]] = 30
        plain.signals[:, plain.cues[3] : plain.cues[3] + 100] *= 1000
        return replace(plain, auxiliary=auxiliary)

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


def test_the_slow_wave_is_each_spans_mean_less_the_first_where_unfiltered():
    X = np.array([[[1.0, 3, 4, 6, 0, 2]]])
    assert steps.SlowWave(span=1, sfreq=2).transform(X).tolist() == [[3, -1]]
    assert steps.SlowWave(span=1, sfreq=2, band=(0.1, 0.9)).transform(X).tolist() == [[2, 5, 1]]


@given(st.integers(0, 999), st.sampled_from([1, 5, 90]), st.integers(2, 3))
def test_shrinkage_lda_is_scikit_learns(seed, n_features, n_classes):
    rng = np.random.default_rng(seed)
    y = np.arange(41) % n_classes
    X = (
        rng.normal(size=(41, n_features)).cumsum(axis=1) * rng.uniform(1, 9, n_features)
        + y[:, None]
    )
    theirs = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(X, y)
    found = steps.LDA(shrinkage="auto").fit(X, y).predict_proba(X)
    np.testing.assert_allclose(found, theirs.predict_proba(X), atol=1e-8)


def test_each_pair_of_classes_scores_as_it_would_alone():
    classes = ["left_hand", "right_hand", "feet"]
    experiment = spec(paradigm={"classes": classes, "pairs": True}, evaluation="subsampling")
    results = run(experiment, tracking=None)
    assert results.summary["chance"].tolist() == [0.5] * 3 and len(results.run_ids) == 3
    alone = run(spec(paradigm={"classes": classes[1:]}, evaluation="subsampling"))
    own = results.scores[results.scores["classes"] == "right_hand vs feet"]
    columns = ["split_id", "accuracy", "roc_auc", "relative_absolute_error"]
    assert own[columns].round(9).values.tolist() == alone.scores[columns].round(9).values.tolist()
