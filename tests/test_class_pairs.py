"""An experiment that scores each pair of classes on its own."""

import numpy as np
import pytest

from bciexp.evaluation.metrics import relative_absolute_error
from tests.support import (
    run,
    spec,
)


def test_relative_absolute_error_by_hand():
    scores, truth, priors = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([0, 1]), [0.75, 0.25]
    assert relative_absolute_error(truth, scores, np.array(priors)) == pytest.approx(1.0 / 2.0)
    assert np.isnan(relative_absolute_error(truth, scores - 0.5, np.array(priors)))


def test_each_pair_of_classes_scores_as_it_would_alone():
    classes = ["left_hand", "right_hand", "feet"]
    experiment = spec(paradigm={"classes": classes, "pairs": True}, evaluation="subsampling")
    results = run(experiment, tracking=None)
    assert results.summary["chance"].tolist() == [0.5] * 3 and len(results.run_ids) == 3
    alone = run(spec(paradigm={"classes": classes[1:]}, evaluation="subsampling"))
    own = results.scores[results.scores["classes"] == "right_hand vs feet"]
    columns = ["split_id", "accuracy", "roc_auc", "relative_absolute_error"]
    assert own[columns].round(9).values.tolist() == alone.scores[columns].round(9).values.tolist()
