# SHIM
# ruff: noqa
from bciexp.models.estimator_state import is_trusted as is_trusted
