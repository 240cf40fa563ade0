"""Rake apart the pieces that no row spans, such as sexes and causes, so that none waits for a slower one."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.joint import bundles
from tablecombine.engine.joint.counts import Cells, Published, spans
from tablecombine.engine.joint.raking import Raked, Raker, Unraked
from tablecombine.engine.joint.tree import Bundle, Tree
from tablecombine.engine.joint.workers import side_by_side

_WORTH_IT = 20_000  # cells in a piece


class _Part(NamedTuple):
    position: int
    rows: np.ndarray
    raker: Raker


class Rakers:
    """Each of the tree's units has this many `pieces`."""

    def __init__(self, cells: Cells, tree: Tree, pieces: int) -> None:
        self._tree, self._count = tree, pieces if len(cells.weight) >= pieces * _WORTH_IT else 1
        if self._count == 1:
            raker = Raker(cells, tree.tables, partial(bundles.of_rows, tree.tables, tree.shape, pieces))
            self._parts = [_Part(0, np.arange(tree.n_rows), raker)]
        else:
            self._parts = [part for part in threads.each(partial(self._part, cells), range(pieces)) if part is not None]

    def _of(self, values: np.ndarray, position: int) -> np.ndarray:
        """A view of a piece's cells."""
        return values.reshape(self._tree.shape[0], self._count, -1)[:, position]

    def _part(self, cells: Cells, position: int) -> _Part | None:
        tree, tables, rows = self._tree, list[Published](), []
        for table, span in zip(tree.tables, spans(tree.tables), strict=True):
            row, kept = self._of(table.row, position).ravel(), np.zeros(len(table) + 1, dtype=bool)
            kept[row] = True
            if kept[:-1].any():
                tables.append(replace(table, row=row).take(kept[:-1]))
                rows.append(span.start + np.flatnonzero(kept[:-1]))
        if not tables:
            return None
        trials = None if cells.trials is None else self._of(cells.trials, position).ravel()
        own, mine = replace(cells, weight=self._of(cells.weight, position).ravel(), trials=trials), np.concatenate(rows)
        grown = partial(bundles.of_rows, tables, (tree.shape[0], tree.shape[1] // self._count), 1)
        if isinstance(tree.groups[0], Bundle):
            grown = partial(bundles.one_piece, tree, position, tables, mine)
        return _Part(position, mine, Raker(own, tables, grown))

    def rake(self, odds: np.ndarray, multipliers: np.ndarray | None, tolerance: float) -> Raked:
        """Until the misfit is under the tolerance. Raises `Unraked` if it cannot be."""
        start = np.zeros(self._tree.n_rows) if multipliers is None else multipliers
        tilted, found = odds.copy(), np.empty(len(start))

        def one(part: _Part) -> tuple[float, float] | Unraked:
            try:
                own = self._of(tilted, part.position)
                raked = part.raker.rake(own.ravel(), start[part.rows], tolerance / len(self._parts))
            except Unraked as failure:
                return Unraked(int(part.rows[failure.row]))  # raised once no other thread is using its raker
            own[...], found[part.rows] = raked.odds.reshape(own.shape), raked.multipliers
            return raked.value, raked.misfit

        ends = side_by_side(one, self._parts)
        for failure in (end for end in ends if isinstance(end, Unraked)):
            raise failure
        return Raked(found, tilted, *np.sum(ends, axis=0).tolist())

    def pivots(self, raked: Raked) -> np.ndarray:
        """2 × the rows that say anything: what is left of each one's variance, given those before it, and all of it."""

        def one(part: _Part) -> np.ndarray:
            factor = part.raker.factor_at(self._of(raked.odds, part.position).ravel(), raked.multipliers[part.rows])
            left = np.where(factor.pivots > 1e-5 * factor.row_variance, factor.pivots, 0.0)
            used = np.isfinite(factor.pivots) & np.isfinite(factor.noise)
            return np.array([left, factor.row_variance + factor.noise])[:, used]

        return np.hstack(side_by_side(one, self._parts))
