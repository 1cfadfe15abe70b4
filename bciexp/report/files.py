"""Result files: safe to open in a spreadsheet, and in a folder that is all old or all new."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bciexp.atomic import Files
from bciexp.errors import BciexpError, joined
from bciexp.hashing import digest
from bciexp.outputs import PathLike, checking, require_apart, require_ours, writing_to
from bciexp.results.data import CHECKS, FORMAT, REPLAYS, TABLES
from bciexp.results.entries import dataset_name
from bciexp.swapping import checksum, stays_inside, swapping

_log = logging.getLogger("bciexp")
_FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+(\.\d+)?$)")
_ABOUT, _OUT = "about.json", "--out"
_TABLES = {
    "run": [f"{name}.csv" for name in (*TABLES, *CHECKS, "predictions")] + ["predictions.parquet"],
    "tune": ["search.csv", "importance.csv", "channels.csv", "best.yaml"],
}
_VIEWS = {
    "run": [f"{name}.csv" for name in (*REPLAYS, "comparisons", "ranking")]
    + [f"{name}.tex" for name in ("summary", "comparisons", "ranking")],
    "tune": [],
}
_FIGURE = re.compile(
    r"(accuracy|subjects|differences|time|confusion|learning|calibration|lengths|replay|ranks|forest"
    r"|.+\.(history|importance|pareto|channels|loss|occlusion|timeline|patterns))\.svg"
)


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


def check_results_folder(
    path: PathLike,
    command: str,
    experiment: Mapping[str, Any] | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Refuse a folder, before any work, in which the results of a command would cost anything.

    ``command`` is ``run`` or ``tune``. ``experiment`` needs only the sections that tell it from
    another: ``name``, ``dataset``, ``shuffle_labels`` and, under ``tune``, ``tuning``.
    """
    folder, inputs = Path(path).expanduser(), list(inputs)
    require_apart(folder, inputs, _OUT)
    with checking(folder, _OUT):
        figures = (file for file in folder.glob("figures/**/*.svg") if _FIGURE.fullmatch(file.name))
        names = [*_tables(folder, command, experiment or {}), *_VIEWS[command], "report.html"]
        names += [file.relative_to(folder).as_posix() for file in figures]
        for name in names:
            require_apart(folder / name, inputs, _OUT)
        _replaced_files(folder, command, experiment, names)


def write_results(
    path: PathLike,
    command: str,
    about: Mapping[str, Any],
    tables: Files,
    views: Callable[[], Files],
) -> None:
    """Put results in the place of the same experiment's, with their checksums in ``about.json``.

    If ``views`` fails to draw the figures or the report, the tables are still written.
    """
    folder = Path(path).expanduser()
    try:
        files = {**tables, **views()}
    except Exception:
        _write_files(folder, command, about, tables)
        raise
    _write_files(folder, command, about, files)


def _write_files(folder: Path, command: str, about: Mapping[str, Any], files: Files) -> None:
    with checking(folder, _OUT), writing_to(folder, _OUT), swapping(folder) as swap:
        swap.add(files)
        swap.add({_ABOUT: _about_text({"format": FORMAT, **about, "files": swap.checksums})})
        replaced = _replaced_files(folder, command, about["experiment"], files)
        swap.commit(replaced.checksums, replaced.keep_in)
    if replaced.keep_in:
        _log.info(
            f"An earlier release wrote {folder}, with no checksums to show that its tables are "
            f"unedited. Its files are kept in {folder / replaced.keep_in}"
        )


class _Replaced(NamedTuple):
    """The files that new results take the place of, and a subfolder if they must be kept."""

    checksums: dict[str, str]
    keep_in: str | None = None


def _replaced_files(
    folder: Path, command: str, experiment: Mapping[str, Any] | None, names: Iterable[str]
) -> _Replaced:
    """Raise unless all that stands in the way of these names is this experiment's, unedited."""
    checksums, keep_in = {}, None
    if about := _stored_about(folder / _ABOUT):
        if other := _difference(about, command, experiment):
            raise BciexpError(
                f"{folder} holds the results of {other}. Choose another --out, or remove them"
            )
        listed = {name: mark for name, mark in about["files"].items() if stays_inside(name)}
        if "checksum" not in about:  # the release that wrote it listed no tables
            listed |= _unlisted_tables(folder, command, about["experiment"])
            subfolders = ("earlier" if n == 1 else f"earlier-{n}" for n in count(1))
            keep_in = next(name for name in subfolders if not (folder / name).exists())
        checksums = {name: mark for name, mark in listed.items() if checksum(folder / name) == mark}
        checksums[_ABOUT] = checksum(folder / _ABOUT)
    require_ours(folder, [_ABOUT, *names], {folder / n for n in checksums}.__contains__, _OUT)
    return _Replaced(checksums, keep_in)


def _unlisted_tables(folder: Path, command: str, experiment: Mapping[str, Any]) -> dict[str, str]:
    """Give the checksums of a release's tables, but for those changed after its ``about.json``."""
    latest = (folder / _ABOUT).stat().st_mtime + 2  # a copy writes the files in any order
    return {
        name: mark
        for name in _tables(folder, command, experiment)
        if (mark := checksum(folder / name)) and (folder / name).stat().st_mtime <= latest
    }


def _tables(folder: Path, command: str, experiment: Mapping[str, Any]) -> list[str]:
    """Name the tables and the winners that a command writes. Winners of subjects are looked up."""
    is_per_subject = command == "tune" and experiment.get("tuning", {}).get("per_subject")
    winners = folder.glob("best-*.yaml") if is_per_subject else ()
    return [*_TABLES[command], *(file.name for file in winners)]


def _about_text(about: Mapping[str, Any]) -> bytes:
    """Give the content of ``about.json``, which ends with a checksum of the rest."""
    rest = {key: value for key, value in about.items() if key != "checksum"}
    sealed = rest | {"checksum": digest(rest)}
    return (json.dumps(sealed, indent=2, ensure_ascii=False) + "\n").encode()


def _stored_about(file: Path) -> dict[str, Any] | None:
    """Read an ``about.json``. Give None if it is missing, not ours or edited."""
    with suppress(FileNotFoundError, IsADirectoryError, ValueError, TypeError, KeyError):
        about = json.loads(text := file.read_bytes())
        has_parts = all(isinstance(about[key], dict) for key in ("files", "experiment"))
        is_unedited = "checksum" not in about or _about_text(about) == text
        if has_parts and "data_fingerprint" in about and is_unedited:
            return dict(about)
    return None


def _difference(about: Mapping[str, Any], command: str, new: Mapping[str, Any] | None) -> str:
    """Say what makes stored results another experiment's. The text is empty if nothing does."""
    if (stored_command := "tune" if "errors" in about else "run") != command:
        return f"`bciexp {stored_command}`"
    if new is None:
        return ""
    old = about["experiment"]
    old_roots, new_roots = _dataset_roots(old), _dataset_roots(new)
    if old["name"] != new["name"]:
        return f"the experiment {old['name']}"
    if not old_roots.keys() <= new_roots.keys():
        return f"{old['name']} on {joined(old_roots)}"
    for name, root in old_roots.items():
        # A folder that is gone may have been moved to the new place.
        if root.exists() and root.resolve() != new_roots[name].resolve():
            return f"{old['name']} on the recordings in {root}"
    if old["shuffle_labels"] != new["shuffle_labels"]:
        return f"{old['name']} with {'shuffled' if old['shuffle_labels'] else 'the real'} labels"
    return ""


def _dataset_roots(experiment: Mapping[str, Any]) -> dict[str, Path]:
    entries = experiment["dataset"]
    return {
        dataset_name(entry): Path(entry.get("root") or Path("datasets", entry["name"])).expanduser()
        for entry in (entries if isinstance(entries, list) else [entries])
    }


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
