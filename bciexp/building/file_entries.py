# SHIM
# ruff: noqa
from bciexp.building.builder import _runnable_estimator as _runnable_estimator
from bciexp.building.builder import _runnable_step as _runnable_step
from bciexp.building.builder import _runnable_value as _runnable_value
from bciexp.building.builder import _without_inherited as _without_inherited
from bciexp.building.builder import runnable_entry as runnable_entry
