"""The tree of a model with no fields, in which a unit's cells fall into pieces that only columns tie together.

Each group's piece (a state's women, or its deaths of one cause) is then conditioned on its rows alone, and the units'
own columns wait until the group has all its pieces. Time grows with the number of pieces, and not with its cube.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from tablecombine.engine.joint.columns import Columns, Regressors
from tablecombine.engine.joint.counts import Published
from tablecombine.engine.joint.tree import Bundle, Group, Piece, RowPlaces, Tree, groups_of, grow, used

_NEARLY_ALL = 0.75  # of the top, from which a group is given all of it, so that no part of it need be copied
_ROWS = ("unit_rows", "rows", "top_rows")
_NOTHING = np.zeros(0, dtype=np.intp)


def of_rows(tables: Sequence[Published], shape: tuple[int, int], count: int) -> Tree:
    """With no columns. No row may span two of the `count` equal runs of a unit's cells."""
    units, cells = shape[0], shape[1] // count
    places = RowPlaces(tables, units * count)
    kinds = [np.unique(own, return_inverse=True)[1] for own in places.alike.reshape(units, count).T]
    group_of = groups_of(np.unique(kinds, axis=1, return_inverse=True)[1].ravel())
    apart = grow(places, Regressors.none(units * count, cells), (group_of[:, None] * count + np.arange(count)).ravel())
    parts = cast("tuple[Group, ...]", apart.groups)
    bundles = tuple(_bundle(parts[i].units // count, parts[i : i + count]) for i in range(0, len(parts), count))
    return Tree(places.tables, Regressors.none(*shape), group_of, bundles, apart.top_rows, _NOTHING)


def one_piece(tree: Tree, position: int, tables: Sequence[Published], rows: np.ndarray) -> Tree:
    """What `of_rows` would give for a piece's own tables, which have these of the tree's rows."""
    shape, number = (tree.shape[0], len(tables[0].row) // tree.shape[0]), np.zeros(tree.n_rows, dtype=np.intp)
    number[rows], bundles = np.arange(len(rows)), []
    for bundle in cast("tuple[Bundle, ...]", tree.groups):
        part = bundle.pieces[position].group
        renumbered = {name: number[getattr(part, name)] for name in _ROWS}
        bundles.append(_bundle(bundle.units, [replace(part, **renumbered)]))
    top_rows = number[np.intersect1d(tree.top_rows, rows, assume_unique=True)]
    return Tree(tuple(tables), Regressors.none(*shape), tree.group_of, tuple(bundles), top_rows, _NOTHING)


def _bundle(units: np.ndarray, parts: Sequence[Group]) -> Bundle:
    unit_rows, rows, top_rows = (np.concatenate([getattr(part, name) for part in parts]) for name in _ROWS)
    none = Columns.joined([], 1, parts[0].sums.shape[1])
    pieces = tuple(Piece(part, _NOTHING, none, none) for part in parts)
    return Bundle(units, pieces, unit_rows, _NOTHING, rows, np.sort(top_rows), _NOTHING)


def is_cheaper(bare: Tree, regressors: Regressors) -> bool:
    """Than to eliminate each unit's own columns with its rows, which leaves the group a matrix over all its cells."""
    own, cells, apart, whole = regressors.own.index.shape[1], bare.shape[1], 0.0, 0.0
    for group in bare.groups:
        columns, rows, wide = own * len(group.units), len(group.rows), len(group.rows) + len(group.top_rows)
        apart += float(columns) ** 2 * (columns + wide)
        whole += float(rows) ** 3 + (len(group.unit_rows) + columns) * float(cells * (wide > 0) + own) ** 2 + 3e8
    return apart < whole


def with_columns(bare: Tree, regressors: Regressors) -> Tree:
    top = np.setdiff1d(np.arange(regressors.width), regressors.own.index)
    groups = []
    for bundle in bare.groups:
        assert isinstance(bundle, Bundle)
        varying, own = regressors.varying.of_units(bundle.units), regressors.own.of_units(bundle.units)
        own_columns, columns, top_rows = used(own.index), used(regressors.shared.index, varying.index), bundle.top_rows
        if len(columns) + len(top_rows) >= _NEARLY_ALL * (len(top) + len(bare.top_rows)):
            columns, top_rows = top, bare.top_rows
        number = np.full(regressors.width + 1, -1)
        number[np.concatenate([own_columns, columns])] = np.arange(len(own_columns) + len(columns))
        pieces = []
        for piece, cells in zip(bundle.pieces, bundle.spans, strict=True):
            shared = _within([regressors.shared], cells, number)
            slots = _within([own, varying], cells, number)
            touching = used(shared.index, slots.index)
            pieces.append(Piece(piece.group, touching, shared.renumbered(touching), slots.renumbered(touching)))
        groups.append(
            replace(bundle, pieces=tuple(pieces), own_columns=own_columns, top_rows=top_rows, columns=columns)
        )
    return replace(bare, regressors=regressors, groups=tuple(groups), top_columns=top)


def _within(parts: Sequence[Columns], cells: slice, number: np.ndarray) -> Columns:
    """The slots that are not zero at these cells, with their columns' new numbers."""
    kept = [(part, part.values[..., cells].any(axis=2).any(axis=0)) for part in parts]
    index = np.hstack([number[part.index[:, slots]] for part, slots in kept])
    return Columns(index, np.concatenate([part.values[:, slots, cells] for part, slots in kept], axis=1))
