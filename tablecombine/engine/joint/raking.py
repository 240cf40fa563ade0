"""Raking to rows that may be intervals: sweeps while they are quick, and Newton's method when they crawl.

Each row has a multiplier λ. An exact row is raked to its count. An interval is raked to its mean within the interval,
at the odds that the row has without its own multiplier, so a bound lets go as soon as it stops binding. A row with
slack κ is raked to exp(-κλ) times that. At the end, the least value of the tilted cumulant function is the
saddlepoint approximation to the log-probability of the rows, less a determinant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tablecombine.engine.joint.counts import Cells, Published, spans
from tablecombine.engine.joint.factorisation import Factorisation

_MEMORY = 8  # sweeps that Anderson's extrapolation draws on
_SWEEPS = 40  # about as dear as one factorisation
_NEWTON_STEPS = 80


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
    hidden, target, spread = table.hidden, table.lower, np.zeros(len(table))
    value = float(table.lower[hidden] @ multipliers[hidden] - table.lower @ multipliers)
    cavity = table.log_odds(sums[hidden], hidden) - multipliers[hidden]
    if len(hidden):
        target = target.copy()
        log_sum, target[hidden], spread[hidden] = table.within(cavity)
        own = -sums[hidden]
        if table.trials is not None:
            own = table.trials[hidden] * np.log(np.maximum(1 + own / table.trials[hidden], 1e-13))
        value += float(log_sum.sum() + own.sum())
    return Aim(sums, target, spread, cavity, value)


def hidden_noise(variance: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The noise that would lose this share of a row's information."""
    return np.divide(variance * lost, 1 - lost, out=np.full(len(lost), np.inf), where=lost < 1 - 1e-9)


class Raker:
    """`factorise(variance, noise)` gives the model of the rows in which nothing but the counts is random."""

    def __init__(
        self, cells: Cells, tables: Sequence[Published], factorise: Callable[[np.ndarray, np.ndarray], Factorisation]
    ) -> None:
        self.cells, self.tables, self._factorise = cells, tuple(tables), factorise
        self._parts = list(zip(tables, spans(tables), strict=True))
        self.alive = cells.weight > 0
        for table in tables:
            self.alive &= table.spread(table.upper, 1.0) > 0
        self._live = np.concatenate([table.total(self.alive.astype(float)) > 0 for table in tables])
        self._starved = np.flatnonzero(~self._live & (np.concatenate([table.lower for table in tables]) > 0))
        self._factor: Factorisation | None = None

    def _tilted(self, base: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """What is raked: the means, or the odds where there are trials."""
        tilt = self.tables[0].spread(multipliers[self._parts[0][1]])
        for table, span in self._parts[1:]:
            tilt += table.spread(multipliers[span])
        np.exp(np.clip(tilt, -200, 200, out=tilt), out=tilt)
        return np.multiply(tilt, base, out=tilt)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return values if self.cells.trials is None else self.cells.mean(values)

    def _odds(self, values: np.ndarray) -> np.ndarray:
        if self.cells.trials is not None:
            return values
        return np.divide(values, self.cells.weight, out=np.zeros(len(values)), where=self.alive)

    def _sweep(self, base: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The new multipliers and values, and each row's miss before its turn, in its standard deviations."""
        values, multipliers = self._tilted(base, multipliers), multipliers.copy()
        misses = np.empty(len(multipliers))
        for table, span in self._parts:
            now = aim(table, table.total(self._means(values)), multipliers[span])
            scale = table.variance_at((now.target + now.reached) / 2)
            misses[span] = (now.target - now.reached) / np.sqrt(scale + 1e-3)
            step = (table.log_odds(now.target) - table.log_odds(now.reached)) / (1 + table.slack)
            step = np.clip(step, -50, 50) * self._live[span]
            multipliers[span] += step
            values *= table.spread(np.exp(step), 1.0)
        return multipliers, values, misses

    def aims(self, means: np.ndarray, multipliers: np.ndarray) -> list[Aim]:
        return [aim(table, table.total(means), multipliers[span]) for table, span in self._parts]

    def noise(self, aims: Sequence[Aim]) -> tuple[np.ndarray, np.ndarray]:
        """At the raked table: each row's own variance, and the share of its information that an interval loses."""
        variance = np.concatenate([table.variance_at(a.target) for table, a in zip(self.tables, aims, strict=True)])
        lost = np.concatenate([a.spread for a in aims]) / np.maximum(variance, 1e-300)
        return hidden_noise(variance, lost) + variance * np.concatenate([t.slack for t in self.tables]), lost

    def factor_at(self, odds: np.ndarray, multipliers: np.ndarray) -> Factorisation:
        return self._factorise(self.cells.variance(odds), self.noise(self.aims(self.cells.mean(odds), multipliers))[0])

    def rake(self, odds: np.ndarray, multipliers: np.ndarray | None, tolerance: float) -> Raked:
        """Until the misfit is under the tolerance. Raises `Unraked` if it cannot be."""
        if len(self._starved):
            raise Unraked(int(self._starved[0]))
        base = odds * self.alive if self.cells.trials is not None else odds * self.cells.weight * self.alive
        start = np.zeros(len(self._live)) if multipliers is None else multipliers * self._live
        state = self._by_sweeps(base, start, tolerance)
        if not state[2] @ state[2] <= tolerance:
            state = self._by_newton(base, state, tolerance)
        multipliers, values, misses = state
        tilted = self._odds(values)
        rows = sum(each.value for each in self.aims(self._means(values), multipliers))
        return Raked(multipliers, tilted, self.cells.cumulant_gain(tilted, odds) + rows, float(misses @ misses))

    def _by_sweeps(self, base: np.ndarray, start: np.ndarray, tolerance: float) -> tuple[np.ndarray, ...]:
        ends: list[np.ndarray] = []
        errors: list[np.ndarray] = []
        best, least = None, np.inf
        for _ in range(_SWEEPS):
            state = self._sweep(base, start)
            if (misfit := state[2] @ state[2]) < least or best is None:
                best, least = state, misfit
            if misfit <= tolerance:
                break
            if not misfit <= 4 * least:
                ends, errors, start = [], [], best[0]
                continue
            ends, errors = [*ends[-_MEMORY:], state[0]], [*errors[-_MEMORY:], state[2]]
            start = state[0]
            if len(ends) > 2:
                changes = np.diff(errors, axis=0)
                mix = np.linalg.lstsq(changes @ changes.T, changes @ errors[-1], rcond=1e-10)[0]
                jump = mix @ np.diff(ends, axis=0)
                start = start - jump / max(1.0, np.abs(jump).max() / 3)
        assert best is not None
        return best

    def _by_newton(self, base: np.ndarray, state: tuple[np.ndarray, ...], tolerance: float) -> tuple[np.ndarray, ...]:
        failures = 0
        for _ in range(_NEWTON_STEPS):
            multipliers, values, misses = state
            aims = self.aims(self._means(values), multipliers)
            noise, lost = self.noise(aims)
            if fresh := self._factor is None:
                self._factor = self._factorise(self.cells.variance(self._odds(values)), noise)
            assert self._factor is not None
            excess = np.concatenate([a.reached - a.target for a in aims]) / np.maximum(1 - lost, 1e-9)
            found = self._factor.solve(rows=(excess * self._live)[None])
            length, misfit = 1 / max(1.0, np.abs(found.tilt.ravel()[self.alive]).max() / 4), misses @ misses
            for _ in range(6 if fresh else 1):
                trial = self._sweep(base, multipliers - length * found.multipliers[0])
                if trial[2] @ trial[2] < misfit:
                    break
                length /= 3
            else:
                trial, failures = self._by_sweeps(base, multipliers, tolerance), failures + fresh
            state = trial
            if state[2] @ state[2] <= tolerance:
                return state
            if not state[2] @ state[2] < misfit / 10:
                self._factor = None
            if failures > 5:
                break
        raise Unraked(int(np.argmax(np.abs(np.nan_to_num(state[2], nan=np.inf)))))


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
