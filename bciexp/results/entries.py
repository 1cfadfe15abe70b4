"""Reading a pipeline's entry in the resolved experiment that results carry."""

from collections.abc import Iterator, Mapping
from typing import Any

Entry = Mapping[str, Any]


def entries_in(entry: Entry) -> Iterator[Entry]:
    """The entry, and those of its members and branches at any depth."""
    yield entry
    branches = (branch for step in entry.get("steps", ()) for branch in union_of(step))
    for own in [*entry.get("ensemble", {}).values(), *branches]:
        yield from entries_in(own)


def union_of(step: Any) -> list[Entry]:
    """A union's branches; none for any other step."""
    return list(step.get("union", ())) if isinstance(step, Mapping) else []
