"""`bciexp inspect`: its numbers, that each planted fault is named, and its page."""

import re
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest

from bciexp.data.recording import Recording
from bciexp.datasets import from_arrays, get_dataset
from bciexp.inspection.diagnosis import diagnose
from bciexp.inspection.overview import Overview
from bciexp.inspection.signal_figures import first_stretch
from bciexp.inspection.subject import mapped_channels, shown_trials, summarise_subject
from bciexp.paradigms import SSVEP, MotorImagery
from bciexp.paradigms.run_summary import summarise_run
from tests import headsets as h
from tests.support import Recordings, spec, write

CHANNELS, CUES = ["C3", "Cz", "C4", "Oz"], 300 + 500 * np.arange(40)
TIMES = np.arange(300) / 100


def planted(classes):
    """A cue evokes a wave at Cz. A hand halves the other side's rhythm, and a flicker is at Oz."""
    rng = np.random.default_rng(0)
    signals, labels = rng.normal(0, 10, (4, 20_500)), rng.permutation(classes * 20).tolist()
    rhythm = 20 * np.sin(2 * np.pi * 11.3 * np.arange(20_500) / 100 + rng.uniform(0, 6, (2, 1)))
    for cue, label in zip(CUES, labels, strict=True):
        signals[1, cue : cue + 300] += 25 * np.exp(-(((TIMES - 0.3) / 0.05) ** 2))
        if label[0].isdigit():
            signals[3, cue : cue + 300] += 5 * np.sin(2 * np.pi * float(label) * TIMES)
        else:
            rhythm[int(label == "left_hand"), cue + 50 : cue + 300] /= 2
    signals[[0, 2]] += rhythm
    return Recording(signals, 100, CHANNELS, CUES.tolist(), labels)


HANDS, FLICKERS = ["left_hand", "right_hand"], ["15", "21"]


def overview_of(dataset, paradigm, subjects=None):
    paradigm = paradigm.resolved(dataset)
    runs = paradigm.runs(dataset, subjects or dataset.subjects())
    trials = paradigm.trials(dataset, [summarise_run(dataset, run) for run in runs])
    shown = shown_trials(trials, paradigm.window)
    return Overview(shown, [summarise_subject(shown, subject) for subject in trials.rows])


def looked_at(*recordings):
    dataset = Recordings({(n, 1, 1): own for n, own in enumerate(recordings, 1)})
    dataset.classes = sorted(set(recordings[0].labels))
    paradigm = SSVEP if dataset.classes == FLICKERS else MotorImagery
    return overview_of(dataset, paradigm(window=(0, 3)))


def alarms(overview):
    return {f.place[0]: f.text for f in diagnose(overview) if f.level == "warning"}


def swapped(own):
    first, second = sorted(set(own.labels))
    return replace(own, labels=[first if label == second else second for label in own.labels])


def with_flat(own):
    return replace(own, signals=own.signals * np.array([[1], [1], [1], [0]]))


@pytest.mark.parametrize(
    ("classes", "fault", "topic", "text"),
    [
        (HANDS, lambda own: replace(own, signals=own.signals * 1e3), "Unit", "the unit is wrong"),
        (HANDS, lambda own: replace(own, cues=CUES + 100), "Cue time", "0.70 s before the cue"),
        (HANDS, lambda own: replace(own, cues=CUES - 150), "Cue time", "1.80 s after the cue"),
        (HANDS, swapped, "Labels", "on its own side"),
        (FLICKERS, swapped, "Labels", "15 peaks at 21 Hz and 21 peaks at 15 Hz"),
        (FLICKERS, lambda own: replace(own, sfreq=110), "Labels", "no clear peak"),
        (HANDS, with_flat, "Channels", "Oz"),
    ],
)
def test_a_planted_fault_is_named_and_nothing_else(classes, fault, topic, text):
    found = alarms(looked_at(fault(planted(classes))))
    assert list(found) == [topic] and text in found[topic]


@pytest.mark.parametrize("classes", [HANDS, FLICKERS])
def test_sound_data_raises_no_alarm_but_one_swapped_subject_does(classes):
    own = planted(classes)
    assert not alarms(looked_at(own))
    assert "In subject 3" in alarms(looked_at(own, own, swapped(own)))["Labels"]


def test_the_erd_map_is_mnes():
    own = planted(HANDS)
    rhythms = looked_at(own).rhythms[1]
    chosen = CUES[np.equal(own.labels, "left_hand")]
    trials = np.stack([own.signals[2:3, cue - 150 : cue + 450] for cue in chosen])
    power = mne.time_frequency.tfr_array_morlet(trials, 100, [12.0], 6, output="power", verbose=0)
    theirs = np.log(power[:, 0, 0, 25:-25:5]).mean(axis=0)
    np.testing.assert_allclose(rhythms.maps[0, 2, 4], theirs, atol=0.02)
    during, before = (np.abs(rhythms.times - time) < 0.4 for time in (1.7, -0.7))
    assert theirs[during].mean() - theirs[before].mean() == pytest.approx(np.log(1 / 4), abs=0.25)


def test_phase_locking_is_high_only_where_the_flicker_starts_with_the_cue():
    own = planted(FLICKERS)
    jittered = replace(own, cues=CUES + np.random.default_rng(0).integers(20, size=40))
    locked, loose = (looked_at(each).flickers[1] for each in (own, jittered))
    at = np.abs(locked.frequencies - 15).argmin()
    assert locked.channel == "Oz" and locked.locking[0, at] > 0.9 > 0.5 > loose.locking[0, at]


def test_the_page_is_whole_keeps_names_as_text_and_shows_what_a_run_would_refuse(cli):
    names = ["<b>$x$", "Fz", "C3", "Cz", "C4", "Pz", "O1", "O2", "F3"]
    h.edf("d/a.edf", h.columns(names) | {"ECG": h.eeg(count=1)[0]}, h.annotations())
    h.edf("d/<i>.bdf")
    dataset = {"name": "files", "root": "d", "pattern": "*.edf", "events": {1: "left", 2: "right"}}
    experiment = {"dataset": dataset, "paradigm": {"window": [0, 7]}, "pipelines": "csp_lda"}
    done = cli("inspect", write(experiment), "--out", "out")
    page = Path("out/inspect.html").read_text()
    assert done.returncode == 0 and "Unit: A typical channel varies by 20 µV" in done.stdout
    drawn = ["stretch", "spectra", "timeline", "sizes", "erd", "power", "scalp", "sides", "evoked"]
    assert re.findall(r'alt="Figure: (\w+)"', page) == drawn
    assert not re.search(r'<[bi]>|(src|href)="(?!data:|#)', page)
    for text in ("&lt;b&gt;$x$", "&lt;i&gt;.bdf", "ECG", "run would stop, as the window [0, 7]"):
        assert text in page


def test_the_page_of_simulated_flicker(cli):
    experiment = {"dataset": {"name": "simulated_ssvep", "subjects": 1}, "pipelines": "cca"}
    assert "Each class peaks at its own" in cli("inspect", write(experiment)).stdout
    page = Path("inspect.html").read_text()
    assert "SIMULATED DATA" in page and "Figure: flicker" in page and "Figure: erd" not in page


@pytest.mark.slow
def test_real_recordings_raise_no_alarm(physionet, kalunga):
    imagery = overview_of(get_dataset("physionet", root=physionet), MotorImagery(), [1, 2, 7])
    flicker = overview_of(get_dataset("kalunga2016", root=kalunga), SSVEP(), [1, 3])
    for overview in (imagery, flicker):
        assert not alarms(overview) and "as it should" in diagnose(overview)[2].text


def test_what_was_left_out_is_shown_and_is_no_warning(cli):
    h.edf("d/a.edf", notes=[*h.annotations(), (h.cues()[2] + 9, "BAD_blink")])
    dataset = {"name": "files", "root": "d"}
    done = cli("inspect", write(spec(dataset=dataset, paradigm={"window": [0, 1]})))
    line = "1 trial left out, in a span that is marked as bad"
    assert line in " ".join(done.stdout.split()) and "warning" not in done.stderr
    assert line in Path("inspect.html").read_text()


def test_mains_hum_is_not_called_a_wrong_unit(cli):
    hum = 4000 * np.sin(2 * np.pi * 50 * h.clock(128))
    h.save("d/a.csv", h.plain(**h.columns(h.NAMES, offset=hum)))
    done = cli("inspect", write(spec(dataset={"name": "files", "root": "d"})))
    assert "as EEG can" in done.stdout and "mains hum" in done.stderr


def test_the_command_prints_each_finding_and_the_page_marks_the_alarms(cli):
    h.edf("d/a.edf", h.columns(h.NAMES) | {"Oz": 8 * h.eeg(count=1)[0]}, h.annotations())
    dataset = {"name": "files", "root": "d"}
    done = cli("inspect", write(spec(dataset=dataset, paradigm={"window": [0, 1]})))
    lines = done.stdout.splitlines()
    assert lines[0].startswith("Unit: ") and lines[1].startswith("Cue time: No evoked wave")
    assert "Channels (check!): 1 channel to check: Oz." in lines
    page = Path("inspect.html").read_text()
    assert re.findall(r'<p class="mark"><strong>(.*?)<', page) == ["⚠ Channels."]
    assert "is over 4 times larger than usual" in page


def test_trials_that_are_stored_cut_are_shown_side_by_side_at_the_nearest_channels():
    names = ["Fp1", "Fp2", "FC3", "FCz", "FC4", "O1", "O2"]
    signals = np.random.default_rng(0).normal(0, 10, (12, len(names), 300))
    dataset = from_arrays(signals, HANDS * 6, sfreq=100, channels=names)
    overview = overview_of(dataset, MotorImagery(window=(0, 2)))
    assert [names[index] for index in mapped_channels(names)] == ["FC3", "FCz", "FC4"]
    assert overview.laterality is None and not alarms(overview)
    [axes] = first_stretch(overview).axes
    assert axes.get_xlabel() == "seconds, with the stored trials side by side"
    assert [label.xy[0] for label in axes.texts[:-1]] == [0, 3, 6, 9, 12, 15, 18, 21]


@pytest.mark.parametrize(
    ("classes", "level"), [(["30Hz", "20Hz"], "warning"), (["a", "b"], "remark")]
)
def test_labels_without_a_check_are_said_to_go_unchecked(classes, level):
    own = planted(HANDS)
    own = replace(own, labels=[classes[HANDS.index(label)] for label in own.labels])
    [finding] = [one for one in diagnose(looked_at(own)) if one.place[0] == "Labels"]
    assert finding.level == level and "go unchecked" in finding.text
