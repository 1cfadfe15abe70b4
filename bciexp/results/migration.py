# SHIM
# ruff: noqa
from bciexp.migrations.experiments import current_experiment as migrated
