"""When a table of events beside a recording is used."""

import pytest

from bciexp import BciexpError
from bciexp.datasets import get_dataset
from tests import headsets as h


def read_beside_a_table(annotations, **settings):
    h.edf("d/run.edf", notes=annotations)
    h.save("d/run_events.csv", {"onset": h.cues() / 128, "label": ["up", "down"] * 5})
    return set(h.read("d", **settings)[1])


def test_a_recordings_own_cues_come_first():
    assert read_beside_a_table(h.annotations()) == {"1", "2"}


def test_events_that_never_recur_give_way_to_a_table():
    assert read_beside_a_table(h.annotations()[:2]) == {"up", "down"}


def test_the_table_serves_if_only_it_has_the_named_codes():
    assert read_beside_a_table(h.annotations(), events={"up": "a", "down": "b"}) == {"a", "b"}


def test_an_unknown_field_in_events_file_is_refused():
    with pytest.raises(BciexpError, match="Did you mean 'stem'"):
        get_dataset("files", events_file="{stme}.csv")
