"""Labelling every trial of a recording or a folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import pandas as pd

from bciexp.datasets.published.mtc_aic3 import Competition
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, listing
from bciexp.hashing import digest
from bciexp.io.events import only
from bciexp.io.recording import Recording, Run
from bciexp.models.inputs import Input
from bciexp.models.marks import trial_marks
from bciexp.models.model import Model
from bciexp.paradigms.overruns import are_few, runs_off
from bciexp.pipeline.rows import Rows
from bciexp.progress import progress_bar

_log = logging.getLogger("bciexp")


def label_trials(
    model: Model, source: Input, calibration: Input | None = None, *, with_labels: bool = False
) -> pd.DataFrame:
    """A row for each cue whose class is one of the model's, or is unknown."""
    fitted = model._decoder.fitted
    if calibration is not None and not (fitted.adapts or with_labels):
        raise BciexpError(
            "this model adapts nothing, so it needs no --calibration. Leave it out, or add "
            "--with-labels"
        )
    by_session = calibration is not None and fitted.pipeline.adapts_by_session and not with_labels
    parts = groupby(source.runs, lambda run: run[:2] if by_session else run[:1])
    subjects = [list(runs) for _, runs in parts]
    alone = len({run.subject for run in source.runs}) == 1
    tables = []
    with progress_bar("Predicting", len(subjects)) as advance:
        for runs in subjects:
            if found := _wanted(model, source, runs):
                ready = model
                if calibration is not None:
                    own = _calibration_runs(calibration, runs[0], alone=alone)
                    if by_session:
                        own = [run for run in own if run.session == runs[0].session] or own
                    trials = _wanted(model, calibration, own)
                    rows = _rows(model, trials, calibration)
                    if with_labels:
                        ready = model._taught(rows, _calibration_labels(trials, found))
                    else:
                        ready = model._calibrated(rows)
                tables.append(_label_subject(ready, found, source))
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
            table = label_trials(model, replace(source, runs=runs))
            spelled = table["predicted"].str.removesuffix("_hand").str.title()
            labels |= dict(zip(table["id"], spelled, strict=True))
    if missing := [number for number in ids if number not in labels]:
        raise DataError(
            f"{dataset.root} lacks the sessions of the test ids {listing(missing, 4)}. "
            "Unpack the whole download"
        )
    return pd.DataFrame([(n, labels[n]) for n in ids], columns=["id", "label"])


Wanted = list[tuple[Run, Recording, list[int]]]


def _wanted(model: Model, source: Input, runs: Sequence[Run]) -> Wanted:
    """Each run with only the cues to label, and their positions among all of its cues."""
    found = []
    for run in runs:
        own = source.read(run)
        for note in own.notes:
            _log.warning(f"{run}: {note}")
        if kept := _fitting(model, run, own):
            found.append((run, only(own, kept), kept))
    return found


def _fitting(model: Model, run: Run, recording: Recording) -> list[int]:
    """The cues to label. As in an experiment, a few may be dropped for a window that runs off."""
    cues = {
        i: recording.cues[i]
        for i, own in enumerate(recording.labels)
        if own in ("", *model.classes)
    }
    span, length = sample_range(model.window, recording.sfreq), recording.signals.shape[-1]
    lost = [i for i, cue in cues.items() if runs_off(cue, span, length)]
    if not lost or not are_few(len(lost), len(cues)):
        return list(cues)
    times = listing(f"{cues[index] / recording.sfreq:g} s" for index in lost)
    _log.warning(f"{run}: the window runs off the recording, so the cue at {times} gets no label")
    return [index for index in cues if index not in lost]


def _calibration_runs(calibration: Input, run: Run, *, alone: bool) -> list[Run]:
    if own := [other for other in calibration.runs if other.subject == run.subject]:
        return own
    if alone and len({other.subject for other in calibration.runs}) == 1:
        return list(calibration.runs)  # one file each, whose names need not agree
    raise DataError(
        f"{calibration.dataset.root} has no calibration trials of subject {run.subject}"
    )


def _calibration_labels(calibration: Wanted, tested: Wanted) -> list[str]:
    known = {digest(own.signals) for _, own, _ in tested}
    for run, own, _ in calibration:
        if "" in own.labels:
            raise DataError(f"{run} has calibration trials of no known class. Drop --with-labels")
        if digest(own.signals) in known:
            raise DataError(
                f"{run} is in both --calibration and the input, so the model would be told the "
                "answers. Calibrate on other recordings"
            )
    return [label for _, own, _ in calibration for label in own.labels]


def _rows(model: Model, found: Wanted, source: Input) -> Rows:
    if not found:
        raise DataError(f"{source.dataset.root} has no trial of {listing(model.classes)}")
    runs = [
        model._matched(run, own)._replace(
            session=run.session,
            runs=own.runs or [run.run] * len(kept),
            trials=[i + 1 for i in kept],
        )
        for run, own, kept in found
    ]
    return model._decoder.rows(runs, found[0][0].subject, source.dataset.name)


def _label_subject(model: Model, found: Wanted, source: Input) -> pd.DataFrame:
    predicted, scores = model._label(_rows(model, found, source))
    rows = []
    for run, own, kept in found:
        for place, index in enumerate(kept):
            row = {"subject": run.subject, "session": run.session}
            row |= {"run": own.runs[place] if own.runs else run.run, "trial": index + 1}
            if isinstance(source.dataset, Competition) and own.parts:
                row["id"] = source.dataset.listed(run)[index].id
            rows.append(row | {"cue_s": own.cues[place] / own.sfreq, "label": own.labels[place]})
    known = {}
    if "training_marks" in model.about:
        seen = set(model.about["training_marks"].split())
        marks = (mark for _, own, _ in found for mark in trial_marks(own, model.channels))
        known["in_training"] = [mark in seen for mark in marks]
    return pd.DataFrame(rows).assign(
        predicted=predicted,
        **{f"score_{name}": scores[:, index] for index, name in enumerate(model.classes)},
        simulated=source.dataset.simulated or model.about["simulated"],
        **known,
    )
