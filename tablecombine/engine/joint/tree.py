"""Cells as units (counties) in groups (states) under one top, with each row at the lowest level that holds it.

A row is a unit's if all its cells are in that unit. The units of a group lie in the same other rows, cell for cell,
so those rows see only the group's sum. A row within one group is that group's, and any other is the top's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.joint.columns import Columns, Regressors
from tablecombine.engine.joint.counts import Published, spans
from tablecombine.engine.joint.fronts import runs

_BATCH = 700_000  # numbers in one batch's loadings, which should stay in the cache
_UNGROUPED = 256  # units in each arbitrary group, where the tables make none


@dataclass(frozen=True, eq=False)
class Batch:
    """Units of one group that are eliminated together."""

    units: slice  # of the group's
    patterns: sparse.csr_array  # patterns × cells: the sets of cells that rows of these units have
    disjoint: int  # the first patterns, of which no two share a cell
    rows: np.ndarray  # units × patterns: the position among the group's unit rows, or -1 if the unit has no such row
    shared: Columns  # these two are numbered among the group's columns
    varying: Columns
    own: Columns  # numbered among the group's own columns


@dataclass(frozen=True, eq=False)
class Group:
    units: np.ndarray
    batches: tuple[Batch, ...]
    unit_rows: np.ndarray  # positions among all rows
    own_columns: np.ndarray  # positions among all columns
    rows: np.ndarray  # the group's own
    top_rows: np.ndarray  # those of the top that touch it
    sums: sparse.csr_array  # (its own rows, then the top's) × cells
    columns: np.ndarray  # those of the top that touch it


@dataclass(frozen=True, eq=False)
class Piece:
    """A run of cells, in all the units of a group, that no row spans."""

    group: Group  # its rows, as if the run were all of each unit, with no columns
    columns: np.ndarray  # those that touch it: positions among its bundle's own columns and then the top's
    shared: Columns  # these two are numbered among those
    slots: Columns


@dataclass(frozen=True, eq=False)
class Bundle:
    """A group as its pieces. Its other parts are those of a `Group`, and its rows are the pieces' in turn."""

    units: np.ndarray
    pieces: tuple[Piece, ...]
    unit_rows: np.ndarray
    own_columns: np.ndarray
    rows: np.ndarray
    top_rows: np.ndarray
    columns: np.ndarray

    @property
    def spans(self) -> list[slice]:
        """Each piece's part of a unit's cells."""
        return runs([piece.group.sums.shape[1] for piece in self.pieces])


@dataclass(frozen=True, eq=False)
class Tree:
    tables: tuple[Published, ...]
    regressors: Regressors
    group_of: np.ndarray  # each unit's
    groups: tuple[Group | Bundle, ...]
    top_rows: np.ndarray
    top_columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """Units, and the cells of each."""
        return len(self.group_of), self.regressors.own.values.shape[2]

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.tables))


class RowPlaces:
    """Where each row lies among the units."""

    def __init__(self, tables: Sequence[Published], units: int) -> None:
        self.tables, count = tuple(tables), sum(map(len, tables))
        self.ends = [span.stop for span in spans(tables)]
        self.of_cell = [  # each cell's position among all rows, or -1
            np.append(np.arange(span.start, span.stop), -1)[table.row].reshape(units, -1)
            for table, span in zip(tables, spans(tables), strict=True)
        ]
        cells = self.of_cell[0].shape[1]
        random = np.random.default_rng(0)
        marks, labels = random.integers(1, 2**36, cells).astype(float), random.integers(1, 2**62, count + 1)
        self.unit, self.pattern = np.full(count, -1), np.zeros(count)
        signature, position = np.zeros(units, dtype=np.int64), np.repeat(np.arange(units, dtype=float), cells)
        for table, span, rows in zip(tables, spans(tables), self.of_cell, strict=True):
            some = np.zeros(len(table) + 1)
            some[table.row] = position
            apart = table.total(np.abs(position - some[table.row])) > 0
            self.unit[span] = np.where(apart, -1, some[:-1])
            self.pattern[span] = table.total(np.tile(marks, units))
            if apart.any():
                signature += np.where(np.append(self.unit, 0) < 0, labels, 0)[rows] @ marks.astype(np.int64)
        self.alike = np.unique(signature, return_inverse=True)[1]  # units that lie in the same wider rows


def groups_of(alike: np.ndarray) -> np.ndarray:
    """Each unit's group, given the labels of those that lie in the same wider rows."""
    return alike if alike.any() else np.arange(len(alike)) * -(-len(alike) // _UNGROUPED) // len(alike)


def grow(places: RowPlaces, regressors: Regressors, group_of: np.ndarray | None = None) -> Tree:
    """`group_of` may split the groups that the rows make, and must not merge them."""
    group_of = groups_of(places.alike) if group_of is None else group_of
    members, unit_rows = _by_group(group_of), _by_group(np.append(group_of, group_of.max() + 1)[places.unit], group_of)
    wide = np.append(places.unit < 0, False)
    touched = [
        np.unique(np.concatenate([rows[own[0]][wide[rows[own[0]]]] for rows in places.of_cell])) for own in members
    ]
    shared = np.bincount(np.concatenate(touched), minlength=len(wide)) > 1
    groups = tuple(_group(places, regressors, *own, shared) for own in zip(members, unit_rows, touched, strict=True))
    top_columns = np.setdiff1d(np.arange(regressors.width), regressors.own.index)
    return Tree(places.tables, regressors, group_of, groups, np.flatnonzero(shared), top_columns)


def _by_group(labels: np.ndarray, group_of: np.ndarray | None = None) -> list[np.ndarray]:
    """The positions that have each group's label."""
    count = (labels if group_of is None else group_of).max() + 1
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:count])[:-1]


def _group(
    places: RowPlaces,
    regressors: Regressors,
    units: np.ndarray,
    unit_rows: np.ndarray,
    wide: np.ndarray,
    shared: np.ndarray,
) -> Group:
    rows, top_rows = wide[~shared[wide]], wide[shared[wide]]
    columns = used(regressors.shared.index, regressors.varying.of_units(units).index)
    own_columns = used(regressors.own.of_units(units).index)
    cells, place = places.of_cell[0].shape[1], np.searchsorted(units, places.unit[unit_rows])
    height = len(np.unique(places.pattern[unit_rows])) + regressors.own.index.shape[1] + 1
    batches = []
    for part in threads.pieces(
        len(units), _BATCH * (1 if regressors.width else 3) // (height * (cells + len(columns)))
    ):
        inside = np.flatnonzero((place >= part.start) & (place < part.stop))
        _, first, pattern = np.unique(places.pattern[unit_rows[inside]], return_index=True, return_inverse=True)
        examples = unit_rows[inside[first]]
        patterns = _cells_of(places, examples, places.unit[examples])
        leading = _disjoint(patterns, np.searchsorted(places.ends, examples, side="right"))
        order = np.lexsort((first, ~leading))
        table = np.full((part.stop - part.start, len(first)), -1)
        table[place[inside] - part.start, np.argsort(order)[pattern]] = inside
        batches.append(
            Batch(
                part,
                _as_matrix(patterns[order]),
                int(leading.sum()),
                table,
                regressors.shared.renumbered(columns),
                regressors.varying.of_units(units[part]).renumbered(columns),
                regressors.own.of_units(units[part]).renumbered(own_columns),
            )
        )
    sums = _as_matrix(_cells_of(places, np.concatenate([rows, top_rows]), np.full(len(wide), units[0])))
    return Group(units, tuple(batches), unit_rows, own_columns, rows, top_rows, sums, columns)


def _disjoint(patterns: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """A mask of one table's patterns, of which no two share a cell: the most that any table has."""
    each = (own for table in np.unique(tables) if patterns[own := tables == table].sum(axis=0).max() == 1)
    return max(each, key=np.count_nonzero, default=np.zeros(len(tables), dtype=bool))


def used(*indexes: np.ndarray) -> np.ndarray:
    """The columns that some slot has, in order."""
    found = np.unique(np.concatenate([index.ravel() for index in indexes]))
    return found[found >= 0]


def _cells_of(places: RowPlaces, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Rows × cells: a mask of each row's cells in the unit given for it."""
    found = np.zeros((len(rows), places.of_cell[0].shape[1]), dtype=bool)
    for span, of_cell in zip(spans(places.tables), places.of_cell, strict=True):
        own = np.flatnonzero((rows >= span.start) & (rows < span.stop))
        found[own] = of_cell[units[own]] == rows[own, None]
    return found


def _as_matrix(mask: np.ndarray) -> sparse.csr_array:
    row, cell = np.divmod(np.flatnonzero(mask), mask.shape[1])
    return sparse.csr_array((np.ones(len(cell)), cell, np.searchsorted(row, np.arange(len(mask) + 1))), mask.shape)
