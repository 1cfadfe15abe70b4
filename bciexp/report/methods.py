"""The report's methods and references, written from the `Record` of what was run.

`bciexp.report.pipeline_prose` writes the sentences on the pipelines' steps.
"""

from bciexp.errors import counted, joined
from bciexp.evaluation.metrics import METRIC_WORDS
from bciexp.pipeline.step import BAND_ORDER
from bciexp.report.pages import overrides_band_or_window
from bciexp.report.pipeline_prose import pipeline_sentences, settings_text, step_citations
from bciexp.report.replay_report import STREAM_CITATIONS, replay_methods
from bciexp.results.across_datasets import AcrossDatasets
from bciexp.results.analysis import Analysis, DatasetResults
from bciexp.results.comparisons import Comparison
from bciexp.results.number_text import gap_text, gap_unit
from bciexp.results.studies import StudyResults
from bciexp.results.tables import Tables
from bciexp.spec.experiment import Tuning
from bciexp.spec.pipelines import INHERITED
from bciexp.spec.record import Record

# How each built-in evaluation makes its folds, with its settings in braces.
_EVALUATION_PHRASES = {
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
# What to add for each `by` setting: the unit of data that is never split between folds.
_SPLIT_BY_PHRASES = {
    "trial": ", over shuffled trials",
    "run": ", with runs kept whole",
    "time": ", with runs or else stretches of time kept whole",
}
_TEST_NAMES = {
    "t": "paired t-tests",
    "permutation": "paired permutation tests",
    "wilcoxon": "Wilcoxon's signed-rank tests",
}
_SAMPLERS = {"tpe": "Optuna's TPE", "random": "random search", "grid": "a grid", "nsga2": "NSGA-II"}


def methods(dataset: DatasetResults) -> list[str]:
    """Write three paragraphs: on the data and the splits, on the pipelines, and on the tests."""
    record = dataset.record
    data_sentences = [*_data_sentences(record), _splits_sentence(record)]
    test_sentences = [*_control_sentences(dataset.tables), _versions_sentence(record)]
    if dataset.pair_table["p"].notna().any():
        test_sentences.insert(0, comparison_sentence(dataset.comparison))
    paragraphs = data_sentences, _pipeline_sentences(dataset), test_sentences
    return [" ".join(sentences) for sentences in paragraphs]


def study_methods(studies: StudyResults) -> str:
    """Write the methods paragraph of `bciexp tune`, which searches over all the data."""
    record = studies.record
    scope_words = "each subject's" if studies.tuning.per_subject else "all the"
    search = _search_phrase(studies.tuning, f"over {scope_words} trials, with none held out")
    sentence = f"Searches ran {search}, with the seed {record.experiment.seed}."
    return " ".join([*_data_sentences(record), sentence, _versions_sentence(record)])


def comparison_sentence(comparison: Comparison) -> str:
    """Say how the pipelines were tested against each other on one dataset."""
    if comparison.one_subject:
        test = "the corrected resampled t-test over folds"
    else:
        test = f"{_TEST_NAMES[comparison.test]} over subjects"
    n_tests = comparison.pairs["p"].count()
    text = f"{_who_was_compared(comparison)} in {METRIC_WORDS[comparison.metric]} by {test}"
    text += ", at the largest training size" if "train_size" in comparison.scores else ""
    text += ", in their means over the class pairs" if "classes" in comparison.scores else ""
    text += f", with Holm's correction over {n_tests} pairs." if n_tests > 1 else "."
    if comparison.trains_on_others and not comparison.one_subject:
        text += " As the subjects' models share training data, "
        text += (
            "the variance" if comparison.test == "t" else "a t-test had to agree, whose variance"
        )
        text += " was corrected as by Nadeau and Bengio."
    if comparison.seed_noise:
        text += " The variance between training seeds was added to that of the differences."
    margin = gap_text(comparison.margin, comparison.metric) + gap_unit(comparison.metric)
    return f"{text} Equivalence within {margin} was tested by two one-sided t-tests."


def _who_was_compared(comparison: Comparison | AcrossDatasets) -> str:
    if comparison.is_planned:
        return f"The reference, {comparison.reference}, was compared with each other pipeline"
    return "All pairs of pipelines were compared"


def overall_comparison_sentence(analysis: Analysis) -> str:
    """Say how the pipelines were tested against each other over several datasets."""
    test = _TEST_NAMES[analysis.datasets[0].record.experiment.test]
    metric = METRIC_WORDS[analysis.across.metric]
    n_pairs = analysis.across.pairs["p"].count()
    correction = f", with Holm's correction over {n_pairs} pairs" if n_pairs > 1 else ""
    return (
        f"{_who_was_compared(analysis.across)} within each dataset, in {metric}, by "
        f"{test} over subjects (for a dataset of one subject, by the corrected resampled t-test "
        "over folds). The datasets' p-values were combined by Stouffer's method, weighted by the "
        f"root of their numbers of subjects, into one two-sided p-value{correction}."
    )


def references(dataset: DatasetResults) -> list[str]:
    """List the sources of the data, of the pipelines' steps and of the statistics."""
    record, tables = dataset.record, dataset.tables
    sources = [f"Data: {record.citation}"] if record.citation else []
    sources += step_citations(record)
    if len(tables.replay):  # some pipelines were replayed as a live stream
        sources += STREAM_CITATIONS
    if record.n_folds > 1 and (record.n_subjects == 1 or dataset.comparison.trains_on_others):
        sources.append("Corrected t-test: Nadeau and Bengio, Machine Learning 52, 2003")
    # Holm's correction applies to several pairs of pipelines, or to several controls.
    if len(dataset.pair_table) > 1 or tables.controls["score"].count() > 1:
        sources.append("Holm's correction: Holm, Scandinavian Journal of Statistics 6(2), 1979")
    return sources


def _data_sentences(record: Record) -> list[str]:
    simulated = "simulated " if record.simulated else ""
    is_unnamed = record.dataset_name in ("files", "in_memory")
    source = "" if is_unnamed else f" of the dataset {record.dataset_name}"
    sentences = [
        f"We used {record.n_trials} {simulated}trials of {joined(record.classes)} from "
        f"{counted(record.n_subjects, 'subject')}{source}, "
        f"with {counted(len(record.channels), 'channel')} at {record.sfreq:g} Hz."
    ]
    for name, training in record.trained_on.items():  # the other datasets, under cross_dataset
        start, end = training.window
        sentences.append(
            f"Pipelines were trained on {training.n_trials} trials from "
            f"{counted(training.n_subjects, 'subject')} of {name}, on the same channels and at the "
            f"same rate, from {start:g} to {end:g} s after their cues."
        )
    if record.experiment.shuffle_labels:
        sentences.append("Labels were shuffled within each session, as a control.")
    if record.experiment.paradigm.pairs:
        sentences.append("Each pair of classes was scored on its own.")
    return [*sentences, *_filter_sentences(record)]


def _filter_sentences(record: Record) -> list[str]:
    paradigm, pipelines = record.experiment.paradigm, record.experiment.pipelines
    band, (start, end) = paradigm.band, paradigm.window
    signals = f"the signals from {start:g} to {end:g} s after the cue"
    signals += ", unfiltered" if band is None else f", at {band[0]:g}-{band[1]:g} Hz"
    has_exceptions = overrides_band_or_window(record)
    opening = "Unless stated otherwise, pipelines" if has_exceptions else "Pipelines"
    sentences = [f"{opening} read {signals}."]
    chains = [chain for pipeline in pipelines.values() for chain in pipeline.chains()]
    if any(chain.band not in (None, INHERITED) for chain in chains):
        direction = "forwards only" if paradigm.causal else "forwards and backwards"
        extent = "each stored trial" if record.stored_cut else "the continuous recording"
        sentences.append(
            f"A band was a Butterworth filter of order {BAND_ORDER}, run {direction} over {extent}."
        )
    if any(chain.causal for chain in chains):
        sentences.append(
            "In a causal pipeline, every filter ran forwards only, and any adaptation to a test "
            "trial used that trial and earlier ones alone."
        )
    return sentences


def _splits_sentence(record: Record) -> str:
    experiment = record.experiment
    name, settings = experiment.evaluation.name, dict(experiment.evaluation.settings)
    # A learning curve takes its folds from the evaluation that its `of` setting names.
    is_within_subject = settings.get("of", name).startswith(("within", "subsampling"))
    split_by = str(settings.get("by", "")) if is_within_subject else ""
    if name == "calibration":
        settings["trials"] = " or ".join(map(str, sorted(set(settings["trials"]))))
    if name in _EVALUATION_PHRASES:
        phrase = _EVALUATION_PHRASES[name].format(**settings)
        phrase += _SPLIT_BY_PHRASES.get(split_by, "")
    else:  # a user's own evaluation
        name, listed = name.removeprefix("own."), settings_text(settings)
        phrase = f"by {name} ({listed})" if listed else f"by {name}"
    if experiment.paradigm.gap and split_by != "trial":  # shuffled trials cannot keep a gap
        phrase += f", with no training trial within {experiment.paradigm.gap:g} s of a test trial"
    folds = f"{record.n_folds} folds" if record.n_folds > 1 else "fold"
    seed = f"the seed was {experiment.seed}"
    return f"All pipelines were scored on the same {folds}, made {phrase}, and {seed}."


def _pipeline_sentences(dataset: DatasetResults) -> list[str]:
    record = dataset.record
    experiment = record.experiment
    sentences = pipeline_sentences(record, dataset.tables.curves)
    if experiment.tuning:
        sentences.append(f"Searches ran {_search_phrase(experiment.tuning)}.")
    if experiment.replay and len(dataset.tables.replay):
        sentences.append(replay_methods(experiment.replay))
    # A report rebuilt from MLflow may combine pipelines that were run with different settings.
    for name, differing in record.differences.items():
        if differing.replay is not None:
            sentences.append(replay_methods(differing.replay, f"Unlike them, the folds of {name}"))
        if differing.seed is not None:
            sentences.append(f"{name} had the seed {differing.seed}.")
        if differing.tuning is not None:
            sentences.append(f"The search of {name} ran {_search_phrase(differing.tuning)}.")
    return sentences


def _search_phrase(tuning: Tuning, where: str = "inside each training fold") -> str:
    limits = []
    if tuning.trials:
        limits.append(f"{tuning.trials} settings")
    if tuning.seconds:
        limits.append(f"{tuning.seconds:g} s")
    budget = f" for up to {' or '.join(limits)}" if limits else ""
    smooth = "" if tuning.objectives[1:] else "a smooth form of "
    pruner = f", with the {tuning.pruner} pruner" if tuning.pruner else ""
    return (
        f"{where}, by {_SAMPLERS[tuning.sampler]}{budget}{pruner}, and "
        f"maximised {smooth}{METRIC_WORDS[tuning.metric]} "
        f"over at most {tuning.inner_folds} inner folds"
    )


def _control_sentences(tables: Tables) -> list[str]:
    inputs = [text for text in tables.controls["reads"] if text]  # a skipped control reads nothing
    if not inputs:
        return []
    sentences = [f"On the same splits, controls guessed the labels from {'; from '.join(inputs)}."]
    if len(tables.reliance):
        sentences.append(
            "Where one was above chance, each pipeline's accuracy on the trials that it got right "
            "and wrong was compared by a Mantel-Haenszel test within subjects and classes."
        )
    return sentences


def _versions_sentence(record: Record) -> str:
    versions = joined(f"{package} {version}" for package, version in record.versions.items())
    return f"The software environment had {versions}."
