"""Checking a pipeline's networks against the data, before any of them is built.

Most checks concern pretrained weights: whether they accept these trials, and whether they were
trained on this dataset. `needs_of` gives what is known of a braindecode model's pretraining data.
"""

import re
from collections.abc import Sequence

from bciexp.datasets.derived import source_of
from bciexp.errors import SettingError, under
from bciexp.findings import Finding
from bciexp.neural.architectures import TrialFormat
from bciexp.neural.intake import needs_of, plan_intake
from bciexp.neural.network import Network
from bciexp.neural.weight_files import WeightFiles, find_weights
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline

# What MOABB and model cards call a dataset, by its bciexp name.
_ALIASES = {"physionet": ("physionetmi", "eegmmidb", "physiomi"), "bcic4_1": ("bciciv_1",)}


def network_findings(pipeline: Pipeline, trials: Trials) -> list[Finding]:
    """Return warnings about the networks' input. Raise `SettingError` if a network rejects it."""
    findings = []
    for chain in pipeline.chains():
        # Each step's input layout. The list stops at a third-party step, whose output is unknown.
        layouts = chain.layouts(trials.layout)
        for index, step in enumerate(chain.steps):
            if not step.is_a(Network):
                continue
            pretrained = step.settings["pretrained"]
            weights = find_weights(pretrained) if pretrained else None
            with under(*step.place, step.name):
                if index < len(layouts):
                    findings += _dropped_input_remarks(step, weights, layouts[index])
                if weights:
                    _require_microvolts(step, chain.steps[:index])
                    findings += _unknown_format_warnings(step, weights)
    return [finding.at(pipeline.name) for finding in findings]


def require_unseen_dataset(pipeline: Pipeline, trials: Trials) -> None:
    """Refuse to score weights on a dataset that they were pretrained on."""
    dataset = source_of(trials.dataset).name  # the original name, even if the user renamed it
    if dataset == "files":  # the user's own recordings
        return
    for step in pipeline.all_steps:
        if step.is_a(Network) and step.settings["pretrained"]:
            with under(*step.place, step.name, "pretrained"):
                _refuse_if_pretrained_on(step, dataset)


def _dropped_input_remarks(
    network: Recipe, weights: WeightFiles | None, layout: Layout
) -> list[Finding]:
    """Return remarks on the channels and samples that are dropped to fit the model's input."""
    needs = needs_of(network.settings["model"])
    shape = len(layout.channels), layout.n_samples
    trial_format = TrialFormat(shape, layout.sfreq, layout.channels)
    config = weights.config if weights else None
    _, remarks = plan_intake(needs, config, network.settings["options"] or {}, trial_format)
    return remarks


def _require_microvolts(network: Recipe, earlier_steps: Sequence[Recipe]) -> None:
    """Refuse a step that rescales the signals before weights that take a fixed unit."""
    unit = network.settings["pretrained_unit"] or needs_of(network.settings["model"]).unit
    rescaling = [step.name for step in earlier_steps if step.is_step_class and step.source.rescales]
    takes_fixed_unit = unit not in (None, "standardised", "quantile")  # these normalise any scale
    if rescaling and takes_fixed_unit:
        raise SettingError(
            f"after {rescaling[0]} the signals are no longer in microvolts, which the pretrained "
            "weights expect. Remove it, or set pretrained_unit: standardised"
        )


def _unknown_format_warnings(network: Recipe, weights: WeightFiles) -> list[Finding]:
    """Warn if the sampling rate, unit or channels of the pretraining data are unknown."""
    needs = needs_of(network.settings["model"])
    pretrained = network.settings["pretrained"]
    findings = []
    if not (weights.config.get("sfreq") or needs.sfreq):
        text = (
            f"the rate that {pretrained} takes is unknown, so the trials keep theirs. If you know "
            "it, put `resample` first"
        )
        findings.append(Finding("unknown_pretrained_rate", text))
    if not (network.settings["pretrained_unit"] or needs.unit):
        text = (
            f"the unit that {pretrained} takes is unknown, so each channel is standardised. If you "
            "know it, set pretrained_unit"
        )
        findings.append(Finding("unknown_pretrained_unit", text))
    # A "fixed" model takes exactly its pretraining channels, in their order.
    if needs.channels == "fixed" and not weights.config.get("chs_info"):
        text = (
            "the weights do not name their channels, so these are taken to be theirs, in order. If "
            "they are not, put `channels` first"
        )
        findings.append(Finding("unknown_pretrained_channels", text))
    return findings


def _refuse_if_pretrained_on(network: Recipe, dataset: str) -> None:
    """Look for the dataset in ``pretrained_on``, or else in `needs_of` and the model card."""
    canonical = _canonical_name(dataset)
    model = network.settings["model"]
    pretrained = network.settings["pretrained"]
    listed_by_user = network.settings["pretrained_on"]
    advice = "Score them on another dataset"
    if listed_by_user is not None:
        if canonical in map(_canonical_name, listed_by_user):
            cause = f"{pretrained} has seen {dataset}, so it would score too high"
            raise SettingError(f"{cause}. {advice}")
        return
    advice += ", or if these weights never saw it, list what they saw in pretrained_on"
    if canonical in needs_of(model).trained_on:
        cause = f"the published weights of {model} were pretrained on {dataset}"
        raise SettingError(f"{cause}, so they would score too high. {advice}")
    spellings = "|".join(map(re.escape, [canonical, *_ALIASES.get(canonical, ())]))
    if re.search(rf"(?i)\b({spellings})\b", find_weights(pretrained).card):
        cause = f"the model card of {pretrained} names {dataset}"
        raise SettingError(f"{cause}, and weights that have seen it would score too high. {advice}")


def _canonical_name(dataset: str) -> str:
    name = dataset.removeprefix("moabb:").casefold()
    return next((canonical for canonical, aliases in _ALIASES.items() if name in aliases), name)
