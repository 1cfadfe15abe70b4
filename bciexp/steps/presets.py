"""The presets: named, ready-made pipelines, each written as in an experiment file.

A step is a name, or ``{name: settings}``. ``"band"`` overrides the paradigm's band-pass, and None
turns it off. In the names, ``ts`` is tangent space and ``lr`` is logistic regression. The
``transfer_`` presets are for training on other people.
"""

from typing import Any

AUTO = {"preset": "auto"}
"""The one preset that has no steps of its own. `bciexp.tuning.auto` makes its candidates."""

_DCT_FEATURES = [{"bandpass": {"low": 5, "high": 30, "order": 2}}, "spencer", "dct_energy"]

# The paper limits the norm of the last layer. This keeps that if `model` is set to braindecode's.
_EEGNET_PAPER_OPTIONS = {"final_layer_with_constraint": True}
_EEGNET = {"model": "FastEEGNet", "recombine": "auto"}
# The learning rate of braindecode's examples for this model.
_SHALLOW_CONVNET = {"model": "FastShallowConvNet", "learning_rate": 0.000625, "recombine": "auto"}
_CSP_NET = {"model": "CSPNet", "min_steps": 30}  # it starts from a fitted solution
_LOG_POWER_TRAINING = {
    "model": "LogPowerNet",
    "min_steps": 100,
    "min_epochs": 12,
    "batch_size": 64,
    "learning_rate": 0.01,
    "schedule": "warmup_cosine",
    "validation": None,
    "label_smoothing": 0.1,
    "votes": 3,
}
# `recentre` aligns each person's trials to their own mean, `mirror` adds left-right flipped copies,
# and `log_map` gives the tangent vectors at the identity.
_TRANSFER_TS = {
    "steps": ["sensorimotor_channels", "band_covariance", "recentre", "mirror", "log_map", "ridge"]
}
_TRANSFER_NET = {
    "steps": [
        "sensorimotor_channels",
        {"resample": {"to": 80}},
        "recentre",
        "mirror",
        {"network": _LOG_POWER_TRAINING},
    ]
}


def _published(model: str, **settings: Any) -> dict[str, Any]:
    """Return a braindecode model with the recipe that these networks' comparisons have in common.

    That is 1,000 epochs within a subject and 125 across subjects, with no early stopping, at the
    250 Hz that their kernels are sized for (Wimpff and others, 2024; Altaheri and others, 2025).
    """
    recipe = {
        "model": model,
        "min_steps": 1000,
        "min_epochs": 125,
        "batch_size": 64,
        "learning_rate": 0.001,
        "weight_decay": 0.0,
        "schedule": "warmup_cosine",
        "validation": None,
        "recombine": "auto",
    }
    return {"steps": [{"resample": {"to": 250}}, {"network": recipe | settings}]}


PRESETS: dict[str, dict[str, Any]] = {
    "auto": AUTO,
    "csp_lda": {"steps": ["covariance", "csp", "lda"]},
    "csp_svm": {"steps": ["covariance", "csp", "svm"]},
    "csp_knn": {"steps": ["covariance", "csp", "knn"]},
    "aligned_csp_lda": {"steps": ["covariance", "align", "csp", "lda"]},
    "ts_lr": {"steps": ["covariance", "tangent_space", "logistic_regression"]},
    "ts_svm": {"steps": ["covariance", "tangent_space", {"svm": {"kernel": "linear"}}]},
    "mdm": {"steps": ["covariance", "mdm"]},
    "fgmdm": {"steps": ["covariance", "tangent_space", "fgmdm"]},
    "logvar_lda": {"steps": [{"covariance": {"estimator": "plain"}}, "log_variance", "lda"]},
    "trcsp_lda": {"steps": [{"covariance": {"estimator": "trace"}}, "trcsp", "lda"]},
    "fbcsp_lda": {"steps": ["filter_bank", "fbcsp", "lda"]},
    "psd_adaboost": {
        "band": [8, 30],
        "steps": ["zscore", "welch", "scaler", {"adaboost": {"n_estimators": 100}}],
    },
    "dct_nb": {"band": None, "steps": [*_DCT_FEATURES, "naive_bayes"]},
    "dct_knn": {
        "band": None,
        "steps": [*_DCT_FEATURES, {"scaler": {"method": "minmax"}}, {"knn": {"n_neighbors": 1}}],
    },
    "entropy_anfc": {  # anfc is an adaptive neuro-fuzzy classifier
        "band": None,
        "steps": [
            {"bandpass": {"high": 30, "order": 10}},
            "wavelet_ica",
            "entropy_features",
            "anfc",
        ],
    },
    "slow_wave_lda": {"band": None, "steps": ["slow_wave", {"lda": {"shrinkage": "auto"}}]},
    # `strongest` predicts the class with the largest feature, and needs no training.
    "cca": {"steps": ["cca", "strongest"]},
    "fbcca": {"steps": ["fbcca", "strongest"]},
    "fbcca_svm": {
        "steps": [
            {"fbcca": {"features": "extended"}},
            "scaler",
            {"svm": {"kernel": "linear", "class_weight": "balanced"}},
        ]
    },
    "ecca": {"steps": ["ecca"]},
    "ensemble_trca": {"steps": ["trca"]},
    "tdca": {"steps": ["tdca"]},
    "ssvep_mdm": {"steps": ["band_stack", "covariance", "mdm"]},
    "ssvep_ts_lr": {"steps": ["band_stack", "covariance", "tangent_space", "logistic_regression"]},
    "xdawn_ts_lr": {"steps": ["xdawn_covariance", "tangent_space", "logistic_regression"]},
    "xdawn_lda": {
        "steps": ["xdawn", {"slow_wave": {"span": 0.04}}, {"lda": {"shrinkage": "auto"}}]
    },
    "toeplitz_lda": {"steps": ["toeplitz_lda"]},
    "erp_mdm": {"steps": ["erp_covariance", "mdm"]},
    "tuned_channels_csp_lda": {
        # Tuning searches for the best subset of 4 to 24 channels, taken in left-right pairs.
        "steps": [
            {"channels": {"keep": {"search": "subset", "min": 4, "max": 24, "encoding": "pairs"}}},
            "covariance",
            "csp",
            "lda",
        ]
    },
    "torch_csp_lda": {"steps": ["torch_covariance", "torch_csp", "lda"]},
    "torch_fbcsp_lda": {"steps": ["torch_filter_bank", "torch_fbcsp", "lda"]},
    "torch_fbcca": {"steps": ["torch_fbcca", "strongest"]},
    "csp_net": {"steps": ["covariance", {"network": _CSP_NET}]},
    "fbcsp_net": {"steps": ["filter_bank", {"network": _CSP_NET}]},
    "eegnet": {"steps": [{"network": _EEGNET | {"options": _EEGNET_PAPER_OPTIONS}}]},
    "fast_eegnet": {"steps": ["align", {"network": _EEGNET}]},
    "shallow_convnet": {"steps": [{"network": _SHALLOW_CONVNET}]},
    "basenet": _published("AttentionBaseNet"),  # by default it has no attention
    "eeg_tcnet": _published(
        "EEGTCNet", options={"kern_length": 32, "drop_prob_eeg": 0.2, "drop_prob_tcn": 0.3}
    ),
    "atcnet": _published("ATCNet", learning_rate=0.0009, schedule="constant"),
    "tcformer": _published("TCFormer", batch_size=48, learning_rate=0.0009, weight_decay=0.001),
    "transfer_ts": _TRANSFER_TS,
    "transfer_net": _TRANSFER_NET,
    "transfer_ensemble": {"ensemble": {"ts": _TRANSFER_TS, "net": _TRANSFER_NET}},
    "transfer_ssvep": {
        "steps": [
            {"union": [["harmonic_snr"], ["fbcca"], ["subject_snr"]]},
            "scaler",
            {"recentre": {"prior": 4}},
            "ridge",
        ]
    },
}
