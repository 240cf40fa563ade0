"""A fit's means raked to the published rows, and the law of the true counts about them.

Their errors come from the linear model at the raked table, given the rows: the counts' own variation, and that of the
coefficients and of auto()'s effects. A composite fit's coefficients get the covariance of the joint likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine import progress
from tablecombine.engine.arrays import threads
from tablecombine.engine.joint import posterior
from tablecombine.engine.joint.counts import labels, spread, totals
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.problem import JointProblem
from tablecombine.engine.joint.raking import Raked, Unraked, aims, row_noise
from tablecombine.errors import InputError
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.joint.estimation import unraked_place
from tablecombine.fitting.joint.posterior import loose_directions
from tablecombine.model.joint.build import JointModel
from tablecombine.model.model import BOUNDARY, NOT_ESTIMABLE

_MISFIT = 3e-14  # for each row
_SETTLED = 1e-7  # of a sum's variance before any row is known: less is rounding error
_AT_ONCE = 4_000_000  # draws × cells


class CompletedCounts:
    """As `inference.providers.Cells`, a value is a count over its weight: the rate that was experienced."""

    def __init__(self, fit: Fitted, misfit: float = 0.0) -> None:
        fit.require_convergence()
        if contradictions := fit.model.layout.contradictions:
            raise InputError(f"The table cannot be completed. {contradictions[0]}")
        found, multipliers = fit.estimate, None
        progress.report("raking the fit to the published rows")
        if found.joint is not None:
            joint, eta, self.sizes = found.joint.joint, found.joint.eta, found.joint.wide_sizes
            multipliers = found.joint.state.multipliers if found.joint.state.missed is None else None
        else:
            joint = JointModel(fit.model)
            beta = found.beta if joint.rebasing is None else joint.rebasing.to_gamma(found.beta)
            eta = joint.problem.linear(np.pad(beta, (0, joint.width - joint.explicit))) + joint.space.offset
            self.sizes = -np.log([found.tuning.smoothing[name] for name in joint.size_names]) / 2
        self.df = found.dispersion_df
        self.fit, self.joint, self.space, self.cells = fit, joint, joint.space, joint.space.cells
        self.problem = joint.posed(found.status != NOT_ESTIMABLE, 0.0)
        self._tolerance = _MISFIT * (self.problem.tree.n_rows + 10) + 1e-26 * sum(t.lower.sum() for t in joint.tables)
        self._tolerance += misfit
        self.fitted = self.cells.odds(eta)
        if BOUNDARY in found.status:
            most = 1e30 if self.cells.trials is None else np.where(self.cells.trials > 0, 1e8, 1e30)
            self.fitted = np.clip(self.fitted, 1e-14, most)
        self.raked = self._rake(self.fitted, multipliers)
        self.counts = self.cells.mean(self.raked.odds)

    def _rake(self, odds: np.ndarray, multipliers: np.ndarray | None) -> Raked:
        try:
            with threads.alone(True):
                return self.problem.raker.rake(odds, multipliers, self._tolerance)
        except Unraked as failure:
            raise InputError(
                f"{unraked_place(self.joint, failure)}: the table cannot be completed, because no counts were found "
                "that add up to this row and to all the others of its study. Check the tables, and the bounds of any "
                "suppressed counts. If a table misses some events, give it undercount = true."
            ) from None

    @cached_property
    def _noise(self) -> np.ndarray:
        return row_noise(self.problem.tables, aims(self.problem.tables, self.counts, self.raked.multipliers))[0]

    @cached_property
    def _dispersion(self) -> np.ndarray | float:
        """Of each cell's count: the greatest of its study's sources."""
        layout, given = self.fit.model.layout, self.fit.estimate.tuning.dispersions
        if set(given) == {1.0}:
            return 1.0
        own = [
            [phi for phi, s in zip(given, layout.sources, strict=True) if s.study == study] for study in layout.studies
        ]
        return self.space.by_study([max(each, default=1.0) for each in own])

    def factor_of(self, problem: JointProblem, noise: np.ndarray) -> Factorisation:
        damping = np.zeros(self.joint.width)
        damping[: self.joint.explicit] = 1e-2 * (self.fit.estimate.status == BOUNDARY)
        with threads.alone(True):
            return problem.factor(self.raked.odds, noise, self.sizes, damping, self._dispersion)

    @cached_property
    def factor(self) -> Factorisation:
        progress.report("computing standard errors")
        return self.factor_of(self.problem, self._noise)

    @cached_property
    def _loose(self) -> np.ndarray:
        """Directions × cells: changes of the counts that no row sees, and of which the model says nothing."""
        return loose_directions(self.factor, self.joint.totals)[2] if self.factor.held.any() else np.zeros(0)

    @cached_property
    def unscaled(self) -> np.ndarray:
        """The cells of undercounts that no whole table gives a sum for, so that their level is unknown."""
        found = np.zeros(len(self.counts), dtype=bool)
        for source in self.space.layout.sources:
            if source.input.undercount and source.likelihood.group is not None:
                found[self.space.place[source.study]] |= self.space.rows_in(source.rows) >= 0
        return found

    @cached_property
    def elsewhere(self) -> np.ndarray:
        """The cells that no table of their study covers, where another study's does: they are not its part."""
        covered = np.any([table.row < len(table) for table in self.space.published[0]], axis=0)
        anywhere = np.any([covered[place] for place in self.space.place.values()], axis=0)
        return ~covered & (self.space.by_study([anywhere] * len(self.space.place)) > 0)

    @property
    def all_determined(self) -> bool:
        return not self._loose.size and not self.unscaled.any()

    def of_sums(self, weights: sparse.csr_array, factor: Factorisation | None = None) -> np.ndarray:
        """The variances of sums of the counts; NaN for one that the tables and the model do not determine."""
        factor = factor or self.factor
        with threads.alone(True):
            found = factor.variances(weights, True)
        variance = factor.variance.ravel()
        found[found < _SETTLED * (weights.power(2) @ variance)] = 0.0
        if self.unscaled.any():
            found[abs(weights) @ self.unscaled > 0] = np.nan
        if self._loose.size:
            moved = np.abs(weights @ self._loose.T).max(axis=1)
            found[moved > self.joint.leak * (abs(weights) @ variance) + 1e-7] = np.nan
        return found

    @cached_property
    def forced(self) -> np.ndarray:
        """The labels of the suppressed rows whose counts the tables leave no room to vary."""
        sources = self.space.published[0]
        rows = labels(sources)
        hidden = np.concatenate([np.isnan(source.likelihood.count) for source in self.space.layout.sources])[rows]
        if not hidden.any():
            return np.zeros(0, dtype=np.intp)
        drawn = posterior.draw(self.factor, np.random.default_rng(0), 4)[2]
        errors = np.sqrt(np.mean([totals(sources, own) ** 2 for own in drawn], axis=0))
        return rows[hidden & (errors < 2e-3)]

    def _per_weight(self, counts: np.ndarray) -> np.ndarray:
        """Where nobody is at risk, the fitted rate stands."""
        unit = replace(self.cells, weight=np.ones(len(self.counts))).mean(self.fitted)
        return np.where(self.cells.weight > 0, counts / np.maximum(self.cells.weight, 1e-300), unit)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._per_weight(self.counts)

    def values(self, study: str) -> np.ndarray:
        return self._values[self.space.place[study]]

    def variances(self, slopes: Mapping[str, sparse.csr_array]) -> np.ndarray:
        weights = self.space.flat(dict(slopes))
        own = self.cells.weight[weights.indices]
        weights.data = np.divide(weights.data, own, out=np.zeros(len(own)), where=own > 0)
        return self.of_sums(weights)

    def draws(self, random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        values = self._per_weight(self.draw_counts(random, count))
        return {study: values[:, place] for study, place in self.space.place.items()}

    def draw_counts(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws × cells. Each is the completed table with its errors drawn, none negative, and raked again."""
        out, tables, factor = np.empty((count, len(self.counts))), self.problem.tables, self.factor
        scale = np.minimum((self._noise > 0) / np.sqrt(np.maximum(self._noise, 1e-100)), 3.0)  # of inexact rows
        for part in threads.pieces(count, _AT_ONCE // len(self.counts)):
            for i, eta in enumerate(posterior.draw(factor, random, part.stop - part.start)[1], part.start):
                progress.report(f"draw {i + 1:,} of {count:,}")
                rows = scale * random.standard_normal(len(scale))
                shift = spread(tables, rows)
                odds = self.fitted * np.exp(np.clip(eta * self.cells.chain(self.fitted), -8, 8) + shift)
                out[i] = self.cells.mean(self._rake(odds * self._chance(random), self.raked.multipliers).odds)
        return out

    def _chance(self, random: np.random.Generator) -> np.ndarray:
        """Factors on the odds with which a gamma or beta count has its mean and variance. None is quite zero."""

        def factor(mean: np.ndarray) -> np.ndarray:
            shape = np.maximum(mean / self._dispersion, 1e-12)
            return 1e-3 + (1 - 1e-3) * random.gamma(shape) / shape

        if self.cells.trials is None:
            return factor(self.counts)
        return factor(self.counts) / np.where(self.cells.trials > 0, factor(self.cells.weight - self.counts), 1.0)
