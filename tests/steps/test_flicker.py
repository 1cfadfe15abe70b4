"""SSVEP: harmonic ratios, templates, the check of phase locking, and window lengths."""

import numpy as np
import pytest
from scipy.linalg import eigh
from sklearn.cross_decomposition import CCA

from bciexp import BciexpError
from bciexp.results.lengths import by_length
from bciexp.steps import ECCA, TDCA, TRCA, HarmonicSNR, SubjectSNR
from tests.support import ROOT, fit, run, spec

HERTZ = {"a": 9.0, "b": 11.0, "c": 14.0}
GIVEN = {"frequencies": tuple(HERTZ.items()), "sfreq": 100}
SIMULATED = {"name": "simulated_ssvep", "n_subjects": 3, "sessions": 1, "trials": 5, "effect": 2}


def flicker(seed, size=0.4, *, locked=True, each=10, length=100):
    """One source on four channels, in white noise."""
    rng, y = np.random.default_rng(seed), np.tile(list(HERTZ), each)
    phases = np.zeros(len(y)) if locked else rng.uniform(0, 7, len(y))
    angles = 2 * np.pi * np.outer([HERTZ[name] for name in y], np.arange(length) / 100)
    source = size * np.sin(angles + phases[:, None])
    return rng.normal(size=(len(y), 4, length)) + source[:, None] * [[1], [0.5], [-1], [0]], y


def waves(hz):
    angles = 2 * np.pi * np.outer([hz, 2 * hz], np.arange(100) / 100)
    return np.vstack([np.sin(angles), np.cos(angles)])


def test_a_harmonics_ratio_is_the_largest_that_a_filter_gives():
    X = flicker(0, length=200)[0][:2]
    found = HarmonicSNR(harmonics=2, band=(5, 25), **GIVEN).transform(X)
    expected = []
    for spectrum in np.fft.rfft(X):
        for index in (18, 36, 22, 44, 28):  # 28 Hz is above the band
            around = spectrum[:, [*range(index - 8, index), *range(index + 1, index + 9)]]
            noise = (around @ around.conj().T).real / 16
            power = np.outer(spectrum[:, index], spectrum[:, index].conj()).real
            expected.append(np.log(eigh(power, noise)[0][-1]))
    np.testing.assert_allclose(found.ravel(), expected, atol=0.02)


def test_a_subjects_filter_finds_the_source_without_labels():
    X = flicker(0, 0.3, locked=False, each=40, length=200)[0]
    step = SubjectSNR(n_filters=1, harmonics=1, **GIVEN)
    each_trial = HarmonicSNR(harmonics=1, **GIVEN).transform(X)
    theirs, ours = (
        np.mean(own.argmax(axis=1) == np.arange(120) % 3) for own in (each_trial, step.transform(X))
    )
    assert ours > theirs and ours > 0.9
    in_parts = step.update(step.reference(X[:7]), X[7:])
    np.testing.assert_allclose(step.apply(X, in_parts), step.transform(X), atol=1e-9)


def test_extended_cca_is_that_of_scikit_learns_correlations():
    (X, y), trial = flicker(0), flicker(1)[0][0]

    def best(first, second):
        model = CCA(1, scale=False, max_iter=5000, tol=1e-14).fit(first.T, second.T)
        return model.x_weights_[:, 0], model.y_weights_[:, 0]

    expected = []
    for name, hz in HERTZ.items():
        template, (mine, theirs) = X[y == name].mean(axis=0), best(trial, waves(hz))
        filters = mine, best(trial, template)[0], best(template, waves(hz))[0]
        pairs = [(mine @ trial, theirs @ waves(hz)), *((w @ trial, w @ template) for w in filters)]
        expected.append(sum(np.sign(r := np.corrcoef(*pair)[0, 1]) * r**2 for pair in pairs))
    found = ECCA(harmonics=2, **GIVEN).fit(X, y).decision_function(trial[None])[0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_tdca_is_that_of_its_formulas():
    (X, y), trial = flicker(0, length=102), flicker(1, length=102)[0][0]

    def augmented(own, hz):
        own = np.vstack([own[:, n : n + 100] for n in range(3)])
        own = own - own.mean(axis=1, keepdims=True)
        own = np.hstack([own, own @ np.linalg.pinv(waves(hz)) @ waves(hz)])
        return own - own.mean(axis=1, keepdims=True)

    groups = [np.array([augmented(own, hz) for own in X[y == name]]) for name, hz in HERTZ.items()]
    means = np.mean(groups, axis=1)
    between = np.hstack(means - means.mean(axis=0))
    within = np.hstack(
        [own - mean for group, mean in zip(groups, means, strict=True) for own in group]
    )
    filters = eigh(between @ between.T, 0.1 * within @ within.T + between @ between.T)[1][:, -2:].T
    expected = [
        np.corrcoef((filters @ augmented(trial, hz)).ravel(), (filters @ mean).ravel())[0, 1]
        for hz, mean in zip(HERTZ.values(), means, strict=True)
    ]
    model = TDCA(harmonics=2, n_filters=2, delays=2, **GIVEN).fit(X, y)
    np.testing.assert_allclose(model.decision_function(trial[None])[0], expected, atol=1e-8)


@pytest.mark.parametrize("method", [ECCA, TRCA, TDCA])
def test_templates_decode_locked_flicker_and_warn_of_any_other(method):
    for seed in range(5):
        assert method(**GIVEN).fit(*flicker(seed)).score(*flicker(9)) > 0.8
        with pytest.warns(UserWarning, match="not phase-locked"):
            method(**GIVEN).fit(*flicker(seed, 1, locked=False))


def test_templates_decode_a_narrow_band_with_their_defaults():
    dataset = {"name": "simulated_ssvep", "subjects": [1], "sessions": 1}
    pipelines = ["tdca", "ensemble_trca", "ecca"]
    results = run(spec(dataset=dataset, pipelines=pipelines, evaluation="within_subject"))
    assert (results.summary["accuracy"] > 0.9).all()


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
    curves = by_length(results.summary, results.about["experiment"]["pipelines"])
    assert {name: list(own.index) for name, own in curves.items()} == {
        "all": [1, 2],
        "joined": [1, 2],
    }


def test_on_kalunga_transfer_wins_and_names_rest_and_templates_warn(kalunga, untimed):
    file, cuts = ROOT / "experiments/kalunga_ssvep.yaml", ["controls=false"]
    results = run(
        file, data=kalunga, overrides=[*cuts, "pipelines=[transfer_ssvep, ensemble_trca]"]
    )
    assert results.summary["accuracy"].iloc[0] > 0.88
    assert "in 6 of 6 folds: the training trials are not phase-locked" in " ".join(results.notes)
    cuts += ["pipelines=[transfer_ssvep]", "paradigm.classes=[rest, 13, 17, 21]"]
    rest = run(file, data=kalunga, overrides=cuts).predictions.query("label == 'rest'")
    assert (rest["predicted"] == "rest").mean() > 0.7
