from bciexp.findings import Finding, across_datasets, lines


def test_lines_are_of_one_level_with_their_places_and_no_repeats():
    flat = Finding("flat_channel", "Cz is flat", place=("a.edf",))
    findings = [flat.at("subject 1"), Finding("rate", "resampled", "remark"), flat.at("subject 1")]
    assert lines(findings, "warning") == ["subject 1: a.edf: Cz is flat"]
    assert lines(findings, "remark") == ["resampled"]


def test_a_finding_of_every_dataset_comes_once_and_any_other_names_its_dataset():
    common, particular = Finding("drift", "drift"), Finding("overlap", "overlap")
    joined = across_datasets({"first": [common], "second": [common, particular]})
    assert list(map(str, joined)) == ["drift", "second: overlap"]
