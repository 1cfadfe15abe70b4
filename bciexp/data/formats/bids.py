"""What BIDS adds to a folder of recordings: names that say whose each is, and sidecar tables.

A name such as ``sub-01_task-mi_eeg.edf`` is made of *entities*, here ``sub`` and ``task``. A
*sidecar* is a table of events or of channels that applies to all recordings that share its
entities. mne-bids is not used, as it cannot look for sidecars in a zip archive.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from bciexp.data.archive import File, name_behind_stub
from bciexp.data.contents import Contents
from bciexp.data.electrodes import bare_name
from bciexp.data.formats.text_table import read_table
from bciexp.data.signal_kinds import with_stated_type

_ENTITY = r"[a-z]+-[a-z0-9+]+"
# XDF and GDF are not in the standard, but LabRecorder names its files so.
_RECORDING_NAME = re.compile(
    rf"(?i)(sub-[a-z0-9]+(?:_{_ENTITY})*)_i?eeg\.(edf|bdf|vhdr|set|fif|xdf|gdf)"
)
_N_LEVELS = 4  # the folders of the dataset, the subject, the session and the type of data


def bids_entities(file: File) -> dict[str, str] | None:
    """Return the entities of a raw recording in a BIDS folder, or None for any other file.

    >>> bids_entities(File(Path("sub-01/eeg/sub-01_task-mi_eeg.edf")))
    {'sub': '01', 'task': 'mi'}
    """
    match = _RECORDING_NAME.fullmatch(file.name)
    if match is None or file.parts[-2:-1] not in (("eeg",), ("ieeg",)):
        return None
    return _parse_entities(match[1])


def _parse_entities(text: str) -> dict[str, str]:
    pairs = (entity.partition("-") for entity in text.split("_") if entity)
    return {key.lower(): value for key, _, value in pairs}


def bids_sidecar(file: File, kind: str, zipped: Iterable[File]) -> File | None:
    """Find a recording's table of the ``kind`` events or channels, if it has or inherits one.

    That is the nearest table, in its folder or above, whose entities the recording all shares.
    ``zipped`` are the dataset's files inside archives, which are searched if the recording is one.
    """
    entities = {key: value.casefold() for key, value in (bids_entities(file) or {}).items()}
    sidecar_name = re.compile(rf"(?i)(?:((?:{_ENTITY}_)*{_ENTITY})_)?{kind}\.tsv")
    if file.member:
        tables = [other for other in zipped if _is_at_or_above(other, file)]
    else:
        tables = list(_tables_above(file.path))
    nearness = {}
    for table in tables:
        if match := sidecar_name.fullmatch(table.name):
            table_entities = _parse_entities((match[1] or "").casefold())
            if table_entities.items() <= entities.items():
                nearness[table] = len(table.parts), len(table_entities)
    return max(nearness, key=lambda table: nearness[table], default=None)


def _is_at_or_above(table: File, recording: File) -> bool:
    folders = table.parts[:-1]
    return folders == recording.parts[: len(folders)]


def _tables_above(recording: Path) -> Iterator[File]:
    """Yield the TSV files in a recording's folder and above it, up to the top of the BIDS folder.

    They are looked for on the disk, as the dataset's root may be only a subject's folder or a file.
    """
    for level, folder in enumerate(recording.absolute().parents[:_N_LEVELS]):
        for table in folder.glob("*.[tT][sS][vV]*"):
            yield File(folder / name_behind_stub(table.name))
        is_top = level > 0 and not folder.name.lower().startswith(("sub-", "ses-"))
        if is_top:
            return


def with_channel_table(contents: Contents, file: File) -> Contents:
    """Add the types and the bad channels of a ``channels.tsv`` to those of the recording."""
    table = read_table(file, ["name", "type"])
    names = [bare_name(name).casefold() for name in table.texts("name")]
    types = dict(zip(names, table.texts("type"), strict=True))
    statuses = dict(zip(names, table.texts("status"), strict=True)) if "status" in table else {}
    signals = []
    for signal in contents.signals:
        name = bare_name(signal.name).casefold()
        if name not in types:  # MNE takes the type off the front of an EDF label, as in EEG 001
            name = next((listed for listed in types if listed.endswith(f" {name}")), name)
        is_bad = signal.is_bad or statuses.get(name, "").lower() == "bad"
        typed = with_stated_type(signal, types.get(name, ""), "channels.tsv")
        signals.append(replace(typed, is_bad=is_bad))
    return replace(contents, signals=signals)
