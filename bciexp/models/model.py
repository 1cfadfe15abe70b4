"""The `Model`: a fitted pipeline with all that it needs to label new trials and streams.

`fit_model` makes one, and `load_model` reads one from its file. Its methods convert arrays or MNE's
``Epochs`` to `NewTrials`, and call the functions below the class, which the CLI uses too.

Some steps, such as alignment, *adapt* to a person without labels. What such a step learns, for
example the person's mean covariance, is its *reference*.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from bciexp.data.recording import Run
from bciexp.data.signal_quality import usual_spread
from bciexp.dsp import Array
from bciexp.engine.covariance_first import is_sample_covariance
from bciexp.errors import BciexpError, DataError, counted, joined, listing, unknown
from bciexp.models.fitted_steps import estimators_of, network_module, step_named
from bciexp.models.model_file import read_model, write_model
from bciexp.models.new_trials import (
    NewTrials,
    classes_take_turns,
    require_enough_for_new_references,
    require_enough_to_adapt,
    require_known_person,
    require_scale,
    require_several_classes,
    trials_from_python,
    warn_if_all_alike,
    warn_if_few_to_adapt,
)
from bciexp.models.training_sets import TrainingSets
from bciexp.neural.devices import check_spelling
from bciexp.online.decoder import UNNAMED, Decoder, new_walk, require_rate
from bciexp.online.rule import TIMING, Replay, Rule
from bciexp.online.stream import Stream
from bciexp.online.thresholds import threshold_after_calibration
from bciexp.pipeline.fitted import FittedPipeline
from bciexp.pipeline.personalisation import calibrate, calibrate_with_labels
from bciexp.pipeline.prediction import Prediction
from bciexp.pipeline.rows import Rows, Training
from bciexp.pipeline.sources import ScalpSources, find_sources
from bciexp.pipeline.tree import Pipeline
from bciexp.pipeline.walk import Walk
from bciexp.spec.record import ModelRecord

_log = logging.getLogger("bciexp")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Decoder):
    """A fitted pipeline, from `fit_model`, `load_model` or `Results.model`.

    Its methods take MNE's ``Epochs``, or raw trials ``(n_trials, n_channels, n_samples)`` in
    microvolts. The trials of one call are taken to be of one subject. Describe an array with these
    keywords, where it differs from the training data:

    - ``channels``: their names, in any order and letter case. Others are ignored.
    - ``sfreq``: the sampling rate.
    - ``tmin``: the time of the first sample, relative to the cue. Trials may be longer than the
      model's window, which keeps the filters' edge effects out of the window.
    - ``session``: its name, or one for each trial. It matters where a step adapts by session. By
        default it is the session that the model was calibrated on.
    """

    # The typical amplitude of its filtered training or calibration trials, in microvolts.
    amplitude: float = field()
    # The experiment, the data and the versions that it was fitted with.
    record: ModelRecord
    # The training data, kept only if calibrating with labels requires a refit.
    training_sets: TrainingSets | None = None
    # How many calibration trials it has learnt the labels of.
    n_labelled: int = 0
    # Whether `adapt` defaults to True in `predict`. Models from older files have this set.
    always_adapts: bool = False
    # The spatial filters and patterns of its steps. Older files have None.
    sources: Mapping[str, ScalpSources] | None = None

    def __repr__(self) -> str:
        simulated = ", fitted on simulated data" if self.record.simulated else ""
        return (
            f"Model {self.fitted.pipeline.name}: {listing(self.classes)} from "
            f"{len(self.channels)} channels at {self.sfreq:g} Hz{simulated}"
        )

    @cached_property
    def about(self) -> dict[str, Any]:
        """The resolved experiment that it was fitted by, with fingerprints and versions."""
        return self.record.to_json() | {"run_id": self.record.run_id}

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that it needs. If it starts by choosing some, it needs only those."""
        # A chain is a sequence of steps without branches. Each reads the recordings for itself.
        chains = [node for node in self.fitted.nodes() if not node.branches]
        if len(chains) == 1:
            return self._channels_of(chains[0])
        used_by_any = set().union(*map(self._channels_of, chains))
        return tuple(name for name in self.layout.channels if name in used_by_any)

    @cached_property
    def steps(self) -> dict[str, Any]:
        """A copy of each step's fitted estimator, by name and in order.

        The steps of an ensemble's member or a union's branch have its name in front, as in
        ``ts.ridge`` and ``branch_1.csp``. The pipeline's band and window come before the first.
        """
        return estimators_of(self)

    @property
    def filters(self) -> dict[str, pd.DataFrame]:
        """The spatial filters of each step that has any: a row per channel, a column per filter.

        They weigh the channels as that step gets them, and so after any alignment.
        """
        return self._source_tables("filters")

    @property
    def patterns(self) -> dict[str, pd.DataFrame]:
        """How the source of each of the `filters` shows on the scalp. Sign and scale are free."""
        return self._source_tables("patterns")

    def input_of(self, step: str, X: Array, *, adapt: bool | None = None, **keywords: Any) -> Array:
        """Return trials as one of the `steps` gets them, such as a classifier's features.

        A trial has several consecutive rows after a step that makes windows or mirror images. The
        other arguments are those of `predict`.
        """
        trials, walk = self._trials(X, keywords), new_walk(self)
        at = step_named(_ready_for(self, trials, walk, adapt), step)
        if at.position < at.node.pipeline.n_continuous:
            raise BciexpError(f"{step} runs before the trials are cut. Name a later step")
        return np.array(walk.transform(at.node, at.position, trials.rows).data)

    def torch_module(self, step: str | None = None) -> Any:
        """Return its network as an ``nn.Module`` that turns `input_of` into `predict_scores`.

        The module is a copy, on the CPU and in evaluation mode, and its attribute ``network`` is
        the bare model. Of an ensemble, it gives one member's probabilities: name the ``step`` if
        there are several networks.
        """
        return network_module(self, step)

    def predict(self, X: Array, *, adapt: bool | None = None, **keywords: Any) -> Array:
        """Return each trial's label: (n_trials,).

        A model that adapts to a person normally uses the references from training or `calibrate`.
        With ``adapt=True`` it adapts to these trials too, as it did when it was scored. That is
        valid only if the classes are interleaved, so ``adapt=None`` adapts only if the events of
        ``Epochs`` show interleaved classes.
        """
        prediction = predict_trials(self, self._trials(X, keywords), adapt=adapt)
        return np.array(self.classes)[prediction.predicted]

    def predict_scores(self, X: Array, *, adapt: bool | None = None, **keywords: Any) -> Array:
        """Return probabilities (n_trials, n_classes), or else decision values. See `predict`."""
        return predict_trials(self, self._trials(X, keywords), adapt=adapt).scores

    def calibrate(self, X: Array, y: Array | None = None, **keywords: Any) -> "Model":
        """Return a model for one person, from their trials (n_trials, n_channels, n_samples).

        The trials must hold every class. Without labels, only the steps that adapt learn from them.
        With labels ``y`` (n_trials,), it learns them as in the evaluation ``calibration``.
        """
        trials = self._trials(X, keywords)
        return adapted_to(self, trials) if y is None else with_labels_learnt(self, trials.rows, y)

    def stream(
        self,
        *,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        session: int | str | None = None,
        every: float | None = None,
        cued: bool | None = None,
        threshold: float | None = None,
        gather: float | None = None,
        dwell: float | None = None,
        refractory: float | None = None,
    ) -> Stream:
        """Start decoding a stream with a causal model. ``push(samples)`` returns the decisions.

        ``channels``, ``sfreq`` and ``session`` are as for trials. The others are the settings of an
        experiment's ``replay``, and by default what ``about["replay"]`` says.
        """
        _, rule = stream_settings(
            self,
            every=every,
            cued=cued,
            threshold=threshold,
            gather=gather,
            dwell=dwell,
            refractory=refractory,
        )
        sfreq = self.sfreq if sfreq is None else sfreq
        require_rate("the stream", sfreq, self)
        run = None if session is None else Run(UNNAMED, session)
        names = None if channels is None else list(channels)
        return Stream(self, rule, sfreq=sfreq, channels=names, run=run)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, with any calibration, for `load_model` and the commands."""
        write_model(
            Path(path).expanduser(),
            self,
            record=self.record,
            training_sets=self.training_sets,
            n_labelled=self.n_labelled,
            always_adapts=self.always_adapts,
            sources=self.sources,
        )

    def _source_tables(self, kind: Literal["filters", "patterns"]) -> dict[str, pd.DataFrame]:
        if self.sources is None:
            raise BciexpError(
                f"this model was saved without its {kind}. Fit it again, or see the attributes of "
                "its `steps`"
            )
        return {
            step: pd.DataFrame(
                each[kind], pd.Index(each["channels"], name="channel"), each["names"]
            )
            for step, each in self.sources.items()
        }

    def _trials(self, X: Any, keywords: dict[str, Any]) -> NewTrials:
        return trials_from_python(self, X, keywords, self.record.stored_trial)

    def _channels_of(self, chain: FittedPipeline) -> tuple[str, ...]:
        """Return the channels left by a chain's selection steps, before any step mixes them."""
        layout = self.layout
        for index, step in enumerate(chain.pipeline.steps):
            # A plain covariance counts as unmixed: selecting after it equals selecting before it.
            is_unmixed = step.is_built_in and (
                step.source.channelwise or is_sample_covariance(step)
            )
            if not is_unmixed:
                break
            if not step.source.picks_channels:
                continue
            if step.scope != "fitted":  # a fixed selection, which needs no training
                layout = step.build(layout, seed=0).layout_after(layout)
            elif self.training_sets is None:
                layout = chain.estimators[index].layout_after(layout)
            else:  # calibration will refit this step, which may then choose other channels
                break
        return layout.channels


def load_model(
    path: str | os.PathLike[str], *, own: Sequence[Any] = (), device: str = "cpu"
) -> Model:
    """Open a saved model. Nothing in the file is unpickled or run.

    Parameters
    ----------
    own : your Python files, classes or ``nn.Module`` instances that the model was fitted with
    device : for torch, as in `run_experiment`
    """
    return Model(**read_model(Path(path).expanduser(), own, check_spelling(device)))


def predict_trials(model: Model, trials: NewTrials, *, adapt: bool | None) -> Prediction:
    """Label one person's trials. ``adapt`` is as in `Model.predict`."""
    walk = new_walk(model)
    fitted = _ready_for(model, trials, walk, adapt)
    prediction = walk.predict(fitted, trials.rows)
    # In ERP paradigms, nearly all trials really are of one class.
    if fitted is not model.fitted and not _is_erp(model):
        warn_if_all_alike(prediction, trials, model.classes)
    return prediction


def _ready_for(model: Model, trials: NewTrials, walk: Walk, adapt: bool | None) -> FittedPipeline:
    """Check trials, and return the model's pipeline, or a frozen copy if it must not adapt."""
    fitted, rows = model.fitted, trials.rows
    if fitted.expects_scale:
        require_scale(trial_amplitude(walk, fitted.pipeline, rows), model.amplitude)
    if adapt is None:
        adapt = model.always_adapts or classes_take_turns(model, trials, is_erp=_is_erp(model))
    if adapt or not fitted.adapts:  # any references are updated from these trials
        require_enough_for_new_references(fitted, rows)
        return fitted
    require_known_person(fitted)  # the stored references must suffice, as they stay unchanged
    return fitted.frozen()


def adapted_to(model: Model, trials: NewTrials) -> Model:
    """Calibrate a model without labels: compute its references from one person's trials."""
    if not model.fitted.adapts:
        return model
    require_enough_to_adapt(model.fitted.pipeline, len(trials.rows), "subject")
    require_several_classes(trials, model.classes)
    walk = new_walk(model)
    amplitude = _calibration_amplitude(model, walk, trials.rows)
    return replace(model, fitted=calibrate(walk, model.fitted, trials.rows), amplitude=amplitude)


def with_labels_learnt(model: Model, rows: Rows, y: Any) -> Model:
    """Calibrate a model with a person's trials (``rows``) and their labels ``y``."""
    labels = _class_names(y, len(rows), model.classes)
    if model.n_labelled:
        raise DataError(
            f"this model has learnt {counted(model.n_labelled, 'calibration trial')}. "
            "Calibrate the one that it was made from, with all of the person's trials"
        )
    amplitude = _calibration_amplitude(model, new_walk(model), rows)
    try:
        fitted = _learn(model, rows, labels)
    except ValueError as error:
        cause = f"cannot be calibrated on {counted(len(rows), 'trial')}: {error}"
        raise DataError(f"{model.fitted.pipeline.name} {cause}") from error
    warn_if_few_to_adapt(model.fitted.pipeline, len(rows))
    return replace(
        model,
        fitted=fitted,
        amplitude=amplitude,
        record=_with_moved_threshold(model, rows, labels),
        training_sets=None,
        n_labelled=len(rows),
        sources=find_sources(new_walk(model), fitted, rows),
    )


def trial_amplitude(walk: Walk, pipeline: Pipeline, rows: Rows) -> float:
    """Return the typical amplitude of trials after the first chain's continuous filters."""
    chain = pipeline.chains()[0]
    return usual_spread(walk.transform(FittedPipeline(chain), chain.n_continuous, rows).data)


def _is_erp(model: Model) -> bool:
    return model.record.experiment.paradigm.name == "erp"


def _calibration_amplitude(model: Model, walk: Walk, rows: Rows) -> float:
    """Return the amplitude of calibration trials. Check it, unless adaptation will normalise it."""
    amplitude = trial_amplitude(walk, model.fitted.pipeline, rows)
    if not model.fitted.adapts_throughout:
        require_scale(amplitude, model.amplitude)
    return amplitude


def _learn(model: Model, rows: Rows, labels: Array) -> FittedPipeline:
    """Return the model's pipeline after it has learnt a person's labelled trials."""
    walk = new_walk(model)
    uncalibrated = model.fitted
    calibration_set = Training(replace(rows, role="training"), labels, seed=model.seed)

    def refit(member: Pipeline) -> FittedPipeline:
        if model.training_sets is None:
            raise BciexpError(
                f"{member.name} learns a person's labels by being refitted, and this model "
                "does not hold its training trials. Fit it with --set evaluation=calibration, "
                "or use a preset such as transfer_ts"
            )
        refitted = model.training_sets.refit(walk, uncalibrated.pipeline, member, calibration_set)
        # Keep the record of which steps were found to depend on the other trials of a batch.
        return refitted.with_batch_steps(uncalibrated.batch_keys)

    return calibrate_with_labels(walk, uncalibrated, calibration_set, refit)


def _with_moved_threshold(model: Model, rows: Rows, labels: Array) -> ModelRecord:
    """Return the record with its command threshold rescaled for the calibrated model."""
    record = model.record
    if record.replay is None or not has_chosen_threshold(record):
        return record

    def learn(subset: Rows) -> FittedPipeline:
        return _learn(model, subset, labels[subset.index])

    threshold = threshold_after_calibration(
        record.replay["threshold"], new_walk(model), model.fitted, rows, learn
    )
    return replace(record, replay=record.replay | {"threshold": threshold})


def _class_names(y: Any, n_trials: int, classes: Sequence[str]) -> Array:
    """Match a user's labels to the model's class names, ignoring letter case if necessary."""
    labels = np.asarray(y, object)
    if labels.shape != (n_trials,):
        cause = f"y has the shape {labels.shape}"
        raise DataError(f"{cause}. Give a label for each of {n_trials} trials")
    by_folded_name = {name.casefold(): name for name in classes}
    names = []
    for label in map(str, labels):
        name = label if label in classes else by_folded_name.get(label.casefold())
        if name is None:
            raise DataError(f"y has {unknown('class', label, classes)}")
        names.append(name)
    return np.array(names)


def stored_values(replay: Replay, rule: Rule) -> dict[str, Any]:
    """Merge the replay settings and the chosen rule, as `ModelRecord.replay` stores them."""
    return vars(replay) | vars(rule)


def has_chosen_threshold(record: ModelRecord) -> bool:
    """Tell whether the threshold was left for bciexp to choose, and not given as a number."""
    replay_settings = record.experiment.replay
    is_given = replay_settings and isinstance(replay_settings["threshold"], int | float)
    return not is_given


def stream_settings(model: Model, **changes: Any) -> tuple[Replay, Rule]:
    """Return the model's stream settings, with any ``changes`` that are not None.

    `Replay` is an experiment's ``replay`` section, which may leave values open, such as a threshold
    of ``auto``. `Rule` has one definite value for each setting that turns scores into commands.
    """
    if not model.causal:
        raise BciexpError(
            f"{model.fitted.pipeline.name} is not causal: its filters look ahead, so it cannot "
            "decode a stream. Fit it again, without `causal: false`"
        )
    changes = {key: value for key, value in changes.items() if value is not None}
    stored = dict(model.record.replay or {})
    gain = stored.pop("gain", 1.0)  # a field of `Rule`, but not of `Replay`
    if stored and "cued" in changes and changes["cued"] != stored["cued"]:
        # What was chosen for a cued stream means nothing for a self-paced one, and the reverse.
        stored = {key: value for key, value in stored.items() if key not in ("threshold", *TIMING)}
    replay = Replay(**stored | changes).resolved(
        model.classes, model.record.task_s, model.window[1], is_erp=_is_erp(model)
    )
    if any(isinstance(value, Mapping) for value in changes.values()):
        raise BciexpError("a stream takes numbers. Searches belong in the experiment's `replay`")
    _warn_about_threshold(replay, stored, changes)
    return replay, replace(replay.rule(), gain=gain)


def _warn_about_threshold(replay: Replay, stored: dict[str, Any], changes: dict[str, Any]) -> None:
    """Warn if the model has no threshold, or if the user changes the timing that it suits."""
    cause = "this model has no threshold for this kind of stream"
    if replay.threshold == "auto" and replay.idle is None:
        _log.warning(
            f"{cause}, so it gives no command. Give it one, or fit it on continuous runs with a "
            "`replay` section"
        )
    elif replay.threshold == "auto":
        _log.warning(
            f"{cause}, so it gives a command whenever a class other than {replay.idle} leads. "
            "Give it one, or fit it with `replay`"
        )
    elif "threshold" in stored and "threshold" not in changes:
        given_timing = [key for key in ("every", *TIMING) if key in changes]
        if changed := [key for key in given_timing if changes[key] != stored[key]]:
            _log.warning(
                f"the threshold was chosen with another {joined(changed)}, so false commands may "
                "now be more frequent"
            )
