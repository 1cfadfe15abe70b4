# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.report.stream_text import STREAM_LEGEND as LEGEND
from bciexp.report.stream_text import STREAM_CITATIONS as SOURCES
from bciexp.report.stream_text import rule_text as rule_text
from bciexp.report.stream_text import threshold_meaning as threshold_meaning
