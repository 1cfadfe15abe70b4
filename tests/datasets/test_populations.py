"""The simulated datasets."""

import numpy as np
from scipy import signal

from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import run, spec


def test_simulated_imagery_is_seeded_and_looks_like_eeg():
    def data(**settings):
        paradigm = MotorImagery(band=None, window=(0, 4))
        return paradigm.get_data(get_dataset("simulated_mi", **settings), [1])

    X, y, metadata = data(effect=0.6)
    np.testing.assert_array_equal(X, data(effect=0.6, n_subjects=20)[0])
    assert not np.allclose(X, data(effect=0.6, seed=1)[0])
    assert metadata.attrs["simulated"] and 5 < X.std() < 50
    frequencies, power = signal.welch(X, 128, nperseg=128)
    slope = np.polyfit(np.log([2, 3, 4, 5, 40]), np.log(power.mean((0, 1))[[2, 3, 4, 5, 40]]), 1)[0]
    assert -1.3 < slope < -0.7
    mu = power[..., (frequencies >= 9) & (frequencies <= 13)].sum(-1)
    c3, c4 = (metadata.attrs["channels"].index(name) for name in ("C3", "C4"))
    laterality = np.log(mu[:, c3] / mu[:, c4])
    assert laterality[y == "left_hand"].mean() > laterality[y == "right_hand"].mean()


def test_simulated_imagery_without_an_effect_scores_chance():
    dataset = {"name": "simulated_mi", "effect": 0, "n_channels": 8}
    summary = run(spec(dataset=dataset, evaluation="within_subject")).summary
    assert abs(summary["accuracy"][0] - 0.5) < 0.06
