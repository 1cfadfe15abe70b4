# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.results.tables import stacked as stacked
from bciexp.results.studies import importance_table as importance_table
from bciexp.results.studies import search_trial_numbers as numbers_of
from bciexp.results.studies import search_trial_params as params_of
from bciexp.results.studies import search_table as _table


def search_table(history, **identity):
    return _table(history, identity)
