"""Safeguarded Newton-Raphson.

The likelihood is not concave. A step uses the true Hessian where that is negative definite and the step stays in a
trust region, measured in η. Elsewhere it is the better of a damped Newton step and a damped Fisher-scoring step.
Every step is cut back until the objective rises. Where the information is dear, one factor serves many steps,
corrected by L-BFGS. Convergence is only ever declared on the Newton decrement of a fresh, true Hessian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tablecombine import progress
from tablecombine.engine.linalg.base import Factorisation, Information
from tablecombine.engine.objective.problem import Point, Problem
from tablecombine.engine.solve.control import USUAL, Control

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
_Found = tuple[Point, float]
_REUSE = 60  # the most steps on one factor
_FRESH_PACE = 4.0  # by how much a step on a fresh factor usually lowers the logarithm of the decrement


@dataclass(frozen=True, eq=False)
class Result:
    """Where the climb ended. `information` and `solver` are the true ones there if it converged."""

    point: Point
    status: Status
    iterations: int
    step: np.ndarray  # the last Newton step, which points to the boundary when escaping
    information: Information | None = None
    solver: Factorisation | None = None  # of the information plus the penalty


def maximise(
    problem: Problem,
    start: np.ndarray,
    free: np.ndarray,
    control: Control = USUAL,
    *,
    solver: Factorisation | None = None,
    stop_on_escape: bool = True,
    on_step: Callable[[Point], None] | None = None,
) -> Result:
    """Climb from `start`, moving only the free coefficients. `solver` may give a first guess at the information."""
    point, step = problem.at(start), np.zeros(problem.order)
    if point.value == -np.inf:
        return Result(point, "overflow", 0, step)
    unit = min(1.0, max(problem.events, 1e-12))
    tolerance = (
        control.reused_decrement if problem.expensive else control.decrement
    ) / 100 * unit + 1e-26 * problem.events
    slight = max(1e-5 * unit, 1e-11 * problem.events)
    climber = _Climber(free, solver if problem.expensive else None)
    long_steps = idle = 0
    for iteration in range(1, control.max_iterations + 1):
        progress.report(f"fitting: step {iteration}, {problem.objective} {-2 * point.value:,.2f}")
        found = climber.reuse(point, tolerance)
        if found is None:
            information = point.information()
            solver = information.factor(free, problem.penalty.shift())
            if solver is not None:
                step = solver.solve(point.gradient)
                decrement, reach = float(step @ point.gradient), problem.reach(step)
                long_steps = long_steps + 1 if reach > 0.2 and decrement < slight else 0
                if stop_on_escape and long_steps >= (1 if problem.expensive or decrement < 100 * tolerance else 3):
                    return Result(point, "escaping", iteration, step)
                if decrement < (1e-7 * unit if idle >= 5 else 0.0) + 100 * tolerance:
                    end = problem.at(point.beta + step) if reach < 0.2 else point
                    return Result(end, "converged", iteration, step, information, solver)
            found = climber.advance(point, information, solver)
            idle = idle + 1 if found is None or found.value - point.value < max(1e-4 * slight, problem.noise) else 0
            if found is None or idle >= (3 if solver is None else 10):
                found, drift = _leave_plateau(point, information, free, start)
                if found is None and stop_on_escape and problem.reach(drift) > 3:
                    return Result(point, "escaping", iteration, drift / problem.reach(drift))
                if found is None:
                    return Result(point, "flat" if solver is None else "stalled", iteration, step)
            del information
        point = found
        if on_step is not None:
            on_step(point)
    return Result(point, "iterations", control.max_iterations, step)


class _Climber:
    """Takes steps, and keeps what one step teaches the next: the trust region, the damping and the last factor."""

    def __init__(self, free: np.ndarray, solver: Factorisation | None) -> None:
        self.free, self.solver = free, solver
        self.decrements: list[float] = []
        self.radius, self.damping = 8.0, 0.0
        self.history: list[tuple[np.ndarray, np.ndarray]] = []

    def reuse(self, point: Point, tolerance: float) -> Point | None:
        """A step on the last factor, unless it is time for a fresh one."""
        if self.solver is None or len(self.history) >= _REUSE:
            return None
        step = _direction(self.solver, self.history, point.gradient)
        self.decrements.append(float(step @ point.gradient))
        if self.decrements[-1] < tolerance or self._slow(point.problem.patience, tolerance):
            return None
        found = self._search(point, step * min(1.0, self.radius / point.problem.reach(step)))
        return self._accept(point, found, self.solver)

    def _slow(self, patience: float, tolerance: float) -> bool:
        """Whether, at the recent pace, the steps still needed cost more than a fresh factor and those after it."""
        recent = self.decrements[-6:]
        if len(self.decrements) <= max(2, min(patience / 2, 10)):
            return False
        pace = np.log(recent[0] / recent[-1]) / (len(recent) - 1)
        return bool(np.log(recent[-1] / tolerance) * (1 - pace / _FRESH_PACE) > pace * patience)

    def advance(self, point: Point, observed: Information, solver: Factorisation | None) -> Point | None:
        """A step on fresh information. `solver` is its factor, if it has one."""
        self.history.clear()
        self.decrements.clear()
        trials = []
        if solver is not None or not point.problem.expensive:
            trials.append(self._trusted(point, observed, solver))
        if solver is None or (trials[0][0] is not solver and not point.problem.expensive):
            expected = point.information(observed=False)
            trials.append(self._trusted(point, expected, expected.factor(self.free, point.problem.penalty.shift())))
        solver, found = max(trials, key=lambda trial: -np.inf if trial[1] is None else trial[1][0].value)
        return self._accept(point, found, solver)

    def _trusted(
        self, point: Point, matrix: Information, solver: Factorisation | None
    ) -> tuple[Factorisation | None, _Found | None]:
        """The step with the least damping, near the last one used, that stays in the trust region."""
        problem = point.problem
        metric = problem.column_ranges**2
        damping = max(self.damping / 64, 1e-13 * float(np.abs(matrix.diagonal() / metric).max(initial=0.0)), 1e-100)
        for _ in range(100):
            if solver is not None and problem.reach(step := solver.solve(point.gradient)) <= self.radius:
                return solver, self._search(point, step)
            solver = matrix.factor(self.free, problem.penalty.shift(damping * metric))
            self.damping, damping = damping, damping * (30 if problem.expensive else 4)
        return None, None

    def _search(self, point: Point, step: np.ndarray) -> _Found | None:
        """The first point along the step at which the objective rises enough, and the share of the step taken."""
        slope, length = float(step @ point.gradient), 1.0
        for _ in range(30):
            trial = point.problem.at(point.beta + length * step)
            gain = trial.value - point.value
            if gain >= 1e-4 * length * slope - point.rounding:
                return trial, length
            parabola = 0.5 * slope * length / (slope * length - gain) if np.isfinite(gain) else 0.1
            length *= min(0.5, max(0.1, parabola))
        return None

    def _accept(self, point: Point, found: _Found | None, solver: Factorisation | None) -> Point | None:
        self.solver = None
        if found is None:
            return None
        new, length = found
        moved = new.beta - point.beta
        reach = point.problem.reach(moved)
        self.radius = min(max(self.radius, 3 * reach), 1e3) if length == 1 else max(2 * reach, self.radius / 4, 2.0)
        if point.problem.expensive and moved @ (change := (point.gradient - new.gradient) * self.free) > 0:
            self.history.append((moved, change))
            self.solver = solver
        return new


def _direction(solver: Factorisation, history: list[tuple[np.ndarray, np.ndarray]], gradient: np.ndarray) -> np.ndarray:
    """The Newton step, with the L-BFGS two-loop correction for the steps taken since the factor was made."""
    residual, amounts = gradient.copy(), []
    for moved, change in reversed(history):
        amounts.append(moved @ residual / (moved @ change))
        residual -= amounts[-1] * change
    step = solver.solve(residual)
    for (moved, change), amount in zip(history, reversed(amounts), strict=True):
        step += moved * (amount - change @ step / (moved @ change))
    return step


def _leave_plateau(
    point: Point, information: Information, free: np.ndarray, start: np.ndarray
) -> tuple[Point | None, np.ndarray]:
    """Progress has stopped short of a regular maximum. At a saddle, gives a higher point along the most convex
    direction. Gives also how far the climb has come along the directions in which the likelihood is now flat."""
    problem, drift, step = point.problem, np.zeros(len(free)), np.zeros(len(free))
    if not 0 < free.sum() <= len(free) <= 5_000:
        return None, drift
    scale = problem.column_ranges[free]
    matrix = (information.dense() + problem.penalty.shift().matrix(len(free)))[np.ix_(free, free)] / np.outer(
        scale, scale
    )
    if not np.isfinite(matrix).all():
        return None, drift
    values, vectors = np.linalg.eigh(matrix)
    flat = vectors[:, np.abs(values) < max(1e-6, 1e-12 * values.max())]
    drift[free] = flat @ (flat.T @ ((point.beta - start)[free] * scale)) / scale
    step[free] = vectors[:, 0] / scale
    step /= max(problem.reach(step), 1e-300)
    for length in (1.0, -1.0, 0.25, -0.25, 0.05, -0.05, 4.0, -4.0, 12.0, -12.0):
        trial = problem.at(point.beta + length * step)
        if trial.value > point.value + 100 * problem.noise + 1e-7:
            return trial, drift
    return None, drift
