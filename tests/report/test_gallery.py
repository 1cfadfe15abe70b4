"""Figures that workers draw."""

import matplotlib
import pytest

from bciexp.engine.pool import Pool
from tests.support import run, spec
from tests.support.finished import report_of


@pytest.mark.slow
def test_two_jobs_draw_the_figures_of_one_in_the_users_style(monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "axes.facecolor", "#abcdef")
    experiment = spec(pipelines=["csp_lda", "mdm"])
    expected = run(experiment).figures
    results = run(experiment)  # with the same times, as its folds come from the cache
    with Pool(2) as pool:
        report_of(results).draw_in(pool)
    # Had the workers failed, the figures would be drawn here when they are read.
    monkeypatch.delattr("bciexp.report.figures.gallery.as_svg")
    assert list(results.figures.items()) == list(expected.items()) and len(expected) > 4
    assert b"#abcdef" in results.figures["accuracy.svg"]
