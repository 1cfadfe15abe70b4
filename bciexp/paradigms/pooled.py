"""The trials of several datasets, on the channels and at the rate that all of them have."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bciexp.data.electrodes import channel_indices
from bciexp.data.recording import Recording, Subject, after_cues
from bciexp.datasets.derived import Pooled
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, counted, joined, listing
from bciexp.hashing import digest
from bciexp.paradigms.account import account
from bciexp.paradigms.across_runs import common_channels, common_rate, lost_channel_notes
from bciexp.paradigms.layout import Span
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials

_HASHED_SAMPLES = 128


class PooledTrials(Trials):
    """The other datasets' cues are moved, so that all windows are in the tested one's time."""

    dataset: Pooled

    def __init__(
        self,
        dataset: Pooled,
        classes: Sequence[str],
        summaries: Sequence[RunSummary],
        frequencies: Mapping[str, float] | None = None,
        windows: Sequence[Span] = (),
    ) -> None:
        self.dataset = dataset
        super().__init__(dataset, classes, list(map(self._moved, summaries)), frequencies, windows)
        self.table["dataset"] = list(map(dataset.dataset_of, self.table["subject"]))

    def _fingerprint_of(self, subject: Subject) -> str:
        unmoved = super()._fingerprint_of(subject)
        shifts = list(map(self._shift, self.summaries(subject)))
        return digest(unmoved, shifts) if any(shifts) else unmoved

    def _copies(self) -> pd.Series:
        """Two datasets may have one recording under other windows, units or further channels."""
        summaries, hashes = self._all_summaries(), []
        rates = Counter(
            rate for own in self._by_dataset(summaries).values() for rate in {s.sfreq for s in own}
        )
        for summary in summaries:
            if rates[summary.sfreq] > 1:
                own = _rank_hashes(self.dataset.read(summary.run), self.layout.channels)
                hashes += [own[index] for index in self._kept(summary)]
            else:
                hashes += [None] * len(self._kept(summary))
        digests = self.table["digest"]
        return digests.groupby(pd.Series(hashes, dtype=object)).transform("first").fillna(digests)

    @property
    def account(self) -> list[str]:
        """That of the tested dataset, before it was matched."""
        runs = self._by_dataset(self.read_runs)[self.dataset.name]
        lines = account(runs, self.classes, common_channels(runs)[0], common_rate(runs)[0])
        return [*map(self.dataset.briefly, lines), *self.remarks]

    def _common_layout(self) -> tuple[tuple[str, ...], float, list[str]]:
        channels, rates, remarks = {}, {}, []
        for name, runs in self._by_dataset(self._all_summaries()).items():
            channels[name], of_channels = common_channels(runs)
            rates[name], of_rates = common_rate(runs)
            remarks += [*of_channels, *of_rates]
        shared = set.intersection(*({c.casefold() for c in own} for own in channels.values()))
        if not shared:
            each = "; ".join(f"{name} has {listing(own, 8)}" for name, own in channels.items())
            raise DataError(
                f"{joined(channels)} have no channel in common: {each}. cross_dataset matches "
                "channels by name. For files that only number theirs, give `channel_names`"
            )
        kept = tuple(name for name in next(iter(channels.values())) if name.casefold() in shared)
        for name, own in channels.items():
            if lost := [channel for channel in own if channel.casefold() not in shared]:
                remarks.append(
                    f"to match the datasets, {name} loses {len(lost)} of its "
                    f"{counted(len(own), 'channel')} ({listing(lost, 6)}). All keep "
                    f"{listing(kept, 24)}"
                )
        slowest = min(rates.values())
        remarks += [
            f"to match the datasets, {name} is resampled from {rate:g} Hz to {slowest:g} Hz"
            for name, rate in rates.items()
            if rate != slowest
        ]
        return kept, slowest, remarks

    def _lost_channel_notes(self) -> list[str]:
        by_dataset = self._by_dataset(self._all_summaries())
        return [note for runs in by_dataset.values() for note in lost_channel_notes(runs)]

    def _by_dataset(self, summaries: Sequence[RunSummary]) -> dict[str, list[RunSummary]]:
        found = defaultdict(list)
        for summary in summaries:
            found[self.dataset.dataset_of(summary.run.subject)].append(summary)
        return found

    def _shift(self, summary: RunSummary) -> int:
        """In samples, so that the tested dataset's window starts where this one's own would."""
        names = self.dataset.name, self.dataset.dataset_of(summary.run.subject)
        tested, own = (self.dataset.starts[name] for name in names)
        between = sample_range((tested, own), summary.sfreq)
        return between.stop - between.start

    def _moved(self, summary: RunSummary) -> RunSummary:
        shift = self._shift(summary)
        return replace(summary, cues=tuple(cue + shift for cue in summary.cues))


def _rank_hashes(recording: Recording, channels: Sequence[str]) -> list[str | None]:
    """For each cue, a hash of the ranks of the samples after it, which no change of unit alters.

    It is None where they hardly vary.
    """
    rows, hashes = channel_indices(channels, recording.channels), []
    for own in after_cues(recording, rows, _HASHED_SAMPLES):
        varies = len(np.unique(own)) > len(rows) + _HASHED_SAMPLES // 8
        hashes.append(digest(np.argsort(own, kind="stable")) if varies else None)
    return hashes


def subjects_by_dataset(trials: Trials) -> dict[str, list[Subject]]:
    """By their own ids."""
    if isinstance(dataset := trials.dataset, Pooled):
        return {name: dataset.subjects_of(name) for name in dataset.members}
    return {dataset.name: list(trials.rows)}
