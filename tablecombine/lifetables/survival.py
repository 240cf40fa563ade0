"""The arithmetic of a life table, on arrays of groups × ages, and its derivatives.

Each band's rate or probability gives q, the chance of dying in it, and A, the years lived in it for each entrant.
Then e(x) = A(x) + (1 - q(x)) · e(x + n), from the oldest band down. A missing value spoils just what depends on it.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.families.links import Link

_STEP = 1e-4  # of the differences within a band, relative to its value
_LEAST_STEP = 1e-9
_AT_ONCE = 32_768  # values, so that the steps between stay in the cache


def andreev_kingkade(m0: np.ndarray, girls: np.ndarray) -> np.ndarray:
    """The mean age of infant deaths: the Human Mortality Database's two rules, weighted by the share of girls."""
    male = np.select([m0 < 0.02300, m0 < 0.08307], [0.14929 - 1.99545 * m0, 0.02832 + 3.26021 * m0], 0.29915)
    female = np.select([m0 < 0.01724, m0 < 0.06891], [0.14903 - 2.05527 * m0, 0.04667 + 3.88089 * m0], 0.31411)
    return male + girls * (female - male)


@dataclass(frozen=True, eq=False)
class Rules:
    """How a band's value becomes q and ax."""

    widths: np.ndarray  # infinite for an open band
    link: Link
    annual: bool  # whether a probability is for one year, and not for its whole band
    uniform: bool  # whether deaths are spread evenly over a band, and not at a constant hazard
    infant: float | str | None  # the first band's ax, or the name of its rule; None if it is like any other
    girls: np.ndarray  # for each group, the weight of the infant rule for females

    def of_bands(self, positions: np.ndarray) -> Rules:
        """For some of the bands, youngest first."""
        return replace(self, widths=self.widths[positions], infant=self.infant if positions[0] == 0 else None)

    def of_groups(self, groups: np.ndarray | slice) -> Rules:
        """For some of the groups."""
        return replace(self, girls=self.girls[groups])

    def band(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q and ax. An open band with no deaths has an infinite ax."""
        if len(value) > 1 and value.size > _AT_ONCE:
            q, ax = np.empty(value.shape), np.empty(value.shape)
            for groups in threads.pieces(len(value), max(1, _AT_ONCE // value.shape[1])):
                q[groups], ax[groups] = self.of_groups(groups).band(value[groups])
            return q, ax
        n, closed = self.widths, np.isfinite(self.widths)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            period = np.ones(len(n)) if self.annual else n
            hazard = value if self.link.for_rates else -np.log1p(-value) / period
            total = np.where(closed, n * hazard, np.inf)
            q = -np.expm1(-total)
            ax = np.where(total < 1e-4, n * (0.5 - total / 12), 1 / hazard - np.where(closed, n / np.expm1(total), 0))
            if self.uniform and self.link.for_rates:
                q, ax = np.where(total < 2, total / (1 + total / 2), 1.0), np.minimum(n / 2, 1 / hazard)
            elif self.uniform:
                ax = np.where(closed, n / 2, 1 / value - 0.5)
            ax = np.where(np.isposinf(hazard), period / 2, ax)
            if self.infant is not None:
                q[:, 0], ax[:, 0] = self._first_year(value[:, 0], hazard[:, 0])
        return np.where(np.isnan(value), np.nan, q), np.where(np.isnan(value), np.nan, ax)

    def _first_year(self, value: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(1 if self.link.for_rates else 8):  # from a probability, the rate and ax determine each other
            ax = andreev_kingkade(rate, self.girls) if isinstance(self.infant, str) else np.full(len(rate), self.infant)
            rate = value if self.link.for_rates else value / (1 - (1 - ax) * value)
        return np.minimum(rate / (1 + (1 - ax) * rate), 1), np.minimum(ax, 1 / rate)

    def years(self, q: np.ndarray, ax: np.ndarray) -> np.ndarray:
        """A. Where it is infinite it is missing."""
        lived = np.where(np.isfinite(self.widths), self.widths, 0) * (1 - q) + q * ax
        return np.where(np.isfinite(lived), lived, np.nan)

    def around(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values just below and just above, that are still rates or probabilities."""
        step = np.maximum(_STEP * np.minimum(value, self.link.most - value), _LEAST_STEP)
        return np.maximum(value - step, 0), np.minimum(value + step, self.link.most)


class Survival:
    """The life tables of several groups, for one entrant each."""

    def __init__(self, rules: Rules, value: np.ndarray) -> None:
        self.rules, self.value = rules, value
        self.q, self.ax = rules.band(value)
        self.years = rules.years(self.q, self.ax)
        self.alive = np.ones(value.shape)
        ahead = np.zeros((len(value), value.shape[1] + 1))
        for i in range(1, value.shape[1]):
            self.alive[:, i] = times(self.alive[:, i - 1], 1 - self.q[:, i - 1])
        for i in reversed(range(value.shape[1])):
            ahead[:, i] = self.years[:, i] + times(1 - self.q[:, i], ahead[:, i + 1])
        self.expectancy, self.following = ahead[:, :-1], ahead[:, 1:]

    def take(self, groups: np.ndarray) -> Survival:
        """The tables of some of the groups."""
        some = copy(self)
        some.__dict__ = {name: own[groups] for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        some.rules = self.rules.of_groups(groups)
        return some

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Of q and of e, each with respect to its own band's value; zero where that is missing."""
        below, above = self.rules.around(self.value)
        down, up = self.rules.band(below), self.rules.band(above)
        of_q, of_years = up[0] - down[0], self.rules.years(*up) - self.rules.years(*down)
        of_e = of_years - times(of_q, self.following)
        return known(of_q / (above - below)), known(of_e / (above - below))

    @property
    def q_slopes(self) -> np.ndarray:
        """Of each q with respect to its own band's value."""
        return self._slopes[0]

    def carried(self, values: np.ndarray, start: int, strict: bool = False) -> np.ndarray:
        """Each band's value times the chance of reaching it from `start`. An unknown one is zero, unless `strict`."""
        values, surviving = values.copy(), 1 - self.q[:, start:-1]
        values[:, :start] = 0
        values[:, start + 1 :] *= np.cumprod(surviving if strict else known(surviving), axis=1)
        return values

    def expectancy_slopes(self, start: int) -> np.ndarray:
        """Groups × ages: the derivatives of e at one age with respect to each band's value."""
        return self.carried(self._slopes[1], start)

    def log_alive_slopes(self, start: int) -> np.ndarray:
        """The same of log l."""
        slopes, surviving = np.zeros(self.q.shape), 1 - self.q[:, :start]
        np.divide(-self.q_slopes[:, :start], surviving, out=slopes[:, :start], where=surviving > 0)
        return slopes


def known(values: np.ndarray) -> np.ndarray:
    """With zero for what is missing or infinite."""
    return np.where(np.isfinite(values), values, 0.0)


def times(factor: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A product in which a factor of zero does not need the other."""
    return np.where(factor == 0, 0.0, factor * other)
