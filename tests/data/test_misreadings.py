"""Files that are easily read as something that looks right and is not."""

import shutil
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.electrodes import channel_index
from bciexp.datasets import from_arrays
from bciexp.draft.drafting import draft
from bciexp.paradigms import MotorImagery
from tests import headsets as h
from tests.headsets import CODES, NAMES, assert_read, read, save, told, warned

FLICKERS = [7.5, 8.2, 8.6, 8.57, 10, 7.5, 8.2, 8.6, 8.57, 10]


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


def test_a_marker_stream_that_declares_a_rate_keeps_its_repeats():
    times = 100 + h.clock(128)
    content = h.xdf_stream(1, "m", "Markers", times[h.cues()], np.array([CODES], float).T, 100)
    content += h.xdf_stream(2, "e", "EEG", times, h.eeg().T.copy(), 128)
    Path("a.xdf").write_bytes(b"XDF:" + content)
    assert_read(names=["Ch1", "Ch2", "Ch3", "Ch4"])


@pytest.mark.parametrize(("mark", "separator"), [(",", ","), (",", ";"), (",", "\t"), (".", ";")])
def test_samples_with_thousands_separators_are_refused(mark, separator):
    h.edf("a.edf")
    samples = [f"{cue:,}".replace(",", mark) for cue in h.cues()]
    save("a_events.csv", {"sample": samples, "label": CODES}, sep=separator)
    with pytest.raises(BciexpError, match=r"a_events.csv, line 6: sample is .*thousands"):
        read()


@pytest.mark.parametrize("separator", [",", ";"])
def test_thousands_separators_in_signals_are_read_if_the_table_shows_them(separator):
    grouped = {n: [f"{v:,.0f}" for v in row] for n, row in h.columns(NAMES, offset=1000).items()}
    save("a.csv", h.plain(**grouped), sep=separator)
    np.testing.assert_array_equal(read()[0], 1000 + h.trials())
    save("a.csv", h.plain(**grouped).drop(columns="time"), sep=separator)
    with pytest.raises(BciexpError, match="whether its comma parts thousands or decimals"):
        read(sfreq=128)


def test_three_decimals_after_a_comma_are_decimals_beside_semicolons():
    table = h.plain(**h.columns(NAMES, offset=800.125)).drop(columns="time")
    save("a.csv", table, sep=";", decimal=",")
    np.testing.assert_array_equal(read(sfreq=128)[0], 800.125 + h.trials())


@pytest.mark.parametrize("packing", ["upper case", "lower case", "zip"])
def test_nihon_kohdens_companions_are_read_as_mne_does(packing):
    Path("d").mkdir()
    h.nihon_kohden(
        "d/A.EEG", ["Fz", "Cz", "Pz", "C3"], list(zip(range(1, 21, 2), CODES, strict=True))
    )
    theirs = mne.io.read_raw_nihon("d/A.EEG", preload=True, verbose="error")
    for path in list(Path("d").iterdir()) if packing == "lower case" else ():
        path.rename(path.with_name(path.name.lower()))
    X, y, metadata = read(shutil.make_archive("d", "zip", "d") if packing == "zip" else "d")
    assert (
        metadata.attrs["channels"] == ["Fz", "Cz", "Pz", "C3"] and y.astype(int).tolist() == CODES
    )
    np.testing.assert_allclose(X[0], 1e6 * theirs.get_data("eeg", start=128, stop=256))


@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize(
    ("name", "naming"),
    [("a-epo.fif", "neuromag"), ("a_raw.fif", "neuromag"), ("sub-1/eeg/sub-1_eeg.fif", "bids")],
)
def test_a_split_fif_file_is_one_run(name, naming, is_zipped):
    made = h.raw(names=h.numbered("E", 64))
    if "epo" in name:
        made = mne.Epochs(made, tmin=0, tmax=1.9, baseline=None, preload=True, verbose="error")
    (path := Path("d", name)).parent.mkdir(parents=True)
    made.save(path, split_size="1.5MB", split_naming=naming, fmt="double", verbose="error")
    assert len(list(path.parent.iterdir())) > 2
    root = shutil.make_archive("d", "zip", "d") if is_zipped else "d"
    assert_read(root, names=h.numbered("E", 64))
    assert not warned(root)


@pytest.mark.parametrize("hz", [50.03, 60])
def test_mains_hum_is_named_and_is_no_unit(hz):
    hum = 4000 * np.sin(2 * np.pi * hz * h.clock(128))
    save("d/a.csv", h.plain(**h.columns(NAMES, offset=hum)))
    assert "mains hum of the order of 1 mV" in warned("d") and "unit" not in warned("d")
    assert "unit:" not in draft(Path("d"), {}).text
    np.testing.assert_allclose(read("d")[0][0, 0], (h.eeg()[0] + hum)[131:259])


def test_the_pins_of_a_bank_have_no_position():
    pins = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
    h.edf("a.bdf", h.columns(pins), h.annotations())
    arrays = from_arrays(np.ones((2, 128, 130)), [1, 2], sfreq=128, channels=pins)
    for _, _, metadata in (read(), MotorImagery(band=None).get_data(arrays)):
        channels = metadata.attrs["channels"]
        assert len(channels) == 128 and not metadata.attrs["positions"]
        assert channel_index("C3", channels) is None and channel_index("Pin C3", pins) == 66
    assert read(channels=["C3", "B5"])[2].attrs["channels"] == ["Pin C3", "B5"]
    assert "with no 10-05 position" in told() and not warned()
    ten_ten = [*(f"F{number}" for number in range(1, 13)), "Fz", "C3"]
    h.edf("a.bdf", h.columns(ten_ten), h.annotations())
    assert read()[2].attrs["channels"] == ten_ten
