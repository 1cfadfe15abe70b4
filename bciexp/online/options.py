# SHIM
# ruff: noqa
from bciexp.online.rule import IDLE_NAMES as IDLE_NAMES
from bciexp.online.rule import Replay as Replay
from bciexp.online.rule import TIMING as TIMING
