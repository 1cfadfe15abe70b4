"""A model's steps, what they get, and its network as a torch module."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from sklearn.svm import SVC

from bciexp import BciexpError, load_model
from bciexp.steps import CSP, LDA, Covariance
from tests.support import fit
from tests.support.planted import CLASSES, on_arrays, planted_trials

X, Y, SUBJECTS = planted_trials(n_subjects=2, n_trials=24)
NET = {"model": "LogPowerNet", "epochs": 3, "validation": None}


def model_of(pipeline):
    return fit(on_arrays(X, Y, SUBJECTS, pipelines={"it": pipeline}))


def test_the_steps_are_those_written_and_repeat_the_model_by_hand(tmp_path):
    steps = [
        "car",
        {"histogram_channels": {"n": 5}},
        "covariance",
        "csp",
        "scaler",
        "scaler",
        "lda",
    ]
    model_of(steps).save(tmp_path / "it.model")
    model = load_model(tmp_path / "it.model")
    names = ["car", "histogram_channels", "covariance", "csp", "scaler", "scaler_2", "lda"]
    assert list(model.steps) == names
    assert [type(model.steps[name]) for name in ("covariance", "csp", "lda")] == [
        Covariance,
        CSP,
        LDA,
    ]
    kept = model.steps["histogram_channels"].kept_
    assert list(model.filters["csp"].index) == [model.layout.channels[index] for index in kept]

    *transformers, lda = model.steps.values()
    trials = model.input_of("car", X, tmin=0)
    assert trials.shape == (len(X), 8, 150)
    features = reduce(lambda data, step: step.transform(data), transformers, trials)
    np.testing.assert_allclose(features, model.input_of("lda", X, tmin=0), atol=1e-6)
    scores = model.predict_scores(X, tmin=0)
    np.testing.assert_allclose(lda.predict_proba(features)[:, ::-1], scores, atol=1e-6)

    lda.weights_[:] = 0  # of a copy
    np.testing.assert_array_equal(model.predict_scores(X, tmin=0), scores)


def test_a_calibrated_model_aligns_what_it_hands_on():
    model = model_of("aligned_csp_lda").calibrate(X[:24], tmin=0)
    scores = model.steps["lda"].predict_proba(model.input_of("lda", X[:3], tmin=0))
    np.testing.assert_allclose(scores[:, ::-1], model.predict_scores(X[:3], tmin=0), atol=1e-6)


def test_branches_and_members_put_their_names_in_front():
    union = [{"union": [["covariance", "csp"], ["covariance", "tangent_space"]]}, SVC(C=3)]
    filtered = [{"bandpass": {"low": 9, "high": 13}}, "covariance", "mdm"]
    model = model_of({"ensemble": {"both": union, "near": filtered}, "by": "stack"})
    assert list(model.steps) == [
        *("both.branch_1.covariance", "both.branch_1.csp"),
        *("both.branch_2.covariance", "both.branch_2.tangent_space", "both.SVC"),
        *("near.bandpass", "near.covariance", "near.mdm", "logistic_regression"),
    ]
    assert list(model.patterns) == ["both.branch_1.csp", "both.branch_2.tangent_space"]
    assert model.steps["both.SVC"].n_features_in_ == 6 + 36
    assert model.steps["near.bandpass"].sfreq == 100
    assert model.input_of("logistic_regression", X, tmin=0).shape == (len(X), 2)
    with pytest.raises(BciexpError, match=r"Did you mean 'near.mdm'"):
        model.input_of("near.mdn", X, tmin=0)
    with pytest.raises(BciexpError, match="runs before the trials are cut"):
        model.input_of("near.bandpass", X, tmin=0)
    with pytest.raises(BciexpError, match="has no network"):
        model.torch_module()
    with pytest.raises(BciexpError, match=r"saved without its patterns. Fit it again"):
        _ = replace(model, sources=None).patterns


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        [{"network": NET}],
        ["recentre", "mirror", {"network": NET | {"votes": 2}}],
        [{"windows": {"length": 1, "stride": 0.5}}, {"network": NET | {"adapt": "batch_norm"}}],
    ],
)
def test_the_torch_module_gives_the_models_scores_and_gradients(steps):
    import torch

    model = model_of(steps)
    if "adapt" in steps[-1]["network"]:
        with pytest.raises(BciexpError, match=r"Call calibrate\(X\) first"):
            model.torch_module()
    model = model.calibrate(X[:24], tmin=0)
    module = model.torch_module()
    assert isinstance(module, torch.nn.Module) and model.classes == CLASSES
    trials = torch.tensor(model.input_of("network", X[:5], tmin=0), requires_grad=True)
    scores = module(trials)
    expected = model.predict_scores(X[:5], tmin=0)
    assert abs(expected - expected[:, ::-1]).max() > 1e-3  # so the columns' order is tested
    np.testing.assert_allclose(scores.detach(), expected, atol=1e-5)
    scores[:, 0].sum().backward()
    assert trials.grad.abs().sum() > 0


@pytest.mark.slow
def test_the_module_converts_trials_as_the_step_does():
    import torch

    network = {"model": "CBraMod", "epochs": 1, "options": {"n_layer": 1}}
    model = model_of([{"resample": {"to": 200}}, {"network": network}])
    trials = model.input_of("network", X[:3], tmin=0)
    assert model.steps["network"].intake_["n_times"] < trials.shape[-1]
    scores = model.torch_module()(torch.tensor(trials)).detach()
    np.testing.assert_allclose(scores, model.predict_scores(X[:3], tmin=0), atol=1e-5)


@pytest.mark.slow
def test_of_several_networks_one_must_be_named():
    import torch

    model = model_of({"ensemble": {"a": [{"network": NET}], "b": ["car", {"network": NET}]}})
    with pytest.raises(BciexpError, match=r"a.network, b.network"):
        model.torch_module()
    with torch.no_grad():
        scores = [
            model.torch_module(name)(torch.tensor(model.input_of(name, X, tmin=0)))
            for name in ("a.network", "b.network")
        ]
    np.testing.assert_allclose(sum(scores) / 2, model.predict_scores(X, tmin=0), atol=1e-5)
