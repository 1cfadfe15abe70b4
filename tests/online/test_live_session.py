"""A live session, from timestamped chunks to decisions and a recording. None of this uses LSL."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.data.formats.xdf import StreamChannel
from bciexp.online.live_session import LiveSession, Recorder, WarnOnce
from bciexp.online.lsl import ChannelMap
from tests.support import CHANNELS, fit
from tests.support.streams import FIXED, commands, experiment, scores, self_paced

RUN = self_paced(9, n_tasks=4)
TIMES = 5000 + np.arange(RUN.signals.shape[1]) / 100


@pytest.fixture
def model():
    return fit(experiment(FIXED, pipelines=["aligned_csp_lda"]), path="m")


def described(labels=CHANNELS, unit="microvolts", sfreq=100):
    channels = [StreamChannel(label, unit, "EEG") for label in labels]
    return SimpleNamespace(name="cap", is_text=False, sfreq=sfreq, channels=channels)


def session(model, signals, times, markers=(), labels=CHANNELS, cued=False, delays=0.02):
    """Its decisions. It is recorded in live.xdf."""
    channel_map = ChannelMap.of(described(labels), model.channels)
    (recorder := Recorder(Path("live.xdf"))).begin("cap", channel_map)
    stream = model.stream(channels=labels, cued=cued, threshold=0.9)
    own = LiveSession(
        stream,
        cues=model.classes if cued else None,
        gap_s=0.2,
        recorder=recorder,
        warnings=WarnOnce(),
    )
    own.connect(channel_map)
    own.mark(markers)
    found, arrivals = [], times + delays
    for start in range(0, len(times), 10):
        part = slice(start, start + 10)
        found += own.take(signals[:, part], times[part], arrivals[part][-1])
    recorder.close()
    return found


def assert_replay_repeats(cli, decisions, *flags):
    ended = cli("replay", "m", "live.xdf", "--out", "out", *flags)
    assert ended.returncode == 0, ended.stderr
    table = pd.read_csv("out/decisions.csv", keep_default_na=False)
    np.testing.assert_allclose(table.filter(like="score_"), scores(decisions), atol=1e-9)
    assert table["time_s"].tolist() == pytest.approx([own.time_s for own in decisions])
    assert table["command"].tolist() == [own.command or "" for own in decisions]
    assert commands(decisions)


@pytest.mark.parametrize("kind", ["jitter", "bursts"])
def test_uneven_timestamps_are_no_gap(model, caplog, kind):
    jitter = TIMES + np.random.default_rng(0).uniform(-0.04, 0.04, len(TIMES))
    found = session(model, RUN.signals, jitter if kind == "jitter" else TIMES[::50].repeat(50))
    np.testing.assert_allclose(scores(found), scores(model.stream().push(RUN.signals)), atol=1e-9)
    assert "gap" not in caplog.text


@pytest.mark.parametrize("fault", ["long gap", "one lost sample", "NaN", "flat", "other channel"])
def test_a_fault_is_told_and_the_recording_repeats_the_session(model, cli, caplog, fault):
    signals = np.vstack([RUN.signals, np.zeros(len(TIMES))])
    kept = np.delete(
        np.arange(len(TIMES)),
        {"long gap": range(1150, 1400), "one lost sample": [1150]}.get(fault, []),
    )
    if fault in ("NaN", "flat", "other channel"):
        rows = {"NaN": 2, "flat": slice(None), "other channel": 6}[fault]
        signals[rows, 1000:1400] = 0 if fault == "flat" else np.nan
    found = session(model, signals[:, kept], TIMES[kept], labels=[*CHANNELS, "Aux"])
    told = {"long gap": "gap of 2.5 s", "one lost sample": "gap of 0.01 s", "flat": "has changed"}
    if fault == "other channel":
        assert "No command" not in caplog.text and len(found) == 61
    else:
        assert caplog.text.count(told.get(fault, fault)) == 1
        assert len(found) < len(model.stream().push(RUN.signals)) and commands(found)[-1][0] > 20
    assert_replay_repeats(cli, found)


def test_a_lost_burst_is_a_gap(model, caplog):
    kept = np.delete(np.arange(len(TIMES)), range(1000, 1050))
    session(model, RUN.signals[:, kept], TIMES[::50].repeat(50)[kept])
    assert "a gap of 0.5 s" in caplog.text


def test_markers_find_their_samples_and_are_recorded(model, cli, caplog):
    markers = [(TIMES[cue] + 0.002, label) for cue, label in zip(RUN.cues, RUN.labels, strict=True)]
    found = session(model, RUN.signals, TIMES, [*markers, (TIMES[50], "start")], cued=True)
    assert [own.cue_s for own in found] == [cue / 100 for cue in RUN.cues]
    assert [own.predicted for own in found] == RUN.labels
    assert "'start' is no cue" in caplog.text
    assert_replay_repeats(cli, found, "--cued", "--threshold", 0.9)
    assert pd.read_csv("out/replay.csv")["n_tasks"].tolist() == [4]


def test_samples_that_come_late_give_no_command(model, caplog):
    found = session(model, RUN.signals, TIMES, delays=np.where(TIMES % 5000 // 7 == 1, 3, 0.02))
    on_time = commands(model.stream().push(RUN.signals))
    assert commands(found) == [own for own in on_time if own[0] // 7 != 1] != on_time
    assert "late" in caplog.text


def test_a_rate_that_the_timestamps_belie_is_told(model, caplog):
    session(model, RUN.signals, TIMES / 1.28)
    assert "at 100 Hz, but its timestamps run at about 128 Hz" in caplog.text


def test_units_and_channels_are_matched_at_each_connection():
    first = ChannelMap.of(described(["c4", "C3"], "V"), ["C3"])
    assert first(np.array([[1e-6], [2e-6]]))[first.model_indices].item() == pytest.approx(2)
    again = ChannelMap.of(described(["C3", "Oz", "C4"], "-3"), ["C3"], first=first)
    assert again(np.array([[1.0], [2.0], [3.0]])).ravel().tolist() == [3000, 1000]
    named = ChannelMap.of(described(["", ""], "counts"), ["C3"], names=["C3", "C4"], unit="mV")
    assert named(np.ones((2, 1))).ravel().tolist() == [1000, 1000]
    for inlet, earlier, message in [
        (described(["C4"]), None, "lacks the channel 'C3'"),
        (described([""]), None, "--channels"),
        (described(unit="counts"), None, "no unit of voltage"),
        (described(sfreq=0), None, "no regular rate"),
        (described(sfreq=250), first, "now at 250 Hz"),
    ]:
        with pytest.raises(BciexpError, match=message):
            ChannelMap.of(inlet, ["C3"], first=earlier)


def test_a_recording_never_replaces_a_file():
    Path("old.xdf").write_text("mine")
    with pytest.raises(BciexpError, match="another --record"):
        Recorder(Path("old.xdf"))
    assert Path("old.xdf").read_text() == "mine"
