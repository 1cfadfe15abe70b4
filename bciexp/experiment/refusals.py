"""Designs whose scores or models would be wrong, whatever the pipelines are."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bciexp.config.datasets import COMMON_SETTINGS, DatasetEntry
from bciexp.config.spec import Experiment
from bciexp.data.recording import Subject
from bciexp.datasets.dataset import subjects_text
from bciexp.datasets.derived import source_of
from bciexp.dsp import Array
from bciexp.errors import Problems, SettingError
from bciexp.evaluation.splits import Split, subjects_in
from bciexp.paradigms.pooled import subjects_by_dataset
from bciexp.paradigms.trials import KNOWN_ORDER, Trials


def require_who_and_when(experiment: Experiment, trials: Trials) -> None:
    """Refuse an evaluation that needs the subjects or the order, where the files do not give it."""
    evaluation, name = experiment.evaluation, experiment.sections["evaluation"]["name"]
    if evaluation.holds_out_subjects and (doubt := trials.dataset.subject_doubt):
        raise SettingError(f"{name} tests on other people, but {doubt}")
    if evaluation.needs_order and trials.table[KNOWN_ORDER].ne("subject").any():
        raise SettingError(f"{name} needs the order of the trials, but {trials.order_doubt}")


def require_tested_classes(trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to test a subject on one class alone, as when the last run holds only that."""
    tested = trials.table.iloc[_tested_rows(splits)]
    counts = tested.groupby("subject", sort=False)["label"].nunique()
    if subjects := counts.index[counts == 1].tolist():
        raise SettingError(
            f"the test trials of {subjects_text(subjects)} are all of one class, so their score "
            "would not say whether the classes can be told apart. Test on more of their trials"
        )


def require_scored_model(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to fit a model of another kind than those that the experiment scores."""
    problems, subjects = Problems(), list(trials.rows)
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
    if experiment.sections["paradigm"].get("pairs") and len(trials.classes) > 2:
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


def require_other_people(experiment: Experiment, trials: Trials) -> None:
    """Refuse a dataset that trains on people whom the tested one has too."""
    table, ids, name = trials.table, subjects_by_dataset(trials), experiment.dataset.name
    tested = table[table["dataset"] == name]
    for entry in experiment.others:
        other = entry.dataset.name
        shared = ids[other] if are_same_people(entry, experiment.entry) else []
        both = [subject for subject in ids[name] if subject in shared]
        is_copy = tested["digest"].isin(table["digest"][table["dataset"] == other])
        if both := both or tested["subject"][is_copy].unique().tolist():
            raise SettingError(
                f"{other} has {subjects_text(both)} of {name} too, so its training would know the "
                "people that are tested. Give the two datasets different `subjects`"
            )


def are_same_people(first: DatasetEntry, second: DatasetEntry) -> bool:
    """Whether a subject's id means the same person in both entries."""
    return _population_key(first) == _population_key(second)


def search_marks(trials: Trials, searched: Array) -> list[str]:
    """Mark each subject's first and last row of ``searched`` (n_trials,), for ``chosen_on``."""
    ends = [row for _, rows in trials.by_subject(searched) for row in (rows[0], rows[-1])]
    return list(map(_mark, trials.table["digest"].iloc[ends]))


def require_unseen_trials(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to score the winner of a search on trials that chose it."""
    if not experiment.chosen_on:
        return
    is_marked = trials.table["digest"].map(_mark).isin(experiment.chosen_on).to_numpy()
    seen: list[Subject] = []
    for subject, tested in trials.by_subject(_tested_rows(splits)):
        marked = (rows := trials.rows[subject])[is_marked[rows]]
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


def _tested_rows(splits: Sequence[Split]) -> Array:
    return np.unique(np.concatenate([split.test for split in splits]))


def _population_key(entry: DatasetEntry) -> object:
    if entry.is_given:
        return id(source_of(entry.dataset))
    settings = {key: value for key, value in entry.section.items() if key not in COMMON_SETTINGS}
    if "root" not in settings:
        return settings
    root = settings["root"] and Path(settings["root"]).expanduser().resolve()
    return settings["name"], root, settings.get("pattern")


def _mark(digest: str) -> str:
    return f"x{digest[:8]}"  # with a letter, so that YAML never takes it for a number
