"""The curves of fits that differ in their epochs."""

import numpy as np
import pandas as pd
import pytest

from bciexp.report.figures.pipelines import losses
from bciexp.results.training_curves import by_fit, mean_curve


def fit(split_id, epochs, **columns):
    return pd.DataFrame({"split_id": split_id, "epoch": epochs, **columns})


def test_the_mean_of_falling_curves_falls_whatever_their_epochs():
    long, short = np.arange(20, 601, 20), np.arange(7, 211, 7)
    curves = pd.concat(
        [fit("a", long, train_loss=2 - long / 600), fit("b", short, train_loss=1 - short / 210)]
    )
    means = mean_curve(curves, "train_loss")
    assert (np.diff(list(means.values())) < 0).all()
    assert (min(means), max(means)) == (20, 600)
    assert [means[105], means[600]] == pytest.approx([(1.825 + 0.5) / 2, 0.5])


def test_a_mean_covers_only_the_fits_that_have_the_measure():
    curves = pd.concat([fit("a", [1, 2], validation_loss=[0.7, 0.6]), fit("b", [5, 10])])
    assert mean_curve(curves, "validation_loss") == {1: 0.7, 2: 0.6}
    assert mean_curve(curves[2:], "validation_loss") == {}


def test_seeds_and_members_are_fits_of_their_own():
    fits = [fit("a", [1], seed=0), fit("a", [1], seed=1), fit("a", [1], seed=1, member="net")]
    assert len(by_fit(pd.concat(fits))) == 3


def test_the_figure_draws_each_fit_at_its_own_epochs():
    fits = [fit("a", [20, 40], train_loss=[0.7, 0.6]), fit("b", [5, 10], train_loss=[0.7, 0.5])]
    [axes] = losses("net", pd.concat(fits)).axes
    assert [list(line.get_xdata()) for line in axes.lines] == [[20, 40], [5, 10]]
