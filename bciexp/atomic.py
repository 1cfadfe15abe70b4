"""Writing a file whole or not at all."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

Files = Mapping[str, str | bytes]
"""Contents, by relative path."""


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream that takes the file's place only if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as stream:
            yield stream
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def replace_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as stream:
        stream.write(encoded(content))


def encoded(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content
