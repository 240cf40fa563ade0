"""Poisson counts."""

from __future__ import annotations

import numpy as np

from tablecombine.engine.families.base import log_factorials, log_ratio, tallied
from tablecombine.engine.families.counts import Counts


class Poisson(Counts):
    name = "Poisson"
    plain = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self.inside(mean)

    def variance_slope(self, mean: np.ndarray) -> float:
        return 1.0

    def log_density(self, count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        return xlogy(count, mean) - mean - gammaln(count + 1)

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        mean = self.inside(mean)
        values = log_ratio(self.count, mean)
        values += mean
        values -= self.count
        values *= 2
        return values

    def saturated(self) -> float:
        count, times = tallied(self.count)
        return float((times * (log_ratio(count, np.ones(1)) - count)).sum() - log_factorials(count, times))

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return random.poisson(mean).astype(float)
