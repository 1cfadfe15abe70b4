"""Playing recordings through a saved model."""

import logging
from collections.abc import Mapping, Sequence
from itertools import groupby

from bciexp.data.recording import Recording, Run
from bciexp.datasets.user_files import Files
from bciexp.errors import DataError, listing
from bciexp.models.inputs import Input
from bciexp.models.model import Model
from bciexp.models.streaming import streamable
from bciexp.online.matching import matched_channels, require_rate
from bciexp.online.options import Replay
from bciexp.online.replayed import Replayed, ReplayedRun, played
from bciexp.online.rule import Rule
from bciexp.online.scorer import Scorer
from bciexp.online.truth import command_codes, truth_of
from bciexp.progress import progress_bar

_log = logging.getLogger("bciexp")


def replay_input(
    model: Model, source: Input, replay: Replay, rule: Rule
) -> tuple[Replayed, list[Run]]:
    """Play each subject's runs in their order. Also returns those that trained the model."""
    decoder, replayed, trained_on = streamable(model._decoder), [], []
    commands = command_codes(model.classes, model.classes, rule.idle)
    dataset = source.dataset  # files that have no events have no classes either
    classes = [*(dataset.events or {}).values()] if isinstance(dataset, Files) else dataset.classes
    with progress_bar("Replaying", len(source.runs)) as advance:
        for (subject, _), runs in groupby(source.runs, source.person):
            scorer = Scorer(decoder, rule, subject, dataset.name)
            for run in runs:
                recording = read_continuous_run(source, run)
                replayed.append(
                    _replayed_run(model, scorer, run, recording, replay, commands, classes)
                )
                if any(model._in_training(recording)):
                    trained_on.append(run)
                advance()
    if not any(len(run.trace) for run in replayed):
        what = "no cue with a whole window" if rule.cued else "no unbroken stretch that long"
        raise DataError(
            f"the model's window is {model.window[0]:g} to {model.window[1]:g} s, and "
            f"{listing(source.runs, 3) or source.dataset.root} has {what}. Give it more"
        )
    used, window_s = tuple(commands.values()), model.window[1] - model.window[0]
    return Replayed(model.classes, used, window_s, rule, replayed), trained_on


def read_continuous_run(source: Input, run: Run) -> Recording:
    if (recording := source.read_aloud(run)).signals.ndim != 2:
        raise DataError(
            f"{run} holds cut trials, and a stream needs a continuous recording. Label them with "
            "`bciexp predict`"
        )
    if breaks := recording.reading.breaks:
        places = (f"{gap.what} at {gap.sample / recording.sfreq:.1f} s" for gap in breaks)
        _log.info(f"{run}: no window is decided on across {listing(places, 3)}")
    return recording


def _replayed_run(
    model: Model,
    scorer: Scorer,
    run: Run,
    recording: Recording,
    replay: Replay,
    commands: Mapping[str, int],
    classes: Sequence[str],
) -> ReplayedRun:
    decoder, sfreq = model._decoder, recording.sfreq
    places = matched_channels(run, model.channels, recording.channels)
    require_rate(run, sfreq, decoder.fitted.pipeline, decoder.layout)
    scorer.begin_run(sfreq, run.session, run.run)
    if replay.cued:
        pairs = zip(recording.cues, recording.labels, strict=True)
        scorer.mark(cue for cue, label in pairs if label in ("", *model.classes))
    try:
        trace = played(scorer, recording, places, range(recording.signals.shape[1]))
    except DataError as error:
        raise DataError(f"{run}: {error}") from None
    for fault in scorer.faults:
        _log.warning(f"{run}: there is no command where {fault}")
    if warning := scorer.flat_warning():
        _log.warning(f"{run}: {warning}")
    truth = None
    if any(label in model.classes for label in recording.labels):
        events = recording.cues, recording.labels, recording.periods
        truth = truth_of(*events, sfreq, commands, replay, classes)
    return ReplayedRun(run.subject, run.session, run.run, trace, truth)
