"""A table's rows as sets of cells of a grid: W without its zeros."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import Axes, shape, size
from tablecombine.engine.arrays.factor import Factor


@dataclass(frozen=True, eq=False)
class Rows:
    """Disjoint sets of the cells of the margin on `axes`.

    With neither `cells` nor `starts`, row i is cell i. With `cells` alone it is `cells[i]`. With both it is
    `cells[starts[i]:starts[i + 1]]`.
    """

    axes: Axes
    cells: np.ndarray | None = None
    starts: np.ndarray | None = None

    def __len__(self) -> int:
        if self.starts is not None:
            return len(self.starts) - 1
        return size(self.axes) if self.cells is None else len(self.cells)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Rows × grid cells, of zeros and ones."""
        cells = np.arange(len(self)) if self.cells is None else self.cells
        starts = np.arange(len(self) + 1) if self.starts is None else self.starts
        return sparse.csr_array((np.ones(len(cells)), cells, starts), shape=(len(self), size(self.axes)))

    @property
    def complete(self) -> bool:
        """Whether the rows cover the whole grid."""
        return self.cells is None or len(self.cells) == size(self.axes)

    def total(self, margin: Factor) -> np.ndarray:
        """Each row's sum of a margin on the grid."""
        flat = margin.values.reshape(-1)
        if self.cells is None:
            return flat
        return flat[self.cells] if self.starts is None else self.matrix @ flat

    def spread(self, values: np.ndarray | float, elsewhere: float = 0.0) -> Factor:
        """Each row's value at each of its cells."""
        values = np.broadcast_to(np.asarray(values, dtype=float), len(self))
        if self.cells is None:
            return Factor(np.ascontiguousarray(values).reshape(shape(self.axes)), self.axes)
        cells, flat = self.cells, np.empty(size(self.axes)) if self.complete else np.full(size(self.axes), elsewhere)
        by_cell = values if self.starts is None else np.repeat(values, np.diff(self.starts))

        def fill(part: slice) -> None:
            flat[cells[part].astype(np.intp, copy=False)] = by_cell[part]

        threads.each(fill, threads.pieces(len(cells), 262_144))
        return Factor(flat.reshape(shape(self.axes)), self.axes)

    def take(self, chosen: np.ndarray) -> Rows:
        """The rows at these positions."""
        if self.starts is not None:
            matrix = self.matrix[chosen]
            return Rows(self.axes, matrix.indices, matrix.indptr)
        cells = chosen if self.cells is None else self.cells[chosen]
        in_order = len(cells) == size(self.axes) and bool((cells[1:] > cells[:-1]).all())
        return Rows(self.axes, None if in_order else cells)
