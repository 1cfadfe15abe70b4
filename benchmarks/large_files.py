"""Measure the time and memory to read a long file of 64 channels, beside its format's parser.

python benchmarks/large_files.py
"""

import argparse
import os
import struct
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import ONE_THREAD, hardware, measure

from bciexp.datasets.simulated.sources import CAPS

SFREQ, CHANNELS = 500, CAPS[64].split()
OURS = """
from bciexp.datasets import get_dataset
dataset = get_dataset("files", root={name!r})
assert len(dataset.read(dataset.runs(1, ())[0]).cues) == 12 * {minutes}
"""
PEERS = {
    "long.csv": "import pandas; pandas.read_csv('long.csv').iloc[:, 1:65].to_numpy().T.copy()",
    "long.xdf": "import pyxdf; pyxdf.load_xdf('long.xdf')[0][0]['time_series'].T.astype(float)",
}


def minute(number: int) -> tuple[np.ndarray, np.ndarray]:
    """Simulate one minute: its times (n_samples,) and its noise (n_samples, n_channels)."""
    noise = np.random.default_rng(number).normal(0, 20, (60 * SFREQ, len(CHANNELS)))
    return 60 * number + np.arange(60 * SFREQ) / SFREQ, noise.round(3)


def write_csv(path: Path, minutes: int) -> None:
    for number in range(minutes):
        times, noise = minute(number)
        table = pd.DataFrame(noise, times.round(4), CHANNELS).assign(marker=0)
        table.iloc[SFREQ :: 5 * SFREQ, -1] = [1, 2] * 6
        table.to_csv(path, mode="a", header=not number, index_label="time")


def write_xdf(path: Path, minutes: int) -> None:
    def chunk(tag: int, stream: int, content: bytes) -> bytes:
        return struct.pack("<BIHI", 4, len(content) + 6, tag, stream) + content

    def header(stream: int, kind: str, count: int, rate: int, form: str) -> bytes:
        facts = {"name": kind, "type": kind, "channel_count": count, "nominal_srate": rate}
        text = "".join(f"<{k}>{v}</{k}>" for k, v in {**facts, "channel_format": form}.items())
        return chunk(2, stream, f"<info>{text}</info>".encode())

    def samples(stream: int, times: np.ndarray, values: np.ndarray) -> bytes:
        rows = np.zeros(len(times), [("n", "u1"), ("t", "<f8"), ("x", "<f4", values.shape[1:])])
        rows["n"], rows["t"], rows["x"] = 8, times, values
        return chunk(3, stream, struct.pack("<BI", 4, len(rows)) + rows.tobytes())

    with path.open("wb") as file:
        file.write(b"XDF:" + header(1, "EEG", 64, SFREQ, "float32"))
        file.write(header(2, "Markers", 1, 0, "float32"))
        for times, noise in map(minute, range(minutes)):
            for second in np.split(np.arange(len(times)), 60):
                file.write(samples(1, times[second], noise[second]))
            file.write(samples(2, times[SFREQ :: 5 * SFREQ], np.array([[1], [2]] * 6)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, nargs="+", default=[15, 30, 60])
    rows = []
    for minutes in parser.parse_args().minutes:
        for name, write in (("long.csv", write_csv), ("long.xdf", write_xdf)):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, name), minutes)
                ours, peer = (
                    measure([sys.executable, "-c", code], path.parent, os.environ | ONE_THREAD)
                    for code in (OURS.format(name=name, minutes=minutes), PEERS[name])
                )
                rows.append(
                    {"file": name, "minutes": minutes, "file MB": path.stat().st_size / 1e6}
                    | {"s": ours.seconds, "MB": ours.rss_mb}
                    | {"time over the parser's": ours.seconds / peer.seconds}
                    | {"memory over the parser's": ours.rss_mb / peer.rss_mb}
                )
    print(hardware())
    print(pd.DataFrame(rows).sort_values(["file", "minutes"]).round(1).to_string(index=False))


if __name__ == "__main__":
    main()
