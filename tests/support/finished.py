"""A few small finished experiments, which the tests of the results and of the report share.

Each runs once in a process, when it is first asked for. A test must not change what it gets.
"""

import html
import io
import re
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from bciexp import Results
from tests.support import SMALL, blank_files, noise_dataset, run, spec
from tests.support.estimators import Indices
from tests.support.searches import subset

FIRST = SMALL | {"as": "a", "sessions": 1}
SECOND = FIRST | {"as": "b", "seed": 1, "n_channels": 22, "n_subjects": 2, "window": [1, 2]}
NEEDS_C5 = [{"channels": {"keep": ["C5", "C6", "Cz"]}}, "covariance", "mdm"]
FOREST = ["covariance", "csp", {"sklearn.ensemble.RandomForestClassifier": {"n_estimators": 3}}]

EXPERIMENTS = {
    "one dataset": spec(
        dataset=FIRST,
        pipelines={
            "aligned": "aligned_csp_lda",
            "wide": {"preset": "mdm", "band": [4, 40]},
            "few": subset(max=5),
            "forest": {"steps": FOREST, "seeds": 2},
            "broken": Indices(),
        },
        tuning={"trials": 3},
        controls=True,
    ),
    "two datasets": spec(
        dataset=[FIRST, SECOND],
        pipelines={"aligned": "aligned_csp_lda", "mdm": None, "c5": NEEDS_C5, "broken": Indices()},
        controls=["run"],
    ),
    "one subject": spec(
        dataset=noise_dataset(1, n_trials=40, gain=1.15),
        evaluation={"name": "within_subject", "folds": 4, "by": "trial"},
        pipelines=["csp_lda", "mdm"],
        metric="roc_auc",
    ),
    "calibration": spec(
        dataset=FIRST, evaluation={"name": "calibration", "trials": [0, 8]}, pipelines=["ts_lr"]
    ),
}


@dataclass(frozen=True)
class Finished:
    """An experiment's results, and the files that it wrote."""

    results: Results
    files: dict[str, bytes]

    def text(self, name):
        return self.files[name].decode()

    def table(self, name):
        return pd.read_csv(io.BytesIO(self.files[name]))

    def section(self, anchor):
        """Return the report's HTML from the start of a section up to the next."""
        return self.text("report.html").split(f' id="{anchor}"')[1].partition('class="section"')[0]


@cache
def finished(name):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr("bciexp.report.figures.gallery.as_files", blank_files)
        out = Path(folder, "out")
        results = run(EXPERIMENTS[name], out=out)
        files = {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*.*")}
    return Finished(results, files)


def report_of(results):
    """Return the internal report behind a `Results` or a `Winners`."""
    return results._report


def html_rows(fragment):
    """Return the rows of the first table in some HTML, as mappings from header to cell."""
    table = fragment.partition("<table>")[2].partition("</table>")[0]
    headers, *rows = (
        [html.unescape(cell) for cell in re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t[hd]>", row)]
        for row in re.findall(r"<tr>(.*?)</tr>", table)
    )
    return [dict(zip(headers, row, strict=True)) for row in rows]


def plain_text(fragment):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", fragment)).split())
