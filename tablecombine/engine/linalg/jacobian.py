"""The derivatives of a table's rows with respect to the coefficients, and the products taken with them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import join, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Margins
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.linalg.base import Form, Information, crossing, span
from tablecombine.engine.linalg.gram import WIDE, Piece, panel_product, rooted_rows
from tablecombine.engine.linalg.jacobian_blocks import Block, Expansion, Panel

_CHUNK = 2_000_000  # entries of a Jacobian that are made dense at once
_ALWAYS_DENSE = 200_000
_BROAD = 32  # the width from which two keyed panels are multiplied through dense rows
_BATCH = 100  # the fewest rows for which a dense product pays


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Rows × coefficients: the sum of the panels, with each row multiplied by its `scale`."""

    panels: tuple[Panel, ...]
    scale: np.ndarray
    order: int  # the number of coefficients
    form: Form = Form()  # of the matrices that its products go in

    @staticmethod
    def outline(rows: Rows, blocks: Sequence[Block]) -> Jacobian:
        """Without values, and with a row for each cell of the table's rows. It shows which columns they touch."""
        panels = tuple(block.outline(rows.axes) for block in blocks)
        whole = Jacobian(panels, np.broadcast_to(1.0, size(rows.axes)), blocks[0].matrix.shape[1])
        return whole if rows.cells is None else whole.take(rows.cells)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.scale), self.order

    @property
    def mostly_full(self) -> bool:
        """Whether dense products of whole rows cost less than products of panels."""
        if len(self.scale) * self.order <= _ALWAYS_DENSE:
            return True
        widths = (max(p.expansion.width, p.expansion.matrix.nnz / p.expansion.keys / 4) for p in self.panels)
        return 6 * sum(widths) >= self.order

    @property
    def _one_wide(self) -> bool:
        """Whether one full panel is nearly all the work, as counties are in a national table."""
        widest, *others = sorted((panel.expansion for panel in self.panels), key=lambda own: -own.width)
        large = len(self.scale) * self.order > _ALWAYS_DENSE and widest.keys == 1
        return large and min(widest.width, len(widest.columns)) >= max(WIDE, 4 * sum(own.width for own in others))

    @property
    def by_whole_rows(self) -> bool:
        """Whether `add_gram` adds whole rows, and not small blocks."""
        return self._one_wide or self.mostly_full

    def scaled(self, factor: np.ndarray | float) -> Jacobian:
        return replace(self, scale=self.scale * factor)

    def take(self, rows: np.ndarray | slice) -> Jacobian:
        return replace(self, panels=tuple(panel.take(rows) for panel in self.panels), scale=self.scale[rows])

    def combine(self, matrix: sparse.csr_array) -> Jacobian:
        """`matrix` times the Jacobian."""
        if self.mostly_full and 0 < max(matrix.shape) * self.order <= _CHUNK:
            return replace(self, panels=(Panel.of_dense(matrix @ self.dense()),), scale=np.ones(matrix.shape[0]))
        matrix = sparse.csr_array(
            (matrix.data * self.scale[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape
        )
        return replace(
            self, panels=tuple(panel.combine(matrix) for panel in self.panels), scale=np.ones(matrix.shape[0])
        )

    def through(self, rows: np.ndarray | sparse.csr_array) -> Jacobian:
        """Times one factor a row, or a matrix."""
        return self.scaled(rows) if isinstance(rows, np.ndarray) else self.combine(rows)

    def chunks(self) -> list[slice]:
        """Ranges of rows that are small enough to make dense."""
        return threads.pieces(len(self.scale), max(256, _CHUNK // max(1, self.order)))

    def dense(self) -> np.ndarray:
        out = np.zeros(self.shape)

        def fill(rows: slice) -> None:
            for panel in self.panels:
                panel.take(rows).add_to(out[rows])
            out[rows] *= self.scale[rows, None]

        threads.each(
            fill, threads.pieces(len(out), len(out) if out.size < 1_000_000 else -(-len(out) // threads.count()))
        )
        return out

    def to_sparse(self) -> sparse.csr_array:
        matrix = reduce(add, (panel.to_sparse() for panel in self.panels))
        matrix.data *= np.repeat(self.scale, np.diff(matrix.indptr))
        return matrix

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The Jacobian times a matrix of coefficients × vectors."""
        return reduce(add, (panel.times(vectors) for panel in self.panels)) * self.scale[:, None]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """The transpose times a vector of one value a row."""
        values = values * self.scale
        total = np.zeros(self.order)
        for panel in self.panels:
            by_cell = values @ panel.values if panel.expansion.keys == 1 else panel.by_cell().T @ values
            total += panel.expansion.matrix.T @ by_cell
        return total

    def add_gram(self, out: Information, weights: np.ndarray | float = 1.0, rough: bool = False) -> None:
        """Add D' · diag(weights) · D. If `rough`, and the weights are positive, a cheaper lower bound may do."""
        weights = np.broadcast_to(weights, self.scale.shape)
        if self._one_wide:
            widest, *others = sorted(self.panels, key=lambda panel: -panel.expansion.width)
            _add_wide_gram(out, widest, others, weights * self.scale * self.scale, rough)
            return
        if self.mostly_full:
            rooted = self.scaled(np.sqrt(np.abs(weights)))
            for chunk in self.chunks():
                rows, negative = rooted.take(chunk).dense(), weights[chunk] < 0
                if negative.any():
                    out.add_rows(rows[negative], -1.0)
                    rows = rows[~negative]
                out.add_rows(rows, 1.0)
            return
        keyed = [panel for panel in self.panels if panel.expansion.keys > 1 and panel.expansion.width >= _BROAD]
        if len(keyed) > 1:
            self._add_in_batches(out, weights, max(keyed, key=lambda panel: panel.expansion.width))
            return
        weights = weights * self.scale * self.scale
        _add_products(out, [(*pair, weights) for pair in itertools.combinations_with_replacement(self.panels, 2)])

    def _add_in_batches(self, out: Information, weights: np.ndarray, widest: Panel) -> None:
        """A state's counties by age and by year would make a block for each pair of keys, on the same few columns."""
        matrix = widest.expansion.matrix
        starts = matrix.indptr[:: widest.expansion.width]
        first = np.minimum.reduceat(np.append(matrix.indices, self.order), starts)[:-1]

        def square(rows: np.ndarray | slice) -> Piece:
            columns, values = _on_own_columns(self.take(rows).to_sparse())
            return columns, columns, values.T @ (values * weights[rows, None])

        batches = _alike(first[widest.key])
        for wave in threads.pieces(len(batches), 4 * threads.count()):
            for piece in threads.each(square, batches[wave]):
                out.add_block(*piece, mirrored=False)

    def add_crossed(self, out: Information, others: Sequence[Jacobian], own: np.ndarray) -> None:
        """Add D' · diag(own) · D + D' · E + E' · D, where E is the sum of the others, which have the same rows."""
        if self.mostly_full:
            for chunk in self.chunks():
                rows = self.take(chunk).dense()
                partner = rows * (own[chunk, None] / 2)
                for other in others:
                    partner += other.take(chunk).dense()
                out.add_crossed(rows, partner)
            return

        def crossed(rows: np.ndarray | slice) -> tuple[Piece, Piece]:
            down, left = _on_own_columns(self.take(rows).to_sparse())
            across, right = _on_own_columns(reduce(add, (other.take(rows).to_sparse() for other in others)))
            return (down, across, left.T @ right), (down, down, left.T @ (left * own[rows, None]))

        widest = max(self.panels, key=lambda panel: (panel.expansion.keys > 1, len(panel.expansion.columns)))
        batches = _alike(widest.key)
        for wave in threads.pieces(len(batches), 4 * threads.count()):
            for between, within in threads.each(crossed, batches[wave]):
                out.add_block(*between, mirrored=True)
                out.add_block(*within, mirrored=False)


def _alike(key: np.ndarray) -> list[np.ndarray | slice]:
    """The rows in batches that hold few keys, and so touch few columns."""
    order = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    starts = starts[np.unique(starts // _BATCH, return_index=True)[1]]
    batches = np.split(order, starts[1:])
    return [span(np.sort(batch[part])) for batch in batches for part in threads.pieces(len(batch), 16 * _BATCH)]


def _on_own_columns(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The columns that a sparse matrix uses, and the dense matrix on them."""
    rows = Expansion(matrix, 1)
    return rows.columns, rows.compact.toarray()


def _products(pairs: Sequence[tuple[Panel, Panel, np.ndarray]]) -> list[tuple[Piece, bool]]:
    """Each pair's pieces, and whether their transposes count too, as they do for two different panels."""

    def multiply(pair: tuple[Panel, Panel, np.ndarray]) -> list[tuple[Piece, bool]]:
        return [(piece, pair[0] is not pair[1]) for piece in panel_product(*pair, symmetric=pair[0] is pair[1])]

    pairs = sorted(pairs, key=lambda pair: -pair[0].values.size * pair[1].expansion.width)
    large = sum(left.values.size + right.values.size for left, right, _ in pairs) > 50_000 * len(pairs)
    return [piece for pieces in (threads.each(multiply, pairs) if large else map(multiply, pairs)) for piece in pieces]


def _add_products(out: Information, pairs: Sequence[tuple[Panel, Panel, np.ndarray]]) -> None:
    for piece, mirrored in _products(pairs):
        out.add_block(*piece, mirrored)


def _add_wide_gram(out: Information, wide: Panel, others: Sequence[Panel], weights: np.ndarray, rough: bool) -> None:
    """One panel is full and wide, as counties are in a national table, and its square is nearly all the work.

    The rough form skips that square: it projects the rows on the span of the other panels' few columns.
    """
    pairs = [(*pair, weights) for pair in itertools.combinations_with_replacement(others, 2)]
    pairs += [(panel, wide, weights) for panel in others]
    few = np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *(panel.expansion.columns for panel in others)]))
    columns = wide.expansion.columns
    if not (rough and 0 < 4 * len(few) < min(len(weights), 2 * len(columns)) and not np.isin(few, columns).any()):
        _add_products(out, pairs)
        out.add_gram(rooted_rows(wide, weights), columns)
        return
    strip, place = np.zeros((len(few), out.order)), np.full(out.order, -1)
    place[few] = np.arange(len(few))
    for (down, across, block), mirrored in _products(pairs):
        block = block.toarray() if sparse.issparse(block) else block
        for rows, own, values in [(down, across, block), (across, down, block.T)][: 1 + mirrored]:
            if len(rows) and place[rows[0]] >= 0:
                strip[crossing(place[rows], span(own))] += values
    unit = np.sqrt(np.maximum(strip[:, few].diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(strip[:, few] / unit / unit[:, None])
    kept = values > 1e-10
    out.add_rows((vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]).T @ strip, 1.0)


def jacobians(slopes: Margins, tables: Sequence[Rows], blocks: Sequence[Block]) -> list[Jacobian]:
    """W · diag(slopes) · X for each table, from one margin for each table and block."""
    pairs = list(itertools.product(tables, blocks))
    margins = slopes.margins([join(rows.axes, block.axes) for rows, block in pairs])

    def lay_out(i: int) -> Panel:
        return pairs[i][1].panel(margins[i], pairs[i][0].axes, narrow=True)

    large = sum(margin.values.size for margin in margins) > 50_000 * len(pairs)
    made = iter(threads.each(lay_out, range(len(pairs))) if large else map(lay_out, range(len(pairs))))
    results = []
    for rows in tables:
        panels = tuple(itertools.islice(made, len(blocks)))
        on_grid = Jacobian(panels, np.ones(size(rows.axes)), blocks[0].matrix.shape[1])
        if rows.starts is not None:
            results.append(on_grid.combine(rows.matrix))
        else:
            results.append(on_grid if rows.cells is None else on_grid.take(rows.cells))
    return results


def design_sums(
    cells: Margins, weights: Sequence[Factor] | None, blocks: Sequence[Block], power: int = 1
) -> np.ndarray:
    """X'v, where v is the cell values times the sum of the weights, with X's entries raised to `power`."""
    pairs = zip(blocks, cells.margins([block.axes for block in blocks], weights), strict=True)
    return reduce(add, (m.values.ravel() @ (b.matrix if power == 1 else b.matrix.power(power)) for b, m in pairs))


def add_cell_gram(out: Information, cells: Margins, weights: Sequence[Factor] | None, blocks: Sequence[Block]) -> None:
    """Add X' · diag(v) · X, where v is the cell values times the sum of the weights."""
    largest_first = sorted(blocks, key=lambda block: -size(block.axes))
    pairs = list(itertools.combinations_with_replacement(largest_first, 2))
    margins = cells.margins([join(left.axes, right.axes) for left, right in pairs], weights)
    for (left, right), margin in zip(pairs, margins, strict=True):
        ones = Factor(np.ones([axis.size for axis in left.axes]), left.axes)
        design, crossed = left.panel(ones, left.axes), right.panel(margin, left.axes)
        for piece in panel_product(design, crossed, ones.values.ravel(), symmetric=False):
            out.add_block(*piece, mirrored=left is not right)
