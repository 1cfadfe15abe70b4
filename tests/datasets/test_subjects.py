"""Whose the recordings are: nobody is invented, merged, mistaken or lost."""

import os
import unicodedata
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.datasets import from_arrays, from_mne, get_dataset
from bciexp.datasets.derived import Pooled, Renamed
from tests import headsets as h
from tests.support import write_physionet


def write(*paths):
    for path in paths:
        h.edf(path, notes=h.annotations())


def epochs(**metadata):
    made = mne.Epochs(h.raw(), tmin=0, tmax=1, baseline=None, preload=True, verbose="error")
    with mne.use_log_level("error"):
        made.metadata = pd.DataFrame(metadata)
    return made


def test_files_without_a_pattern_are_runs_of_one_unknown_person():
    write("eeg1.edf", "eeg2.edf", "eeg3.edf")
    dataset = h.files()
    assert [run[:3] for run in dataset.runs(1, ())] == [(1, 1, n) for n in (1, 2, 3)]
    assert dataset.subjects() == [1] and dataset.subject_doubt.endswith("as in eeg{subject}.edf")
    assert dataset.subject_doubt in h.warned()
    renamed = Renamed(dataset, "mine", {})
    assert renamed.subject_doubt == dataset.subject_doubt
    others = get_dataset("simulated_mi")
    pooled = Pooled([(others, [1]), (renamed, [1])], others.name, {})
    assert pooled.subject_doubt == f"in mine, {dataset.subject_doubt}"
    believed = h.files(pattern="eeg{subject}.edf")
    assert believed.subjects() == [1, 2, 3] and not believed.subject_doubt


def test_paths_that_name_people_need_no_pattern():
    write("P1/a.edf", "P2/a.edf")
    assert h.files().subjects() == [1, 2] and not h.warned()


def test_a_pattern_is_believed_over_one_id_in_each_file():
    for name in ("P1", "P2"):
        np.savez(name, X=h.trials(), y=h.CODES, sfreq=128, subject=1)
    assert h.files(pattern="P{subject}.npz").subjects() == [1, 2]
    write("other.edf")
    with pytest.raises(BciexpError, match=r"P2.npz says whose it is, but other.edf does not"):
        h.files(pattern="*").subjects()


def test_joined_epochs_are_each_persons():
    joined = epochs(Subject=["ann"] * 4 + ["bob"] * 6)
    joined.save("all-epo.fif", fmt="double", verbose="error")
    for dataset in (from_mne(joined), h.files()):
        assert dataset.subjects() == ["ann", "bob"] and not dataset.subject_doubt
        signals = dataset.read(dataset.runs("bob", ())[0]).signals
        np.testing.assert_allclose(signals[..., :128], h.trials()[4:], atol=1e-9)
    with pytest.raises(BciexpError, match="subjects ann, bob in their metadata"):
        from_mne({"eve": joined})
    with pytest.raises(BciexpError, match="no subject for some epochs"):
        from_mne(epochs(subject=["ann"] * 9 + [None]))


def test_a_table_of_several_people_is_refused():
    h.save("a.csv", h.plain(participant=np.repeat(["ann", "bob"], 1408)))
    with pytest.raises(BciexpError, match=r"a.csv holds several people.* ann, bob"):
        h.read()


IDS = ["Ann", "ann", 1, "S1", "1_2", 12, "1.1", "1.10", "1.0", "a-b", "José"]


@pytest.mark.parametrize("subject", IDS)
def test_an_id_keeps_its_text_and_an_exact_match_comes_first(subject):
    dataset = from_arrays(np.ones((11, 1, 9)), [1] * 11, sfreq=9, subjects=np.array(IDS, object))
    assert dataset.subjects() == IDS
    assert dataset.select_subjects(unicodedata.normalize("NFD", str(subject))) == [subject]
    with pytest.raises(BciexpError, match="'ANN' may be any of Ann, ann"):
        dataset.select_subjects("ANN")
    with pytest.raises(BciexpError, match="Put it in quotes"):
        dataset.select_subjects(1.10)


def test_one_name_in_two_unicode_forms_is_one_person():
    write(*(unicodedata.normalize(form, f"José/{form}.edf") for form in ("NFC", "NFD")))
    assert h.files(pattern="{subject}/*.edf").subjects() == ["José"]


def test_names_that_differ_in_case_keep_their_own_events():
    for name, codes in (("Ann", h.CODES), ("ann", h.CODES[::-1][1:])):
        h.edf(f"{name}/a.edf")
        h.save(f"{name}/a_events.csv", {"sample": h.cues()[: len(codes)], "label": codes})
    if len(list(Path().glob("[Aa]nn"))) < 2:
        pytest.skip("this file system ignores the letter case")
    counts = h.read(pattern="{subject}/a.edf")[2]["subject"].value_counts()
    assert counts.to_dict() == {"Ann": 10, "ann": 9}


def test_a_folder_that_cannot_be_read_is_an_error(monkeypatch):
    write("d/P1/a.edf", "d/P2/a.edf")
    scan = os.scandir

    def guarded(path):
        if Path(path).name == "P2":
            raise PermissionError(13, "Permission denied", path)
        return scan(path)

    monkeypatch.setattr(os, "scandir", guarded)
    with pytest.raises(BciexpError, match=r"folder d/P2 cannot be read \(Permission denied"):
        h.files("d", pattern="P{subject}/*.edf").subjects()


def test_a_dead_link_to_a_folder_is_an_error():
    (write_physionet("data") / "S003").symlink_to("unplugged/S003")
    with pytest.raises(BciexpError, match="S003 is a link to something that is not there"):
        get_dataset("physionet", root="data").subjects()


@pytest.mark.parametrize("suffix", ["edf", "csv"])
def test_a_file_that_is_only_in_icloud_is_an_error(suffix):
    write("P1.edf") if suffix == "edf" else h.save("P1.csv", h.plain())
    for name in (f".P2.{suffix}.icloud", ".notes.pdf.icloud"):
        Path(name).write_bytes(b"bplist00")
    with pytest.raises(BciexpError, match=f"P2.{suffix} is only in iCloud"):
        h.read(pattern=f"P{{subject}}.{suffix}")


@pytest.mark.parametrize("wanted", ["1-3, 7", [7, "1-3"], ["S001", 2, "3", "s7", 2], "1–3,7"])
def test_ways_to_name_subjects(wanted):
    assert get_dataset("physionet").select_subjects(wanted) == [1, 2, 3, 7]
