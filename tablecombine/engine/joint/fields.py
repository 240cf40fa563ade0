"""Random effects given by their covariance: a sum of Kronecker products, each with its own variance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg import lapack


@dataclass(frozen=True, eq=False)
class KroneckerSum:
    """Covariances over the cells of one unit. Term t is the product of `kinds[d][terms[t, d]]` over the dimensions.

    The first kind of each dimension is all ones: the term does not vary along it.
    """

    kinds: tuple[np.ndarray, ...]  # for each dimension, kinds × levels × levels
    terms: np.ndarray  # terms × dimensions

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(own.shape[1] for own in self.kinds)

    def dense(self, variances: np.ndarray) -> np.ndarray:
        """The sum of the terms, each times its variance."""
        values = np.zeros([len(own) for own in self.kinds])
        values[tuple(self.terms.T)] = variances
        for own in self.kinds:
            values = np.tensordot(values, own, (0, 0))
        count = 2 * len(self.kinds)
        return values.transpose([*range(0, count, 2), *range(1, count, 2)]).reshape(math.prod(self.shape), -1)

    def traces(self, matrix: np.ndarray) -> np.ndarray:
        """The trace of each term times a matrix."""
        count = len(self.kinds)
        values = matrix.reshape(2 * self.shape).transpose([i + j * count for i in range(count) for j in (0, 1)])
        for own in self.kinds:
            values = np.tensordot(values, own, ((0, 1), (1, 2)))
        return values[tuple(self.terms.T)]

    def each_times(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors × terms × cells: each term times each vector."""
        out = np.empty((len(vectors), len(self.terms), *self.shape))
        for position, term in enumerate(self.terms):
            summed = tuple(1 + d for d, kind in enumerate(term) if not kind)
            values = vectors.reshape(-1, *self.shape).sum(axis=summed, keepdims=True)
            for d in np.flatnonzero(term):
                values = (values.swapaxes(1 + d, -1) @ self.kinds[d][term[d]]).swapaxes(1 + d, -1)
            out[:, position] = values
        return out.reshape(len(vectors), len(self.terms), -1)


@dataclass(frozen=True, eq=False)
class Root:
    """K = LL' for a covariance of any rank, and a left inverse of L."""

    matrix: np.ndarray  # cells × rank
    pivots: np.ndarray

    @staticmethod
    def of(covariance: np.ndarray) -> Root:
        factor, order, rank, _ = lapack.dpstrf(covariance, tol=1e-13 * covariance.diagonal().max(), lower=1)
        matrix = np.empty((len(covariance), rank))
        matrix[order - 1] = np.tril(factor[:, :rank])
        return Root(matrix, order[:rank] - 1)

    def unwhitened(self, precision: np.ndarray) -> np.ndarray:
        """A matrix P over the cells for which L'PL is the one given."""
        inverse = lapack.dtrtri(self.matrix[self.pivots], lower=1)[0]
        out = np.zeros((len(self.matrix), len(self.matrix)))
        out[np.ix_(self.pivots, self.pivots)] = inverse.T @ precision @ inverse
        return out


@dataclass(frozen=True, eq=False)
class Field:
    """Independent arrays over a unit's cells, one for each column of `loadings`, which spreads them over the units.

    At the level "unit" each unit has its own array, and at "group" each group of the tree has.
    """

    level: Literal["unit", "group", "top"]
    loadings: sparse.csr_array  # units × arrays
    terms: KroneckerSum
    sizes: np.ndarray  # the position of each term's log τ among all that are estimated

    def with_sizes(self, kept: np.ndarray) -> Field:
        """With only the terms whose sizes this mask keeps."""
        own = kept[self.sizes]
        return replace(self, terms=replace(self.terms, terms=self.terms.terms[own]), sizes=self.sizes[own])


@dataclass(frozen=True, eq=False)
class SizedField:
    field: Field
    variances: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.field.terms.dense(self.variances)

    @cached_property
    def root(self) -> Root:
        return Root.of(self.covariance)

    def times(self, values: np.ndarray) -> np.ndarray:
        """The field's covariance times an array of units × cells."""
        loadings = self.field.loadings
        return loadings @ (loadings.T @ values @ self.covariance)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        loadings, root = self.field.loadings, self.root.matrix
        return loadings @ (random.standard_normal((loadings.shape[1], root.shape[1])) @ root.T)
