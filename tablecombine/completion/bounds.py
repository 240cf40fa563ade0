"""What the published rows alone say of a sum of cells: Fréchet's bounds, for each two tables."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tablecombine.engine.joint.counts import Cells, Published

_OPEN = 1e15  # stands for no bound, so that differences stay finite


class Bounds:
    """`alive` marks the cells that may have events."""

    def __init__(self, tables: Sequence[Published], cells: Cells, alive: np.ndarray) -> None:
        self.alive, self.most = alive, np.full(len(alive), _OPEN)
        if cells.trials is not None:
            self.most = np.where(cells.trials > 0, cells.weight, _OPEN)
        self.tables = [self._living(table) for table in tables]
        self._crossed = [self._cross(*pair) for pair in itertools.combinations(self.tables, 2)]

    def _living(self, table: Published) -> Published:
        return replace(table, row=np.where(self.alive, table.row, len(table)), upper=np.minimum(table.upper, _OPEN))

    def _cross(self, one: Published, other: Published) -> Published:
        """The intersections of two tables' rows, with their bounds. One has at least its row less what the rest of that
        row can hold, and at most its row less what the rest must."""
        keys, cell = np.unique(one.row * (len(other) + 1) + other.row, return_inverse=True)
        sides = list(zip((one, other), np.divmod(keys, len(other) + 1), strict=True))
        outside = (sides[0][1] == len(one)) & (sides[1][1] == len(other))
        limits = [(np.append(t.lower, 0)[row], np.append(t.upper, np.inf)[row], row) for t, row in sides]
        lower, upper = np.zeros(len(keys)), np.minimum(limits[0][1], limits[1][1])
        upper = np.minimum(np.minimum(upper, np.bincount(cell, self.most)), _OPEN)
        for _ in range(2):
            for least, most, row in limits:
                endless = np.bincount(row, upper >= _OPEN)[row] - (upper >= _OPEN) > 0
                finite = np.where(upper < _OPEN, upper, 0)
                lower = np.maximum(lower, np.where(endless, 0, least - (np.bincount(row, finite)[row] - finite)))
                upper = np.minimum(upper, most - (np.bincount(row, lower)[row] - lower))
        return Published(cell, lower, np.maximum(upper, lower), np.zeros(len(keys))).take(~outside)

    def of(self, sums: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For sums × cells of ones: the bounds, and whether one table gives the sum."""
        sums = sparse.csr_array(sums * self.alive)
        sums.eliminate_zeros()
        lower, upper, published = np.zeros(sums.shape[0]), sums @ self.most, np.diff(sums.indptr) == 0
        for i, table in enumerate([*self.tables, *self._crossed]):
            shape = (sums.shape[0], len(table) + 1)
            met = sparse.csr_array((sums.data.copy(), table.row[sums.indices], sums.indptr.copy()), shape=shape)
            met.sum_duplicates()
            whole = met.data == np.bincount(table.row, minlength=len(table) + 1)[met.indices]
            quantity = np.repeat(np.arange(shape[0]), np.diff(met.indptr))
            least = np.bincount(quantity, whole * np.append(table.lower, 0)[met.indices], shape[0])
            most = np.bincount(quantity, np.append(table.upper, _OPEN)[met.indices], shape[0])
            lower, upper = np.maximum(lower, least), np.minimum(upper, most)
            if i < len(self.tables):
                slack = np.bincount(quantity, np.append(table.slack, 0)[met.indices], shape[0])
                published |= (least == most) & (slack == 0)
        return lower, np.where(upper >= _OPEN, np.inf, upper), published
