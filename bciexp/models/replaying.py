"""`bciexp replay`: decoding a user's recordings with a saved model, as if they were a live stream.

Each run gives a `Trace` (the scores of its windows) and a `Truth` (what the person was to do).
"""

import logging
from collections.abc import Mapping, Sequence
from itertools import groupby

from bciexp.data.recording import Recording, Run
from bciexp.datasets.user_files import Files
from bciexp.errors import DataError, listing
from bciexp.findings import Finding
from bciexp.models.inputs import Input, cues_for
from bciexp.models.model import Model
from bciexp.models.training_sets import were_trained_on
from bciexp.online.commands import Trace
from bciexp.online.decoder import require_rate
from bciexp.online.replay import (
    Replayed,
    ReplayedRun,
    Truth,
    command_codes,
    replay_recording,
    truth_of,
)
from bciexp.online.rule import Replay, Rule
from bciexp.online.stream import Stream
from bciexp.progress import progress_bar

_log = logging.getLogger("bciexp")


def replay_input(
    model: Model, source: Input, replay: Replay, rule: Rule
) -> tuple[Replayed, list[Finding]]:
    """Play each person's runs in order, carrying the adaptation from one run to the next.

    ``replay`` has all the settings of the stream, and ``rule`` those that make its commands.
    """
    commands = command_codes(model.classes, trained=model.classes, idle=rule.idle)
    replayed_runs = []
    runs_seen_in_training = []
    with progress_bar("Replaying", len(source.runs)) as advance:
        for _, runs in groupby(source.runs, source.person):
            stream = None
            for run in runs:
                recording = read_continuous_run(source, run)
                require_rate(run, recording.sfreq, model)
                stream = Stream(
                    model,
                    rule,
                    sfreq=recording.sfreq,
                    channels=recording.channels,
                    run=run,
                    dataset=source.dataset.name,
                    name=run,
                    previous=stream,
                )
                cues = [recording.cues[index] for index in cues_for(model, recording)]
                trace = _play(stream, run, recording, cues if rule.cued else [])
                truth = _truth(model, source, recording, commands, replay)
                replayed_runs.append(ReplayedRun(run.subject, run.session, run.run, trace, truth))
                if any(were_trained_on(recording, model.channels, model.record.training_marks)):
                    runs_seen_in_training.append(run)
                advance()

    start_s, end_s = model.window
    if not any(len(run.trace) for run in replayed_runs):
        lacking = "no cue with a whole window" if rule.cued else "no unbroken stretch that long"
        raise DataError(
            f"the model's window is {start_s:g} to {end_s:g} s, and "
            f"{listing(source.runs, 3) or source.dataset.root} has {lacking}. Give it more"
        )
    findings = []
    if runs_seen_in_training:
        cause = f"{listing(runs_seen_in_training, 3)} trained this model"
        findings.append(Finding("trained_on", f"{cause}, so these scores say nothing of new runs"))
    window_s = end_s - start_s
    replayed = Replayed(model.classes, tuple(commands.values()), window_s, rule, replayed_runs)
    return replayed, findings


def read_continuous_run(source: Input, run: Run) -> Recording:
    """Read a run for a stream. Refuse epoched data, and log any gaps."""
    recording = source.read_and_log(run)
    if recording.signals.ndim != 2:
        raise DataError(
            f"{run} holds cut trials, and a stream needs a continuous recording. Label them with "
            "`bciexp predict`"
        )
    if gaps := recording.reading.breaks:
        places = (f"{gap.description} at {gap.sample / recording.sfreq:.1f} s" for gap in gaps)
        _log.info(f"{run}: no window is decided on across {listing(places, 3)}")
    return recording


def _play(stream: Stream, run: Run, recording: Recording, cues: Sequence[int]) -> Trace:
    """Push a whole recording through its stream, and warn of the faults of its signal."""
    try:
        trace = replay_recording(stream, recording, range(recording.signals.shape[1]), cues)
    except DataError as error:
        raise DataError(f"{run}: {error}") from None
    for fault in stream.faults:
        _log.warning(f"{run}: there is no command where {fault}")
    if warning := stream.flat_warning():
        _log.warning(f"{run}: {warning}")
    return trace


def _truth(
    model: Model, source: Input, recording: Recording, commands: Mapping[str, int], replay: Replay
) -> Truth | None:
    """Work out what the person was asked to do. Return None if no event is of a model's class."""
    if not any(label in model.classes for label in recording.labels):
        return None
    dataset = source.dataset
    # `Files.classes` raises if the files have no events, so use the `events` setting there.
    classes = (
        [*(dataset.given.events or {}).values()] if isinstance(dataset, Files) else dataset.classes
    )
    return truth_of(
        recording.cues,
        recording.labels,
        recording.periods,
        sfreq=recording.sfreq,
        commands=commands,
        replay=replay,
        classes=classes,
    )
