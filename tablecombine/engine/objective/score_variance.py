"""The variance B of the score when tables count the same events.

A table's score is A'y. Two rows covary through the cells that they share, so the block of Var(y) for two tables is
the margin of the cells' variances over both tables' grids. That margin times the second table's A is the same
computation as a Jacobian, with A in the place of X, so no W is ever formed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tablecombine.engine.arrays.product import Margins, product
from tablecombine.engine.arrays.raking import rake, ratio
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.multinomial import summing_by
from tablecombine.engine.linalg.base import Information
from tablecombine.engine.linalg.jacobian import Jacobian, jacobians
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.engine.objective.hidden_twice import add_hidden_twice
from tablecombine.engine.objective.problem import Point


def score_variance(point: Point, together: Sequence[Sequence[int]], dispersions: Sequence[float]) -> Information:
    """B, where each group in `together` lists tables of one study and one likelihood that share events."""
    tables = point.problem.tables
    out = point.problem.new_matrix()
    loadings, variances, kept = [], [], []
    for i, jacobian in point.jacobians().items():
        likelihood, mean = tables[i].likelihood, point.means[i]
        variances.append(likelihood.variance(mean))
        kept.append(likelihood.information_kept(mean))
        loading = jacobian.through(likelihood.score_loadings(mean)).scaled(tables[i].weight * np.sqrt(dispersions[i]))
        if (passed := likelihood.passed_on(mean)) is not None:
            # The completed counts of a pool covary: part of that passes on to other tables, and the rest stays.
            regression, rest = passed
            loading.add_gram(out, rest.rows)
            if rest.mix is not None and rest.mixed is not None and len(rest.mixed):
                loading.combine(rest.mix).add_gram(out, rest.mixed)
            loading, kept[i] = loading.combine(regression), np.ones(len(mean))
        loadings.append(loading)
    crossed: dict[int, list[Jacobian]] = {}
    for group in together:
        cells = _cell_variances(point, group)
        # All but the first are expanded, so of the tables that are about as wide as any, the longest goes first.
        widths = {i: sum(panel.expansion.width for panel in loadings[i].panels) for i in group}
        wide = max(widths.values()) / 2
        members = sorted(group, key=lambda i: (-min(widths[i], wide), -len(tables[i].rows)))
        own = cells.margins([tables[i].rows.axes for i in members])
        # The cells give the rows' correlations; each row keeps the variance of its own likelihood.
        spread = {
            i: kept[i] * np.sqrt(ratio(variances[i], tables[i].rows.total(margin)))
            for i, margin in zip(members, own, strict=True)
        }
        blocks = [_as_block(tables[i].rows, loadings[i].scaled(spread[i])) for i in members[1:]]
        for position, i in enumerate(members[:-1]):
            crossed[i] = [jacobians(cells, [tables[i].rows], blocks[position:])[0].scaled(spread[i])]
    for i, loading in enumerate(loadings):
        if i in crossed:
            loading.add_crossed(out, crossed.pop(i), own=kept[i] * variances[i])
        else:
            loading.add_gram(out, kept[i] * variances[i])
    point.release()
    add_hidden_twice(out, point, together, dispersions)
    return out


def _as_block(rows: Rows, loading: Jacobian) -> Block:
    matrix = loading.to_sparse()
    return Block(rows.axes, matrix if rows.cells is None else (rows.matrix.T @ matrix).tocsr())


def _cell_variances(point: Point, group: Sequence[int]) -> Margins:
    tables = [point.problem.tables[i] for i in group]
    surface = tables[0].surface
    cells = point.cells[surface]
    if not surface.factorises:
        return product([*surface.weights, cells.factors()[0] * cells.complement()])
    targets = []
    for table in tables:
        if (fixed := table.likelihood.group) is not None:
            summing = summing_by(fixed)
            totals = summing @ table.rows.matrix
            targets.append((Rows(table.rows.axes, totals.indices, totals.indptr), summing @ table.likelihood.count))
    if not targets:
        return cells.value
    expected = (*surface.weights, *cells.factors())
    return product([*expected, *rake(expected, targets)])
