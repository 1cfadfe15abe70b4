"""What the engine keeps in memory, and what it does not."""

import numpy as np

from bciexp.engine import memo
from bciexp.neural import Network
from tests.support import (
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
    monkeypatch.setattr(memo, "MOST_RESIDENT", 0)
    monkeypatch.setattr(
        Network, "fit", lambda self, X, *a, **k: (kinds.append(type(X)), fit(self, X, *a, **k))[1]
    )
    assert_same_predictions(run(experiment, cache=False), expected)
    assert kinds == [np.memmap] * 3
