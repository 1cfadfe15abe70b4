"""The MTC-AIC3 loaders, on files in the layout of the Kaggle download."""

from pathlib import Path

import numpy as np
import pytest

from bciexp.datasets import get_dataset
from bciexp.paradigms import SSVEP
from tests import formats
from tests.formats import MTC_LABELS, assert_impulses, assert_refused, load, mtc_session
from tests.support import run, spec

DATA = Path("data")
OFFSET = 300_000.5
FIRST = ("MI", "train", "S1", 1)
SIGNALS = DATA / "MI/train/S1/1/EEGdata.csv"
HANDS = [f"{label.lower()}_hand" for label in MTC_LABELS["MI"]]


def write(*keys, absent=()):
    sessions = {key: mtc_session(key[0], seed) for seed, key in enumerate(keys)}
    return formats.mtc(DATA, sessions, absent)


def check(cli, name="mtc_aic3_mi"):
    return cli("datasets", "check", name, "--data", DATA)


def assert_loads(root=DATA):
    X, y, metadata = load("mtc_aic3_mi", root)
    assert y.tolist() == HANDS and X.shape == (10, 8, 1000)
    assert_impulses(X, metadata, OFFSET)
    assert metadata["AccX"].tolist() == list(range(1, 11))
    assert metadata["Gyro3"].tolist() == list(range(10, 101, 10))
    assert set(metadata["AccZ"]) == {-0.375}


def test_the_two_tasks_share_an_index():
    write(FIRST, ("SSVEP", "train", "S1", 1))
    assert_loads()
    dataset = get_dataset("mtc_aic3_ssvep", root=DATA)
    X, y, metadata = SSVEP(band=None).get_data(dataset)
    assert y.tolist() == [label.lower() for label in MTC_LABELS["SSVEP"]]
    assert_impulses(X, metadata, OFFSET)
    assert metadata.attrs["channels"] == ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
    assert dict(dataset.frequencies) == {"forward": 7, "backward": 8, "left": 10, "right": 13}


@pytest.mark.parametrize("form", ["zip", "the zip", "gzip", "lower case"])
def test_the_download_as_it_comes(form):
    root = write(FIRST)
    if form == "gzip":
        formats.gzipped(SIGNALS)
    elif form == "lower case":
        formats.put(Path(str(SIGNALS).lower()), SIGNALS.read_bytes())
        SIGNALS.unlink()
    else:
        archive = formats.zipped(DATA, Path("packed/mtcaic3.zip"), inside="mtc-aic3_dataset/")
        root = archive if form == "the zip" else archive.parent
    assert_loads(root)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def padded(text):
    header, _, body = text.partition("\n")
    empty = "," * header.count(",") + "\n"
    return f"{header}\n{empty}" + body.replace("\n", "\n\n", 3) + empty * 2


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "decimal commas": european,
    "upper case": str.upper,
    "lower case": str.lower,
    "empty rows": padded,
    "title": lambda text: 'Export of 3 May, "lab 2,,,\n\n' + text,
    "separator line": lambda text: "sep=;\r\n" + european(text),
    "no last newline": str.rstrip,
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_tables_that_a_spreadsheet_saved(save):
    for path in formats.files(write(FIRST)):
        formats.put(path, save(path.read_text()))
    assert_loads()


def test_an_index_in_another_order():
    header, *rows = (write(FIRST) / "train.csv").read_text().splitlines()
    formats.put(DATA / "train.csv", "\n".join([header, *sorted(rows, key=lambda r: r[::-1])]))
    assert_loads()


def test_official_parts_and_unlabelled_trials(cli):
    write(FIRST, ("MI", "validation", "S31", 1), ("MI", "test", "S36", 1))
    metadata = load("mtc_aic3_mi", DATA)[2]
    assert metadata.groupby("subject")["part"].first().to_dict() == {
        "S1": "train",
        "S31": "validation",
    }
    assert set(load("mtc_aic3_mi", DATA, parts=["validation"])[2]["subject"]) == {"S31"}
    results = run(spec(dataset="mtc_aic3_mi", evaluation="holdout"), data=DATA, offline=True)
    assert results.predictions["subject"].tolist() == ["S31"] * 10
    listed = cli("datasets", "check", "mtc_aic3_mi", "--data", DATA, "--subjects", "S36")
    assert listed.returncode == 0 and listed.stdout.count(" 10 ") == 1


def test_check_reports_what_is_wrong(cli):
    sessions = {
        FIRST: mtc_session("MI", 0, dropouts=((100, 550),), flat=5),
        ("MI", "train", "S2", 1): mtc_session("MI", 1),
        ("MI", "train", "S3", 7): mtc_session("MI", 1),
    }
    formats.mtc(DATA, sessions, absent=[("MI", "train", "S1", 2), ("MI", "train", "S4", 1)])
    result = check(cli)
    assert result.returncode == 0
    for fact in (
        "2.0%",
        "2 of the 5 labelled MI sessions",
        "S1/2, S4/1",
        "flat channels: PO7",
        "subject S2 session 1 run 1 and subject S3 session 7 run 1",
    ):
        assert fact in result.stdout


def test_a_copied_session_is_never_on_both_sides(monkeypatch):
    from bciexp.steps import LDA

    seeds = {"S1": 0, "S2": 1, "S3": 1, "S4": 2}
    formats.mtc(DATA, {("MI", "train", s, 1): mtc_session("MI", n) for s, n in seeds.items()})
    sizes, fit = [], LDA.fit
    monkeypatch.setattr(LDA, "fit", lambda lda, X, y: sizes.append(len(X)) or fit(lda, X, y))
    run(spec(dataset="mtc_aic3_mi"), data=DATA, offline=True)
    assert sorted(set(sizes)) == [20, 30] and sizes.count(30) == 2


@pytest.mark.parametrize(
    ("path", "change", "words"),
    [
        (SIGNALS, lambda text: text[: len(text) // 2].rpartition("\n")[0], ["22500", "Unpack"]),
        (SIGNALS, lambda _: mtc_session("SSVEP", 0), ["17500 rows", "Unpack"]),
        (SIGNALS, lambda text: text.replace("C3", "C5"), ["no column named C3"]),
        (SIGNALS, lambda text: text.replace("300500.5", "#NUM!", 1), ["line 939", "Repair"]),
        (
            DATA / "train.csv",
            lambda text: text.replace("Right", "Rigth"),
            ["line 3", "Left, Right"],
        ),
        (DATA / "train.csv", lambda text: text.replace(",1,2,", ",1,1,"), ["line 3", "twice"]),
    ],
)
def test_bad_tables_are_refused(path, change, words, cli):
    write(FIRST)
    path.write_text(change(path.read_text()))
    assert_refused(check(cli), path.name, *words)


@pytest.mark.parametrize("kept", [10, 15])
def test_an_index_cut_between_lines_is_named(kept, caplog):
    path = write(FIRST, ("MI", "train", "S1", 2)) / "train.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[: 1 + kept]))
    assert np.size(load("mtc_aic3_mi", DATA)[1]) == kept
    assert "train.csv lacks trials of the MI sessions S1/2" in caplog.text


def test_one_session_of_the_test_part_is_found_by_its_file():
    write(FIRST, ("MI", "test", "S36", 1))
    dataset = get_dataset("mtc_aic3_mi", root="elsewhere")
    [session_run] = dataset.runs_in(DATA / "MI/test/S36/1/EEGdata.csv")
    assert (session_run.subject, session_run.session) == ("S36", 1)
    assert dataset.subjects() == ["S1"] and dataset.all_subjects() == ["S1", "S36"]
    assert [row.id for row in dataset.listed(session_run)] == dataset.test_ids()
