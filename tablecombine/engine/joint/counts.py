"""What the tables publish, as sets of cells, and the law of the cells' counts.

Cells are one flat array here. A count is Poisson with mean w·o, or binomial of w trials with odds o. Tilting a row by
its multiplier λ multiplies the o of its cells by exp(λ).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iadd
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.joint.fronts import runs

_RANGE = 250.0
_SLAB = 100_000
_NARROW = 100  # counts in an interval, up to which all are summed
_SHARED: WeakValueDictionary[tuple[str, int], np.ndarray] = WeakValueDictionary()


def bounded_exp(values: np.ndarray, most: float) -> np.ndarray:
    out = np.empty(len(values))
    threads.each(lambda own: np.exp(np.clip(values[own], -most, most), out=out[own]), threads.pieces(len(out), _SLAB))
    return out


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell's weight, and whether it has trials. `cloglog` is the link of those that have."""

    weight: np.ndarray
    trials: np.ndarray | None = None  # one where the weight is a number of trials, else zero
    cloglog: bool = False

    def odds(self, eta: np.ndarray) -> np.ndarray:
        growth = bounded_exp(eta, _RANGE)
        if self.trials is None or not self.cloglog:
            return growth
        return np.where(self.trials > 0, np.expm1(np.minimum(growth, 100.0)), growth)

    def eta(self, odds: np.ndarray) -> np.ndarray:
        if self.trials is not None and self.cloglog:
            odds = np.where(self.trials > 0, np.log1p(odds), odds)
        return np.log(np.maximum(odds, 1e-100))

    def chain(self, odds: np.ndarray) -> np.ndarray | float:
        """The derivative of log o with respect to η."""
        if self.trials is None or not self.cloglog:
            return 1.0
        safe = np.maximum(odds, 1e-100)
        return np.where(self.trials > 0, np.log1p(safe) * (1 + 1 / safe), 1.0)

    def mean(self, odds: np.ndarray) -> np.ndarray:
        return self.weight * odds if self.trials is None else self.weight * odds / (1 + self.trials * odds)

    def variance(self, odds: np.ndarray) -> np.ndarray:
        return self.mean(odds) if self.trials is None else self.mean(odds) / (1 + self.trials * odds)

    def cumulant_gain(self, tilted: np.ndarray, odds: np.ndarray) -> float:
        """How much the tilt adds to the cumulant function, summed over the cells."""
        if self.trials is None:
            return float(self.weight @ (tilted - odds))
        return float(self.weight @ np.where(self.trials > 0, np.log1p(tilted) - np.log1p(odds), tilted - odds))


def _one_each(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries and the starts of a matrix with a one in each column. Tables share them while any has them."""
    ones, starts = _SHARED.get(("ones", cells)), _SHARED.get(("starts", cells))
    if ones is None or starts is None:
        ones, starts = np.ones(cells), np.arange(cells + 1, dtype=np.int32)
        _SHARED["ones", cells], _SHARED["starts", cells] = ones, starts
    return ones, starts


@dataclass(frozen=True, eq=False)
class Published:
    """Disjoint sets of cells, each with its count or the interval in which that lies."""

    row: np.ndarray  # of each cell; the number of rows for a cell in none
    lower: np.ndarray
    upper: np.ndarray
    slack: np.ndarray  # the variance of a row about the sum of its cells, over that sum
    trials: np.ndarray | None = None
    label: np.ndarray | None = None  # a number by which the caller knows each row

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def _by_cell(self) -> sparse.csc_array:
        ones, starts = _one_each(len(self.row))
        return sparse.csc_array((ones, self.row.astype(np.int32), starts), shape=(len(self) + 1, len(self.row)))

    @property
    def matrix(self) -> sparse.csr_array:
        """Rows × cells: its part of W."""
        return self._by_cell.tocsr()[:-1]

    def total(self, values: np.ndarray) -> np.ndarray:
        return (self._by_cell @ values)[:-1]

    def spread(self, values: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """Each cell's value, from its row's, along the last axis."""
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), elsewhere)], axis=-1)
        return padded.take(self.row, axis=-1, mode="clip")

    def take(self, kept: np.ndarray) -> Published:
        """The rows where this mask holds."""
        if kept.all():
            return self
        number = np.append(np.where(kept, np.cumsum(kept) - 1, kept.sum()), kept.sum())
        trials, label = (None if own is None else own[kept] for own in (self.trials, self.label))
        return Published(number[self.row], self.lower[kept], self.upper[kept], self.slack[kept], trials, label)

    def loosened(self, slack: float) -> Published:
        """With at least this slack, with which even a zero may give way."""
        if not slack:
            return self
        least = 0.1 * slack * (self.upper == 0)
        return replace(self, lower=self.lower + least, upper=self.upper + least, slack=np.maximum(self.slack, slack))

    @cached_property
    def hidden(self) -> np.ndarray:
        """The positions of the rows that are intervals."""
        return np.flatnonzero(self.upper > self.lower)

    def log_odds(self, count: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """log o, up to a constant, at which these rows would have these means."""
        logs = np.log(np.maximum(count, 1e-300))
        if self.trials is None:
            return logs
        return logs - np.log(np.maximum(self.trials[rows] - count, 1e-13 * self.trials[rows]))

    def variance_at(self, count: np.ndarray) -> np.ndarray:
        return count if self.trials is None else count * np.maximum(1 - count / self.trials, 1e-13)

    def _ways(self, rows: np.ndarray, first: np.ndarray, width: int) -> np.ndarray:
        """Counts × rows: the log of the factor that multiplies o to the power of the count."""
        from scipy.special import gammaln

        memory.require(3.0 * width * len(rows), "the counts that suppressed rows may have", "Give narrower intervals.")
        counts = first + np.arange(width)[:, None]
        ways = -gammaln(counts + 1)
        if self.trials is not None:
            ways += gammaln(self.trials[rows] + 1) - gammaln(np.maximum(self.trials[rows] - counts, 0) + 1)
        return np.where(counts <= self.upper[rows] + 1e-9, ways, -np.inf)

    @cached_property
    def _narrow_ways(self) -> np.ndarray | None:
        width = (self.upper - self.lower).max() + 1
        return self._ways(self.hidden, self.lower[self.hidden], int(width + 1e-9)) if width <= _NARROW else None

    def within(self, log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each interval row: the log of its sum of terms, and the mean and variance of its count within it."""
        first, ways = self.lower[self.hidden], self._narrow_ways
        if ways is None:  # only the counts near the mean matter
            last, mean = self.upper[self.hidden], np.exp(np.minimum(log_odds, 30))
            mean = np.clip(mean if self.trials is None else self.trials[self.hidden] * mean / (1 + mean), first, last)
            reach = 10 * np.sqrt(mean) + 40
            first = first + np.floor(np.maximum(mean - reach - first, 0))
            ways = self._ways(self.hidden, first, int((np.minimum(mean + reach, last) - first).max()) + 2)
        steps = np.arange(len(ways), dtype=float)
        terms = ways + steps[:, None] * log_odds
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -300.0))
        total = shares.sum(axis=0)
        above = steps @ shares / total
        variance = np.einsum("ij,ij->j", shares, (steps[:, None] - above) ** 2) / total
        return top + np.log(total) + first * log_odds, first + above, variance


def distinct(tables: Sequence[Published], weight: np.ndarray) -> tuple[Published, ...]:
    """Without rows that have no cell of any weight, and with each set of cells once, by its narrowest row."""
    marks = np.random.default_rng(0).integers(1, 2**28, (len(weight), 2)) * (weight > 0)[:, None].astype(float)
    keys = np.concatenate([table.total(marks) for table in tables]) @ np.array([1, 1j])
    lower, upper, slack = limits(tables)
    order = np.lexsort((slack, upper - lower))
    _, first, same = np.unique(keys[order], return_index=True, return_inverse=True)
    chosen, least, most = order[first], np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(least, same, lower[order])
    np.minimum.at(most, same, upper[order])
    agree = (least <= most) & (upper > lower)[chosen]
    lower[chosen[agree]], upper[chosen[agree]] = least[agree], most[agree]
    kept = np.zeros(len(keys), dtype=bool)
    kept[chosen] = keys[chosen] != 0
    parts = zip(tables, spans(tables), strict=True)
    made = (replace(table, lower=lower[span], upper=upper[span]).take(kept[span]) for table, span in parts)
    return tuple(table for table in made if len(table))


def spans(tables: Sequence[Published]) -> list[slice]:
    """Each table's part of an array that has all their rows."""
    return runs(map(len, tables))


def limits(tables: Sequence[Published]) -> np.ndarray:
    """3 × all rows: the least count, the greatest, and the slack."""
    return np.hstack([[table.lower, table.upper, table.slack] for table in tables])


def labels(tables: Sequence[Published]) -> np.ndarray:
    return np.concatenate([table.label for table in tables if table.label is not None])


def spread(tables: Sequence[Published], values: np.ndarray) -> np.ndarray:
    """W' times the rows' values, along the last axis."""
    return reduce(iadd, (table.spread(values[..., span]) for table, span in zip(tables, spans(tables), strict=True)))


def totals(tables: Sequence[Published], values: np.ndarray) -> np.ndarray:
    """W times the cells' values."""
    return np.concatenate([table.total(values) for table in tables])
