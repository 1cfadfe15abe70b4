"""The maths of the neuro-fuzzy classifier, and the optimiser that trains it.

It is a zero-order Sugeno classifier. Each *rule* belongs to one class. Its *firing* strength is a
Gaussian of the features' distance from its centre. A rule is stored as one row: a centre for each
feature, a log width for each feature, and the log of the rule's weight.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array

_MAX_LOG_WIDTH = 30  # keeps the widths finite and nonzero

# For the scaled conjugate gradient. Møller calls the first two σ and λ.
_PROBE_LENGTH = 1e-5
_FIRST_DAMPING = 1e-6
_MIN_DAMPING = 1e-15
_MAX_DAMPING = 1e50
_CONVERGED_BELOW = 1e-20  # the squared norm of the gradient
# *Trust* is a step's actual decrease of the value, over the decrease that was predicted.
_POOR_TRUST = 0.25  # below this, the damping rises
_GOOD_TRUST = 0.75  # from this on, the damping falls
_MIN_TRUST = -1e3  # limits how far one bad step raises the damping


def class_shares(rules: Array, owners: Array, features: Array) -> Array:
    """Compute each class's share of the weighted firings, (n_trials, n_classes).

    Parameters
    ----------
    rules : (n_rules, 2 * n_features + 1)
    owners : (n_rules, n_classes), the one-hot class of each rule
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
    # Backpropagation: ``d_x`` is the derivative of the loss with respect to ``x``.
    d_firing = 2 * errors @ owners.T / len(features)
    d_log_firing = firings * (d_firing - (d_firing * firings).sum(axis=1, keepdims=True))
    d_centre = np.einsum("nr,nrf->rf", d_log_firing, offsets) / widths
    d_log_width = np.einsum("nr,nrf->rf", d_log_firing, offsets**2)
    d_log_weight = d_log_firing.sum(axis=0)
    gradient = np.column_stack([d_centre, d_log_width, d_log_weight])
    return float((errors**2).sum(axis=1).mean()), gradient


def _firings(rules: Array, features: Array) -> tuple[Array, Array, Array]:
    """Return the normalised firings, the offsets from the centres in widths, and the widths.

    They are (n_trials, n_rules), (n_trials, n_rules, n_features) and (n_rules, n_features).
    """
    centres, log_widths = np.hsplit(rules[:, :-1], 2)
    widths = np.exp(np.clip(log_widths, -_MAX_LOG_WIDTH, _MAX_LOG_WIDTH))
    offsets = (features[:, None] - centres) / widths
    # A product of many Gaussians would underflow, so their logs are summed.
    log_firings = rules[:, -1] - (offsets**2).sum(axis=-1) / 2
    return softmax(log_firings, axis=1), offsets, widths


def scaled_conjugate_gradient(
    objective: Callable[[Array], tuple[float, Array]], start: Array, iterations: int
) -> tuple[Array, list[float]]:
    """Minimise a function by Møller's (1993) scaled conjugate gradient, which needs no line search.

    A difference of gradients gives the curvature along the search direction. A damping term grows
    or shrinks according to how well the quadratic model predicted the last step.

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
        if gradient @ gradient < _CONVERGED_BELOW:
            break
        if direction @ gradient >= 0:  # not a descent direction, so restart
            direction = -gradient
            curvature = None
        squared_length = direction @ direction
        slope = -direction @ gradient
        if curvature is None:
            probe = _PROBE_LENGTH / np.sqrt(squared_length)
            _, probed_gradient = objective(point + probe * direction)
            curvature = direction @ (probed_gradient - gradient) / probe
        if curvature + damping * squared_length <= 0:  # the damped curvature must be positive
            damping = -2 * curvature / squared_length
        damped = curvature + damping * squared_length

        new_point = point + slope / damped * direction
        new_value, new_gradient = objective(new_point)
        trust = 2 * damped * (value - new_value) / slope**2 if np.isfinite(new_value) else -1
        if trust < _POOR_TRUST:
            increase = damped * (1 - max(trust, _MIN_TRUST)) / squared_length
            damping = min(damping + increase, _MAX_DAMPING)
        elif trust >= _GOOD_TRUST:
            damping = max(damping / 4, _MIN_DAMPING)
        if trust >= 0:  # the value did not rise, so the step is accepted
            is_restart = len(values) % len(point) == 0  # every n_parameters steps
            momentum = 0 if is_restart else new_gradient @ (new_gradient - gradient) / slope
            point = new_point
            value = new_value
            gradient = new_gradient
            direction = momentum * direction - gradient
            curvature = None
            values.append(value)
    return point, values
