# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.results.tables import FORMAT as FORMAT
from bciexp.results.tables import TABLES as TABLES
from bciexp.results.tables import REPLAY_TABLES as REPLAYS
from bciexp.results.tables import CHECK_TABLES as CHECKS
from bciexp.results.tables import PIPELINE_CHECK_TABLES as OWN_CHECKS
from typing import Any as _Any

ResultTables = [_Any][0]
