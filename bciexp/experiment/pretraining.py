"""Checking pretrained networks against the data, before any of them is built."""

import re

from bciexp.datasets.derived import source_of
from bciexp.errors import under
from bciexp.neural import Network
from bciexp.neural.intake import plan_intake
from bciexp.neural.needs import OTHER_NAMES, Needs, needs_of
from bciexp.neural.weights import Weights, find_weights
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline

_RESCALING = ("align", "recentre", "zscore")


def pretraining_notes(pipeline: Pipeline, trials: Trials) -> list[str]:
    """Raises `SettingError` if weights need channels or a length that the trials lack."""
    notes = []
    for chain in pipeline.chains():
        layouts = chain.layouts(trials.layout)
        for index, step in enumerate(chain.steps):
            if step.is_a(Network) and step.settings.get("pretrained"):
                weights = find_weights(step.settings["pretrained"])
                needs = needs_of(step.settings["model"])
                with under(*step.place, step.name):
                    for layout in layouts[index : index + 1]:
                        _check(step, needs, weights, layout)
                notes += _contamination(step, needs, weights, source_of(trials.dataset).name)
                if not (weights.config.get("sfreq") or needs.sfreq):
                    notes.append(
                        f"the rate that {step.settings['pretrained']} takes is unknown, so the "
                        "trials keep theirs. If you know it, put `resample` first"
                    )
                notes += _unit_notes(step, needs, [own.name for own in chain.steps[:index]])
    return [f"{pipeline.name}: {note}" for note in notes]


def _check(step: Recipe, needs: Needs, weights: Weights, layout: Layout) -> None:
    shape, options = (len(layout.channels), layout.n_samples), step.settings["options"] or {}
    plan_intake(needs, weights.config, options, shape, layout.sfreq, layout.channels)


def _contamination(step: Recipe, needs: Needs, weights: Weights, dataset: str) -> list[str]:
    name = dataset.removeprefix("moabb:").casefold()
    name = next((own for own, others in OTHER_NAMES.items() if name in others), name)
    spellings = "|".join(map(re.escape, [name, *OTHER_NAMES.get(name, ())]))
    if name in needs.trained_on:
        cause = f"the published weights of {step.settings['model']} were pretrained on {dataset}"
    elif name != "files" and re.search(rf"(?i)\b({spellings})\b", weights.card):
        cause = f"the model card of {step.settings['pretrained']} names {dataset}"
    else:
        return []
    return [
        f"{cause}. Weights that have seen the test trials score too high, so report a score on "
        "another dataset"
    ]


def _unit_notes(step: Recipe, needs: Needs, before: list[str]) -> list[str]:
    if (unit := step.settings["pretrained_unit"] or needs.unit) is None:
        return [
            f"the unit that {step.settings['pretrained']} takes is unknown, so each channel is "
            "standardised. If you know it, set pretrained_unit"
        ]
    rescaling = [name for name in before if name in _RESCALING]
    if rescaling and unit not in ("standardised", "quantile"):
        return [
            f"after {rescaling[0]} the signals are no longer in microvolts, which the pretrained "
            "weights expect. Remove it, or set pretrained_unit: standardised"
        ]
    return []
