"""What the simulated datasets share."""

from collections.abc import Sequence

from numpy.random import Generator, default_rng

from bciexp.data.recording import Run, Subject
from bciexp.datasets.base import Dataset
from bciexp.datasets.simulated.sources import Timing

TASK_S = 4


def task_timing(sfreq: int) -> Timing:
    """Of the runs of imagery and of SSVEP."""
    return Timing(sfreq, first=3, period=6, task=TASK_S, tail=5)


class Population(Dataset):
    """Numbered subjects, who all have the same sessions and runs."""

    n_subjects: int
    sessions: int
    runs_per_session: int
    seed: int

    simulated = True

    def subjects(self) -> list[Subject]:
        return list(range(1, self.n_subjects + 1))

    def runs(self, subject: Subject, classes: Sequence[str]) -> list[Run]:
        return [
            Run(subject, session + 1, run + 1)
            for session in range(self.sessions)
            for run in range(self.runs_per_session)
        ]

    def _generators(self, run: Run) -> list[Generator]:
        """That of the person, that of the session's fitting of the cap, and that of the run."""
        address = int(run.subject), int(run.session), int(run.run)
        return [default_rng([self.seed, *address[:depth]]) for depth in (1, 2, 3)]
