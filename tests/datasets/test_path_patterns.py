"""The patterns of paths: matching them, and guessing them."""

import pytest

from bciexp import BciexpError
from bciexp.data.path_patterns import pattern_regex
from bciexp.datasets.guessing.patterns import guess_pattern


@pytest.mark.parametrize(
    ("pattern", "path", "fields"),
    [
        ("{subject}{session}.edf", "12pre.edf", {"subject": "12", "session": "pre"}),
        ("**/{subject}.edf", "lab/P01.edf", {"subject": "P01"}),
        ("**/{label}/*.csv", "left_hand/1.csv", {"label": "left_hand", "star": "1"}),
        ("*{run}.edf", "take12.edf", {"star": "take", "run": "12"}),
        ("{subject}/{subject}_?.edf", "ann/ann_1.edf", {"subject": "ann"}),
        ("{subject}/{subject}_?.edf", "ann/bob_1.edf", None),
        (".\\**\\S{Subject:03}.edf.gz", "a/b/s007.EDF", {"subject": "007"}),
    ],
)
def test_a_pattern_gives_a_paths_fields(pattern, path, fields):
    match = pattern_regex(pattern).fullmatch(path)
    assert (match and match.groupdict()) == fields


@pytest.mark.parametrize(
    ("pattern", "message"),
    [("{subjet}.edf", "Did you mean 'subject'"), ("*_" * 11, "may have 10 fields and wildcards")],
)
def test_a_wrong_pattern_is_refused(pattern, message):
    with pytest.raises(BciexpError, match=message):
        pattern_regex(pattern)


@pytest.mark.parametrize(
    ("paths", "pattern"),
    [
        (["a/sub1.edf", "b/c/sub2.edf"], "**/sub{subject}.edf"),
        (["ann/x.edf", "bob/day/y.edf"], "{subject}/**/*.edf"),
        (["A01T.gdf", "A01E.gdf", "A02T.gdf"], "A{subject}{session}.gdf"),
        (
            ["subject1/session1/a.edf", "subject2/session2/a.edf"],
            "subject{subject}/session{session}/a.edf",
        ),
        (["Sub1_a.edf", "Sub2_b_c.edf", "Sub3_d.edf", "old.edf"], "Sub{subject}_{session}.edf"),
        (["P1/a.edf", "P2/a.edf", "P3/a.edf", "old.edf"], "P{subject}/a.edf"),
        (["A01T_data.npy", "A02T_data.npy"], "A{subject}{session}*.npy"),
        (["2024-01-05_1.edf", "2024-01-06_2.edf"], "*_{run}.edf"),
    ],
)
def test_patterns_of_unusual_folders(paths, pattern):
    assert guess_pattern(paths) == pattern
