# SHIM
# ruff: noqa
from bciexp.config.experiment_file import dataset_settings as dataset_settings
