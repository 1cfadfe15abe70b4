"""Experiments and records of earlier releases."""

from bciexp.migrations.experiments import current_experiment
from bciexp.spec.record import Record


def test_a_record_of_format_1_keeps_its_reading_under_another_evaluation():
    record = {"format": 1, "seed": 0, "shuffle_labels": False, "dataset": {"name": "files"}}
    found = current_experiment(record | {"paradigm": {"name": "erp"}, "evaluation": "loso"})
    assert found["dataset"]["bad_trials"] == "keep" and found["paradigm"]["causal"] is False


def test_a_file_that_a_person_wrote_in_format_1_gets_the_current_defaults():
    written = {"format": 1, "dataset": {"name": "files"}, "paradigm": {"name": "erp"}}
    assert current_experiment(written) == written


def test_a_record_of_the_first_release_says_what_it_ran_with():
    spans = {"band": [8.0, 32.0], "window": [0.5, 3.5]}
    experiment = {
        "format": 1,
        "name": "old",
        "dataset": {"name": "simulated_mi", "subjects": [1, 2]},
        "paradigm": {"name": "motor_imagery", **spans},
        "evaluation": {"name": "subsampling"},
        "seed": 0,
        "shuffle_labels": False,
        "pipelines": {"mdm": {**spans, "steps": [{"covariance": {}}, {"mdm": {}}]}},
    }
    about = {
        "format": 1,
        "experiment": experiment,
        "simulated": True,
        "n_subjects": 2,
        "n_trials": 40,
        "classes": ["left_hand", "right_hand"],
        "citation": "",
        "n_folds": 10,
        "channels": ["C3", "C4"],
        "sfreq": 128.0,
        "stored_cut": False,
        "data_fingerprint": "a",
        "code_fingerprint": "b",
        "versions": {},
        "git_commit": None,
        "git_dirty": None,
    }
    record = Record.from_json(about)
    current = record.experiment
    assert (current.metric, current.test, current.controls) == ("accuracy", "t", [])
    assert not current.paradigm.causal and not current.pipelines["mdm"].causal
    assert current.evaluation.settings == {"by": "trial"}
    assert Record.from_json(record.to_json()) == record
