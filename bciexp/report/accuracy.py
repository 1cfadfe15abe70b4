"""How well a model labelled the trials whose class is known."""

import numpy as np
import pandas as pd

from bciexp.errors import counted
from bciexp.evaluation.metrics import roc_auc


def accuracy_line(labelled: pd.DataFrame) -> str:
    """From the table of `label_trials`. Trials that trained the model never count towards it."""
    known = labelled[labelled["label"] != ""]
    if known.empty:
        return ""
    if "in_training" not in known:
        return f"Accuracy: {_score(known)}. That is too high if they trained this model."
    seen, new = known[known["in_training"]], known[~known["in_training"]]
    lines = [f"Accuracy: {_score(new)}."] if len(new) else []
    if len(seen):
        share = (seen["label"] == seen["predicted"]).mean()
        lines.append(
            f"Accuracy on the {counted(len(seen), 'trial')} that trained this model: {share:.3f}. "
            "That says nothing of new ones."
        )
    return "\n".join(lines)


def _score(rows: pd.DataFrame) -> str:
    hits = int(np.sum(rows["label"] == rows["predicted"]))
    commonest = rows["label"].value_counts(normalize=True).max()
    text = (
        f"{hits / len(rows):.3f}, {hits} of the {counted(len(rows), 'trial')} whose class is "
        f"known. Always naming their commonest class scores {commonest:.3f}"
    )
    scores = rows.filter(regex="^score_")
    if scores.shape[1] != 2 or not 2 / 3 < commonest < 1 or scores.isna().any(axis=None):
        return text
    truth = scores.columns.get_indexer("score_" + rows["label"])
    return (
        f"{text}. As one class is rare, go by the ROC AUC: {roc_auc(truth, scores.to_numpy()):.3f}"
    )
