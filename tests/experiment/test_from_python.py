"""What a program or a notebook gets: studies, a dry run, progress, and brief errors."""

import logging
from pathlib import Path

import nbformat
import optuna
import pytest
from nbclient import NotebookClient
from pyriemann.estimation import XdawnCovariances

from bciexp import BciexpError, progress, run_experiment, tune_experiment
from bciexp.datasets import from_mne, get_dataset
from bciexp.errors import unknown
from bciexp.paradigms import MotorImagery
from tests.support import SMALL, run, spec

SEARCHED = ["covariance", {"csp": {"n_filters": {"search": "int", "low": 1, "high": 8}}}, "lda"]


def tuned(experiment, **options):
    return tune_experiment(experiment, jobs=1, tracking=False, **options)


@pytest.mark.parametrize(
    ("tuning", "cache"), [({}, True), ({}, False), ({"storage": "sqlite:///studies.db"}, True)]
)
def test_the_study_is_optunas_and_has_the_search_trials(tuning, cache):
    winners = tuned(spec(pipelines={"it": SEARCHED}, tuning={"trials": 4} | tuning), cache=cache)
    study = winners.study()
    assert isinstance(study, optuna.Study) and study.direction.name == "MAXIMIZE"
    table = study.trials_dataframe()
    assert list(table["params_csp.n_filters"]) == list(winners.search["param_csp.n_filters"])
    assert list(table["value"]) == list(winners.search["smooth_score"])
    assert set(optuna.importance.get_param_importances(study)) == {"csp.n_filters"}


def test_of_several_studies_one_must_be_named():
    tuning = {"trials": 2, "per_subject": True, "inner_folds": 2}
    pipelines = {"a": SEARCHED, "b": ["car", *SEARCHED]}
    winners = tuned(spec(pipelines=pipelines, tuning=tuning, evaluation="within_subject"))
    assert winners.study("b", 2).study_name.startswith("b subject 2")
    for arguments, message in [
        ((), "by pipeline: a, b"),
        (("a",), "by subject: 1, 2, 3"),
        (("a", 9), "no subject named '9'"),
    ]:
        with pytest.raises(BciexpError, match=message):
            winners.study(*arguments)


@pytest.mark.parametrize("launch", [run_experiment, tune_experiment])
def test_a_dry_run_prints_the_work_and_keeps_nothing(launch, capsys):
    assert launch(spec(pipelines={"it": SEARCHED}), jobs=1, out="out", dry_run=True) is None
    assert "passed all checks. Nothing was scored" in capsys.readouterr().out
    assert not Path("out").exists() and not Path("mlruns").exists()


def test_epochs_are_a_dataset_and_an_array_names_its_cure():
    epochs = MotorImagery(band=None).get_epochs(get_dataset(**SMALL))
    direct, wrapped = (run(spec(dataset=each)).scores for each in (epochs, from_mne(epochs)))
    assert len(direct) == 3 and direct["roc_auc"].equals(wrapped["roc_auc"])
    with pytest.raises(BciexpError, match=r"dataset: is an array. Pass .*from_arrays"):
        run(spec(dataset=epochs.get_data()))


def test_numbers_as_pyriemanns_classes_are_refused_with_the_names_that_work():
    def scored(step):
        dataset = {"name": "simulated_erp", "n_subjects": 2, "sessions": 1, "trials": 10}
        return run(spec(dataset=dataset, pipelines={"it": [step, "mdm"]}))

    by_name = {"pyriemann.estimation.XdawnCovariances": {"classes": [1]}}
    for step in (XdawnCovariances(classes=[1]), by_name):
        with pytest.raises(BciexpError, match=r"steps\[0\].*as in classes: \['target'\]"):
            scored(step)
    assert not scored(XdawnCovariances(2, classes=["target"])).tracebacks


def test_an_error_lists_a_few_of_many_names():
    message = unknown("model", "zzz_tiny", [f"model_{n}" for n in range(69)] + ["a_tiny_network"])
    assert "The nearest of 70 are a_tiny_network, " in message and len(message) < 130


def test_a_curve_over_many_sessions_leaves_each_enough_to_align():
    dataset = SMALL | {"n_subjects": 6}
    evaluation = {"name": "learning_curve", "of": "loso", "sizes": [6, 20, 21, 50]}
    results = run(spec(dataset=dataset, evaluation=evaluation, pipelines=["transfer_ts"]))
    assert not results.tracebacks
    assert sorted(set(results.scores["n_train"])) == [6, 20, 21, 50]


def test_a_program_is_told_the_progress_unless_it_silences_the_logger(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0)
    log = logging.getLogger("bciexp")
    level = log.level
    try:
        for new_level, is_told in ((logging.NOTSET, True), (logging.WARNING, False)):
            log.setLevel(new_level)
            run(cache=False)
            assert ("Scoring folds: 3 of 3" in capsys.readouterr().err) == is_told
    finally:
        log.setLevel(level)


@pytest.mark.slow
def test_a_notebook_shows_the_progress_in_place_and_then_removes_it():
    shown = []

    class Watching(NotebookClient):
        def process_message(self, message, cell, index):
            shown.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, cell, index)

    code = (
        "import bciexp, bciexp.progress\nbciexp.progress._NOTEBOOK_EVERY_S = 0\n"
        f"results = bciexp.run_experiment({spec()}, tracking=False, jobs=2)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    Watching(notebook, timeout=120).execute()
    assert any(text.startswith("Scoring folds: 2 of 3") for text in shown)
    assert not any(output.get("data") or output.get("text") for output in notebook.cells[0].outputs)
