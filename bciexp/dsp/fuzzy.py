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

# For `scaled_conjugate_gradient` (Møller, 1993).
_PROBE_LENGTH = 1e-5  # σ: the length of the finite difference that measures the curvature
_FIRST_DAMPING = 1e-6  # λ: added to the curvature, which shortens the step
_MIN_DAMPING = 1e-15
_MAX_DAMPING = 1e50
_CONVERGED_BELOW = 1e-20  # the squared norm of the gradient
# *Trust* is the objective's actual decrease in a step, divided by the predicted decrease.
_POOR_TRUST = 0.25  # below this, the damping rises
_GOOD_TRUST = 0.75  # from this on, the damping falls
_MIN_TRUST = -1e3  # limits how far one bad step raises the damping


def class_shares(rules: Array, rule_classes: Array, features: Array) -> Array:
    """Sum the normalised firings of each class's rules, into (n_trials, n_classes).

    ``rules`` are (n_rules, 2 n_features + 1), their one-hot ``rule_classes`` (n_rules, n_classes),
    and ``features`` (n_trials, n_features).
    """
    firings, _, _ = _firings(rules, features)
    return np.asarray(firings @ rule_classes)


def squared_error(
    rules: Array, rule_classes: Array, features: Array, targets: Array
) -> tuple[float, Array]:
    """Compute the mean squared distance of the `class_shares` from targets, and its gradient.

    The ``targets`` (n_trials, n_classes) are one-hot. The gradient has the shape of ``rules``.
    """
    firings, offsets, widths = _firings(rules, features)
    errors = firings @ rule_classes - targets
    # Backpropagation: ``d_x`` is the derivative of the loss with respect to ``x``.
    d_firing = 2 * errors @ rule_classes.T / len(features)
    # Through the softmax p: d_log_i = p_i (d_i - sum_j d_j p_j).
    d_log_firing = firings * (d_firing - (d_firing * firings).sum(axis=1, keepdims=True))
    # log firing = log weight - sum(offset²) / 2, where offset = (feature - centre) / width.
    d_centre = np.einsum("nr,nrf->rf", d_log_firing, offsets) / widths
    d_log_width = np.einsum("nr,nrf->rf", d_log_firing, offsets**2)
    d_log_weight = d_log_firing.sum(axis=0)
    gradient = np.column_stack([d_centre, d_log_width, d_log_weight])
    return float((errors**2).sum(axis=1).mean()), gradient


def _firings(rules: Array, features: Array) -> tuple[Array, Array, Array]:
    """Return the normalised firings, the offsets (feature - centre) / width, and the widths.

    They are (n_trials, n_rules), (n_trials, n_rules, n_features) and (n_rules, n_features).
    """
    centres, log_widths = np.hsplit(rules[:, :-1], 2)
    widths = np.exp(np.clip(log_widths, -_MAX_LOG_WIDTH, _MAX_LOG_WIDTH))
    offsets = (features[:, None] - centres) / widths
    # A product of many Gaussians would underflow, so their logs are summed.
    log_weights = rules[:, -1]
    log_firings = log_weights - (offsets**2).sum(axis=-1) / 2
    return softmax(log_firings, axis=1), offsets, widths


def scaled_conjugate_gradient(
    objective: Callable[[Array], tuple[float, Array]], start: Array, iterations: int
) -> tuple[Array, list[float]]:
    """Minimise a function by Møller's (1993) scaled conjugate gradient, which needs no line search.

    A difference of gradients gives the curvature along the search direction. A damping term grows
    or shrinks according to how well the quadratic model predicted the last step.

    ``objective`` gives the value and the gradient (n_parameters,) at a point (n_parameters,). The
    result is the last point, and the value at the start and after each step that was taken.
    """
    point = start
    value, gradient = objective(point)
    values = [value]
    direction = -gradient
    damping = _FIRST_DAMPING
    curvature = None  # along the direction; None until measured, and reused after a rejected step
    for _ in range(iterations):
        if gradient @ gradient < _CONVERGED_BELOW:
            break
        if direction @ gradient >= 0:  # not a descent direction, so restart
            direction = -gradient
            curvature = None
        squared_length = direction @ direction
        descent_rate = -direction @ gradient
        if curvature is None:
            probe = _PROBE_LENGTH / np.sqrt(squared_length)
            _, probed_gradient = objective(point + probe * direction)
            curvature = direction @ (probed_gradient - gradient) / probe
        if curvature + damping * squared_length <= 0:  # the damped curvature must be positive
            damping = -2 * curvature / squared_length
        damped_curvature = curvature + damping * squared_length

        # Step to the minimum of the quadratic model, which predicts a decrease of descent_rate² /
        # (2 damped_curvature). A non-finite value counts as a failed step.
        new_point = point + descent_rate / damped_curvature * direction
        new_value, new_gradient = objective(new_point)
        trust = -1.0
        if np.isfinite(new_value):
            trust = 2 * damped_curvature * (value - new_value) / descent_rate**2
        # Møller's rules for adapting the damping.
        if trust < _POOR_TRUST:
            increase = damped_curvature * (1 - max(trust, _MIN_TRUST)) / squared_length
            damping = min(damping + increase, _MAX_DAMPING)
        elif trust >= _GOOD_TRUST:
            damping = max(damping / 4, _MIN_DAMPING)
        if trust >= 0:  # the value did not rise, so the step is accepted
            is_restart = len(values) % len(point) == 0  # every n_parameters steps
            # The share of the old direction in the next one (Møller's β).
            beta = 0 if is_restart else new_gradient @ (new_gradient - gradient) / descent_rate
            point = new_point
            value = new_value
            gradient = new_gradient
            direction = beta * direction - gradient
            curvature = None
            values.append(value)
    return point, values
