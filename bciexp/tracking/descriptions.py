"""The tags and the description that every run has."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from bciexp.errors import listing
from bciexp.evaluation.splits import Split
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.report.checks import control_rows
from bciexp.report.console import describe_in_one_line
from bciexp.results.data import ResultTables
from bciexp.results.entries import tested_name
from bciexp.results.tables import FORMAT, rows_of
from bciexp.results.target_use import subject_sides, target_use, unlabelled_use
from bciexp.serialising import to_yaml
from bciexp.tracking.params import as_text
from bciexp.tracking.run_record import NOTE_TAG


def common_files(about: Mapping[str, Any], notes: list[str]) -> dict[str, str]:
    return {
        "experiment.yaml": to_yaml(about["experiment"]),
        "about.json": json.dumps({"format": FORMAT, **about, "notes": notes}, indent=2),
    }


def common_tags(about: dict[str, Any], uses_unlabelled: bool, remark: str = "") -> dict[str, str]:
    note = describe_in_one_line(about) + "."
    if about["experiment"].get("chosen_on"):
        note += " Its settings were tuned; on the data that chose them, its scores are too high."
    if uses_unlabelled:
        note += " Uses the test subject's unlabelled trials."
    tags = {
        "bciexp.format": FORMAT,
        "dataset": tested_name(about),
        "simulated": about["simulated"],
        "shuffled_labels": about["experiment"]["shuffle_labels"],
        "uses_unlabelled_test": uses_unlabelled,
        "data_fingerprint": about["data_fingerprint"],
        NOTE_TAG: as_markdown(f"{note} {remark}".strip()),
        "mlflow.source.name": "bciexp",
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": about["git_commit"],
        **{f"version.{package}": version for package, version in about["versions"].items()},
    }
    return {key: as_text(value) for key, value in tags.items() if value is not None}


def declared_use(pipeline: Pipeline, trials: Trials, splits: Sequence[Split]) -> str:
    """Its ``target_use`` on these splits, before any probe."""
    return target_use(subject_sides(trials, splits), unlabelled_use(pipeline, probed=False))


def finding_tags(results: ResultTables, pipeline: str, note: str) -> dict[str, str]:
    """The launch's verdict and controls: short as tags, and in full after the run's ``note``."""
    parts = [note, *(as_markdown(text) for text in results._verdict)]
    parts[1] = f"**{parts[1]}**"
    tags = {"verdict": results._verdict[0]}
    if rows := control_rows(results):
        lines = [list(rows[0]), ["---"] * len(rows[0])]
        lines += [[as_markdown(cell) for cell in row.values()] for row in rows]
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
        above = results.controls["control"][results.controls["above_chance"]]
        own = rows_of(results.reliance, pipeline)
        leans = own["control"][own["leans"].astype(bool)]
        tags["controls"] = (f"leans on {listing(leans)}; " if len(leans) else "") + (
            f"above chance: {listing(above)}" if len(above) else "none is above chance"
        )
    return tags | {NOTE_TAG: "\n\n".join(parts)}


def as_markdown(text: str) -> str:
    """MLflow shows a description as Markdown, and users' names must stay text in it.

    >>> print(as_markdown("csp_lda <b> [a](b) *"))
    csp_lda &lt;b&gt; \\[a\\](b) \\*
    """
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*\[\]|~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
