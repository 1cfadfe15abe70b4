"""Writing result files: whole or not at all, and safe to open in a spreadsheet."""

import json
import logging
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from bciexp.atomic import Files, encoded, replace_file
from bciexp.errors import BciexpError
from bciexp.hashing import digest

_log = logging.getLogger("bciexp")
_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+(\.\d+)?$)")


def csv_text(table: pd.DataFrame, *, header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe.

    >>> csv_text(pd.DataFrame({"pipeline": ["=1+1", "csp", "-1"]})).split()
    ['pipeline', "'=1+1", 'csp', '-1']
    """
    safe = table.copy(deep=False)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        if risky := {v: f"'{v}" for v in table[column].unique() if _is_formula(v)}:
            safe[column] = table[column].replace(risky)
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def unguarded(text: str) -> str:
    """Without the apostrophe that `csv_text` may have put first."""
    return text[1:] if text.startswith("'") and _is_formula(text[1:]) else text


def output_folder(folder: str | os.PathLike[str]) -> Path:
    """Make the folder, or say why results could not go there."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        cause = "" if os.access(path, os.W_OK) else "it is read-only"
    except FileExistsError:
        cause = "it is a file"
    except OSError as error:
        cause = str(error.strerror)
    if cause:
        raise BciexpError(f"cannot write results to {path}: {cause}. Choose another --out")
    return path


def write_files(folder: str | os.PathLike[str], files: Files) -> None:
    """Write files by their relative paths."""
    root = output_folder(folder)
    for name, content in files.items():
        try:
            replace_file(root / name, content)
        except OSError as error:
            raise BciexpError(
                f"cannot write {root / name}: {error.strerror}. Close it if it is open, "
                "or choose another --out"
            ) from None


def write_listed(folder: str | os.PathLike[str], files: Files, about: Mapping[str, Any]) -> None:
    """Write files, and list their hashes in ``about.json``.

    Those of an earlier list go, or they would pass for part of these results. Edited ones stay.
    """
    root, earlier = output_folder(folder), {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = dict(json.loads((root / "about.json").read_bytes())["files"])
    for name, mark in earlier.items():
        if name not in files and re.fullmatch(r"(figures/(\w[\w-]*/)?)?\w[\w.-]*", str(name)):
            with suppress(OSError):
                if digest((root / name).read_bytes()) == mark:
                    (root / name).unlink()
    marks = {name: digest(encoded(content)) for name, content in files.items()}
    text = json.dumps({**about, "files": marks}, indent=2, ensure_ascii=False)
    write_files(root, {**files, "about.json": text + "\n"})


def set_other_aside(folder: str | os.PathLike[str], command: str) -> None:
    """`run` and `tune` have files of the same names. Keep the other's results whole, and say so."""
    root = output_folder(folder)
    try:
        about = json.loads((root / "about.json").read_bytes())
        earlier = "tune" if "errors" in about else "run"
        if earlier == command or "data_fingerprint" not in about:
            return
    except (OSError, ValueError, TypeError):
        return
    suffixes = ("" if n == 1 else f"-{n}" for n in count(1))
    names = (root / f"earlier-{earlier}{suffix}" for suffix in suffixes)
    aside = next(name for name in names if not name.exists())
    patterns = ["*.csv", "*.parquet", "*.tex", "best*.yaml", "about.json", "report.html"]
    patterns.append("figures/**/*.svg")
    try:
        for path in [path for pattern in patterns for path in root.glob(pattern)]:
            (aside / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(path, aside / path.relative_to(root))
    except OSError as error:
        cause = f"cannot keep the results of `bciexp {earlier}` in {aside}: {error.strerror}"
        raise BciexpError(f"{cause}. Choose another --out") from None
    _log.warning(
        f"{root} held the results of `bciexp {earlier}`, some of which this replaces. All of them "
        f"are kept in {aside}. To keep the two apart, give each its own --out"
    )


def file_stem(name: object) -> str:
    """A user's name, fit for any file system. Names that differ get stems that differ.

    >>> file_stem("csp_lda"), file_stem("CSP+LDA <b>")[:9]
    ('csp_lda', 'CSP_LDA_b')
    """
    text = str(name)
    if re.fullmatch(r"[a-z0-9_][a-z0-9_-]{0,59}", text):
        return text
    words = re.findall(r"[^\W_]+", text, re.ASCII)
    return f"{'_'.join(words)[:50]}-{digest(text)[:6]}".lstrip("-")


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and bool(_FORMULA.match(value))
