"""The Brier score and the calibration error of a run that was stored without them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bciexp.dsp import Array
from bciexp.evaluation.metrics import CALIBRATION, brier_score, calibration_error
from bciexp.results.tables import summary_row


def with_calibration(
    scores: pd.DataFrame, summary: pd.DataFrame, predictions: pd.DataFrame | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One run's ``scores`` and ``summary``. Class scores that sum to 1 are probabilities."""
    scores = scores.assign(**dict.fromkeys(CALIBRATION, np.nan))
    if predictions is not None and _are_probabilities(predictions.filter(regex="^score_")):
        subject = list(scores.columns.intersection(["subject", "seed"]))
        fold = [*subject, "split_id", "fold"]
        briers = {
            key: brier_score(truth, shares, int(np.isfinite(shares[0]).sum()))
            for key, truth, shares in _groups(predictions, fold)
        }
        errors = {key: calibration_error(*own) for key, *own in _groups(predictions, subject)}
        for name, found, keys in [("brier", briers, fold), ("calibration_error", errors, subject)]:
            scores[name] = [found.get(key, np.nan) for key in scores[keys].itertuples(index=False)]
    row = summary_row(scores, {}, 1, None)
    return scores, summary.assign(**{k: v for k, v in row.items() if k.startswith(CALIBRATION)})


def _are_probabilities(scores: pd.DataFrame) -> bool:
    is_signed = (scores < 0).any(axis=None)
    return not (scores.empty or is_signed) and np.allclose(scores.sum(axis=1), 1, atol=1e-4)


def _groups(predictions: pd.DataFrame, keys: list[str]) -> Iterator[tuple[object, Array, Array]]:
    for key, rows in predictions.groupby(keys):
        shares = rows.filter(regex="^score_")
        yield key, shares.columns.get_indexer("score_" + rows["label"]), shares.to_numpy(float)
