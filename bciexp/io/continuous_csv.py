"""A continuous recording as a table: a row per sample, and a column per channel."""

import re
from contextlib import suppress
from itertools import pairwise

import numpy as np

from bciexp.errors import DataError, listing
from bciexp.io.archive import File
from bciexp.io.delimited import Table, read_table
from bciexp.io.electrodes import NOT_BRAIN, bare_name, has_position
from bciexp.io.events import code_text
from bciexp.io.recording import Recording
from bciexp.io.sensors import sensor_kind
from bciexp.io.units import unit_named

_EVENTS = re.compile(
    r"(?i)(marker|event|trigger|stim|label|class|annotation)s?([ _]?(id|code|channel|\d))?"
)
_TIME = re.compile(r"(?i)(?:time(?:[ _]?stamp)?s?|t)(?:[ _(\[]*(s|sec|seconds|ms)[)\]]?)?")


def read_continuous(
    file: File, sfreq: float | None, channels: list[str] | None, event_column: str | None
) -> Recording:
    """An event starts wherever the event column changes to a value that is not empty."""
    table = read_table(file, [event_column] if event_column else [])
    names = list(table.rows.columns)
    if sum(bool(unit_named(name.strip("[]()"))) for name in names) > 1:
        cause = "has units where the names of channels belong"
        raise table.wrong(table.rows.index.min() - 1, f"{cause}. Remove the line, and set `unit`")
    if event_column is None:
        if len(found := [name for name in names if _EVENTS.fullmatch(name)]) > 1:
            raise DataError(f"{file} may have its events in {listing(found)}. Set event_column")
        event_column = next(iter(found), None)
    others = [
        n
        for n in names
        if n.casefold() != (event_column or "").casefold() and not _TIME.fullmatch(n)
    ]
    if channels:
        spelled = {bare_name(name).casefold(): name for name in others}
        channels = [spelled.get(bare_name(name).casefold(), name) for name in channels]
    else:
        channels = [name for name in others if not NOT_BRAIN.match(name)]
        # A stray column could give the labels away, so electrodes win where they are the rule.
        electrodes = [name for name in channels if has_position(bare_name(name))]
        channels = electrodes if 2 * len(electrodes) > len(channels) else channels
    if not channels or len(table.rows) < 2:
        raise DataError(f"{file} has no samples under {listing(names)}. Is it a recording?")
    codes = list(map(code_text, table.texts(event_column))) if event_column else []
    changes = enumerate(pairwise(["", *codes]))
    cues = [index for index, (before, code) in changes if code not in ("", before)]
    signals = np.array([table.numbers(name) for name in channels])
    sensors = {}
    for name in filter(sensor_kind, others):
        with suppress(DataError):  # a control can do without it
            sensors[name] = table.numbers(name)
    labels = [codes[cue] for cue in cues]
    return Recording(signals, _agreed_rate(table, sfreq), channels, cues, labels, sensors=sensors)


def _agreed_rate(table: Table, sfreq: float | None) -> float:
    try:
        own = _rate(table)
    except DataError:
        if sfreq is None:
            raise
        return sfreq
    if sfreq is not None and abs(own / sfreq - 1) > 0.02:
        cause = f"{table.file} has times at {own:g} Hz, but sfreq is {sfreq:g}"
        raise DataError(f"{cause}. Set sfreq to {own:g}, or remove the column if it is wrong")
    return sfreq or own


def _rate(table: Table) -> float:
    """From a column of times, if it leaves no doubt."""
    match = next(filter(None, map(_TIME.fullmatch, table.rows.columns)), None)
    if match is None:
        raise DataError(f"{table.file} has no column of times. Set the dataset's sfreq")
    times = table.numbers(match[0]) / (1000 if (match[1] or "").lower() == "ms" else 1)
    step = (times[-1] - times[0]) / (len(times) - 1)
    if not 1 / 50_000 < step < 1 / 20:
        raise DataError(f"{table.file} has times {step:g} apart, which are no seconds. Set sfreq")
    if (uneven := np.abs(np.diff(times) - step) > 0.6 * step).any():
        cause = f"{match[0]} jumps, so it cannot give the rate. If no sample is lost, set sfreq"
        raise table.wrong(table.rows.index[uneven.argmax() + 1], cause)
    rate = 1 / step
    return float(round(rate) if abs(rate - round(rate)) < 1e-3 * rate else round(rate, 3))
