"""Processes that share a study, at the moments when they could try the same settings."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import optuna
import pytest
from optuna.study import StudyDirection

from bciexp.tuning import storage
from tests.support.searches import FILTERS, SVM, searching, tune

URL = "sqlite:///studies.db"


@pytest.fixture
def pair(monkeypatch):
    """Two holders of one study, each taken for a process that is alive."""
    monkeypatch.setattr(storage, "_is_dead", lambda claim: False)
    where = URL, "shared", [StudyDirection.MAXIMIZE]
    with storage.stored_study(*where) as one, storage.stored_study(*where) as other:
        yield one, other


def test_settings_stay_with_the_process_that_claimed_them_first(pair):
    for settings, (first, second) in {"a": pair, "b": pair[::-1]}.items():
        assert first.claim(settings)
        assert not second.claim(settings)


def test_of_two_claims_at_once_exactly_one_holds(pair, monkeypatch):
    monkeypatch.setattr(storage, "_RIVAL_WAIT_S", 60)
    both_written, write = Barrier(2), optuna.Study.set_user_attr

    def write_and_wait(study, key, claim):
        write(study, key, claim)
        if claim["settings"] == "a":
            both_written.wait(60)

    monkeypatch.setattr(optuna.Study, "set_user_attr", write_and_wait)
    with ThreadPoolExecutor(2) as pool:
        taken = pool.map(lambda own: next(filter(own.claim, "ab")), pair)
        assert sorted(taken) == ["a", "b"]


def test_settings_that_another_process_has_just_finished_do_not_run_again(monkeypatch):
    steps, claim = ["covariance", FILTERS, SVM], storage.StoredStudy.claim

    def overtaken(stored, settings):
        monkeypatch.setattr(storage.StoredStudy, "claim", claim)
        tune(searching(steps, 1, tuning={"storage": URL}))
        return claim(stored, settings)

    monkeypatch.setattr(storage.StoredStudy, "claim", overtaken)
    found = tune(searching(steps, 3, tuning={"storage": URL}))
    assert len(found.search) == len(optuna.load_study(study_name=None, storage=URL).trials) == 3
