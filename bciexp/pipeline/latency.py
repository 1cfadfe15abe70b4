# SHIM
# ruff: noqa
from bciexp.pipeline.measurements import latencies as latencies
