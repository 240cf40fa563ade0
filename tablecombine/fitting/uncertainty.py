"""From a maximum to its covariance and degrees of freedom, allowing for shared events, penalties and dispersion."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property

import numpy as np

from tablecombine import progress
from tablecombine.engine.arrays.raking import ratio
from tablecombine.engine.linalg.base import Information, Inverse, Shift
from tablecombine.engine.objective.score_variance import score_variance
from tablecombine.engine.solve.newton import Result
from tablecombine.fitting.folds import fold_scores
from tablecombine.model.model import CURVATURE, Model, Tuning
from tablecombine.template.layout import Layout

_ROUNDING = 1e-15  # of the score's variance


def unsupported_overlap(layout: Layout) -> str | None:
    """Why no covariance can be given, if tables of the same events were sampled in different ways."""
    for group in layout.same_events:
        sources = [layout.sources[i] for i in group]
        for source in sources[1:]:
            if (source.kind, set(source.input.outcome)) != (sources[0].kind, set(sources[0].input.outcome)):
                kinds = "different outcomes" if source.kind == sources[0].kind else "different likelihoods"
                return (
                    f"Sources {sources[0].name!r} ({sources[0].kind}) and {source.name!r} ({source.kind}) count the "
                    f"same events under {kinds}, so their covariance is unknown: there are no standard errors, tests "
                    "or AIC. Describe both in the same way, or leave one out."
                )
    return None


def typical_information(model: Model) -> np.ndarray:
    """What each column would have, were the events spread evenly over the rows."""
    rows = sum(len(table.rows) for table in model.problem.tables)
    return model.ranks.flat.scale**2 * max(model.problem.events, 1.0) / rows


class Uncertainty:
    """At a converged maximum of the tuned problem. `n_boundary` columns were held at infinity.

    Unless it is `exact`, a solver that iterates estimates the traces.
    """

    def __init__(self, model: Model, result: Result, tuning: Tuning, n_boundary: int, exact: bool = True) -> None:
        assert result.solver is not None
        self.model, self.point, self.tuning, self.n_boundary = model, result.point, tuning, n_boundary
        self.solver, self.penalty = result.solver, result.point.problem.penalty
        self.shared = model.layout.same_events
        if any(table.likelihood.expected_errors for table in self.point.problem.tables):
            expected = self.point.information(observed=False).factor(self.solver.free, self.penalty.shift())
            self.solver = expected or self.solver
        self.observed, self.exact = result.solver, exact

    @cached_property
    def inverse(self) -> Inverse:
        """(H + P)⁻¹."""
        progress.report("computing standard errors")
        return self.solver.covariance() if self.exact else self.solver.sketch()

    @cached_property
    def _variability(self) -> Information:
        progress.report("allowing for events that are counted twice")
        return score_variance(self.point, self.shared, self.tuning.dispersions)

    @cached_property
    def covariance(self) -> Inverse:
        """With a penalty this is the Bayesian covariance, which allows for the bias that smoothing brings."""
        if not self.shared:
            return self.inverse
        # Where the likelihood is flat to rounding error, the sandwich is 0/0. This floor makes it huge, as H⁻¹ is.
        pairs = zip(self.point.problem.tables, self.tuning.dispersions, strict=True)
        least = min((table.weight**2 * phi for table, phi in pairs if table.weight > 0), default=0.0)
        floor = _ROUNDING * least * typical_information(self.model)
        middle = self._across_folds() if CURVATURE in self.model.status else self._variability
        return self.inverse.around(middle, self.penalty.scaled(self.tuning.design_effect).shift(floor))

    def _across_folds(self) -> Information:
        """B, with the variance that it misses at a fold: H, times the number of times that an event is counted."""
        expected, penalty = self.point.information(observed=False), self.penalty.shift().matrix(len(self.solver.free))
        scores = fold_scores(self.inverse, lambda moves: expected.times(moves) + penalty @ moves)
        if not scores.size:
            return self._variability
        repeats = self.inverse.trace(self._variability) / max(self.inverse.trace(expected), 1e-300)
        middle = deepcopy(self._variability)
        middle.add_rows(np.sqrt(max(repeats, 0.0)) * scores.T, 1.0)
        return middle

    @cached_property
    def edf(self) -> np.ndarray:
        """Each column's effective degrees of freedom."""
        return self.solver.free - (
            self.inverse.diagonal_with(self.penalty.shift()) if self.penalty.columns.any() else 0.0
        )

    @cached_property
    def effective(self) -> float:
        """The number of parameters that AIC charges for."""
        return self._charged + sum(map(len, self.tuning.parameters.values()))

    @cached_property
    def _charged(self) -> float:
        """tr(H⁻¹B)."""
        own = self.inverse.diagonal_times(self._variability).sum() if self.shared else self.edf.sum()
        return float(own) + self.n_boundary

    def design_effects(self) -> np.ndarray | float:
        """For each penalised term's columns: their true sampling variance, over the one that the likelihood claims.

        Multiplying the precision by it stops a term that several tables repeat from outweighing its prior.
        """
        if not self.shared or not self.penalty.columns.any():
            return 1.0
        effects = np.ones(len(self.solver.free))
        true, claimed = (
            self.inverse.around(middle, Shift(0.0)).diagonal_with(self.penalty.shift())
            for middle in (self._variability, self.point.information(observed=False))
        )
        for columns in self.model.design.spans.values():
            if claimed[columns].sum() > 1e-13 and true[columns].sum() > 0:
                effects[columns] = true[columns].sum() / claimed[columns].sum()
        return effects

    @cached_property
    def trace(self) -> float:
        """tr(H⁻¹B) with likelihood weights and dispersions of one, which Pearson's χ² loses from its df."""
        tables, dispersions = self.point.problem.tables, self.tuning.dispersions
        if not self.shared:
            return self._charged
        if len({table.weight for table in tables}) == 1 == len(set(dispersions)):
            return (self._charged - self.n_boundary) / (tables[0].weight * dispersions[0]) + self.n_boundary
        point = self.point.problem.weighted([1.0] * len(tables)).at(self.point.beta)
        penalty = self.penalty.scaled(1 / float(np.mean([table.weight for table in tables]))).shift()
        solver = point.information().factor(self.solver.free, penalty)
        if solver is None:
            solver = point.information(observed=False).factor(self.solver.free, penalty)
        assert solver is not None
        variability = score_variance(point, self.shared, [1.0] * len(tables))
        return float(solver.covariance().diagonal_times(variability).sum()) + self.n_boundary

    def trace_by_source(self) -> np.ndarray:
        """What each source's χ² loses: the variance of its fitted rows, in units of their own. Without boundaries."""
        tables = self.point.problem.tables
        parts = (self.point.information(False, [i]) for i in range(len(tables)))
        shares = np.array([self.covariance.diagonal_times(part).sum() for part in parts])
        if self.shared:
            return ratio(shares, np.array([table.weight for table in tables]) * self.tuning.dispersions)
        return shares
