"""One block's part of a table's Jacobian, stored without its zeros.

The derivative of a row with respect to the effect of a block's cell is the margin of m over both. A row touches
only a few of the block's cells: a row for ages 30-34 in Ohio touches five ages, or Ohio's counties. Rows that touch
the same cells share a key. So a panel is a dense array of rows × touched cells, a key for each row, and a sparse
matrix that takes each key's cells to coefficients:

    D[row] = values[row] @ expansion[key[row] * width : (key[row] + 1) * width]

Products of panels are then stacks of small dense products, one for each pair of keys that some row has.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import Axes, Axis, grouping, join, on, shape, size
from tablecombine.engine.arrays.factor import Factor, contiguous
from tablecombine.engine.linalg.base import crossing, span

_NARROWED = 20_000  # entries for each key from which narrowing pays
_SLAB = 1_000_000  # entries


class Expansion:
    """A sparse matrix of (keys · width) × coefficients, kept with only the columns that it uses."""

    def __init__(self, matrix: sparse.csr_array, width: int) -> None:
        self.matrix, self.width = matrix, width
        self.keys = matrix.shape[0] // width
        used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        self.columns = np.flatnonzero(used)
        self.compact = sparse.csr_array(
            (matrix.data, (np.cumsum(used) - 1)[matrix.indices], matrix.indptr),
            shape=(matrix.shape[0], len(self.columns)),
        )
        self._parts: dict[tuple[int, bool], _Part] = {}

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.compact.T.tocsr()

    @cached_property
    def dense(self) -> np.ndarray | None:
        """The compact matrix as an array, if it is small."""
        return self.compact.toarray() if self.compact.shape[0] * self.compact.shape[1] <= 100_000 else None

    def part(self, key: int, gapless: bool = False) -> _Part:
        """One key's rows. If `gapless`, a few empty columns may be kept so that a slice can stand for them all."""
        if (key, gapless) not in self._parts:
            self._parts[key, gapless] = _Part(self.matrix[key * self.width : (key + 1) * self.width], gapless)
        return self._parts[key, gapless]

    @cached_property
    def narrow(self) -> Expansion | None:
        """The choice of each key's columns, if they are at most half as many as its cells."""
        if 2 * len(self.columns) > self.width * self.keys or 2 * len(self.part(0).columns) > self.width:
            return None
        columns = [self.part(key).columns for key in range(self.keys)]
        width = max(1, *map(len, columns))
        if 2 * width > self.width:
            return None
        real = np.arange(width) < np.array([len(own) for own in columns])[:, None]
        choice = (np.ones(real.sum()), np.concatenate(columns), np.append(0, np.cumsum(real)))
        return Expansion(sparse.csr_array(choice, shape=(real.size, self.matrix.shape[1])), width)

    @cached_property
    def _whole(self) -> _Part:
        return _Part(self.matrix)

    def after(self, values: np.ndarray) -> np.ndarray:
        """values · compact."""
        return values @ self.dense if self.dense is not None and self.dense.size < 5_000 else self._whole.apply(values)

    def before(self, values: np.ndarray) -> np.ndarray:
        """compact' · values."""
        return self.dense.T @ values if self.dense is not None and self.dense.size < 5_000 else self.transposed @ values


@lru_cache(maxsize=16)
def _identity(order: int) -> Expansion:
    return Expansion(sparse.eye_array(order, format="csr"), order)


class _Part:
    """A sparse matrix on the columns that it uses, sorted into those of one entry, which are applied by copying, full
    ones, which go to BLAS, and the rest."""

    def __init__(self, matrix: sparse.csr_array, gapless: bool = False) -> None:
        by_column = matrix.tocsc()
        entries = np.diff(by_column.indptr)
        self.columns = np.flatnonzero(entries)
        if gapless and len(self.columns) and 4 * len(self.columns) > 3 * (self.columns[-1] - self.columns[0]):
            self.columns = np.arange(self.columns[0], self.columns[-1] + 1)
        entries, first = entries[self.columns], by_column.indptr[self.columns]
        single, full = entries == 1, entries * 16 >= matrix.shape[0]
        source, scale = by_column.indices[first[single]], by_column.data[first[single]]
        self._single = span(np.flatnonzero(single))
        self._source = span(source) if (np.diff(source) > 0).all() else source
        self._scale = None if (scale == 1).all() else scale
        self._products = []
        for chosen, dense in ((full & ~single, True), (~full & ~single, False)):
            if chosen.any():
                part = by_column[:, self.columns[chosen]]
                self._products.append((span(np.flatnonzero(chosen)), part.toarray() if dense else part))

    def apply(self, values: np.ndarray, scale: np.ndarray | None = None, out: np.ndarray | None = None) -> np.ndarray:
        """values · matrix, with each row times its scale."""
        out = np.empty((len(values), len(self.columns))) if out is None else out
        copied = values[:, self._source]
        out[:, self._single] = copied if self._scale is None else copied * self._scale
        for columns, matrix in self._products:
            out[:, columns] = values @ matrix
        if scale is not None:
            out *= scale
        return out


@dataclass(frozen=True, eq=False)
class Panel:
    values: np.ndarray  # rows × width
    key: np.ndarray
    expansion: Expansion

    @staticmethod
    def of(matrix: sparse.csr_array) -> Panel:
        """Any sparse matrix: each row is its own key."""
        return Panel(np.ones((matrix.shape[0], 1)), np.arange(matrix.shape[0]), Expansion(matrix, 1))

    @staticmethod
    def of_dense(values: np.ndarray) -> Panel:
        """Whole rows, which share one key."""
        return Panel(values, np.zeros(len(values), dtype=np.intp), _identity(values.shape[1]))

    def take(self, rows: np.ndarray | slice) -> Panel:
        return Panel(self.values[rows], self.key[rows], self.expansion)

    def by_cell(self) -> sparse.csr_array:
        """Rows × (keys · width)."""
        rows, width = self.values.shape
        columns = (self.key[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(rows + 1) * width
        return sparse.csr_array((self.values.ravel(), columns, starts), shape=(rows, self.expansion.keys * width))

    def to_sparse(self) -> sparse.csr_array:
        return self.by_cell() @ self.expansion.matrix

    def add_to(self, out: np.ndarray) -> None:
        """Add the panel to a dense array of rows × coefficients."""
        expansion = self.expansion
        if expansion.keys == 1:
            out[:, span(expansion.columns)] += expansion.after(self.values)
        elif expansion.dense is not None and len(self.key) * expansion.keys * expansion.width <= 100_000:
            spread = np.zeros((len(self.key), expansion.keys, expansion.width))
            spread[np.arange(len(self.key)), self.key] = self.values
            out[:, span(expansion.columns)] += spread.reshape(len(self.key), len(expansion.dense)) @ expansion.dense
        elif expansion.width > 8 and self.values.size > 2_000 * min(expansion.keys, len(self.key)):
            for key, rows in by_key(self.key):
                part = expansion.part(key, gapless=True)
                out[crossing(rows, span(part.columns))] += part.apply(self.values[rows])
        elif (matrix := self.to_sparse()).nnz * 10 > out.size:
            out += matrix.toarray()
        else:
            entries = matrix.tocoo()
            out[entries.row, entries.col] += entries.data

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The panel times a matrix of coefficients × vectors."""
        effects = self.expansion.matrix @ vectors
        if self.expansion.keys == 1:
            parts = threads.pieces(len(self.key), max(1, 500_000 // self.expansion.width))
            return np.concatenate(threads.each(lambda rows: self.values[rows] @ effects, parts))
        return self.values * effects[self.key] if self.expansion.width == 1 else self.by_cell() @ effects

    def combine(self, matrix: sparse.csr_array) -> Panel:
        """`matrix` times the panel."""
        lengths = np.diff(matrix.indptr)
        key = np.zeros(matrix.shape[0], dtype=np.intp)
        key[lengths > 0] = self.key[matrix.indices[matrix.indptr[:-1][lengths > 0]]]
        if (np.repeat(key, lengths) == self.key[matrix.indices]).all():
            return Panel(matrix @ self.values, key, self.expansion)
        return Panel.of(matrix @ self.by_cell() @ self.expansion.matrix)


def by_key(key: np.ndarray) -> list[tuple[int, np.ndarray | slice]]:
    order = np.argsort(key, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(key) else []
    return [(int(key[rows[0]]), span(rows)) for rows in groups]


@dataclass(frozen=True, eq=False)
class Block:
    """Terms that live on the same small grid: η there is `matrix @ β`, and the template's η is the sum over blocks."""

    axes: Axes
    matrix: sparse.csr_array  # the grid's cells × all coefficients
    _layouts: dict[Axes, _Layout] = field(default_factory=dict, repr=False)

    @cached_property
    def ranges(self) -> np.ndarray:
        """Each column's range, or a share of its size if that is more."""
        cells, order = self.matrix.shape
        top = np.where(np.bincount(self.matrix.indices, minlength=order) < cells, 0.0, -np.inf)
        bottom = -top
        np.maximum.at(top, self.matrix.indices, self.matrix.data)
        np.minimum.at(bottom, self.matrix.indices, self.matrix.data)
        return np.maximum(top - bottom, np.maximum(top, -bottom) / np.where(top > bottom, 20, 1))

    def effects(self, beta: np.ndarray) -> Factor:
        return Factor((self.matrix @ beta).reshape(shape(self.axes)), self.axes)

    def at(self, dim: str, level: int) -> Block:
        """The block at one level of a dimension."""
        if on(self.axes, dim) is None:
            return self
        cells = Factor(np.arange(size(self.axes)).reshape(shape(self.axes)), self.axes).at(dim, level)
        return Block(cells.axes, self.matrix[cells.values.ravel()])

    def panel(self, margin: Factor, grid: Axes, narrow: bool = False) -> Panel:
        """The derivative of each cell of `grid`, from the margin over the join of the grid and the block.

        With `narrow`, the expansion is multiplied in if a key's cells are many and its columns few, as in a polynomial.
        """
        return self._layout(grid).panel(margin, narrow)

    def outline(self, grid: Axes) -> Panel:
        """A narrowed panel's keys and expansion, with no values."""
        layout = self._layout(grid)
        expansion = layout.narrow or layout.expansion
        return Panel(np.zeros((len(layout.key), 0)), layout.key, expansion)

    def _layout(self, grid: Axes) -> _Layout:
        if grid not in self._layouts:
            self._layouts[grid] = _Layout(grid, self)
        return self._layouts[grid]


class _Layout:
    """Where each cell of the joint margin goes in a panel. It depends on the axes alone, so it is made once."""

    def __init__(self, grid: Axes, block: Block) -> None:
        self.grid = grid
        self.gathers: list[tuple[int, np.ndarray, np.ndarray | None]] = []
        self.split: list[int] = []
        key = np.zeros((), dtype=np.intp)
        cells, real = np.zeros((1, 1), dtype=np.intp), np.ones((1, 1), dtype=bool)
        for position, joint in enumerate(join(grid, block.axes)):
            own = on(grid, joint.dim)
            effect = on(block.axes, joint.dim)
            index, present, own_key, touched = _touched(joint, own, effect)
            self.split += index.shape
            if not (present.all() and np.array_equal(index.ravel(), np.arange(joint.size))):
                self.gathers.append((position, index.ravel(), None if present.all() else present.ravel()))
            if own is not None:
                key = key[..., None] * len(touched) + own_key
            widened = (len(cells) * len(touched), -1)
            levels = 1 if effect is None else effect.size
            cells = (cells[:, None, :, None] * levels + np.maximum(touched, 0)[None, :, None, :]).reshape(widened)
            real = (real[:, None, :, None] & (touched >= 0)[None, :, None, :]).reshape(widened)
        self.key = key.ravel()
        if real.all() and np.array_equal(cells.ravel(), np.arange(size(block.axes))):
            matrix = block.matrix
        else:
            starts = np.append(0, np.cumsum(real.ravel()))
            choice = sparse.csr_array((np.ones(starts[-1]), cells[real], starts), shape=(cells.size, size(block.axes)))
            matrix = choice @ block.matrix
        self.expansion = Expansion(matrix, cells.shape[1])

    def panel(self, margin: Factor, narrow: bool) -> Panel:
        values = margin.values
        for position, index, present in self.gathers:
            values = values.take(index, axis=position)
            if present is not None:
                values *= present.reshape(-1, *[1] * (values.ndim - position - 1))
        long = [i for i, length in enumerate(self.split) if length > 1]
        order = sorted(range(len(long)), key=lambda i: long[i] % 2)
        values = values.reshape([self.split[i] for i in long]).transpose(order)
        if narrow and self.narrow:
            return Panel(self._narrowed(values if self.grid else values[None], self.narrow), self.key, self.narrow)
        return Panel(contiguous(values).reshape(size(self.grid), self.expansion.width), self.key, self.expansion)

    @property
    def narrow(self) -> Expansion | None:
        own = self.expansion
        return own.narrow if own.width >= 8 and len(self.key) * own.width >= _NARROWED * own.keys else None

    def _narrowed(self, view: np.ndarray, narrow: Expansion) -> np.ndarray:
        """Slab by slab along the grid's first axis, so that the wide panel is never held whole."""
        out, each = np.zeros((len(self.key), narrow.width)), len(self.key) // len(view)

        def fill(slab: slice) -> None:
            rows = slice(slab.start * each, slab.stop * each)
            wide = contiguous(view[slab]).reshape(-1, self.expansion.width)
            for key, own in by_key(self.key[rows]):
                part = self.expansion.part(key)
                out[rows][own, : len(part.columns)] = part.apply(wide[own])

        threads.each(fill, threads.pieces(len(view), _SLAB * len(view) // view.size))
        return out


@lru_cache(maxsize=256)
def _touched(joint: Axis, own: Axis | None, effect: Axis | None) -> tuple[np.ndarray, ...]:
    """On one dimension: the joint levels in each of the grid's groups, padded to one width, and which are real;
    each group's key; and the block's levels for each key, with -1 as padding."""
    group = np.zeros(joint.size, dtype=np.intp) if own is None else grouping(joint, own)
    level = np.zeros(joint.size, dtype=np.intp) if effect is None else grouping(joint, effect)
    counts = np.bincount(group)
    present = np.arange(counts.max()) < counts[:, None]
    index = np.zeros(present.shape, dtype=np.intp)
    index[present] = np.lexsort((level, group))
    touched = np.where(present, level[index], -1)
    if len(touched) == 1:
        return index, present, np.zeros(1, dtype=np.intp), touched
    if touched.shape[1] == 1:
        return index, present, touched[:, 0], np.arange(touched.max() + 1)[:, None]
    distinct, key = np.unique(touched, axis=0, return_inverse=True)
    return index, present, key.ravel(), distinct
