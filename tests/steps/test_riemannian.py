"""Tangent spaces and nearest means, beside pyRiemann's."""

import numpy as np
import pytest
from pyriemann import classification

from bciexp import steps
from bciexp.steps import (
    LogMap,
    Mirror,
)
from tests.support import (
    SMALL,
    run,
    scores_of,
    spec,
)
from tests.support.step_inputs import CLASSES, covariances, imagery


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("name", ["MDM", "FgMDM"])
def test_nearest_means_equal_pyriemanns(name, n_classes):
    X, y = imagery(n_classes, dropped=3)
    C = steps.Covariance().transform(X)
    ours, theirs = (
        getattr(module, name)().fit(C[:-9], y[:-9]) for module in (steps, classification)
    )
    np.testing.assert_allclose(ours.predict_proba(C), theirs.predict_proba(C), atol=2e-3)
    assert ours.predict(C).tolist() == theirs.predict(C).tolist()


@pytest.mark.parametrize("classes", [CLASSES[:2], CLASSES])
def test_fgmdm_gives_the_same_from_covariances_and_from_their_vectors(classes):
    pipelines = {"vectors": "fgmdm", "matrices": ["covariance", "fgmdm"]}
    results = run(spec(paradigm={"classes": classes}, pipelines=pipelines))
    np.testing.assert_allclose(*(scores_of(results, name) for name in pipelines), atol=1e-9)


def test_lost_rank_does_no_harm():
    plain = {"covariance": {"estimator": "plain"}}
    pipelines = {name: ["car", plain, name] for name in ("mdm", "fgmdm")}
    pipelines["joint"] = ["car", plain, {"csp": {"multiclass": "joint"}}, "lda"]
    dataset = SMALL | {"effect": 0.9, "trials": 10, "n_subjects": 1}
    experiment = spec(dataset=dataset, evaluation="within_subject", pipelines=pipelines)
    results = run(experiment | {"paradigm": {"classes": CLASSES}})
    assert results.summary["accuracy"].min() > 0.6 and not results.notes


def test_the_log_map_of_mirror_images_takes_no_wrong_shortcut():
    names = ("C3", "Cz", "FC4", "C4", "FC3")
    both = Mirror(channels=names, kind="band covariances").transform(
        np.stack([covariances(seed, size=5) for seed in (0, 1)], axis=1)
    )
    np.testing.assert_allclose(
        LogMap(channels=names).transform(both), LogMap().transform(both), atol=1e-9
    )
