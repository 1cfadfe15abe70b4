"""From a chunk's arrival to its decision, and memory over an hour of signal, on one core.

python benchmarks/stream.py --data datasets/physionet

Models of subjects 1-4 get all 64 channels of subjects 5-8, again and again. The peers are scripts
that do the same sums with untrained weights, and neither check the signal nor make commands.
"""

import argparse
import gc
import logging
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import torch
from measure import EXPERIMENTS, hardware
from pyriemann.geometry.base import invsqrtm, logm
from pyriemann.geometry.geodesic import geodesic_riemann
from scipy import signal
from sklearn.covariance import oas
from threadpoolctl import threadpool_limits

from bciexp import fit_model
from bciexp.datasets import get_dataset
from bciexp.neural.modules import LogPowerNet

EXPERIMENT = EXPERIMENTS / "physionet_replay.yaml"
SFREQ, CHUNK, STEP, WINDOW = 160, 5, 40, 400  # in samples, but for the first
MINUTE, WARM_MINUTES = 60 * SFREQ, 5
Push = Callable[[np.ndarray], Sequence]


class Script:
    """SciPy's filters with a state, a buffer, and pyRiemann's running mean."""

    def __init__(self, rows: list[int], *, is_network: bool) -> None:
        bands = [(8, 32)] if is_network else [(8, 14), (14, 32)]
        self.filters = [signal.butter(4, band, "band", fs=SFREQ, output="sos") for band in bands]
        self.states = np.zeros((len(bands), 4, len(rows), 2))
        self.buffer = np.zeros((len(bands), len(rows), WINDOW))
        self.rows, self.waiting, self.n_samples, self.n_windows = rows, [], 0, 0
        self.weights = np.random.default_rng(0).normal(size=(len(bands), len(rows), len(rows)))
        shape = len(rows), 2, WINDOW // 2, SFREQ / 2
        self.networks = [LogPowerNet(*shape).eval() for _ in range(3 * is_network)]

    def push(self, chunk: np.ndarray) -> list:
        self.waiting.append(chunk[self.rows])
        self.n_samples += chunk.shape[1]
        if self.n_samples % STEP:
            return []
        new, self.waiting = np.hstack(self.waiting), []
        self.buffer = np.roll(self.buffer, -STEP, axis=-1)
        for band, sections in enumerate(self.filters):
            found = signal.sosfilt(sections, new, zi=self.states[band])
            self.buffer[band, :, -STEP:], self.states[band] = found
        return [self.decided()] if self.n_samples >= WINDOW else []

    def decided(self) -> object:
        windows = self.buffer[..., ::2] if self.networks else self.buffer
        covariances = np.array([oas(window.T)[0] for window in windows])
        self.n_windows += 1
        mean = self.mean if self.n_windows > 1 else covariances
        self.mean = geodesic_riemann(mean, covariances, 1 / self.n_windows)
        whitener = invsqrtm(self.mean)
        if not self.networks:
            return np.sum(logm(whitener @ covariances @ whitener) * self.weights)
        with torch.inference_mode():
            trial = torch.from_numpy(whitener @ windows).float()
            return sum(network(trial).softmax(1) for network in self.networks)


def delays_ms(push: Push, signals: np.ndarray) -> list[float]:
    """Of the chunks that make a decision due."""
    found = []
    for start in range(0, signals.shape[1], CHUNK):
        arrival = time.perf_counter()
        if push(signals[:, start : start + CHUNK]):
            found.append(1000 * (time.perf_counter() - arrival))
    return found


def held() -> np.ndarray:
    """Resident megabytes, and the objects that Python's collector knows."""
    gc.collect()
    return np.array([psutil.Process().memory_info().rss / 1e6, len(gc.get_objects())])


def measured(name: str, options: argparse.Namespace) -> dict:
    """The two sides take turns, a minute of signal each."""
    dataset = get_dataset("physionet", root=options.data)
    runs = [run for subject in range(5, 9) for run in dataset.runs(subject, ["left_hand"])]
    recordings = list(map(dataset.read, runs))
    minutes = [own.signals[:, n * MINUTE : (n + 1) * MINUTE] for own in recordings for n in (0, 1)]
    how = {"data": options.data, "overrides": ["dataset.subjects=1-4"], "tracking": False}
    model = fit_model(EXPERIMENT, name, jobs=1, **how)
    rows = [recordings[0].channels.index(channel) for channel in model.channels]
    sides = {"ours": model.stream().push, "script": Script(rows, is_network="net" in name).push}
    delays = {side: np.full((options.minutes, MINUTE // STEP), np.nan) for side in sides}
    for minute in range(options.minutes):
        if minute == WARM_MINUTES:
            warm = held()
        for side, push in sides.items():
            found = delays_ms(push, minutes[minute % len(minutes)])
            delays[side][minute, : len(found)] = found
    megabytes, objects = held() - warm
    ours, script = (np.nanpercentile(own, [50, 99, 100]) for own in delays.values())
    return {
        "pipeline": name,
        **dict(zip(("median ms", "99% ms", "most ms"), ours, strict=True)),
        "script 99% ms": script[1],
        "ratio": ours[1] / script[1],
        f"growth after minute {WARM_MINUTES}, MB": megabytes,
        "in objects": objects,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("datasets/physionet"))
    parser.add_argument("--minutes", type=int, default=60 + WARM_MINUTES)
    options = parser.parse_args()
    print(hardware())
    logging.getLogger("bciexp").setLevel(logging.ERROR)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    with threadpool_limits(1):
        table = pd.DataFrame(measured(name, options) for name in ("transfer_ts", "transfer_net"))
    print(table.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
