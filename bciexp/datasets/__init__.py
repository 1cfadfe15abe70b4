"""Datasets: from a folder of files, or a simulation, to subjects and their recordings.

`get_dataset` opens one by name. The published datasets are in ``published/``, the simulated ones in
``simulated/``, and MOABB's in ``moabb_datasets.py``. ``user_files.py`` reads a user's own folder.
"""

from typing import Any

from bciexp.data.recording import Recording, Run
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.in_memory import from_arrays, from_mne
from bciexp.datasets.moabb_datasets import moabb_class, moabb_name_like, to_moabb
from bciexp.errors import SettingError
from bciexp.findings import Finding
from bciexp.registry import Registry
from bciexp.settings import from_settings

__all__ = [
    "Dataset",
    "Finding",
    "Recording",
    "Run",
    "from_arrays",
    "from_mne",
    "get_dataset",
    "to_moabb",
]


class _DatasetRegistry(Registry[type[Dataset]]):
    """Resolves the registered names, and ``moabb:<Class>`` for each of MOABB's datasets."""

    def __getitem__(self, name: str) -> type[Dataset]:
        return self._from_moabb(name) or super().__getitem__(name)

    def canonical(self, name: object) -> str:
        """Return the registered spelling of a name, or suggest a MOABB dataset in the error."""
        if cls := self._from_moabb(name):
            return cls.name
        try:
            return super().canonical(name)
        except SettingError:
            if moabb_name := moabb_name_like(str(name)):
                message = f"no dataset named {str(name)!r}. Did you mean 'moabb:{moabb_name}'?"
                raise SettingError(message) from None
            raise

    def _from_moabb(self, name: object) -> type[Dataset] | None:
        prefix, colon, class_name = str(name).strip().partition(":")
        return moabb_class(class_name) if colon and prefix.lower() == "moabb" else None


DATASETS = _DatasetRegistry(
    "dataset",
    physionet="bciexp.datasets.published.physionet:PhysioNet",
    bcic4_1="bciexp.datasets.published.bci_competitions:BerlinCalibration",
    bcic3_1="bciexp.datasets.published.bci_competitions:Tuebingen",
    bcic3_4a="bciexp.datasets.published.bci_competitions:BerlinIVa",
    bcic3_4b="bciexp.datasets.published.bci_competitions:BerlinIVb",
    bcic3_4c="bciexp.datasets.published.bci_competitions:BerlinIVc",
    bnci2015_004="bciexp.datasets.published.bnci2015_004:MentalTasks",
    mtc_aic3_mi="bciexp.datasets.published.mtc_aic3:MotorImageryTask",
    mtc_aic3_ssvep="bciexp.datasets.published.mtc_aic3:FlickerTask",
    kalunga2016="bciexp.datasets.published.kalunga2016:Kalunga",
    files="bciexp.datasets.user_files:Files",
    simulated_mi="bciexp.datasets.simulated.populations:SimulatedMotorImagery",
    simulated_ssvep="bciexp.datasets.simulated.populations:SimulatedSSVEP",
    simulated_erp="bciexp.datasets.simulated.populations:SimulatedERP",
)


def get_dataset(name: str, **settings: Any) -> Dataset:
    """Open a dataset by name. Nothing is read or downloaded yet.

    Datasets that live in files take ``root``, their folder (default: ``datasets/<name>``).
    ``bciexp datasets show NAME`` lists the other settings.

    >>> get_dataset("simulated_mi", n_subjects=3).subjects()
    [1, 2, 3]
    """
    return from_settings(DATASETS[name], settings)
