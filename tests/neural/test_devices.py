"""The way to a GPU, as far as a machine without one shows it."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from bciexp import BciexpError, load_model
from bciexp.engine import pool
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.neural import Network, architectures
from bciexp.neural.devices import find_devices
from bciexp.neural.modules import FastEEGNet
from bciexp.neural.resuming import seeded
from bciexp.neural.training import Trainer
from bciexp.neural.training_data import Batches, build_augmentations
from tests.support import CHANNELS, fit, run, spec
from tests.support.arrays import trials


def test_a_gpu_that_cannot_be_used_leaves_the_cpu_and_a_note(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert set(run(spec(pipelines=["torch_csp_lda"])).scores["device"]) == {"cpu"}
    assert "sees a GPU but cannot use it" in caplog.text
    with pytest.raises(BciexpError, match="Update the NVIDIA driver"):
        find_devices("cuda")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert find_devices("cuda") == ["cuda:0", "cuda:1"] and find_devices("cuda:1") == ["cuda:1"]


def test_a_worker_keeps_to_one_device_and_by_default_has_it_alone(monkeypatch):
    monkeypatch.setattr("bciexp.experiment.launch.find_devices", lambda _: ["cpu:0", "cpu:1"])
    experiment = spec(pipelines=["torch_csp_lda", "csp_lda"])
    scores = run(experiment, cache=False).scores
    assert scores["device"].tolist() == ["cpu:0", "cpu:1", "cpu:0", "cpu", "cpu", "cpu"]
    monkeypatch.setattr("bciexp.engine.workload.worker_number", lambda: 3)
    assert set(run(experiment, cache=False).scores["device"][:3]) == {"cpu:1"}

    monkeypatch.setattr("bciexp.experiment.launch.available_cores", lambda: 16)
    monkeypatch.setattr(pool.Pool, "__enter__", lambda self: self)  # no process is needed to count
    for jobs, expected in ((None, 2), (6, 6)):
        with launched(experiment, LaunchOptions(jobs=jobs)) as launch:
            assert launch.pool.jobs == expected
    with launched(spec(), LaunchOptions()) as launch:
        assert launch.pool.jobs == 16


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


def test_training_sends_no_float64_and_never_waits_for_the_device():
    X, y = trials(shape=(8, 6, 120))
    names = ("FTSurrogate", "FrequencyShift", "SmoothTimeMask", "SensorsZRotation", "Mixup")
    wanted = {name: {} if name == "Mixup" else {"probability": 1} for name in names}
    for augmentations in ([], build_augmentations(wanted, 100, CHANNELS, 0)):
        module = FastEEGNet(6, 2, 120).to("meta")
        trainer = Trainer(module, 1, 4, 0.01, 0.01, augmentations=augmentations)
        with Watch() as watch:
            inputs = Batches(X, np.arange(8), np.float32, "meta")
            assert len(list(trainer.run_epochs(inputs, torch.tensor(y.astype(int))))) == 1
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
