"""Figures that workers draw."""

import matplotlib
import pytest

from bciexp.engine.pool import Pool
from tests.support import run, spec


@pytest.mark.slow
def test_two_jobs_draw_the_figures_of_one_in_the_users_style(monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "axes.facecolor", "#abcdef")
    experiment = spec(pipelines=["csp_lda", "mdm"])
    expected = run(experiment).figures
    results = run(experiment)  # with the same times, as its folds come from the cache
    with Pool(2) as pool:
        results._draw_in(pool)
    assert "figures" in vars(results), "the workers failed, and left the drawing to the command"
    assert list(results.figures.items()) == list(expected.items()) and len(expected) > 4
    assert b"#abcdef" in results.figures["accuracy.svg"]
