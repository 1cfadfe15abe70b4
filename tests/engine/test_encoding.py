"""Values on their way into the cache and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bciexp.engine.cache import decode, encode


class Pair(NamedTuple):
    name: str
    values: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Tree:
    pairs: Sequence[Pair] = ()
    children: Mapping[str, "Tree"] = field(default_factory=dict)
    parent: "Tree | None" = None


@dataclass
class Stranger:
    number: int


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
# Mappings whose keys are the codec's own tags must not be taken for tagged values.
keys = st.sampled_from(["array", "tuple", "mapping", "Tree", 1, None, (1, "a")])
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(keys, inner),
    max_leaves=8,
)


@given(values)
def test_plain_values_come_back_with_their_types_and_their_order(value):
    assert repr(decode(*encode([value]), list)) == repr([value])


def test_nested_dataclasses_come_back_with_their_arrays():
    leaf = Tree(pairs=[Pair("a", np.arange(3))])
    tree = Tree(pairs=(Pair("b", np.eye(2)),), children={"leaf": leaf}, parent=leaf)
    assert repr(decode(*encode(tree), Tree)) == repr(tree)


def test_numpy_scalars_and_sets_come_back_as_pythons():
    loaded = decode(*encode([np.int64(3), np.float32(0.5), np.True_, frozenset("a")]), list)
    assert repr(loaded) == "[3, 0.5, True, frozenset({'a'})]"


def test_only_the_classes_that_the_reader_expects_are_built():
    with pytest.raises(KeyError, match="Stranger"):
        decode(*encode(Tree(pairs=[Stranger(1)])), Tree)
    with pytest.raises(TypeError, match="is a list, not a Tree"):
        decode(*encode([]), Tree)


def test_any_other_object_is_refused():
    with pytest.raises(TypeError, match="cannot store a PosixPath"):
        encode({"path": Path()})
