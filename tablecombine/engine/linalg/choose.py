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

SOLVERS = ("dense", "bordered", "sparse", "iterative")
OVERHEAD = 2e9  # of any solver but the dense one, the choice included
_GATHER = 200.0  # the work of fetching one entry of a sparse matrix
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
    return Symmetric(order) if order**3 < OVERHEAD / 10 else Sparse(np.ones(order, dtype=bool))


def choose(structure: Structure, solver: str | None = None) -> Form:
    """The best form; or, given a solver, the best for it."""
    order = len(structure.shares)
    options = [_Option(order**2 * (order + structure.national), 4.0 * order**2, Form())]
    for local in _splits(structure, forced=solver is not None):
        options += _options(structure, local)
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


def _options(structure: Structure, local: np.ndarray) -> Iterator[_Option]:
    from scipy.sparse import csgraph

    order, rows, border = len(local), structure.national, int((~local).sum())
    ties, thin = sparse.csr_array(structure.ties[:, local]), float(rows + border)
    work, entries = OVERHEAD + 16 * order * thin**2 + 20.0 * rows**3, 8 * order * thin
    lengths = np.diff(ties.indptr).astype(np.intp)
    pattern = sparse.eye_array(ties.shape[1], format="csr")
    if structure.coupling is not None:
        pattern = pattern + abs(structure.coupling[local][:, local])
    heads = np.repeat(ties.indices[ties.indptr[:-1][lengths > 0]], lengths[lengths > 0])
    stars = sparse.csr_array((np.ones(ties.nnz), (heads, ties.indices)), shape=pattern.shape)
    sizes = np.bincount(csgraph.connected_components(pattern + stars, directed=False)[1]).astype(float)
    squares = float(sizes @ sizes)
    own = 2 * (sizes**3).sum() + squares * (8 * thin + _GATHER)
    yield _Option(work + own, entries + 5 * squares, Form("bordered", local))
    if structure.sandwich or lengths @ lengths > _MOST_PAIRS:
        return
    pattern = sparse.csr_array(pattern + ties.T @ ties)
    ordering = Ordering.of(pattern)
    fill = float(np.square(np.diff(pattern.indptr)[ordering.first], dtype=float).sum())
    direct = work + ordering.work + 4 * thin * ordering.entries + 20 * _GATHER * (pattern.nnz + fill)
    entries += 1.2 * ordering.entries + 15 * pattern.nnz
    yield _Option(direct, entries, Form("sparse", local))
    # Conjugate gradients take steps in proportion to the graph's diameter, and one direct factor is still needed.
    steps = 50 + 10 * math.sqrt(len(ordering.cuts)) + 5 * len(ordering.cuts)
    sweep = _GATHER / 4 * (pattern.nnz + 8 * order) + 4 * order * thin
    yield _Option(work + direct / 5 + 2 * steps * (PROBES + border) * sweep, entries, Form("iterative", local))
