# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.results.number_text import duration_text as duration
