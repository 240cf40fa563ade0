"""Raking to rows that may be intervals: sweeps while they are quick, and Newton's method when they crawl.

Each row has a multiplier λ. An exact row is raked to its count. An interval is raked to its mean within the interval,
at the odds that the row has without its own multiplier, so a bound lets go as soon as it stops binding. A row with
slack κ is raked to exp(-κλ) times that. At the end, the least value of the tilted cumulant function is the
saddlepoint approximation to the log-probability of the rows, less a determinant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tablecombine.engine.joint.counts import Cells, Published, bounded_exp, spans, spread, totals
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.secants import Secants
from tablecombine.engine.joint.tree import Tree

_SWEEPS = 12  # that are still needed, beyond which Newton's method is quicker
_HASTE = 6.0
_MOST_STEPS = 150


class Unraked(ArithmeticError):
    """No table of counts has these rows. `row` is the one that was missed by most, among all rows."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


@dataclass(frozen=True, eq=False)
class Raked:
    multipliers: np.ndarray
    odds: np.ndarray
    value: float  # the log-probability, less the determinant
    misfit: float  # a χ² of the rows against their targets


class _Swept(NamedTuple):
    multipliers: np.ndarray
    values: np.ndarray
    misses: np.ndarray  # each row's, before its turn, in its standard deviations
    misfit: float


class Aim(NamedTuple):
    """For each row of a table."""

    reached: np.ndarray  # the sum of its cells, with the slack undone
    target: np.ndarray
    spread: np.ndarray  # the variance of its count within its interval
    cavity: np.ndarray  # the log odds without its own multiplier, for the interval rows alone
    value: float  # the table's part of the log-probability


def aim(table: Published, sums: np.ndarray, multipliers: np.ndarray) -> Aim:
    if table.slack.any():
        given = np.clip(table.slack * multipliers, -30, 30)
        multipliers = np.divide(-np.expm1(-given), table.slack, out=multipliers.copy(), where=table.slack > 0)
        sums = sums * np.exp(given)
    hidden, target, within = table.hidden, table.lower, np.zeros(len(table))
    value = float(table.lower[hidden] @ multipliers[hidden] - table.lower @ multipliers)
    cavity = table.log_odds(sums[hidden], hidden) - multipliers[hidden]
    if len(hidden):
        target = target.copy()
        log_sum, target[hidden], within[hidden] = table.within(cavity)
        own = -sums[hidden]
        if table.trials is not None:
            own = table.trials[hidden] * np.log(np.maximum(1 + own / table.trials[hidden], 1e-13))
        value += float(log_sum.sum() + own.sum())
    return Aim(sums, target, within, cavity, value)


def hidden_noise(variance: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The noise that would lose this share of a row's information."""
    return np.divide(variance * lost, 1 - lost, out=np.full(len(lost), np.inf), where=lost < 1 - 1e-9)


def row_noise(tables: Sequence[Published], aims: Sequence[Aim]) -> tuple[np.ndarray, np.ndarray]:
    """At the raked table: each row's own variance, and the share of its information that an interval loses."""
    variance = np.concatenate([table.variance_at(own.target) for table, own in zip(tables, aims, strict=True)])
    lost = np.concatenate([own.spread for own in aims]) / np.maximum(variance, 1e-300)
    return hidden_noise(variance, lost) + variance * np.concatenate([table.slack for table in tables]), lost


def aims(tables: Sequence[Published], means: np.ndarray, multipliers: np.ndarray) -> list[Aim]:
    return [
        aim(table, table.total(means), multipliers[span]) for table, span in zip(tables, spans(tables), strict=True)
    ]


def living(cells: Cells, tables: Sequence[Published]) -> np.ndarray:
    """Whether each cell may have a count."""
    alive = cells.weight > 0
    for table in tables:
        if not table.upper.all():
            alive &= np.append(table.upper > 0, True).take(table.row, mode="clip")
    return alive


def tilts(tables: Sequence[Published], multipliers: np.ndarray) -> np.ndarray:
    """The factor on each cell's odds."""
    return bounded_exp(spread(tables, multipliers), 200)


class Raker:
    """`tree` gives that of the rows alone, when it is first needed."""

    def __init__(self, cells: Cells, tables: Sequence[Published], tree: Callable[[], Tree]) -> None:
        self.cells, self.tables, self._tree = cells, tuple(tables), cache(tree)
        self._parts, self.alive = list(zip(tables, spans(tables), strict=True)), living(cells, tables)
        self._live = totals(tables, self.alive.astype(float)) > 0
        self._starved = np.flatnonzero(~self._live & (np.concatenate([table.lower for table in tables]) > 0))
        # A large row's miss may be a small suppressed row's error, so where there are such it counts for as much.
        self._widest = 10.0 if any(len(table.hidden) for table in tables) else np.inf
        self._factor: Factorisation | None = None
        self._secants = Secants()
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the multipliers and the excess at the last step

    def _factorise(self, odds: np.ndarray, noise: np.ndarray) -> Factorisation:
        variance = self.cells.variance(odds)
        return Factorisation(self._tree(), variance, variance, noise)

    def _base(self, odds: np.ndarray) -> np.ndarray:
        """What is raked: the means, or the odds where there are trials."""
        return odds * self.alive if self.cells.trials is not None else odds * self.cells.weight * self.alive

    def _means(self, values: np.ndarray) -> np.ndarray:
        return values if self.cells.trials is None else self.cells.mean(values)

    def _odds(self, values: np.ndarray) -> np.ndarray:
        if self.cells.trials is not None:
            return values
        return np.divide(values, self.cells.weight, out=np.zeros(len(values)), where=self.alive)

    def _sweep(self, base: np.ndarray, multipliers: np.ndarray) -> _Swept:
        values, multipliers = tilts(self.tables, multipliers), multipliers.copy()
        values *= base
        misses = np.empty(len(multipliers))
        for table, span in self._parts:
            now = aim(table, table.total(self._means(values)), multipliers[span])
            scale = np.minimum(table.variance_at((now.target + now.reached) / 2), self._widest + 1e-6 * now.target)
            misses[span] = (now.target - now.reached) / np.sqrt(scale + 1e-3)
            step = (table.log_odds(now.target) - table.log_odds(now.reached)) / (1 + table.slack)
            step = np.clip(step, -50, 50) * self._live[span]
            multipliers[span] += step
            values *= table.spread(np.exp(step), 1.0)
        return _Swept(multipliers, values, misses, float(misses @ misses))

    def factor_at(self, odds: np.ndarray, multipliers: np.ndarray) -> Factorisation:
        return self._factorise(odds, row_noise(self.tables, aims(self.tables, self.cells.mean(odds), multipliers))[0])

    def rake(self, odds: np.ndarray, multipliers: np.ndarray | None, tolerance: float) -> Raked:
        """Until the misfit is under the tolerance. Raises `Unraked` if it cannot be."""
        if len(self._starved):
            raise Unraked(int(self._starved[0]))
        base = self._base(odds)
        start = np.zeros(len(self._live)) if multipliers is None else multipliers * self._live
        now, crawling, failures, self._last = self._sweep(base, start), self._factor is not None, 0, None
        for _ in range(_MOST_STEPS):
            if now.misfit <= tolerance or failures > 4:
                break
            fresh = self._factor is None
            after = self._newton(base, now) if crawling else self._sweep(base, now.multipliers)
            ratio = min(after.misfit / now.misfit, 1.0)
            if (crawling or ratio > 0.6) and not after.misfit * ratio ** (4 if crawling else _SWEEPS) <= tolerance:
                failures += crawling and fresh and not ratio < 0.99
                self._factor, crawling = self._factor if ratio < 0.05 else None, True
            now = after
        if not now.misfit <= tolerance:
            raise Unraked(int(np.argmax(np.abs(np.nan_to_num(now.misses, nan=np.inf)))))
        tilted = self._odds(now.values)
        rows = sum(each.value for each in aims(self.tables, self._means(now.values), now.multipliers))
        return Raked(now.multipliers, tilted, self.cells.cumulant_gain(tilted, odds) + rows, now.misfit)

    def _newton(self, base: np.ndarray, now: _Swept) -> _Swept:
        """One step, perhaps on an old factor, and then a sweep."""
        aimed = aims(self.tables, self._means(now.values), now.multipliers)
        noise, lost = row_noise(self.tables, aimed)
        excess = np.concatenate([a.reached - a.target for a in aimed]) / np.maximum(1 - lost, 1e-9) * self._live
        tries = 1
        if self._factor is None:
            self._factor, self._secants, tries = self._factorise(self._odds(now.values), noise), Secants(), 4
        elif self._last is not None:
            self._secants.add(now.multipliers - self._last[0], excess - self._last[1])
        factor, self._last = self._factor, (now.multipliers, excess)
        step = self._secants.step(excess, lambda rows: factor.solve(rows=rows[None]).multipliers[0])
        tilt = spread(self.tables, step)
        tilt *= self.alive
        length = 1 / max(1.0, tilt.max() / 3, -tilt.min() / 3, np.abs(step * (lost > 0)).max() / 3)
        for _ in range(tries):
            if (trial := self._sweep(base, now.multipliers - length * step)).misfit < now.misfit:
                if tries > 1 and length == 1 and 0.1 < trial.misfit / now.misfit < 0.2:
                    # Counts on their way to a bound come only one factor of e nearer, and the rest has settled.
                    further = self._newton(base, self._sweep(base, now.multipliers - _HASTE * step))
                    return further if further.misfit < trial.misfit else trial
                return trial
            length /= 4
        return self._sweep(base, now.multipliers)


def rough_table(cells: Cells, tables: Sequence[Published], odds: np.ndarray) -> np.ndarray:
    """Odds that roughly give the rows, with none at zero: a start for fitting."""
    ordered = sorted(tables, key=len)
    middle = sum(np.minimum(table.upper, table.lower + 5).sum() for table in tables)
    weight = sum(table.total(cells.weight * odds).sum() for table in tables)
    odds = odds * (middle + 0.5) / weight
    for table in [*ordered, *ordered, *ordered]:
        sums = table.total(cells.mean(odds))
        target = aim(table, sums, np.zeros(len(table))).target
        ratio = (target + 0.5) / (sums + 0.5)
        if table.trials is not None:
            ratio *= (np.maximum(table.trials - sums, 0) + 0.5) / (np.maximum(table.trials - target, 0) + 0.5)
        odds = odds * table.spread(ratio, 1.0)
    return odds
