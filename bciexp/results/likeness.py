# SHIM
# ruff: noqa
from bciexp.results.traits import by_window_length
