"""`Paradigm`: the base of motor imagery, SSVEP and ERP.

A paradigm holds the classes, the band and the window of an experiment. It chooses the runs to read
and turns their summaries (metadata without samples) into `Trials`. `get_data` and `get_epochs`
return the trials' samples, for use from Python.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bciexp.data.electrodes import has_position, mne_info, positions
from bciexp.data.recording import Run, Subject
from bciexp.datasets.dataset import Dataset
from bciexp.dsp import Array
from bciexp.dsp.filters import butterworth
from bciexp.errors import MissingFiles, Problems, SettingError
from bciexp.findings import log_findings
from bciexp.memory import size_text, total_memory
from bciexp.paradigms.assembly import assemble_trials
from bciexp.paradigms.layout import Layout, Span, trial_layout
from bciexp.paradigms.run_summary import RunSummary, summarise_run
from bciexp.paradigms.trials import IDENTITY, Trials
from bciexp.settings import Band, Names, Window, check_fields


@dataclass(frozen=True, kw_only=True)
class Paradigm:
    """The classes, the band and the window that turn recordings into trials."""

    classes: Names | None = None
    band: Band | None = None
    window: Window | None = None
    pairs: bool = False
    causal: bool = True

    has_rare_target: ClassVar[bool] = False
    """Whether the classes are a common non-target and then a rare target."""
    is_evoked: ClassVar[bool] = False
    """Whether the signal is the brief response to the cue itself, rather than a sustained task."""
    epochs_overlap: ClassVar[bool] = False
    """Whether cues follow each other faster than a window lasts."""

    def __post_init__(self) -> None:
        check_fields(self)

    def get_data(
        self, dataset: Dataset, subjects: Subject | Iterable[Subject] | None = None
    ) -> tuple[Array, Array, pd.DataFrame]:
        """Filter and epoch the recordings of some subjects, by default of all available ones.

        Returns
        -------
        X : (n_trials, n_channels, n_samples), in microvolts
        y : (n_trials,), the labels as strings
        metadata : a row per trial, with ``subject, session, run, trial``.
            If the dataset has them, further columns give the ``part`` of its official train/test
            split, and each motion sensor's mean. Its ``attrs`` hold ``classes``, ``channels``,
            ``positions`` (in metres, by name), ``sfreq``, ``tmin`` and ``simulated``.
        """
        subjects = dataset.subjects() if subjects is None else dataset.select_subjects(subjects)
        dataset = dataset.for_subjects(subjects)
        paradigm = self.resolved(dataset)
        band, window = paradigm.band, paradigm.window
        assert window is not None
        summaries = [summarise_run(dataset, run) for run in paradigm.runs(dataset, subjects)]
        trials = paradigm.trials(dataset, summaries, [window])
        trials.check_band(band)
        trials.check_window(window)
        if (n_bytes := trials.window_bytes(window)) > total_memory():
            raise SettingError(
                f"these trials would need {size_text(n_bytes)}, and this machine has "
                f"{size_text(total_memory())}. Ask for fewer subjects, or a shorter window"
            )
        log_findings(trials.findings)

        layout = trial_layout(trials.layout, window)
        X = np.empty((len(trials.table), len(layout.channels), layout.n_samples))
        for subject, rows in trials.rows.items():
            run_signals = trials.load(subject, causal=self.causal)
            if band is not None:
                run_signals = [
                    butterworth(signals, layout.sfreq, *band, causal=self.causal)
                    for signals in run_signals
                ]
            X[rows] = trials.cut(subject, run_signals, layout.sfreq, window)
        return X, trials.labels, _metadata(trials, layout)

    def get_epochs(
        self, dataset: Dataset, subjects: Subject | Iterable[Subject] | None = None
    ) -> Any:
        """Return the trials of `get_data` as MNE's ``Epochs``, in volts and with 10-05 positions.

        The classes name the events, and ``metadata`` has each trial's ``label`` too. The events'
        sample column holds trial indices, not times.
        """
        import mne

        X, y, metadata = self.get_data(dataset, subjects)
        attrs = metadata.attrs
        classes = attrs["classes"]
        codes = {label: code for code, label in enumerate(classes, 1) if label in y}
        events = np.array([(number, 0, codes[label]) for number, label in enumerate(y)])
        info = mne_info(attrs["channels"], attrs["sfreq"])
        info["description"] = dataset.name + (", SIMULATED DATA" if attrs["simulated"] else "")
        X *= 1e-6  # microvolts to volts
        metadata = metadata.assign(label=y)
        return mne.EpochsArray(
            X, info, events, attrs["tmin"], codes, metadata=metadata, verbose="error"
        )

    def resolved(self, dataset: Dataset) -> Self:
        """Fill in the dataset's default classes and window, and use its spelling of the classes."""
        problems = Problems()
        classes = []
        for index, name in enumerate(self.classes or dataset.default_classes or dataset.classes):
            with problems.under("classes", index):
                label = dataset.class_named(name)
                if label in classes:
                    raise SettingError(f"{label!r} is listed twice. Remove one")
                classes.append(label)
        problems.raise_any()
        return replace(self, classes=classes, window=self.window or dataset.window)

    def flickers(self) -> Mapping[str, float]:
        """Return the frequency in Hz of each class that flickers."""
        return {}

    def selection_s(self, window: Span) -> float | None:
        """Return the seconds per selection for the information transfer rate, if it applies."""
        return None

    def runs(self, dataset: Dataset, subjects: Sequence[Subject]) -> list[Run]:
        """List the runs to read. Call it on a `resolved` paradigm."""
        runs = []
        errors = {}
        for subject in subjects:
            try:
                runs += dataset.runs(subject, self.classes or ())
            except MissingFiles as error:
                errors[subject] = error
        if errors:
            raise dataset.lacking_all(errors)
        return runs

    def trials(
        self,
        dataset: Dataset,
        summaries: Sequence[RunSummary],
        windows: Sequence[Span] = (),
        *,
        require_every_class: bool = True,
    ) -> Trials:
        """Find the trials that suit all ``windows``. Call it on a `resolved` paradigm."""
        trials = assemble_trials(
            dataset, self.classes or (), summaries, frequencies=self.flickers(), windows=windows
        )
        if require_every_class:
            trials.require_every_class()
        self.annotate(trials)
        return trials

    def annotate(self, trials: Trials) -> None:
        """Let a subclass add its own columns and warnings to the trials."""


def _metadata(trials: Trials, layout: Layout) -> pd.DataFrame:
    """Make the table that `Paradigm.get_data` returns beside the arrays."""
    has_official_split = trials.table["part"].ne("").any()
    columns = [*IDENTITY, "part"] if has_official_split else IDENTITY
    metadata = trials.table[columns].join(trials.auxiliary)  # the motion sensors' means
    channels_with_position = filter(has_position, layout.channels)
    metadata.attrs = {
        "classes": list(trials.classes),
        "channels": list(layout.channels),
        "positions": {name: positions([name])[0].tolist() for name in channels_with_position},
        "sfreq": layout.sfreq,
        "tmin": layout.tmin,
        "simulated": trials.dataset.simulated,
    }
    return metadata
