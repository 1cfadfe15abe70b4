"""What goes into a paper: the LaTeX tables, the methods, and the figures' files."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure

from bciexp import BciexpError
from tests.support import SMALL, run, spec
from tests.support.finished import finished, html_rows


def latex_rows(text):
    """Return a table's rows by header, with a bold cell as <cell>."""
    lines = [line.removesuffix(r" \\") for line in text.splitlines() if " & " in line]
    lines = [re.sub(r"\\textbf\{(.*?)\}", r"<\1>", line).replace("$-$", "-") for line in lines]
    headers, *rows = (re.sub(r"\\(?=[%_])|[{}]", "", line).split(" & ") for line in lines)
    return [dict(zip(headers, row, strict=True)) for row in rows]


def test_the_summary_is_compact_and_has_the_best_in_bold():
    done = finished("one dataset")
    best, *others, broken = latex_rows(done.text("summary.tex"))
    top = done.results.summary.nlargest(1, "accuracy").iloc[0]
    assert best == {
        "pipeline": top["pipeline"] + " *" * int(top["uses_unlabelled_test"]),
        "accuracy (%)": f"<{100 * top['accuracy']:.1f}>",
        "95% interval": f"[{100 * top['accuracy_low']:.1f}, {100 * top['accuracy_high']:.1f}]",
    }
    assert "<" not in str(others) and broken["accuracy (%)"] == "failed"
    assert r"\footnotesize (simulated data)" in done.text("summary.tex")


def test_the_table_of_subjects_has_each_ones_best_in_bold_and_ends_with_the_means():
    done = finished("one dataset")
    scores = done.results.scores.pivot_table("accuracy", "subject", "pipeline")
    scores.loc["mean"] = scores.mean()
    rows = latex_rows(done.text("subjects.tex"))
    for cells, (subject, expected) in zip(rows, scores.iterrows(), strict=True):
        assert cells.pop("subject") == str(subject)
        assert {name.removesuffix(" *"): cell for name, cell in cells.items()} == {
            name: ("<{:.1f}>" if score > expected.max() - 1e-9 else "{:.1f}").format(100 * score)
            for name, score in expected.items()
        }


@pytest.mark.parametrize(
    ("name", "file", "anchor"),
    [
        ("one subject", "comparisons.tex", "paired-comparisons"),
        ("two datasets", "ranking.tex", "ranking"),
    ],
)
def test_the_other_tables_have_the_cells_of_the_report(name, file, anchor):
    done = finished(name)
    rows = [
        {key: cell.strip("<>") for key, cell in row.items()} for row in latex_rows(done.text(file))
    ]
    shown = html_rows(done.section(anchor))
    assert len(rows[0]) > 4 and rows == [{key: row[key] for key in rows[0]} for row in shown]


def test_of_several_datasets_each_has_its_own_best():
    rows = latex_rows(finished("two datasets").text("summary.tex"))
    assert [row["dataset"] for row in rows if "<" in row["accuracy (%)"]] == ["a", "b"]


@pytest.mark.slow
def test_everything_compiles_and_the_summary_and_a_figure_fit_a_column():
    if not shutil.which("pdflatex") and not os.environ.get("BCIEXP_TEST_ALL"):
        pytest.skip("needs pdflatex")
    pipelines = {r"[50% $x$ & \y #{é}]": "csp_lda", "*a_b^~<>|": "aligned_csp_lda", "mine": "mdm"}
    run(spec(dataset=SMALL | {"sessions": 1}, pipelines=pipelines, reference="mine"), out="out")
    assert [row["p, Holm"] for row in latex_rows(Path("out/summary.tex").read_text())].count(
        "ref."
    ) == 1
    for name in ("two datasets", "calibration"):
        for file, content in finished(name).files.items():
            if file.endswith(".tex"):
                Path("out", name[:3] + file).write_bytes(content)
    parts = [rf"\input{{{file.as_posix()}}}" for file in Path("out").glob("*.tex")]
    parts += [
        rf"\includegraphics{{{file.as_posix()}}}"
        for file in Path("out").glob("figures/[a-z]*s.pdf")
    ]
    parts += [
        rf"\setbox0\hbox{{{part}}}\typeout{{WIDTH \the\wd0}}"
        for part in (r"\input{out/twosummary.tex}", r"\includegraphics{out/figures/accuracy.pdf}")
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\small"
    Path("paper.tex").write_text("\n\n".join([preamble, *parts, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode == 0 and len(parts) > 12, ended.stdout[-2000:]
    table, figure = (
        float(points) / 72.27 for points in re.findall(r"WIDTH ([\d.]+)pt", ended.stdout)
    )
    assert table <= 3.5 and figure == pytest.approx(3.5, abs=0.01)

    svg = ElementTree.parse("out/figures/differences.svg").getroot()
    drawn_texts = [text.text for text in svg.findall(".//{*}text")]
    assert svg.findtext("{*}title").startswith("The lead of mine")
    assert svg.findtext("{*}title") not in drawn_texts and "(simulated data)" in drawn_texts
    assert b"/Type3" not in Path("out/figures/differences.pdf").read_bytes()


def test_a_figure_can_be_had_from_matplotlib_by_its_files_name():
    results = finished("two datasets").results
    figure = results.figure("a/accuracy.svg")
    assert isinstance(figure, Figure) and figure.get_figwidth() == 3.5 and not figure.get_suptitle()
    summary = results.datasets["a"].summary.dropna(subset="accuracy")
    assert sorted(figure.axes[0].containers[0][0].get_xdata()) == pytest.approx(
        sorted(summary["accuracy"])
    )
    assert results.figure("forest") is not results.figure("forest")
    with pytest.raises(BciexpError, match="Did you mean 'accuracy'"):
        results.datasets["a"].figure("acuracy")
