"""A sparse Cholesky factorisation in dense blocks, which also gives the inverse wherever the matrix has an entry.

First a set of columns that do not touch each other is eliminated, such as all the levels of one random factor. The
rest are ordered by their distance from an edge of the graph, so that each block touches only the one before it and
the one after. On a map the blocks are about √n wide. Where every column is near every other, there is one block.

SciPy's SuperLU would factor the matrix, but has no such selected inverse, which every standard error and every slope
of REML needs. Here it comes from Takahashi's recurrence, block by block from the last.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.linalg.base import ADVICE, SINGULAR
from tablecombine.engine.linalg.covariance import units
from tablecombine.engine.linalg.dense import mirror

_NARROWEST = 64  # columns below which a block costs less than calling LAPACK for it
_ENTRIES = 2_000_000  # that are gathered or made dense at once


@dataclass(frozen=True, eq=False)
class Ordering:
    first: np.ndarray  # the columns that are eliminated one by one
    rest: np.ndarray
    cuts: np.ndarray  # where each block of `rest` starts, and the last ends

    @staticmethod
    def of(pattern: sparse.csr_array) -> Ordering:
        """For a symmetric matrix."""
        from scipy.sparse import csgraph

        order, pairs = pattern.shape[0], pattern.tocoo()
        graph = sparse.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=pattern.shape)
        # A term's columns are consecutive, so those with no earlier neighbour, or no later one, are often a whole term.
        sets = [
            np.bincount(pairs.row[side], minlength=order) == 0
            for side in (pairs.col < pairs.row, pairs.col > pairs.row)
        ]
        alone = max(sets, key=np.count_nonzero)
        alone &= 10 * alone.sum() > order
        component = csgraph.connected_components(graph, directed=False)[1]
        distance = np.zeros(order)
        for _ in range(2):  # from any column of each component, then from the furthest
            ranked = np.lexsort((-distance, component))
            roots = ranked[np.unique(component[ranked], return_index=True)[1]]
            distance = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True) if order else distance
        layer = component * order + distance.astype(np.intp) // (2 if alone.any() else 1)  # elimination joins two away
        rest = np.flatnonzero(~alone)
        rest = rest[np.argsort(layer[rest], kind="stable")]
        cuts = [0]
        for cut in (np.flatnonzero(np.diff(layer[rest])) + 1).tolist():
            cuts += [cut] if cut - cuts[-1] >= _NARROWEST else []
        choices = [[*cuts, len(rest)], [0, len(rest)]] if len(rest) else [[0]]
        return min((Ordering(np.flatnonzero(alone), rest, np.array(own)) for own in choices), key=lambda own: own.work)

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.diff(self.cuts).astype(float)

    @property
    def work(self) -> float:
        """The operations in the factor and the selected inverse."""
        own, after = self._widths[:-1], self._widths[1:]
        return float((self._widths**3).sum() + (4 * own * after * (own + after) + 2e7).sum())

    @property
    def entries(self) -> float:
        """The numbers that are held."""
        return float(self._widths @ self._widths + 3 * self._widths[:-1] @ self._widths[1:])


class Chain:
    """A = L D L'. Each block of D has its Cholesky factor in its lower triangle, and later its inverse above that."""

    def __init__(self, ordering: Ordering, pivots: np.ndarray, loadings: sparse.csr_array) -> None:
        memory.require(1.2 * ordering.entries, f"the factor of {len(ordering.rest):,} crossed coefficients", ADVICE)
        self._first, self._rest, self._cuts = ordering.first, ordering.rest, ordering.cuts
        self._pivots, self._loadings = pivots, loadings  # D and L' for the first columns
        self._widths = np.diff(self._cuts)
        self._starts = np.append(0, np.cumsum(self._widths**2))
        self._values = np.zeros(self._starts[-1])
        self._parts = [slice(*ends) for ends in zip(self._cuts[:-1], self._cuts[1:], strict=True)]
        self._blocks = [
            self._values[s : s + w * w].reshape(w, w) for s, w in zip(self._starts, self._widths, strict=False)
        ]
        self._links: list[np.ndarray] = []  # L' from each block to the next

    @staticmethod
    def factor(matrix: sparse.csr_array) -> Chain | None:
        """None unless it is positive definite."""
        ordering, diagonal = Ordering.of(matrix), matrix.diagonal()
        first, rest = ordering.first, ordering.rest
        if not (diagonal > 0).all():
            return None
        across, corner = sparse.csr_array(matrix[rest][:, first]), matrix[rest][:, rest]
        chain = Chain(ordering, diagonal[first], sparse.csr_array((across / diagonal[first]).T))

        def left(rows: slice) -> sparse.csr_array:
            return corner[rows] - across[rows] @ chain._loadings

        update = None
        for i, (part, block) in enumerate(zip(chain._parts, chain._blocks, strict=True)):
            end = chain._cuts[min(i + 2, len(chain._parts))]
            onward = np.empty((len(block), end - part.stop))
            for piece in threads.pieces(len(block), max(1, _ENTRIES // (end - part.start))):
                rows = left(slice(part.start + piece.start, part.start + piece.stop))[:, part.start : end].toarray()
                block[piece], onward[piece] = rows[:, : len(block)], rows[:, len(block) :]
            if update is not None:
                block -= update
            failed = lapack.dpotrf(block.T, clean=False, overwrite_a=True)[1]
            if failed or not (block.diagonal() ** 2 > SINGULAR * diagonal[rest[part]]).all():
                return None
            if onward.size:
                half = blas.dtrsm(1.0, block.T, onward, trans_a=True)
                chain._links.append(blas.dtrsm(1.0, block.T, half))
                update = half.T @ half
        return chain

    def log_determinant(self) -> float:
        return float(np.log(self._pivots).sum() + 2 * sum(np.log(block.diagonal()).sum() for block in self._blocks))

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not right.size:
            return np.zeros(right.shape)
        first, rest = right[self._first], right[self._rest] - self._loadings.T @ right[self._first]
        for link, part, after in zip(self._links, self._parts, self._parts[1:], strict=False):
            rest[after] -= link.T @ rest[part]
        for block, part in zip(self._blocks, self._parts, strict=True):
            rest[part] = lapack.dpotrs(block.T, rest[part])[0]
        return self._back((first.T / self._pivots).T, rest)

    def root_times(self, vectors: np.ndarray) -> np.ndarray:
        """R · vectors, where R · R' is the inverse."""
        rest = vectors[self._rest]
        for block, part in zip(self._blocks, self._parts, strict=True):
            rest[part] = blas.dtrsm(1.0, block.T, rest[part])
        return self._back(vectors[self._first] / np.sqrt(self._pivots)[:, None], rest)

    def _back(self, first: np.ndarray, rest: np.ndarray) -> np.ndarray:
        for i in reversed(range(len(self._links))):
            rest[self._parts[i]] -= self._links[i] @ rest[self._parts[i + 1]]
        out = np.empty((len(first) + len(rest), *rest.shape[1:]))
        out[self._first], out[self._rest] = first - self._loadings @ rest, rest
        return out

    @cached_property
    def _selected(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the rest's inverse: its diagonal, its blocks beside the diagonal in one array, and where each starts."""
        starts = np.append(0, np.cumsum([link.size for link in self._links], dtype=np.intp))
        diagonal, beside, later = np.zeros(len(self._rest)), np.zeros(starts[-1] + 1), None
        for i, block in reversed(list(enumerate(self._blocks))):
            root = block.diagonal().copy()
            lapack.dpotri(mirror(block).T, lower=True, overwrite_c=True)
            if later is not None:
                cross = -self._links[i] @ later
                beside[starts[i] : starts[i + 1]] = cross.ravel()
                block -= np.triu(cross @ self._links[i].T)
            later = np.triu(block) + np.triu(block, 1).T if i else None
            diagonal[self._parts[i]] = block.diagonal()
            np.fill_diagonal(block, root)
        return diagonal, beside, starts

    def _of_rest(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """NaN outside the selected blocks."""
        (diagonal, beside, starts), low, high = self._selected, np.minimum(rows, columns), np.maximum(rows, columns)
        one, other = (np.searchsorted(self._cuts, ends, "right") - 1 for ends in (low, high))
        place = (low - self._cuts[one]) * self._widths[other] + high - self._cuts[other]
        values, same, near = np.full(len(low), np.nan), one == other, one + 1 == other
        values[same] = self._values[(self._starts[one] + place)[same]]
        values[near] = beside[(starts[one] + place)[near]]
        return np.where(low == high, diagonal[low], values)

    @cached_property
    def _expansion(self) -> tuple[sparse.csr_array, np.ndarray]:
        """E and d, where the inverse is diag(d) + E · the rest's inverse · E'."""
        back = np.argsort(np.r_[self._first, self._rest])
        stacked = sparse.vstack([-self._loadings, sparse.eye_array(len(self._rest), format="csr")], format="csr")
        return stacked[back], np.r_[1 / self._pivots, np.zeros(len(self._rest))][back]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of the inverse. Those far from any entry of the matrix cost a solve for each column."""
        expansion, own = self._expansion
        starts, lengths = expansion.indptr, np.diff(expansion.indptr).astype(np.intp)
        counts, values = lengths[rows] * lengths[columns], np.where(rows == columns, own[rows], 0.0)
        for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(np.cumsum(counts) // (_ENTRIES // 4))) + 1):
            pair = np.repeat(part, counts[part])
            if len(pair):
                within = np.arange(len(pair)) - np.repeat(np.cumsum(counts[part]) - counts[part], counts[part])
                left, right = np.divmod(within, lengths[columns[pair]])
                left, right = left + starts[rows[pair]], right + starts[columns[pair]]
                terms = self._of_rest(expansion.indices[left], expansion.indices[right])
                values[part] += np.bincount(
                    pair - part[0], terms * expansion.data[left] * expansion.data[right], len(part)
                )
        far = np.flatnonzero(np.isnan(values))
        wanted, place = np.unique(columns[far], return_inverse=True)
        for piece in threads.pieces(len(wanted), max(1, _ENTRIES // max(1, len(own)))) if len(far) else ():
            chosen = (place >= piece.start) & (place < piece.stop)
            values[far[chosen]] = self.solve(units(len(own), wanted[piece]))[
                rows[far[chosen]], place[chosen] - piece.start
            ]
        return values
