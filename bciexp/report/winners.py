# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.findings import Finding as Finding
from bciexp.report.public import Winners as _Winners
from bciexp.report.study_report import StudyReport as StudyReport
from bciexp.results.studies import StudyResults as StudyResults
from bciexp.spec.record import Record as Record


class Winners:
    def __init__(self, *, about, notes, experiments, **tables):
        findings = [Finding("", text) for text in notes]
        self.report = StudyReport(
            StudyResults(
                record=Record.from_json(about),
                findings=findings,
                experiment_files=experiments,
                **tables,
            )
        )
        self.inner = _Winners(self.report)

    def __getattr__(self, name):
        if name.startswith("__") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    __repr__ = lambda self: repr(self.inner)
    _report = property(lambda self: self.report.html)
