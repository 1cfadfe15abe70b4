"""Writing a dataset's stand-in into a folder."""

from collections.abc import Callable
from pathlib import Path

from bciexp.datasets.folder import STAND_IN_MARK
from bciexp.datasets.simulated.stand_ins import competitions, others
from bciexp.datasets.simulated.stand_ins.signals import NamedFiles
from bciexp.errors import BciexpError
from bciexp.outputs import STAND_IN, checking
from bciexp.settings import match_key

WRITERS: dict[str, Callable[[int], NamedFiles]] = {
    "physionet": others.physionet,
    "bcic4_1": competitions.bcic4_1,
    "bcic3_1": competitions.bcic3_1,
    "bcic3_4a": competitions.bcic3_4a,
    "bcic3_4b": competitions.bcic3_4b,
    "bcic3_4c": competitions.bcic3_4c,
    "bnci2015_004": competitions.bnci2015_004,
    "mtc_aic3_mi": others.mtc_aic3,
    "mtc_aic3_ssvep": others.mtc_aic3,
    "kalunga2016": others.kalunga2016,
}
_MARK = "Simulated by bciexp; no one was recorded. Keep this file: it marks results as simulated.\n"


def write_stand_in(name: str, folder: Path, seed: int = 0) -> int:
    """Write into a folder that holds nothing else, and count the files."""
    writer = WRITERS[match_key(name, WRITERS, "dataset with a stand-in")]
    with checking(folder, STAND_IN.place):
        if any(folder.glob("*")) and not (folder / STAND_IN_MARK).exists():
            raise BciexpError(f"{folder} is not empty. A stand-in needs a folder of its own")
    files = dict(writer(seed))
    marks = (Path(name).with_name(STAND_IN_MARK) for name in files)  # --data may name a subfolder
    marked = dict.fromkeys([STAND_IN_MARK, *(mark.as_posix() for mark in marks)], _MARK)
    STAND_IN.write_folder(folder, {**marked, **files})
    return len(files)
