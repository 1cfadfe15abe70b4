"""The search of the preset ``auto``: a portfolio that suits the data, then the points near it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

from bciexp.building.builder import Builder, on_electrodes
from bciexp.data.electrodes import channel_indices
from bciexp.errors import SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout, trial_layout
from bciexp.paradigms.paradigm import Paradigm
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.tree import Pipeline
from bciexp.settings import json_safe
from bciexp.spec.pipelines import PARADIGM_KEYS, AutoSpec, read_chain
from bciexp.spec.searches import holds_search
from bciexp.tuning.history import Point
from bciexp.tuning.listed import Listed
from bciexp.tuning.portfolios import (
    MODELS,
    NETWORK,
    ParadigmKind,
    Situation,
    Steps,
    paradigm_kind,
    portfolio,
)
from bciexp.tuning.tuned import setting_text


@dataclass(frozen=True, eq=False)
class Auto(Listed):
    """The models of one kind of paradigm, with every setting of their knobs that suits the data.

    Attributes
    ----------
    inherited : the ``band``, ``window`` and ``causal`` of all candidates
    networks : whether a network is a candidate; None leaves that to the time budget
    recorded : the data, with the layout of its recordings. It is None until they are read.
    electrodes : if any, the only ones that it may use
    """

    shares_studies = True

    name: str
    kind: ParadigmKind
    inherited: Mapping[str, Any]
    networks: bool | None = None
    recorded: Situation | None = None
    electrodes: Sequence[str] = ()

    @classmethod
    def of(cls, name: str, paradigm: Paradigm, entry: Mapping[str, Any]) -> Self:
        inherited = {key: entry[key] for key in PARADIGM_KEYS}
        for key, value in inherited.items():
            if holds_search(value):
                raise SettingError("auto divides it by itself. Give it without a search", key)
        space = cls(name, paradigm_kind(paradigm), inherited, entry.get("networks"))
        if space.networks and NETWORK not in MODELS[space.kind]:
            raise SettingError(f"auto has no network for {space.kind}. Remove it", "networks")
        return space

    def suited(self, trials: Trials, n_train: int) -> "Auto":
        space = replace(self, recorded=Situation(trials.layout, trials.classes, n_train))
        with suppress(SettingError):  # of a window or a channel, which the default's checks report
            if space.variants:
                return space
        return self

    def on(self, electrodes: Sequence[str], owner: str) -> "Auto":
        return replace(self, name=owner, electrodes=electrodes)

    @cached_property
    def starts(self) -> list[Point]:
        """The portfolio, without what does not suit the data. A network comes second."""
        if self.recorded is None:
            wishes = [{"model": next(iter(MODELS[self.kind]))}]
        else:
            wishes = portfolio(self.kind, self._situation)
        if self.networks:
            wishes = [wishes[0], {"model": NETWORK}, *wishes[1:]]
        starts: list[Point] = []
        for point in map(self._nearest, wishes):
            if point not in starts and self._suits(point):
                starts.append(point)
        return starts or [self._nearest(wishes[0])]  # whose checks will say what is wrong

    @cached_property
    def points(self) -> list[Point]:
        defaults = (self._nearest({"model": name}) for name in MODELS[self.kind] if name != NETWORK)
        models = dict.fromkeys(p["model"] for p in [*self.starts, *filter(self._suits, defaults)])
        others = (point for model in models for point in self.points_of(model))
        return [*self.starts, *(point for point in others if point not in self.starts)]

    def points_of(self, model: str) -> Iterator[Point]:
        """Yield a model with each setting of its knobs that is not too large."""
        knobs = self._free_knobs(model)
        for values in product(*knobs.values()):
            point = {"model": model, **dict(zip(knobs, values, strict=True))}
            if self._steps(point) is not None:
                yield point

    @property
    def usual_trials(self) -> int:
        return len(self.starts)

    @cached_property
    def variants(self) -> list[Pipeline]:
        return list(map(self.pipeline, self.starts))

    @cached_property
    def key(self) -> str:
        return digest([variant.key for variant in self.variants], self.points)

    @property
    def spec(self) -> AutoSpec:
        electrodes = list(self.electrodes) or None
        return AutoSpec(
            **json_safe(self.inherited), networks=bool(self.networks), channels=electrodes
        )

    def pipeline(self, point: Point) -> Pipeline:
        return self._built(self._steps(point) or [])

    def entry(self, point: Point) -> dict[str, Any]:
        """Write a point's pipeline as in an experiment file."""
        return {**self.inherited, "steps": self._steps(point)}

    def label(self, point: Point) -> str:
        """Name the model, and the knobs that do not have their defaults."""
        knobs = self._free_knobs(point["model"]).items()
        changed = [f"{k}={setting_text(point[k])}" for k, values in knobs if point[k] != values[0]]
        return " ".join([point["model"], *changed])

    def member_name(self, point: Point) -> str:
        return self.label(point).replace(" ", "_").replace("=", "_").replace(".", "_")

    def _built(self, steps: Steps) -> Pipeline:
        chain = read_chain({**self.inherited, "steps": steps})
        return on_electrodes(Builder(self.name, user_code={}).pipeline(chain), self.electrodes)

    def _steps(self, point: Point) -> Steps | None:
        model = MODELS[self.kind][point["model"]]
        knobs = model.knobs(self._situation).items()
        return model.steps(self._situation, **{k: point.get(k, values[0]) for k, values in knobs})

    def _free_knobs(self, model: str) -> dict[str, Sequence[Any]]:
        knobs = MODELS[self.kind][model].knobs(self._situation)
        return {name: values for name, values in knobs.items() if len(values) > 1}

    def _nearest(self, wish: Point) -> Point:
        """Fill in the knobs of a portfolio's entry. One that cannot suit gets its default."""
        knobs = self._free_knobs(wish["model"]).items()
        filled_in = {k: wish[k] if wish.get(k) in values else values[0] for k, values in knobs}
        return {"model": wish["model"], **filled_in}

    def _suits(self, point: Point) -> bool:
        if self._steps(point) is None:
            return False
        if self.recorded is not None:
            try:
                for node in self.pipeline(point).nodes():
                    node.layouts(self.recorded.layout)
            except SettingError:
                return False
        return True

    @cached_property
    def _situation(self) -> Situation:
        """What the candidates get: trials in the band and the window, of the allowed electrodes."""
        checked = self._built([])  # which refuses a malformed band or window
        if self.recorded is None:
            return Situation(Layout(channels=(), sfreq=1, band=checked.band), (), n_train=0)
        layout = trial_layout(replace(self.recorded.layout, band=checked.band), checked.window)
        if self.electrodes:
            with under("channels"):
                kept = channel_indices(self.electrodes, layout.channels)
            layout = replace(layout, channels=tuple(layout.channels[index] for index in kept))
        return replace(self.recorded, layout=layout, is_restricted=bool(self.electrodes))
