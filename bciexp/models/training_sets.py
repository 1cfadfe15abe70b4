"""The training trials that a model keeps, so that it can be fitted anew with a person's labels.

Only some classifiers can learn a new person without their training trials. For any other, a model
that is fitted under the calibration evaluation keeps those trials, as they are after the label-free
steps. `TrainingSets.refit` then does what a fold of that evaluation does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.evaluation.folds import FoldRunner
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.personalisation import needs_refit
from bciexp.pipeline.rows import OneSubject, Rows, Training, TrialSource
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk


class ChainOutput(NamedTuple):
    """The training trials (n_trials * n_segments, ...) after one chain's label-free steps."""

    data: Array
    layout: Layout


class TrainingSet(NamedTuple):
    """The training trials of one pipeline: their labels, their metadata and their data."""

    labels: Array
    facts: Mapping[str, Array]
    chains: list[ChainOutput]


@dataclass(frozen=True, eq=False)
class TrainingSets:
    """The training trials of a model.

    Attributes
    ----------
    sets : one for each of the `refitted_members` of the model's pipeline
    weight : how many times each of the new person's trials counts in a refit
    """

    sets: list[TrainingSet]
    weight: int

    @classmethod
    def of(cls, runner: FoldRunner, pipeline: Pipeline, weight: int) -> Self:
        """Keep all of an experiment's trials that the pipeline does not reject."""
        sets = []
        for member in refitted_members(pipeline):
            rows = runner.kept_rows(member, np.arange(len(runner.trials.table)))
            blocks = [_after_label_free(runner.walk(), chain, rows) for chain in member.chains()]
            chains = [ChainOutput(np.array(block.data), block.layout) for block in blocks]
            labels = runner.trials.labels[rows.index]
            sets.append(TrainingSet(labels, _without_names(_storable_facts(rows)), chains))
        return cls(sets, weight)

    def refit(
        self, walk: Walk, pipeline: Pipeline, member: Pipeline, person: Training
    ) -> FittedPipeline:
        """Fit a member of the model's ``pipeline`` on its kept trials and a new person's."""
        kept = self.sets[refitted_members(pipeline).index(member)]
        kept_subjects = np.unique(kept.facts["subject"], return_inverse=True)[1]
        new_subject = np.full(len(person.rows), kept_subjects.max() + 1)
        subjects = np.concatenate([kept_subjects, new_subject])
        facts = {
            name: np.concatenate([kept.facts[name], values])
            for name, values in _storable_facts(person.rows).items()
        }
        source = _SeveralSubjects(person.rows.source, subjects, facts)
        rows = Rows(source, np.arange(len(subjects)), "training")
        blocks = {}
        for chain, output in zip(member.chains(), kept.chains, strict=True):
            data = np.concatenate([output.data, _after_label_free(walk, chain, person.rows).data])
            blocks[chain.keys[chain.n_label_free]] = Block(data, output.layout, rows)
        training = replace(
            person,
            rows=rows,
            labels=np.concatenate([kept.labels, person.labels]),
            groups=subjects,
            weights=np.repeat([1, self.weight], [len(kept.labels), len(person.labels)]),
        )
        return replace(walk, memo=Memo(blocks)).fit_on_all(member, training)


def refitted_members(pipeline: Pipeline) -> list[Pipeline]:
    """Return the pipeline, or those of its members, that can learn a person only by a refit."""
    return list(filter(needs_refit, pipeline.with_members()))


def _after_label_free(walk: Walk, chain: Pipeline, rows: Rows) -> Block:
    return walk.transform(FittedPipeline(chain), chain.n_label_free, rows)


def _storable_facts(rows: Rows) -> dict[str, Array]:
    """Return the trials' metadata as numbers and texts, which can be saved without pickle."""
    numeric = {"trial": int, "time": float}
    return {name: rows.fact(name).astype(numeric.get(name, str)) for name in rows.source.facts}


def _without_names(facts: Mapping[str, Array]) -> dict[str, Array]:
    """Replace names, which may be those of people or their files, by numbers in the same order."""
    anonymous = dict(facts)
    for fact in ("subject", "session", "run"):
        if not np.char.isdecimal(facts[fact]).all():
            numbers = np.unique(facts[fact], return_inverse=True)[1] + 1
            anonymous[fact] = np.char.mod("%06d", numbers)
    return anonymous


class _SeveralSubjects(OneSubject):
    """A source without samples, which knows only each trial's subject and metadata."""

    def __init__(self, like: TrialSource, subjects: Array, facts: Mapping[str, Array]) -> None:
        super().__init__([], like.layout, like.classes)
        self.rows = {int(code): np.flatnonzero(subjects == code) for code in np.unique(subjects)}
        self.facts = facts

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        divided = ((subject, np.intersect1d(index, rows)) for subject, index in self.rows.items())
        return [(subject, index) for subject, index in divided if len(index)]
