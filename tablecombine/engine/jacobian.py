"""The derivatives of a table's rows with respect to the coefficients, and the products taken with them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from tablecombine.engine import threads
from tablecombine.engine.axes import join, size
from tablecombine.engine.factor import Factor
from tablecombine.engine.panels import Block, Panel, add_product
from tablecombine.engine.product import Margins
from tablecombine.engine.rows import Rows
from tablecombine.engine.symmetric import Symmetric

_CHUNK = 4_000_000  # entries of a Jacobian that are made dense at once
_ALWAYS_DENSE = 200_000


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Rows × coefficients: the sum of the panels, with each row multiplied by its `scale`."""

    panels: tuple[Panel, ...]
    scale: np.ndarray
    order: int  # the number of coefficients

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

    def scaled(self, factor: np.ndarray | float) -> Jacobian:
        return Jacobian(self.panels, self.scale * factor, self.order)

    def take(self, rows: np.ndarray | slice) -> Jacobian:
        return Jacobian(tuple(panel.take(rows) for panel in self.panels), self.scale[rows], self.order)

    def combine(self, matrix: sparse.csr_array) -> Jacobian:
        """`matrix` times the Jacobian."""
        matrix = sparse.csr_array(
            (matrix.data * self.scale[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape
        )
        return Jacobian(tuple(panel.combine(matrix) for panel in self.panels), np.ones(matrix.shape[0]), self.order)

    def chunks(self) -> list[slice]:
        """Ranges of rows that are small enough to make dense."""
        return threads.pieces(len(self.scale), max(256, _CHUNK // max(1, self.order)))

    def dense(self) -> np.ndarray:
        out = np.zeros(self.shape)
        for panel in self.panels:
            panel.add_to(out)
        out *= self.scale[:, None]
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

    def add_gram(self, out: Symmetric, weights: np.ndarray | float = 1.0) -> None:
        """Add D' · diag(weights) · D."""
        weights = np.broadcast_to(weights, self.scale.shape)
        if self.mostly_full:
            rooted = self.scaled(np.sqrt(np.abs(weights)))
            for chunk in self.chunks():
                rows, negative = rooted.take(chunk).dense(), weights[chunk] < 0
                if negative.any():
                    out.add_rows(rows[negative], -1.0)
                    rows = rows[~negative]
                out.add_rows(rows, 1.0)
            return
        weights = weights * self.scale * self.scale
        for left, right in itertools.combinations_with_replacement(self.panels, 2):
            add_product(out, left, right, weights, mirrored=left is not right)

    def add_crossed(self, out: Symmetric, others: Sequence[Jacobian], own: np.ndarray) -> None:
        """Add D' · diag(own) · D + D' · E + E' · D, where E is the sum of the others, which have the same rows."""
        if self.mostly_full:
            for chunk in self.chunks():
                rows = self.take(chunk).dense()
                partner = reduce(add, (other.take(chunk).dense() for other in others))
                partner += rows * (own[chunk, None] / 2)
                out.add_crossed(rows, partner)
            return
        self.add_gram(out, own)
        for other in others:
            for left, right in itertools.product(self.panels, other.panels):
                add_product(out, left, right, self.scale * other.scale, mirrored=True)


def jacobians(slopes: Margins, tables: Sequence[Rows], blocks: Sequence[Block]) -> list[Jacobian]:
    """W · diag(slopes) · X for each table, from one margin for each table and block."""
    margins = iter(slopes.margins([join(rows.axes, block.axes) for rows in tables for block in blocks]))
    results = []
    for rows in tables:
        panels = tuple(block.panel(next(margins), rows.axes) for block in blocks)
        on_grid = Jacobian(panels, np.ones(size(rows.axes)), blocks[0].matrix.shape[1])
        if rows.starts is not None:
            results.append(on_grid.combine(rows.matrix))
        else:
            results.append(on_grid if rows.cells is None else on_grid.take(rows.cells))
    return results


def add_cell_gram(out: Symmetric, cells: Margins, weights: Sequence[Factor] | None, blocks: Sequence[Block]) -> None:
    """Add X' · diag(v) · X, where v is the cell values times the sum of the weights."""
    largest_first = sorted(blocks, key=lambda block: -size(block.axes))
    pairs = list(itertools.combinations_with_replacement(largest_first, 2))
    margins = cells.margins([join(left.axes, right.axes) for left, right in pairs], weights)
    for (left, right), margin in zip(pairs, margins, strict=True):
        ones = Factor(np.ones([axis.size for axis in left.axes]), left.axes)
        design, crossed = left.panel(ones, left.axes), right.panel(margin, left.axes)
        add_product(out, design, crossed, ones.values.ravel(), mirrored=left is not right)
