# SHIM
# ruff: noqa
from bciexp.report.pipeline_prose import step_citations as step_citations
