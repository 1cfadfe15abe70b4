"""Joining subjects' blocks into a side of a split that is too large to hold in memory."""

import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from bciexp.errors import StorageError
from bciexp.pipeline.block import NOTHING_FOUND, Block, gather, require_alike
from bciexp.pipeline.rows import Rows

MOST_RESIDENT = 2**28
"""Bytes. A larger side of a split is read from a memory map, if it is signals."""


def gathered(blocks: Iterator[Block], rows: Rows, folder: Path) -> Block:
    """Many signals go to a file in ``folder`` that has no name, and are mapped from there."""
    first = next(blocks)
    shape = len(rows) * first.n_segments, *first.data.shape[1:]
    is_small = shape[0] * first.data[0].nbytes <= MOST_RESIDENT
    if is_small or first.layout.kind != "signals" or len(first.rows) == len(rows):
        return gather(chain([first], blocks), rows)
    seconds, findings = 0.0, NOTHING_FOUND
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            # Written, not mapped: on a full disk that raises, where a map would kill the process.
            for block in chain([first], blocks):
                require_alike(first, block)
                file.write(np.ascontiguousarray(block.data, first.data.dtype).data)
                seconds, findings = seconds + block.seconds, findings | block.findings
            file.flush()
            data = np.memmap(file, first.data.dtype, "c", shape=shape)
    except OSError as error:
        raise StorageError(
            f"cannot keep a fold's trials in {folder}: {error.strerror}. Finished folds are kept: "
            "free some space or move BCIEXP_CACHE, and run the same command"
        ) from None
    return Block(data, first.layout, rows, seconds, findings)
