"""A Gaussian penalty on the coefficients, (β − centre)' P (β − centre) / 2, where P is sparse and may be singular."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tablecombine.engine.linalg.base import Shift


@dataclass(frozen=True, eq=False)
class Penalty:
    """P is `diagonal` plus `coupling`. Without a coupling, every operation is one on vectors."""

    diagonal: np.ndarray
    centre: np.ndarray
    coupling: sparse.csr_array | None = None  # the entries off the diagonal
    null: sparse.csr_array | None = None  # an orthonormal basis of the directions in coupled columns that cost nothing

    @staticmethod
    def none(order: int) -> Penalty:
        return Penalty(np.zeros(order), np.zeros(order))

    @staticmethod
    def of(matrix: sparse.csr_array) -> Penalty:
        """A positive semi-definite matrix, about zero."""
        diagonal = matrix.diagonal().astype(float)
        coupling = sparse.csr_array(matrix - sparse.diags_array(diagonal))
        coupling.eliminate_zeros()
        return Penalty(diagonal, np.zeros(len(diagonal)), coupling if coupling.nnz else None)

    @property
    def columns(self) -> np.ndarray:
        """Whether it touches each column."""
        return self.diagonal > 0

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """P times one vector, or one a column."""
        vectors = self.rough(vectors)
        product = (self.diagonal * vectors.T).T
        return product if self.coupling is None else product + self.coupling @ vectors

    def rough(self, vectors: np.ndarray) -> np.ndarray:
        """Without their free part, whose rounding error a stiff penalty would magnify."""
        return vectors if self.null is None else vectors - self.null @ (self.null.T @ vectors)

    def gradient(self, beta: np.ndarray) -> np.ndarray:
        return self.times(beta - self.centre)

    def value(self, beta: np.ndarray) -> float:
        return 0.5 * float(self.rough(beta - self.centre) @ self.gradient(beta))

    def rounding(self, beta: np.ndarray) -> float:
        """A bound on the error of the value, in which a coupling cancels the diagonal."""
        return 0.0 if self.coupling is None else 1e-15 * float(self.diagonal @ self.rough(beta - self.centre) ** 2)

    def shift(self, damping: np.ndarray | float = 0.0) -> Shift:
        """P, with `damping` added to its diagonal, as an information matrix takes it."""
        return Shift(self.diagonal + damping, self.coupling)

    def scaled(self, factor: np.ndarray | float) -> Penalty:
        """Times one number, or one a column if coupled columns have the same."""
        coupling = self.coupling
        if coupling is not None:
            coupling = sparse.csr_array(coupling * np.broadcast_to(factor, len(self.diagonal)))
        return replace(self, diagonal=self.diagonal * factor, coupling=coupling)

    def take(self, places: np.ndarray) -> Penalty:
        """On other columns: each is the one at its place here, or is unpenalised if that is -1."""
        own = np.flatnonzero(places >= 0)
        choice = sparse.csr_array((np.ones(len(own)), (own, places[own])), shape=(len(places), len(self.diagonal)))
        coupling = None if self.coupling is None else sparse.csr_array(choice @ self.coupling @ choice.T)
        null = None
        if self.null is not None:
            null = sparse.csr_array(choice @ self.null)
            whole = np.flatnonzero(null.power(2).sum(axis=0) > 1 - 1e-12)
            null = null[:, whole] if len(whole) else None
        return Penalty(choice @ self.diagonal, choice @ self.centre, coupling, null)

    def padded(self, count: int) -> Penalty:
        """With this many unpenalised columns after its own."""
        return self.take(np.r_[np.arange(len(self.diagonal)), np.full(count, -1)])
