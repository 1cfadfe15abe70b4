"""What an estimator asks to know of its trials, through scikit-learn's metadata routing."""

from collections.abc import Mapping
from typing import Any

from sklearn import config_context
from sklearn.utils.metadata_routing import (
    WARN,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)

from bciexp.errors import SettingError, cause_of
from bciexp.pipeline.library import estimators_in, full_name
from bciexp.pipeline.rows import FACTS

Requests = Mapping[str, Mapping[str, str]]
"""For each method that asks for something, the fact that each of its arguments gets."""

_METHODS = ("fit", "transform", "predict", "predict_proba", "decision_function")


def requests_of(estimator: Any) -> Requests:
    """Its own requests, and those of the estimators and splitters inside it.

    >>> from sklearn.model_selection import GridSearchCV, GroupKFold
    >>> from sklearn.svm import SVC
    >>> requests_of(GridSearchCV(SVC(), {}, cv=GroupKFold())), requests_of(SVC())
    ({'fit': {'groups': 'groups'}}, {})
    """
    if any(map(_stacks_by_groups, estimators_in(estimator))):
        raise SettingError(
            "scikit-learn's StackingClassifier gives its splitter no groups. Write an ensemble "
            "with 'by: stack', whose inner folds keep whole what the evaluation does"
        )
    try:
        with config_context(enable_metadata_routing=True):
            return _routed(estimator)
    except Exception as error:  # some estimators have no routing, and say so in their own ways
        inside = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
        if any(has_own_requests(own) or _needs_groups(own) for own in [estimator, *inside]):
            cause = f"asks for metadata that scikit-learn cannot route ({cause_of(error)})"
            raise SettingError(f"{cause}. Use estimators that support routing") from None
        return {}


def has_own_requests(estimator: Any) -> bool:
    """Whether a method such as ``set_fit_request`` has been called on it."""
    return hasattr(estimator, "_metadata_request")


def unmet_requests(estimator: Any) -> list[str]:
    """What it, or an estimator inside it, asks for in vain, as in ``subjects in fit``."""
    found = []
    estimators = [] if isinstance(estimator, type) else estimators_in(estimator)
    for own in filter(has_own_requests, estimators):
        for method in _METHODS:
            requests = getattr(getattr(own._metadata_request, method, None), "requests", {})
            names = (name if alias is True else alias for name, alias in requests.items())
            known = (False, None, WARN, "sample_weight", *_offered(method))
            found += [f"{name!r} in {method}" for name in names if name not in known]
    return found


def _offered(method: str) -> tuple[str, ...]:
    return ("groups", *FACTS) if method == "fit" else FACTS


def _needs_groups(setting: Any) -> bool:
    is_splitter = hasattr(setting, "get_n_splits")
    return is_splitter and bool(get_routing_for_object(setting).consumes("split", ["groups"]))


def _stacks_by_groups(estimator: Any) -> bool:
    is_stack = full_name(estimator).endswith(".StackingClassifier")
    return is_stack and _needs_groups(getattr(estimator, "cv", None))


def _routed(estimator: Any) -> Requests:
    mapping = MethodMapping()
    for method in _METHODS:
        mapping.add(caller=method, callee=method)
    router = MetadataRouter(owner="bciexp").add(step=estimator, method_mapping=mapping)
    requests = {}
    for method in _METHODS:
        if asked := sorted(router.consumes(method, _offered(method))):
            routed = router.route_params(caller=method, params={name: name for name in asked})
            requests[method] = dict(routed["step"][method])
    return requests
