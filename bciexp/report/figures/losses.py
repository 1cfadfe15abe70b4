"""A network's training."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bciexp.report.figures.canvas import ACCENT, WARM, new_figure

_MOST_FOLDS = 20


def losses(title: str, curves: pd.DataFrame) -> Figure:
    figure = new_figure(f"{title}: loss by epoch, a line per fold", 5.2, 3)
    axes = figure.subplots()
    folds = curves.groupby(list(curves.columns.intersection(["split_id", "seed"])), sort=False)
    for index, (_, own) in zip(range(_MOST_FOLDS), folds, strict=False):
        label = "training" if index == 0 else None
        axes.plot(own["epoch"], own["train_loss"], c=ACCENT, lw=0.9, alpha=0.7, label=label)
        if "validation_loss" in own and own["validation_loss"].notna().any():
            label = "validation; a dot marks the kept epoch" if index == 0 else None
            marks: dict[str, Any] = {
                "marker": "o",
                "markersize": 4,
                "markevery": own["kept"].tolist(),
            }
            axes.plot(own["epoch"], own["validation_loss"], c=WARM, lw=0.9, label=label, **marks)
    axes.set(xlabel="epoch", ylabel="cross-entropy")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside lower center", ncols=2)
    return figure
