"""Pickles a context for the workers, together with the user's code that it needs.

Pickle stores a class as its name, and a worker may lack that file, or have another version of it.
So the text of the local modules is sent ahead, and the worker imports them from that. Whatever
then differs from the command's process, such as an attribute that a script has set, is set too.
"""

import io
import pickle
import uuid
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, NamedTuple, Self

import cloudpickle

from bciexp.code_files import is_importable, plain_name, serve_only
from bciexp.code_trace import Binding, Tracer, bound_value, is_local
from bciexp.errors import BciexpError

_MEMORY_ID = uuid.uuid4().hex  # a forked worker has the same, and needs nothing sent ahead
_CODE_TYPES = (type, FunctionType, property, staticmethod, classmethod)


class _NotingPickler(cloudpickle.Pickler):
    """Lists the local classes, functions and modules that it meets."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.code: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType | ModuleType):
            module = item.__name__ if isinstance(item, ModuleType) else item.__module__
            if is_local(module):
                self.code.append(item)
        return super().reducer_override(item)


class _SentBinding(NamedTuple):
    """A `Binding` with its owner and its value pickled, as their modules are not there yet."""

    title: str
    owner: bytes
    name: str
    hashed: str
    value: bytes

    @classmethod
    def of(cls, binding: Binding) -> Self:
        owner, name, hashed = binding
        value = b""
        with suppress(Exception):  # it is needed only if the worker's differs
            value = cloudpickle.dumps(bound_value(owner, name))
        title = plain_name(f"{owner.__name__}.{name}")
        return cls(title, cloudpickle.dumps(owner), name, hashed, value)

    def align(self, tracer: Tracer) -> bool:
        """Give the attribute the command's value, unless it has that. Say whether it then has."""
        owner = pickle.loads(self.owner)
        if tracer.hashed(bound_value(owner, self.name)) == self.hashed:
            return True
        try:
            setattr(owner, self.name, value := pickle.loads(self.value))
        except (AttributeError, EOFError, TypeError):
            return False
        # Code that has arrived as a name is still this worker's own. Code that has arrived whole
        # has no file here, and so no hash.
        return not isinstance(value, _CODE_TYPES) or tracer.hashed(value) in ("", self.hashed)


def packed(context: Any) -> bytes:
    stream = io.BytesIO()
    pickler = _NotingPickler(stream)
    pickler.dump(context)
    tracer = Tracer()
    for item in pickler.code:
        tracer.follow(item)
    # cloudpickle itself sends what the running script defines.
    files = {name: file for name, file in tracer.files.items() if name != "__main__"}
    bindings = [
        _SentBinding.of(binding)
        for binding in tracer.bindings
        if binding.hashed and _is_imported_from(binding.owner, files)
    ]
    return pickle.dumps((_MEMORY_ID, files, tracer.folders, bindings)) + stream.getbuffer()


def unpacked(content: bytes) -> Any:
    """Return the context. Unpickling it is safe, because the command has pickled it."""
    stream = io.BytesIO(content)
    memory_id, files, folders, bindings = pickle.load(stream)
    if memory_id == _MEMORY_ID:
        return pickle.load(stream)
    for afresh in (False, True):  # earlier work may have changed what this worker imported
        serve_only(files, afresh=afresh)
        unequal = [binding for binding in bindings if not binding.align(Tracer(folders))]
        if not unequal:
            return pickle.load(stream)
    raise BciexpError(
        f"{unequal[0].title} is not the same when a worker imports it, so its scores could "
        "differ. Define it in one way only, or use --jobs 1"
    )


def _is_imported_from(owner: Any, modules: dict[str, Any]) -> bool:
    if isinstance(owner, ModuleType):
        return owner.__name__ in modules
    return owner.__module__ in modules and is_importable(owner)
