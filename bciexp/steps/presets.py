"""Ready pipelines, written as in an experiment file."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "csp_lda": {"steps": ["covariance", "csp", "lda"]},
    "csp_svm": {"steps": ["covariance", "csp", "svm"]},
    "csp_knn": {"steps": ["covariance", "csp", "knn"]},
    "aligned_csp_lda": {"steps": ["covariance", "align", "csp", "lda"]},
    "ts_lr": {"steps": ["covariance", "tangent_space", "logistic_regression"]},
    "tuned_channels_csp_lda": {
        "steps": [
            {"channels": {"keep": {"search": "subset", "min": 4, "max": 24}}},
            "covariance",
            "csp",
            "lda",
        ]
    },
    "eegnet": {"steps": [{"network": {"model": "EEGNet"}}]},
}
