"""What a pipeline did, as a sentence for the methods paragraph, and the sources to cite for it.

Each step provides a phrase template and citations. This module fills in the settings, and joins
the phrases of chains (steps in sequence), unions (parallel branches) and ensembles.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from bciexp.errors import joined
from bciexp.neural.augmentation import MOST_TRIALS_TO_RECOMBINE, USUAL_SEGMENTS
from bciexp.results.described_steps import Descriptions, describe, with_defaults
from bciexp.results.tables import rows_of
from bciexp.results.training_curves import by_fit
from bciexp.spec.pipelines import (
    INHERITED,
    AutoSpec,
    ChainItem,
    ChainSpec,
    PipelineSpec,
    StepChoice,
    StepSpec,
    UnionSpec,
)
from bciexp.spec.record import Record
from bciexp.spec.searches import Choice, Range, Search

_FIELD = re.compile(r"\{(\w+)\}")  # a setting's name in a step's phrase
# Where the particulars of a phrase begin, as in "kept the electrodes| within 8.5 cm of C3".
_PARTICULARS = re.compile(r"(?<!ed) (?:within|where|at|in|if|for) | \(|,")
_FEWEST_WORDS_SAVED = 4
_USERS_CLASS = re.compile(r"own\.([\w<>]+)|<class '(?:\S*\.)?(\w+)'>")
_FUNCTION = re.compile(r"<function (\S+) at 0x\w+>")  # as Python prints one
# Two numbers are taken for a range, such as a band or a window, except in these settings.
_ENUMERATIONS = ("frequencies", "split_at", "exclude")


def pipeline_sentences(record: Record, curves: pd.DataFrame) -> list[str]:
    """Describe each pipeline, and refer back to it for what a later one has in common with it.

    ``curves`` has the networks' losses, a row per pipeline, fit and epoch.
    """
    experiment, paradigm = record.experiment, record.experiment.paradigm
    writer = _Writer(record.descriptions, curves, paradigm.band, paradigm.window, paradigm.causal)
    sentences = []
    # The reference comes first, as others are often made from it.
    for name in sorted(experiment.pipelines, key=lambda name: name != experiment.reference):
        pipeline = experiment.pipelines[name]
        clause = replace(writer, name=name, curves=rows_of(curves, name)).pipeline(pipeline)
        writer.earlier[name] = pipeline
        if pipeline.seeds == 1 and any(
            each.seeds > 1 and _as_variant(pipeline, each, "") for each in writer.earlier.values()
        ):
            clause += ", with one seed"
        sentences.append(_with_search_and_seeds(f"{name} {clause}", pipeline))
    return sentences


def _with_search_and_seeds(sentence: str, pipeline: PipelineSpec) -> str:
    if pipeline.seeds > 1:
        sentence += f", and was fitted with {pipeline.seeds} seeds"
    if pipeline.trials:
        sentence += f". Its search tried up to {pipeline.trials} candidates"
    if isinstance(pipeline, ChainSpec) and pipeline.grid:
        sentence += ". Its search tried the whole grid"
    return f"{sentence}."


def settings_text(settings: Mapping[str, Any]) -> str:
    """List settings with their values, leaving out those that are None.

    >>> settings_text({"order": 4, "low": None, "window": [0.5, 2.0], "frequencies": [50, 100]})
    'order 4, window 0.5 to 2, frequencies 50 and 100'
    """
    return ", ".join(f"{k} {_value_text(v, k)}" for k, v in settings.items() if v is not None)


@dataclass(frozen=True, eq=False)
class _Writer:
    """Writes the clause of each part of a pipeline.

    Attributes
    ----------
    descriptions : those that the record stores of a user's steps
    curves : this part's training losses, a row per fit and epoch
    band, window, causal : the settings of the paradigm or of the enclosing chain. A part's clause
        mentions its own only where they differ.
    has_electrodes : whether an enclosing part has chosen them, in the place of a step
    name : the pipeline that is being described
    earlier : the pipelines that have been described, by name
    first_uses : for each step's phrase so far, the first pipeline that had it
    """

    descriptions: Descriptions
    curves: pd.DataFrame
    band: Any
    window: Any
    causal: bool
    has_electrodes: bool = False
    name: str = ""
    earlier: dict[str, PipelineSpec] = field(default_factory=dict)
    first_uses: dict[str, str] = field(default_factory=dict)

    def pipeline(self, pipeline: PipelineSpec) -> str:
        for name, other in self.earlier.items():
            if clause := _as_variant(pipeline, other, name):
                return clause
        has_electrodes = self.has_electrodes or bool(pipeline.channels or pipeline.n_channels)
        clause = replace(self, has_electrodes=has_electrodes)._steps_or_members(pipeline)
        if pipeline.keep and pipeline.keep > 1 and type(pipeline) is ChainSpec:
            clause += f", as a blend of up to {pipeline.keep} of its search trials"
        pool = joined(pipeline.channels or (), len(pipeline.channels or ()))
        if pipeline.n_channels:
            among = f" among {pool}" if pool else ""
            return f"searched for {pipeline.n_channels} electrodes{among}, and then {clause}"
        return f"kept {pool}, and then {clause}" if pool else clause

    def _steps_or_members(self, pipeline: PipelineSpec) -> str:
        winners = "the best" if pipeline.keep == 1 else "a blend of the best"
        if isinstance(pipeline, AutoSpec):
            kinds = "classical and neural" if pipeline.networks else "classical"
            reading = self._chain(pipeline)
            clause = f"took {winners} of bciexp's portfolio of {kinds} pipelines for this paradigm"
            return f"{reading} and {clause}" if reading else clause
        if isinstance(pipeline, ChainSpec):
            return self._chain(pipeline)
        clauses = [self._member(name, member) for name, member in pipeline.members.items()]
        members = joined(clauses, len(clauses))  # all of them, never shortened
        if pipeline.by == "best_of":
            return f"took {winners} of {members}"
        if pipeline.by == "blend":
            weights = joined(map(_value_text, pipeline.weights), len(clauses))
            return f"summed the decision values of {members}, with the weights {weights}"
        if pipeline.by == "vote":
            return f"averaged the class probabilities of {members}"
        return (
            f"fitted a logistic regression to class scores, held out in at most {pipeline.folds} "
            f"inner folds, of {members}"
        )

    def _member(self, name: str, member: PipelineSpec) -> str:
        clause = self._for_member(name).pipeline(member)
        if clause == f"was the same as {name}":
            return name
        return (
            clause.removeprefix("was ")
            if clause.startswith(f"was {name} ")
            else f"{name} (which {clause})"
        )

    def _for_member(self, name: str) -> "_Writer":
        """Return a writer that has only the curves of this member, and of the members inside it."""
        if "member" not in self.curves:
            return self
        paths = self.curves["member"].fillna("")  # such as "outer.inner" in nested ensembles
        # The added dots make only a whole name match.
        is_inside = paths.map(lambda path: f".{name}." in f".{path}.")
        return replace(self, curves=self.curves[is_inside.astype(bool)])

    def _chain(self, chain: ChainSpec) -> str:
        inner_writer = replace(
            self,
            band=self.band if chain.band is INHERITED else chain.band,
            window=self.window if chain.window is INHERITED else chain.window,
            causal=chain.causal,
        )
        phrases = [inner_writer._item(item) for item in chain.steps if not self._is_replaced(item)]
        if differences := inner_writer._differences_from(self):
            phrases.insert(0, f"read the signals {joined(differences)}")
        if len(phrases) < 3:
            return joined(phrases)
        # The last comma is needed, because a phrase may itself contain "and".
        return f"{', '.join(phrases[:-1])}, and {phrases[-1]}"

    def _is_replaced(self, item: ChainItem) -> bool:
        is_step = isinstance(item, StepSpec) and item.name == "sensorimotor_channels"
        return self.has_electrodes and is_step

    def _differences_from(self, outside: "_Writer") -> list[str]:
        """List the phrases for the band, window and causality that differ from the outer ones."""
        parts = []
        if self.band != outside.band:
            parts.append("unfiltered" if self.band is None else f"at {_value_text(self.band)} Hz")
        if self.window != outside.window:
            parts.append(f"from {_value_text(self.window)} s")
        if self.causal != outside.causal:
            parts.append("causally" if self.causal else "through zero-phase filters")
        return parts

    def _item(self, item: ChainItem | None) -> str:
        match item:
            case StepSpec():
                return self._briefly_if_known(self._step(item))
            case UnionSpec():
                branches = "; ".join(f"one {self._chain(branch)}" for branch in item.branches)
                return f"joined the features of its branches ({branches})"
            case StepChoice():
                return f"either {' or '.join(map(self._item, item.options))}, as its search chose"
        return "did nothing"  # None is a search's option of leaving the step out

    def _briefly_if_known(self, phrase: str) -> str:
        """Leave out the particulars of a long phrase that has been written before."""
        head = _PARTICULARS.split(phrase, maxsplit=1)[0]
        is_long = len(phrase.split()) - len(head.split()) > _FEWEST_WORDS_SAVED
        if not is_long or phrase not in self.first_uses:
            self.first_uses[phrase] = self.name
            return phrase
        first = self.first_uses[phrase]
        return f"{head} as before" if first == self.name else f"{head} as described for {first}"

    def _step(self, step: StepSpec) -> str:
        """Fill in a step's phrase, and add the other settings that are not their defaults."""
        description = describe(step, self.descriptions)
        settings = with_defaults(step, description.defaults)
        texts = {name: _value_text(value, name) for name, value in settings.items()}
        # A step may have its own wording for some values.
        texts = {name: description.words.get(text, text) for name, text in texts.items()}
        mentioned = set(_FIELD.findall(description.phrase))
        if "training" in mentioned and "epochs" in settings:
            # A network's phrase has a {training} field, which is not a setting. Fill it from the
            # settings and from the loss curves, which show whether early stopping was used.
            early_stopping = self._early_stopping()
            texts["training"] = _training_text(settings, early_stopping)
            mentioned |= {"epochs", "validation", "recombine"}
            if not isinstance(settings["epochs"], Search):  # a search may choose to count steps
                mentioned |= {"min_steps", "min_epochs"}
            if not early_stopping:
                mentioned.add("patience")  # it had no effect, so it is not listed
        phrase = _FIELD.sub(lambda match: texts.get(match[1], match[0]), description.phrase)
        phrase = phrase.replace("applied own.", "applied ")
        other_settings = {
            name: value
            for name, value in settings.items()
            if name not in mentioned and value != description.defaults.get(name)
        }
        others_text = settings_text(other_settings)
        return f"{phrase} ({others_text})" if others_text else phrase

    def _early_stopping(self) -> str:
        """Say which fits could stop early. A small fold has no validation trials, and cannot."""
        if "validation_loss" not in self.curves:
            return ""
        n_fits = len(by_fit(self.curves))
        n_validated = len(by_fit(self.curves.dropna(subset="validation_loss")))
        if not n_validated:
            return ""
        where = "" if n_validated == n_fits else f" in {n_validated} of {n_fits} fits"
        return f"stopping early on held-out training trials{where}"


def _as_variant(pipeline: PipelineSpec, other: PipelineSpec, other_name: str) -> str:
    """Describe a pipeline by another, if it is that one with at most a few steps dropped."""
    pipeline = replace(pipeline, seeds=other.seeds)
    if pipeline == other:
        return f"was the same as {other_name}"
    if type(pipeline) is not ChainSpec or type(other) is not ChainSpec:
        return ""
    kept = tuple(step for step in other.steps if step in pipeline.steps)
    dropped = [step.name for step in other.steps if isinstance(step, StepSpec) and step not in kept]
    if pipeline != replace(other, steps=kept) or len(kept) + len(dropped) < len(other.steps):
        return ""
    names = joined(name.removeprefix("own.") for name in dropped)
    return f"was {other_name} without the step{'s' if dropped[1:] else ''} {names}"


def _training_text(settings: Mapping[str, Any], early_stopping: str) -> str:
    """Say for how long a network was trained, and whether on recombined trials."""
    if settings["epochs"] is None:
        steps, epochs = _value_text(settings["min_steps"]), _value_text(settings["min_epochs"])
        text = f"{steps} gradient steps or {epochs} epochs, whichever is more"
    else:
        text = f"{_value_text(settings['epochs'])} epochs"
    if early_stopping:
        text = f"up to {text}, {early_stopping}"
    if (n_segments := settings.get("recombine")) is not None:
        trials = "the training trials"
        if n_segments == "auto":
            trials = f"training sets of up to {MOST_TRIALS_TO_RECOMBINE} trials"
            n_segments = USUAL_SEGMENTS
        text += (
            f", augmenting {trials} by cutting each trial into {_value_text(n_segments)} "
            "segments and recombining those within each class"
        )
    return text


def _value_text(value: Any, setting: str = "") -> str:
    match value:
        case Search(dimension=Choice()):
            options = (_value_text(option, setting) for option in value.options)
            return f"{' or '.join(options)} (searched)"
        case Search(dimension=Range(low=low, high=high)):
            return f"{_value_text([low, high])} (searched)"
        case Search():  # over subsets, such as of channels
            limits = settings_text({k: v for k, v in value.written.items() if k != "search"})
            return f"a searched subset with {limits}" if limits else "a searched subset"
        case Mapping():
            return f"[{settings_text(value)}]"
        case list():
            is_pair = len(value) == 2 and not any(isinstance(item, str | list) for item in value)
            pair_separator = " and " if setting in _ENUMERATIONS else " to "
            return (pair_separator if is_pair else ", ").join(map(_value_text, value))
        case float():
            return f"{value:g}"
        case str() if users_class := _USERS_CLASS.fullmatch(value):
            return users_class[1] or users_class[2]
    return "none" if value is None else _FUNCTION.sub(r"\1", str(value))


def step_citations(record: Record) -> list[str]:
    """List each source once, in the order of the steps, and then the libraries that ran them."""
    pipelines = record.experiment.pipelines.values()
    sources: list[str] = []
    for pipeline in pipelines:
        for step in pipeline.all_steps():
            sources += describe(step, record.descriptions).citations
    if any(pipeline.is_searched for pipeline in pipelines):
        sources.append("Optuna: Akiba, Sano, Yanase, Ohta and Koyama, KDD, 2019")
    sources.append("scikit-learn: Pedregosa and others, JMLR 12, 2011")
    return list(dict.fromkeys(sources))
