"""What a folder holds, to show that nothing in it has changed."""

from pathlib import Path


def snapshot(folder="."):
    """Give the bytes of every file below a folder, and None for every subfolder."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in Path(folder).rglob("*")
    }
