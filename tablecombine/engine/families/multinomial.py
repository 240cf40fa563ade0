"""Counts whose totals were fixed by the sampling."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.families.base import TINY, Curvature, Likelihood, log_factorials, log_ratio
from tablecombine.engine.families.poisson import Poisson


def summing_by(group: np.ndarray) -> sparse.csr_array:
    """Z, which adds up the rows of each group."""
    shape = (int(group.max(initial=-1)) + 1, len(group))
    return sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), shape=shape).tocsr()


@dataclass(frozen=True, eq=False)
class Multinomial(Likelihood):
    """Product multinomial counts: the rows with the same `group` had their total fixed by the sampling."""

    count: np.ndarray
    group: np.ndarray = field()

    name = "multinomial"

    @cached_property
    def n_totals(self) -> int:
        return int(self.group.max(initial=-1)) + 1

    @cached_property
    def summing(self) -> sparse.csr_array:
        return summing_by(self.group)

    @cached_property
    def _pairs(self) -> sparse.coo_array:
        """The pairs of rows that are in one group, by the first of them."""
        return sparse.csr_array(self.summing.T @ self.summing).tocoo()

    def take(self, rows: np.ndarray) -> Multinomial:
        return Multinomial(self.count[rows], np.unique(self.group[rows], return_inverse=True)[1])

    def observable(self, mean: np.ndarray, among: np.ndarray | None = None) -> sparse.csr_array:
        counted, (row, column) = np.ones(len(mean), dtype=bool) if among is None else among, self._pairs.coords
        values = np.where(counted[column], -1 / self.totals(mean * counted)[row], 0.0)
        values[row == column] += 1 / mean
        kept = values != 0
        starts = np.searchsorted(row[kept], np.arange(len(mean) + 1))
        return sparse.csr_array((values[kept], column[kept], starts), shape=(len(mean),) * 2)

    def shares(self, values: np.ndarray) -> np.ndarray:
        return values / self.totals(values)

    def score_loadings(self, mean: np.ndarray) -> sparse.csr_array:
        return self.observable(mean)

    def fitted(self, mean: np.ndarray) -> np.ndarray:
        return np.maximum(self.totals(self.count) * self.shares(mean), TINY)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self.fitted(mean)

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        return Poisson(self.count).deviance(self.fitted(mean))

    def score(self, mean: np.ndarray) -> np.ndarray:
        return (self.count - self.fitted(mean)) / mean

    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        count = self.count if observed else self.fitted(mean)
        total = self.summing @ mean
        return Curvature(count / mean / mean, self.summing, -(self.summing @ self.count) / total / total)

    def saturated(self) -> float:
        kernel = log_ratio(self.count, self.totals(self.count)).sum()
        return float(kernel + log_factorials(self.summing @ self.count) - log_factorials(self.count))

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Each group's first row, then its second out of what is left, and so on."""
        order = np.argsort(self.group, kind="stable")
        place = np.arange(len(order)) - np.searchsorted(self.group[order], self.group[order])
        left, weight = np.round(self.summing @ self.count).astype(np.int64), self.summing @ mean
        count, sizes = np.zeros(len(mean)), np.bincount(self.group)
        for i in range(sizes.max(initial=0)):
            rows = order[place == i]
            own = self.group[rows]
            chance = np.where(sizes[own] == i + 1, 1.0, mean[rows] / np.maximum(weight[own], mean[rows] + TINY))
            count[rows] = drawn = random.binomial(left[own], chance)
            left[own] -= drawn
            weight[own] -= mean[rows]
        return count

    def observing(self, count: np.ndarray) -> Multinomial:
        return replace(self, count=count)
