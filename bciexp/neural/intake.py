"""Turning trials into the input that a model was made for: its channels, rate, length and unit.

Most models take trials unchanged. Pretrained models need the format of their pretraining data, and
some cut trials into *patches*: the fixed-length segments that a transformer reads as tokens.
`ModelNeeds` lists each model's requirements, and `plan_intake` derives the conversion, an `Intake`.
Below, ``config`` is the ``config.json`` of the pretrained weights, or None if there are none.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bciexp.data.electrodes import channel_index
from bciexp.data.recording import is_rate
from bciexp.dsp import Array
from bciexp.dsp.filters import resample
from bciexp.errors import SettingError, listing
from bciexp.findings import Finding
from bciexp.neural.architectures import TrialFormat, braindecode

InputUnit = Literal["V", "mV", "uV", "100uV", "standardised", "quantile"]
"""``quantile`` divides each channel of a trial by the 95th percentile of its absolute values."""

_MICROVOLTS_PER_UNIT = {"V": 1e6, "mV": 1e3, "uV": 1.0, "100uV": 100.0}
# In the order of BIOT's channel tokens.
_BIOT_CHANNELS = [
    *("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2"),
    *("Fp1-F3", "F3-C3", "C3-P3", "P3-O1", "Fp2-F4", "F4-C4", "C4-P4", "P4-O2"),
    *("C3-A2", "C4-A1"),
]


@dataclass(frozen=True, kw_only=True)
class ModelNeeds:
    """The input that a braindecode model requires, and how its published weights were trained.

    Attributes
    ----------
    sfreq, unit : the sampling rate and the unit of the pretraining data; None if unknown
    channels : ``fixed`` for the channels saved with the weights, in their order; ``bipolar`` for
        differences of electrode pairs; or ``any``
    vocabulary : if it accepts only certain channel names, where ``braindecode.models`` lists them
    patch_option : the name of the model's option for the patch length in samples, if it has one
    default_patch : the default of that option
    needs_whole_patches : whether it fails if the trial length is not a multiple of the patch length
    is_average_referenced : whether the pretraining data had a common average reference
    limit : the absolute value at which standardised input is clipped
    channel_layers : the layers, besides the output layer, that must be retrained for other channels
    trained_on : the bciexp datasets that its published weights were trained on
    """

    sfreq: float | None = None
    unit: InputUnit | None = None
    channels: Literal["fixed", "any", "bipolar"] = "fixed"
    vocabulary: str = ""
    patch_option: str = ""
    default_patch: int = 200
    needs_whole_patches: bool = False
    is_average_referenced: bool = False
    limit: float | None = None
    channel_layers: tuple[str, ...] = ()
    trained_on: tuple[str, ...] = ()


_SIGNAL_JEPA = ModelNeeds(
    sfreq=128, unit="uV", channels="any", channel_layers=("spatial_conv", "pos_encoder")
)
_NEEDS = {
    "bendr": ModelNeeds(sfreq=256),
    "biot": ModelNeeds(
        sfreq=200, unit="quantile", channels="bipolar", patch_option="hop_length", default_patch=100
    ),
    "cbramod": ModelNeeds(
        sfreq=200, unit="100uV", channels="any", patch_option="patch_size", needs_whole_patches=True
    ),
    "codebrain": ModelNeeds(sfreq=200, channels="any", patch_option="patch_size"),
    "eegdino": ModelNeeds(sfreq=200, unit="100uV"),
    "eegpt": ModelNeeds(
        sfreq=256,
        unit="mV",
        channels="any",
        vocabulary="eegpt.EEGPT_CHANNELS",
        is_average_referenced=True,
        channel_layers=("chan_proj", "chans_id"),
        trained_on=("physionet",),
    ),
    "labram": ModelNeeds(
        sfreq=200,
        unit="100uV",
        channels="any",
        vocabulary="labram.LABRAM_CHANNEL_ORDER",
        patch_option="patch_size",
        needs_whole_patches=True,
        trained_on=("physionet", "bcic4_1"),
    ),
    "luna": ModelNeeds(
        channels="any", patch_option="patch_size", default_patch=40, needs_whole_patches=True
    ),
    "reve": ModelNeeds(
        sfreq=200, unit="standardised", channels="any", limit=15, trained_on=("physionet",)
    ),
    "signaljepa_contextual": _SIGNAL_JEPA,
    "signaljepa_postlocal": _SIGNAL_JEPA,
    "signaljepa_prelocal": _SIGNAL_JEPA,
    "steegformer": ModelNeeds(channels="any"),
}


def needs_of(model: object) -> ModelNeeds:
    """Return the needs of a model, given by name or class. Unlisted models get the defaults."""
    name = (model if isinstance(model, str) else getattr(model, "__name__", "")).casefold()
    needs = _NEEDS.get(name.removeprefix("interpolated"), ModelNeeds())
    if not name.startswith("interpolated") or needs.channels == "bipolar":
        return needs
    # braindecode's Interpolated variants take any montage, and interpolate the channels they need.
    channel_layers = (*needs.channel_layers, "interpolation_layer")
    return replace(needs, channels="any", vocabulary="", channel_layers=channel_layers)


@dataclass(frozen=True)
class Intake:
    """The conversion of trials into a model's input. A model file stores its fields as JSON.

    Attributes
    ----------
    rows : for each model channel, ``[index]`` of the input channel, or for a bipolar channel
        ``[index, index to subtract]``
    names : the names of the model's channels
    rates : the sampling rates of the input and of the model
    n_times : the number of samples that the model gets
    unit, is_average_referenced, limit : as in `ModelNeeds`
    """

    rows: Sequence[Sequence[int]]
    names: Sequence[str] | None
    rates: Sequence[float | None]
    n_times: int
    unit: InputUnit | None = None
    is_average_referenced: bool = False
    limit: float | None = None

    @property
    def output_format(self) -> TrialFormat:
        return TrialFormat((len(self.rows), self.n_times), self.rates[1], self.names)

    @property
    def standardises(self) -> bool:
        """Whether the caller must still standardise the trials, as no unit was applied."""
        return self.unit in (None, "standardised")

    def __call__(self, X: Array) -> Array:
        """Convert trials (n_trials, n_channels, n_samples) in microvolts."""
        channels = [
            X[:, row[0]] - X[:, row[1]] if len(row) > 1 else X[:, row[0]] for row in self.rows
        ]
        signals = np.stack(channels, axis=1)
        if self.is_average_referenced and len(self.rows) > 1:
            signals = signals - signals.mean(axis=1, keepdims=True)
        trial_rate, model_rate = self.rates
        if trial_rate and model_rate:
            signals = resample(signals, trial_rate, model_rate)
        signals = signals[..., : self.n_times]
        if self.unit == "quantile":
            amplitudes = np.quantile(np.abs(signals), 0.95, axis=-1, keepdims=True)
            return np.asarray(signals / (amplitudes + 1e-8))  # finite for a flat channel too
        # Without a physical unit, the signals stay in microvolts. See `standardises`.
        return np.asarray(signals / _MICROVOLTS_PER_UNIT.get(self.unit or "", 1))


def plan_intake(
    needs: ModelNeeds,
    config: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    trials: TrialFormat,
) -> tuple[Intake | None, list[Finding]]:
    """Return any conversion, and remarks on the channels and samples that it drops.

    ``options`` are the user's arguments for the model's constructor.
    """
    if config is None and not needs.needs_whole_patches:
        return None, []
    model_rate = _model_rate(needs, config, trials.sfreq)
    n_times = trials.shape[-1]
    if model_rate and trials.sfreq:
        # Rounding first keeps floating-point error from adding a sample.
        n_times = math.ceil(round(n_times * model_rate / trials.sfreq, 6))
    rows, names = _model_channels(needs, config, trials)
    intake = Intake(rows, names, (trials.sfreq, model_rate), n_times)

    remarks: list[Finding] = []
    if needs.vocabulary:
        intake = _in_vocabulary(intake, needs.vocabulary, remarks)
    if needs.patch_option:
        patch_size = options.get(needs.patch_option) or (config or {}).get(needs.patch_option)
        intake = _in_whole_patches(
            intake, patch_size or needs.default_patch, remarks, is_pretrained=config is not None
        )
    if config is not None:
        intake = replace(
            intake,
            unit=needs.unit,
            is_average_referenced=needs.is_average_referenced,
            limit=needs.limit,
        )
    return intake, remarks


def _model_rate(
    needs: ModelNeeds, config: Mapping[str, Any] | None, sfreq: float | None
) -> float | None:
    rate = sfreq if config is None else (config.get("sfreq") or needs.sfreq or sfreq)
    if rate is not None and not (isinstance(rate, int | float) and is_rate(rate)):
        raise SettingError(f"has the rate {rate!r} in its config.json. Repair that", "pretrained")
    if rate and not sfreq:
        advice = "Outside an experiment, pass sfreq=..."
        raise SettingError(f"takes {rate:g} Hz. {advice}", "pretrained")
    return rate


def saved_channel_names(config: Mapping[str, Any]) -> list[str]:
    return [str(channel.get("ch_name")) for channel in config.get("chs_info") or ()]


def _model_channels(
    needs: ModelNeeds, config: Mapping[str, Any] | None, trials: TrialFormat
) -> tuple[list[list[int]], list[str] | None]:
    """Return the ``rows`` and ``names`` of an `Intake`."""
    n_channels = trials.shape[0]
    unchanged_rows = [[row] for row in range(n_channels)]
    unchanged_names = None if trials.channels is None else list(trials.channels)
    if config is None or needs.channels == "any":
        return unchanged_rows, unchanged_names

    saved_names = saved_channel_names(config)
    n_saved = config.get("n_chans") or len(saved_names)
    if needs.channels == "bipolar" and not saved_names:
        saved_names = _BIOT_CHANNELS[: n_saved or len(_BIOT_CHANNELS)]  # the only bipolar model
    if saved_names and trials.channels is not None:
        return _rows_by_name(saved_names, trials.channels), saved_names
    if n_saved and n_saved != n_channels:
        raise SettingError(
            f"was trained on {n_saved} channels, whose names it does not give, not {n_channels}. "
            "Choose them with a `channels` step",
            "pretrained",
        )
    return unchanged_rows, unchanged_names


def _rows_by_name(wanted: Sequence[str], channels: Sequence[str]) -> list[list[int]]:
    """Return each wanted channel's index, or both indices for a bipolar name such as ``F3-C3``."""
    rows = []
    missing = []
    for name in wanted:
        # Use the channel of that name if there is one, and otherwise derive it from two electrodes.
        electrodes = [name] if channel_index(name, channels) is not None else name.split("-")[:2]
        row = []
        for electrode in electrodes:
            index = channel_index(electrode, channels)
            if index is None:
                missing.append(electrode)
            else:
                row.append(index)
        rows.append(row)
    if missing:
        raise SettingError(
            f"needs {listing(dict.fromkeys(missing))}, which these trials lack. Choose weights for "
            "other channels, or a model that takes any, such as CBraMod",
            "pretrained",
        )
    return rows


def _in_vocabulary(intake: Intake, dotted_name: str, remarks: list[Finding]) -> Intake:
    """Keep the channels that the model knows, in its spelling. Others are noted in ``remarks``."""
    if intake.names is None:
        return intake
    module, _, attribute = dotted_name.partition(".")
    vocabulary = list(getattr(braindecode(f"models.{module}"), attribute))
    rows, names, unknown = [], [], []
    for row, name in zip(intake.rows, intake.names, strict=True):
        index = channel_index(name, vocabulary)
        if index is None:
            unknown.append(name)
        else:
            rows.append(row)
            names.append(vocabulary[index])
    if not names:
        raise SettingError(f"knows none of {listing(unknown)}. Use 10-05 names", "model")
    if unknown:
        text = f"the model does not know {listing(unknown)}, so they are left out"
        remarks.append(Finding("channels_unknown_to_model", text, "remark"))
    return replace(intake, rows=rows, names=names)


def _in_whole_patches(
    intake: Intake, patch_size: int, remarks: list[Finding], *, is_pretrained: bool
) -> Intake:
    """Drop the samples after the last whole patch, and note that in ``remarks``."""
    model_rate = intake.rates[1]

    def duration(n_samples: int) -> str:
        return f"{n_samples / model_rate:g} s" if model_rate else f"{n_samples} samples"

    if intake.n_times < patch_size:
        if is_pretrained:
            lengths = f"at least {duration(patch_size)}, not {duration(intake.n_times)}"
            raise SettingError(f"needs trials of {lengths}. Lengthen the window", "model")
        return intake  # the model either shortens its patches or raises its own error
    if leftover := intake.n_times % patch_size:
        text = (
            f"the model takes whole patches of {duration(patch_size)}, so it does not see the last "
            f"{duration(leftover)} of a trial"
        )
        remarks.append(Finding("partial_patch", text, "remark"))
    return replace(intake, n_times=intake.n_times - leftover)
