"""Finding and reading the files of the Berlin group's BCI Competition datasets.

A run is one MAT file with the variables ``cnt`` (the signal), ``mrk`` (the markers) and ``nfo``
(the rate and the channels). Or it is three ASCII files, named ``*_cnt.txt``, ``*_mrk.txt`` and
``*_nfo.txt``. Each comes at 100 and at 1000 Hz.

The datasets (III-IVa, IVb, IVc and IV-1) are in ``bci_competitions.py``. The files give classes as
numeric *codes*, which become named labels. A *continuous* test run has no markers, but a code for
each sample.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from bciexp.data.archive import File
from bciexp.data.electrodes import standard_name
from bciexp.data.formats.text_table import read_matrix
from bciexp.data.recording import Period, Recording, Subject
from bciexp.datasets.continuous_part import WithContinuousPart
from bciexp.datasets.folder import FolderDataset
from bciexp.datasets.published.mat_variables import MatVariables, cues_of
from bciexp.dsp import Array
from bciexp.dsp.arrays import stretches_of
from bciexp.errors import DataError
from bciexp.text import decode

SITE = "https://www.bbci.de/competition"
TERMS = (
    "No open licence: do not redistribute. Credit the recording group, cite its paper, and tell "
    "the competition's organisers of any publication"
)
_LABEL_TOLERANCE_S = 0.1  # a continuous run's codes and signal may differ this much in length
_NOT_SCORED = 2  # stands for NaN among the codes -1, 0 and 1, as NaN never equals NaN
_EPSILON = 1e-6  # keeps floating-point error from moving a boundary by one sample


@dataclass(frozen=True)
class BerlinRun:
    """The content of one run's files, before its codes are mapped to labels.

    Attributes
    ----------
    signals : (n_channels, n_samples), in microvolts
    codes : (n_cues,), the class of each cue as the file has it; NaN where it has none
    classes : the names in ``nfo.classes``, which only IV-1 has
    """

    signals: Array
    sfreq: float
    channels: list[str]
    cues: list[int]
    codes: Array
    classes: list[str]

    def labelled(self, labels: Sequence[str], parts: Sequence[str] | None) -> Recording:
        """Make a recording, given each cue's label, and whether it is "train" or "test" data."""
        return Recording(self.signals, self.sfreq, self.channels, self.cues, labels, parts=parts)

    def as_test_part(self, periods: Sequence[Period], lag_s: float) -> Recording:
        """Make a recording of a continuous run, with a cue for each period that is not rest.

        The published labels of a task start ``lag_s`` after its spoken cue.
        """
        tasks = [period for period in periods if period.label != "rest"]
        cues = [max(period.start - round(lag_s * self.sfreq), 0) for period in tasks]
        labels = [period.label for period in tasks]
        return replace(self.labelled(labels, ["test"] * len(tasks)), cues=cues, periods=periods)

    def periods(
        self,
        codes: Array,
        labels_by_code: Mapping[int, str],
        file: File,
        *,
        may_be_longer: bool = False,
    ) -> list[Period]:
        """Turn a continuous run's codes into periods with one label each.

        With codes at 1000 Hz and a signal at 100 Hz, a sample has a label only if all of its ten
        codes agree.

        Parameters
        ----------
        codes : (n_labels,), one for each sample at 1000 or 100 Hz; NaN where nothing is scored
        file : where the codes are from, for messages
        may_be_longer : whether codes at 1000 Hz may go on after the signal has ended
        """
        n_samples = self.signals.shape[1]
        signal_s = n_samples / self.sfreq
        label_rate = _label_rate(len(codes), signal_s, file, may_be_longer=may_be_longer)
        unknown = np.flatnonzero(~np.isin(codes, list(labels_by_code)) & ~np.isnan(codes))
        if len(unknown):
            raise DataError(
                f"{file} has the unknown label {codes[unknown[0]]:g} for sample {unknown[0] + 1}, "
                "where the labels are -1, 0, 1 and NaN. Is it a file of another dataset?"
            )
        codes = np.nan_to_num(codes.astype(float), nan=_NOT_SCORED)
        samples_per_label = self.sfreq / label_rate
        periods = []
        for segment in stretches_of(codes):
            label = labels_by_code.get(int(codes[segment.start]))
            start = int(np.ceil(segment.start * samples_per_label - _EPSILON))
            stop = min(int(segment.stop * samples_per_label + _EPSILON), n_samples)
            if label and start < stop:
                periods.append(Period(start, stop, label))
        return periods


class BerlinDataset(FolderDataset):
    """A dataset in the Berlin group's files.

    Attributes
    ----------
    n_markers : how many markers the published files have, for each session that has any
    """

    licence = TERMS
    n_markers: Sequence[int]

    def __init__(self, root: Path | None = None, *, rate: Literal[100, 1000] | None = None) -> None:
        super().__init__(root)
        self.rate = rate

    def incomplete_data_warnings(self, subjects: Sequence[Subject]) -> Iterator[str]:
        """Warn of each ASCII marker file with too few lines, as truncated text still parses."""
        if self.simulated:  # simulated files have fewer markers
            return
        for subject in subjects:
            runs = self.runs(subject, self.classes)
            for run, n_published in zip(runs, self.n_markers, strict=False):
                if isinstance(run.path, File) and run.path.suffix == ".txt":
                    yield from self._missing_markers(run.path, n_published)

    def find_signal(self, stem: str) -> File | None:
        """Find a run's file at the wanted rate. The default is 100 Hz if present, or else 1000 Hz.

        The files of both rates may have the same name, so the rate is read from them.
        """
        names = [f"{stem}{rate}{end}" for rate in ("", "_1000Hz") for end in (".mat", "_cnt.txt")]
        files = [file for name in names for file in self.find_all(name)]
        if self.rate is None and len(files) < 2:
            return next(iter(files), None)
        wanted_rate = self.rate or 100
        # Reading a rate is slow, so try first the files whose path suggests the wanted rate.
        files.sort(key=lambda file: _rate_in_path(file) != wanted_rate)
        for file in files:
            if self._rate_of(file) == wanted_rate:
                return file
        return None if self.rate else files[0]  # any rate will do, unless the user chose one

    def find_labels(self, stem: str) -> File | None:
        return self.find(f"{stem}.mat") or self.find(f"{stem}.txt")

    def read_run(self, file: File, *, has_markers: bool = True) -> BerlinRun:
        """Read a MAT file, or an ASCII signal file and the two beside it."""
        onsets = codes = np.empty(0)
        if file.suffix == ".mat":
            nfo = MatVariables.read(file, self.name)
            samples = nfo.array("cnt", ndim=2)
            if has_markers:
                onsets, codes = _mat_markers(nfo)
        else:
            samples = read_matrix(file)
            if has_markers:
                table = read_matrix(self._ascii_sibling(file, "mrk"))
                onsets = table[:, 0]
                codes = table[:, 1] if table.shape[1] > 1 else np.full(len(table), np.nan)
            nfo = self._ascii_nfo(file)
        channels = nfo.array("nfo.clab", kinds="U").tolist()  # channel labels
        sfreq = float(nfo.array("nfo.fs")[0])
        if samples.shape[1] != len(channels):
            raise nfo.wrong(f"names {len(channels)} channels for a signal with {samples.shape[1]}")
        if sfreq not in (100, 1000):
            raise nfo.wrong(f"is at {sfreq:g} Hz, where the published files are at 100 or 1000")
        # Whole numbers are steps of 0.1 µV. Some of the ASCII exports are in microvolts already.
        is_in_tenths = samples.dtype.kind != "f" or bool((samples == np.round(samples)).all())
        return BerlinRun(
            signals=np.divide(samples.T, 10 if is_in_tenths else 1, order="C", dtype=float),
            sfreq=sfreq,
            channels=[standard_name(name) for name in channels],
            cues=cues_of(onsets, len(samples), file),
            codes=codes.astype(float),
            classes=np.ravel(nfo.arrays.get("nfo.classes", ())).tolist(),
        )

    def read_true_codes(self, file: File) -> Array:
        """Read the labels (n_labels,) that the competition held back, and published afterwards."""
        if file.suffix == ".mat":
            return MatVariables.read(file, self.name).array("true_y")
        return read_matrix(file).ravel()

    def _missing_markers(self, signal: File, n_published: int) -> Iterator[str]:
        with suppress(DataError):  # it is reported when the run is read
            file = self._ascii_sibling(signal, "mrk")
            if (count := len(read_matrix(file))) < n_published:
                cause = f"{file} has {count} markers, where the published file has {n_published}"
                yield f"{cause}. If it is cut off, download it again"

    def _rate_of(self, file: File) -> float:
        try:
            if file.suffix == ".mat":
                nfo = MatVariables.read(file, self.name, ["nfo"])
            else:
                nfo = self._ascii_nfo(file)
            return float(nfo.array("nfo.fs")[0])
        except DataError:  # the damage is reported when the run is read
            return _rate_in_path(file)

    def _ascii_nfo(self, signal: File) -> MatVariables:
        """Read an ASCII run's ``key: a, b`` lines into the same arrays as a MAT file's ``nfo``."""
        file = self._ascii_sibling(signal, "nfo")
        fields = {}
        for line in decode(file.read(), file).splitlines():
            key, _, values = line.partition(":")
            fields[f"nfo.{key.strip().lower()}"] = np.char.strip(values.strip(" ,\t").split(","))
        try:
            return MatVariables(
                fields | {"nfo.fs": fields["nfo.fs"].astype(float)}, file, self.name
            )
        except (KeyError, ValueError):
            raise DataError(f"{file} has no line such as `fs: 100`. Download it again") from None

    def _ascii_sibling(self, signal: File, variable: str) -> File:
        """Find the ``mrk`` or ``nfo`` file in the folder of a ``cnt`` file."""
        name = signal.parts[-1].replace("_cnt.txt", f"_{variable}.txt")
        for file in self.find_all(name):
            if file.parts[:-1] == signal.parts[:-1]:
                return file
        raise DataError(f"{signal} has no {name} beside it. Unpack the whole download")


class ContinuousBerlinDataset(BerlinDataset, WithContinuousPart):
    """A Berlin dataset whose test part has no markers, but a label for each sample."""

    def __init__(
        self,
        root: Path | None = None,
        *,
        rate: Literal[100, 1000] | None = None,
        test_part: bool = False,
    ) -> None:
        super().__init__(root, rate=rate)
        self.test_part = test_part


def _mat_markers(mrk: MatVariables) -> tuple[Array, Array]:
    """Return the markers' 1-based sample indices (n_cues,) and their codes (n_cues,)."""
    onsets = mrk.array("mrk.pos")
    codes = mrk.array("mrk.y") if "mrk.y" in mrk.arrays else np.full(len(onsets), np.nan)
    # Only IVa has className. Its codes 1 and 2 are read as right and foot, so check the order.
    class_names = [*mrk.arrays.get("mrk.className", ())]
    if class_names and [name.lower() for name in class_names] != ["right", "foot"]:
        raise mrk.wrong(f"has the classes {class_names}, where IVa has right and foot")
    return onsets, codes


def _rate_in_path(file: File) -> int:
    """Guess the rate from the name of a file or of its folder. ``parts`` are in lower case."""
    return 1000 if any("1000hz" in part for part in file.parts[-2:]) else 100


def _label_rate(n_labels: int, signal_s: float, file: File, *, may_be_longer: bool) -> int:
    """Find the rate at which ``n_labels`` labels last as long as the signal."""
    for rate in (1000, 100):
        if abs(n_labels / rate - signal_s) <= _LABEL_TOLERANCE_S:
            return rate
    if may_be_longer and n_labels / 1000 > signal_s:
        return 1000
    raise DataError(
        f"{file} has {n_labels} labels, which do not fit a signal of {signal_s:g} s at 100 or "
        "1000 Hz. Is it another subject's or dataset's file, or is one of the two cut off?"
    )
