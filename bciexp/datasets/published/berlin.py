"""The files of the Berlin group's competition sets: one MAT file, or three ASCII ones."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from bciexp.data.archive import File
from bciexp.data.delimited import read_matrix
from bciexp.data.electrodes import standard_name
from bciexp.data.matlab import Struct, cues_of
from bciexp.data.recording import Period, Recording, Subject
from bciexp.datasets.continuous_part import WithContinuousPart
from bciexp.datasets.folder import FolderDataset
from bciexp.dsp import Array
from bciexp.errors import DataError
from bciexp.text import decode

SITE = "https://www.bbci.de/competition"
TERMS = (
    "No open licence: do not redistribute. Credit the recording group, cite its paper, and tell "
    "the competition's organisers of any publication"
)


@dataclass(frozen=True)
class BerlinRun:
    """One file's content. ``codes`` are NaN where it has no labels."""

    signals: Array
    sfreq: float
    channels: list[str]
    cues: list[int]
    codes: Array
    classes: list[str]

    @property
    def n_samples(self) -> int:
        return int(self.signals.shape[1])

    def labelled(self, labels: Sequence[str], parts: Sequence[str] | None) -> Recording:
        """With a label for each of its markers."""
        return Recording(self.signals, self.sfreq, self.channels, self.cues, labels, parts=parts)

    def as_test_part(self, periods: Sequence[Period], lag_s: float) -> Recording:
        """With a cue ``lag_s`` before each period of imagery."""
        tasks = [own for own in periods if own.label != "rest"]
        cues = [max(own.start - round(lag_s * self.sfreq), 0) for own in tasks]
        labels, parts = [own.label for own in tasks], ["test"] * len(tasks)
        return replace(self.labelled(labels, parts), cues=cues, periods=periods)


class BerlinDataset(FolderDataset):
    """Finds and reads these files, which come at 100 and at 1000 Hz.

    Attributes
    ----------
    n_markers : how many the published files have, for each session that has markers
    """

    licence = TERMS
    n_markers: Sequence[int]

    def __init__(self, root: Path | None = None, *, rate: Literal[100, 1000] | None = None) -> None:
        super().__init__(root)
        self.rate = rate

    def notes(self, subjects: Sequence[Subject]) -> list[str]:
        notes = super().notes(subjects)
        for subject in [] if self.simulated else subjects:
            runs = self.runs(subject, self.classes)
            for run, n_published in zip(runs, self.n_markers, strict=False):
                if isinstance(run.path, File) and run.path.suffix == ".txt":
                    notes += self._missing_marker_notes(run.path, n_published)
        return notes

    def find_labels(self, stem: str) -> File | None:
        return self.find(f"{stem}.mat") or self.find(f"{stem}.txt")

    def locate(self, stem: str) -> File | None:
        """The file at the wanted rate, by default the lower. Both may have the same name."""
        names = [f"{stem}{rate}{end}" for rate in ("", "_1000Hz") for end in (".mat", "_cnt.txt")]
        files = [file for name in names for file in self.find_all(name)]
        if self.rate is None and len(files) < 2:
            return next(iter(files), None)
        files.sort(key=lambda file: _rate_in_path(file) != (self.rate or 100))
        wanted = next((file for file in files if self._may_be_at(file, self.rate or 100)), None)
        return wanted or (None if self.rate else files[0])

    def load(self, file: File, *, has_markers: bool = True) -> BerlinRun:
        positions = codes = np.empty(0)
        if file.suffix == ".mat":
            content = Struct.read(file, self.name)
            counts = content.numbers("cnt", 2)
            if has_markers:
                positions, codes = _markers(content.struct("mrk"))
            nfo = content.struct("nfo")
        else:
            counts = read_matrix(file)
            if has_markers:
                table = read_matrix(self._sibling(file, "mrk"))
                positions = table[:, 0]
                codes = table[:, 1] if table.shape[1] > 1 else np.full(len(table), np.nan)
            nfo = self._ascii_nfo(file)
        channels, sfreq = nfo.texts("clab"), float(nfo.numbers("fs")[0])
        if counts.shape[1] != len(channels):
            raise nfo.wrong(f"names {len(channels)} channels for a signal with {counts.shape[1]}")
        if sfreq not in (100, 1000):
            raise nfo.wrong(f"is at {sfreq:g} Hz, where the published files are at 100 or 1000")
        # Whole numbers are steps of 0.1 µV. Some of the ASCII exports are in microvolts already.
        in_steps = counts.dtype.kind != "f" or bool((counts == np.round(counts)).all())
        return BerlinRun(
            np.divide(counts.T, 10 if in_steps else 1, order="C", dtype=float),
            sfreq,
            [standard_name(name) for name in channels],
            cues_of(positions, len(counts), file),
            codes.astype(float),
            nfo.texts("classes") if "classes" in nfo else [],
        )

    def true_codes(self, file: File) -> Array:
        """(n,), from a file of the labels that the competition held back."""
        if file.suffix == ".mat":
            return Struct.read(file, self.name).numbers("true_y")
        return read_matrix(file).ravel()

    def _missing_marker_notes(self, signal: File, n_published: int) -> list[str]:
        """A text file that is cut between two lines looks whole, so its markers are counted."""
        with suppress(DataError):  # reported when the run is read
            file = self._sibling(signal, "mrk")
            if (count := len(read_matrix(file))) < n_published:
                cause = f"{file} has {count} markers, where the published file has {n_published}"
                return [f"{cause}. If it is cut off, download it again"]
        return []

    def _may_be_at(self, file: File, rate: int) -> bool:
        """A damaged file goes by its name, and is reported when it is read."""
        try:
            return self._rate_of(file) == rate
        except DataError:
            return _rate_in_path(file) == rate

    def _rate_of(self, file: File) -> float:
        if file.suffix == ".mat":
            nfo = Struct.read(file, self.name, ["nfo"]).struct("nfo")
        else:
            nfo = self._ascii_nfo(file)
        return float(nfo.numbers("fs")[0])

    def _ascii_nfo(self, signal: File) -> Struct:
        """The ``key: a, b`` lines of an ASCII set. Their positions are not used: some are wrong."""
        file = self._sibling(signal, "nfo")
        pairs = (line.partition(":") for line in decode(file.read(), file).splitlines())
        lists = {key.strip().lower(): values.strip(" ,\t").split(",") for key, _, values in pairs}
        try:
            return Struct(lists | {"fs": float(lists["fs"][0])}, file, self.name)
        except (KeyError, ValueError):
            raise DataError(f"{file} has no line such as `fs: 100`. Download it again") from None

    def _sibling(self, signal: File, part: str) -> File:
        name = signal.parts[-1].replace("_cnt.txt", f"_{part}.txt")
        for file in self.find_all(name):
            if file.parts[:-1] == signal.parts[:-1]:
                return file
        raise DataError(f"{signal} has no {name} beside it. Unpack the whole download")


class ContinuousBerlinDataset(BerlinDataset, WithContinuousPart):
    """Those whose test part has no markers."""

    def __init__(
        self,
        root: Path | None = None,
        *,
        rate: Literal[100, 1000] | None = None,
        test_part: bool = False,
    ) -> None:
        super().__init__(root, rate=rate)
        self.test_part = test_part


def _markers(markers: Struct) -> tuple[Array, Array]:
    """The positions (n_trials,) and the codes (n_trials,) in a MAT file's ``mrk``."""
    positions = markers.numbers("pos")
    codes = markers.numbers("y") if "y" in markers else np.full(len(positions), np.nan)
    order = markers.texts("className") if "className" in markers else None
    if order and [name.lower() for name in order] != ["right", "foot"]:
        raise markers.wrong(f"has the classes {order}, where IVa has right and foot")
    return positions, codes


def _rate_in_path(file: File) -> int:
    return 1000 if any("1000hz" in part for part in file.parts[-2:]) else 100
