"""Datasets whose official test data is continuous: it has a label per sample, and no trials.

Two of the Berlin BCI Competition datasets have such a *continuous part*. Only a replay (simulated
online decoding) can score it, so an experiment checks whether its dataset has one.
"""

from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Renamed


class WithContinuousPart(Dataset):
    """A dataset whose session 2 is a continuous test part, which is read only if ``test_part``."""

    test_part: bool


def settings_to_read_continuous_part(cls: type[Dataset]) -> dict[str, bool]:
    """Return the settings that make a dataset read its continuous part, or {} if it has none."""
    return {"test_part": True} if issubclass(cls, WithContinuousPart) else {}


def has_continuous_part(dataset: Dataset) -> bool:
    return isinstance(_without_renaming(dataset), WithContinuousPart)


def has_unread_continuous_part(dataset: Dataset) -> bool:
    source = _without_renaming(dataset)
    return isinstance(source, WithContinuousPart) and not source.test_part


def _without_renaming(dataset: Dataset) -> Dataset:
    return dataset.source if isinstance(dataset, Renamed) else dataset
