"""Labelling every trial of a recording or a folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, groupby
from typing import NamedTuple

import pandas as pd

from bciexp.data.events import only
from bciexp.data.recording import Recording, Run
from bciexp.datasets.published.mtc_aic3 import Competition
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, listing
from bciexp.hashing import digest
from bciexp.models.inputs import Input
from bciexp.models.model import Model
from bciexp.paradigms.screening import are_few, runs_off
from bciexp.pipeline.rows import Rows
from bciexp.progress import progress_bar

_log = logging.getLogger("bciexp")


class _RunTrials(NamedTuple):
    """A run with only the cues to label, and their ``positions`` among all of its cues."""

    run: Run
    recording: Recording
    positions: list[int]


def label_trials(
    model: Model,
    source: Input,
    calibration: Input | None = None,
    *,
    with_labels: bool = False,
    adapt: bool | None = None,
) -> pd.DataFrame:
    """A row for each cue whose class is one of the model's, or is unknown.

    ``adapt`` is that of `Model.predict`.
    """
    fitted = model._decoder.fitted
    if calibration is not None and not (fitted.adapts or with_labels):
        raise BciexpError(
            "this model adapts nothing, so it needs no --calibration. Leave it out, or add "
            "--with-labels"
        )
    by_session = calibration is not None and fitted.pipeline.adapts_by_session and not with_labels
    grouped = groupby(source.runs, lambda run: (source.person(run), by_session and run.session))
    groups = [list(runs) for _, runs in grouped]
    is_one_subject = len({run.subject for run in source.runs}) == 1
    tables = []
    with progress_bar("Predicting", len(groups)) as advance:
        for runs in groups:
            if tested := _trials_to_label(model, source, runs):
                calibrated = model
                if calibration is not None:
                    own = _calibration_runs(calibration, runs[0], by_session, is_one_subject)
                    trials = _trials_to_label(model, calibration, own)
                    rows = _rows(model, trials, calibration)
                    if with_labels:
                        labels = _calibration_labels(trials, tested)
                        calibrated = model._calibrated_with_labels(rows, labels)
                    else:
                        calibrated = model._calibrated(rows, _labels(trials))
                tables.append(_label_subject(calibrated, tested, source, adapt))
            advance()
    if not tables:
        raise DataError(f"{source.dataset.root} has no trial of {listing(model.classes)} to label")
    return pd.concat(tables, ignore_index=True)


def submission(models: Sequence[Model], sources: Sequence[Input]) -> pd.DataFrame:
    """MTC-AIC3's ``id,label`` table of both tasks' test trials."""
    names = sorted(source.dataset.name for source in sources)
    if names != ["mtc_aic3_mi", "mtc_aic3_ssvep"]:
        raise BciexpError(
            "--submission needs the competition's folder, a model of mtc_aic3_mi and one of "
            f"mtc_aic3_ssvep. These read it as {listing(names)}"
        )
    labels: dict[str, str] = {}
    for model, source in zip(models, sources, strict=True):
        dataset = source.dataset
        assert isinstance(dataset, Competition)
        ids = dataset.test_ids()
        if runs := [run for run in source.runs if dataset.listed(run)[0].part == "test"]:
            # The competition's sessions hold every class in turn.
            table = label_trials(model, replace(source, runs=runs), adapt=True)
            spelled = table["predicted"].str.removesuffix("_hand").str.title()
            labels |= dict(zip(table["id"], spelled, strict=True))
    if missing := [number for number in ids if number not in labels]:
        raise DataError(
            f"{dataset.root} lacks the sessions of the test ids {listing(missing, 4)}. "
            "Unpack the whole download"
        )
    return pd.DataFrame([(n, labels[n]) for n in ids], columns=["id", "label"])


def _trials_to_label(model: Model, source: Input, runs: Sequence[Run]) -> list[_RunTrials]:
    found = []
    for run in runs:
        recording = source.read_aloud(run)
        if kept := _cues_to_label(model, run, recording):
            found.append(_RunTrials(run, only(recording, kept), kept))
    return found


def _cues_to_label(model: Model, run: Run, recording: Recording) -> list[int]:
    """Their positions. As in an experiment, a few may be dropped for a window that runs off."""
    cues = {
        i: recording.cues[i]
        for i, label in enumerate(recording.labels)
        if label in ("", *model.classes)
    }
    span, length = sample_range(model.window, recording.sfreq), recording.signals.shape[-1]
    lost = [i for i, cue in cues.items() if runs_off(cue, span, length)]
    if not lost or not are_few(len(lost), len(cues)):
        return list(cues)
    times = listing(f"{cues[index] / recording.sfreq:g} s" for index in lost)
    _log.info(f"{run}: the window runs off the recording, so the cue at {times} gets no label")
    return [index for index in cues if index not in lost]


def _calibration_runs(
    calibration: Input, run: Run, by_session: bool, is_one_subject: bool
) -> list[Run]:
    """Those of the run's subject, and with ``by_session`` of its session if there are any."""
    runs = [other for other in calibration.runs if other.subject == run.subject]
    if not runs and is_one_subject and len({other.subject for other in calibration.runs}) == 1:
        runs = list(calibration.runs)  # one file each, whose names need not agree
    if not runs:
        raise DataError(
            f"{calibration.dataset.root} has no calibration trials of subject {run.subject}"
        )
    of_session = [other for other in runs if other.session == run.session]
    return of_session if by_session and of_session else runs


def _calibration_labels(calibration: list[_RunTrials], tested: list[_RunTrials]) -> list[str]:
    known = {digest(recording.signals) for _, recording, _ in tested}
    for run, recording, _ in calibration:
        if "" in recording.labels:
            raise DataError(f"{run} has calibration trials of no known class. Drop --with-labels")
        if digest(recording.signals) in known:
            raise DataError(
                f"{run} is in both --calibration and the input, so the model would be told the "
                "answers. Calibrate on other recordings"
            )
    return _labels(calibration)


def _labels(trials: list[_RunTrials]) -> list[str]:
    return [label for _, recording, _ in trials for label in recording.labels]


def _rows(model: Model, trials: list[_RunTrials], source: Input) -> Rows:
    if not trials:
        raise DataError(f"{source.dataset.root} has no trial of {listing(model.classes)}")
    runs = [
        model._matched_run(run, recording)._replace(
            session=run.session,
            runs=recording.runs or [run.run] * len(kept),
            trials=[i + 1 for i in kept],
        )
        for run, recording, kept in trials
    ]
    return model._decoder.rows(runs, trials[0][0].subject, source.dataset.name)


def _label_subject(
    model: Model, tested: list[_RunTrials], source: Input, adapt: bool | None
) -> pd.DataFrame:
    predicted, scores = model._predict(_rows(model, tested, source), _labels(tested), adapt)
    rows = []
    for run, recording, kept in tested:
        for place, index in enumerate(kept):
            row = {"subject": run.subject, "session": run.session}
            row |= {"run": recording.runs[place] if recording.runs else run.run, "trial": index + 1}
            if isinstance(source.dataset, Competition) and recording.parts:
                row["id"] = source.dataset.listed(run)[index].id
            cue_s = recording.cues[place] / recording.sfreq
            rows.append(row | {"cue_s": cue_s, "label": recording.labels[place]})
    known = {}
    if "training_marks" in model.about:
        by_run = (model._in_training(recording) for _, recording, _ in tested)
        known["in_training"] = list(chain.from_iterable(by_run))
    return pd.DataFrame(rows).assign(
        predicted=predicted,
        **{f"score_{name}": scores[:, index] for index, name in enumerate(model.classes)},
        simulated=source.dataset.simulated or model.about["simulated"],
        **known,
    )
