"""The way of events from local workers to the command."""

import json
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bciexp.events import Event


@dataclass(frozen=True)
class Sender:
    """The end that the workers share."""

    socket: socket.socket
    lock: Any

    def __call__(self, event: Event) -> None:
        line = json.dumps(event).encode() + b"\n"
        with self.lock, suppress(OSError):  # the command has ended, and so will this worker
            self.socket.sendall(line)


class EventLine:
    """Reading never waits, so a worker that dies in the middle of an event holds nobody up."""

    def __init__(self, lock: Any) -> None:
        self._ours, theirs = socket.socketpair()
        self._ours.setblocking(False)
        self._rest = b""
        self.sender = Sender(theirs, lock)

    def arrived(self) -> Iterator[Event]:
        with suppress(BlockingIOError):
            while data := self._ours.recv(2**16):
                *lines, self._rest = (self._rest + data).split(b"\n")
                yield from map(json.loads, lines)

    def close(self) -> None:
        self._ours.close()
        self.sender.socket.close()
