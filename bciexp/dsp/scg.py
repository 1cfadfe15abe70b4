"""Møller's (1993) scaled conjugate gradient."""

from collections.abc import Callable

import numpy as np

from bciexp.dsp import Array

_PROBE, _FIRST_DAMPING = 1e-5, 1e-6


def scaled_conjugate_gradient(
    objective: Callable[[Array], tuple[float, Array]], start: Array, iterations: int
) -> tuple[Array, list[float]]:
    """Minimise a function that returns its value and gradient, with no line search.

    A difference of gradients gives the curvature along the direction, and a damping term grows or
    shrinks by how well the last quadratic model held.

    Points and gradients are (n_parameters,).

    Returns
    -------
    The last point, and the value at the start and after each step that was taken.
    """
    point, (value, gradient) = start, objective(start)
    direction, damping, curvature, values = -gradient, _FIRST_DAMPING, None, [value]
    for _ in range(iterations):
        if gradient @ gradient < 1e-20:
            break
        if direction @ gradient >= 0:
            direction, curvature = -gradient, None
        squared, slope = direction @ direction, -direction @ gradient
        if curvature is None:
            probe = _PROBE / np.sqrt(squared)
            curvature = direction @ (objective(point + probe * direction)[1] - gradient) / probe
        if curvature + damping * squared <= 0:
            damping = -2 * curvature / squared
        damped = curvature + damping * squared
        moved = point + slope / damped * direction
        new_value, new_gradient = objective(moved)
        trust = 2 * damped * (value - new_value) / slope**2 if np.isfinite(new_value) else -1
        if trust < 0.25:
            damping = min(damping + damped * (1 - max(trust, -1e3)) / squared, 1e50)
        elif trust >= 0.75:
            damping = max(damping / 4, 1e-15)
        if trust >= 0:
            restart = len(values) % len(point) == 0
            kept = 0 if restart else new_gradient @ (new_gradient - gradient) / slope
            point, value, gradient = moved, new_value, new_gradient
            direction, curvature = kept * direction - gradient, None
            values.append(value)
    return point, values
