"""The torch modules against SciPy, the classical steps and braindecode."""

import copy

import numpy as np
import pytest
import torch
from braindecode.models import EEGNet, ShallowFBCSPNet
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from torch import nn

from bciexp import steps
from bciexp.neural import modules as m
from bciexp.neural.modules import convolutions
from tests.support.arrays import trials
from tests.support.networks import DEVICES

NAMES = ["C3", "Cz", "C4", "FCz", "CPz", "Pz"]


BANDS = [(8, 14), (14, 30)]


FLICKER = {"frequencies": [("a", 9), ("b", 13)], "sfreq": 100}


# For each: the label-free modules, a fitted one or None, and the same in classical steps.
CASES = {
    "car": lambda: ([m.CommonAverage()], None, [steps.CommonAverage()]),
    "laplacian": lambda: ([m.Laplacian(NAMES)], None, [steps.Laplacian(channels=NAMES)]),
    "oas": lambda: ([m.Covariance()], None, [steps.Covariance()]),
    "alignment": lambda: ([m.Alignment()], None, [steps.EuclideanAlignment()]),
    "welch": lambda: ([m.Welch(100, 0.2)], None, [steps.Welch(segment=0.2, sfreq=100)]),
    "cca": lambda: ([m.CCA([9, 13], 100)], None, [steps.CCA(**FLICKER)]),
    "fbcca": lambda: ([m.FBCCA([9, 13], BANDS, 100)], None, [steps.FBCCA(bands=BANDS, **FLICKER)]),
    "csp": lambda: (
        [m.Covariance("plain")],
        m.CSP(),
        [steps.Covariance(estimator="plain"), steps.CSP()],
    ),
    "trcsp": lambda: ([m.Covariance()], m.TRCSP(4), [steps.Covariance(), steps.TRCSP(n_filters=4)]),
    "fbcsp": lambda: (
        [m.FilterBank(BANDS, 100), m.Covariance("trace")],
        m.FBCSP(2, 1),
        [steps.FilterBank(bands=BANDS, sfreq=100), steps.FBCSP(n_filters=2, n_features=1)],
    ),
    "log_variance": lambda: ([m.LogVariance(relative=True)], None, None),
}


def built(case, X, codes):
    free, fitted, _ = CASES[case]()
    chain = nn.Sequential(*free)
    return chain.append(fitted.fit(chain(X), codes)) if fitted else chain


def data(shape=(24, 6, 120), dtype=torch.float64, device="cpu"):
    X, y = trials(shape=shape)
    return torch.tensor(X, dtype=dtype, device=device), torch.tensor(y.astype(int), device=device)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 5e-3)])
@pytest.mark.parametrize("case", CASES)
def test_a_module_gives_its_classical_steps_features(case, dtype, tolerance, device):
    X, y = trials(shape=(24, 6, 120))
    expected = np.log(X.var(-1) / X.var(-1).sum(1, keepdims=True))
    if classical := CASES[case]()[2]:
        expected = X
        for step in classical:
            expected = step.fit_transform(expected, y)
    tensors = data(dtype=dtype, device=device)
    chain = built(case, *tensors)
    found = chain(tensors[0])
    assert found.dtype == dtype and str(found.device) == device
    found = found[:, chain[-1].selected] if case == "fbcsp" else found.reshape(expected.shape)
    np.testing.assert_allclose(
        found.numpy(force=True), expected, atol=tolerance * abs(expected).max()
    )


@given(st.integers(40, 3000), st.floats(0.5, 30), st.floats(0.5, 30), st.integers(1, 6))
def test_the_filter_bank_is_sosfiltfilt_to_its_edges(length, low, width, order):
    X = np.random.default_rng(length).normal(size=(2, 2, length)).cumsum(axis=-1) + 100
    bands = [(low, low + width), (8, 12)]
    found = m.FilterBank(bands, 160, order)(torch.tensor(X))
    for index, band in enumerate(bands):
        expected = signal.sosfiltfilt(signal.butter(order, band, "band", fs=160, output="sos"), X)
        np.testing.assert_allclose(found[:, index], expected, atol=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_gradcheck(case):
    X, codes = data((8, 6, 40))
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        built(case, X, codes), X.requires_grad_(), fast_mode=True, atol=1e-4
    )


def test_alignments_gradient_is_right_in_the_rank_that_is_left():
    chain = nn.Sequential(m.CommonAverage(), m.Alignment())
    assert torch.autograd.gradcheck(chain, data((4, 3, 8))[0].requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("case", CASES)
def test_gradients_stay_finite_under_lost_rank(case, dtype):
    X, codes = data(dtype=dtype)
    X[:, 1], X[:, 2:4] = X[:, 0], 0
    X[:, 5] = -X[:, :5].sum(dim=1)
    X[0] = 0
    chain = built(case, X, codes)
    output = chain(X.requires_grad_())
    output.square().sum().backward()
    gradients = [X.grad, *(parameter.grad for parameter in chain.parameters())]
    assert all(values.isfinite().all() for values in [output, *gradients]) and X.grad.any()


@pytest.mark.parametrize("case", CASES)
def test_nothing_is_tied_to_the_cpu(case):
    """A meta tensor has no values, so it refuses NumPy and any branch on a value."""
    X, codes = data(device="meta")
    built(case, X, codes)(X.requires_grad_()).sum().backward()
    assert X.grad.is_meta and X.grad.shape == X.shape


@pytest.mark.parametrize("layout", ["cpu", "gpu"])
@pytest.mark.parametrize("length", [1, 2, 13, 64])
def test_correlate_is_a_mix_a_depthwise_convolution_and_a_pool(monkeypatch, length, layout):
    """So are its gradients, and its forms for members with own trials and with shared trials."""
    torch.manual_seed(0)
    X, kernels, spatial = (
        torch.randn(2, *shape, dtype=torch.float64, requires_grad=True)
        for shape in [(3, 4, 50), (5, length), (5, 4)]
    )
    pooling = torch.rand(3, convolutions.correlated_length(50, length), dtype=torch.float64)
    if layout == "gpu":
        monkeypatch.setattr(torch.Tensor, "is_cpu", False)

    def ours(X, kernels, spatial):
        filtered = convolutions.correlate((spatial @ X).mT, kernels)
        return torch.cat([filtered, convolutions.correlate(X.mT, kernels, spatial, pooling)], 1).mT

    def theirs(X, kernels, spatial):
        filtered = torch.conv1d(spatial @ X, kernels[:, None], padding=length // 2, groups=5)
        return torch.cat([filtered, filtered**2 @ pooling.T], 2)

    def results(function):
        outputs = [
            function(X[0], kernels[0], spatial[0]),
            torch.vmap(function)(X, kernels, spatial),
            torch.vmap(function, (None, 0, 0))(X[0], kernels, spatial),
        ]
        return outputs, [torch.autograd.grad(o.sin().sum(), [X, kernels, spatial]) for o in outputs]

    torch.testing.assert_close(results(ours), results(theirs))


@pytest.mark.parametrize(
    ("n_times", "options"),
    [
        (400, {}),
        (99, {}),
        (203, {"filter_time_length": 8, "n_filters_time": 3, "pool_time_stride": 7}),
    ],
)
def test_fast_shallow_convnet_gives_braindecodes_logits_and_gradients(n_times, options):
    torch.manual_seed(0)
    X = 1 + torch.randn(9, 6, n_times)
    theirs = ShallowFBCSPNet(6, 3, n_times, drop_prob=0, **options)
    with torch.no_grad():
        for parameter in theirs.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    theirs.train()(X)
    ours = m.FastShallowConvNet(6, 3, n_times, drop_prob=0, **options).load_shallow(theirs)
    for is_training in (False, True):
        logits = [model.train(is_training)(X) for model in (ours, theirs)]
        torch.testing.assert_close(*logits, atol=1e-3, rtol=1e-4)
    (logits[0].square() + logits[1].square()).mean().backward()
    layers = theirs.conv_time_spat
    for weight, layer in ((ours.temporal, layers.conv_time), (ours.spatial, layers.conv_spat)):
        torch.testing.assert_close(
            weight.grad, layer.weight.grad.view_as(weight), atol=1e-3, rtol=1e-3
        )


def test_all_folds_and_bands_fit_in_one_batch():
    X, codes = data()
    covariances = m.Covariance()(m.FilterBank(BANDS, 100)(X))
    folds = torch.arange(24) % 3 != torch.arange(3)[:, None]
    together = m.CSP(4).fit(covariances, codes, folds)
    restored = m.CSP(4)
    restored.load_state_dict(together.state_dict())
    for fold, train in enumerate(folds):
        alone = m.CSP(4).fit(covariances[train, 1], codes[train])(covariances[:, 1])
        torch.testing.assert_close(restored(covariances)[:, fold, 1], alone)


@pytest.mark.parametrize(
    "options",
    [{}, {"F1": 4, "D": 3, "F2": 7, "kernel_length": 33, "final_layer_with_constraint": True}],
    ids=str,
)
def test_fast_eegnet_gives_braindecodes_logits(options):
    torch.manual_seed(0)
    X, theirs = 2 + torch.randn(9, 6, 203), EEGNet(6, 3, 203, batch_norm_momentum=0.5, **options)
    with torch.no_grad():
        for parameter in theirs.parameters():  # far enough for the norm limits to act
            parameter += 0.5 * torch.randn_like(parameter)
    theirs.train()(X)
    ours = m.FastEEGNet(6, 3, 203, **options).load_eegnet(theirs)
    torch.testing.assert_close(ours.eval()(X), theirs.eval()(X), atol=2e-4, rtol=1e-4)
    sizes = [sum(p.numel() for p in model.parameters()) for model in (ours, theirs)]
    assert sizes[0] == sizes[1] - 2 * theirs.F1, "only the absorbed batch norm is gone"
    with torch.no_grad():
        ours.spatial *= 100
        limited = ours(X)
        ours.spatial *= 100
        torch.testing.assert_close(ours(X), limited, atol=2e-4, rtol=1e-4)


def test_log_variance_holds_in_volts():
    X = torch.randn(4, 3, 50, dtype=torch.float64) * 1e-6
    torch.testing.assert_close(m.LogVariance()(X), X.var(dim=-1, correction=0).log())


@pytest.mark.parametrize("cls", [m.CSP, m.FBCSP, lambda: m.CSPNet(2)], ids=["CSP", "FBCSP", "net"])
def test_a_copy_of_an_unfitted_module_loads_a_fitted_ones_state(cls):
    X, codes = data()
    covariances = m.Covariance()(m.FilterBank(BANDS, 100)(X))
    fitted, unfitted = cls().fit(covariances, codes), cls()
    loading = copy.deepcopy(unfitted)
    loading.load_state_dict(fitted.state_dict())
    torch.testing.assert_close(loading(covariances), fitted(covariances))
    assert not list(unfitted.parameters())
