"""Spatial filters and scalp patterns, against sources that were planted."""

import numpy as np
import pytest
from pyriemann.tangentspace import TangentSpace
from scipy.linalg import eigh

from bciexp import load_model
from bciexp.datasets import from_arrays
from tests.support import fit, run, spec
from tests.support.planted import CAP, CLASSES, MIXING, SFREQ, on_arrays, planted_trials

X, Y, SUBJECTS = planted_trials(weakened=0.4)
RECENTRED = ["band_covariance", "recentre", "log_map", "ridge"]


def cosine(a, b):
    return abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)


def model_of(pipeline):
    return fit(on_arrays(X, Y, SUBJECTS, pipelines={"it": pipeline}))


@pytest.mark.parametrize(
    ("pipeline", "band"),
    [
        ("ts_lr", ""),
        ("ts_svm", ""),
        (["covariance", "align", "tangent_space", "scaler", {"lda": {"shrinkage": "auto"}}], ""),
        (RECENTRED, "8-14 Hz, "),
        (["filter_bank", "recentre", "log_map", "logistic_regression"], "8-12 Hz, "),
        ([{"windows": {"length": 1, "stride": 0.5}}, "covariance", "tangent_space", "ridge"], ""),
    ],
)
def test_a_tangent_space_finds_each_class_its_source(pipeline, band):
    [patterns] = model_of(pipeline).patterns.values()
    assert list(patterns.index) == CAP
    first_two = {name.partition(", ")[2]: patterns[name] for name in patterns.columns[:2]}
    for number, label in enumerate(CLASSES):
        assert cosine(first_two[f"{band}weaker in {label}"], MIXING[:, number]) > 0.97


def test_three_classes_without_full_rank():
    classes = ("a", "b", "c")
    arrays = planted_trials(n_trials=60, classes=classes, weakened=0.4)
    steps = ["car", {"covariance": {"estimator": "plain"}}, "tangent_space", "logistic_regression"]
    patterns = fit(on_arrays(*arrays, classes, pipelines={"it": steps})).patterns["tangent_space"]
    first = {name.partition(", ")[2]: patterns[name] for name in patterns.columns[:3]}
    for label, planted in zip(classes, (MIXING - MIXING.mean(axis=0)).T, strict=False):
        assert cosine(first[f"weaker in {label}"], planted) > 0.95


def test_it_is_the_published_method_as_pyriemann_computes_it():
    model = model_of("ts_lr")
    covariances = model.input_of("tangent_space", X)
    space = TangentSpace().fit(covariances)
    vectors = space.transform(covariances)
    scores = model.steps["logistic_regression"].decision_function(vectors)
    in_tangent_space = np.cov(vectors.T, scores)[-1, :-1] / scores.std()
    values, filters = eigh(space.inverse_transform(in_tangent_space[None])[0], space.reference_)
    filters = filters[:, np.argsort(-abs(np.log(values)))]
    for ours, theirs in ((model.filters, filters), (model.patterns, space.reference_ @ filters)):
        np.testing.assert_allclose(
            abs(ours["tangent_space"]), abs(theirs), rtol=0.02, atol=0.02 * abs(theirs).mean()
        )


@pytest.mark.parametrize("preset", ["csp_lda", "aligned_csp_lda", "fbcsp_lda"])
def test_csp_shows_the_scalp_and_not_its_filters_or_the_aligned_channels(preset):
    [patterns] = model_of(preset).patterns.values()
    for planted in MIXING.T[:2]:
        assert max(cosine(pattern, planted) for pattern in patterns.to_numpy().T) > 0.97


def test_xdawn_finds_a_planted_wave():
    is_target = np.arange(len(X)) % 3 == 0
    wave = 20 * np.outer(MIXING[:, 3], np.hanning(2 * SFREQ) * np.sin(np.arange(2 * SFREQ) / 4))
    labels = np.where(is_target, "target", "other")
    dataset = from_arrays(X + is_target[:, None, None] * wave, labels, sfreq=SFREQ, channels=CAP)
    changes = {"paradigm": {"band": None}, "evaluation": "within_subject"}
    model = fit(spec(dataset=dataset, pipelines="xdawn_ts_lr", **changes))
    assert list(model.patterns) == ["xdawn_covariance"]  # its tangent space is of components
    pattern = model.patterns["xdawn_covariance"]["filter 2, wave of target"]
    assert cosine(pattern, MIXING[:, 3]) > 0.97


def test_they_are_saved_and_follow_a_calibration_with_labels(tmp_path):
    model = model_of(RECENTRED)
    model.save(tmp_path / "it.model")
    assert load_model(tmp_path / "it.model").patterns["log_map"].equals(model.patterns["log_map"])
    # A person whose electrodes are the other way round.
    personal = model.calibrate(X[:40, ::-1], Y[:40], tmin=0).patterns["log_map"]
    assert max(cosine(personal.iloc[:, 0], planted[::-1]) for planted in MIXING.T[:2]) > 0.9


@pytest.mark.slow
def test_a_run_has_them_in_its_table_and_its_figures():
    """In the simulation, each hand weakens a source below the opposite side's electrode."""
    dataset = {"name": "simulated_mi", "subjects": "1-4", "sessions": 1, "effect": 0.5}
    results = run(spec(dataset=dataset, pipelines=["transfer_ts", "ts_lr", "mdm"]))
    assert set(results.patterns["pipeline"]) == {"transfer_ts", "ts_lr"}
    rows = results.patterns.query("pipeline == 'transfer_ts'").set_index("channel")
    peaks = {rows[f"source_{n}"].iloc[0]: rows[f"pattern_{n}"].abs().idxmax() for n in (1, 2)}
    by_class = {name.rpartition(" ")[2]: channel for name, channel in peaks.items()}
    assert by_class == {"left_hand": "C4", "right_hand": "C3"}
    assert b"weaker in left_hand" in results.figures["transfer_ts.patterns.svg"]
