# SHIM
# ruff: noqa
from bciexp.config.experiment import Experiment as Experiment
from bciexp.config.experiment import parse as parse
from bciexp.config.experiment import resolved_replay as resolved_replay
