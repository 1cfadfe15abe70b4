"""When a table of events beside a recording is used, and when it is only mentioned."""

import pytest

from bciexp import BciexpError
from bciexp.datasets import get_dataset
from tests import headsets as h


def read_beside_a_table(annotations, **settings):
    h.edf("d/run.edf", notes=annotations)
    h.save("d/run_events.csv", {"onset": h.cues() / 128, "label": ["up", "down"] * 5})
    dataset = get_dataset("files", root="d", **settings)
    recording = dataset.read(dataset.runs(1, ())[0])
    levels = [
        finding.level for finding in recording.findings if finding.kind == "unused_events_file"
    ]
    return set(recording.labels), levels, recording.reading.advice


def test_a_recordings_own_cues_come_first():
    labels, levels, advice = read_beside_a_table(h.annotations())
    assert labels == {"1", "2"} and levels == ["remark"] and "events_file" not in advice


def test_events_that_never_recur_get_a_warning_and_advice():
    labels, levels, advice = read_beside_a_table(h.annotations()[:2])
    assert labels == {"1", "2"} and levels == ["warning"]
    assert advice["events_file"].value == "{stem}_events.csv"


def test_the_table_serves_if_only_it_has_the_named_codes():
    labels, levels, _ = read_beside_a_table(h.annotations(), events={"up": "a", "down": "b"})
    assert labels == {"a", "b"} and not levels


def test_an_unknown_field_in_events_file_is_refused():
    with pytest.raises(BciexpError, match="Did you mean 'stem'"):
        get_dataset("files", events_file="{stme}.csv")
