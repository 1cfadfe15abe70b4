# SHIM
# ruff: noqa
from bciexp.config.dataset_section import COMMON_SETTINGS as COMMON_SETTINGS
from bciexp.config.dataset_section import DataFolders as Data
from bciexp.config.dataset_section import DatasetEntry as DatasetEntry
