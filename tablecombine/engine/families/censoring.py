"""A Poisson or binomial count that is known only to lie in an interval.

Probabilities are summed term by term on the log scale, so they stay accurate however far the mean is from the
interval, where a difference of two distribution functions would be zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tablecombine.engine.arrays import threads


class Within(NamedTuple):
    """log P(lower ≤ Y ≤ upper), and the mean and variance of Y given that."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def log_density(count: np.ndarray, mean: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    """log P(Y = count): Poisson, or binomial if there are trials."""
    from scipy.special import gammaln, xlog1py, xlogy

    if trials is None:
        return xlogy(count, mean) - mean - gammaln(count + 1)
    top, rest = trials + 1, trials - count + 1
    # With many trials the two log factorials would cancel, so their difference is taken from Stirling's series.
    stirling = count * (np.log(top) - 1 - 1 / (12 * top * rest)) - (rest - 0.5) * np.log1p(-count / top)
    ways = np.where(rest > 5_000, stirling, gammaln(top) - gammaln(rest)) - gammaln(count + 1)
    return ways + xlogy(count, mean / trials) + xlog1py(trials - count, -mean / trials)


def windows(
    bounds: np.ndarray, mean: np.ndarray, trials: np.ndarray | None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """For some rows at a time: log P(interval), the counts in it that matter, and their probabilities within it."""
    if not len(mean):
        return
    lower, upper = bounds.T
    if trials is not None:
        upper = np.maximum(lower, np.minimum(upper, np.floor(trials)))
    nearest = np.clip(np.floor(mean), lower, upper)
    reach = np.ceil(10 * np.sqrt(nearest) + 40)  # terms further from the mode are below rounding error
    first, last = np.maximum(lower, nearest - reach), np.minimum(upper, nearest + reach)
    width = int((last - first).max()) + 1
    for part in threads.pieces(len(mean), max(1, 1_000_000 // width)):
        counts = first[part, None] + np.arange(width)
        beyond = counts > last[part, None]
        counts = np.minimum(counts, last[part, None])
        terms = log_density(counts, mean[part, None], None if trials is None else trials[part, None])
        terms[beyond] = -np.inf
        top = terms.max(axis=1)
        shares = np.exp(terms - top[:, None])
        total = shares.sum(axis=1)
        yield part, top + np.log(total), counts, shares / total[:, None]


def within(bounds: np.ndarray, mean: np.ndarray, trials: np.ndarray | None) -> Within:
    """For each row of `bounds`, which is (lower, upper), inclusive."""
    results = np.empty((3, len(mean)))
    for part, log_probability, counts, shares in windows(bounds, mean, trials):
        centre = np.vecdot(shares, counts)
        results[:, part] = log_probability, centre, np.vecdot(shares, (counts - centre[:, None]) ** 2)
    return Within(*results)


def greatest_log_probability(bounds: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    """The maximum of log P(lower ≤ Y ≤ upper) over the mean, which is where E(Y | interval) equals the mean."""
    cases, inverse = np.unique(bounds if trials is None else np.c_[bounds, trials], axis=0, return_inverse=True)
    sizes = None if trials is None else cases[:, 2]
    certain = (cases[:, 0] == 0) | (cases[:, 1] >= (np.inf if sizes is None else np.floor(sizes)))
    greatest = np.zeros(len(cases))
    cases, sizes = cases[~certain, :2], None if sizes is None else sizes[~certain]
    low, high = cases.T
    for _ in range(40):
        middle = (low + high) / 2
        rising = within(cases, middle, sizes).mean > middle
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    greatest[~certain] = within(cases, (low + high) / 2, sizes).log_probability
    return greatest[inverse.ravel()]
