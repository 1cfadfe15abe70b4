"""What an experiment's runs have in common, and remarks on where they differ or repeat."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median_high

import pandas as pd

from bciexp.datasets.dataset import subjects_text
from bciexp.errors import DataError, listing
from bciexp.paradigms.run_summary import RunSummary

_MOST_LOST = 0.25  # of the channels; losing more for the sake of some runs is the user's choice
_MENDING = ". Channels that are marked as bad stay with `bad_channels: interpolate`"


def common_channels(summaries: Sequence[RunSummary]) -> tuple[tuple[str, ...], list[str]]:
    spelling = {name.casefold(): name for s in reversed(summaries) for name in s.channels}
    held = [{name.casefold() for name in summary.channels} for summary in summaries]
    common = set.intersection(*held)
    lacking = defaultdict(list)
    for key in sorted(spelling.keys() - common):
        runs = tuple(s.run for s, names in zip(summaries, held, strict=True) if key not in names)
        lacking[runs].append(spelling[key])
    gaps = [f"{listing(names)} missing from {listing(runs, 2)}" for runs, names in lacking.items()]
    if not common:
        raise DataError(f"no channel is in every run: {'; '.join(gaps)}. Leave those out{_MENDING}")
    channels = tuple(name for name in summaries[0].channels if name.casefold() in common)
    return channels, [f"{gap}; left out for every subject" for gap in gaps]


def lost_channel_notes(summaries: Sequence[RunSummary]) -> list[str]:
    """A warning if many of a usual run's channels are left out, as other runs lack them."""
    usual = median_high(len(summary.channels) for summary in summaries)
    if (n_kept := len(common_channels(summaries)[0])) >= (1 - _MOST_LOST) * usual:
        return []
    poorest = min(summaries, key=lambda summary: len(summary.channels))
    return [
        f"only {n_kept} channels are in every run, where a usual run has {usual}. Leave out the "
        f"runs that lack most, such as {poorest.run}{_MENDING}"
    ]


def common_rate(summaries: Sequence[RunSummary]) -> tuple[float, list[str]]:
    counts = Counter(summary.sfreq for summary in summaries)
    common, remarks = max(counts, key=lambda rate: (counts[rate], rate)), []
    for rate in sorted(counts.keys() - {common}):
        who = subjects_text(list({s.run.subject: 0 for s in summaries if s.sfreq == rate}))
        remarks.append(f"{who}: resampled from {rate:g} Hz to {common:g} Hz")
    return common, remarks


def flat_remarks(summaries: Sequence[RunSummary]) -> list[str]:
    flat = [f"{listing(own.flat_channels)} in {own.run}" for own in summaries if own.flat_channels]
    return [f"flat channels: {listing(flat, 4)}"] if flat else []


def copy_remarks(table: pd.DataFrame) -> list[str]:
    """``table`` has a row for each trial, with its address and its ``digest``."""
    copies = table[table["digest"].duplicated(keep=False)]
    addresses = copies[["subject", "session", "run"]].to_numpy()
    places = [f"subject {s} session {d} run {r}" for s, d, r in addresses]
    groups = pd.Series(places, dtype=object).groupby(copies["digest"].to_numpy(), sort=False)
    return [
        f"duplicate trials: {count} recur with the same samples in {' and '.join(runs)}. "
        "A copy of a test trial never trains"
        for runs, count in Counter(tuple(dict.fromkeys(group)) for _, group in groups).items()
    ]
