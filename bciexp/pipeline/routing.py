"""What an estimator asks to know of its trials, through scikit-learn's metadata routing."""

from collections.abc import Mapping
from typing import Any

from sklearn import config_context
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from bciexp.errors import SettingError, cause_of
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
    try:
        with config_context(enable_metadata_routing=True):
            return _routed(estimator)
    except Exception as error:  # some estimators have no routing, and say so in their own ways
        inside = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
        if any(map(has_own_requests, [estimator, *inside])):
            cause = f"asks for metadata that scikit-learn cannot route ({cause_of(error)})"
            raise SettingError(f"{cause}. Use estimators that support routing") from None
        return {}


def has_own_requests(estimator: Any) -> bool:
    """Whether a method such as ``set_fit_request`` has been called on it."""
    return hasattr(estimator, "_metadata_request")


def _routed(estimator: Any) -> Requests:
    mapping = MethodMapping()
    for method in _METHODS:
        mapping.add(caller=method, callee=method)
    router = MetadataRouter(owner="bciexp").add(step=estimator, method_mapping=mapping)
    requests = {}
    for method in _METHODS:
        offered = ("groups", *FACTS) if method == "fit" else FACTS
        if asked := sorted(router.consumes(method, offered)):
            routed = router.route_params(caller=method, params={name: name for name in asked})
            requests[method] = dict(routed["step"][method])
    return requests
