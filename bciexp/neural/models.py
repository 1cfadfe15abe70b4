# SHIM
# ruff: noqa
from bciexp.neural.architectures import braindecode as braindecode
from bciexp.neural.architectures import is_module as is_module

vocabulary_of = repr
