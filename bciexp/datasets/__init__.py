"""Datasets: from files to continuous recordings with cues."""

from typing import Any

from bciexp.datasets.base import Dataset, Recording, Run
from bciexp.registry import Registry
from bciexp.settings import check_settings, settings_of

__all__ = ["Dataset", "Recording", "Run", "get_dataset"]

DATASETS: Registry[type[Dataset]] = Registry(
    "dataset",
    physionet="bciexp.datasets.physionet:PhysioNet",
    simulated_mi="bciexp.datasets.simulated_mi:SimulatedMotorImagery",
)


def get_dataset(name: str, **settings: Any) -> Dataset:
    """Open a dataset by name. Nothing is read or downloaded yet.

    Datasets that live in files take ``root``, their folder (default: ``datasets/<name>``).
    ``bciexp datasets show NAME`` lists the other settings.

    >>> get_dataset("simulated_mi", n_subjects=3).subjects()
    [1, 2, 3]
    """
    cls = DATASETS[name]
    return cls(**check_settings(settings_of(cls), settings))
