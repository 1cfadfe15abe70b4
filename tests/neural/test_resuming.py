"""A training that is interrupted goes on to the same result."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from bciexp.engine.cache import Cache, CachedDrafts
from bciexp.neural import Network, resuming, training
from bciexp.pipeline.context import clock, credit, in_context
from bciexp.progress_events import listening
from tests.support.arrays import trials


def count_epochs(monkeypatch, seconds_each):
    counted, epochs = [], training.Trainer.run_epochs

    def counting(*arguments):
        for loss in epochs(*arguments):
            counted.append(1)
            credit(seconds_each)
            yield loss

    monkeypatch.setattr(training.Trainer, "run_epochs", counting)
    return counted


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "EEGNet", "augment": ["Mixup", "FTSurrogate"]},
        {"model": "FastEEGNet", "votes": 2, "validation": 0.4, "patience": 2},
        {"model": "CSPNet", "kind": "covariances", "validation": 0.4},
    ],
    ids=lambda settings: settings["model"],
)
def test_a_network_that_is_stopped_after_every_epoch_ends_the_same(monkeypatch, settings):
    monkeypatch.setattr(resuming, "_MIN_SAVE_INTERVAL_S", 0)
    monkeypatch.setattr(resuming, "_TRAINING_PER_SAVE", 0)
    X, y = trials(shape=(20, 4, 64))
    X = X @ X.swapaxes(1, 2) if "kind" in settings else X
    epochs = count_epochs(monkeypatch, seconds_each=3600)

    def fitted():
        return Network(epochs=4, batch_size=8, sfreq=64, **settings).fit(X, y)

    unbroken = fitted()
    n_epochs = len(epochs)
    seen = set()

    def stop_at_a_new_epoch(event):
        if (event.context.vote, event.epoch) not in seen:
            seen.add((event.context.vote, event.epoch))
            raise KeyboardInterrupt

    resumed = None
    while resumed is None:
        start = clock()
        drafts = CachedDrafts(Cache(Path("cache")))
        with suppress(KeyboardInterrupt), in_context(drafts=drafts), listening(stop_at_a_new_epoch):
            resumed = fitted()
    drafts.clear()
    assert len(epochs) == 2 * n_epochs, "no epoch is trained twice"
    assert round((clock() - start) / 3600) == n_epochs, "and each counts once in its time"
    assert (resumed.curves_, resumed.best_epoch_) == (unbroken.curves_, unbroken.best_epoch_)
    np.testing.assert_array_equal(resumed.predict_proba(X), unbroken.predict_proba(X))
    assert not list(Path("cache").rglob("*.draft"))
