"""Which solver suits a model: the one with the least estimated work, among those that fit in memory.

Work is counted in the operations of dense algebra, for one factor with its inverse. Since the choice changes where
two solvers cost the same, no model is much slower than a slightly larger one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory
from tablecombine.engine.linalg.base import ADVICE, Form, Information
from tablecombine.engine.linalg.bordered import Bordered
from tablecombine.engine.linalg.chain import Ordering
from tablecombine.engine.linalg.dense import Symmetric
from tablecombine.engine.linalg.iterative import PROBES, Iterative
from tablecombine.engine.linalg.sparse import Sparse

_OVERHEAD = 5e8  # of any solver but the dense one
_GATHER = 200.0  # the work of fetching one entry of a sparse matrix
_ASSEMBLY = 30 * _GATHER  # of sorting, slicing and placing one
_MOST_PAIRS = 1e8  # entries of a sparse matrix


class Structure(NamedTuple):
    """What is known of an information matrix before it is formed."""

    ties: sparse.csr_array  # sets of columns that some row has together × columns
    national: int  # rows that touch most columns, and are not among the ties
    coupling: sparse.csr_array | None  # a penalty's
    shares: np.ndarray  # the share of the cells that each column touches
    families: Sequence[np.ndarray]  # masks of the columns that vary over the same grid
    sandwich: bool  # whether tables share events


class _Option(NamedTuple):
    work: float
    entries: float
    form: Form


def new_matrix(order: int, form: Form) -> Information:
    kinds: dict[str, Callable[[np.ndarray], Information]] = {
        "bordered": Bordered,
        "sparse": Sparse,
        "iterative": Iterative,
    }
    return Symmetric(order) if form.local is None else kinds[form.solver](form.local)


def empty_for(order: int) -> Information:
    """For factoring a penalty by itself."""
    return Symmetric(order) if order**3 < _OVERHEAD else Sparse(np.ones(order, dtype=bool))


def choose(structure: Structure, solver: str | None = None) -> Form:
    """The best form; or, given a solver, the best for it."""
    order = len(structure.shares)
    options = [_Option(order**2 * (order + structure.national), 4.0 * order**2, Form())]
    corners = [_Corner(structure, local) for local in _splits(structure, forced=solver is not None)]
    options += [corner.in_blocks() for corner in corners]
    for corner in () if structure.sandwich else corners:
        held = [option.work for option in options if 8 * option.entries <= memory.available() and solver is None]
        options += corner.sparsely(to_beat=min(held, default=math.inf))
    options = [option for option in options if solver in (None, option.form.solver)] or options
    room = max(memory.available() / 8, least := min(option.entries for option in options))
    memory.require(least, f"the information matrix of {order:,} coefficients", ADVICE)
    return min((option for option in options if option.entries <= room), key=lambda option: option.work).form


def _splits(structure: Structure, forced: bool) -> Iterator[np.ndarray]:
    """Sets of columns that might be local. The few that a penalty ties to very many others are not."""
    possible = np.ones(len(structure.shares), dtype=bool)
    if structure.national:  # the local corner must be positive definite without the national rows
        possible = np.bincount(structure.ties.indices, minlength=len(possible)) > 0
    if structure.coupling is not None:
        degrees = np.diff(structure.coupling.indptr)
        possible &= degrees <= 20 + 3 * np.median(degrees[degrees > 0])
    masks = [possible & (structure.shares <= 0.25**power) for power in range(1 if forced else 2, 8)]
    masks += [masks[0] & family for family in structure.families]
    return (mask for mask in {mask.tobytes(): mask for mask in masks}.values() if 3 * mask.sum() > len(mask))


class _Corner:
    """One choice of local columns. `work` and `entries` are those of the border and the national rows."""

    def __init__(self, structure: Structure, local: np.ndarray) -> None:
        self.local, self.border = local, int((~local).sum())
        self.ties, self.thin = sparse.csr_array(structure.ties[:, local]), float(structure.national + self.border)
        self.lengths = np.diff(self.ties.indptr).astype(np.intp)
        self.work = _OVERHEAD + 16 * len(local) * self.thin**2 + 20.0 * structure.national**3
        self.entries = 8 * len(local) * self.thin
        self.penalty = sparse.eye_array(self.ties.shape[1], format="csr")
        if structure.coupling is not None:
            self.penalty = self.penalty + abs(structure.coupling[local][:, local])

    def in_blocks(self) -> _Option:
        from scipy.sparse import csgraph

        graph = sparse.vstack([self.penalty, self.ties], format="csr")  # a node for each column, then for each tie
        graph.resize(graph.shape[0], graph.shape[0])
        sizes = np.bincount(csgraph.connected_components(graph, directed=False)[1][: self.ties.shape[1]]).astype(float)
        work = 2 * (sizes**3).sum() + sizes @ sizes * (8 * self.thin + _GATHER)
        return _Option(self.work + work, self.entries + 5 * sizes @ sizes, Form("bordered", self.local))

    def sparsely(self, to_beat: float) -> Iterator[_Option]:
        """Nothing where even the pattern would cost too much to find."""
        longest = np.zeros(self.ties.shape[1])  # a lower bound on each column's entries
        np.maximum.at(longest, self.ties.indices, np.repeat(self.lengths, self.lengths).astype(float))
        if self.work + _ASSEMBLY * longest.sum() > to_beat or self.lengths @ self.lengths > _MOST_PAIRS:
            return
        pattern, order = sparse.csr_array(self.penalty + self.ties.T @ self.ties), len(self.local)
        ordering = Ordering.of(pattern)
        fill = float(np.square(np.diff(pattern.indptr)[ordering.first], dtype=float).sum())
        direct = ordering.work + 4 * self.thin * ordering.entries + _ASSEMBLY * (pattern.nnz + fill)
        entries = self.entries + 1.2 * ordering.entries + 15 * pattern.nnz
        yield _Option(self.work + direct, entries, Form("sparse", self.local))
        # Conjugate gradients take more steps on a longer graph, and one direct factor is still needed.
        steps = 60 + 8 * len(ordering.cuts)
        sweep = _GATHER / 4 * (pattern.nnz + 8 * order) + 4 * order * self.thin
        work = direct / 5 + 2 * steps * (PROBES + self.border) * sweep
        yield _Option(self.work + work, entries, Form("iterative", self.local))
