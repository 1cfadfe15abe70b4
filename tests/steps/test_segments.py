"""Windows, noisy copies and mirror images."""

from dataclasses import replace

import numpy as np
import pytest

from bciexp import BciexpError
from bciexp.data.electrodes import mirror_order, positions, template_positions
from bciexp.steps import (
    SensorimotorChannels,
)
from tests.support import (
    CHANNELS,
    assert_same_predictions,
    noise_dataset,
    remarks,
    run,
    scores_of,
    spec,
)
from tests.support.experiments import LastSubject
from tests.support.transfer import PARADIGM, SIDES, changed, on, people


@pytest.mark.parametrize(
    "step",
    [{"windows": {"length": 0.9, "stride": 0.02}}, {"noisy_copies": {"noise": 0.01}}],
    ids=str,
)
def test_pieces_of_a_trial_never_cross_the_split(step):
    def experiment(gain):
        pipelines = {"mine": [step, "covariance", "tangent_space", {"knn": {"n_neighbors": 1}}]}
        dataset = noise_dataset(4, n_trials=40, gain=gain)
        changes = {"paradigm": {"window": [0, 1]}, "evaluation": "within_subject"}
        return spec(dataset=dataset, pipelines=pipelines, **changes)

    results = run(experiment(1))
    assert abs(results.summary["accuracy"][0] - 0.5) < 0.1 and len(results.predictions) == 160
    assert_same_predictions(results, run(experiment(1), plain=True))
    assert run(experiment(3)).summary["accuracy"][0] > 0.95


def test_twins_are_mirror_images_on_the_head():
    names = tuple(name for name in template_positions() if name not in ("T3", "T4", "T5", "T6"))
    places = positions(names)
    gaps = np.linalg.norm(places[list(mirror_order(names))] * [-1, 1, 1] - places, axis=1)
    assert gaps.max() < 0.01
    kept = SensorimotorChannels(channels=names).transform(np.array(names)[None])[0].tolist()
    assert {"C3", "FC5", "CP6"} <= set(kept) and not {"Fp1", "Oz"} & set(kept)
    assert mirror_order(tuple(kept)) and len(kept) < len(names)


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


def test_each_pair_of_classes_has_a_mirror_or_not():
    dataset, pipelines = people((*SIDES, "feet")), ["transfer_ts"]
    together = run(on(dataset, pipelines, paradigm=PARADIGM | {"pairs": True})).predictions
    for pair in (SIDES, ("left_hand", "feet")):
        alone = run(on(dataset, pipelines, paradigm=PARADIGM | {"classes": pair})).predictions
        own = together[together["classes"] == " vs ".join(pair)]
        np.testing.assert_allclose(own["score_left_hand"], alone["score_left_hand"], atol=1e-6)
