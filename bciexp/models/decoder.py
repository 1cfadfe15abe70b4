"""A fitted pipeline with what it needs of its experiment, at work on one person's runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bciexp.data.amplitudes import usual_spread
from bciexp.data.recording import Subject
from bciexp.dsp import Array
from bciexp.engine.shortcuts import is_sample_covariance
from bciexp.errors import BciexpError
from bciexp.models.pooling import TrainingSets
from bciexp.paradigms.layout import Layout
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.memo import CutTrials
from bciexp.pipeline.personalisation import calibrate_with_labels
from bciexp.pipeline.rows import CuedRun, OneSubject, Rows, Training
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.steps.selection import Selection
from bciexp.steps.spatial import PickChannels


@dataclass(frozen=True, eq=False)
class Decoder:
    """What a model file holds.

    Attributes
    ----------
    layout : of the continuous runs
    seed : of its label-free steps
    amplitude : of its filtered training trials, or of those that calibrated it
    training : if it was fitted under the calibration evaluation, what a refit needs
    n_labelled : the calibration trials whose labels it has learnt
    always_adapts : whether it adapts to the trials of every call, as models up to format 2 do
    """

    fitted: FittedPipeline
    layout: Layout
    classes: tuple[str, ...]
    seed: int
    amplitude: float
    training: TrainingSets | None = None
    n_labelled: int = 0
    always_adapts: bool = False

    def rows(self, runs: Sequence[CuedRun], subject: Subject = "new", dataset: str = "new") -> Rows:
        return Rows.all_of(OneSubject(runs, self.layout, self.classes, subject, dataset), "test")

    def walk(self) -> Walk:
        """A new walk, for one set of rows: it keeps their cut trials for each band and window."""
        return Walk(self.seed, CutTrials())

    def calibrated_with_labels(self, rows: Rows, labels: Array) -> FittedPipeline:
        """Its pipeline after one person's trials and their labels (n_trials,), as in a fold."""
        walk, general, sets = self.walk(), self.fitted, self.training
        calibration = Training(
            replace(rows, role="training"), labels, None, (), self.seed, lambda *_: []
        )

        def refit(member: Pipeline) -> FittedPipeline:
            if sets is None:
                raise BciexpError(
                    f"{member.name} learns a person's labels by being refitted, and this model "
                    "does not hold its training trials. Fit it with --set evaluation=calibration, "
                    "or use a preset such as transfer_ts"
                )
            refitted = sets.refit(walk, general.pipeline, calibration, member)
            return refitted.with_batch_steps(general.batch_keys)

        return calibrate_with_labels(walk, general, calibration, refit)

    def needed_channels(self) -> tuple[str, ...]:
        """Where every chain starts by choosing channels, only the chosen ones."""
        chains = [node for node in self.fitted.nodes() if not node.branches]
        needed = dict.fromkeys(name for chain in chains for name in self._needed_by(chain))
        in_order = (name for name in self.layout.channels if name in needed)
        return tuple(needed if len(chains) == 1 else in_order)

    def _needed_by(self, chain: FittedPipeline) -> tuple[str, ...]:
        layout = self.layout
        for index, step in enumerate(chain.pipeline.steps):
            # Each entry of a plain covariance is made from its own two channels alone.
            if not (step.is_ours and (step.source.channelwise or is_sample_covariance(step))):
                break
            if step.is_a(PickChannels):
                layout = step.build(layout, 0).layout_after(layout)
            elif step.is_a(Selection):
                if self.training is not None:  # a refit may choose others
                    break
                layout = chain.estimators[index].layout_after(layout)
        return layout.channels


def amplitude(walk: Walk, pipeline: Pipeline, rows: Rows) -> float:
    """The `usual_spread` of the first chain's cut trials."""
    chain = pipeline.chains()[0]
    return usual_spread(walk.transform(FittedPipeline(chain), chain.n_continuous, rows).data)
