"""A small dataset to fit models on, and its raw trials to give them."""

from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import (
    SMALL,
)

TINY = SMALL | {"sessions": 1}


def raw_trials(dataset=TINY, subject=3, window=None):
    return MotorImagery(band=None, window=window).get_data(get_dataset(**dataset), subject)
