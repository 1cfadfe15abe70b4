"""Searches inside folds and over all the data, with the real Optuna."""

import re
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import optuna
import pandas as pd
import pytest
import requests
from optuna.storages.journal import JournalFileBackend
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import make_pipeline

from bciexp import BciexpError
from bciexp.datasets import get_dataset
from bciexp.datasets.simulated.sources import CAPS
from bciexp.evaluation import EVALUATIONS
from bciexp.evaluation.inner import inner_splits, whole_splits
from bciexp.paradigms import MotorImagery
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.context import credit
from bciexp.steps import CSP as OwnCSP
from bciexp.tracking.study_dashboard import JournalMirror
from bciexp.tuning.pruning import STEPS_PER_FOLD, pruner_named
from tests.support import (
    BCIEXP,
    SHUFFLED_FOLDS,
    SMALL,
    Recordings,
    assert_same_predictions,
    fit,
    free_port,
    noise_dataset,
    recording,
    run,
    started,
    write,
)
from tests.support.searches import FILTERS, SVM, searching, subset, trials_of, tune


def test_scores_are_those_of_a_nested_search_by_hand():
    X, y, metadata = MotorImagery().get_data(get_dataset(**SMALL))
    subjects = metadata["subject"].to_numpy()
    results = run(searching(["covariance", FILTERS, "lda"], 50))
    for row in results.scores.itertuples():
        train = subjects != row.subject
        models = {
            n: make_pipeline(Covariances("oas"), CSP(n), LinearDiscriminantAnalysis())
            for n in range(1, 9)
        }
        arguments = {"groups": subjects[train], "cv": LeaveOneGroupOut()}
        inner = {
            n: cross_val_score(model, X[train], y[train], **arguments).mean()
            for n, model in models.items()
        }
        own = results.search[results.search["fold"] == row.fold].set_index("param_csp.n_filters")
        assert len(own) == 8 and own["selection_score"].to_dict() == pytest.approx(inner)
        assert own.index[0] == 6, "the first trial is the untuned setting"
        assert own["chosen"].idxmax() in (6, own["smooth_score"].idxmax())
        assert row.selection_score == pytest.approx(inner[own["chosen"].idxmax()])
        winner = models[own["chosen"].idxmax()].fit(X[train], y[train])
        assert row.accuracy == pytest.approx(winner.score(X[~train], y[~train]))
        assert row.optimism == pytest.approx(row.selection_score - row.accuracy)


EVERYTHING = {
    "band": [{"search": "choice", "of": [6, 8]}, 32],
    "window": [0.5, {"search": "float", "low": 2.5, "high": 3.5, "step": 0.5}],
    "steps": [
        "car",
        subset(min=3, max=6, required=["c3"])[0],
        {"search": "choice", "of": [None, "align"]},
        "covariance",
        FILTERS,
        {"search": "choice", "of": ["lda", SVM, {"knn": {"n_neighbors": 3}}]},
    ],
}


@pytest.mark.slow
def test_the_engine_and_any_number_of_jobs_search_as_the_plain_path_does():
    dataset = SMALL | {"subjects": "1-2", "sessions": 1}
    experiment = searching(EVERYTHING, 4, dataset=dataset, tuning={"inner_folds": 2})
    fast = run(experiment)
    assert fast.summary["uses_unlabelled_test"][0]
    for other in (
        run(experiment, plain=True),
        run(experiment, jobs=2, cache=False),
        run(experiment),
    ):
        assert_same_predictions(fast, other, 1e-7)
        assert trials_of(fast).equals(trials_of(other))
    again = run(fast.about["experiment"], cache=False)
    assert trials_of(fast).equals(trials_of(again)), "the resolved file is the same search"


@pytest.mark.parametrize("encoding", ["guided", "ranked", "pairs", "regions", "coins", "uniform"])
def test_subsets_keep_to_their_bounds(encoding):
    steps = subset(min=2, max=4, required=["CZ"], pool=["C3", "C4", "Pz", "FC3"], encoding=encoding)
    found = tune(searching(steps, 50, dataset=SMALL | {"sessions": 1})).search
    subsets = [frozenset(text.split()) for text in found["channels"]]
    assert len(set(subsets)) == len(subsets) == 4 + 6 + 4
    assert all({"Cz"} < own <= {"Cz", "C3", "C4", "Pz", "FC3"} for own in subsets)


def test_it_finds_planted_channels():
    names = CAPS[64].split()
    names = ["P7", "AF4", *(name for name in names if name not in ("P7", "AF4"))]
    dataset = Recordings({(s, 1, 1): recording(s, 40, channels=names, gain=1.25) for s in range(4)})
    # OAS would shrink white noise to the identity.
    steps = [subset(min=2, max=24)[0], {"covariance": {"estimator": "plain"}}, "csp", "lda"]
    results = run(searching(steps, 30, dataset=dataset, paradigm={"band": None}))
    shares = results.channels.set_index("channel")["share"]
    assert shares[["P7", "AF4"]].min() == 1 and shares.drop(["P7", "AF4"]).mean() < 0.15


def test_a_folds_test_trials_and_labels_change_no_setting():
    dataset = noise_dataset(gain=1.15)
    experiment = searching([*subset()[:2], FILTERS, SVM], 15, dataset=dataset)
    before = run(experiment)
    dataset.recordings[3, 1, 1] = recording(99, 30, gain=3)
    after = run(experiment, cache=False)
    own = before.search["subject"] == "3"
    assert trials_of(before)[own].equals(trials_of(after)[own])
    assert not trials_of(before)[~own].equals(trials_of(after)[~own])


def test_a_search_on_shuffled_labels_is_at_chance_though_it_selects_high():
    names = CAPS[22].split()
    dataset = noise_dataset(8, n_trials=40, channels=names, gain=1)
    evaluation = {"name": "within_subject", "folds": 2}
    experiment = searching(subset(), 15, dataset=dataset, evaluation=evaluation)
    summary = run(experiment, overrides=["tuning.inner_folds=3"]).summary.iloc[0]
    assert abs(summary["accuracy"] - 0.5) < 0.07
    assert summary["selection_score"] > max(summary["accuracy"], 0.5) + 0.07


@pytest.mark.parametrize(
    ("evaluation", "sessions", "whole", "count"),
    [
        ("loso", 1, ["subject"], 3),
        ("cross_session", 4, ["session"], 3),
        ("cross_session", 2, [], 5),
        ("within_subject", 2, [], 5),
        ("within_subject", 4, ["session"], 3),
    ],
)
def test_inner_splits_mirror_the_outer_one(evaluation, sessions, whole, count):
    rows = [(s, d, 1, t, "ab"[t % 2]) for s in range(4) for d in range(sessions) for t in range(20)]
    table = pd.DataFrame(rows, columns=["subject", "session", "run", "trial", "label"])
    table["digest"], table["time"] = table.index.astype(str), np.nan
    outer = EVALUATIONS[evaluation]().splits(table, 0)
    inner = inner_splits(table, outer[0].train, outer[0].unit, 5, 0)
    assert len(inner) == count
    assert sorted(np.concatenate([split.test for split in inner])) == outer[0].train.tolist()
    for split in inner:
        assert sorted([*split.train, *split.test]) == outer[0].train.tolist()
        for column in whole:
            assert not set(table[column][split.train]) & set(table[column][split.test])
    over_all = whole_splits(table, outer, 5, 0)
    assert sorted(np.concatenate([split.test for split in over_all])) == table.index.tolist()
    assert (table["subject"][over_all[0].train].nunique() > 1) == (evaluation == "loso")


@pytest.mark.parametrize(
    "tuning",
    [
        {"sampler": "tpe", "pruner": "median"},
        {"sampler": "random", "storage": "sqlite:///studies.db"},
        {"sampler": "nsga2", "objectives": ["roc_auc", "n_channels"]},
        {"sampler": "grid"},
        {"sampler": "tpe", "pruner": "wilcoxon"},
    ],
    ids=str,
)
def test_a_resumed_study_has_the_trials_of_an_unbroken_one(tuning):
    steps, dataset = [*subset()[:2], FILTERS, "lda"], noise_dataset(4, gain=1.15)
    first = tune(searching(steps, 23, dataset=dataset, tuning=tuning))
    longer = searching(steps, 45, dataset=dataset, tuning=tuning)
    resumed, unbroken = tune(longer), tune(longer, cache=False, overrides=["tuning.storage=null"])
    assert resumed.search["trial_s"][:23].equals(first.search["trial_s"]), "none ran again"
    assert len(resumed.search) == 45 and trials_of(resumed).equals(trials_of(unbroken))
    pruned = resumed.search[resumed.search["state"] == "pruned"]
    assert len(pruned) > 0 if "pruner" in tuning else pruned.empty
    assert pruned["selection_score"].notna().all() and not pruned["chosen"].any()


@pytest.mark.slow
def test_a_killed_study_goes_on_and_optuna_dashboard_opens_it():
    file = write(searching(["covariance", FILTERS, SVM], 60, tuning={"storage": "studies"}))
    with subprocess.Popen([*BCIEXP, "tune", file, "--jobs", "1"]) as process:
        while sum(len(path.read_text()) for path in Path().glob("studies/*.log")) < 5000:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    [journal] = Path().glob("studies/*.log")
    with journal.open("a") as stream:
        stream.write('{"op_code": 4, "cut sho')
    resumed = tune(file)
    assert trials_of(resumed).equals(trials_of(tune(file, overrides=["tuning.storage=other"])))
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(journal)))
    study = optuna.load_study(study_name=None, storage=storage)
    assert [trial.value for trial in study.trials] == resumed.search["smooth_score"].tolist()

    tune(file, tracking=None)  # which tells the store where the studies are
    with started(
        *BCIEXP, "ui", "--studies", "--port", str(free_port()), stdout=subprocess.PIPE
    ) as ui:
        base = next(line for line in ui.stdout if "http://" in line).strip().rpartition("/")[0]
        assert len(requests.get(f"{base}/api/studies/0").json()["trials"]) == 60
        [shown] = requests.get(f"{base}/api/studies/0/param_importances").json()[
            "param_importances"
        ]
        ours = resumed.importance.set_index("param")["importance"].to_dict()
        assert {each["name"]: each["importance"] for each in shown} == pytest.approx(ours)
        assert len(requests.get(f"{base}/api/studies").json()["study_summaries"]) == 1
        assert requests.get(base, headers={"Host": "example.org"}).status_code == 403
    mirror = JournalMirror(Path("studies"))
    assert mirror.refresh() == 1 and tune(file, overrides=["tuning.trials=63"]) and mirror.refresh()
    assert [trial.value for trial in mirror.storage.get_all_trials(0)][:60] == [
        t.value for t in study.trials[:60]
    ]
    assert mirror.storage.get_n_trials(0) == 63


def test_another_space_or_other_data_starts_another_study():
    dataset = noise_dataset(gain=1.15)
    experiments = [searching(subset(max=n), dataset=dataset) for n in (3, 4, 3)]
    for experiment in [*experiments, experiments[0] | {"seed": 1}]:
        assert trials_of(tune(experiment)).equals(trials_of(tune(experiment, cache=False)))
    last = dataset.recordings[3, 1, 1]
    dataset.recordings[3, 1, 1] = replace(last, signals=last.signals[::-1])
    assert trials_of(tune(experiments[0])).equals(trials_of(tune(experiments[0], cache=False)))


@pytest.mark.parametrize("sampler", ["tpe", "random", "grid", "nsga2"])
def test_a_small_space_is_evaluated_once(sampler):
    options = ["lda", {"knn": {"n_neighbors": {"search": "choice", "of": [1, 3, 5]}}}]
    steps = ["covariance", "csp", {"search": "choice", "of": options}]
    found = tune(searching(steps, 50, tuning={"sampler": sampler})).search
    assert sorted(found["param_knn.n_neighbors"].fillna(0)) == [0, 1, 3, 5]


def test_a_budget_of_time():
    found = tune(searching(["covariance", "csp", SVM], None, tuning={"seconds": 0.3})).search
    assert found["trial_s"][:-1].sum() < 0.3 <= found["trial_s"].sum()


def test_a_failed_trial_is_recorded_and_if_all_fail_the_first_cause_is_shown(cli):
    def neighbours(*counts):
        steps = ["covariance", "csp", {"knn": {"n_neighbors": {"search": "choice", "of": counts}}}]
        return write(searching(steps))

    results = run(neighbours(500, 3))
    assert sorted(results.search["state"]) == ["complete"] * 3 + ["failed"] * 3
    assert results.summary["n_failed"][0] == 0 and "3 of 6 search trials failed" in results.notes[0]
    for command in ("run", "tune"):
        ended = cli(command, neighbours(500, 600), "--jobs", 1)
        assert ended.returncode == 1
        assert (
            "all 2 search trials failed, the first with ValueError: Expected n_neigh"
            in ended.stderr
        )


def csp(**search):
    return ["covariance", {"csp": {"n_filters": search}}, "lda"]


@pytest.mark.parametrize(
    ("steps", "tuning", "cause"),
    [
        (
            csp(search="int", low=5, high=2),
            {},
            r"line \d+: pipelines.mine.steps.1..csp.n_filters: is empty",
        ),
        (csp(search="int", low=0, high=2), {}, "n_filters: must be a whole number >= 1"),
        (csp(search="float", low=1, high=4), {}, "n_filters: must be a whole number"),
        (csp(search="choice", of=[]), {}, "one option or more"),
        (csp(search="lgo", low=1, high=2), {}, "Did you mean 'log'"),
        (csp(search="log", low=0, high=2), {}, "above 0 on a log scale"),
        (subset(min=5, max=3), {}, "is empty: min"),
        (subset(min=9), {}, "only 8 channels"),
        (subset(max=2, required=["C3", "C4", "Cz"]), {}, "more than max"),
        (subset(pool=["C3", "C9"]), {}, "no channel named 'C9'"),
        (["covariance", "csp", SVM], {"sampler": "grid"}, "no end of settings"),
        (subset(), {"objectives": ["n_channels"]}, "must start with one of accuracy"),
        (subset(), {"per_subject": True}, "needs an evaluation inside each subject"),
        (subset(), {"storage": "postgresql://ada:secret@/none"}, r"cannot use .*://\*\*\*@"),
        ({"band": [8, {"search": "int", "low": 20, "high": 70}], "preset": "csp_lda"}, {}, "64 Hz"),
        (["covariance", {"search": "choice", "of": ["csp", "car"]}, "lda"], {}, "takes features"),
        ("csp_lda", {}, "nothing to tune"),
    ],
)
def test_a_bad_search_is_refused(steps, tuning, cause):
    with pytest.raises(BciexpError, match=cause):
        tune(write(searching(steps, tuning=tuning)))
    assert not list(Path().glob("cache/studies/*"))


def test_too_many_inner_folds_are_refused():
    with pytest.raises(BciexpError, match="too few for 30 inner folds"):
        run(searching(subset(), evaluation=SHUFFLED_FOLDS, tuning={"inner_folds": 30}))


def test_the_pareto_front_is_optunas():
    objectives = {"objectives": ["accuracy", "n_channels", "latency"], "storage": "sqlite:///s.db"}
    steps = ["car", subset()[0], {"histogram_channels": {"n": 7}}, "align", *subset()[1:]]
    found = tune(searching(steps, 20, tuning=objectives), out="out")
    study = optuna.load_study(study_name=None, storage="sqlite:///s.db")
    assert set(found.front["trial"]) == {trial.number for trial in study.best_trials}
    assert found.search["latency_s"].between(1e-5, 1).all()
    assert {"mine.pareto.svg", "mine.history.svg"} <= {
        p.name for p in Path("out/figures").iterdir()
    }


def test_a_study_reads_the_run_for_its_latencies_once(monkeypatch):
    subjects, first_run = [], Trials.first_run
    monkeypatch.setattr(
        Trials, "first_run", lambda self, s: subjects.append(s) or first_run(self, s)
    )
    tune(searching(subset(), 3, tuning={"objectives": ["accuracy", "latency"]}))
    assert subjects == [1]


def test_the_winner_runs_on_other_subjects(cli):
    file = write(searching([*subset()[:2], FILTERS, SVM], evaluation=SHUFFLED_FOLDS))
    ended = cli("tune", file, "--jobs", 1, "--set", "dataset.subjects=1-2")
    assert ended.returncode == 0 and "selection score" in ended.stdout
    winner = Path("study.best.yaml")
    with pytest.raises(BciexpError, match="chosen on subjects 1-2"):
        run(winner)
    results = run(winner, overrides=["chosen_on=[]"])
    assert f"selection score {results.summary['accuracy'][0]:.3f}" in winner.read_text()
    assert not run(winner, overrides=["dataset.subjects=3"]).notes
    winner.write_text("edited")
    cli("tune", file, "--jobs", 1, "--set", "tuning.per_subject=true")
    cli("tune", file, "--jobs", 1)
    assert winner.read_text() == "edited" and Path("study.best.2.yaml").exists()
    assert fit("study.best-3.yaml").about["experiment"]["dataset"]["subjects"] == [3]


def test_a_study_of_nothing_but_failures_is_begun_anew(monkeypatch):
    experiment = searching(["covariance", FILTERS, "lda"], 3)
    with monkeypatch.context() as patch:
        patch.setattr("bciexp.steps.LDA.fit", lambda *_: np.empty(10**15))
        assert "MemoryError" in run(experiment).scores["error"][0]
    assert_same_predictions(run(experiment), run(experiment, cache=False))


def test_trials_that_lacked_memory_run_again_and_others_do_not(monkeypatch):
    neighbours = {"knn": {"n_neighbors": {"search": "choice", "of": [3, 1000]}}}
    filters = {"csp": {"n_filters": {"search": "int", "low": 1, "high": 2}}}
    experiment = searching(["covariance", filters, neighbours], tuning={"sampler": "grid"})
    fit, fitted = OwnCSP.fit, []

    def fit_within(most):
        return lambda own, *a: (
            fitted.append(own.n_filters)
            or (fit(own, *a) if own.n_filters <= most else np.empty(10**15))
        )

    monkeypatch.setattr(OwnCSP, "fit", fit_within(1))
    poor = run(experiment, tracking=None)
    assert poor.search["error"].str.contains("MemoryError").sum() == 6 and tune(experiment)
    monkeypatch.setattr(OwnCSP, "fit", fit_within(2))
    fitted.clear()
    studied = tune(experiment)
    assert set(fitted) == {2} and trials_of(studied).equals(
        trials_of(tune(experiment, cache=False))
    )
    mended = run(experiment, tracking=None)
    assert_same_predictions(mended, run(experiment, cache=False))
    assert mended.run_ids["mine"] != poor.run_ids["mine"]
    assert run(experiment).about["n_reused"] == 3


def test_the_median_pruner_judges_by_the_running_mean():
    study = optuna.create_study(direction="maximize", pruner=pruner_named("median"))

    def is_pruned(*means):
        trial = study.ask()
        for fold, mean in enumerate(means, 1):
            trial.report(mean, fold * STEPS_PER_FOLD - 1)
        found = trial.should_prune()
        study.tell(trial, means[-1])
        return found

    assert not any(is_pruned(0.95, mean) for mean in (0.6, 0.65, 0.7, 0.75, 0.8))
    assert is_pruned(0.95, 0.69) and not is_pruned(0.5, 0.7)


def test_tune_has_a_report():
    experiment = searching(subset(max=6), 12, tuning={"objectives": ["accuracy", "n_channels"]})
    found = tune(experiment | {"pipelines": {"<b>": subset(max=6)}}, out="out")
    page, [best] = Path("out/report.html").read_text(), found.best.to_dict("records")
    assert (
        f"Search trial {best['trial']} of &lt;b&gt; wins among 12" in page
        and best["channels"] in page
    )
    assert "so it is too high" in page and "SIMULATED" in page
    kinds = re.findall(r'alt="Figure: [^"]*\.(\w+)"', page)
    assert kinds == ["history", "pareto", "channels"]


def test_the_first_trial_has_the_paradigms_band():
    steps = {"preset": "csp_lda", "band": [{"search": "int", "low": 2, "high": 14}, 32]}
    assert tune(searching(steps, 1)).search.filter(like="param_").to_numpy().tolist() == [[8]]


def test_the_sampler_learns_to_avoid_what_fails():
    neighbours = {"knn": {"n_neighbors": {"search": "int", "low": 1, "high": 200}}}
    steps = ["covariance", FILTERS, neighbours]
    states = tune(searching(steps, 40, dataset=noise_dataset(gain=1.1))).search["state"]
    assert (states[:10] == "failed").sum() >= 5 and (states[10:] == "failed").mean() < 0.3


def test_wilcoxon_pairs_subjects_and_the_sampler_gets_an_estimate():
    tuning = {"pruner": "wilcoxon", "inner_folds": 3, "storage": "sqlite:///s.db"}
    found = tune(searching(subset(), 12, dataset=noise_dataset(9, gain=1.2), tuning=tuning)).search
    stored = optuna.load_study(study_name=None, storage="sqlite:///s.db").trials
    pruned = found[found["state"] == "pruned"]
    assert len(pruned) and len(stored[0].intermediate_values) == 9
    for row in pruned.itertuples():
        assert len(stored[row.trial].intermediate_values) == 6
        assert (
            stored[row.trial].value == row.smooth_score < found["smooth_score"][: row.trial].max()
        )


def test_the_time_of_a_search_includes_the_samplers(monkeypatch):
    ask = optuna.Study.ask
    monkeypatch.setattr(optuna.Study, "ask", lambda study: credit(100) or ask(study))
    assert run(searching(["covariance", "csp", SVM], 3)).scores["tune_s"].min() >= 300


def test_tables_and_the_stored_study_speak_the_users_words():
    steps = [subset()[0], {"search": "choice", "of": [None, "car"]}, *subset()[1:]]
    found = tune(searching(steps, 12, tuning={"storage": "sqlite:///s.db"}), out="out")
    table = pd.read_csv("out/search.csv").filter(like="param_")
    assert list(table) == ["param_none_or_car", "param_channels.size"]
    assert set(table["param_none_or_car"]) == {"none", "car"}
    stored = optuna.load_study(study_name=None, storage="sqlite:///s.db").trials
    assert (
        set(stored[-1].params) == set(found.importance["param"]) == {"none_or_car", "channels.size"}
    )


def test_one_and_one_point_zero_are_two_options():
    features = {"max_features": {"search": "choice", "of": [1, 1.0]}}
    steps = ["covariance", "csp", {"sklearn.tree.DecisionTreeClassifier": features}]
    found = tune(searching(steps, dataset=noise_dataset(gain=1.3))).candidates
    assert {label.rpartition("=")[2] for label in found["candidate"]} == {"1", "1.0"}
    assert found["smooth_score"].nunique() == 2
