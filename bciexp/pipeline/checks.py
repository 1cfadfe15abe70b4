"""Refusing, before any work, a pipeline that no data or not this data could pass through."""

from sklearn.base import ClassifierMixin, is_classifier

from bciexp.errors import Problems, SettingError, under
from bciexp.paradigms.layout import trial_layout
from bciexp.paradigms.trials import Trials
from bciexp.pipeline.library import kinds_taken
from bciexp.pipeline.recipe import Recipe
from bciexp.pipeline.tree import Pipeline

_TO_FEATURES = {
    "signals": "Add steps such as welch, or covariance and tangent_space",
    "covariances": "Add csp or tangent_space",
    "band covariances": "Add fbcsp or log_map",
    "labels": "Remove the classifier, or join whole pipelines with `ensemble`",
}


def check_order(pipeline: Pipeline) -> None:
    """The order of its steps, and of those in the branches of its unions."""
    problems = Problems()
    for node in pipeline.nodes():
        with problems.under():
            _check_continuous(node)
            _check_rejections(node)
            if node is not pipeline:
                require_features(node, _declared_kind(node))
            _check_roles(node, is_branch=node is not pipeline)
    problems.raise_any()


def check_data(pipeline: Pipeline, trials: Trials) -> None:
    """Settings that do not suit these recordings. An ensemble's members have their own checks."""
    for branch in pipeline.branches if pipeline.join == "union" else ():
        try:
            check_data(branch, trials)
        except SettingError as error:
            # A band or a window is wrong where it is written.
            own = [(k,) for k in ("band", "window") if getattr(branch, k) != getattr(pipeline, k)]
            with under(*(branch.place if error.problems[0].place in own else ())):
                raise
        if len(layouts := branch.layouts(trials.layout)) > len(branch.steps):
            require_features(branch, layouts[-1].kind)
    if not pipeline.branches:
        trials.check_band(pipeline.band)
        trials.check_window(pipeline.window)
        trial_layout(trials.layout, pipeline.window)
    *earlier, layout = pipeline.layouts(trials.layout)
    before, after = pipeline.steps[: len(earlier)], pipeline.steps[len(earlier) :]
    if after and after[0].is_library and all(step.is_ours for step in before):
        with under(*after[0].place):
            after[0].require_kind(layout.kind, kinds_taken(after[0].source))


def require_features(branch: Pipeline, kind: str | None) -> None:
    """``kind`` is what the branch of a union gives, or None if that is unknown."""
    if kind not in (None, "features"):
        cause = f"this branch ends in {kind}, but a union joins features. {_TO_FEATURES[kind]}"
        raise SettingError(cause, *branch.place)


def _declared_kind(node: Pipeline) -> str | None:
    for step in reversed(node.steps):
        if not step.is_step:
            return None if hasattr(step.source, "transform") else "labels"
        if not step.is_ours:
            return None  # its layout_after may say otherwise than `gives`
        if step.source.gives:
            return str(step.source.gives)
    return "features" if node.branches else "signals"


def _check_continuous(node: Pipeline) -> None:
    for index, step in enumerate(node.steps[: node.n_continuous]):
        # A fixed mix of channels gives the same before the cut as after it.
        is_mix = step.scope == "trial" and step.is_step and step.source.mixes_channels
        if node.branches or (step.scope != "recording" and not is_mix):
            late = next(own for own in node.steps[index:] if own.scope == "recording")
            raise SettingError(
                f"{late.name} works on the continuous recording, so it must come before "
                f"{'the union' if node.branches else step.name}. Move it up",
                *late.place,
            )
        if "role" in step.facts:
            cause = f"{step.name} asks for the role, but a run may hold training and test trials"
            raise SettingError(f"{cause}. Give it the scope 'trial'", *step.place)


def _check_rejections(node: Pipeline) -> None:
    for step in node.measuring:
        if node.branches or node.steps.index(step) > node.n_label_free:
            first = "the union" if node.branches else node.steps[node.n_label_free].name
            cause = f"{step.name} decides which trials train, so it must come before {first}"
            raise SettingError(f"{cause}. Move it up", *step.place)


def _check_roles(node: Pipeline, *, is_branch: bool) -> None:
    if not is_branch and not node.steps:
        raise SettingError("the last step must be a classifier. Add one, such as lda", "steps")
    for step in node.steps:
        if is_branch or step is not node.steps[-1]:
            if not hasattr(step.source, "transform"):
                cause = f"{step.name} transforms nothing, so it can only be the last step"
                if not _classifies(step):
                    cause = f"{step.name} has no transform for new trials. Use another step"
                raise SettingError(cause, *step.place)
        elif not _classifies(step):
            cause = f"the last step must be a classifier, not {step.name}. Add one, such as lda"
            raise SettingError(cause, *step.place)


def _classifies(step: Recipe) -> bool:
    if step.is_library:  # regressors and clusterers predict too
        return isinstance(step.source, ClassifierMixin) or bool(is_classifier(step.source))
    # Until it is fitted, a StackingClassifier may hide its predict.
    predicts = hasattr(step.source, "predict") or hasattr(type(step.source), "predict")
    return step.scope == "fitted" and predicts
