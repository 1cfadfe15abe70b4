"""Runs that are waiting to be uploaded. A launch's are kept here until the store has all of them.

Each is a zip archive of ``launch.json`` and of the artifacts, by the hash of their content.
"""

import json
import shutil
import uuid
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from bciexp.atomic import Content, encoded, replacing
from bciexp.folders import cache_folder, make_private_cache
from bciexp.hashing import digest
from bciexp.tracking.record import Launch, Record
from bciexp.tracking.store import Store

FORMAT = 2
_LARGE = 2**20  # bytes
_FILES = ("files", "launch_files")


def waiting(store: Store) -> list[Path]:
    return sorted(store.outbox.glob("*.zip"))


def keep(store: Store, launch: Launch) -> Path:
    """The artifacts are made and written one at a time."""
    make_private_cache(cache_folder())
    path = store.outbox / f"{launch.started}-{uuid.uuid4().hex}.zip"
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        records = [_encoded(record, archive) for record in launch.records]
        manifest = {"format": FORMAT, **vars(launch), "records": records}
        archive.writestr("launch.json", json.dumps(manifest))
    return path


def read(path: Path) -> Launch:
    """A run's large files stay in the archive until they are uploaded."""
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("launch.json"))
        if (version := manifest.pop("format")) > FORMAT:
            raise ValueError("a newer bciexp wrote it")
        records = [_from_format_1(own) if version == 1 else own for own in manifest.pop("records")]
        content = cache(archive.read)  # the runs share some files

        def found(key: str, kind: str) -> Content:
            # Another command may upload the runs and remove the archive. Finished runs then need
            # no `files`, but their `launch_files` are still renewed.
            is_large = kind == "files" and archive.getinfo(key).file_size > _LARGE
            return partial(_copy, path, key) if is_large else content(key)

        return Launch(**manifest, records=[_decoded(record, found) for record in records])


def _copy(path: Path, key: str, stream: BinaryIO) -> None:
    with zipfile.ZipFile(path) as archive, archive.open(key) as member:
        shutil.copyfileobj(member, stream)


def _encoded(record: Record, archive: zipfile.ZipFile) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    for kind in _FILES:
        values[kind] = {}
        for name, content in getattr(record, kind).items():
            data = encoded(content)
            values[kind][name] = key = digest(data)
            if key not in archive.NameToInfo:
                archive.writestr(key, data)
    return values | {"children": [_encoded(child, archive) for child in record.children]}


def _decoded(values: dict[str, Any], found: Callable[[str, str], Content]) -> Record:
    for kind in _FILES:
        if any(name.startswith("/") or ".." in PurePosixPath(name).parts for name in values[kind]):
            raise ValueError("it names a file outside its run")
        values[kind] = {name: found(key, kind) for name, key in values[kind].items()}
    values["children"] = [_decoded(child, found) for child in values["children"]]
    series = values["series"].items()
    values["series"] = {name: {int(step): v for step, v in own.items()} for name, own in series}
    return Record(**values)


def _from_format_1(values: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 has only runs that have ended, and a list for each series."""
    return {name: value for name, value in values.items() if name != "failed"} | {
        "status": "FAILED" if values["failed"] else "FINISHED",
        "grows": bool(values["children"]),
        "series": {name: dict(enumerate(own)) for name, own in values["series"].items()},
        "children": list(map(_from_format_1, values["children"])),
    }
