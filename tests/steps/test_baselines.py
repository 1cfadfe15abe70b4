"""The Riemannian baselines and the steps for evoked responses, beside pyRiemann's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from moabb.pipelines import ExtendedSSVEPSignal, LogVariance
from pyriemann import classification, estimation, spatialfilters
from scipy.signal import butter, sosfiltfilt

from bciexp import BciexpError, steps
from bciexp.datasets import get_dataset
from bciexp.dsp.joint import joint_diagonaliser
from bciexp.paradigms import MotorImagery
from tests.support import CHANNELS, SMALL, noise_dataset, run, scores_of, spec

CLASSES = ["left_hand", "right_hand", "feet"]


def imagery(n_classes=2, dropped=0):
    dataset = get_dataset("simulated_mi", n_channels=8, sessions=1, effect=0.5)
    X, y, _ = MotorImagery(classes=CLASSES[:n_classes]).get_data(dataset, 1)
    return X[dropped:], y[dropped:]


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", ["MDM", "FgMDM"])
def test_nearest_means_equal_pyriemanns(name, n_classes):
    X, y = imagery(n_classes, dropped=3)
    C = steps.Covariance().transform(X)
    ours, theirs = (
        getattr(module, name)().fit(C[:-9], y[:-9]) for module in (steps, classification)
    )
    np.testing.assert_allclose(ours.predict_proba(C), theirs.predict_proba(C), atol=2e-3)
    assert ours.predict(C).tolist() == theirs.predict(C).tolist()


@pytest.mark.parametrize("classes", [CLASSES[:2], CLASSES])
def test_fgmdm_gives_the_same_from_covariances_and_from_their_vectors(classes):
    pipelines = {"vectors": "fgmdm", "matrices": ["covariance", "fgmdm"]}
    results = run(spec(paradigm={"classes": classes}, pipelines=pipelines))
    np.testing.assert_allclose(*(scores_of(results, name) for name in pipelines), atol=1e-9)


def test_lost_rank_does_no_harm():
    plain = {"covariance": {"estimator": "plain"}}
    pipelines = {name: ["car", plain, name] for name in ("mdm", "fgmdm")}
    pipelines["joint"] = ["car", plain, {"csp": {"multiclass": "joint"}}, "lda"]
    dataset = SMALL | {"effect": 0.9, "trials": 10, "n_subjects": 1}
    experiment = spec(dataset=dataset, evaluation="within_subject", pipelines=pipelines)
    results = run(experiment | {"paradigm": {"classes": CLASSES}})
    assert results.summary["accuracy"].min() > 0.6 and not results.notes


def test_log_variance_equals_moabbs_and_survives_a_flat_channel():
    X, _ = imagery()
    plain = steps.Covariance(estimator="plain").transform(X)
    for found in (
        steps.LogVariance().transform(X),
        steps.LogVariance(kind="covariances").transform(plain),
    ):
        np.testing.assert_allclose(found, LogVariance().transform(X), atol=1e-9)
    X[:, 0] = X[0] = 0
    assert np.isfinite(steps.LogVariance().transform(X)).all()


@given(st.integers(0, 999), st.integers(1, 9), st.integers(3, 5))
def test_matrices_with_a_common_mixing_are_diagonalised(seed, size, count):
    rng = np.random.default_rng(seed)
    mixing = np.eye(size) + rng.normal(0, 0.2, (size, size))
    matrices = mixing * rng.lognormal(0, 1, (count, 1, size)) @ mixing.T
    unmixing = joint_diagonaliser(matrices)
    found = unmixing @ matrices @ unmixing.T
    sizes = np.sqrt(np.einsum("kii->ki", found))
    assert np.abs(found / sizes[:, None] / sizes[..., None] - np.eye(size)).max() < 1e-3


def test_joint_csp_equals_pyriemanns():
    X, y = imagery(3)
    C = steps.Covariance().transform(X)
    ours = steps.CSP(n_filters=3, multiclass="joint").fit_transform(C, y)
    np.testing.assert_allclose(ours, spatialfilters.CSP(3).fit_transform(C, y), atol=0.03)
    assert np.abs(ours - steps.CSP(n_filters=3).fit_transform(C, y)).max() > 0.1


def test_xdawn_and_erp_covariances_equal_pyriemanns():
    X, y = imagery(dropped=3)
    X = X + np.arange(8)[:, None] + 3 * (y == y[0])[:, None, None] * np.sin(np.arange(X.shape[-1]))
    pairs = [
        (steps.Xdawn(n_filters=2), spatialfilters.Xdawn(2)),
        (steps.XdawnCovariance(n_filters=3), estimation.XdawnCovariances(3, estimator="oas")),
        (steps.ERPCovariance(estimator="plain"), estimation.ERPCovariances()),
    ]
    for ours, theirs in pairs:  # a filter's sign means nothing
        found = [np.abs(own.fit(X[:-5], y[:-5]).transform(X)) for own in (ours, theirs)]
        np.testing.assert_allclose(*found, atol=1e-6)


def test_xdawn_keeps_no_more_filters_than_channels():
    X, y = imagery()
    assert steps.Xdawn(n_filters=9).fit_transform(X[:, :5], y).shape[1] == 4


def test_band_stack_equals_scipys_bands_as_moabb_stacks_them():
    X = np.random.default_rng(0).normal(size=(2, 3, 2000))
    step = steps.BandStack(frequencies=(("rest", 0), ("a", 13), ("b", 17)), sfreq=128)
    bank = [butter(4, [hz - 0.5, hz + 0.5], "band", fs=128, output="sos") for hz in (13, 17)]
    bands = np.stack([sosfiltfilt(sections, X) for sections in bank], axis=-1)
    np.testing.assert_allclose(step.transform(X), ExtendedSSVEPSignal().transform(bands), atol=1e-8)


def test_components_and_bands_count_as_their_electrodes():
    paradigm = {"name": "ssvep", "frequencies": {"a": 10, "b": 12}, "window": [0, 1]}
    pipelines = ["ssvep_ts_lr", "xdawn_ts_lr", "erp_mdm"]
    experiment = spec(dataset=noise_dataset(), paradigm=paradigm, pipelines=pipelines)
    results = run(experiment | {"controls": ["run"]})
    assert set(results.scores["n_channels"]) == {6} and results.channels.empty
    changes = results.occlusion.query("pipeline == 'ssvep_ts_lr' and channel != ''")
    assert changes["channel"].tolist() == CHANNELS and changes["change"].min() > 0
    with pytest.raises(BciexpError, match="needs the classes' frequencies"):
        run(spec(pipelines=["ssvep_mdm"]))


def test_the_filter_bank_presets_read_real_flicker(kalunga):
    dataset = {"name": "kalunga2016", "subjects": "1,3,4"}
    experiment = spec(dataset=dataset, evaluation="within_subject")
    results = run(experiment | {"pipelines": ["ssvep_mdm", "ssvep_ts_lr"]}, data=kalunga)
    assert results.summary["accuracy"].min() > 0.75
