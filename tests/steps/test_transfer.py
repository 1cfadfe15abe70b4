"""The steps that carry a decoder over to a new person, and the presets made of them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.geodesic import geodesic_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space
from scipy import signal
from sklearn.linear_model import LogisticRegression, RidgeClassifier

from bciexp import BciexpError, load_model
from bciexp.data.electrodes import _montage, mirror_order, positions
from bciexp.dsp.ridge import weight_change
from bciexp.neural import Network
from bciexp.neural.modules import LogPowerNet
from bciexp.steps import BandCovariance, LogMap, Mirror, Recentre, Ridge, SensorimotorChannels
from tests.support import (
    CHANNELS,
    ROOT,
    fit,
    model_scores,
    remarks,
    run,
    scores_of,
)
from tests.support.experiments import LastSubject, quick
from tests.support.transfer import NET, PARADIGM, SIDES, changed, on, people

ADAPTING = {
    "self_training": {"preset": "transfer_ts", "set": {"ridge.self_training": True}},
    **{how: ["mirror", {"network": NET | {"adapt": how}}] for how in ("batch_norm", "entropy")},
}


def covariances(seed, count=12, size=4):
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=(size, size)) @ rng.normal(size=(count, size, 3 * size))
    return signals @ signals.mT + 0.1 * np.eye(size)


@given(st.integers(0, 999), st.sampled_from([3, 12]))
def test_recentring_and_the_log_map_are_pyriemanns(seed, size):
    C = covariances(seed, size=size)
    mean = mean_riemann(C, tol=1e-10)
    found = LogMap().transform(Recentre().transform(C))
    np.testing.assert_allclose(found, tangent_space(C, mean), atol=5e-3)
    earlier = {"mean": mean, "count": np.array(3)}
    moved = Recentre().update(earlier, C[:1])["mean"]
    np.testing.assert_allclose(moved, geodesic_riemann(mean, C[0], 0.25), rtol=1e-4, atol=1e-5)


def test_recentring_bears_lost_rank_and_flat_trials():
    average = np.eye(4) - 0.25
    C = average @ covariances(0) @ average
    with_flat = np.concatenate([C, np.zeros((1, 4, 4))])
    whole, found = (LogMap().transform(Recentre().transform(own)) for own in (C, with_flat))
    assert np.abs(whole).max() < 4 and not found[-1].any()
    np.testing.assert_allclose(found[:-1], whole)


def test_features_are_centred_less_while_trials_are_few():
    X, step = np.array([[2.0], [4.0]]), Recentre(prior=1, kind="features")
    assert step.transform(X).tolist() == [[0], [2]]
    assert step.apply(X, step.update(step.reference(X[:1]), X[1:])).tolist() == [[0], [2]]


def test_band_covariances_are_those_of_a_filtered_loop():
    X = np.random.default_rng(0).normal(size=(2, 3, 400))
    step = BandCovariance(spans=2, estimator="plain", band=(8, 32), sfreq=100, split_at=[14, 31])
    expected = []
    for span in np.split(X, 2, axis=-1):
        for band in ((8, 14), (14, 32)):
            sections = signal.butter(4, band, "band", fs=100, output="sos")
            own = signal.sosfiltfilt(sections, np.tile(span, 9))[..., 800:1000]
            expected.append(own @ own.mT / 200)
    np.testing.assert_allclose(step.transform(X), np.stack(expected, axis=1), atol=1e-6)


@pytest.mark.parametrize("shape", [(60, 5), (30, 200)])
def test_ridge_has_scikit_learns_weights(shape):
    rng = np.random.default_rng(0)
    y = np.repeat(["a", "b", "c"], [shape[0] // 2, shape[0] // 3, shape[0] // 6])
    X = rng.normal(3, 1, shape) * rng.uniform(0.1, 5, shape[1]) + (y == "a")[:, None]
    ours = Ridge(strength=0.5).fit(X, y)
    theirs = RidgeClassifier(alpha=0.5 * ours.size_, class_weight="balanced").fit(X, y).coef_.T
    directions = [own / np.linalg.norm(own) for own in (ours.weights_, theirs)]
    np.testing.assert_allclose(*directions, atol=1e-5)
    means = [X[y == name].mean(axis=0) for name in "abc"]
    assert ours.size_ == pytest.approx(
        np.mean([((X[y == n] - np.mean(means, axis=0)) ** 2).sum(axis=1).mean() for n in "abc"])
    )


def test_ridge_picks_its_strength_and_its_confidence_on_whole_groups():
    rng, y = np.random.default_rng(0), np.tile([0, 1], 200)
    loud = rng.normal(size=(400, 1))
    hidden = np.hstack([10 * loud, 10 * loud + y[:, None] + rng.normal(0, 0.3, (400, 1))])
    assert Ridge().fit(hidden, y).strength_ == 0.3
    # Each group has one class and a place of its own, which says nothing of a new group.
    groups = np.arange(400) // 10
    X, labels = rng.normal(size=(40, 60))[groups] + rng.normal(0, 0.1, (400, 60)), groups % 2
    mixed, whole = (Ridge().fit(X, labels, own).predict_proba(X).max() for own in (None, groups))
    assert mixed > 0.98 and whole < 0.8


@pytest.mark.parametrize("n_features", [3, 40])
def test_a_strong_pull_is_a_penalised_logistic_regression(n_features):
    X, y = np.random.default_rng(0).normal(size=(20, n_features)), np.arange(20) % 2
    change = weight_change(X, np.eye(2)[y] - 0.5, np.ones(20), penalty=300)
    expected = LogisticRegression(C=4 / 300, fit_intercept=False, tol=1e-10).fit(X, y).coef_[0]
    np.testing.assert_allclose(change[:, 1] - change[:, 0], expected, atol=5e-4)


def test_twins_are_mirror_images_on_the_head():
    names = tuple(name for name in _montage() if name not in ("T3", "T4", "T5", "T6"))
    places = positions(names)
    gaps = np.linalg.norm(places[list(mirror_order(names))] * [-1, 1, 1] - places, axis=1)
    assert gaps.max() < 0.01
    kept = SensorimotorChannels(channels=names).transform(np.array(names)[None])[0].tolist()
    assert {"C3", "FC5", "CP6"} <= set(kept) and not {"Fp1", "Oz"} & set(kept)
    assert mirror_order(tuple(kept)) and len(kept) < len(names)


def test_the_log_map_of_mirror_images_takes_no_wrong_shortcut():
    names = ("C3", "Cz", "FC4", "C4", "FC3")
    both = Mirror(channels=names, kind="band covariances").transform(
        np.stack([covariances(seed, size=5) for seed in (0, 1)], axis=1)
    )
    np.testing.assert_allclose(
        LogMap(channels=names).transform(both), LogMap().transform(both), atol=1e-9
    )


@pytest.mark.parametrize(
    "start", [["mirror"], [{"windows": {"length": 0.5}}, "mirror"], ["mirror", "noisy_copies"]]
)
def test_a_mirrored_person_gets_mirrored_answers(start):
    dataset = people((*SIDES, "feet"))
    other = changed(dataset, 3, lambda r: replace(r, signals=r.signals[[1, 0, 2, 3, 4, 5]]))
    steps = {"mine": ["recentre", *start, "covariance", "log_map", "lda"]}
    first, second = (run(on(own, steps, evaluation=LastSubject())) for own in (dataset, other))
    assert first.summary["accuracy"].item() > 0.9
    expected = scores_of(first, "mine")[:, [1, 0, 2]]
    np.testing.assert_allclose(scores_of(second, "mine"), expected, atol=1e-4)


@pytest.mark.parametrize(
    "classes, channels, cause",
    [
        (("right_hand", "feet"), CHANNELS, "do not make a left and right pair"),
        (("T1", "T2"), CHANNELS, "do not make a left and right pair"),
        (SIDES, ["C3", "Cz", "CP3"], "no left and right twins"),
        (SIDES, ["one", "two", "three"], "no left and right twins"),
    ],
)
def test_what_has_no_mirror_is_left_as_it_is(classes, channels, cause):
    tail = ["covariance", "csp", "lda"]
    pipelines = {"mirrored": ["mirror", *tail], "plain": tail, "preset": "transfer_ts"}
    results = run(on(people(classes, channels), pipelines))
    np.testing.assert_allclose(scores_of(results, "mirrored"), scores_of(results, "plain"))
    assert results.summary["accuracy"].iloc[-1] > 0.85 and cause in remarks(results)


def test_classes_can_be_named_as_each_others_images():
    named = {"p": {"preset": "transfer_ts", "set": {"mirror.swap": ["T1", "T2"]}}}
    found, expected = run(on(people(("T1", "T2")), named)), run(on(people(), {"p": "transfer_ts"}))
    np.testing.assert_allclose(scores_of(found, "p"), scores_of(expected, "p"))
    with pytest.raises(BciexpError, match=r"mirror\.swap.*T1"):
        run(on(people(), named))


def test_what_a_preset_assumes_or_loses_is_said():
    dataset = people(("LH", "RH", "LF", "RF", "rest", "links"), each=3)
    steps = [{"resample": {"to": 50}}, "mirror", "covariance", "log_map", "ridge"]
    results = run(on(dataset, {"p": {"band": [8, 30], "steps": steps}}))
    assert "mirror takes links to have no side" in results.notes[0]
    assert "resampling to 50 Hz removes the band above 25 Hz" in remarks(results)


def test_each_pair_of_classes_has_a_mirror_or_not():
    dataset, pipelines = people((*SIDES, "feet")), ["transfer_ts"]
    together = run(on(dataset, pipelines, paradigm=PARADIGM | {"pairs": True})).predictions
    for pair in (SIDES, ("left_hand", "feet")):
        alone = run(on(dataset, pipelines, paradigm=PARADIGM | {"classes": pair})).predictions
        own = together[together["classes"] == " vs ".join(pair)]
        np.testing.assert_allclose(own["score_left_hand"], alone["score_left_hand"], atol=1e-6)


@pytest.mark.parametrize("causal", [False, True])
def test_folds_the_plain_path_and_saved_models_agree_whatever_the_test_labels(causal, untimed):
    pipelines = quick({"all": "transfer_ensemble"}) | ADAPTING
    dataset, paradigm = people(each=5, sessions=2), PARADIGM | {"causal": causal}
    experiment = on(dataset, pipelines, paradigm=paradigm, evaluation=LastSubject())
    results = run(experiment)
    assert set(results.summary["target_use"]) == {"past" if causal else "unlabelled"}
    relabelled = changed(dataset, 3, lambda r: replace(r, labels=sorted(r.labels)))
    other = run(experiment | {"dataset": relabelled}, plain=True)
    known = people(each=5, sessions=2, n_subjects=2)
    for name in pipelines:
        np.testing.assert_allclose(scores_of(other, name), scores_of(results, name), atol=1e-5)
        fit(on(known, pipelines, paradigm=paradigm), name, path="m")
        found = model_scores(load_model("m"), dataset, 3)
        np.testing.assert_allclose(found, scores_of(results, name), atol=1e-5, err_msg=name)


def test_a_classifier_adapts_to_each_subject_of_a_fold_apart(untimed):
    dataset, folds = people(n_subjects=4, each=5), {"name": "cross_subject", "folds": 2}
    first = run(on(dataset, ADAPTING, evaluation=folds))
    subject, partner = first.scores.query("fold == 0")["subject"].unique()
    backwards = changed(dataset, partner, lambda r: replace(r, signals=r.signals[::-1] * 3))
    second = run(on(backwards, ADAPTING, evaluation=folds))
    for name in ADAPTING:
        np.testing.assert_allclose(*(scores_of(r, name, subject) for r in (first, second)))


def test_the_presets_take_118_channels_and_five_classes(untimed):
    names = ["C3", "C4", "Cz", "FCz", "CPz"]
    names += [name for name in _montage() if name[-1] in "123456z" and name not in names][:113]
    dataset = people((*SIDES, "feet", "tongue", "rest"), names, n_subjects=2, each=3, gain=4)
    pipelines = quick({"all": "transfer_ensemble", "ts": "transfer_ts"})
    results = run(on(dataset, pipelines, evaluation=LastSubject()))
    assert not results.tracebacks and results.summary["accuracy"].iloc[1] > 0.8


@pytest.fixture(scope="module")
def trained():
    rng, y = np.random.default_rng(0), np.arange(64) % 2
    X = rng.normal(size=(64, 3, 100))
    X[np.arange(64), y] *= 2
    return Network(**NET | {"epochs": 15}, votes=2, sfreq=100).fit(X, y), X, y


def test_the_log_power_network_is_its_description():
    module, X = LogPowerNet(3, 2, 200, 80).eval(), torch.randn(4, 3, 200)
    filtered = torch.conv1d(module.spatial @ X, module.temporal, padding="same", groups=16)
    powers = torch.nn.functional.avg_pool1d(filtered**2, 80, 40)
    torch.testing.assert_close(module(X), module.head(powers.log().flatten(1)), atol=1e-3, rtol=0)


def test_a_vote_is_the_mean_of_networks_that_differ(trained):
    network, X, _ = trained
    inputs = torch.from_numpy(network._scaled(X))
    each = [own.eval()(inputs).softmax(dim=1).detach().numpy() for own in network.module_.members]
    assert np.abs(each[0] - each[1]).max() > 0.001
    np.testing.assert_allclose(network.predict_proba(X), np.mean(each, axis=0), atol=1e-6)


@pytest.mark.parametrize("how", ["batch_norm", "entropy"])
def test_adapting_undoes_a_shift_and_can_stop_between_trials(how, trained):
    network, X, y = trained
    shifted, adapting = X * [[3], [1], [1]], Network(sfreq=100)
    vars(adapting).update(vars(network), adapt=how)
    before = network.predict_proba(shifted)
    assert adapting.score(shifted, y) > network.score(shifted, y) + 0.2
    at_once = adapting.updated_reference(None, shifted, 1)
    for name, value in adapting.updated_reference(
        adapting.updated_reference(None, shifted[:11], 1), shifted[11:], 1
    ).items():
        np.testing.assert_allclose(value, at_once[name], rtol=1e-4, atol=1e-5, err_msg=name)
    assert (network.predict_proba(shifted) == before).all()


def test_shuffled_labels_give_chance_also_online(untimed):
    pipelines = {"ts": "transfer_ts", "online": {"preset": "transfer_ts", "causal": True}}
    results = run(on(people(each=30), pipelines, shuffle_labels=True))
    assert results.summary["accuracy"].between(0.38, 0.62).all()


@pytest.mark.slow
def test_transfer_beats_the_released_baseline_on_physionet(physionet, untimed):
    cuts = ["pipelines=[transfer_ts, aligned_csp_lda]", "controls=false"]
    results = run(ROOT / "experiments/transfer.yaml", data=physionet, overrides=cuts)
    ours, theirs = results.summary["accuracy"]
    assert ours > max(0.67, theirs + 0.02) and ours == pytest.approx(0.69, abs=0.02)
