import sys
from collections import Counter
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from mlflow import MlflowClient
from sklearn.metrics import log_loss

from bciexp import BciexpError
from bciexp.neural import Network, training
from bciexp.neural.modules import LogVariance
from bciexp.neural.training_data import validation_mask
from bciexp.steps import Covariance
from tests.support import assert_same_predictions, class_scores, noise_dataset, run, spec
from tests.support.arrays import trials
from tests.support.networks import counted_steps
from tests.support.searches import searching, tune


class Spy(torch.nn.Module):
    """Notes each trial's first sample, in training and in evaluation."""

    seen: ClassVar[dict] = {}

    def __init__(self, n_chans, n_times, n_outputs, size=0):
        super().__init__()
        self.linear, self.size = torch.nn.Linear(n_chans * n_times, n_outputs), size

    def forward(self, trials):
        torch.empty(self.size)
        self.seen.setdefault(self.training, []).extend(trials[:, 0, 0].tolist())
        return self.linear(trials.flatten(1))


def spied(count, groups=None, **settings):
    """The numbers of the trials that trained, and of those that validated."""
    Spy.seen.clear()
    X = np.arange(count, dtype=float)[:, None, None]
    network = Network(model=Spy, epochs=1, **settings).fit(X, np.arange(count) % 2, groups)
    sides = (np.array(Spy.seen.get(side, [])) for side in (True, False))
    return [
        sorted((side * network.scale_[0] + network.mean_[0]).round().tolist()) for side in sides
    ]


@pytest.mark.parametrize("batch_size", [128, 14])
def test_a_tiny_training_set_trains_whole(batch_size):
    assert spied(36, batch_size=batch_size) == [list(range(36)), []]


def test_validation_takes_whole_groups_and_stays_out_of_training_and_scaling(monkeypatch):
    train, held = spied(300, np.arange(300) // 30)
    assert sorted([*set(train), *held]) == list(range(300)) and len(held) == 60
    assert not {n // 30 for n in train} & {n // 30 for n in held}
    assert np.mean(np.unique(Spy.seen[True])) == pytest.approx(0, abs=1e-5)
    monkeypatch.setattr(training, "_MOST_BYTES_IN_HOST_BANK", 0)
    assert spied(300, np.arange(300) // 30) == [train, held]
    assert Counter(n % 2 for n in spied(40, validation=0.5)[1]) == {0: 10, 1: 10}


def test_under_loso_a_whole_subject_validates(untimed):
    Spy.seen.clear()
    network = Network(model=Spy, epochs=1, validation=0.3)
    dataset = noise_dataset(4)
    for (subject, *_), own in dataset.recordings.items():
        own.signals[0] = subject
    run(spec(dataset=dataset, paradigm={"band": None}, pipelines={"net": network}), plain=True)
    trained, held = (
        np.reshape(Spy.seen[True], (4, 40)),
        np.reshape(Spy.seen[False], (4, -1))[:, :20],
    )
    assert all(
        len(set(a)) == 2 and len(set(b) - set(a)) == len(set(b)) == 1
        for a, b in zip(trained, held, strict=True)
    )


def test_training_stops_early_and_restores_the_best_weights():
    X, y = np.random.default_rng(0).normal(size=(80, 2, 50)), np.arange(80) % 2
    X[y == 0, 0, :3] += 1
    network = Network(model=Spy, epochs=200, validation=0.5, patience=3, learning_rate=0.02).fit(
        X, y
    )
    losses = network.curves_["validation_loss"]
    best = np.lexsort([losses, -np.array(network.curves_["validation_accuracy"])])[0]
    assert len(losses) == network.best_epoch_ + 3 == best + 4
    held = validation_mask(y, None, 0.5, 0)
    assert log_loss(y[held], network.predict_proba(X[held])) == pytest.approx(
        losses[best], rel=1e-4
    )


def test_class_weights_offset_rarity():
    X, y = np.ones((100, 1, 2)), np.arange(100) < 10
    options = {"model": Spy, "learning_rate": 0.2, "epochs": 100, "batch_size": 100}
    rare = [
        Network(class_weight=w, **options).fit(X, y).predict_proba(X)[0, 1]
        for w in (None, "balanced")
    ]
    assert rare == pytest.approx([0.1, 0.5], abs=0.02)


@pytest.mark.parametrize("preset", ["csp", "fbcsp"])
def test_a_hybrid_starts_at_the_closed_form_and_moves_its_filters(preset):
    first = "covariance" if preset == "csp" else "filter_bank"
    still = [first, {"network": {"model": "CSPNet", "epochs": 1, "learning_rate": 1e-12}}]
    results = run(spec(pipelines={f"{preset}_lda": None, "still": still, f"{preset}_net": None}))
    closed, start, tuned = np.split(class_scores(results), 3)
    np.testing.assert_allclose(start, closed, atol=2e-3)
    assert np.abs(tuned - closed).max() > 0.02
    X, y = trials()
    network = Network(model="CSPNet", kind="covariances").fit(
        Covariance().transform(X[..., :12]), y
    )
    assert network.module_.filter_change.abs().max() > 0.01
    assert network.curves_["train_loss"][-1] < network.curves_["train_loss"][0]


def test_augmentations_change_training_and_are_seeded():
    X, y = trials(shape=(16, 4, 100))
    context = {"model": Spy, "epochs": 2, "sfreq": 100, "channels": ["C3", "C4", "Cz", "Pz"]}
    wanted = {
        "mixup": None,
        "GaussianNoise": {"std": 1},
        "FrequencyShift": None,
        "ChannelsSymmetry": None,
    }
    losses = [
        Network(augment=a, **context).fit(X, y).curves_["train_loss"]
        for a in (wanted, wanted, None)
    ]
    assert losses[0] == losses[1] != losses[2]


def test_running_out_of_memory_names_the_setting():
    scores = run(spec(pipelines={"huge": Network(model=Spy, options={"size": 2**55})})).scores
    assert (
        scores["error"].str.contains("out of memory on cpu. Lower the network's batch_size").all()
    )


def test_a_users_module_is_copied_for_every_fold():
    module = torch.nn.Sequential(LogVariance(), torch.nn.Linear(6, 2))
    before = module[1].weight.clone()
    pipelines = {"bare": module, "quick": Network(model=module, learning_rate=0.1)}
    assert run(spec(dataset=noise_dataset(), pipelines=pipelines)).summary["accuracy"][1] > 0.9
    assert torch.equal(module[1].weight, before)


def test_seeds_have_a_spread_and_curves_reach_mlflow():
    steps = [{"network": {"model": "FastEEGNet", "epochs": 3, "validation": 0.3}}]
    experiment = spec(
        dataset=noise_dataset(), pipelines={"net": {"steps": steps, "seeds": 2}, "csp_lda": None}
    )
    results = run(experiment, tracking=None)
    assert results.scores["seed"].tolist() == [0, 0, 0, 1, 1, 1, 0, 0, 0]
    alone = run(spec(dataset=noise_dataset(), pipelines={"net": steps}, seed=1))
    np.testing.assert_array_equal(class_scores(results)[60:120], class_scores(alone))
    means = results.scores[:6].groupby("seed")["accuracy"].mean()
    assert results.summary["accuracy_seed_sd"][0] == pytest.approx(means.std())
    client = MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    curve = client.get_metric_history(results.run_ids["net"], "validation_loss")
    expected = results.curves.groupby("epoch")["validation_loss"].mean().tolist()
    assert [point.value for point in curve] == pytest.approx(expected) and len(curve) == 3
    assert client.get_run(results.run_ids["net"]).data.tags["device"] == results.scores["device"][0]


def test_a_search_prunes_by_epoch(monkeypatch):
    steps_taken = counted_steps(monkeypatch)
    rate = {"search": "log", "low": 1e-5, "high": 1}
    options = {"model": Spy, "epochs": 12, "patience": 99, "validation": 0.5, "learning_rate": rate}
    steps = ["covariance", {"network": options}]
    tuning = {"pruner": "median", "inner_folds": 2}
    found = tune(
        searching(
            steps,
            16,
            dataset=noise_dataset(4),
            paradigm={"window": [0, 1], "causal": False},
            tuning=tuning,
        )
    ).search
    assert (found["state"] == "pruned").any() and 0 < len(steps_taken) < 16 * 2 * 12


@pytest.mark.slow
def test_shuffled_labels_give_chance():
    dataset = noise_dataset(4, n_trials=80, gain=3)
    steps = ["align", {"network": {"model": "FastEEGNet", "epochs": 12}}]
    experiment = spec(dataset=dataset, pipelines={"net": steps})
    assert run(experiment).summary["accuracy"][0] > 0.9
    for seed, own in enumerate(dataset.recordings.values()):
        np.random.default_rng(seed).shuffle(own.labels)
    assert abs(run(experiment).summary["accuracy"][0] - 0.5) < 0.08


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_eegnet_learns_from_36_trials_in_batches_of_128(scale):
    rng = np.random.default_rng(0)
    y = np.array(["left", "right"] * 50)
    X = rng.normal(size=(100, 4, 128))
    X[y == "left", 0] *= 3
    network = Network(batch_size=128, epochs=30, sfreq=128).fit(scale * X[:36], y[:36])
    assert type(network.module_).__module__.startswith("braindecode")
    assert network.curves_["train_loss"][-1] < network.curves_["train_loss"][0]
    assert network.score(scale * X[36:], y[36:]) > 0.8  # chance is 0.5, give or take 0.06


@pytest.mark.slow
def test_the_seed_alone_decides_a_networks_scores():
    network = {"net": [{"network": {"model": "FastEEGNet", "epochs": 2}}]}
    experiment = spec(dataset=noise_dataset(2), pipelines=network)
    first = run(experiment, cache=False)
    assert_same_predictions(first, run(experiment, jobs=2, cache=False), 1e-5)
    assert_same_predictions(first, run(experiment, plain=True), 1e-5)
    other = run(experiment | {"seed": 1})
    assert not first.predictions["score_a"].equals(other.predictions["score_a"])


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"model": "EEGNett"}, "'EEGNet'"),
        ({"options": {"kernel_lenght": 3}}, "'kernel_length'"),
        ({"augment": ["SignFlop"]}, "'SignFlip'"),
    ],
)
def test_a_misspelt_model_or_option_is_caught_before_any_fold(settings, cure):
    with pytest.raises(BciexpError, match=rf"steps\[0\].network.*Did you mean {cure}"):
        run(spec(pipelines={"net": [{"network": settings}]}))


def test_a_broken_install_names_its_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode.models", None)
    with pytest.raises(BciexpError, match=r"torch and torchaudio.*same index"):
        run(spec(pipelines=["basenet"]))


def test_a_subclass_may_make_its_own_module():
    class Linear(Network):
        def new_module(self):
            return Spy(*self.shape_, n_outputs=len(self.classes_))

    network = Linear(epochs=1).fit(np.arange(8.0)[:, None, None], np.arange(8) % 2)
    assert isinstance(network.module_, Spy)


@pytest.mark.parametrize("in_training", [True, False])
def test_a_model_needs_one_logit_for_each_class_in_either_mode(in_training):
    class Wide(torch.nn.Linear):
        def forward(self, trials):
            logits = super().forward(trials.mean(dim=2))
            return logits if self.training == in_training else logits[:, :2]

    X, y = trials(shape=(8, 4, 5))
    with pytest.raises(ValueError, match=r"gives \(3,\) outputs for 2 classes"):
        Network(model=Wide(4, 3), epochs=1).fit(X, y).predict_proba(X)
