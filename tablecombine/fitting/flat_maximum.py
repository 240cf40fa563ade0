"""A maximum that is a ridge.

Curvature identifies a column at a generic point, but the maximum may lie where the bend vanishes: if two hidden groups
come out with one slope, nothing tells their levels apart. The information is then singular, and its inverse is noise.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tablecombine.engine.solve.control import Control
from tablecombine.engine.solve.newton import Result, maximise
from tablecombine.engine.solve.rank import NullSpace
from tablecombine.model.model import CURVATURE, Model

_FLAT = 1e-13  # an eigenvalue of the scaled information, over the greatest
_MOST_COLUMNS = 2_000


class Ridge(NamedTuple):
    result: Result  # the point of the ridge at which the held columns are zero
    held: np.ndarray
    space: NullSpace  # all the flat directions there, those of aliased columns included


def find_ridge(model: Model, result: Result, control: Control) -> Ridge | None:
    """For a finite maximum without penalties."""
    curved, problem = model.status == CURVATURE, result.point.problem
    if result.status != "converged" or not curved.any() or model.penalised.any() or len(curved) > _MOST_COLUMNS:
        return None
    order = np.argsort(2 * ~model.free + curved, kind="stable")
    held = _flat_directions(model, result).dependent(order) & curved
    if not held.any():
        return None
    start, free = result.point.beta, model.free & ~held
    again = maximise(problem, np.where(held, 0.0, start), free, control)
    if again.status != "converged" or again.point.value < result.point.value - 1e-6 - 1e-12 * problem.events:
        return None
    space = _flat_directions(model, again)
    again = replace(again, iterations=result.iterations + again.iterations)
    return Ridge(again, held, space) if (space.dependent(order) == ~free).all() else None


def _flat_directions(model: Model, result: Result) -> NullSpace:
    scale = model.ranks.flat.scale
    values, vectors = np.linalg.eigh(result.point.information().dense() / np.outer(scale, scale))
    sizes = np.sqrt(np.abs(values) / values.max())
    flat = sizes**2 < _FLAT
    return NullSpace(vectors[:, flat], scale, float(sizes[~flat].min()), float(sizes[flat].max(initial=0.0)))
