"""What a reader of an experiment's scores should know, as far as the data shows it."""

from collections.abc import Iterator, Sequence
from itertools import combinations, takewhile
from pathlib import Path

import numpy as np

from bciexp.config.datasets import COMMON_SETTINGS, DatasetEntry
from bciexp.config.spec import Experiment
from bciexp.datasets.base import subjects_text
from bciexp.datasets.derived import source_of
from bciexp.errors import joined, listing, under
from bciexp.evaluation.calibration import Calibration
from bciexp.evaluation.chronological import Chronological
from bciexp.evaluation.splits import Split
from bciexp.io.recording import Subject
from bciexp.paradigms.chronology import is_numbered
from bciexp.paradigms.pooled import subjects_by_dataset
from bciexp.paradigms.trials import GAP, Trials
from bciexp.pipeline.mirroring import assumed_sideless, mirror_classes
from bciexp.pipeline.routing import unmet_requests
from bciexp.pipeline.rows import FACTS
from bciexp.pipeline.tree import Pipeline
from bciexp.steps.mirror import Mirror
from bciexp.steps.selection import Selection
from bciexp.steps.spatial import PickChannels

_IMBALANCE = 1.2  # the commonest class's share over an equal share


def data_notes(experiment: Experiment, trials: Trials) -> list[str]:
    notes = _overlap_notes(experiment, trials)
    marked = trials.table["digest"].map(_mark).isin(experiment.chosen_on)
    if seen := trials.table["subject"][marked].unique().tolist():
        notes.append(
            f"these settings were chosen on {subjects_text(seen)}, so scores there are "
            "too high. For a held-out score, run the file with the search in it"
        )
    cure = f"Pipelines are ranked by {experiment.metric}"
    cure = "Read balanced_accuracy beside accuracy" if experiment.metric == "accuracy" else cure
    is_expected = experiment.paradigm._has_rare_target and experiment.metric != "accuracy"
    for classes, majority in () if is_expected else imbalances(experiment, trials):
        notes.append(
            f"{classes} are imbalanced: naming each subject's commonest one scores an accuracy of "
            f"{majority:.3f}. {cure}"
        )
    return notes


def _overlap_notes(experiment: Experiment, trials: Trials) -> list[str]:
    longest, paradigm = max(end - start for start, end in experiment.windows), experiment.paradigm
    cause = "Unless whole runs are held out, scores may be high"
    if paradigm._epochs_overlap:
        if experiment.evaluation._shuffles_trials:
            cause = "Shuffled folds put those on both sides, so scores may be high. Use `by: time`"
            if trials.stored_cut:
                return [f"epochs that were stored cut may share samples. {cause}"]
        elif longest > trials.table[GAP].min() + 1e-9:
            cause += ". Raise paradigm.gap"
        else:
            return []
    if longest <= (gap := trials.shortest_gap()) + 1e-9:
        return []
    return [
        f"a window of {longest:g} s is longer than the {gap:g} s between two cues, so "
        f"neighbouring trials share samples. {cause}"
    ]


def imbalances(experiment: Experiment, trials: Trials) -> Iterator[tuple[str, float]]:
    """Classes that are clearly unequal, with the accuracy of naming the commonest."""
    pairs = experiment.paradigm.pairs
    for classes in combinations(trials.classes, 2) if pairs else [trials.classes]:
        if majority := _majority_if_imbalanced(trials, classes):
            yield " and ".join(classes) if pairs else "the classes", majority


def shared_subject_notes(
    experiment: Experiment, read: Sequence[tuple[Experiment, Trials]]
) -> list[str]:
    """Where another entry has subjects of the same recordings, as with other classes or runs."""
    entries = {entry.dataset.name: entry for own, _ in read for entry in own.entries}
    subjects = {
        name: ids for _, trials in read for name, ids in subjects_by_dataset(trials).items()
    }
    name, notes = experiment.dataset.name, []
    for other, entry in entries.items():
        both = [own for own in subjects[name] if own in subjects[other]]
        if other != name and both and _population_key(entry) == _population_key(experiment.entry):
            is_trained = any(own.dataset.name == other for own in experiment.others)
            effect = (
                "so they are no new people here, and these scores may be too high"
                if is_trained
                else "so the tests over all datasets count them twice"
            )
            verb = "is" if len(both) == 1 else "are"
            notes.append(f"{subjects_text(both)} {verb} in {other} too, {effect}")
    return notes


def _population_key(entry: DatasetEntry) -> object:
    """Equal for entries whose ids mean the same people."""
    if entry.is_given:
        return id(source_of(entry.dataset))
    own = {key: value for key, value in entry.section.items() if key not in COMMON_SETTINGS}
    if "root" not in own:
        return own
    return own["name"], own["root"] and Path(own["root"]).expanduser().resolve(), own.get("pattern")


def one_class_notes(trials: Trials, splits: Sequence[Split]) -> list[str]:
    """Such as where the last run, which holds one class, is all that is tested."""
    if not splits:
        return []
    tested = trials.table.iloc[np.unique(np.concatenate([split.test for split in splits]))]
    counts = tested.groupby("subject", sort=False)["label"].nunique()
    if not (subjects := counts.index[counts == 1].tolist()):
        return []
    return [
        f"the test trials of {subjects_text(subjects)} are all of one class, so their "
        "score does not say whether the classes can be told apart. Test on more of their trials"
    ]


def order_notes(experiment: Experiment, trials: Trials) -> list[str]:
    """Names such as pre and post do not say which came first."""
    adapts = any(own.causal and own.adapts for own in experiment.pipelines)
    if not (adapts or isinstance(experiment.evaluation, Chronological | Calibration)):
        return []
    for keys, unit in ((["subject"], "session"), (["subject", "session"], "run")):
        for names in trials.table.groupby(keys, sort=False)[unit].unique():
            if len(names) > 1 and not is_numbered(names):
                return [
                    f"{unit}s are taken to have been recorded in the order {listing(names, 6)}. "
                    "If they were not, number them"
                ]
    return []


def unit_notes(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> list[str]:
    """A user's evaluation may hold out whole subjects without saying so to the inner folds."""
    if type(experiment.evaluation).__module__.startswith("bciexp.") or not splits:
        return []
    subjects = trials.table["subject"].to_numpy()
    if any(own.unit or {*subjects[own.train]} & {*subjects[own.test]} for own in splits):
        return []
    names = [
        own.name
        for own in experiment.pipelines
        if own in experiment.tuned or any(map(_splits_its_training, own.nodes()))
    ]
    cause = "the evaluation holds out whole subjects, but their inner folds mix them"
    return [f"{listing(names)}: {cause}. Give each Split unit=('subject',)"] if names else []


def routing_notes(pipeline: Pipeline) -> list[str]:
    offered = f"bciexp has {listing(FACTS)}, and groups for fit"
    return [
        f"{pipeline.name}: {step.name} asks for {request}, and will not get it. {offered}"
        for step in pipeline.all_steps
        for request in unmet_requests(step.source)
    ]


def electrode_notes(pipeline: Pipeline) -> list[str]:
    """Channels that are chosen after they were mixed are not the electrodes to wear."""
    for chain in pipeline.chains():
        mixing = None
        for step in takewhile(lambda step: step.is_ours, chain.steps):
            if mixing and issubclass(step.source, PickChannels | Selection):
                return [
                    f"{pipeline.name}: {mixing} draws on the channels that {step.name} leaves "
                    "out, so it needs more electrodes than n_channels says"
                ]
            mixing = mixing or (None if step.source.channelwise else step.name)
    return []


def mirror_notes(pipeline: Pipeline, trials: Trials, pairs: bool) -> list[str]:
    """Where a mirror step leaves the trials as they are, or a class whose side it cannot tell."""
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
    notes = [f"{pipeline.name}: no trial is mirrored, as {cause}" for cause in causes]
    if assumed:
        notes.append(
            f"{pipeline.name}: mirror takes {joined(list(dict.fromkeys(assumed)))} to have no "
            "side. If that is wrong, name the pairs in mirror.swap"
        )
    return notes


def lost_band_notes(pipeline: Pipeline, trials: Trials) -> list[str]:
    """A preset may resample below the band that the experiment asks for."""
    return [
        f"{pipeline.name}: resampling to {rate:g} Hz removes the band above {rate / 2:g} Hz. To "
        "keep it, raise resample.to"
        for chain in pipeline.chains()
        if (rate := min(own.sfreq for own in chain.layouts(trials.layout))) < trials.layout.sfreq
        and chain.band is not None
        and chain.band[1] > rate / 2
    ]


def subject_mark(trials: Trials, subject: Subject) -> str:
    """From the hash of a subject's first trial: how a tuned file knows its data again."""
    return _mark(trials.table["digest"].iloc[trials.rows[subject][0]])


def _splits_its_training(node: Pipeline) -> bool:
    return node.join == "stack" or any(
        "groups" in step.facts or (step.is_step and step.source.takes_groups) for step in node.steps
    )


def _majority_if_imbalanced(trials: Trials, classes: Sequence[str]) -> float | None:
    labels = (trials.labels[rows] for rows in trials.rows.values())
    counts = [np.unique(own[np.isin(own, classes)], return_counts=True)[1] for own in labels]
    counts = [own for own in counts if len(own) > 1]
    if not counts or np.mean([own.max() / own.mean() for own in counts]) <= _IMBALANCE:
        return None
    return float(np.mean([own.max() / own.sum() for own in counts]))


def _mark(digest: str) -> str:
    return f"x{digest[:8]}"  # with a letter, so that YAML never takes it for a number
