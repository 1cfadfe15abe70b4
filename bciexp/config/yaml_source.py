"""Reads YAML as plain values, and remembers the line that each value came from.

The rest of `config` works on the plain values and raises errors with a `Place`, the path of keys to
a value, such as ``("dataset", "subjects", 0)``. `YamlSource` adds the file and the line to those
errors. No YAML tag is ever executed.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from bciexp.errors import BciexpError, Place, SettingError, dotted
from bciexp.text import decode

_MAX_BYTES = 1_000_000
_MAX_VALUES = 100_000  # aliases can make a small file stand for any number of values
_MAX_DEPTH = 30

# Scalars with any other tag, such as dates, stay text.
_CONVERTED_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("int", "float", "bool", "null")}
_MERGE_TAG = "tag:yaml.org,2002:merge"


class WrittenAt(NamedTuple):
    """A value's origin: its line (0 if none), and a text such as "run.yaml, line 3"."""

    line: int
    text: str


@dataclass
class YamlSource:
    """Values that are not checked yet, and where each was written.

    Attributes
    ----------
    name : the file's path, if there is one
    python_tags : where tags such as ``!!python/object`` occur. Their content is read as plain data.
    """

    values: Any
    name: str = ""
    origins: dict[Place, WrittenAt] = field(default_factory=dict)
    python_tags: list[str] = field(default_factory=list)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Add file and line to each problem of a `SettingError` in the block, and sort by line."""
        try:
            yield
        except SettingError as error:
            by_line = sorted(error.problems, key=lambda problem: self._origin(problem.place).line)
            error.problems = [
                problem._replace(origin=self._origin(problem.place).text) for problem in by_line
            ]
            raise

    def note_override(self, place: Place, flag: str) -> None:
        """Record that everything at and below a place comes from a command-line flag."""
        self.origins = {
            other: origin for other, origin in self.origins.items() if other[: len(place)] != place
        }
        self.origins[place] = WrittenAt(0, flag)

    def _origin(self, place: Place) -> WrittenAt:
        """Return a place's origin, or that of its nearest ancestor that the file spells out."""
        origin = WrittenAt(0, self.name)
        in_file: Place = ()  # the keys so far, as the file has them
        for key in place:
            # Errors address a step as `name.steps.0`, but the file may give the list directly under
            # `name`. Then skip the key `steps`.
            is_bare_list = (*in_file, 0) in self.origins and (*in_file, key) not in self.origins
            if not (key == "steps" and is_bare_list):
                in_file = (*in_file, key)
                origin = self.origins.get(in_file, origin)
        return origin


def read_experiment_yaml(path: str) -> YamlSource:
    advice = "Check the path, or write a starter with `bciexp init`"
    return _Parser(path).parse(_read_text(Path(path), "the experiment", advice))


def read_moabb_yaml(path: Path) -> YamlSource:
    """Read a pipeline file as MOABB does: as YAML 1.1, where ``yes`` and ``off`` are booleans."""
    text = _read_text(path, "the pipeline file", "Check the path")
    with warnings.catch_warnings(action="ignore"):
        return _Parser(str(path), version=(1, 1)).parse(text)


def parse_flag_value(text: str, flag: str) -> Any:
    """Read the YAML value of a flag such as ``--set``. Errors name the flag."""
    return _Parser(flag, has_lines=False).parse(text).values


def _read_text(path: Path, description: str, advice: str) -> str:
    try:
        with path.open("rb") as stream:
            content = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise BciexpError(f"cannot read {description} {path}: {error.strerror}. {advice}") from None
    if len(content) > _MAX_BYTES:
        raise BciexpError(f"{path} is over {_MAX_BYTES:,} bytes. Is it an experiment file?")
    return decode(content, path)


class _Parser:
    """Turns the tree of YAML's nodes into plain values.

    ``line`` arguments count from 0, as in ruamel.yaml. Without ``has_lines``, messages give only
    the source's ``name``.
    """

    def __init__(
        self, name: str, *, version: tuple[int, int] | None = None, has_lines: bool = True
    ) -> None:
        self._yaml = YAML(typ="safe", pure=True)
        self._yaml.version = version
        self._source = YamlSource(None, name)
        self._has_lines = has_lines
        self._n_values = 0

    def parse(self, text: str) -> YamlSource:
        try:
            root = self._yaml.compose(text)
            self._source.values = None if root is None else self._value(root, place=(), line=0)
        except RecursionError:
            name = self._source.name
            raise BciexpError(f"{name}: more than {_MAX_DEPTH} levels. Simplify it") from None
        except (YAMLError, ValueError, AssertionError) as error:
            raise BciexpError(self._syntax_message(error)) from None
        return self._source

    def _value(self, node: Node, place: Place, line: int) -> Any:
        self._n_values += 1
        if self._n_values > _MAX_VALUES or len(place) > _MAX_DEPTH:
            limits = f"{_MAX_VALUES:,} values or {_MAX_DEPTH} levels"
            raise BciexpError(f"{self._where(line)}: more than {limits}. Simplify it")
        self._source.origins[place] = WrittenAt(line + 1, self._where(line))
        tag = str(node.tag)
        if "python/" in tag and not tag.endswith("python/tuple"):  # a tuple is read as a list
            self._source.python_tags.append(self._where(line))
        if isinstance(node, MappingNode):
            return self._mapping(node, place)
        if isinstance(node, SequenceNode):
            items = enumerate(node.value)
            return [self._value(item, (*place, i), item.start_mark.line) for i, item in items]
        is_number = tag.endswith((":int", ":float"))
        is_subject_id = "subjects" in place[-2:]  # the value of `subjects`, or an item of its list
        if is_subject_id and is_number and not node.value.isdecimal():
            return node.value  # as numbers, the ids 1_2 and 1.10 would turn into 12 and 1.1
        if tag not in _CONVERTED_TAGS:
            return node.value
        try:
            return self._yaml.constructor.construct_object(node)
        except (ValueError, KeyError):  # as for `!!int abc`
            return node.value

    def _mapping(self, node: MappingNode, place: Place) -> dict[str, Any]:
        """Convert a mapping. Its own keys override those that it merges in with ``<<``."""
        merged: dict[str, Any] = {}
        direct: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line
            where = self._where(line)
            if key.tag == _MERGE_TAG:
                for included_node in value.value if isinstance(value, SequenceNode) else [value]:
                    included = self._value(included_node, (*place, "<<"), line)
                    if not isinstance(included, dict):
                        raise BciexpError(f"{where}: only mappings can be merged with <<")
                    merged = included | merged  # in YAML, the earlier mapping wins
            elif not isinstance(key, ScalarNode):
                raise BciexpError(f"{where}: a key must be a plain name. Put it in quotes")
            elif key.value in direct:
                raise BciexpError(
                    f"{where}: {dotted((*place, key.value))} is given twice, first on line "
                    f"{self._source.origins[*place, key.value].line}. Remove one"
                )
            else:
                direct[key.value] = self._value(value, (*place, key.value), line)
        return merged | direct

    def _syntax_message(self, error: Exception) -> str:
        mark = getattr(error, "problem_mark", None)
        start_mark = getattr(error, "context_mark", None)
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if mark and start_mark and start_mark.line != mark.line:
            cause += f", in what starts on line {start_mark.line + 1}"
        has_tab = "'\\t'" in cause  # the message quotes the offending character
        advice = "Indent with spaces" if has_tab else "Check indentation, brackets and quotes"
        where = self._where(mark.line) if mark else self._source.name
        return f"{where}: not YAML: {cause}. {advice}"

    def _where(self, line: int) -> str:
        return f"{self._source.name}, line {line + 1}" if self._has_lines else self._source.name
