# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.report.table_files import csv_text as csv_text
from bciexp.report.table_files import file_stem as file_stem
from bciexp.report.table_files import unguarded as unguarded
from bciexp.report.result_folder import check_results_folder as check_results_folder
from bciexp.report.result_folder import write_results as write_results
