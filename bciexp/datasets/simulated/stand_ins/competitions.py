"""Stand-ins for the datasets that come as MAT files."""

import gzip
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.io import savemat

from bciexp.data.electrodes import directions
from bciexp.datasets.published.bnci2015_004 import CHANNELS
from bciexp.datasets.simulated.sources import CAPS, Timing
from bciexp.datasets.simulated.stand_ins.signals import NamedFiles, imagery, shuffled
from bciexp.dsp import Array

_CAP_59 = (
    "AF3 AF4 F5 F3 F1 Fz F2 F4 F6 FC5 FC3 FC1 FCz FC2 FC4 FC6 CFC7 CFC5 CFC3 CFC1 CFC2 CFC4 CFC6 "
    "CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 CCP8 CP5 CP3 CP1 CPz CP2 "
    "CP4 CP6 P5 P3 P1 Pz P2 P4 P6 PO1 PO2 O1 O2"
)
_CAP_118 = (
    "Fp1 AFp1 Fpz AFp2 Fp2 AF7 AF3 AF4 AF8 FAF5 FAF1 FAF2 FAF6 F7 F5 F3 F1 Fz F2 F4 F6 F8 FFC7 "
    "FFC5 FFC3 FFC1 FFC2 FFC4 FFC6 FFC8 FT9 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 FT10 CFC7 CFC5 "
    "CFC3 CFC1 CFC2 CFC4 CFC6 CFC8 T7 C5 C3 C1 Cz C2 C4 C6 T8 CCP7 CCP5 CCP3 CCP1 CCP2 CCP4 CCP6 "
    "CCP8 TP9 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 TP10 PCP7 PCP5 PCP3 PCP1 PCP2 PCP4 PCP6 PCP8 P9 "
    "P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 PPO7 PPO5 PPO1 PPO2 PPO6 PPO8 PO7 PO3 PO1 POz PO2 PO4 PO8 "
    "OPO1 OPO2 O1 Oz O2 OI1 OI2 I1 I2"
)
_COMPETITION_III = Timing(100, 5, 5.5, 3.5)


def bcic4_1(seed: int) -> NamedFiles:
    for index, subject in enumerate("abc"):
        pair = ["left", "foot" if subject == "a" else "right"]
        codes = shuffled([-1, 1], 20, seed, index)
        tasks = [pair[int(code > 0)] for code in codes]
        content = _berlin_variables(tasks, _CAP_59, Timing(100, 10, 8, 4), seed, index)
        content["mrk"]["y"], content["nfo"]["classes"] = codes, np.array(pair, object)
        yield f"BCICIV_calib_ds1{subject}.mat", _mat_file(content)
        content, true_y = _continuous_part(pair, _CAP_59, 1.0, seed, index)
        content["nfo"]["classes"] = np.array(pair, object)
        yield f"BCICIV_eval_ds1{subject}.mat", _mat_file(content)
        yield (
            f"BCICIV_eval_ds1{subject}_1000Hz_true_y.mat",
            _mat_file({"true_y": true_y.repeat(10)[:, None]}),
        )


def bcic3_4a(seed: int) -> NamedFiles:
    for index, subject in enumerate(["aa", "al"]):
        codes = np.concatenate([shuffled([1.0, 2.0], n, seed, index) for n in (14, 10)])
        tasks = ["right" if code == 1 else "foot" for code in codes]
        content = _berlin_variables(tasks, _CAP_118, _COMPETITION_III, seed, index)
        content["mrk"]["y"] = np.where(np.arange(len(codes)) < 28, codes, np.nan)
        content["mrk"]["className"] = np.array(["right", "foot"], object)
        yield f"100Hz/data_set_IVa_{subject}.mat", _mat_file(content)
        yield (
            f"true_labels_{subject}.mat",
            _mat_file({"true_y": codes, "test_idx": np.arange(29, 49)}),
        )


def bcic3_4b(seed: int) -> NamedFiles:
    yield from _training_of_al(seed)
    content, true_y = _continuous_part(["left", "foot"], _CAP_118, 0.5, seed, 0)
    yield "100Hz/data_set_IVb_al_test.mat", _mat_file(content)
    yield "true_labels.mat", _mat_file({"true_y": true_y})


def _training_of_al(seed: int) -> NamedFiles:
    codes = shuffled([-1, 1], 25, seed)
    content = _berlin_variables(
        ["left" if code < 0 else "foot" for code in codes], _CAP_118, _COMPETITION_III, seed, 0
    )
    content["mrk"]["y"] = codes
    yield "100Hz/data_set_IVb_al_train.mat", _mat_file(content)


def bcic3_4c(seed: int) -> NamedFiles:
    yield from _training_of_al(seed)
    codes = shuffled([-1, 0, 1], 15, seed)
    tasks = [("left", "rest", "foot")[code + 1] for code in codes]
    content = _berlin_variables(tasks, _CAP_118, Timing(100, 5, 3, 1.5), seed, 0, 2)
    yield "100Hz/data_set_IVc_al_test.mat", _mat_file(content)
    yield "true_labels.mat", _mat_file({"true_y": codes})


def bcic3_1(seed: int) -> NamedFiles:
    timing = Timing(1000, 0.5, 4, 4, tail=0)
    for session, (part, each) in enumerate([("train", 15), ("test", 5)]):
        codes = shuffled([-1.0, 1.0], each, seed, session)
        tasks = ["left" if code < 0 else "foot" for code in codes]
        run = imagery(tasks, CAPS[64].split(), timing, seed, 0, session).round()
        content = {"X": np.stack([run[:, cue + 500 : cue + 3500] for cue in timing.cues(2 * each)])}
        content |= {"Y": codes[:, None]} if part == "train" else {}
        yield f"Competition_{part}.mat.gz", gzip.compress(_mat_file(content), 1)
    yield "true_labels.txt", "".join(f"{code:16.7e}\n" for code in codes).encode()


def bnci2015_004(seed: int, users: str = "AC", each: int = 7) -> NamedFiles:
    """The published dataset has 9 users, and 40 trials of ``each`` class a day."""
    timing, names = Timing(256, 23, 13, 7), ["word", "sub", "nav", "right", "foot"]
    for index, subject in enumerate(users):
        days = np.empty(2, object)
        for day in range(2):
            codes = shuffled(range(1, 6), each, seed, index, day)
            run = imagery([names[c - 1] for c in codes], CHANNELS.split(), timing, seed, index, day)
            days[day] = {
                "X": run.T.astype(np.float32),
                "trial": np.array(timing.cues(len(codes)))[:, None] - 3 * 256 + 1,
                "y": codes[:, None],
                "fs": 256,
                "classes": np.array(["WORD", "SUB", "NAV", "HAND", "FEET"], object),
                "session": day + 1,
            }
        yield f"{subject}.mat", _mat_file({"data": days})


def _continuous_part(
    pair: Sequence[str], cap: str, lag_s: float, *seeds: int
) -> tuple[dict[str, Any], Array]:
    """A test part without markers, and a label for each sample: (n_samples,)."""
    codes, timing = shuffled([-1, 1], 8, *seeds, 2), Timing(100, 6, 10, 4)
    content = _berlin_variables([pair[int(code > 0)] for code in codes], cap, timing, *seeds, 2)
    true_y = np.zeros(len(content["cnt"]))
    lag, length = round(timing.sfreq * lag_s), round(timing.sfreq * timing.task)
    for cue, code in zip(content.pop("mrk")["pos"] - 1, codes, strict=True):
        true_y[cue : cue + length + lag] = np.nan
        true_y[cue + lag : cue + length] = code
    return content, true_y


def _berlin_variables(
    tasks: Sequence[str], cap: str, timing: Timing, *seeds: int
) -> dict[str, Any]:
    channels = cap.split()
    x, y, _ = directions(channels).T
    steps: Array = 10 * imagery(tasks, channels, timing, *seeds).T + 2000
    return {
        "cnt": steps.round().astype(np.int16),
        "mrk": {"pos": np.array(timing.cues(len(tasks))) + 1},
        "nfo": {"fs": timing.sfreq, "clab": np.array(channels, object), "xpos": x, "ypos": y},
    }


def _mat_file(variables: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()
