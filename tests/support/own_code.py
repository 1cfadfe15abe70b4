"""A user's project: a file for ``--code``, and the files that it imports."""

from pathlib import Path
from textwrap import dedent

from tests.support import SMALL, spec

METHOD = '''
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from bciexp.datasets import Dataset, Recording, Run
from bciexp.evaluation import Evaluation, Split
from bciexp.steps import LabelFreeStep


class Power(LabelFreeStep):
    """Each channel's power."""

    gives = "features"

    def __init__(self, *, share: float = 1.0):
        self.share = share

    def transform(self, X):
        from maths.scales import squash

        return squash(X[..., : round(self.share * X.shape[-1])].var(axis=-1))


class Nearest(ClassifierMixin, BaseEstimator):
    def __init__(self, order=2):
        self.order = order

    def fit(self, X, y):
        with Path("fits").open("a") as log:
            log.write("x")
        self.classes_ = np.unique(y)
        self.means_ = np.array([X[y == name].mean(axis=0) for name in self.classes_])
        return self

    def decision_function(self, X):
        distances = (np.abs(X[:, None] - self.means_) ** self.order).sum(axis=-1)
        return distances[:, 0] - distances[:, 1]

    def predict(self, X):
        return self.classes_[(self.decision_function(X) > 0).astype(int)]


@dataclass(kw_only=True)
class Lab(Dataset):
    """Noise, in which a class makes one channel louder."""

    classes = ("a", "b")
    simulated = True
    gain: float = 1.2

    def subjects(self):
        return [1, 2, 3]

    def runs(self, subject, classes):
        return [Run(subject, 1, 1)]

    def read(self, run):
        rng = np.random.default_rng(run.subject)
        signals, cues = rng.normal(size=(3, 4200)), range(100, 4100, 200)
        labels = rng.permutation(["a", "b"] * 10).tolist()
        for cue, label in zip(cues, labels):
            signals[int(label == "b"), cue : cue + 100] *= self.gain
        return Recording(signals, 100, ["C3", "C4", "Cz"], list(cues), labels)


@dataclass(frozen=True, kw_only=True)
class LastOnes(Evaluation):
    count: int = 1

    def propose(self, table, seed):
        for fold, subject in enumerate(table["subject"].unique()[-self.count :]):
            is_test = table["subject"] == subject
            yield Split(fold, table.index[~is_test], table.index[is_test], ("subject",))
'''
PROJECT = {
    "project/method.py": METHOD,
    "project/maths/__init__.py": "",
    "project/maths/scales.py": """
        from .constants import EXPONENT

        def squash(power):
            return power**EXPONENT
        """,
    "project/maths/constants.py": "EXPONENT = 0.5\n",
}
CODE = "project/method.py"
ORDERS = {"own.Nearest": {"order": {"search": "choice", "of": [1, 2]}}}
TWO = SMALL | {"n_subjects": 2}


def write_files(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(dedent(text).lstrip("\n"))


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def with_own(**changes):
    return spec(**{"pipelines": {"mine": ["own.Power", "own.Nearest"]}} | changes)


def new_fits():
    """Count the calls of `Nearest.fit` since this was last asked."""
    log = Path("fits")
    count = len(log.read_text()) if log.exists() else 0
    log.unlink(missing_ok=True)
    return count
