"""Turns the ``pipelines`` section of an experiment into pipelines that can run.

An *entry* is what the section holds under one name. First, two kinds of entry are expanded into
several: a folder of MOABB's pipeline files, and an entry with ``lengths`` (one pipeline for each
window length). Then each entry's shorthands are spelled out (its *long form*), the overrides in its
``set`` key are applied, and the `Pipeline` is built. Ensemble members are built the same way. A
*place* is the path of keys to a value in the file, for error messages.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bciexp.building.builder import MOST_CHAINS, Builder
from bciexp.building.estimators import UserCode
from bciexp.config.changes import Changes
from bciexp.config.moabb_files import Unsuited, moabb_entry, pipeline_files
from bciexp.config.short_forms import (
    NamedEntry,
    expand_lengths,
    is_moabb_path,
    long_entry,
    long_steps,
    member_entries,
    named_entries,
)
from bciexp.errors import Place, Problem, Problems, SettingError, listing, under, unknown
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.checks import check_order
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import has_key, match_key
from bciexp.spec.pipelines import read_chain
from bciexp.steps.presets import PRESETS
from bciexp.tuning.naming import name_searches
from bciexp.tuning.space import Space, TunedPipeline

_LONGEST_NAME = 200
_FALLBACK_WINDOW = (0, 1)  # lets the pipelines be checked even if the dataset section has errors


@dataclass(frozen=True)
class PipelineSection:
    """The section, parsed for one paradigm.

    Attributes
    ----------
    pipelines : those that suit the paradigm
    place_of : where each of them stands in the file, by its name
    skipped : why each other pipeline does not suit the paradigm, by its name
    optional : the names of the pipelines from a folder, which may be skipped without an error
    """

    pipelines: list[Pipeline] = field(default_factory=list)
    place_of: dict[str, Place] = field(default_factory=dict)
    skipped: dict[str, list[Problem]] = field(default_factory=dict)
    optional: set[str] = field(default_factory=set)


def parse_pipelines(section: Any, paradigm: Paradigm, user_code: UserCode) -> PipelineSection:
    """Check and build every pipeline. One `SettingError` reports all their faults."""
    return _SectionParser(paradigm, user_code).parse(section)


@dataclass(frozen=True)
class _Surroundings:
    """What an entry gets from the ensembles around it.

    Attributes
    ----------
    holders : the names of the experiment's pipelines that contain it, from the outside in
    overrides : ``band``, ``window`` and ``causal``, where they differ from the paradigm's
    changes : each ``set`` that applies to it, with this entry's place relative to that ``set``
    """

    holders: tuple[str, ...]
    overrides: Mapping[str, Any] = field(default_factory=dict)
    changes: Sequence[tuple[Changes, Place]] = ()

    @property
    def alters_members(self) -> bool:
        return bool(self.overrides or any(changes for changes, _ in self.changes))


class _SectionParser:
    """Parses one section. It holds all the entries, as an ensemble may name any of the others."""

    def __init__(self, paradigm: Paradigm, user_code: UserCode) -> None:
        self._paradigm = paradigm
        self._user_code = user_code
        self._defaults: dict[str, Any] = {
            "band": paradigm.band,
            "window": paradigm.window or _FALLBACK_WINDOW,
            "causal": paradigm.causal,
        }
        self._section = PipelineSection()
        self._entries: dict[str, NamedEntry] = {}
        self._names_from_lengths: dict[str, list[str]] = {}  # by the lower-case name in the file
        self._built: dict[str, Pipeline] = {}
        self._n_members = 0  # of the pipeline that is being parsed, at any depth

    def parse(self, section: Any) -> PipelineSection:
        problems = Problems()
        from_files: list[NamedEntry] = []  # after expanding MOABB's folders
        entries: list[NamedEntry] = []  # after expanding `lengths` too
        for written in named_entries(section):
            with problems.under(*written.place):
                from_files += self._expand_moabb_path(written)
        for written in from_files:
            with problems.under(*written.place):
                expanded = expand_lengths(written, self._defaults["window"])
                entries += expanded
                if expanded[0].name != written.name:
                    self._names_from_lengths[written.name.casefold()] = [e.name for e in expanded]
        for written in entries:
            # `_add` reports a repeated name.
            self._entries.setdefault(written.name, written)
        for written in entries:
            with problems.under(*written.place):
                self._add(written)
        problems.raise_any()
        return self._section

    def _expand_moabb_path(self, written: NamedEntry) -> list[NamedEntry]:
        """Turn a folder of MOABB's files into an entry for each, with the name in that file."""
        is_bare_path = is_moabb_path(written.name, written.entry)
        entry = {"moabb": written.entry} if is_bare_path else written.entry
        if not has_key(entry, "moabb"):
            return [written]
        key = next(key for key in entry if str(key).casefold() == "moabb")
        if not isinstance(entry[key], str | os.PathLike):
            return [written]  # `long_entry` will say what is wrong
        path = os.fspath(entry[key])
        with under(*([] if is_bare_path else [key])):
            files, refused = pipeline_files(path)
        if Path(path).expanduser().is_dir():
            self._section.optional.update(files, refused)
            for name, reason in refused.items():
                self._section.skipped[name] = [Problem(("pipelines", *written.place), reason)]
        elif not is_bare_path:
            return [written]
        return [
            NamedEntry(name, {**entry, key: os.fspath(file)}, written.place)
            for name, file in files.items()
        ]

    def _add(self, written: NamedEntry) -> None:
        """Add one of the experiment's pipelines to the section, or the reason to skip it."""
        name, section, place = written.name, self._section, ("pipelines", *written.place)
        if not name.strip() or len(name) > _LONGEST_NAME or not name.isprintable():
            raise SettingError(f"a name needs 1 to {_LONGEST_NAME} characters on one line")
        if name in section.skipped or name in section.place_of:
            cure = "Remove or rename one"
            if name in section.optional:
                cure = (
                    "One is a file of the folder. To change that one, give it an entry of another "
                    "name"
                )
            raise SettingError(f"two pipelines are named {name!r}. {cure}")
        self._n_members = 0
        try:
            pipeline = self._pipeline_named(name, holders=())
        except Unsuited as reason:
            section.skipped[name] = [Problem(place, str(reason))]
            return
        section.pipelines.append(pipeline)
        section.place_of[name] = place
        if any(name in names for names in self._names_from_lengths.values()):
            _require_window(pipeline, written.entry["window"])

    def _pipeline_named(self, name: str, holders: tuple[str, ...]) -> Pipeline:
        """Build one of the experiment's pipelines once, so that ensembles share it."""
        if name not in self._built:
            entry = long_entry(name, self._entries[name].entry)
            self._built[name] = self._build(name, entry, _Surroundings((*holders, name)), ())
        return self._built[name]

    def _build(
        self, name: str, entry: dict[str, Any], surroundings: _Surroundings, place: Place
    ) -> Pipeline:
        """Build a pipeline or a member from the long form of its entry."""
        if "moabb" in entry:
            entry = self._with_moabb_steps(entry, surroundings.holders[-1])
        changes = Changes(entry.get("set"))
        entry = changes.apply_to_entry({**self._defaults, **surroundings.overrides, **entry})
        # Compared by identity, so that a value in the file is an override even if it is equal.
        overrides = {k: entry[k] for k, value in self._defaults.items() if entry[k] is not value}
        inside = _Surroundings(
            surroundings.holders, overrides, [(changes, ()), *surroundings.changes]
        )
        builder = Builder(name, self._user_code, place)
        with changes.locating():
            entry = long_entry(name, entry)  # to check what the changes have put in
            if "ensemble" in entry:
                pipeline = self._build_ensemble(builder, entry, inside)
            else:
                pipeline = self._build_chain(builder, entry, inside)
        changes.require_all_applied()
        return pipeline

    def _with_moabb_steps(self, entry: Mapping[str, Any], holder: str) -> dict[str, Any]:
        """Replace the key ``moabb`` by the steps of that file."""
        rest = dict(entry)
        # Add `moabb` to an error's place, unless the entry's own place already ends in that key.
        last_keys = [str(key).casefold() for key in self._entries[holder].place[-1:]]
        with under(*([] if last_keys == ["moabb"] else ["moabb"])):
            return moabb_entry(rest.pop("moabb"), self._paradigm) | rest

    def _build_chain(
        self, builder: Builder, entry: dict[str, Any], surroundings: _Surroundings
    ) -> Pipeline:
        with under("steps"):
            steps = long_steps(entry["steps"])
        for changes, place in surroundings.changes:
            if changes:
                steps = changes.apply_to_steps(steps, (*place, "steps"))
        chain = read_chain(entry | {"steps": steps})
        if chain.is_searched:
            searches = name_searches(chain, builder, self._defaults)
            return TunedPipeline.of(Space(chain, searches, builder))
        pipeline = builder.pipeline(chain)
        check_order(pipeline)
        return pipeline

    def _build_ensemble(
        self, builder: Builder, entry: dict[str, Any], surroundings: _Surroundings
    ) -> Pipeline:
        with under("ensemble"):
            written_members = member_entries(entry["ensemble"])
        problems, members = Problems(), list[Pipeline]()
        for written in written_members:
            place = ("ensemble", *written.place)
            changes = [(outer, (*start, *place)) for outer, start in surroundings.changes]
            with problems.under(*place):
                member = self._build_member(
                    builder.name, written, replace(surroundings, changes=changes)
                )
                if any(other.name == member.name for other in members):
                    raise SettingError(f"{written.name} is listed twice. Remove one")
                members.append(member)
        problems.raise_any()
        return builder.ensemble(
            members,
            by=entry.get("by", "vote"),
            folds=entry.get("folds"),
            seeds=entry.get("seeds", 1),
        )

    def _build_member(
        self, ensemble_name: str, written: NamedEntry, surroundings: _Surroundings
    ) -> Pipeline:
        """Build a member that is written out, or that names another pipeline or else a preset."""
        self._n_members += 1
        if self._n_members > MOST_CHAINS:
            raise SettingError(f"an ensemble may hold {MOST_CHAINS} pipelines. Use fewer")
        member_name, place = f"{ensemble_name}.{written.name}", ("ensemble", *written.place)
        if not isinstance(written.entry, str | None):
            entry = long_entry(written.name, written.entry)
            if "seeds" in entry:
                raise SettingError("a member has its ensemble's seeds. Move it there", "seeds")
            return self._build(member_name, entry, surroundings, place)

        # An unaltered member is the named pipeline itself, so their cached results are shared.
        is_unaltered = written.entry is None and not surroundings.alters_members
        wanted, holders = written.entry or written.name, surroundings.holders
        other_names = sorted(self._entries.keys() - set(holders))
        # Correct the letter case, if another pipeline has this name.
        with suppress(SettingError):
            wanted = match_key(wanted, dict.fromkeys(other_names))
        if wanted in other_names and is_unaltered:
            return self._shared_member(wanted, holders)
        if wanted in other_names:
            entry = long_entry(wanted, self._entries[wanted].entry) | {"seeds": 1}
            inside = replace(surroundings, holders=(*holders, wanted))
            return self._build(member_name, entry, inside, place)

        lower_name = wanted.casefold()
        from_lengths = self._names_from_lengths.get(lower_name)
        if from_lengths and set(from_lengths).isdisjoint(holders):
            cure = "Name one of them, or write this member out, as in {preset: cca}"
            raise SettingError(f"{wanted} stands for {listing(from_lengths)}. {cure}")
        if lower_name in PRESETS:
            name = lower_name if is_unaltered and lower_name not in self._entries else member_name
            return self._build(name, long_entry(wanted, None), surroundings, place)
        if lower_name in map(str.casefold, holders):
            raise SettingError(f"{wanted} would be a member of itself. Name other pipelines")
        raise SettingError(unknown("pipeline or preset", wanted, [*other_names, *PRESETS]))

    def _shared_member(self, name: str, holders: tuple[str, ...]) -> Pipeline:
        """Return another of the experiment's pipelines, for use as a member."""
        try:
            pipeline = self._pipeline_named(name, holders)
        except SettingError as error:
            raise SettingError(f"{name} has a fault: {error.problems[0].message}") from None
        self._n_members += len(list(pipeline.with_members())) - 1  # it is counted already
        return pipeline


def _require_window(pipeline: Pipeline, window: Sequence[float]) -> None:
    """Refuse a pipeline from ``lengths`` whose window differs from the length in its name."""
    if pipeline.span != tuple(window):
        start, end = pipeline.span
        raise SettingError(
            f"{pipeline.name} would read {start:g} to {end:g} s, as a member, a branch or "
            "`set` gives a window of its own. Remove that window",
            "lengths",
        )
