"""The report, and the shapes of experiment that it must show."""

import re
import time
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.results.tables import at_largest_size
from bciexp.steps import covariance
from benchmarks.planted import Planted
from tests.support import SMALL, noise_dataset, remarks, run, spec, write
from tests.support.estimators import Indices
from tests.support.finished import finished, html_rows
from tests.support.searches import subset

AWKWARD = ["CSP+LDA <b>", "=1+1", r"_50% $x$ & \y {{7*7}}"]


def test_the_report_is_whole_keeps_names_as_text_and_is_rebuilt_from_the_store(cli):
    pipelines = dict(zip(AWKWARD, ["aligned_csp_lda", "ts_lr", subset(max=5)], strict=True))
    pipelines["broken"] = Indices()
    experiment = spec(name="a <i>", pipelines=pipelines, tuning={"trials": 3}, controls=True)
    run(experiment, out="out", tracking=None)
    page = Path("out/report.html").read_text()
    assert (
        "CSP+LDA &lt;b&gt;" in page
        and "<b>" not in page
        and "<i>" not in page
        and "{{7*7}}" in page
    )
    assert not re.findall(r"""(?:src|href)=["'](?!data:|#)""", page)
    assert page.index("Best: ") < page.index("<figure") < page.index("broken failed on 3 folds")
    for text in (
        "SIMULATED",
        "Selection optimism",
        "broken failed on 3 folds",
        "unlabelled",
        "He and Wu",
        "leaving out one subject",
    ):
        assert text in page
    figures = {path.name: ElementTree.parse(path) for path in Path("out/figures").glob("*.svg")}
    kinds = {
        "accuracy",
        "subjects",
        "differences",
        "time",
        "confusion",
        "patterns",
        "channels",
        "history",
        "occlusion",
    }
    assert {name.split(".")[-2] for name in figures} == kinds
    texts = "".join("".join(figures["accuracy.svg"].getroot().itertext()).split())  # names fold
    assert all(name.replace(" ", "") in texts for name in AWKWARD)
    assert r"\_50\% \$x\$ \& \textbackslash{}y" in Path("out/summary.tex").read_text()
    assert "'=1+1" in Path("out/comparisons.csv").read_text()

    assert cli("report", "a <i>", "--out", "again").returncode == 0
    for name in (
        "report.html",
        "scores.csv",
        "comparisons.csv",
        "summary.tex",
        "controls.csv",
        "reliance.csv",
        "occlusion.csv",
    ):
        assert Path("again", name).read_text() == Path("out", name).read_text(), name
    assert "Did you mean 'a <i>'" in cli("report", "a <b>").stderr


@pytest.mark.slow
def test_runs_with_other_splits_are_never_paired(cli):
    first = run(spec(pipelines=["csp_lda"]), tracking=None)
    other = run(spec(pipelines=["csp_svm"], evaluation="cross_session"), tracking=None)
    run(spec(pipelines=["ts_lr"]), tracking=None)
    assert (
        cli("run", write(spec(name="experiment")), "--shuffle-labels", "--jobs", 1).returncode == 0
    )
    ended = cli("report", "experiment")
    assert "csp_svm have other splits" in ended.stderr
    summary = pd.read_csv("reports/experiment/summary.csv", index_col="pipeline")
    assert summary["accuracy_shuffled"].notna().to_dict() == {"csp_lda": True, "ts_lr": False}
    ended = cli(
        "report", "experiment", "--run", first.run_ids["csp_lda"], "--run", other.run_ids["csp_svm"]
    )
    assert ended.returncode == 2 and "cannot be paired" in ended.stderr


@pytest.mark.parametrize(
    "changes",
    [
        {"dataset": SMALL | {"subjects": 1}, "evaluation": "within_subject"},
        {"paradigm": {"classes": ["left_hand", "right_hand", "feet"], "pairs": True}},
        {"evaluation": {"name": "learning_curve", "of": "loso", "sizes": [20, 1]}},
        {"dataset": SMALL | {"subjects": 1}, "evaluation": {"name": "subsampling", "repeats": 1}},
        {"pipelines": {"broken": Indices()}},
    ],
    ids=["one subject", "pairs", "curve", "one fold", "all failed"],
)
@pytest.mark.slow
def test_every_shape_of_experiment_has_a_report(changes, cli):
    run(spec(pipelines=["csp_lda", "csp_knn"], controls=True) | changes, out="out", tracking=None)
    text = re.sub("<[^>]*>", " ", Path("out/report.html").read_text())
    assert not re.search(r"\bnan\b", text) and "We used" in text
    assert cli("report", "experiment", "--out", "again").returncode == 0
    assert pd.read_csv("again/summary.csv").shape == pd.read_csv("out/summary.csv").shape


def test_shuffled_labels_fall_to_chance_and_say_so():
    experiment = spec(dataset=noise_dataset(6, n_trials=60), evaluation="within_subject")
    control = run(experiment | {"shuffle_labels": True})
    assert (
        run(experiment).summary["accuracy"][0]
        > 0.95
        > 0.07
        > abs(control.summary["accuracy"][0] - 0.5)
    )
    assert "shuffled labels" in repr(control)


def test_a_learning_curve_grows_on_the_same_test_trials():
    evaluation = {"name": "learning_curve", "folds": 2, "by": "trial", "sizes": [0.2, 12, 1]}
    results = run(spec(dataset=noise_dataset(n_trials=60, gain=1.3), evaluation=evaluation))
    assert results.summary["train_size"].tolist() == [6, 12, 30]
    assert results.summary["accuracy"].is_monotonic_increasing
    assert results.scores["n_train"].equals(results.scores["train_size"])
    tested = results.predictions.groupby("train_size")[["subject", "fold", "trial"]]
    assert len({own.to_numpy().tobytes() for _, own in tested}) == 1
    with pytest.raises(BciexpError, match="must give 4 to 30 training trials"):
        run(spec(dataset=noise_dataset(n_trials=60), evaluation=evaluation | {"sizes": [31]}))


def test_a_warning_keeps_its_text_as_text():
    pipelines = {"`<i>`": {"preset": "csp_lda", "band": [0.5, 30], "window": [-0.5, 0]}}
    run(spec(dataset=noise_dataset(), paradigm={"causal": False}, pipelines=pipelines), out="out")
    page = Path("out/report.html").read_text()
    assert "<code>causal: false</code>" in page and "&lt;i&gt;" in page and "<i>" not in page


def test_imbalance_is_handled_and_said():
    dataset = noise_dataset()
    for own in dataset.recordings.values():
        own.labels[:12] = ["a"] * 12
    results = run(spec(dataset=dataset))
    assert "Pipelines are ranked by balanced_accuracy" in remarks(results) and not results.notes


def test_latency_holds_the_work_that_the_cache_spares(monkeypatch):
    function = covariance.sample_covariance
    monkeypatch.setattr(
        covariance, "sample_covariance", lambda X: (time.sleep(0.004), function(X))[1]
    )
    summary = run(spec(pipelines=["csp_lda", "aligned_csp_lda"])).summary
    assert (summary["latency_s"] >= 0.004).all() and (
        summary["latency_p99_s"] >= summary["latency_s"]
    ).all()


def test_each_class_pair_counts_at_its_own_largest_size():
    table = pd.DataFrame({"classes": list("xxyy"), "train_size": [4, 9, 3, 7]})
    assert at_largest_size(table)["train_size"].tolist() == [9, 7]


@pytest.mark.slow
def test_launches_with_and_without_seeds_make_one_report(cli, without_figures):
    steps = ["covariance", "csp", {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 3}}]
    pipelines = {"forest": {"steps": steps, "seeds": 2}, "csp_lda": None}
    first = run(spec(seed=4, pipelines=pipelines), tracking=None)
    second = run(spec(seed=4, pipelines=["mdm"]), tracking=None)
    assert cli("report", "experiment", "--out", "out").returncode == 0
    for table in ("scores", "predictions"):
        seeds = pd.read_csv(f"out/{table}.csv").groupby("pipeline")["seed"].agg(set)
        assert seeds.to_dict() == {"forest": {4, 5}, "csp_lda": {4}, "mdm": {4}}
    expected = [*first.summary["accuracy"], *second.summary["accuracy"]]
    assert pd.read_csv("out/summary.csv")["accuracy"].tolist() == pytest.approx(expected)
    chosen = "--run", first.run_ids["csp_lda"], "--run", second.run_ids["mdm"]
    assert cli("report", "experiment", "--out", "out", *chosen).returncode == 0
    assert "seed" not in pd.read_csv("out/scores.csv")


def test_mixing_before_a_choice_of_channels_is_said():
    rest = [{"channels": {"keep": ["C3", "C4", "Cz"]}}, "covariance", "csp", "lda"]
    pipelines = {"mixed": ["car", *rest], "plain": ["zscore", *rest]}
    [note] = run(spec(dataset=noise_dataset(), pipelines=pipelines)).about["reading"]
    assert note.startswith("mixed: car draws on the channels")


def test_a_published_best_pair_stands_beside_our_best():
    published = {"dataset": "in_memory", "figures": {"csp_lda": {"classes": "best", "accuracy": 1}}}
    dataset = noise_dataset(n_trials=30)
    dataset.classes, dataset.simulated = ("c", "a", "b"), False
    for own in dataset.recordings.values():
        own.labels[::3] = ["c"] * 10
    summary = run(spec(dataset=dataset, paradigm={"pairs": True}, published=published)).summary
    assert summary.dropna(subset="published_accuracy")["classes"].tolist() == ["a vs b"]


def headings(done, level):
    return re.findall(rf"<summary><h{level}>(.*?)<", done.text("report.html"))


def test_the_report_has_a_section_for_each_thing_that_the_experiment_has():
    common = [
        "Scores",
        "Behind the verdict",
        "Paired comparisons",
        "Subjects",
        "Time",
        "Confusion",
        "On the scalp",
    ]
    assert [h for h in headings(finished("one subject"), 2) if h != "What was read"] == [
        *common,
        "Methods",
        "References",
    ]
    further = set(headings(finished("one dataset"), 2)) - set(headings(finished("one subject"), 2))
    assert further - {"What was read"} == {"Controls", "Selection optimism", "Searches"}


def test_the_reports_tables_have_the_numbers_of_the_result_tables():
    done = finished("one dataset")
    summary = done.results.summary.sort_values("accuracy", ascending=False, kind="stable")
    *shown, broken = html_rows(done.section("scores"))
    for cells, row in zip(shown, summary.itertuples(), strict=False):
        assert cells["pipeline"] == row.pipeline + " *" * row.uses_unlabelled_test
        assert cells["accuracy"] == f"{row.accuracy:.3f}"
        assert cells["95% interval"] == f"{row.accuracy_low:.3f}-{row.accuracy_high:.3f}"
        assert cells["band"] == ("4-40 Hz" if row.pipeline == "wide" else "8-32 Hz")
    assert (broken["pipeline"], broken["accuracy"], broken["kappa"]) == ("broken", "failed", "-")
    leads = html_rows(done.section("paired-comparisons"))
    assert len(leads) == 3 and "The other pairs" in done.section("paired-comparisons")
    for cells, pair in zip(leads, done.results.comparisons.itertuples(), strict=False):
        assert (cells["pipeline"], cells["against"]) == (pair.first, pair.second)
        assert cells["points"] == f"{100 * pair.difference:+.1f}"
        assert cells["better : worse"] == f"{pair.wins} : {pair.losses}"
    controls = done.results.controls.dropna(subset="score")
    scores = [cells["accuracy"] for cells in html_rows(done.section("controls"))]
    assert scores == [f"{score:.3f}" for score in controls["score"]]


def test_the_report_of_several_datasets_has_the_ranking_and_then_each_datasets_sections():
    done = finished("two datasets")
    assert headings(done, 2) == ["Ranking", "Behind the verdict", "Paired comparisons", "a", "b"]
    assert headings(done, 3).count("Scores") == headings(done, 3).count("Controls") == 2
    ranking = {cells.pop("pipeline"): cells for cells in html_rows(done.section("ranking"))}
    assert list(ranking) == ["aligned *", "mdm", "c5", "broken", "chance"]
    assert (ranking["c5"]["a"], ranking["broken"]["b"]) == ("skipped", "failed")
    page = done.text("report.html")
    warnings = re.findall("<li>(.*?)</li>", page.partition('id="ranking"')[0])
    assert [text.partition(" on ")[0][:16] for text in warnings] == [
        "a: broken failed",
        "a: c5 is skipped",
        "b: broken failed",
    ]
    anchors = re.findall(' id="(.*?)"', page)
    assert len(set(anchors)) == len(anchors)


def test_a_shortcut_heads_the_warnings_and_has_a_table_of_who_leans_on_it(without_figures):
    experiment = spec(
        dataset=Planted("eog", effect=0.3, seed=1),
        paradigm={"window": [0, 3]},
        pipelines=["csp_lda", "slow_wave_lda"],
        controls=["eyes"],
    )
    results = run(experiment, out="out")
    page = Path("out/report.html").read_text()
    assert re.search("<li>(.*?):", page)[1] == "The control eyes is above chance"
    leaning, cleared = html_rows(page.partition('id="reliance"')[2])
    [row] = results.reliance.query("leans").itertuples()
    assert (leaning["pipeline"], leaning["finding"]) == ("slow_wave_lda", "leans on it")
    assert leaning[f"where it is wrong ({row.n_wrong})"] == (
        f"{row.accuracy_where_wrong:.3f} ({row.wrong_low:.3f}-{row.wrong_high:.3f})"
    )
    assert cleared["pipeline"] == "csp_lda" and "Mantel-Haenszel" in page


def test_published_figures_stand_beside_the_measured_ones_only_under_their_evaluation(
    without_figures,
):
    figures = {"csp_lda": {"accuracy": 0.7, "speed": "fast"}}
    published = {"dataset": "in_memory", "evaluation": "loso", "figures": figures, "note": "Older."}
    dataset = noise_dataset(2)
    dataset.simulated = False
    results = run(spec(dataset=dataset, published=published), out="out")
    section = Path("out/report.html").read_text().partition('id="beside-the-published')[2]
    assert [list(row.values()) for row in html_rows(section)] == [
        ["csp_lda", "accuracy", "0.7", f"{results.summary['accuracy'][0]:.3f}"],
        ["csp_lda", "speed", "fast", "-"],
    ]
    other = run(spec(dataset=dataset, published=published, evaluation="within_subject"))
    assert "Older." in section and "published_accuracy" not in other.summary
