"""Elimination of rows and coefficients together.

With y = Gβ + noise of covariance V, and a prior precision Q, the matrix A = [[V, G], [G', -Q]] holds the whole linear
model. A quantity whose own variance is v, whose covariance with the noise is k₁ and whose gradient in β is k₂ has the
posterior variance v + k'Zk, with Z = -A⁻¹. So every result is a solve with A, or a few blocks of Z. A front is the
part of A that is eliminated at one place in the tree: some rows, and then some coefficients.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

_ONE_BY_ONE = 60  # the order from which LAPACK's triangular inverse beats NumPy's stack of general ones
_IMPLIED = 1e9  # the variance of the rows that a pivot combines, over the pivot
_THREADED = 1500  # the order from which SciPy's LAPACK is used, which keeps its threads


def whitening(matrix: np.ndarray, rows: int) -> np.ndarray:
    """The lower triangular T for which T·matrix·T' is 1 on the diagonal of the first `rows`, and then -1."""
    first = _inverse_factor(matrix[..., :rows, :rows])
    if rows == matrix.shape[-1]:
        return first
    coupling = first @ matrix[..., :rows, rows:]
    second = _inverse_factor(coupling.mT @ coupling - matrix[..., rows:, rows:])
    out = np.zeros(matrix.shape)
    out[..., :rows, :rows], out[..., rows:, rows:] = first, second
    out[..., rows:, :rows] = -second @ (coupling.mT @ first)
    return out


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    if matrix.ndim == 2 and len(matrix) >= _THREADED:
        factor, failed = lapack.dpotrf(matrix.T, lower=0)
        if failed:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return lapack.dtrtri(factor, lower=0, overwrite_c=1)[0].T
    factor = np.linalg.cholesky(matrix)
    if matrix.shape[-1] < _ONE_BY_ONE:
        return np.linalg.inv(factor)
    for one in factor.reshape(-1, *matrix.shape[-2:]):
        one.T[...] = lapack.dtrtri(one.T, lower=0, overwrite_c=1)[0]
    return factor


def drop_implied(whitening: np.ndarray, variances: np.ndarray) -> None:
    """Leave out the rows that earlier ones imply. They add nothing, but their huge entries in Z would spoil it."""
    rows = whitening[: len(variances), : len(variances)]
    rows[np.einsum("ij,ij,j->i", rows, rows, variances) > _IMPLIED] = 0


def inverse(whitening: np.ndarray, rows: int) -> np.ndarray:
    """Z, from T."""
    if len(whitening) < _THREADED:
        return -signed_gram(whitening, rows)
    upper = lapack.dlauum(whitening.T, lower=0)[0]
    if rows:
        upper[:rows, :rows] -= 2 * lapack.dlauum(whitening[:rows, :rows].T, lower=0)[0]
    return _mirrored(upper.T)


def _mirrored(lower: np.ndarray) -> np.ndarray:
    """The symmetric matrix, in place, by strips that stay in the cache."""
    for start in range(0, len(lower), 128):
        own = slice(start, start + 128)
        lower[own, own] += np.tril(lower[own, own], -1).T
        lower[own, own.stop :] = lower[own.stop :, own].T
    return lower


def signs(rows: int, order: int) -> np.ndarray:
    return np.where(np.arange(order) < rows, 1.0, -1.0)


def signed_gram(loadings: np.ndarray, rows: int) -> np.ndarray:
    """B'·diag(signs)·B, summed over any leading axis."""
    width = loadings.shape[-1]
    if not loadings.size:
        return np.zeros((width, width))
    first, second = loadings[..., :rows, :].reshape(-1, width), loadings[..., rows:, :].reshape(-1, width)
    gram = first.T @ first
    if len(second):
        gram -= second.T @ second
    return gram


def quadratic(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """v'Mv along the last axis, for a symmetric M or one for each unit. Blocks under the diagonal are not used."""
    width, out = vectors.shape[-1], np.zeros(vectors.shape[:-1])
    if matrix.ndim == 3 or not vectors.size:
        return np.vecdot(vectors @ matrix, vectors)
    flat = vectors.reshape(-1, width)
    for start in range(0, width, 128):
        strip = matrix[start:, start : start + 128].copy()
        strip[128:] *= 2
        out += np.vecdot(flat[:, start:] @ strip, flat[:, start : start + 128]).reshape(out.shape)
    return out


def sparse_quadratic(vectors: sparse.csr_array, matrix: np.ndarray) -> np.ndarray:
    """The same for the rows of a sparse matrix."""
    lengths = np.diff(vectors.indptr)
    if (most := int(lengths.max(initial=0))) ** 2 > len(matrix):
        return quadratic(vectors.toarray(), matrix)
    real = np.arange(most) < lengths[:, None]
    values, index = np.zeros(real.shape), np.zeros(real.shape, dtype=np.intp)
    values[real], index[real] = vectors.data, vectors.indices
    return np.einsum("ni,nij,nj->n", values, matrix.take(index[:, :, None] * len(matrix) + index[:, None]), values)


def add_at(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    """Add to these distinct rows and columns."""
    if len(rows) and len(columns):
        first, second = _as_slice(rows), _as_slice(columns)
        matrix[(first, second) if isinstance(first, slice) or isinstance(second, slice) else np.ix_(rows, columns)] += (
            block
        )


def _as_slice(index: np.ndarray) -> np.ndarray | slice:
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def runs(lengths: Iterable[int]) -> list[slice]:
    """Slices of these lengths, one after another."""
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(lengths, initial=0))))


def picked(values: np.ndarray | None, index: np.ndarray) -> np.ndarray:
    """Units × vectors × slots from vectors × all, with zero for padding."""
    if values is None or not values.size:
        return np.zeros((len(index), 1 if values is None else len(values), index.shape[1]))
    return np.hstack([values, np.zeros((len(values), 1))]).take(index, axis=1).swapaxes(0, 1)


def times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A stack of matrices times one matrix, in a single product, or times one for each."""
    if matrix.ndim == 3 or not stack.size:
        return stack @ matrix
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])
