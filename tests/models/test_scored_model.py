"""A saved model is the one that was scored, whatever else a call holds."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.svm import SVC

from bciexp import BciexpError, load_model
from bciexp.datasets import get_dataset
from bciexp.paradigms import MotorImagery
from bciexp.steps import SVM
from tests.support import SMALL, Recordings, fit, model_scores, run, scores_of, spec, streams
from tests.support import write_physionet as write_files
from tests.support.transfer import changed, on, people

ADAPTING = ["aligned_csp_lda", "transfer_ts"]


def trials_of(dataset, subject):
    return MotorImagery(band=None, window=(0, 1)).get_data(dataset, subject)[:2]


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"evaluation": "within_subject"}, "--set dataset.subjects=1.*--set evaluation=loso"),
        ({"paradigm": {"pairs": True, "classes": ["left_hand", "right_hand", "feet"]}}, "pairs"),
        ({"shuffle_labels": True}, "nothing to learn"),
    ],
)
def test_a_model_that_no_fold_scored_is_refused(changes, cure):
    with pytest.raises(BciexpError, match=cure):
        fit(spec(**changes), path="my.model")
    assert not Path("my.model").exists()


@pytest.mark.parametrize("name", [*ADAPTING, "transfer_ensemble"])
def test_a_persons_model_starts_from_their_trials_as_their_fold_does(name):
    whole = people(n_subjects=1, each=15, sessions=2)
    first, second = (Recordings({key: own}) for key, own in whole.recordings.items())
    first.classes = second.classes = whole.classes
    evaluation = {"name": "chronological", "by": "session"}
    scored = scores_of(run(on(whole, [name], evaluation=evaluation)), name)
    fit(on(first, [name], evaluation="within_subject"), path="my.model")
    np.testing.assert_allclose(model_scores(load_model("my.model"), second, 1), scored, atol=1e-5)


@pytest.mark.parametrize("name", ADAPTING)
def test_the_first_test_trial_is_adapted_by_the_training_trials(name):
    """Adapted by itself alone, it would be the identity whatever its class."""
    dataset = people(n_subjects=6, each=25, gain=2.5)
    rows = run(on(dataset, [name], evaluation="within_subject")).predictions
    first = rows.groupby(["subject", "fold"]).head(1)
    assert (first["label"] == first["predicted"]).mean() > 0.9


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("name", ADAPTING)
def test_a_label_does_not_depend_on_the_classes_of_the_other_trials(name, causal):
    dataset = people(n_subjects=4, each=22)
    others = on(dataset, {"own": {"preset": name, "causal": causal}}, evaluation="calibration")
    general = fit(others | {"dataset": {"name": dataset, "subjects": "1-3"}})
    X, y = trials_of(dataset, 4)
    is_left = y == "left_hand"
    with pytest.raises(BciexpError, match=r"--calibration FILE, or calibrate\(X\)"):
        general.predict(X[is_left])
    assert (general.predict(X, adapt=True) == y).mean() > 0.8
    for model in (general.calibrate(X[:20]), general.calibrate(X[:20], y[:20])):
        alone = model.predict_scores(X[is_left])
        np.testing.assert_allclose(alone, model.predict_scores(X)[is_left], atol=1e-9)
        assert (model.predict(X[is_left]) == "left_hand").mean() > 0.8


def test_a_recording_is_adapted_to_only_if_its_classes_take_turns():
    dataset = people(each=12)
    model = fit(on(dataset, ["transfer_ts"]))
    assert len(model_scores(model, dataset, 1)) == 24
    for labels in (["left_hand"] * 24, ["left_hand"] * 12 + ["right_hand"] * 12, [""] * 24):
        with pytest.raises(BciexpError, match="--adapt"):
            model_scores(model, changed(dataset, 1, lambda r, y=labels: replace(r, labels=y)), 1)
    epochs = MotorImagery(band=None, window=(0, 1)).get_epochs(dataset, 1)
    assert len(model.predict(epochs)) == 24
    with pytest.raises(BciexpError, match="calibration trials are all left_hand"):
        model.calibrate(epochs["left_hand"])


def test_learning_labels_moves_a_chosen_threshold_and_no_given_one():
    X, y = trials_of(streams.people(n_tasks=30), 3)
    dataset = streams.people(gain=1.3)
    for threshold in ("auto", 0.9):
        changes = {"dataset": dataset, "evaluation": {"name": "calibration", "trials": 4}}
        general = fit(streams.experiment({"threshold": threshold}, **changes))
        before, after = (m.about["replay"]["threshold"] for m in (general, general.calibrate(X, y)))
        # These trials are clearer than those that trained it, and teach it to be surer.
        assert after > before if threshold == "auto" else after == before == 0.9


def test_a_model_file_names_no_person_and_no_folder():
    for number, name in enumerate(["Annika", "Benedikt"], 1):
        write_files(Path("private_study"), [number]).joinpath(f"S00{number}").rename(
            f"private_study/{name}"
        )
    root = Path("private_study").absolute()
    dataset = {"name": "files", "root": str(root), "pattern": "{subject}/*R{run}.edf"}
    dataset |= {"events": {"T1": "left", "T2": "right"}}
    fit(spec(dataset=dataset, evaluation={"name": "calibration", "trials": 8}), path="my.model")
    with zipfile.ZipFile("my.model") as archive:
        content = b"".join(map(archive.read, archive.namelist())).replace(b"\0", b"")
        assert json.loads(archive.read("model.json"))["training"]
    assert not [
        word for word in (b"Annika", b"Benedikt", b"private_study", b"S001") if word in content
    ]


def test_a_linear_svm_keeps_no_training_trial():
    def size(trials):
        fit(spec(dataset=SMALL | {"trials": trials}, pipelines=["ts_svm"], replay=False), path="m")
        with zipfile.ZipFile("m") as archive:
            return sum(own.file_size for own in archive.filelist if own.filename != "model.json")

    assert size(3) == size(9)


@pytest.mark.parametrize("n_classes", [2, 3, 5])
def test_a_linear_svm_decides_as_scikit_learn_does(n_classes):
    rng = np.random.default_rng(n_classes)
    X, y, new = rng.normal(size=(60, 4)), np.arange(60) % n_classes, rng.normal(size=(500, 4))
    ours, theirs = SVM(kernel="linear").fit(X, y), SVC(kernel="linear").fit(X, y)
    assert (ours.predict(new) == theirs.predict(new)).all()
    np.testing.assert_allclose(
        ours.decision_function(new), theirs.decision_function(new), atol=1e-9
    )


def test_physionet_trials_of_one_class_score_as_mixed_ones_do(physionet):
    dataset = {"name": "physionet", "subjects": "1-8"}
    general = fit(spec(dataset=dataset, pipelines=["transfer_ts"], replay=False), data=physionet)
    paradigm, source = (
        MotorImagery(band=None, window=(-1, 4)),
        get_dataset("physionet", root=physionet),
    )
    X, y, _ = paradigm.get_data(source, 15)
    model = general.calibrate(X[:15], tmin=-1)
    by_class = [model.predict(X[y == name], tmin=-1) == name for name in model.classes]
    assert np.concatenate(by_class).mean() == (model.predict(X, tmin=-1) == y).mean() > 0.6
