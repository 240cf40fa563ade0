"""The design's columns, and a few more, sorted by how they vary over the units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tablecombine.design.blocks import Design
from tablecombine.engine.arrays.axes import Axis
from tablecombine.engine.joint.columns import Columns, Regressors
from tablecombine.model.joint.cells import CellSpace


class Piece(NamedTuple):
    """Some columns of X: the matrix has all the columns, and the row that `row_of_cell` gives for each cell."""

    matrix: sparse.csr_array
    row_of_cell: np.ndarray  # units × cells, or 1 × cells if the units are alike
    part_of_row: np.ndarray  # all of one unit's rows are in one part


def _only(matrix: sparse.csr_array, columns: np.ndarray, width: int) -> sparse.csr_array:
    entries = matrix.tocoo()
    kept = columns[entries.col] & (entries.data != 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), shape=(matrix.shape[0], width)
    )


def design_pieces(design: Design, space: CellSpace, width: int) -> Iterator[Piece]:
    varies = np.zeros(len(design.columns), dtype=bool)
    for term, axes in zip(design.terms, design.term_axes, strict=True):
        varies[design.spans[term.name]] = any(axis.dim in space.unit for axis in axes)
    for block in design.blocks:
        row = space.template.cells_of(block.axes).reshape(space.shape)
        cells = np.arange(space.shape[1])
        yield Piece(_only(block.matrix[row[0]], ~varies, width), cells[None], np.zeros(len(cells), dtype=np.intp))
        if own := [axis.codes[space.levels(axis.dim)] for axis in block.axes if axis.dim in space.unit]:
            part = np.zeros(block.matrix.shape[0], dtype=np.intp)
            part[row] = np.unique(own, axis=1, return_inverse=True)[1].reshape(-1, 1)
            yield Piece(_only(block.matrix, varies, width), row, part)


def indicators(level: np.ndarray, first: int, space: CellSpace, width: int) -> Piece:
    """One column for each level that a cell may have, or -1, from the column `first` on."""
    cells = np.flatnonzero(level >= 0)
    matrix = sparse.csr_array((np.ones(len(cells)), (cells, first + level[cells])), shape=(len(level), width))
    return Piece(matrix, np.arange(len(level)).reshape(space.shape), np.arange(len(level)) // space.shape[1])


def unit_indicators(axis: Axis, first: int, space: CellSpace, width: int) -> Piece:
    groups = np.arange(axis.size)
    matrix = sparse.csr_array((np.ones(axis.size), (groups, first + groups)), shape=(axis.size, width))
    return Piece(matrix, np.broadcast_to(axis.codes[space.levels(axis.dim), None], space.shape), groups)


def regressors(pieces: Sequence[Piece], space: CellSpace, alone: np.ndarray) -> Regressors:
    """A column is a unit's own if it touches no other unit, and its penalty lets it stand `alone`."""
    shared, varying, own = list[Columns](), list[Columns](), list[Columns]()
    for matrix, row_of_cell, part_of_row in pieces:
        if not matrix.nnz:
            continue
        if len(row_of_cell) == 1:
            shared.append(Columns.of(matrix, part_of_row, row_of_cell))
            continue
        entries, units_in = matrix.tocoo(), np.bincount(part_of_row[row_of_cell[:, 0]])
        part, some = part_of_row[entries.row], np.zeros(len(alone), dtype=np.intp)
        some[entries.col] = part
        single = alone & (np.bincount(entries.col, (part != some[entries.col]) | (units_in[part] > 1), len(alone)) == 0)
        for home, columns in ((varying, ~single), (own, single)):
            if columns[entries.col].any():
                home.append(Columns.of(_only(matrix, columns, len(alone)), part_of_row, row_of_cell))
    units, cells = space.shape
    return Regressors(
        Columns.joined(shared, 1, cells),
        Columns.joined(varying, units, cells),
        Columns.joined(own, units, cells),
        len(alone),
    )
