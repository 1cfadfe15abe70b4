"""Recordings that MNE reads."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bciexp.data.archive import CutOff, File, unpacked
from bciexp.data.arrays import ADDRESS_NAMES, identifier
from bciexp.data.contents import Contents, Signal
from bciexp.data.dates import when_by_header
from bciexp.data.electrodes import standard_name
from bciexp.data.fif import require_whole_fif
from bciexp.data.recording import RecordedEvent, Recording, Run
from bciexp.data.sensors import sensor_kind, sensor_name
from bciexp.data.signal_kinds import TYPED_TRIGGER, typed
from bciexp.data.triggers import exact_codes
from bciexp.dsp import Array
from bciexp.errors import DataError, InstallError, cause_of

BRAIN = ("eeg", "ecog", "seeg")
_TRIGGER_BITS = 0xFFFF  # BioSemi keeps the amplifier's state in the higher ones
_CUT_OFF = "(?s).*(Invalid tag|is truncated)"


@contextmanager
def path_for_library(file: File, cure: str, form: str = "FIF") -> Iterator[Path]:
    """A path that MNE or another library can open. Errors in the block become a `DataError`."""
    import mne

    with tempfile.TemporaryDirectory(prefix="bciexp-") as folder:
        path = file.path
        # MNE finds Nihon Kohden's companions only under the names that `unpacked` gives them.
        if file.member or path.suffix in (".gz", ".eeg") or path.suffix != path.suffix.lower():
            path = unpacked(file, Path(folder), cure)
        try:
            if file.suffix == ".fif":
                require_whole_fif(path)
            with mne.use_log_level("warning"), warnings.catch_warnings(action="ignore"):
                # MNE reads what there is of a cut-off file, and its last trials would go missing.
                warnings.filterwarnings("error", _CUT_OFF)
                yield path
        except DataError:
            raise
        except (CutOff, RuntimeWarning) as error:
            raise DataError(f"{file} is cut off or damaged ({cause_of(error)}). {cure}") from None
        except ImportError as error:
            cause = f"{file} is {form}, and a library for that does not load ({cause_of(error)})"
            raise InstallError(f"{cause}. Install it with pip") from None
        except FileNotFoundError as error:
            cause = f"{file} needs a file that is not there ({error.filename or cause_of(error)})"
            raise DataError(f"{cause}. Copy it into the same folder") from None
        except Exception as error:  # MNE raises many kinds
            raise DataError(
                f"{file} cannot be read as {form} ({cause_of(error)}). {cure}"
            ) from None


def stim_events(raw: Any) -> list[tuple[int, str]]:
    """The sample and the code of each event that MNE finds in a trigger channel."""
    import mne

    if "stim" not in raw.get_channel_types():
        return []
    found = mne.find_events(
        raw,
        mask=_TRIGGER_BITS,
        mask_type="and",
        shortest_event=1,
        initial_event=True,
        consecutive=True,
        verbose="error",
    )
    return [(int(sample - raw.first_samp), str(code)) for sample, _, code in found]


def annotated_events(raw: Any) -> list[RecordedEvent]:
    """The annotations, with their texts as codes."""
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    samples = np.round(marks.onset * sfreq).astype(int) - raw.first_samp
    lengths = np.round(np.nan_to_num(marks.duration) * sfreq).astype(int)
    return [
        RecordedEvent(int(sample), str(text).strip(), length=int(length))
        for sample, text, length in zip(samples, marks.description, lengths, strict=True)
    ]


def require_brain_channels(instance: Any) -> None:
    """Of MNE's raw or epochs."""
    if not set(BRAIN) & set(instance.get_channel_types()):
        raise DataError(f"{instance} has no channel of the types {', '.join(BRAIN)}")


def _sensor_signals(raw: Any, microvolts: float) -> dict[str, Array]:
    """The EOG and motion channels, each (n_samples,)."""
    found = {}
    for index, kind in enumerate(raw.get_channel_types()):
        name = raw.ch_names[index]
        name = sensor_name(name, "EOG") if kind == "eog" else name
        if kind not in BRAIN and sensor_kind(name):
            found[name] = raw.get_data([index])[0] * microvolts
    return found


def to_recording(
    raw: Any,
    events: Sequence[tuple[int, str]],
    meanings: Mapping[str, str],
    microvolts: float,
) -> Recording:
    """A run of a published dataset, with those ``events`` whose codes have ``meanings``.

    ``microvolts`` is what one unit of the samples is worth.
    """
    require_brain_channels(raw)
    picks = [index for index, kind in enumerate(raw.get_channel_types()) if kind in BRAIN]
    cues = [(sample, meanings[code]) for sample, code in events if code in meanings]
    return Recording(
        raw.get_data(picks) * microvolts,
        raw.info["sfreq"],
        [standard_name(raw.ch_names[index]) for index in picks],
        [cue for cue, _ in cues],
        [label for _, label in cues],
        sensors=_sensor_signals(raw, microvolts),
    )


def contents_of(instance: Any, form: str) -> Contents:
    """All of a raw or epochs object. Trigger signals keep their codes, and the rest are in µV."""
    data, signals = instance.get_data(range(len(instance.ch_names))), []
    for index, (name, kind) in enumerate(
        zip(instance.ch_names, instance.get_channel_types(), strict=True)
    ):
        samples = data[..., index, :]
        if kind == "stim":
            codes = np.abs(exact_codes(samples))
            codes = codes % (_TRIGGER_BITS + 1) if (codes == np.round(codes)).all() else codes
            signals.append(Signal(name, codes, "trigger", TYPED_TRIGGER))
            continue
        signal = Signal(name, samples * 1e6, scale=1e6, is_bad=name in instance.info["bads"])
        signals.append(signal if kind in BRAIN else typed(signal, kind, "the file"))
    sfreq, date = instance.info["sfreq"], instance.info["meas_date"]
    if data.ndim == 2:
        first, events = instance.first_samp, annotated_events(instance)
        when = when_by_header(date, first / sfreq, (first + data.shape[-1]) / sfreq)
        return Contents(form, sfreq, signals, events, when=when, first_sample=first)
    names = {code: name for name, code in instance.event_id.items()}
    events = [
        RecordedEvent(round(-instance.tmin * sfreq), names[code]) for code in instance.events[:, 2]
    ]
    seconds = instance.events[:, 0] / instance._raw_sfreq
    when = when_by_header(date, seconds.min(), seconds.max() + data.shape[-1] / sfreq)
    return Contents(form, sfreq, signals, events, when=when, addresses=_addresses(instance))


def _addresses(epochs: Any) -> list[Run]:
    """Each epoch's subject, session and run by its metadata; "" where that does not say."""
    if epochs.metadata is None:
        return []
    columns = {str(name).lower(): name for name in epochs.metadata}
    ids = []
    for names in ADDRESS_NAMES.values():
        name = next((columns[name] for name in names if name in columns), None)
        values = [""] * len(epochs) if name is None else epochs.metadata[name]
        if name is not None and epochs.metadata[name].isna().any():
            raise DataError(f"{epochs} has no {name} for some epochs in its metadata. Fill it in")
        ids.append(list(map(identifier, values)))
    return [Run(*address) for address in zip(*ids, strict=True)]
