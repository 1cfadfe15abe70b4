"""The trials of several datasets, on the channels and at the rate that all of them have."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bciexp.datasets.derived import Pooled
from bciexp.errors import DataError, counted, joined, listing
from bciexp.hashing import digest
from bciexp.io.recording import Subject
from bciexp.paradigms.account import account
from bciexp.paradigms.across_runs import common_channels, common_rate
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Span, Trials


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
        unmoved, shift = super()._fingerprint_of(subject), self._shift_s(subject)
        return digest(unmoved, shift) if shift else unmoved

    @property
    def account(self) -> list[str]:
        """That of the tested dataset, before it was matched."""
        runs = self._by_dataset(self.read_runs)[self.dataset.name]
        lines = account(runs, self.classes, common_channels(runs)[0], common_rate(runs)[0])
        return list(map(self.dataset.briefly, lines))

    def _common_layout(self) -> tuple[tuple[str, ...], float, list[str]]:
        channels, rates, notes = {}, {}, []
        for name, runs in self._by_dataset(self._all_summaries()).items():
            channels[name], of_channels = common_channels(runs)
            rates[name], of_rates = common_rate(runs)
            notes += [*of_channels, *of_rates]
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
                notes.append(
                    f"to match the datasets, {name} loses {len(lost)} of its "
                    f"{counted(len(own), 'channel')} ({listing(lost, 6)}). All keep "
                    f"{listing(kept, 24)}"
                )
        slowest = min(rates.values())
        notes += [
            f"to match the datasets, {name} is resampled from {rate:g} Hz to {slowest:g} Hz"
            for name, rate in rates.items()
            if rate != slowest
        ]
        return kept, slowest, notes

    def _by_dataset(self, summaries: Sequence[RunSummary]) -> dict[str, list[RunSummary]]:
        found = defaultdict(list)
        for summary in summaries:
            found[self.dataset.dataset_of(summary.run.subject)].append(summary)
        return found

    def _shift_s(self, subject: Subject) -> float:
        return self.dataset.shifts.get(self.dataset.dataset_of(subject), 0.0)

    def _moved(self, summary: RunSummary) -> RunSummary:
        shift = round(self._shift_s(summary.run.subject) * summary.sfreq)
        return replace(summary, cues=tuple(cue + shift for cue in summary.cues))


def subjects_by_dataset(trials: Trials) -> dict[str, list[Subject]]:
    """By their own ids."""
    if isinstance(dataset := trials.dataset, Pooled):
        return {name: dataset.subjects_of(name) for name in dataset.members}
    return {dataset.name: list(trials.rows)}
