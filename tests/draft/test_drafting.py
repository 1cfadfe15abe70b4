"""Drafts for a user's folder, and what a run says that it read."""

import os
import pty
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from bciexp.config.experiment_file import load
from bciexp.data import parsed_files
from bciexp.datasets import get_dataset
from bciexp.findings import lines
from bciexp.paradigms import PARADIGMS
from bciexp.paradigms.run_summary import summarise_run
from bciexp.paradigms.trials import KNOWN_ORDER
from tests import headsets as h
from tests.support import BCIEXP, run, spec, write, write_physionet


def drafted(cli, *options, folder="d"):
    Path("experiment.yaml").unlink(missing_ok=True)
    done = cli("init", "--from", folder, *options)
    assert done.returncode == 0, done.stderr
    return load("experiment.yaml", []).values, Path("experiment.yaml").read_text(), done.stderr


def bids_in_value(_):
    h.edf("d/sub-1/eeg/sub-1_task-a_eeg.edf")
    events = {"onset": h.cues() / 128, "duration": 0, "trial_type": "STATUS", "value": h.CODES}
    h.save("d/sub-1/eeg/sub-1_task-a_events.tsv", events, sep="\t")


FOUND = {
    "a.csv": (h.muse, {"channels": [*h.MUSE, "Right AUX"]}),
    "b.csv": (h.unicorn, {"channel_names": ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]}),
    "a_raw.fif": (lambda path: h.raw(scale=1).save(path, verbose=0), {"unit": "uV"}),
    "bids": (bids_in_value, {"event_column": "value"}),
    "graz.csv": (h.openvibe, {"events": {"769": "left_hand", "770": "right_hand"}}),
    "twice.edf": (
        lambda path: h.edf(
            path, h.columns(h.NAMES) | {"Trigger": h.pulses()}, h.annotations(shift=1)
        ),
        {"events": {"1": "1", "2": "2"}},
    ),
}


@pytest.mark.parametrize("name", FOUND)
def test_a_draft_has_what_the_files_need_and_runs(name, cli):
    Path("d").mkdir()
    writer, settings = FOUND[name]
    writer(f"d/{name}")
    values, _, _ = drafted(cli)
    assert {key: values["dataset"][key] for key in settings} == settings
    assert values["paradigm"]["window"] == [0.5, 2]
    assert values["evaluation"] == "within_subject" and "causal" not in values["paradigm"]
    assert (
        run("experiment.yaml", overrides=["controls=false", "pipelines=ts_lr"]).about["n_trials"]
        == 10
    )


def test_the_draft_and_the_run_say_what_was_used_and_what_was_left(cli):
    signals = h.columns(h.NAMES) | {"ECG": h.eeg(count=1)[0]}
    for name in ("P1.edf", "P2.edf", "P2.bdf"):
        h.edf(f"d/{name}", signals, [*h.annotations(), (5, 'go: "now"\x85#')])
    _, text, warnings = drafted(cli)
    done = cli("run", "experiment.yaml", "--out", "out", "--set", "controls=false", "--dry-run")
    results = run("experiment.yaml", overrides=["controls=false", "pipelines=ts_lr"], out="out")
    for said in (text, done.stderr, Path("out/report.html").read_text()):
        assert "P2.bdf (not matched by" in said and "ECG (named like" in said and "now" in said
    assert "P2.bdf" in warnings and results.about["reading"][0] == "Files: 2 (EDF): P1.edf, P2.edf"


def test_init_takes_any_setting_of_the_reader(cli):
    for number, name in enumerate(["10Hz", "12.5Hz"] * 2):
        signals = np.roll(h.eeg(), number, axis=1) / 1000
        h.save(f"d/ann/{name}_{number}.csv", dict(enumerate(signals)), header=False)
    assert "--set sfreq=" in cli("init", "--from", "d").stderr
    settings = [
        "sfreq=128",
        "dataset.unit=mv",
        "channel_names=[O1,Oz,O2,Pz]",
        "pattern={subject}/{label}_{run}.csv",
    ]
    values, _, _ = drafted(cli, *(word for setting in settings for word in ("--set", setting)))
    assert values["dataset"]["unit"] == "mV" and values["dataset"]["every"] == 2
    assert values["paradigm"]["name"] == "ssvep"
    assert (
        run("experiment.yaml", overrides=["controls=false", "pipelines=cca"]).about["n_trials"]
        == 44
    )
    refused = cli("init", "other.yaml", "--from", "d", "--set", "chanels=[a]")
    assert "--set chanels=[a]" in refused.stderr and "Did you mean 'channels'" in refused.stderr


def test_a_mat_file_is_no_published_one_for_its_name(cli):
    Path("d").mkdir()
    h.berlin_mat("d/A.mat")
    assert drafted(cli)[0]["dataset"]["name"] == "files"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dataset": "BNCI2014_001"}, "Did you mean 'moabb:BNCI2014_001'?"),
        ({"pipelines": {"a": ["covariance", "xyzzy"]}}, "The nearest of"),
        ({"dataset": {"name": "physionet", "root": "p", "subjects": "1-5"}}, "--subjects 3-5 "),
    ],
)
def test_messages_name_a_cure_that_exists(changes, message, cli):
    write_physionet("p")
    assert message in cli("run", write(spec(**changes)), "--dry-run", "--offline").stderr


def test_a_choice_in_another_letter_case(cli):
    pipelines = {"a": ["covariance", "csp", {"svm": {"kernel": "RBF"}}]}
    assert cli("run", write(spec(pipelines=pipelines)), "--dry-run").returncode == 0


def test_predict_drops_a_cue_at_the_very_end_and_keeps_the_models_channels(cli):
    from tests.support import fit

    signals = h.columns(h.NAMES) | {"ECG": h.eeg(count=1)[0]}
    h.edf("d/a.edf", signals, h.annotations())
    dataset = {"name": "files", "root": "d", "channels": ["C3", "C4", "ECG"]}
    fit(spec(dataset=dataset, evaluation="within_subject"), "ts_lr").save("m.model")
    h.edf("new.edf", signals, [*h.annotations(), (h.SECONDS * 128 - 9, 1)])
    done = cli("predict", "m.model", "new.edf", "--out", "labels.csv")
    assert "cue at 21.9297 s gets no label" in done.stderr
    assert len(Path("labels.csv").read_text().splitlines()) == 11


def test_a_muse_headband(muse, cli):
    values, _, _ = drafted(cli, folder=muse / "ssvep")
    assert values["dataset"]["events"] == {"1": "30Hz", "2": "20Hz"}
    paradigm = {"name": "ssvep", "window": [0, 3], "causal": False}
    results = run(values | {"paradigm": paradigm, "pipelines": ["cca"], "controls": False})
    predictions = results.predictions
    assert (predictions["subject"].nunique(), predictions["run"].nunique(), len(predictions)) == (
        1,
        6,
        192,
    )
    np.testing.assert_allclose(results.summary["accuracy"], 0.95, atol=0.02)
    assert not results.notes and results.about["reading"][3].startswith("5 trials of 197 dropped")


@pytest.mark.parametrize("name", ["bcic3_4b", "bcic3_4c"])
def test_datasets_that_share_a_training_file_are_told_apart(cli, stand_in, name):
    values, _, warned = drafted(cli, folder=stand_in(name))
    assert values["dataset"]["name"] == name
    assert not warned


def test_a_draft_names_the_other_dataset_in_its_folder(cli, stand_in):
    values, text, warned = drafted(cli, folder=stand_in("mtc_aic3_mi"))
    assert values["dataset"]["name"] == "mtc_aic3_mi"
    assert "also holds mtc_aic3_ssvep" in text
    assert "also holds mtc_aic3_ssvep" in warned


@pytest.mark.parametrize(("seconds", "window"), [(2, [0.5, 1.5]), (1.25, [0, 0.75])])
def test_a_draft_of_cut_trials_starts_after_the_cue_if_they_are_long_enough(cli, seconds, window):
    Path("d").mkdir()
    X = np.random.default_rng(0).normal(0, 10, (10, 3, round(100 * seconds)))
    np.savez("d/a.npz", X=X, y=h.CODES, sfreq=100, tmin=-0.5)
    assert drafted(cli)[0]["paradigm"]["window"] == window


def test_a_draft_invents_no_subject_and_says_which_names_it_took_for_people(cli):
    for number in (1, 2, 3):
        h.edf(f"d/eeg{number}.edf", notes=h.annotations())
    values, text, warned = drafted(cli)
    assert values["dataset"]["pattern"] == "eeg{run}.edf" and "loso" not in text
    assert "nothing says whose the 3 files are" in warned and "eeg{subject}.edf" in warned
    for name in ("ann", "bob"):
        h.edf(f"e/{name}/eeg.edf", notes=h.annotations())
    assert "ann, bob are taken for the names of people" in drafted(cli, folder="e")[2]


@pytest.mark.parametrize("name", ["physionet", "kalunga2016", "graz2b", "muse/ssvep", "muse/p300"])
def test_real_recordings_are_read_without_a_warning(name, physionet, cli):
    if not (folder := physionet.parent / name).exists():
        pytest.skip(f"BCIEXP_TEST_DATA has no {name}")
    values, _, warned = drafted(cli, folder=folder)
    assert not warned
    kind = values["dataset"].pop("name")
    for settings in [values["dataset"], *([{"root": folder}] if kind == "files" else [])]:
        dataset = get_dataset(kind, **settings)
        section = dict(values.get("paradigm", {}))
        if "events" not in settings:
            section.pop("classes", None)
        paradigm = PARADIGMS[section.pop("name", dataset.paradigm)](**section).resolved(dataset)
        runs = paradigm.runs(dataset, dataset.subjects())
        summaries = [summarise_run(dataset, run) for run in runs]
        trials = paradigm.trials(dataset, summaries, [paradigm.window])
        assert not lines(trials.findings, "warning")
        assert lines(trials.findings, "remark")[0].startswith("Files: ")
        assert set(trials.table[KNOWN_ORDER]) == {"subject"}


def write_arrays():
    Path("d").mkdir()
    np.save("d/X.npy", h.trials().reshape(5, 2, 4, 128))


def test_one_error_gives_every_setting_that_the_files_leave_open(cli):
    write_arrays()
    refused = cli("init", "--from", "d")
    assert refused.returncode == 2 and not Path("experiment.yaml").exists()
    flags = shlex.split(refused.stderr.partition("as in: ")[2])
    assert [flag.partition("=")[0] for flag in flags[1::2]] == ["sfreq", "axes"]
    assert drafted(cli, *flags)[0]["dataset"]["sfreq"] == 250


def test_a_terminal_is_asked_with_a_default():
    write_arrays()
    ours, theirs = pty.openpty()
    os.write(ours, b"128\n\n")
    subprocess.run(
        [*BCIEXP, "init", "--from", "d"],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        timeout=100,
        check=True,
    )
    assert b"sfreq [250]" in os.read(ours, 9999)
    dataset = load("experiment.yaml", []).values["dataset"]
    assert dataset["sfreq"] == 128 and len(dataset["axes"]) == 4
    for end in (ours, theirs):
        os.close(end)


@pytest.fixture
def parsed(monkeypatch):
    """The names of the files that are parsed, each time that they are."""
    names, parse = [], parsed_files.parse
    monkeypatch.setattr(
        parsed_files, "parse", lambda file, *a: names.append(file.name) or parse(file, *a)
    )
    return names


def test_a_draft_and_a_refusal_look_at_few_files(cli, parsed):
    for number in range(100):
        h.save(f"d/{['left', 'right'][number % 2]}/{number}.csv", np.roll(h.trials()[0], number).T)
    assert "--set sfreq=" in cli("init", "--from", "d").stderr
    parsed.clear()
    drafted(cli, "--set", "sfreq=128")
    assert len(parsed) == len(set(parsed)) == 32
    parsed.clear()
    assert (
        "states no sampling rate"
        in cli("run", "experiment.yaml", "--set", "dataset.sfreq=null").stderr
    )
    assert len(parsed) <= 3


@pytest.mark.parametrize("is_drafted", [True, False])
def test_a_cold_launch_parses_each_recording_once(cli, parsed, is_drafted):
    names = [f"P{subject}_run{number}.csv" for subject in (1, 2) for number in (1, 2)]
    for shift, name in enumerate(names):
        h.save(f"d/{name}", h.plain(C3=np.roll(h.eeg()[0], shift)))
    bare = spec(dataset={"name": "files", "root": "d"})
    experiment = drafted(cli)[0] if is_drafted else bare
    parsed.clear()
    run(experiment | {"pipelines": ["csp_lda", "fbcsp_lda"]})
    assert sorted(parsed) == names


def test_logs_results_and_damaged_files_are_not_the_recordings(cli):
    Path("d").mkdir()
    for subject in (1, 2, 3):
        h.xdf(f"d/P{subject}.xdf")
        rng = np.random.default_rng(subject)
        log = {"trials.thisN": range(90), "key_resp.rt": rng.random(90), "participant": "x"}
        h.save(
            f"d/P{subject}_task.csv", log | {"expName": "task", "frameRate": 60.1, "key": "left"}
        )
    Path("d/P3.xdf").write_bytes(Path("d/P3.xdf").read_bytes()[:9000])
    run(spec(), out="d/mine")
    values, _, warned = drafted(cli)
    assert values["dataset"]["pattern"] == "P{subject}.xdf" and "P3.xdf is cut off" in warned
    assert values["dataset"]["exclude"] == ["P3.xdf"]


@pytest.mark.parametrize("classes", [("badminton", "tennis"), ("bad", "good"), ("go", "stop")])
def test_classes_that_sound_like_something_else(cli, classes):
    h.edf("d/a.edf", notes=h.annotations([classes[code - 1] for code in h.CODES]))
    assert tuple(drafted(cli)[0]["dataset"]["events"]) == classes
    assert len(h.read("d")[1]) == 10


def test_folders_that_may_be_people_are_not_taken_for_classes_unasked(cli):
    for name in ("ann", "bob"):
        for number in (1, 2):
            h.edf(f"d/{name}/{number}.edf")
    assert "but the paths have ann, bob" in cli("init", "--from", "d").stderr


def test_the_path_gives_the_class_if_the_markers_only_frame_each_file(cli):
    for number in range(6):
        h.edf(f"d/{['left', 'right'][number % 2]}_{number}.edf", notes=[(128, 1), (900, 2)])
    dataset = drafted(cli)[0]["dataset"]
    assert (dataset["pattern"], dataset["cue"]) == ("{label}_{run}.edf", ["1"])


def test_a_subject_who_lacks_a_class_is_left_out_unless_others_are_chosen(cli):
    for subject, codes in enumerate([h.CODES, h.CODES[::-1], [1] * 10], 1):
        h.edf(f"d/P{subject}.edf", notes=h.annotations(codes))
    values, _, warned = drafted(cli)
    assert values["dataset"]["subjects"] == [1, 2] and "subject 3 lacks a class" in warned
    values, _, warned = drafted(cli, "--set", "subjects=2")
    assert values["dataset"]["subjects"] == 2 and not warned


def test_a_table_that_names_each_file_gives_its_class(cli):
    for number, trial in enumerate(h.trials()):
        h.save(f"d/trials/t{number}.csv", dict(zip(h.NAMES, trial, strict=True)))
    names = [f"trials/t{number}.csv" for number in range(10)]
    h.save("d/labels.csv", {"file": names, "label": h.CODES})
    dataset = drafted(cli, "--set", "sfreq=128")[0]["dataset"]
    assert dataset.pop("name") == "files" and dataset["events_file"] == "labels.csv"
    h.assert_read(settings={key: dataset[key] for key in dataset.keys() - {"root"}}, root="d")


def test_files_without_classes_are_refused_with_the_ways_to_name_them(cli):
    h.edf("d/a.edf", notes=h.annotations(["beep"] * 10))
    refused = cli("init", "--from", "d").stderr
    assert "a.edf has 4 channels of 22 s" in refused and "beep × 10" in refused
    assert "--set events_file=" in refused


SIDES = ["left", "right"] * 6
TRIALS = 128 * (2 + 7 * np.arange(12))


def write_long(path, notes=()):
    noise = np.random.default_rng(len(path)).normal(0, 20, (4, 128 * 90)).round()
    h.edf(path, dict(zip(h.NAMES, noise, strict=True)), notes)


def with_feedback():
    feedback = zip(TRIALS + 3 * 128, ["hit", "hit", "miss"] * 4, strict=True)
    write_long("d/a.edf", [*zip(TRIALS, SIDES, strict=True), *feedback])


def with_classes_in_paths():
    for name in ("left_1", "left_2", "right_1", "right_2"):
        write_long(
            f"d/{name}.edf",
            [(at + lag, code) for at in TRIALS for lag, code in [(0, "cue"), (384, "end")]],
        )


def with_a_log():
    write_long("d/a.edf")
    h.save("d/a_log.csv", {"cue_onset": TRIALS / 128, "end_time": TRIALS / 128 + 3, "label": SIDES})


def with_counted_codes():
    notes = [
        (at, f"Trial {n}: {side}") for n, (at, side) in enumerate(zip(TRIALS, SIDES, strict=True))
    ]
    write_long("d/a.edf", [*notes, *((at + 384, "end") for at in TRIALS)])


@pytest.mark.parametrize(
    "write", [with_feedback, with_classes_in_paths, with_a_log, with_counted_codes]
)
def test_a_window_ends_with_the_task(cli, write):
    write()
    values = drafted(cli)[0]
    assert values["paradigm"]["window"] == [0.5, 3]
    assert list(values["dataset"]["events"].values()) == ["left", "right"]


def test_flashes_whose_codes_say_which_are_targets(cli):
    rows = np.random.default_rng(0).integers(6, size=(300, 2))
    codes = [f"row{row}_{'non' * int(row != wanted)}target" for row, wanted in rows]
    write_long("d/a.edf", zip(128 + 32 * np.arange(300), codes, strict=True))
    values = drafted(cli)[0]
    assert values["paradigm"]["classes"] == ["nontarget", "target"]
    assert values["dataset"]["events"].keys() == set(codes)


def test_events_that_no_file_has_are_refused_with_those_that_it_has(cli):
    h.edf("d/a.edf", notes=h.annotations())
    assert "1 × 5, 2 × 5" in cli("init", "--from", "d", "--set", "events={foo: a, bar: b}").stderr


@pytest.mark.parametrize(("duration", "every"), [(4, None), (10, None), (14, 2)])
def test_only_a_class_that_lasts_until_the_next_is_cut_into_trials(cli, duration, every):
    write_long("d/a.edf")
    h.save("d/a_events.csv", {"onset": range(2, 86, 14), "duration": duration, "label": SIDES[:6]})
    assert drafted(cli)[0]["dataset"].get("every") == every


@pytest.mark.parametrize(
    ("column", "ticks", "duration", "every"),
    [
        ("onset", 1, 4, None),
        ("onset", 1, 14, 2),
        ("onset_ms", 1000, 4, None),
        ("sample", 128, 4, None),
    ],
)
def test_an_end_column_is_not_taken_for_seconds_beside_other_units(
    cli, column, ticks, duration, every
):
    write_long("d/a.edf")
    onsets = np.arange(2, 86, 14)
    times = {column: onsets * ticks, "end": (onsets + duration) * ticks}
    h.save("d/a_events.csv", {**times, "label": SIDES[:6]})
    assert drafted(cli)[0]["dataset"].get("every") == every


def test_numbers_before_hz_in_a_path_are_flickers(cli):
    for name in ("10Hz_1", "10Hz_2", "12Hz_1", "12Hz_2"):
        write_long(f"d/{name}.edf")
    values = drafted(cli)[0]
    assert values["dataset"]["events"] == {"10": "10Hz", "12": "12Hz"}
    assert values["paradigm"]["name"] == "ssvep"
