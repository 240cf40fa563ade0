"""Score and likelihood-ratio tests of a smaller model within a larger one.

Both models get the dispersions and smoothness of one reference fit. Let Q hold the directions that the larger model
adds, made orthogonal to the smaller model in the expected information H at the smaller model's maximum. With the
score U and its variance B, which is H unless events are counted twice:

    score statistic = U'Q (Q'BQ)⁻¹ Q'U
    likelihood ratio ~ Σ δᵢ χ²₁,  δ = the eigenvalues of (Q'HQ)⁻¹ Q'BQ

Rao and Scott's second-order adjustment matches the mean and variance of that sum.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tablecombine.engine.linalg.base import damped
from tablecombine.engine.objective.problem import Point, Problem
from tablecombine.engine.objective.score_variance import score_variance
from tablecombine.engine.solve.boundary import Limits, climb
from tablecombine.engine.solve.newton import CAUSES, Result
from tablecombine.engine.solve.rank import generic_point
from tablecombine.errors import ConvergenceError
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.tails import tail
from tablecombine.model.model import CURVATURE, Model, Tuning
from tablecombine.model.nesting import extended, matching
from tablecombine.model.restricted import Restricted

_NO_INFORMATION = 1e-11  # the share of a column's information that is rounding error
NOTHING_TO_TEST = "the tables cannot tell the two models apart"
FRAGILE = "it rests on curvature alone, so the p-value is rough"
INFINITE = "some estimates are infinite, so the p-value is rough"
_UNLIKE = "the two models have one rank but fit differently, so there is no test: drop the terms that `check` marks"
UNPENALISED = "score test of the penalised columns as if they had no penalty"


@dataclass(frozen=True)
class HypothesisTest:
    """What `Fit.test` found. What the data cannot give is None, and `notes` says why.

    Attributes
    ----------
    chi2, df, p
        The statistic, divided by the dispersion and the design effect, and its p-value.
    f, df_denominator
        `chi2 / df`, where the dispersion was estimated.
    design_effect, df_adjusted
        Rao and Scott's adjustment of a likelihood ratio, where events are counted twice.

    Examples
    --------
    >>> tc.example("andersen").fit().test("city", method="lr")
    Likelihood-ratio test of city = 0
    χ² = 4.859 on 3 df, p = 0.1824
    """

    hypothesis: str
    method: str
    df: int
    chi2: float | None = None
    p: float | None = None
    f: float | None = None
    df_denominator: float | None = None
    design_effect: float | None = None
    df_adjusted: float | None = None
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"notes": list(self.notes)}

    def __repr__(self) -> str:
        from tablecombine.inference.document import hypothesis_document

        return str(hypothesis_document(self))

    def noting(self, *notes: str) -> HypothesisTest:
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))


def referred(
    method: str, statistic: float, df: int, dispersion_df: float, effects: np.ndarray | None = None
) -> HypothesisTest:
    """Refer a statistic to χ², or to F if the dispersion was estimated. `effects` are the δ."""
    mean = 1.0 if effects is None else float(effects.mean())
    shape = df if effects is None else df * mean**2 / float(np.mean(effects**2))
    chi2 = max(float(statistic), 0.0) / mean
    test = HypothesisTest("", method, df, chi2, tail(chi2 * shape / df, shape, dispersion_df))
    if math.isfinite(dispersion_df):
        test = replace(test, f=chi2 / df, df_denominator=dispersion_df)
    return test if effects is None else replace(test, design_effect=mean, df_adjusted=shape)


@dataclass(frozen=True, eq=False)
class Summit:
    """A model at its maximum, under a reference fit's dispersions and smoothness."""

    model: Model
    problem: Problem
    beta: np.ndarray
    limits: Limits | None
    tuning: Tuning
    dispersion_df: float
    result: Result | None = None

    @staticmethod
    def of(fit: Fitted) -> Summit:
        model, found = fit.model, fit.estimate
        return Summit(model, model.tuned(found.tuning), found.beta, found.limits, found.tuning, found.dispersion_df)

    @cached_property
    def value(self) -> float:
        return self.problem.at(self.beta).value

    @property
    def finite(self) -> tuple[Problem, np.ndarray]:
        """The problem without the rows that vanished, and the columns that it determines."""
        if self.limits is None:
            return self.problem, self.model.free
        return self.problem.keeping(self.limits.kept), self.model.free & ~self.limits.held

    def smaller(self, model: Model, start: np.ndarray | None = None) -> Summit | None:
        """Fit a smaller model in the same way. None if it has a penalty that this one lacks."""
        restricts = isinstance(model, Restricted) and model.base is self.model
        places = np.arange(self.problem.order) if restricts else matching(model, self.model)
        if (model.penalised & (places < 0)).any():
            return None
        weighted = model.problem.weighted([table.weight for table in self.problem.tables])
        problem = weighted.with_parameters(self.tuning.parameters).under(self.problem.penalty.take(places))
        if start is None and self.limits is None:
            start = np.where(places < 0, 0.0, self.beta[places])
        if model.rebased is None:
            result, limits = _highest(model, problem, start)
            beta = result.point.beta
        else:
            inner, rebasing = model.rebased
            posed = inner.problem.weighted([table.weight for table in problem.tables]).under(problem.penalty)
            result, limits = _highest(inner, posed.with_parameters(self.tuning.parameters), None)
            beta, limits = (
                rebasing.transform @ result.point.beta,
                limits and rebasing.limits(limits, model.ranks.flat.scale),
            )
        effects = np.broadcast_to(self.tuning.design_effect, self.problem.order)
        tuning = replace(self.tuning, design_effect=np.where(places < 0, 1.0, effects[places]))
        return Summit(model, problem, beta, limits, tuning, self.dispersion_df, result)


def _highest(model: Model, problem: Problem, start: np.ndarray | None) -> tuple[Result, Limits | None]:
    """Climb from the usual start; where there may be several maxima, also from this one and from seeded ones."""
    free, ranks = model.free, model.ranks
    starts = [model.usual_start(problem)[0] * free]
    model.release()
    if start is not None and not all(table.resolved for table in problem.tables):
        starts.append(start * free)
    if CURVATURE in model.status:
        starts += [starts[0] + generic_point(problem, 1000 + i) * free for i in range(2 if problem.expensive else 6)]
    ends = [climb(problem, beta, free, ranks.flat.scale) for beta in starts]
    heights = [problem.at(result.point.beta).value for result, _ in ends]
    margin = 1e-3 + 1e-11 * problem.events
    for end, height in zip(ends, heights, strict=True):
        if end[0].status == "converged" and height > max(heights) - margin:
            return end
    cause = CAUSES[ends[int(np.argmax(heights))][0].status]
    raise ConvergenceError(f"The smaller model did not converge: {cause}.")


@dataclass(frozen=True, eq=False)
class Departure:
    """Q'U, Q'HQ and Q'BQ, with each column scaled by the information that it would have if every cell were seen."""

    score: np.ndarray
    information: np.ndarray
    variance: np.ndarray | None  # None unless events are counted twice

    @staticmethod
    def towards(small: Summit, large: Model, columns: np.ndarray) -> Departure:
        """For adding these columns of another model."""
        problem, free = small.finite
        padding = (0, len(columns))
        point = extended(problem, large.problem, columns).at(np.pad(small.beta, padding))
        return Departure.at(small, point, np.pad(free, padding), len(free) + np.arange(len(columns)))

    @staticmethod
    def at(summit: Summit, point: Point, free: np.ndarray, columns: np.ndarray) -> Departure:
        """For freeing these columns, at a maximum over the `free` ones."""
        problem, gradient = point.problem, point.gradient
        weights = [
            t.weight * t.scale * (t.likelihood.fitted(mean) / mean if t.likelihood.group is not None else 1.0)
            + 0 * mean
            for t, mean in zip(problem.tables, point.means, strict=True)
        ]
        squares = (point.pull_back(weights, power=2) + problem.penalty.diagonal)[columns]
        directions = np.zeros((problem.order, len(columns)))
        directions[columns, np.arange(len(columns))] = np.where(squares > 1e-13, squares, np.inf) ** -0.5
        information = point.information(observed=False)
        directions -= damped(information, free, problem.penalty.shift()).solve(information.times(directions))
        penalty = directions.T @ problem.penalty.times(directions)
        variance = None
        if shared := summit.model.layout.same_events:
            spread = score_variance(point, shared, summit.tuning.dispersions).times(directions)
            prior = summit.problem.penalty.scaled(summit.tuning.design_effect)
            variance = directions.T @ (spread + prior.padded(problem.order - summit.problem.order).times(directions))
        return Departure(gradient @ directions, directions.T @ information.times(directions) + penalty, variance)

    def part(self, chosen: np.ndarray) -> Departure:
        square = np.ix_(chosen, chosen)
        variance = None if self.variance is None else self.variance[square]
        return Departure(self.score[chosen], self.information[square], variance)

    def components(self, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Independent one-degree parts: each one's U²/H, and its design effect δ. There are at most `most`."""
        values, vectors = np.linalg.eigh(self.information)
        kept = np.flatnonzero(values > _NO_INFORMATION)[::-1][:most]
        basis = vectors[:, kept] / np.sqrt(values[kept])
        if self.variance is None:
            return (self.score @ basis) ** 2, np.ones(len(kept))
        effects, rotation = np.linalg.eigh(basis.T @ self.variance @ basis)
        real = effects > 1e-8 * effects.max(initial=0.0)
        return (self.score @ basis @ rotation[:, real]) ** 2, effects[real]


def added_columns(small: Model, large: Model) -> np.ndarray:
    """The positions of the columns that `large` has and `small` lacks."""
    if isinstance(small, Restricted) and small.base is large:
        return small.constraints.pivots
    return np.setdiff1d(np.arange(len(large.design.columns)), matching(small, large))


def added_df(small: Model, large: Model) -> int:
    """The degrees of freedom between two models. A penalised column counts as a whole one."""
    counts = [(m.free & ~m.constraints.is_pivot if isinstance(m, Restricted) else m.free).sum() for m in (small, large)]
    return int(counts[1] - counts[0])


def compared(small: Summit, large: Summit, method: str) -> HypothesisTest:
    """Test a model within another. If the columns added are penalised, it is a score test whatever the method."""
    added = added_columns(small.model, large.model)
    penalised = bool(large.model.penalised[added].any())
    df = added_df(small.model, large.model)
    ratio, rounding = 2 * (large.value - small.value), 1e-4 + 1e-11 * large.problem.events
    if df <= 0:
        alike = abs(ratio) < 10 * rounding or penalised
        return HypothesisTest("", method, 0, notes=(NOTHING_TO_TEST if alike else _UNLIKE,))
    curved = [int((summit.model.status == CURVATURE).sum()) for summit in (small, large)]
    notes = [UNPENALISED] * penalised + [FRAGILE] * (curved[1] > curved[0])
    notes += [INFINITE] * (large.limits is not None and method == "lr" or small.limits is not None)
    method, effects = "score" if penalised else method, None
    if method == "score" or small.model.layout.same_events:
        parts, effects = Departure.towards(small, large.model, added).components(df)
        if not len(parts):
            return HypothesisTest("", method, df, notes=("the tables have no information on it at the smaller model",))
        if method == "score":
            if len(parts) < df and not penalised:
                notes.append(f"only {len(parts)} of {df} degrees of freedom have information at the smaller model")
            return referred(method, (parts / effects).sum(), len(parts), large.dispersion_df).noting(*notes)
    if ratio < -rounding:
        cause = "the smaller model fits better, so the larger is not at its highest maximum: fit it with restarts"
        return HypothesisTest("", method, df, notes=(cause,))
    return referred(method, ratio, df, large.dispersion_df, effects).noting(*notes)
