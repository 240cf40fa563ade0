"""Limits of a count from its mean, its variance and its bounds."""

from __future__ import annotations

import numpy as np


def count_limits(
    mean: np.ndarray, se: np.ndarray, least: np.ndarray, most: np.ndarray, multiplier: float, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson and Hilferty's quantiles, with the skewness of a beta-binomial count between the bounds.

    Without an upper bound that is a negative binomial's. Limits of a `whole` count are rounded, and hold its ends.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        below, above = np.maximum(mean - least, 1e-12), np.maximum(np.minimum(most - mean, 1e15), 1e-12)
        span = below + above
        excess = np.maximum(se**2 * span / (below * above), 0.5)
        skew = (
            (above - below) / span * (2 * excess - 1) / se / (1 + np.maximum(excess - 1, 0) / np.maximum(span - 1, 1))
        )
        sixth = np.clip(np.where(se > 0, skew, 0.0), -5, 5) / 6
    ends = []
    for normal in (-multiplier, multiplier):
        shift = normal - sixth
        end = mean + se * (shift + sixth * shift**2 + sixth**2 * shift**3 / 3)
        ends.append(np.where(se > 0, np.clip(np.round(end) if whole else end, least, most), mean + 0 * se))
    return np.minimum(ends[0], mean), np.maximum(ends[1], mean)
