"""What some of braindecode's models need of their input, and what their published weights saw."""

from dataclasses import dataclass, replace
from typing import Literal

Unit = Literal["V", "mV", "uV", "100uV", "standardised", "quantile"]
MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "100uV": 100.0}


@dataclass(frozen=True)
class Needs:
    """What one model needs of its input.

    Attributes
    ----------
    sfreq, unit : of pretraining. ``quantile`` divides each channel of a trial by the 95th
        percentile of its size.
    channels : ``fixed`` for those that the weights were saved with, in their order
    vocabulary : where braindecode lists the only channels that it knows
    patch : the name and the default of the option that gives the samples in one of its patches
    needs_whole_patches : whether it fails on leftover samples, which others ignore
    is_average_referenced : whether pretraining took the mean of the channels out
    limit : where pretraining cut standardised values off
    channel_layers : those, beside the head, that belong to a set of channels and are new for others
    trained_on : the datasets that its published weights have seen, as far as bciexp has them
    """

    sfreq: float | None = None
    unit: Unit | None = None
    channels: Literal["fixed", "any", "bipolar"] = "fixed"
    vocabulary: str = ""
    patch: tuple[str, int] | None = None
    needs_whole_patches: bool = False
    is_average_referenced: bool = False
    limit: float | None = None
    channel_layers: tuple[str, ...] = ()
    trained_on: tuple[str, ...] = ()


_ONE_SECOND_PATCHES = "patch_size", 200
_SIGNAL_JEPA = Needs(128, "uV", "any", channel_layers=("spatial_conv", "pos_encoder"))
_NEEDS = {
    "bendr": Needs(256),
    "biot": Needs(200, "quantile", "bipolar", patch=("hop_length", 100)),
    "cbramod": Needs(200, "100uV", "any", patch=_ONE_SECOND_PATCHES, needs_whole_patches=True),
    "codebrain": Needs(200, None, "any", patch=_ONE_SECOND_PATCHES),
    "eegdino": Needs(200, "100uV"),
    "eegpt": Needs(
        256,
        "mV",
        "any",
        "eegpt.EEGPT_CHANNELS",
        is_average_referenced=True,
        channel_layers=("chan_proj", "chans_id"),
        trained_on=("physionet",),
    ),
    "labram": Needs(
        200,
        "100uV",
        "any",
        "labram.LABRAM_CHANNEL_ORDER",
        patch=_ONE_SECOND_PATCHES,
        needs_whole_patches=True,
        trained_on=("physionet", "bcic4_1"),
    ),
    "luna": Needs(None, None, "any", patch=("patch_size", 40), needs_whole_patches=True),
    "reve": Needs(200, "standardised", "any", limit=15, trained_on=("physionet",)),
    "signaljepa_contextual": _SIGNAL_JEPA,
    "signaljepa_postlocal": _SIGNAL_JEPA,
    "signaljepa_prelocal": _SIGNAL_JEPA,
    "steegformer": Needs(None, None, "any"),
}
# BIOT's, in the order of its channel tokens.
BIPOLAR = [
    *("Fp1-F7", "F7-T7", "T7-P7", "P7-O1", "Fp2-F8", "F8-T8", "T8-P8", "P8-O2"),
    *("Fp1-F3", "F3-C3", "C3-P3", "P3-O1", "Fp2-F4", "F4-C4", "C4-P4", "P4-O2"),
    *("C3-A2", "C4-A1"),
]
OTHER_NAMES = {"physionet": ("physionetmi", "eegmmidb", "physiomi"), "bcic4_1": ("bciciv_1",)}
"""What MOABB and model cards call a dataset."""


def needs_of(model: object) -> Needs:
    name = (model if isinstance(model, str) else getattr(model, "__name__", "")).casefold()
    needs = _NEEDS.get(name.removeprefix("interpolated"), Needs())
    if not name.startswith("interpolated") or needs.channels == "bipolar":
        return needs
    return replace(
        needs,
        channels="any",
        vocabulary="",
        channel_layers=(*needs.channel_layers, "interpolation_layer"),
    )
