"""Matching an experiment's runs to each other.

This module finds the channels and the sampling rate that all runs are converted to (their
`CommonMontage`). It also finds duplicate trials by their digest (hash), so that a copy of a test
trial is never trained on.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import median_high
from typing import NamedTuple

import numpy as np
import pandas as pd

from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording, Run, after_cues
from bciexp.datasets.derived import Pooled
from bciexp.datasets.subjects import subjects_text
from bciexp.errors import DataError, counted, joined, listing
from bciexp.findings import Finding
from bciexp.hashing import digest
from bciexp.paradigms.run_summary import RunSummary

_MAX_LOST_CHANNEL_SHARE = 0.25  # losing more channels than this gives a warning
_INTERPOLATE_ADVICE = "Channels that are marked as bad stay with `bad_channels: interpolate`"
_HASHED_SAMPLES = 128  # after each cue, to recognize a trial in another dataset


class CommonMontage(NamedTuple):
    """The common channels and rate of runs, with findings on what is dropped or resampled."""

    channels: tuple[str, ...]
    sfreq: float
    findings: list[Finding]


def montage_of_datasets(runs_by_dataset: Mapping[str, Sequence[RunSummary]]) -> CommonMontage:
    """Find the channels that all datasets have, and the lowest of their rates."""
    montages = {name: montage_of_dataset(runs) for name, runs in runs_by_dataset.items()}
    channels = _shared_channels([montage.channels for montage in montages.values()])
    if not channels:
        channels_text = "; ".join(
            f"{name} has {listing(montage.channels, 8)}" for name, montage in montages.items()
        )
        raise DataError(
            f"{joined(montages)} have no channel in common: {channels_text}. cross_dataset matches "
            "channels by name. For files that only number theirs, give `channel_names`"
        )
    sfreq = min(montage.sfreq for montage in montages.values())
    findings = [finding for montage in montages.values() for finding in montage.findings]
    kept = {channel.casefold() for channel in channels}
    for name, montage in montages.items():
        if lost := [channel for channel in montage.channels if channel.casefold() not in kept]:
            text = (
                f"to match the datasets, {name} loses {len(lost)} of its "
                f"{counted(len(montage.channels), 'channel')} ({listing(lost, 6)}). All keep "
                f"{listing(channels, 24)}"
            )
            findings.append(Finding("missing_channels", text, "remark"))
    for name, montage in montages.items():
        if montage.sfreq != sfreq:
            change = f"from {montage.sfreq:g} Hz to {sfreq:g} Hz"
            text = f"to match the datasets, {name} is resampled {change}"
            findings.append(Finding("resampled", text, "remark"))
    return CommonMontage(channels, sfreq, findings)


def montage_of_dataset(runs: Sequence[RunSummary]) -> CommonMontage:
    """Find the channels that all runs of a dataset have, and the commonest (then highest) rate."""
    channels = _shared_channels([summary.channels for summary in runs])
    missing_texts = _missing_channel_texts(runs, channels)
    if not channels:
        cause = f"no channel is in every run: {'; '.join(missing_texts)}"
        raise DataError(f"{cause}. Leave those out. {_INTERPOLATE_ADVICE}")
    rate_counts = Counter(summary.sfreq for summary in runs)
    sfreq = max(rate_counts, key=lambda rate: (rate_counts[rate], rate))
    findings = [
        Finding("missing_channels", f"{text}; left out for every subject", "remark")
        for text in missing_texts
    ]
    for rate in sorted(rate_counts.keys() - {sfreq}):
        subjects = dict.fromkeys(summary.run.subject for summary in runs if summary.sfreq == rate)
        text = f"{subjects_text(list(subjects))}: resampled from {rate:g} Hz to {sfreq:g} Hz"
        findings.append(Finding("resampled", text, "remark"))
    n_usual = median_high(len(summary.channels) for summary in runs)
    if len(channels) < (1 - _MAX_LOST_CHANNEL_SHARE) * n_usual:
        with_fewest = min(runs, key=lambda summary: len(summary.channels))
        text = (
            f"only {len(channels)} channels are in every run, where a usual run has {n_usual}. "
            f"Leave out the runs that lack most, such as {with_fewest.run}. {_INTERPOLATE_ADVICE}"
        )
        findings.append(Finding("few_common_channels", text))
    return CommonMontage(channels, sfreq, findings)


def _shared_channels(channel_lists: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Return the names that are in every list, in any letter case, as the first list has them."""
    shared = set.intersection(*(set(map(str.casefold, names)) for names in channel_lists))
    return tuple(name for name in channel_lists[0] if name.casefold() in shared)


def _missing_channel_texts(runs: Sequence[RunSummary], shared: Sequence[str]) -> list[str]:
    """Say which runs lack each channel that is not shared, as in "C3 missing from a.edf"."""
    # Map each lower-case name to its spelling. The runs are reversed so that the first run's wins.
    spellings = {name.casefold(): name for summary in reversed(runs) for name in summary.channels}
    lower_names = {summary.run: set(map(str.casefold, summary.channels)) for summary in runs}
    # Channels that are missing from the same runs share one message.
    channels_missing_from: dict[tuple[Run, ...], list[str]] = defaultdict(list)
    for lower_name in sorted(spellings.keys() - {name.casefold() for name in shared}):
        lacking = tuple(run for run, names in lower_names.items() if lower_name not in names)
        channels_missing_from[lacking].append(spellings[lower_name])
    return [
        f"{listing(channels)} missing from {listing(lacking, 2)}"
        for lacking, channels in channels_missing_from.items()
    ]


def digests_across_datasets(
    pool: Pooled, runs: Sequence[RunSummary], classes: Sequence[str], channels: Sequence[str]
) -> list[str]:
    """Give each trial a digest that its copies share, even those in another dataset.

    Two datasets may hold the same recording in other units, with other windows or with further
    channels. Their trials' digests then differ. So trials are also compared by `_rank_hashes`, and
    a copy is given the digest of the first trial with the same rank hash.
    """
    datasets_by_rate = defaultdict(set)
    for summary in runs:
        datasets_by_rate[summary.sfreq].add(pool.dataset_of(summary.run.subject))
    digests = []
    first_digests: dict[str, str] = {}  # by rank hash, the digest of the first such trial
    for summary in runs:
        # A run is read again only if another dataset has its rate, and so may have a copy.
        may_have_copy = len(datasets_by_rate[summary.sfreq]) > 1
        rank_hashes = _rank_hashes(pool.read(summary.run), channels) if may_have_copy else {}
        for index in summary.cue_numbers(classes):
            trial_digest = summary.digests[index]
            if index in rank_hashes:
                trial_digest = first_digests.setdefault(rank_hashes[index], trial_digest)
            digests.append(trial_digest)
    return digests


def _rank_hashes(recording: Recording, channels: Sequence[str]) -> dict[int, str]:
    """Return {cue index: hash of the sort order of the samples after the cue}.

    The sort order does not depend on the unit. A cue whose samples hardly vary gets no hash, as
    unrelated flat trials would look alike.
    """
    indices = channel_indices(channels, recording.channels)
    # Flat channels give one value each. Demand clearly more than that.
    min_distinct_values = len(indices) + _HASHED_SAMPLES // 8
    return {
        index: digest(np.argsort(samples, kind="stable"))
        for index, samples in enumerate(after_cues(recording, indices, _HASHED_SAMPLES))
        if len(np.unique(samples)) > min_distinct_values
    }


def duplicate_findings(table: pd.DataFrame) -> list[Finding]:
    """Remark on the runs that share trials. ``table`` is `Trials.table`."""
    copies = table[table["digest"].duplicated(keep=False)]
    runs_by_digest = defaultdict(list)
    for subject, session, run, key in copies[["subject", "session", "run", "digest"]].to_numpy():
        runs_by_digest[key].append(f"subject {subject} session {session} run {run}")
    # Count the duplicates for each combination of runs.
    counts = Counter(" and ".join(dict.fromkeys(runs)) for runs in runs_by_digest.values())
    return [
        Finding(
            "duplicate_trials",
            f"duplicate trials: {count} recur with the same samples in {runs}. "
            "A copy of a test trial never trains",
            "remark",
        )
        for runs, count in counts.items()
    ]
