# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.report.table_files import csv_of_run as csv_of_run
