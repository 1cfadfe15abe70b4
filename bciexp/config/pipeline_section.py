"""Turns the ``pipelines`` section of an experiment into pipelines that can run.

The section maps names to *entries*, as in ``mine: {band: [8, 30], steps: [covariance, csp, lda]}``.
A variable ``written`` is a `NamedEntry`: an entry with its name and place. Each entry is expanded
to its long form (without shorthands) and built into a `Pipeline`, and so is each ensemble member.

A `Place` is the path of keys to a value in the file, such as ``("pipelines", "mine", "steps")``.
``with under(*keys)`` prefixes keys to the place of any `SettingError` inside the block.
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
    expand_sizes,
    is_moabb_path,
    long_entry,
    long_steps,
    member_entries,
    named_entries,
)
from bciexp.config.variants import on_its_base, preset_in_doubt
from bciexp.errors import Place, Problem, Problems, SettingError, listing, under, unknown
from bciexp.findings import Finding
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.checks import check_order
from bciexp.pipeline.tree import Pipeline, by_short_name
from bciexp.settings import has_key, match_key
from bciexp.spec.pipelines import read_chain
from bciexp.steps.presets import PRESETS
from bciexp.tuning.auto import Auto
from bciexp.tuning.electrode_sets import ElectrodeSets
from bciexp.tuning.listed import BestOf
from bciexp.tuning.naming import name_searches
from bciexp.tuning.space import Space
from bciexp.tuning.tuned import TunedPipeline, restricted

_MAX_NAME_LENGTH = 200
_RENAME_FOLDER_FILE = (
    "One is a file of the folder. To change that one, give it an entry of another name"
)
_FALLBACK_WINDOW = (0, 1)  # lets the pipelines be checked even if the dataset section has errors


@dataclass(frozen=True)
class PipelineSection:
    """The section, parsed for one paradigm.

    Attributes
    ----------
    pipelines : the pipelines that suit the paradigm
    place_of : by name, each pipeline's place in the file
    skipped : by name, the reasons why the other pipelines cannot run
    optional : the names of the pipelines from a folder, which may be skipped without an error
    findings : the warnings
    """

    pipelines: list[Pipeline] = field(default_factory=list)
    place_of: dict[str, Place] = field(default_factory=dict)
    skipped: dict[str, list[Problem]] = field(default_factory=dict)
    optional: set[str] = field(default_factory=set)
    findings: list[Finding] = field(default_factory=list)


def parse_pipelines(section: Any, paradigm: Paradigm, user_code: UserCode) -> PipelineSection:
    """Check and build every pipeline. One `SettingError` reports all their faults."""
    return _SectionParser(paradigm, user_code).parse(section)


@dataclass(frozen=True)
class _Inherited:
    """What an entry inherits from the ensembles that contain it.

    Attributes
    ----------
    ancestors : the names of the enclosing top-level pipelines, outermost first, to detect cycles
    overrides : ``band``, ``window`` and ``causal``, where an enclosing entry states them
    changes : each enclosing ``set`` key (edits to the steps' settings), paired with the path from
        the entry that has the key down to this entry
    """

    ancestors: tuple[str, ...]
    overrides: Mapping[str, Any] = field(default_factory=dict)
    changes: Sequence[tuple[Changes, Place]] = ()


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
        self._written_by_name: dict[str, NamedEntry] = {}
        self._entries: dict[str, Any] = {}  # as written, for those that name them as `preset`
        self._built: dict[str, Pipeline] = {}
        self._n_members = 0  # counts the current pipeline's members, nested ones included

    def parse(self, section: Any) -> PipelineSection:
        problems = Problems()
        with_moabb_expanded: list[NamedEntry] = []
        for written in named_entries(section):
            with problems.under(*written.place):
                with_moabb_expanded += self._expand_moabb_path(written)
        fully_expanded: list[NamedEntry] = []
        self._entries = {written.name: written.entry for written in with_moabb_expanded}
        for written in with_moabb_expanded:
            with problems.under(*written.place):
                entry, _ = on_its_base(written.entry, self._entries, (written.name,))
                if doubt := preset_in_doubt(written.name, written.entry, self._entries):
                    self._section.findings.append(Finding("ambiguous_preset", doubt))
                whole = written._replace(entry=entry)
                for of_one_length in expand_lengths(whole, self._defaults["window"]):
                    fully_expanded += expand_sizes(of_one_length)
        # Index all entries first, as an ensemble may name a later one. `_add` reports duplicates.
        for written in fully_expanded:
            self._written_by_name.setdefault(written.name, written)
        for written in fully_expanded:
            with problems.under(*written.place):
                self._add(written)
        problems.raise_any()
        return self._section

    def _expand_moabb_path(self, written: NamedEntry) -> list[NamedEntry]:
        """Expand a path of MOABB's pipeline files to an entry per file, named as in that file."""
        # The path is either the whole entry, or the value of its key `moabb`.
        is_bare_path = is_moabb_path(written.name, written.entry)
        entry = {"moabb": written.entry} if is_bare_path else written.entry
        if not has_key(entry, "moabb"):
            return [written]
        key = next(key for key in entry if str(key).casefold() == "moabb")
        if not isinstance(entry[key], str | os.PathLike):
            return [written]  # `long_entry` will say what is wrong
        path = os.fspath(entry[key])
        with under(*([] if is_bare_path else [key])):
            files, reasons_to_skip = pipeline_files(path)
        if Path(path).expanduser().is_dir():
            self._section.optional.update(files, reasons_to_skip)
            for name, reason in reasons_to_skip.items():
                self._section.skipped[name] = [Problem(("pipelines", *written.place), reason)]
        elif not is_bare_path:  # `name: {moabb: FILE}` keeps the user's name
            return [written]
        return [
            NamedEntry(name, {**entry, key: os.fspath(file)}, written.place)
            for name, file in files.items()
        ]

    def _add(self, written: NamedEntry) -> None:
        """Add one of the experiment's pipelines to the section, or the reason to skip it."""
        name, section, place = written.name, self._section, ("pipelines", *written.place)
        if not name.strip() or len(name) > _MAX_NAME_LENGTH or not name.isprintable():
            raise SettingError(f"a name needs 1 to {_MAX_NAME_LENGTH} characters on one line")
        if name in section.skipped or name in section.place_of:
            cure = _RENAME_FOLDER_FILE if name in section.optional else "Remove or rename one"
            raise SettingError(f"two pipelines are named {name!r}. {cure}")
        self._n_members = 0
        try:
            pipeline = self._pipeline_named(name, ancestors=())
        except Unsuited as reason:
            section.skipped[name] = [Problem(place, str(reason))]
            return
        section.pipelines.append(pipeline)
        section.place_of[name] = place
        if written.has_length:
            _require_window(pipeline, written.entry["window"])

    def _pipeline_named(self, name: str, ancestors: tuple[str, ...]) -> Pipeline:
        """Build one of the experiment's pipelines once, so that ensembles share it."""
        if name not in self._built:
            entry = long_entry(name, self._written_by_name[name].entry)
            self._built[name] = self._build(name, entry, _Inherited((*ancestors, name)), place=())
        return self._built[name]

    def _build(
        self, name: str, entry: dict[str, Any], inherited: _Inherited, place: Place
    ) -> Pipeline:
        """Build an entry in its long form. ``place`` is a member's path within its ensemble."""
        if "moabb" in entry:
            entry = self._with_moabb_steps(entry, inherited.ancestors[-1])
        changes = Changes(entry.get("set"), entry.get("without", ()))
        entry = changes.apply_to_entry({**self._defaults, **inherited.overrides, **entry})
        # Members inherit each value that the file states. Identity, not equality, tells a stated
        # value from the paradigm's default.
        overrides = {k: entry[k] for k, value in self._defaults.items() if entry[k] is not value}
        all_changes: list[tuple[Changes, Place]] = [(changes, ()), *inherited.changes]
        passed_down = _Inherited(inherited.ancestors, overrides, all_changes)
        with changes.locating():  # reports an error in a changed value at its line in `set`
            entry = long_entry(name, entry)  # again, to check the values from `set`
            builder = Builder(name, self._user_code, place)
            if "steps" in entry:
                pipeline = self._build_chain(builder, entry, passed_down)
            elif "ensemble" in entry:
                members = self._build_members(name, entry, "ensemble", passed_down)
                pipeline = builder.ensemble(members, entry)
            elif "best_of" in entry:
                candidates = self._build_members(name, entry, "best_of", passed_down)
                pipeline = TunedPipeline.of(name, BestOf(by_short_name(name, candidates)))
            else:
                pipeline = TunedPipeline.of(name, Auto.of(name, self._paradigm, entry))
        changes.require_all_applied()
        pipeline = replace(pipeline, seeds=entry.get("seeds", 1), place=place)
        return self._with_search_keys(pipeline, entry)

    def _with_search_keys(self, pipeline: Pipeline, entry: Mapping[str, Any]) -> Pipeline:
        """Apply an entry's ``keep``, ``channels``, ``n_channels`` and ``trials``."""
        if "keep" in entry:
            if not isinstance(pipeline, TunedPipeline):
                raise SettingError("is for a pipeline that has a search of its own", "keep")
            pipeline = replace(pipeline, keep=entry["keep"])
        pool = entry.get("channels")
        if "n_channels" in entry:
            with under("n_channels"):
                headset = ElectrodeSets.of(pipeline, entry["n_channels"], pool, self._paradigm)
            pipeline = TunedPipeline.of(pipeline.name, headset, like=pipeline)
        elif pool:
            pipeline = restricted(pipeline, pool)
        if "trials" in entry:
            if not (isinstance(pipeline, TunedPipeline) and pipeline.space.takes_a_budget):
                cause = "is for a pipeline with a search of its own, other than best_of or a grid"
                raise SettingError(cause, "trials")
            pipeline = replace(pipeline, trials=entry["trials"])
        return pipeline

    def _with_moabb_steps(self, entry: Mapping[str, Any], top_level_name: str) -> dict[str, Any]:
        """Replace the key ``moabb`` by the steps of that file."""
        rest = dict(entry)
        # Add `moabb` to an error's place, unless the entry's own place already ends in that key.
        entry_place = self._written_by_name[top_level_name].place
        last_keys = [str(key).casefold() for key in entry_place[-1:]]
        with under(*([] if last_keys == ["moabb"] else ["moabb"])):
            return moabb_entry(rest.pop("moabb"), self._paradigm) | rest

    def _build_chain(
        self, builder: Builder, entry: dict[str, Any], inherited: _Inherited
    ) -> Pipeline:
        """Build a pipeline that is a sequence of steps, and not an ensemble."""
        with under("steps"):
            steps = long_steps(entry["steps"])
        for changes, path in inherited.changes:
            if changes:
                steps = changes.apply_to_steps(steps, (*path, "steps"))
        if not steps:
            raise SettingError("leaves no step. Keep the classifier", "without")
        chain = read_chain(entry | {"steps": steps})
        if chain.is_searched:  # it has hyperparameters to tune
            searches = name_searches(chain, builder, self._defaults)
            return TunedPipeline.of(builder.name, Space(chain, searches, builder))
        pipeline = builder.pipeline(chain)
        check_order(pipeline)
        return pipeline

    def _build_members(
        self, name: str, entry: dict[str, Any], key: str, inherited: _Inherited
    ) -> list[Pipeline]:
        """Build the pipelines under an entry's ``ensemble`` or ``best_of``, which is ``key``."""
        with under(key):
            written_members = member_entries(entry[key], fewest=2 if key == "ensemble" else 1)
        for changes, _ in inherited.changes:
            written_members = [each for each in written_members if not changes.drops(each.name)]
        if not written_members:
            raise SettingError("leaves no member. Keep one", "without")
        problems, members = Problems(), list[Pipeline]()
        for written in written_members:
            place = (key, *written.place)
            all_changes = [(changes, (*path, *place)) for changes, path in inherited.changes]
            passed_down = replace(inherited, changes=all_changes)
            with problems.under(*place):
                member = self._build_member(f"{name}.{written.name}", written, passed_down, place)
                if any(other.name == member.name for other in members):
                    raise SettingError(f"{written.name} is listed twice. Remove one")
                members.append(member)
        problems.raise_any()
        return members

    def _build_member(
        self, member_name: str, written: NamedEntry, inherited: _Inherited, place: Place
    ) -> Pipeline:
        self._n_members += 1
        if self._n_members > MOST_CHAINS:
            raise SettingError(f"an ensemble may hold {MOST_CHAINS} pipelines. Use fewer")
        if isinstance(written.entry, str | None):  # `alias: name`, or a bare `name`
            return self._referenced_member(member_name, written, inherited, place)
        if has_key(written.entry, "seeds"):
            raise SettingError("a member has its ensemble's seeds. Move it there", "seeds")
        entry, bases = on_its_base(written.entry, self._entries, inherited.ancestors)
        entry = long_entry(written.name, entry) | {"seeds": 1}
        inherited = replace(inherited, ancestors=(*bases, *inherited.ancestors))
        return self._build(member_name, entry, inherited, place)

    def _referenced_member(
        self, member_name: str, written: NamedEntry, inherited: _Inherited, place: Place
    ) -> Pipeline:
        """Build a member from the other pipeline that it names or, failing that, the preset."""
        # An unaltered member is the named pipeline itself, so their cached results are shared.
        inherits_changes = inherited.overrides or any(changes for changes, _ in inherited.changes)
        is_unaltered = written.entry is None and not inherits_changes
        target, ancestors = written.entry or written.name, inherited.ancestors
        other_names = sorted(self._written_by_name.keys() - set(ancestors))
        # Correct the letter case, if another pipeline has this name.
        with suppress(SettingError):
            target = match_key(target, dict.fromkeys(other_names))
        if target in other_names and is_unaltered:
            return self._shared_member(target, ancestors)
        if target in other_names:
            # Build an altered copy. It drops its own `seeds`, as the ensemble's apply.
            entry = long_entry(target, self._written_by_name[target].entry) | {"seeds": 1}
            passed_down = replace(inherited, ancestors=(*ancestors, target))
            return self._build(member_name, entry, passed_down, place)

        lower_target = target.casefold()
        expansions = [  # an entry with `lengths` has been replaced by a pipeline for each length
            other.name
            for other in self._written_by_name.values()
            if other.made_from and other.made_from.casefold() == lower_target
        ]
        if expansions and set(expansions).isdisjoint(ancestors):
            cure = "Name one of them, or write this member out, as in {preset: cca}"
            raise SettingError(f"{target} stands for {listing(expansions)}. {cure}")
        if lower_target in PRESETS:
            # An unaltered preset keeps its plain name, unless a pipeline has taken that name.
            keeps_name = is_unaltered and lower_target not in self._written_by_name
            name = lower_target if keeps_name else member_name
            return self._build(name, long_entry(target, None), inherited, place)
        if lower_target in map(str.casefold, ancestors):
            raise SettingError(f"{target} would be a member of itself. Name other pipelines")
        raise SettingError(unknown("pipeline or preset", target, [*other_names, *PRESETS]))

    def _shared_member(self, name: str, ancestors: tuple[str, ...]) -> Pipeline:
        """Return another of the experiment's pipelines, for use as a member."""
        try:
            pipeline = self._pipeline_named(name, ancestors)
        except SettingError as error:
            raise SettingError(f"{name} has a fault: {error.problems[0].message}") from None
        # Count its nested members. The caller has already counted the pipeline itself.
        self._n_members += len(list(pipeline.with_members())) - 1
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
