"""The methods, in prose, from what really ran."""

from collections.abc import Mapping
from typing import Any

from bciexp.errors import counted, joined
from bciexp.evaluation.metrics import WORDS
from bciexp.report.pipeline_prose import Prose, settings_text
from bciexp.report.replay import replay_methods
from bciexp.results.comparisons import Comparison
from bciexp.results.data import ResultTables
from bciexp.results.entries import entries_in, tested_name
from bciexp.results.migration import migrated
from bciexp.results.tables import rows_of

_EVALUATIONS = {
    "within_subject": "by cross-validation within each subject",
    "within_session": "by cross-validation within each session",
    "subsampling": "by up to {repeats} random splits of each subject, testing on "
    "{test_size:.0%} of the trials",
    "chronological": "by testing on about the last {test_size:.0%} of each subject's {by}s, after "
    "training on those before them",
    "cross_session": "by leaving out one session of a subject at a time",
    "loso": "by leaving out one subject at a time",
    "cross_subject": "by cross-validation over whole subjects",
    "cross_dataset": "by training on all trials of the other datasets",
    "holdout": "from the dataset's official split",
    "calibration": "by leaving out one subject at a time, whose first {trials} trials then served "
    "for calibration and whose later ones for testing (ridge classifiers and networks were moved "
    "towards the calibration trials, and other pipelines were refitted with {weight} copies of "
    "each)",
    "learning_curve": "as a learning curve, by training on nested parts of the folds of {of}",
}
_WITHIN = {
    "trial": ", over shuffled trials",
    "run": ", with runs kept whole",
    "time": ", with runs or else stretches of time kept whole",
}
TEST_NAMES = {
    "t": "paired t-tests",
    "permutation": "paired permutation tests",
    "wilcoxon": "Wilcoxon's signed-rank tests",
}
_SAMPLERS = {"tpe": "Optuna's TPE", "random": "random search", "grid": "a grid", "nsga2": "NSGA-II"}


def methods(results: ResultTables) -> list[str]:
    """Paragraphs: the data and the splits, the pipelines, and the checks."""
    about, comparison = results.about, results._comparison
    experiment = about["experiment"]
    pipelines = [
        Prose(experiment["paradigm"], rows_of(results.curves, name)).sentence(name, entry)
        for name, entry in experiment["pipelines"].items()
    ]
    if tuning := experiment.get("tuning"):
        pipelines.append(f"Searches ran {_search(tuning)}.")
    if len(results.replay):
        pipelines.append(replay_methods(experiment["replay"]))
    for name, own in about.get("differences", {}).items():
        if "replay" in own:
            pipelines.append(replay_methods(own["replay"], f"Unlike them, the folds of {name}"))
        if "seed" in own:
            pipelines.append(f"{name} had the seed {own['seed']}.")
        if "tuning" in own:
            pipelines.append(f"The search of {name} ran {_search(own['tuning'])}.")
    tests = [comparison_sentence(comparison)] if results.comparisons["p"].notna().any() else []
    checks = [*tests, *_controls(results), _versions(about)]
    return [
        " ".join(own)
        for own in ([*_data(about), *_filters(about), _splits(about)], pipelines, checks)
    ]


def study_methods(about: Mapping[str, Any]) -> str:
    """Of a search over all the data."""
    experiment = about["experiment"]
    whose = "each subject's" if experiment["tuning"]["per_subject"] else "all the"
    search = _search(experiment["tuning"], f"over {whose} trials, with none held out")
    seeded = f"Searches ran {search}, with the seed {experiment['seed']}."
    return " ".join([*_data(about), *_filters(about), seeded, _versions(about)])


def comparison_sentence(comparison: Comparison) -> str:
    test = f"{TEST_NAMES[comparison.test]} over subjects"
    if comparison.one_subject:
        test = "the corrected resampled t-test over folds"
    count = comparison.pairs["p"].count()
    text = f"Pipelines were compared in {WORDS[comparison.metric]} by {test}"
    text += f", with Holm's correction over {count} pairs." if count > 1 else "."
    if comparison.seed_noise:
        text += " The variance between training seeds was added to that of the differences."
    return text


def _versions(about: Mapping[str, Any]) -> str:
    versions = joined(f"{package} {version}" for package, version in about["versions"].items())
    return f"We used {versions}."


def _data(about: Mapping[str, Any]) -> list[str]:
    experiment, simulated = about["experiment"], "simulated " if about["simulated"] else ""
    sentences = [
        f"We used {about['n_trials']} {simulated}trials of {joined(about['classes'])} from "
        f"{counted(about['n_subjects'], 'subject')} of the dataset {tested_name(about)}"
        f", with {counted(len(about['channels']), 'channel')} at {about['sfreq']:g} Hz."
    ]
    for name, own in about.get("trained_on", {}).items():
        sentences.append(
            f"Pipelines were trained on {own['n_trials']} trials from "
            f"{counted(own['n_subjects'], 'subject')} of {name}, on the same channels and at the "
            f"same rate, from {own['window'][0]:g} to {own['window'][1]:g} s after their cues."
        )
    if experiment["shuffle_labels"]:
        sentences.append("Labels were shuffled within each session, as a control.")
    if experiment["paradigm"].get("pairs"):
        sentences.append("Each pair of classes was scored on its own.")
    return sentences


def _filters(about: Mapping[str, Any]) -> list[str]:
    paradigm, pipelines = about["experiment"]["paradigm"], about["experiment"]["pipelines"]
    entries = [own for entry in pipelines.values() for own in entries_in(entry) if "steps" in own]
    band, (start, end) = paradigm["band"], paradigm["window"]
    usual = f"the signals from {start:g} to {end:g} s after the cue"
    usual += ", unfiltered" if band is None else f", at {band[0]:g}-{band[1]:g} Hz"
    is_varied = any(
        own.get(k, paradigm[k]) != paradigm[k] for own in entries for k in ("band", "window")
    )
    sentences = [
        f"{'Unless stated otherwise, pipelines' if is_varied else 'Pipelines'} read {usual}."
    ]
    if any(own.get("band") for own in entries):
        way = "forwards only" if paradigm.get("causal") else "forwards and backwards"
        over = "each stored trial" if about.get("stored_cut") else "the continuous recording"
        sentences.append(f"A band was a Butterworth filter of order 4, run {way} over {over}.")
    if any(own.get("causal") for own in entries):
        sentences.append(
            "In a causal pipeline, every filter ran forwards only, and any adaptation to a test "
            "trial used that trial and earlier ones alone."
        )
    return sentences


def _splits(about: Mapping[str, Any]) -> str:
    settings = dict(about["experiment"]["evaluation"])
    by = _kept_whole(about["experiment"])
    if (name := settings.pop("name")) in _EVALUATIONS:
        if name == "calibration":
            settings["trials"] = " or ".join(map(str, sorted(set(settings["trials"]))))
        how = _EVALUATIONS[name].format(**settings) + _WITHIN.get(by, "")
    else:
        how = f"by {name}" + (f" ({text})" if (text := settings_text(settings)) else "")
    if (gap := about["experiment"]["paradigm"].get("gap")) and by != "trial":
        how += f", with no training trial within {gap:g} s of a test trial"
    return (
        f"All pipelines were scored on the same {counted(about['n_folds'], 'fold')}, made {how}, "
        f"and the seed was {about['experiment']['seed']}."
    )


def _kept_whole(experiment: Mapping[str, Any]) -> str:
    """The ``by`` of folds within a subject. Empty for other evaluations."""
    settings = migrated(experiment)["evaluation"]
    is_within = settings.get("of", settings["name"]).startswith(("within", "subsampling"))
    return str(settings.get("by", "")) if is_within else ""


def _search(tuning: Mapping[str, Any], where: str = "inside each training fold") -> str:
    limits = [f"{tuning['trials']} settings"] if tuning["trials"] else []
    limits += [f"{tuning['seconds']:g} s"] if tuning["seconds"] else []
    budget = f" for up to {' or '.join(limits)}" if limits else ""
    pruner = f", with the {tuning['pruner']} pruner" if tuning["pruner"] else ""
    return (
        f"{where}, by {_SAMPLERS[tuning['sampler']]}{budget}{pruner}, and "
        f"maximised {WORDS[tuning['objectives'][0]]} over at most {tuning['inner_folds']} "
        "inner folds"
    )


def _controls(results: ResultTables) -> list[str]:
    if not (read := [text for text in results.controls["reads"] if text]):
        return []
    sentences = [f"On the same splits, controls guessed the labels from {'; from '.join(read)}."]
    if len(results.reliance):
        sentences.append(
            "Where one was above chance, each pipeline's accuracy on the trials that it got right "
            "and wrong was compared by a Mantel-Haenszel test within subjects and classes."
        )
    return sentences
