# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.findings import Finding as Finding
from bciexp.report.public import Results as _Results
from bciexp.report.report import Report as Report
from bciexp.results.analysis import DatasetResults as DatasetResults
from bciexp.results.reliance import shortcut_findings as shortcut_findings
from bciexp.results.tables import Tables as Tables
from bciexp.spec.record import Record as Record


class Results:
    def __init__(self, report=None, *, dataset=None, run_ids=(), **fields):
        if fields:
            notes, about = fields.pop("notes"), fields.pop("about")
            rest = {key: fields.pop(key) for key in ("predictions", "tracebacks")}
            tables = Tables(**fields)
            kinds = {str(f): f.kind for f in shortcut_findings(tables.controls, tables.reliance)}
            findings = [Finding(kinds.get(text, ""), text) for text in notes]
            dataset = DatasetResults(
                record=Record.from_json(about), tables=tables, findings=findings, **rest
            )
        self.report = report or Report([dataset])
        self.inner = _Results(self.report)
        self.run_ids.update(run_ids)
        parts = self.report.datasets
        self.datasets = {
            d.name: Results(self.report.of_dataset(d)) if parts[1:] else self for d in parts
        }

    def __getattr__(self, name):
        if name.startswith("__") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    __repr__ = lambda self: repr(self.inner)
    _draw_in = lambda self, pool: self.report.draw_in(pool)
    _report = property(lambda self: {"report.html": self.report.html})
    _verdict = property(lambda self: self.report.verdict)
    _predictions = property(lambda self: self.report.predictions)
    _conditions = property(lambda self: self.report.conditions)
    _metric = property(lambda self: self.report.datasets[0].metric)
