# SHIM
# ruff: noqa
from bciexp.online.command_scores import CommandEvaluator as CommandEvaluator
from bciexp.online.command_scores import FALSE as FALSE
from bciexp.online.command_scores import HIT as HIT
from bciexp.online.command_scores import REPEAT as REPEAT
from bciexp.online.command_scores import Tally as Tally
from bciexp.online.command_scores import evaluators as evaluators
from bciexp.online.command_scores import normalised_mcc as normalised_mcc
from bciexp.online.command_scores import thresholds_along as thresholds_along
