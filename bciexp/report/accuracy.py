# SHIM
# ruff: noqa
from bciexp.models.labelling import accuracy_line as accuracy_line
