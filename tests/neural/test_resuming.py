"""A training that is interrupted goes on to the same result."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from bciexp.engine.cache import Cache, CachedDrafts
from bciexp.neural import Network, resuming, training
from bciexp.neural.trainee import Trainee
from bciexp.own_names import OwnCode
from bciexp.pipeline.context import clock, in_context
from bciexp.progress_events import listening
from tests.support.arrays import trials
from tests.support.networks import DEVICES, counted_steps, fitted_together


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "settings",
    [
        {"model": "EEGNet", "augment": ["Mixup", "FTSurrogate"]},
        {"model": "FastEEGNet", "votes": 2, "validation": 0.4, "patience": 2},
        {"model": "CSPNet", "kind": "covariances", "validation": 0.4},
    ],
    ids=lambda settings: settings["model"],
)
def test_a_network_that_is_stopped_after_every_epoch_ends_the_same(monkeypatch, settings, device):
    monkeypatch.setattr(resuming, "_MIN_SAVE_INTERVAL_S", 0)
    monkeypatch.setattr(resuming, "_TRAINING_PER_SAVE", 0)
    X, y = trials(shape=(20, 4, 64))
    X = X @ X.swapaxes(1, 2) if "kind" in settings else X
    steps = counted_steps(monkeypatch)
    monkeypatch.setattr(training, "perf_counter", lambda: 3600 * len(steps))  # an hour for each

    def fitted():
        return Network(epochs=4, batch_size=8, sfreq=64, device=device, **settings).fit(X, y)

    unbroken = fitted()
    n_steps = len(steps)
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
    assert len(steps) == 2 * n_steps, "no step is taken twice"
    assert round((clock() - start) / 3600) == n_steps, "and each counts once in its time"
    assert (resumed.curves_, resumed.best_epoch_) == (unbroken.curves_, unbroken.best_epoch_)
    np.testing.assert_array_equal(resumed.predict_proba(X), unbroken.predict_proba(X))
    assert not list(Path("cache").rglob("*.draft"))


def test_a_users_network_resumes_only_with_the_code_that_began_it(monkeypatch):
    monkeypatch.setattr(resuming, "_MIN_SAVE_INTERVAL_S", 0)
    net = "def net(n_chans, n_outputs): return nn.Sequential(Flat(), nn.Linear(64 * n_chans, 2))"
    Path("net.py").write_text(f"from torch import nn\nfrom flat import Flat\n{net}")
    X, y = trials(shape=(20, 4, 64))
    steps = counted_steps(monkeypatch)

    def stop(event):
        raise KeyboardInterrupt

    def n_steps_of_a_fit(remark, listener=lambda event: None):
        Path("flat.py").write_text(f"from torch.nn import Flatten as Flat  # {remark}")
        network = Network(model=OwnCode("net.py")["own.net"], epochs=3, batch_size=20)
        steps.clear()
        drafts = CachedDrafts(Cache(Path("cache")))
        with suppress(KeyboardInterrupt), in_context(drafts=drafts), listening(listener):
            network.fit(X, y)
        return len(steps)

    assert n_steps_of_a_fit("old", stop) == 1
    assert (n_steps_of_a_fit("new"), n_steps_of_a_fit("old")) == (3, 2)


def test_a_pack_resumes_with_other_companions(monkeypatch):
    monkeypatch.setattr(resuming, "_MIN_SAVE_INTERVAL_S", 0)
    monkeypatch.setattr(resuming, "_TRAINING_PER_SAVE", 0)
    options = {"model": "LogPowerNet", "epochs": 5, "batch_size": 4, "sfreq": 64, "votes": 2}
    fits = [(options, *trials(size, shape=(size, 4, 64))) for size in (12, 20, 16)]
    unbroken, steps = fitted_together(fits), counted_steps(monkeypatch)

    def stop(event):
        if event.epoch == 4:
            raise KeyboardInterrupt

    with in_context(drafts=CachedDrafts(Cache(Path("cache")))):
        with pytest.raises(KeyboardInterrupt), listening(stop):
            fitted_together(fits[:2])
        steps.clear()
        resumed = fitted_together(fits)
    assert len(steps) == 2 * (1 * 3 + 3 * 5 + 5 * 4), "each goes on from its last epoch"
    for (_, X, _), first, second in zip(fits, resumed, unbroken, strict=True):
        np.testing.assert_allclose(first.predict_proba(X), second.predict_proba(X), atol=1e-5)


def test_voters_that_resume_at_other_epochs_and_stop_early_keep_their_own_batches(monkeypatch):
    monkeypatch.setattr(resuming, "_MIN_SAVE_INTERVAL_S", 0)
    monkeypatch.setattr(resuming, "_TRAINING_PER_SAVE", 0)
    options = {"model": "LogPowerNet", "epochs": 9, "batch_size": 4, "sfreq": 64, "votes": 8}
    X, y = trials(shape=(12, 4, 64))
    ended, save = Trainee.has_ended.fget, Trainee.save_if_due
    stops_early = property(lambda self: ended(self) or (self.plan.voter == 0 and self.epoch == 4))
    monkeypatch.setattr(Trainee, "has_ended", stops_early)
    unbroken = Network(**options).fit(X, y)

    def save_unevenly(self, write_back):
        if self.epoch == (1 if self.plan.voter < 2 else 2):
            save(self, write_back)

    monkeypatch.setattr(Trainee, "save_if_due", save_unevenly)
    with in_context(drafts=CachedDrafts(Cache(Path("cache")))):
        resumed = [Network(**options).fit(X, y) for _ in range(2)][1]
    np.testing.assert_allclose(resumed.predict_proba(X), unbroken.predict_proba(X), atol=1e-5)
