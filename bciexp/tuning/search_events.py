# SHIM
# ruff: noqa
from bciexp.tuning.history import SearchTrialBegan as SearchTrialBegan
from bciexp.tuning.history import SearchTrialEnded as SearchTrialEnded
from bciexp.tuning.history import StudyBegan as StudyBegan
