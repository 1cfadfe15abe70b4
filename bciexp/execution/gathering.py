"""Joining subjects' blocks into one side of a split, without holding both."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from bciexp.dsp import Array
from bciexp.errors import StorageError
from bciexp.evaluation.blocks import Block
from bciexp.execution.footprint import MOST_RESIDENT


def gathered(blocks: Iterator[Block], rows: Array, folder: Path) -> Block:
    """Many signals go to a file in ``folder`` that has no name, and are mapped from there."""
    first = next(blocks)
    if len(first.rows) == len(rows):
        return first
    shape, seconds, at = (len(rows) * first.pieces, *first.data.shape[1:]), 0.0, 0
    if first.layout.kind != "signals" or shape[0] * first.data[0].nbytes <= MOST_RESIDENT:
        data = np.empty(shape, first.data.dtype)
        for block in chain([first], blocks):
            data[at : at + len(block.data)] = block.data
            at, seconds = at + len(block.data), seconds + block.seconds
        return replace(first, data=data, rows=rows, seconds=seconds)
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            # Written, not mapped: on a full disk that raises, where a map would kill the process.
            for block in chain([first], blocks):
                file.write(np.ascontiguousarray(block.data, first.data.dtype).data)
                seconds += block.seconds
            file.flush()
            data = np.memmap(file, first.data.dtype, "c", shape=shape)
    except OSError as error:
        raise StorageError(
            f"cannot keep a fold's trials in {folder}: {error.strerror}. Finished folds are kept: "
            "free some space or move BCIEXP_CACHE, and run the same command"
        ) from None
    return replace(first, data=data, rows=rows, seconds=seconds)
