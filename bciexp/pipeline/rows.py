"""Trials that know who they are from, when they were recorded, and what they are for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.hashing import digest
from bciexp.paradigms.chronology import time_order
from bciexp.pipeline.source import Source

Role = Literal["training", "calibration", "test"]

FACTS = ("dataset", "subject", "session", "run", "trial", "time", "role")
"""What a step may ask to know of each trial. The label is none of them."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Some trials of a source. ``index`` (n_trials,) holds their rising numbers there."""

    source: Source
    index: Array
    role: Role

    @classmethod
    def all_of(cls, source: Source, role: Role) -> Self:
        return cls(source, np.concatenate(list(source.rows.values())), role)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def key(self) -> str:
        """Identifies the trials within their source, whatever their role."""
        return digest(self.index)

    def fact(self, name: str) -> Array:
        """One of `FACTS` for each trial: (n_trials,)."""
        if name == "role":
            return np.full(len(self), self.role)
        return self.source.facts[name][self.index]

    def only(self, index: Array) -> "Rows":
        """Other trials (n_trials,) of the same source, in the same role."""
        return Rows(self.source, index, self.role)

    def by_subject(self) -> list[tuple[Subject, "Rows"]]:
        return [(subject, self.only(own)) for subject, own in self.source.by_subject(self.index)]

    def each_subject(self) -> list["Rows"]:
        return [own for _, own in self.by_subject()]

    def in_time_order(self) -> Array:
        """The positions (n_trials,) of one subject's trials, earliest first."""
        return time_order(self.source.facts, self.index)

    def by_session(self) -> list["Rows"]:
        parts = []
        for own in self.each_subject():
            sessions = own.fact("session")
            parts += [self.only(own.index[sessions == session]) for session in np.unique(sessions)]
        return parts


@dataclass(frozen=True, eq=False)
class Training:
    """All that fitting may know. Labels exist nowhere else in a walk.

    Attributes
    ----------
    labels : (n_trials,)
    groups : (n_trials,), what a split of these trials must keep whole; None if it may shuffle them
    unit : that of the outer split
    inner_folds : from some of these rows and the most folds, each fold's training and test rows
    weights : (n_trials,), how many times each trial is shown to a fitted step; None for once
    """

    rows: Rows
    labels: Array
    groups: Array | None
    unit: tuple[str, ...]
    seed: int
    inner_folds: Callable[[Array, int], list[tuple[Array, Array]]]
    weights: Array | None = None

    @cached_property
    def key(self) -> str:
        weights = () if self.weights is None else (self.weights,)
        return digest(self.rows.key, self.unit, self.seed, *weights)

    @cached_property
    def classes(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.labels.tolist())))

    def only(self, index: Array) -> Self:
        """With some of its rows (n_trials,)."""
        own = np.searchsorted(self.rows.index, index)
        groups, weights = (None if v is None else v[own] for v in (self.groups, self.weights))
        rows = self.rows.only(index)
        return replace(self, rows=rows, labels=self.labels[own], groups=groups, weights=weights)
