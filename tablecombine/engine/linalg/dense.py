"""The solver for a matrix with no structure to use: one array, and its Cholesky factor."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.linalg.base import ADVICE, SINGULAR, Factorisation, Information, Inverse, Shift, crossing, span

_LAZY = 1_000  # coefficients from which the whole inverse is worth putting off
_MANY = 32  # right-hand sides from which it pays to solve for them as they lie, by rows


def mirror(matrix: np.ndarray) -> np.ndarray:
    """Copy the lower triangle to the upper, in place."""
    for part in threads.pieces(len(matrix), 128):
        matrix[part, part.stop :] = matrix[part.stop :, part].T
        corner = matrix[part, part]
        corner[...] = np.tril(corner) + np.tril(corner, -1).T
    return matrix


class Symmetric(Information):
    """A dense symmetric matrix. Only its lower triangle is kept right until `dense` is asked for."""

    widest = np.inf

    def __init__(self, order: int) -> None:
        memory.require(4.0 * order**2, f"the information matrix of {order:,} coefficients", ADVICE)
        self.order = order
        self._values, self._whole = np.zeros((order, order)), True  # and whether the upper triangle is right too

    def empty(self) -> Symmetric:
        return Symmetric(self.order)

    def add_block(self, rows: np.ndarray, columns: np.ndarray, block: Any, mirrored: bool) -> None:
        self._whole = False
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
        if rows.size:
            self._whole = False
            blas.dsyrk(sign, rows.T, beta=1.0, c=self._values.T, overwrite_c=True)

    def add_gram(self, chunks: Iterable[tuple[np.ndarray, float]], columns: np.ndarray) -> None:
        part = Symmetric(len(columns))
        for rows, sign in chunks:
            part.add_rows(rows, sign)
        self.add_block(columns, columns, part._values, mirrored=False)

    def add_crossed(self, left: np.ndarray, right: np.ndarray) -> None:
        if left.size:
            self._whole = False
            blas.dsyr2k(1.0, left.T, right.T, beta=1.0, c=self._values.T, overwrite_c=True)

    def diagonal(self) -> np.ndarray:
        return self._values.diagonal().copy()

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.dense()[np.ix_(columns, columns)]

    def dense(self) -> np.ndarray:
        if not self._whole:
            self._values, self._whole = mirror(self._values), True
        return self._values

    def times(self, vectors: np.ndarray) -> np.ndarray:
        if vectors.ndim == 1 or vectors.size < 100_000:
            return self.dense() @ vectors
        return blas.dsymm(1.0, self._values.T, vectors.T, side=True).T

    def factor(self, free: np.ndarray, shift: Shift | np.ndarray | float = 0.0) -> Cholesky | None:
        return factor_dense(self._values, free, Shift.of(shift))


def factor_dense(
    lower: np.ndarray, free: np.ndarray, shift: Shift, reference: np.ndarray | float = 0.0
) -> Cholesky | None:
    """`reference` is the diagonal before any elimination, against which a pivot is judged too."""
    values = lower.copy()
    if shift.coupling is not None:
        pairs = shift.coupling.tocoo()
        values[pairs.row, pairs.col] += pairs.data
    diagonal = np.where(free, values.diagonal() + shift.diagonal, 1.0)
    values[~free, :] = 0.0
    values[:, ~free] = 0.0
    np.fill_diagonal(values, diagonal)
    if not len(free):
        return Cholesky(values, free)
    upper, failed = lapack.dpotrf(values.T, clean=False, overwrite_a=True)
    if failed or not (upper.diagonal() ** 2 > SINGULAR * np.maximum(diagonal, reference * free)).all():
        return None
    return Cholesky(upper, free)


class Cholesky(Factorisation):
    def __init__(self, upper: np.ndarray, free: np.ndarray) -> None:
        self._upper, self.free = upper, free

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not right.size:
            return np.zeros_like(right)
        if right.ndim == 1:
            return blas.dtrsv(self._upper, blas.dtrsv(self._upper, right * self.free, trans=1))
        right = right * self.free[:, None]
        if right.shape[1] < _MANY or not right.flags.c_contiguous:
            return lapack.dpotrs(self._upper, right, overwrite_b=True)[0]
        half = blas.dtrsm(1.0, self._upper, right.T, side=True, overwrite_b=True)
        return blas.dtrsm(1.0, self._upper, half, side=True, trans_a=True, overwrite_b=True).T

    def log_determinant(self) -> float:
        return 2.0 * float(np.log(self._upper.diagonal()).sum())

    def covariance(self) -> DenseCovariance:
        return DenseCovariance(self.inverse()) if len(self.free) < _LAZY else _Deferred(self)

    def inverse_diagonal(self) -> np.ndarray:
        """Half the work of the whole inverse."""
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


class DenseCovariance(Inverse):
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def around(self, middle: Information, shift: Shift) -> DenseCovariance:
        right = middle.times(self.matrix)
        if np.any(shift.diagonal):
            right += shift.matrix(len(right)) @ self.matrix
        return DenseCovariance(mirror(blas.dgemm(1.0, right.T, self.matrix.T).T) if right.size else right)

    def diagonal_times(self, other: Information) -> np.ndarray:
        return np.einsum("ij,ij->i", self.matrix, other.dense())

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.matrix[rows, columns]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.matrix @ vectors

    def columns(self, order: int, columns: np.ndarray) -> np.ndarray:
        return self.matrix[:, columns]

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(columns, columns)]

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        scale = np.sqrt(np.maximum(self.diagonal(), 1e-300))
        correlation = self.matrix / scale / scale[:, None]
        np.fill_diagonal(correlation, 1.0)
        try:
            root = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(correlation)
            root = vectors * np.sqrt(np.maximum(values, 0))
        return random.standard_normal((count, len(scale))) @ root.T * np.where(self.diagonal() > 0, scale, 0)


class _Deferred(DenseCovariance):
    """An inverse that is formed only when more than its diagonal is wanted."""

    def __init__(self, solver: Cholesky) -> None:
        self._solver = solver

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return self._solver.inverse()

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.matrix.diagonal() if "matrix" in vars(self) else self._solver.inverse_diagonal()

    def diagonal(self) -> np.ndarray:
        return self._diagonal
