# SHIM
# ruff: noqa
from bciexp.dsp.arrays import stretches_of as stretches_of
