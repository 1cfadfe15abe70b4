"""Steps that know who and when, steps that adapt to a person, and the probe for those unsaid."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.base import invsqrtm
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import (
    AdaBoostClassifier,
    RandomForestClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from bciexp import BciexpError, load_model, steps
from bciexp.neural import Network
from bciexp.neural.modules import LogVariance
from bciexp.paradigms import MotorImagery
from bciexp.pipeline.adaptation import Adaptation, adapt
from bciexp.pipeline.block import Block
from bciexp.pipeline.calls import Call
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows
from tests import own_steps as own
from tests.support import (
    SHUFFLED_FOLDS,
    ZERO_PHASE,
    Recordings,
    fit,
    model_scores,
    run,
    scores_of,
    session_dataset,
    spec,
)

PLAIN = {"covariance": {"estimator": "plain"}}


@pytest.mark.parametrize("by", ["subject", "session"])
def test_alignment_is_a_scripts(by):
    recordings = session_dataset().recordings
    # A session's runs need not follow one another.
    recordings |= {
        (s, 1, 2): own for (s, d, _), own in session_dataset(gain=1.4).recordings.items() if d == 2
    }
    dataset = Recordings(
        {
            key: replace(r, signals=r.signals + key[2] * r.signals[::-1] / 5)
            for key, r in recordings.items()
        }
    )
    X, y, metadata = MotorImagery(causal=False).get_data(dataset)
    C = np.array([np.cov(trial, bias=True) for trial in X])
    for rows in metadata.groupby(["subject", "session"][: 1 + (by == "session")]).indices.values():
        whitener = invsqrtm(C[rows].mean(axis=0))
        C[rows] = whitener @ C[rows] @ whitener
    test = (metadata["subject"] == 3).to_numpy()
    script = make_pipeline(CSP(6), LinearDiscriminantAnalysis()).fit(C[~test], y[~test])
    results = run(
        spec(
            dataset=dataset,
            paradigm=ZERO_PHASE,
            pipelines={"a": [PLAIN, {"align": {"by": by}}, "csp", "lda"]},
        )
    )
    np.testing.assert_allclose(scores_of(results, "a", 3), script.predict_proba(C[test]), atol=1e-6)


@pytest.mark.parametrize(
    "step",
    [steps.EuclideanAlignment(), own.ScaledAlignment(), own.CentreByContract(), own.Centre()],
    ids=lambda step: type(step).__name__,
)
@given(seed=st.integers(0, 999), n_first=st.integers(4, 11))
def test_every_adapting_step_keeps_the_contract(step, seed, n_first):
    X = np.random.default_rng(seed).normal(1, 2, (12, 3, 20))
    call = Call(Recipe("step", type(step)), step, None)

    def through(trials, adaptation):
        source = OneSubject([CuedRun(trials, [0] * len(trials), 100)], None, ())
        block = Block(trials, None, Rows.all_of(source, "test"))
        return adapt(call, block, 0, adaptation, in_time_order=False)

    _, adaptation = through(X[:n_first], Adaptation())
    for trial in X[n_first:]:
        _, adaptation = through(trial[None], adaptation)
    singly = [through(trial[None], replace(adaptation, is_frozen=True))[0][0] for trial in X]
    np.testing.assert_allclose(singly, step.transform(X), atol=1e-9)


@pytest.mark.parametrize(
    "features",
    [
        [own.LogPower(), own.Centre()],
        [own.LogPower(), own.CentreByContract()],
        [own.ScaledAlignment(), own.LogPower()],
        ["covariance", "csp", own.Centre()],
        ["covariance", TangentSpace(tsupdate=True)],
        [{"union": [["align", own.LogPower()], [own.LogPower(), own.Centre()]]}],
    ],
    ids=range(6),
)
def test_a_calibrated_model_gives_single_trials_what_their_batch_gets(features):
    dataset = session_dataset(n_trials=24, gain=2)
    pipelines = {"mine": [*features, {"lda": {"shrinkage": 0.1}}]}
    model = fit(
        spec(dataset={"name": dataset, "subjects": "1-2"}, paradigm=ZERO_PHASE, pipelines=pipelines)
    )
    X, y, _ = MotorImagery(band=None).get_data(dataset, 3)
    with pytest.raises(BciexpError, match="means nothing on 1"):
        model.predict(X[:1], adapt=True)
    model.calibrate(X).save("calibrated")
    calibrated = load_model("calibrated", own=own.ALL)
    singly = np.vstack([calibrated.predict_scores(trial[None]) for trial in X[::6]])
    np.testing.assert_allclose(singly, model.predict_scores(X, adapt=True)[::6], atol=1e-6)
    assert np.mean(model.calibrate(X[::2]).predict(X[1::2]) == y[1::2]) > 0.75, "new trials too"


def test_predict_calibrates_each_session_by_its_own_trials(cli):
    dataset = session_dataset()
    X, y, metadata = MotorImagery(band=None).get_data(dataset)
    arrays = {"sfreq": 100, "channels": metadata.attrs["channels"], "X": X, "y": y}
    np.savez("all.npz", **arrays, subjects=metadata["subject"], sessions=metadata["session"])
    pipelines = {"a": ["covariance", {"align": {"by": "session"}}, "csp", "lda"]}
    fit(
        spec(
            dataset={"name": "files", "root": "all.npz"}, paradigm=ZERO_PHASE, pipelines=pipelines
        ),
        path="m",
    )
    for name, more in {"batch": [], "calibrated": ["--calibration", "all.npz"]}.items():
        ended = cli("predict", "m", "all.npz", "--out", f"{name}.csv", *more)
        assert ended.returncode == 0, ended.stderr
    batch, calibrated = (pd.read_csv(f"{name}.csv") for name in ("batch", "calibrated"))
    assert batch["session"].nunique() == 2
    np.testing.assert_allclose(batch["score_a"], calibrated["score_a"], atol=1e-9)


class Asking(TransformerMixin, BaseEstimator):
    seen: ClassVar[list] = []

    def fit(self, X, y, groups=None, who=None, time=None):
        self.seen.append({"groups": groups, "who": who, "time": time})
        return self

    def transform(self, X, session=None, role=None):
        self.seen.append({"session": session, "role": role})
        return X


class AskingStep(own.LogPower):
    def transform(self, X, role=None, dataset=None):
        Asking.seen.append((len(X), *set(role), *set(dataset)))
        return super().transform(X)


def test_an_estimator_gets_what_it_asks_for_through_metadata_routing(untimed):
    with sklearn.config_context(enable_metadata_routing=True):
        asking = Asking().set_fit_request(groups=True, who="subject", time=True)
        asking.set_transform_request(session=True, role=True)
        step = AskingStep().set_transform_request(role=True, dataset=True)
    Asking.seen.clear()
    experiment = spec(
        dataset=session_dataset(), pipelines={"a": ["covariance", "csp", asking, "lda"]}
    )
    assert not run(experiment).tracebacks
    fitting, training, test = Asking.seen[:3]
    assert fitting["who"].tolist() == [2] * 24 + [3] * 24 == (fitting["groups"] + 1).tolist()
    assert fitting["time"].tolist() == list(range(1, 25, 2)) * 4
    assert set(training["role"]) == {"training"} and set(test["role"]) == {"test"}
    assert test["session"].tolist() == [1] * 12 + [2] * 12

    Asking.seen.clear()
    run(experiment | {"evaluation": SHUFFLED_FOLDS})
    assert len(set(Asking.seen[0]["groups"])) == 19, "where trials are split, each is a group"
    Asking.seen.clear()
    run(experiment | {"pipelines": {"a": [step, "lda"]}, "evaluation": "cross_session"})
    assert {(12, "training", "in_memory"), (12, "test", "in_memory")} < set(Asking.seen)

    fit(experiment, path="m")
    Asking.seen.clear()
    load_model("m", own=[Asking])
    assert set(Asking.seen[0]["role"]) == {"test"}


def test_a_grid_search_inside_a_fold_keeps_subjects_whole():
    dataset, grid = session_dataset(4), {"C": [0.01, 1, 100]}
    search = GridSearchCV(SVC(), grid, cv=LeaveOneGroupOut())
    written = {"estimator": "sklearn.svm.SVC", "param_grid": grid}
    written |= {"cv": "sklearn.model_selection.LeaveOneGroupOut"}
    pipelines = {
        "python": [own.LogPower(), search],
        "file": [own.LogPower(), {"sklearn.model_selection.GridSearchCV": written}],
    }
    results = run(spec(dataset=dataset, pipelines=pipelines))
    X, y, metadata = MotorImagery().get_data(dataset)
    features, train = np.log(X.var(axis=-1)), (metadata["subject"] < 4).to_numpy()
    search.fit(features[train], y[train], groups=metadata["subject"][train])
    for name in pipelines:
        expected = search.decision_function(features[~train])
        np.testing.assert_allclose(scores_of(results, name, 4)[:, 1], expected, atol=1e-8)


class Learning(TransformerMixin, BaseEstimator):
    """Centres each trial by those that it has been shown before."""

    def fit(self, X, y=None):
        self.mean_ = X.mean(axis=0)
        return self

    def transform(self, X):
        centred = np.empty_like(X)
        for index, row in enumerate(X):
            centred[index], self.mean_ = row - self.mean_, 0.9 * self.mean_ + 0.1 * row
        return centred


class ScaleRun(own.Decimate):
    scope = "recording"

    def transform(self, X):
        return X / X.std(axis=-1, keepdims=True)


class Smooth(ScaleRun):
    def transform(self, X):
        return X + np.roll(X, 1, axis=-1)


def energy(X):
    return 1e3 * (X[:, :1] ** 2).sum(axis=-1)


def test_target_use_is_declared_or_found(untimed):
    def inside(*own_steps, voting="soft"):
        members = [("a", make_pipeline(steps.Covariance(), *own_steps, steps.CSP(), steps.LDA()))]
        return VotingClassifier(members, voting=voting)

    def network(**options):
        layers = LogVariance(), torch.nn.BatchNorm1d(6, **options), torch.nn.Linear(6, 2)
        return Network(model=torch.nn.Sequential(*layers), epochs=1)

    def beside_energy(**options):
        tangent = make_pipeline(steps.Covariance(), TangentSpace(**options))
        return make_union(FunctionTransformer(energy), tangent)

    align, csp = steps.EuclideanAlignment(kind="covariances"), ["covariance", "csp"]
    using = {
        "declared": "aligned_csp_lda",
        "voting": inside(align),
        "hard": inside(align, voting="hard"),
        "update": [
            "covariance",
            {"pyriemann.tangentspace.TangentSpace": {"tsupdate": True}},
            "lda",
        ],
        "learning": [*csp, Learning(), "lda"],
        "statistics": network(track_running_stats=False),
        "run": [ScaleRun(), *csp, "lda"],
        "beside_a_large_feature": [beside_energy(tsupdate=True), "scaler", "lda"],
        "branch": [{"union": [csp, ["covariance", TangentSpace(tsupdate=True)]]}, "lda"],
        "member": {"ensemble": ["csp_lda", "update"]},
        "stacked": {"ensemble": ["csp_lda", "update"], "by": "stack"},
    }
    honest = {
        "csp_lda": None,
        "plain_voting": inside(),
        "tangent": ["covariance", "pyriemann.tangentspace.TangentSpace", "lda"],
        "two_scales": [beside_energy(tsupdate=False), "scaler", "lda"],
        "forest": [*csp, RandomForestClassifier(5)],
        "ridge": [*csp, RidgeClassifierCV()],
        "guess": DummyClassifier(strategy="stratified"),
        "network": network(),
        "filter": [Smooth(), *csp, "lda"],
    }
    experiment = spec(
        dataset=session_dataset(n_trials=20), paradigm=ZERO_PHASE, pipelines=using | honest
    )
    for results in (run(experiment), run(experiment)):
        assert not results.tracebacks
        summary = results.summary.set_index("pipeline")
        expected = dict.fromkeys(using, "unlabelled") | dict.fromkeys(honest, "none")
        assert summary["target_use"].to_dict() == expected
        assert summary["uses_unlabelled_test"].equals(summary["target_use"] == "unlabelled")
        assert any(note.startswith("update: pyriemann.tangentspace") for note in results.notes)
    assert results.about["n_reused"] > 0, "what a probe has found is cached too"


def test_a_pipeline_that_trains_on_its_test_subject_knows_labelled_trials():
    pipelines = ["csp_lda", "aligned_csp_lda"]
    summary = run(
        spec(dataset=session_dataset(), evaluation="cross_session", pipelines=pipelines)
    ).summary
    assert summary["target_use"].tolist() == ["labelled"] * 2
    assert summary["uses_unlabelled_test"].tolist() == [False, True]


def test_sessions_with_too_few_trials_are_refused():
    pipelines = {"a": [{"align": {"by": "session"}}, "covariance", "csp", "lda"]}
    with pytest.raises(BciexpError, match=r"4 trials of a session .* subject 1, session"):
        run(
            spec(
                dataset=session_dataset(),
                paradigm=ZERO_PHASE,
                evaluation=SHUFFLED_FOLDS,
                pipelines=pipelines,
            )
        )


def test_a_false_trial_scope_is_found_beside_a_large_feature():
    class Hidden(own.LogPower):
        def transform(self, X):
            return np.hstack([energy(X), super().transform(X) - super().transform(X).mean(axis=0)])

    results = run(spec(dataset=session_dataset(), pipelines={"a": [Hidden(), "lda"]}))
    assert "depends on the other trials" in results.tracebacks["a"]


def test_a_model_warns_when_a_whole_run_step_gets_cut_trials(caplog):
    dataset = session_dataset(n_trials=20)
    model = fit(
        spec(
            dataset=dataset,
            paradigm=ZERO_PHASE,
            pipelines={"a": [ScaleRun(), "covariance", "csp", "lda"]},
        )
    )
    model_scores(model, dataset, 1)
    assert "scored on whole runs" not in caplog.text
    model.predict(MotorImagery(band=None).get_data(dataset, subjects=1)[0])
    assert "ScaleRun was scored on whole runs" in caplog.text


def test_faults_of_an_adapting_step_are_named():
    class Loose(own.CentreByContract):
        def __init__(self, by="subject"):
            self.by = by

        def reference(self, X):
            return X.mean(axis=0)

    with pytest.raises(BciexpError, match=r"steps\[1\].by: must be 'subject' or 'session'"):
        run(spec(pipelines={"a": [own.LogPower(), Loose("run"), "lda"]}))
    results = run(spec(pipelines={"a": [own.LogPower(), Loose(), "lda"]}))
    assert "must return arrays by name" in results.tracebacks["a"]


def test_requests_that_cannot_be_met_are_named():
    with sklearn.config_context(enable_metadata_routing=True):
        misspelt = SVC().set_fit_request(sample_weight="subjects")
    results = run(spec(pipelines={"a": ["covariance", "csp", misspelt]}))
    assert any("SVC asks for 'subjects' in fit" in note for note in results.notes)
    search = GridSearchCV(AdaBoostClassifier(), {}, cv=LeaveOneGroupOut())
    with pytest.raises(BciexpError, match="Use estimators that support routing"):
        run(spec(pipelines={"a": ["covariance", "csp", search]}))
    stack = StackingClassifier([("svm", SVC())], cv=LeaveOneGroupOut())
    with pytest.raises(BciexpError, match=r"^pipelines.a.steps\[2\]: .* 'by: stack'"):
        run(spec(pipelines={"a": ["covariance", "csp", stack]}))


def test_a_stacks_inner_folds_that_are_too_small_to_adapt_are_its_fault():
    pipelines = {"a": "aligned_csp_lda", "b": {"ensemble": ["a", "csp_lda"], "by": "stack"}}
    evaluation = {"name": "within_subject", "folds": 2, "by": "trial"}
    dataset = {"name": "simulated_mi", "subjects": 1, "sessions": 1, "trials": 8}
    with pytest.raises(BciexpError, match=r"^pipelines.b.folds: align .* inner fold of the stack"):
        run(spec(dataset=dataset, paradigm=ZERO_PHASE, evaluation=evaluation, pipelines=pipelines))


def test_calibrating_changes_neither_the_model_nor_a_step_that_learns_as_it_goes():
    dataset = session_dataset(n_trials=20)
    pipelines = {"mine": ["covariance", "csp", Learning(), "lda"]}
    model = fit(spec(dataset=dataset, paradigm=ZERO_PHASE, pipelines=pipelines))
    X = MotorImagery(band=None).get_data(dataset, 1)[0]
    first, second = (model.calibrate(X[:20]).predict_scores(X[20:24]) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    with pytest.raises(BciexpError, match="Calibrate it"):
        model.predict(X[20:24])
