"""tr((H⁻¹ − H_RR⁻¹) A) for each term, R being the columns outside it, whether H is dense or block-eliminated.

For a term of k columns the difference is V V', where V has k columns, and the trace is that of V' A V. For a long
term V would be too large, so the two traces are taken apart.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from tablecombine.engine.linalg.base import Information, Inverse, damped


class TermTraces:
    """`kept` marks the columns of H that count, and each of `terms` lists some of them."""

    def __init__(self, whole: Information, kept: np.ndarray, terms: Sequence[np.ndarray]) -> None:
        self._inverse, self._count, self._order = _inverse(whole, kept), len(terms), len(kept)
        longest = min(kept.sum() / 2, whole.widest)
        short = [i for i, columns in enumerate(terms) if len(columns) <= longest]
        self._directions = np.hstack([np.zeros((len(kept), 0)), *(self._root(terms[i]) for i in short)])
        self._owner = np.repeat(np.array(short, dtype=np.intp), [len(terms[i]) for i in short])
        self._long = {
            i: _trace_over(whole, np.setdiff1d(np.flatnonzero(kept), columns))
            for i, columns in enumerate(terms)
            if i not in short
        }

    def _root(self, columns: np.ndarray) -> np.ndarray:
        own = self._inverse.columns(self._order, columns)
        return np.asarray(own @ inverse_root(own[columns]))

    def of(self, matrix: Information) -> np.ndarray:
        """One trace a term. The matrix has the form that H has."""
        by_direction = np.einsum("ij,ij->j", self._directions, matrix.times(self._directions))
        traces = np.bincount(self._owner, by_direction, self._count).astype(float)
        total = self._inverse.trace(matrix) if self._long else 0.0
        for i, over_rest in self._long.items():
            traces[i] = total - over_rest(matrix)
        return traces


def _inverse(matrix: Information, free: np.ndarray) -> Inverse:
    return damped(matrix, free, 1e-15 * matrix.diagonal()).covariance()


def _trace_over(whole: Information, rest: np.ndarray) -> Callable[[Information], float]:
    """The function that takes A to tr(H_RR⁻¹ A_RR)."""
    if len(rest) > whole.widest:
        return _inverse(whole, np.isin(np.arange(whole.order), rest)).trace
    root = inverse_root(whole.block(rest))
    return lambda matrix: float(np.vdot(root, matrix.block(rest) @ root))


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """V with V V' the inverse of a positive definite matrix."""
    if not matrix.size:
        return matrix
    scale = np.sqrt(matrix.diagonal())
    scaled = matrix / scale / scale[:, None]
    try:
        root = linalg.solve_triangular(linalg.cholesky(scaled), np.eye(len(scaled)))
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        root = vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1]))
    return root / scale[:, None]
