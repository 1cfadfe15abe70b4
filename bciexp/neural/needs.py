# SHIM
# ruff: noqa
from bciexp.neural.intake import needs_of as needs_of
from bciexp.neural.intake import ModelNeeds as Needs
from bciexp.neural.checks import _OTHER_NAMES as OTHER_NAMES
