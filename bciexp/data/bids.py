"""What BIDS adds to a folder of recordings: their names, and tables of events and channels."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from bciexp.data.archive import File, name_behind_stub
from bciexp.data.contents import Contents
from bciexp.data.delimited import read_table
from bciexp.data.electrodes import bare_name
from bciexp.data.signal_kinds import typed

_PAIRS = r"[a-z]+-[a-z0-9+]+"
# XDF and GDF are not in the standard, but LabRecorder names its files so.
_NAME = re.compile(rf"(?i)(sub-[a-z0-9]+(?:_{_PAIRS})*)_i?eeg\.(edf|bdf|vhdr|set|fif|xdf|gdf)")
_LEVELS = 4  # the dataset, the subject, the session and the type of data


def entities(file: File) -> dict[str, str] | None:
    """Such as ``sub`` and ``ses``, for a raw recording in a BIDS folder."""
    match = _NAME.fullmatch(file.name)
    if match is None or file.parts[-2:-1] not in (("eeg",), ("ieeg",)):
        return None
    return _pairs(match[1])


def sidecar(file: File, kind: str, zipped: Iterable[File]) -> File | None:
    """The table of ``events`` or ``channels`` that a recording has or inherits.

    It is the nearest one, in its folder or above, whose entities the recording all shares.
    """
    own = {key: value.casefold() for key, value in (entities(file) or {}).items()}
    name = re.compile(rf"(?i)(?:((?:{_PAIRS}_)*{_PAIRS})_)?{kind}\.tsv")
    found = {}
    for other in zipped if file.member else _tables_above(file.path):
        folders = other.parts[:-1]
        is_above = folders == file.parts[: len(folders)] or not file.member
        if is_above and (match := name.fullmatch(other.name)):
            pairs = _pairs((match[1] or "").casefold())
            if pairs.items() <= own.items():
                found[other] = len(folders), len(pairs)
    return max(found, key=found.__getitem__, default=None)


def with_channel_table(contents: Contents, file: File) -> Contents:
    """Its types and its marks of bad channels add to the recording's own."""
    table = read_table(file, ["name", "type"])
    names = [bare_name(name).casefold() for name in table.texts("name")]
    kinds = dict(zip(names, table.texts("type"), strict=True))
    states = dict(zip(names, table.texts("status"), strict=True)) if "status" in table else {}
    signals = []
    for signal in contents.signals:
        name = bare_name(signal.name).casefold()
        # MNE takes the type off the front of an EDF label, as in EEG 001.
        name = name if name in kinds else next((n for n in kinds if n.endswith(f" {name}")), name)
        is_bad = signal.is_bad or states.get(name, "").lower() == "bad"
        signals.append(replace(typed(signal, kinds.get(name, ""), "channels.tsv"), is_bad=is_bad))
    return replace(contents, signals=signals)


def _pairs(text: str) -> dict[str, str]:
    parts = (part.partition("-") for part in text.split("_") if part)
    return {key.lower(): value for key, _, value in parts}


def _tables_above(path: Path) -> Iterator[File]:
    """The TSV files in a recording's folder and above it, up to the top of the BIDS folder.

    They are looked for on the disk, as ``root`` may be only a subject's folder or a single file.
    """
    for folder in list(path.absolute().parents)[:_LEVELS]:
        is_own = folder == path.absolute().parent
        for table in folder.glob("*.[tT][sS][vV]*"):
            yield File(folder / name_behind_stub(table.name))
        if not (is_own or folder.name.lower().startswith(("sub-", "ses-"))):
            return
