# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.report.report import Report as Report
from bciexp.report.results import Results as _Results


def combined(parts):
    if len(parts) == 1:
        return parts[0]
    report = Report([part.report.datasets[0] for part in parts])
    for part in parts:
        report._figures_by_dataset.update(part.report._figures_by_dataset)
    return _Results(report, run_ids={k: v for part in parts for k, v in part.run_ids.items()})
