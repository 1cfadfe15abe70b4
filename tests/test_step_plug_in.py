"""A filter that another package adds in one class works wherever a built-in one does."""

import json
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from bciexp import BciexpError, load_model
from bciexp.datasets import Recording
from tests.support import CHANNELS, Recordings, fit, model_scores, run
from tests.support.finished import plain_text
from tests.support.streams import FIXED, experiment, scores, self_paced

SOURCE = '''
import numpy as np
from scipy.signal import lfilter

from bciexp.steps import Given, LabelFreeStep


class RemoveDrift(LabelFreeStep):
    """Subtract from each channel its exponential moving average."""

    scope = "recording"
    phrase = "subtracted a moving average over {seconds} s"
    citations = ("Drift removal: Doe and Roe, Journal of Examples 1, 2020",)

    def __init__(self, *, seconds: float = 1.0, sfreq: Given[float | None] = None):
        self.seconds = seconds
        self.sfreq = sfreq

    def transform(self, X):
        return self.streaming_form()(X)

    def streaming_form(self):
        decay = np.exp(-1 / (self.seconds * self.sfreq))
        state = None

        def next_chunk(chunk):
            nonlocal state
            state = np.zeros((*chunk.shape[:-1], 1)) if state is None else state
            filtered, state = lfilter([decay, -decay], [1, -decay], chunk, zi=state)
            return filtered

        return next_chunk

    def reach_seconds(self):
        return 3 * self.seconds

    @classmethod
    def band_kept(cls, settings):
        return 1 / (2 * np.pi * settings["seconds"]), None
'''
CITATION = "Drift removal: Doe and Roe, Journal of Examples 1, 2020"
TAIL = ["covariance", "tangent_space", "logistic_regression"]
# So long a memory cannot be streamed from the last 20 s, so only the step's own form will do.
SLOW = {"remove_drift": {"seconds": 30}}
SEARCHED = {"remove_drift": {"seconds": {"search": "choice", "of": [10, 30]}}}


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """Install a package with the step for this process alone, and return the step's class."""
    site = tmp_path / "site"
    info = site / "drift_filter-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: drift-filter\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[bciexp.steps]\nremove_drift = drift_filter:RemoveDrift\n"
    )
    (site / "drift_filter.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(site)
    return import_module("drift_filter").RemoveDrift


def with_step(step, **changes):
    return experiment(FIXED, pipelines={"mine": {"band": None, "steps": [step, *TAIL]}}) | changes


def report_text(folder):
    return plain_text(Path(folder, "report.html").read_text())


def test_it_is_searched_replayed_cited_and_described(plug_in):
    results = run(with_step(SEARCHED, tuning={"trials": 2, "inner_folds": 2}), out="out")
    assert not results.tracebacks and results.summary["accuracy"].item() > 0.8
    [searched] = results.search.filter(like="seconds")
    assert set(results.search[searched]) == {10, 30}
    assert results.replay["hit_rate"].mean() > 0.5
    assert results.summary["band"].item() == "searched"
    report = report_text("out")
    assert "subtracted a moving average over 10 or 30 (searched) s, estimated each" in report
    assert CITATION in report


def test_it_is_saved_and_streams_as_it_predicts(plug_in):
    fit(with_step(SLOW), path="mine.model")
    model = load_model("mine.model")
    signals = self_paced(9).signals + np.linspace(0, 50, 7300)  # with a drift to remove
    stream = model.stream(every=0.5)
    decisions = [d for chunk in np.array_split(signals, 97, axis=1) for d in stream.push(chunk)]
    cues = [round(100 * (decision.time_s - 1)) for decision in decisions]
    whole_run = Recording(signals, 100, CHANNELS, cues, ["a"] * len(cues))
    offline = model_scores(model, Recordings({(9, 1, 1): whole_run}), 9)
    assert len(decisions) > 100
    np.testing.assert_allclose(scores(decisions), offline, atol=1e-9)


def test_passed_from_python_it_is_described_too_and_narrows_the_band(plug_in):
    results = run(with_step(plug_in(seconds=0.5), replay=False), out="out")
    assert results.summary["band"].item() == "[0.31831, inf]"
    assert "subtracted a moving average over 0.5 s" in report_text("out")
    assert CITATION in json.dumps(results.about)


@pytest.mark.slow
def test_a_later_report_needs_no_class(plug_in, cli):
    run(with_step(SLOW, name="drift"), tracking=None)
    Path(sys.modules["drift_filter"].__file__).unlink()
    ended = cli("report", "drift", "--out", "later")
    assert ended.returncode == 0, ended.stderr
    assert "subtracted a moving average over 30 s" in report_text("later")
    assert CITATION in report_text("later")


def test_a_streaming_form_that_forgets_its_state_is_refused(plug_in):
    class Forgetful(plug_in):
        def streaming_form(self):
            return lambda chunk: plug_in.streaming_form(self)(chunk)

    with pytest.raises(BciexpError, match="its streaming_form does not give what its transform"):
        run(with_step(Forgetful()))


def test_a_subclass_inherits_neither_the_phrase_nor_the_streaming_form(plug_in):
    class Rectified(plug_in):
        def transform(self, X):
            return np.abs(super().transform(X))

    results = run(with_step(Rectified(seconds=0.1)), out="out")
    assert len(results.replay) and "applied Rectified (seconds 0.1)" in report_text("out")
    with pytest.raises(BciexpError, match="depends on more than the last 20 s"):
        run(with_step(Rectified(seconds=30)))
