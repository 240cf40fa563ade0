"""An information matrix with a factor of many levels, never formed as one dense array.

Call the factor's columns local, and the few others the border. Tables by county or state tie counties together only
within a state, so their part of the local corner is block diagonal. A national table ties all counties together, but
has few rows. So the matrix is

    blocks on the diagonal + E · M · E',   with E tall and thin,

and its inverse, by Woodbury's identity and a Schur complement on the border, has the same form. So has a sandwich.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.linalg.base import ADVICE, Factorisation, Information, Inverse, Shift
from tablecombine.engine.linalg.covariance import units
from tablecombine.engine.linalg.dense import factor_dense
from tablecombine.engine.linalg.gram import Piece
from tablecombine.engine.linalg.jacobian_blocks import by_key

_PACKED = 128  # small blocks are stored together, up to this many columns
_LOPSIDED = 1e7  # how much more the national rows may know than the corner, before Woodbury's identity loses digits
_MOST_WORK = 1e12  # of a dense factor that stands in where elimination fails


def low_rank_entries(tall: np.ndarray, middle: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of tall · middle · tall', at each pair of positions."""
    values, left = np.zeros(len(rows)), tall @ middle
    for part in threads.pieces(len(rows), 1 + 1_000_000 // (1 + len(middle))):
        values[part] = np.einsum("ij,ij->i", left[rows[part]], tall[columns[part]])
    return values


@dataclass(frozen=True, eq=False)
class Structured(Inverse):
    """The symmetric matrix that has `blocks[i]` at the positions `members[i]`, plus tall · middle · tall'."""

    members: Sequence[np.ndarray]
    blocks: Sequence[np.ndarray]
    tall: np.ndarray
    middle: np.ndarray

    def blocks_times(self, vectors: np.ndarray) -> np.ndarray:
        out = np.zeros(vectors.shape)

        def fill(i: int) -> None:
            out[self.members[i]] = self.blocks[i] @ vectors[self.members[i]]

        threads.each(fill, range(len(self.blocks)))
        return out

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.blocks_times(vectors) + self.tall @ (self.middle @ (self.tall.T @ vectors))

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> np.ndarray:
        values = np.einsum("ij,ij->i", self.tall @ self.middle, self.tall)
        for members, block in zip(self.members, self.blocks, strict=True):
            values[members] += block.diagonal()
        return values

    def block(self, columns: np.ndarray) -> np.ndarray:
        memory.require(2.0 * len(columns) ** 2, f"a dense matrix of {len(columns):,} coefficients", "Ask for fewer.")
        values = self.tall[columns] @ self.middle @ self.tall[columns].T
        place = np.full(len(self.tall), -1)
        place[columns] = np.arange(len(columns))
        for members, block in zip(self.members, self.blocks, strict=True):
            if len(own := np.flatnonzero(place[members] >= 0)):
                values[np.ix_(place[members[own]], place[members[own]])] += block[np.ix_(own, own)]
        return values

    @cached_property
    def _places(self) -> np.ndarray:
        """Each column's block, or -1, and its position there."""
        home, place = places = np.full((2, len(self.tall)), -1)
        for i, members in enumerate(self.members):
            home[members], place[members] = i, np.arange(len(members))
        return places

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (home, place), values = self._places, low_rank_entries(self.tall, self.middle, rows, columns)
        inside = np.flatnonzero((home[rows] == home[columns]) & (home[rows] >= 0))
        for i, own in by_key(home[rows[inside]]):
            values[inside[own]] += self.blocks[i][place[rows[inside[own]]], place[columns[inside[own]]]]
        return values

    def _aligned(self, other: Structured) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
        """Both matrices' blocks on one partition."""
        if len(self.members) == len(other.members) and all(map(np.array_equal, self.members, other.members)):
            return list(self.members), list(self.blocks), list(other.blocks)
        pieces = [_as_pieces(each.members, each.blocks) for each in (self, other)]
        members = _partition(pieces[0] + pieces[1], np.ones(len(self.tall), dtype=bool))
        return members, _assemble(pieces[0], members), _assemble(pieces[1], members)

    def diagonal_times(self, matrix: Information) -> np.ndarray:
        assert isinstance(matrix, Bordered)
        other = matrix.structured()
        values = np.einsum("ij,ij->i", self.tall @ self.middle, other.times(self.tall))
        values += np.einsum("ij,ij->i", self.blocks_times(other.tall) @ other.middle, other.tall)
        for members, ours, theirs in zip(*self._aligned(other), strict=True):
            values[members] += np.einsum("ij,ij->i", ours, theirs)
        return values

    def trace(self, other: Information) -> float:
        """Blocks are met in pairs, since one partition that holds both sets may be a single block."""
        assert isinstance(other, Bordered)
        right, (home, place) = other.structured(), self._places
        total = np.vdot(right.tall @ right.middle, self.times(right.tall))
        total += np.vdot(self.tall @ self.middle, right.blocks_times(self.tall))
        for members, block in zip(right.members, right.blocks, strict=True):
            for i in np.setdiff1d(home[members], -1):
                own = np.flatnonzero(home[members] == i)
                theirs = place[members[own]]
                total += np.vdot(block[np.ix_(own, own)], self.blocks[i][np.ix_(theirs, theirs)])
        return float(total)

    def around(self, matrix: Information, shift: Shift) -> Structured:
        assert isinstance(matrix, Bordered)
        inner = matrix.coupled(shift.coupling).structured(shift.diagonal)
        members, ours, theirs = self._aligned(inner)
        blocks = threads.each(lambda i: ours[i] @ theirs[i] @ ours[i], range(len(members)))
        through, middle = inner.blocks_times(self.tall), self.middle
        corner = np.block([[0 * middle, middle], [middle, middle @ (self.tall.T @ through) @ middle]])
        tall = np.hstack([self.blocks_times(through), self.tall, self.times(inner.tall)])
        return Structured(members, blocks, tall, linalg.block_diag(corner, inner.middle))

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.root_times(random.standard_normal((count, len(self.tall))).T).T

    def root_times(self, vectors: np.ndarray) -> np.ndarray:
        """R · vectors, where R · R' is this matrix, which is positive semi-definite."""
        diagonal, bare = np.maximum(self.diagonal(), 0.0), np.ones(len(self.tall), dtype=bool)
        for members, block in zip(self.members, self.blocks, strict=True):
            bare[members] = block.diagonal() <= 0
        # Lend a diagonal entry to each column that has no block, and take it back in the low-rank part.
        lent, unit = np.flatnonzero(bare), np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        tall = np.hstack([self.tall, np.zeros((len(bare), len(lent)))])
        tall[lent, self.tall.shape[1] + np.arange(len(lent))] = unit[lent]
        middle = linalg.block_diag(self.middle, -np.eye(len(lent)))
        roots = [
            (members[own], np.linalg.cholesky(block[np.ix_(own, own)]))
            for members, block in zip(self.members, self.blocks, strict=True)
            if (own := ~bare[members]).any()
        ]
        tall[lent] /= unit[lent, None]
        for members, root in roots:
            tall[members] = linalg.solve_triangular(root, tall[members], lower=True)
        basis, triangle = linalg.qr(tall, mode="economic", overwrite_a=True)
        values, turn = np.linalg.eigh(triangle @ middle @ triangle.T)
        stretch = np.sqrt(np.maximum(1 + values, 0)) - 1
        out = vectors + basis @ ((turn * stretch) @ (turn.T @ (basis.T @ vectors)))
        for members, root in roots:
            out[members] = root @ out[members]
        out[lent] *= (unit * (diagonal > 0))[lent, None]
        return out


def _as_pieces(members: Sequence[np.ndarray], blocks: Sequence[np.ndarray]) -> list[Piece]:
    """Small blocks are sparse here, or their packing would tie together columns that no table does."""
    pairs = zip(members, blocks, strict=True)
    return [(own, own, sparse.coo_array(block) if len(own) < 2 * _PACKED else block) for own, block in pairs]


def _partition(pieces: Sequence[Piece], local: np.ndarray) -> list[np.ndarray]:
    """The local columns, in groups that no piece ties together."""
    from scipy.sparse import csgraph

    ends = [np.zeros((2, 0), dtype=np.intp)]
    for rows, columns, block in pieces:
        if sparse.issparse(block):
            ends.append(np.array([rows[block.row], columns[block.col]]))
        else:
            tied = np.concatenate([rows, columns])
            ends.append(np.array([tied, np.full(len(tied), tied[0])]))
    edges = np.hstack(ends)
    graph = sparse.coo_array((np.ones(edges.shape[1], dtype=bool), tuple(edges)), shape=(len(local),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1][local]
    sizes = np.bincount(labels)
    small = np.where(sizes < _PACKED, sizes, 0)
    home = np.where(sizes < _PACKED, len(sizes) + (np.cumsum(small) - small) // _PACKED, np.arange(len(sizes)))[labels]
    order = np.argsort(home, kind="stable")
    members = np.split(np.flatnonzero(local)[order], np.flatnonzero(np.diff(home[order])) + 1)
    largest = max(map(len, members))
    memory.require(3.0 * sum(len(m) ** 2 for m in members), f"a block of {largest:,} coefficients", ADVICE)
    return members


def _assemble(pieces: Sequence[Piece], members: Sequence[np.ndarray]) -> list[np.ndarray]:
    sizes = np.array([len(own) for own in members])
    offsets = np.append(0, np.cumsum(sizes**2))
    values = np.zeros(offsets[-1])
    blocks = [values[offsets[i] : offsets[i + 1]].reshape(size, size) for i, size in enumerate(sizes)]
    home, place = np.zeros((2, max(int(own.max(initial=0)) for own in members) + 1), dtype=np.intp)
    for i, own in enumerate(members):
        home[own], place[own] = i, np.arange(len(own))
    for rows, columns, block in pieces:
        if sparse.issparse(block):
            rows, columns = rows[block.row], columns[block.col]
            values[offsets[home[rows]] + place[rows] * sizes[home[rows]] + place[columns]] += block.data
        elif len(rows) == len(columns) == sizes[home[rows[0]]]:
            blocks[home[rows[0]]] += block
        else:
            blocks[home[rows[0]]][np.ix_(place[rows], place[columns])] += block
    return blocks


class Elimination(NamedTuple):
    """What the national rows and the border add to the local corner's inverse, tall · middle · tall'."""

    tall: np.ndarray
    middle: np.ndarray
    log_determinant: float


class Split(Information):
    """A local corner in pieces, national rows, and the border's strip. `local` marks the corner's columns."""

    def __init__(self, local: np.ndarray) -> None:
        self.order, self.local, self.border = len(local), local, np.flatnonzero(~local)
        memory.require(6.0 * len(self.border) * self.order, f"a model of {self.order:,} coefficients", ADVICE)
        self.strip = np.zeros((len(self.border), self.order))  # the border's rows
        self._place = np.cumsum(~local) - 1
        self._pieces: list[Piece] = []
        self._rows: list[np.ndarray] = []  # zero on the border
        self._signs: list[float] = []
        self._assembled: Any = None  # the corner in the solver's own form, until another piece is added

    def empty(self) -> Self:
        return type(self)(self.local)

    @property
    def rows(self) -> np.ndarray:
        if len(self._rows) != 1:
            self._rows = [np.vstack([np.zeros((0, self.order)), *self._rows])]
        return self._rows[0]

    @property
    def signs(self) -> np.ndarray:
        return np.array(self._signs)

    def add_block(self, rows: np.ndarray, columns: np.ndarray, block: Any, mirrored: bool) -> None:
        if mirrored:
            self.add_block(columns, rows, block.T, False)
        down, across = self.local[rows], self.local[columns]
        if sparse.issparse(block):
            block = block.tocoo()
            edge = ~down[block.row]
            self.strip[self._place[rows[block.row[edge]]], columns[block.col[edge]]] += block.data[edge]
            inner = ~edge & across[block.col]
            corner = sparse.coo_array((block.data[inner], (block.row[inner], block.col[inner])), shape=block.shape)
        else:
            self.strip[np.ix_(self._place[rows[~down]], columns)] += block[~down]
            corner = block if down.all() and across.all() else block[np.ix_(down, across)]
            if corner.size and np.count_nonzero(corner) * 2 < corner.size:
                corner = sparse.coo_array(corner)
            rows, columns = rows[down], columns[across]
        if corner.size:
            self._pieces.append((rows, columns, corner))
            self._assembled = None

    def add_rows(self, rows: np.ndarray, sign: float) -> None:
        self.strip += sign * (rows[:, self.border].T @ rows)
        rows = rows * self.local
        rows = rows if (used := rows.any(axis=1)).all() else rows[used]
        count = len(self._signs) + len(rows)
        memory.require(4.0 * count * (self.order + count), f"{count:,} rows that each touch most coefficients", ADVICE)
        self._rows.append(rows)
        self._signs += [sign] * len(rows)

    def outer(self, shift: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The national rows and the border as tall · middle · tall', with `shift` added to the border's diagonal."""
        width, unit = len(self.border), units(self.order, self.border)
        corner = self.strip[:, self.border] + np.diag(np.broadcast_to(shift, self.order)[self.border])
        edge = np.block([[np.zeros((width, width)), np.eye(width)], [np.eye(width), corner]])
        tall = np.hstack([self.rows.T, (self.strip * self.local).T, unit])
        return tall, linalg.block_diag(np.diag(self._signs), edge)

    def _outer_diagonal(self) -> np.ndarray:
        values = np.einsum("i,ij,ij->j", self.signs, self.rows, self.rows)
        values[self.border] = self.strip[np.arange(len(self.border)), self.border]
        return values

    def eliminate(
        self, solve: Callable[[np.ndarray], np.ndarray], free: np.ndarray, shift: np.ndarray | float
    ) -> Elimination | None:
        """Given a stable solver of the corner. None if the whole is not positive definite."""
        rows, signs, border = self.rows, self.signs, self.border
        through = solve(rows.T)
        values, vectors = np.linalg.eigh(np.diag(signs) + rows @ through)
        if (values < 0).sum() != (signs < 0).sum() or (np.abs(values) < 1e-13).any():
            return None
        if values.max(initial=0.0) > _LOPSIDED and self._may_be_dense:
            return None
        middle = -(vectors / values) @ vectors.T
        crossed = solve(self.strip.T)
        crossed += through @ (middle @ (rows @ crossed))
        corner, own = self.strip[:, border], Shift(np.broadcast_to(shift, self.order)[border])
        schur = factor_dense(corner - self.strip @ crossed, free[border], own, corner.diagonal())
        if schur is None:
            return None
        crossed[border, np.arange(len(border))] = -1.0
        logarithm = float(np.log(np.abs(values)).sum()) + schur.log_determinant()
        return Elimination(np.hstack([through, crossed]), linalg.block_diag(middle, schur.inverse()), logarithm)

    @property
    def _may_be_dense(self) -> bool:
        return bool(self._signs) and self.order**3 < _MOST_WORK and 32.0 * self.order**2 < memory.available()

    def _densely(self, free: np.ndarray, shift: Shift) -> Factorisation | None:
        """The whole may be positive definite although the corner, without the national rows, is not."""
        return factor_dense(self.dense(), free, shift) if self._may_be_dense else None


class Bordered(Split):
    def coupled(self, coupling: sparse.csr_array | None) -> Bordered:
        """The sum with a sparse matrix, which may join blocks together."""
        if coupling is None:
            return self
        total, every = copy(self), np.arange(self.order)
        total.strip, total._pieces = self.strip.copy(), _as_pieces(*self._blocks())
        total._rows, total._assembled = list(self._rows), None
        total.add_block(every, every, coupling, mirrored=False)
        return total

    def _blocks(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        if self._assembled is None:
            self._assembled = _partition(self._pieces, self.local)
            blocks = _assemble(self._pieces, self._assembled)
            self._pieces = [(own, own, block) for own, block in zip(self._assembled, blocks, strict=True)]
        return self._assembled, [block for _, _, block in self._pieces]

    def structured(self, shift: np.ndarray | float = 0.0) -> Structured:
        """The matrix, with `shift` added to its diagonal."""
        (members, blocks), shift = self._blocks(), np.broadcast_to(shift, self.order)
        if shift.any():
            blocks = [block + np.diag(shift[own]) for own, block in zip(members, blocks, strict=True)]
        return Structured(members, blocks, *self.outer(shift))

    def diagonal(self) -> np.ndarray:
        values = self._outer_diagonal()
        for own, block in zip(*self._blocks(), strict=True):
            values[own] += block.diagonal()
        return values

    def block(self, columns: np.ndarray) -> np.ndarray:
        return self.structured().block(columns)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return self.structured().times(vectors)

    def factor(self, free: np.ndarray, shift: Shift | np.ndarray | float = 0.0) -> Factorisation | None:
        shift = Shift.of(shift)
        found = self.coupled(shift.coupling)._factor(free, np.broadcast_to(shift.diagonal, self.order))
        return found or self._densely(free, shift)

    def _factor(self, free: np.ndarray, shift: np.ndarray) -> Factorisation | None:
        (members, blocks), solvers = self._blocks(), []
        for own, block in zip(members, blocks, strict=True):
            if (solver := factor_dense(block, free[own], Shift(shift[own]))) is None:
                return None
            solvers.append(solver)
        outer = self.eliminate(partial(_solve_blocks, members, solvers), free, shift)
        return None if outer is None else _Eliminated(members, solvers, outer, free)


def _solve_blocks(members: Sequence[np.ndarray], solvers: Sequence[Factorisation], right: np.ndarray) -> np.ndarray:
    out = np.zeros(right.shape)
    for own, solver in zip(members, solvers, strict=True):
        out[own] = solver.solve(right[own])
    return out


class _Eliminated(Factorisation):
    """The blocks' factors serve for steps. Inverses take their place only when a covariance is wanted."""

    def __init__(self, members: list[np.ndarray], solvers: list[Any], outer: Elimination, free: np.ndarray) -> None:
        self._members, self._solvers, self._outer, self.free = members, solvers, outer, free
        self._log_determinant = outer.log_determinant + sum(solver.log_determinant() for solver in solvers)

    @cached_property
    def _inverse(self) -> Structured:
        inverses = [self._solvers.pop(0).inverse() for _ in self._members]
        return Structured(self._members, inverses, self._outer.tall, self._outer.middle)

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not self._solvers:
            return self._inverse.times(right)
        tall, middle, _ = self._outer
        return _solve_blocks(self._members, self._solvers, right) + tall @ (middle @ (tall.T @ right))

    def log_determinant(self) -> float:
        return self._log_determinant

    def covariance(self) -> Structured:
        return self._inverse
