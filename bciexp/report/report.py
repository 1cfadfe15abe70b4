"""The report of `bciexp run`: its figures, its HTML page, and its tables for a paper.

The page has a section for each dataset, after an overall section if there are several.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from bciexp.atomic import FileContents
from bciexp.engine.pool import Pool
from bciexp.findings import Finding, across_datasets
from bciexp.report import methods, pages, text_tables
from bciexp.report.replay_report import STREAM_LEGEND
from bciexp.report.table_files import csv_text, file_stem, latex_table
from bciexp.report.text_tables import TextRow
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.headsets import headsets_of
from bciexp.results.reliance import SHORTCUT
from bciexp.results.tables import condition_name

Figures = dict[str, bytes]
"""SVG files, by their names."""


class Report(Analysis):
    """An experiment's results with their figures and pages, each made when it is first read.

    The figure modules are imported only when needed, as matplotlib is slow to import.
    """

    def __init__(self, datasets: Sequence[DatasetResults]) -> None:
        super().__init__(datasets)
        self._figures_by_dataset: dict[str, Figures] = {}

    def of_dataset(self, dataset: DatasetResults) -> "Report":
        """Return the report of one of the datasets alone. The two share that dataset's figures."""
        report = Report([dataset])
        report._figures_by_dataset = self._figures_by_dataset
        return report

    def draw_in(self, pool: Pool) -> None:
        """Draw the datasets' figures in parallel now, if the pool has several local workers."""
        from bciexp.report.figures.gallery import dataset_figures

        if not pool.is_local or pool.jobs == 1:
            return
        for dataset in self.datasets:
            # Ignore errors here: they recur when the figures are read, after the tables are saved.
            with suppress(Exception):
                self._figures_by_dataset[dataset.name] = dataset_figures(dataset, pool)

    def dataset_figures(self, name: str) -> Figures:
        from bciexp.report.figures.gallery import dataset_figures

        if name not in self._figures_by_dataset:
            [dataset] = (dataset for dataset in self.datasets if dataset.name == name)
            self._figures_by_dataset[name] = dataset_figures(dataset)
        return self._figures_by_dataset[name]

    @cached_property
    def _overall_figures(self) -> Figures:
        from bciexp.report.figures.gallery import overall_figures

        return overall_figures(self) if self.has_several_datasets else {}

    @cached_property
    def figures(self) -> Figures:
        """All figures. With several datasets, each dataset's are in a folder named after it."""
        figures = dict(self._overall_figures)
        for dataset in self.datasets:
            folder = f"{file_stem(dataset.name)}/" if self.has_several_datasets else ""
            drawn = self.dataset_figures(dataset.name)
            figures |= {folder + name: svg for name, svg in drawn.items()}
        return figures

    @cached_property
    def html(self) -> str:
        """The whole report, as one page that needs no other file."""
        warnings = across_datasets({dataset.name: _warnings(dataset) for dataset in self.datasets})
        sections = [
            self._section(dataset, number) for number, dataset in enumerate(self.datasets, 1)
        ]
        description, overall_values = sections[0]["description"], None
        if self.has_several_datasets:
            description, overall_values = pages.overall_description(self), self._overall_values()
        return pages.render(
            "report",
            self._overall_figures,
            title=self.name,
            title_suffix=pages.analysis_caveats(self),
            description=description,
            warnings=list(map(str, warnings)),
            overall=overall_values,
            parts=sections,
        )

    def files(self) -> FileContents:
        """Return the figures, the page and the tables for a paper, by their paths in the folder."""
        files: dict[str, str | bytes] = {"report.html": self.html}
        if self.has_several_datasets:
            comment = pages.overall_description(self) + pages.analysis_caveats(self)
            scores = [
                {"dataset": dataset.name, **row}
                for dataset in self.datasets
                for row in text_tables.score_rows(dataset)
            ]
            n_text_columns = 2 + len(self.conditions)  # dataset, pipeline and conditions
            files["ranking.csv"] = csv_text(self.with_caveat_columns(self.across.ranking))
            ranking = text_tables.ranking_rows(self)
            files["ranking.tex"] = latex_table(ranking, n_text_columns=1, comment=comment)
        else:
            comment = pages.dataset_description(self.datasets[0].record)
            scores = text_tables.score_rows(self.datasets[0])
            n_text_columns = 1 + len(self.conditions)  # pipeline and conditions
        files["summary.tex"] = latex_table(scores, n_text_columns=n_text_columns, comment=comment)
        if pairs := self._pair_rows:
            files["comparisons.csv"] = csv_text(self.pair_table)
            files["comparisons.tex"] = latex_table(pairs, n_text_columns=2, comment=comment)
        return {f"figures/{name}": svg for name, svg in self.figures.items()} | files

    @cached_property
    def _pair_rows(self) -> list[TextRow]:
        """A row for each pair of pipelines, with their statistical test over all the datasets."""
        if not self.has_several_datasets:
            return _dataset_pair_rows(self.datasets[0])
        pairs = self.across.pairs.to_dict("records")
        return [text_tables.pair_row(row) | {"datasets": str(row["n_datasets"])} for row in pairs]

    def _overall_values(self) -> dict[str, Any]:
        """Return what the template needs for the overall section."""
        across = self.across
        # The pairs with the best pipeline are visible, and the page collapses the rest.
        has_best_pipeline = across.pairs["first"].isin(across.ranked[:1])
        return {
            "verdict": self.verdict,
            "ranking": text_tables.ranking_rows(self),
            "legend": text_tables.ranking_legend(across.metric),
            "test": methods.overall_comparison_sentence(self),
            "pairs": self._pair_rows,
            "n_visible_pairs": int(has_best_pipeline.sum()) if across.ranked else len(across.pairs),
        }

    def _section(self, dataset: DatasetResults, number: int) -> dict[str, str]:
        """Render one dataset's section. With several datasets, it is a numbered subsection."""
        html = pages.render(
            "dataset",
            self.dataset_figures(dataset.name),
            heading_level=3 if self.has_several_datasets else 2,
            anchor_prefix=f"dataset-{number}-" if self.has_several_datasets else "",
            **_dataset_values(dataset),
        )
        description = pages.one_line_description(dataset.record)
        return {"name": dataset.name, "description": description, "html": html}


def _warnings(dataset: DatasetResults) -> list[Finding]:
    """List the failed folds, then the warnings about shortcuts, and then the other warnings."""
    shortcuts_first = sorted(dataset.findings, key=lambda finding: finding.kind != SHORTCUT)
    return [*dataset.failures, *shortcuts_first]


def _dataset_pair_rows(dataset: DatasetResults) -> list[TextRow]:
    return [text_tables.pair_row(pair) for pair in dataset.pair_table.to_dict("records")]


def _dataset_values(dataset: DatasetResults) -> dict[str, Any]:
    """Return what the template needs for one dataset's section."""
    record, tables, comparison = dataset.record, dataset.tables, dataset.comparison
    summary = text_tables.ordered_summary(dataset)
    name_columns = ["pipeline", *dataset.conditions]
    any_finished = len(comparison.scores) > 0
    pairs = _dataset_pair_rows(dataset)
    # `unit_scores` has a column per pipeline. The page collapses all pairs but those with the best.
    n_pairs_with_best = len(comparison.unit_scores.columns) - 1 if any_finished else 0
    headsets = headsets_of(dataset)
    reliance = []  # for each shortcut, how much each pipeline relies on it
    if len(tables.reliance):
        shortcuts = tables.controls[tables.controls["above_chance"]].to_dict("records")
        reliance = [(row, text_tables.reliance_text_rows(dataset, row)) for row in shortcuts]
    return {
        "record": record,
        "verdict": dataset.verdict,
        "compared_condition": condition_name(dataset.compared_condition),
        "one_subject": comparison.one_subject if any_finished else record.n_subjects == 1,
        "n_name_columns": len(name_columns),
        "scores": text_tables.score_rows(dataset),
        "has_star": summary["uses_unlabelled_test"].any(),  # such pipelines get a footnote
        "streams": text_tables.stream_rows(summary, name_columns, with_interval=True),
        "stream_legend": STREAM_LEGEND,
        "controls": text_tables.scored_control_rows(tables.controls),
        "skipped_controls": text_tables.skipped_control_lines(tables.controls),
        "reliance": reliance,
        "published": text_tables.published_rows(summary),
        "test": methods.comparison_sentence(comparison) if pairs else "",
        "pairs": pairs,
        "n_visible_pairs": n_pairs_with_best,
        "tuned": text_tables.tuned_rows(summary, record, dataset.conditions),
        "won": text_tables.winning_sentences(tables.candidates),
        "headset_sentences": [each.sentence() for each in headsets],
        "headsets": text_tables.headset_rows(headsets),
        "methods": methods.methods(dataset),
        "references": methods.references(dataset),
    }
