"""A group whose pieces are conditioned apart. Its front is its units' own columns, and it serves as a `GroupFactor`.

Its border is those columns, and then what it leaves for the top: the top's rows, and the top's columns.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.joint import fronts, piece_variances
from tablecombine.engine.joint.groups import Linearised, Message, Sides
from tablecombine.engine.joint.pieces import PieceFactor
from tablecombine.engine.joint.tree import Bundle

_AT_ONCE = 1_000_000  # loadings
_SETTLED = 3e-10  # of the variance of a row's part in the group: no more is left if the group's rows give that part
Done = list[list[np.ndarray] | None]


class BundleFactor:
    def __init__(self, group: Bundle, model: Linearised) -> None:
        self.group, self.pieces = group, [PieceFactor(piece) for piece in group.pieces]
        self.own, self.start = len(group.own_columns), len(group.own_columns) + len(group.top_rows)
        self.border, self.cells = self.start + len(group.columns), model.slope.shape[1]
        self.columns = np.concatenate([np.arange(self.own), np.arange(self.start, self.border)])  # on the border
        self.places = [
            np.append(self.columns[piece.columns], self.own + np.searchsorted(group.top_rows, piece.group.top_rows))
            for piece in group.pieces
        ]
        unit_rows = fronts.runs([len(piece.group.unit_rows) for piece in group.pieces])
        rows = fronts.runs([piece.rows for piece in self.pieces])
        self.parts = list(zip(self.pieces, self.places, group.spans, unit_rows, rows, strict=True))

    def eliminate(self, model: Linearised) -> Message:
        """The own columns `reach` the top's columns, and those of its rows whose part here is not already known."""
        side, blocks, pivots = np.zeros((self.own, self.border)), [], []
        felt = np.ones(self.border, dtype=bool)
        felt[self.own : self.start] = False
        for piece, place, cells, unit_rows, rows in self.parts:
            slope, variance = (np.ascontiguousarray(own[:, cells]) for own in (model.slope, model.variance))
            left, *found = piece.eliminate(slope, variance, model.unit_noise[unit_rows], model.noise[rows])
            own, whole = np.count_nonzero(place < self.own), (piece.sums @ variance.sum(axis=0))[piece.rows :]
            felt[place[piece.width :]] = left.diagonal()[piece.width :] > _SETTLED * whole
            fronts.add_at(side, place[:own], place, left[:own])
            blocks.append((place[own:] - self.own, left[own:, own:].copy()))
            pivots.append(found)
        front = np.diag(model.own_precision) - side[:, : self.own]
        self.whitening = fronts.whitening(front, self.own)
        self.reach = np.flatnonzero(felt[self.own :])
        self.whitened = self.whitening @ side[:, self.own + self.reach]
        if self.own:
            blocks.append((self.reach, self.whitened.T @ self.whitened))
        return Message(blocks, np.concatenate([own[i] for i in (0, 1) for own in pivots]))

    def forward(self, sides: Sides, vectors: int) -> tuple[tuple[Done, np.ndarray], np.ndarray]:
        """The first half of a solve: the whitened fronts, and what is left for the top."""
        done: Done = [None] * len(self.pieces)
        border = np.zeros((vectors, self.border))
        if sides.counts is not None or sides.unit_rows is not None:
            for i, (piece, place, *spans) in enumerate(self.parts):
                given = zip((sides.counts, sides.unit_rows, sides.rows), spans, strict=True)
                counts, unit_rows, rows = (None if own is None else own[..., span] for own, span in given)
                done[i], left = piece.forward(counts, unit_rows, rows, vectors)
                border[:, place] += left
        whitened = (border[:, : self.own] + (0.0 if sides.own is None else sides.own)) @ self.whitening.T
        return (done, whitened), self._left(border, whitened)

    def _left(self, border: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        border[:, self.own + self.reach] += whitened @ self.whitened
        return border[:, self.own :]

    def back(self, done: tuple[Done, np.ndarray], top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second half: the multipliers of the units' rows and the group's, and the own columns."""
        own = (top[:, self.reach] @ self.whitened.T - done[1]) @ self.whitening
        border, parts = np.hstack([own, top]), zip(self.pieces, self.places, done[0], strict=True)
        found = [piece.back(whitened, border[:, place]) for piece, place, whitened in parts]
        return np.hstack([rows[i] for i in (0, 1) for rows in found]), own

    def _side(self, top: np.ndarray) -> np.ndarray:
        """Own columns × border: those rows of Z, given Z at the top."""
        transfer = self.whitening.T @ self.whitened
        through = transfer @ top[self.reach]
        return np.hstack([self.whitening.T @ self.whitening + through[:, self.reach] @ transfer.T, through])

    def _inverse(self, side: np.ndarray, top: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Z at these places of the border, of which the own columns come first."""
        own = np.count_nonzero(places < self.own)
        first, later = side[places[:own]][:, places], places[own:] - self.own
        return np.vstack([first, np.hstack([first[:, own:].T, top[np.ix_(later, later)]])])

    def own_variances(self, top: np.ndarray) -> np.ndarray:
        """Of the coefficients of the units' own columns, given Z at the top."""
        wider = fronts.quadratic(self.whitening.T @ self.whitened, top[np.ix_(self.reach, self.reach)])
        return (self.whitening**2).sum(axis=0) + wider

    def derivatives(self, top: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray | float, ...]:
        """As a `GroupFactor`'s, with nothing for the fields."""
        slope = np.hstack([np.concatenate([units.slope[:, 0] for units in piece.units]) for piece in self.pieces])
        (done, own), left = self.forward(
            Sides(None, directions * slope[:, None], None, None, None), directions.shape[1]
        )
        products = sum(fronts.signed_gram(each.mT, each.shape[-1]) for piece in done for each in piece or ())
        return 0.0, 0.0, products - own @ own.T, left

    def cell_variances(self, top: np.ndarray, of_counts: bool) -> np.ndarray:
        """Units × cells."""
        side = self._side(top)
        inverses = (self._inverse(side, top, place) for place in self.places)
        return np.hstack([piece_variances.of_cells(*own, of_counts) for own in zip(self.pieces, inverses, strict=True)])

    def variances(
        self, top: np.ndarray, weights: sparse.csr_array, of_counts: bool, wider: np.ndarray, counted: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the sums of δn or δη with these weights on the group's cells, given Z at the top.

        For the sums that reach `wider` than the group it gives the group's part, and what is left for the top.
        """
        out, inside = np.zeros(len(wider)), np.flatnonzero(~wider)
        border = np.zeros((wider.sum(), self.border))
        side = self._side(top) if len(inside) else None
        if of_counts:
            out, border = self._of_counts(weights, wider, side, top)
        else:
            shared, slots = self._gradients(weights, counted)
            border[:, self.columns] = slots[wider].toarray()
            border[:, self.columns[shared[0]]] += shared[1][wider]
            if side is not None:
                inverse, (place, dense) = self._inverse(side, top, self.columns), shared
                dense, slots = (dense[inside], slots[inside]) if wider.any() else (dense, slots)
                out[inside] = fronts.quadratic(dense, inverse[np.ix_(place, place)])
                out[inside] += 2 * np.vecdot(slots @ inverse[:, place], dense) + fronts.sparse_quadratic(slots, inverse)
        whitened = border[:, : self.own] @ self.whitening.T
        out[wider] += np.vecdot(whitened, whitened)
        return out, self._left(border, whitened)

    def _gradients(
        self, weights: sparse.csr_array, counted: np.ndarray | None
    ) -> tuple[tuple[np.ndarray, np.ndarray], sparse.csr_array]:
        """Of sums of δη: the shared columns with the gradients in them, and the gradients in the other columns."""
        group, pieces = self.group, self.group.pieces
        numbers = np.concatenate([group.own_columns, group.columns])
        kept = np.append(np.ones(len(numbers)) if counted is None else counted[numbers], 0.0)
        place = np.unique(np.concatenate([piece.columns[piece.shared.index[0]] for piece in pieces]))
        shared = np.zeros((self.cells, len(place)))
        shape = (len(group.units), self.cells, max(piece.slots.index.shape[1] for piece in pieces))
        values, index = np.zeros(shape), np.zeros(shape, dtype=np.int32)
        for piece, cells in zip(pieces, group.spans, strict=True):
            shared[cells, np.searchsorted(place, piece.columns[piece.shared.index[0]])] = piece.shared.values[0].T
            own = np.append(piece.columns, -1)[piece.slots.index][:, None]
            np.multiply(piece.slots.values.mT, kept[own], out=values[:, cells, : own.shape[2]])
            index[:, cells, : own.shape[2]] = np.maximum(own, 0)
        starts = np.arange(weights.shape[1] + 1, dtype=np.int32) * shape[2]
        slots = weights @ sparse.csr_array((values.ravel(), index.ravel(), starts), (weights.shape[1], len(numbers)))
        folded = sparse.csr_array(
            (weights.data, weights.indices % self.cells, weights.indptr), (len(slots.indptr) - 1, self.cells)
        )
        return (place, folded @ (shared * kept[place])), slots

    def _of_counts(
        self, weights: sparse.csr_array, wider: np.ndarray, side: np.ndarray | None, top: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variances, but for what the border adds to the wider sums; and their loadings on the border."""
        out, border, number = np.zeros(len(wider)), np.zeros((wider.sum(), self.border)), np.cumsum(wider) - 1
        run = self.cells // len(self.pieces)
        order = np.argsort(weights.indices[weights.indptr[:-1]] % self.cells // run, kind="stable")
        for part in threads.pieces(len(order), max(256, _AT_ONCE // (run + max(map(len, self.places))))):
            chosen, entries = order[part], weights[order[part]].tocoo()
            unit, cell = np.divmod(entries.col.astype(np.int64), self.cells)
            which, cell = np.divmod(cell, run)
            present = np.flatnonzero(np.bincount(which))
            places = np.unique(np.concatenate([self.places[i] for i in present]))
            loadings, wide = np.zeros((len(chosen), len(places))), wider[chosen]
            for i in present:
                own = [each[which == i] for each in (entries.row, unit, cell, entries.data)]
                variances, left = piece_variances.of_sums(self.pieces[i], own, len(chosen))
                out[chosen] += variances
                loadings[:, np.searchsorted(places, self.places[i])] += left
            border[np.ix_(number[chosen[wide]], places)] = loadings[wide]
            if side is not None:
                out[chosen[~wide]] += fronts.quadratic(loadings[~wide], self._inverse(side, top, places))
        return out, border
