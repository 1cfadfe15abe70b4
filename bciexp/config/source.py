# SHIM
# ruff: noqa
from bciexp.config.experiment_file import load as load
from bciexp.config.overrides import dataset_settings as dataset_settings
from bciexp.config.yaml_source import YamlSource as Source
