"""Gradients on the few directions that a boundary leaves open. Very many rows share a few rays."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import Axes, cell_map, join
from tablecombine.engine.objective.cell_means import Surface

Times = Callable[[np.ndarray], np.ndarray]  # some gradients, times a matrix of coefficients × directions

_ENTRIES = 4_000_000


def distinct_rays(times: Times, directions: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct gradients on the directions, at unit length, and each row's ray: -1 if shorter than `least`."""
    width = directions.shape[1]
    sketch = np.eye(width) if width <= 4 else np.random.default_rng(0).standard_normal((width, 4)) / 2
    marks = times(directions @ sketch)
    lengths = np.linalg.norm(marks, axis=1)
    moving, ray_of = np.flatnonzero(lengths > least), np.full(len(marks), -1)
    if not len(moving):
        return np.zeros((0, width)), ray_of
    marks = (marks[moving] / lengths[moving, None]).round(8) + 0.0
    _, first, inverse = np.unique(marks, axis=0, return_index=True, return_inverse=True)
    ray_of[moving] = inverse.ravel()
    parts = threads.pieces(width, max(1, _ENTRIES // len(ray_of)))
    rays = np.hstack([times(directions[:, part])[moving[first]] for part in parts])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rays[np.abs(rays) < 1e-10] = 0.0
    return rays, ray_of


def descent(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A direction along which no ray rises and as many as possible fall, and which those are. None if none can."""
    from scipy.optimize import linprog

    count, width = rays.shape
    if not count:
        return None
    matrix = sparse.csr_array(rays)
    most = linprog(
        np.r_[np.zeros(width), -np.ones(count)],
        A_ub=sparse.hstack([matrix, sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    if not most.success or not (falls := most.x[width:] > 0.5).any():
        return None
    gentlest = linprog(-rays.sum(axis=0), A_ub=matrix, b_ub=-1.0 * falls, bounds=(None, None))
    return gentlest.x if gentlest.success else most.x[:width], falls


def moved_cells(surface: Surface, directions: np.ndarray) -> tuple[Axes, sparse.csr_array]:
    """The coarsest grid on which the directions' effects are constant, and a design on it that has those effects."""
    random = directions @ np.random.default_rng(0).standard_normal(directions.shape[1])
    effects = [block.matrix @ random for block in surface.blocks]
    unit = max(float((abs(block.matrix) @ np.abs(random)).max()) for block in surface.blocks)
    varying = [b for b, effect in zip(surface.blocks, effects, strict=True) if np.ptp(effect) > 1e-9 * unit]
    axes = join(*(block.axes for block in varying))
    places = (cell_map(axes, b.axes if b in varying else ()) for b in surface.blocks)
    return axes, reduce(add, (block.matrix[place] for block, place in zip(surface.blocks, places, strict=True)))


def greatest_in_group(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """For each value, the position of the greatest one in its group."""
    order = np.lexsort((values, group))
    return order[np.searchsorted(group[order], group, side="right") - 1]
