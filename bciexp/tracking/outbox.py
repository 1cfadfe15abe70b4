# SHIM
# ruff: noqa
_LARGE = 0
