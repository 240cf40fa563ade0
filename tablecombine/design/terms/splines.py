"""Regression splines and penalised splines over a set of scores."""

from __future__ import annotations

import numpy as np

from tablecombine.design.terms.polynomials import orthonormal_polynomials, unit_range
from tablecombine.errors import InputError

DEFAULT_SMOOTH_SIZE = 24
_MARGIN = 0.001  # the knots reach this share of the range past each end, as mgcv's do
_UNSEEN = 1e-6  # a shape this small at the scores, for its roughness, gets no column
_TIED = 1e-6  # singular values this close, relatively, leave their vectors to rounding error


def natural_spline(scores: np.ndarray, size: int) -> np.ndarray:
    """The columns of R's `splines::ns(scores, df = size)`, with knots at quantiles of the distinct scores."""
    from scipy.interpolate import BSpline

    x = unit_range(scores)
    breaks = np.quantile(np.unique(x), np.linspace(0, 1, size + 1))
    if np.diff(breaks).min() < 1e-10:
        raise InputError(f"the values are too close together for a spline of {size} columns.")
    splines = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(size + 3)[:, 1:], 3)
    end_curvatures = splines(breaks[[0, -1]], nu=2)
    straight_at_ends = np.linalg.qr(end_curvatures.T, mode="complete").Q[:, 2:]
    return splines(x) @ straight_at_ends


def penalised_spline(scores: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A P-spline's columns, without the constant, and the diagonal of its penalty, which rises from 0 to 1.

    The curve is Ba, for `size` cubic B-splines on equally spaced knots, and its penalty is |u|², where u = Da
    holds the second differences of a. So the curve is a straight line, which is free, plus BD⁺u. With the line
    projected out of BD⁺, its singular value decomposition UsV' gives orthonormal columns U whose coefficients
    have the penalty diag(1/s²): the Demmler-Reinsch basis, from the smoothest shape to the roughest.
    """
    line = orthonormal_polynomials(scores, 1)
    if size < 3:
        return line, np.zeros(1)
    bends = _equal_bsplines(unit_range(scores), size) @ np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    scale = np.linalg.norm(bends, 2)
    bends -= bends.mean(axis=0)
    bends -= line @ (line.T @ bends)
    shapes, sizes, _ = np.linalg.svd(bends, full_matrices=False)
    seen = sizes > _UNSEEN * scale
    if not seen.any():
        return line, np.zeros(1)
    sizes = sizes[seen]
    shapes = _split_ties(shapes[:, seen], sizes, unit_range(scores))
    return np.hstack([line, _fix_signs(shapes, scores)]), np.r_[0.0, (sizes[-1] / sizes) ** 2]


def _equal_bsplines(x: np.ndarray, size: int) -> np.ndarray:
    """B-splines on equally spaced knots over [-1, 1]: cubic, or quadratic if there are only three."""
    from scipy.interpolate import BSpline

    degree = min(3, size - 1)
    reach = 1 + 2 * _MARGIN
    knots = -reach + 2 * reach / (size - degree) * np.arange(-degree, size + 1)
    return BSpline.design_matrix(x, knots, degree).toarray()


def _split_ties(shapes: np.ndarray, sizes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Rotate equally rough shapes (such as one at each end) to lie apart along x, which makes them unique."""
    starts = np.flatnonzero(sizes[1:] < (1 - _TIED) * sizes[:-1]) + 1
    return np.hstack([tied @ np.linalg.eigh((tied.T * x) @ tied).eigenvectors for tied in np.hsplit(shapes, starts)])


def _fix_signs(columns: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Make each column's last sizeable entry positive, so that coefficients mean the same on every machine."""
    from_top = columns[np.argsort(scores)[::-1]]
    last = np.argmax(np.abs(from_top) > 0.01 * np.abs(from_top).max(axis=0), axis=0)
    return columns * np.sign(from_top[last, np.arange(columns.shape[1])])
