"""Events from trigger signals."""

from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bciexp import BciexpError
from bciexp.data.triggers import trigger_events
from tests import headsets as h
from tests.headsets import (
    NAMES,
    assert_read,
    columns,
    edf,
    pulses,
    read,
    save,
    told,
)

NOISE = h.eeg(count=1)[0]
FLICKERS = [7.5, 8.2, 8.6, 8.57, 10, 7.5, 8.2, 8.6, 8.57, 10]


@given(
    st.lists(st.integers(1, 254), min_size=3, max_size=12),
    st.sampled_from([0, 65280]),
    st.integers(0, 99),
)
def test_lines_that_switch_a_sample_apart_give_one_event(codes, idle, seed):
    rng, parts = np.random.default_rng(seed), []
    for code in codes:
        early, late = code & rng.integers(256, size=2)
        parts += [0] * 200 + [early or code] + [code] * 6 + [late]
    events = trigger_events(idle + np.array([*parts, 0], float), "Status", 256)
    cues = [(event.sample, event.code) for event in events if not event.why_no_class]
    assert [code for _, code in cues] == list(map(str, codes))
    assert {sample % 208 for sample, _ in cues} <= {200, 201}


def test_an_idle_level_is_no_class_but_a_rest_that_lasts_is():
    edf("a.bdf", columns(NAMES) | {"Status": 2**20 + 65280 + pulses(width=3)})
    assert_read()
    assert_read(events={65281: "1", 65282: "2"})
    edf("a.bdf", columns(NAMES) | {"Status": np.where(pulses(width=3), pulses(width=3), 255)})
    assert_read()
    edf("a.bdf", columns(NAMES) | {"Status": 1 + 2 * (pulses(width=50) > 0)})
    assert read(window=(0, 0.2))[1].tolist() == ["1", "3"] * 10 + ["1"]


@pytest.mark.parametrize("name", ["MARKER", "Event", "STI 014", "Trigger", "DIG DTRIG", "TTL"])
def test_a_trigger_signal_under_any_usual_name_at_any_rate_and_scale(name):
    import edfio

    signals = [
        edfio.EdfSignal(row, 128, label=n, physical_dimension="uV")
        for n, row in columns(NAMES).items()
    ]
    trigger = edfio.EdfSignal(pulses(width=4).astype(float), 128, label=name, physical_range=(0, 7))
    edfio.Edf([*signals, trigger]).write("a.edf")
    assert_read(atol=0.01)


def test_a_persons_button_adds_no_trials_but_a_line_for_each_class_does():
    presses = np.roll(pulses(codes=[1] * 10), 60) + np.roll(pulses(codes=[1] * 10), 90)
    edf("a.edf", columns(NAMES) | {"Event": presses}, h.annotations())
    assert_read()
    assert_read(events={1: "1", 2: "2"})
    assert "Left out: Event (a trigger signal)" in told()
    lines = [pulses() * (pulses() == code) for code in (1, 2)]
    info = mne.create_info([*NAMES, "STI 1", "STI 2"], 128, ["eeg"] * 4 + ["stim"] * 2)
    made = mne.io.RawArray(np.vstack([h.eeg() * 1e-6, *lines]), info, verbose=0)
    made.save("after_ica.fif", verbose="error")  # a recording, though named like MNE's ICA
    assert_read("after_ica.fif", atol=1e-4)


def test_a_trigger_input_full_of_noise_gives_no_events():
    edf("a.bdf", columns(NAMES) | {"Trigger": 500 + NOISE}, h.annotations())
    assert_read()
    assert "Trigger holds noise" in told()


def write_level(form, level):
    if form == "csv":
        save("a.csv", h.plain(names=h.numbered("ch", 4)).drop(columns="marker").assign(hz=level))
    elif form == "fif":
        info = mne.create_info([*NAMES, "STI 014"], 128, ["eeg"] * 4 + ["stim"])
        made = mne.io.RawArray(np.vstack([1e-6 * h.eeg(), level]), info, verbose=0)
        made.save("a_raw.fif", verbose=0)
    elif form == "mat":
        h.mat("a.mat", eeg=h.eeg(), marker=level.astype(np.float32), fs=128.0)
    elif form == "xdf":
        rows = level.astype(np.float32).astype(float)[:, None]
        content = h.xdf_stream(1, "m", "Markers", h.clock(128), rows, 128)
        content += h.xdf_stream(2, "e", "EEG", h.clock(128), h.eeg().T.copy(), 128)
        Path("a.xdf").write_bytes(b"XDF:" + content)
    else:
        signal, whole = {"edf": (edfio.EdfSignal, edfio.Edf), "bdf": (edfio.BdfSignal, edfio.Bdf)}[
            form
        ]
        rows = [signal(row, 128, label=name) for name, row in h.columns(NAMES).items()]
        whole([*rows, signal(level, 128, label="Trigger", physical_range=(-3, 40))]).write(
            f"a.{form}"
        )


@pytest.mark.parametrize("width", [1, 100])
@pytest.mark.parametrize("form", ["csv", "fif", "mat", "xdf", "edf", "bdf"])
def test_fractional_codes_are_read_as_written(form, width):
    write_level(form, np.array([0, *FLICKERS])[h.pulses(width=width, codes=range(1, 11))])
    assert read()[1].tolist() == list(map(str, FLICKERS))


def test_event_column_names_the_signal_that_gives_the_events():
    edf("a.edf", columns(NAMES) | {"Knob": pulses(width=4)}, h.annotations(["x"] * 10, 40))
    assert_read(event_column="knob")
    edf("a.edf", columns(NAMES) | {"Knob": pulses(width=4)})
    with pytest.raises(BciexpError, match=r"no source of events named 'knop'. Did you mean 'Knob'"):
        read(event_column="knop")
