"""Datasets whose official test part has a label for each sample, and no trials."""

from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Renamed


class WithContinuousPart(Dataset):
    """That part is session 2, and is read only with the setting ``test_part``."""

    test_part: bool


def settings_to_read_continuous_part(cls: type[Dataset]) -> dict[str, bool]:
    """Empty for a dataset that has no such part."""
    return {"test_part": True} if issubclass(cls, WithContinuousPart) else {}


def has_continuous_part(dataset: Dataset) -> bool:
    return isinstance(_without_renaming(dataset), WithContinuousPart)


def has_unread_continuous_part(dataset: Dataset) -> bool:
    source = _without_renaming(dataset)
    return isinstance(source, WithContinuousPart) and not source.test_part


def _without_renaming(dataset: Dataset) -> Dataset:
    return dataset.source if isinstance(dataset, Renamed) else dataset
