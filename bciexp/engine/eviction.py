# SHIM
# ruff: noqa
from bciexp.engine.cache import size_limit as size_limit
from bciexp.engine.cache import _trim as trim
