"""tr((H⁻¹ − H_RR⁻¹) A) for each term, R being the columns outside it, whether H is dense or block-eliminated.

For a term of k columns the difference is V V', where V has k columns, and the trace is that of V' A V. For a long
term V would be too large, so the two traces are taken apart.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from tablecombine.engine.linalg.bordered import Bordered, BorderedSolver, Structured
from tablecombine.engine.linalg.dense import Symmetric
from tablecombine.engine.solve.newton import damped

_LONG = 1_000  # columns from which a set of them is not written out, in a block-eliminated model

Inverse = np.ndarray | Structured


class TermTraces:
    """`kept` marks the columns of H that count, and each of `terms` lists some of them."""

    def __init__(self, whole: Symmetric, kept: np.ndarray, terms: Sequence[np.ndarray]) -> None:
        self._inverse, self._count = _inverse(whole, kept), len(terms)
        longest = min(kept.sum() / 2, _LONG if isinstance(whole, Bordered) else np.inf)
        short = [i for i, columns in enumerate(terms) if len(columns) <= longest]
        self._directions = np.hstack([np.zeros((len(kept), 0)), *(self._root(terms[i]) for i in short)])
        self._owner = np.repeat(np.array(short, dtype=np.intp), [len(terms[i]) for i in short])
        self._long = {
            i: _trace_over(whole, np.setdiff1d(np.flatnonzero(kept), columns))
            for i, columns in enumerate(terms)
            if i not in short
        }

    def _root(self, columns: np.ndarray) -> np.ndarray:
        if isinstance(self._inverse, Structured):
            units = np.zeros((len(self._inverse.tall), len(columns)))
            units[columns, np.arange(len(columns))] = 1.0
            own = self._inverse.times(units)
        else:
            own = self._inverse[:, columns]
        return np.asarray(own @ inverse_root(own[columns]))

    def of(self, matrix: Symmetric) -> np.ndarray:
        """One trace a term. The matrix has the form that H has."""
        by_direction = np.einsum("ij,ij->j", self._directions, matrix.times(self._directions))
        traces = np.bincount(self._owner, by_direction, self._count).astype(float)
        total = _trace(self._inverse, matrix) if self._long else 0.0
        for i, over_rest in self._long.items():
            traces[i] = total - over_rest(matrix)
        return traces


def _inverse(matrix: Symmetric, free: np.ndarray) -> Inverse:
    solver = damped(matrix, free, 1e-15 * matrix.diagonal())
    return solver.structured if isinstance(solver, BorderedSolver) else solver.inverse()


def _trace_over(whole: Symmetric, rest: np.ndarray) -> Callable[[Symmetric], float]:
    """The function that takes A to tr(H_RR⁻¹ A_RR)."""
    if isinstance(whole, Bordered) and len(rest) > _LONG:
        inverse = _inverse(whole, np.isin(np.arange(whole.order), rest))
        return lambda matrix: _trace(inverse, matrix)
    root = inverse_root(_block(whole, rest))
    return lambda matrix: float(np.vdot(root, _block(matrix, rest) @ root))


def _block(matrix: Symmetric, columns: np.ndarray) -> np.ndarray:
    if isinstance(matrix, Bordered):
        return matrix.structured().block(columns)
    return matrix.dense()[np.ix_(columns, columns)]


def _trace(left: Inverse, matrix: Symmetric) -> float:
    """Of the product. Blocks are met in pairs, since one partition that holds both sets may be a single block."""
    if not isinstance(left, Structured):
        return float(np.vdot(left, matrix.dense()))
    assert isinstance(matrix, Bordered)
    right = matrix.structured()
    total = np.vdot(right.tall @ right.middle, left.times(right.tall))
    total += np.vdot(left.tall @ left.middle, right.blocks_times(left.tall))
    home, place = np.full((2, matrix.order), -1)
    for i, members in enumerate(left.members):
        home[members], place[members] = i, np.arange(len(members))
    for members, block in zip(right.members, right.blocks, strict=True):
        for i in np.setdiff1d(home[members], -1):
            own = np.flatnonzero(home[members] == i)
            theirs = place[members[own]]
            total += np.vdot(block[np.ix_(own, own)], left.blocks[i][np.ix_(theirs, theirs)])
    return float(total)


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
