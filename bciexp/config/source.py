"""Reading an experiment file, and remembering the line that each value came from."""

import json
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from bciexp.config.overrides import expanded_paths, overridden
from bciexp.config.paths import words_of
from bciexp.errors import BciexpError, Place, SettingError, dotted
from bciexp.text import decode

MOST_BYTES, MOST_VALUES, MOST_DEPTH = 1_000_000, 100_000, 30

_SCALAR_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("int", "float", "bool", "null")}
_MERGE_TAG = "tag:yaml.org,2002:merge"


@dataclass
class Source:
    """The values of an experiment before they are checked, and where each one stands.

    Attributes
    ----------
    tagged : the places of YAML's tags for Python objects, which are read as plain values
    """

    values: Any
    name: str = ""
    origins: dict[Place, tuple[int, str]] = field(default_factory=dict)
    tagged: list[str] = field(default_factory=list)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Give the problems of a `SettingError` raised inside their file and line."""
        try:
            yield
        except SettingError as error:
            ordered = sorted(error.problems, key=lambda problem: self._origin(problem.place)[0])
            error.problems = [p._replace(origin=self._origin(p.place)[1]) for p in ordered]
            raise

    def override(self, assignment: str) -> None:
        """Apply ``KEY=VALUE``, where KEY is a dotted path and VALUE is YAML."""
        key, equals, text = assignment.partition("=")
        origin = f"--set {assignment}"
        if not equals or not (words := words_of(key)):
            raise BciexpError(f"{origin}: write KEY=VALUE, such as dataset.subjects=1-4")
        try:
            for path in expanded_paths(self.values, words):
                self.values, place = overridden(self.values, path, _parse(text, origin).values)
                self.origins = {p: o for p, o in self.origins.items() if p[: len(place)] != place}
                self.origins[place] = (0, origin)
        except SettingError as error:
            raise BciexpError(f"{origin}: {error}") from None

    def _origin(self, place: Place) -> tuple[int, str]:
        """The line, as a number and as text, of the deepest part of the place that is written."""
        origin: tuple[int, str] = (0, self.name)
        written: Place = ()
        for key in place:
            # A pipeline that is written as a bare list has no key `steps`.
            is_bare_list = (*written, 0) in self.origins and (*written, key) not in self.origins
            if not (key == "steps" and is_bare_list):
                written = (*written, key)
                origin = self.origins.get(written, origin)
        return origin


def load(
    experiment: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str]
) -> Source:
    """Read a file or take a mapping, which is left unchanged, and apply the overrides."""
    if isinstance(experiment, Mapping):
        source = Source(dict(experiment))
    else:
        source = _parse(_read(Path(experiment)), os.fspath(experiment))
    for assignment in overrides:
        source.override(assignment)
    return source


def load_yaml_1_1(path: Path) -> Source:
    """A pipeline file of MOABB's, to which ``yes`` and ``off`` are true and false."""
    with warnings.catch_warnings(action="ignore"):
        return _parse(_read(path, "the pipeline file", "Check the path"), str(path), (1, 1))


def dataset_settings(assignments: Sequence[str]) -> Source:
    """A dataset's settings from a command's ``--set``, which may leave out ``dataset.``."""
    source = Source({})
    for assignment in assignments:
        key, _, value = assignment.removeprefix("dataset.").partition("=")
        # A path that starts with a field would be a mapping to YAML.
        is_path = key.lower() in ("pattern", "events_file") and value[:1] in ("{", "*")
        source.override(
            f"{key}={json.dumps(value)}" if is_path else assignment.removeprefix("dataset.")
        )
    return source


def _read(
    path: Path,
    what: str = "the experiment",
    cure: str = "Check the path, or write a starter with `bciexp init`",
) -> str:
    try:
        with path.open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise BciexpError(f"cannot read {what} {path}: {error.strerror}. {cure}") from None
    if len(content) > MOST_BYTES:
        raise BciexpError(f"{path} is over {MOST_BYTES:,} bytes. Is it an experiment file?")
    return decode(content, path)


def _parse(text: str, name: str, version: tuple[int, int] | None = None) -> Source:
    yaml = YAML(typ="safe", pure=True)
    yaml.version = version
    source = Source(None, name)
    n_values = 0

    def at(line: int) -> str:
        return name if name.startswith("--set") else f"{name}, line {line + 1}"

    def build(node: Node, place: Place, line: int) -> Any:
        nonlocal n_values
        n_values += 1
        if n_values > MOST_VALUES or len(place) > MOST_DEPTH:
            raise BciexpError(
                f"{at(line)}: more than {MOST_VALUES:,} values or {MOST_DEPTH} levels. Simplify it"
            )
        source.origins[place] = (line + 1, at(line))
        if "python/" in str(node.tag) and not str(node.tag).endswith("python/tuple"):
            source.tagged.append(at(line))
        if isinstance(node, SequenceNode):
            return [build(n, (*place, i), n.start_mark.line) for i, n in enumerate(node.value)]
        if isinstance(node, MappingNode):
            return build_mapping(node, place)
        is_number = str(node.tag).endswith((":int", ":float"))
        if "subjects" in place[-2:] and is_number and not node.value.isdecimal():
            return node.value  # an id such as 1_2 or 1.10, which as a number would be another
        try:
            return (
                yaml.constructor.construct_object(node) if node.tag in _SCALAR_TAGS else node.value
            )
        except (ValueError, KeyError):
            return node.value

    def build_mapping(node: MappingNode, place: Place) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line
            if key.tag == _MERGE_TAG:
                for part in value.value if isinstance(value, SequenceNode) else [value]:
                    if not isinstance(shared := build(part, (*place, "<<"), line), dict):
                        raise BciexpError(f"{at(line)}: only mappings can be merged with <<")
                    merged = shared | merged
            elif not isinstance(key, ScalarNode):
                raise BciexpError(f"{at(line)}: a key must be a plain name. Put it in quotes")
            elif key.value in own:
                raise BciexpError(
                    f"{at(line)}: {dotted((*place, key.value))} is given twice, first on line "
                    f"{source.origins[*place, key.value][0]}. Remove one"
                )
            else:
                own[key.value] = build(value, (*place, key.value), line)
        return merged | own

    try:
        root = yaml.compose(text)
        source.values = None if root is None else build(root, (), 0)
    except RecursionError:
        raise BciexpError(f"{name}: more than {MOST_DEPTH} levels. Simplify it") from None
    except (YAMLError, ValueError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if (opened := getattr(error, "context_mark", None)) and mark and opened.line != mark.line:
            cause += f", in what starts on line {opened.line + 1}"
        cure = (
            "Indent with spaces" if "'\\t'" in cause else "Check indentation, brackets and quotes"
        )
        raise BciexpError(f"{at(mark.line) if mark else name}: not YAML: {cause}. {cure}") from None
    return source
