"""The commands ``bciexp replay`` and ``bciexp live``: their flags, and what they print."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bciexp.cli.options as options
from bciexp.cli.printing import say
from bciexp.errors import BciexpError, SettingError
from bciexp.outputs import REPLAY

if TYPE_CHECKING:
    from bciexp.models.model import Model
    from bciexp.online.rule import Replay, Rule
    from bciexp.report.replay_report import ReplayReport

_AS_FITTED = " [default: the model's]"


def _seconds(text: str) -> Any:
    """Make a flag in seconds that overrides one of the model's settings."""
    return Option(metavar="SECONDS", help=text + _AS_FITTED)


CausalModel = Annotated[Path, Argument(help="A causal model from `bciexp fit`.", metavar="MODEL")]
Every = Annotated[float | None, _seconds("From one decision to the next.")]
Cued = Annotated[
    bool | None, Option("--cued/--self-paced", help="Decide only after each cue." + _AS_FITTED)
]
Threshold = Annotated[
    float | None, Option(metavar="SHARE", help="The evidence that a command needs." + _AS_FITTED)
]
Gather = Annotated[float | None, _seconds("Gather evidence over so long.")]
Dwell = Annotated[float | None, _seconds("Above the threshold before a command.")]
Refractory = Annotated[float | None, _seconds("After a command without another.")]
Events = Annotated[
    str | None, Option(metavar="CODES", help="If cued, the events that are cues, such as T1,T2.")
]
Network = Annotated[
    bool, Option("--network", help="Open LSL to the local network. It has no authentication.")
]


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
    task: Annotated[float | None, _seconds("How long a task lasts.")] = None,
    events: Events = None,
    to_lsl: Annotated[
        str | None,
        Option(metavar="NAME", help="Play INPUT as an LSL stream instead. It needs no MODEL."),
    ] = None,
    speed: Annotated[float, Option(metavar="TIMES", help="With --to-lsl, how fast.")] = 1.0,
    network: Network = False,
    device: options.Device = "cpu",
    settings: options.ReaderSettings = None,
) -> None:
    """Play recordings through a causal model as a stream, or as an LSL stream."""
    if to_lsl is not None:
        if out:
            raise BciexpError("--to-lsl decodes nothing, so it has no --out. Use `bciexp live`")
        # Here MODEL may be left out, and then the first argument is the input.
        model_path, source = (model, source) if source else (None, model)
        _play_to_lsl(to_lsl, source, model_path, settings or [], speed=speed, network=network)
        return
    if source is None or out is None or speed != 1 or network:
        raise BciexpError(
            "use `bciexp replay MODEL INPUT --out DIR`, or `bciexp replay INPUT --to-lsl NAME`"
        )
    if (out / "about.json").exists():
        raise BciexpError(f"{out} holds the results of an experiment. Choose another --out")

    from bciexp.config.experiment_file import dataset_settings
    from bciexp.engine.worker import one_thread
    from bciexp.models.inputs import open_input
    from bciexp.models.model import load_model, stored_values
    from bciexp.models.replaying import replay_input
    from bciexp.report.replay_report import FILES, ReplayReport

    REPLAY.check_folder(out, FILES, [model, source])
    loaded = load_model(model, device=device)
    reading = dataset_settings(settings or [])
    codes = options.listed(events)
    section, rule = _stream_settings(
        loaded,
        codes,
        every=every,
        cued=cued,
        threshold=threshold,
        gather=gather,
        dwell=dwell,
        refractory=refractory,
        task=task,
    )
    with reading.locating(), one_thread():
        opened = open_input(loaded, source, reading.values, events=codes, needs_cues=rule.cued)
        replayed, findings = replay_input(loaded, opened, section, rule)
    report = ReplayReport(
        name=loaded.fitted.pipeline.name,
        replayed=replayed,
        settings=stored_values(section, rule),
        simulated=opened.dataset.simulated or loaded.record.simulated,
        warnings=list(map(str, findings)),
    )
    REPLAY.write_folder(out, report.files())
    _print_report(report)
    say(f"Wrote decisions.csv, replay.csv and replay.html to {out}.")


def _print_report(report: "ReplayReport") -> None:
    from bciexp.report.replay_report import STREAM_LEGEND
    from bciexp.report.terminal import new_console, table_of

    say(f"{report.name}{' (SIMULATED DATA)' if report.simulated else ''}: {report.description}\n")
    if report.rows:
        new_console().print(table_of(report.rows, 1))
        say(f"\n{STREAM_LEGEND}\n")
    say("\n".join([*report.paragraphs, *(f"{text}." for text in report.warnings)]))


def _play_to_lsl(
    name: str, source: Path, model: Path | None, settings: list[str], *, speed: float, network: bool
) -> None:
    """Send recordings as an LSL stream. A model only lends the settings to read them with."""
    from bciexp.config.experiment_file import dataset_settings
    from bciexp.models.inputs import input_without_model, open_input
    from bciexp.models.model import load_model
    from bciexp.models.replaying import read_continuous_run
    from bciexp.online.lsl import configure, play

    if not 1 <= speed < math.inf or not name.strip():
        raise BciexpError("--to-lsl needs a name for the stream, and --speed must be 1 or more")
    reading = dataset_settings(settings)
    with reading.locating():
        if model is None:
            opened = input_without_model(source, reading.values)
        else:
            opened = open_input(load_model(model), source, reading.values, needs_cues=False)
        say(configure(network=network))
        recordings = ((run, read_continuous_run(opened, run)) for run in opened.runs)
        seconds = play(name, recordings, speed)
    say(f"Played {seconds:.0f} s{' of SIMULATED DATA' if opened.dataset.simulated else ''}.")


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
) -> None:
    """Decode an LSL stream of this machine, and publish the decisions."""
    from bciexp.cli.decision_view import DecisionView
    from bciexp.data.recording import unit_named
    from bciexp.engine.signals import stop_requests
    from bciexp.engine.worker import one_thread
    from bciexp.models.inputs import cue_codes
    from bciexp.models.model import load_model
    from bciexp.online.live import LiveSettings, open_live
    from bciexp.report.replay_report import rule_text, threshold_meaning

    if unit is not None and unit_named(unit) is None:
        raise BciexpError(f"--unit must be nV, uV, mV or V, not {unit!r}")
    if not (gap > 0 and (wait is None or wait > 0)):
        raise BciexpError("--gap and --wait must be seconds above 0")
    loaded = load_model(model, device=device)
    codes = options.listed(events)
    _, rule = _stream_settings(
        loaded,
        codes,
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
        cues=codes or cue_codes(loaded),
        gap_s=gap,
        wait_s=wait or math.inf,
        publish=publish,
        record=record,
        network=network,
    )
    view = DecisionView(loaded.classes)
    with stop_requests() as stops, open_live(loaded, rule, settings) as session:
        say(f"{loaded}, with {rule_text(vars(rule))}. {threshold_meaning(vars(rule))}")
        say(f"Publishing {' and '.join(session.published)}. {session.reach} Ctrl-C ends.")
        with one_thread(), view:
            session.run(view.show, stops)
    say(view.summary())
    if record and record.exists():  # a recording without a sample is removed
        say(
            f"Recorded {record}. `bciexp replay` with the same model and flags repeats the session."
        )


def _stream_settings(model: "Model", events: list[str], **flags: Any) -> tuple["Replay", "Rule"]:
    """Apply the flags to a model's stream settings, with errors that name the flag at fault."""
    from bciexp.models.model import stream_settings

    try:
        section, rule = stream_settings(model, **flags)
    except SettingError as error:
        problem = error.problems[0]
        # An experiment file may have more than a number here, but a flag may not.
        message = re.sub(r"(,| or) ('auto'|a search)", "", problem.message)
        raise BciexpError(f"--{problem.place[0]} {message}") from None
    if events and not rule.cued:
        raise BciexpError(
            "--events names the cues to decide after, so it needs --cued. To say which events are "
            "which class, use --set events={T1: left_hand}"
        )
    return section, rule
