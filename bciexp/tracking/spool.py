"""The spool: the file that buffers what a launch (one execution of a command) logs to MLflow.

A spool stays in the outbox, a folder of the cache, until the MLflow store has all of it. Each entry
is one line of JSON. An incomplete last entry, cut by a kill or still being written, is not read.

| ``kind`` | The entry's other keys |
|---|---|
| ``begin`` | ``format``, ``experiment``, ``started``, and the ``process`` of the command |
| ``view`` | a `View`, the layout of MLflow's table of runs |
| ``run`` | a `RunRecord` that begins a run or adds to it |
| ``file`` | the ``hash`` by which runs name a file, and its ``size``. Its bytes follow the line |
| ``end`` | the finished ``runs``, and a ``note`` for the runs that are left unfinished |

If the command's process is gone and there is no ``end``, the reader supplies one. Only a reader on
the command's machine can tell, so the launch's upload process also appends that ``end``.
"""

import json
import os
import shutil
import socket
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import psutil
import xxhash

from bciexp.atomic import Content, FileContents, encoded, replace_file, stays_inside
from bciexp.cache_folder import cache_folder, make_private_cache
from bciexp.hashing import digest
from bciexp.migrations.mlflow_runs import spool_entries
from bciexp.tracking.run_record import LaunchRecord, RunRecord, Series, View

FORMAT = 3
_KILLED_NOTE = "Its command was killed. The same command goes on from here, unless --no-cache."
_CHUNK_BYTES = 2**20
_START_TOLERANCE_S = 60  # a process's reported start time shifts when the clock is adjusted


class UnreadableSpool(Exception):
    """A spool is damaged, or a newer bciexp wrote it."""


class SpoolWriter:
    """Appends a launch's entries to a new spool. After a failed write it stops, without raising.

    Attributes
    ----------
    launch : everything that was logged, in memory, including what could not be written
    fault : why the spool is incomplete; empty while it is complete
    """

    def __init__(self, outbox: Path, launch: LaunchRecord) -> None:
        self.path = outbox / f"{launch.started}-{uuid.uuid4().hex}.spool"
        self.launch = launch
        self.fault = ""
        self._file_hashes: set[str] = set()
        begin = {"experiment": launch.experiment, "started": launch.started}
        try:
            make_private_cache(cache_folder())
            replace_file(self.path, _line("begin", format=FORMAT, process=this_process(), **begin))
        except OSError as error:
            self.fault = error.strerror or str(error)

    def show(self, view: View) -> None:
        self._append(_line("view", view=vars(view)))
        self.launch.view = view

    def add(self, run: RunRecord) -> None:
        self._append(_line("run", run=self._as_json(run)))
        self.launch.add(run)

    def end(self, finished_runs: Sequence[RunRecord], note: str) -> None:
        """Append the last entry. It is one line, so a kill leaves all runs finished or none."""
        self._append(_line("end", runs=[self._as_json(run) for run in finished_runs], note=note))
        self.launch.end(finished_runs, note)

    def rewritten(self) -> "SpoolWriter":
        """Write the whole ended launch to a new spool, and remove this incomplete one."""
        launch = self.launch
        new_spool = SpoolWriter(self.path.parent, LaunchRecord(launch.experiment, launch.started))
        if launch.view:
            new_spool.show(launch.view)
        new_spool.end(list(launch.runs.values()), note="")
        self.remove()
        return new_spool

    def remove(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    def _as_json(self, run: RunRecord) -> dict[str, Any]:
        """Turn a run into JSON values. Its files are appended, and named by their hashes."""
        return vars(run) | {
            "series": _with_int_steps(run.series),
            "files": self._append_files(run.files),
            "launch_files": self._append_files(run.launch_files),
            "children": [self._as_json(child) for child in run.children.values()],
        }

    def _append_files(self, files: FileContents) -> dict[str, str]:
        """Append the files that the spool lacks, one at a time, and return each file's hash."""
        hashes = {}
        for name, content in files.items():
            data = encoded(content)
            hashes[name] = file_hash = xxhash.xxh3_128_hexdigest(data)
            if file_hash not in self._file_hashes:
                self._append(_line("file", hash=file_hash, size=len(data)), data)
                self._file_hashes.add(file_hash)
        return hashes

    def _append(self, *parts: bytes) -> None:
        if self.fault:
            return
        self.fault = "a write was interrupted"  # this stays if Ctrl-C comes in the middle
        try:
            # Mode "ab" would make a new file, without a beginning, if the cache had been removed.
            with self.path.open("r+b") as stream:
                stream.seek(0, os.SEEK_END)
                stream.writelines(parts)
            self.fault = ""
        except OSError as error:
            self.fault = error.strerror or str(error)


def _line(kind: str, **values: Any) -> bytes:
    # `default=float` converts NumPy's numbers.
    return json.dumps({"kind": kind, **values}, default=float).encode() + b"\n"


def _with_int_steps(series: Mapping[str, Mapping[Any, float]]) -> Series:
    """Convert the steps. JSON refuses NumPy's integers as keys, and gives any key back as text."""
    return {
        metric: {int(step): value for step, value in values.items()}
        for metric, values in series.items()
    }


class SpoolReader:
    """Reads a spool, which may still be growing. Files stay on the disk until they are uploaded.

    It raises `UnreadableSpool`, or `FileNotFoundError` once the spool has been removed.
    """

    launch: LaunchRecord  # the merged contents of the entries that have been read so far

    def __init__(self, path: Path) -> None:
        self.path = path
        self._process = ""
        self._position = 0  # the byte after the last whole entry that has been read
        self._size = path.stat().st_size  # in bytes, when it was last read
        self._has_supplied_end = False
        self._files: dict[str, Content] = {}  # by hash, a function that writes the file to a stream
        with _errors_as_unreadable():
            if path.suffix == ".zip":
                self._read_archive()
            else:
                self._read_entries()
        if not hasattr(self, "launch"):
            raise UnreadableSpool("it has no beginning")
        self.read_on()

    def read_on(self) -> None:
        """Read the new entries. If the command has died, mark its open runs as KILLED."""
        if self.launch.has_ended:
            return
        # Check before reading, or the last entries of a command that just exited could be missed.
        is_abandoned = is_gone(self._process)
        with _errors_as_unreadable():
            self._read_entries()
        if is_abandoned and not self.launch.has_ended:
            self.launch.end([], _KILLED_NOTE)
            self._has_supplied_end = True

    def save_supplied_end(self) -> None:
        """If the command was killed, append its ``end``, so that any machine can upload it."""
        if self._has_supplied_end:
            with suppress(OSError), self.path.open("r+b") as stream:
                stream.seek(self._position)
                stream.truncate()  # the kill may have cut the last entry short
                stream.write(_line("end", runs=[], note=_KILLED_NOTE))
                self._size = stream.tell()

    def remove_unless_grown(self) -> bool:
        """Remove the spool after its upload. Keep it and return False if it has unread entries.

        A command can be taken for dead and yet write on: after a jump of the clock, or when it is
        seen from another container.
        """
        with suppress(OSError):
            if self.path.stat().st_size > self._size:
                return False
            self.path.unlink()
        return True

    def _read_entries(self) -> None:
        with self.path.open("rb") as stream:
            stream.seek(self._position)
            while (line := stream.readline()).endswith(b"\n"):
                entry = json.loads(line)
                if entry["kind"] == "file":
                    file_hash, size = entry["hash"], entry["size"]
                    start = stream.tell()
                    if start + size > os.fstat(stream.fileno()).st_size:
                        break  # the file's bytes are incomplete
                    self._files[file_hash] = partial(self._copy_file, file_hash, start, size)
                    stream.seek(start + size)
                else:
                    self._apply(entry)
                self._position = stream.tell()
            self._size = stream.seek(0, os.SEEK_END)

    def _read_archive(self) -> None:
        """Read the zip format, in which earlier releases kept a waiting upload."""
        with zipfile.ZipFile(self.path) as archive:
            self._files = {name: partial(self._unzip, name) for name in archive.namelist()}
            for entry in spool_entries(json.loads(archive.read("launch.json"))):
                self._apply(entry)

    def _apply(self, entry: Mapping[str, Any]) -> None:
        match entry["kind"]:
            case "begin":
                if entry["format"] > FORMAT:
                    raise UnreadableSpool("a newer bciexp wrote it")
                self.launch = LaunchRecord(entry["experiment"], entry["started"])
                self._process = entry["process"]
            case "view":
                self.launch.view = View(**entry["view"])
            case "run":
                self.launch.add(self._from_json(entry["run"]))
            case "end":
                self.launch.end([self._from_json(run) for run in entry["runs"]], entry["note"])

    def _from_json(self, values: Mapping[str, Any]) -> RunRecord:
        children = [self._from_json(child) for child in values["children"]]
        converted = {
            "series": _with_int_steps(values["series"]),
            "files": self._find_files(values["files"]),
            "launch_files": self._find_files(values["launch_files"]),
            "children": {child.key: child for child in children},
        }
        return RunRecord(**{**values, **converted})

    def _find_files(self, hashes: Mapping[str, str]) -> FileContents:
        if not all(map(stays_inside, hashes)):
            raise UnreadableSpool("it names a file outside its run")
        return {name: self._files[file_hash] for name, file_hash in hashes.items()}

    def _copy_file(self, file_hash: str, start: int, size: int, target: BinaryIO) -> None:
        hasher = xxhash.xxh3_128()
        with self.path.open("rb") as stream:
            stream.seek(start)
            for offset in range(0, size, _CHUNK_BYTES):
                chunk = stream.read(min(_CHUNK_BYTES, size - offset))
                hasher.update(chunk)
                target.write(chunk)
        if hasher.hexdigest() != file_hash:
            raise UnreadableSpool("a file in it is damaged")

    def _unzip(self, name: str, target: BinaryIO) -> None:
        with _errors_as_unreadable(), zipfile.ZipFile(self.path) as archive:
            shutil.copyfileobj(archive.open(name), target)


@contextmanager
def _errors_as_unreadable() -> Iterator[None]:
    """Turn the errors that damaged contents cause into `UnreadableSpool`."""
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise UnreadableSpool(str(error)) from error


def waiting_spools(outbox: Path) -> list[Path]:
    """List the spools of an outbox, the oldest first. Their launches may still be running."""
    return sorted([*outbox.glob("*.spool"), *outbox.glob("*.zip")])


def this_process() -> str:
    """Identify this process by machine, pid and start time, because a pid alone may be reused."""
    return f"{_this_machine()} {os.getpid()} {psutil.Process().create_time():.0f}"


def is_gone(process_name: str) -> bool:
    """Say whether a process has ended. A process on another machine counts as alive."""
    if not process_name.startswith(f"{_this_machine()} "):
        return False
    _, pid, started = process_name.split()
    try:
        process = psutil.Process(int(pid))
        is_pid_reused = abs(process.create_time() - float(started)) > _START_TOLERANCE_S
        return is_pid_reused or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _this_machine() -> str:
    return digest(socket.gethostname())[:12]
