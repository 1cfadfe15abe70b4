"""The ``pipelines`` section of an experiment."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from bciexp.config.changes import Changes
from bciexp.config.entries import (
    entry_mapping,
    for_each_length,
    is_moabb_path,
    member_entries,
    named_entries,
    step_list,
)
from bciexp.config.estimators import Own
from bciexp.config.moabb_files import Unsuited, moabb_entry, pipeline_files
from bciexp.config.python_steps import holds_search
from bciexp.config.searches import SearchFinder
from bciexp.config.steps import parse_step
from bciexp.config.trees import MOST_CHAINS, make_tree
from bciexp.config.unparsing import described_entry
from bciexp.errors import Place, Problem, Problems, SettingError, listing, under, unknown
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.checks import check_order
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import has_key, match_key
from bciexp.spec.pipelines import read_chain
from bciexp.steps.presets import PRESETS
from bciexp.tuning.space import Space, TunedPipeline

_LONGEST_NAME = 200
_USUAL_FOLDS = 5
_IN_A_FOLDER = "One is a file of the folder. To change that one, give it an entry of another name"
_STACK_CLASSIFIER = "logistic_regression"


@dataclass(frozen=True)
class Pipelines:
    """The section, parsed for one paradigm.

    Attributes
    ----------
    places : each pipeline that suits the paradigm, with its place in the section
    skipped : why each other one does not, by its name
    optional : the names of those from a folder, which may suit no dataset
    """

    places: dict[Pipeline, Place] = field(default_factory=dict)
    skipped: dict[str, list[Problem]] = field(default_factory=dict)
    optional: set[str] = field(default_factory=set)


def parse_pipelines(section: Any, paradigm: Paradigm, own: Own) -> Pipelines:
    problems, entries, found = Problems(), list[tuple[Place, str, Any]](), Pipelines()
    written = []
    for place, name, entry in named_entries(section):
        with problems.under(*place):
            written += [(place, *pair) for pair in _for_each_file(name, entry, place, found)]
    of_lengths: dict[str, list[str]] = {}  # the entries with `lengths`, and the pipelines of each
    for place, name, entry in written:
        with problems.under(*place):
            each = for_each_length(name, entry, paradigm.window or (0, 1))
            entries += [(place, *pair) for pair in each]
            if each[0][0] != name:
                of_lengths[name] = [made for made, _ in each]
    named = {name: entry for _, name, entry in entries[::-1]}
    unnamed = {name for at, name, _ in entries if at and str(at[-1]).casefold() == "moabb"}
    parser = _Parser(named, of_lengths, unnamed, paradigm, own)
    for place, name, entry in entries:
        with problems.under(*place):
            if not name.strip() or len(name) > _LONGEST_NAME or not name.isprintable():
                raise SettingError(f"a name needs 1 to {_LONGEST_NAME} characters on one line")
            if name in found.skipped or any(other.name == name for other in found.places):
                cure = _IN_A_FOLDER if name in found.optional else "Remove or rename one"
                raise SettingError(f"two pipelines are named {name!r}. {cure}")
            try:
                found.places[pipeline := parser.named(name)] = place
            except Unsuited as reason:
                found.skipped[name] = [Problem(("pipelines", *place), str(reason))]
                continue
            if any(name in made for made in of_lengths.values()):
                _require_length(pipeline, *entry["window"])
    problems.raise_any()
    return found


def _for_each_file(name: str, entry: Any, place: Place, found: Pipelines) -> list[tuple[str, Any]]:
    """A folder of MOABB's files stands for a pipeline for each, which has the file's own name."""
    is_unnamed = is_moabb_path(name, entry)
    if not (is_unnamed or has_key(entry, "moabb")):
        return [(name, entry)]
    entry = {"moabb": entry} if is_unnamed else entry
    key = next(key for key in entry if str(key).casefold() == "moabb")
    if not isinstance(entry[key], str | os.PathLike):
        return [(name, entry)]  # whose own check says what is wrong
    with under(*([] if is_unnamed else [key])):
        files, refused = pipeline_files(path := os.fspath(entry[key]))
    if Path(path).expanduser().is_dir():
        found.optional.update(files, refused)
        found.skipped.update(
            {n: [Problem(("pipelines", *place), why)] for n, why in refused.items()}
        )
    elif not is_unnamed:
        return [(name, entry)]
    return [(its_name, {**entry, key: os.fspath(file)}) for its_name, file in files.items()]


def _require_length(pipeline: Pipeline, start: float, end: float) -> None:
    """A pipeline made by ``lengths`` must read that window, or its score would be mislabelled."""
    if (span := pipeline.span) != (start, end):
        raise SettingError(
            f"{pipeline.name} would read {span[0]:g} to {span[1]:g} s, as a member, a branch or "
            "`set` gives a window of its own. Remove that window",
            "lengths",
        )


@dataclass(frozen=True)
class _Outer:
    """What the ensembles around an entry hand down to it.

    Attributes
    ----------
    spans : ``band``, ``window`` and ``causal`` for a member without, where an ensemble has its own
    changes : each ensemble's, with the place of this entry in it
    names : of the experiment's pipelines that hold it
    """

    names: tuple[str, ...]
    spans: Mapping[str, Any]
    changes: Sequence[tuple[Changes, Place]] = ()

    @property
    def alters_members(self) -> bool:
        return bool(self.spans or any(changes for changes, _ in self.changes))


class _Parser:
    def __init__(
        self,
        entries: Mapping[str, Any],
        of_lengths: Mapping[str, Sequence[str]],
        unnamed: Collection[str],
        paradigm: Paradigm,
        own: Own,
    ) -> None:
        """``unnamed`` are the pipelines that are written as only ``moabb: PATH``."""
        self._entries = entries
        self._unnamed = unnamed
        self._of_lengths = {name.casefold(): made for name, made in of_lengths.items()}
        self._spans = {
            "band": paradigm.band,
            "window": paradigm.window or (0, 1),  # without a dataset, only to find further faults
            "causal": paradigm.causal,
        }
        self._paradigm = paradigm
        self._own = own
        self._parsed: dict[str, Pipeline] = {}
        self._n_members = 0

    def named(self, name: str, holders: tuple[str, ...] = ()) -> Pipeline:
        """One of the experiment's pipelines. An ensemble that names it gets the same steps."""
        if not holders:
            self._n_members = 0
        if name not in self._parsed:
            outer = _Outer((*holders, name), {})
            self._parsed[name] = self._parse(
                name, entry_mapping(name, self._entries[name]), outer, ()
            )
        return self._parsed[name]

    def _parse(self, name: str, entry: dict[str, Any], outer: _Outer, place: Place) -> Pipeline:
        if "moabb" in entry:
            with under(*([] if outer.names[-1] in self._unnamed else ["moabb"])):
                entry = moabb_entry((entry := dict(entry)).pop("moabb"), self._paradigm) | entry
        changes = Changes(entry.get("set"))
        usual = {**self._spans, **outer.spans}
        entry = changes.to_entry(usual | entry)
        spans = {key: entry[key] for key in usual if entry[key] is not self._spans[key]}
        outer = _Outer(outer.names, spans, [(changes, ()), *outer.changes])
        with changes.locating():
            entry = entry_mapping(name, entry)  # which checks what the changes have put in
            make = self._ensemble if "ensemble" in entry else self._steps
            pipeline = make(name, entry, outer, place)
        changes.require_targets()
        return pipeline

    def _steps(self, name: str, entry: dict[str, Any], outer: _Outer, place: Place) -> Pipeline:
        with under("steps"):
            steps = step_list(entry["steps"])
        for changes, at in outer.changes:
            steps = changes.to_steps(steps, (*at, "steps")) if changes else steps
        tree = {"band": entry["band"], "window": entry["window"], "steps": steps}
        make = partial(make_tree, name, entry.get("seeds", 1), entry["causal"], self._own, place)
        if holds_search(tree):
            finder = SearchFinder(self._own)
            space = Space(finder.tree(tree, self._spans), make)
            tuned = TunedPipeline.of(space, None, is_grid=entry.get("grid", False))  # type: ignore[arg-type]
            return replace(tuned, described=read_chain(described_entry(tuned)))
        check_order(pipeline := make(tree))
        return pipeline

    def _ensemble(self, name: str, entry: dict[str, Any], outer: _Outer, place: Place) -> Pipeline:
        problems, members = Problems(), list[Pipeline]()
        with under("ensemble"):
            written = member_entries(entry["ensemble"])
        for at, spelled, given in written:
            at = ("ensemble", *at)
            inside = replace(outer, changes=[(c, (*start, *at)) for c, start in outer.changes])
            with problems.under(*at):
                member = self._member(name, spelled, given, inside, at)
                if any(other.name == member.name for other in members):
                    raise SettingError(f"{spelled} is listed twice. Remove one")
                members.append(member)
        problems.raise_any()
        is_stack = entry.get("by") == "stack"
        return Pipeline(
            name,
            (parse_step(_STACK_CLASSIFIER, {}),) if is_stack else (),
            members[0].band,
            members[0].window,
            branches=tuple(members),
            join="stack" if is_stack else "vote",
            folds=entry.get("folds", _USUAL_FOLDS) if is_stack else None,
            seeds=entry.get("seeds", 1),
            causal=all(member.causal for member in members),
            place=place,
        )

    def _member(self, ensemble: str, name: str, given: Any, outer: _Outer, at: Place) -> Pipeline:
        """A bare name is that of one of the experiment's pipelines, or else of a preset."""
        self._n_members += 1
        if self._n_members > MOST_CHAINS:
            raise SettingError(f"an ensemble may hold {MOST_CHAINS} pipelines. Use fewer")
        inner_name = f"{ensemble}.{name}"
        if given is not None and not isinstance(given, str):
            if "seeds" in (entry := entry_mapping(name, given)):
                raise SettingError("a member has its ensemble's seeds. Move it there", "seeds")
            return self._parse(inner_name, entry, outer, at)
        wanted, others = given or name, self._entries.keys() - set(outer.names)
        is_same = given is None and not outer.alters_members
        with suppress(SettingError):
            wanted = match_key(wanted, dict.fromkeys(sorted(others)))
        if wanted in others and is_same:
            return self._as_member(wanted, outer)
        if wanted in others:
            entry, outer = self._entries[wanted], replace(outer, names=(*outer.names, wanted))
            return self._parse(inner_name, entry_mapping(wanted, entry) | {"seeds": 1}, outer, at)
        if (made := self._of_lengths.get(wanted.casefold())) and set(made).isdisjoint(outer.names):
            cure = "Name one of them, or write this member out, as in {preset: cca}"
            raise SettingError(f"{wanted} stands for {listing(made)}. {cure}")
        if wanted.casefold() in PRESETS:
            is_free = is_same and wanted.casefold() not in self._entries
            own_name = wanted.casefold() if is_free else inner_name
            return self._parse(own_name, entry_mapping(wanted, None), outer, at)
        if wanted.casefold() in map(str.casefold, outer.names):
            raise SettingError(f"{wanted} would be a member of itself. Name other pipelines")
        raise SettingError(unknown("pipeline or preset", wanted, [*sorted(others), *PRESETS]))

    def _as_member(self, name: str, outer: _Outer) -> Pipeline:
        try:
            pipeline = self.named(name, outer.names)
        except SettingError as error:
            raise SettingError(f"{name} has a fault: {error.problems[0].message}") from None
        self._n_members += len(list(pipeline.with_members())) - 1
        return pipeline
