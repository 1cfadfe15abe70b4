"""The maths of the neuro-fuzzy classifier, and the optimiser that trains it.

It is a zero-order Sugeno classifier. Each *rule* speaks for one class, and *fires* by a Gaussian
of the features' distance from its centre. A rule is one row of parameters: its centres, the logs of
its widths, and the log of its weight.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array

_PROBE_LENGTH = 1e-5
_FIRST_DAMPING = 1e-6


def class_shares(rules: Array, owners: Array, features: Array) -> Array:
    """Compute each class's share of the weighted firings, (n_trials, n_classes).

    Parameters
    ----------
    rules : (n_rules, 2 * n_features + 1)
    owners : (n_rules, n_classes), 1 where the rule speaks for the class
    features : (n_trials, n_features)
    """
    firings, _, _ = _firings(rules, features)
    return np.asarray(firings @ owners)


def squared_error(
    rules: Array, owners: Array, features: Array, targets: Array
) -> tuple[float, Array]:
    """Compute the mean squared distance of the `class_shares` from targets, and its gradient.

    The ``targets`` (n_trials, n_classes) are one-hot. The gradient has the shape of ``rules``.
    """
    firings, offsets, widths = _firings(rules, features)
    errors = firings @ owners - targets
    by_firing = 2 * errors @ owners.T / len(features)
    by_log_firing = firings * (by_firing - (by_firing * firings).sum(axis=1, keepdims=True))
    by_centre = np.einsum("nr,nrf->rf", by_log_firing, offsets) / widths
    by_log_width = np.einsum("nr,nrf->rf", by_log_firing, offsets**2)
    by_log_weight = by_log_firing.sum(axis=0)
    gradient = np.column_stack([by_centre, by_log_width, by_log_weight])
    return float((errors**2).sum(axis=1).mean()), gradient


def _firings(rules: Array, features: Array) -> tuple[Array, Array, Array]:
    """Return each rule's share of the firing, the offsets from its centres, and its widths.

    They are (n_trials, n_rules), (n_trials, n_rules, n_features) and (n_rules, n_features).
    """
    centres, log_widths = np.hsplit(rules[:, :-1], 2)
    widths = np.exp(np.clip(log_widths, -30, 30))
    offsets = (features[:, None] - centres) / widths
    # A product of many Gaussians underflows, so it is a sum of logs.
    log_firings = rules[:, -1] - (offsets**2).sum(axis=-1) / 2
    return softmax(log_firings, axis=1), offsets, widths


def scaled_conjugate_gradient(
    objective: Callable[[Array], tuple[float, Array]], start: Array, iterations: int
) -> tuple[Array, list[float]]:
    """Minimise a function by Møller's (1993) scaled conjugate gradient, which needs no line search.

    A difference of gradients gives the curvature along the direction. A damping term grows or
    shrinks by how well the last quadratic model held.

    Parameters
    ----------
    objective : gives the value and the gradient (n_parameters,) at a point (n_parameters,)

    Returns
    -------
    The last point, and the value at the start and after each step that was taken.
    """
    point = start
    value, gradient = objective(point)
    values = [value]
    direction = -gradient
    damping = _FIRST_DAMPING
    curvature = None  # along the direction, once it is measured
    for _ in range(iterations):
        if gradient @ gradient < 1e-20:
            break
        if direction @ gradient >= 0:  # it leads uphill, so begin anew
            direction = -gradient
            curvature = None
        squared_length = direction @ direction
        slope = -direction @ gradient
        if curvature is None:
            probe = _PROBE_LENGTH / np.sqrt(squared_length)
            _, probed_gradient = objective(point + probe * direction)
            curvature = direction @ (probed_gradient - gradient) / probe
        if curvature + damping * squared_length <= 0:
            damping = -2 * curvature / squared_length
        damped = curvature + damping * squared_length

        new_point = point + slope / damped * direction
        new_value, new_gradient = objective(new_point)
        # The fall in the value, over the fall that the quadratic model predicted.
        trust = 2 * damped * (value - new_value) / slope**2 if np.isfinite(new_value) else -1
        if trust < 0.25:
            damping = min(damping + damped * (1 - max(trust, -1e3)) / squared_length, 1e50)
        elif trust >= 0.75:
            damping = max(damping / 4, 1e-15)
        if trust >= 0:
            is_restart = len(values) % len(point) == 0
            momentum = 0 if is_restart else new_gradient @ (new_gradient - gradient) / slope
            point = new_point
            value = new_value
            gradient = new_gradient
            direction = momentum * direction - gradient
            curvature = None
            values.append(value)
    return point, values
