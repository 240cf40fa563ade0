"""A fit's margins from its coefficients, with delta-method errors, and no number where the tables do not give one."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.families.links import LOG
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.solve.boundary import limits_at
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.uncertainty import unsupported_overlap
from tablecombine.inference.estimable import holds_open_cells, limit_signs, moves_along
from tablecombine.inference.providers import CellProvider, Predicted, Provider, Terms, streams
from tablecombine.inference.vanished import Vanished
from tablecombine.model.margins import Grid, Margin, Weighting
from tablecombine.model.model import BOUNDARY, Model

_AT_ONCE = 4_000_000  # draws × rows
_SLOPES_AT_ONCE = 200_000


def provider_of(source: Fitted | Provider) -> Provider:
    """A fit's margins come from its estimate's `cells`, if it has any, and else from its coefficients."""
    if isinstance(source, Provider):
        return source
    source.require_convergence()
    model, found = source.model, source.estimate
    if (cells := found.cells) is None:
        return Coefficients(model, found)
    provider, found = CellProvider(model.layout, cells), with_limits(source)
    return provider if found.limits is None else _CellsAtBoundary(model, found, provider)


def with_limits(fit: Fitted) -> Estimate:
    """The estimate, with the directions in which it is infinite. A joint fit does not keep those."""
    model, found = fit.model, fit.estimate
    if found.limits is not None or BOUNDARY not in found.status:
        return found
    point = model.tuned(found.tuning).at(found.beta)
    return replace(found, limits=limits_at(point, model.free, model.ranks.flat.scale))


class Coefficients(Provider):
    """Variances are those of each function's gradient with respect to β."""

    def __init__(self, model: Model, found: Estimate) -> None:
        self.model, self.found, self.layout, self.df = model, found, model.layout, found.dispersion_df
        self.no_errors = unsupported_overlap(model.layout) if found.covariance is None else None
        self.penalised = found.unobserved.basis.shape != found.undetermined.basis.shape
        self._gradients: dict[Weighting, Jacobian] = {}
        self._vanished: dict[float, Vanished] = {}

    def kind_of(self, study: str) -> Hashable:
        return self.model.surface(study)

    def gradient(self, margin: Weighting) -> Jacobian:
        """On the link scale, at the estimate."""
        assert isinstance(margin, Margin)
        if margin not in self._gradients:
            self._gradients[margin] = margin.gradient(self.found.beta)
        return self._gradients[margin]

    def unseen(self, gradient: Callable[[np.ndarray], Jacobian], count: int) -> tuple[np.ndarray, np.ndarray]:
        """Whether the tables leave each of some functions of β open, and whether the priors do too."""
        found = self.found
        if not found.unobserved.basis.size:
            return np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        ranges, times = self.model.problem.column_ranges, gradient(found.generic_point).times
        return moves_along(times, found.unobserved, ranges), moves_along(times, found.undetermined, ranges)

    def margin(self, study: str, grid: Grid, measure: str) -> Predicted:
        found, margin = self.found, Margin(self.model, study, grid, measure)
        value, eta = margin.value(found.beta), margin.on_link_scale(found.beta)
        by_prior, unknown = self.unseen(margin.gradient, len(value))
        unknown |= margin.undefined
        at_limit = (value == 0) | ((not margin.link.for_rates) & np.isposinf(eta))
        if found.limits is not None:
            ranges = self.model.problem.column_ranges
            signs = limit_signs(self.gradient(margin).times, found.limits, ranges)
            unknown |= holds_open_cells(margin, found.beta, found.limits, ranges)
            unknown |= np.isnan(signs) | ((signs > 0) & margin.link.for_rates)
            value, at_limit = np.where(signs != 0, 1.0 * (signs > 0), value), at_limit | (signs != 0)
        value, eta = np.where(unknown, np.nan, value), np.where(margin.undefined, np.nan, eta)
        return Predicted(study, margin, value, eta, at_limit & ~unknown, by_prior & ~unknown)

    def variances(self, terms: Terms) -> np.ndarray:
        assert self.found.covariance is not None
        count, entries = terms[0][1].shape[0], sum(slopes.nnz for _, slopes in terms)
        gradients = [self.gradient(part.margin).scaled(part.slope) for part, _ in terms]
        results = []
        for rows in threads.pieces(count, max(1, count * _SLOPES_AT_ONCE // max(entries, 1))):
            own = [_combined(gradient, slopes[rows]) for gradient, (_, slopes) in zip(gradients, terms, strict=True)]
            panels = tuple(panel for part in own for panel in part.panels)
            results.append(self.found.covariance.variances(Jacobian(panels, own[0].scale, own[0].order)))
        return np.concatenate(results)

    def reach(
        self, terms: Terms, multiplier: float, errors: np.ndarray | None = None, over: Jacobian | None = None
    ) -> np.ndarray | None:
        if self.found.limits is None or self.no_errors is not None:
            return None
        if multiplier not in self._vanished:
            self._vanished[multiplier] = Vanished(self.model, self.found, multiplier)
        return self._vanished[multiplier].reach(terms, errors, over)

    def changes(self, seed: int, count: int) -> np.ndarray:
        """Draws × coefficients, less the estimate: normal, or Student's t if the dispersion was estimated."""
        assert self.found.covariance is not None
        order = len(self.found.beta)
        memory.require(3.0 * count * order, f"{count:,} draws of {order:,} coefficients", "Ask for fewer.")
        normal, scale = streams(seed)
        changes = self.found.covariance.draws(normal, count)
        return changes * np.sqrt(self.df / scale.chisquare(self.df, (count, 1))) if math.isfinite(self.df) else changes

    def draws(self, parts: Sequence[Predicted], seed: int, count: int) -> list[np.ndarray]:
        changes = self.changes(seed, count)
        return [self._drawn(part, changes) for part in parts]

    def _drawn(self, part: Predicted, changes: np.ndarray) -> np.ndarray:
        """Linear on the link scale. A value at its limit stays there."""
        margin, value, gradient = part.margin, part.value[:, None], self.gradient(part.margin)
        fixed, step = part.at_limit[:, None] | np.isnan(value), max(1, _AT_ONCE // len(value))
        shifts = np.hstack([gradient.times(changes[i : i + step].T) for i in range(0, len(changes), step)])
        drawn = np.where(fixed, value, margin.link.inverse(part.eta[:, None] + shifts))
        if (group := margin.grid.group) is None:
            return drawn
        # Where all of a total's shares are known, they move on the log scale and are rescaled, so that they sum to one.
        moved = value * LOG.inverse(np.where(fixed, 0, (1 - value) * shifts))
        totals = np.zeros((group.max() + 1, len(changes)))
        np.add.at(totals, group, moved)
        return np.divide(moved, totals[group], out=drawn, where=totals[group] > 0)


class _CellsAtBoundary(Coefficients):
    """The coefficients say what has vanished and how far it may come back. The cells give the errors of the rest."""

    def __init__(self, model: Model, found: Estimate, cells: CellProvider) -> None:
        super().__init__(model, found)
        self.cells, self.penalised = cells, self.penalised or cells.penalised

    def margin(self, study: str, grid: Grid, measure: str) -> Predicted:
        part = super().margin(study, grid, measure)
        return replace(part, by_prior=part.by_prior | self.cells.margin(study, grid, measure).by_prior)

    def variances(self, terms: Terms) -> np.ndarray:
        return self.cells.variances(terms)

    def draws(self, parts: Sequence[Predicted], seed: int, count: int) -> list[np.ndarray]:
        drawn = zip(parts, self.cells.draws(parts, seed, count), strict=True)
        return [np.where(part.at_limit[:, None], part.value[:, None], own) for part, own in drawn]


def _combined(gradient: Jacobian, slopes: sparse.csr_array) -> Jacobian:
    """Slopes times a gradient, touching only the rows that are used."""
    low, high = (int(slopes.indices.min()), int(slopes.indices.max()) + 1) if slopes.nnz else (0, 1)
    near = sparse.csr_array((slopes.data, slopes.indices - low, slopes.indptr), shape=(slopes.shape[0], high - low))
    return gradient.take(slice(low, high)).combine(near)
