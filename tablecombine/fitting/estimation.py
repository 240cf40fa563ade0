"""Fit a model: start, climb, restart where the likelihood may have several maxima, and tune."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.linalg.covariance import Covariance
from tablecombine.engine.objective.problem import Problem
from tablecombine.engine.solve.boundary import Limits, climb
from tablecombine.engine.solve.loglinear import fit_full_table
from tablecombine.engine.solve.newton import CAUSES, Result, maximise
from tablecombine.engine.solve.rank import NullSpace, generic_point
from tablecombine.engine.solve.start import starting_values
from tablecombine.errors import InputError
from tablecombine.fitting.flat_maximum import find_ridge
from tablecombine.fitting.tuning import Tuner, first_tuning
from tablecombine.fitting.uncertainty import Uncertainty, unsupported_overlap
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, NOT_ESTIMABLE, Model, Tuning

if TYPE_CHECKING:
    from tablecombine.fitting.joint.posterior import JointFit, Rates

_TUNING_ROUNDS = 200
_UNSETTLED = "the smoothness or dispersion did not settle. Use fewer smooth terms, or give the dispersion"


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where one start ended. The objective is relative to the best one's."""

    beta: np.ndarray
    objective: float
    starts: int = 1


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that fitting found. With the model, it is enough for every later result."""

    beta: np.ndarray  # zero where not estimable; far along the direction of a boundary
    status: np.ndarray
    cause: str | None  # why it did not converge
    iterations: int
    tuning: Tuning
    rank: int
    generic_point: np.ndarray  # or `beta`, if the maximum is a ridge
    undetermined: NullSpace  # at the generic point: by the tables and the penalties together
    unobserved: NullSpace  # at the generic point: by the tables alone
    limits: Limits | None = None
    maxima: tuple[Maximum, ...] = ()  # the best first; empty unless there were restarts
    covariance: Covariance | None = None
    edf: np.ndarray | None = None
    effective: float | None = None  # tr(H⁻¹B)
    trace: float | None = None  # the same with likelihood weights of one
    dispersion_df: float = float("inf")
    joint: JointFit | None = None  # of a fit by the joint likelihood

    @property
    def cells(self) -> Rates | None:
        """The cells' values and errors, where the coefficients alone do not give them."""
        return None if self.joint is None else self.joint.cells


def estimate(
    model: Model,
    start: np.ndarray | None = None,
    *,
    restarts: int | None = None,
    seed: int = 0,
    max_iterations: int = 500,
    on_step: Callable[[np.ndarray], None] | None = None,
    resume: np.ndarray | None = None,
) -> Estimate:
    """By default there are restarts only if some column rests on curvature, or a small model of sums has a boundary.

    `on_step` sees each step of the first climb, and `resume` takes that climb up again from one of them.
    """
    if model.joint:
        from tablecombine.fitting.joint import estimation

        return estimation.estimate(model, restarts, max_iterations, on_step, resume)
    with threads.alone(model.problem.expensive):
        return _estimate(model, start, restarts, seed, {"max_iterations": max_iterations}, on_step, resume)


def _estimate(
    model: Model,
    start: np.ndarray | None,
    restarts: int | None,
    seed: int,
    options: dict[str, Any],
    on_step: Callable[[np.ndarray], None] | None,
    resume: np.ndarray | None,
) -> Estimate:
    if not restarts and on_step is None and (found := _from_sufficient_margins(model, options["max_iterations"])):
        return found
    tuning, free, ranks = first_tuning(model), model.free, model.ranks
    problem = model.tuned(tuning)
    solver = None
    if start is None:
        start, solver = starting_values(problem, *model.flat, free & (ranks.flat_kept | model.penalised))
        solver = solver if (solver.free == free).all() else None
    model.release()

    def best_of(others: int, **first: Any) -> tuple[Result, Limits | None, tuple[Maximum, ...]]:
        starts = [(start if resume is None else resume) * free]
        starts += [(start + generic_point(problem, seed + 1000 + i) * (1 + i % 2)) * free for i in range(1, others + 1)]
        return _best_of(model, problem, starts, first, options)

    usual = 0 if CURVATURE not in model.status else 2 if problem.expensive else 8
    solver = solver if resume is None else None
    result, limits, maxima = best_of(usual if restarts is None else restarts, solver=solver, on_step=on_step)
    del solver
    concave = all(table.resolved for table in problem.tables)
    if restarts is None and limits is not None and not (usual or concave or problem.expensive):
        result, limits, maxima = best_of(8)  # another hidden level may be the one that vanishes
    ridge = find_ridge(model, result, **options) if limits is None else None
    if ridge is not None:
        result, free = ridge.result, free & ~ridge.held
        maxima = maxima and (replace(maxima[0], beta=result.point.beta), *maxima[1:])
    iterations, cause = result.iterations, CAUSES.get(result.status)
    tuner, uncertainty, obstacle = Tuner(model), None, unsupported_overlap(model.layout)
    if obstacle and (model.smoothing.units or any(isinstance(rule, str) for rule in model.dispersion_rules)):
        raise InputError(obstacle + " Smoothness and dispersion cannot be estimated without it.")
    for remaining in reversed(range(_TUNING_ROUNDS if not obstacle and not cause else 0)):
        uncertainty = Uncertainty(model, result, tuning, 0 if limits is None else int(limits.held.sum()))
        better = tuner.improve(uncertainty)
        if better is None:
            break
        tuning, uncertainty = better, None
        if limits is None:
            result, limits = climb(model.tuned(tuning), result.point.beta, free, ranks.flat.scale, **options)
        else:
            finite = model.tuned(tuning).keeping(limits.kept)
            result = maximise(finite, result.point.beta, free & ~limits.held, **options)
        iterations, cause = iterations + result.iterations, CAUSES.get(result.status)
        cause = cause or (None if remaining else _UNSETTLED)
        if cause:
            break
    status = model.status if limits is None else np.where(limits.space.involved(), BOUNDARY, model.status)
    found = Estimate(
        result.point.beta,
        status,
        cause,
        iterations,
        tuning,
        int(ranks.kept.sum()),
        ranks.point,
        model.undetermined,
        ranks.generic,
        limits,
        maxima,
    )
    if ridge is not None:
        status, flat = np.where(ridge.held, NOT_ESTIMABLE, status), ridge.space
        found = replace(found, status=status, generic_point=found.beta, undetermined=flat, unobserved=flat)
    if uncertainty is None:
        return found
    return replace(
        found,
        covariance=uncertainty.covariance,
        edf=uncertainty.edf,
        effective=uncertainty.effective,
        trace=uncertainty.trace,
        dispersion_df=tuner.dispersion_df,
    )


def _from_sufficient_margins(model: Model, max_iterations: int) -> Estimate | None:
    """The short way for a large log-linear model whose tables are the sufficient margins of one table."""
    problem, rules = model.problem, model.dispersion_rules
    plain = not model.smoothing.units and all(rule == 1 for rule in rules)
    if not (plain and problem.expensive and model.layout.same_events == [list(range(len(rules)))]):
        return None
    result = fit_full_table(problem, max_iterations)
    if result is None or result.solver is None or result.information is None:
        return None
    covariance, squares = result.solver.covariance(), result.information.diagonal()
    inflation = float(covariance.diagonal() @ squares)
    if not 0 < inflation < 1e9:  # the rank is not beyond doubt
        return None
    none = NullSpace(np.zeros((problem.order, 0)), np.sqrt(squares), inflation**-0.5, 0.0)
    rows = float(sum(len(table.rows) for table in problem.tables))  # every row is fitted exactly, so this is tr(H⁻¹B)
    return Estimate(
        result.point.beta,
        np.full(problem.order, ESTIMABLE, dtype=object),
        None,
        result.iterations,
        Tuning(model.given_dispersions),
        problem.order,
        np.zeros(problem.order),
        none,
        none,
        covariance=covariance,
        edf=np.ones(problem.order),
        effective=rows,
        trace=rows,
    )


def _best_of(
    model: Model, problem: Problem, starts: list[np.ndarray], first: dict[str, Any], options: dict[str, Any]
) -> tuple[Result, Limits | None, tuple[Maximum, ...]]:
    """Climb from each start, the first with its own options. Gives the highest end, and all the distinct ones."""
    best, best_value = None, -np.inf
    ends: list[tuple[Maximum, Limits | None]] = []
    for start in starts:
        result, limits = climb(problem, start, model.free, model.ranks.flat.scale, **options, **({} if best else first))
        if len(starts) == 1:
            return result, limits, ()
        beta, converged = result.point.beta, result.status == "converged"
        value = problem.at(beta).value
        margin = 1e-6 + 1e-12 * problem.events
        leading = best is not None and best[0].status == "converged"
        if best is None or value > best_value + (-margin if converged and not leading else margin):
            best, best_value = (result, limits), value
        if converged:
            _record(ends, Maximum(beta, value), limits, problem, margin)
    assert best is not None
    order = sorted((end for end, _ in ends), key=lambda end: (end.beta is not best[0].point.beta, -end.objective))
    return *best, tuple(replace(end, objective=end.objective - best_value) for end in order)


def _record(
    ends: list[tuple[Maximum, Limits | None]], new: Maximum, limits: Limits | None, problem: Problem, margin: float
) -> None:
    for i, (end, end_limits) in enumerate(ends):
        if abs(end.objective - new.objective) >= margin:
            continue
        if limits is not None and end_limits is not None:  # one limit, unless a valley lies between the two
            same = problem.at((end.beta + new.beta) / 2).value > new.objective - 0.01
        else:
            same = problem.reach(end.beta - new.beta) < 0.01
        if same:
            ends[i] = replace(end, starts=end.starts + 1), end_limits
            return
    ends.append((new, limits))
