# SHIM
# ruff: noqa
from bciexp.cli.stored_runs import report as report
from bciexp.cli.stored_runs import sync as sync
