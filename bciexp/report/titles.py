"""The lines that head every view of an experiment: what the data is, and how it was scored."""

from bciexp.errors import counted, joined, listing
from bciexp.results.analysis import Analysis
from bciexp.spec.pipelines import INHERITED
from bciexp.spec.record import Record


def title_marks(*, simulated: bool, shuffled: bool = False) -> str:
    """Return the words that end a title if its numbers say nothing about real decoding.

    >>> title_marks(simulated=True, shuffled=True)
    ' (SIMULATED DATA) (SHUFFLED LABELS)'
    """
    return (" (SIMULATED DATA)" if simulated else "") + (" (SHUFFLED LABELS)" if shuffled else "")


def record_marks(record: Record) -> str:
    """Return the `title_marks` of one dataset's results."""
    return title_marks(simulated=record.simulated, shuffled=record.experiment.shuffle_labels)


def analysis_marks(analysis: Analysis) -> str:
    """Return the `title_marks` of the results of all datasets together."""
    return title_marks(simulated=analysis.simulated, shuffled=analysis.shuffled)


def dataset_description(record: Record, *, separator: str = "\n", with_folds: bool = True) -> str:
    """Describe the data in one line, and then the signals and the evaluation in another."""
    experiment = record.experiment
    paradigm = experiment.paradigm
    data = (
        f"{record.dataset_name}{record_marks(record)}: {counted(record.n_subjects, 'subject')}, "
        f"{record.n_trials} trials of {listing(record.classes)}"
    )
    band, (start, end) = paradigm.band, paradigm.window
    signals = "unfiltered" if band is None else f"{band[0]:g}-{band[1]:g} Hz"
    signals += f", {start:g} to {end:g} s"
    if paradigm.causal:
        signals += ", causal"
    chains = [chain for pipeline in experiment.pipelines.values() for chain in pipeline.chains()]
    differs_in_causality = any(chain.causal != paradigm.causal for chain in chains)
    if differs_in_causality or any_pipeline_reads_otherwise(record):
        signals += " unless a pipeline has its own"
    evaluation = experiment.evaluation.name
    if record.trained_on:
        evaluation += f" from {joined(record.trained_on)}"
    if with_folds:
        evaluation += f", {counted(record.n_folds, 'fold')}"
    return f"{data}{separator}{signals}; {evaluation}"


def one_line_description(record: Record) -> str:
    return dataset_description(record, separator="; ")


def any_pipeline_reads_otherwise(record: Record) -> bool:
    """Say whether any pipeline, member or branch has another band or window than the paradigm."""
    paradigm = record.experiment.paradigm
    return any(
        chain.band not in (INHERITED, paradigm.band)
        or chain.window not in (INHERITED, paradigm.window)
        for pipeline in record.experiment.pipelines.values()
        for chain in pipeline.chains()
    )


def overall_description(analysis: Analysis) -> str:
    """Describe several datasets together, in one line."""
    records = [dataset.record for dataset in analysis.datasets]
    names = joined(record.dataset_name for record in records)
    n_subjects = sum(record.n_subjects for record in records)
    n_trials = sum(record.n_trials for record in records)
    return (
        f"{counted(len(records), 'dataset')} ({names}): {counted(n_subjects, 'subject')}, "
        f"{n_trials} trials; {records[0].experiment.evaluation.name}"
    )
