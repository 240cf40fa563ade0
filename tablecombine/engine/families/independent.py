"""What a table's counts say about its rows' means: independent counts, or counts with fixed totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.families import censoring

_TINY = 1e-150
_CHUNK = 65_536


class Curvature(NamedTuple):
    """Minus the second derivative in the means: diag(rows) + mix' · diag(mixed) · mix."""

    rows: np.ndarray
    mix: sparse.csr_array | None = None
    mixed: np.ndarray | None = None


def _log_ratio(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """count · log(count / mean), which is zero where the count is."""
    ratio = count / mean
    np.maximum(ratio, _TINY, out=ratio)
    np.log(ratio, out=ratio)
    ratio *= count
    return ratio


def _log_factorials(values: np.ndarray) -> float:
    """Σ log(values!)."""
    from math import lgamma

    if len(values) < 5_000:
        return sum(map(lgamma, (values + 1).tolist()))
    from scipy.special import gammaln

    whole = values.astype(np.intp)
    if whole.max() < len(values) and np.array_equal(whole, values):
        frequency = np.bincount(whole)
        return float(frequency @ gammaln(np.arange(len(frequency)) + 1))
    return float(gammaln(values + 1).sum())


@dataclass(frozen=True, eq=False)
class Independent:
    """Poisson counts, or binomial ones if there are trials. Where `count` is NaN, it lies within `bounds`."""

    count: np.ndarray
    trials: np.ndarray | None = None
    bounds: np.ndarray | None = None  # rows × 2. A published row has the interval in which it would have been hidden

    n_totals = 0

    @cached_property
    def hidden(self) -> np.ndarray:
        return np.zeros(0, dtype=np.intp) if self.bounds is None else np.flatnonzero(np.isnan(self.count))

    def take(self, rows: np.ndarray) -> Independent:
        trials, bounds = (None if part is None else part[rows] for part in (self.trials, self.bounds))
        return replace(self, count=self.count[rows], trials=trials, bounds=bounds)

    def _inside(self, mean: np.ndarray) -> np.ndarray:
        return np.clip(mean, _TINY, None if self.trials is None else self.trials * (1 - 1e-15))

    def _within(self, mean: np.ndarray) -> censoring.Within:
        assert self.bounds is not None
        trials = None if self.trials is None else self.trials[self.hidden]
        return censoring.within(self.bounds[self.hidden], mean[self.hidden], trials)

    @cached_property
    def _greatest(self) -> np.ndarray:
        assert self.bounds is not None
        trials = None if self.trials is None else self.trials[self.hidden]
        return censoring.greatest_log_probability(self.bounds[self.hidden], trials)

    def fitted(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def variance(self, mean: np.ndarray) -> np.ndarray:
        mean = self._inside(mean)
        return mean if self.trials is None else mean * (1 - mean / self.trials)

    def completed(self, mean: np.ndarray | None = None) -> np.ndarray:
        """The counts, with a hidden one at its expectation; or, with no means, in the middle of its interval."""
        if self.bounds is None or not len(self.hidden):
            return self.count
        count = self.count.copy()
        if mean is None:
            count[self.hidden] = self.bounds[self.hidden].mean(axis=1)
            return count if self.trials is None else np.minimum(count, self.trials)
        count[self.hidden] = self._within(self._inside(mean)).mean
        return count

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        """Each row's part of the deviance."""
        mean = self._inside(mean)
        half = _log_ratio(self.count, mean)
        if self.trials is None:
            half += mean
            half -= self.count
        else:
            half += _log_ratio(self.trials - self.count, self.trials - mean)
        if len(self.hidden):
            half[self.hidden] = self._greatest - self._within(mean).log_probability
        half *= 2
        return half

    @cached_property
    def _chunks(self) -> list[tuple[slice, Independent]]:
        """A long table in parts that fit the cache. Empty if it is short, or has hidden counts."""
        if len(self.count) < 4 * _CHUNK or self.bounds is not None:
            return []
        parts = threads.pieces(len(self.count), _CHUNK)
        return [(p, Independent(self.count[p], None if self.trials is None else self.trials[p])) for p in parts]

    def total_deviance(self, mean: np.ndarray) -> float:
        if self._chunks:
            return sum(threads.each(lambda chunk: chunk[1].total_deviance(mean[chunk[0]]), self._chunks))
        return float(self.deviance(mean).sum())

    def score(self, mean: np.ndarray) -> np.ndarray:
        """The derivative of the log-likelihood in each mean."""
        if self._chunks:
            out = np.empty(len(mean))
            threads.each(lambda chunk: np.copyto(out[chunk[0]], chunk[1].score(mean[chunk[0]])), self._chunks)
            return out
        mean = self._inside(mean)
        return (self.completed(mean) - mean) / (mean if self.trials is None else self.variance(mean))

    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        """Observed; or with the residuals left out, which is never negative."""
        variance = self.variance(mean)
        kept = np.ones(len(mean))
        if len(self.hidden):
            kept[self.hidden] = np.maximum(1 - self._within(self._inside(mean)).variance / variance[self.hidden], 0)
        if observed:
            kept += self.score(mean) * (1 if self.trials is None else 1 - 2 * mean / self.trials)
        return Curvature(kept / variance)

    def information_kept(self, mean: np.ndarray) -> np.ndarray:
        """The share of each row's information that is expected to survive suppression."""
        if self.bounds is None:
            return np.ones(len(mean))
        lost = censoring.within(self.bounds, self._inside(mean), self.trials)
        share = np.exp(lost.log_probability) * lost.variance / self.variance(mean)
        return np.clip(1 - np.nan_to_num(share), 0, 1)

    def saturated(self) -> float:
        """The log-likelihood, with its constants, when every row is fitted exactly."""
        shown = self.take(np.flatnonzero(~np.isnan(self.count))) if len(self.hidden) else self
        count, trials = shown.count, shown.trials
        if trials is None:
            value = _log_ratio(count, np.ones(1)).sum() - count.sum()
        else:
            value = (_log_ratio(count, trials) + _log_ratio(trials - count, trials)).sum()
            value += _log_factorials(trials) - _log_factorials(trials - count)
        return float(value - _log_factorials(count) + (self._greatest.sum() if len(self.hidden) else 0.0))

    def extremes(self) -> np.ndarray:
        """-1 where the likelihood is greatest at a mean of zero, +1 where at a probability of one, else 0."""
        lowest, highest = self.count.copy(), self.count.copy()
        if self.bounds is not None:
            lowest[self.hidden], highest[self.hidden] = self.bounds[self.hidden].T
        full = np.zeros(len(lowest), dtype=bool) if self.trials is None else highest >= self.trials
        return full.astype(int) - (lowest == 0)


@dataclass(frozen=True, eq=False)
class FixedTotals:
    """Product multinomial counts: the rows with the same `group` had their total fixed by the sampling."""

    count: np.ndarray
    group: np.ndarray

    trials = None

    @cached_property
    def n_totals(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    @cached_property
    def summing(self) -> sparse.csr_array:
        """Z."""
        rows = len(self.group)
        return sparse.csc_array((np.ones(rows), self.group, np.arange(rows + 1)), shape=(self.n_totals, rows)).tocsr()

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each row's group's total."""
        return np.bincount(self.group, values, self.n_totals)[self.group]

    def take(self, rows: np.ndarray) -> FixedTotals:
        return FixedTotals(self.count[rows], np.unique(self.group[rows], return_inverse=True)[1])

    def centring(self, mean: np.ndarray, among: np.ndarray | None = None) -> sparse.csr_array:
        """The derivative in the means of each row's log share of its group, or of the group's rows in `among`."""
        counted = np.ones(len(mean)) if among is None else among.astype(float)
        shares = sparse.diags_array(1 / self.totals(mean * counted)) @ self.summing.T @ self.summing
        return sparse.csr_array(sparse.diags_array(1 / mean) - shares @ sparse.diags_array(counted))

    def fitted(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(self.totals(self.count) * (mean / self.totals(mean)), _TINY)

    variance = fitted

    def completed(self, mean: np.ndarray | None = None) -> np.ndarray:
        return self.count

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        return Independent(self.count).deviance(self.fitted(mean))

    def total_deviance(self, mean: np.ndarray) -> float:
        return float(self.deviance(mean).sum())

    def score(self, mean: np.ndarray) -> np.ndarray:
        return (self.count - self.fitted(mean)) / mean

    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        count = self.count if observed else self.fitted(mean)
        total = self.summing @ mean
        return Curvature(count / mean / mean, self.summing, -(self.summing @ self.count) / total / total)

    def information_kept(self, mean: np.ndarray) -> np.ndarray:
        return np.ones(len(mean))

    def saturated(self) -> float:
        kernel = _log_ratio(self.count, self.totals(self.count)).sum()
        return float(kernel + _log_factorials(self.summing @ self.count) - _log_factorials(self.count))

    def extremes(self) -> np.ndarray:
        return -(self.count == 0).astype(int)


Likelihood = Independent | FixedTotals
