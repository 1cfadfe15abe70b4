"""`PipelineClassifier`: a pipeline as a scikit-learn classifier on arrays of trials.

Its ``fit`` makes an experiment of the arrays, and fits a `Model` as `fit_model` does.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from bciexp.config.experiment_file import ExperimentFile, PathOrMapping
from bciexp.data.recording import MICROVOLTS, VoltageUnit
from bciexp.datasets.in_memory import from_arrays
from bciexp.dsp import Array
from bciexp.errors import BciexpError, DataError, unknown
from bciexp.experiment.fit import fit_split
from bciexp.experiment.launch import LaunchOptions, launched
from bciexp.findings import log_findings
from bciexp.registry import section_mapping

_ENTRY_NAME = "pipeline"
_KEPT_SECTIONS = ("format", "pipelines", "tuning", "seed", "metric")  # of an experiment file


@dataclass(eq=False, repr=False)
class PipelineClassifier(ClassifierMixin, BaseEstimator):
    """A pipeline as a scikit-learn classifier of raw trials (n_trials, n_channels, n_samples).

    It band-passes each trial on its own, where an experiment filters whole runs. So give it trials
    that start a second or two before the ``window``. A search in the pipeline runs inside ``fit``.

    Parameters
    ----------
    pipeline : a preset's name, an entry such as a list of steps, or a pipeline's name in
        ``experiment``
    sfreq, channels, tmin, unit : describe the trials, as in `from_arrays`
    experiment : a file or a mapping, whose pipelines, paradigm, tuning, metric and seed are used.
        Its recordings are not read.
    paradigm : as in an experiment; by default that of ``experiment``, or else motor_imagery
    band : the band in Hz, or None for trials that are filtered already; by default the paradigm's.
        A pipeline that has a band of its own keeps it.
    window : the seconds from the cue that are used; by default the paradigm's. For imagery that is
        from 0.5 s, after the response to the cue, to the trials' end.
    adapt : for a pipeline that adapts to a person. With False it adapts to the training trials
        alone, which must be one person's, and a trial's label depends on no other test trial. With
        True it adapts to the trials of each call too, as in an experiment. They must then be one
        person's, in the order of time and with the classes interleaved.
    settings : changes to its steps, such as ``{"csp.n_filters": 4}``. ``set_params`` adds to them,
        so that a grid can search ``csp__n_filters``.
    random_state : the seed; by default the experiment's, or else 0
    device, own : as in `run_experiment`

    Attributes
    ----------
    model_ : the fitted `Model`, whose labels are text
    classes_ : the labels, sorted, which is the order of the scores' columns
    """

    pipeline: Any = "csp_lda"
    _: KW_ONLY
    sfreq: float | None = None
    channels: Sequence[str] | None = None
    tmin: float = 0.0
    unit: VoltageUnit = "uV"
    experiment: PathOrMapping | None = None
    paradigm: Any = None
    band: Sequence[float] | Literal["paradigm"] | None = "paradigm"
    window: Sequence[float] | None = None
    adapt: bool = False
    settings: Mapping[str, Any] | None = None
    random_state: int | None = None
    device: str = "auto"
    own: Sequence[Any] = ()

    def fit(self, X: Array, y: Array, subjects: Any = 1, sessions: Any = 1) -> Self:
        """Fit on trials and their labels. ``subjects`` and ``sessions`` may have one id each."""
        if self.sfreq is None:
            raise BciexpError("PipelineClassifier needs the trials' sampling rate. Pass sfreq=...")
        X = self._microvolts(X)
        self.classes_, codes = np.unique(y, return_inverse=True)
        ids = {"subjects": subjects, "sessions": sessions}
        labels = self.classes_.astype(str)[codes]
        dataset = from_arrays(
            X, labels, sfreq=self.sfreq, channels=self.channels, tmin=self.tmin, **ids
        )
        is_one_person = len(dataset.subjects()) == 1
        evaluation = "within_subject" if is_one_person else "loso"  # what inner folds hold out
        experiment = self._sections() | {"dataset": dataset, "evaluation": evaluation}
        with launched(experiment, self._options(), "fit") as launch:
            [plan], [work] = launch.plans, launch.open_workloads()
            if plan.experiment.pipelines[0].adapts and not (self.adapt or is_one_person):
                raise BciexpError(
                    "this pipeline adapts to each person, and is trained on several. Pass "
                    "adapt=True, and give `predict` one person's trials at a time"
                )
            # scikit-learn may replace the labels by numbers, unseen by the user.
            unmirrored = [finding for finding in plan.findings if finding.kind == "unmirrored"]
            log_findings(replace(finding, level="warning") for finding in unmirrored)
            model, prediction = fit_split(plan, work)
        self._channels = list(dataset.read(dataset.runs(dataset.subjects()[0], ())[0]).channels)
        self._has_probabilities = prediction.has_probabilities
        self.model_ = model if self.adapt else model.calibrate(X, **self._description())
        return self

    def predict(self, X: Array) -> Array:
        """Return each trial's label: (n_trials,)."""
        names = self._ask_model("predict", X)
        position_of = {name: index for index, name in enumerate(self.classes_.astype(str))}
        return self.classes_[[position_of[name] for name in names]]

    @available_if(lambda self: getattr(self, "_has_probabilities", True))
    def predict_proba(self, X: Array) -> Array:
        """Return probabilities (n_trials, n_classes), if the pipeline gives any."""
        return self._scores(X)

    @available_if(lambda self: not getattr(self, "_has_probabilities", False))
    def decision_function(self, X: Array) -> Array:
        """Return decision values (n_trials, n_classes), or (n_trials,) for two classes."""
        scores = self._scores(X)
        return (scores[:, 1] - scores[:, 0]) / 2 if len(self.classes_) == 2 else scores

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with ``deep`` also each of `settings`, as ``STEP__NAME``."""
        settings = self.settings if deep and isinstance(self.settings, Mapping) else {}
        nested = {path.replace(".", "__"): value for path, value in settings.items()}
        return nested | dict(super().get_params(deep))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, or a step's setting as in ``csp__n_filters=4``."""
        names = self.get_params(deep=False)
        paths = [key for key in params if "__" in key and key.partition("__")[0] not in names]
        changes = {path.replace("__", "."): params.pop(path) for path in paths}
        super().set_params(**params)
        if changes:
            self.settings = {**(self.settings or {}), **changes}
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _sections(self) -> dict[str, Any]:
        """Return the experiment that is fitted, but for its dataset and evaluation."""
        sections: dict[str, Any] = {"pipelines": self.pipeline}
        paradigm: dict[str, Any] = {"name": "motor_imagery"}
        if self.experiment is not None:
            file = ExperimentFile.open(self.experiment, own=self.own)
            with file.locating():
                spec = file.experiments()[0].paradigm_spec  # with its dataset's defaults
            written = {str(key).casefold(): value for key, value in file.source.values.items()}
            sections = {key: written[key] for key in _KEPT_SECTIONS if key in written}
            paradigm = {"name": spec.name, **spec.settings}
            if set(paradigm["classes"]) != set(self.classes_.astype(str)):
                del paradigm["classes"]
        if isinstance(self.paradigm, Mapping):
            paradigm = section_mapping({"name": paradigm["name"], **self.paradigm}, "paradigm")
        elif self.paradigm is not None:
            paradigm = {"name": self.paradigm}
        paradigm["pairs"] = False
        if not (isinstance(self.band, str) and self.band == "paradigm"):
            paradigm["band"] = self.band
        if self.window is not None:
            paradigm["window"] = self.window
        if not isinstance(self.pipeline, str):
            sections["pipelines"] = {_ENTRY_NAME: self.pipeline}
        if self.random_state is not None:
            sections["seed"] = self.random_state
        return sections | {"paradigm": paradigm, "replay": False}

    def _options(self) -> LaunchOptions:
        name = self.pipeline if isinstance(self.pipeline, str) else _ENTRY_NAME
        overrides = [
            f"pipelines.{name}.{path}={json.dumps(value, default=_plain)}"
            for path, value in (self.settings or {}).items()
        ]
        return LaunchOptions(
            pipeline=name,
            overrides=overrides,
            own=self.own,
            device=self.device,
            jobs=1,
            cache=False,
        )

    def _microvolts(self, X: Array) -> Array:
        if self.unit not in MICROVOLTS:
            raise BciexpError(f"there is {unknown('unit', self.unit, MICROVOLTS)}")
        if hasattr(X, "get_channel_types") or np.ndim(X) != 3:
            raise DataError(
                "X must be an array of trials by channels by samples. Of MNE's Epochs, pass "
                'get_data(), and set unit="V"'
            )
        return np.asarray(X, float) * MICROVOLTS[self.unit]

    def _description(self) -> dict[str, Any]:
        return {"channels": self._channels, "sfreq": self.sfreq, "tmin": self.tmin}

    def _ask_model(self, method: str, X: Array) -> Array:
        check_is_fitted(self, "model_")
        ask = getattr(self.model_, method)
        return ask(self._microvolts(X), adapt=self.adapt, **self._description())

    def _scores(self, X: Array) -> Array:
        scores = self._ask_model("predict_scores", X)
        return scores[:, [self.model_.classes.index(name) for name in self.classes_.astype(str)]]


def _plain(value: Any) -> Any:
    """Make JSON of NumPy's values, which grids often hold. Other objects are refused as text."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)
