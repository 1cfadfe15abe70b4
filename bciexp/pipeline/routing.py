"""What an estimator asks to know of its trials, through scikit-learn's metadata routing."""

from collections.abc import Mapping
from typing import Any

from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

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
    mapping = MethodMapping()
    for method in _METHODS:
        mapping.add(caller=method, callee=method)
    try:
        router = MetadataRouter(owner="bciexp").add(step=estimator, method_mapping=mapping)
    except (NotImplementedError, ValueError, TypeError, AttributeError):
        return {}  # it has no routing, or has settings that its fit will refuse
    requests = {}
    for method in _METHODS:
        offered = ("groups", *FACTS) if method == "fit" else FACTS
        if asked := sorted(router.consumes(method, offered)):
            routed = router.route_params(caller=method, params={name: name for name in asked})
            requests[method] = dict(routed["step"][method])
    return requests
