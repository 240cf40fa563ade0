"""A maximum that is a ridge.

Curvature identifies a column at a generic point, but the maximum may lie where the bend vanishes: if two hidden groups
come out with one slope, nothing tells their levels apart. The information is then singular, and its inverse is noise.
Where the ridge is curved, Newton's method creeps towards it and never arrives. It fares no better where hidden cells
vanish at several different rates, so that no one direction leads to the limit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tablecombine.engine.solve.boundary import Limits, limits_along
from tablecombine.engine.solve.control import Control
from tablecombine.engine.solve.newton import Result, maximise
from tablecombine.engine.solve.rank import NullSpace
from tablecombine.model.model import CURVATURE, Model

# An eigenvalue of the scaled information, over the greatest: on a ridge, near one, and while creeping towards one.
_FLAT, _SUSPECT, _CREEPING = 1e-13, 1e-8, 1e-5
_FAR = 18.0  # an η from which a flat direction is taken to lead to infinity
_MOST_COLUMNS = 2_000


class Ridge(NamedTuple):
    held: np.ndarray
    space: NullSpace  # all the flat directions, those of aliased columns included
    unobserved: NullSpace  # those of the tables alone, without the penalty


def resolve(model: Model, result: Result, control: Control) -> tuple[Result, Ridge | Limits | None]:
    """For a climb that found no boundary. Columns that hardly matter are held, and the others maximised again."""
    problem = result.point.problem
    if result.status == "overflow" or problem.order > _MOST_COLUMNS or all(table.resolved for table in problem.tables):
        return result, None
    if result.status in ("escaping", "flat", "stalled") and problem.reach(result.point.beta) > _FAR:
        return _at_infinity(model, result, control)
    return _on_ridge(model, result, control) if CURVATURE in model.status else (result, None)


def _at_infinity(model: Model, result: Result, control: Control) -> tuple[Result, Limits | None]:
    """The limit has been reached to rounding error, so its open directions are those with no information."""
    for tolerance in (_FLAT, 1e-10, _SUSPECT):
        space, held = _flat_directions(model, result, tolerance, model.free), np.zeros(len(model.free), dtype=bool)
        if not space.basis.size:
            continue
        held[linalg.qr(space.basis.T, mode="r", pivoting=True)[1][: space.basis.shape[1]]] = True
        if (again := _holding(model, result, result.point.beta, held, control)) is not None and _level(again, held):
            kept = [np.ones(len(table.rows), dtype=bool) for table in result.point.problem.tables]
            return again, replace(limits_along(again.point, kept, space), held=held)
    return result, None


def _on_ridge(model: Model, result: Result, control: Control) -> tuple[Result, Ridge | None]:
    """Columns are held at zero if the ridge passes there. A point that is on no ridge may still be a better start."""
    curved, beta, converged = model.status == CURVATURE, result.point.beta, result.status == "converged"
    order, held = np.argsort(2 * ~model.free + curved, kind="stable"), np.zeros(len(beta), dtype=bool)
    for tolerance in (_FLAT, _SUSPECT) if converged else (_FLAT, _SUSPECT, _CREEPING):
        before, held = held, _flat_directions(model, result, tolerance).dependent(order) & curved
        for start in (np.where(held, 0.0, beta), beta) if held.any() and (held != before).any() else ():
            if (again := _holding(model, result, start, held, control)) is None:
                continue
            space = _flat_directions(model, again, _FLAT)
            if _level(again, held) and (space.dependent(order) == held | ~model.free).all():
                alone = _flat_directions(model, again, _FLAT, penalised=False) if model.penalised.any() else space
                return again, Ridge(held, space, alone)
            if not converged:
                freed = maximise(again.point.problem, again.point.beta, model.free, control)
                if freed.status == "converged":
                    return replace(freed, iterations=again.iterations + freed.iterations), None
    return result, None


def _holding(model: Model, result: Result, start: np.ndarray, held: np.ndarray, control: Control) -> Result | None:
    """The maximum over the other columns, if it is as high as the result."""
    problem = result.point.problem
    again = maximise(problem, start, model.free & ~held, control)
    if again.status != "converged" or again.point.value < result.point.value - 1e-6 - 1e-12 * problem.events:
        return None
    return replace(again, iterations=result.iterations + again.iterations)


def _level(result: Result, held: np.ndarray) -> bool:
    """Whether the held columns have no slope."""
    problem = result.point.problem
    return bool(np.abs(result.point.gradient / problem.column_ranges)[held].max() < 1e-4 + 1e-10 * problem.events)


def _flat_directions(
    model: Model, result: Result, tolerance: float, among: np.ndarray | None = None, penalised: bool = True
) -> NullSpace:
    scale, point = model.ranks.flat.scale, result.point
    among = np.ones(len(scale), dtype=bool) if among is None else among
    matrix = point.information().dense() + penalised * point.problem.penalty.shift().matrix(len(scale)).toarray()
    values, vectors = np.linalg.eigh((matrix / np.outer(scale, scale))[np.ix_(among, among)])
    sizes = np.sqrt(np.abs(values) / np.abs(values).max())
    flat = sizes**2 < tolerance
    basis = np.zeros((len(scale), flat.sum()))
    basis[among] = vectors[:, flat]
    return NullSpace(basis, scale, float(sizes[~flat].min(initial=np.inf)), float(sizes[flat].max(initial=0.0)))
