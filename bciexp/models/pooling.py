"""What a model keeps of its training trials, where a calibration with labels is a refit."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import TypeAdapter

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.evaluation.folds import FoldRunner
from bciexp.models.state import Parts, decoded, encoded
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.block import Block
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import GivenBlocks
from bciexp.pipeline.personalisation import needs_refit
from bciexp.pipeline.rows import OneSubject, Rows, Training, TrialSource
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

_LAYOUT = TypeAdapter(Layout)


class _TrainingSet(NamedTuple):
    """One pipeline's training trials, after the label-free steps of each of its chains."""

    labels: Array
    facts: Mapping[str, Array]
    chains: list[tuple[Array, Layout]]


@dataclass(frozen=True, eq=False)
class TrainingSets:
    """The training trials of each pipeline that a calibration with labels fits anew.

    Attributes
    ----------
    sets : one for each of `pooled_in` the model's pipeline
    weight : that of the calibration evaluation
    """

    sets: list[_TrainingSet]
    weight: int

    @classmethod
    def of(cls, runner: FoldRunner, pipeline: Pipeline, weight: int) -> Self:
        sets = []
        for member in pooled_in(pipeline):
            rows = runner.kept_rows(member, np.arange(len(runner.trials.table)))
            blocks = [_label_free(runner.walk(), chain, rows) for chain in member.chains()]
            chains = [(np.array(block.data), block.layout) for block in blocks]
            facts = _facts(rows)
            # Numbers in the same order stand for names, which may be people's or their files'.
            for name in ("subject", "session", "run"):
                numbers = np.unique(facts[name], return_inverse=True)[1] + 1
                is_named = not np.char.isdecimal(facts[name]).all()
                facts[name] = np.char.mod("%06d", numbers) if is_named else facts[name]
            sets.append(_TrainingSet(runner.trials.labels[rows.index], facts, chains))
        return cls(sets, weight)

    def refit(
        self, walk: Walk, whole: Pipeline, calibration: Training, member: Pipeline
    ) -> FittedPipeline:
        """One of the model's pipelines, on its trials and a new person's."""
        kept = self.sets[pooled_in(whole).index(member)]
        counts = len(kept.labels), len(calibration.labels)
        known = np.unique(kept.facts["subject"], return_inverse=True)[1]
        people = np.concatenate([known, np.full(counts[1], known.max() + 1)])
        facts = {
            k: np.concatenate([kept.facts[k], new]) for k, new in _facts(calibration.rows).items()
        }
        rows = Rows(
            _SeveralSubjects(calibration.rows.source, people, facts),
            np.arange(len(people)),
            "training",
        )
        blocks = {}
        for chain, (data, layout) in zip(member.chains(), kept.chains, strict=True):
            both = np.concatenate([data, _label_free(walk, chain, calibration.rows).data])
            blocks[chain.keys[chain.n_label_free]] = Block(both, layout, rows)
        labels = np.concatenate([kept.labels, calibration.labels])
        weights = np.repeat([1, self.weight], counts)
        training = replace(calibration, rows=rows, labels=labels, groups=people, weights=weights)
        return replace(walk, memo=GivenBlocks(blocks)).fit_on_all(member, training)

    def values(self, parts: Parts) -> dict[str, Any]:
        """For ``model.json``. The arrays go into ``parts``."""
        sets = [
            {
                "labels": encoded(kept.labels.astype(str), f"pool{n}/labels", parts),
                "facts": encoded(kept.facts, f"pool{n}/facts", parts),
                "chains": [
                    {"data": encoded(data, f"pool{n}/chain{c}", parts), "layout": asdict(layout)}
                    for c, (data, layout) in enumerate(kept.chains)
                ],
            }
            for n, kept in enumerate(self.sets)
        ]
        return {"sets": sets, "weight": self.weight}

    @classmethod
    def read(cls, values: Mapping[str, Any], parts: Parts) -> Self:
        sets = [
            _TrainingSet(
                decoded(kept["labels"], parts, []),
                decoded(kept["facts"], parts, []),
                [
                    (decoded(chain["data"], parts, []), _LAYOUT.validate_python(chain["layout"]))
                    for chain in kept["chains"]
                ],
            )
            for kept in values["sets"]
        ]
        return cls(sets, int(values["weight"]))


def pooled_in(pipeline: Pipeline) -> list[Pipeline]:
    """Of it and its members, those that learn a person's labels only by being fitted anew."""
    return list(filter(needs_refit, pipeline.with_members()))


def _label_free(walk: Walk, chain: Pipeline, rows: Rows) -> Block:
    return walk.transform(FittedPipeline(chain), chain.n_label_free, rows)


def _facts(rows: Rows) -> dict[str, Array]:
    numbers = {"trial": int, "time": float}
    return {name: rows.fact(name).astype(numbers.get(name, str)) for name in rows.source.facts}


class _SeveralSubjects(OneSubject):
    """A source without recordings, which only knows each trial's subject and facts."""

    def __init__(self, like: TrialSource, people: Array, facts: Mapping[str, Array]) -> None:
        super().__init__([], like.layout, like.classes)
        self.rows = {
            int(subject): np.flatnonzero(people == subject) for subject in np.unique(people)
        }
        self.facts = facts

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        parts = (
            (subject, np.intersect1d(positions, rows)) for subject, positions in self.rows.items()
        )
        return [(subject, positions) for subject, positions in parts if len(positions)]
