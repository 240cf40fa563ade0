"""A population array laid on the template: its axes matched to dimensions, and its cells split by width."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import mul

import numpy as np

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import Axis, join, on, ordered, partition, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Stored, margin
from tablecombine.engine.arrays.raking import ratio
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.arrays.slabs import Slab, Slabbed, Window
from tablecombine.errors import InputError
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.files.hdf5_array import ArrayFile
from tablecombine.template.placing import place, region
from tablecombine.template.template import Template
from tablecombine.template.weights import StudyWeights, Totals, shares_of_width

Match = tuple[Axis | None, np.ndarray]  # an array axis on the template, and the group of each position, or -1


def from_array(
    template: Template, widths: tuple[Factor, ...], possible: Sequence[Factor], table: ArrayTable
) -> StudyWeights:
    """Split each of the array's cells over its possible cells of the template, by width."""
    matches = [_match(template, table, *axis) for axis in zip(table.names, table.positions, strict=True)]
    dims = [axis.dim for axis, _ in matches if axis is not None]
    if len(set(dims)) < len(dims):
        raise InputError(f"{table.origin}: two of the array's axes label the same dimension.")
    grid = ordered(axis for axis, _ in matches if axis is not None)
    covers = [region(template, {name: labels}, table.origin) for name, labels in table.where.items()]
    masks = [mask for mask in (*possible, *covers) if not mask.values.all()]
    masked = join(*(mask.axes for mask in masks))
    split = [width for width in widths if width.axes and on(masked, width.axes[0].dim)]
    factors = [_population(table.values, matches), *shares_of_width([w for w in widths if w not in split], grid)]
    if masks:
        room = margin([*split, *masks], tuple(axis for axis in grid if on(masked, axis.dim)))
        factors += [*split, *masks, Factor(ratio(np.ones(room.values.shape), room.values), room.axes)]
    given = reduce(mul, [*covers, *(_listed(*match) for match in matches)])
    given = Factor(np.ones(())) if given.values.all() else given
    return StudyWeights(tuple(factors), (*widths, *possible), given, (join(grid, *(c.axes for c in covers)),), True)


def array_totals(template: Template, widths: tuple[Factor, ...], table: ArrayTable) -> Totals:
    """The array as rows in memory, to be combined with other population tables of its study."""
    weights = from_array(template, widths, (), table)
    grid = weights.grids[0]
    memory.require(4.0 * size(grid), f"{table.origin}, beside other populations,", "Make it its study's only one.")
    assert weights.given is not None
    rows = Rows(grid).take(np.flatnonzero(weights.given.expand(grid)))
    return Totals(rows, rows.total(margin(weights.factors, grid)), table, None)


def _match(template: Template, table: ArrayTable, name: str | None, positions: np.ndarray) -> Match:
    if name is None:
        return None, positions
    labels = table.labels[name]
    placed = place(template, {name: labels}, {}, f"{table.origin}, axis {labels.column!r}", labels.codes + 1, True)
    rows = placed.as_given
    if len(rows.axes) > 1:
        raise InputError(f"{table.origin}: axis {labels.column!r} is a grouping of several dimensions at once.")
    if not len(rows):
        raise InputError(f"{table.origin}: no label of axis {labels.column!r} is a level of {name}.")
    label_of = rows.spread(labels.codes if placed.kept is None else placed.kept, elsewhere=-1).values.astype(np.intp)
    group_of = np.full(len(labels.levels) + 1, -1)
    axis = None
    if rows.axes:
        by_level = label_of[rows.axes[0].codes]
        axis = partition(rows.axes[0].dim, by_level)
        label_of = by_level[axis.first]
    group_of[label_of.ravel()] = np.arange(label_of.size)
    return axis if label_of.size > 1 else None, np.where(positions < 0, -1, group_of[positions])


def _listed(axis: Axis | None, groups: np.ndarray) -> Factor:
    """One at the levels that the array has."""
    if axis is None:
        return Factor(np.ones(()))
    has = np.isin(axis.codes, groups)
    coarse = partition(axis.dim, has)
    return Factor.of(has[coarse.first], [coarse])


def _population(values: np.ndarray | ArrayFile, matches: list[Match]) -> Factor | Stored:
    if isinstance(values, np.ndarray):
        return _arranged(values, matches)
    along, groups = matches[values.axis]
    slabs = []
    for span in values.spans:
        own = groups[span]
        if (own < 0).all():
            continue
        inner: Match = along, own
        window = Window("", np.zeros(1, dtype=np.intp))  # an axis that is summed over restricts nothing
        if along is not None:
            window = Window(along.dim, np.flatnonzero(np.isin(along.codes, own)))
            axis, group_of = partition(along.dim, along.codes[window.levels]), np.full(along.size + 1, -1)
            group_of[along.codes[window.levels]] = axis.codes
            inner = axis, group_of[own]
        seen = [inner if i == values.axis else match for i, match in enumerate(matches)]
        slabs.append(Slab(window, partial(_read, partial(values.read, span), seen)))
    return Slabbed(ordered(axis for axis, _ in matches if axis is not None), slabs)


def _read(block: Callable[[], np.ndarray], matches: list[Match]) -> Factor:
    return _arranged(block(), matches)


def _arranged(values: np.ndarray, matches: list[Match]) -> Factor:
    """Put each axis's positions in the order of its groups, adding those of one group and leaving out the rest."""
    for i, (axis, groups) in enumerate(matches):
        length = 1 if axis is None else axis.size
        order = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
        present, starts = np.unique(groups[order], return_index=True)
        if not np.array_equal(order, np.arange(len(groups))):
            values = values.take(order, axis=i)
        if len(present) < len(order):
            values = np.add.reduceat(values, starts, axis=i, dtype=float)
        if len(present) < length:
            padded = np.zeros((*values.shape[:i], length, *values.shape[i + 1 :]))
            padded.swapaxes(0, i)[present] = values.swapaxes(0, i)
            values = padded
    return Factor.of(values, [axis for axis, _ in matches if axis is not None])
