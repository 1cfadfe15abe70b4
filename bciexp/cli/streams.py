"""``bciexp replay`` and ``bciexp live``."""

import math
import re
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import bciexp.cli.options as options
from bciexp.cli.printing import say
from bciexp.errors import BciexpError, SettingError, listing
from bciexp.outputs import REPLAY

if TYPE_CHECKING:
    from bciexp.models.model import Model
    from bciexp.online.options import Replay
    from bciexp.online.rule import Rule
    from bciexp.online.scorer import Streamable
    from bciexp.online.stream import Decision

_AS_FITTED = " [default: the model's]"


def _seconds(text: str) -> Any:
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
        given = settings or []
        return _play(to_lsl, model if source else None, source or model, speed, network, given)
    if source is None or out is None or speed != 1 or network:
        raise BciexpError(
            "use `bciexp replay MODEL INPUT --out DIR`, or `bciexp replay INPUT --to-lsl NAME`"
        )
    if (out / "about.json").exists():
        raise BciexpError(f"{out} holds the results of an experiment. Choose another --out")
    changes = {"every": every, "cued": cued, "threshold": threshold, "gather": gather}
    changes |= {"dwell": dwell, "refractory": refractory, "task": task}
    return _replay(model, source, out, changes, options.listed(events), device, settings or [])


def _replay(
    path: Path,
    source: Path,
    out: Path,
    changes: dict[str, Any],
    events: list[str],
    device: str,
    settings: list[str],
) -> None:
    from bciexp.config.source import dataset_settings
    from bciexp.engine.pool import one_thread
    from bciexp.models.inputs import open_input
    from bciexp.models.model import load_model
    from bciexp.models.replaying import replay_input
    from bciexp.models.streaming import stored_values
    from bciexp.report.replay import LEGEND
    from bciexp.report.replay_report import FILES, ReplayReport
    from bciexp.report.terminal import new_console, table_of

    REPLAY.check_folder(out, FILES, [path, source])
    model, given = load_model(path, device=device), dataset_settings(settings)
    _, section, rule = _stream_settings(model, changes, events)
    with given.locating(), one_thread():
        opened = open_input(model, source, given.values, events, None, needs_cues=rule.cued)
        replayed, trained_on = replay_input(model, opened, section, rule)
    warnings = [
        f"{listing(trained_on, 3)} trained this model, so these scores say nothing of new runs"
    ]
    simulated = opened.dataset.simulated or model.about["simulated"]
    name = model._decoder.fitted.pipeline.name
    report = ReplayReport(
        name, replayed, stored_values(section, rule), simulated, warnings if trained_on else []
    )
    REPLAY.write_folder(out, report.files())
    say(f"{name}{' (SIMULATED DATA)' if simulated else ''}: {report.description}\n")
    if report.rows:
        new_console().print(table_of(report.rows, 1))
        say(f"\n{LEGEND}\n")
    say("\n".join([*report.paragraphs, *(f"{text}." for text in report.warnings)]))
    say(f"Wrote decisions.csv, replay.csv and replay.html to {out}.")


def _play(
    name: str, model: Path | None, source: Path, speed: float, network: bool, settings: list[str]
) -> None:
    from bciexp.config.source import dataset_settings
    from bciexp.models.inputs import input_without_model, open_input
    from bciexp.models.model import load_model
    from bciexp.models.replaying import read_continuous_run
    from bciexp.online.lsl import configure
    from bciexp.online.player import play

    if not 1 <= speed < math.inf or not name.strip():
        raise BciexpError("--to-lsl needs a name for the stream, and --speed must be 1 or more")
    given = dataset_settings(settings)
    with given.locating():
        if model is None:
            opened = input_without_model(source, given.values)
        else:
            opened = open_input(load_model(model), source, given.values, [], None, needs_cues=False)
        say(configure(network))
        seconds = play(
            name, ((run, read_continuous_run(opened, run)) for run in opened.runs), speed
        )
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
    from bciexp.data.units import unit_named
    from bciexp.engine.pool import one_thread
    from bciexp.engine.signals import stop_requests
    from bciexp.models.inputs import cue_codes
    from bciexp.models.model import load_model
    from bciexp.online.live import Live, LiveSettings, Publisher
    from bciexp.online.lsl import configure
    from bciexp.online.recorder import Recorder
    from bciexp.report.replay import rule_text, threshold_meaning

    if unit is not None and unit_named(unit) is None:
        raise BciexpError(f"--unit must be nV, uV, mV or V, not {unit!r}")
    if not (gap > 0 and (wait is None or wait > 0)):
        raise BciexpError("--gap and --wait must be seconds above 0")
    loaded, codes = load_model(model, device=device), options.listed(events)
    changes = {"every": every, "cued": cued, "threshold": threshold, "gather": gather}
    changes |= {"dwell": dwell, "refractory": refractory}
    decoder, _, rule = _stream_settings(loaded, changes, codes)
    if rule.cued and not markers:
        raise BciexpError("this model decides after each cue. Name their stream with --markers")
    source = LiveSettings(
        name=stream,
        channels=options.listed(channels) or None,
        unit=unit_named(unit),
        markers=markers,
        cues=codes or cue_codes(loaded),
        gap_s=gap,
        wait_s=wait or math.inf,
    )
    view = DecisionView(loaded.classes)
    with ExitStack() as stack, stop_requests() as stops:
        recorder = stack.enter_context(closing(Recorder(record))) if record else None
        reach = configure(network)
        publisher = Publisher(publish, loaded.classes)
        say(f"{loaded}, with {rule_text(vars(rule))}. {threshold_meaning(vars(rule))}")
        say(f"Publishing {' and '.join(publisher.names)}. {reach} Ctrl-C ends.")

        def decided(decision: "Decision") -> None:
            publisher(decision)
            view.show(decision)

        with one_thread(), view:
            Live(decoder, rule, source, recorder).run(decided, stops)
    say(view.summary())
    if recorder and not recorder.is_empty:
        say(
            f"Recorded {record}. `bciexp replay` with the same model and flags repeats the session."
        )


def _stream_settings(
    model: "Model", changes: dict[str, Any], events: list[str]
) -> tuple["Streamable", "Replay", "Rule"]:
    """As `stream_settings`, with errors that name the flags."""
    from bciexp.models.streaming import stream_settings, streamable

    decoder = streamable(model._decoder)
    try:
        section, rule = stream_settings(model._decoder, model.about, changes)
    except SettingError as error:
        problem = error.problems[0]
        number_only = re.sub(r"(,| or) ('auto'|a search)", "", problem.message)
        raise BciexpError(f"--{problem.place[0]} {number_only}") from None
    if events and not rule.cued:
        raise BciexpError(
            "--events names the cues to decide after, so it needs --cued. To say which events are "
            "which class, use --set events={T1: left_hand}"
        )
    return decoder, section, rule
