"""Titles and descriptions of the data, and the rendering of the HTML pages in ``templates/``.

The console, the pages and the MLflow runs share these descriptions.
"""

import base64
import re
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from bciexp.errors import counted, joined, listing
from bciexp.results.analysis import Analysis
from bciexp.spec.pipelines import INHERITED
from bciexp.spec.record import Record


def caveat_suffix(*, simulated: bool, shuffled: bool = False) -> str:
    """Return the suffix that warns in a title of simulated data or shuffled labels.

    >>> caveat_suffix(simulated=True, shuffled=True)
    ' (SIMULATED DATA) (SHUFFLED LABELS)'
    """
    return (" (SIMULATED DATA)" if simulated else "") + (" (SHUFFLED LABELS)" if shuffled else "")


def record_caveats(record: Record) -> str:
    return caveat_suffix(simulated=record.simulated, shuffled=record.experiment.shuffle_labels)


def analysis_caveats(analysis: Analysis) -> str:
    return caveat_suffix(simulated=analysis.simulated, shuffled=analysis.shuffled)


def dataset_description(record: Record, *, separator: str = "\n", with_folds: bool = True) -> str:
    """Describe the data, and after ``separator`` the signals and the evaluation.

    For example, "physionet: 9 subjects, 405 trials of left_hand, right_hand", and then
    "8-32 Hz, 0.5 to 2.5 s; within_subject, 45 folds".
    """
    experiment = record.experiment
    paradigm = experiment.paradigm
    data = (
        f"{record.dataset_name}{record_caveats(record)}: {counted(record.n_subjects, 'subject')}, "
        f"{record.n_trials} trials of {listing(record.classes)}"
    )
    band, (start, end) = paradigm.band, paradigm.window
    signals = "unfiltered" if band is None else f"{band[0]:g}-{band[1]:g} Hz"
    signals += f", {start:g} to {end:g} s"
    if paradigm.causal:
        signals += ", causal"
    chains = [chain for pipeline in experiment.pipelines.values() for chain in pipeline.chains()]
    differs_in_causality = any(chain.causal != paradigm.causal for chain in chains)
    if differs_in_causality or overrides_band_or_window(record):
        signals += " unless a pipeline has its own"
    evaluation = experiment.evaluation.name
    if record.trained_on:  # the other datasets that a cross-dataset evaluation trains on
        evaluation += f" from {joined(record.trained_on)}"
    if with_folds:
        evaluation += f", {counted(record.n_folds, 'fold')}"
    return f"{data}{separator}{signals}; {evaluation}"


def one_line_description(record: Record) -> str:
    return dataset_description(record, separator="; ")


def overrides_band_or_window(record: Record) -> bool:
    """Say whether any pipeline, or part of one, overrides the paradigm's band or window."""
    paradigm = record.experiment.paradigm
    return any(
        chain.band not in (INHERITED, paradigm.band)
        or chain.window not in (INHERITED, paradigm.window)
        for pipeline in record.experiment.pipelines.values()
        for chain in pipeline.chains()
    )


def overall_description(analysis: Analysis) -> str:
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

    ``figures`` maps names to SVG files, which are embedded. The base template needs the values
    ``title``, ``title_suffix``, ``description`` and ``warnings``.
    """
    environment = Environment(
        loader=PackageLoader("bciexp.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    # Templates select figures with the test `kind_in`. A figure's name is its kind, such as
    # `timeline`, or `<pipeline>.<kind>`.
    environment.tests["kind_in"] = lambda name, kinds: name.rpartition(".")[2] in kinds
    environment.filters["prose"] = _as_prose
    encoded = {name.removesuffix(".svg"): _embedded(svg) for name, svg in figures.items()}
    return environment.get_template(f"{template}.html.jinja").render(figures=encoded, **values)


def _embedded(svg: bytes) -> dict[str, Any]:
    """Return an SVG file's content, its title, and its width in CSS pixels."""
    root = ElementTree.fromstring(svg)
    return {
        "base64": base64.b64encode(svg).decode(),
        "title": root.findtext("{*}title"),
        "width": float(root.attrib["width"].removesuffix("pt")) * 96 / 72,
    }


def _as_prose(message: str) -> Markup:
    """Turn a message into an HTML sentence, with text in backticks as code.

    Only "the", "these" and "a" are capitalised, as any other first word may be a pipeline's name.
    """
    sentence = re.sub(r"^(the|these|a) ", lambda word: word[0].capitalize(), message)
    return Markup(re.sub(r"`([\w:. -]+)`", r"<code>\1</code>", str(escape(sentence))))
