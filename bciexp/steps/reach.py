# SHIM
# ruff: noqa
from bciexp.pipeline.reach import Reach as Reach
from bciexp.pipeline.reach import felt_span as felt_span
from bciexp.pipeline.reach import reaches as reaches
from bciexp.pipeline.reach import read_window as read_window
