"""The entry point of the command line, which registers the commands and sets the exit status.

Commands import what they need when they run, so that ``--help`` answers at once.
"""

import atexit
import gc
import logging
import signal
import sys
from contextlib import suppress
from types import FrameType

import typer

from bciexp.cli import (
    authoring,
    cache,
    compare,
    datasets,
    experiments,
    models,
    stored_runs,
    streams,
)
from bciexp.cli.printing import say
from bciexp.errors import BciexpError, SettingError, WorkerDied
from bciexp.outputs import NotWritten
from bciexp.version import __version__

app = typer.Typer(
    help="EEG brain-computer-interface experiments: every pipeline on the same splits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(authoring.init)
app.command()(experiments.inspect)
app.command()(experiments.run)
app.command()(experiments.tune)
app.command()(stored_runs.ui)
app.command()(stored_runs.report)
app.command()(compare.compare)
app.command()(models.fit)
app.command()(models.predict)
app.command()(streams.replay)
app.command()(streams.live)
app.command()(authoring.pipelines)
app.command()(authoring.schema)
app.command()(stored_runs.sync)
app.add_typer(datasets.app, name="datasets")
app.add_typer(cache.app, name="cache")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bciexp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass  # exists only to declare the options that come before a command


class _MessageHandler(logging.Handler):
    """Prints log records to ``sys.stderr``, looked up each time, as a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.INFO: "", logging.WARNING: "warning: "}.get(record.levelno, "error: ")
        with suppress(OSError):  # the terminal may have been closed
            say(prefix + record.getMessage(), sys.stderr)


def _terminate(signal_number: int, _: FrameType | None) -> None:
    """Turn a signal into SystemExit, so that ``finally`` blocks stop workers and servers."""
    sys.exit(128 + signal_number)  # the shell's convention for death by a signal


def main() -> None:
    """Run the command line.

    The exit status is 0 when done, 1 when work failed or was not saved, and 2 for bad input.
    """
    log = logging.getLogger("bciexp")
    log.handlers, log.propagate = [_MessageHandler()], False
    log.setLevel(logging.INFO)
    # Windows has no SIGHUP. A signal that is set to be ignored, as by nohup, stays ignored.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _terminate)
    # Importing the scientific libraries creates about a million long-lived objects. Collect garbage
    # less often than by default, and skip the collection at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="bciexp")
    except BciexpError as error:
        for problem in error.problems if isinstance(error, SettingError) else [error]:
            log.error(str(problem))
        sys.exit(1 if isinstance(error, WorkerDied | NotWritten) else 2)
