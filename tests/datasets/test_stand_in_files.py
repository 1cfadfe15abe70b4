"""The stand-ins that `bciexp datasets simulate` writes."""

import pytest

from bciexp.datasets import get_dataset
from bciexp.datasets.simulated.stand_in_files import STAND_INS
from bciexp.paradigms.health_check import check_dataset


@pytest.mark.slow
@pytest.mark.parametrize("name", STAND_INS)
def test_a_stand_in_is_read_as_its_dataset_and_marked_as_simulated(name, stand_in):
    settings = {"test_part": True} if name in ("bcic4_1", "bcic3_4b") else {}
    dataset = get_dataset(name, root=stand_in(name), **settings)
    health = check_dataset(dataset, dataset.subjects()[:1], dataset.classes)
    assert dataset.simulated and not health.faults
    assert not [finding for finding in health.findings if finding.level == "warning"]
    assert (health.table[list(dataset.classes)] > 0).sum(axis=1).item() >= 2
