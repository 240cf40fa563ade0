"""The sums that two tables of one study both give.

Lay both tables on the finest grid that each refines, and join the cells of it that one row spans. Each piece is then
made of whole rows of both. Where the two cover the same cells of a piece, their sums must be equal; where one covers
a part of what the other does, its sum can be no larger. Sources that share no cell, such as a file for each year, are
first put together as one table. Nothing here is larger than the tables' own grids.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import Axes, Axis, cell_map, join, on, ordered, partition, refines, shape, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Weights, margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.template.source_rows import Observed
from tablecombine.template.weights import StudyWeights

_MOST_CELLS = 2_000_000  # of the grid on which sources with different grids are put together


def common_grid(one: Axes, other: Axes) -> Axes:
    """The finest grid that both refine."""
    return ordered(_meet(axis, theirs) for axis in one if (theirs := on(other, axis.dim)))


def _meet(one: Axis, other: Axis) -> Axis:
    if refines((one,), (other,)) or refines((other,), (one,)):
        return min(one, other, key=lambda axis: axis.size)
    return partition(one.dim, _pieces(one.codes, one.size + other.codes, one.size + other.size)[one.codes])


def _pieces(one: np.ndarray, other: np.ndarray, count: int) -> np.ndarray:
    """Number the connected pieces of a graph, from the two ends of its edges."""
    from scipy.sparse import csgraph

    edges = sparse.csr_array((np.ones(len(one)), (one, other)), shape=(count, count))
    return np.asarray(csgraph.connected_components(edges, directed=False)[1])


@dataclass(frozen=True, eq=False)
class Side:
    """One table's part in some sums."""

    rows: np.ndarray  # positions among the study's rows
    sum_of: np.ndarray  # for each of them
    within: np.ndarray  # for each sum: whether the other table covers all the cells that this one does
    low: np.ndarray  # for each row, the least that it adds to its sum
    high: np.ndarray
    undercount: bool

    def total(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of `rows`."""
        return np.bincount(self.sum_of, values, len(self.within))

    def limits(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each sum, when the study's rows are multiplied by these."""
        own = factors[self.rows]
        return self.total(self.low * own), self.total(self.high * own)


class StudyRows:
    """The rows of a study's sources, end to end, with the least and the greatest count that each can have."""

    def __init__(self, sources: Sequence[Observed], weights: StudyWeights) -> None:
        self.sources, self._weights = sources, weights
        self.starts = np.cumsum([0, *(len(source.rows) for source in sources)])
        self.count = int(self.starts[-1])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """A value for each row, by source."""
        return np.split(values, self.starts[1:-1])

    def source_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, rows, side="right") - 1

    @cached_property
    def pairs(self) -> list[tuple[Side, Side]]:
        """For each two tables, those that share most sums first."""
        tables = [(members, self._together(members)) for members in self._disjoint_sets()]
        pairs = [self._pair(*one, *other) for one, other in itertools.combinations(tables, 2)]
        return sorted(pairs, key=lambda pair: -np.count_nonzero(pair[0].within & pair[1].within))

    def both_ways(self) -> Iterator[tuple[Side, Side]]:
        for one, other in self.pairs:
            yield from ((one, other), (other, one))

    def _disjoint_sets(self) -> list[list[int]]:
        """The largest sources choose first, and prefer those with the same dimensions."""
        sets: list[tuple[list[int], Factor | None]] = []
        used = [i for i, source in enumerate(self.sources) if len(source.rows)]
        for i in sorted(used, key=lambda i: -np.nansum(self.sources[i].likelihood.count)):
            source = self.sources[i]
            cover = None if source.rows.complete else source.rows.spread(1.0)
            alike = [
                self.sources[members[0]].input.table.labels.keys() == source.input.table.labels.keys()
                for members, _ in sets
            ]
            for k in sorted(range(len(sets)), key=lambda k: not alike[k]):
                members, theirs = sets[k]
                if (
                    cover is None
                    or theirs is None
                    or self.sources[members[0]].input.undercount != source.input.undercount
                ):
                    continue
                small = size(join(cover.axes, theirs.axes)) <= max(_MOST_CELLS, cover.values.size, theirs.values.size)
                if small and not margin([*self._weights.widths, cover, theirs], ()).values > 0:
                    sets[k] = sorted([*members, i]), cover + theirs
                    break
            else:
                sets.append(([i], cover))
        return sorted(members for members, _ in sets)

    def _together(self, members: list[int]) -> Rows:
        parts = [self.sources[i].rows for i in members]
        if len(parts) == 1:
            return parts[0]
        grid = join(*(rows.axes for rows in parts))
        row_of, start = np.full(shape(grid), -1.0), 0
        for rows in parts:
            np.maximum(row_of, rows.spread(start + np.arange(len(rows)), elsewhere=-1).broadcast(grid), out=row_of)
            start += len(rows)
        cells = np.flatnonzero(row_of >= 0)
        owner = row_of.ravel()[cells].astype(np.intp)
        starts = None if len(cells) == start else np.append(0, np.cumsum(np.bincount(owner, minlength=start)))
        return Rows(grid, cells[np.argsort(owner, kind="stable")], starts)

    def _pair(self, ours: list[int], one: Rows, theirs: list[int], other: Rows) -> tuple[Side, Side]:
        common = common_grid(one.axes, other.axes)
        cells = [
            cell_map(rows.axes, common)[slice(None) if rows.cells is None else rows.cells] for rows in (one, other)
        ]
        first = [
            own if rows.starts is None else own[rows.starts[:-1]] for rows, own in zip((one, other), cells, strict=True)
        ]
        spanning = [
            np.stack([np.repeat(start, np.diff(rows.starts)), own])
            for rows, own, start in zip((one, other), cells, first, strict=True)
            if rows.starts is not None
        ]
        piece = np.arange(size(common))
        if spanning:
            edges = np.hstack(spanning)
            piece = _pieces(edges[0], edges[1], size(common))
        return (
            self._side(ours, piece[first[0]], np.bincount(piece, self._beyond(one, other, common)) <= 0),
            self._side(theirs, piece[first[1]], np.bincount(piece, self._beyond(other, one, common)) <= 0),
        )

    def _beyond(self, one: Rows, other: Rows, common: Axes) -> np.ndarray:
        """The weight of the cells that only the first table covers. A population on disk is not read for it."""
        if other.complete:
            return np.zeros(size(common))
        held = all(isinstance(factor, Factor) for factor in self._weights.factors)
        weights: Weights = self._weights.factors if held else self._weights.widths
        covers = [other.spread(0.0, elsewhere=1.0), *([] if one.complete else [one.spread(1.0)])]
        return margin([*weights, *covers], common).values.ravel()

    def _side(self, members: list[int], sum_of: np.ndarray, within: np.ndarray) -> Side:
        sources = [self.sources[i] for i in members]
        rows = np.concatenate([np.arange(self.starts[i], self.starts[i + 1]) for i in members])
        sums = np.split(sum_of, np.cumsum([len(source.rows) for source in sources])[:-1])
        low, high = np.hstack([source.limits(own) for source, own in zip(sources, sums, strict=True)])
        return Side(rows, sum_of, within, low, high, sources[0].input.undercount)
