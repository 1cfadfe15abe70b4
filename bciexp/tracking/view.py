# SHIM
# ruff: noqa
from bciexp.tracking.views import SCORES as SCORES
from bciexp.tracking.views import TRIALS as TRIALS
