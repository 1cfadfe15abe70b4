"""A pipeline: a band, a window and recipes for its steps."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from bciexp.errors import SettingError, under
from bciexp.hashing import digest
from bciexp.paradigms.layout import Layout
from bciexp.paradigms.trials import Span, Trials, trial_layout
from bciexp.steps.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Everything between a continuous run and a predicted label.

    Attributes
    ----------
    seeds : how many times each fold is fitted, with the experiment's seed and those after it
    """

    name: str
    steps: tuple[Recipe, ...]
    band: Span | None
    window: Span
    seeds: int = field(default=1, kw_only=True)

    @cached_property
    def key(self) -> str:
        return digest(self.band, self.window, [step.key for step in self.steps])

    def variants(self) -> list["Pipeline"]:
        """Pipelines that, between them, hold every step that this one can run."""
        return [self]

    @property
    def all_steps(self) -> list[Recipe]:
        return [step for variant in self.variants() for step in variant.steps]

    @property
    def built_in(self) -> bool:
        return all(step.built_in for step in self.all_steps)

    @property
    def uses_device(self) -> bool:
        return any(step.uses_device for step in self.all_steps)

    @property
    def uses_test_trials(self) -> bool:
        """Whether a step looks at the test subject's unlabelled trials together."""
        return any(step.scope == "subject" for step in self.all_steps)

    @cached_property
    def n_continuous(self) -> int:
        """How many of the first steps run on the continuous recording, before trials are cut."""
        return max((i + 1 for i, s in enumerate(self.steps) if s.scope == "recording"), default=0)

    def check_order(self) -> None:
        """Refuse an order of steps that no data could pass through."""
        for index, step in enumerate(self.steps[: self.n_continuous]):
            # A fixed mix of channels gives the same before the cut as after it.
            if step.scope != "recording" and not (step.scope == "trial" and step.mixes_channels):
                late = next(s for s in self.steps[index:] if s.scope == "recording")
                raise SettingError(
                    f"{late.name} works on the continuous recording, so it must come before "
                    f"{step.name}. Move it up",
                    "steps",
                    self.steps.index(late),
                )
        for index, step in enumerate(self.steps):
            last = index == len(self.steps) - 1
            if last and (step.scope != "fitted" or not hasattr(step.source, "predict")):
                cause = f"the last step must be a classifier, not {step.name}. Add one, such as lda"
                raise SettingError(cause, "steps", index)
            if not last and not hasattr(step.source, "transform"):
                cause = f"{step.name} transforms nothing, so it can only be the last step"
                raise SettingError(cause, "steps", index)

    def check_data(self, trials: Trials) -> None:
        """Refuse settings that do not suit these recordings."""
        trials.check_band(self.band)
        trials.check_window(self.window)
        self.layouts(trials.layout)

    def load_libraries(self) -> None:
        """Import what the steps need, and check the settings that only those libraries know."""
        for index, step in enumerate(self.steps):
            if step.is_step:
                with under("steps", index, step.name):
                    step.source(**step.settings).load_libraries()

    def layouts(self, layout: Layout, *, check_last: bool = True) -> list[Layout]:
        """What each step will be given, up to the first estimator that is not a `Step`."""
        layouts, layout = [], replace(layout, band=self.band)
        for index, step in enumerate(self.steps):
            if index == self.n_continuous:
                layout = trial_layout(layout, self.window)
            layouts.append(layout)
            if not step.is_step or (index == len(self.steps) - 1 and not check_last):
                break
            with under("steps", index):
                estimator = step.build(layout, 0)
                with under(step.name):
                    layout = estimator.layout_after(layout)
        return layouts
