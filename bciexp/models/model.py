"""A fitted pipeline with all that it needs to label new trials."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, Self

import numpy as np

from bciexp.data.amplitudes import scale_fault
from bciexp.data.readers import mne_recording
from bciexp.data.recording import Recording
from bciexp.dsp import Array
from bciexp.dsp.filters import sample_range
from bciexp.errors import DataError, counted, listing, unknown
from bciexp.models.decoder import Decoder, amplitude
from bciexp.models.file import read_model, write_model
from bciexp.models.marks import trial_marks
from bciexp.models.matching import matched_run
from bciexp.models.streaming import stream_settings, streamable, with_new_threshold
from bciexp.neural.devices import check_spelling
from bciexp.online.stream import Stream
from bciexp.pipeline.adaptation import EVERY_SESSION, FEW_TRIALS
from bciexp.pipeline.personalisation import calibrate
from bciexp.pipeline.rows import CuedRun, Rows
from bciexp.pipeline.walk import Walk

_log = logging.getLogger("bciexp")
_FEWEST_TO_ADAPT = 8
_MOST_OF_ONE_CLASS = 0.75
_KEYWORDS = ("channels", "sfreq", "tmin", "session")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """From `fit_model` or `load_model`.

    Its methods take MNE's ``Epochs``, or raw trials ``(n_trials, n_channels, n_samples)`` in
    microvolts, with these keywords where they differ from the model's own. The trials of one
    call are taken to be of one subject.

    channels : their names, in any order and letter case; others are ignored
    sfreq : their rate
    tmin : the time of their first sample from the cue. Samples beyond the window keep the
        filter's edge effects out of it.
    session : its name, or one for each trial. It matters where a step adapts by session. By
        default it is one that the model's references hold for.

    Attributes
    ----------
    about : the resolved experiment that it was fitted by, fingerprints and versions
    """

    _decoder: Decoder
    about: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        simulated = ", fitted on simulated data" if self.about["simulated"] else ""
        return (
            f"Model {self._decoder.fitted.pipeline.name}: {listing(self.classes)} from "
            f"{len(self.channels)} channels at {self.sfreq:g} Hz{simulated}"
        )

    @property
    def classes(self) -> tuple[str, ...]:
        """The labels that it can give, in the order of the columns of `predict_scores`."""
        return self._decoder.classes

    @property
    def sfreq(self) -> float:
        """The rate in Hz of the recordings that trained it. Input at another is resampled."""
        return self._decoder.layout.sfreq

    @property
    def window(self) -> tuple[float, float]:
        """With branches, from the earliest start of their windows to the latest end."""
        return self._decoder.fitted.pipeline.span

    @property
    def causal(self) -> bool:
        """Whether a trial's label depends on nothing after its window."""
        return self._decoder.fitted.pipeline.causal

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that it needs: where it starts by choosing some, only those."""
        return self._decoder.needed_channels()

    def predict(self, X: Array, *, adapt: bool | None = None, **keywords: Any) -> Array:
        """Each trial's label: (n_trials,).

        A model that adapts to a person labels each trial by what it knows of them from training or
        from `calibrate`. With ``adapt`` it adapts to these trials too, as it did when it was
        scored, which is right only if they hold every class in turn. By default it does so where
        the events of ``Epochs`` show that.
        """
        return self._predict(*self._rows(X, keywords), adapt)[0]

    def predict_scores(self, X: Array, *, adapt: bool | None = None, **keywords: Any) -> Array:
        """``(n_trials, n_classes)``: probabilities, or else decision values. See `predict`."""
        return self._predict(*self._rows(X, keywords), adapt)[1]

    def calibrate(self, X: Array, y: Array | None = None, **keywords: Any) -> Self:
        """A model for one person, from their trials (n_trials, n_channels, n_samples).

        The trials must hold every class. Without labels, only the steps that adapt learn from them.
        With labels ``y`` (n_trials,), it is the model that the calibration evaluation scores.
        """
        rows, known = self._rows(X, keywords)
        return self._calibrated(rows, known) if y is None else self._calibrated_with_labels(rows, y)

    def stream(
        self,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        session: int | str | None = None,
        every: float | None = None,
        cued: bool | None = None,
        threshold: float | None = None,
        gather: float | None = None,
        dwell: float | None = None,
        refractory: float | None = None,
    ) -> Stream:
        """A causal model on samples as they come: ``push(samples)`` returns the decisions due.

        ``channels``, ``sfreq`` and ``session`` are as for trials. The others are those of an
        experiment's ``replay``, and by default what ``about["replay"]`` says.
        """
        decoder = streamable(self._decoder)
        changes = {"every": every, "cued": cued, "threshold": threshold, "gather": gather}
        changes |= {"dwell": dwell, "refractory": refractory}
        _, rule = stream_settings(self._decoder, self.about, changes)
        return Stream(decoder, rule, channels, self.sfreq if sfreq is None else sfreq, session)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, with any calibration, for `load_model` and the commands."""
        write_model(self._decoder, self.about, Path(path).expanduser())

    def _calibrated(self, rows: Rows, known: Sequence[str]) -> Self:
        decoder, walk = self._decoder, self._decoder.walk()
        if not decoder.fitted.adapts:
            return self
        self._require_enough_to_adapt(len(rows), "subject")
        if len(held := set(known)) == 1 and held <= set(self.classes):
            raise DataError(
                f"the calibration trials are all {known[0]}, so the model would take that for the "
                "person's resting state. Give it trials of every class"
            )
        found = self._calibration_amplitude(walk, rows)
        decoder = replace(decoder, fitted=calibrate(walk, decoder.fitted, rows), amplitude=found)
        return replace(self, _decoder=decoder)

    def _calibrated_with_labels(self, rows: Rows, y: Any) -> Self:
        decoder, labels = self._decoder, self._class_names(y, len(rows))
        if decoder.n_labelled:
            raise DataError(
                f"this model has learnt {counted(decoder.n_labelled, 'calibration trial')}. "
                "Calibrate the one that it was made from, with all of the person's trials"
            )
        found = self._calibration_amplitude(decoder.walk(), rows)
        try:
            fitted = decoder.calibrated_with_labels(rows, labels)
        except ValueError as error:
            cause = f"cannot be calibrated on {counted(len(rows), 'trial')}: {error}"
            raise DataError(f"{decoder.fitted.pipeline.name} {cause}") from error
        self._warn_if_few_to_adapt(len(rows))
        mine = replace(decoder, fitted=fitted, amplitude=found, training=None, n_labelled=len(rows))
        about = with_new_threshold(self.about, decoder, rows, labels)
        return replace(self, _decoder=mine, about=about)

    def _require_enough_to_adapt(self, count: int, unit: str) -> None:
        if count < _FEWEST_TO_ADAPT:
            raise DataError(
                f"this model adapts to each {unit}'s trials, which means nothing on {count}. Give "
                f"it {_FEWEST_TO_ADAPT} or more calibration trials: --calibration, or calibrate(X)"
            )
        self._warn_if_few_to_adapt(count)

    def _warn_if_few_to_adapt(self, count: int) -> None:
        """Some of our steps are made for few trials."""
        if count < FEW_TRIALS and any(
            not (step.is_ours and getattr(step.source, "_takes_one_trial", False))
            for step in self._decoder.fitted.pipeline.all_steps
            if step.scope in ("subject", "session")
        ):
            _log.warning(
                f"the model adapts to only {counted(count, 'trial')}, so it will be noisy. Give it "
                f"{FEW_TRIALS} or more"
            )

    def _calibration_amplitude(self, walk: Walk, rows: Rows) -> float:
        """Their amplitude. It must be that of training, unless all of the pipeline adapts."""
        found = amplitude(walk, self._decoder.fitted.pipeline, rows)
        if not self._decoder.fitted.adapts_throughout:
            self._require_scale(found)
        return found

    def _class_names(self, y: Any, count: int) -> Array:
        if (given := np.asarray(y, object)).shape != (count,):
            raise DataError(
                f"y has the shape {given.shape}. Give a label for each of {count} trials"
            )
        spelled = {name.casefold(): name for name in self.classes} | {n: n for n in self.classes}
        names = [spelled.get(label, spelled.get(label.casefold())) for label in map(str, given)]
        if None in names:
            first = str(given[names.index(None)])
            raise DataError(f"y has {unknown('class', first, self.classes)}")
        return np.array(names)

    def _predict(self, rows: Rows, known: Sequence[str], adapt: bool | None) -> tuple[Array, Array]:
        """``known`` has each trial's class where the input gives it. No step sees those."""
        fitted, walk = self._decoder.fitted, self._decoder.walk()
        if fitted.expects_scale:
            self._require_scale(amplitude(walk, fitted.pipeline, rows))
        if adapt is None:
            adapt = self._decoder.always_adapts or self._are_mixed(rows, known)
        if fitted.adapts and adapt:
            self._require_enough_in_each_session(rows)
        elif not fitted.knows_the_person:
            raise DataError(
                "this model adapts to each new person, and fails if their trials are mostly of one "
                f"class. Calibrate it on {_FEWEST_TO_ADAPT} or more trials of all classes: "
                "--calibration FILE, or calibrate(X). If these trials hold every class in turn, "
                "say so: --adapt, or adapt=True"
            )
        found = walk.predict(fitted if adapt else fitted.frozen(), rows)
        if fitted.adapts and not adapt:
            self._warn_if_of_one_class(found.predicted, known)
        return np.array(self.classes)[found.predicted], found.scores

    @property
    def _is_erp(self) -> bool:
        return bool(self.about["experiment"]["paradigm"]["name"] == "erp")

    def _warn_if_of_one_class(self, predicted: Array, known: Sequence[str]) -> None:
        """That is how a reference fails which no longer fits the person's signals."""
        counts, is_one_class = np.bincount(predicted), len(set(known)) == 1 and known[0]
        is_lopsided = len(predicted) >= _FEWEST_TO_ADAPT and counts.max() >= 0.9 * len(predicted)
        if is_lopsided and not (is_one_class or self._is_erp):
            _log.warning(
                f"{counts.max()} of {len(predicted)} trials are labelled "
                f"{self.classes[counts.argmax()]}. If they are of several classes, the signals "
                "have changed since the model got to know the person. Then calibrate it on this "
                "session, or use --adapt or adapt=True"
            )

    def _are_mixed(self, rows: Rows, known: Sequence[str]) -> bool:
        """Whether the classes are known to take turns, in each stretch that the model adapts to."""
        if not set(known) <= set(self.classes):
            return False
        most = 1 if self._is_erp else _MOST_OF_ONE_CLASS
        by_session = self._decoder.fitted.pipeline.adapts_by_session
        for part in rows.by_session() if by_session else [rows]:
            labels = np.asarray(known)[part.index[part.in_time_order()]]
            if min(len(set(half)) for half in np.array_split(labels, 2)) < 2:
                return False
            if np.unique(labels, return_counts=True)[1].max() > most * len(labels):
                return False
        return True

    def _require_enough_in_each_session(self, rows: Rows) -> None:
        """The trials that no reference holds for must be enough to make one."""
        fitted = self._decoder.fitted
        if fitted.is_calibrated and fitted.session in (None, EVERY_SESSION):
            return
        if fitted.pipeline.adapts_by_session:
            for part in rows.by_session():
                if str(part.fact("session")[0]) != fitted.session:
                    self._require_enough_to_adapt(len(part), "session")
        elif not fitted.is_calibrated:
            self._require_enough_to_adapt(len(rows), "subject")

    def _in_training(self, recording: Recording) -> list[bool]:
        """For each cue, whether its trial is one of those that trained this model."""
        known = set(self.about.get("training_marks", "").split())
        return [mark in known for mark in trial_marks(recording, self.channels)]

    def _matched_run(self, name: object, recording: Recording) -> CuedRun:
        decoder, is_cut = self._decoder, recording.signals.ndim == 3
        if is_cut and (steps := decoder.fitted.whole_run_steps()):
            _log.warning(
                f"{listing(steps)} was scored on whole runs, and takes no calibration. On cut "
                "trials, its labels may be worse than that score. Use `predict` on recordings"
            )
        return matched_run(name, recording, decoder.fitted.pipeline, decoder.layout, self.channels)

    def _rows(self, X: Any, keywords: dict[str, Any]) -> tuple[Rows, Sequence[str]]:
        """The trials, and each one's class as far as it is known."""
        if other := [key for key in keywords if key not in _KEYWORDS]:
            raise DataError(f"a model takes {unknown('keyword', other[0], _KEYWORDS)}")
        keywords = dict(keywords)
        session = keywords.pop("session", None)
        if not hasattr(X, "get_channel_types"):
            recording = self._recording(np.asarray(X, float), **keywords)
        elif keywords or not hasattr(X, "event_id"):
            raise DataError(
                "of MNE's objects a model takes Epochs, and then no keywords but session"
            )
        else:
            recording = mne_recording(X, self.channels)
        if session is None:
            session = self._decoder.fitted.usual_session
        runs = _by_session(self._matched_run("X", recording), session)
        return self._decoder.rows(runs), recording.labels

    def _recording(
        self,
        X: Array,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        tmin: float | None = None,
    ) -> Recording:
        everything, sfreq = self._decoder.layout.channels, sfreq or self.sfreq
        if channels is None:
            channels = everything if X.shape[1:2] == (len(everything),) else self.channels
        if X.ndim != 3 or not len(X) or X.shape[1] != len(channels):
            raise DataError(
                f"X has the shape {X.shape}. It must be trials by {len(channels)} channels by "
                "samples"
            )
        span, stored = sample_range(self.window, sfreq), self.about.get("stored_trial")
        if (
            tmin is None
            and stored
            and (stored["n_samples"], stored["sfreq"]) == (X.shape[-1], sfreq)
        ):
            tmin = -stored["cue"] / sfreq
        if tmin is None and X.shape[-1] > len(span) + 1:
            cause = f"X has {X.shape[-1]} samples, and the window {len(span)}"
            raise DataError(f"{cause}. Pass its tmin, and its sfreq if not {sfreq:g}")
        cue = -span.start if tmin is None else round(-tmin * sfreq)
        return Recording(X, sfreq, list(map(str, channels)), [cue] * len(X), [""] * len(X))

    def _require_scale(self, found: float) -> None:
        """In another unit, most pipelines would give every trial one class, and be sure of it."""
        if fault := scale_fault(found, self._decoder.amplitude):
            raise DataError(
                f"these trials are {fault}. Are they in another unit? Give them in microvolts, or "
                "name a file's unit, as in --set unit=V"
            )


def load_model(
    path: str | os.PathLike[str], *, own: Sequence[Any] = (), device: str = "cpu"
) -> Model:
    """Open a saved model. Nothing in the file is unpickled or run.

    Parameters
    ----------
    own : your classes or ``nn.Module`` instances that the model was fitted with
    device : for torch, as in `run_experiment`
    """
    return Model(*read_model(Path(path).expanduser(), own, check_spelling(device)))


def _by_session(cut: CuedRun, session: Any) -> list[CuedRun]:
    """Cut trials as a run for each stretch of one session, in their order."""
    names, count = np.asarray(session, object), len(cut.cues)
    if names.shape not in ((), (count,)):
        cause = f"session has the shape {names.shape}"
        raise DataError(f"{cause}. Give one name, or one for each of {count} trials")
    runs, start = [], 0
    for name, stretch in groupby(np.broadcast_to(names, count)):
        part = slice(start, start + len(list(stretch)))
        run = cut._replace(signals=cut.signals[part], cues=cut.cues[part], session=name)
        runs.append(run._replace(trials=range(1, count + 1)[part]))
        start = part.stop
    return runs
