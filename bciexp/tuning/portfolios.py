"""What ``auto`` chooses among: for each kind of paradigm, the models and the portfolio.

A *model* is a list of steps with a few *knobs*. A *portfolio* lists the models and knobs that are
tried first, and starts with the default. No model has a band or a window of its own, and none
divides them in a way that reads beyond them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from bciexp.data.electrodes import mirror_order
from bciexp.paradigms.built_in import SSVEP
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.paradigm import Paradigm
from bciexp.pipeline.mirroring import mirror_classes
from bciexp.steps import BandCovariance, SensorimotorChannels
from bciexp.steps.presets import PRESETS
from bciexp.tuning.history import Point

ParadigmKind = Literal["imagery", "ssvep", "erp"]
Steps = list[Any]

NETWORK = "network"
"""The name of the model that takes part only if it is asked for, or the time allows."""

FEW_CHANNELS = 8
_FEW_TRIALS = 100  # in a training fold. A choice among many candidates is then mostly luck.
_CANDIDATES_FOR_FEW_TRIALS = 6
_MU_BETA_EDGE_HZ = 14.0
_NARROWEST_BAND_HZ = 2.0
_SHORTEST_SPAN_S = 0.5
_MOST_STACKED_CHANNELS = 32  # with their delayed copies, or their copies in bands
_MOST_MATRICES = 16  # bands times spans
_MOST_FEATURES = 4500  # two bands of 64 channels
_MOST_VALUES = 18e6  # of all training trials' features. A fit holds a few copies of them.
# The radius in centimetres around C3, Cz and C4. Of a cap of 64, they keep 41, 21 and 11.
_RADII = {"wide": 8.5, "middle": 5.5, "narrow": 4.0}


def paradigm_kind(paradigm: Paradigm) -> ParadigmKind:
    return "ssvep" if isinstance(paradigm, SSVEP) else "erp" if paradigm.is_evoked else "imagery"


@dataclass(frozen=True)
class Situation:
    """What the candidates must suit.

    Attributes
    ----------
    layout : that of the trials, with their band
    n_train : about how many trials a fold trains on
    is_restricted : whether the electrodes are chosen already
    """

    layout: Layout
    classes: tuple[str, ...]
    n_train: int
    is_restricted: bool = False

    @property
    def n_channels(self) -> int:
        return len(self.layout.channels)

    @cached_property
    def regions(self) -> dict[str, tuple[int, Steps]]:
        """The different choices of electrodes, each with their number and its step."""
        if self.is_restricted or self.n_channels <= FEW_CHANNELS:
            return {"wide": (self.n_channels, ["sensorimotor_channels"])}
        by_count: dict[int, tuple[str, Steps]] = {}
        for name, radius in _RADII.items():
            settings: dict[str, Any] = {} if name == "wide" else {"radius": radius, "fewest": 3}
            step = SensorimotorChannels(**settings, channels=self.layout.channels)
            count = len(step.layout_after(self.layout).channels)
            by_count.setdefault(count, (name, [{"sensorimotor_channels": settings}]))
        by_count.setdefault(self.n_channels, ("all", []))
        return {name: (count, steps) for count, (name, steps) in by_count.items()}

    @property
    def can_mirror(self) -> bool:
        has_sides = any(mirror_classes(pair, ()) for pair in combinations(self.classes, 2))
        return has_sides and mirror_order(self.layout.channels) is not None

    def cuts(self, n_bands: int) -> list[float]:
        """Return the frequencies that divide the band into bands of equal width in octaves."""
        low, high = self.layout.band or BandCovariance.default_band
        if (
            n_bands == 2
            and min(_MU_BETA_EDGE_HZ - low, high - _MU_BETA_EDGE_HZ) >= _NARROWEST_BAND_HZ
        ):
            return [_MU_BETA_EDGE_HZ]
        return [round(2 * float(hz)) / 2 for hz in np.geomspace(low, high, n_bands + 1)[1:-1]]

    def has_room_for(self, n_bands: int) -> bool:
        low, high = self.layout.band or BandCovariance.default_band
        return n_bands == 1 or np.diff([low, *self.cuts(n_bands), high]).min() >= _NARROWEST_BAND_HZ


class ModelKind(NamedTuple):
    """A kind of pipeline.

    Attributes
    ----------
    steps : from a `Situation` and the knobs' values to the steps, or None if they are too large
    knobs : from a `Situation` to each knob's values, of which the first is the default
    """

    steps: Callable[..., Steps | None]
    knobs: Callable[[Situation], Mapping[str, Sequence[Any]]] = lambda situation: {}


def _preset(name: str) -> ModelKind:
    return ModelKind(lambda situation: list(PRESETS[name]["steps"]))


# Imagery


def _tangent_knobs(situation: Situation) -> dict[str, list[Any]]:
    seconds = situation.layout.n_samples / situation.layout.sfreq
    return {
        "electrodes": list(situation.regions),
        "bands": list(filter(situation.has_room_for, (2, 1, 4, 6))),
        "spans": [1, *(n for n in (2, 3, 4) if seconds / n >= _SHORTEST_SPAN_S)],
        "copies": [1, 2, 3, 4],
        "mirror": [True, False] if situation.can_mirror else [False],
    }


def _tangent(
    situation: Situation, electrodes: str, bands: int, spans: int, copies: int, mirror: bool
) -> Steps | None:
    """``transfer_ts`` at its defaults."""
    n_electrodes, picking = situation.regions[electrodes]
    size = n_electrodes * copies
    is_default = (electrodes, spans, copies) == ("wide", 1, 1) and bands <= 2
    n_features = bands * spans * size**2 / 2
    n_values = n_features * (1 + mirror) * situation.n_train
    is_large = (
        bands * spans > _MOST_MATRICES or n_features > _MOST_FEATURES or n_values > _MOST_VALUES
    )
    # In a narrow band, a delayed copy adds nothing.
    has_idle_copies = copies > 1 and (bands > 2 or size > _MOST_STACKED_CHANNELS)
    if (is_large or has_idle_copies) and not is_default:
        return None
    cuts = situation.cuts(bands)
    # Default settings are left out, so that the default shares its fits with the preset.
    division: dict[str, Any] = {} if cuts == [_MU_BETA_EDGE_HZ] else {"split_at": cuts or None}
    return [
        *picking,
        *([{"delays": {"copies": copies}}] if copies > 1 else []),
        {"band_covariance": division | ({"spans": spans} if spans > 1 else {})},
        "recentre",
        *(["mirror"] if mirror else []),
        "log_map",
        "ridge",
    ]


def _csp(situation: Situation, electrodes: str, aligned: bool) -> Steps:
    _, picking = situation.regions[electrodes]
    return [*picking, "covariance", *(["align"] if aligned else []), "csp", "lda"]


def _fbcsp(situation: Situation, electrodes: str) -> Steps:
    _, picking = situation.regions[electrodes]
    return [*picking, *PRESETS["fbcsp_lda"]["steps"]]


_IMAGERY = {
    "tangent": ModelKind(_tangent, _tangent_knobs),
    "csp": ModelKind(
        _csp, lambda known: {"electrodes": list(known.regions), "aligned": [True, False]}
    ),
    "fbcsp": ModelKind(_fbcsp, lambda known: {"electrodes": list(known.regions)}),
    NETWORK: _preset("transfer_net"),
}


# SSVEP


def _snr(situation: Situation, harmonics: int, filters: int, width: float) -> Steps:
    """``transfer_ssvep`` at its defaults."""
    ratios = {"harmonics": harmonics, "width": width}
    branches = [
        {"harmonic_snr": ratios},
        {"fbcca": {"harmonics": harmonics}},
        {"subject_snr": ratios | {"n_filters": filters}},
    ]
    union = {"union": [{"steps": [step]} for step in branches]}
    return [union, *PRESETS["transfer_ssvep"]["steps"][1:]]


def _stacked_bands(situation: Situation, stack_width: float) -> Steps | None:
    n_flickers = len({hz for _, hz in situation.layout.frequencies if hz})
    if n_flickers * situation.n_channels > 2 * _MOST_STACKED_CHANNELS:
        return None
    return [{"band_stack": {"width": stack_width}}, "covariance", "recentre", "log_map", "ridge"]


def _fbcca(situation: Situation, harmonics: int) -> Steps:
    return [{"fbcca": {"harmonics": harmonics}}, "strongest"]


_HARMONICS = [3, 2, 5]
_SSVEP = {
    "snr": ModelKind(
        _snr, lambda _: {"harmonics": _HARMONICS, "filters": [2, 1, 3], "width": [4.0, 2.0]}
    ),
    "fbcca": ModelKind(_fbcca, lambda _: {"harmonics": _HARMONICS}),
    "stacked_bands": ModelKind(_stacked_bands, lambda _: {"stack_width": [1.0, 2.0]}),
    **{name: _preset(name) for name in ("cca", "ensemble_trca", "tdca")},
}


# Event-related potentials


def _xdawn(situation: Situation, filters: int) -> Steps:
    """``xdawn_ts_lr`` at its defaults."""
    return [{"xdawn_covariance": {"n_filters": filters}}, *PRESETS["xdawn_ts_lr"]["steps"][1:]]


def _xdawn_knobs(situation: Situation) -> dict[str, list[int]]:
    # The two classes share the channels, so more filters than half of those change nothing.
    most = situation.n_channels // 2
    return {"filters": [4, *(n for n in (2, 3, 6) if min(n, most) != min(4, most))]}


def _erp_tangent(situation: Situation) -> Steps | None:
    steps = ["erp_covariance", "tangent_space", "logistic_regression"]
    return steps if situation.n_channels <= FEW_CHANNELS else None


_ERP = {
    "xdawn": ModelKind(_xdawn, _xdawn_knobs),
    "toeplitz": ModelKind(
        lambda _, span: [{"toeplitz_lda": {"span": span}}],
        lambda _: {"span": [0.025, 0.05, 0.0125]},
    ),
    "xdawn_lda": _preset("xdawn_lda"),
    "erp_tangent": ModelKind(_erp_tangent),
    NETWORK: _preset("fast_eegnet"),
}

MODELS: dict[ParadigmKind, Mapping[str, ModelKind]] = {
    "imagery": _IMAGERY,
    "ssvep": _SSVEP,
    "erp": _ERP,
}

# A knob that is left out has its default. `benchmarks/portfolio.py build` makes these two.
_FOR_FEW_CHANNELS: list[Point] = [
    {"model": "tangent"},
    {"model": "tangent", "bands": 1, "spans": 2},
    {"model": "tangent", "copies": 4},
    {"model": "tangent", "bands": 1, "spans": 2, "copies": 2, "mirror": False},
    {"model": "tangent", "bands": 1, "spans": 4, "copies": 4},
    {"model": "tangent", "copies": 3, "mirror": False},
    {"model": "tangent", "bands": 6},
    {"model": "tangent", "bands": 1, "copies": 3},
    {"model": "tangent", "bands": 1, "spans": 3, "copies": 4},
    {"model": "tangent", "bands": 4, "spans": 2},
    {"model": "tangent", "spans": 2, "copies": 3},
    {"model": "tangent", "bands": 4, "spans": 4},
]
_FOR_MANY_CHANNELS: list[Point] = [
    {"model": "tangent"},
    {"model": "tangent", "electrodes": "narrow", "bands": 1},
    {"model": "tangent", "electrodes": "narrow", "bands": 4},
    {"model": "tangent", "electrodes": "middle", "bands": 1, "spans": 4},
    {"model": "tangent", "electrodes": "narrow", "copies": 2, "mirror": False},
    {"model": "tangent", "electrodes": "all", "mirror": False},
    {"model": "tangent", "bands": 4},
    {"model": "tangent", "bands": 1, "spans": 3, "mirror": False},
    {"model": "tangent", "bands": 1, "spans": 2},
]


def portfolio(kind: ParadigmKind, situation: Situation) -> list[Point]:
    """List the candidates that are tried first. For SSVEP and ERP, that is each model once."""
    if kind != "imagery":
        return [{"model": name} for name in MODELS[kind] if name != NETWORK]
    points = _FOR_FEW_CHANNELS if situation.n_channels <= FEW_CHANNELS else _FOR_MANY_CHANNELS
    return points[: _CANDIDATES_FOR_FEW_TRIALS if situation.n_train < _FEW_TRIALS else None]
