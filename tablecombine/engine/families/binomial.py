"""Counts out of a known number of trials."""

from __future__ import annotations

import numpy as np

from tablecombine.engine.families.base import log_factorials, log_ratio, log_rising
from tablecombine.engine.families.counts import Counts


class Binomial(Counts):
    name = "binomial"
    trials: np.ndarray

    def variance(self, mean: np.ndarray) -> np.ndarray:
        mean = self.inside(mean)
        return mean * (1 - mean / self.trials)

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return 1 - 2 * mean / self.trials

    def log_density(self, count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlog1py, xlogy

        rest, chance = self.trials - count, mean / self.trials
        return log_rising(rest + 1, count) - gammaln(count + 1) + xlogy(count, chance) + xlog1py(rest, -chance)

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        mean = self.inside(mean)
        return 2 * (log_ratio(self.count, mean) + log_ratio(self.trials - self.count, self.trials - mean))

    def saturated(self) -> float:
        count, trials, rest = self.count, self.trials, self.trials - self.count
        kernel = (log_ratio(count, trials) + log_ratio(rest, trials)).sum()
        return float(kernel + (log_factorials(trials) - log_factorials(rest)) - log_factorials(count))

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """Trials that are not whole are rounded down, which keeps a count within them."""
        whole = np.floor(self.trials + 1e-9)
        return random.binomial(whole.astype(np.int64), np.clip(mean / np.maximum(whole, 1), 0, 1)).astype(float)
