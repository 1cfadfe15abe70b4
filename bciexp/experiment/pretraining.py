"""Checking pretrained networks against the data, before any of them is built."""

import re

from bciexp.datasets.derived import source_of
from bciexp.errors import SettingError, under
from bciexp.experiment.cautions import Notes
from bciexp.neural import Network
from bciexp.neural.intake import plan_intake
from bciexp.neural.models import vocabulary_of
from bciexp.neural.needs import OTHER_NAMES, Needs, needs_of
from bciexp.neural.weights import Weights, find_weights
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline

_RESCALING = ("align", "recentre", "zscore")


def check_intake(notes: Notes, pipeline: Pipeline, trials: Trials) -> None:
    """Raise `SettingError` if a network cannot take the trials, and note what it makes of them."""
    for chain in pipeline.chains():
        layouts = chain.layouts(trials.layout)
        for index, step in enumerate(chain.steps):
            if not step.is_a(Network):
                continue
            needs, given = needs_of(step.settings["model"]), step.settings.get("pretrained")
            weights = find_weights(given) if given else None
            with under(*step.place, step.name):
                if index < len(layouts) and (weights or needs.needs_whole_patches):
                    remarks = _intake_remarks(step, needs, weights, layouts[index])
                    notes.remarks.extend(f"{pipeline.name}: {text}" for text in remarks)
                if weights:
                    _require_unit(step, needs, [before.name for before in chain.steps[:index]])
                    warnings = _unknowns(step, needs, weights)
                    notes.warnings.extend(f"{pipeline.name}: {text}" for text in warnings)


def require_unseen_dataset(pipeline: Pipeline, trials: Trials) -> None:
    """Refuse to score weights on a dataset that they were pretrained on."""
    dataset = source_of(trials.dataset).name
    for step in pipeline.all_steps:
        if step.is_a(Network) and step.settings.get("pretrained") and dataset != "files":
            with under(*step.place, step.name, "pretrained"):
                _require_unseen(step, dataset)


def _require_unseen(step: Recipe, dataset: str) -> None:
    name, given = _usual_name(dataset), step.settings["pretrained"]
    spellings = "|".join(map(re.escape, [name, *OTHER_NAMES.get(name, ())]))
    cure = "Score them on another dataset"
    doubt = f"{cure}, or if these weights never saw it, list what they saw in pretrained_on"
    if (seen := step.settings["pretrained_on"]) is not None:
        if name in map(_usual_name, seen):
            raise SettingError(f"{given} has seen {dataset}, so it would score too high. {cure}")
    elif name in needs_of(step.settings["model"]).trained_on:
        cause = f"the published weights of {step.settings['model']} were pretrained on {dataset}"
        raise SettingError(f"{cause}, so they would score too high. {doubt}")
    elif re.search(rf"(?i)\b({spellings})\b", find_weights(given).card):
        cause = f"the model card of {given} names {dataset}"
        raise SettingError(f"{cause}, and weights that have seen it would score too high. {doubt}")


def _usual_name(dataset: str) -> str:
    name = dataset.removeprefix("moabb:").casefold()
    return next((usual for usual, others in OTHER_NAMES.items() if name in others), name)


def _intake_remarks(
    step: Recipe, needs: Needs, weights: Weights | None, layout: Layout
) -> list[str]:
    shape, options = (len(layout.channels), layout.n_samples), step.settings["options"] or {}
    facts = shape, layout.sfreq, layout.channels, vocabulary_of(needs)
    return plan_intake(needs, weights and weights.config, options, *facts)[1]


def _unknowns(step: Recipe, needs: Needs, weights: Weights) -> list[str]:
    """What only the user can know of the weights."""
    given, unknowns = step.settings["pretrained"], []
    if not (weights.config.get("sfreq") or needs.sfreq):
        unknowns.append(
            f"the rate that {given} takes is unknown, so the trials keep theirs. If you know it, "
            "put `resample` first"
        )
    if not (step.settings["pretrained_unit"] or needs.unit):
        unknowns.append(
            f"the unit that {given} takes is unknown, so each channel is standardised. If you know "
            "it, set pretrained_unit"
        )
    if needs.channels == "fixed" and not weights.config.get("chs_info"):
        unknowns.append(
            "the weights do not name their channels, so these are taken to be theirs, in order. If "
            "they are not, put `channels` first"
        )
    return unknowns


def _require_unit(step: Recipe, needs: Needs, before: list[str]) -> None:
    unit = step.settings["pretrained_unit"] or needs.unit
    rescaling = [name for name in before if name in _RESCALING]
    if rescaling and unit not in (None, "standardised", "quantile"):
        raise SettingError(
            f"after {rescaling[0]} the signals are no longer in microvolts, which the pretrained "
            "weights expect. Remove it, or set pretrained_unit: standardised"
        )
