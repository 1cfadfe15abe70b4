"""Cut-off and altered files end in a result or in an error of ours, and never lose trials."""

import os
import struct
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.datasets import get_dataset
from bciexp.datasets.published.mat_variables import MatVariables
from bciexp.findings import lines
from bciexp.paradigms.run_summary import summarise_run
from tests import formats
from tests import headsets as h
from tests.support import write_edf

DATA = Path("data")


def berlin(text=False, end=".mat"):
    cues = [10, 60, 110, 160]
    stem, codes = DATA / "BCICIV_calib_ds1a", np.array([1, -1, -1, 1])
    channels, classes = ["C3", "Cz", "C4"], ("left", "foot")
    formats.berlin_run(stem, cues, 200, 100, channels, text=text, codes=codes, classes=classes)
    return Path(f"{stem}{end}")


def mtc(name):
    formats.mtc(DATA, {("SSVEP", "train", "S1", 1): formats.mtc_session("SSVEP", 0)})
    return next(DATA.rglob(name))


def edf():
    signals = np.random.default_rng(0).normal(0, 50, (3, 1600))
    for number in (4, 8, 12):
        write_edf(path := DATA / f"S001R{number:02}.edf", signals, [(1, "T1"), (5, "T2")])
    return path


def zipped():
    berlin()
    return formats.zipped(DATA, Path("a.zip")).rename(formats.put(DATA / "a.zip", ""))


CASES = {
    "mat": ("bcic4_1", berlin, 100),
    "gz": ("bcic4_1", lambda: formats.gzipped(berlin()), 50),
    "zip": ("bcic4_1", zipped, 100),
    **{
        part: ("bcic4_1", partial(berlin, "counts", f"_{part}.txt"), 50)
        for part in ("cnt", "mrk", "nfo")
    },
    "index": ("mtc_aic3_ssvep", partial(mtc, "train.csv"), 15),
    "csv": ("mtc_aic3_ssvep", partial(mtc, "EEGdata.csv"), 10),
    "edf": ("physionet", edf, 50),
    "fif": ("kalunga2016", partial(formats.fif, DATA, seconds=1), 40),
}


def read(name):
    """The number of labelled trials, and the notes."""
    dataset = get_dataset(name, root=DATA)
    subjects, classes = dataset.subjects(), dataset.default_classes or dataset.classes
    runs = [run for subject in subjects for run in dataset.runs(subject, classes)]
    labels = [label for run in runs for label in summarise_run(dataset, run).labels]
    return sum(map(bool, labels)), lines(dataset.findings(subjects), "warning")


def altered(content, rng):
    """Up to three wrong bytes, mostly near the ends, where formats keep their structure."""
    changed = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(content), rng.choice([200, 1500, len(content)]))))
        values = [0, 1, 14, 127, 255, *b'"#,;\n-e', rng.integers(256)]
        changed[at if rng.random() < 0.6 else -1 - at] = rng.choice(values)
    return bytes(changed)


@pytest.mark.parametrize(("name", "write", "count"), CASES.values(), ids=CASES)
def test_a_cut_off_file_never_loses_trials_silently(name, write, count):
    path = write()
    content, (whole, usual) = path.read_bytes(), read(name)
    rng = np.random.default_rng(0)
    line_ends = [at + 1 for at, byte in enumerate(content[:400]) if byte == 10][:6]
    for size in [0, 1, *line_ends, *rng.integers(len(content), size=count // 2)]:
        path.write_bytes(content[:size])
        with suppress(BciexpError):
            n_trials, notes = read(name)
            assert n_trials == whole or n_trials == 0 or notes != usual, size


@pytest.mark.parametrize(("name", "write", "count"), CASES.values(), ids=CASES)
def test_an_altered_file_gives_a_result_or_our_error(name, write, count):
    path, rng = write(), np.random.default_rng(0)
    content = path.read_bytes()
    for _ in range(count):
        path.write_bytes(altered(content, rng))
        with suppress(BciexpError):
            read(name)


USERS_FILES = {
    "a.xdf": h.xdf,
    "a.mat": h.berlin_mat,
    "hdf5.mat": partial(h.berlin_mat, version="7.3"),
    "a.dat": h.bci2000,
    "a.cnt": h.neuroscan,
    "a.raw": h.egi,
    "a.gdf": lambda path: h.gdf(path, h.annotations()),
    "a.bdf": lambda path: h.edf(path, h.columns(h.NAMES) | {"Status": h.pulses()}),
    "emotiv.edf": lambda path: h.edf(path, h.emotiv_signals()),
    "openbci.txt": h.openbci,
    "brainflow.csv": h.brainflow,
    "mind_monitor.csv": h.mind_monitor,
    "openvibe.csv": h.openvibe,
    "a-events.csv": lambda _: h.old_openvibe("a.csv"),
}


@pytest.mark.parametrize("name", USERS_FILES)
def test_a_users_altered_file_gives_a_result_or_our_error_and_a_cut_one_is_refused(name):
    USERS_FILES[name](path := Path(name))
    content, rng = path.read_bytes(), np.random.default_rng(0)
    count = int(os.environ.get("BCIEXP_TEST_ALTERATIONS", 12))

    def labels_and_notes():
        dataset = h.files(events=dict.fromkeys(["1", "2", "769", "770", "DIN1", "DIN2"], "a"))
        summary = summarise_run(dataset, dataset.runs(dataset.subjects()[0], ())[0])
        return summary.labels, lines(summary.findings, "warning")

    whole, usual = labels_and_notes()
    assert len(whole) == 10
    for _ in range(count):
        path.write_bytes(altered(content, rng))
        with suppress(BciexpError):
            labels_and_notes()
    # A table that is cut between two rows, or in a row's last cells, is a shorter recording.
    for size in (
        [] if path.suffix in (".csv", ".txt") else rng.integers(len(content), size=count // 2)
    ):
        path.write_bytes(content[:size])
        with suppress(BciexpError):
            labels, notes = labels_and_notes()
            is_unknowable = name == "a.dat" and (len(content) - size) % 10 == 0  # between samples
            assert labels == whole or notes != usual or is_unknowable, size


@pytest.mark.parametrize("write", [h.openbci, h.muse, h.dsi, h.unicorn])
def test_a_table_that_ends_among_its_channels_is_refused(write):
    write(path := Path("a.csv"))
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"\n", len(content) // 2) + 21])
    with pytest.raises(BciexpError, match=r"a\.csv, line \d+: .* the file may be cut off"):
        h.read()


@pytest.mark.parametrize("compressed", [False, True])
def test_no_wrong_byte_of_a_mat_file_crashes_the_process(compressed):
    path = Path("a.mat")
    variables = {"x": np.eye(2), "s": {"names": formats.cell("a", "bb"), "y": np.int16(1)}}
    savemat(path, variables, do_compression=compressed)
    content = path.read_bytes()
    for at in range(124, len(content)):
        for value in (0, 8, 14, 255):
            path.write_bytes(content[:at] + bytes([value]) + content[at + 1 :])
            with suppress(BciexpError):
                MatVariables.read(File(path), "any")


def test_a_fif_file_whose_tags_form_a_circle():
    path = formats.fif(DATA, seconds=1)
    content = bytearray(path.read_bytes())
    struct.pack_into(">i", content, 56 + 12, 36)  # the third tag names the second as the next
    path.write_bytes(content)
    with pytest.raises(BciexpError, match="tag at byte 56"):
        read("kalunga2016")
