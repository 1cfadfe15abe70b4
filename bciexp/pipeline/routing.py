"""Which metadata an estimator asks for, through scikit-learn's metadata routing.

An estimator may request the per-trial metadata in `FACTS`, such as the subject, and ``groups`` in
``fit``. Its requests are read once, when the pipeline is built.
"""

from collections.abc import Mapping
from inspect import getfullargspec, unwrap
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
"""Maps a method's name to its requests, each as {argument name: metadata name}."""

_METHODS = ("fit", "transform", "predict", "predict_proba", "decision_function")


def requests_of(estimator: Any) -> Requests:
    """Return the requests of an estimator, with those of the estimators and splitters inside it.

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
            return _routed_requests(estimator)
    except Exception as error:  # some estimators have no routing, and raise various errors
        # That matters only if the estimator, or one of its parameters, wants metadata.
        parameters = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
        if any(has_own_requests(item) or _needs_groups(item) for item in [estimator, *parameters]):
            cause = f"asks for metadata that scikit-learn cannot route ({cause_of(error)})"
            raise SettingError(f"{cause}. Use estimators that support routing") from None
        return {}


def fit_takes_groups(cls: type) -> bool:
    """Tell whether ``fit`` has the argument ``groups``, or ``**kwargs`` and a base that has it."""
    for base in cls.__mro__:
        if "fit" in vars(base):
            arguments = getfullargspec(unwrap(vars(base)["fit"]))
            if "groups" in arguments.args + arguments.kwonlyargs:
                return True
            if not arguments.varkw:
                break
    return False


def has_own_requests(estimator: Any) -> bool:
    """Tell whether a method such as ``set_fit_request`` has been called on an estimator."""
    # scikit-learn has no public way to tell a request that was set from a default.
    return hasattr(estimator, "_metadata_request")


def unmet_requests(estimator: Any) -> list[str]:
    """Describe each request for metadata that bciexp does not have, as in ``'subjects' in fit``.

    The estimators inside this one are searched too.
    """
    unmet = []
    estimators = [] if isinstance(estimator, type) else estimators_in(estimator)
    for inner in filter(has_own_requests, estimators):
        for method in _METHODS:
            requests = getattr(getattr(inner._metadata_request, method, None), "requests", {})
            # A request is True (same name), an alias, or False, None or WARN (not requested).
            # Sample weights are optional, so a request for them need not be met.
            acceptable = (False, None, WARN, "sample_weight", *_offered_to(method))
            for argument, request in requests.items():
                name = argument if request is True else request
                if name not in acceptable:
                    unmet.append(f"{name!r} in {method}")
    return unmet


def _offered_to(method: str) -> tuple[str, ...]:
    """Name the metadata that bciexp can pass to a method."""
    return ("groups", *FACTS) if method == "fit" else FACTS


def _needs_groups(setting: Any) -> bool:
    is_splitter = hasattr(setting, "get_n_splits")
    return is_splitter and bool(get_routing_for_object(setting).consumes("split", ["groups"]))


def _stacks_by_groups(estimator: Any) -> bool:
    is_stack = full_name(estimator).endswith(".StackingClassifier")
    return is_stack and _needs_groups(getattr(estimator, "cv", None))


def _routed_requests(estimator: Any) -> Requests:
    """Find which argument of each method receives which metadata.

    Each metadata name is routed as its own dummy value, so the result is {argument: name}.
    """
    mapping = MethodMapping()
    for method in _METHODS:
        mapping.add(caller=method, callee=method)
    router = MetadataRouter(owner="bciexp").add(step=estimator, method_mapping=mapping)
    requests = {}
    for method in _METHODS:
        if requested := sorted(router.consumes(method, _offered_to(method))):
            routed = router.route_params(caller=method, params={name: name for name in requested})
            requests[method] = dict(routed["step"][method])
    return requests
