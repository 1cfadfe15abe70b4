# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.report.text_tables import scored_control_rows as scored_control_rows


def control_rows(results):
    return scored_control_rows(results.controls)
