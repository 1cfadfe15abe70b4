# SHIM
# ruff: noqa
from bciexp.data.event_codes import GRAZ_CLASSES as CLASSES
