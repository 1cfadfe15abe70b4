# SHIM
# ruff: noqa
from bciexp.steps.stream_filters import Resampler as Resampler
