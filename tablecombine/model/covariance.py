"""The covariance of the coefficients, seen through a few products so that it need not be one dense matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine import threads
from tablecombine.engine.jacobian import Jacobian
from tablecombine.engine.symmetric import Solver, Symmetric


@dataclass(frozen=True, eq=False)
class Covariance:
    """Rows and columns of coefficients that were held are zero."""

    matrix: np.ndarray

    @staticmethod
    def inverse_of(solver: Solver) -> Covariance:
        return Covariance(solver.inverse())

    def around(self, middle: Symmetric, diagonal: np.ndarray) -> Covariance:
        """The sandwich V · (middle + diag(diagonal)) · V."""
        product = self.matrix @ (middle.times(self.matrix) + diagonal[:, None] * self.matrix)
        return Covariance((product + product.T) / 2)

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
        values, vectors = np.linalg.eigh(self.matrix / scale / scale[:, None])
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * np.where(self.diagonal() > 0, scale, 0)
        return random.standard_normal((count, len(scale))) @ root

    def variances(self, gradients: Jacobian) -> np.ndarray:
        """g' V g for each row g."""
        if gradients.mostly_full:
            chunks = (gradients.take(chunk).dense() for chunk in gradients.chunks())
            return np.concatenate([np.einsum("ij,ij->i", rows @ self.matrix, rows) for rows in chunks])
        parts = threads.pieces(gradients.shape[0], 2_000)
        return np.concatenate([self._sparse_variances(gradients.take(part).to_sparse()) for part in parts])

    def _sparse_variances(self, rows: sparse.csr_array) -> np.ndarray:
        lengths, used = np.diff(rows.indptr), np.unique(rows.indices)
        width = int(lengths.max(initial=0))
        if 10 * width > len(used) or width > 100:
            dense = rows[:, used].toarray()
            return np.einsum("ij,ij->i", dense @ self.block(used), dense)
        present = np.arange(width) < lengths[:, None]
        columns, values = np.zeros(present.shape, dtype=np.intp), np.zeros(present.shape)
        columns[present], values[present] = rows.indices, rows.data
        return np.einsum("ij,ijk,ik->i", values, self.matrix[columns[:, :, None], columns[:, None, :]], values)
