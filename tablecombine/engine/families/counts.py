"""Independent counts from a law whose score is (count − mean) / variance."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.families.base import TINY, Curvature, Likelihood

_CHUNK = 65_536


@dataclass(frozen=True, eq=False)
class Counts(Likelihood):
    """A law gives its variance, density, deviance and samples. Suppression, rounding and pools then work with it."""

    count: np.ndarray
    trials: np.ndarray | None = None

    @abstractmethod
    def variance_slope(self, mean: np.ndarray) -> np.ndarray | float:
        """The derivative of the variance in the mean."""

    @abstractmethod
    def log_density(self, count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """log P(Y = count). The arguments broadcast against the rows' own arrays."""

    def reach(self, count: np.ndarray) -> np.ndarray:
        """How far from a mean of this count the probabilities fall below rounding error."""
        return np.ceil(10 * np.sqrt(count) + 40)

    def take(self, rows: Any) -> Self:
        """Any index of an array will do, such as one that adds an axis."""
        return replace(self, count=self.count[rows], trials=None if self.trials is None else self.trials[rows])

    def observing(self, count: np.ndarray) -> Self:
        return replace(self, count=count)

    def inside(self, mean: np.ndarray) -> np.ndarray:
        """The means, kept off the ends of their range."""
        return np.clip(mean, TINY, None if self.trials is None else self.trials * (1 - 1e-15))

    @cached_property
    def _chunks(self) -> list[tuple[slice, Counts]]:
        """A long table in parts that fit the cache. Empty if it is short."""
        if len(self.count) < 4 * _CHUNK:
            return []
        return [(part, self.take(part)) for part in threads.pieces(len(self.count), _CHUNK)]

    def total_deviance(self, mean: np.ndarray) -> float:
        if self._chunks:
            return sum(threads.each(lambda chunk: chunk[1].total_deviance(mean[chunk[0]]), self._chunks))
        return super().total_deviance(mean)

    def pearson(self, mean: np.ndarray) -> float:
        if self._chunks:
            return sum(threads.each(lambda chunk: chunk[1].pearson(mean[chunk[0]]), self._chunks))
        return super().pearson(mean)

    def score(self, mean: np.ndarray) -> np.ndarray:
        if self._chunks:
            out = np.empty(len(mean))
            threads.each(lambda chunk: np.copyto(out[chunk[0]], chunk[1].score(mean[chunk[0]])), self._chunks)
            return out
        mean = self.inside(mean)
        return (self.count - mean) / (mean if self.plain else self.variance(mean))

    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        return Curvature((1 + self.score(mean) * self.variance_slope(mean) if observed else 1) / self.variance(mean))
