"""What a table's counts say about its rows' means. A likelihood is one file, listed in `registry`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

RowMap: TypeAlias = np.ndarray | sparse.csr_array  # a linear map of the rows: one factor a row, or a matrix
TINY = 1e-150
_FEW = 5_000  # values, which take less time one by one than SciPy does to load


class Curvature(NamedTuple):
    """Minus the second derivative in the means: diag(rows) + mix' · diag(mixed) · mix."""

    rows: np.ndarray
    mix: sparse.csr_array | None = None
    mixed: np.ndarray | None = None


class Likelihood(ABC):
    """Every likelihood has these arrays, with one entry a row, or None in their place."""

    name: str
    count: np.ndarray  # NaN where only an interval is known
    trials: np.ndarray | None = None
    group: np.ndarray | None = None  # rows of one group had their total fixed by the sampling
    bounds: np.ndarray | None = None  # rows × 2. A published row has the interval in which it would have been hidden
    pool: np.ndarray | None = None  # hidden rows of one pool add up to its entry of `pool_counts`; -1 for none
    pool_counts: np.ndarray | None = None
    rounded: int = 0  # the unit that the counts were rounded to

    plain = False  # whether the counts are independent Poisson ones, all published
    additive = True  # whether sums of its counts have the same law, as tables of the same events need
    expected_errors = False  # whether errors come from the expected information, not the observed

    @property
    def n_totals(self) -> int:
        return 0

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Under fixed totals, each row's group's sum of these values."""
        assert self.group is not None
        return np.bincount(self.group, values, self.n_totals)[self.group]

    @property
    def extra_parameters(self) -> dict[str, float]:
        """Positive numbers that are estimated beside the means."""
        return {}

    def with_parameters(self, **values: float) -> Self:
        return self

    @abstractmethod
    def take(self, rows: np.ndarray) -> Self: ...

    def fitted(self, mean: np.ndarray) -> np.ndarray:
        """The expected counts."""
        return mean

    def shares(self, values: np.ndarray) -> np.ndarray:
        """As much of one positive value a row as the table can show."""
        return values

    def observable(self, mean: np.ndarray, among: np.ndarray | None = None) -> RowMap:
        """The derivative of log `shares` in the means. A share is of the rows in `among`, if that is given."""
        return 1 / mean

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray: ...

    def completed(self, mean: np.ndarray | None = None) -> np.ndarray:
        """The counts, with a hidden one at its expectation; or, with no means, in the middle of its interval."""
        return self.count

    @abstractmethod
    def deviance(self, mean: np.ndarray) -> np.ndarray:
        """Each row's part of the deviance."""

    def total_deviance(self, mean: np.ndarray) -> float:
        return float(self.deviance(mean).sum())

    def pearson_residuals(self, mean: np.ndarray) -> np.ndarray:
        return (self.completed(mean) - self.fitted(mean)) / np.sqrt(self.variance(mean))

    def pearson(self, mean: np.ndarray) -> float:
        residuals = self.pearson_residuals(mean)
        return float(residuals @ residuals)

    @abstractmethod
    def saturated(self) -> float:
        """The log-likelihood, with its constants, when every row is fitted exactly."""

    def log_likelihood(self, mean: np.ndarray) -> float:
        return self.saturated() - self.total_deviance(mean) / 2

    @abstractmethod
    def score(self, mean: np.ndarray) -> np.ndarray:
        """The derivative of the log-likelihood in each mean."""

    @abstractmethod
    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        """Observed; or with the residuals left out, which is never negative."""

    def score_loadings(self, mean: np.ndarray) -> RowMap:
        """The transpose of the map that takes the completed counts' residuals to the score."""
        return 1 / self.variance(mean)

    def information_kept(self, mean: np.ndarray) -> np.ndarray:
        """The share of each row's information that is expected to survive suppression or rounding."""
        return np.ones(len(mean))

    def bends(self, mean: np.ndarray, degrees: range) -> np.ndarray:
        """Degrees × rows: the completed count g(Y) in Y's orthogonal polynomials, over Y's standard deviation.

        The degrees start at 2, and the last holds all the rest. A count that is always published is linear.
        """
        return np.zeros((len(degrees), len(mean)))

    def passed_on(self, mean: np.ndarray) -> tuple[sparse.csr_array, Curvature] | None:
        """If the completed counts covary: their regression R' on the true ones, and the rest of their variance.

        Their variance is R' V R plus that rest, where V is the true counts' variance.
        """
        return None

    def extremes(self) -> np.ndarray:
        """-1 where the likelihood is greatest at a mean of zero, +1 where at a probability of one, else 0."""
        return extremes_of(self.count, self.count, self.trials)

    def may_vanish(self) -> np.ndarray:
        """The rows whose mean can go to zero while the likelihood stays positive."""
        return self.extremes() < 0

    @abstractmethod
    def sample(self, random: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        """New counts at these means, before any suppression or rounding."""

    @abstractmethod
    def observing(self, count: np.ndarray) -> Likelihood:
        """The likelihood of other true counts, published by the same rules."""


def extremes_of(lowest: np.ndarray, highest: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
    full = np.zeros(len(lowest), dtype=bool) if trials is None else highest >= trials
    return full.astype(int) - (lowest == 0)


def log_ratio(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """count · log(count / mean), which is zero where the count is."""
    ratio = count / mean
    np.maximum(ratio, TINY, out=ratio)
    np.log(ratio, out=ratio)
    ratio *= count
    return ratio


def log_rising(start: Any, steps: np.ndarray) -> np.ndarray:
    """log Γ(start + steps) − log Γ(start). From a large start the two would cancel, so Stirling's series serves."""
    from scipy.special import gammaln

    end = start + steps
    stirling = steps * (np.log(end) - 1 - 1 / (12 * start * end)) + (start - 0.5) * np.log1p(steps / start)
    return np.where(start > 5_000, stirling, gammaln(end) - gammaln(start))


def tallied(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values, each with how often it occurs. Many small whole numbers come out as a few."""
    if len(values) >= _FEW and values.min() >= 0 and values.max() < len(values):
        whole = values.astype(np.intp)
        if np.array_equal(whole, values):
            distinct = np.flatnonzero(times := np.bincount(whole))
            return distinct.astype(float), times[distinct]
    return values, np.ones(len(values))


def log_factorials(values: np.ndarray, times: np.ndarray | None = None) -> float:
    """Σ log(values!), with each term so many times."""
    if times is None:
        values, times = tallied(values)
    if len(values) < _FEW:
        return float((times * [math.lgamma(value + 1) for value in values.tolist()]).sum())
    from scipy.special import gammaln

    return float((times * gammaln(values + 1)).sum())
