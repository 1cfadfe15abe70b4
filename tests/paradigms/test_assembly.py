"""From runs to trials: common channels and rates, refusals, and findings."""

from dataclasses import replace

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.datasets import Recording, get_dataset
from bciexp.findings import Finding, lines
from bciexp.paradigms import MotorImagery
from bciexp.paradigms.run_summary import summarise_run
from tests.support import CHANNELS, Recordings, recording, write_physionet

RAW = MotorImagery(band=None, window=(0, 1))


def test_mixed_rates_are_resampled_and_that_is_said(caplog):
    caplog.set_level("INFO", "bciexp")
    write_physionet("data", [1, 2])
    write_physionet("data", [88], sfreq=128)
    X, _, metadata = RAW.get_data(get_dataset("physionet", root="data"))
    assert X.shape == (90, 3, 160) and metadata.attrs["sfreq"] == 160
    assert "subject 88: resampled from 128 Hz to 160 Hz" in caplog.text


def test_channels_are_matched_by_name(caplog):
    caplog.set_level("INFO", "bciexp")
    first = recording(0)
    other = replace(
        first, signals=first.signals[:0:-1], channels=[c.upper() for c in CHANNELS[:0:-1]]
    )
    X, _, metadata = RAW.get_data(Recordings({(1, 1, 1): first, (2, 1, 1): other}))
    np.testing.assert_array_equal(X[:20], X[20:])
    assert metadata.attrs["channels"] == CHANNELS[1:]
    assert "C3 missing from subject 2" in caplog.text


def test_a_missing_value_is_located():
    broken = recording(0)
    broken.signals[2, 150] = np.nan
    with pytest.raises(BciexpError, match=r"subject 1.*channel Cz at 1\.500 s"):
        RAW.get_data(Recordings({(1, 1, 1): broken}))


def trials_of(dataset, paradigm=RAW):
    paradigm = paradigm.resolved(dataset)
    runs = paradigm.runs(dataset, dataset.subjects())
    summaries = [summarise_run(dataset, run) for run in runs]
    return paradigm.trials(dataset, summaries, [paradigm.window])


def test_findings_have_kinds_and_a_readers_finding_names_its_runs_once():
    loose = Finding("loose_cap", "the cap was loose")
    first = replace(recording(0), findings=[loose])
    first.signals[3] = 0
    dataset = Recordings({(1, 1, 1): first, (2, 1, 1): replace(recording(1), findings=[loose])})
    by_kind = {finding.kind: finding for finding in trials_of(dataset).findings}
    assert {kind: finding.level for kind, finding in by_kind.items()} == {
        "loose_cap": "warning",
        "flat_channels": "remark",
    }
    runs = "subject 1, session 1, run 1, subject 2, session 1, run 1"
    assert str(by_kind["loose_cap"]) == f"{runs}: the cap was loose"


def test_a_users_dataset_gives_notes_as_plain_sentences():
    class Annotated(Recordings):
        def notes(self, subjects):
            return [f"{len(subjects)} subject slept"]

    findings = trials_of(Annotated({(1, 1, 1): recording(0)})).findings
    assert lines(findings, "warning") == ["1 subject slept"]


def test_runs_with_no_channel_in_common_are_refused():
    other = replace(recording(1), channels=[f"E{number}" for number in range(len(CHANNELS))])
    with pytest.raises(BciexpError, match=r"no channel is in every run: .*E0.* from subject 1"):
        trials_of(Recordings({(1, 1, 1): recording(0), (2, 1, 1): other}))


def test_a_subject_without_a_class_is_refused_by_name():
    one_class = replace(recording(1), labels=["a"] * 20)
    with pytest.raises(BciexpError, match=r"subject 2 of \w+ has no trial of b\. Leave out"):
        trials_of(Recordings({(1, 1, 1): recording(0), (2, 1, 1): one_class}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channels": CHANNELS[1:]}, "must be 5 channels by samples"),
        ({"labels": ["a", "b"]}, "has 20 cues but 2 labels"),
        ({"sfreq": 0}, "has a rate of 0 Hz"),
        ({"channels": ["c4", *CHANNELS[1:]]}, "channels of the same name: c4, C4"),
    ],
)
def test_an_unsound_recording_is_refused(change, message):
    with pytest.raises(BciexpError, match=message):
        trials_of(Recordings({(1, 1, 1): replace(recording(0), **change)}))


def test_a_recording_that_changes_after_its_summary_is_refused():
    changing = recording(0)
    trials = trials_of(Recordings({(1, 1, 1): changing}))
    changing.signals[0, 0] += 1
    with pytest.raises(BciexpError, match="changed while it was in use"):
        trials.load(1)


def test_fingerprints_are_those_that_stored_runs_were_paired_by():
    signals = np.arange(2000.0).reshape(2, 1000) % 37
    whole = Recording(signals, 100, ["C3", "C4"], [0, 200, 400, 600], ["a", "b", "a", "b"])
    with_overrun = replace(whole, signals=signals + 1, cues=[0, 200, 400, 950])
    trials = trials_of(Recordings({(1, 1, 1): whole, (2, 1, 1): with_overrun}))
    assert len(trials.table) == 7 and trials.fingerprint == "a282cc67a1b3be7aa2ad7cbf37c0467b"
