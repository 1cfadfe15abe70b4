"""Devices' tables, and what their timestamps show."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bciexp import BciexpError
from bciexp.data.timestamps import rate_of, time_breaks
from tests import headsets as h
from tests.headsets import assert_read, plain, read, save, told, trials_of, warned

EXG = h.numbered("EXG Channel", 8)
DEVICES = {
    "OpenBCI GUI": ("a.txt", h.openbci, 250, EXG, {}),
    "OpenBCI GUI, old": (
        "a.txt",
        partial(h.openbci, old=True),
        250,
        EXG,
        {"event_column": "Accel Channel 2"},
    ),
    "BrainFlow": ("a.csv", h.brainflow, 250, EXG, {}),
    "BrainFlow, Daisy": (
        "a.csv",
        partial(h.brainflow, width=32, count=16, sfreq=125),
        125,
        h.numbered("EXG Channel", 16),
        {},
    ),
    "BrainFlow, Ganglion": (
        "a.csv",
        partial(h.brainflow, width=15, count=4, sfreq=200),
        200,
        EXG[:4],
        {},
    ),
    "Unicorn": ("a.csv", h.unicorn, 250, h.numbered("EEG", 8, 1), {}),
    "Unicorn, without a header": (
        "a.csv",
        partial(h.unicorn, header=False),
        250,
        h.numbered("EEG", 8, 1),
        {},
    ),
    "Muse": ("a.csv", h.muse, 256, h.MUSE, {}),
    "Muse, by Mind Monitor": (
        "a.csv",
        h.mind_monitor,
        256,
        h.MUSE,
        {"labels": ["/marker/1", "/marker/2"]},
    ),
    "Emotiv, TestBench": ("a.CSV", h.testbench, 128, h.EPOC, {}),
    "Emotiv, EDF": ("a.edf", lambda path: h.edf(path, h.emotiv_signals()), 128, h.EPOC, {}),
    "Emotiv": ("a.md.csv", h.emotivpro, 128, h.EPOC, {}),
    "DSI": ("a.csv", h.dsi, 300, h.NAMES, {}),
    "OpenViBE": ("a.csv", h.openvibe, 128, h.NAMES, {"labels": ["769", "770"]}),
    "OpenViBE, old": ("a.csv", h.old_openvibe, 128, h.NAMES, {}),
    "Neuroelectrics": ("a.easy", h.easy, 500, h.numbered("Ch", 8, 1), {}),
}


@pytest.mark.parametrize("device", DEVICES)
def test_a_device_is_recognised_and_read_to_the_sample(device):
    name, write, sfreq, channels, options = DEVICES[device]
    write(name)
    assert_read(".", sfreq, channels, **options)
    found = trials_of(**{key: value for key, value in options.items() if key != "labels"})
    assert f"of {device.partition(',')[0]}" in found.account[0]
    doubts = {"Muse": ["Right AUX (a spare input"], "DSI": ["X1 (not named like an electrode"]}
    assert not found.notes and all(text in found.account[1] for text in doubts.get(device, []))


def test_names_for_numbered_channels_and_the_files_own_names():
    h.brainflow("a.csv", 15, 4, 200)
    assert_read(".", 200, channel_names=["c3", "CZ", "C4", "Pz"])
    assert read(channel_names=h.NAMES, channels=["C4"])[2].attrs["channels"] == ["C4"]
    with pytest.raises(BciexpError, match=r"has 4 channels .* `channel_names` has 2"):
        read(channel_names=["C3", "C4"])
    h.mind_monitor("a.csv")
    assert read(channels=["RAW_AF7", "TP9"])[2].attrs["channels"] == ["RAW_AF7", "TP9"]


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_table_without_a_header(separator):
    save("a.txt", plain(), header=False, sep=separator)
    assert_read(names=["Ch2", "Ch3", "Ch4", "Ch5"])
    assert "events are taken from Ch6" in warned()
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


def test_a_gap_is_named_with_its_place_and_its_trials():
    save("a.csv", plain().drop(index=range(400, 464)))
    notes = told()
    assert "a.csv at 3.1 s (a gap of 0.5 s). In all, 64 samples" in notes
    assert "1 trial left out, with a gap or a pause inside: a.csv (cue at 3.02 s)" in notes
    assert "64 samples" in told(sfreq=128)


def test_a_counter_finds_a_loss_that_the_bursts_hide():
    h.openbci(path := Path("a.txt"))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:505] + lines[507:]))
    assert "at 2.0 s (a gap of 0.008 s)" in told()


@given(
    st.sampled_from([125, 200, 256, 500]),
    st.sampled_from([1, 12, 60]),
    st.lists(st.sampled_from([7, 19, 33]), unique=True),
    st.integers(0, 99),
)
def test_jitter_and_a_delay_that_is_made_good_are_no_gaps(sfreq, packet, gaps, seed):
    rng, index = np.random.default_rng(seed), np.arange(60 * sfreq)
    true = (index // packet + 1) * packet / (sfreq * rng.uniform(0.998, 1.002))
    arrival = true + rng.uniform(0, 0.02, len(index))[index // packet]
    arrival = np.where((true > 41) & (true < 44), 44, arrival)
    lost = [range(second * sfreq, (second + 2) * sfreq) for second in gaps]
    times = np.delete(arrival, [sample for own in lost for sample in own])
    assert rate_of(times) == sfreq
    places = [own.sample / sfreq for own in time_breaks(times, sfreq)]
    np.testing.assert_allclose(places, np.sort(gaps) - 2 * np.arange(len(gaps)), atol=0.5)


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
    assert "events are taken from eyes" in warned() and "set `every: 2`" in warned()
    assert "`every" not in warned(every=2)
    assert read(every=2)[1].astype(int).tolist() == [*h.CODES, 2]


def test_mind_monitors_default_interval_is_explained():
    table = {"TimeStamp": h.dates(h.UNIX + np.arange(60.0))} | {f"RAW_{n}": 800.5 for n in h.MUSE}
    save("a.csv", table)
    with pytest.raises(BciexpError, match=r"1 rows a second.*interval Constant"):
        read()


def test_a_text_column_is_left_out_but_a_faulty_cell_is_an_error():
    table = plain(names=["ch1", "ch2", "ch3", "ch4"], who="Ada")
    save("a.csv", table)
    assert "who (it holds text" in told()
    save("a.csv", table.astype(object).assign(ch2=lambda t: t["ch2"].where(t.index != 9, "x")))
    with pytest.raises(BciexpError, match="line 11: ch2 is 'x'"):
        read()


@pytest.mark.parametrize("name", ["a.csv", "a.xdf", "a.mat"])
def test_a_file_past_the_limit_is_refused_unread(name, monkeypatch):
    {"a.csv": h.muse, "a.xdf": h.xdf, "a.mat": h.berlin_mat}[name](name)
    monkeypatch.setattr("bciexp.data.archive._MOST_BYTES", 1000)
    monkeypatch.delattr(Path, "read_bytes")
    with pytest.raises(BciexpError, match="the limit for its format"):
        read()
