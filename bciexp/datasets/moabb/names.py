"""The names of MOABB's datasets, without the seconds that its import takes."""

import re
from importlib.util import find_spec
from pathlib import Path


def moabb_name_like(name: str) -> str | None:
    """
    >>> [moabb_name_like(name) for name in ("bnci2014-001", "BNCI2014001", "physionett")]
    ['BNCI2014_001', 'BNCI2014_001', None]
    """
    package = find_spec("moabb")
    index = (
        Path(package.origin).parent / "datasets/__init__.py" if package and package.origin else None
    )
    source = index.read_text("utf-8") if index and index.is_file() else ""
    imports = re.findall(r"(?m)^from \.\S* import (\([^)]*\)|.*)", source)
    names = re.findall(r"\b[A-Z]\w+", " ".join(imports))
    return {_name_key(own): own for own in sorted(names)}.get(_name_key(name))


def _name_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
