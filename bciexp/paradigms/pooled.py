# SHIM
# ruff: noqa
from bciexp.paradigms.trials import subjects_by_dataset as subjects_by_dataset
