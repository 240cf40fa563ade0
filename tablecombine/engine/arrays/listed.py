"""A factor that is zero at nearly every cell of a huge grid, as the exposures of two large crossed factors are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import Axes, grouping, on, refines, shape, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import SMALL, Weights, margin
from tablecombine.engine.arrays.row_cells import Rows

_DEARER = 20  # a listed cell costs about as much as this many of an array


def scattered(rows: Rows, factors: Weights) -> bool:
    """Whether the rows are single cells, within which the factors do not vary, and are cheaper than their grid."""
    few = rows.starts is None and size(rows.axes) > _DEARER * (len(rows) + SMALL)
    return few and all(isinstance(own, Factor | Listed) and refines(rows.axes, own.axes) for own in factors)


def places(rows: Rows, coarse: Axes) -> np.ndarray:
    """The cell of a coarser grid that holds each of these single cells."""
    assert rows.cells is not None
    levels, index = np.unravel_index(rows.cells, shape(rows.axes)), np.zeros(len(rows), dtype=np.intp)
    for axis, level in zip(rows.axes, levels, strict=True):
        if (target := on(coarse, axis.dim)) is not None:
            index = index * target.size + grouping(axis, target)[level]
    return index


def values_at(factor: Factor | Listed, rows: Rows) -> np.ndarray:
    wanted = places(rows, factor.axes)
    if isinstance(factor, Factor):
        return factor.values.reshape(-1)[wanted]
    cells = places(factor.rows, factor.axes)
    found = np.minimum(np.searchsorted(cells, wanted), len(cells) - 1)
    return np.where(cells[found] == wanted, factor.values[found], 0.0)


def row_sums(factors: Weights, rows: Rows) -> np.ndarray:
    """Each row's sum of the product of the factors."""
    if not scattered(rows, factors):
        return rows.total(margin(factors, rows.axes))
    parts = [values_at(factor, rows) for factor in factors if isinstance(factor, Factor | Listed)]
    return np.prod([np.ones(len(rows)), *parts], axis=0)


@dataclass(frozen=True, eq=False)
class Listed:
    """A `Stored` factor, with one value for each of some ascending cells of the template's finest grid."""

    rows: Rows
    values: np.ndarray

    @property
    def axes(self) -> Axes:
        return self.rows.axes

    def times(self, factors: Sequence[Factor]) -> Listed:
        assert scattered(self.rows, tuple(factors))
        return Listed(self.rows, self.values * row_sums(tuple(factors), self.rows))

    def margins(self, requests: Sequence[Axes], weights: Sequence[Factor] | None = None) -> list[Factor]:
        values = self.values if weights is None else self.values * sum(values_at(own, self.rows) for own in weights)
        for cells in map(size, requests):
            memory.require(3.0 * cells, f"an array of {cells:,} cells", "Ask for a coarser table.")
        sums = (np.bincount(places(self.rows, axes), values, size(axes)) for axes in requests)
        return [Factor(own.reshape(shape(axes)), axes) for own, axes in zip(sums, requests, strict=True)]
