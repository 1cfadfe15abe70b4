"""Networks that train as one batched model end as they would alone.

Most tests run on the CPU, and on CUDA if there is a GPU.
"""

import gc
import logging
import random
import weakref
from copy import deepcopy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from bciexp import load_model
from bciexp.neural import Network, pack, training
from bciexp.neural.modules import LogVariance
from bciexp.neural.noise import NoiseTables
from bciexp.pipeline.context import clock
from bciexp.progress_events import listening
from tests.support import SMALL, assert_same_predictions, fit, noise_dataset, run, spec
from tests.support.arrays import trials
from tests.support.models import raw_trials
from tests.support.networks import DEVICES, NEEDS_GPU, fitted_together, made_packs
from tests.support.searches import searching, tune

SHAPE = 4, 64
MODELS = {
    "LogPowerNet": {"options": {"n_filters": 4, "pool_s": 0.5}},
    "FastEEGNet": {"options": {"F1": 2, "kernel_length": 16}},
    "FastShallowConvNet": {
        "options": {"n_filters_time": 3, "n_filters_spat": 5, "pool_time_length": 10}
    },
    "CSPNet": {"kind": "covariances", "options": {"n_filters": 2}},
}
SMALL_NET = {"model": "LogPowerNet", **MODELS["LogPowerNet"], "epochs": 3}


def data(seed, n_trials=24, model=""):
    X, y = trials(seed, shape=(n_trials, *SHAPE))
    return X @ X.swapaxes(1, 2) if model == "CSPNet" else X, y


def assert_same_network(first, second, X, tolerance=2e-4):
    assert first.best_epoch_ == second.best_epoch_
    assert first.curves_.keys() == second.curves_.keys()
    for name, curve in first.curves_.items():
        np.testing.assert_allclose(curve, second.curves_[name], atol=tolerance, err_msg=name)
    np.testing.assert_allclose(first.predict_proba(X), second.predict_proba(X), atol=tolerance)


def limit_packs(monkeypatch, most_members):
    choose_limits = training._Group._choose_limits

    def limited(group):
        choose_limits(group)
        group._most_members = min(group._most_members, most_members)

    monkeypatch.setattr(training._Group, "_choose_limits", limited)


FITS = st.fixed_dictionaries(
    {
        "n_trials": st.integers(20, 44),
        "epochs": st.integers(2, 7),
        "validation": st.sampled_from([None, 0.25]),
        "patience": st.integers(1, 2),
        "learning_rate": st.sampled_from([0.001, 0.02]),
        "weight_decay": st.sampled_from([0, 0.5]),
        "votes": st.integers(1, 3),
    }
)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=6)
@given(chosen=st.lists(FITS, min_size=2, max_size=4), most_members=st.sampled_from([9, 2, 3, 4]))
def test_packed_equals_alone(device, model, chosen, most_members):
    common = MODELS[model] | {"model": model, "sfreq": 64, "batch_size": 4, "device": device}
    common |= {} if model == "CSPNet" else {"recombine": 3}
    fits = []
    for seed, own in enumerate(map(dict, chosen)):
        X, y = data(seed, own.pop("n_trials"), model)
        fits.append((common | own | {"random_state": seed}, X, y))
    with pytest.MonkeyPatch.context() as patch:
        limit_packs(patch, most_members)
        packs = made_packs(patch)
        together = fitted_together(fits)
        assert 1 < max(len(pack.members) for pack in packs) <= most_members
        limit_packs(patch, 1)
        for (options, X, y), packed in zip(fits, together, strict=True):
            assert_same_network(packed, Network(**options).fit(X, y), X)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("model", ["EEGNet", "AttentionBaseNet", "EEGTCNet"])
def test_braindecodes_models_are_packed_too(monkeypatch, device, model):
    options = {"model": model, "epochs": 3, "batch_size": 8, "device": device, "sfreq": 100}
    options |= {"augment": ["Mixup", "GaussianNoise", "TimeReverse"], "learning_rate": 1e-4}
    fits = [(options, *trials(seed, shape=(16, 3, 200))) for seed in range(2)]
    packs = made_packs(monkeypatch)
    together = fitted_together(fits)
    assert [len(pack.members) for pack in packs] == [2]
    for (_, X, y), packed in zip(fits, together, strict=True):
        assert_same_network(packed, Network(**options).fit(X, y), X, 2e-3)


@pytest.mark.parametrize("device", DEVICES)
def test_a_step_is_torchs_adamw_on_its_weighted_cross_entropy(device):
    torch.manual_seed(0)
    X, y = trials(shape=(12, 3, 5))[0], np.array([0, 1, 1] * 4)
    theirs = nn.Sequential(nn.BatchNorm1d(3), nn.Flatten(), nn.Linear(15, 2))
    options = {"epochs": 9, "learning_rate": 0.05, "weight_decay": 0.3, "label_smoothing": 0.1}
    network = Network(model=deepcopy(theirs), votes=2, device=device, **options).fit(X, y)

    inputs, losses = torch.from_numpy(network._scaled(X)), []
    optimiser = torch.optim.AdamW(theirs.parameters(), 0.05, weight_decay=0.3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 9)
    loss_of = nn.CrossEntropyLoss(torch.tensor([1.5, 0.75]), label_smoothing=0.1)
    theirs[0].momentum = 1.0  # the statistics are those of the last epoch
    for _ in range(9):
        optimiser.zero_grad()
        losses.append(loss_of(theirs(inputs), torch.from_numpy(y)))
        losses[-1].backward()
        optimiser.step()
        schedule.step()
    assert network.curves_["train_loss"] == pytest.approx([x.item() for x in losses], abs=1e-5)
    ours = network.module_.members[1].cpu()
    torch.testing.assert_close(ours.eval()(inputs), theirs.eval()(inputs), atol=1e-4, rtol=0)


def test_batch_norm_gets_the_plain_mean_of_the_last_epochs_batches():
    X, y = trials(shape=(24, 3, 5))
    X *= np.arange(1, 25)[:, None, None]
    module = nn.Sequential(nn.BatchNorm1d(3, momentum=0.01), nn.Flatten(), nn.Linear(15, 2))
    network = Network(model=module, epochs=2, batch_size=4).fit(X, y)
    norm = network.module_[0]
    assert norm.running_mean.abs().max() < 1e-5 and norm.momentum == 0.01
    rows = network._plan(y.astype(int), 0).draw(0).rows[6:12, :, 0]
    variances = network._scaled(X)[rows].var(axis=(1, 3), ddof=1)
    np.testing.assert_allclose(norm.running_var, variances.mean(axis=0), rtol=1e-5)


@pytest.mark.parametrize("device", DEVICES)
def test_no_member_sees_a_companions_trials(device):
    """The companions train on what is the first fit's test set. One of them even diverges."""
    options = SMALL_NET | {"sfreq": 64, "votes": 2, "validation": 0.25, "device": device}
    (X, y), weights = data(0, 48), []
    for others in (X[24:], -7 * X[:23:-1], np.full_like(X[24:], np.nan)):
        first, second = fitted_together([(options, X[:24], y[:24]), (options, others, y[24:])])
        weights.append(first.module_.state_dict())
    assert "diverged" in str(second)
    torch.testing.assert_close(weights[1], weights[0], rtol=0, atol=0)
    torch.testing.assert_close(weights[2], weights[0], rtol=0, atol=1e-5)  # it went on alone


@pytest.mark.parametrize("device", DEVICES)
def test_changing_a_folds_test_trials_changes_no_weight_of_that_fold(monkeypatch, device):
    weights, train = [], Network.fit

    def keeping(network, *arguments, **keywords):
        weights.append(train(network, *arguments, **keywords).module_.state_dict())
        return network

    monkeypatch.setattr(Network, "fit", keeping)
    packs = made_packs(monkeypatch)
    dataset = noise_dataset()
    experiment = spec(dataset=dataset, pipelines={"net": [{"network": SMALL_NET | {"votes": 2}}]})
    run(experiment, cache=False, device=device)
    tested = dataset.recordings[1, 1, 1]
    tested.signals[:] = 3 * tested.signals[::-1]
    np.random.default_rng(0).shuffle(tested.labels)
    run(experiment, cache=False, device=device)
    assert [len(pack.members) for pack in packs] == [6, 6]
    torch.testing.assert_close(weights[3], weights[0], rtol=0, atol=0)
    assert not torch.equal(weights[4]["members.0.spatial"], weights[1]["members.0.spatial"])


class Quirky(nn.Module):
    """A linear model with a habit that a batched model cannot have."""

    def __init__(self, n_chans, n_outputs, quirk):
        super().__init__()
        self.linear, self.quirk, self.n_calls = nn.Linear(n_chans, n_outputs), quirk, 0
        self.lstm = nn.LSTM(n_chans, n_chans, batch_first=True) if quirk == "lstm" else None
        self.gain = torch.rand(n_chans) if quirk == "unregistered" else 1
        self.generator = random.Random(0) if quirk == "own generator" else None
        self.dropout = nn.Dropout()
        self.log = logging.getLogger("quirky")
        if quirk == "hook":
            self.linear.weight.register_hook(lambda gradient: gradient.triu())
        if quirk == "float64":
            self.double()

    def forward(self, trials):
        features = LogVariance()(trials) * self.gain
        match self.quirk:
            case "branch" if features.sum() > 0:
                features = -features
            case "torch's generator":
                features = nn.functional.dropout(features, 0.5, self.training)
            case "Python's generator" if self.training:
                features = features * random.random()
            case "own generator" if self.training:
                features = features * self.generator.random()
            case "float64":
                features = features.double()
            case "checkpoint":
                block = nn.Sequential(self.dropout, self.linear)
                return checkpoint(block, features, use_reentrant=False)
            case "counter" if self.training:
                self.n_calls += 1
                features = features / self.n_calls
            case "constraint":
                self.linear.weight.data = self.linear.weight.data.renorm(2, 0, 0.1)
            case "lstm":
                features = self.lstm(trials.mT)[0][:, -1]
        return self.linear(features)


@pytest.mark.parametrize(
    "quirk",
    [
        *("branch", "torch's generator", "Python's generator", "own generator", "counter"),
        *("constraint", "unregistered", "hook", "float64", "checkpoint"),
    ],
)
def test_a_module_that_cannot_be_batched_trains_alone_unasked(monkeypatch, quirk):
    options = {"model": Quirky, "options": {"quirk": quirk}, "epochs": 3}
    fits = [(options | {"random_state": seed}, *data(seed)) for seed in range(2)]
    packs = made_packs(monkeypatch)
    together = fitted_together(fits)
    assert [len(pack.members) for pack in packs] == [1, 1]
    for (own, X, y), packed in zip(fits, together, strict=True):
        assert_same_network(packed, Network(**own).fit(X, y), X, 0)


def test_a_batch_norm_that_its_module_does_not_update_keeps_its_statistics():
    class Backbone(nn.Sequential):
        def forward(self, trials):
            self[0].eval()
            return super().forward(trials)

    module = Backbone(nn.BatchNorm1d(4), nn.BatchNorm1d(4), nn.Flatten(), nn.Linear(256, 2))
    trained = Network(model=module, epochs=2).fit(*data(0)).module_
    assert [bool((norm.running_var == 1).all()) for norm in list(trained)[:2]] == [True, False]


def test_a_fit_frees_its_pack_and_its_trials_without_the_garbage_collector():
    X, y = data(0)
    is_alive = weakref.ref(X)
    Network(**SMALL_NET, sfreq=64, votes=2).fit(X, y)  # the first one imports
    gc.collect()
    gc.disable()
    try:
        Network(**SMALL_NET, sfreq=64, votes=2).fit(X, y)
        del X
        assert is_alive() is None
        assert not any(type(item) is pack.Pack for item in gc.get_objects())
    finally:
        gc.enable()


def test_only_modules_that_compute_the_same_share_a_pack(monkeypatch):
    options = [{"pool_s": 0.5}, {"pool_s": 0.52}, {"pool_s": 0.5, "drop_prob": 0.1}]
    fits = [(SMALL_NET | {"options": own, "sfreq": 64}, *data(0)) for own in options * 2]
    plain = {"model": Quirky, "options": {"quirk": None}, "epochs": 2}
    packs = made_packs(monkeypatch)
    fitted_together([*fits, (plain, *data(0)), (plain, *data(1))])
    assert [len(pack.members) for pack in packs] == [2, 2, 2, 2]


@pytest.mark.parametrize(
    "words", ["CUDA out of memory", "CUFFT_ALLOC_FAILED", "GET was unable to find an engine"]
)
def test_a_pack_that_does_not_fit_is_halved(monkeypatch, words):
    options = SMALL_NET | {"sfreq": 64, "validation": 0.25}
    fits = [(options, *data(seed)) for seed in range(8)]
    expected, adamw, heard, room = fitted_together(fits), pack.Pack._adamw, [], 2

    def in_little_memory(self, *arguments):
        if len(self.members) > room and self.members[0].epoch == 1:  # after some training
            raise RuntimeError(words)
        adamw(self, *arguments)

    monkeypatch.setattr(pack.Pack, "_adamw", in_little_memory)
    packs = made_packs(monkeypatch)
    with listening(heard.append):
        halved = fitted_together(fits)
    assert [len(pack.members) for pack in packs] == [8, 4, 2, 2, 2, 2]
    assert sorted(event.epoch for event in heard) == sorted([1, 2, 3] * 8)
    for (_, X, _), first, second in zip(fits, halved, expected, strict=True):
        assert_same_network(first, second, X)
    room = 0
    assert "out of memory on cpu. Lower" in str(fitted_together(fits[:1])[0])


def test_a_pruned_fit_stops_its_own_voters_and_no_others(monkeypatch):
    def prune(epoch, _):
        if epoch == 2:
            raise LookupError("pruned")

    options = SMALL_NET | {"sfreq": 64, "validation": 0.25, "votes": 2, "epochs": 5}
    (X, y), packs = data(0), made_packs(monkeypatch)
    pruned, other = fitted_together([(options | {"on_epoch": prune}, X, y), (options, X, y)])
    assert isinstance(pruned, LookupError)
    assert [member.epoch for member in packs[0].members] == [2, 2, 5, 5]
    assert_same_network(other, Network(**options).fit(X, y), X)


def test_a_packed_fit_reports_the_time_that_it_would_take_alone(monkeypatch):
    """On this made-up clock a step takes 10 hours, and one more for each member."""
    hours, step = [0], pack.Pack._step

    def slow_step(self, *arguments):
        hours[0] += 10 + len(self.members)
        step(self, *arguments)

    monkeypatch.setattr(pack.Pack, "_step", slow_step)
    monkeypatch.setattr(training, "perf_counter", lambda: 3600 * hours[0])
    monkeypatch.setattr(training, "_lone_step_seconds", {})
    network = SMALL_NET | {"votes": 2, "validation": None, "batch_size": 40}
    experiment = spec(dataset=noise_dataset(), pipelines={"net": [{"network": network}]})
    start = clock()
    for plain in (True, False):
        fit_s = run(experiment, plain=plain).scores["fit_s"]
        assert (fit_s / 3600).round().tolist() == [3 * 12] * 3
    assert round((clock() - start) / 3600) == 2 * 3 * 3 * 12
    calibration = {"name": "calibration", "trials": [0, 8]}
    calibrated = run(experiment | {"evaluation": calibration}).scores["fit_s"]
    assert sorted((calibrated / 3600).round()) == [3 * 12] * 3 + [(3 + 10) * 12] * 3


@pytest.mark.parametrize("device", DEVICES)
def test_folds_seeds_and_votes_share_a_pack_and_give_the_plain_result(monkeypatch, device):
    packs = made_packs(monkeypatch)
    steps = ["align", {"network": SMALL_NET | {"votes": 2}}]
    experiment = spec(dataset=noise_dataset(), pipelines={"net": {"steps": steps, "seeds": 2}})
    packed = run(experiment, device=device)
    assert [len(pack.members) for pack in packs] == [12]
    assert_same_predictions(packed, run(experiment, plain=True, device=device), 1e-4)
    assert_same_predictions(packed, run(experiment, cache=False, device=device))


@pytest.mark.parametrize(("sampler", "sizes"), [("tpe", [20, 2, 2]), ("random", [24])])
def test_search_trials_share_a_pack_where_that_does_not_change_the_search(
    monkeypatch, sampler, sizes
):
    rate = {"search": "log", "low": 0.001, "high": 0.1}
    steps = [{"network": SMALL_NET | {"learning_rate": rate, "epochs": 2}}]
    tuning = {"inner_folds": 2, "sampler": sampler}
    experiment = searching(steps, 12, dataset=noise_dataset(2), tuning=tuning)
    packs = made_packs(monkeypatch)
    packed = tune(experiment).search.filter(regex="^(param_|selection_score)")
    assert [len(pack.members) for pack in packs] == sizes
    monkeypatch.setattr("bciexp.engine.workload._SPARE_BYTES_PER_CORE", 0)
    assert packed.equals(tune(experiment, cache=False).search[packed.columns])


@pytest.mark.parametrize("layer", [nn.Dropout(0.25), nn.Dropout1d(0.25)])
def test_dropout_from_the_table_is_fair_and_differs_from_call_to_call(layer):
    offsets = torch.randint(2**16, (400,), generator=torch.Generator().manual_seed(0))
    with NoiseTables("cpu").in_dropout([layer], offsets):
        first, second = (layer(torch.ones(400, 50, 2)) for _ in range(2))
    is_dropped = (first == 0).double()
    assert is_dropped.mean() == pytest.approx(0.25, abs=0.01)
    assert first.mean() == pytest.approx(1, abs=0.02)
    assert (is_dropped * (second == 0)).mean() == pytest.approx(1 / 16, abs=0.01)
    assert (is_dropped.mean(dim=0) - 0.25).abs().max() < 0.1, "no unit is favoured"
    assert torch.equal(first[..., 0], first[..., 1]) == isinstance(layer, nn.Dropout1d)
    assert "forward" not in vars(layer)


@pytest.mark.parametrize("device", DEVICES)
def test_entropy_adapts_a_recurrent_network(device):
    X, y = data(0)
    options = {"model": Quirky, "options": {"quirk": "lstm"}, "epochs": 1, "device": device}
    network = Network(**options, adapt="entropy").fit(X, y)
    adapted = network.with_reference(network.updated_reference(None, X, 1))
    assert not torch.equal(adapted.module_.lstm.weight_hh_l0, network.module_.lstm.weight_hh_l0)


@pytest.mark.parametrize("device", DEVICES)
def test_a_rotation_without_splines_runs(device):
    channels = ["C3", "C4", "Cz", "Fz", "Pz", "Oz"]
    rotation = {"SensorsZRotation": {"spherical_splines": False, "probability": 1}}
    X, y = trials(shape=(4, 6, 16))
    options = SMALL_NET | {"epochs": 1, "sfreq": 32, "channels": channels, "device": device}
    losses = [Network(**options, augment=a).fit(X, y).curves_ for a in (rotation, None)]
    assert losses[0] != losses[1]
    rotation["SensorsZRotation"]["max_degrees"] = 0
    unturned = Network(**options, augment=rotation).fit(X, y).curves_["train_loss"]
    assert unturned == pytest.approx(losses[1]["train_loss"], abs=1e-5)


@pytest.mark.parametrize("device", [pytest.param("cuda:0", marks=NEEDS_GPU)])
@pytest.mark.parametrize("model", MODELS)
def test_a_gpu_replays_a_graph_repeats_itself_and_agrees_with_the_cpu(monkeypatch, device, model):
    options = MODELS[model] | {"model": model, "sfreq": 64, "epochs": 4, "batch_size": 8}
    (X, y), packs = data(0, model=model), made_packs(monkeypatch)
    first, second = (Network(**options, votes=2, device=device).fit(X, y) for _ in range(2))
    assert all(pack.replayed.graph is not None for pack in packs)
    assert_same_network(first, second, X, 0)
    assert_same_network(first, Network(**options, votes=2).fit(X, y), X, 2e-3)


@pytest.mark.parametrize("device", [pytest.param("cuda:0", marks=NEEDS_GPU)])
def test_attention_repeats_itself_on_a_gpu(device):
    X, y = trials(shape=(16, 4, 300))
    options = {"model": "EEGConformer", "epochs": 3, "device": device, "sfreq": 100}
    assert_same_network(Network(**options).fit(X, y), Network(**options).fit(X, y), X, 0)


@pytest.mark.parametrize("device", DEVICES)
def test_a_network_that_was_fitted_on_the_device_loads_on_the_cpu(device):
    experiment = spec(pipelines={"net": [{"network": SMALL_NET}]})
    model = fit(experiment, path="net.model", device=device)
    X = raw_trials(SMALL, 1, model.window)[0]
    loaded = load_model("net.model", device="cpu")
    np.testing.assert_allclose(loaded.predict_scores(X), model.predict_scores(X), atol=1e-4)
