# SHIM
# ruff: noqa
from bciexp.online.replay import Replayed as Replayed
from bciexp.online.replay import ReplayedRun as ReplayedRun
