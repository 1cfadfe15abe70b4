"""The way to a GPU, as far as a machine without one shows it."""

import os
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

from bciexp import BciexpError, load_model
from bciexp.engine import cluster
from bciexp.neural import Network, architectures, devices
from bciexp.neural.devices import find_devices
from bciexp.neural.resuming import seeded
from bciexp.pipeline.context import credit
from bciexp.steps import Step
from tests.support import CHANNELS, ROOT, fit, run, spec
from tests.support.arrays import trials
from tests.support.networks import meta_pack


def test_a_gpu_that_cannot_be_used_leaves_the_cpu_and_a_note(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert set(run(spec(pipelines=["torch_csp_lda"])).scores["device"]) == {"cpu"}
    assert "sees a GPU but cannot use it" in caplog.text
    with pytest.raises(BciexpError, match="Update the NVIDIA driver"):
        find_devices("cuda")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert find_devices("cuda") == ["cuda:0", "cuda:1"] and find_devices("cuda:1") == ["cuda:1"]


def test_a_worker_keeps_to_one_device(monkeypatch):
    monkeypatch.setattr("bciexp.experiment.launch.find_devices", lambda _: ["cpu:0", "cpu:1"])
    experiment = spec(pipelines=["torch_csp_lda", "csp_lda"])
    scores = run(experiment, cache=False).scores
    assert scores["device"].tolist() == ["cpu:0", "cpu:1", "cpu:0", "cpu", "cpu", "cpu"]
    monkeypatch.setattr("bciexp.engine.workload.worker_number", lambda: 3)
    assert set(run(experiment, cache=False).scores["device"][:3]) == {"cpu:1"}


@pytest.mark.parametrize(("free_gb", "n_workers"), [([1], 1), ([13], 3), ([80], 8), ([80, 9], 4)])
def test_a_gpu_gets_the_workers_that_its_free_memory_holds(monkeypatch, free_gb, n_workers):
    monkeypatch.setattr(devices, "free_memory", lambda name: free_gb[int(name[-1])] * 2**30)
    assert devices.most_workers([f"cuda:{n}" for n in range(len(free_gb))]) == n_workers


def one_small_gpu(*_):
    return ["cpu:0"], 1, ""


class NotesProcess(Step):
    """Leaves a file that names its process, and stands for a step with or without torch."""

    scope, takes = "fitted", ("covariances", "features")

    def fit(self, X, y):
        Path(f"{type(self).__name__} {os.getpid()}").touch()
        return self

    def transform(self, X):
        return X


class NotesToo(NotesProcess):
    pass


@pytest.mark.slow
def test_classical_folds_keep_all_cores_beside_the_workers_of_a_gpu(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setattr("bciexp.experiment.launch._find_devices", one_small_gpu)
    pipelines = {
        "classical": ["covariance", NotesProcess(), "csp", "lda"],
        "torch": ["torch_covariance", "torch_csp", NotesToo(), "lda"],
    }
    results = run(spec(pipelines=pipelines), jobs=2)
    assert results.scores["device"].tolist() == ["cpu"] * 3 + ["cpu:0"] * 3
    on_cores, on_gpu = (
        {path.name.split()[1] for path in Path().glob(f"{cls.__name__} *")}
        for cls in (NotesProcess, NotesToo)
    )
    assert len(on_gpu) == 1 and on_cores and not on_cores & on_gpu


def test_dask_workers_that_see_the_gpus_in_other_orders_each_take_their_first():
    gpus = {"tcp://a:1": "0,1", "tcp://a:2": "1,0", "tcp://b:1": None, "tcp://b:2": None}
    origin = cluster._Origin("", "", "", None, gpus)
    assert list(map(origin.rank, gpus)) == [0, 0, 0, 1]


def test_a_device_is_started_before_the_first_fit_is_timed(monkeypatch):
    monkeypatch.setattr("bciexp.engine.workload.start_device", lambda _: credit(3600))
    assert run(spec(pipelines=["torch_csp_lda"]), plain=True).scores["fit_s"].max() < 3600


def test_a_saved_network_is_loaded_onto_the_device_whole(monkeypatch):
    steps = ["covariance", {"network": {"model": "CSPNet", "epochs": 1}}]
    fit(spec(pipelines={"net": steps}), path="net.model")
    monkeypatch.setattr("bciexp.models.stored_pipeline.find_devices", lambda _: ["meta"])
    monkeypatch.setattr("bciexp.models.model_file._scores_as_saved", lambda *_: True)
    [network] = load_model("net.model").fitted.estimators.values()
    assert {tensor.device.type for tensor in network.module_.state_dict().values()} == {"meta"}


class Watch(TorchFunctionMode):
    """Notes the float64 tensors on the device, and the copies to it that would wait."""

    def __init__(self):
        super().__init__()
        self.doubles, self.waits = [], []

    def __torch_function__(self, function, _, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if isinstance(result, torch.Tensor) and result.is_meta:
            if result.dtype == torch.float64:
                self.doubles.append(function)
            is_copy = function is torch.Tensor.to and arguments[0].is_cpu
            if is_copy and not (keywords or {}).get("non_blocking"):
                self.waits.append(function)
        return result


@pytest.mark.parametrize("votes", [1, 2])
@pytest.mark.parametrize(
    "model", ["LogPowerNet", "FastEEGNet", "FastShallowConvNet", "EEGNet", "CSPNet"]
)
def test_training_sends_no_float64_and_never_waits_for_the_device(model, votes):
    """A meta tensor has no values, so it refuses NumPy and any branch on a value."""
    X, y = trials(shape=(12, 6, 120))
    settings = {"sfreq": 100, "channels": CHANNELS, "recombine": 4}
    if model == "CSPNet":
        X, settings = X @ X.swapaxes(1, 2), {"kind": "covariances"}
    elif model == "FastEEGNet":
        settings["augment"] = ["GaussianNoise", "Mixup"]
    pack = meta_pack(X, y, model=model, votes=votes, **settings)
    with Watch() as watch:
        losses = pack.advance(pack.members, 1)
        pack.average_statistics(pack.members)
        logits = pack.validation_logits(pack.members[:1])
    assert losses.is_meta and losses.shape == (votes,) and logits.shape == (1, 4, 2)
    assert (watch.doubles, watch.waits) == ([], [])


def test_cudnn_repeats_itself_and_gets_its_settings_back(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    with seeded(0):
        assert torch.backends.cudnn.deterministic and not torch.backends.cudnn.benchmark
    assert torch.backends.cudnn.benchmark and not torch.backends.cudnn.deterministic


def test_a_batch_norm_that_its_maker_froze_keeps_its_statistics():
    norms = [torch.nn.BatchNorm1d(4) for _ in range(3)] + [torch.nn.BatchNorm1d(4, momentum=0)]
    module = torch.nn.Sequential(*norms, torch.nn.Flatten(), torch.nn.Linear(40, 2))
    norms[1].eval()
    norms[2].requires_grad_(False)
    X, y = trials(shape=(12, 4, 10))
    trained = Network(model=module, epochs=2, batch_size=4).fit(X, y).module_
    assert [bool((own.running_var == 1).all()) for own in trained[:4]] == [False, True, True, True]


def test_an_mne_without_braindecodes_montages_is_named(monkeypatch):
    def refuse(_):
        raise ValueError("Invalid value for the 'kind' parameter, got 'standard_1020'")

    monkeypatch.setattr(architectures, "import_module", refuse)
    with pytest.raises(BciexpError, match=r"pip install 'mne<1\.14'"):
        architectures.braindecode("models")
