"""The covariance of the coefficients, seen through a few products so that it need not be one dense matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads

if TYPE_CHECKING:
    from tablecombine.engine.linalg.jacobian import Jacobian


def units(order: int, columns: np.ndarray) -> np.ndarray:
    """These columns of the identity."""
    out = np.zeros((order, len(columns)))
    out[columns, np.arange(len(columns))] = 1.0
    return out


class Covariance(ABC):
    """Rows and columns of coefficients that were held are zero."""

    @abstractmethod
    def diagonal(self) -> np.ndarray: ...

    @abstractmethod
    def times(self, vectors: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def block(self, columns: np.ndarray) -> np.ndarray:
        """The covariance of the coefficients at these distinct positions."""

    @abstractmethod
    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws × coefficients from the normal distribution with mean zero."""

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


class Transformed(Covariance):
    """T · inner · T'. It is kept in factors, since the variance of a prediction would cancel in their product."""

    def __init__(self, inner: Covariance, transform: sparse.csr_array) -> None:
        self.inner, self.transform = inner, transform

    def diagonal(self) -> np.ndarray:
        return self.inner._sparse_variances(self.transform)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.transform @ self.inner.times(self.transform.T @ vectors)

    def block(self, columns: np.ndarray) -> np.ndarray:
        rows = self.transform[columns]
        used = np.unique(rows.indices)
        return rows[:, used] @ (rows[:, used] @ self.inner.block(used)).T

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.inner.draws(random, count) @ self.transform.T

    def variances(self, gradients: Jacobian) -> np.ndarray:
        parts = (gradients.take(chunk).to_sparse() @ self.transform for chunk in gradients.chunks())
        return np.concatenate([self.inner._sparse_variances(rows) for rows in parts])
