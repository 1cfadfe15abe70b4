"""A pipeline that is scored at several lengths of its window."""

import pytest

from bciexp import BciexpError
from bciexp.results.traits import by_window_length
from tests.support import (
    fit,
    run,
    spec,
)
from tests.support.finished import report_of

SIMULATED = {"name": "simulated_ssvep", "n_subjects": 3, "sessions": 1, "trials": 5, "effect": 2}


def test_lengths_are_never_passed_over():
    family = {"cca": {"preset": "cca", "lengths": [1, 2]}}
    branches = [{"window": [0, 3], "steps": ["cca"]}, ["fbcca"]]
    for entry, cause in [
        ({"ensemble": [{"preset": "cca", "window": [0, 3]}, "fbcca"], "lengths": [1]}, "0 to 3 s"),
        ({"steps": [{"union": branches}, "lda"], "lengths": [1]}, "0 to 3 s"),
        ({"ensemble": ["CCA", "fbcca"]}, "stands for cca_1s"),
    ]:
        with pytest.raises(BciexpError, match=cause):
            run(spec(dataset=SIMULATED, pipelines=family | {"a": entry}))
    with pytest.raises(BciexpError, match="stands for cca_1s"):
        fit(spec(dataset=SIMULATED, pipelines=family), "cca")
    same_name = {"cca": {"ensemble": ["cca", "fbcca"], "lengths": [1, 2]}}
    assert fit(spec(dataset=SIMULATED, pipelines=same_name), "cca_2s").window == (0, 2)


def test_lengths_give_accuracy_and_bit_rate_by_window():
    pipelines = {
        "cca": {"preset": "cca", "lengths": [3, 0.5]},
        "both": {"ensemble": ["fbcca", "transfer_ssvep"], "window": [1, 2], "LENGTHS": [1, 2]},
        "by_hand": {"preset": "cca", "window": [0, 3]},
    }
    results = run(spec(dataset=SIMULATED, pipelines=pipelines))
    summary = results.summary.set_index("pipeline")
    assert summary["window"].to_dict() == {
        "cca_0.5s": "[0, 0.5]",
        "cca_3s": "[0, 3]",
        "both_1s": "[1, 2]",
        "both_2s": "[1, 3]",
        "by_hand": "[0, 3]",
    }
    assert summary["itr"]["cca_3s"] == summary["itr"]["by_hand"] > 0
    assert b"bit rate by window length" in results.figures["lengths.svg"]
    with pytest.raises(BciexpError, match="a member cannot have it"):
        run(spec(dataset=SIMULATED, pipelines={"a": {"ensemble": ["fbcca", pipelines["cca"]]}}))


def test_only_pipelines_that_differ_in_their_length_alone_share_a_curve():
    union = [{"union": [["harmonic_snr"], ["fbcca"]]}, "lda"]
    pipelines = {
        "all": {"preset": "ensemble_trca", "lengths": [1, 2]},
        "each": {"steps": [{"trca": {"ensemble": False}}], "window": [0, 3]},
        "joined": {"steps": union, "lengths": [1, 2]},
    }
    results = run(spec(dataset=SIMULATED, pipelines=pipelines))
    [dataset] = report_of(results).datasets
    specs = dataset.record.experiment.pipelines
    curves = by_window_length(dataset.compared_summary, specs, dataset.traits)
    assert {name: list(own.index) for name, own in curves.items()} == {
        "all": [1, 2],
        "joined": [1, 2],
    }
