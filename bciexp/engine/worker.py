# SHIM
# ruff: noqa
from bciexp.engine.pool import one_thread as one_thread
