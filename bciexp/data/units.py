# SHIM
# ruff: noqa
from bciexp.data.recording import MICROVOLTS as MICROVOLTS
from bciexp.data.recording import VoltageUnit as VoltageUnit
from bciexp.data.recording import unit_named as unit_named
