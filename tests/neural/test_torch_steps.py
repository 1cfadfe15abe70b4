"""The classical steps that compute in torch."""

import numpy as np
import pytest

from bciexp import steps
from bciexp.settings import settings_of
from bciexp.steps import STEPS
from tests.support import assert_same_predictions, run, spec, write
from tests.support.arrays import trials
from tests.support.networks import DEVICES


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("presets", [("csp_lda", "fbcsp_lda"), ("fbcca",)], ids=str)
def test_torch_presets_equal_their_twins_on_real_recordings(presets, physionet, kalunga, device):
    name, root = ("kalunga2016", kalunga) if "fbcca" in presets else ("physionet", physionet)
    experiment = spec(dataset={"name": name, "subjects": "1-3"})
    classical = run(experiment | {"pipelines": presets}, data=root)
    torch_presets = run(
        experiment | {"pipelines": {p: f"torch_{p}" for p in presets}}, data=root, device=device
    )
    assert_same_predictions(classical, torch_presets, 1e-7)
    assert torch_presets.scores["device"].str.startswith(device).all()


@pytest.mark.parametrize("device", ["cuda:99", "tpu"])
def test_a_device_that_is_not_there_exits_2(cli, device):
    ended = cli("run", write(spec()), "--device", device, "--jobs", 1)
    assert ended.returncode == 2 and device in ended.stderr and "cpu" in ended.stderr


@pytest.mark.parametrize("name", ["covariance", "filter_bank", "csp", "fbcsp", "fbcca"])
def test_a_torch_step_has_the_settings_of_its_classical_one(name):
    assert settings_of(STEPS[f"torch_{name}"]) == settings_of(STEPS[name])


@pytest.mark.parametrize("multiclass", ["rest", "joint"])
def test_torch_csp_gives_the_features_of_csp_for_several_classes(multiclass):
    X, y = trials(n_classes=3)
    covariances = steps.Covariance().transform(X)
    in_torch = STEPS["torch_csp"](multiclass=multiclass).fit(covariances[5:], y[5:])
    classical = steps.CSP(multiclass=multiclass).fit(covariances[5:], y[5:])
    np.testing.assert_allclose(in_torch.transform(covariances), classical.transform(covariances))
    np.testing.assert_allclose(abs(in_torch.patterns_), abs(classical.patterns_), atol=1e-6)


def test_torch_fbcsp_gives_the_features_of_fbcsp():
    X, y = trials()
    covariances = steps.FilterBank(band=(8, 24), sfreq=100).transform(X)
    in_torch = STEPS["torch_fbcsp"]().fit_transform(covariances, y)
    np.testing.assert_allclose(in_torch, steps.FBCSP().fit_transform(covariances, y), atol=1e-8)
