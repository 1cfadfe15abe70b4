"""The names of launches (executions of a command), and the tags that tie MLflow runs to them.

A launch is known by its *start*, in milliseconds since 1970. Its name is that moment in local time,
such as ``Jan02-10:04``. A tag of the experiment keeps the name, so it is equal in every time zone.
"""

import json
import math
import time
from collections.abc import Iterable, Mapping

from bciexp.tracking.run_record import LAUNCHES_TAG, ORDER_TAG

NAME_TAG_PREFIX = "bciexp.launch."
"""With a launch's start appended, the experiment's tag that holds the launch's name."""

_MOST_LAUNCHES_OF_A_RUN = 200  # more might not fit a tag
_START_DIGITS = 13


def launch_names(experiment_tags: Mapping[str, str], starts: Iterable[int]) -> dict[int, str]:
    """Name the launches with these starts. Those that the experiment has named keep their names.

    >>> first = launch_names({}, [0])[0]
    >>> launch_names({"bciexp.launch.5": first}, [0, 5]) == {5: first, 0: f"{first}.2"}
    True
    """
    stored = {
        int(tag.removeprefix(NAME_TAG_PREFIX)): name
        for tag, name in experiment_tags.items()
        if tag.startswith(NAME_TAG_PREFIX)
    }
    start_by_name: dict[str, int] = {}
    for start in [*sorted(stored), *sorted(set(starts) - stored.keys())]:
        name = wanted = stored.get(start, time.strftime("%b%d-%H:%M", time.localtime(start / 1000)))
        number = 1
        while name in start_by_name:
            number += 1
            name = f"{wanted}.{number}"
        start_by_name[name] = start
    return {start: name for name, start in start_by_name.items()}


def listing_tags(tags: Mapping[str, str], start: int, name: str, score: float) -> dict[str, str]:
    """Make the tags that list a run under a launch, unless its ``tags`` name a later launch.

    MLflow sorts its table by one column, so `ORDER_TAG` joins the start and the score, in digits
    that sort as text. A score lies between -1 and 1. Infinity comes first, and NaN last.
    """
    if int(tags.get(ORDER_TAG, "0")[:_START_DIGITS]) > start:
        return {}
    rank = 0 if math.isnan(score) else round((min(score, 2) + 2) * 1e8)
    return {"launch": name, ORDER_TAG: f"{start:0{_START_DIGITS}}{rank:09}"}


def places_of(tags: Mapping[str, str]) -> dict[int, list[int]]:
    """Return, by each launch's start, a run's index among that launch's runs, and their number."""
    return {int(start): place for start, place in json.loads(tags.get(LAUNCHES_TAG, "{}")).items()}


def places_tag(tags: Mapping[str, str], start: int, index: int, n_runs: int) -> dict[str, str]:
    """Make the tag that adds one more launch to those whose results a run holds."""
    places = sorted((places_of(tags) | {start: [index, n_runs]}).items())
    return {LAUNCHES_TAG: json.dumps(dict(places[-_MOST_LAUNCHES_OF_A_RUN:]))}
