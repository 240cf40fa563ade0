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
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tablecombine.engine.axes import Axes, Axis, grouping, join, on, shape, size
from tablecombine.engine.factor import Factor
from tablecombine.engine.symmetric import Symmetric, span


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
        self._parts: dict[int, list[tuple[Any, ...]]] = {}

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.compact.T.tocsr()

    @cached_property
    def dense(self) -> np.ndarray | None:
        """The compact matrix as an array, if it is small."""
        return self.compact.toarray() if self.compact.shape[0] * self.compact.shape[1] <= 100_000 else None

    def add_product(self, values: np.ndarray, key: int, out: np.ndarray) -> None:
        """Add `values` times one key's rows to `out`: full columns by BLAS, columns of one entry by copying."""
        if key not in self._parts:
            part = self.matrix[key * self.width : (key + 1) * self.width].tocsc()
            entries = np.diff(part.indptr)
            single = np.flatnonzero(entries == 1)
            full = np.flatnonzero((entries > 1) & (entries * 32 >= self.width))
            rest = np.flatnonzero((entries > 1) & (entries * 32 < self.width))
            source, scale = part.indices[part.indptr[single]], part.data[part.indptr[single]]
            self._parts[key] = [
                (span(single), span(source) if (np.diff(source) > 0).all() else source, scale),
                (span(full), part[:, full].toarray()),
                (span(rest), part[:, rest]),
            ]
        (single, source, scale), *products = self._parts[key]
        out[:, single] += values[:, source] if (scale == 1).all() else values[:, source] * scale
        for columns, matrix in products:
            if matrix.shape[1]:
                out[:, columns] += values @ matrix


@dataclass(frozen=True, eq=False)
class Panel:
    values: np.ndarray  # rows × width
    key: np.ndarray
    expansion: Expansion

    @staticmethod
    def of(matrix: sparse.csr_array) -> Panel:
        """Any sparse matrix: each row is its own key."""
        return Panel(np.ones((matrix.shape[0], 1)), np.arange(matrix.shape[0]), Expansion(matrix, 1))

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
            expansion.add_product(self.values, 0, out)
        elif expansion.dense is not None and len(self.key) * expansion.keys * expansion.width <= 100_000:
            spread = np.zeros((len(self.key), expansion.keys, expansion.width))
            spread[np.arange(len(self.key)), self.key] = self.values
            out[:, span(expansion.columns)] += spread.reshape(len(self.key), len(expansion.dense)) @ expansion.dense
        elif expansion.width > 8 and self.values.size > 2_000 * min(expansion.keys, len(self.key)):
            for key, rows in _by_key(self.key):
                part = out[rows]
                expansion.add_product(self.values[rows], key, part)
                out[rows] = part
        else:
            entries = self.to_sparse().tocoo()
            out[entries.row, entries.col] += entries.data

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The panel times a matrix of coefficients × vectors."""
        effects = self.expansion.matrix @ vectors
        if self.expansion.keys == 1:
            return self.values @ effects
        return self.values * effects[self.key] if self.expansion.width == 1 else self.by_cell() @ effects

    def combine(self, matrix: sparse.csr_array) -> Panel:
        """`matrix` times the panel."""
        lengths = np.diff(matrix.indptr)
        key = np.zeros(matrix.shape[0], dtype=np.intp)
        key[lengths > 0] = self.key[matrix.indices[matrix.indptr[:-1][lengths > 0]]]
        if (np.repeat(key, lengths) == self.key[matrix.indices]).all():
            return Panel(matrix @ self.values, key, self.expansion)
        return Panel.of(matrix @ self.by_cell() @ self.expansion.matrix)


def _by_key(key: np.ndarray) -> list[tuple[int, np.ndarray | slice]]:
    order = np.argsort(key, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(key) else []
    return [(int(key[rows[0]]), span(rows)) for rows in groups]


def add_product(out: Symmetric, left: Panel, right: Panel, weights: np.ndarray, mirrored: bool) -> None:
    """Add left' · diag(weights) · right, and its transpose if `mirrored`."""
    if left.expansion.width > right.expansion.width:
        left, right = right, left
    first, second = left.expansion, right.expansion
    if not (len(first.columns) and len(second.columns) and len(weights)):
        return
    pairs, pair = _distinct(left.key * second.keys + right.key, first.keys * second.keys)
    blocks = np.empty((len(pairs), first.width, second.width))
    if first.width > 2 and len(pairs) * 2_000 < len(pair) * first.width * second.width:
        for i, rows in _by_key(pair):
            np.matmul((left.values[rows] * weights[rows, None]).T, right.values[rows], out=blocks[i])
    else:
        starts = np.arange(len(pair) + 1)
        for k in range(first.width):
            summing = sparse.csc_array((left.values[:, k] * weights, pair, starts), shape=(len(pairs), len(pair)))
            blocks[:, k] = summing @ right.values
    down, across = np.divmod(pairs, second.keys)
    full_shape = (first.keys * first.width, second.keys * second.width)
    if first.keys * second.keys <= 4 * len(pairs) or full_shape[0] * full_shape[1] <= 50_000:
        middle = np.zeros((first.keys, first.width, second.keys, second.width))
        middle[down, :, across, :] = blocks
        product = (second.transposed @ (first.transposed @ middle.reshape(full_shape)).T).T
    else:
        starts = np.searchsorted(down, np.arange(first.keys + 1))
        by_cell = sparse.bsr_array((blocks, across, starts), shape=full_shape).tocsr()
        product = first.transposed @ by_cell @ second.compact
    out.add_block(first.columns, second.columns, product, mirrored)


def _distinct(codes: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    if limit > 8 * len(codes) + 1_000:
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes, minlength=limit) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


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

    def panel(self, margin: Factor, grid: Axes) -> Panel:
        """The derivative of each cell of `grid`, from the margin over the join of the grid and the block."""
        if grid not in self._layouts:
            self._layouts[grid] = _Layout(grid, self)
        return self._layouts[grid].panel(margin)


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

    def panel(self, margin: Factor) -> Panel:
        values = margin.values
        for position, index, present in self.gathers:
            values = values.take(index, axis=position)
            if present is not None:
                values *= present.reshape(-1, *[1] * (values.ndim - position - 1))
        long = [i for i, length in enumerate(self.split) if length > 1]
        order = sorted(range(len(long)), key=lambda i: long[i] % 2)
        values = values.reshape([self.split[i] for i in long]).transpose(order)
        return Panel(values.reshape(size(self.grid), self.expansion.width), self.key, self.expansion)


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
