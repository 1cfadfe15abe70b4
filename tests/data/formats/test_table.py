"""Recordings that are tables of text."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.data.archive import File
from bciexp.data.formats.table_header import holds_samples
from tests import headsets as h
from tests.headsets import assert_read, plain, read, save, told, trials_of, warned


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_table_without_a_header(separator):
    save("a.txt", plain(), header=False, sep=separator)
    assert_read(names=["Ch2", "Ch3", "Ch4", "Ch5"])
    assert "classes 1, 2 are in Ch6" in warned()
    assert_read(channel_names=["time", *h.NAMES, "marker"])


@pytest.mark.parametrize(
    "times",
    [
        {"timestamp": (1000 * h.clock(128, h.UNIX)).round()},
        {"Time (ms)": 1000 * h.clock(128)},
        {"datetime": h.dates(h.clock(128, h.UNIX))},
        {"time": h.dates(h.clock(128, 86_390), "%H:%M:%S.%f")},
        {"lsl_timestamp": h.bursts(128)},
    ],
    ids=lambda times: next(iter(times)),
)
def test_the_rate_from_any_clock(times):
    save("a.csv", plain().drop(columns="time").assign(**times))
    assert_read()
    assert not warned()


@pytest.mark.parametrize(
    "title",
    ["Monitor refresh rate: 60 Hz", "Sampling rate: 1000", "Gain,24,24,24,24", "Motion unit: mV"],
)
def test_a_title_does_not_overrule_the_times(title):
    save("a.csv", plain(), f"{title}\n")
    assert_read()


def test_rows_without_eeg_are_a_gap_and_packets_are_no_trials():
    table = plain().drop(columns="time")
    table.loc[400:449, h.NAMES] = np.nan
    save("a.csv", table, "# Sampling rate = 128 Hz\n")
    assert "at 3.1 s (50 rows without EEG)" in told()
    save(
        "a.csv",
        plain(epoch=np.arange(2816) // 64, marker=np.repeat([1, 2], 1408)).drop(columns="time"),
    )
    assert read(sfreq=128)[1].tolist() == ["1", "2"]


@pytest.mark.parametrize("jump", [0, 5])
def test_pasted_trials_of_one_class_in_a_row_are_two(jump):
    parts = [
        pd.DataFrame(trial.T, columns=h.NAMES).assign(
            epoch=index, condition=code, time=jump * index + np.arange(-32, 128) / 128
        )
        for index, (trial, code) in enumerate(zip(h.trials(32), h.CODES, strict=True))
    ]
    save("a.csv", pd.concat(parts))
    assert trials_of().stored_cut and not warned()
    np.testing.assert_array_equal(read(window=(0, 1.25) if jump else (-0.25, 1))[0], h.trials(32))


def test_a_label_on_every_row_says_when_trials_may_have_merged():
    state = np.repeat([*h.CODES, 2], 256)
    save("a.csv", plain().drop(columns="marker").assign(eyes=state))
    assert "classes 1, 2 are in eyes" in warned() and "set `every: 2`" in warned()
    assert "`every" not in warned(every=2)
    assert read(every=2)[1].astype(int).tolist() == [*h.CODES, 2]


def test_a_text_column_is_left_out_but_a_faulty_cell_is_an_error():
    table = plain(names=["ch1", "ch2", "ch3", "ch4"], who="Ada")
    save("a.csv", table)
    assert "who (it holds text" in told()
    save("a.csv", table.astype(object).assign(ch2=lambda t: t["ch2"].where(t.index != 9, "x")))
    with pytest.raises(BciexpError, match="line 11: ch2 is 'x'"):
        read()


@pytest.mark.parametrize(
    ("summary", "first_cell", "cause"),
    [
        ("sum", None, "holds the totals of the rows above it"),
        ("sum", "Total", "holds the totals of the rows above it"),
        ("sum", "", "holds the totals of the rows above it"),
        ("mean", "Mean", "timestamps is 'Mean', not a number"),
    ],
)
def test_a_row_of_totals_or_means_is_refused(summary, first_cell, cause):
    h.muse("a.csv")
    table = pd.read_csv("a.csv")
    cells = list(table.agg(summary))
    cells[0] = cells[0] if first_cell is None else first_cell
    pd.DataFrame([cells]).to_csv("a.csv", mode="a", header=False, index=False)
    with pytest.raises(BciexpError, match=f"line {len(table) + 2}: {cause}"):
        read()


@pytest.mark.parametrize("padding", ["", "x"])  # one of the two cuts a letter in half
def test_a_table_holds_samples_though_its_head_ends_inside_a_letter(padding):
    rows = "".join(f"{row % 7},{row % 5},{'я' * 500}x\n" for row in range(10, 310))
    Path("a.csv").write_text(f"C3,C4,label{padding}\n{rows}", "utf-8")
    assert holds_samples(File(Path("a.csv")))


def test_a_row_for_each_channel():
    np.savetxt("a.csv", np.vstack([h.clock(128), h.eeg(), h.pulses()]), delimiter=",")
    assert_read(names=["Ch2", "Ch3", "Ch4", "Ch5"])


def test_a_column_of_markers_that_the_header_and_the_first_rows_lack():
    header, *rows = plain().to_csv(index=False).splitlines()
    early = [line.rpartition(",")[0] for line in (header, *rows[:60])]
    Path("a.csv").write_text("\n".join([*early, *rows[60:]]))
    assert_read()


def test_a_header_that_numbers_its_channels():
    save("a.csv", plain(names=["4", "5", "6", "7"]))
    assert_read(names=["4", "5", "6", "7"])


def test_0_is_a_class_in_a_column_that_is_empty_between_the_cues():
    save("a.csv", plain(marker=[["", "0", "1"][code] for code in h.pulses()]))
    assert_read(labels=["0", "1"])
