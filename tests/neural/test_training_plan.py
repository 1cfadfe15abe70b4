"""How long a network trains, and what its batches hold."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bciexp.neural import Network
from bciexp.neural.training_data import ScaledTrials, TrialBank, mean_and_scale


def plan(n_trials, voter=0, **settings):
    network = Network(**settings)
    network.classes_ = np.arange(3)
    return network._plan(np.arange(n_trials) % 3, voter)


@pytest.mark.parametrize(
    ("n_trials", "settings", "n_epochs"),
    [
        (30, {}, 600),
        (432, {}, 43),
        (5000, {}, 30),
        (30, {"epochs": 7}, 7),
        (5000, {"min_steps": 400, "min_epochs": 1}, 3),
    ],
)
def test_training_lasts_for_enough_steps_and_enough_epochs(n_trials, settings, n_epochs):
    assert plan(n_trials, **settings).n_epochs == n_epochs


@given(n_trials=st.integers(3, 300), batch_size=st.integers(2, 70), number=st.integers(0, 3))
def test_every_epoch_has_every_trial_in_batches_of_one_size(n_trials, batch_size, number):
    planned = plan(n_trials, batch_size=batch_size)
    rows = planned.draw(number).rows
    assert rows.shape[1] <= batch_size
    for epoch in rows.reshape(-1, planned.steps_per_epoch * planned.batch_size):
        assert set(epoch) == set(range(n_trials))
        assert len(epoch) < n_trials + 4 * planned.steps_per_epoch


def test_voters_share_their_batches_but_not_their_dropout():
    first, second, other_seed = (
        plan(50, voter, random_state=seed).draw(0) for voter, seed in [(0, 0), (1, 0), (0, 1)]
    )
    assert (first.rows == second.rows).all() and (first.offsets != second.offsets).mean() > 0.99
    assert (first.rows != other_seed.rows).mean() > 0.9


@pytest.mark.parametrize("most_bytes", [0, np.inf])
def test_a_recombined_trial_has_spans_of_its_own_class_at_their_own_times(most_bytes):
    inputs = plan(60, recombine=4).draw(0)
    numbered = 100 * np.arange(60)[:, None, None] + np.arange(10) + np.zeros((60, 2, 1))
    bank = TrialBank([ScaledTrials(numbered, np.float32)], "cpu", most_bytes)
    sources, times = np.divmod(bank.take(torch.from_numpy(inputs.rows)).numpy(), 100)
    assert (times == np.arange(10)).all()
    assert (sources % 3 == inputs.targets.argmax(axis=2)[..., None, None]).all()
    assert (np.ptp(sources, axis=(2, 3)) > 0).mean() == pytest.approx(0.5, abs=0.06)


class Keeper(torch.nn.Linear):
    """Keeps the batches that it trains on."""

    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.batches = []

    def forward(self, trials):
        self.batches.append(trials.numpy())
        return super().forward(trials.mean(dim=2))


def test_mixup_blends_the_labels_as_it_blends_the_trials():
    y = np.arange(12) % 3
    X = np.eye(3)[y][..., None].repeat(2, axis=2)
    mixup = {"Mixup": {"alpha": 1, "beta_per_sample": True}}
    network = Network(model=Keeper, epochs=1, augment=mixup).fit(X, y)
    [batch] = network.module_.batches
    shares = (batch * network.scale_ + network.mean_)[..., 0]
    np.testing.assert_allclose(shares, 12 * network._plan(y, 0).draw(0).targets[0], atol=1e-5)
    assert 0.5 < shares.max(axis=1).mean() < 0.95


def test_white_noise_has_its_level_and_its_probability():
    noise = {"GaussianNoise": {"std": 3, "probability": 0.25}}
    network = Network(model=Keeper, epochs=10, augment=noise)
    network.fit(np.zeros((32, 2, 500)), np.arange(32) % 2)
    levels = np.concatenate(network.module_.batches).std(axis=(1, 2))
    assert (levels > 0).mean() == pytest.approx(0.25, abs=0.07)
    assert levels[levels > 0] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("shape", [(300, 5, 200), (40, 7)])
def test_the_scaling_is_numpys_on_the_training_trials_even_beside_a_large_offset(shape):
    X = np.random.default_rng(0).normal(1e7, 3, shape)
    X[:, 1] = 0.1
    rows, before = np.arange(0, len(X), 2), X.copy()
    mean, scale = mean_and_scale(X, rows, "signals", None)
    axes = (0, 2)[: X.ndim - 1]
    np.testing.assert_allclose(mean.ravel(), X[rows].mean(axis=axes), rtol=1e-12)
    expected = np.where(np.arange(shape[1]) == 1, 1, X[rows].std(axis=axes))
    np.testing.assert_allclose(scale.ravel(), expected, rtol=1e-8)
    assert (before == X).all()


@pytest.mark.parametrize(("n_trials", "n_segments"), [(30, 8), (249, 8), (250, 1)])
def test_only_a_small_training_set_is_recombined_unasked(n_trials, n_segments):
    assert plan(n_trials, recombine="auto").draw(0).rows.shape[2] == n_segments
