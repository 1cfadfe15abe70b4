"""What the engine keeps in memory, and what it does not."""

import numpy as np

from bciexp.engine import memo
from bciexp.neural import Network
from tests.support import (
    SMALL,
    assert_same_predictions,
    noise_dataset,
    run,
    spec,
)


def test_a_network_reads_a_large_fold_from_a_memory_map(monkeypatch):
    experiment = spec(
        dataset=noise_dataset(), pipelines={"net": Network(model="FastEEGNet", epochs=1)}
    )
    expected, kinds, fit = run(experiment, cache=False), [], Network.fit
    monkeypatch.setattr(memo, "MAX_IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(
        Network, "fit", lambda self, X, *a, **k: (kinds.append(type(X)), fit(self, X, *a, **k))[1]
    )
    assert_same_predictions(run(experiment, cache=False), expected)
    assert kinds == [np.memmap] * 3


def test_a_stack_and_a_search_share_no_fit_whose_groups_differ():
    """Both fit on the same inner folds, but only the search divides those into groups anew."""
    chosen = ["covariance", {"backward_channels": {"n": 3, "n_filters": 2}}, "csp"]
    tuned = [*chosen, {"svm": {"C": {"search": "choice", "of": [1, 2]}}}]
    members = {"chosen": [*chosen, "lda"], "all": "csp_lda"}
    experiment = spec(
        dataset=SMALL | {"n_subjects": 1, "trials": 10, "effect": 0.2},
        evaluation={"name": "within_subject", "folds": 2},
        pipelines={"tuned": tuned, "stack": {"ensemble": members, "by": "stack", "folds": 3}},
        tuning={"inner_folds": 3},
    )
    assert_same_predictions(run(experiment), run(experiment, plain=True), 1e-7)
