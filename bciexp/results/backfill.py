# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.migrations.result_tables import with_probability_scores as with_probability_scores
from bciexp.results.scores import SCORE_FORMULAS as SCORE_FORMULAS


def with_calibration(scores, summary, predictions):
    return with_probability_scores(scores, summary, predictions, SCORE_FORMULAS)
