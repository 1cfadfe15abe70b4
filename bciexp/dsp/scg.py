# SHIM
# ruff: noqa
from bciexp.dsp.fuzzy import scaled_conjugate_gradient as scaled_conjugate_gradient
