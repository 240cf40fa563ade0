"""From a maximum to its covariance and degrees of freedom, allowing for shared events, penalties and dispersion."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tablecombine import progress
from tablecombine.engine.newton import Result
from tablecombine.engine.sandwich import score_variance
from tablecombine.engine.symmetric import Symmetric
from tablecombine.model.covariance import Covariance
from tablecombine.model.model import Model, Tuning
from tablecombine.template.layout import Layout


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


class Uncertainty:
    """At a converged maximum of the tuned problem. `n_boundary` columns were held at infinity."""

    def __init__(self, model: Model, result: Result, tuning: Tuning, n_boundary: int) -> None:
        assert result.solver is not None
        self.model, self.point, self.tuning, self.n_boundary = model, result.point, tuning, n_boundary
        self.solver, self.precision = result.solver, result.point.problem.precision
        self.shared = model.layout.same_events

    @cached_property
    def inverse(self) -> Covariance:
        """(H + P)⁻¹."""
        progress.report("computing standard errors")
        return Covariance.inverse_of(self.solver)

    @cached_property
    def _variability(self) -> Symmetric:
        progress.report("allowing for events that are counted twice")
        return score_variance(self.point, self.shared, self.tuning.dispersions)

    @cached_property
    def covariance(self) -> Covariance:
        """With a penalty this is the Bayesian covariance, which allows for the bias that smoothing brings."""
        if not self.shared:
            return self.inverse
        return self.inverse.around(self._variability, self.tuning.design_effect * self.precision)

    @cached_property
    def edf(self) -> np.ndarray:
        """Each column's effective degrees of freedom."""
        return self.solver.free - (self.precision * self.inverse.diagonal() if self.precision.any() else 0.0)

    @cached_property
    def effective(self) -> float:
        """tr(H⁻¹B), the number of parameters that AIC charges for."""
        own = self.inverse.diagonal_times(self._variability).sum() if self.shared else self.edf.sum()
        return float(own) + self.n_boundary

    @property
    def design_effect(self) -> float:
        """The mean ratio of the true variance to the one that H⁻¹ claims."""
        return (self.effective - self.n_boundary) / max(float(self.edf.sum()), 1e-9) if self.shared else 1.0

    @cached_property
    def trace(self) -> float:
        """tr(H⁻¹B) with likelihood weights and dispersions of one, which Pearson's χ² loses from its df."""
        tables, dispersions = self.point.problem.tables, self.tuning.dispersions
        if not self.shared:
            return self.effective
        if len({table.weight for table in tables}) == 1 == len(set(dispersions)):
            return (self.effective - self.n_boundary) / (tables[0].weight * dispersions[0]) + self.n_boundary
        point = self.point.problem.weighted([1.0] * len(tables)).at(self.point.beta)
        penalty = self.precision / np.mean([table.weight for table in tables])
        solver = point.information().factor(self.solver.free, penalty)
        if solver is None:
            solver = point.information(observed=False).factor(self.solver.free, penalty)
        assert solver is not None
        variability = score_variance(point, self.shared, [1.0] * len(tables))
        return float(Covariance.inverse_of(solver).diagonal_times(variability).sum()) + self.n_boundary

    def trace_by_source(self) -> np.ndarray:
        """`trace`, divided among the sources by their shares of the information."""
        positions = range(len(self.point.problem.tables))
        shares = np.array([self.inverse.diagonal_times(self.point.information(False, [i])).sum() for i in positions])
        return self.trace * shares / max(shares.sum(), 1e-300)
