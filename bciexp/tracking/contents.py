"""A record as the entities that MLflow stores."""

import math
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache

import psutil

from bciexp.hashing import digest
from bciexp.tracking.record import Record, legal

EDITION_TAG = "bciexp.edition"
WRITER_TAG = "bciexp.writer"
"""The process that wrote to a run last: a hash of its machine's name, its id and its start."""
_LONGEST = 6000

Point = tuple[str, int, float]
"""A metric, a step and a value."""


def params_of(record: Record) -> dict[str, str]:
    return {legal(name): value[:_LONGEST] for name, value in record.params.items()}


def tags_of(tags: Mapping[str, str]) -> dict[str, str]:
    return {legal(name): value[:_LONGEST] for name, value in tags.items()}


def points_of(record: Record) -> Iterator[Point]:
    series = {name: {0: value} for name, value in record.metrics.items()} | dict(record.series)
    for name, values in series.items():
        own = legal(name)
        yield from ((own, step, float(v)) for step, v in values.items() if not math.isnan(v))


@cache
def this_writer() -> str:
    return _writer(os.getpid())


def is_gone(writer: str) -> bool:
    """Only a process on this machine can be known to be gone."""
    machine, _, rest = writer.partition(" ")
    if machine != this_writer().partition(" ")[0]:
        return False
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(rest.partition(" ")[0]))
        is_same = abs(process.create_time() - float(rest.partition(" ")[2])) < 60
        return not is_same or process.status() == psutil.STATUS_ZOMBIE
    return True


def _writer(pid: int) -> str:
    return f"{digest(socket.gethostname())[:12]} {pid} {psutil.Process(pid).create_time():.0f}"
