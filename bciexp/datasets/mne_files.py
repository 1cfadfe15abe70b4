"""Recordings that MNE reads."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.datasets.archive import File
from bciexp.datasets.base import Recording
from bciexp.datasets.electrodes import standard_name
from bciexp.dsp import Array
from bciexp.errors import DataError

BRAIN = ("eeg", "ecog", "seeg")
_CUT_OFF = "(?s).*(Invalid tag|does not match the file size|is truncated|Omitted .* outside data)"


@contextmanager
def reading(file: File, cure: str) -> Iterator[Path]:
    """A path that MNE can open. Whatever it raises or doubts in the block becomes a `DataError`."""
    import mne

    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        path = file.path
        if file.member or path.suffix.lower() == ".gz":
            path = Path(folder, Path(file.parts[-1]).name)
            path.write_bytes(file.read(cure))
        try:
            with mne.use_log_level("warning"), warnings.catch_warnings(action="ignore"):
                # MNE reads what there is of a cut-off file, and its last trials would go missing.
                warnings.filterwarnings("error", _CUT_OFF)
                yield path
        except DataError:
            raise
        except Exception as error:  # MNE raises many kinds
            cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
            raise DataError(f"{file} is cut off or damaged ({cause}). {cure}") from None


def trigger_events(raw: Any) -> list[tuple[int, str]]:
    """The sample and the code of each change of a trigger channel to a value above 0."""
    import mne

    if "stim" not in raw.get_channel_types():
        return []
    found = mne.find_events(
        raw, shortest_event=1, initial_event=True, consecutive=True, verbose="error"
    )
    return [(int(sample - raw.first_samp), str(code)) for sample, _, code in found]


def annotated_events(raw: Any) -> list[tuple[int, str]]:
    """The sample and the text of each annotation."""
    notes = raw.annotations
    samples = np.round(notes.onset * raw.info["sfreq"]).astype(int) - raw.first_samp
    return [(int(n), str(text).strip()) for n, text in zip(samples, notes.description, strict=True)]


def brain_signals(instance: Any, microvolts: float = 1e6) -> tuple[Array, list[str]]:
    """The samples and the names of the channels that MNE's raw or epochs type as the brain's."""
    picks = [index for index, kind in enumerate(instance.get_channel_types()) if kind in BRAIN]
    if not picks:
        raise DataError(f"{instance} has no channel of the types {', '.join(BRAIN)}")
    return instance.get_data(picks) * microvolts, [
        standard_name(instance.ch_names[i]) for i in picks
    ]


def to_recording(
    raw: Any,
    events: Sequence[tuple[int, str]],
    meanings: Mapping[str, str],
    microvolts: float = 1e6,
) -> Recording:
    """``microvolts`` is what one unit of the samples is worth. Other events are left out."""
    signals, channels = brain_signals(raw, microvolts)
    cues = [(sample, meanings[code]) for sample, code in events if code in meanings]
    return Recording(
        signals, raw.info["sfreq"], channels, [c for c, _ in cues], [n for _, n in cues]
    )
