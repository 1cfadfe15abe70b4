"""Which files, channels and events are taken, and that all else is told."""

import shutil
import unicodedata
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from bciexp import BciexpError
from bciexp.data.triggers import trigger_events
from bciexp.datasets import from_arrays, get_dataset
from bciexp.datasets.pattern_guessing import guessed
from bciexp.paradigms import MotorImagery
from tests import headsets as h
from tests.headsets import (
    CODES,
    NAMES,
    assert_read,
    columns,
    edf,
    plain,
    pulses,
    read,
    save,
    told,
    trials_of,
    warned,
)
from tests.support import fit, run, spec, write

NOISE = h.eeg(count=1)[0]
SIDES = ["left", "right"]
WORDS = [SIDES[code - 1] for code in CODES]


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
    found = [(own.sample, own.code) for own in events if not own.why_no_class]
    assert [code for _, code in found] == list(map(str, codes))
    assert {sample % 208 for sample, _ in found} <= {200, 201}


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


def test_a_cue_stored_twice_is_one_trial():
    edf("a.edf", columns(NAMES) | {"Trigger": np.roll(pulses(), 2)}, h.annotations())
    assert_read()
    assert "(a second copy of a cue)" in trials_of().account[2]
    edf("a.edf", columns(NAMES) | {"Trigger": np.roll(pulses(), 2)}, h.annotations(WORDS))
    assert_read(labels=SIDES)
    assert_read(labels=SIDES, events={1: "left", 2: "right", "left": "left", "right": "right"})


def test_a_persons_button_adds_no_trials_but_a_line_for_each_class_does():
    presses = np.roll(pulses(codes=[1] * 10), 60) + np.roll(pulses(codes=[1] * 10), 90)
    edf("a.edf", columns(NAMES) | {"Event": presses}, h.annotations())
    assert_read()
    assert_read(events={1: "1", 2: "2"})
    assert "the events in Event are not read" in told()
    lines = [pulses() * (pulses() == code) for code in (1, 2)]
    info = mne.create_info([*NAMES, "STI 1", "STI 2"], 128, ["eeg"] * 4 + ["stim"] * 2)
    made = mne.io.RawArray(np.vstack([h.eeg() * 1e-6, *lines]), info, verbose=0)
    made.save("after_ica.fif", verbose="error")  # a recording, though named like MNE's ICA
    assert_read("after_ica.fif", atol=1e-4)


def test_a_trigger_input_full_of_noise_gives_no_events():
    edf("a.bdf", columns(NAMES) | {"Trigger": 500 + NOISE}, h.annotations())
    assert_read()
    assert "Trigger holds noise" in told()


def test_the_graz_codes():
    others = [*h.annotations([768] * 10, -99), (500, 1023), (900, 32766), (20, 276)]
    names = ["EEG:C3", "EEG:Cz", "EEG.C4", "EOG:ch01"]
    h.gdf("a.gdf", [*h.annotations(np.add(CODES, 768)), *others], names)
    _, y, metadata = read(bad_trials="keep")
    assert (
        y.tolist() == [str(768 + code) for code in CODES]
        and metadata.attrs["channels"] == NAMES[:3]
    )
    assert "768 × 10 (the start of a trial)" in trials_of().account[2]
    assert "1 trial left out, marked as rejected: a.gdf (cue at 3.02 s)" in told()
    assert "at 7.0 s (a pause)" in told() and len(read()[1]) == 8
    assert set(read(events={768: "start", 769: "left"})[1]) == {"start", "left"}
    assert read(channels=["EEG:C3"])[0].shape[1] == 1


def test_one_marker_in_any_case_and_unicode_form():
    forms = [
        unicodedata.normalize(form, word)
        for form in ("NFC", "NFD")
        for word in ("Öffnen", "öffnen")
    ]
    edf(
        "a.edf",
        notes=h.annotations([forms[n % 4] if c == 1 else "zu" for n, c in enumerate(CODES)]),
    )
    assert_read(labels=["öffnen", "zu"])
    assert_read(events={forms[2]: "1", "ZU": "2"})


IMPOSTORS = {
    "steps": 10 * pulses(width=100),
    "a noisy pulse": 900 * pulses(width=20) + NOISE,
    "a counter": np.arange(len(NOISE)) % 256,
    "flags": (NOISE > 0) * 1.0,
}


@pytest.mark.parametrize("kind", IMPOSTORS)
def test_what_does_not_look_like_eeg_is_left_out_whatever_its_name(kind):
    names = ["ch1", "ch2", "ch3", "ch4"]
    edf("a.edf", columns(names) | {"extra input": IMPOSTORS[kind]}, h.annotations())
    assert_read(names=names)
    assert "Left out: extra input (it " in told() and not warned()
    listed = trials_of(channels=[*names, "extra input"])
    assert "extra input (it " in listed.remarks[-1] and not listed.notes
    edf("a.edf", columns(names) | {"ch5": IMPOSTORS[kind]}, h.annotations())
    if kind == "flags":  # an electrode, too, may be coarse
        assert "used, but perhaps no EEG: ch5 (it " in warned()
    else:
        assert "Left out: ch5 (it " in told()


def test_a_failed_electrode_and_blinks_stay():
    blinks = np.convolve(pulses() > 0, 400 * np.hanning(40), "same")
    signals = columns(NAMES) | {
        "Fp1": NOISE / 10 + blinks,
        "O1": np.where(h.clock(128) > 9, 999, NOISE),
    }
    edf("a.edf", signals | {"O2": 0 * NOISE}, h.annotations())
    assert read()[2].attrs["channels"] == [*NAMES, "Fp1", "O1", "O2"]
    assert "no EEG: O1 (it is stuck" in warned() and "flat channels: O2" in told()


def test_channels_are_left_out_by_name_type_unit_and_rate():
    more = dict.fromkeys(["Light", "Left EOG", "EXG1", "LACC1", "Belt"], NOISE) | {
        "Slow": NOISE[:22]
    }
    edf("a.edf", columns(NAMES) | more, h.annotations(), {"Slow": 1}, {"Belt": "mm"})
    assert read()[2].attrs["channels"] == [*NAMES, "LACC1"]
    for text in ("Light (named", "EXG1 (named", "Belt (in mm", "Slow (sampled"):
        assert text in told()
    assert "Left EOG (EOG, for the controls)" in trials_of().account[1]
    edf("a.edf", columns(names := ["ExG1", "ExG2", "ExG3", "ExG4"]), h.annotations())
    assert_read(names=names)


def test_an_electrode_is_found_beside_its_reference():
    edf("a.edf", columns([f"EEG {name}-Fz" for name in NAMES]), h.annotations())
    assert_read(names=[f"{name}-Fz" for name in NAMES])
    assert_read(channels=NAMES)
    with pytest.raises(BciexpError, match="no channel named 'C3-C4'"):
        read(channels=["C3-C4"])


def test_arrays_with_a_label_among_their_channels_get_a_warning(caplog):
    X = h.trials()
    X[:, 3] = np.array(CODES)[:, None]
    MotorImagery(band=None).get_data(from_arrays(X * 1e-6, CODES, sfreq=128))
    assert "no EEG: Ch4 (it moves in steps" in caplog.text and "likely in V" in caplog.text


def test_an_impossible_size_is_told_and_the_unit_mends_it():
    h.raw(scale=1).save("a_raw.fif", verbose=0)
    assert "of the order of 10 V" in warned() and "set `unit: uV`" in warned()
    assert_read(unit="uV")
    signals = h.eeg()
    signals[2, 700:] += 9000
    edf("b.edf", dict(zip(NAMES, signals, strict=True)), h.annotations())
    assert "at 5.5 s (9.1 mV on C4). Trials with one inside: 1" in warned("b.edf")


def test_bad_channels_are_dropped_or_interpolated_as_mne_does():
    names = ["Fz", "C3", "Cz", "C4", "Pz", "F3", "P4", "Oz"]
    made = h.raw(names=names)
    made.info["bads"] = ["Cz"]
    made.save("a_raw.fif", fmt="double", verbose=0)
    assert "Cz (marked as bad)" in trials_of().account[1] and not warned()
    assert read()[0].shape[1] == 7 == read(channels=names, bad_channels="drop")[0].shape[1]
    assert read(bad_channels="keep")[0].shape[1] == 8 == read(channels=names)[0].shape[1]
    made.set_montage("colin27_1005").interpolate_bads(origin=(0, 0.013, 0.046), verbose=0)
    theirs = np.stack([1e6 * made.get_data(start=cue, stop=cue + 128) for cue in h.cues()])
    np.testing.assert_allclose(read(bad_channels="interpolate")[0], theirs, atol=1e-6)


def test_bids_sidecars_are_inherited_and_the_nearest_counts():
    for subject in ("01", "02"):
        edf(
            f"b/sub-{subject}/eeg/sub-{subject}_task-mi_eeg.edf",
            columns(NAMES) | {"EEG X1": NOISE, "A9-REF": NOISE},
        )
    kinds = {"name": [*NAMES, "EEG X1", "A9-REF"], "type": ["n/a"] * 4 + ["ECG", "MISC"]}
    save("b/task-mi_channels.tsv", kinds, sep="\t")
    events = {"onset": h.cues() / 128, "duration": 0, "trial_type": "n/a", "value": CODES}
    save("b/task-mi_events.tsv", events, sep="\t")
    save("b/task-rest_events.tsv", events | {"value": 7}, sep="\t")
    save("b/sub-02/sub-02_task-mi_events.tsv", events | {"trial_type": WORDS}, sep="\t")
    assert_read("b/sub-01")
    assert_read("b/sub-02", labels=SIDES)
    assert "X1 (of the type ECG in channels.tsv)" in told("b/sub-01")
    Path("b/sub-02/eeg/sub-02_task-mi_events.tsv").write_text("onset\tduration\ttrial_type\n")
    with pytest.raises(BciexpError, match="have no events"):
        read("b/sub-02")
    shutil.make_archive("b", "zip", "b")
    assert_read("b.zip", pattern="sub-01/**/*.edf")


@pytest.mark.parametrize(
    "times",
    [
        {"onset": h.cues() / 128},
        {"onset_ms": h.cues() / 0.128},
        {"sample": h.cues()},
        {"latency": h.cues() + 1},
        {"timestamp": h.UNIX + h.cues() / 128},
    ],
    ids=lambda times: next(iter(times)),
)
def test_a_separate_events_file(times):
    save("P1/eeg.csv", plain(time=h.clock(128, h.UNIX)).drop(columns="marker"))
    save("logs/1.CSV", times | {"Side": WORDS}, sep=";")
    settings = {"pattern": "P{subject}/*.csv", "events_file": "logs/{subject}.csv"}
    assert_read(labels=SIDES, **settings)
    assert not warned(**settings)


def test_events_files_of_mne_and_those_that_do_not_fit():
    made = mne.io.RawArray(h.eeg() * 1e-6, mne.create_info(NAMES, 128, "eeg"), 500, verbose=0)
    made.save("a_raw.fif", verbose=0)
    mne.write_events("a_raw-eve.fif", np.column_stack([h.cues() + 500, [0] * 10, CODES]))
    assert_read(atol=1e-4)
    made.set_annotations(mne.Annotations([0], 0, "start")).save(
        "a_raw.fif", overwrite=True, verbose=0
    )
    assert_read(events={1: "1", 2: "2"}, atol=1e-4)
    with pytest.raises(BciexpError, match=r"no events file a_raw.log"):
        read(events_file="{stem}.log")
    save("a_raw.log", {"onset": h.cues(), "label": CODES})
    with pytest.raises(BciexpError, match=r"most of its events outside.*`sample`"):
        read(events_file="{stem}.log")


def write_trial_files():
    for index, (trial, side) in enumerate(zip(h.trials(), WORDS, strict=True)):
        save(
            f"d/{side}/take{index}.csv",
            {"t": np.arange(128) / 128, **dict(zip(NAMES, trial, strict=True))},
        )


def test_the_class_in_a_path():
    write_trial_files()
    assert_read("d", labels=SIDES, pattern="{label}/*.csv")
    assert_read("d", pattern="{label}/take{run}.csv", events={"Left": "1", "right": "2"})
    for side in SIDES:
        save(f"e/{side}.csv", plain())
    X, y, _ = read("e", pattern="{label}.csv", cue=[2])
    assert (
        y.tolist() == ["left"] * 5 + ["right"] * 5
        and (X[:5] == h.trials()[np.equal(CODES, 2)]).all()
    )
    assert "its events 1 are not used" in told("e", pattern="{label}.csv", cue=[2])
    assert len(read("e", pattern="{label}.csv", every=2)[1]) == 22


def test_a_model_of_trial_files_labels_a_new_one(cli):
    write_trial_files()
    assert cli("init", "--from", "d").returncode == 0
    fit("experiment.yaml", "ts_lr").save("m.model")
    shutil.copy("d/left/take0.csv", "new.csv")
    for source, count in (("new.csv", 1), ("d", 10)):
        assert cli("predict", "m.model", source, "--out", "labels.csv").returncode == 0
        assert len(pd.read_csv("labels.csv")) == count


@pytest.mark.parametrize(("rule", "count"), [({"cue": [2]}, 5), ({"every": 2}, 11), ({}, 1)])
def test_a_model_cuts_a_new_file_as_those_of_its_training(rule, count, cli):
    for index in range(6):
        save(f"d/{SIDES[index % 2]}{index}.csv", plain(C3=np.roll(NOISE, index)))
    dataset = {"name": "files", "root": "d", "pattern": "{label}{run}.csv", **rule}
    fit(spec(dataset=dataset), "ts_lr").save("m.model")
    save("new/x.csv", plain())
    assert cli("predict", "m.model", "new", "--out", "labels.csv").returncode == 0
    assert len(pd.read_csv("labels.csv")) == count


def test_a_model_warns_of_its_rate_only_for_files_that_give_none(cli):
    save("d/a.csv", plain().drop(columns="time"))
    fit(spec(dataset={"name": "files", "root": "d", "sfreq": 128}), "ts_lr").save("m.model")
    edf("states/a.edf", columns(NAMES) | {"Status": pulses(128)})
    save("titled/a.csv", plain().drop(columns="time"), "# Sampling rate: 128\n")
    save("timed/a.csv", plain())
    for name in "ab":
        save(f"bare/{name}.csv", plain().drop(columns="time"))

    def n_warnings(*arguments):
        done = cli("predict", "m.model", *arguments, "--out", "labels.csv")
        assert done.returncode == 0, done.stderr
        return " ".join(done.stderr.split()).count("give no rate are taken to be at 128 Hz")

    assert [n_warnings(name) for name in ("states", "titled", "timed", "bare")] == [0, 0, 0, 1]
    assert n_warnings("bare", "--set", "sfreq=128") == 0


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("own", [{}, {"sfreq": 128}])
def test_a_reading_says_whether_the_rate_is_only_the_settings(suffix, own):
    arrays = {"X": np.random.default_rng(0).normal(0, 10, (6, 3, 256)), "y": [1, 2] * 3, **own}
    if suffix == "mat":
        savemat("a.mat", arrays)
    else:
        np.savez("a.npz", **arrays)
    files = get_dataset("files", root=".", sfreq=128)
    assert files.read(files.runs(1, ())[0]).reading.is_rate_assumed == (not own)


def test_files_that_are_left_out_are_named():
    for name in ("P1.edf", "P2.edf", "Try.edf"):
        edf(name, notes=h.annotations())
    edf("P3.edf", notes=h.annotations(["x"] * 10))
    for name in ("P1.ov", "README.txt", "photo.png"):
        Path(name).write_text("x")
    dataset = h.files(pattern="P{subject}.edf", events={1: "a", 2: "b"})
    assert not dataset.notes([1])
    assert dataset.remarks([1]) == [
        "2 files left out: P1.ov (in no format that is read); Try.edf (not matched by `pattern`)"
    ]
    assert "P3.edf: left out, for none of its events is a class" in told(
        pattern="P*.edf", events={1: "a", 2: "b"}
    )


def test_a_mat_or_xdf_file_beside_the_recordings_changes_nothing():
    save("a.csv", plain())
    h.xdf("a.xdf")
    h.mat("results.mat", accuracy=1.0)
    assert h.files().subjects() == [1]
    assert_read(pattern="*")
    assert "a.xdf, results.mat (no recording, or of another format" in warned()


@pytest.mark.parametrize(
    ("paths", "pattern"),
    [
        ("rec_2021-05-06-09.15.00 rec_2021-05-06-10.20.30", "rec_*"),
        ("record-[2012.07.06-19.02.16] record-[2012.07.07-19.06.14]", "record-[*]"),
        ("1609459200 1609459900", "*"),
        ("ann_20210304_101112 bob_20210304_111112", "{subject}_*"),
        ("subject1/session1/10.15 subject1/session1/11.30", "subject{subject}/session{session}/*"),
        ("subject1/data_1 subject2/data_1 subject2/recording_2.csv", "subject{subject}/*_*"),
        ("P1/a P2/x/b", "P{subject}/**/*"),
        ("B0101T B0102T B0204E", "B{subject}0{session}?"),
        ("RAW_2024-03-01_10-00-00_0 RAW_2024-03-01_10-00-00_1", "RAW_*_{run}"),
        ("run1 run2", "run{run}"),
        ("eeg1 eeg2 eeg3", "eeg{run}"),
        ("01/1 01/2 02/1", "{session}/{run}"),
        ("calibration online", "{run}"),
        ("Train/rec1 Train/rec2 Test/rec1", "{session}/rec{run}"),
        ("pre/a post/x/b", "{session}/**/*"),
        ("cond_jumpy_1 cond_calm_1", "cond_{session}_1"),
        ("ann/1 ann/2 bob/1", "{subject}/{run}"),
        ("mi2_ann_raw mi2_bob_raw mi2_eve_raw try1_x", "mi2_{subject}_raw"),
    ],
)
def test_a_guessed_pattern_takes_only_a_name_or_an_announced_id_for_a_subject(paths, pattern):
    assert guessed([f"{path}.csv" for path in paths.split()]) == f"{pattern}.csv"


def test_a_trial_that_runs_off_is_dropped_for_all_pipelines(cli):
    edf("d/a.edf", notes=[*h.annotations(), (h.SECONDS * 128 - 70, 1)])
    dataset = {"name": "files", "root": "d"}
    pipelines = {
        "short": {"preset": "ts_lr", "window": [0, 0.5]},
        "long": {"preset": "ts_lr", "window": [0, 1]},
    }
    experiment = spec(
        dataset=dataset, pipelines=pipelines, evaluation={"name": "within_subject", "folds": 2}
    )
    results = run(experiment)
    assert (
        results.predictions.groupby("pipeline")["trial"].agg(sorted).tolist()
        == [[*range(1, 11)]] * 2
    )
    assert "1 trial of 11 dropped" in (line := results.about["reading"][3])
    assert "a.edf (cue at 21.45 s" in line
    alone = run(experiment | {"pipelines": {"short": pipelines["short"]}})
    assert len(alone.predictions) == 11 and not alone.about["n_reused"]
    refused = cli("run", write(experiment), "--dry-run", "--set", "pipelines.long.window=[0, 6]")
    assert refused.returncode == 2 and "for 3 of 11 trials, too many to drop" in refused.stderr


def test_trials_as_mnes_epochs():
    edf("a.edf", notes=h.annotations(WORDS))
    epochs = MotorImagery(band=None, window=(-0.25, 1)).get_epochs(h.files())
    np.testing.assert_allclose(epochs["left"].get_data(), 1e-6 * h.trials(32)[np.equal(CODES, 1)])
    assert epochs.tmin == -0.25 and epochs.metadata["label"].tolist() == WORDS
    assert epochs.get_montage().get_positions()["ch_pos"]["C3"][0] < -0.05
