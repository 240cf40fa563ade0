"""Maxima at infinity: a level with no events, a zero margin, separation.

In an ordinary GLM a linear program finds every row that can be fitted exactly in the limit. Where rows sum cells with
different effects, that program only proposes a direction, and Newton's method proposes others: on an exponential tail
its gain dies away while its step stays long. We go far along a proposal, and accept it if the Jacobian has lost rank
there, the likelihood has not fallen, and it does not rise again on the way back.

Either way the vanished rows are set aside and the rest is fitted as usual, so the finite part keeps its errors.
The coefficients returned are far enough along the direction for the limit to hold to rounding error.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tablecombine import progress
from tablecombine.engine.arrays.axes import cell_map, join
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.objective.problem import Point, Problem
from tablecombine.engine.solve.boundary_rays import Times, descent, distinct_rays, greatest_in_group, moved_cells
from tablecombine.engine.solve.control import USUAL, Control
from tablecombine.engine.solve.newton import Result, maximise
from tablecombine.engine.solve.rank import NullSpace, generic_point, null_space

_FAR = 36.0  # exp(-36) is rounding error
_GONE = 1e-10  # an expected count, or a cell's share of its row, below this has vanished
_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Limits:
    """What is known of a maximum at infinity."""

    kept: list[np.ndarray]  # for each table, the rows that have not vanished
    space: NullSpace  # the directions that the kept rows leave open
    held: np.ndarray  # the columns held in order to fit the finite part
    falling: np.ndarray  # gradients, on `space.directions`, of quantities that certainly go to minus infinity


def climb(
    problem: Problem, start: np.ndarray, free: np.ndarray, scale: np.ndarray, control: Control = USUAL, **first: Any
) -> tuple[Result, Limits | None]:
    """`maximise`, allowing for a maximum at infinity. With limits, the result is on the problem of the kept rows.

    `first` are options for the first climb alone.
    """
    result = maximise(problem, start, free, control, **first)
    if result.status == "overflow" or (result.status == "converged" and not _on_plateau(result)):
        return result, None
    progress.report("looking for infinite estimates")
    ordinary = all(table.resolved and table.likelihood.pool is None for table in problem.tables)
    for _ in range(1 if ordinary else 3):
        found = (_by_linear_program if ordinary else _by_following)(result, free, scale, control)
        if found is not None:
            return found
        if result.status != "escaping":
            break
        resumed = maximise(problem, result.point.beta, free, control, stop_on_escape=False)
        if resumed.status == "converged" and problem.reach(resumed.step) <= 0.2:
            return replace(resumed, iterations=result.iterations + resumed.iterations), None
        result = replace(maximise(problem, resumed.point.beta, free, control), status="escaping")
    return result, None


def _on_plateau(result: Result) -> bool:
    """Whether a maximum may be false. A count in [0, 9], or a complementary log-log probability near one, has a
    likelihood that flattens faster than any exponential, so that Newton's steps are short although they never end."""
    problem = result.point.problem
    if all(t.surface.factorises and t.likelihood.bounds is None for t in problem.tables):
        return False
    assert result.solver is not None
    probe = problem.column_ranges * np.random.default_rng(0).standard_normal(problem.order)
    return problem.reach(result.step) > 1e-3 or problem.reach(result.solver.solve(probe)) > 1e4


def _row_slopes(point: Point, kept: Sequence[np.ndarray]) -> Times:
    """The gradients of the rows that are not kept, signed so that the likelihood rises as they fall. Under fixed
    totals a row is compared with the kept rows of its total."""
    parts: list[Jacobian] = []
    for (i, jacobian), mask in zip(point.jacobians().items(), kept, strict=True):
        likelihood, mean, rows = point.problem.tables[i].likelihood, point.means[i], np.flatnonzero(~mask)
        signs = np.where(likelihood.extremes() > 0, -1, 1)
        parts.append(jacobian.through(likelihood.observable(mean, mask)).scaled(signs).take(rows))
    return lambda directions: np.vstack([part.times(directions) for part in parts])


def _open_directions(points: Sequence[Point], kept: list[np.ndarray], free: np.ndarray, scale: np.ndarray) -> NullSpace:
    """The directions that change no kept row at any of the points."""
    problem = points[0].problem.keeping(kept)
    jacobians = [jacobian for point in points for jacobian in problem.at(point.beta).log_jacobians()]
    return null_space(jacobians, scale, tolerance=1e-9).unshrunk(problem.penalty, ~free)


def _recession(
    points: Sequence[Point], free: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """A direction along which, at all the points, only rows with extreme counts move, and each towards its count at a
    rate of at least one. Gives also the rows that stay."""
    problem = points[0].problem
    kept = [table.likelihood.extremes() == 0 for table in problem.tables]
    if all(mask.all() for mask in kept) or not (candidates := _open_directions(points, kept, free, scale)).basis.size:
        return None
    pivots = candidates.dependent()
    directions = candidates.directions @ np.linalg.inv(candidates.directions[pivots]) / problem.column_ranges[pivots]
    directions[np.abs(directions * scale[:, None]) < 1e-9 * np.abs(directions * scale[:, None]).max(axis=0)] = 0.0
    parts = [_row_slopes(point, kept) for point in points]

    def slopes(vectors: np.ndarray) -> np.ndarray:
        return np.vstack([part(vectors) for part in parts])

    rays, ray_of = distinct_rays(slopes, directions, 1e-9)
    if (found := descent(rays)) is None:
        return None
    direction, falls = directions @ found[0], np.append(found[1], False)[ray_of]
    stays = np.split(~falls.reshape(len(points), -1).all(axis=0), np.cumsum([(~mask).sum() for mask in kept])[:-1])
    for mask, stay in zip(kept, stays, strict=True):
        mask[~mask] = stay
    return direction / -slopes(direction[:, None])[falls].max(), kept


def limits_at(end: Point, free: np.ndarray, scale: np.ndarray) -> Limits | None:
    """Of a maximum at infinity that another solver has gone far towards. None if no row has vanished there."""
    kept = [~_vanished(end, i, gone=1e-7) for i in range(len(end.problem.tables))]
    if all(mask.all() for mask in kept) or not (space := _open_directions([end], kept, free, scale)).basis.size:
        return None
    return limits_along(end, kept, space)


def limits_along(end: Point, kept: list[np.ndarray], space: NullSpace) -> Limits:
    """At a point that is far along these open directions."""
    falling = [_rays(_row_slopes(end, kept), space, end.problem)]
    falling += [_falling_cells(end, i, kept[i], space) for i in range(len(kept))]
    return Limits(kept, space, space.dependent(), np.vstack(falling))


def _by_linear_program(
    result: Result, free: np.ndarray, scale: np.ndarray, control: Control
) -> tuple[Result, Limits] | None:
    problem = result.point.problem
    flat = problem.at(np.zeros(problem.order))
    if (found := _recession([flat], free, scale)) is None:
        return None
    direction, kept = found
    space = _open_directions([flat], kept, free, scale)
    held, reduced = space.dependent(), problem.keeping(kept)
    start = result.point.beta - space.directions @ np.linalg.solve(space.directions[held], result.point.beta[held])
    finite = maximise(reduced, start, free & ~held, control)
    for length in _FAR * np.array([0, 0.5, 1, 2, 4, 8, 16]):
        near = problem.at(finite.point.beta + direction * length)
        if all((mask | _vanished(near, i)).all() for i, mask in enumerate(kept)):
            break
    far = reduced.at(near.beta + direction * _FAR)
    limits = Limits(kept, space, held, _rays(_row_slopes(flat, kept), space, problem))
    exact = abs(problem.at(far.beta).value - finite.point.value) < 1e-7 * (1 + abs(finite.point.value)) + problem.noise
    status = finite.status if exact else "escaping"
    return replace(finite, point=far, status=status, iterations=result.iterations + finite.iterations), limits


def _by_following(
    result: Result, free: np.ndarray, scale: np.ndarray, control: Control
) -> tuple[Result, Limits] | None:
    problem, origin, iterations = result.point.problem, result.point.beta, result.iterations
    before, nullity = result.point.value, 0
    flat = problem.at(np.zeros(problem.order))
    sure = _recession([flat, *(problem.at(generic_point(problem, seed)) for seed in (0, 1))], free, scale)
    for attempt in range(_ROUNDS):
        for push in _pushes(result, None if attempt or sure is None else sure[0]):
            far = problem.at(result.point.beta + push)
            if far.value > before - 1.0 - 1e-8 * problem.events:
                kept = [~_vanished(far, i) for i in range(len(problem.tables))]
                space = _open_directions([far], kept, free, scale)
                if space.basis.shape[1] > nullity:
                    break
        else:
            return None
        nullity, held = space.basis.shape[1], space.dependent()
        result = maximise(problem.keeping(kept), far.beta, free & ~held, control)
        iterations += result.iterations
        if result.status == "converged" and not (_on_plateau(result) and problem.reach(result.step) > 1e-3):
            end, slack = problem.at(result.point.beta), 1e-6 + 100 * problem.noise
            way = space.directions @ (space.basis.T @ ((end.beta - origin) * scale))
            if end.value < before - slack or any(
                problem.at(end.beta - t * way).value > end.value + slack for t in (0.8, 1)
            ):
                return None
            space = _open_directions([end], kept, free, scale)
            if space.basis.shape[1] != nullity or any((~_vanished(end, i) & ~m).any() for i, m in enumerate(kept)):
                return None
            return replace(result, iterations=iterations), replace(limits_along(end, kept, space), held=held)
    return None


def _pushes(result: Result, sure: np.ndarray | None) -> Iterator[np.ndarray]:
    """Ever longer moves: along the direction of a linear program, and along a step that never shortens."""
    if sure is not None:
        yield from (sure * _FAR * length for length in (1.5, 3))
    reach = result.point.problem.reach(result.step)
    if result.status in ("escaping", "converged") and reach > 1e-3:
        first = _FAR / min(reach, max(1.0, reach / 4))
        yield from (result.step * first * length for length in (1, 2, 4))


def _vanished(point: Point, position: int, gone: float = _GONE) -> np.ndarray:
    """The rows whose count is certain at this point, and is the one observed."""
    likelihood, mean = point.problem.tables[position].likelihood, point.means[position]
    extremes = likelihood.extremes()
    empty = likelihood.may_vanish() & (likelihood.fitted(mean) < gone)
    return empty if likelihood.trials is None else empty | (extremes > 0) & (mean > likelihood.trials * (1 - 1e-13))


def _rays(times: Times, space: NullSpace, problem: Problem) -> np.ndarray:
    units = np.abs(space.directions * problem.column_ranges[:, None]).max(axis=0)
    return distinct_rays(times, space.directions / units, 1e-7)[0] * units


def _falling_cells(end: Point, position: int, kept: np.ndarray, space: NullSpace) -> np.ndarray:
    """The gradients of the cells of a table's rows whose rate, or share of a fixed total, goes to zero, or whose
    probability goes to zero or one."""
    table, mean = end.problem.tables[position], end.means[position]
    surface, rows, cells = table.surface, table.rows, end.cells[table.surface]
    axes, design = moved_cells(surface, space.directions)
    if table.likelihood.group is not None:
        grid = join(rows.axes, axes)
        group = rows.spread(table.likelihood.group, elsewhere=-1).expand(grid).ravel()
        seen = np.flatnonzero((group >= 0) & (margin(surface.weights, grid).values.ravel() > 0))
        values, place = cells.value.margins([grid])[0].values.ravel()[seen], cell_map(grid, axes)[seen]
        top = greatest_in_group(values, group[seen])
        pairs = np.unique(np.c_[place, place[top]][values < _GONE * values[top]], axis=0)
        gradients = design[pairs[:, 0]] - design[pairs[:, 1]]
    else:
        weight = margin([*surface.weights, rows.spread(1.0)], axes).values.ravel()
        share = cells.slope.margins([axes], [rows.spread(kept * table.scale / mean)])[0].values.ravel()
        gone = np.flatnonzero((weight > 0) & (share < _GONE))
        level = cells.value.margins([axes], [rows.spread(1.0)])[0].values.ravel()[gone] / weight[gone]
        gradients = design[gone] * np.where((not surface.link.for_rates) & (level > 0.5), -1.0, 1.0)[:, None]
    return _rays(lambda directions: gradients @ directions, space, end.problem)
