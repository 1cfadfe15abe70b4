"""The report of several datasets: what holds over all, and then each one's own sections."""

from collections.abc import Mapping

from bciexp.evaluation.metrics import WORDS
from bciexp.report.console import marks
from bciexp.report.files import csv_text
from bciexp.report.latex import latex_table
from bciexp.report.methods import TEST_NAMES
from bciexp.report.page import page
from bciexp.report.ranking import overall_description, ranking_legend, ranking_rows
from bciexp.report.report import dataset_section, pair_row, score_rows, warnings_of
from bciexp.report.results import Results
from bciexp.results.merging import named_notes
from bciexp.results.tables import with_shuffled


def overall_files(results: Results, figures: Mapping[str, bytes]) -> dict[str, str]:
    across, about, parts = results._across, results.about, results.datasets
    ranking, description = ranking_rows(across, parts), overall_description(about)
    pairs = [
        pair_row(row) | {"datasets": str(row["n_datasets"])}
        for row in across.pairs.to_dict("records")
    ]
    leader = across.ranked[:1]
    text = page(
        "overall",
        about,
        figures,
        description=description,
        warnings=named_notes({name: warnings_of(own) for name, own in parts.items()}),
        verdict=results._verdict,
        ranking=ranking,
        legend=ranking_legend(across),
        pairs=pairs,
        n_leading=int(across.pairs["first"].isin(leader).sum()) if leader else len(pairs),
        test=_test_sentence(results),
        sections={
            name: dataset_section(own, own.figures, f"dataset-{number}")
            for number, (name, own) in enumerate(parts.items(), 1)
        },
    )
    comment = description + marks(about)
    scores = [{"dataset": name, **row} for name, own in parts.items() for row in score_rows(own)]
    headers = dict.fromkeys(key for row in scores for key in row)
    scores[0] = dict.fromkeys(headers, "") | scores[0]
    found = {
        "report.html": text,
        "ranking.csv": csv_text(
            with_shuffled(results.ranking.assign(simulated=about["simulated"]), about)
        ),
        "ranking.tex": latex_table(ranking, 1, comment),
        "summary.tex": latex_table(scores, 2 + len(results._conditions), comment),
    }
    if pairs:
        found["comparisons.csv"] = csv_text(results.comparisons)
        found["comparisons.tex"] = latex_table(pairs, 2, comment)
    return found


def _test_sentence(results: Results) -> str:
    across = results._across
    return (
        f"Within each dataset, pipelines were compared in {WORDS[across.metric]} by "
        f"{TEST_NAMES[results.about['experiment']['test']]} over subjects (for a dataset of one "
        "subject, by the corrected resampled t-test over folds). The datasets' p-values were "
        "combined by Stouffer's method, weighted by the root of their numbers of subjects, into "
        "one two-sided p-value"
        + (
            f", with Holm's correction over all {len(across.pairs)} pairs."
            if len(across.pairs) > 1
            else "."
        )
    )
