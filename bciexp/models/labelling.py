"""`bciexp predict`: labelling every trial of a recording or a folder, and reporting the accuracy.

The runs are grouped by person, because a model may adapt to each person's signals. A person is a
subject, or a single file if the input does not identify its subjects. A label of "" means that a
trial's true class is unknown.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bciexp.data.event_codes import with_only_trials
from bciexp.data.recording import Recording, Run
from bciexp.datasets.published.mtc_aic3 import Competition
from bciexp.dsp.filters import sample_range
from bciexp.errors import BciexpError, DataError, counted, listing
from bciexp.evaluation.metrics import roc_auc
from bciexp.hashing import digest
from bciexp.models.inputs import Input, cues_for
from bciexp.models.model import Model, adapted_to, predict_trials, with_labels_learnt
from bciexp.models.new_trials import NewTrials, matched_run
from bciexp.models.training_sets import were_trained_on
from bciexp.online.decoder import new_rows
from bciexp.paradigms.screening import are_few, overruns_recording
from bciexp.progress import progress_bar

_log = logging.getLogger("bciexp")
_IMBALANCED_SHARE = 2 / 3  # if one of two classes has more of the trials, report the ROC AUC too


class _ChosenCues(NamedTuple):
    """A run with only the cues to label, and their ``indices`` among all of its cues."""

    run: Run
    recording: Recording
    indices: list[int]


def label_trials(
    model: Model,
    source: Input,
    calibration: Input | None = None,
    *,
    with_labels: bool = False,
    adapt: bool | None = None,
) -> pd.DataFrame:
    """Return a row for each cue whose class is one of the model's, or is unknown.

    Parameters
    ----------
    calibration : recordings on which the model is calibrated for each subject
    with_labels : whether the calibration uses the classes of those trials too
    adapt : whether the model adapts to the trials that it labels. With None, it does so if the
        model always adapts, or if the known labels show that the classes alternate.
    """
    if calibration is not None and not (model.fitted.adapts or with_labels):
        raise BciexpError(
            "this model adapts nothing, so it needs no --calibration. Leave it out, or add "
            "--with-labels"
        )
    # An unlabelled calibration pools all its trials. A model that adapts to each session must
    # therefore be calibrated, and applied, one session at a time.
    by_session = bool(calibration) and model.fitted.pipeline.adapts_by_session and not with_labels
    grouped = groupby(
        source.runs, lambda run: (source.person(run), run.session if by_session else None)
    )
    groups = [list(runs) for _, runs in grouped]
    tables = []
    with progress_bar("Predicting", len(groups)) as advance:
        for runs in groups:
            if tested := _read_cues(model, source, runs):
                calibrated = model
                if calibration is not None:
                    matching = _calibration_for(runs[0], source, calibration, by_session=by_session)
                    calibrated = _calibrated(model, matching, tested, with_labels=with_labels)
                tables.append(_labelled_table(calibrated, source, tested, adapt=adapt))
            advance()
    if not tables:
        raise DataError(f"{source.dataset.root} has no trial of {listing(model.classes)} to label")
    return pd.concat(tables, ignore_index=True)


def submission_table(models: Sequence[Model], sources: Sequence[Input]) -> pd.DataFrame:
    """Return the ``id,label`` table of the MTC-AIC3 competition, for both tasks' test trials."""
    names = sorted(source.dataset.name for source in sources)
    if names != ["mtc_aic3_mi", "mtc_aic3_ssvep"]:
        raise BciexpError(
            "--submission needs the competition's folder, a model of mtc_aic3_mi and one of "
            f"mtc_aic3_ssvep. These read it as {listing(names)}"
        )
    label_of_id: dict[str, str] = {}
    for model, source in zip(models, sources, strict=True):
        dataset = source.dataset
        assert isinstance(dataset, Competition)
        ids = dataset.test_ids()  # the ids of both tasks, so the same in each iteration
        # `listed` gives a run's trials in the competition's index, with their id and their split.
        if runs := [run for run in source.runs if dataset.listed(run)[0].part == "test"]:
            # Adapting needs a mix of classes, which every session of the competition has.
            table = label_trials(model, replace(source, runs=runs), adapt=True)
            # The competition spells "left_hand" as "Left".
            competition_labels = table["predicted"].str.removesuffix("_hand").str.title()
            label_of_id |= dict(zip(table["id"], competition_labels, strict=True))
    if missing := [number for number in ids if number not in label_of_id]:
        raise DataError(
            f"{dataset.root} lacks the sessions of the test ids {listing(missing, 4)}. "
            "Unpack the whole download"
        )
    return pd.DataFrame({"id": ids, "label": [label_of_id[number] for number in ids]})


def accuracy_line(table: pd.DataFrame) -> str:
    """Describe the accuracy in a `label_trials` table, separately for training trials."""
    labelled = table[table["label"] != ""]
    if labelled.empty:
        return ""
    if "in_training" not in labelled:  # the model stores no hashes of its training trials
        return f"Accuracy: {_accuracy_text(labelled)}. That is too high if they trained this model."
    lines = []
    new = labelled[~labelled["in_training"]]
    if len(new):
        lines.append(f"Accuracy: {_accuracy_text(new)}.")
    trained = labelled[labelled["in_training"]]
    if len(trained):
        accuracy = (trained["label"] == trained["predicted"]).mean()
        lines.append(
            f"Accuracy on the {counted(len(trained), 'trial')} that trained this model: "
            f"{accuracy:.3f}. That says nothing of new ones."
        )
    return "\n".join(lines)


def _accuracy_text(rows: pd.DataFrame) -> str:
    n_right = int(np.sum(rows["label"] == rows["predicted"]))
    majority_share = rows["label"].value_counts(normalize=True).max()
    text = (
        f"{n_right / len(rows):.3f}, {n_right} of the {counted(len(rows), 'trial')} whose class is "
        f"known. Always naming their commonest class scores {majority_share:.3f}"
    )
    scores = rows.filter(regex="^score_")
    has_rare_class = scores.shape[1] == 2 and _IMBALANCED_SHARE < majority_share < 1
    if not has_rare_class or scores.isna().any(axis=None):
        return text
    true_columns = scores.columns.get_indexer("score_" + rows["label"])
    auc = roc_auc(true_columns, scores.to_numpy())
    return f"{text}. As one class is rare, go by the ROC AUC: {auc:.3f}"


def _read_cues(model: Model, source: Input, runs: Sequence[Run]) -> list[_ChosenCues]:
    """Read runs, and keep those that have cues to label.

    If the windows of a few cues extend beyond the recording, those cues are dropped. If many do,
    they are kept, so that `_new_trials` later fails with a full error message.
    """
    chosen = []
    for run in runs:
        recording = source.read_and_log(run)
        indices = cues_for(model, recording)
        span = sample_range(model.window, recording.sfreq)
        n_samples = recording.signals.shape[-1]
        lost = [
            index for index in indices if overruns_recording(recording.cues[index], span, n_samples)
        ]
        if lost and are_few(len(lost), len(indices)):
            times = listing(f"{recording.cues[index] / recording.sfreq:g} s" for index in lost)
            _log.info(
                f"{run}: the window runs off the recording, so the cue at {times} gets no label"
            )
            indices = [index for index in indices if index not in lost]
        if indices:
            chosen.append(_ChosenCues(run, with_only_trials(recording, indices), indices))
    return chosen


def _calibration_for(tested: Run, source: Input, calibration: Input, *, by_session: bool) -> Input:
    """Keep the calibration runs of a tested run's subject, and of its session if there are any."""
    runs = [run for run in calibration.runs if run.subject == tested.subject]
    n_subjects = [len({run.subject for run in side.runs}) for side in (source, calibration)]
    if not runs and n_subjects == [1, 1]:  # assume that they are one person under two names
        runs = list(calibration.runs)
    if not runs:
        raise DataError(
            f"{calibration.dataset.root} has no calibration trials of subject {tested.subject}"
        )
    of_session = [run for run in runs if run.session == tested.session]
    return replace(calibration, runs=of_session if by_session and of_session else runs)


def _calibrated(
    model: Model, calibration: Input, tested: list[_ChosenCues], *, with_labels: bool
) -> Model:
    """Calibrate the model for the person whose ``tested`` runs it will label."""
    calibration_runs = _read_cues(model, calibration, calibration.runs)
    trials = _new_trials(model, calibration, calibration_runs)
    if not with_labels:
        return adapted_to(model, trials)
    tested_signals = {digest(chosen.recording.signals) for chosen in tested}
    for run, recording, _ in calibration_runs:
        if "" in recording.labels:
            raise DataError(f"{run} has calibration trials of no known class. Drop --with-labels")
        if digest(recording.signals) in tested_signals:
            raise DataError(
                f"{run} is in both --calibration and the input, so the model would be told the "
                "answers. Calibrate on other recordings"
            )
    return with_labels_learnt(model, trials.rows, trials.labels)


def _new_trials(model: Model, source: Input, chosen: list[_ChosenCues]) -> NewTrials:
    """Convert one person's runs to the model's channels and sampling rate."""
    if not chosen:
        raise DataError(f"{source.dataset.root} has no trial of {listing(model.classes)}")
    runs = []
    labels: list[str] = []
    for run, recording, indices in chosen:
        matched = matched_run(model, run, recording)
        # `recording.runs` gives each trial's run, if one file holds several runs.
        run_names: Sequence[int | str] = recording.runs or [run.run] * len(indices)
        trial_numbers = [cue_index + 1 for cue_index in indices]
        runs.append(matched._replace(session=run.session, runs=run_names, trials=trial_numbers))
        labels += recording.labels
    return NewTrials(new_rows(model, runs, chosen[0].run.subject, source.dataset.name), labels)


def _labelled_table(
    model: Model, source: Input, tested: list[_ChosenCues], *, adapt: bool | None
) -> pd.DataFrame:
    """Label one person's trials, and return their rows of the table."""
    prediction = predict_trials(model, _new_trials(model, source, tested), adapt=adapt)
    table = pd.DataFrame([row for chosen in tested for row in _trial_rows(source, chosen)])
    table["predicted"] = np.array(model.classes)[prediction.predicted]
    for column, name in enumerate(model.classes):
        table[f"score_{name}"] = prediction.scores[:, column]
    table["simulated"] = source.dataset.simulated or model.record.simulated
    if (hashes := model.record.training_marks) is not None:
        by_run = [were_trained_on(chosen.recording, model.channels, hashes) for chosen in tested]
        table["in_training"] = np.concatenate(by_run)
    return table


def _trial_rows(source: Input, chosen: _ChosenCues) -> list[dict[str, Any]]:
    """Return a table row for each trial, with its origin and its true class."""
    run, recording, indices = chosen
    rows = []
    for index, cue_index in enumerate(indices):
        row: dict[str, Any] = {
            "subject": run.subject,
            "session": run.session,
            "run": recording.runs[index] if recording.runs else run.run,
            "trial": cue_index + 1,
        }
        if isinstance(source.dataset, Competition) and recording.parts:  # in an official split
            row["id"] = source.dataset.listed(run)[cue_index].id
        row["cue_s"] = recording.cues[index] / recording.sfreq
        row["label"] = recording.labels[index]
        rows.append(row)
    return rows
