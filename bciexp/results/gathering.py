# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.findings import Finding as Finding
from bciexp.results.studies import outcome_findings as outcome_findings
from bciexp.results.tabulate import tabulate_folds as tabulate_folds
from bciexp.spec.record import Record as Record


def gather(trials, paradigm, pipelines, splits, outcomes, notes, about, controls):
    return {
        "dataset": tabulate_folds(
            record=Record.from_json(about),
            trials=trials,
            paradigm=paradigm,
            pipelines=pipelines,
            splits=splits,
            outcomes=outcomes,
            controls=controls,
            findings=[Finding("", t) for t in notes],
        )
    }


def outcome_notes(name, outcomes, unit):
    return list(map(str, outcome_findings(name, outcomes, unit=unit)))
