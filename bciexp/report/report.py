"""The report of `bciexp run`: its figures, its HTML page, and its tables for a paper.

The page has a section for each dataset, after an overall section if there are several.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bciexp.atomic import FileContents
from bciexp.engine.pool import Pool
from bciexp.findings import Finding, across_datasets
from bciexp.report import methods, pages, text_tables
from bciexp.report.figure_set import FOR_PAGES, FOR_PRINT, FigureSet
from bciexp.report.latex import latex_files, latex_text
from bciexp.report.replay_report import STREAM_LEGEND
from bciexp.report.table_files import csv_text, file_stem
from bciexp.report.text_tables import TextRow
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.headsets import headsets_of
from bciexp.results.reliance import SHORTCUT
from bciexp.results.tables import condition_name
from bciexp.settings import match_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(Analysis):
    """An experiment's results with their figures and pages, each made when it is first read."""

    def __init__(self, datasets: Sequence[DatasetResults]) -> None:
        super().__init__(datasets)
        self._overall_figures = FigureSet(self)
        self._figure_sets = {dataset.name: FigureSet(dataset) for dataset in datasets}

    def of_dataset(self, dataset: DatasetResults) -> "Report":
        """Return the report of one of the datasets alone. The two share that dataset's figures."""
        report = Report([dataset])
        report._figure_sets = {dataset.name: self._figure_sets[dataset.name]}
        return report

    def draw_in(self, pool: Pool, *, for_print: bool = False) -> None:
        """Draw the datasets' figures in parallel now, if the pool has several local workers."""
        if not pool.is_local or pool.jobs == 1:
            return
        for figure_set in self._figure_sets.values():
            # Ignore errors here: they recur when the figures are read, after the tables are saved.
            with suppress(Exception):
                figure_set.files(FOR_PRINT if for_print else FOR_PAGES, pool)

    def dataset_figures(self, name: str) -> dict[str, bytes]:
        return self._figure_sets[name].files()

    @property
    def figures(self) -> dict[str, bytes]:
        """All figures as SVG. With several datasets, each one's are in a folder named after it."""
        return self._figure_files(FOR_PAGES)

    def figure(self, name: str) -> "Figure":
        """Make a new matplotlib figure, by its name in `figures` with or without the suffix."""
        folder, slash, name = name.rpartition("/")
        by_folder = self._sets_by_folder
        return by_folder[match_key(folder + slash, by_folder, "folder of figures")].figure(name)

    @property
    def _sets_by_folder(self) -> dict[str, FigureSet]:
        if not self.has_several_datasets:
            return {"": self._figure_sets[self.datasets[0].name]}
        by_folder = {f"{file_stem(name)}/": each for name, each in self._figure_sets.items()}
        return {"": self._overall_figures, **by_folder}

    def _figure_files(self, formats: Sequence[str]) -> dict[str, bytes]:
        return {
            folder + name: file
            for folder, figure_set in self._sets_by_folder.items()
            for name, file in figure_set.files(formats).items()
        }

    @cached_property
    def methods(self) -> list[str]:
        """The paragraphs of the methods. Of several datasets, each paragraph is given once."""
        paragraphs = [text for dataset in self.datasets for text in methods.methods(dataset)]
        if self.has_several_datasets and len(self.across.pairs):
            paragraphs.append(methods.overall_comparison_sentence(self))
        return list(dict.fromkeys(paragraphs))

    @cached_property
    def html(self) -> str:
        """The whole report, as one page that needs no other file."""
        warnings = across_datasets({dataset.name: _warnings(dataset) for dataset in self.datasets})
        several = self.has_several_datasets
        return pages.render(
            "report",
            self._overall_figures.files(),
            title=self.name,
            title_suffix=pages.analysis_caveats(self),
            description=self._description,
            warnings=list(map(str, warnings)),
            overall=self._overall_values() if several else None,
            parts=[
                self._section(dataset, number, [] if several else warnings)
                for number, dataset in enumerate(self.datasets, 1)
            ],
        )

    @property
    def _description(self) -> str:
        if self.has_several_datasets:
            return pages.overall_description(self)
        return pages.one_line_description(self.datasets[0].record)

    def files(self) -> FileContents:
        """Return the figures, the page and the parts of a paper, by their paths in the folder."""
        # This comes first, so that the page's figures are not drawn apart from those for print.
        figures = {f"figures/{name}": file for name, file in self._figure_files(FOR_PRINT).items()}
        files: dict[str, str | bytes] = {"report.html": self.html}
        files |= latex_files(self, self._pair_rows, self._description)
        sources = (source for dataset in self.datasets for source in methods.references(dataset))
        files["methods.txt"] = (
            "\n\n".join([*self.methods, "\n".join(dict.fromkeys(sources))]) + "\n"
        )
        files["methods.tex"] = "\n\n".join(map(latex_text, self.methods)) + "\n"
        if self.has_several_datasets:
            files["ranking.csv"] = csv_text(self.with_caveat_columns(self.across.ranking))
        if self._pair_rows:
            files["comparisons.csv"] = csv_text(self.pair_table)
        return figures | files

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
        # The pairs with the focus are visible, and the page collapses the rest.
        has_focus = across.pairs["first"].isin(
            [across.focus] if across.ranked else across.means.index
        )
        return {
            "verdict": self.verdict,
            "details": self.details,
            "ranking": text_tables.ranking_rows(self),
            "legend": text_tables.ranking_legend(across.metric),
            "test": methods.overall_comparison_sentence(self),
            "pairs": self._pair_rows,
            "n_visible_pairs": int(has_focus.sum()),
        }

    def _section(
        self, dataset: DatasetResults, number: int, warnings: list[Finding]
    ) -> dict[str, str]:
        """Render one dataset's section. With several datasets, it is a numbered subsection."""
        html = pages.render(
            "dataset",
            self.dataset_figures(dataset.name),
            heading_level=3 if self.has_several_datasets else 2,
            warnings=list(map(str, warnings)),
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
    # `unit_scores` has a column per pipeline. The page collapses all pairs but the focus's.
    n_pairs_with_focus = len(comparison.unit_scores.columns) - 1 if any_finished else 0
    headsets = headsets_of(dataset)
    reliance = []  # for each shortcut, how much each pipeline relies on it
    if len(tables.reliance):
        shortcuts = tables.controls[tables.controls["above_chance"]].to_dict("records")
        reliance = [(row, text_tables.reliance_text_rows(dataset, row)) for row in shortcuts]
    return {
        "record": record,
        "verdict": dataset.verdict,
        "details": dataset.details,
        "compared_condition": condition_name(dataset.compared_condition),
        "one_subject": comparison.one_subject if any_finished else record.n_subjects == 1,
        "n_name_columns": len(name_columns),
        "scores": text_tables.score_rows(dataset),
        "has_star": summary["uses_unlabelled_test"].any(),  # such pipelines get a footnote
        "streams": text_tables.stream_rows(summary, name_columns, with_interval=True),
        "stream_legend": STREAM_LEGEND,
        "controls": [  # what decides comes first, for a narrow screen
            {"control": row["control"], "above chance": row["above chance"]} | row
            for row in text_tables.scored_control_rows(tables.controls)
        ],
        "skipped_controls": text_tables.skipped_control_lines(tables.controls),
        "reliance": reliance,
        "published": text_tables.published_rows(summary),
        "test": methods.comparison_sentence(comparison) if pairs else "",
        "pairs": pairs,
        "n_visible_pairs": n_pairs_with_focus,
        "tuned": text_tables.tuned_rows(summary, record, dataset.conditions),
        "won": text_tables.winning_sentences(tables.candidates),
        "headset_sentences": [each.sentence() for each in headsets],
        "headsets": text_tables.headset_rows(headsets),
        "methods": methods.methods(dataset),
        "references": methods.references(dataset),
    }
