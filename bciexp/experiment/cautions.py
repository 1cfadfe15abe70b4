"""What a user must decide on, and what they are only told, before an experiment's work."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, takewhile

import numpy as np

from bciexp.config.spec import Experiment
from bciexp.datasets.dataset import subjects_text
from bciexp.errors import SettingError, joined, listing, under
from bciexp.evaluation.splits import SHUFFLED, Split
from bciexp.evaluation.stretches import require_recurring_classes
from bciexp.experiment.refusals import are_same_people
from bciexp.paradigms.pooled import subjects_by_dataset
from bciexp.paradigms.trials import GAP, Trials
from bciexp.pipeline.mirroring import assumed_sideless, mirror_classes
from bciexp.pipeline.routing import unmet_requests
from bciexp.pipeline.rows import FACTS
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.mirror import Mirror
from bciexp.steps.reach import reaches, read_window
from bciexp.steps.selection import Selection
from bciexp.steps.spatial import PickChannels

_IMBALANCE = 1.2  # the commonest class's share over an equal share


@dataclass(frozen=True)
class Notes:
    """What the checks have to say, short of a refusal.

    Attributes
    ----------
    warnings : what the user must act on, as bciexp cannot decide it
    remarks : what was handled, for the lines under "What was read"
    """

    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def note_design(
    notes: Notes, experiment: Experiment, trials: Trials, splits: Sequence[Split]
) -> None:
    """Add what the trials and the splits show."""
    if trials.unordered_subjects:
        notes.warnings.append(f"drift may give the classes away, as {trials.order_doubt}")
    notes.warnings.extend(_overlap_warnings(experiment, trials, splits))
    if not splits and len(trials.rows) == 1:  # for a model, which is fitted all the same
        try:
            require_recurring_classes(subjects_text(list(trials.rows)), trials.table)
        except SettingError as error:
            notes.warnings.append(f"the model may learn only drift: {error}")
    notes.remarks.extend(
        f"Imbalance: of {classes}, naming each subject's commonest gets an accuracy of "
        f"{majority:.3f}. Pipelines are ranked by {experiment.metric}"
        for classes, majority in imbalances(experiment, trials)
    )


def note_pipeline(notes: Notes, pipeline: Pipeline, trials: Trials, *, pairs: bool) -> None:
    """Add what the steps of a pipeline that is no ensemble show."""
    unmirrored, sideless = _mirror_notes(pipeline, trials, pairs)
    warnings = [*_routing_notes(pipeline), *_cue_crossings(pipeline, trials), *sideless]
    remarks = [*_electrode_notes(pipeline), *_lost_band_notes(pipeline, trials), *unmirrored]
    notes.warnings.extend(f"{pipeline.name}: {text}" for text in warnings)
    notes.remarks.extend(f"{pipeline.name}: {text}" for text in remarks)


def _overlap_warnings(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> list[str]:
    """Folds of whole stretches have so few neighbours on two sides that only a gap is checked."""
    longest = max(end - start for start, end in experiment.windows)
    if any(split.unit == SHUFFLED for split in splits):
        cure = "Shuffled folds put those on both sides, so scores may be high. Use `by: time`"
        if experiment.paradigm._epochs_overlap and trials.stored_cut:
            return [f"epochs that were stored cut may share samples. {cure}"]
    elif GAP in trials.table and longest > trials.table[GAP].min() + 1e-9:
        cure = "Raise paradigm.gap"
    else:
        return []
    if longest <= (gap := trials.shortest_gap()) + 1e-9:
        return []
    return [
        f"a window of {longest:g} s is longer than the {gap:g} s between two cues, so "
        f"neighbouring trials share samples. {cure}"
    ]


def twice_counted(experiment: Experiment, read: Sequence[tuple[Experiment, Trials]]) -> list[str]:
    """Warnings of subjects that another scored dataset has too, as with other classes or runs."""
    ids = {
        each.dataset.name: subjects_by_dataset(trials)[each.dataset.name] for each, trials in read
    }
    name, warnings = experiment.dataset.name, []
    for other, _ in read:
        both = [subject for subject in ids[name] if subject in ids[other.dataset.name]]
        if other.dataset.name != name and both and are_same_people(other.entry, experiment.entry):
            warnings.append(
                f"{other.dataset.name} has {subjects_text(both)} too, so the tests over all "
                "datasets count them twice. Read each dataset's own, or give them other `subjects`"
            )
    return warnings


def _cue_crossings(pipeline: Pipeline, trials: Trials) -> list[str]:
    """A zero-phase filter can bring the task into a window that ends before it."""
    return [
        f"{name} is zero-phase, and reaches {reach:.2g} s beyond the window's end, past the cue. "
        "Remove `causal: false`"
        for chain in pipeline.chains()
        if not chain.causal and (end := read_window(chain)[1]) <= 0
        for reach, name in reaches(chain, trials.layout)
        if end + reach > 0
    ]


def imbalances(experiment: Experiment, trials: Trials) -> Iterator[tuple[str, float]]:
    """Classes that are clearly unequal, with the accuracy of naming the commonest."""
    pairs = experiment.paradigm.pairs
    for classes in combinations(trials.classes, 2) if pairs else [trials.classes]:
        if majority := _majority_if_imbalanced(trials, classes):
            yield " and ".join(classes) if pairs else "the classes", majority


def _routing_notes(pipeline: Pipeline) -> list[str]:
    offered = f"bciexp has {listing(FACTS)}, and groups for fit"
    return [
        f"{step.name} asks for {request}, and will not get it. {offered}"
        for step in pipeline.all_steps
        for request in unmet_requests(step.source)
    ]


def _electrode_notes(pipeline: Pipeline) -> list[str]:
    """Channels that are chosen after they were mixed are not the electrodes to wear."""
    for chain in pipeline.chains():
        mixing = None
        for step in takewhile(lambda step: step.is_ours, chain.steps):
            if mixing and issubclass(step.source, PickChannels | Selection):
                return [
                    f"{mixing} draws on the channels that {step.name} leaves "
                    "out, so it needs more electrodes than n_channels says"
                ]
            mixing = mixing or (None if step.source.channelwise else step.name)
    return []


def _mirror_notes(pipeline: Pipeline, trials: Trials, pairs: bool) -> tuple[list[str], list[str]]:
    """Say where a mirror step does nothing, and which classes have a side that it cannot tell."""
    causes, assumed = [], list[str]()
    for chain in pipeline.chains():
        for step, after in zip(chain.steps, chain.layouts(trials.layout)[1:], strict=False):
            if not step.is_a(Mirror):
                continue
            with under(*step.place, step.name, "swap"):
                for name in (name for pair in step.settings.get("swap") or () for name in pair):
                    trials.dataset.class_named(name)
            if after.mirror is None:
                unpaired = "the electrodes have no left and right twins by their 10-05 names"
                causes.append("flicker has no mirror image" if after.frequencies else unpaired)
                continue
            assumed += [] if pairs else assumed_sideless(trials.classes, after.mirror)
            sets = combinations(trials.classes, 2) if pairs else [trials.classes]
            if lacking := [joined(own) for own in sets if not mirror_classes(own, after.mirror)]:
                causes.append(
                    f"the names {'; '.join(lacking[:3])} do not make a left and right pair. If two "
                    "classes do, name them in mirror.swap"
                )
    sideless = (
        f"mirror takes {joined(list(dict.fromkeys(assumed)))} to have no side. If that is wrong, "
        "name the pairs in mirror.swap"
    )
    return [f"no trial is mirrored, as {cause}" for cause in causes], [sideless] if assumed else []


def _lost_band_notes(pipeline: Pipeline, trials: Trials) -> list[str]:
    """A preset may resample below the band that the experiment asks for."""
    return [
        f"resampling to {rate:g} Hz removes the band above {rate / 2:g} Hz"
        for chain in pipeline.chains()
        if (rate := min(own.sfreq for own in chain.layouts(trials.layout))) < trials.layout.sfreq
        and chain.band is not None
        and chain.band[1] > rate / 2
    ]


def _majority_if_imbalanced(trials: Trials, classes: Sequence[str]) -> float | None:
    labels = (trials.labels[rows] for rows in trials.rows.values())
    counts = [np.unique(own[np.isin(own, classes)], return_counts=True)[1] for own in labels]
    counts = [own for own in counts if len(own) > 1]
    if not counts or np.mean([own.max() / own.mean() for own in counts]) <= _IMBALANCE:
        return None
    return float(np.mean([own.max() / own.sum() for own in counts]))
