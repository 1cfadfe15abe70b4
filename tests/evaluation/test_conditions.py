"""The conditions of a user's evaluation."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import pytest

from bciexp import BciexpError
from bciexp.evaluation import EVALUATIONS, Evaluation, Split
from tests.support import assert_same_predictions, run, session_dataset, spec


@dataclass(frozen=True, kw_only=True)
class FirstTrials(Evaluation):
    """LOSO, with the first k training trials."""

    more: dict = field(default_factory=dict)
    sizes: tuple[int, ...] = (8, 48)

    def propose(self, table, seed):
        for k in self.sizes:
            for split in EVALUATIONS["loso"]().propose(table, seed):
                yield replace(split, train=split.train[:k], condition={"k": k, **self.more})


def experiment(**settings):
    evaluation = FirstTrials(**settings)
    return spec(name="x", dataset=session_dataset(), evaluation=evaluation) | {
        "pipelines": ["csp_lda", "csp_knn"]
    }


def test_each_has_its_own_row_and_its_own_run(cli):
    results = run(experiment(more={"site": "007", "band": (1, 2)}), tracking=None, out="out")
    summary = results.summary.set_index(["pipeline", "k"])
    assert len(summary) == len(results.run_ids) == 4 and "k" in repr(results)
    for k in (8, 48):
        alone = run(experiment(sizes=(k,))).summary.set_index(["pipeline", "k"])
        assert summary.loc[alone.index, "accuracy"].equals(alone["accuracy"])
    gap = pd.read_csv("out/comparisons.csv").iloc[0]
    assert gap["k"] == 48
    assert gap["difference"] == pytest.approx(abs(alone["accuracy"].diff().iloc[1]))
    assert "At k = 48, site = 007" in Path("out/report.html").read_text()
    assert cli("report", "x", "--out", "again").returncode == 0
    assert Path("again/report.html").read_text() == Path("out/report.html").read_text()


def test_one_that_would_replace_a_column_is_refused():
    with pytest.raises(BciexpError, match=r"evaluation: .* 'accuracy'.* another name"):
        run(experiment(more={"accuracy": 1}))


@dataclass(frozen=True, kw_only=True)
class OwnLoso(Evaluation):
    unit: tuple[str, ...] = ()
    as_mask: bool = False

    def propose(self, table, seed):
        for fold, subject in enumerate(table["subject"].unique()):
            sides = table["subject"] != subject, table["subject"] == subject
            yield Split(fold, *(s if self.as_mask else table.index[s] for s in sides), self.unit)


def test_inner_folds_keep_subjects_whole_where_an_evaluation_does_without_saying():
    pipelines = {"csp_lda": None, "team": {"ensemble": ["csp_lda", "csp_knn"], "by": "stack"}}
    experiment = spec(dataset=session_dataset(), pipelines=pipelines)
    for evaluation in (OwnLoso(), OwnLoso(unit=("subject",))):
        assert_same_predictions(run(experiment | {"evaluation": evaluation}), run(experiment))
    with pytest.raises(BciexpError, match="row numbers, not a mask"):
        run(experiment | {"evaluation": OwnLoso(as_mask=True)})
