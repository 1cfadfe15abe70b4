"""Checking an experiment's design against its data, whatever the pipelines are.

A design whose scores or model would be wrong is refused with a `SettingError`. What bciexp cannot
decide becomes a warning, and what it has handled a remark.
"""

import shlex
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from bciexp.config.dataset_section import COMMON_SETTINGS, DatasetEntry
from bciexp.config.experiment import Experiment
from bciexp.data.recording import Subject
from bciexp.datasets.continuous_part import has_unread_continuous_part
from bciexp.datasets.derived import source_of
from bciexp.datasets.subjects import subjects_text
from bciexp.dsp import Array
from bciexp.errors import Problems, SettingError
from bciexp.evaluation.across import Holdout
from bciexp.evaluation.splits import SHUFFLED, Split, subjects_in
from bciexp.evaluation.stretches import require_recurring_classes
from bciexp.findings import Finding
from bciexp.paradigms.trials import GAP, KNOWN_ORDER, Trials, subjects_by_dataset

_IMBALANCE = 1.2  # the commonest class's share over an equal share, above which it matters


def require_evaluation_fits_data(experiment: Experiment, trials: Trials) -> None:
    """Refuse an evaluation that needs something of the data which its files do not give."""
    evaluation, dataset = experiment.evaluation, experiment.dataset
    name = experiment.evaluation_spec.name
    if isinstance(evaluation, Holdout) and has_unread_continuous_part(dataset):
        raise SettingError(
            f"the test part of {dataset.name} is continuous, and has no trials. Score "
            "it as a stream: add `replay: true`"
        )
    if evaluation.holds_out_subjects and trials.dataset.subject_doubt:
        raise SettingError(f"{name} tests on other people, but {trials.dataset.subject_doubt}")
    if evaluation.needs_order and trials.table[KNOWN_ORDER].ne("subject").any():
        raise SettingError(f"{name} needs the order of the trials, but {trials.order_doubt}")
    _require_other_people(experiment, trials)


def _require_other_people(experiment: Experiment, trials: Trials) -> None:
    """Refuse a training dataset that has some of the tested people, by their ids or samples."""
    table, name = trials.table, experiment.dataset.name
    subjects = subjects_by_dataset(trials)
    tested = table[table["dataset"] == name]
    for entry in experiment.others:
        other = entry.dataset.name
        shared = []
        if _are_same_people(entry, experiment.entry):
            shared = [subject for subject in subjects[name] if subject in subjects[other]]
        if not shared:
            is_copy = tested["digest"].isin(table["digest"][table["dataset"] == other])
            shared = tested["subject"][is_copy].unique().tolist()
        if shared:
            raise SettingError(
                f"{other} has {subjects_text(shared)} of {name} too, so its training would know "
                "the people that are tested. Give the two datasets different `subjects`"
            )


def require_tested_classes(trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to test a subject on one class alone, as when the last run holds only that."""
    tested = trials.table.iloc[_tested_rows(splits)]
    n_classes = tested.groupby("subject", sort=False)["label"].nunique()
    if subjects := n_classes.index[n_classes == 1].tolist():
        raise SettingError(
            f"the test trials of {subjects_text(subjects)} are all of one class, so their score "
            "would not say whether the classes can be told apart. Test on more of their trials"
        )


def require_scored_model(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to fit a model of another kind than those that the experiment scores."""
    problems = Problems()
    subjects = list(trials.rows)
    if splits:
        is_personal = all(len(subjects_in(trials, split)) == 1 for split in splits)
    else:
        is_personal = not experiment.evaluation.holds_out_subjects
    if is_personal and len(subjects) > 1:
        problems.add(
            f"the evaluation scores a model for each of {subjects_text(subjects)}. Say whose you "
            f"want, as in --set {shlex.quote(f'dataset.subjects={subjects[0]}')}. For one model "
            "of all, to use on new people, add --set evaluation=loso",
            "evaluation",
        )
    if experiment.paradigm_spec.pairs and len(trials.classes) > 2:
        pair = shlex.quote(f"paradigm.classes=[{', '.join(trials.classes[:2])}]")
        problems.add(
            f"scores a model for each pair of classes. Say which you want, as in --set {pair}. For "
            "one model of all, add --set paradigm.pairs=false",
            "paradigm",
            "pairs",
        )
    if experiment.shuffle_labels:
        problems.add("would leave the model nothing to learn. Remove it", "shuffle_labels")
    problems.raise_any()


def search_marks(trials: Trials, searched_rows: Array) -> list[str]:
    """Return short hashes of each subject's first and last trial that a search has used.

    `bciexp tune` writes them into the winner's file as ``chosen_on``.
    """
    ends = [row for _, rows in trials.by_subject(searched_rows) for row in (rows[0], rows[-1])]
    return list(map(_mark, trials.table["digest"].iloc[ends]))


def require_unseen_trials(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to score the winner of a search on trials that chose it, as `search_marks` show."""
    if not experiment.chosen_on:
        return
    is_marked = trials.table["digest"].map(_mark).isin(experiment.chosen_on).to_numpy()
    seen: list[Subject] = []
    for subject, tested in trials.by_subject(_tested_rows(splits)):
        rows = trials.rows[subject]
        marked = rows[is_marked[rows]]
        is_between = np.isin(marked.searchsorted(tested), range(1, len(marked)))
        # With one mark only, the other end is unknown.
        if len(marked) == 1 or is_between.any() or is_marked[tested].any():
            seen.append(subject)
    if seen:
        raise SettingError(
            f"these settings were chosen on {subjects_text(seen)}, so a score there would be too "
            "high. For a held-out score, run the file with the search in it, or this one on other "
            "subjects. For a model, give this one to `bciexp fit`"
        )


def design_findings(
    experiment: Experiment, trials: Trials, splits: Sequence[Split]
) -> Iterator[Finding]:
    """Warn of drift and of trials that share samples, and remark on unequal classes."""
    if trials.unordered_subjects:
        yield Finding("drift", f"drift may give the classes away, as {trials.order_doubt}")
    yield from _overlap_warnings(experiment, trials, splits)
    if not splits and len(trials.rows) == 1:  # for a model, which is fitted all the same
        try:
            require_recurring_classes(subjects_text(list(trials.rows)), trials.table)
        except SettingError as error:
            yield Finding("drift", f"the model may learn only drift: {error}")
    for classes, accuracy in imbalances(experiment, trials).items():
        text = (
            f"Imbalance: of {classes}, naming each subject's commonest gets an accuracy of "
            f"{accuracy:.3f}. Pipelines are ranked by {experiment.metric}"
        )
        yield Finding("imbalance", text, "remark")


def _overlap_warnings(
    experiment: Experiment, trials: Trials, splits: Sequence[Split]
) -> Iterator[Finding]:
    """Warn if a training trial and a test trial can share samples.

    Folds of whole stretches have few neighbours on two sides, so there only a gap is checked.
    """
    longest = max(end - start for start, end in experiment.windows)
    if any(split.unit == SHUFFLED for split in splits):
        cure = "Shuffled folds put those on both sides, so scores may be high. Use `by: time`"
        if experiment.paradigm.epochs_overlap and trials.stored_cut:
            yield Finding("overlap", f"epochs that were stored cut may share samples. {cure}")
            return
    elif GAP in trials.table and longest > trials.table[GAP].min() + 1e-9:
        cure = "Raise paradigm.gap"
    else:
        return
    between_cues = trials.shortest_gap()
    if longest > between_cues + 1e-9:
        yield Finding(
            "overlap",
            f"a window of {longest:g} s is longer than the {between_cues:g} s between two cues, "
            f"so neighbouring trials share samples. {cure}",
        )


def twice_counted_subjects(
    experiment: Experiment, trials: Trials, datasets: Sequence[tuple[Experiment, Trials]]
) -> Iterator[Finding]:
    """Warn of subjects whom another of the scored ``datasets`` has too, as with other runs."""
    name = experiment.dataset.name
    subjects = subjects_by_dataset(trials)[name]
    for other, other_trials in datasets:
        other_name = other.dataset.name
        other_subjects = subjects_by_dataset(other_trials)[other_name]
        shared = [subject for subject in subjects if subject in other_subjects]
        if other_name != name and shared and _are_same_people(other.entry, experiment.entry):
            yield Finding(
                "subjects_counted_twice",
                f"{other_name} has {subjects_text(shared)} too, so the tests over all datasets "
                "count them twice. Read each dataset's own, or give them other `subjects`",
            )


def imbalances(experiment: Experiment, trials: Trials) -> dict[str, float]:
    """Find the sets of classes that are clearly unequal in size.

    Each set is given in words, with the accuracy of naming every subject's commonest class.
    """
    class_sets: dict[str, Sequence[str]] = {"the classes": trials.classes}
    if experiment.paradigm.pairs:
        class_sets = {" and ".join(pair): pair for pair in combinations(trials.classes, 2)}
    accuracies = {}
    for words, classes in class_sets.items():
        subject_counts = []
        for rows in trials.rows.values():
            labels = trials.labels[rows]
            _, counts = np.unique(labels[np.isin(labels, classes)], return_counts=True)
            if len(counts) > 1:
                subject_counts.append(counts)
        excesses = [counts.max() / counts.mean() for counts in subject_counts]
        if excesses and np.mean(excesses) > _IMBALANCE:
            shares = [counts.max() / counts.sum() for counts in subject_counts]
            accuracies[words] = float(np.mean(shares))
    return accuracies


def _are_same_people(first: DatasetEntry, second: DatasetEntry) -> bool:
    """Say whether a subject's id means the same person in two dataset entries."""
    return _population_key(first) == _population_key(second)


def _population_key(entry: DatasetEntry) -> object:
    """Identify where a dataset's people come from: a Python object, a folder, or its settings."""
    if entry.is_given:
        return id(source_of(entry.dataset))
    settings = {key: value for key, value in entry.section.items() if key not in COMMON_SETTINGS}
    if "root" not in settings:
        return settings
    root = settings["root"] and Path(settings["root"]).expanduser().resolve()
    return settings["name"], root, settings.get("pattern")


def _tested_rows(splits: Sequence[Split]) -> Array:
    return np.unique(np.concatenate([split.test for split in splits]))


def _mark(digest: str) -> str:
    return f"x{digest[:8]}"  # with a letter, so that YAML never takes it for a number
