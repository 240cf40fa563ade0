"""A symmetric matrix that is built up in pieces, and its Cholesky factor.

Everything that solves with an information matrix sees it through these two classes.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from tablecombine.engine.arrays import memory, threads

ADVICE = "Drop an interaction, or replace a factor of many levels by a grouping, poly() or spline()."
_SINGULAR = 1e-13  # a squared pivot below this share of its diagonal entry is rounding error


def span(columns: np.ndarray) -> slice | np.ndarray:
    """Ascending positions, as a slice if they are consecutive."""
    if len(columns) and columns[-1] - columns[0] == len(columns) - 1:
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def crossing(rows: slice | np.ndarray, columns: slice | np.ndarray) -> tuple[Any, ...]:
    """The index of a matrix's block at these rows and columns."""
    return (rows, columns) if isinstance(rows, slice) or isinstance(columns, slice) else np.ix_(rows, columns)


def mirror(matrix: np.ndarray) -> np.ndarray:
    """Copy the lower triangle to the upper, in place."""
    for part in threads.pieces(len(matrix), 128):
        matrix[part, part.stop :] = matrix[part.stop :, part].T
        corner = matrix[part, part]
        corner[...] = np.tril(corner) + np.tril(corner, -1).T
    return matrix


class Symmetric:
    """A dense symmetric matrix. Only its lower triangle is kept right until `dense` is asked for."""

    def __init__(self, order: int) -> None:
        memory.require(4.0 * order**2, f"the information matrix of {order:,} coefficients", ADVICE)
        self.order = order
        self._values = np.zeros((order, order))

    def add_block(self, rows: np.ndarray, columns: np.ndarray, block: Any, mirrored: bool) -> None:
        """Add a dense or sparse block at these ascending positions, and also its transpose if `mirrored`."""
        if sparse.issparse(block):
            block = block.tocoo()
            self._values[rows[block.row], columns[block.col]] += block.data
            if mirrored:
                self._values[columns[block.col], rows[block.row]] += block.data
            return
        for first, second, values in [(rows, columns, block), (columns, rows, block.T)][: 1 + mirrored]:
            if len(first) and len(second) and first[-1] >= second[0]:
                self._values[crossing(span(first), span(second))] += values

    def add_rows(self, rows: np.ndarray, sign: float) -> None:
        """Add ± rows' · rows."""
        if rows.size:
            blas.dsyrk(sign, rows.T, beta=1.0, c=self._values.T, overwrite_c=True)

    def add_gram(self, chunks: Iterable[tuple[np.ndarray, float]], columns: np.ndarray) -> None:
        """`add_rows` for each chunk, whose rows hold only these ascending columns."""
        part = Symmetric(len(columns))
        for rows, sign in chunks:
            part.add_rows(rows, sign)
        self.add_block(columns, columns, part._values, mirrored=False)

    def add_crossed(self, left: np.ndarray, right: np.ndarray) -> None:
        """Add left' · right and its transpose."""
        if left.size:
            blas.dsyr2k(1.0, left.T, right.T, beta=1.0, c=self._values.T, overwrite_c=True)

    def diagonal(self) -> np.ndarray:
        return self._values.diagonal().copy()

    def dense(self) -> np.ndarray:
        return mirror(self._values)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.ndim == 1 or vectors.size < 100_000:
            return self.dense() @ vectors
        return blas.dsymm(1.0, self._values.T, vectors.T, side=True).T

    def factor(self, free: np.ndarray, shift: np.ndarray | float = 0.0) -> Solver | None:
        """Factor the free rows and columns, with `shift` added to the diagonal. None if not positive definite."""
        return factor_dense(self._values, free, shift)


def factor_dense(
    lower: np.ndarray, free: np.ndarray, shift: np.ndarray | float, reference: np.ndarray | float = 0.0
) -> Solver | None:
    """`reference` is the diagonal before any elimination, against which a pivot is judged too."""
    values = lower.copy()
    diagonal = np.where(free, values.diagonal() + shift, 1.0)
    values[~free, :] = 0.0
    values[:, ~free] = 0.0
    np.fill_diagonal(values, diagonal)
    if not len(free):
        return Solver(values, free)
    upper, failed = lapack.dpotrf(values.T, clean=False, overwrite_a=True)
    if failed or not (upper.diagonal() ** 2 > _SINGULAR * np.maximum(diagonal, reference * free)).all():
        return None
    return Solver(upper, free)


class Solver:
    """The inverse of a positive definite matrix over its free columns. Held columns get zeros."""

    def __init__(self, upper: np.ndarray, free: np.ndarray) -> None:
        self._upper, self.free = upper, free

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For one right-hand side, or one a column."""
        if not right.size:
            return np.zeros_like(right)
        if right.ndim == 1:
            return blas.dtrsv(self._upper, blas.dtrsv(self._upper, right * self.free, trans=1))
        return lapack.dpotrs(self._upper, right * self.free[:, None])[0]

    def log_determinant(self) -> float:
        return 2.0 * float(np.log(self._upper.diagonal()).sum())

    def inverse_diagonal(self) -> np.ndarray:
        """Half the work of the whole inverse."""
        if not self._upper.size:
            return np.zeros(0)
        root, squares = lapack.dtrtri(self._upper)[0], np.zeros(len(self.free))
        for part in threads.pieces(len(root), 128):
            above, corner = root[: part.start, part], np.triu(root[part, part])
            squares[: part.start] += np.einsum("ij,ij->i", above, above)
            squares[part] += np.einsum("ij,ij->i", corner, corner)
        return squares * self.free

    def inverse(self) -> np.ndarray:
        if not self._upper.size:
            return self._upper
        values = mirror(lapack.dpotri(self._upper)[0].T)
        held = np.flatnonzero(~self.free)
        values[held, held] = 0.0
        return values
