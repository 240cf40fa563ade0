"""The covariance of the coefficients, seen through a few products so that it need not be one dense matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from tablecombine.engine.arrays import threads
from tablecombine.engine.linalg.bordered import Bordered, BorderedSolver, Structured
from tablecombine.engine.linalg.dense import Solver, Symmetric, mirror
from tablecombine.engine.linalg.jacobian import Jacobian

_LAZY = 1_000  # coefficients from which the whole inverse is worth putting off


class Covariance:
    """Rows and columns of coefficients that were held are zero."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    @staticmethod
    def inverse_of(solver: Solver) -> Covariance:
        if isinstance(solver, BorderedSolver):
            return StructuredCovariance(solver.structured)
        return Covariance(solver.inverse()) if len(solver.free) < _LAZY else _Inverse(solver)

    def around(self, middle: Symmetric, diagonal: np.ndarray) -> Covariance:
        """The sandwich V · (middle + diag(diagonal)) · V."""
        right = middle.times(self.matrix)
        if diagonal.any():
            right += diagonal[:, None] * self.matrix
        return Covariance(mirror(blas.dgemm(1.0, right.T, self.matrix.T).T) if right.size else right)

    def diagonal_times(self, other: Symmetric) -> np.ndarray:
        """The diagonal of V · other."""
        return np.einsum("ij,ij->i", self.matrix, other.dense())

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.matrix @ vectors

    def block(self, columns: np.ndarray) -> np.ndarray:
        """The covariance of the coefficients at these positions."""
        return self.matrix[np.ix_(columns, columns)]

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws × coefficients from the normal distribution with mean zero."""
        scale = np.sqrt(np.maximum(self.diagonal(), 1e-300))
        correlation = self.matrix / scale / scale[:, None]
        np.fill_diagonal(correlation, 1.0)
        try:
            root = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(correlation)
            root = vectors * np.sqrt(np.maximum(values, 0))
        return random.standard_normal((count, len(scale))) @ root.T * np.where(self.diagonal() > 0, scale, 0)

    def variances(self, gradients: Jacobian) -> np.ndarray:
        """g' V g for each row g."""
        if gradients.mostly_full:
            chunks = (gradients.take(chunk).dense() for chunk in gradients.chunks())
            return np.concatenate([np.einsum("ji,ij->i", self.times(rows.T), rows) for rows in chunks])
        parts = threads.pieces(gradients.shape[0], 2_000)
        return np.concatenate([self._sparse_variances(gradients.take(part).to_sparse()) for part in parts])

    def _sparse_variances(self, rows: sparse.csr_array) -> np.ndarray:
        lengths, (used, place) = np.diff(rows.indptr), np.unique(rows.indices, return_inverse=True)
        width = int(lengths.max(initial=0))
        if len(used) > 4_000:
            halves = (rows[: len(lengths) // 2], rows[len(lengths) // 2 :])
            if len(lengths) > 1 and width < 500:
                return np.concatenate([self._sparse_variances(half) for half in halves])
            chunks = (rows[part].toarray() for part in threads.pieces(len(lengths), 200))
            return np.concatenate([np.einsum("ji,ij->i", self.times(dense.T), dense) for dense in chunks])
        if 10 * width > len(used) or width > 100:
            dense = rows[:, used].toarray()
            return np.einsum("ij,ij->i", dense @ self.block(used), dense)
        present = np.arange(width) < lengths[:, None]
        columns, values = np.zeros(present.shape, dtype=np.intp), np.zeros(present.shape)
        columns[present], values[present] = place, rows.data
        return np.einsum("ij,ijk,ik->i", values, self.block(used)[columns[:, :, None], columns[:, None, :]], values)


class _Inverse(Covariance):
    """An inverse that is formed only when more than its diagonal is wanted."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return self._solver.inverse()

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.matrix.diagonal() if "matrix" in vars(self) else self._solver.inverse_diagonal()

    def diagonal(self) -> np.ndarray:
        return self._diagonal


class StructuredCovariance(Covariance):
    """For a factor of very many levels."""

    def __init__(self, structured: Structured) -> None:
        self.structured = structured

    def around(self, middle: Symmetric, diagonal: np.ndarray) -> Covariance:
        assert isinstance(middle, Bordered)
        return StructuredCovariance(self.structured.around(middle.structured(diagonal)))

    def diagonal_times(self, other: Symmetric) -> np.ndarray:
        assert isinstance(other, Bordered)
        return self.structured.diagonal_times(other.structured())

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.structured.diagonal()

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.structured.times(vectors)

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.structured.block(columns)

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.structured.root_times(random.standard_normal((count, len(self.structured.tall))).T).T
