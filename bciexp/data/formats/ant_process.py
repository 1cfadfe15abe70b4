"""A script that converts an ANT ``.cnt`` file to an NPZ file, which ``vendors.py`` then loads.

ANT's library crashes on files that it does not expect, so it runs in a separate process.
"""

import sys

import numpy as np


def convert(source: str, target: str) -> None:
    """Save the signals and events of the file ``source`` as arrays in the file ``target``."""
    from antio import parser, read_cnt

    cnt_file = read_cnt(source)
    names, units, *_ = parser.read_info(cnt_file)
    event_samples, _durations, codes, _impedances, interruptions = parser.read_triggers(cnt_file)
    np.savez(
        target,
        signals=cnt_file.get_samples_as_nparray(0, cnt_file.get_sample_count()),
        sfreq=cnt_file.get_sample_frequency(),
        names=np.array(names, str),
        units=np.array(units, str),
        samples=np.array(event_samples, int),
        codes=np.array(codes, str),
        breaks=np.array(interruptions["start"], int),
    )


if __name__ == "__main__":
    convert(*sys.argv[1:])
