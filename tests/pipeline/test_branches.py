"""Unions and ensembles, against scikit-learn's own."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from mlflow import MlflowClient
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from bciexp import load_model, steps
from bciexp.paradigms import MotorImagery
from tests import own_steps as own
from tests.support import (
    SMALL,
    assert_same_predictions,
    fit,
    model_scores,
    noise_dataset,
    run,
    scores_of,
    session_dataset,
    spec,
    write,
)
from tests.support.estimators import Indices
from tests.support.searches import FILTERS, subset, tune

TWO = {"csp": {"n_filters": 2}}
MU = {"band": [8, 13], "window": [0, 1], "steps": ["covariance", TWO]}
BETA = {"band": [13, 30], "window": [0.25, 0.75], "steps": ["covariance", TWO]}
MEMBERS = {
    "mu": MU | {"steps": [*MU["steps"], "lda"]},
    "beta": BETA | {"steps": [*BETA["steps"], "naive_bayes"]},
}


def both_bands(dataset):
    """Trials with the samples of `MU` and then those of `BETA`, and a script for each part."""
    parts = [MotorImagery(band=b["band"], window=b["window"]).get_data(dataset) for b in (MU, BETA)]
    scripts = [
        make_pipeline(FunctionTransformer(lambda X, at=at: X[..., at]), Covariances("oas"), CSP(2))
        for at in (slice(100), slice(100, None))
    ]
    X = np.concatenate([part[0] for part in parts], axis=-1)
    return X, parts[0][1], parts[0][2]["subject"].to_numpy(), scripts


@pytest.mark.slow
def test_a_union_a_vote_and_a_stack_are_scikit_learns():
    dataset = session_dataset(4)
    X, y, subjects, (mu, beta) = both_bands(dataset)
    members = [
        ("mu", make_pipeline(mu, LinearDiscriminantAnalysis())),
        ("beta", make_pipeline(beta, GaussianNB())),
    ]
    pipelines = MEMBERS | {
        "union": [{"union": [MU, BETA]}, "lda"],
        "vote": {"ensemble": ["mu", "beta"]},
        "stack": {"ensemble": ["mu", "beta"], "by": "stack"},
    }
    results = run(spec(dataset=dataset, pipelines=pipelines))
    scripts = {
        "union": make_pipeline(make_union(mu, beta), LinearDiscriminantAnalysis()),
        "vote": VotingClassifier(members, voting="soft"),
    }
    folds = {"groups": subjects, "cv": LeaveOneGroupOut(), "method": "predict_proba"}
    for name, script in scripts.items():
        expected = cross_val_predict(script, X, y, **folds)
        np.testing.assert_allclose(scores_of(results, name), expected, atol=1e-6, err_msg=name)
    for subject in range(1, 5):
        train = subjects != subject
        inner = list(LeaveOneGroupOut().split(X[train], groups=subjects[train]))
        stack = StackingClassifier(members, cv=inner).fit(X[train], y[train])
        found = scores_of(results, "stack", subject)
        np.testing.assert_allclose(found, stack.predict_proba(X[~train]), atol=1e-6)


def test_steps_before_a_union_run_in_each_branchs_band():
    before = ["car", {"union": [MU, BETA]}, "lda"]
    inside = [{"union": [b | {"steps": ["car", *b["steps"]]} for b in (MU, BETA)]}, "lda"]
    results = run(spec(dataset=session_dataset(), pipelines={"before": before, "inside": inside}))
    np.testing.assert_array_equal(scores_of(results, "before"), scores_of(results, "inside"))


@pytest.fixture
def fits(monkeypatch):
    counts = Counter()
    for cls in (steps.CSP, steps.LDA, steps.NaiveBayes, own.Fourier):

        def counted(self, *given, fit=cls.fit):
            counts[type(self).__name__] += 1
            return fit(self, *given)

        monkeypatch.setattr(cls, "fit", counted)
    return counts


def test_a_vote_over_the_experiments_pipelines_fits_nothing_again(fits):
    tuned = ["covariance", FILTERS, "lda"]
    members = MEMBERS | {"tuned": tuned, "mine": [own.Fourier(), "lda"]}
    experiment = spec(dataset=session_dataset(), pipelines=members, tuning={"trials": 2})
    run(experiment, cache=False)
    alone = fits.copy()
    fits.clear()
    experiment["pipelines"] = {"team": {"ensemble": list(members)}} | members
    results = run(experiment)
    assert fits == alone and alone["Fourier"] == 3
    mean = np.mean([scores_of(results, name) for name in members], axis=0)
    np.testing.assert_allclose(scores_of(results, "team"), mean)
    times = results.summary.set_index("pipeline")[["fit_s", "predict_s", "latency_s", "tune_s"]]
    np.testing.assert_allclose(times.loc["team"], times.loc[list(members)].sum())
    fits.clear()
    run(experiment | {"pipelines": {"later": {"ensemble": [MEMBERS["mu"], tuned]}}})
    assert not fits, "their folds are in the cache, under any name"


def test_branches_and_stacks_share_work_with_other_pipelines(fits):
    stack = {"ensemble": ["mu", "beta"], "by": "stack"}
    pipelines = {"stack": stack, "union": [{"union": [MU, BETA]}, "lda"]} | MEMBERS
    run(spec(dataset=session_dataset(), pipelines=pipelines))
    # Each band's CSP sees every pair of subjects and every single one: 6 training sets.
    assert fits["CSP"] == 2 * 6 and fits["NaiveBayes"] == 3 + 6


def test_a_stack_on_shuffled_labels_scores_chance(untimed):
    memory = ["covariance", "csp", {"knn": {"n_neighbors": 1}}]
    pipelines = {"stack": {"ensemble": ["csp_lda", memory], "by": "stack"}}
    experiment = spec(dataset=noise_dataset(6, n_trials=60), pipelines=pipelines)
    assert run(experiment).summary["accuracy"][0] > 0.9
    for evaluation in ("loso", {"name": "within_subject", "folds": 3}):
        changes = {"evaluation": evaluation, "shuffle_labels": True}
        accuracy = run(experiment | changes).summary["accuracy"][0]
        assert abs(accuracy - 0.5) < 3 * 0.5 / np.sqrt(360)


def test_test_labels_change_no_score_of_a_stack():
    dataset, pipelines = session_dataset(), {"s": {"ensemble": MEMBERS, "by": "stack"}}
    before = run(spec(dataset=dataset, pipelines=pipelines))
    dataset.recordings[3, 1, 1].labels.reverse()
    after = run(spec(dataset=dataset, pipelines=pipelines))
    np.testing.assert_array_equal(scores_of(before, "s", 3), scores_of(after, "s", 3))
    assert not np.allclose(scores_of(before, "s", 1), scores_of(after, "s", 1))


def test_a_vote_takes_the_softmax_of_decision_values_and_fails_with_a_member():
    pipelines = dict.fromkeys(["csp_lda", "csp_svm"]) | {
        "team": {"ensemble": ["csp_lda", "csp_svm"]},
        "broken": {"ensemble": {"good": "csp_lda", "bad": Indices()}},
    }
    results = run(spec(dataset=session_dataset(), pipelines=pipelines))
    expected = (scores_of(results, "csp_lda") + expit(2 * scores_of(results, "csp_svm"))) / 2
    np.testing.assert_allclose(scores_of(results, "team"), expected)
    errors = results.scores.groupby("pipeline")["error"].first()
    assert errors["broken"].startswith("broken.bad: ValueError") and not errors["team"]


def test_ensembles_score_each_pair_of_classes_as_it_would_alone():
    members = {"ensemble": ["csp_lda", "csp_svm"]}
    pipelines = {"vote": members, "stack": members | {"by": "stack"}}
    experiment = spec(dataset=SMALL | {"sessions": 1}, pipelines=pipelines)
    classes = ["left_hand", "right_hand", "feet"]
    pairs = run(experiment | {"paradigm": {"classes": classes, "pairs": True}}).predictions
    alone = run(experiment | {"paradigm": {"classes": classes[1:]}}).predictions
    own = pairs[pairs["classes"] == "right_hand vs feet"]
    np.testing.assert_allclose(own["score_feet"], alone["score_feet"], atol=1e-9)
    assert own["score_left_hand"].isna().all()


SEARCHED = {
    "banks": [
        {
            "union": [
                {
                    "band": [{"search": "choice", "of": [6, 8]}, 13],
                    "steps": ["covariance", FILTERS],
                },
                {"band": [13, 30], "steps": subset(max=4)[:-1]},
            ]
        },
        "lda",
    ],
    "net": [{"network": {"model": "FastEEGNet", "epochs": 2}}],
    "team": {"ensemble": ["banks", "net", ["covariance", FILTERS, "svm"]], "by": "stack"},
}


@pytest.mark.slow
def test_branches_hold_searches_and_networks_and_are_logged_reported_and_saved(cli):
    dataset = {"name": "simulated_mi", "n_subjects": 3, "n_channels": 8, "trials": 3, "sessions": 1}
    experiment = spec(name="x", dataset=dataset, pipelines=SEARCHED, tuning={"trials": 3})
    results = run(experiment, tracking=None, out="out")
    searched = results.search.query("pipeline == 'banks'").dropna(axis=1).filter(like="param_")
    names = {"branch_1.band.low", "branch_1.csp.n_filters", "branch_2.channels"}
    assert names <= {column.removeprefix("param_") for column in searched}
    assert set(results.search.query("pipeline == 'team'")["member"]) == {"banks", "team.3"}
    assert set(results.curves.query("pipeline == 'team'")["member"]) == {"net"}
    assert_same_predictions(results, run(write(results.about["experiment"])), 1e-9)

    client = MlflowClient(f"sqlite:///{Path.cwd()}/mlruns/mlflow.db")
    logged = client.get_run(results.run_ids["team"]).data
    assert logged.params["steps"] == "stack of banks, net, 3" and "net.train_loss" in logged.metrics
    assert logged.params["banks.union.branch_2.band"] == "[13, 30]"
    assert cli("report", "x", "--out", "again").returncode == 0
    assert Path("again/report.html").read_text() == Path("out/report.html").read_text()
    assert "banks joined the features of its branches" in Path("out/report.html").read_text()
    assert "stack of banks" in cli("run", write(experiment), "--dry-run", "--jobs", 1).stdout

    winners = tune(experiment, out="tuned")
    assert set(winners.best["pipeline"]) == {"banks", "team.3"}
    best = run("tuned/best.yaml", overrides=["chosen_on=[]"])
    assert best.summary["pipeline"].tolist() == ["banks", "team"] and not len(best.search)
    model = fit(experiment, "team", path="team.model")
    assert json.dumps(model.about["pipeline"]) == json.dumps(
        best.about["experiment"]["pipelines"]["team"]
    ).replace("team.", "")
    X = np.random.default_rng(0).normal(0, 10, (4, 8, 384))
    np.testing.assert_allclose(load_model("team.model").predict_scores(X), model.predict_scores(X))


def test_a_model_needs_the_channels_and_the_time_of_all_its_branches():
    def branch(window, *names):
        return {"window": window, "steps": [{"channels": {"keep": list(names)}}, "covariance", TWO]}

    union = [{"union": [branch([0, 0.5], "Oz", "C3"), branch([0.25, 1], "C4", "C3")]}, "lda"]
    dataset = session_dataset()
    model = fit(spec(dataset={"name": dataset, "subjects": "1-2"}, pipelines={"u": union}))
    assert (model.channels, model.window) == (("C3", "C4", "Oz"), (0, 1))
    results = run(spec(dataset=dataset, pipelines={"u": union}))
    np.testing.assert_allclose(model_scores(model, dataset, 3), scores_of(results, "u", 3))
    assert results.summary["n_channels"][0] == 3


@pytest.mark.parametrize(
    ("entry", "place", "cure"),
    [
        ("[{union: []}, lda]", "steps[0].union", "needs a list of branches, such as"),
        ("[union, lda]", "steps[0].union", "needs a list of branches"),
        ("[{union: [welch, []]}, lda]", "steps[0].union[1]", "needs steps that end in features"),
        ("[{union: [welch, [covariance]]}, lda]", "steps[0].union[1]", "Add csp or tangent_space"),
        ("[{union: [[car], welch]}, lda]", "steps[0].union[0]", "ends in signals"),
        ("[{union: [[welch, lda], welch]}, lda]", "steps[0].union[0]", "Remove the classifier"),
        ("[{union: [[welch, sklearn.svm.SVC]]}, lda]", "steps[0].union[0]", "ends in labels"),
        ("[{union: [csp_lda, ts_lr]}, lda]", "steps[0].union[0]", "with `ensemble`"),
        ("[{union: [pyriemann.estimation.Covariances]}, lda]", "steps[0].union[0]", "Add csp"),
        ("[{union: [welch, [csp]]}, lda]", "steps[0].union[1].steps[0]", "Put 'covariance'"),
        ("[{union: [{band: [8, 99], steps: [welch]}]}, lda]", "steps[0].union[0].band", "below 64"),
        ("[{union: [welch, welch]}]", "steps", "Add one, such as lda"),
        ("[car, {ensemble: [csp_lda, ts_lr]}]", "steps[1]", "a whole pipeline"),
        ("{ensemble: []}", "ensemble", "needs 2 pipelines or more"),
        ("{ensemble: [csp_lda, ts_l]}", "ensemble[1]", "Did you mean 'ts_lr'"),
        ("{ensemble: [csp_lda, mine]}", "ensemble[1]", "a member of itself"),
        ("{ensemble: [csp_lda, other]}", "ensemble[1]", "a member of itself"),
        ("{ensemble: [csp_lda, csp_lda]}", "ensemble[1]", "listed twice"),
        ("{ensemble: [ts_lr, [csp, lda]]}", "ensemble[1].steps[0]", "Put 'covariance'"),
        ("{ensemble: [csp_lda, ts_lr], by: mean}", "by", "'vote' or 'stack'"),
        ("{ensemble: [csp_lda, ts_lr], by: stack, folds: 50}", "folds", "Use fewer"),
    ],
)
def test_faults_exit_2_before_any_work(entry, place, cure, cli, fits):
    text = "dataset: {name: simulated_mi, subjects: 1, n_channels: 8, trials: 5, sessions: 1, "
    text += "runs_per_session: 1}\npipelines:\n"
    text += f"  csp_lda:\n  mine: {entry}\n"
    text += "  other: {ensemble: [mine, ts_lr]}\n" if "other" in entry else ""
    ended = cli("run", write(text), "--jobs", 1)
    first = ended.stderr.splitlines()[0]
    assert ended.returncode == 2 and not fits and not Path("mlruns").exists()
    assert (
        first.startswith(f"error: study.yaml, line 4: pipelines.mine.{place}: ") and cure in first
    )
