"""Users' own files, arrays and MNE objects."""

import struct
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.data.path_patterns import pattern_regex
from bciexp.datasets import from_arrays, from_mne, get_dataset
from bciexp.datasets.guessing.patterns import guess_pattern
from bciexp.findings import lines
from bciexp.paradigms import MotorImagery
from bciexp.paradigms.run_summary import summarise_run
from tests.support import recording, run, spec, write_edf
from tests.support.impulse_files import CODES, CUES, NAMES, raw, signals, table, write_bdf

EVENTS = {1: "left", 2: "right"}


def epochs():
    return mne.Epochs(raw(), tmin=-0.5, tmax=1, baseline=None, preload=True, verbose=0)


def write_gdf(path):
    """Version 1.25, from the format's byte layout."""

    def per_channel(code, value):
        return struct.pack(f"<3{code}", *[value] * 3)

    content = b"GDF 1.25" + b"X X".ljust(160) + b"2020010100000000" + struct.pack("<q", 1024)
    content += bytes(44) + struct.pack("<q3I", 15, 1, 1, 3)
    content += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 240 + b"uV".ljust(8) * 3
    content += (
        per_channel("d", -1000)
        + per_channel("d", 1000)
        + per_channel("q", -1000)
        + per_channel("q", 1000)
        + b" " * 240
    )
    content += per_channel("I", 100) + per_channel("I", 3) + bytes(96)
    content += signals().reshape(3, 15, 100).swapaxes(0, 1).astype("<i2").tobytes()
    content += struct.pack("<4BI4I4H", 1, 100, 0, 0, 4, *np.add(CUES, 1), *map(int, CODES))
    path.write_bytes(content)


def write_npz(path):
    X = np.stack([signals()[:, cue - 50 : cue + 100] for cue in CUES])
    np.savez(path, X=X, y=list(map(float, CODES)), sfreq=100, channels=NAMES, tmin=-0.5)


def exported(path):
    made = raw()
    if path.suffix == ".vhdr":
        made.annotations.rename({code: f"Stimulus/S  {code}" for code in CODES})
    with pytest.warns(RuntimeWarning) if path.suffix == ".vhdr" else mne.use_log_level("error"):
        made.export(path)


WRITERS = {
    "a.edf": lambda p: write_edf(p, signals(), zip_events(), 100, ("EEG C3-REF", "cz", "C4")),
    "a.BDF": write_bdf,
    "a.gdf": write_gdf,
    "a_raw.fif": lambda p: raw(777).save(p, verbose=0),
    "a_epochs.fif": lambda p: epochs().save(p, verbose="error"),
    "cut.set": lambda p: epochs().export(p, verbose="error"),
    "a.vhdr": exported,
    "a.set": exported,
    "a.csv": lambda p: table().to_csv(p, index=False),
    "a.npz": write_npz,
}


def zip_events():
    return [(cue / 100, code) for cue, code in zip(CUES, CODES, strict=True)]


def assert_right(dataset, subjects=None):
    X, y, metadata = MotorImagery(band=None, window=(0, 1)).get_data(dataset, subjects)
    expected = np.zeros((4, 3, 100))
    expected[:, 1, 30] = 100
    np.testing.assert_allclose(X, expected, atol=0.01)
    assert y.tolist() == ["left", "right", "right", "left"] and metadata.attrs["channels"] == NAMES


@pytest.mark.parametrize("name", WRITERS)
def test_an_impulse_lands_on_its_sample_in_microvolts(name):
    (folder := Path("mes données/sujet 07")).mkdir(parents=True)
    WRITERS[name](folder / name)
    dataset = get_dataset(
        "files", root="mes données", pattern=f"Sujet {{subject}}/{name}", events=EVENTS
    )
    assert dataset.subjects() == [7]
    assert_right(dataset)


@pytest.mark.parametrize("name", ["a.edf", "a.BDF", "a.gdf", "a.set", "a.csv", "a.npz"])
def test_a_cut_or_altered_file_gives_an_error_or_all_its_trials(name):
    WRITERS[name](path := Path(name))
    content = path.read_bytes()

    @given(st.integers(0, len(content) - 1), st.none() | st.integers(0, 255))
    def damaged(index, byte):
        index = index if byte is None else index % 1200
        path.write_bytes(
            content[:index] + (b"" if byte is None else bytes([byte]) + content[index + 1 :])
        )
        try:
            _, y, _ = MotorImagery(band=None, window=(0, 1)).get_data(
                get_dataset("files", root=".", events=EVENTS)
            )
        except BciexpError:
            return
        assert len(y) == 4 or byte is not None or name == "a.csv"

    damaged()


@pytest.mark.parametrize(
    ("encoding", "options", "title"),
    [
        ("utf-8-sig", {"lineterminator": "\r\n"}, ""),
        ("utf-16", {"sep": "\t"}, ""),
        ("cp1252", {"sep": ";", "decimal": ","}, "Séance 1;;;;;\n;;;;;\n"),
        (
            "utf-8",
            {"decimal": ",", "header": ["time", "c3", "CZ", "c4", "hint", "MARKER"]},
            "Export, v2\n",
        ),
    ],
    ids=str,
)
def test_a_csv_as_people_save_it(encoding, options, title):
    Path("a.csv").write_bytes((title + table().to_csv(index=False, **options)).encode(encoding))
    assert_right(get_dataset("files", root="a.csv", events=EVENTS))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.drop(columns="Time (s)"), "no column of times. Set the dataset's sfreq"),
        (lambda t: t.assign(label=1), "in Marker, but others are in label. Set .*event_column"),
        (lambda t: t.assign(C3=t["C3"].where(t.index != 5)), "line 7: C3 is empty"),
    ],
)
def test_an_ambiguous_csv_is_refused(change, cause):
    change(table()).to_csv("a.csv", index=False)
    with pytest.raises(BciexpError, match=f"a.csv.*{cause}"):
        assert_right(get_dataset("files", root=".", events=EVENTS))


def test_an_npz_with_objects_is_never_unpickled():
    np.savez("a.npz", X=np.zeros((2, 1, 9)), y=np.array(["a", "b"], object), sfreq=9)
    with pytest.raises(BciexpError, match="Python objects, as in y, are never unpickled"):
        get_dataset("files", root=".").subjects()


def test_bids_as_mne_bids_writes_it():
    import mne_bids

    for subject, task in (("01", "imagery"), ("01", "rest"), ("02", "imagery")):
        made = raw().add_channels([raw().pick("Cz").rename_channels({"Cz": "A9"})])
        made.set_channel_types({"A9": "eog"}).annotations.rename({"1": "Left", "2": "Right"})
        path = mne_bids.BIDSPath(subject, "pre", task, root="bids", datatype="eeg")
        mne_bids.write_raw_bids(
            made, path, allow_preload=True, format="BrainVision", verbose="error"
        )
    dataset = get_dataset("files", root="bids", task="Imagery")
    assert dataset.subjects() == [1, 2] and dataset.runs(1, ())[0][:3] == (1, "pre", 1)
    assert_right(dataset, 1)
    assert_right(get_dataset("files", root=next(Path("bids/sub-02").rglob("*.vhdr"))))
    with pytest.raises(BciexpError, match="holds the tasks imagery, rest"):
        get_dataset("files", root="bids").subjects()


def test_arrays_and_mne_objects():
    assert_right(from_mne({"s": {"day": [raw(50)]}}, events=EVENTS))
    X, y, _ = MotorImagery(band=None, window=(-1, 2)).get_data(from_mne(raw(), events=EVENTS))
    assert_right(from_arrays(X * 1e-6, y, sfreq=100, channels=NAMES, tmin=-1, unit="V"))
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 3, 100)), np.arange(60) % 2
    X[y == 0, 0] *= 3
    results = run(spec(dataset=from_arrays(X, y, sfreq=100, subjects=np.arange(60) % 3)))
    assert results.scores["accuracy"].min() > 0.9 and results.scores["subject"].tolist() == [
        0,
        1,
        2,
    ]


def test_init_drafts_an_experiment_that_runs(cli, stand_in):
    for subject, day in np.ndindex(2, 2):
        noise = recording(2 * subject + day)
        events = [
            (0, "start"),
            *(
                (cue / 100, label.upper())
                for cue, label in zip(noise.cues, noise.labels, strict=True)
            ),
        ]
        path = Path(f"my study/P{subject + 9}/P{subject + 9}_day{day + 1}.edf")
        write_edf(path, 50 * noise.signals, events, 100, noise.channels)
    assert cli("init", "--from", "my study").returncode == 0
    assert '"P{subject}/P{subject}_day{session}.edf"' in Path("experiment.yaml").read_text()
    results = run("experiment.yaml")
    assert results.about["classes"] == ["a", "b"] and results.summary["accuracy"].min() > 0.8
    assert set(results.predictions["subject"]) == {9, 10}
    cli("init", "known.yaml", "--from", stand_in("kalunga2016"))
    assert run("known.yaml").about["experiment"]["dataset"]["name"] == "kalunga2016"
    Path("empty").mkdir()
    assert cli("init", "none.yaml", "--from", "empty").returncode == 2


@pytest.mark.parametrize("name", ["a.edf", "a.npz", "a_raw.fif"])
def test_settings_never_overrule_what_a_file_says(name):
    WRITERS[name](Path(name))
    assert_right(get_dataset("files", root=".", events=EVENTS, sfreq=250, unit="uV"))


def test_a_unit_and_names_that_a_file_lacks_or_pads():
    write_edf(Path("a.edf"), signals(), zip_events(), 100, NAMES, unit="")
    assert_right(get_dataset("files", root="a.edf", events=EVENTS, unit="uV"))
    table().rename(columns={"C3": "EEG C3", "C4": "C4-REF"}).to_csv("a.csv", index=False)
    assert_right(get_dataset("files", root="a.csv", events=EVENTS, channels=["c3", "Cz", "C4-REF"]))
    with pytest.raises(BciexpError, match="has times at 100 Hz, but sfreq is 250"):
        assert_right(get_dataset("files", root="a.csv", events=EVENTS, sfreq=250))


def test_fields_that_touch_keep_people_apart(cli):
    for name in ("A01T", "A01E", "A02T", "A02E"):
        WRITERS["a.edf"](Path(f"data/{name}.edf"))
    done = cli("init", "--from", "data")
    assert done.returncode == 0, done.stderr
    assert "# subjects 1, 2" in Path("experiment.yaml").read_text()


def told(**settings):
    dataset = get_dataset("files", **{"root": ".", "events": EVENTS, **settings})
    paradigm = MotorImagery(band=None, window=(0, 1)).resolved(dataset)
    runs = paradigm.runs(dataset, dataset.subjects())
    trials = paradigm.trials(dataset, [summarise_run(dataset, run) for run in runs])
    return " ".join(lines(trials.findings, "remark"))


@pytest.mark.parametrize("unit", ["uv", "UV", "microV", "µV", ""])
def test_an_edf_in_microvolts_however_they_are_spelled(unit):
    write_edf(path := Path("a.edf"), signals(), zip_events(), 100, NAMES, unit="XXXXXXXX")
    path.write_bytes(path.read_bytes().replace(b"XXXXXXXX", unit.encode().ljust(8)))
    assert_right(get_dataset("files", root=".", events=EVENTS))
    assert ("microvolts are assumed" in told()) == (not unit)
    assert "assumed" not in told(unit="µV")


def test_an_edf_with_a_pause_is_refused():
    WRITERS["a.edf"](path := Path("a.edf"))
    path.write_bytes(content := path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    assert_right(get_dataset("files", root=".", events=EVENTS))
    path.write_bytes(content.replace(b"+14\x14\x14", b"+99\x14\x14"))
    with pytest.raises(BciexpError, match=r"a\.edf has gaps"):
        assert_right(get_dataset("files", root=".", events=EVENTS))


def test_what_is_marked_bad_or_ignored_is_told():
    made = raw()
    made.info["bads"] = ["Cz"]
    made.annotations.append(3, 1, "BAD_blink")
    for name in ("a_raw.fif", "b_raw.fif"):
        made.save(name, verbose=0)
    notes = told(sfreq=250)
    for text in ("Cz (marked as bad)", "`sfreq` is ignored"):
        assert notes.count(text) == 1
    with pytest.raises(BciexpError, match=r"`code: label`\. Its own codes are: 1, BAD_blink, 2"):
        told(events={"left": "1", "right": "2"})


def test_an_npz_of_many_runs_is_read_once(monkeypatch):
    X, y = np.random.default_rng(0).normal(size=(12, 3, 100)), [1, 2, np.nan] * 4
    np.savez("a.npz", data=X, labels=y, srate=100, subject_id=np.arange(12) // 3, age=[30])
    reads, read = [], File.read
    monkeypatch.setattr(File, "read", lambda *a, **k: (reads.append(1), read(*a, **k))[1])
    dataset = get_dataset("files", root=".")
    trials, labels, metadata = MotorImagery(band=None).get_data(dataset)
    assert len(reads) == 1 and labels.tolist() == ["1", "2"] * 4
    assert metadata["subject"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    np.savez("a.npz", data=2 * X, labels=y, srate=100, subject_id=np.arange(12) // 3, old=[300])
    np.testing.assert_array_equal(MotorImagery(band=None).get_data(dataset)[0], 2 * trials)
    with pytest.raises(BciexpError, match="axes swapped"):
        from_arrays(X.swapaxes(1, 2), y, sfreq=100, channels=NAMES)
    with pytest.raises(BciexpError, match="a rate above 0"):
        from_arrays(X, y, sfreq=0)


def test_a_table_from_openbci():
    names = {name: f"EXG Channel {index}" for index, name in enumerate(NAMES)}
    renamed = table().rename(
        columns=names | {"Marker": "Marker Channel", "hint": "Digital Channel 0"}
    )
    Path("a.txt").write_text("%OpenBCI Raw EXG Data\n" + renamed.to_csv(index=False))
    Path("README.txt").write_text("Recorded on Monday.")
    _, y, metadata = MotorImagery(band=None).get_data(get_dataset("files", root="."))
    assert y.tolist() == CODES and metadata.attrs["channels"] == list(names.values())
    Path("a.csv").write_text(table().to_csv(index=False).replace("\n", "\ns,uV,uV,uV,,\n", 1))
    with pytest.raises(BciexpError, match="line 2: has units"):
        told()


@given(st.lists(st.tuples(*[st.integers(1, 120)] * 2), min_size=2, unique_by=lambda pair: pair[0]))
def test_a_guessed_pattern_keeps_each_persons_files_together(people):
    for shape in ("day{1}/P{0:02}.edf", "2024-03-{1:02}_S{0}.edf", "sub{0}_run{1}{2}.edf"):
        paths = {
            shape.format(who, number + again, "_redo" * again): who
            for who, number in people
            for again in (0, 1)
        }
        pattern = pattern_regex(guess_pattern(list(paths)))
        assert {path: int(pattern.fullmatch(path)["subject"]) for path in paths} == paths
