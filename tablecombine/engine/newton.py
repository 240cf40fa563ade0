"""Safeguarded Newton-Raphson.

The likelihood is not concave, so a step uses the true Hessian where that is negative definite and Fisher scoring
elsewhere, and is cut back until the objective rises. Where the information is dear, one factor serves many steps,
corrected by L-BFGS. Convergence is only ever declared on the Newton decrement of a fresh, true Hessian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tablecombine import progress
from tablecombine.engine.problem import Point, Problem
from tablecombine.engine.symmetric import Solver, Symmetric

Status = Literal["converged", "escaping", "flat", "stalled", "iterations", "overflow"]

CAUSES: dict[str, str] = {
    "escaping": "a coefficient keeps growing while the likelihood hardly rises. Some cells probably have too few "
    "events: merge levels, drop an interaction, or add a prior",
    "flat": "the likelihood is flat in some direction at its maximum. The tables probably say too little about a "
    "term: run `check`, and drop or shrink the terms that it marks",
    "stalled": "no step raises the likelihood. Columns are probably almost aliased: lower a polynomial's degree, "
    "centre a covariate, or drop the terms that `check` marks",
    "iterations": "the limit on iterations was reached. The tables probably say little about some term: simplify "
    "the model, or raise the limit",
    "overflow": "the likelihood overflows at the starting values. A count, exposure or covariate is probably on "
    "an extreme scale",
}
_REUSE = 40  # steps on one factor when the information is dear


@dataclass(frozen=True, eq=False)
class Result:
    """Where the climb ended. `information` and `solver` are the true ones there if it converged."""

    point: Point
    status: Status
    iterations: int
    step: np.ndarray  # the last Newton step, which points to the boundary when escaping
    information: Symmetric | None = None
    solver: Solver | None = None  # of the information plus the penalty


def maximise(
    problem: Problem,
    start: np.ndarray,
    free: np.ndarray,
    *,
    solver: Solver | None = None,
    max_iterations: int = 500,
    stop_on_escape: bool = True,
    on_step: Callable[[np.ndarray], None] | None = None,
) -> Result:
    """Climb from `start`, moving only the free coefficients. `solver` may give a first guess at the information."""
    point, step = problem.at(start), np.zeros(problem.order)
    if point.value == -np.inf:
        return Result(point, "overflow", 0, step)
    unit = min(1.0, max(problem.events, 1e-12))
    tolerance = (1e-9 if problem.dear else 1e-13) * unit + 1e-26 * problem.events
    noise = 1e-14 * (problem.events + abs(point.value))
    solver = solver if problem.dear else None
    history: list[tuple[np.ndarray, np.ndarray]] = []
    radius, long_steps = 8.0, 0
    for iteration in range(1, max_iterations + 1):
        progress.report(f"fitting: step {iteration}, deviance {-2 * point.value:,.2f}")
        fresh, information = solver is None, None
        if solver is None:
            history.clear()
            solver, information = _curvature(point, free)
        step = _direction(solver, history, point.gradient)
        decrement = float(step @ point.gradient)
        reach = problem.reach(step)
        if fresh:
            tail = reach > 0.2 and decrement < max(1e-5 * unit, 1e-11 * problem.events)
            long_steps = long_steps + 1 if tail else 0
            if stop_on_escape and tail and (long_steps >= 3 or decrement < 100 * tolerance or problem.dear):
                return Result(point, "escaping", iteration, step)
            if information is not None and decrement < 100 * tolerance:
                return Result(problem.at(point.beta + step), "converged", iteration, step, information, solver)
        if decrement < tolerance:
            found = _leave_saddle(point, free, noise) if fresh else None
        else:
            found = _line_search(point, step * min(1.0, radius / reach) if reach else step, noise)
            radius = 2 * radius if reach > radius and found is not None and found[1] == 1 else radius
        if found is None:
            if fresh:
                return Result(point, "flat" if decrement < max(tolerance, noise) else "stalled", iteration, step)
            solver = None
            continue
        moved, change = found[0].beta - point.beta, point.gradient - found[0].gradient
        if moved @ change > 0:
            history.append((moved, change * free))
        else:
            solver = None
        point = found[0]
        if on_step is not None:
            on_step(point.beta)
        if not problem.dear or len(history) >= _REUSE:
            solver = None
    return Result(point, "iterations", max_iterations, step)


def _curvature(point: Point, free: np.ndarray) -> tuple[Solver, Symmetric | None]:
    """The factor of the true information, and that matrix; or failing that, the factor of the expected one."""
    observed = point.information()
    solver = observed.factor(free, point.problem.precision)
    if solver is not None:
        return solver, observed
    del observed
    return damped(point.information(observed=False), free, point.problem.precision), None


def damped(information: Symmetric, free: np.ndarray, precision: np.ndarray) -> Solver:
    """Factor a matrix that is positive but may be singular, with the least damping that works."""
    diagonal = np.abs(information.diagonal())
    diagonal = np.maximum(diagonal, 1e-14 * diagonal.max(initial=0.0) + 1e-300)
    for damping in (0.0, 1e-11, 1e-8, 1e-5, 1e-2, 1e2):
        solver = information.factor(free, precision + damping * diagonal)
        if solver is not None:
            return solver
    steepest = Symmetric(len(free)).factor(free, 1.0)
    assert steepest is not None
    return steepest


def _direction(solver: Solver, history: list[tuple[np.ndarray, np.ndarray]], gradient: np.ndarray) -> np.ndarray:
    """The Newton step, with the L-BFGS two-loop correction for the steps taken since the factor was made."""
    residual, amounts = gradient.copy(), []
    for moved, change in reversed(history):
        amounts.append(moved @ residual / (moved @ change))
        residual -= amounts[-1] * change
    step = solver.solve(residual)
    for (moved, change), amount in zip(history, reversed(amounts), strict=True):
        step += moved * (amount - change @ step / (moved @ change))
    return step


def _line_search(point: Point, step: np.ndarray, noise: float) -> tuple[Point, float] | None:
    """The first point along the step at which the objective rises enough, and the share of the step taken."""
    slope, length = float(step @ point.gradient), 1.0
    for _ in range(30):
        trial = point.problem.at(point.beta + length * step)
        gain = trial.value - point.value
        if gain >= 1e-4 * length * slope - noise:
            return trial, length
        parabola = 0.5 * slope * length / (slope * length - gain) if np.isfinite(gain) else 0.1
        length *= min(0.5, max(0.1, parabola))
    return None


def _leave_saddle(point: Point, free: np.ndarray, noise: float) -> tuple[Point, float] | None:
    """The gradient is zero but the Hessian is not negative definite: try its most convex direction."""
    if not 0 < free.sum() <= 5_000:
        return None
    matrix = (point.information().dense() + np.diag(point.problem.precision))[np.ix_(free, free)]
    if not np.isfinite(matrix).all():
        return None
    diagonal = np.abs(matrix.diagonal())
    scale = np.sqrt(np.maximum(diagonal, 1e-12 * diagonal.max() + 1e-300))
    step = np.zeros(len(free))
    step[free] = np.linalg.eigh(matrix / np.outer(scale, scale))[1][:, 0] / scale
    step /= max(point.problem.reach(step), 1e-300)
    for length in (1.0, -1.0, 0.25, -0.25, 0.05, -0.05):
        trial = point.problem.at(point.beta + length * step)
        if trial.value > point.value + 100 * noise + 1e-10:
            return trial, 0.0
    return None
