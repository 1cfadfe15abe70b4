"""Checks that reject an invalid pipeline before anything is fitted.

`check_order` needs no data. `check_data` runs once the recordings are read, and again whenever a
hyperparameter search tries a new band or window.

A pipeline is a tree, in which a *union* concatenates the features of parallel branches. An error's
``place`` is its location in the experiment file. These attributes of a step are used below:

- ``source``: its class or estimator.
- ``scope``: what it sees at once, such as a "recording", a "trial", or the training set ("fitted").
- ``is_step_class``: it subclasses `Step`, and so declares its kinds of input and output.
- ``is_library``: it is a third party's, such as sklearn.svm.SVC.
"""

from collections.abc import Iterable

from sklearn.base import ClassifierMixin, is_classifier

from bciexp.errors import Problems, SettingError, listing, under
from bciexp.paradigms.layout import trial_layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.library import estimators_in, full_name, kinds_taken
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline

# How to make a branch end in features, by the kind of data that it ends in.
_ADVICE_BY_KIND = {
    "signals": "Add steps such as welch, or covariance and tangent_space",
    "covariances": "Add csp or tangent_space",
    "band covariances": "Add fbcsp or log_map",
    "labels": "Remove the classifier, or join whole pipelines with `ensemble`",
}


def check_order(pipeline: Pipeline) -> None:
    """Refuse steps in an order that no data could pass through, in branches too."""
    problems = Problems()
    for node in pipeline.nodes():
        with problems.under():
            _check_continuous(node)
            _check_rejections(node)
            is_branch = node is not pipeline
            if is_branch:
                require_features(node, _declared_kind(node))
            _check_classifier(node, is_branch=is_branch)
    problems.raise_any()


def check_data(pipeline: Pipeline, trials: Trials) -> None:
    """Refuse settings that do not suit these recordings. Ensemble members need separate calls."""
    if pipeline.join == "union":
        for branch in pipeline.branches:
            _check_branch(branch, pipeline, trials)
    if not pipeline.branches:  # only a pipeline without branches reads the recordings itself
        trials.check_band(pipeline.band)
        trials.check_window(pipeline.window)
        trial_layout(trials.layout, pipeline.window)  # raises if the window is invalid
    for step in pipeline.steps:
        _require_class_names(step, trials.classes)
    layouts = pipeline.layouts(trials.layout)  # raises if a `Step` cannot take its input

    # `layouts` ends at the input of the first estimator that is not a `Step`. If that is a
    # library's, and only built-in steps precede it, check that it takes this kind of data.
    n_known_steps = len(layouts) - 1
    if n_known_steps < len(pipeline.steps):
        estimator = pipeline.steps[n_known_steps]
        if estimator.is_library and all(
            step.is_built_in for step in pipeline.steps[:n_known_steps]
        ):
            with under(*estimator.place):
                estimator.require_kind(layouts[-1].kind, kinds_taken(estimator.source))


def _require_class_names(step: Recipe, classes: tuple[str, ...]) -> None:
    """Refuse pyRiemann's setting ``classes`` with other labels than the names that it will get."""
    for estimator in [] if step.is_step_class else estimators_in(step.source):
        is_pyriemann = full_name(estimator).startswith("pyriemann.")
        labels = getattr(estimator, "classes", None) if is_pyriemann else None
        if isinstance(labels, Iterable) and (wrong := [x for x in labels if x not in classes]):
            raise SettingError(
                f"{type(estimator).__name__} has the class {listing(wrong)}, but gets the labels "
                f"as text: {listing(classes)}. Use those, as in classes: [{classes[-1]!r}]",
                *step.place,
            )


def _check_branch(branch: Pipeline, union: Pipeline, trials: Trials) -> None:
    try:
        check_data(branch, trials)
    except SettingError as error:
        # A wrong band or window is reported in the branch only if the branch has changed it.
        place = error.problems[0].place
        is_own_band = place == ("band",) and branch.band != union.band
        is_own_window = place == ("window",) and branch.window != union.window
        prefix = branch.place if is_own_band or is_own_window else ()
        with under(*prefix):  # which prepends to the error's location
            raise
    layouts = branch.layouts(trials.layout)
    if len(layouts) > len(branch.steps):  # every step has declared its output
        require_features(branch, layouts[-1].kind)


def require_features(branch: Pipeline, kind: str | None) -> None:
    """Refuse a union's branch whose output ``kind`` is not features. None means unknown."""
    if kind not in (None, "features"):
        cause = f"this branch ends in {kind}, but a union joins features. {_ADVICE_BY_KIND[kind]}"
        raise SettingError(cause, *branch.place)


def _declared_kind(node: Pipeline) -> str | None:
    """Return the kind of data that a node outputs, or None if only running it can tell."""
    for step in reversed(node.steps):
        if not step.is_step_class:
            return None if hasattr(step.source, "transform") else "labels"
        if not step.is_built_in:
            return None  # a user's step may override its declared output kind, `gives`
        if step.source.gives:  # None means that the step keeps the kind of its input
            return str(step.source.gives)
    return "features" if node.branches else "signals"


def _check_continuous(node: Pipeline) -> None:
    """Refuse a step on the continuous recording after one that needs cut trials."""
    # The first `n_continuous` steps run before epoching. They end with the last "recording" step.
    for index, step in enumerate(node.steps[: node.n_continuous]):
        # A fixed linear mix of channels gives the same result before and after epoching.
        is_mix = step.scope == "trial" and step.is_step_class and step.source.mixes_channels
        suits_continuous = step.scope == "recording" or is_mix
        if node.branches or not suits_continuous:  # a union's own steps get features
            misplaced = next(later for later in node.steps[index:] if later.scope == "recording")
            raise SettingError(
                f"{misplaced.name} works on the continuous recording, so it must come before "
                f"{'the union' if node.branches else step.name}. Move it up",
                *misplaced.place,
            )
        if "role" in step.facts:  # it asks to be told whether data is for training or testing
            cause = f"{step.name} asks for the role, but a run may hold training and test trials"
            raise SettingError(f"{cause}. Give it the scope 'trial'", *step.place)


def _check_rejections(node: Pipeline) -> None:
    """Refuse a trial-rejection step that comes after a fitted step or a union."""
    for step in node.rejection_chains:  # the steps that reject trials by their signals
        first_fitted = node.n_label_free
        if node.branches or node.steps.index(step) > first_fitted:
            obstacle = "the union" if node.branches else node.steps[first_fitted].name
            cause = f"{step.name} decides which trials train, so it must come before {obstacle}"
            raise SettingError(f"{cause}. Move it up", *step.place)


def _check_classifier(node: Pipeline, *, is_branch: bool) -> None:
    """Require that every step transforms, except that a whole pipeline ends in a classifier."""
    if not is_branch and not node.steps:
        raise SettingError("the last step must be a classifier. Add one, such as lda", "steps")
    for step in node.steps:
        must_classify = not is_branch and step is node.steps[-1]
        if must_classify and not _classifies(step):
            cause = f"the last step must be a classifier, not {step.name}. Add one, such as lda"
            raise SettingError(cause, *step.place)
        if not must_classify and not hasattr(step.source, "transform"):
            if _classifies(step):
                cause = f"{step.name} transforms nothing, so it can only be the last step"
            else:
                cause = f"{step.name} has no transform for new trials. Use another step"
            raise SettingError(cause, *step.place)


def _classifies(step: Recipe) -> bool:
    if step.is_library:  # having `predict` is not enough: regressors and clusterers have it too
        return isinstance(step.source, ClassifierMixin) or bool(is_classifier(step.source))
    # Check the class too: an unfitted StackingClassifier instance may hide its `predict`.
    predicts = hasattr(step.source, "predict") or hasattr(type(step.source), "predict")
    return step.scope == "fitted" and predicts
