"""Whether the tables determine a quantity, judged from its gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tablecombine.engine.boundary import Limits
from tablecombine.engine.rank import NullSpace

_MOVES = 1e-7  # change in the quantity along a direction that changes η by about one

Times = Callable[[np.ndarray], np.ndarray]  # the quantities' gradients times a matrix of coefficients × directions


def _units(space: NullSpace, ranges: np.ndarray) -> np.ndarray:
    return np.abs(space.directions * ranges[:, None]).max(axis=0)


def moves_along(times: Times, space: NullSpace, ranges: np.ndarray) -> np.ndarray:
    """Whether each quantity changes along some direction of the space. `ranges` is `rank.column_ranges`."""
    directions = space.directions / _units(space, ranges)
    if directions.shape[1] > 8:
        directions = directions @ np.random.default_rng(0).standard_normal((directions.shape[1], 8))
    return np.abs(times(directions)).max(axis=1, initial=0.0) > _MOVES


def limit_signs(times: Times, limits: Limits, ranges: np.ndarray) -> np.ndarray:
    """At a boundary: 0 if finite, -1 or +1 if the quantity goes to that infinity, NaN if it could go anywhere.

    It goes to minus infinity however the maximum is approached just when its gradient is a positive combination of
    the gradients of things that certainly do.
    """
    from scipy.optimize import nnls

    units = _units(limits.space, ranges)
    slopes, falling = times(limits.space.directions / units), limits.falling / units
    signs = np.zeros(len(slopes))
    moving = np.flatnonzero(np.abs(slopes).max(axis=1, initial=0.0) > 10 * _MOVES)
    falling = falling[np.abs(falling).max(axis=1, initial=0.0) > _MOVES]
    falling = np.unique((falling / np.linalg.norm(falling, axis=1, keepdims=True)).round(10), axis=0)
    rays = slopes[moving] / np.linalg.norm(slopes[moving], axis=1, keepdims=True)
    rays, ray_of = np.unique(rays.round(8), axis=0, return_inverse=True)
    verdicts = np.full(len(rays), np.nan)
    for i, ray in enumerate(rays if len(falling) else ()):
        for sign in (-1, 1):
            if (falling @ ray * -sign).max() > 1 - 1e-12 or nnls(falling.T, -sign * ray)[1] < 1e-6:
                verdicts[i] = sign
                break
    signs[moving] = verdicts[ray_of.ravel()]
    return signs
