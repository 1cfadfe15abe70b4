"""The commands ``bciexp replay`` and ``bciexp live``: their flags, and what they print.

Both classify successive windows of a signal, and each result is a *decision*. The class
probabilities of recent windows are pooled into the *evidence*. A `Rule` issues a *command* when a
class's evidence passes a threshold. Slow imports are inside the functions, for a quick ``--help``.
"""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bciexp.cli.options as options
from bciexp.cli.printing import say
from bciexp.code_files import pointing_at_code
from bciexp.errors import BciexpError, SettingError
from bciexp.outputs import REPLAY as REPLAY_OUTPUT

if TYPE_CHECKING:
    from bciexp.models.model import Model
    from bciexp.online.rule import Replay, Rule
    from bciexp.report.replay_report import ReplayReport

_MODEL_DEFAULT = " [default: the model's]"


def _seconds_option(text: str) -> Any:
    """Make a flag in seconds that overrides one of the model's settings."""
    return Option(metavar="SECONDS", help=text + _MODEL_DEFAULT)


CausalModel = Annotated[Path, Argument(help="A causal model from `bciexp fit`.", metavar="MODEL")]
Every = Annotated[float | None, _seconds_option("From one decision to the next.")]
Cued = Annotated[
    bool | None, Option("--cued/--self-paced", help="Decide only after each cue." + _MODEL_DEFAULT)
]
Threshold = Annotated[
    float | None,
    Option(metavar="SHARE", help="The evidence that a command needs." + _MODEL_DEFAULT),
]
Gather = Annotated[float | None, _seconds_option("Gather evidence over so long.")]
Dwell = Annotated[float | None, _seconds_option("Above the threshold before a command.")]
Refractory = Annotated[float | None, _seconds_option("After a command without another.")]
Events = Annotated[
    str | None, Option(metavar="CODES", help="If cued, the events that are cues, such as T1,T2.")
]
Network = Annotated[
    bool, Option("--network", help="Open LSL to the local network. It has no authentication.")
]


@pointing_at_code()
def replay(
    model: CausalModel,
    source: Annotated[
        Path | None, Argument(help="A recording, or a dataset's folder.", metavar="INPUT")
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to write.")] = None,
    every: Every = None,
    cued: Cued = None,
    threshold: Threshold = None,
    gather: Gather = None,
    dwell: Dwell = None,
    refractory: Refractory = None,
    task: Annotated[float | None, _seconds_option("How long a task lasts.")] = None,
    events: Events = None,
    to_lsl: Annotated[
        str | None,
        Option(metavar="NAME", help="Play INPUT as an LSL stream instead. It needs no MODEL."),
    ] = None,
    speed: Annotated[float, Option(metavar="TIMES", help="With --to-lsl, how fast.")] = 1.0,
    network: Network = False,
    device: options.Device = "cpu",
    settings: options.ReaderSettings = None,
    code: options.Code = None,
) -> None:
    """Play recordings through a causal model as a stream, or as an LSL stream."""
    if to_lsl is not None:
        if out:
            raise BciexpError("--to-lsl decodes nothing, so it has no --out. Use `bciexp live`")
        # With --to-lsl, MODEL is optional. A single argument is then INPUT, but arrives as `model`.
        model_path, source = (model, source) if source else (None, model)
        _play_to_lsl(
            to_lsl, source, model_path, settings or [], code or [], speed=speed, network=network
        )
        return
    has_lsl_only_flags = speed != 1 or network
    if source is None or out is None or has_lsl_only_flags:
        raise BciexpError(
            "use `bciexp replay MODEL INPUT --out DIR`, or `bciexp replay INPUT --to-lsl NAME`"
        )
    if (out / "about.json").exists():  # written by `bciexp run` and `bciexp tune`
        raise BciexpError(f"{out} holds the results of an experiment. Choose another --out")

    from bciexp.config.experiment_file import dataset_settings
    from bciexp.engine.pool import one_thread
    from bciexp.models.inputs import open_input
    from bciexp.models.model import load_model, stored_values
    from bciexp.models.replaying import replay_input
    from bciexp.report.replay_report import FILES, ReplayReport

    REPLAY_OUTPUT.check_folder(out, FILES, inputs=[model, source])
    loaded_model = load_model(model, own=code or (), device=device)
    reader_settings = dataset_settings(settings or [])
    cue_events = options.listed(events)
    replay_settings, rule = _stream_settings(
        loaded_model,
        cue_events,
        every=every,
        cued=cued,
        threshold=threshold,
        gather=gather,
        dwell=dwell,
        refractory=refractory,
        task=task,
    )
    with reader_settings.locating(), one_thread():  # an error names the --set flag at fault
        opened_input = open_input(
            loaded_model, source, reader_settings.values, events=cue_events, needs_cues=rule.cued
        )
        replayed, findings = replay_input(loaded_model, opened_input, replay_settings, rule)
    report = ReplayReport(
        name=loaded_model.fitted.pipeline.name,
        replayed=replayed,
        settings=stored_values(replay_settings, rule),
        simulated=opened_input.dataset.simulated or loaded_model.record.simulated,
        warnings=list(map(str, findings)),
    )
    REPLAY_OUTPUT.write_folder(out, report.files())
    _print_report(report)
    say(f"Wrote decisions.csv, replay.csv and replay.html to {out}.")


def _print_report(report: "ReplayReport") -> None:
    from bciexp.report.replay_report import STREAM_LEGEND
    from bciexp.report.terminal import new_console, table_of

    say(f"{report.name}{' (SIMULATED DATA)' if report.simulated else ''}: {report.description}\n")
    if report.rows:
        new_console().print(table_of(report.rows, n_text_columns=1))
        say(f"\n{STREAM_LEGEND}\n")
    say("\n".join([*report.paragraphs, *(f"{text}." for text in report.warnings)]))


def _play_to_lsl(
    stream_name: str,
    source: Path,
    model_path: Path | None,
    set_flags: list[str],
    code: list[Path],
    *,
    speed: float,
    network: bool,
) -> None:
    """Send recordings as an LSL stream. A model, if given, only says how to read them."""
    from bciexp.config.experiment_file import dataset_settings
    from bciexp.models.inputs import input_without_model, open_input
    from bciexp.models.model import load_model
    from bciexp.models.replaying import read_continuous_run
    from bciexp.online.lsl import configure, play

    if not 1 <= speed < math.inf or not stream_name.strip():
        raise BciexpError("--to-lsl needs a name for the stream, and --speed must be 1 or more")
    reader_settings = dataset_settings(set_flags)
    with reader_settings.locating():
        if model_path is None:
            opened_input = input_without_model(source, reader_settings.values)
        else:
            opened_input = open_input(
                load_model(model_path, own=code), source, reader_settings.values, needs_cues=False
            )
        say(configure(network=network))  # sets LSL up, and says which machines can see the stream
        recordings = ((run, read_continuous_run(opened_input, run)) for run in opened_input.runs)
        played_s = play(stream_name, recordings, speed)
    say(f"Played {played_s:.0f} s{' of SIMULATED DATA' if opened_input.dataset.simulated else ''}.")


@pointing_at_code()
def live(
    model: CausalModel,
    stream: Annotated[str, Option(metavar="NAME", help="The LSL stream of the EEG.")],
    markers: Annotated[
        str | None, Option(metavar="NAME", help="An LSL stream of cues, to decide after or record.")
    ] = None,
    publish: Annotated[
        str, Option(metavar="NAME", help="Send NAME-decisions and NAME-commands.")
    ] = "bciexp",
    record: Annotated[
        Path | None, Option(metavar="FILE.xdf", help="Keep what comes, for `bciexp replay`.")
    ] = None,
    channels: Annotated[
        str | None, Option(metavar="NAMES", help="The stream's channels in order, such as C3,C4.")
    ] = None,
    unit: Annotated[
        str | None, Option("--unit", metavar="UNIT", help="Of its numbers: uV, mV or V.")
    ] = None,
    gap: Annotated[
        float, Option(metavar="SECONDS", help="The longest jump of timestamps that is only jitter.")
    ] = 0.2,
    wait: Annotated[
        float | None, Option(metavar="SECONDS", help="End after so long without a sample.")
    ] = None,
    every: Every = None,
    cued: Cued = None,
    threshold: Threshold = None,
    gather: Gather = None,
    dwell: Dwell = None,
    refractory: Refractory = None,
    events: Events = None,
    network: Network = False,
    device: options.Device = "cpu",
    code: options.Code = None,
) -> None:
    """Decode an LSL stream of this machine, and publish the decisions."""
    from bciexp.cli.decision_view import DecisionView
    from bciexp.data.recording import unit_named
    from bciexp.engine.pool import one_thread
    from bciexp.engine.signals import stop_requests
    from bciexp.models.inputs import cue_codes
    from bciexp.models.model import load_model
    from bciexp.online.live import LiveSettings, open_live
    from bciexp.report.replay_report import rule_text, threshold_meaning

    if unit is not None and unit_named(unit) is None:
        raise BciexpError(f"--unit must be nV, uV, mV or V, not {unit!r}")
    if not (gap > 0 and (wait is None or wait > 0)):
        raise BciexpError("--gap and --wait must be seconds above 0")
    loaded_model = load_model(model, own=code or (), device=device)
    cue_events = options.listed(events)
    _, rule = _stream_settings(
        loaded_model,
        cue_events,
        every=every,
        cued=cued,
        threshold=threshold,
        gather=gather,
        dwell=dwell,
        refractory=refractory,
    )
    settings = LiveSettings(
        name=stream,
        channels=options.listed(channels) or None,
        unit=unit_named(unit),
        markers=markers,
        event_column=loaded_model.record.experiment.tested_dataset.settings.get("event_column"),
        cues=cue_events or cue_codes(loaded_model),
        gap_s=gap,
        wait_s=wait or math.inf,
        publish=publish,
        record=record,
        network=network,
    )
    view = DecisionView(loaded_model.classes)
    with stop_requests() as stop_signals, open_live(loaded_model, rule, settings) as session:
        say(f"{loaded_model}, with {rule_text(vars(rule))}. {threshold_meaning(vars(rule))}")
        # `reach` is a sentence that says whether other machines can find the streams.
        say(f"Publishing {' and '.join(session.published)}. {session.reach} Ctrl-C ends.")
        with one_thread(), view:
            session.run(view.show, stop_signals)  # until Ctrl-C adds a signal to that list
    say(view.summary())
    if record and record.exists():  # a recording without a sample is removed
        say(
            f"Recorded {record}. `bciexp replay` with the same model and flags repeats the session."
        )


def _stream_settings(model: "Model", events: list[str], **flags: Any) -> tuple["Replay", "Rule"]:
    """Apply the flags to a model's stream settings, with errors that name the flag at fault."""
    from bciexp.models.model import stream_settings

    try:
        replay_settings, rule = stream_settings(model, **flags)
    except SettingError as error:
        problem = error.problems[0]
        # Cut "or 'auto'" and "or a search" from the message: only experiment files accept those.
        message = re.sub(r"(,| or) ('auto'|a search)", "", problem.message)
        flag = problem.place[0]  # the setting's name, which is also the flag's
        raise BciexpError(f"--{flag} {message}") from None
    if events and not rule.cued:
        raise BciexpError(
            "--events names the cues to decide after, so it needs --cued. To say which events are "
            "which class, use --set events={T1: left_hand}"
        )
    return replay_settings, rule
