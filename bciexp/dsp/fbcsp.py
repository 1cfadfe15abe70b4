# SHIM
# ruff: noqa
from bciexp.dsp.ranking import fit_fbcsp as fit_fbcsp
from bciexp.dsp.ranking import mutual_information as mutual_information
