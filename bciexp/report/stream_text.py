# SHIM
# ruff: noqa
from bciexp.report.replay_report import STREAM_CITATIONS as STREAM_CITATIONS
from bciexp.report.replay_report import STREAM_LEGEND as STREAM_LEGEND
from bciexp.report.replay_report import replay_methods as replay_methods
from bciexp.report.replay_report import rule_text as rule_text
from bciexp.report.replay_report import threshold_meaning as threshold_meaning
from bciexp.report.replay_report import threshold_text as threshold_text
