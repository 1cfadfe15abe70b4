"""A model's methods on arrays and epochs, and the safeguards around them."""

import mne
import numpy as np
import pytest

from bciexp import BciexpError, load_model
from bciexp.datasets import from_arrays
from tests.support import (
    ZERO_PHASE,
    fit,
    spec,
)
from tests.support.models import TINY, raw_trials


def test_an_aligning_model_refuses_a_tiny_batch_until_it_is_calibrated():
    model, (X, _, _) = fit(spec(dataset=TINY, paradigm=ZERO_PHASE), "aligned_csp_lda"), raw_trials()
    with pytest.raises(BciexpError, match="means nothing on 1"):
        model.predict(X[:1], adapt=True)
    together = model.predict_scores(X, adapt=True)
    model.calibrate(X).save("calibrated")
    np.testing.assert_allclose(load_model("calibrated").predict_scores(X[:1]), together[:1])
    wide = raw_trials(window=(-1, 5))[0]
    assert np.abs(model.predict_scores(wide, tmin=-1, adapt=True) - together).max() < 0.1
    with pytest.raises(BciexpError, match="Pass its tmin"):
        model.predict(wide)


def test_trials_in_another_unit_are_refused_and_epochs_are_converted():
    model, (X, _, metadata) = fit(spec(dataset=TINY)), raw_trials()
    with pytest.raises(BciexpError, match="another unit"):
        model.predict(X * 1e-6)
    info = mne.create_info(metadata.attrs["channels"], metadata.attrs["sfreq"], "eeg")
    epochs = mne.EpochsArray(X * 1e-6, info, tmin=metadata.attrs["tmin"], verbose=0)
    np.testing.assert_allclose(model.predict_scores(epochs), model.predict_scores(X))
    with pytest.raises(BciexpError, match="no keyword named 'ch_names'"):
        model.predict(X, ch_names=info.ch_names)
    aligning = fit(spec(dataset=TINY), "aligned_csp_lda")
    in_volts = aligning.calibrate(X * 1e-6).predict(X * 1e-6)
    assert in_volts.tolist() == aligning.calibrate(X).predict(X).tolist()
    with pytest.raises(BciexpError, match="another unit"):
        aligning.calibrate(X).predict(X * 1e-6)


def test_a_model_takes_trials_as_its_training_stored_them():
    X = np.random.default_rng(0).normal(0, 10, (40, 4, 320))
    dataset = from_arrays(X, ["a", "b"] * 20, sfreq=128, tmin=-0.5)
    fit(spec(dataset=dataset, evaluation="within_subject"), path="m")
    model = load_model("m")
    assert tuple(model.window) == (0.5, 2)
    np.testing.assert_array_equal(model.predict_scores(X), model.predict_scores(X, tmin=-0.5))
    with pytest.raises(BciexpError, match="Pass its tmin"):
        model.predict(X[..., 10:])


def test_fit_warns_of_a_class_that_lies_in_one_run(caplog):
    X, runs = np.random.default_rng(0).normal(0, 10, (40, 4, 256)), np.repeat([1, 2], 20)
    experiment = spec(evaluation="within_subject")
    fit(experiment | {"dataset": from_arrays(X, ["a", "b"] * 20, sfreq=128, runs=runs)})
    assert "drift" not in caplog.text
    fit(experiment | {"dataset": from_arrays(X, runs, sfreq=128, runs=runs)})
    assert "may learn only drift: subject 1 has 1 in one run only" in caplog.text


def test_a_reference_that_no_longer_fits_the_person_is_a_warning(caplog):
    rng, y = np.random.default_rng(0), np.array(["a", "b"] * 30)
    X = rng.normal(0, 10, (60, 4, 256))
    X[y == "b", 0] *= 1.3
    dataset = from_arrays(X, y, sfreq=128)
    model = fit(spec(dataset=dataset, evaluation="within_subject"), "aligned_csp_lda")
    assert (model.predict(X) == y).mean() > 0.8 and "labelled" not in caplog.text
    louder = X * np.array([2, 1, 1, 1])[:, None]
    assert set(model.predict(louder)) == {"b"} and "60 of 60 trials are labelled b" in caplog.text
    assert (model.calibrate(louder[:20]).predict(louder) == y).mean() > 0.8


def test_a_model_needs_only_the_channels_that_it_selected_unless_it_may_be_refitted():
    pipelines = {"few": [{"histogram_channels": {"n": 4}}, "covariance", "csp", "lda"]}
    experiment = spec(dataset=TINY, pipelines=pipelines, replay=False)
    model, (X, _, metadata) = fit(experiment), raw_trials()
    names = list(metadata.attrs["channels"])
    needed = X[:, [names.index(name) for name in model.channels]]
    assert len(model.channels) == 4
    np.testing.assert_allclose(model.predict_scores(needed), model.predict_scores(X))
    refittable = fit(experiment | {"evaluation": {"name": "calibration", "trials": 4}})
    assert list(refittable.channels) == names
