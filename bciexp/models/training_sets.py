"""What a model keeps of its training trials: a hash of each, and for some models their data.

The hashes, called *marks*, let a model recognise its training trials in new input. A mark depends
on the waveform of a few channels just after the cue, and not on the file format or unit.

The data (`TrainingSets`) is kept if calibrating the model with a new person's labels needs a refit.
It is stored after the *label-free* steps: those before the first fitted step, such as filtering.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from bciexp.data.recording import Recording, Subject, after_cues
from bciexp.dsp import Array
from bciexp.evaluation.folds import FoldRunner
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.block import Block
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import Memo
from bciexp.pipeline.personalisation import needs_refit
from bciexp.pipeline.rows import OneSubject, Rows, Training, TrialSource
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk

# A mark is computed from this many channels, and samples after the cue.
_N_CHANNELS = 3
_N_SAMPLES = 64
_MARK_LENGTH = 10  # characters
_MIN_EXTREMA = 9  # a waveform with fewer does not identify a trial
_HUM_LAGS = range(16, 43)  # the autocorrelation lags, in samples, that are tested for mains hum
_MAX_AUTOCORRELATION = 0.6  # above this, the waveform counts as periodic


class TrainingSet(NamedTuple):
    """The training trials of one pipeline: their labels, metadata (``facts``) and data.

    ``facts`` maps names such as "subject" to arrays (n_trials,). ``chains`` has, for each branch,
    the data after its label-free steps (n_trials * n_segments, ...) and the layout of that data.
    """

    labels: Array
    facts: Mapping[str, Array]
    chains: list[tuple[Array, Layout]]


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
    def of(cls, runner: FoldRunner, pipeline: Pipeline, trained: Array, weight: int) -> Self:
        """Keep the ``trained`` rows (n_trials,) that the pipeline does not reject."""
        sets = []
        for member in refitted_members(pipeline):
            rows = runner.kept_rows(member, trained)
            blocks = [_after_label_free(runner.walk(), chain, rows) for chain in member.chains()]
            chains = [(np.array(block.data), block.layout) for block in blocks]
            labels = runner.trials.labels[rows.index]
            sets.append(TrainingSet(labels, _without_names(_storable_facts(rows)), chains))
        return cls(sets, weight)

    def refit(
        self, walk: Walk, pipeline: Pipeline, member: Pipeline, person: Training
    ) -> FittedPipeline:
        """Fit ``member`` on its stored training trials together with a new ``person``'s trials.

        ``member`` is the model's ``pipeline`` itself, or a member of it if it is an ensemble.
        """
        stored = self.sets[refitted_members(pipeline).index(member)]
        # Number the stored trials' subjects from 0, and give the person the next number.
        _, stored_numbers = np.unique(stored.facts["subject"], return_inverse=True)
        person_numbers = np.full(len(person.rows), stored_numbers.max() + 1)
        subject_numbers = np.concatenate([stored_numbers, person_numbers])
        facts = {
            name: np.concatenate([stored.facts[name], values])
            for name, values in _storable_facts(person.rows).items()
        }
        source = _SeveralSubjects(person.rows.source, subject_numbers, facts)
        rows = Rows(source, np.arange(len(subject_numbers)), "training")
        # The stored trials have no raw signals. So preload the walk's cache (`Memo`) with the
        # output of the label-free steps, under their cache key, and the fit starts from there.
        block_by_key = {}
        for chain, (stored_data, layout) in zip(member.chains(), stored.chains, strict=True):
            data = np.concatenate([stored_data, _after_label_free(walk, chain, person.rows).data])
            block_by_key[chain.keys[chain.n_label_free]] = Block(data, layout, rows)
        training = replace(
            person,
            rows=rows,
            labels=np.concatenate([stored.labels, person.labels]),
            groups=subject_numbers,
            weights=np.repeat([1, self.weight], [len(stored.labels), len(person.labels)]),
        )
        return replace(walk, memo=Memo(block_by_key)).fit_on_all(member, training)


def refitted_members(pipeline: Pipeline) -> list[Pipeline]:
    """Of a pipeline and its ensemble members, list those that need a refit for calibration."""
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
            anonymous[fact] = np.char.mod("%06d", numbers)  # padded, so that they sort as text
    return anonymous


class _SeveralSubjects(OneSubject):
    """A source of trials without runs, which knows only each trial's subject and metadata."""

    def __init__(self, original: TrialSource, subjects: Array, facts: Mapping[str, Array]) -> None:
        super().__init__([], original.layout, original.classes)
        self.rows = {int(code): np.flatnonzero(subjects == code) for code in np.unique(subjects)}
        self.facts = facts
        self._subjects = subjects

    def by_subject(self, rows: Array) -> list[tuple[Subject, Array]]:
        subjects = self._subjects[rows]
        return [(int(code), rows[subjects == code]) for code in np.unique(subjects)]


def trial_marks(recording: Recording, channels: Sequence[str]) -> list[str]:
    """Return each trial's mark, from the alphabetically first ``channels``; "" if it is flat."""
    names = [name.casefold() for name in recording.channels]
    marked_names = sorted(name.casefold() for name in channels)[:_N_CHANNELS]
    channel_indices = [names.index(name) for name in marked_names if name in names]
    return [_mark(samples) for samples in after_cues(recording, channel_indices, _N_SAMPLES)]


def training_marks(trials: Trials, trained: Array, channels: Sequence[str]) -> str:
    """Return the marks of the ``trained`` rows (n_trials,), as one text with spaces between."""
    marks: set[str] = set()
    for subject, rows in trials.by_subject(trained):
        subject_marks = []
        recordings = zip(trials.summaries(subject), trials.cue_numbers(subject), strict=True)
        for summary, cue_numbers in recordings:
            cue_marks = trial_marks(trials.dataset.read(summary.run), channels)
            subject_marks += [cue_marks[number] for number in cue_numbers]
        marks.update(compress(subject_marks, np.isin(trials.rows[subject], rows)))
    return " ".join(sorted(marks - {""}))


def were_trained_on(recording: Recording, channels: Sequence[str], marks: str | None) -> list[bool]:
    """Tell for each cue whether its trial is among a model's `training_marks`, if it has any."""
    known_marks = set((marks or "").split())
    return [mark in known_marks for mark in trial_marks(recording, channels)]


def _mark(samples: Array) -> str:
    """Hash whether each sample rises, which mostly survives conversion to another file format.

    Mains hum gives all trials the same rises, so for a periodic signal the rank order is hashed.
    """
    rises = np.diff(samples) > 0
    n_extrema = np.diff(rises).sum()
    if n_extrema < _MIN_EXTREMA:
        return ""
    pattern = np.argsort(samples, kind="stable") if _is_periodic(rises) else rises
    return digest(pattern)[:_MARK_LENGTH]


def _is_periodic(rises: Array) -> bool:
    """Tell whether the slopes' signs (n_channels, n_samples) autocorrelate strongly at some lag."""
    signs = 2.0 * rises - 1
    products = (signs[:, lag:] * signs[:, :-lag] for lag in _HUM_LAGS if lag < signs.shape[1])
    return any(abs(product.mean()) > _MAX_AUTOCORRELATION for product in products)
