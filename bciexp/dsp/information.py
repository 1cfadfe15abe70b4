# SHIM
# ruff: noqa
from bciexp.dsp.fbcsp import mutual_information as mutual_information
