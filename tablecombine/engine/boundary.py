"""Maxima at infinity: a level with no events, a zero margin, separation.

In an ordinary GLM a linear program finds every row that can be fitted exactly in the limit. Elsewhere the sign is
Newton's method on an exponential tail: the gain dies away while the step stays long. We then go far along that step,
and accept the boundary if the likelihood has not fallen and the Jacobian has lost rank there.

Either way the vanished rows are set aside and the rest is fitted as usual, so the finite part keeps its errors.
The coefficients returned are far enough along the direction for the limit to hold to rounding error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from tablecombine import progress
from tablecombine.engine.axes import cell_map, join, size
from tablecombine.engine.jacobian import Jacobian
from tablecombine.engine.likelihoods import FixedTotals
from tablecombine.engine.newton import Result, maximise
from tablecombine.engine.problem import Point, Problem
from tablecombine.engine.rank import NullSpace, column_ranges, null_space

_FAR = 36.0  # exp(-36) is rounding error
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Limits:
    """What is known of a maximum at infinity."""

    kept: list[np.ndarray]  # for each table, the rows that have not vanished
    space: NullSpace  # the directions that the kept rows leave open
    held: np.ndarray  # the columns held in order to fit the finite part
    falling: np.ndarray  # gradients, on `space.directions`, of quantities that certainly go to minus infinity


def climb(
    problem: Problem, start: np.ndarray, free: np.ndarray, scale: np.ndarray, **options: Any
) -> tuple[Result, Limits | None]:
    """`maximise`, allowing for a maximum at infinity. With limits, the result is on the problem of the kept rows."""
    result = maximise(problem, start, free, **options)
    if result.status in ("converged", "overflow"):
        return result, None
    options.pop("solver", None)
    progress.report("looking for infinite estimates")
    ordinary = all(table.resolved for table in problem.tables)
    found = (_by_linear_program if ordinary else _by_following)(result, free, scale, options)
    if found is not None:
        return found
    if result.status == "escaping":
        resumed = maximise(problem, result.point.beta, free, stop_on_escape=False, **options)
        escaped = resumed.status == "converged" and problem.reach(resumed.step) > 0.2
        result = replace(resumed, status="escaping" if escaped else resumed.status)
    return result, None


def _contrasts(point: Point, among: list[np.ndarray]) -> list[Jacobian]:
    """Log Jacobians in which a fixed total's rows are compared with those of its rows that are in `among`."""
    results = []
    for i, jacobian in point.jacobians().items():
        likelihood, mean = point.problem.tables[i].likelihood, point.means[i]
        if isinstance(likelihood, FixedTotals):
            results.append(jacobian.combine(likelihood.centring(mean, among[i])))
        else:
            results.append(jacobian.scaled(1 / mean))
    return results


def _falling_rows(point: Point, kept: list[np.ndarray], directions: np.ndarray) -> np.ndarray:
    """The other rows' gradients along the directions, signed so that the likelihood rises as they fall."""
    parts = []
    for table, jacobian, mask in zip(point.problem.tables, _contrasts(point, kept), kept, strict=True):
        rows = np.flatnonzero(~mask)
        parts.append(jacobian.take(rows).times(directions) * -table.likelihood.extremes()[rows, None])
    return np.vstack(parts)


def _open_directions(point: Point, kept: list[np.ndarray], fixed: np.ndarray, scale: np.ndarray) -> NullSpace:
    jacobians = point.problem.keeping(kept).at(point.beta).log_jacobians()
    return null_space(jacobians, scale, tolerance=1e-9).fixing(fixed)


def _by_linear_program(
    result: Result, free: np.ndarray, scale: np.ndarray, options: dict[str, Any]
) -> tuple[Result, Limits] | None:
    from scipy.optimize import linprog

    problem = result.point.problem
    flat, fixed = problem.at(np.zeros(problem.order)), ~free | (problem.precision > 0)
    interior = [table.likelihood.extremes() == 0 for table in problem.tables]
    candidates = _open_directions(flat, interior, fixed, scale)
    if not candidates.basis.size:
        return None
    pivots = candidates.dependent()
    directions = candidates.directions @ np.linalg.inv(candidates.directions[pivots]) / column_ranges(problem)[pivots]
    directions[np.abs(directions * scale[:, None]) < 1e-9 * np.abs(directions * scale[:, None]).max(axis=0)] = 0.0
    slopes = _falling_rows(flat, interior, directions)
    slopes[np.abs(slopes) < 1e-9] = 0.0
    distinct, row_of = np.unique(slopes.round(12), axis=0, return_inverse=True)
    rows, width = distinct.shape
    most = linprog(
        np.r_[np.zeros(width), -np.ones(rows)],
        A_ub=sparse.hstack([sparse.csr_array(distinct), sparse.eye_array(rows)]),
        b_ub=np.zeros(rows),
        bounds=[(None, None)] * width + [(0, 1)] * rows,
    )
    if not most.success or not (falls := most.x[width:] > 0.5).any():
        return None
    gentlest = linprog(-distinct.sum(axis=0), A_ub=distinct, b_ub=-1.0 * falls, bounds=(None, None))
    direction = directions @ (gentlest.x if gentlest.success else most.x[:width])
    kept = [mask.copy() for mask in interior]
    stays = np.split(~falls[row_of.ravel()], np.cumsum([(~mask).sum() for mask in interior])[:-1])
    for mask, stay in zip(kept, stays, strict=True):
        mask[~mask] = stay

    space = _open_directions(flat, kept, fixed, scale)
    held, reduced = space.dependent(), problem.keeping(kept)
    start = result.point.beta - space.directions @ np.linalg.solve(space.directions[held], result.point.beta[held])
    finite = maximise(reduced, start, free & ~held, **options)
    beta = finite.point.beta + direction * (_FAR + min(_FAR, problem.reach(finite.point.beta)))
    limits = Limits(kept, space, held, _falling_rows(flat, kept, space.directions))
    far = reduced.at(beta)
    exact = abs(far.value - finite.point.value) < 1e-7 * (1 + abs(finite.point.value))
    status = finite.status if exact else "escaping"
    return replace(finite, point=far, status=status, iterations=result.iterations + finite.iterations), limits


def _by_following(
    result: Result, free: np.ndarray, scale: np.ndarray, options: dict[str, Any]
) -> tuple[Result, Limits] | None:
    problem, before = result.point.problem, result.point.value
    fixed, travelled, iterations = ~free | (problem.precision > 0), np.zeros(problem.order), result.iterations
    nullity = 0
    for _ in range(_ROUNDS):
        if result.status != "escaping":
            return None
        push = result.step * min(_FAR, 4 * _FAR / problem.reach(result.step))
        far = problem.at(result.point.beta + push)
        if far.value < before - 1.0:
            return None
        kept = [~_vanished(far, i) for i in range(len(problem.tables))]
        space = _open_directions(far, kept, fixed, scale)
        if space.basis.shape[1] <= nullity:
            return None
        nullity, held, travelled = space.basis.shape[1], space.dependent(), travelled + push
        result = maximise(problem.keeping(kept), far.beta, free & ~held, **options)
        iterations += result.iterations
        if result.status == "converged":
            end = problem.at(result.point.beta)
            if end.value < before - 1e-6 * (1 + abs(before)):
                return None
            direction = space.directions @ (space.basis.T @ (travelled * scale))
            falling = [_falling_rows(end, kept, space.directions), _falling_cells(problem, space, direction)]
            if nullity == 1:
                falling.append(-(space.basis.T @ (direction * scale))[None])
            return replace(result, iterations=iterations), Limits(kept, space, held, np.vstack(falling))
    return None


def _vanished(point: Point, position: int) -> np.ndarray:
    likelihood = point.problem.tables[position].likelihood
    return (likelihood.extremes() != 0) & (likelihood.variance(point.means[position]) < 1e-10)


def _falling_cells(problem: Problem, space: NullSpace, direction: np.ndarray) -> np.ndarray:
    """The gradients of the cells, hidden inside rows, whose rate goes to zero or whose probability goes to one."""
    directions, flat = space.directions, problem.at(np.zeros(problem.order))
    found = [np.zeros((0, directions.shape[1]))]
    for table in problem.tables:
        moved = [b for b in table.surface.blocks if np.abs(b.matrix @ directions).max() > 1e-9 * directions.max()]
        axes = join(*(block.axes for block in moved))
        if isinstance(table.likelihood, FixedTotals) or not moved or size(axes) * directions.shape[1] > 2e7:
            continue
        covered = flat.cells[table.surface].value.margins([axes], [table.rows.spread(1.0)])[0].values.ravel() > 0
        design = reduce(add, (block.matrix[cell_map(axes, block.axes)[covered]] for block in moved))
        change = design @ direction
        going = np.flatnonzero(np.abs(change) > 1 if table.likelihood.trials is not None else change < -1)
        found.append(np.unique((design[going] @ directions) * -np.sign(change[going, None]), axis=0))
    return np.vstack(found)
