"""The params, tags and files that describe an MLflow run's settings and origin.

The runs of pipelines, studies and models all derive them from the experiment's `Record`.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bciexp.datasets.subjects import subject_ranges
from bciexp.findings import Finding
from bciexp.report.pages import one_line_description
from bciexp.report.table_files import file_stem
from bciexp.results.studies import winning_text
from bciexp.results.tables import FORMAT, without_members
from bciexp.settings import json_safe, to_yaml
from bciexp.spec.experiment import DatasetSpec, ExperimentSpec, SectionSpec
from bciexp.spec.pipelines import (
    INHERITED,
    AutoSpec,
    ChainItem,
    ChainSpec,
    EnsembleSpec,
    PipelineSpec,
    StepSpec,
    UnionSpec,
    as_written,
    search_keys,
)
from bciexp.spec.record import Record
from bciexp.tracking.run_record import FORMAT_TAG, NOTE_TAG

FlatSettings = dict[str, Any]
"""Settings as written in an experiment file, by dotted names such as ``csp.n_filters``."""


def flat_settings(experiment: ExperimentSpec, name: str, pipeline: PipelineSpec) -> FlatSettings:
    """Collect the settings that concern one pipeline. As text, they are its run's params."""
    settings: FlatSettings = {"pipeline": name, "seed": experiment.seed}
    if experiment.shuffle_labels:
        settings["shuffle_labels"] = True
    settings |= _dataset_settings("dataset", experiment.tested_dataset)
    for dataset in experiment.training_datasets:
        settings |= _dataset_settings(f"trained_on.{dataset.table_name}", dataset)
    settings |= _section_settings("paradigm", experiment.paradigm)
    settings |= _section_settings("evaluation", experiment.evaluation)
    for key in ("band", "window", "causal"):  # the pipeline's own values replace these
        settings.pop(f"paradigm.{key}", None)
    settings["seeds"] = pipeline.seeds
    settings |= _pipeline_settings(pipeline)
    if pipeline.causal:  # only a causal pipeline can be replayed as an online stream
        settings |= _prefixed("replay", experiment.replay or {})
    if pipeline.is_searched and experiment.tuning:
        settings |= _prefixed("tuning", experiment.tuning.to_json())
        del settings["tuning.storage"]  # its location does not affect the result
        if isinstance(pipeline, ChainSpec) and pipeline.grid:
            settings |= {"tuning.sampler": "grid", "tuning.trials": None}  # every point is tried
    return dict(json_safe(as_written(settings)))


def _section_settings(prefix: str, section: SectionSpec) -> FlatSettings:
    return {prefix: section.name, **_prefixed(prefix, section.settings)}


def _dataset_settings(prefix: str, dataset: DatasetSpec) -> FlatSettings:
    """Flatten a dataset's settings, without its location, which does not affect the result."""
    settings = _section_settings(prefix, dataset)
    settings.pop(f"{prefix}.root", None)
    settings.pop(f"{prefix}.url", None)
    if f"{prefix}.subjects" in settings:
        settings[f"{prefix}.subjects"] = subject_ranges(dataset.subjects)
    return settings


def _pipeline_settings(pipeline: PipelineSpec) -> FlatSettings:
    """Flatten a pipeline. The settings of an ensemble's member start with the member's name."""
    settings = _band_and_window(pipeline) | {"causal": pipeline.causal} | search_keys(pipeline)
    if isinstance(pipeline, AutoSpec):
        return settings | {"steps": "auto", "networks": pipeline.networks}
    if not isinstance(pipeline, EnsembleSpec):
        return settings | _chain_settings(pipeline)
    settings["by"] = pipeline.by  # how the members are combined, such as "vote"
    if pipeline.folds:
        settings["folds"] = pipeline.folds
    if pipeline.weights:
        settings["weights"] = pipeline.weights
    settings["steps"] = f"{pipeline.by.removesuffix('_of')} of {', '.join(pipeline.members)}"
    for name, member in pipeline.members.items():
        settings |= _prefixed(name, _pipeline_settings(member))
    return settings


def _band_and_window(pipeline: PipelineSpec) -> FlatSettings:
    """Return the band and the time window, except where they are inherited from a parent."""
    spans = {"band": pipeline.band, "window": pipeline.window}
    return {key: span for key, span in spans.items() if span is not INHERITED}


def _chain_settings(chain: ChainSpec) -> FlatSettings:
    """Flatten a sequence of steps. A step that occurs a second time is named like ``csp_2``."""
    steps = [_name_and_settings(step) for step in chain.steps]
    settings: FlatSettings = {"steps": " > ".join(name for name, _ in steps)}
    n_uses: Counter[str] = Counter()
    for name, step_settings in steps:
        n_uses[name] += 1
        prefix = name if n_uses[name] == 1 else f"{name}_{n_uses[name]}"
        settings |= _prefixed(prefix, step_settings)
    return settings


def _name_and_settings(step: ChainItem) -> tuple[str, Mapping[str, Any]]:
    if isinstance(step, StepSpec):
        return step.name, step.settings
    if isinstance(step, UnionSpec):
        settings: FlatSettings = {}
        for number, branch in enumerate(step.branches, 1):
            branch_settings = _band_and_window(branch) | _chain_settings(branch)
            settings |= _prefixed(f"branch_{number}", branch_settings)
        return "union", settings
    return "choice", step.written  # a search among alternative steps, as the user wrote it


def _prefixed(prefix: str, settings: Mapping[str, Any]) -> FlatSettings:
    return {f"{prefix}.{name}": value for name, value in settings.items()}


def as_text(value: Any) -> str:
    """Convert a value to text for a param or a tag. Anything but a string becomes JSON."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def as_texts(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: as_text(value) for name, value in values.items()}


def common_tags(record: Record, *, uses_unlabelled_test: bool, remark: str = "") -> dict[str, str]:
    """Make the tags that every top-level run has. The ``remark`` ends the run's description."""
    note = one_line_description(record) + "."
    if record.experiment.chosen_on:
        note += " Its settings were tuned; on the data that chose them, its scores are too high."
    if uses_unlabelled_test:
        note += " Uses the test subject's unlabelled trials."
    tags = {
        FORMAT_TAG: FORMAT,
        "dataset": record.dataset_name,
        "simulated": record.simulated,
        "shuffled_labels": record.experiment.shuffle_labels,
        "uses_unlabelled_test": uses_unlabelled_test,
        "data_fingerprint": record.data_fingerprint,
        NOTE_TAG: as_markdown(f"{note} {remark}".strip()),
        "mlflow.source.name": "bciexp",
        "mlflow.source.type": "LOCAL",
        "mlflow.source.git.commit": record.git_commit,
        **_prefixed("version", record.versions),
    }
    return {name: as_text(value) for name, value in tags.items() if value is not None}


def error_tags(error: str, note: str) -> dict[str, str]:
    """Make the tags that say why a run failed. The error opens its description, the ``note``."""
    if not error:
        return {}
    return {"error": error, NOTE_TAG: f"Failed: {as_markdown(error)}\n\n{note}".strip()}


def winning_tags(candidates: pd.DataFrame) -> dict[str, str]:
    """Say which models, bands and times have won, as the tags ``won.model`` and so on."""
    return _prefixed("won", winning_text(without_members(candidates))) if len(candidates) else {}


def common_files(record: Record, findings: Iterable[Finding]) -> dict[str, str | bytes]:
    """Make the files of every top-level run: its spec, its record and warnings, the user's code."""
    about = record.to_json()
    notes = [str(finding) for finding in findings]
    return {
        "experiment.yaml": to_yaml(about["experiment"]),
        "about.json": json.dumps({"format": FORMAT, **about, "notes": notes}, indent=2),
        **{f"code/{name}": text for name, text in record.own_sources.items()},
    }


def pipeline_figures(figures: Mapping[str, bytes], pipeline: str) -> dict[str, bytes]:
    """Select a pipeline's figures, which are named ``PIPELINE.KIND.svg``, as ``KIND.svg``."""
    selected = {}
    for file_name, svg in figures.items():
        stem, _, short_name = file_name.partition(".")
        has_kind = short_name != "svg"
        if stem == file_stem(pipeline) and has_kind:
            selected[short_name] = svg
    return selected


def as_markdown(text: str) -> str:
    """Escape a text for a run's description, which MLflow shows as Markdown.

    >>> print(as_markdown("csp_lda <b> [a](b) *"))
    csp_lda &lt;b&gt; \\[a\\](b) \\*
    """
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Escape Markdown's special characters. An underscore is special only at the edge of a word.
    return re.sub(r"[\\`*\[\]|~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
