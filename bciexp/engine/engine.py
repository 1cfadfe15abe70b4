# SHIM
# ruff: noqa
from bciexp.engine.runner import SharingRunner as Engine
