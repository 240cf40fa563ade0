"""Place a table's rows on the template: find the coarsest grid on which each row is a set of whole cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.arrays.axes import Axes, Axis, cell_map, ordered, partition, shape, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.errors import InputError
from tablecombine.tables.core.table import Labels, Table
from tablecombine.template.template import Template

Choice = tuple[np.ndarray, sparse.csr_array]  # a code for each row, and codes × levels
_PIECE = 131_072  # rows, which fit the cache


@dataclass(frozen=True, eq=False)
class Placed:
    """`kept` lists the table's rows that are on the template, if some are not. `as_given` has them in that order."""

    as_given: Rows
    kept: np.ndarray | None = None

    @cached_property
    def _by_cell(self) -> np.ndarray:
        given = self.as_given
        if given.cells is None or given.starts is not None:
            return np.arange(len(given))
        if size(given.axes) > 20 * len(given):
            return np.argsort(given.cells)
        cells, row_at = given.cells, np.full(size(given.axes), -1, dtype=np.intp)

        def fill(part: slice) -> None:
            row_at[cells[part].astype(np.intp, copy=False)] = np.arange(part.start, part.stop)

        threads.each(fill, threads.pieces(len(cells), _PIECE))
        return row_at if given.complete else row_at[row_at >= 0]

    @cached_property
    def rows(self) -> Rows:
        """The rows in the order of the grid, in which a complete table needs no index."""
        given = self.as_given
        return Rows(given.axes) if given.complete and given.starts is None else given.take(self._by_cell)

    @cached_property
    def order(self) -> np.ndarray:
        """The table's row for each of `rows`."""
        return self._by_cell if self.kept is None else self.kept[self._by_cell]


def place(
    template: Template,
    labels: Mapping[str, Labels],
    where: Mapping[str, tuple[str, ...]],
    origin: str,
    lines: np.ndarray,
    ignore_outside: bool = False,
) -> Placed:
    """A row covers the cells that agree with all its labels and with `where`."""
    count = len(lines)
    choices: dict[str, list[Choice]] = {}
    filters: list[tuple[Axes, np.ndarray, Choice]] = []
    alike = np.broadcast_to(np.intp(0), count)
    for name in (*labels, *where):
        attribute = template.attribute(name, origin)
        if name in labels:
            codes, members = labels[name].codes, attribute.membership(labels[name].levels)
        else:
            codes, members = alike, sparse.csr_array(attribute.chosen(where[name], origin)[None].astype(np.int64))
        if len(attribute.axes) == 1:
            axis = attribute.axes[0]
            choices.setdefault(axis.dim, []).append((codes, members[:, attribute.codes[axis.codes]]))
        elif attribute.axes or members.nnz < members.shape[0]:
            filters.append((attribute.axes, attribute.codes, (codes, members)))
    finer = ordered(axis for axes, _, _ in filters for axis in axes)
    for axis in finer:
        choices.setdefault(axis.dim, [(alike, sparse.csr_array(np.ones((1, len(axis.codes)), dtype=np.int64)))])
    atoms = {dim: _atoms(dim, _intersection(several), finer) for dim, several in choices.items()}
    grid = ordered(axis for axis, _ in atoms.values())
    memory.require(
        4.0 * size(grid),
        f"{origin}, whose labels cross into {size(grid):,} cells,",
        "Use coarser bands, or leave out a dimension.",
    )
    strides = {axis.dim: size(grid[i + 1 :]) for i, axis in enumerate(grid)}
    steps = [(strides.get(dim, 0), *choice) for dim, (_, choice) in atoms.items()]
    if not filters and all((np.diff(members.indptr) == 1).all() for _, _, members in steps):
        cells = _single_cells(steps, count, size(grid))
        if any(name not in template.dimensions or template.attributes[name].groups for name in labels):
            _refuse_overlap(np.arange(count), cells, grid, template, origin, lines)
        return Placed(Rows(grid, cells))
    row, cells = _many_cells(steps, count)
    for axes, level_of, (codes, members) in filters:
        inside = members.toarray().astype(bool)[codes[row], level_of[cell_map(grid, axes)[cells]]]
        row, cells = row[inside], cells[inside]
    lengths = np.bincount(row, minlength=count)
    if not lengths.all() and not ignore_outside:
        at = int(lengths.argmin())
        named = ", ".join(f"{name} = {column.levels[column.codes[at]]!r}" for name, column in labels.items())
        raise InputError(f"{origin}, row {int(lines[at])}: no cell has {named}. Check it against the lookups.")
    _refuse_overlap(row, cells, grid, template, origin, lines)
    starts = None if lengths.max(initial=0) <= 1 else np.append(0, np.cumsum(lengths[lengths > 0]))
    return Placed(Rows(grid, cells, starts), None if lengths.all() else np.flatnonzero(lengths))


def place_table(template: Template, table: Table, ignore_outside: bool = False) -> Placed:
    return place(template, table.labels, table.where, table.origin, table.lines, ignore_outside)


def _intersection(choices: list[Choice]) -> Choice:
    codes, members = choices[0]
    for other_codes, other in choices[1:]:
        pairs, codes = np.unique(codes.astype(np.intp) * other.shape[0] + other_codes, return_inverse=True)
        members = members[pairs // other.shape[0]].multiply(other[pairs % other.shape[0]]).tocsr()
    return codes, members


def _atoms(dim: str, choice: Choice, finer: Axes) -> tuple[Axis, Choice]:
    """Group the levels that belong to the same labels, and restate the labels as sets of those groups."""
    codes, members = choice
    members.eliminate_zeros()
    signature = members.T @ np.random.default_rng(0).integers(1, 2**62, members.shape[0])
    axis = partition(dim, signature)
    axis = next(iter(ordered([axis, *(other for other in finer if other.dim == dim)])), axis)
    return axis, (codes, members[:, axis.first])


def _single_cells(steps: list[tuple[int, np.ndarray, sparse.csr_array]], count: int, cells: int) -> np.ndarray:
    out: np.ndarray = np.zeros(count, dtype=np.int32 if cells < 2**31 else np.int64)
    offsets = [(members.indices.astype(np.int64) * stride).astype(out.dtype) for stride, _, members in steps]
    in_order = [np.array_equal(members.indices, np.arange(members.shape[0])) for _, _, members in steps]

    def fill(part: slice) -> None:
        for (stride, codes, _), offset, plain in zip(steps, offsets, in_order, strict=True):
            out[part] += codes[part].astype(out.dtype) * stride if plain else offset.take(codes[part], mode="wrap")

    threads.each(fill, threads.pieces(count, _PIECE))
    return out


def _many_cells(steps: list[tuple[int, np.ndarray, sparse.csr_array]], count: int) -> tuple[np.ndarray, np.ndarray]:
    row, cells = np.arange(count), np.zeros(count, dtype=np.intp)
    for stride, codes, members in steps:
        chosen = members[codes[row]]
        repeats = np.diff(chosen.indptr)
        row, cells = np.repeat(row, repeats), np.repeat(cells, repeats) + chosen.indices.astype(np.intp) * stride
    return row, cells


def _refuse_overlap(
    row: np.ndarray, cells: np.ndarray, grid: Axes, template: Template, origin: str, lines: np.ndarray
) -> None:
    owner = np.empty(size(grid), dtype=np.intp)
    owner[cells] = row
    clash = np.flatnonzero(owner[cells] != row)
    if len(clash):
        first, second = row[clash[0]], owner[cells[clash[0]]]
        raise InputError(
            f"{origin}, rows {int(lines[first])} and {int(lines[second])} overlap: both cover "
            f"{describe_cell(template, grid, int(cells[clash[0]]))}. The rows of one table must be disjoint."
        )


def describe_cell(template: Template, grid: Axes, cell: int) -> str:
    """The labels of one of the template's cells that lies in this cell of the grid."""
    groups = dict(zip(grid, np.unravel_index(cell, shape(grid)), strict=True)) if grid else {}
    named = {axis.dim: template.dimensions[axis.dim].levels[axis.first[group]] for axis, group in groups.items()}
    return ", ".join(f"{name} = {named[name]!r}" for name in template.dimensions if name in named) or "every cell"


def region(template: Template, where: Mapping[str, tuple[str, ...]], origin: str) -> Factor:
    """One in the cells that have these labels, and zero elsewhere."""
    return place(template, {}, where, origin, np.zeros(1, dtype=int), ignore_outside=True).as_given.spread(1.0)
