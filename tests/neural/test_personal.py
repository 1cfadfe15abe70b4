"""The transfer network: its layers, its vote, and its adapting to a person."""

import numpy as np
import pytest
import torch

from bciexp.neural import Network
from bciexp.neural.modules import LogPowerNet
from tests.support.transfer import NET


@pytest.fixture(scope="module")
def trained():
    rng, y = np.random.default_rng(0), np.arange(64) % 2
    X = rng.normal(size=(64, 3, 100))
    X[np.arange(64), y] *= 2
    return Network(**NET | {"epochs": 15}, votes=2, sfreq=100).fit(X, y), X, y


def test_the_log_power_network_is_its_description():
    module, X = LogPowerNet(3, 2, 200, 80).eval(), torch.randn(4, 3, 200)
    filtered = torch.conv1d(module.spatial @ X, module.temporal, padding="same", groups=16)
    powers = torch.nn.functional.avg_pool1d(filtered**2, 80, 40)
    torch.testing.assert_close(module(X), module.head(powers.log().flatten(1)), atol=1e-3, rtol=0)


def test_a_vote_is_the_mean_of_networks_that_differ(trained):
    network, X, _ = trained
    inputs = torch.from_numpy(network._scaled(X))
    each = [own.eval()(inputs).softmax(dim=1).detach().numpy() for own in network.module_.members]
    assert np.abs(each[0] - each[1]).max() > 0.001
    np.testing.assert_allclose(network.predict_proba(X), np.mean(each, axis=0), atol=1e-6)


@pytest.mark.parametrize("how", ["batch_norm", "entropy"])
def test_adapting_undoes_a_shift_and_can_stop_between_trials(how, trained):
    network, X, y = trained
    shifted, adapting = X * [[3], [1], [1]], Network(sfreq=100)
    vars(adapting).update(vars(network), adapt=how)
    before = network.predict_proba(shifted)
    assert adapting.score(shifted, y) > network.score(shifted, y) + 0.2
    at_once = adapting.updated_reference(None, shifted, 1)
    for name, value in adapting.updated_reference(
        adapting.updated_reference(None, shifted[:11], 1), shifted[11:], 1
    ).items():
        np.testing.assert_allclose(value, at_once[name], rtol=1e-4, atol=1e-5, err_msg=name)
    assert (network.predict_proba(shifted) == before).all()
