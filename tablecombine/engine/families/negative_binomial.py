"""Poisson counts whose own rates vary about the model's, by a gamma law: the variance is μ + μ² / shape."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tablecombine.engine.families.base import log_ratio, log_rising
from tablecombine.engine.families.counts import Counts


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    shape: float = 10.0

    name = "negative binomial"
    additive = False
    expected_errors = True  # in which the coefficients do not covary with the shape

    @property
    def extra_parameters(self) -> dict[str, float]:
        return {"shape": self.shape}

    def with_parameters(self, **values: float) -> Self:
        return replace(self, shape=values["shape"])

    def variance(self, mean: np.ndarray) -> np.ndarray:
        mean = self.inside(mean)
        return mean * (1 + mean / self.shape)

    def variance_slope(self, mean: np.ndarray) -> np.ndarray:
        return 1 + 2 * mean / self.shape

    def reach(self, count: np.ndarray) -> np.ndarray:
        return np.ceil(10 * np.sqrt(self.variance(count)) + 40 * (1 + (count + 1) / self.shape))

    def log_density(self, count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        ways = log_rising(self.shape, count) - gammaln(count + 1)
        return ways + xlogy(count, mean / (mean + self.shape)) - self.shape * np.log1p(mean / self.shape)

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        count, mean = self.count, self.inside(mean)
        change, whole = (count - mean) / (mean + self.shape), count + self.shape
        growth = np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), np.log(whole / (mean + self.shape)))
        return 2 * (log_ratio(count, mean) - whole * growth)

    def saturated(self) -> float:
        return self.log_likelihood(self.count)

    def log_likelihood(self, mean: np.ndarray) -> float:
        return float(self.log_density(self.count, mean).sum())

    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        return random.poisson(random.gamma(self.shape, mean / self.shape)).astype(float)
