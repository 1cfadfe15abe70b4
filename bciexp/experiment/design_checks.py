"""Checking an experiment's design against its data, whatever the pipelines are.

A design whose scores or model would be wrong is refused with a `SettingError`. A possible problem
becomes a warning, and a problem that is already handled becomes a remark. *Rows* are indices into
the table of trials, whose column ``digest`` is a hash of each trial's samples.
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
from bciexp.results.comparisons import IMBALANCE_RATIO

_TOLERANCE_S = 1e-9  # for rounding error when durations are compared
_SHUFFLED_ADVICE = "Shuffled folds put those on both sides, so scores may be high. Use `by: time`"


def require_evaluation_fits_data(experiment: Experiment, trials: Trials) -> None:
    """Refuse an evaluation if the data lacks the test trials, subject ids or order it needs."""
    evaluation, dataset = experiment.evaluation, experiment.dataset
    name = experiment.evaluation_spec.name
    if isinstance(evaluation, Holdout) and has_unread_continuous_part(dataset):
        raise SettingError(
            f"the test part of {dataset.name} is continuous, and has no trials. Score "
            "it as a stream: add `replay: true`"
        )
    if evaluation.holds_out_subjects and trials.dataset.subject_doubt:
        raise SettingError(f"{name} tests on other people, but {trials.dataset.subject_doubt}")
    # KNOWN_ORDER is "subject" where the order is known across all of a subject's runs.
    if evaluation.needs_order and trials.table[KNOWN_ORDER].ne("subject").any():
        raise SettingError(f"{name} needs the order of the trials, but {trials.order_doubt}")
    _require_disjoint_subjects(experiment, trials)


def _require_disjoint_subjects(experiment: Experiment, trials: Trials) -> None:
    """Refuse a training dataset that has some of the tested people, by their ids or samples."""
    table, name = trials.table, experiment.dataset.name
    subjects_of = subjects_by_dataset(trials)
    tested_trials = table[table["dataset"] == name]
    for entry in experiment.others:  # the training datasets of the evaluation cross_dataset
        other = entry.dataset.name
        shared = []
        if _are_same_people(entry, experiment.entry):
            shared = [subject for subject in subjects_of[name] if subject in subjects_of[other]]
        if not shared:  # a copied trial reveals the same person under another id
            is_copy = tested_trials["digest"].isin(table["digest"][table["dataset"] == other])
            shared = tested_trials["subject"][is_copy].unique().tolist()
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
    """Refuse a final model that the scores would not describe.

    For example, a within-subject evaluation says nothing of one model fitted on all subjects.
    """
    problems = Problems()
    subjects = list(trials.rows)
    if splits:
        is_per_subject = all(len(subjects_in(trials, split)) == 1 for split in splits)
    else:
        is_per_subject = not experiment.evaluation.holds_out_subjects
    if is_per_subject and len(subjects) > 1:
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


def searched_trial_hashes(trials: Trials, searched_rows: Array) -> list[str]:
    """Return short hashes of each subject's first and last trial that a search has used.

    `bciexp tune` writes them as ``chosen_on`` into the experiment file of the best hyperparameters.
    """
    endpoint_rows = np.concatenate([rows[[0, -1]] for _, rows in trials.by_subject(searched_rows)])
    return list(map(_short_hash, trials.table["digest"].iloc[endpoint_rows]))


def require_unseen_trials(experiment: Experiment, trials: Trials, splits: Sequence[Split]) -> None:
    """Refuse to test tuned hyperparameters on the trials that they were tuned on.

    Those trials lie between the two endpoints that `searched_trial_hashes` stored for each subject.
    """
    if not experiment.chosen_on:
        return
    is_endpoint = trials.table["digest"].map(_short_hash).isin(experiment.chosen_on).to_numpy()
    seen: list[Subject] = []  # those whose test trials the search has used
    for subject, test_rows in trials.by_subject(_tested_rows(splits)):
        rows = trials.rows[subject]
        endpoints = rows[is_endpoint[rows]]
        # A test trial lies between the endpoints if some, but not all, of them come before it.
        n_endpoints_before = endpoints.searchsorted(test_rows)
        is_between = np.isin(n_endpoints_before, range(1, len(endpoints)))
        # If only one endpoint is found, the range is unknown, so assume an overlap.
        if len(endpoints) == 1 or is_between.any() or is_endpoint[test_rows].any():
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
    if not splits and len(trials.rows) == 1:  # `bciexp fit` on one subject: warn, do not refuse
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

    With shuffled folds, any two overlapping trials may be split. With folds of consecutive trials,
    the paradigm's ``gap`` separates the folds, so only a gap shorter than the window is a problem.
    """
    window_s = max(end - start for start, end in experiment.windows)
    is_shuffled = any(split.unit == SHUFFLED for split in splits)
    # The column GAP exists only for paradigms whose epochs overlap, such as P300.
    is_gap_too_short = GAP in trials.table and window_s > trials.table[GAP].min() + _TOLERANCE_S
    if not (is_shuffled or is_gap_too_short):
        return
    advice = _SHUFFLED_ADVICE if is_shuffled else "Raise paradigm.gap"
    # Files of epochs (`stored_cut`) have no cue times, so the overlap cannot be measured.
    if is_shuffled and experiment.paradigm.epochs_overlap and trials.stored_cut:
        yield Finding("overlap", f"epochs that were stored cut may share samples. {advice}")
        return
    interval_s = (
        trials.shortest_cue_interval()
    )  # between any two cues; unrelated to the setting `gap`
    if window_s > interval_s + _TOLERANCE_S:
        yield Finding(
            "overlap",
            f"a window of {window_s:g} s is longer than the {interval_s:g} s between two cues, "
            f"so neighbouring trials share samples. {advice}",
        )


def twice_counted_subjects(
    experiment: Experiment, trials: Trials, datasets: Sequence[tuple[Experiment, Trials]]
) -> Iterator[Finding]:
    """Warn of subjects who are also in another of the scored ``datasets``."""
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

    Returns a description of each set, with the accuracy of always predicting the majority class.
    """
    class_sets: dict[str, Sequence[str]] = {"the classes": trials.classes}
    if experiment.paradigm.pairs:
        class_sets = {" and ".join(pair): pair for pair in combinations(trials.classes, 2)}
    accuracies = {}
    for description, classes in class_sets.items():
        subject_counts = []
        for rows in trials.rows.values():
            labels = trials.labels[rows]
            _, counts = np.unique(labels[np.isin(labels, classes)], return_counts=True)
            if len(counts) > 1:
                subject_counts.append(counts)
        imbalance_ratios = [counts.max() / counts.mean() for counts in subject_counts]
        if imbalance_ratios and np.mean(imbalance_ratios) > IMBALANCE_RATIO:
            shares = [counts.max() / counts.sum() for counts in subject_counts]
            accuracies[description] = float(np.mean(shares))
    return accuracies


def _are_same_people(first: DatasetEntry, second: DatasetEntry) -> bool:
    """Say whether a subject's id means the same person in two dataset entries."""
    return _population_key(first) == _population_key(second)


def _population_key(entry: DatasetEntry) -> object:
    """Identify where a dataset's people come from: a Python object, a folder, or its settings."""
    if entry.is_given:  # passed as a Python object
        return id(source_of(entry.dataset))
    settings = {key: value for key, value in entry.section.items() if key not in COMMON_SETTINGS}
    if "root" not in settings:  # a dataset without a folder, such as a simulated one
        return settings
    root = settings["root"] and Path(settings["root"]).expanduser().resolve()  # None: the default
    return settings["name"], root, settings.get("pattern")


def _tested_rows(splits: Sequence[Split]) -> Array:
    return np.unique(np.concatenate([split.test for split in splits]))


def _short_hash(digest: str) -> str:
    return f"x{digest[:8]}"  # with a letter, so that YAML never takes it for a number
