"""Settings that do not suit the trials are refused before any work, with their place and a cure."""

import pytest
from sklearn.base import clone

from bciexp import BciexpError, steps
from bciexp.settings import meanings, settings_of
from bciexp.steps import STEPS, Given
from tests.support import noise_dataset, run, spec

TAIL = ["covariance", "csp", "lda"]


@pytest.mark.parametrize(
    ("pipeline", "message"),
    [
        (["bandpass", *TAIL], "needs 'low', 'high' or both"),
        ([{"bandpass": {"low": 9, "high": 8}}, *TAIL], r"bandpass\.high: must be above low"),
        ([{"baseline": {"window": [-1, 0]}}, *TAIL], "reaches outside the trials"),
        ([{"windows": {"length": 5}}, *TAIL], r"windows\.length: must be from 2 samples"),
        (["mirror", "mirror", *TAIL], "mirrored already"),
        ([{"channels": {"keep": ["Cz"], "drop": ["cz"]}}, *TAIL], "leaves no channel"),
        ([{"laplacian": {"neighbours": 6}}, *TAIL], "fewer than the 6 channels"),
        ([{"ica": {"exclude": [6]}}, *TAIL], "they run from 0 to 5"),
        ([{"recentre": {"prior": 1}}, *TAIL], "is for features, not for signals"),
        ([{"band_covariance": {"spans": 9}}, "log_map", "lda"], "Use fewer spans"),
        ([{"crop": {"window": [0, 0.2]}}, "filter_bank", "fbcsp", "lda"], "28 samples or more"),
        ([{"welch": {"segment": 2}}, "lda"], r"welch\.segment: must be from 0\.02 s"),
        ([{"slow_wave": {"span": 0.9}}, "lda"], "at most half the 1 s"),
        ([{"network": {"model": "CSPNet"}}], "CSPNet takes covariances"),
        ([{"network": {"model": "FastEEGNet", "freeze": True}}], "is for pretrained weights"),
    ],
)
def test_a_setting_that_does_not_suit_the_trials_is_named(pipeline, message):
    paradigm = {"window": [0, 1]}
    with pytest.raises(BciexpError, match=message):
        run(spec(dataset=noise_dataset(2), paradigm=paradigm, pipelines={"it": pipeline}))


@pytest.mark.parametrize("name", list(STEPS))
def test_every_setting_has_its_help(name):
    assert settings_of(STEPS[name]).keys() <= meanings(STEPS[name]).keys()


def test_a_subclass_with_its_own_constructor_has_only_those_settings():
    class Mu(steps.BandPass):
        def __init__(self, *, width: float = 4.0, sfreq: Given[float | None] = None):
            super().__init__(low=10 - width / 2, high=10 + width / 2, sfreq=sfreq, causal=True)
            self.width = width

    assert list(settings_of(Mu)) == ["width"] and clone(Mu(width=2)).low == 9
    results = run(spec(dataset=noise_dataset(2), pipelines={"it": [Mu(width=8), *TAIL]}))
    assert not results.tracebacks
