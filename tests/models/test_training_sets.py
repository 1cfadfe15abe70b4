"""The marks by which a model recognises its training trials."""

from dataclasses import replace

import numpy as np
import pytest

from bciexp.models.training_sets import trial_marks
from tests.support import (
    CHANNELS,
    recording,
)


@pytest.mark.parametrize(("sfreq", "mains"), [(250, 50), (256, 60), (1000, 50)])
def test_mains_hum_makes_no_new_trial_look_like_a_training_trial(sfreq, mains):
    def humming(seed, unit=1):
        own = recording(seed, sfreq=sfreq)
        hum = 100 * np.sin(2 * np.pi * mains * np.arange(own.signals.shape[1]) / sfreq)
        return replace(own, signals=(own.signals + hum) * unit)

    trained, again, new = (
        trial_marks(own, CHANNELS) for own in (humming(1), humming(1, 1e-6), humming(2))
    )
    assert all(trained) and again == trained and not set(new) & set(trained)
