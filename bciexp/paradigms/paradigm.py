"""What every paradigm does."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bciexp.data.electrodes import has_position, mne_info, positions
from bciexp.data.recording import Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.datasets.derived import Pooled
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.errors import MissingFiles, Problems, SettingError
from bciexp.memory import size_text, total_memory
from bciexp.paradigms.layout import Span, trial_layout
from bciexp.paradigms.pooled import PooledTrials
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.paradigms.trials import IDENTITY, Trials
from bciexp.settings import Band, Names, Window, check_fields

_log = logging.getLogger("bciexp")


@dataclass(frozen=True, kw_only=True)
class Paradigm:
    """The classes, the band and the window that turn recordings into trials."""

    classes: Names | None = None
    band: Band | None = None
    window: Window | None = None
    pairs: bool = False
    causal: bool = True

    # Whether the classes are a common non-target and then a rare target.
    has_rare_target: ClassVar[bool] = False
    # Whether the signal is the brief response to the cue itself, and not a task that lasts.
    is_evoked: ClassVar[bool] = False
    # Whether cues follow each other faster than a window lasts.
    epochs_overlap: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_fields(self)

    _has_rare_target = property(lambda self: self.has_rare_target)  # SHIM
    _is_evoked = property(lambda self: self.is_evoked)  # SHIM
    _epochs_overlap = property(lambda self: self.epochs_overlap)  # SHIM

    def get_data(
        self, dataset: Dataset, subjects: Subject | Iterable[Subject] | None = None
    ) -> tuple[Array, Array, pd.DataFrame]:
        """Filter and cut the recordings of some subjects, by default of all that are here.

        Returns
        -------
        X : (n_trials, n_channels, n_samples), in microvolts
        y : (n_trials,), the labels as strings
        metadata : a row per trial, with ``subject, session, run, trial``.
            It has the ``part`` of an official split and the means of motion channels too, where
            there are any. Its ``attrs`` hold ``channels``, ``positions`` (in metres, by name),
            ``sfreq``, ``tmin`` and ``simulated``.
        """
        paradigm = self.resolved(dataset)
        assert paradigm.window is not None
        chosen = dataset.subjects() if subjects is None else dataset.select_subjects(subjects)
        summaries = [summarise_run(dataset, run) for run in paradigm.runs(dataset, chosen)]
        trials = paradigm.trials(dataset, summaries, [paradigm.window])
        trials.check_band(paradigm.band)
        trials.check_window(paradigm.window)
        if (size := trials.window_bytes(paradigm.window)) > total_memory():
            raise SettingError(
                f"these trials would need {size_text(size)}, and this machine has "
                f"{size_text(total_memory())}. Ask for fewer subjects, or a shorter window"
            )
        for line in trials.account:
            _log.info(line)
        for note in trials.notes:
            _log.warning(note)
        layout = trial_layout(trials.layout, paradigm.window)
        X = np.empty((len(trials.table), len(layout.channels), layout.n_samples))
        for subject, rows in trials.rows.items():
            runs = trials.load(subject, causal=self.causal)
            if (band := paradigm.band) is not None:
                runs = [butterworth(run, layout.sfreq, *band, causal=self.causal) for run in runs]
            X[rows] = trials.cut(subject, runs, layout.sfreq, paradigm.window)
        parts = ["part"] if trials.table["part"].ne("").any() else []
        metadata = trials.table[IDENTITY + parts].join(trials.auxiliary)
        metadata.attrs = {
            "channels": list(layout.channels),
            "positions": {
                c: positions([c])[0].tolist() for c in layout.channels if has_position(c)
            },
            "sfreq": layout.sfreq,
            "tmin": layout.tmin,
            "simulated": dataset.simulated,
        }
        return X, trials.labels, metadata

    def get_epochs(
        self, dataset: Dataset, subjects: Subject | Iterable[Subject] | None = None
    ) -> Any:
        """The trials of `get_data` as MNE's ``Epochs``, in volts and with the template's positions.

        The classes name its events, and its ``metadata`` has their ``label`` too. The events'
        samples only count the trials.
        """
        import mne

        X, y, metadata = self.get_data(dataset, subjects)
        attrs, classes = metadata.attrs, self.resolved(dataset).classes or ()
        codes = {name: code for code, name in enumerate(classes, 1) if name in y}
        events = np.column_stack([np.arange(len(y)), np.zeros(len(y), int), [codes[n] for n in y]])
        info = mne_info(attrs["channels"], attrs["sfreq"])
        info["description"] = (
            f"{dataset.name}, SIMULATED DATA" if attrs["simulated"] else dataset.name
        )
        X *= 1e-6
        metadata = metadata.assign(label=y)
        return mne.EpochsArray(
            X, info, events, attrs["tmin"], codes, metadata=metadata, verbose="error"
        )

    def resolved(self, dataset: Dataset) -> Self:
        """This paradigm with the dataset's defaults and its spelling of the classes."""
        problems = Problems()
        classes = []
        for index, name in enumerate(self.classes or dataset.default_classes or dataset.classes):
            with problems.under("classes", index):
                if (label := dataset.class_named(name)) in classes:
                    raise SettingError(f"{label!r} is listed twice. Remove one")
                classes.append(label)
        problems.raise_any()
        return replace(self, classes=classes, window=self.window or dataset.window)

    def flickers(self) -> Mapping[str, float]:
        """The frequency of each class that has one."""
        return {}

    def selection_s(self, window: Span) -> float | None:
        """The time that one choice takes, where an information transfer rate means something."""
        return None

    def runs(self, dataset: Dataset, subjects: Sequence[Subject]) -> list[Run]:
        """The runs that a resolved paradigm reads."""
        runs, lacking = [], {}
        for subject in subjects:
            try:
                runs += dataset.runs(subject, self.classes or ())
            except MissingFiles as error:
                lacking[subject] = error
        if lacking:
            raise dataset.lacking_all(lacking)
        return runs

    def trials(
        self,
        dataset: Dataset,
        surveys: Sequence[RunSummary],
        windows: Sequence[Span] = (),
        *,
        require_every_class: bool = True,
    ) -> Trials:
        """The trials that a resolved paradigm finds in those runs, and that fit the windows."""
        cls: type[Trials] = PooledTrials if isinstance(dataset, Pooled) else Trials
        trials = cls(dataset, self.classes or (), surveys, self.flickers(), windows)
        if require_every_class:
            trials.require_every_class()
        self._annotate(trials)
        return trials

    def _annotate(self, trials: Trials) -> None:
        """Add the paradigm's own columns and notes."""
