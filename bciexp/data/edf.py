"""EDF and EDF+ files, through edfio, which reads them four times faster than MNE."""

import warnings
from io import BytesIO

import edfio
import numpy as np

from bciexp.data.archive import CutOff, File
from bciexp.data.edf_header import signal_headers, whole_records
from bciexp.data.recording import Recording
from bciexp.data.units import MICROVOLTS, unit_named
from bciexp.errors import DataError


def read_edf(path: File, cure: str) -> Recording:
    """Read a file whose annotations are its cues. ``cure`` ends the message if it is damaged."""
    content = path.read(cure)
    try:
        if content[:8].strip() not in (b"0", b""):
            raise DataError("is not an EDF file")
        stream = BytesIO(content)
        whole_records(stream, "EDF", signal_headers(stream, "EDF"))
        with warnings.catch_warnings(action="error"):
            return _decode(edfio.read_edf(content, header_encoding="latin-1"))
    except (DataError, CutOff) as error:
        raise DataError(f"{path} {str(error).removeprefix('it ')}. {cure}") from None
    except Exception as error:  # edfio has no error type of its own
        raise DataError(f"{path} is not a valid EDF file ({error}). {cure}") from None


def _decode(edf: edfio.Edf) -> Recording:
    rates = {signal.sampling_frequency for signal in edf.signals}
    if len(rates) != 1 or min(rates) <= 0:
        raise DataError(f"has channels at {sorted(rates)} Hz, where one rate is expected")
    if edf.reserved.startswith("EDF+D") and not edf.is_continuous:
        raise DataError("has gaps between its records")
    sfreq = rates.pop()
    signals = np.empty((len(edf.signals), len(edf.signals[0].digital)))
    for row, signal in zip(signals, edf.signals, strict=True):
        if (unit := unit_named(given := signal.physical_dimension)) is None:
            raise DataError(f"gives channel {signal.label} in {given!r}, which is not a voltage")
        np.multiply(signal.data, MICROVOLTS[unit], out=row)
    annotations = edf.annotations
    return Recording(
        signals,
        sfreq,
        channels=edf.labels,
        cues=[round(annotation.onset * sfreq) for annotation in annotations],
        labels=[annotation.text for annotation in annotations],
    )
