# SHIM
# ruff: noqa
from bciexp.paradigms.paradigm import Paradigm as Paradigm
