"""Counts that are known only to lie in an interval, because they were suppressed or rounded.

Probabilities are summed term by term on the log scale, so they stay accurate however far the mean is from the
interval, where a difference of two distribution functions would be zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.raking import ratio
from tablecombine.engine.families.base import Curvature, Likelihood, extremes_of
from tablecombine.engine.families.counts import Counts


class Within(NamedTuple):
    """log P(lower ≤ Y ≤ upper), and the mean and variance of Y given that."""

    log_probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def windows(
    law: Counts, bounds: np.ndarray, mean: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """For some rows at a time: log P(interval), the counts in it that matter, and their probabilities within it."""
    if not len(mean):
        return
    lower, upper = bounds.T
    if law.trials is not None:
        upper = np.maximum(lower, np.minimum(upper, np.floor(law.trials)))
    nearest = np.clip(np.floor(mean), lower, upper)
    reach = law.reach(nearest)
    first, last = np.maximum(lower, nearest - reach), np.minimum(upper, nearest + reach)
    for part in threads.pieces(len(mean), max(1, 200_000 // (int((last - first).max()) + 1))):
        counts = first[part, None] + np.arange(int((last[part] - first[part]).max()) + 1)
        beyond = counts > last[part, None]
        counts = np.minimum(counts, last[part, None])
        terms = law.take((part, None)).log_density(counts, mean[part, None])
        terms[beyond] = -np.inf
        top = terms.max(axis=1)
        shares = np.exp(terms - top[:, None])
        total = shares.sum(axis=1)
        yield part, top + np.log(total), counts, shares / total[:, None]


def within(law: Counts, bounds: np.ndarray, mean: np.ndarray) -> Within:
    """For each row of `bounds`, which is (lower, upper), inclusive."""
    results = np.empty((3, len(mean)))
    for part, log_probability, counts, shares in windows(law, bounds, mean):
        centre = counts[:, 0] + np.vecdot(shares, counts - counts[:, :1])
        results[:, part] = log_probability, centre, np.vecdot(shares, (counts - centre[:, None]) ** 2)
    return Within(*results)


def greatest_log_probability(law: Counts, bounds: np.ndarray) -> np.ndarray:
    """The maximum of log P(lower ≤ Y ≤ upper) over the mean, which is where E(Y | interval) equals the mean."""
    described = bounds if law.trials is None else np.c_[bounds, law.trials]
    _, first, inverse = np.unique(described, axis=0, return_index=True, return_inverse=True)
    law, bounds, greatest = law.take(first), bounds[first], np.zeros(len(first))
    most = np.inf if law.trials is None else np.floor(law.trials)
    (low, high), mean = bounds.T.copy(), bounds.mean(axis=1)
    active = np.flatnonzero((low > 0) & (high < most))  # the others can be certain
    for _ in range(60):  # Newton's method, within a bracket
        if not len(active):
            break
        own, now = law.take(active), mean[active]
        found, variance = within(own, bounds[active], now), own.variance(now)
        greatest[active], excess = found.log_probability, found.mean - now
        low[active], high[active] = np.where(excess > 0, now, low[active]), np.where(excess > 0, high[active], now)
        wanted = now + excess / np.maximum(1 - found.variance / variance, 1e-12)
        mean[active] = np.where((wanted > low[active]) & (wanted < high[active]), wanted, (low + high)[active] / 2)
        active = active[np.abs(excess * (mean[active] - now)) > 1e-15 * variance]
    return greatest[inverse.ravel()]


def rounding_interval(multiple: np.ndarray, unit: int) -> np.ndarray:
    """Rows × 2: the counts that round to this multiple of the unit, with halves rounded up."""
    lower = multiple * unit - unit // 2
    return np.c_[np.maximum(lower, 0), lower + unit - 1]


@dataclass(frozen=True, eq=False)
class Censored(Likelihood):
    """Where the law's count is NaN, it lies within `bounds`."""

    law: Counts
    bounds: np.ndarray = field()
    rounded: int = 0
    _seen: list[tuple[np.ndarray, Within]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("name", "count", "trials", "additive", "expected_errors"):
            object.__setattr__(self, name, getattr(self.law, name))

    @property
    def extra_parameters(self) -> dict[str, float]:
        return self.law.extra_parameters

    def with_parameters(self, **values: float) -> Self:
        return replace(self, law=self.law.with_parameters(**values))

    @cached_property
    def hidden(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.count))

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, law=self.law.take(rows), bounds=self.bounds[rows])

    def _of_hidden(self, mean: np.ndarray) -> Within:
        return within(self.law.take(self.hidden), self.bounds[self.hidden], mean[self.hidden])

    def _within(self, mean: np.ndarray) -> Within:
        """Of the hidden rows. The last one asked for is remembered."""
        mean = self.law.inside(mean)
        last = self._seen[0] if self._seen else None
        if last is None or not np.array_equal(last[0], mean):
            self._seen[:] = [last := (mean, self._of_hidden(mean))]
        return last[1]

    @cached_property
    def _greatest(self) -> np.ndarray:
        return greatest_log_probability(self.law.take(self.hidden), self.bounds[self.hidden])

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self.law.variance(mean)

    def completed(self, mean: np.ndarray | None = None) -> np.ndarray:
        count = self.count.copy()
        if mean is None:
            count[self.hidden] = self.bounds[self.hidden].mean(axis=1)
            return count if self.trials is None else np.minimum(count, self.trials)
        count[self.hidden] = self._within(mean).mean
        return count

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        values = self.law.deviance(mean)
        values[self.hidden] = 2 * (self._greatest - self._within(mean).log_probability)
        return values

    def saturated(self) -> float:
        return self.law.take(~np.isnan(self.count)).saturated() + float(self._greatest.sum())

    def log_likelihood(self, mean: np.ndarray) -> float:
        shown = ~np.isnan(self.count)
        return self.law.take(shown).log_likelihood(mean[shown]) + float(self._within(mean).log_probability.sum())

    def score(self, mean: np.ndarray) -> np.ndarray:
        return (self.completed(mean) - self.law.inside(mean)) / self.variance(mean)

    def _kept(self, mean: np.ndarray) -> np.ndarray:
        """The share of each row's information that did survive."""
        kept = np.ones(len(mean))
        kept[self.hidden] -= self._within(mean).variance / self.variance(mean)[self.hidden]
        return kept

    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        kept = self._kept(mean)
        kept = kept + self.score(mean) * self.law.variance_slope(mean) if observed else np.maximum(kept, 0)
        return Curvature(kept / self.variance(mean))

    def information_kept(self, mean: np.ndarray) -> np.ndarray:
        mean, variance = self.law.inside(mean), self.variance(mean)

        def lost(rows: np.ndarray | slice, bounds: np.ndarray) -> np.ndarray:
            found = within(self.law.take(rows), bounds, mean[rows])
            return np.nan_to_num(np.exp(found.log_probability) * found.variance / variance[rows])

        if self.rounded <= 1:
            return np.clip(1 - lost(slice(None), self.bounds), 0, 1)
        # Sheppard's correction holds where a count spreads over several intervals. Elsewhere a few are summed.
        kept, narrow = variance / (variance + (self.rounded**2 - 1) / 12), variance < self.rounded**2 / 2
        kept[narrow] = 1.0
        for away in range(-3, 4):
            multiple = np.round(mean / self.rounded) + away
            possible = multiple * self.rounded - self.rounded // 2 <= (np.inf if self.trials is None else self.trials)
            rows = np.flatnonzero(narrow & (multiple >= 0) & possible)
            kept[rows] -= lost(rows, rounding_interval(multiple[rows], self.rounded))
        return np.clip(kept, 0, 1)

    def bends(self, mean: np.ndarray, degrees: range) -> np.ndarray:
        """Rows whose hidden sum is known have no such function, and get zeros. Rounding is all in the last degree."""
        trials, variance = self.trials, self.variance(mean)
        mean = np.clip(mean, variance, None if trials is None else trials * (1 - 1e-15))
        per_trial = np.zeros(len(mean)) if trials is None else 1 / trials
        bends = np.zeros((len(degrees), len(mean)))
        found = () if self.rounded > 1 else windows(self.law, self.bounds, mean)
        for part, log_probability, counts, shares in found:
            mu, var, each = mean[part, None], variance[part, None], per_trial[part, None]
            # g(y) − y, weighted by its probability, times each orthonormal Charlier or Krawtchouk polynomial in turn.
            weighted = np.exp(log_probability)[:, None] * shares * (np.vecdot(shares, counts)[:, None] - counts)
            before, now, step = np.zeros_like(weighted), weighted / np.sqrt(var), np.zeros_like(var)
            for k in range(degrees[-2]):
                raised = (counts - mu - k * (1 - 2 * mu * each)) * now - step * before
                step = np.sqrt((k + 1) * var * np.maximum(1 - k * each, 0))
                before, now = now, ratio(raised, np.broadcast_to(step, raised.shape))
                if k:
                    bends[k - 1, part] = now.sum(axis=1)
        kept = Censored.information_kept(self, mean)
        rest, bends = kept * (1 - kept), np.nan_to_num(bends)
        bends *= np.sqrt(np.minimum(ratio(rest, (bends**2).sum(axis=0)), 1))  # rounding, where the mean is extreme
        bends[-1] = np.sqrt(np.maximum(rest - (bends**2).sum(axis=0), 0))
        return bends if self.pool is None else bends * (self.pool < 0)

    def extremes(self) -> np.ndarray:
        lowest, highest = np.where(np.isnan(self.count), self.bounds.T, self.count)
        return extremes_of(lowest, highest, self.trials)

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return self.law.sample(random, mean)

    def observing(self, count: np.ndarray) -> Censored:
        bounds = self.bounds
        if self.rounded > 1:
            bounds = rounding_interval((count + self.rounded // 2) // self.rounded, self.rounded)
        shown = np.where((bounds[:, 0] <= count) & (count <= bounds[:, 1]), np.nan, count)
        return Censored(self.law.observing(shown), bounds, self.rounded)
