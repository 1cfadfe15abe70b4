"""Runs that are waiting to be uploaded. A launch's are kept here until the store has all of them.

Each is a zip archive of ``launch.json`` and of the artifacts, by the hash of their content.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path, PurePosixPath
from typing import Any

from bciexp.atomic import encoded, replace_file
from bciexp.hashing import digest
from bciexp.tracking.record import Launch, Record
from bciexp.tracking.store import Store

FORMAT = 2
_FILES = ("files", "launch_files")


def waiting(store: Store) -> list[Path]:
    return sorted(store.outbox.glob("*.zip"))


def keep(store: Store, launch: Launch) -> Path:
    contents: dict[str, bytes] = {}
    records = [_encoded(record, contents) for record in launch.records]
    manifest = {"format": FORMAT, **vars(launch), "records": records}
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in {"launch.json": json.dumps(manifest).encode(), **contents}.items():
            archive.writestr(name, content)
    replace_file(
        path := store.outbox / f"{launch.started}-{uuid.uuid4().hex}.zip", stream.getvalue()
    )
    return path


def read(path: Path) -> Launch:
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(contents["launch.json"])
    if (version := manifest.pop("format")) > FORMAT:
        raise ValueError("a newer bciexp wrote it")
    records = [_from_first(own) if version == 1 else own for own in manifest.pop("records")]
    return Launch(**manifest, records=[_decoded(record, contents) for record in records])


def _encoded(record: Record, contents: dict[str, bytes]) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    for kind in _FILES:
        values[kind] = {}
        for name, content in getattr(record, kind).items():
            data = encoded(content)
            contents.setdefault(values[kind].setdefault(name, digest(data)), data)
    return values | {"children": [_encoded(child, contents) for child in record.children]}


def _decoded(values: dict[str, Any], contents: dict[str, bytes]) -> Record:
    for kind in _FILES:
        if any(name.startswith("/") or ".." in PurePosixPath(name).parts for name in values[kind]):
            raise ValueError("it names a file outside its run")
        values[kind] = {name: contents[key] for name, key in values[kind].items()}
    values["children"] = [_decoded(child, contents) for child in values["children"]]
    series = values["series"].items()
    values["series"] = {name: {int(step): v for step, v in own.items()} for name, own in series}
    return Record(**values)


def _from_first(values: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 has only runs that have ended, and a list for each series."""
    return {name: value for name, value in values.items() if name != "failed"} | {
        "status": "FAILED" if values["failed"] else "FINISHED",
        "grows": bool(values["children"]),
        "series": {name: dict(enumerate(own)) for name, own in values["series"].items()},
        "children": list(map(_from_first, values["children"])),
    }
