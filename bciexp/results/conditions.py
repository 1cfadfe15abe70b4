# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.results.tables import by_condition as by_condition
from bciexp.results.tables import condition_name as condition_name
from bciexp.results.tables import at_largest_size as largest
