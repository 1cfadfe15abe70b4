"""The covariance comes first only past steps that give the same either way."""

import numpy as np
import pytest

from bciexp import steps
from bciexp.dsp.covariance import sample_covariance
from bciexp.settings import context_of
from bciexp.steps import STEPS
from tests.own_steps import MedianReference
from tests.support import CHANNELS, assert_same_predictions, run, spec

COMMUTING = [STEPS[name] for name in STEPS if STEPS[name].commutes_with_covariance]


@pytest.mark.parametrize("cls", COMMUTING, ids=lambda cls: cls.__name__)
def test_each_step_that_the_covariance_is_moved_past_commutes_with_it(cls):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(6, 6)) @ rng.normal(3, 1, (30, 6, 50)), np.arange(30) % 2
    settings = {"n": 4} if "Selection" in cls.__name__ else {}
    settings |= {"keep": ["Pz", "C3"]} if cls is steps.PickChannels else {}
    settings |= {"fewest": 1} if cls is steps.SensorimotorChannels else {}

    def through(data, kind):
        facts = {"kind": kind, "channels": CHANNELS, "causal": False}
        step = cls(**settings, **{name: facts[name] for name in context_of(cls)})
        return step.fit_transform(data, y)

    before = sample_covariance(through(X, "signals"))
    after = through(sample_covariance(X), "covariances")
    np.testing.assert_allclose(before, after, atol=1e-9)


def test_a_subclass_is_not_believed_to_commute():
    assert MedianReference.commutes_with_covariance
    experiment = spec(pipelines={"mine": [MedianReference(), "covariance", "csp", "lda"]})
    assert_same_predictions(run(experiment), run(experiment, plain=True), 1e-9)
