"""Whether the tables determine a quantity, judged from its gradient."""

from __future__ import annotations

import numpy as np

from tablecombine.engine.arrays.axes import cell_map, join, shape
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.engine.solve.boundary import Limits
from tablecombine.engine.solve.boundary_rays import Times, distinct_rays, greatest_in_group, moved_cells
from tablecombine.engine.solve.rank import NullSpace
from tablecombine.model.margins import Margin

_MOVES = 1e-7  # change in the quantity along a direction that changes η by about one


def direction_units(space: NullSpace, ranges: np.ndarray) -> np.ndarray:
    """About how far each direction of the space changes η."""
    return np.abs(space.directions * ranges[:, None]).max(axis=0)


def moves_along(times: Times, space: NullSpace, ranges: np.ndarray) -> np.ndarray:
    """Whether each quantity changes along some direction of the space. `ranges` is `Problem.column_ranges`."""
    directions = space.directions / direction_units(space, ranges)
    if directions.shape[1] > 8:
        directions = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], 8))
    return np.abs(times(directions)).max(axis=1, initial=0.0) > _MOVES


def limit_signs(times: Times, limits: Limits, ranges: np.ndarray) -> np.ndarray:
    """At a boundary: 0 if finite, -1 or +1 if the quantity goes to that infinity, NaN if it could go anywhere.

    It goes to minus infinity however the maximum is approached just when its gradient is a positive combination of
    the gradients of things that certainly do.
    """
    from scipy.optimize import nnls

    units = direction_units(limits.space, ranges)
    rays, ray_of = distinct_rays(times, limits.space.directions / units, 10 * _MOVES)
    falling = limits.falling / units
    falling /= np.maximum(np.linalg.norm(falling, axis=1, keepdims=True), 1e-300)
    verdicts = np.append(np.full(len(rays), np.nan), 0.0)
    for i, ray in enumerate(rays if len(falling) else ()):
        cosines = falling @ ray
        if abs(nearest := cosines[np.abs(cosines).argmax()]) > 1 - 1e-12:
            verdicts[i] = -np.sign(nearest)
        else:
            verdicts[i] = next((sign for sign in (-1, 1) if nnls(falling.T, -sign * ray)[1] < 1e-6), np.nan)
    return verdicts[ray_of]


def holds_open_cells(predicted: Margin, beta: np.ndarray, limits: Limits, ranges: np.ndarray) -> np.ndarray:
    """Whether each row of a margin sums a cell that has no limit, or whose rate is infinite.

    The row's own gradient cannot show it: such a cell may happen to be negligible, or certain, at `beta`.
    """
    grid, found = predicted.grid, np.zeros(len(predicted.weight), dtype=bool)
    for surface, positions in predicted.parts:
        if grid.group is None:
            axes, design = moved_cells(surface, limits.space.directions)
            signs = limit_signs(design.dot, limits, ranges)
            loose = Factor((np.isnan(signs) | ((signs > 0) & surface.link.for_rates)).reshape(shape(axes)) * 1.0, axes)
            own = grid.rows.total(margin([*surface.weights, loose], grid.rows.axes)) > 0
        else:
            own = _open_shares(surface, grid.rows, grid.group, beta, limits, ranges)
        found[positions] = own[positions]
    return found


def _open_shares(
    surface: Surface, rows: Rows, group: np.ndarray, beta: np.ndarray, limits: Limits, ranges: np.ndarray
) -> np.ndarray:
    """A share is settled if every cell of its total keeps pace with the greatest or falls behind it; or if the
    cells that may not are all in the greatest one's row, and no other row keeps pace; or if its own cells all fall."""
    axes, design = moved_cells(surface, limits.space.directions)
    grid = join(rows.axes, axes)
    row = rows.spread(np.arange(len(rows)), elsewhere=-1).expand(grid).ravel().astype(np.intp)
    seen = np.flatnonzero((row >= 0) & (margin(surface.weights, grid).values.ravel() > 0))
    row, place = row[seen], cell_map(grid, axes)[seen]
    top = greatest_in_group(surface.at(beta).value.margins([grid])[0].values.ravel()[seen], group[row])
    pairs, pair_of = np.unique(np.c_[place, place[top]], axis=0, return_inverse=True)
    signs = limit_signs((design[pairs[:, 0]] - design[pairs[:, 1]]).dot, limits, ranges)[pair_of.ravel()]
    lasting = np.bincount(row, ~(signs < 0), len(rows)) > 0
    loose = np.bincount(row, ~(signs <= 0), len(rows)) > 0
    return lasting & (np.bincount(group, loose)[group] > 0) & (np.bincount(group, lasting)[group] > 1)
