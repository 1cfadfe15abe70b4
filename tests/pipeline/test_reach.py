"""How far a chain's filters reach, and which window it reads."""

import numpy as np
import pytest

from bciexp import steps
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.reach import filtered_span, reaches, read_window
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import check_settings, settings_of
from tests.own_steps import DecimateRun
from tests.support import CHANNELS

LAYOUT = Layout(tuple(CHANNELS), 100)


def recipe(cls, **settings):
    return Recipe(cls.__name__, cls, check_settings(settings_of(cls), settings))


def chain(*recipes, band=None, causal=False):
    return Pipeline("it", recipes, band, (0, 4), causal=causal)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    "step",
    [
        recipe(steps.BandPass, low=1, high=8),
        recipe(steps.Notch, frequencies=[10]),
        recipe(steps.BandStack, bands=[[9, 10], [12, 20]]),
    ],
    ids=lambda step: step.name,
)
def test_an_impulse_has_faded_beyond_a_filters_reach_and_not_halfway(step, causal):
    [reach] = reaches(chain(step, causal=causal), LAYOUT)
    impulse = np.eye(1, 6000, 3000)
    built = step.build(Layout(("Cz",), 100, causal=causal), 0)
    echo = np.abs(built.transform(impulse))[:, 3001:]
    n_samples = round(100 * reach.seconds)
    assert echo[:, n_samples:].sum(axis=1).max() <= 0.051 < echo[:, n_samples // 2 :].sum()


def test_a_later_filter_reaches_at_the_new_rate_and_an_unknown_step_ends_the_list():
    notch = recipe(steps.Notch, frequencies=[10])
    resampled = chain(recipe(steps.CommonAverage), recipe(steps.Resample, to=50), notch)
    assert [reach.name for reach in reaches(resampled, LAYOUT)] == ["Resample", "Notch"]
    assert [*reaches(resampled, LAYOUT)][1:] == [*reaches(chain(notch), Layout(("Cz",), 50))]
    unknown = chain(recipe(DecimateRun), notch, band=(8, 30))
    assert [reach.name for reach in reaches(unknown, LAYOUT)] == ["the 8-30 Hz band"]


def test_a_crop_counts_only_before_samples_are_mixed():
    crop = recipe(steps.Crop, window=[1, 2])
    assert read_window(chain(recipe(steps.CommonAverage), crop)) == (1, 2)
    for mixing in (recipe(steps.ZScore), recipe(steps.Baseline, window=[0, 1])):
        assert read_window(chain(mixing, crop)) == (0, 4)
    start, end = filtered_span(chain(crop, band=(8, 30), causal=True), LAYOUT)
    assert start < 1 and end == 2
