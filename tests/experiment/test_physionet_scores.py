"""Scores on PhysioNet 1-16 against MOABB 1.7.2 and a plain NumPy script."""

import pytest

from tests.support import ROOT, assert_same_predictions, run

pytestmark = pytest.mark.slow

FILE = ROOT / "experiments/physionet_left_right.yaml"
REFERENCE = {  # ROC AUC and accuracy
    "loso": {
        "csp_lda": (0.679, 0.576),
        "csp_svm": (0.677, 0.568),
        "csp_knn": (0.593, 0.543),
        "ts_lr": (0.744, 0.597),
        "aligned_csp_lda": (0.740, 0.681),
    },
    "within_subject": {"csp_lda": (0.655, 0.615), "ts_lr": (0.667, 0.631)},
}


@pytest.mark.parametrize(("evaluation", "tolerance"), [("loso", 0.02), ("within_subject", 0.04)])
def test_reference_scores(physionet, evaluation, tolerance):
    expected = REFERENCE[evaluation]
    changes = [f"evaluation={evaluation}", f"pipelines={list(expected)}", "controls=false"]
    changes += ["evaluation.by=trial"] if evaluation == "within_subject" else []
    summary = run(FILE, data=physionet, overrides=changes).summary
    for row in summary.itertuples():
        assert (row.roc_auc, row.accuracy) == pytest.approx(expected[row.pipeline], abs=tolerance)


def test_the_shipped_experiment_runs_and_equals_the_plain_path(physionet):
    changes = [
        "dataset.subjects=1-2",
        "pipelines.eegnet.steps[1].network.epochs=1",
        "controls=false",
    ]
    fast, plain = (run(FILE, data=physionet, overrides=changes, plain=p) for p in (False, True))
    assert_same_predictions(fast, plain, 1e-6)
