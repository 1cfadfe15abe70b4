# SHIM
# ruff: noqa
from bciexp.report.figures.canvas import as_svg as as_svg
