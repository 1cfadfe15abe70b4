"""Writing signals in the file formats of the published datasets.

Tests and ``bciexp datasets simulate`` write their files with these functions. Signals are passed in
microvolts and cues as 0-based sample indices. No code is shared with the readers in ``published/``,
so that a mistake in a reader is not repeated here.
"""

import io
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import edfio
import numpy as np
import pandas as pd
from scipy.io import savemat

from bciexp.data.electrodes import directions
from bciexp.dsp import Array


def _words(text: str) -> list[str]:
    return text.split()


# Each dataset's channels, in the order of its files. IV1 is data set 1 of BCI Competition IV, and
# III4 is data sets IVa, IVb and IVc of Competition III. MTC is the MTC-AIC3 competition.
IV1_CHANNELS = _words(
    "AF3 AF4 F5 F3 F1 Fz F2 F4 F6 FC5 FC3 FC1 FCz FC2 FC4 FC6 CFC7 CFC5 CFC3 CFC1 CFC2 CFC4 CFC6 "
    "CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 CCP8 CP5 CP3 CP1 CPz CP2 "
    "CP4 CP6 P5 P3 P1 Pz P2 P4 P6 PO1 PO2 O1 O2"
)
III4_CHANNELS = _words(
    "Fp1 AFp1 Fpz AFp2 Fp2 AF7 AF3 AF4 AF8 FAF5 FAF1 FAF2 FAF6 F7 F5 F3 F1 Fz F2 F4 F6 F8 FFC7 "
    "FFC5 FFC3 FFC1 FFC2 FFC4 FFC6 FFC8 FT9 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 FT10 CFC7 CFC5 "
    "CFC3 CFC1 CFC2 CFC4 CFC6 CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 "
    "CCP8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 PCP7 PCP5 PCP3 PCP1 PCP2 PCP4 PCP6 PCP8 P9 "
    "P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 PPO7 PPO5 PPO1 PPO2 PPO6 PPO8 PO7 PO3 PO1 POz PO2 PO4 PO8 "
    "OPO1 OPO2 O1 Oz O2 OI1 OI2 I1 I2"
)
BNCI_CHANNELS = _words(
    "AFz F7 F3 Fz F4 F8 FC3 FCz FC4 T3 C3 Cz C4 T4 CP3 CPz CP4 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO3 PO4 "
    "O1 O2"
)
KALUNGA_CHANNELS = ["Oz", "O1", "O2", "PO3", "POz", "PO7", "PO8", "PO4"]
MTC_CHANNELS = ["FZ", "C3", "CZ", "C4", "PZ", "PO7", "OZ", "PO8"]
_MTC_MOTION = ["AccX", "AccY", "AccZ", "Gyro1", "Gyro2", "Gyro3"]

MatVariables = dict[str, Any]
"""The variables of a MAT file by name. A nested dict is a struct."""


class MtcSession(NamedTuple):
    """One session of MTC-AIC3. Its ``part`` is "train", "validation" or "test"."""

    task: str
    part: str
    subject: str
    number: int

    @property
    def path(self) -> str:
        """The path of the session's table, below the root of the download."""
        return f"{self.task}/{self.part}/{self.subject}/{self.number}/EEGdata.csv"


def mat_file(variables: MatVariables) -> bytes:
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


def berlin_variables(
    signals: Array,
    sfreq: float,
    channels: Sequence[str],
    *,
    cues: Sequence[int] = (),
    codes: Array | None = None,
    marker_classes: Sequence[str] = (),
    classes: Sequence[str] = (),
) -> MatVariables:
    """Build the MAT variables of a run of BCI Competition IV-1, or of III-IVa, b or c.

    Parameters
    ----------
    signals : (n_channels, n_samples)
    cues : empty for a continuous test recording, which has no marker struct ``mrk``
    codes : (n_cues,), the class of each cue; None for test trials without labels
    marker_classes : the class names to store in ``mrk.className``, as III-IVa does
    classes : the class names to store in the info struct, ``nfo.classes``, as IV-1 does
    """
    x, y, _ = directions(channels).T  # the electrodes' positions on a unit sphere
    nfo = {
        "fs": float(sfreq),
        "clab": _cell_array(channels),
        "xpos": x[:, None],
        "ypos": y[:, None],
    }
    if classes:
        nfo["classes"] = _cell_array(classes)
    variables = {"cnt": np.round(10 * signals.T).astype(np.int16), "nfo": nfo}  # in 0.1 µV
    if len(cues):
        mrk = {"pos": np.array(cues, np.int32) + 1}  # MATLAB counts from 1
        if codes is not None:
            mrk["y"] = codes
        if marker_classes:
            mrk["className"] = _cell_array(marker_classes)
        variables["mrk"] = mrk
    return variables


def tuebingen_variables(trials: Array, codes: Array | None) -> MatVariables:
    """Build the MAT variables of Competition III-I from trials (n_trials, n_channels, n_samples).

    Only the training file has ``codes`` (n_trials,). Write the test codes with `label_lines`.
    """
    return {"X": trials} if codes is None else {"X": trials, "Y": codes[:, None]}


def label_lines(codes: Array) -> bytes:
    """Write codes (n_trials,) one to a line, as MATLAB's ``save -ascii`` does."""
    return "".join(f"{code:16.7e}\n" for code in codes).encode()


def bnci_day(signals: Array, cues: Sequence[int], codes: Array, day: int) -> MatVariables:
    """Build one day of BNCI 2015-004 from signals (n_channels, n_samples) and codes (n_cues,)."""
    # The files mark the fixation cross, 3 s before the cue, at 256 Hz.
    crosses = np.array(cues, np.int32) - 3 * 256
    return {
        "X": signals.T,
        "trial": crosses[:, None] + 1,  # MATLAB counts from 1
        "y": codes.astype(np.uint8)[:, None],
        "fs": np.uint16(256),
        "classes": _cell_array(["WORD", "SUB", "NAV", "HAND", "FEET"]),
        "session": np.uint8(day),
    }


def bnci_variables(days: Sequence[MatVariables]) -> MatVariables:
    """Build the MAT variables of a subject of BNCI 2015-004, from a `bnci_day` for each day."""
    return {"data": _cell_array(days)}


def physionet_edf(
    signals: Array, channels: Sequence[str], annotations: Sequence[tuple[float, str]]
) -> bytes:
    """Write a run of PhysioNet: signals (n_channels, n_samples) at 160 Hz.

    Each annotation is its onset in seconds and its code, such as T1. It lasts 4 s. Channel names
    are padded with dots to four characters, as in the published files.
    """
    edf_signals = [
        edfio.EdfSignal(row, 160, label=name.capitalize().ljust(4, "."), physical_dimension="uV")
        for name, row in zip(channels, signals, strict=True)
    ]
    edf_annotations = [edfio.EdfAnnotation(onset, 4, code) for onset, code in annotations]
    return edfio.Edf(edf_signals, annotations=edf_annotations).to_bytes()


def kalunga_fif(
    signals: Array,
    channels: Sequence[str],
    cues: Sequence[int],
    codes: Array,
    *,
    first_sample: int = 0,
) -> bytes:
    """Write a Kalunga run: signals (n_channels, n_samples) at 256 Hz, and codes (n_cues,).

    The published files hold millivolts, although their header says volts. ``first_sample`` becomes
    MNE's ``first_samp``.
    """
    import mne

    triggers = np.zeros(signals.shape[1])
    triggers[list(cues)] = codes
    info = mne.create_info([*channels, "STI 014"], 256, ["eeg"] * len(channels) + ["stim"])
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        path = Path(folder, "run_raw.fif")
        mne.io.RawArray(np.vstack([signals / 1000, triggers]), info, first_sample).save(path)
        return path.read_bytes()


def mtc_session_csv(clock: Array, eeg: Array, motion: Array, is_received: Array) -> bytes:
    """Write the table of one session of MTC-AIC3.

    Parameters
    ----------
    clock : (n_samples,), the computer's time in seconds
    eeg : (n_channels, n_samples), in the order of `MTC_CHANNELS`
    motion : (6, n_samples), three accelerometer axes and then three gyroscope axes
    is_received : (n_samples,), False where the radio lost a sample
    """
    columns = ["Time", *MTC_CHANNELS, *_MTC_MOTION]
    table = pd.DataFrame(np.vstack([clock, eeg, motion]).T, columns=columns).round(3)
    table["Battery"] = 100.0
    table["Counter"] = table.index + 1.0
    table["Validation"] = is_received.astype(float)
    return _csv(table)


def mtc_indexes(labels_by_session: Mapping[MtcSession, Sequence[str]]) -> dict[str, bytes]:
    """Return MTC-AIC3's trial lists and its sample submission, as CSV bytes by file name."""
    rows = [
        (session.part, session.subject, session.task, session.number, trial, label)
        for session, labels in labels_by_session.items()
        for trial, label in enumerate(labels, 1)
    ]
    columns = ["part", "subject_id", "task", "trial_session", "trial", "label"]
    trials = pd.DataFrame(rows, columns=columns)
    trials.insert(0, "id", np.arange(1, len(trials) + 1))
    parts = trials.pop("part")
    return {
        "train.csv": _csv(trials[parts == "train"]),
        "validation.csv": _csv(trials[parts == "validation"]),
        "test.csv": _csv(trials[parts == "test"].drop(columns="label")),
        "sample_submission.csv": _csv(trials.loc[parts == "test", ["id"]].assign(label="")),
    }


def _cell_array(items: Sequence[object]) -> Array:
    """Return an object array, which SciPy saves as a MATLAB cell array."""
    return np.fromiter(items, object)


def _csv(table: pd.DataFrame) -> bytes:
    return str(table.to_csv(index=False, lineterminator="\n")).encode()
