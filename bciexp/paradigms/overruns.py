# SHIM
# ruff: noqa
from bciexp.paradigms.screening import Cue as Cue
from bciexp.paradigms.screening import MOST_LOST as MOST_LOST
from bciexp.paradigms.screening import are_few as are_few
from bciexp.paradigms.screening import overruns as overruns
from bciexp.paradigms.screening import runs_off as runs_off
from bciexp.paradigms.screening import without_overruns as without_overruns
