"""A model's penalty as a function of the weights that are estimated: P = prior + Σ λS.

REML needs the product of P's positive eigenvalues. Columns fall into groups that no S ties together. A group of one
column is an eigenvalue, and a group with one S has λ to the power of its rank. Only the rest need a factorisation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from tablecombine.engine.linalg.base import Factorisation, Inverse, damped
from tablecombine.engine.linalg.choose import empty_for
from tablecombine.engine.objective.penalty import Penalty

_ZERO = 1e-13  # an eigenvalue of a matrix with a unit diagonal
_WHOLE = 400  # columns up to which all a group's eigenvalues are found


class Spectrum(NamedTuple):
    log_determinant: float  # of P's positive eigenvalues, up to a constant
    shares: np.ndarray  # penalties × columns. Each row adds up to tr(P⁺λS), which is the slope in log λ


class _Groups(NamedTuple):
    null: sparse.csr_array | None
    rank: np.ndarray  # for each column, its group's rank over its size
    tangled: np.ndarray  # the columns of coupled groups that have several penalties
    grounded: np.ndarray  # those, less one for each null vector


@dataclass(frozen=True, eq=False)
class Smoothing:
    prior: Penalty  # diagonal
    units: Mapping[str, Penalty]  # each S, by its name

    @cached_property
    def _groups(self) -> _Groups:
        parts, order = [self.prior, *self.units.values()], len(self.prior.diagonal)
        rank, tangled, pivots = np.ones(order), np.zeros(order, dtype=bool), np.zeros(order, dtype=bool)
        if all(part.coupling is None for part in parts):
            return _Groups(None, rank, tangled, tangled)
        from scipy.sparse import csgraph

        each = [part.shift().matrix(order) / part.diagonal.max() for part in parts if part.columns.any()]
        total, touched = sparse.csr_array(sum(each[1:], each[0])), np.array([part.columns for part in parts])
        labels = csgraph.connected_components(total, directed=False)[1]
        coupled = np.flatnonzero(np.bincount(labels)[labels] > 1)
        coupled = coupled[np.argsort(labels[coupled], kind="stable")]
        bases = []
        for own in np.split(coupled, np.flatnonzero(np.diff(labels[coupled])) + 1):
            bases.append(basis := _null_basis(total[own][:, own]))
            rank[own], tangled[own] = 1 - basis.shape[1] / len(own), touched[:, own].any(axis=1).sum() > 1
            if basis.size:
                pivots[own[linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]]] = True
        null = sparse.coo_array(sparse.block_diag(bases))
        null = sparse.csr_array((null.data, (coupled[null.row], null.col)), shape=(order, null.shape[1]))
        return _Groups(null if null.nnz else None, rank, tangled, tangled & ~pivots)

    def at(self, weights: Mapping[str, float]) -> Penalty:
        """The product of the prior and the penalties, each at its λ."""
        parts = [self.units[name].scaled(weight) for name, weight in weights.items()]
        if not parts:
            return self.prior
        diagonal, pull = self.prior.diagonal + sum(part.diagonal for part in parts), self.prior.times(self.prior.centre)
        couplings = [part.coupling for part in parts if part.coupling is not None]
        coupling = sparse.csr_array(sum(couplings[1:], couplings[0])) if couplings else None
        centre = np.divide(pull, diagonal, out=np.zeros(len(pull)), where=diagonal > 0)
        penalty, tangled = Penalty(diagonal, centre, coupling, self._groups.null), self._groups.tangled
        if pull[tangled].any():
            return replace(penalty, centre=np.where(tangled, self._factor(penalty).solve(pull), centre))
        return penalty

    @cached_property
    def pattern(self) -> Penalty:
        """A penalty with the columns, couplings and null space that all of them have."""
        return self.at(dict.fromkeys(self.units, 1.0))

    def _factor(self, penalty: Penalty) -> Factorisation:
        return damped(empty_for(len(penalty.diagonal)), self._groups.grounded, penalty.shift())

    def spectrum(self, weights: Mapping[str, float]) -> Spectrum:
        groups, penalty = self._groups, self.at(weights)
        parts = [self.units[name].scaled(weight) for name, weight in weights.items()]
        plain = np.any([part.columns for part in parts], axis=0) & ~groups.tangled
        rank, diagonal = groups.rank * plain, np.where(plain, penalty.diagonal, 1.0)
        value, shares = float(rank @ np.log(diagonal)), np.array([part.diagonal / diagonal * rank for part in parts])
        if groups.tangled.any():
            factor = self._factor(penalty)
            inverse = factor.covariance()
            value += factor.log_determinant()
            shares += [inverse.diagonal_with(part.shift()) for part in parts]
        return Spectrum(value, shares)

    def paired(self, parts: Sequence[Penalty], penalty: Penalty, shares: np.ndarray) -> np.ndarray:
        """tr(P⁺SP⁺S) for each pair of the penalty's parts."""
        groups = self._groups
        plain = shares[:, ~groups.tangled]
        values = plain / groups.rank[~groups.tangled] @ plain.T
        if groups.tangled.any():
            values += paired_traces(self._factor(penalty).covariance(), parts, np.flatnonzero(groups.tangled))
        return values


def paired_traces(inverse: Inverse, parts: Sequence[Penalty], columns: np.ndarray) -> np.ndarray:
    """tr(VSVS) for each pair of parts, over these columns."""
    block = inverse.block(columns)
    if all(part.coupling is None for part in parts):
        diagonals = np.array([part.diagonal[columns] for part in parts])
        return diagonals @ block**2 @ diagonals.T
    parts = [part.take(columns) for part in parts]
    own = [np.flatnonzero(part.columns) for part in parts]
    rows = [part.times(block)[mine] for part, mine in zip(parts, own, strict=True)]
    count = range(len(parts))
    return np.array([[np.vdot(rows[i][:, own[j]], rows[j][:, own[i]].T) for j in count] for i in count])


def _null_basis(matrix: sparse.csr_array) -> np.ndarray:
    """Orthonormal, for a positive semi-definite matrix. A large one's comes from inverse iteration."""
    order, unit = matrix.shape[0], matrix.diagonal() ** -0.5
    scaled = sparse.csc_array(matrix * unit * unit[:, None])
    if order <= _WHOLE:
        values, basis = np.linalg.eigh(scaled.toarray())
    else:
        from scipy.sparse.linalg import splu

        shifted = sparse.csc_array(scaled + _ZERO * sparse.eye_array(order))
        factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        values = np.zeros(2)
        while values[-2] < _ZERO and len(values) < order:
            basis = np.random.default_rng(0).standard_normal((order, min(order, 4 * len(values))))
            for _ in range(5):
                basis = np.linalg.qr(factor.solve(basis))[0]
            values, turn = np.linalg.eigh(basis.T @ (scaled @ basis))
            basis = basis @ turn
    return np.linalg.qr(basis[:, values < _ZERO] * unit[:, None])[0]
