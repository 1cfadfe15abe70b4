# SHIM
# ruff: noqa
from bciexp.config.experiment_file import _assign_in_entry as _assign_in_entry
from bciexp.config.experiment_file import _assign_in_list as _assign_in_list
from bciexp.config.experiment_file import _assign_in_section as _assign_in_section
from bciexp.config.experiment_file import _listed_dataset_names as _listed_dataset_names
from bciexp.config.experiment_file import _look_up_datasets as _look_up_datasets
from bciexp.config.experiment_file import _override as _override
from bciexp.config.experiment_file import _paths_into_datasets as _paths_into_datasets
from bciexp.config.experiment_file import _require_pipeline as _require_pipeline
from bciexp.config.experiment_file import dataset_settings as dataset_settings
