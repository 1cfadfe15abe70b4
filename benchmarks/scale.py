"""Time and memory at ten times the data: simulated subjects of PhysioNet's size, as EDF files.

python benchmarks/scale.py
"""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import edfio
from measure import hardware, measure

from bciexp.datasets.simulated.sources import CAPS, Timing
from bciexp.datasets.simulated.stand_ins.signals import imagery, shuffled

EXPERIMENT = """
dataset: {name: files, pattern: "s{subject}r{run}.edf", events: {T1: left, T2: right}}
paradigm: {band: [8, 32], window: [0, 3]}
pipelines: [csp_lda, csp_svm, csp_knn, ts_lr]
"""


def write_subject(folder: Path, subject: int) -> None:
    """Three runs of 125 s and 15 trials, on 64 channels at 160 Hz."""
    timing, channels = Timing(160, 4, 8.2, 4, tail=2.2), CAPS[64].split()
    for run in range(3):
        tasks = shuffled(["left", "right"], 8, subject, run)[:15].tolist()
        rows = imagery(tasks, channels, timing, 0, subject, run)
        signals = [
            edfio.EdfSignal(row, 160, label=name, physical_dimension="uV")
            for name, row in zip(channels, rows, strict=True)
        ]
        notes = [
            edfio.EdfAnnotation(cue / 160, 4, "T1" if task == "left" else "T2")
            for cue, task in zip(timing.cues(15), tasks, strict=True)
        ]
        edfio.Edf(signals, annotations=notes).write(folder / f"s{subject}r{run}.edf")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=16, help="the smaller size")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the files for another run")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        data, sizes = (
            (options.keep or Path(scratch)).resolve(),
            (options.subjects, 10 * options.subjects),
        )
        data.mkdir(exist_ok=True)
        (data / "SIMULATED.txt").touch()
        (data / "scale.yaml").write_text(EXPERIMENT)
        missing = [n for n in range(1, sizes[1] + 1) if not (data / f"s{n}r2.edf").exists()]
        with ProcessPoolExecutor(options.jobs) as pool:
            list(pool.map(partial(write_subject, data), missing))
        for evaluation in ("within_subject", "cross_subject"):
            costs = []
            for size in sizes:
                command = [
                    sys.executable,
                    "-m",
                    "bciexp",
                    "run",
                    data / "scale.yaml",
                    "--data",
                    data,
                ]
                command += [f"--set=dataset.subjects=1-{size}", f"--set=evaluation={evaluation}"]
                command += ["--jobs", options.jobs, "--out", "out", "--tracking", "mlruns"]
                with tempfile.TemporaryDirectory() as folder:
                    environment = os.environ | {"BCIEXP_CACHE": folder}
                    costs.append(
                        cost := measure(list(map(str, command)), Path(folder), environment)
                    )
                print(
                    f"{evaluation}, {size} subjects: {cost.seconds:.1f} s, "
                    f"{cost.pss_mb:.0f} MB (PSS), {cost.rss_mb:.0f} MB (RSS)",
                    flush=True,
                )
            print(f"time grows {costs[1].seconds / costs[0].seconds:.1f} times")


if __name__ == "__main__":
    main()
