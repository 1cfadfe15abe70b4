"""A record reads and writes the JSON that results and models store."""

import json

import pytest

from bciexp.spec.experiment import Tuning
from bciexp.spec.record import Differences, ModelRecord, Record, launch_json
from tests.support import fit, run, spec

FILTERS = {"search": "int", "low": 2, "high": 4}
PIPELINES = {
    "csp_lda": None,
    "joined": ["covariance", {"union": [["csp"], {"band": [8, 12], "steps": ["csp"]}]}, "lda"],
    "searched": [
        "covariance",
        {"csp": {"n_filters": FILTERS}},
        {"search": "choice", "of": ["lda", {"svm": None}]},
    ],
    "both": {"ensemble": ["csp_lda", "searched"], "by": "stack", "folds": 2},
}


@pytest.fixture
def about():
    tuning = {"trials": 1, "inner_folds": 2}
    return run(spec(pipelines=PIPELINES, tuning=tuning)).about


def test_it_writes_what_it_read_in_the_same_order(about):
    record = Record.from_json(json.loads(json.dumps(about)))
    assert json.dumps(record.to_json()) == json.dumps(about)
    assert launch_json([record]) == about
    pipelines = record.experiment.pipelines
    assert [name for name in pipelines if pipelines[name].is_searched] == ["searched", "both"]
    steps = [step.name for step in pipelines["searched"].all_steps()]
    assert steps == ["covariance", "csp", "lda", "svm"]

    tuning = Tuning(trials=9)
    stored = about | {"differences": {"searched": {"tuning": tuning.to_json()}}}
    record = Record.from_json(stored)
    assert record.differences == {"searched": Differences(tuning=tuning)}
    assert record.experiment_of("searched").tuning == tuning != record.experiment_of("both").tuning
    assert record.to_json() == stored


def test_a_model_has_its_own_pipeline():
    about = fit(spec()).about
    record = ModelRecord.from_json(about)
    assert record.to_json() | {"run_id": None} == about
    assert [step.name for step in record.pipeline.all_steps()] == ["covariance", "csp", "lda"]


def test_several_datasets_give_one_experiment():
    first = spec()["dataset"]
    results = run(spec(dataset=[first, first | {"as": "short", "window": [0, 1]}]))
    records = [Record.from_json(part.about) for part in results.datasets.values()]
    assert launch_json(records) == results.about
