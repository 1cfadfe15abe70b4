import sys

import numpy as np
import pytest
import torch

from bciexp import BciexpError
from bciexp.neural import Network, training
from tests.support import assert_same_predictions, noise_dataset, run, spec


def test_a_tiny_training_set_trains_whole():
    seen = []
    module = torch.nn.Linear(1, 2)
    module.register_forward_hook(lambda m, x, _: seen.extend(x[0].flatten().tolist() * m.training))
    trials = np.arange(36, dtype="f")[:, None]
    options = {"epochs": 1, "learning_rate": 0.01, "weight_decay": 0}
    for batch_size in (128, 35):
        seen.clear()
        training.train(module, trials, np.arange(36) % 2, batch_size=batch_size, **options)
        assert sorted(seen) == list(range(36))


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_eegnet_learns_from_36_trials_in_batches_of_128(scale):
    rng = np.random.default_rng(0)
    y = np.array(["left", "right"] * 50)
    X = rng.normal(size=(100, 4, 128))
    X[y == "left", 0] *= 3
    network = Network(batch_size=128, epochs=30, sfreq=128).fit(scale * X[:36], y[:36])
    assert type(network.module_).__module__.startswith("braindecode")
    assert network.losses_[-1] < network.losses_[0]
    assert network.score(scale * X[36:], y[36:]) > 0.8  # chance is 0.5, give or take 0.06


def test_the_seed_alone_decides_a_networks_scores():
    network = {"net": [{"network": {"epochs": 2}}]}
    experiment = spec(dataset=noise_dataset(2), pipelines=network)
    first = run(experiment, cache=False)
    assert_same_predictions(first, run(experiment, jobs=2, cache=False))
    assert_same_predictions(first, run(experiment, plain=True))
    other = run(experiment | {"seed": 1})
    assert not first.predictions["score_a"].equals(other.predictions["score_a"])


@pytest.mark.parametrize(
    ("settings", "cure"),
    [({"model": "EEGNett"}, "'EEGNet'"), ({"options": {"kernel_lenght": 3}}, "'kernel_length'")],
)
def test_a_misspelt_model_or_option_is_caught_before_any_fold(settings, cure):
    with pytest.raises(BciexpError, match=rf"steps\[0\].network.*Did you mean {cure}"):
        run(spec(pipelines={"net": [{"network": settings}]}))


def test_a_broken_install_names_its_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode.models", None)
    with pytest.raises(BciexpError, match=r"torch and torchaudio.*same index"):
        run(spec(pipelines=["eegnet"]))
