"""Pipelines that differ in nothing but the end of their window."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bciexp.results.entries import Entry, union_of
from bciexp.results.traits import SEARCHED, traits_of


def by_length(summary: pd.DataFrame, entries: Mapping[str, Entry]) -> dict[str, pd.DataFrame]:
    """For each such family, its means over any class pairs, by the window's length in seconds."""
    families: dict[tuple[str, float], dict[float, str]] = defaultdict(dict)
    for name in summary["pipeline"].unique():
        if (window := traits_of(entries[name])["window"]) != SEARCHED:
            start, end = json.loads(window)
            families[repr(_without_windows(entries[name])), start][round(end - start, 6)] = name
    means, found = summary.groupby("pipeline").mean(numeric_only=True), {}
    for family in (dict(sorted(own.items())) for own in families.values() if len(own) > 1):
        title = re.sub(r"_[\d.]+s$", "", family[max(family)])
        found[title] = means.loc[list(family.values())].set_axis(list(family))
    return found


def _without_windows(entry: Entry) -> dict[str, Any]:
    rest = {key: own for key, own in entry.items() if key != "window"}
    if "ensemble" in entry:  # whose members' names may differ
        return rest | {"ensemble": list(map(_without_windows, entry["ensemble"].values()))}
    steps = (
        {"union": list(map(_without_windows, union_of(step)))} if union_of(step) else step
        for step in entry["steps"]
    )
    return rest | {"steps": list(steps)}
