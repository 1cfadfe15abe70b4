"""Several datasets in one experiment, and training on some to test on another."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import make_pipeline

from bciexp import BciexpError, steps
from bciexp.datasets import from_arrays, get_dataset
from bciexp.paradigms import MotorImagery
from tests.support import (
    SMALL,
    Recordings,
    assert_same_predictions,
    client,
    logged,
    noise_dataset,
    recording,
    remarks,
    run,
    scores_of,
    spec,
    write,
    write_physionet,
)

A = SMALL | {"as": "a", "sessions": 1}
B = SMALL | {"as": "b", "sessions": 1, "seed": 1, "n_channels": 22, "sfreq": 160, "n_subjects": 2}
NEEDS_C5 = [{"channels": {"keep": ["C5", "C6", "Cz"]}}, "covariance", "mdm"]


def both(**changes):
    return spec(dataset=[A, B]) | changes


def test_each_dataset_scores_as_it_does_alone():
    own = B | {"window": [1, 2], "classes": {"feet": "left_hand", "Left hand": None}}
    paradigm = {"classes": ["left_hand", "right_hand"], "window": [0.5, 3]}
    results = run(spec(dataset=[A, own], paradigm=paradigm, pipelines=["aligned_csp_lda", "mdm"]))
    assert_same_predictions(
        results.datasets["a"],
        run(spec(dataset=A, paradigm=paradigm, pipelines=["aligned_csp_lda", "mdm"])),
    )
    plain = {k: v for k, v in B.items() if k != "as"}
    paradigm = {"classes": ["feet", "right_hand"], "window": [1, 2]}
    alone = run(spec(dataset=plain, paradigm=paradigm, pipelines=["mdm"]))
    np.testing.assert_allclose(scores_of(results.datasets["b"], "mdm"), scores_of(alone, "mdm"))
    assert results.summary["n_subjects"].tolist() == [3, 3, 2, 2]
    assert results.summary["window"].tolist() == ["[0.5, 3]"] * 2 + ["[1, 2]"] * 2
    assert results.predictions.groupby(["dataset", "subject"]).ngroups == 5
    assert_same_predictions(results, run(results.about["experiment"]))


@pytest.mark.slow
def test_one_launch_gives_one_report_and_a_store_that_rebuilds_it(cli):
    hostile = B | {"as": "<b>$x$ & y"}
    pipelines = {"csp_lda": None, "mdm": None, "c5": NEEDS_C5, "team": {"ensemble": ["c5", "mdm"]}}
    file = write(both(dataset=[A, hostile], pipelines=pipelines, controls=["run"]))
    ended = cli("run", file, "--out", "out", "--jobs", 1)
    assert ended.returncode == 0 and "a: c5 is skipped" in ended.stderr and "C5" in ended.stderr
    assert (
        "All datasets (SIMULATED DATA)" in ended.stdout and "Best over 2 datasets" in ended.stdout
    )
    page = Path("out/report.html").read_text()
    assert "<b>$x$" not in page and page.count("<html") == 1 and page.count(">skipped<") == 2
    assert all(f'alt="Figure: {name}"' in page for name in ("forest", "ranks"))
    for name in ("scores", "predictions", "summary", "controls", "patterns"):
        assert pd.read_csv(f"out/{name}.csv")["dataset"].unique().tolist() == ["a", hostile["as"]]
    assert len(logged()) == 6 and len(client().search_experiments()) == 2  # with MLflow's own
    assert cli("run", file, "--jobs", 1).returncode == 0 and len(logged()) == 6
    assert cli("report", "study", "--out", "again").returncode == 0
    for name in ("ranking.csv", "comparisons.csv"):
        pd.testing.assert_frame_equal(*(pd.read_csv(f"{f}/{name}") for f in ("out", "again")))
    abouts = [json.loads(Path(folder, "about.json").read_text()) for folder in ("out", "again")]
    assert sorted(abouts[0]["notes"]) == sorted(abouts[1]["notes"])
    assert list(abouts[1]["datasets"]["a"]["skipped"]) == ["c5", "team"]
    assert (
        cli(
            "run",
            file,
            "--set",
            "dataset=a",
            "--set",
            "pipelines=[mdm]",
            "--jobs",
            1,
        ).returncode
        == 0
    )
    assert len(logged()) == 6
    assert "holds the results of study on a and" in cli("report", "study", "--out", "again").stderr
    cli("report", "study", "--out", "one")
    assert set(pd.read_csv("one/summary.csv")["dataset"]) == {"a"}


def test_data_and_set_find_a_dataset_by_its_name(cli):
    write_physionet("data/one", (1, 2, 3))
    write_physionet("data/two", (1, 2), seed=1)
    datasets = [{"name": "physionet", "as": "one"}, {"name": "physionet", "as": "two"}, A]
    file = write(spec(dataset=datasets))
    named = "--data", "ONE=data/one", "--data", "two=data/two"
    for arguments, counts in [
        (named, (3, 2, 3)),
        (("--data", "data", "--set", "dataset.one.subjects=1,3"), (2, 2, 3)),
        (("--data", "data", "--data", "one=data/two", "--set", "dataset.subjects=1-2"), (2, 2, 2)),
    ]:
        text = cli("run", file, "--dry-run", "--jobs", 1, *arguments).stdout.replace(
            " (SIMULATED DATA)", ""
        )
        assert all(
            f"{n}: {c} subjects" in text for n, c in zip(("one", "two", "a"), counts, strict=True)
        )
    for arguments, words in [
        (("run", file, "--data", "once=data/one"), "Did you mean 'one'?"),
        (("run", file, "--data", "data/one"), "--data one=DIR"),
        (("run", file, "--set", "dataset.once.subjects=1"), "Did you mean 'one'?"),
        (("run", file, "--set", "dataset=once"), "Did you mean 'one'?"),
        (("fit", file, *named, "--model", "a.model"), "--set dataset=one"),
    ]:
        assert (ended := cli(*arguments)).returncode == 2 and words in ended.stderr


def test_a_model_of_renamed_classes_labels_the_files_that_have_the_old_names(cli):
    write_physionet("data", (1,))
    dataset = {"name": "physionet", "as": "p", "classes": {"left_hand": "no", "right_hand": "yes"}}
    file = write(spec(dataset=[dataset, A]))
    arguments = "--set", "dataset=p", "--data", "p=data", "--jobs", 1, "--model", "a.model"
    assert cli("fit", file, *arguments).returncode == 0
    assert cli("predict", "a.model", "data", "--out", "a.csv").returncode == 0
    assert pd.read_csv("a.csv")["label"].tolist() == ["no", "yes"] * 15


@pytest.mark.slow
def test_inspect_writes_a_page_for_each(cli):
    assert cli("inspect", write(both()), "--jobs", 1, "--set", "dataset.subjects=1").returncode == 0
    assert "22 channels" in Path("inspect-b.html").read_text() and Path("inspect-a.html").exists()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dataset": [SMALL, SMALL]}, r"line \d+: dataset\[1\]: two datasets are named"),
        ({"dataset": [A, B | {"as": "All"}]}, "the tables need the name"),
        ({"dataset": []}, "needs a name"),
        ({"dataset": [A, B | {"classes": {"foot": "x"}}]}, r"dataset\[1\].classes.foot: .*feet"),
        (
            {"dataset": [A, B | {"classes": {"feet": "left_hand"}}]},
            "has a class 'left_hand' already",
        ),
        (
            {"dataset": [A | {"classes": {"left_hand": "x", "right_hand": "x"}}, B]},
            r"\[0\].classes",
        ),
        ({"dataset": [A, B | {"window": [0, 99]}]}, r"dataset\[1\].window: on b, the window"),
        ({"dataset": [A, B | {"subjects": 1}]}, "evaluation: on b, loso needs 2 subjects"),
        (
            {"pipelines": {"ok": "mdm", "no": [{"channels": {"keep": ["T7"]}}, "mdm"]}},
            "pipelines.no",
        ),
        ({"pipelines": {"c5": NEEDS_C5}}, r"pipelines.c5.*on a, "),
        ({"dataset": A, "evaluation": "cross_dataset"}, "needs 2 datasets or more"),
        (
            {"evaluation": {"name": "cross_dataset", "test": "c"}},
            "evaluation.test: no dataset named",
        ),
        ({"evaluation": {"name": "cross_dataset", "test": "a", "train": "a"}}, "names only a"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_names_its_dataset(changes, words):
    with pytest.raises(BciexpError, match=words):
        run(write(both(**changes)))


def test_one_metric_and_a_warning_for_people_who_count_twice():
    unequal = noise_dataset()
    for key, own in unequal.recordings.items():
        unequal.recordings[key] = replace(own, labels=["a"] * 15 + ["b"] * 5)
    feet = A | {"as": "feet", "classes": ["feet", "right_hand"], "subjects": "2-3"}
    results = run(spec(dataset=[A, feet, unequal]))
    assert set(results.comparisons["metric"]) <= {"balanced_accuracy"}
    assert {own.about["experiment"]["metric"] for own in results.datasets.values()} == {
        "balanced_accuracy"
    }
    twice = [note for note in results.notes if "count them twice" in note]
    assert [note.partition(" too")[0] for note in twice] == [
        "a: feet has subjects 2-3",
        "feet: a has subjects 2-3",
    ]


def test_cross_dataset_equals_a_script_and_says_what_was_lost():
    datasets = [A | {"sfreq": 160, "window": [0.5, 2.5]}, B | {"window": [1, 3.5]}]
    paradigm = {"classes": ["left_hand", "right_hand"]}
    results = run(
        spec(dataset=datasets, paradigm=paradigm, evaluation="cross_dataset", controls=["cue"])
    )
    sides = {}
    for entry, window in zip(datasets, [(0.5, 2.5), (1, 3)], strict=True):
        settings = {k: v for k, v in entry.items() if k not in ("as", "window")}
        X, y, metadata = MotorImagery(window=window).get_data(get_dataset(**settings))
        names = metadata.attrs["channels"]
        sides[entry["as"]] = (
            X[:, [names.index(c) for c in results.about["datasets"]["a"]["channels"]]],
            y,
        )
    for trained, tested in ("ab", "ba"):
        model = make_pipeline(steps.Covariance(), steps.CSP(), steps.LDA()).fit(*sides[trained])
        found = scores_of(own := results.datasets[tested], "csp_lda")
        np.testing.assert_allclose(found, model.predict_proba(sides[tested][0]), atol=1e-9)
        assert set(own.scores["n_train"]) == {len(sides[trained][1])}
        assert_same_predictions(own, run(own.about["experiment"]))
    assert results.scores["subject"].tolist() == [1, 2, 3, 1, 2]
    assert set(results.summary["target_use"]) == {"none"}
    notes = "\n".join(map(remarks, results.datasets.values()))
    assert (
        "b loses 14 of its 22 channels" in notes and "window of b ends at 3 s, not at 3.5" in notes
    )
    assert results.controls["skipped"].str.contains("start at different times").all()
    assert_same_predictions(results, run(results.about["experiment"]))


def test_cross_dataset_matches_rates_and_the_spelling_of_classes():
    fast = Recordings(
        {(s, 1, 1): recording(s, sfreq=200, channels=["c4", "C3", "X"]) for s in (7, 8)}
    )
    for key, own in fast.recordings.items():
        labels = [{"a": "B", "b": "A"}[label] for label in own.labels[:-2]] + ["C"] * 2
        fast.recordings[key] = replace(own, labels=labels)
    fast.classes = "A", "B", "C"
    datasets = [noise_dataset(), {"name": fast, "as": "fast"}]
    experiment = spec(dataset=datasets, evaluation="cross_dataset", pipelines=["aligned_csp_lda"])
    results = run(experiment | {"paradigm": {"window": [0, 1], "causal": False}})
    notes = remarks(results.datasets["fast"])
    assert "fast is resampled from 200 Hz to 100 Hz" in notes and "loses its trials of C" in notes
    assert results.summary["accuracy"].min() > 0.9 and set(results.predictions["label"]) == {
        "a",
        "b",
    }


class Witness(ClassifierMixin, BaseEstimator):
    seen = []  # noqa: RUF012

    def fit(self, X, y, dataset=None, subject=None):
        self.seen.append(set(zip(dataset.tolist(), map(str, subject), strict=True)))
        self.classes_ = np.unique(y)
        return self

    def predict(self, X):
        return np.full(len(X), self.classes_[0])


def test_two_subjects_1_are_never_one_person():
    from sklearn import config_context

    with config_context(enable_metadata_routing=True):
        witness = Witness().set_fit_request(dataset=True, subject=True)
    datasets = [own | {"subjects": 1} for own in (A, B, A | {"as": "c", "seed": 2})]
    evaluation = {"name": "cross_dataset", "train": ["a", "b"]}
    pipelines = {"witness": ["covariance", "csp", witness], "aligned": "aligned_csp_lda"}
    results = run(spec(dataset=datasets, evaluation=evaluation, pipelines=pipelines))
    assert Witness.seen == [{("a", "a/1"), ("b", "b/1")}] and list(results.datasets) == ["c"]
    assert results.summary["target_use"].tolist() == ["none", "past"]


def test_no_label_of_the_tested_dataset_shapes_its_scores():
    tuned = ["covariance", {"csp": {"n_filters": {"search": "int", "low": 1, "high": 3}}}, "lda"]
    pipelines = {
        "tuned": tuned,
        "transfer_ts": None,
        "stack": {"ensemble": ["mdm", "ts_lr"], "by": "stack"},
    }
    swapped = B | {"classes": {"left_hand": "right_hand", "right_hand": "left_hand"}}
    first, second = (
        run(
            both(
                dataset=[A, own],
                evaluation={"name": "cross_dataset", "test": "b"},
                pipelines=pipelines,
            ),
            cache=False,
        )
        for own in (B, swapped)
    )
    for name in pipelines:
        np.testing.assert_allclose(scores_of(first, name), scores_of(second, name), atol=1e-12)
    assert (first.predictions["label"] != second.predictions["label"]).all()


def test_a_copy_in_another_dataset_is_the_same_person():
    own = recording(0, 40, gain=1)
    altered = replace(own, signals=own.signals[:0:-1] * 3, channels=own.channels[:0:-1])
    first, second = Recordings({(1, 1, 1): own}), Recordings({(7, 1, 1): altered})
    second.recordings[8, 1, 1], second.window = recording(1, 40, gain=1), (0, 0.5)
    datasets = [{"name": first, "as": "a"}, {"name": second, "as": "b"}]
    evaluation = {"name": "cross_dataset", "test": "a"}
    with pytest.raises(BciexpError, match="b has subject 1 of a too"):
        run(spec(dataset=datasets, evaluation=evaluation, paradigm={"window": [0, 1]}))


def test_mains_hum_makes_no_copies():
    hum = 1e4 * np.sin(np.arange(4200) * 2 * np.pi / 5)
    owns = [replace(own, signals=own.signals + hum) for own in map(recording, (0, 1))]
    datasets = [{"name": Recordings({(1, 1, 1): own}), "as": f"d{n}"} for n, own in enumerate(owns)]
    results = run(spec(dataset=datasets, evaluation="cross_dataset", paradigm={"window": [0, 1]}))
    assert results.scores["n_train"].tolist() == [20, 20]


def test_the_record_of_windows_of_several_lengths_runs_again():
    datasets = [
        A | {"window": [0.25, 3.25], "subjects": 1},
        B | {"window": [0, 1], "subjects": 1},
        A | {"as": "c", "seed": 2, "window": [0, 3], "subjects": 1},
    ]
    results = run(spec(dataset=datasets, evaluation={"name": "cross_dataset", "train": "c"}))
    assert_same_predictions(results, run(results.about["experiment"]))


def test_a_window_that_starts_between_samples_fits_trials_stored_cut():
    X, y = np.random.default_rng(0).normal(0, 9, (20, 3, 500)), ["left_hand", "right_hand"] * 10
    cut = from_arrays(X, y, sfreq=250, channels=["C3", "Cz", "C4"], simulated=True)
    datasets = [A | {"window": [0.25, 2.25], "subjects": 1}, {"name": cut, "window": [0, 2]}]
    results = run(spec(dataset=datasets, evaluation={"name": "cross_dataset", "test": "a"}))
    assert results.scores["n_train"].tolist() == [20]


def test_a_pipeline_that_fails_everywhere_loses_no_report():
    many = {"sklearn.neighbors.KNeighborsClassifier": {"n_neighbors": 5000}}
    results = run(both(pipelines={"ok": "csp_lda", "no": ["covariance", "csp", many]}))
    results.save("out")
    assert Path("out/report.html").read_text().count(">failed<") >= 2
    assert results.ranking["mean"].notna().tolist() == [True, False]


def test_set_keeps_some_datasets_and_one_new_name_is_no_task():
    datasets = [A, B | {"classes": {"feet": "foot"}}, A | {"as": "c", "seed": 2}]
    results = run(spec(dataset=datasets), overrides=["dataset=[B, c]"])
    assert list(results.datasets) == ["b", "c"]
    assert any("To use foot, name the classes" in note for note in results.notes)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"name": "simulated_ssvep"}, "have no class in common"),
        (B | {"classes": ["feet", "left_hand"]}, "b is asked for feet, left_hand"),
        ({"name": "files", "root": "own"}, "have no channel in common"),
        (A | {"as": "copy"}, "copy has subjects 1-3 of a too"),
    ],
)
def test_datasets_that_cannot_be_matched_exit_2(other, words, cli):
    Path("own").mkdir()
    X, y = np.random.default_rng(0).normal(0, 9, (20, 2, 600)), ["left_hand", "right_hand"] * 10
    np.savez("own/s.npz", X=X, y=y, sfreq=128, channels=["O1", "O2"])
    first = A | {"classes": ["left_hand", "right_hand"]}
    ended = cli("run", write(both(dataset=[first, other], evaluation="cross_dataset")), "--jobs", 1)
    assert ended.returncode == 2 and words in ended.stderr
