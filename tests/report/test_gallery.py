"""Which figures an experiment gets, what they say, and that workers draw the same ones."""

from xml.etree import ElementTree

import matplotlib
import pytest

from bciexp.engine.pool import Pool
from bciexp.report.report import Report
from tests.support import noise_dataset, run, spec
from tests.support.finished import finished, report_of


def texts_in(svg):
    return {text.strip() for text in ElementTree.fromstring(svg).itertext()}


def drawn(name):
    """Really draw the figures of a shared experiment, which was run without."""
    return Report(report_of(finished(name).results).datasets).figures


@pytest.mark.slow
def test_several_datasets_have_the_ranks_the_leads_and_a_folder_each():
    figures = drawn("two datasets")
    assert {name.partition("/")[0] for name in figures} == {"ranks.svg", "forest.svg", "a", "b"}
    assert {"aligned", "mdm", "a", "b", "mean"} <= texts_in(figures["ranks.svg"])
    assert {"over mdm", "over c5", "a", "b", "all"} <= texts_in(figures["forest.svg"])
    results = finished("two datasets").results.datasets["a"]
    percents = {f"{100 * score:.0f}" for score in results.scores["accuracy"].dropna()}
    assert percents <= texts_in(figures["a/subjects.svg"])


def test_calibration_is_drawn_beside_the_trials_alone():
    figures = drawn("calibration")
    assert {"ts_lr", "those trials alone"} <= texts_in(figures["calibration.svg"])
    assert "at 8 calibration trials (simulated data)" in texts_in(figures["accuracy.svg"])


def test_channels_without_a_position_get_bars_and_a_curve_its_figure():
    names = [f"ch{number}" for number in range(6)]
    steps = [{"channels": {"keep": names[:4]}}, "covariance", "tangent_space", "lda"]
    evaluation = {"name": "learning_curve", "of": "loso", "sizes": [0.5, 1]}
    dataset = noise_dataset(2, channels=names)
    figures = run(
        spec(dataset=dataset, evaluation=evaluation, pipelines={"few": steps}, controls=["run"])
    ).figures
    assert {*names, "share of folds"} <= texts_in(figures["few.channels.svg"])
    assert {*names[:4]} <= texts_in(figures["few.occlusion.svg"])
    assert {"few", "training trials"} <= texts_in(figures["learning.svg"])


@pytest.mark.slow
def test_two_jobs_draw_the_figures_of_one_in_the_users_style(monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "axes.facecolor", "#abcdef")
    experiment = spec(pipelines=["csp_lda", "mdm"])
    expected = run(experiment).figures
    results = run(experiment)  # with the same times, as its folds come from the cache
    with Pool(2) as pool:
        report_of(results).draw_in(pool)
    # Had the workers failed, the figures would be drawn here when they are read.
    monkeypatch.delattr("bciexp.report.figures.gallery.as_files")
    assert list(results.figures.items()) == list(expected.items()) and len(expected) > 4
    assert b"#abcdef" in results.figures["accuracy.svg"]
