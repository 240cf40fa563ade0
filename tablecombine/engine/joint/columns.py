"""Columns of X over units × cells, where each unit touches only a few of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory, threads

_IN_CACHE = 60_000  # numbers


@dataclass(frozen=True, eq=False)
class Columns:
    """Unit u has the columns `index[u]`, with `values[u]` at its cells. A first axis of one serves every unit.

    An index of -1 is padding, and its values are zero.
    """

    index: np.ndarray  # units × slots
    values: np.ndarray  # units × slots × cells

    @staticmethod
    def of(matrix: sparse.csr_array, part_of_row: np.ndarray, row_of_cell: np.ndarray) -> Columns:
        """From a matrix whose rows `row_of_cell` (units × cells) picks. All of one unit's rows are in one part."""
        entries = matrix.tocoo()
        keys = part_of_row[entries.row].astype(np.int64) * matrix.shape[1] + entries.col
        pairs, pair = np.unique(keys, return_inverse=True)
        part, column = np.divmod(pairs, matrix.shape[1])
        slot = np.arange(len(pairs)) - np.searchsorted(part, part)
        slots = int(slot.max(initial=-1)) + 1
        memory.require(3.0 * slots * row_of_cell.size, "the formula's columns", "Use fewer or coarser terms.")
        index, values = np.full((part_of_row.max() + 1, slots), -1), np.zeros((slots, matrix.shape[0]))
        index[part, slot], values[slot[pair], entries.row] = column, entries.data
        spread = np.empty((len(row_of_cell), slots, row_of_cell.shape[1]))
        for i, own in enumerate(values):
            spread[:, i] = own.take(row_of_cell)
        return Columns(index[part_of_row[row_of_cell[:, 0]]], spread)

    @staticmethod
    def joined(parts: Sequence[Columns], units: int, cells: int) -> Columns:
        if len(parts) == 1:
            return parts[0]
        index = [np.zeros((units, 0), dtype=np.intp), *(part.index for part in parts)]
        return Columns(np.hstack(index), np.concatenate([np.zeros((units, 0, cells)), *(p.values for p in parts)], 1))

    def of_units(self, units: np.ndarray | slice) -> Columns:
        return self if len(self.index) == 1 else Columns(self.index[units], self.values[units])

    def renumbered(self, columns: np.ndarray) -> Columns:
        """With positions in these sorted columns as the index."""
        return Columns(np.where(self.index < 0, -1, np.searchsorted(columns, self.index)), self.values)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Units × vectors × cells, from vectors × columns."""
        if not self.index.size or not coefficients.size:
            return np.zeros((1, len(coefficients), 1))
        return coefficients[:, self.index].swapaxes(0, 1) @ self.values

    def slots(self, values: np.ndarray) -> np.ndarray:
        """Units × vectors × slots: the products with units × vectors × cells."""
        if len(self.values) > 1:
            return values @ self.values.swapaxes(1, 2)
        return (values.reshape(-1, values.shape[2]) @ self.values[0].T).reshape(*values.shape[:2], self.index.shape[1])

    def add_products(self, values: np.ndarray, out: np.ndarray) -> None:
        """Set these columns of units × vectors × columns, which is zero there, to the products with `values`."""
        slots = self.slots(values)
        if (self.index == self.index[:1]).all():
            real = self.index[0] >= 0
            out[:, :, self.index[0, real]] = slots if real.all() else slots[:, :, real]
        else:
            unit, slot = np.nonzero(self.index >= 0)
            out[unit, :, self.index[unit, slot]] = slots[unit, :, slot]

    def gathered(self, values: np.ndarray, width: int) -> np.ndarray:
        """Columns × n: each column's sum of units × slots × n."""
        count = values.shape[2]
        places = (self.index[..., None] + 1) * count + np.arange(count)
        return np.bincount(places.ravel(), values.ravel(), (width + 1) * count)[count:].reshape(width, count)

    def transposed_times(self, values: np.ndarray, width: int) -> np.ndarray:
        """X'v for one array of units × cells."""
        values = values.sum(axis=0, keepdims=True) if len(self.index) == 1 else values
        return np.bincount(self.index.ravel() + 1, self.slots(values[:, None]).ravel(), width + 1)[1:]


@dataclass(frozen=True, eq=False)
class Regressors:
    """All the columns: those that are the same in every unit, those that vary, and those of one unit alone."""

    shared: Columns
    varying: Columns
    own: Columns
    width: int

    @staticmethod
    def none(units: int, cells: int) -> Regressors:
        empty = Columns.joined([], units, cells)
        return Regressors(Columns.joined([], 1, cells), empty, empty, 0)

    @property
    def parts(self) -> tuple[Columns, Columns, Columns]:
        return self.shared, self.varying, self.own

    def times(self, coefficients: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """Units × vectors × cells, from vectors × columns."""
        count = len(self.own.index) if units is None else len(units)
        out, shared = np.empty((count, len(coefficients), self.own.values.shape[2])), self.shared.times(coefficients)
        varying, own = (part if units is None else part.of_units(units) for part in (self.varying, self.own))
        for some in threads.pieces(count, _IN_CACHE // max(out[0].size, 1)):
            np.add(shared, varying.of_units(some).times(coefficients), out=out[some])
            out[some] += own.of_units(some).times(coefficients)
        return out

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return np.sum([part.transposed_times(values, self.width) for part in self.parts], axis=0)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of X' diag(weights) X."""
        out = np.zeros(self.width + 1)
        for part in self.parts:
            own = weights.sum(axis=0, keepdims=True) if len(part.index) == 1 else weights
            out += np.bincount(
                part.index.ravel() + 1, np.einsum("usc,usc,uc->us", part.values, part.values, own).ravel(), len(out)
            )
        return out[1:]
