"""A bordered matrix whose local corner does not fall into small blocks: crossed factors, or neighbours on a map.

The corner is kept sparse and factored by `chain`. The border and the national rows are dealt with as in `bordered`.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.linalg.base import Factorisation, Information, Inverse, Shift
from tablecombine.engine.linalg.bordered import Elimination, Split, low_rank_entries
from tablecombine.engine.linalg.chain import Chain
from tablecombine.engine.linalg.covariance import units
from tablecombine.engine.linalg.dense import DenseCovariance
from tablecombine.engine.linalg.jacobian import Jacobian

_FEW = 30  # entries in a gradient up to which its variance is summed from pairs of them


class Sparse(Split):
    @staticmethod
    def of(
        local: np.ndarray, corner: sparse.csr_array, strip: np.ndarray, rows: np.ndarray, signs: np.ndarray
    ) -> Sparse:
        out, every = Sparse(local), np.arange(len(local))
        out.strip, out._pieces, out._rows, out._signs = strip, [(every, every, corner.tocoo())], [rows], signs.tolist()
        return out

    @property
    def corner(self) -> sparse.csr_array:
        """The local columns' part, without the national rows. It has the whole matrix's shape."""
        if self._assembled is None:
            parts = [(rows, columns, sparse.coo_array(block)) for rows, columns, block in self._pieces]
            parts = [(block.data, rows[block.row], columns[block.col]) for rows, columns, block in parts]
            values, *ends = map(
                np.concatenate, zip((np.zeros(0), self.border[:0], self.border[:0]), *parts, strict=True)
            )
            self._assembled = sparse.csr_array((values, tuple(ends)), shape=(self.order,) * 2)
            self._pieces = [(np.arange(self.order), np.arange(self.order), self._assembled.tocoo())]
        return self._assembled

    def plus(self, shift: Shift) -> Sparse:
        total, every = copy(self), np.arange(self.order)
        total.strip, total._pieces = self.strip.copy(), [(every, every, self.corner.tocoo())]
        total._rows, total._signs = list(self._rows), list(self._signs)
        total.add_block(every, every, shift.matrix(self.order), mirrored=False)
        return total

    def diagonal(self) -> np.ndarray:
        return self._outer_diagonal() + self.corner.diagonal()

    def block(self, columns: np.ndarray) -> np.ndarray:
        return _block(self, self.order, columns)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        out = self.corner @ vectors + np.dot(self.strip.T, vectors[self.border])
        if self._signs:
            out += (self.rows.T * self.signs) @ (self.rows @ vectors)
        out[self.border] = self.strip @ vectors
        return out

    def factor(self, free: np.ndarray, shift: Shift | np.ndarray | float = 0.0) -> Factorisation | None:
        found = Direct(self.plus(Shift.of(shift)), free)
        return found if found.factors else self._densely(free, Shift.of(shift))


def _block(matrix: Information | Inverse, order: int, columns: np.ndarray) -> np.ndarray:
    memory.require(2.0 * len(columns) ** 2, f"a dense matrix of {len(columns):,} coefficients", "Ask for fewer.")
    parts = threads.pieces(len(columns), max(1, 2_000_000 // max(1, order)))
    return np.hstack([matrix.times(units(order, columns[part]))[columns] for part in parts])


class Direct(Factorisation, Inverse):
    """The factor and the inverse at once. It is made when first needed, so a saved fit holds only the matrix."""

    def __init__(self, matrix: Sparse, free: np.ndarray, diagonal: np.ndarray | None = None) -> None:
        self.matrix, self.free, self._diagonal = matrix, free, diagonal
        self._moving = np.flatnonzero(free & matrix.local)

    @cached_property
    def factors(self) -> tuple[Chain, Elimination] | None:
        """None unless the matrix is positive definite."""
        chain = Chain.factor(self.matrix.corner[self._moving][:, self._moving])
        outer = chain and self.matrix.eliminate(lambda right: self._locally(chain, right), self.free, 0.0)
        return (chain, outer) if chain and outer else None

    @property
    def _parts(self) -> tuple[Chain, Elimination]:
        assert self.factors is not None
        return self.factors

    def _locally(self, chain: Chain, right: np.ndarray) -> np.ndarray:
        out = np.zeros(right.shape)
        out[self._moving] = chain.solve(np.asarray(right[self._moving], dtype=float))
        return out

    def solve(self, right: np.ndarray) -> np.ndarray:
        chain, outer = self._parts
        return self._locally(chain, right) + outer.tall @ (outer.middle @ (outer.tall.T @ right))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.solve(vectors)

    def log_determinant(self) -> float:
        return self._parts[0].log_determinant() + self._parts[1].log_determinant

    def covariance(self) -> Direct:
        return self

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (chain, outer), place = self._parts, np.full(len(self.free), -1)
        place[self._moving] = np.arange(len(self._moving))
        values = low_rank_entries(outer.tall, outer.middle, rows, columns)
        inside = np.flatnonzero((place[rows] >= 0) & (place[columns] >= 0))
        values[inside] += chain.entries(place[rows[inside]], place[columns[inside]])
        return values

    def diagonal(self) -> np.ndarray:
        if self._diagonal is None:
            self._diagonal = self.entries(np.arange(len(self.free)), np.arange(len(self.free)))
        return self._diagonal

    def block(self, columns: np.ndarray) -> np.ndarray:
        return _block(self, len(self.free), columns)

    def diagonal_times(self, other: Information) -> np.ndarray:
        if not isinstance(other, Sparse):
            return self._dense().diagonal_times(other)
        pairs, (tall, middle) = other.corner.tocoo(), other.outer()
        values = np.einsum("ij,ij->i", self.times(tall) @ middle, tall)
        return values + np.bincount(pairs.row, pairs.data * self.entries(pairs.row, pairs.col), len(values))

    def _dense(self) -> DenseCovariance:
        return DenseCovariance(self.block(np.arange(len(self.free))))

    def around(self, middle: Information, shift: Shift) -> Inverse:
        """A sandwich has no sparse form."""
        return self._dense().around(middle, shift)

    def variances(self, gradients: Jacobian) -> np.ndarray:
        """A gradient's local entries meet in pairs, if they are few. Otherwise it costs a solve."""
        (chain, outer), results = self._parts, []
        wide = sum(panel.expansion.width for panel in gradients.panels)
        for part in threads.pieces(gradients.shape[0], max(1, 1_000_000 // (wide + len(outer.middle) + _FEW))):
            rows = gradients.take(part).to_sparse()
            through, local = rows @ outer.tall, sparse.csr_array(rows[:, self._moving])
            local.eliminate_zeros()
            values, lengths = np.einsum("ij,ij->i", through @ outer.middle, through), np.diff(local.indptr)
            for length in np.unique(lengths[(lengths > 0) & (lengths <= _FEW)]):
                own = local[chosen := np.flatnonzero(lengths == length)]
                (one, other), columns, slopes = np.triu_indices(length), own.indices, own.data
                columns, slopes = columns.reshape(-1, length), slopes.reshape(-1, length)
                pairs = chain.entries(columns[:, one].ravel(), columns[:, other].ravel()).reshape(len(chosen), -1)
                values[chosen] += (pairs * slopes[:, one] * slopes[:, other]) @ np.where(one == other, 1.0, 2.0)
            long = np.flatnonzero(lengths > _FEW)
            for piece in threads.pieces(len(long), max(1, 4_000_000 // len(self.free))):
                dense = local[long[piece]].toarray().T
                values[long[piece]] += np.einsum("ij,ij->j", chain.solve(dense), dense)
            results.append(values)
        return np.concatenate(results)

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.root_times(random.standard_normal((count, len(self.free))).T).T

    def root_times(self, vectors: np.ndarray) -> np.ndarray:
        """R · vectors, where R · R' is the inverse. The national rows shrink the corner's root."""
        (chain, outer), rows, out = self._parts, self.matrix.rows, np.zeros(vectors.shape)
        out[self._moving] = chain.root_times(vectors[self._moving])
        through, crossed, count = outer.tall[:, : len(rows)], outer.tall[:, len(rows) :], len(rows)
        values, turn = np.linalg.eigh(rows @ through)
        seen = values > 1e-14 * values.max(initial=0.0)
        half, back = turn[:, seen] * np.sqrt(values[seen]), turn[:, seen] / np.sqrt(values[seen])
        values, turn = np.linalg.eigh(half.T @ outer.middle[:count, :count] @ half)
        back = back @ turn
        out += through @ ((back * (np.sqrt(np.maximum(1 + values, 0)) - 1)) @ (back.T @ (rows @ out)))
        schur, held = outer.middle[count:, count:], ~self.free[self.matrix.border]
        return out + crossed @ (np.linalg.cholesky(schur + np.diag(held * 1.0)) * ~held @ vectors[self.matrix.border])
