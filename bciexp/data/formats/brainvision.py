"""BrainVision recordings, which are three files: a header, the samples and the markers.

The header names the other two, and renaming all three does not change that. So they are looked for
here, and MNE is told where they are.
"""

import re
from pathlib import Path

from bciexp.data.archive import DamagedFile, File
from bciexp.data.contents import Contents, ReadOptions
from bciexp.data.formats.through_mne import contents_of, read_through_mne
from bciexp.findings import Finding

_MNE_ARGUMENTS = {"DataFile": "data_fname", "MarkerFile": "marker_fname"}


def read_brainvision(file: File, _: ReadOptions) -> Contents:
    """Read a recording by its header file."""
    return read_through_mne(file, "BrainVision", _contents)


def _contents(header: Path) -> Contents:
    import mne

    companions, findings = _find_companions(header)
    raw = mne.io.read_raw_brainvision(header, overrides=companions, preload=True)
    if marker_file := companions.get("marker_fname"):
        # Nothing but the markers can show that the samples are cut off.
        last = mne.read_annotations(marker_file, raw.info["sfreq"]).onset.max(initial=0)
        if last * raw.info["sfreq"] > raw.n_times + 2:
            cause = f"its samples end at {raw.times[-1]:g} s, and its markers at {last:g} s"
            raise DamagedFile(cause)
    return contents_of(raw, "BrainVision", unit="uV").with_findings(*findings)


def _find_companions(header: Path) -> tuple[dict[str, Path], list[Finding]]:
    """Find the samples and the markers, under the names in the header or else under its stem.

    The paths are returned by MNE's names for them, with warnings of any doubt.
    """
    header_text = header.read_text("latin-1")
    neighbours = {path.name.casefold(): path for path in header.parent.iterdir()}
    companions = {}
    findings = []
    for key, argument in _MNE_ARGUMENTS.items():
        line = re.search(rf"(?im)^{key} *=(.+)$", header_text)
        if line is None:
            continue
        name = line[1].strip().replace("$b", header.stem)  # $b stands for the header's stem
        by_name = neighbours.get(name.casefold())
        by_stem = neighbours.get((header.stem + Path(name).suffix).casefold())
        if path := by_name or by_stem:
            companions[argument] = path.absolute()
        elif key == "MarkerFile" and not header.with_name(Path(name).name).exists():
            text = f"its marker file {name} is missing. Copy it into the same folder"
            findings.append(Finding("companion_file", text))
        if by_name and by_stem and by_name != by_stem:
            cause = f"its header names {name}, which is read, and not {by_stem.name}"
            cure = f"If that is wrong, correct the header's {key}"
            findings.append(Finding("companion_file", f"{cause}. {cure}"))
    return companions, findings
