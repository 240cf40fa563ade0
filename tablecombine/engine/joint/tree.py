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

_BATCH = 700_000  # numbers in one batch's loadings, which should stay in the cache
_UNGROUPED = 256  # units in each arbitrary group, where the tables make none


@dataclass(frozen=True, eq=False)
class Batch:
    """Units of one group that are eliminated together."""

    units: slice  # of the group's
    patterns: sparse.csr_array  # patterns × cells: the sets of cells that rows of these units have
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
class Tree:
    tables: tuple[Published, ...]
    regressors: Regressors
    group_of: np.ndarray  # each unit's
    groups: tuple[Group, ...]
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


def grow(places: RowPlaces, regressors: Regressors, group_of: np.ndarray | None = None) -> Tree:
    """`group_of` may split the groups that the rows make, and must not merge them."""
    units = len(places.alike)
    if group_of is None:
        group_of = places.alike if places.alike.any() else np.arange(units) * -(-units // _UNGROUPED) // units
    members = np.split(np.argsort(group_of, kind="stable"), np.cumsum(np.bincount(group_of))[:-1])
    wide = np.append(places.unit < 0, False)
    touched = [
        np.unique(np.concatenate([rows[own[0]][wide[rows[own[0]]]] for rows in places.of_cell])) for own in members
    ]
    shared = np.bincount(np.concatenate(touched), minlength=len(wide)) > 1
    groups = tuple(_group(places, regressors, own, rows, shared) for own, rows in zip(members, touched, strict=True))
    top_columns = np.setdiff1d(np.arange(regressors.width), regressors.own.index)
    return Tree(places.tables, regressors, group_of, groups, np.flatnonzero(shared), top_columns)


def _group(places: RowPlaces, regressors: Regressors, units: np.ndarray, wide: np.ndarray, shared: np.ndarray) -> Group:
    rows, top_rows = wide[~shared[wide]], wide[shared[wide]]
    member = np.zeros(len(places.alike) + 1, dtype=bool)
    member[units] = True
    unit_rows = np.flatnonzero(member[places.unit])
    columns = _used(regressors.shared.index, regressors.varying.of_units(units).index)
    own_columns = _used(regressors.own.of_units(units).index)
    cells, place = places.of_cell[0].shape[1], np.searchsorted(units, places.unit[unit_rows])
    height = len(np.unique(places.pattern[unit_rows])) + regressors.own.index.shape[1] + 1
    batches = []
    for part in threads.pieces(len(units), _BATCH // (height * (cells + len(columns)))):
        inside = np.flatnonzero((place >= part.start) & (place < part.stop))
        _, first, pattern = np.unique(places.pattern[unit_rows[inside]], return_index=True, return_inverse=True)
        order = np.argsort(first)
        table = np.full((part.stop - part.start, len(first)), -1)
        table[place[inside] - part.start, np.argsort(order)[pattern]] = inside
        examples = unit_rows[inside[first[order]]]
        batches.append(
            Batch(
                part,
                _cells_of(places, examples, places.unit[examples]),
                table,
                regressors.shared.renumbered(columns),
                regressors.varying.of_units(units[part]).renumbered(columns),
                regressors.own.of_units(units[part]).renumbered(own_columns),
            )
        )
    sums = _cells_of(places, np.concatenate([rows, top_rows]), np.full(len(wide), units[0]))
    return Group(units, tuple(batches), unit_rows, own_columns, rows, top_rows, sums, columns)


def _used(*indexes: np.ndarray) -> np.ndarray:
    return np.setdiff1d(np.concatenate([index.ravel() for index in indexes]), [-1])


def _cells_of(places: RowPlaces, rows: np.ndarray, units: np.ndarray) -> sparse.csr_array:
    """Rows × cells: each row's cells in the unit given for it."""
    found = np.zeros((len(rows), places.of_cell[0].shape[1]), dtype=bool)
    for span, of_cell in zip(spans(places.tables), places.of_cell, strict=True):
        own = np.flatnonzero((rows >= span.start) & (rows < span.stop))
        found[own] = of_cell[units[own]] == rows[own, None]
    return sparse.csr_array(found).astype(float)
