"""The tables for a paper, each a ``tabular`` for the package booktabs, with the best in bold."""

import math
import re
from collections.abc import Mapping, Sequence

import pandas as pd

from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.report import pages, text_tables
from bciexp.report.text_tables import STAR_NOTE, TextRow
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.number_text import is_percentage, p_text
from bciexp.results.pairs import pairs_of
from bciexp.results.tables import by_condition, condition_name

_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these two would be read as options of the line break before it.
        "[": "{[}",
        "*": "{*}",
        "–": "--",
        "−": "$-$",
    }
)
_MINUS = re.compile(r"(?<![\w-])-(?=\d)")
_LEFT_OUT = ("p", "subjects needed")  # of the report's table of pairs


class _Bold(str):
    """The text of a cell that is set in bold."""


def latex_files(analysis: Analysis, pairs: Sequence[TextRow], description: str) -> dict[str, str]:
    """Return the tables by their file names. ``pairs`` are the rows of the paired tests."""
    caveats = pages.analysis_caveats(analysis).strip().lower()
    has_star = analysis.tables.summary["uses_unlabelled_test"].any()
    n_dataset_columns = int(analysis.has_several_datasets)
    summary, subjects = [], []
    for dataset in analysis.datasets:
        named = {"dataset": dataset.name} if analysis.has_several_datasets else {}
        summary += [named | row for row in _summary_rows(dataset)]
        subjects += [named | row for row in _subject_rows(dataset)]
    tests = [{key: cell for key, cell in row.items() if key not in _LEFT_OUT} for row in pairs]
    # Each table has its rows, its number of text columns, and whether its names have stars.
    tables = {
        "summary.tex": (summary, n_dataset_columns + 1 + bool(analysis.conditions), has_star),
        "subjects.tex": (subjects, n_dataset_columns + 1, has_star),
        "comparisons.tex": (tests, 3, False),
    }
    if analysis.has_several_datasets:
        tables["ranking.tex"] = _ranking_rows(analysis), 1, has_star
    return {
        name: _tabular(rows, n_text_columns, description, [STAR_NOTE * bool(is_starred), caveats])
        for name, (rows, n_text_columns, is_starred) in tables.items()
        if rows
    }


def latex_text(text: str) -> str:
    return _MINUS.sub("−", text).translate(_ESCAPES)


def _summary_rows(dataset: DatasetResults) -> list[TextRow]:
    """Give each pipeline's score and interval, and the corrected p against any reference."""
    comparison, metric = dataset.comparison, dataset.comparison.metric
    header = METRIC_WORDS[metric] + (" (%)" if is_percentage(metric) else "")
    # The tests are of one condition, or of the mean over the class pairs.
    shows_p = len(comparison.scores) and comparison.is_planned and not dataset.conditions
    pairs = pairs_of(comparison.pairs, comparison.focus, dataset.traits) if shows_p else {}
    rows = []
    for condition, summary in by_condition(
        text_tables.ordered_summary(dataset), dataset.conditions
    ):
        scores = _with_best_in_bold(summary.set_index("pipeline")[metric], metric)
        for row in summary.to_dict("records"):
            name = row["pipeline"]
            low, high = (_number(row[f"{metric}_{end}"], metric) for end in ("low", "high"))
            cells = {"pipeline": text_tables.starred_name(row)}
            cells |= {"condition": condition_name(condition)} if condition else {}
            cells[header] = "failed" if row["n_failed"] else scores[name]
            cells["95% interval"] = "–" if low == "–" else f"[{low}, {high}]"
            if pairs:
                cells["p, Holm"] = p_text(pairs[name]["p_holm"]) if name in pairs else "–"
                cells["p, Holm"] = "ref." if name == comparison.focus else cells["p, Holm"]
            rows.append(cells)
    return rows


def _subject_rows(dataset: DatasetResults) -> list[TextRow]:
    """Give a row for each subject and for their mean, with a column for each pipeline."""
    comparison = dataset.comparison
    if comparison.scores.empty:
        return []
    scores = comparison.by_subject
    # The space keeps a pipeline that is named `subject` or `dataset` from replacing that column.
    scores = scores.rename(
        columns=lambda name: f"{text_tables.starred_name(dataset.traits[name])} "
    )
    return [
        {"subject": str(subject), **_with_best_in_bold(row, comparison.metric)}
        for subject, row in [*scores.iterrows(), ("mean", scores.mean())]
    ]


def _ranking_rows(analysis: Analysis) -> list[TextRow]:
    rows, ranking = text_tables.ranking_rows(analysis), analysis.across.ranking
    for column in [*analysis.across.scored, "mean"]:
        for index in ranking.index[ranking[column].round(3) == round(ranking[column].max(), 3)]:
            rows[index][column] = _Bold(rows[index][column])
    return rows


def _number(score: float, metric: str) -> str:
    if math.isnan(score):
        return "–"
    return f"{100 * score:.1f}" if is_percentage(metric) else f"{score:.3f}"


def _with_best_in_bold(scores: pd.Series, metric: str) -> TextRow:
    """Write scores by name. Those that read the same as the best are bold too."""
    best = _number(scores.max(), metric)
    texts = {str(name): _number(score, metric) for name, score in scores.items()}
    return {name: _Bold(text) if text == best != "–" else text for name, text in texts.items()}


def _tabular(
    rows: Sequence[Mapping[str, str]], n_text_columns: int, comment: str, notes: Sequence[str]
) -> str:
    headers = list(dict.fromkeys(header for row in rows for header in row))  # distinct, in order
    alignments = "l" * n_text_columns + "r" * (len(headers) - n_text_columns)
    note_start = rf"\multicolumn{{{len(headers)}}}{{l}}{{\footnotesize "
    lines = [
        f"% {' '.join(comment.split())}",
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\toprule",
        _line(headers),
        r"\midrule",
        *(_line([row.get(header, "") for header in headers]) for row in rows),
        r"\bottomrule",
        *(rf"{note_start}{latex_text(note)}}} \\" for note in notes if note),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _line(cells: Sequence[str]) -> str:
    texts = (
        rf"\textbf{{{latex_text(cell)}}}" if isinstance(cell, _Bold) else latex_text(cell.strip())
        for cell in cells
    )
    return " & ".join(texts) + r" \\"
