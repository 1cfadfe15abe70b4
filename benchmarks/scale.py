"""Time and memory at full size, on simulated files: whole processes, from cold.

python benchmarks/scale.py subjects   ten times the subjects, within subject and in five folds
python benchmarks/scale.py loso       ten times the subjects under LOSO
python benchmarks/scale.py auto       auto beside transfer_ts
python benchmarks/scale.py grid       papers/mental_tasks.yaml, on 3 users and on all 9
"""

import argparse
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import edfio
from measure import EXPERIMENTS, cold, hardware

from bciexp.datasets.folder import STAND_IN_MARK
from bciexp.datasets.simulated.sources import CAPS, Timing
from bciexp.datasets.simulated.stand_in_files import bnci2015_004, imagery_run, shuffled_classes

USERS = "ACDEFGHJL"
EXPERIMENT = """
dataset: {name: files, pattern: "s{subject}r{run}.edf", events: {T1: left, T2: right}}
paradigm: {band: [8, 32], window: [0.5, 3]}
pipelines: [csp_lda, csp_svm, csp_knn, ts_lr]
"""


def write_subject(folder: Path, subject: int) -> None:
    """Three runs of 125 s and 15 trials, on 64 channels at 160 Hz."""
    timing, channels = Timing(160, 4, 8.2, 4, tail=2.2), CAPS[64].split()
    for run in range(3):
        tasks = shuffled_classes(["left", "right"], 8, (subject, run))[:15].tolist()
        rows = imagery_run(tasks, channels, timing, (0, subject, run))
        signals = [
            edfio.EdfSignal(row, 160, label=name, physical_dimension="uV")
            for name, row in zip(channels, rows, strict=True)
        ]
        notes = [
            edfio.EdfAnnotation(cue / 160, 4, "T1" if task == "left" else "T2")
            for cue, task in zip(timing.cues(15), tasks, strict=True)
        ]
        edfio.Edf(signals, annotations=notes).write(folder / f"s{subject}r{run}.edf")


def launch(data: Path, jobs: int, size: int, *changes: str) -> list[object]:
    """The arguments for so many subjects of PhysioNet's size, whose files are written now."""
    (data / "scale.yaml").write_text(EXPERIMENT)
    missing = [n for n in range(1, size + 1) if not (data / f"s{n}r2.edf").exists()]
    with ProcessPoolExecutor(jobs) as pool:
        list(pool.map(partial(write_subject, data), missing))
    arguments = ["run", data / "scale.yaml", "--data", data, "--jobs", jobs, "--out", "out"]
    return [*arguments, *(f"--set={one}" for one in (f"dataset.subjects=1-{size}", *changes))]


def growth(title: str, launches: Mapping[int, Sequence[object]]) -> None:
    costs = {size: cold(arguments, memory=True) for size, arguments in launches.items()}
    sizes = [f"{n}: {own.seconds:.1f} s, {own.pss_mb / 1000:.2f} GB" for n, own in costs.items()]
    small, large = (own.seconds for own in costs.values())
    print(f"{title}. {'; '.join(sizes)}; time grows {large / small:.1f} times", flush=True)


def subjects(data: Path, jobs: int) -> None:
    for name in ("within_subject", "cross_subject"):
        growth(name, {n: launch(data, jobs, n, f"evaluation={name}") for n in (16, 160)})


def loso(data: Path, jobs: int) -> None:
    each = ["csp_lda", "aligned_csp_lda", "transfer_ts"]
    for names in (", ".join(each), *each):
        changes = "evaluation=loso", f"pipelines=[{names}]", "controls=false"
        growth(names, {size: launch(data, jobs, size, *changes) for size in (11, 110)})


def auto(data: Path, jobs: int) -> None:
    """As a draft has them, so with the controls."""
    long_sessions = "{name: simulated_mi, n_subjects: 9, n_channels: 22, trials: 72}"
    (data / "long.yaml").write_text(f"dataset: {long_sessions}\npipelines: [mdm]")
    for evaluation in ("loso", "cross_session"):
        cases = {f"{n} subjects": launch(data, jobs, n) for n in (16, 110) if evaluation == "loso"}
        cases["9 subjects of 576 trials"] = ["run", data / "long.yaml", "--jobs", jobs]
        for title, arguments in cases.items():
            arguments = [*arguments, f"--set=evaluation={evaluation}"]
            fixed, searched = (
                cold([*arguments, f"--set=pipelines=[{name}]"], memory=True)
                for name in ("transfer_ts", "auto")
            )
            print(
                f"{title}, {evaluation}: {searched.seconds:.0f} s against {fixed.seconds:.0f} s, "
                f"{searched.seconds / fixed.seconds:.1f} times, in {searched.pss_mb / 1000:.2f} GB",
                flush=True,
            )


def grid(data: Path, jobs: int) -> None:
    """As the file stands, so with its controls."""
    if not (data / f"{USERS[-1]}.mat").exists():
        for name, content in bnci2015_004(0, USERS, 40):
            (data / name).write_bytes(content)
    arguments = ["run", EXPERIMENTS / "papers/mental_tasks.yaml", "--data", data, "--jobs", jobs]
    chosen = {n: f"--set=dataset.subjects={list(USERS[:n])}" for n in (3, 9)}
    growth("users", {n: [*arguments, "--out", "out", own] for n, own in chosen.items()})


def main() -> None:
    parts = {part.__name__: part for part in (subjects, loso, auto, grid)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the files for another run")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        data = (options.keep or Path(scratch)).resolve()
        data.mkdir(exist_ok=True)
        (data / STAND_IN_MARK).touch()
        parts[options.part](data, options.jobs)


if __name__ == "__main__":
    main()
