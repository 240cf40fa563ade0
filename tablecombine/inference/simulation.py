"""New tables from a fit.

A table that shares no events is drawn from its own likelihood. Tables of the same events are sums of one draw of their
*atoms*: the sets of cells that lie in the same row of every table.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import join, size
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.families.multinomial import Multinomial
from tablecombine.errors import InputError, listing, require_whole
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.residuals import COLUMNS, residuals

Sampler = Callable[[np.random.Generator], list[np.ndarray]]  # one array of counts for each of some sources
_MOST_ROUNDED = 20_000  # atoms whose lives are made whole by an integer programme
_APART = 0.25  # standard deviations, between a row's fitted count and the mean of its simulated ones


def simulate(fit: Fitted, n: int, seed: int) -> pd.DataFrame:
    """See `Fit.simulate`."""
    require_whole(1, n=n)
    require_whole(0, seed=seed)
    fit.require_covariance("simulated tables")
    if any(rule != 1 for rule in fit.model.dispersion_rules):
        raise InputError(
            "Cannot simulate, since a dispersion gives the counts' variance and not their law. Fit with "
            'dispersion = 1, or with family = "negative-binomial".'
        )
    memory.require(2.0 * n * fit.n_observations, f"{n:,} simulations", "Ask for fewer at a time, with other seeds.")
    layout, tables = fit.model.layout, fit.model.tuned(fit.estimate.tuning).tables
    samplers = [(group, _Atoms(fit, group).sampler()) for group in layout.same_events]
    for i in sorted(set(range(len(tables))).difference(*layout.same_events)):
        samplers.append(([i], partial(_alone, tables[i].likelihood.sample, fit.point.means[i])))
    counts = [np.empty((len(source.rows), n), dtype=np.int64) for source in layout.sources]
    random = np.random.default_rng(seed)
    for run in range(n):
        for group, sample in samplers:
            for i, drawn in zip(group, sample(random), strict=True):
                counts[i][:, run] = drawn
    rows = np.concatenate([own[np.argsort(source.order)] for own, source in zip(counts, layout.sources, strict=True)])
    index = pd.MultiIndex.from_frame(residuals(fit).drop(columns=list(COLUMNS)))
    return pd.DataFrame(rows, index, pd.RangeIndex(n, name="simulation"))


def _alone(sample: Callable[..., np.ndarray], mean: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    return [sample(random, mean)]


class _Atoms:
    """`rows[t, a]` is the row of table t that holds atom a, or -1."""

    def __init__(self, fit: Fitted, group: Sequence[int]) -> None:
        self.sources = [fit.model.layout.sources[i] for i in group]
        self.names = listing(repr(source.name) for source in self.sources)
        surface = fit.point.problem.tables[group[0]].surface
        grid = join(*(source.rows.axes for source in self.sources))
        memory.require(size(grid) * (4.0 + 2 * len(group)), "the cells that the tables share", "Use coarser tables.")
        events = fit.point.cells[surface].value.margins([grid])[0].expand(grid).ravel()
        weights = margin(surface.weights, grid).expand(grid).ravel()
        rows = np.array([s.rows.spread(np.arange(len(s.rows)), -1).expand(grid).ravel() for s in self.sources], np.intp)
        used = (rows >= 0).any(axis=0) & (weights > 0)
        self.rows, atom = _distinct(rows[:, used])
        self.events, self.weights = np.bincount(atom, events[used]), np.bincount(atom, weights[used])
        self.fitted = [s.likelihood.fitted(fit.point.means[i]) for s, i in zip(self.sources, group, strict=True)]
        fit.point.release()

    def sampler(self) -> Sampler:
        likelihood = self.sources[0].likelihood
        return self._events() if likelihood.trials is None and likelihood.group is None else self._lives()

    def _sums(self, by_table: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            np.bincount(rows + 1, counts, len(source.rows) + 1)[1:]
            for rows, counts, source in zip(self.rows, by_table, self.sources, strict=True)
        ]

    def _events(self) -> Sampler:
        """A table with less of an atom's exposure than another, or that undercounts, has some of the other's events."""
        own = [np.append(np.broadcast_to(source.scale, len(source.rows)), 0.0) for source in self.sources]
        scales = np.array([scale[rows] for scale, rows in zip(own, self.rows, strict=True)])
        order = np.argsort(scales, axis=0)
        layers = np.diff(np.take_along_axis(scales, order, axis=0), axis=0, prepend=0.0) * self.events
        places = np.argsort(order, axis=0)
        return lambda random: self._sums(list(np.take_along_axis(random.poisson(layers).cumsum(axis=0), places, 0)))

    def _lives(self) -> Sampler:
        """Put a whole number of lives in each atom, or set of atoms that differ in outcome, and draw their fates."""
        likelihoods = [source.likelihood for source in self.sources]
        if likelihoods[0].group is None:
            trials = [np.asarray(own.trials) for own in likelihoods]
            lives, risk = self._whole(self.weights, self.rows, trials), np.minimum(self.events / self.weights, 1.0)
            return lambda random: self._sums([random.binomial(lives, risk)] * len(likelihoods))
        groups = [np.asarray(own.group) for own in likelihoods]
        totals = [np.bincount(group, own.count) for group, own in zip(groups, likelihoods, strict=True)]
        places, stratum = _distinct(
            np.array([np.append(g, -1)[rows] for g, rows in zip(groups, self.rows, strict=True)])
        )
        events = _raked(self.events, self.rows, self.fitted)  # fixed totals leave the model's own mix of strata free
        expected = np.bincount(stratum, events)
        lives = _raked(expected, places, totals)
        means = self._sums([events * (lives / np.maximum(expected, 1e-300))[stratum]] * len(likelihoods))
        if any((np.abs(own - row) > _APART * np.sqrt(row)).any() for own, row in zip(means, self.fitted, strict=True)):
            raise InputError(
                f"Cannot simulate {self.names} from the same lives: no one table has the fitted counts of them all."
            )
        law = Multinomial((self._whole(lives, places, totals) / np.bincount(stratum))[stratum], stratum)
        return lambda random: self._sums([law.sample(random, events)] * len(likelihoods))

    def _whole(self, lives: np.ndarray, places: np.ndarray, totals: Sequence[np.ndarray]) -> np.ndarray:
        """Round each number up or down, so that every table keeps its totals."""
        summing = sparse.vstack([_summing(own, len(total)) for own, total in zip(places, totals, strict=True)]).tocsc()
        whole, wanted = np.floor(lives + 1e-6), np.concatenate(totals)
        open_ = np.flatnonzero(lives - whole > 1e-6)
        if len(open_) > _MOST_ROUNDED:
            raise InputError(
                f"Cannot simulate {self.names} from the same lives: they cross in {len(open_):,} cells whose lives "
                f"are not given, and the limit is {_MOST_ROUNDED:,}. Give a [[population]] of whole numbers."
            )
        if len(open_):
            from scipy.optimize import Bounds, LinearConstraint, milp

            short = wanted - summing @ whole
            found = milp(
                (whole - lives)[open_] + 0.5,
                integrality=1,
                bounds=Bounds(0, 1),
                constraints=LinearConstraint(summing[:, open_], short, short),
                options={"mip_rel_gap": 0.1},
            )
            whole[open_] += 0.0 if found.x is None else found.x.round()
        if not np.allclose(summing @ whole, wanted, rtol=0, atol=1e-6):
            raise InputError(
                f"Cannot simulate {self.names} from the same lives: no table of whole numbers near the fitted one "
                "has all their trials or fixed totals. Those must be whole, and agree between the tables."
            )
        return whole.astype(np.int64)


def _distinct(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of a matrix of integers from -1, and which of them each column is."""
    code = np.zeros(columns.shape[1], dtype=np.int64)
    for row in columns:
        _, first, code = np.unique(code * (row.max() + 2) + row + 1, return_index=True, return_inverse=True)
    return columns[:, first], code


def _summing(places: np.ndarray, length: int) -> sparse.csr_array:
    held = np.flatnonzero(places >= 0)
    return sparse.csr_array((np.ones(len(held)), (places[held], held)), shape=(length, len(places)))


def _raked(values: np.ndarray, places: np.ndarray, totals: Sequence[np.ndarray]) -> np.ndarray:
    for _ in range(1000):
        before = values
        for own, total in zip(places, totals, strict=True):
            sums = np.bincount(own + 1, values, len(total) + 1)[1:]
            values = values * np.append(total / np.maximum(sums, 1e-300), 1.0)[own]
        if np.allclose(values, before, rtol=0, atol=1e-8):
            break
    return values
