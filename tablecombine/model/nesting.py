"""How the columns of two models of one layout are related. Names say nothing here: only the columns' values count."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import Axes, Axis
from tablecombine.engine.arrays.product import product
from tablecombine.engine.linalg.base import damped
from tablecombine.engine.linalg.dense import Symmetric
from tablecombine.engine.linalg.jacobian import add_cell_gram
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.engine.objective.problem import Problem
from tablecombine.model.model import Model

_OUTSIDE = 1e-12  # the share of a column's sum of squares that may lie outside a span


def _probe(axis: Axis, seed: int) -> np.ndarray:
    """Seeded weights on a dimension's levels that sum to one, by the axis's groups."""
    draws = np.random.default_rng([seed, *axis.dim.encode()]).standard_normal(len(axis.codes))
    return np.bincount(axis.codes, draws - draws.mean() + 1 / len(draws))


def _fingerprints(model: Model) -> list[tuple[str, str, bool]]:
    """Two randomly weighted sums of each column over the template, which only equal columns share."""
    sums = np.zeros((2, len(model.design.columns)))
    for block in model.design.blocks:
        for seed in range(2):
            weights = reduce(np.multiply.outer, (_probe(axis, seed) for axis in block.axes), np.ones(1))
            sums[seed] += weights.ravel() @ block.matrix
    return [(f"{a:.9e}", f"{b:.9e}", bool(held)) for a, b, held in zip(*sums.tolist(), model.penalised, strict=True)]


def matching(small: Model, large: Model) -> np.ndarray:
    """For each column of `small`, the position of the same column in `large`, penalised alike; or -1."""
    places: dict[tuple[str, str, bool], list[int]] = {}
    for position, key in enumerate(_fingerprints(large)):
        places.setdefault(key, []).append(position)
    return np.array([places[key].pop(0) if places.get(key) else -1 for key in _fingerprints(small)], dtype=np.intp)


def extended(problem: Problem, other: Problem, columns: np.ndarray) -> Problem:
    """The problem with these columns of another model of the same tables put after its own, unpenalised."""
    made: dict[tuple[Surface, Surface], Surface] = {}
    tables = []
    for table, partner in zip(problem.tables, other.tables, strict=True):
        pair = table.surface, partner.surface
        if pair not in made:
            made[pair] = replace(table.surface, blocks=_side_by_side(*pair, columns))
        tables.append(replace(table, surface=made[pair]))
    return replace(problem, tables=tuple(tables)).under(problem.penalty.padded(len(columns)))


def _side_by_side(left: Surface, right: Surface, columns: np.ndarray) -> tuple[Block, ...]:
    order = left.blocks[0].matrix.shape[1]
    placed = [(b.axes, b.matrix, sparse.csr_array((b.matrix.shape[0], len(columns)))) for b in left.blocks]
    for block in right.blocks:
        if (part := block.matrix[:, columns]).nnz:
            placed.append((block.axes, sparse.csr_array((part.shape[0], order)), part))
    matrices: dict[Axes, sparse.csr_array] = {}
    for axes, *halves in placed:
        matrix = sparse.hstack(halves, format="csr")
        matrices[axes] = matrices[axes] + matrix if axes in matrices else matrix
    return tuple(Block(axes, matrix) for axes, matrix in matrices.items())


def outside(small: Model, large: Model) -> list[str]:
    """The columns of `small` that are no combination of `large`'s, over the cells that the tables cover."""
    unmatched = np.flatnonzero(matching(small, large) < 0)
    if not len(unmatched):
        return []
    both = extended(large.problem, small.problem, unmatched)
    gram = Symmetric(both.order)
    for table, source in zip(both.tables, large.layout.sources, strict=True):
        cells = product(large.layout.weights[source.study].widths)
        add_cell_gram(gram, cells, [table.rows.spread(1.0)], table.surface.blocks)
    own, squares = np.arange(both.order) < large.problem.order, gram.diagonal()
    solver = damped(gram, own & (squares > 0), 1e-11 * squares)
    residuals = np.eye(both.order, len(unmatched), -large.problem.order)
    for _ in range(5):
        residuals -= solver.solve(gram.times(residuals))
    left = np.einsum("ij,ij->j", residuals, gram.times(residuals))
    rounding = 1e-15 * (np.sqrt(squares) @ np.abs(residuals)) ** 2
    return [small.design.columns[i] for i in unmatched[left > _OUTSIDE * squares[~own] + rounding]]
