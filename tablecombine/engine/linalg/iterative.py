"""A sparse matrix whose factor would fill in, as that of two large crossed factors does.

Steps come from conjugate gradients, and REML's traces from products with a few fixed random vectors (Hutchinson's
estimate). The matrix is factored once, at the end, so the standard errors are exact.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tablecombine.engine.linalg.base import Factorisation, Information, Inverse, Shift
from tablecombine.engine.linalg.covariance import units
from tablecombine.engine.linalg.dense import factor_dense
from tablecombine.engine.linalg.sparse import Sparse

PROBES = 16
_MOST_STEPS = 2_000  # after which the matrix is factored after all
_SOLVED, _SKETCHED = 1e-12, 1e-7  # the residual's size, over that of the right-hand side


class Iterative(Sparse):
    def factor(self, free: np.ndarray, shift: Shift | np.ndarray | float = 0.0) -> Factorisation | None:
        found = _Iterated(self.plus(Shift.of(shift)), free)
        return found if found.positive() else None


class _Iterated(Factorisation):
    """Preconditioned by the diagonal, and by the border's own square."""

    def __init__(self, matrix: Sparse, free: np.ndarray) -> None:
        self.matrix, self.free, self.pivots = matrix, free, np.where(free, matrix.diagonal(), 1.0)
        self._border = factor_dense(matrix.strip[:, matrix.border], free[matrix.border], Shift(0.0))

    def positive(self) -> bool:
        """A solve for a random vector meets any direction of negative curvature."""
        if self._border is None or not (self.pivots > 0).all():
            return False
        probe = np.random.default_rng(0).standard_normal(len(self.free)) * np.sqrt(self.pivots)
        return self._iterate(probe[:, None], _SKETCHED) is not None

    @cached_property
    def _direct(self) -> Factorisation | None:
        return Sparse.factor(self.matrix, self.free)

    def _precondition(self, vectors: np.ndarray) -> np.ndarray:
        assert self._border is not None
        out = vectors * (self.free / self.pivots)[:, None]
        out[self.matrix.border] = self._border.solve(vectors[self.matrix.border])
        return out

    def _iterate(self, right: np.ndarray, tolerance: float) -> np.ndarray | None:
        if "_direct" in vars(self):
            return None if self._direct is None else self._direct.solve(right)
        solution, residual = np.zeros(right.shape), np.array(right, dtype=float, order="C")
        direction = self._precondition(residual)
        size = np.einsum("ij,ij->j", residual, direction)
        goal = tolerance**2 * size
        for _ in range(_MOST_STEPS):
            if not (moving := size > goal).any():
                return solution
            image = self.matrix.times(direction)
            bend = np.where(moving, np.einsum("ij,ij->j", direction, image), 1.0)
            if not (bend > 0).all():
                return None
            length = moving * size / bend
            solution += direction * length
            image *= length
            residual -= image
            eased, before = self._precondition(residual), np.where(moving, size, 1.0)
            size = np.einsum("ij,ij->j", residual, eased)
            direction *= moving * size / before
            direction += eased
        return None if self._direct is None else self._direct.solve(right)

    def solve(self, right: np.ndarray, tolerance: float = _SOLVED) -> np.ndarray:
        found = self._iterate(right.reshape(len(right), -1), tolerance)
        return self.covariance().times(right) if found is None else found.reshape(right.shape)

    def log_determinant(self) -> float:
        return float("nan")

    def covariance(self) -> Inverse:
        if self._direct is None:
            raise np.linalg.LinAlgError("The information is singular to rounding error.")
        return self._direct.covariance()

    def sketch(self) -> Inverse:
        return _Sketch(self)


class _Sketch(Inverse):
    """The border's rows and columns are exact. The others are right on average, so sums of many of them are close."""

    def __init__(self, solver: _Iterated) -> None:
        self._solver, self._border, order = solver, solver.matrix.border, len(solver.free)
        signs = (
            np.random.default_rng(1).choice([-1.0, 1.0], (order, PROBES)) * (solver.free & solver.matrix.local)[:, None]
        )
        root, own = np.sqrt(solver.pivots)[:, None], units(order, self._border)
        # V is about images · probes'.
        self._images = solver.solve(np.hstack([signs * root, own]), _SKETCHED)
        self._probes = np.hstack([signs / root / PROBES, own])

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        turned = ~self._solver.matrix.local[rows]
        rows, columns = np.where(turned, columns, rows), np.where(turned, rows, columns)
        return np.einsum("ij,ij->i", self._images[rows], self._probes[columns])

    def diagonal(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self._images, self._probes)

    def diagonal_times(self, other: Information) -> np.ndarray:
        products = other.times(self._probes)
        values = np.einsum("ij,ij->i", self._images, products)
        values[self._border] = np.einsum("ij,ij->j", self._images[:, PROBES:], products[:, PROBES:])
        return values

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self._solver.solve(vectors)

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.times(units(len(self._probes), columns))[columns]

    def around(self, middle: Information, shift: Shift) -> Inverse:
        return self._solver.covariance().around(middle, shift)

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self._solver.covariance().draws(random, count)
