"""Datasets whose official test data is continuous: it has a label per sample, and no trials.

Two of the Berlin BCI Competition datasets have such a *continuous part*. Only a replay (simulated
online decoding) can score it, so an experiment checks whether its dataset has one.
"""

from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Renamed


class WithContinuousPart(Dataset):
    """A base class that marks a dataset whose session 2 is a continuous test part.

    Attributes
    ----------
    test_part : whether the continuous part is read
    """

    test_part: bool


def settings_to_read_continuous_part(cls: type[Dataset]) -> dict[str, bool]:
    """Return the settings that make a dataset read its continuous part, or {} if it has none."""
    return {"test_part": True} if issubclass(cls, WithContinuousPart) else {}


def has_continuous_part(dataset: Dataset) -> bool:
    return isinstance(_without_renaming(dataset), WithContinuousPart)


def has_unread_continuous_part(dataset: Dataset) -> bool:
    """Tell whether a dataset has a continuous part, but is set not to read it."""
    source = _without_renaming(dataset)
    return isinstance(source, WithContinuousPart) and not source.test_part


def _without_renaming(dataset: Dataset) -> Dataset:
    """Unwrap a dataset from the `Renamed` wrapper, which hides its class."""
    return dataset.source if isinstance(dataset, Renamed) else dataset
