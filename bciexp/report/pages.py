"""The frame of every view: the lines that head it, and the HTML templates in ``templates/``.

The console, the pages and the MLflow runs all describe the data with the same lines.
"""

import base64
import re
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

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


def render(template: str, figures: Mapping[str, bytes], **values: Any) -> str:
    """Fill in a template. Users' text in the values is escaped.

    ``figures`` are SVG files by name, which are put into the page. A whole page needs the values
    ``title``, ``marks`` (the `title_marks`), ``description`` and ``warnings``.
    """
    environment = Environment(
        loader=PackageLoader("bciexp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    # A pipeline's figure is named `<pipeline>.<kind>`, and any other by its kind alone.
    environment.tests["kind_in"] = lambda name, kinds: name.rpartition(".")[2] in kinds
    environment.filters["prose"] = _as_prose
    encoded = {
        name.removesuffix(".svg"): base64.b64encode(svg).decode() for name, svg in figures.items()
    }
    return environment.get_template(f"{template}.html.jinja").render(figures=encoded, **values)


def _as_prose(message: str) -> Markup:
    """Turn a message into a sentence, with its `code` marked up.

    Only a few first words get a capital, because a message may start with a user's name.
    """
    sentence = re.sub(r"^(the|these|a) ", lambda word: word[0].capitalize(), message)
    return Markup(re.sub(r"`([\w:. -]+)`", r"<code>\1</code>", str(escape(sentence))))
