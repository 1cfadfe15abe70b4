"""A zero-order Sugeno classifier with Gaussian memberships.

Its parameters are one row per rule: the centres, the log widths, and the log weight.
"""

import numpy as np
from scipy.special import softmax

from bciexp.dsp import Array


def class_shares(rules: Array, owners: Array, features: Array) -> Array:
    """Each class's weighted firings over those of all classes, ``(n_trials, n_classes)``.

    Parameters
    ----------
    rules : (n_rules, 2 n_features + 1)
    owners : (n_rules, n_classes), 1 where the rule speaks for the class
    """
    return np.asarray(_firings(rules, features)[0] @ owners)


def squared_error(
    rules: Array, owners: Array, features: Array, targets: Array
) -> tuple[float, Array]:
    """The mean squared distance of the shares from one-hot targets, and its gradient.

    ``rules``, ``owners`` and ``features`` (n_trials, n_features) are as in `class_shares`, and
    ``targets`` are (n_trials, n_classes). The gradient has the shape of ``rules``.
    """
    firings, offsets, widths = _firings(rules, features)
    errors = firings @ owners - targets
    pulls = 2 * errors @ owners.T / len(features)
    slopes = firings * (pulls - (pulls * firings).sum(axis=1, keepdims=True))
    gradient = np.column_stack(
        [
            np.einsum("nr,nrf->rf", slopes, offsets) / widths,
            np.einsum("nr,nrf->rf", slopes, offsets**2),
            slopes.sum(axis=0),
        ]
    )
    return float((errors**2).sum(axis=1).mean()), gradient


def _firings(rules: Array, features: Array) -> tuple[Array, Array, Array]:
    """A product of many memberships underflows, so it is normalised as a sum of logs."""
    centres, log_widths = np.hsplit(rules[:, :-1], 2)
    widths = np.exp(np.clip(log_widths, -30, 30))
    offsets = (features[:, None] - centres) / widths
    return softmax(rules[:, -1] - (offsets**2).sum(axis=-1) / 2, axis=1), offsets, widths
