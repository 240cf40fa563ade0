"""One piece of a group, conditioned on its units' rows and then on the group's.

What is left of it is its columns, and then the top's rows that touch it. As in `units`, ν is one multiplier a cell from
the wider rows, and arrays of several vectors are units × vectors × cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tablecombine.engine.joint import fronts
from tablecombine.engine.joint.columns import Columns
from tablecombine.engine.joint.fronts import times
from tablecombine.engine.joint.tree import Batch, Piece


@dataclass(frozen=True, eq=False)
class UnitRows:
    """The rows of some units, whitened."""

    patterns: np.ndarray
    whitening: np.ndarray
    slope: np.ndarray  # units × 1 × cells, as is the variance
    variance: np.ndarray
    slots: Columns

    @staticmethod
    def of(batch: Batch, slope: np.ndarray, variance: np.ndarray, noise: np.ndarray, slots: Columns) -> UnitRows:
        """The first rows are disjoint, so only the others need a dense factor."""
        patterns, first, noise = batch.patterns.toarray(), batch.disjoint, np.append(noise, np.inf)[batch.rows]
        scale = 1 / np.sqrt(variance @ patterns[:first].T + noise[:, :first])
        used = np.isfinite(noise[:, first:])
        whitening = np.zeros((*noise.shape, len(patterns)))
        np.einsum("uii->ui", whitening)[:, :first] = scale
        if used.size:
            front = times(patterns[first:] * variance[:, None], patterns.T) * used[:, :, None]
            coupling = front[..., :first] * scale[:, None]
            rest = front[..., first:] * used[:, None] - coupling @ coupling.mT
            np.einsum("uii->ui", rest)[...] += np.where(used, noise[:, first:], 1.0)
            whitening[:, first:, first:] = later = fronts.whitening(rest, used.shape[1]) * used[:, :, None]
            whitening[:, first:, :first] = later @ (coupling * -scale[:, None])
        return UnitRows(patterns, whitening, slope[:, None], variance[:, None], slots)

    def take(self, units: np.ndarray) -> UnitRows:
        if len(units) == len(self.slope):
            return self
        arrays = self.whitening[units], self.slope[units], self.variance[units]
        return UnitRows(self.patterns, *arrays, self.slots.of_units(units))

    def whiten(self, counts: np.ndarray, rows: np.ndarray | float = 0.0) -> np.ndarray:
        return (times(counts, self.patterns.T) + rows) @ self.whitening.mT

    def tilt(self, whitened: np.ndarray) -> np.ndarray:
        """W' times the multipliers."""
        return times(whitened @ self.whitening, self.patterns)

    def explained(self, first: int) -> np.ndarray:
        """Cells × cells: the part of the covariance of the units' sum that their rows explain."""
        disjoint, later = self.patterns[:first], times(self.whitening[:, first:], self.patterns)
        scaled = self.variance[:, 0] * (np.einsum("uii->ui", self.whitening)[:, :first] @ disjoint)
        later *= self.variance
        out = scaled.T @ scaled
        out *= disjoint.T @ disjoint
        out += fronts.signed_gram(later, later.shape[1])
        return out


class PieceFactor:
    def __init__(self, piece: Piece) -> None:
        self.piece, self.group, self.shared = piece, piece.group, piece.shared
        self.rows, self.width = len(piece.group.rows), len(piece.columns)
        self.sums, self.wide = piece.group.sums, piece.group.sums.shape[0] > 0

    @cached_property
    def _spreading(self) -> np.ndarray:
        return self.sums.T

    def eliminate(
        self, slope: np.ndarray, variance: np.ndarray, unit_noise: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gives what is left of A, and the pivots of the units' rows and of the group's."""
        cells, rows, width = slope.shape[1], self.rows, self.width
        self.units = [
            UnitRows.of(b, slope[b.units], variance[b.units], unit_noise, self.piece.slots.of_units(b.units))
            for b in self.group.batches
        ]
        pivots, left = np.zeros(len(unit_noise) + 1), np.zeros((cells * self.wide,) * 2)
        for batch, units in zip(self.group.batches, self.units, strict=True):
            pivots[batch.rows] = np.einsum("uii->ui", units.whitening)
            if self.wide:
                left -= units.explained(batch.disjoint)
        information, across = self._of_columns(-left if self.wide and np.array_equal(slope, variance) else None)
        if not self.wide:
            self.whitening, self.whitened = np.zeros((0, 0)), np.zeros((0, width))
            return -information, pivots[:-1], np.zeros(0)
        np.einsum("ii->i", left)[...] += variance.sum(axis=0)
        whole = self.sums @ np.hstack([across.T, (self.sums @ left).T])  # the wider rows × (the columns, those rows)
        front, used = whole[:rows, width : width + rows], np.isfinite(noise)
        front[~used], front[:, ~used] = 0, 0
        np.einsum("ii->i", front)[...] += np.where(used, noise, 1.0)
        self.whitening = fronts.whitening(front, rows)
        self.whitening[~used] = 0
        if width:  # raking needs every row
            fronts.drop_implied(self.whitening, (self.sums @ variance.sum(axis=0))[:rows])
        rest = np.hstack([whole[:, :width], whole[:, width + rows :]])
        self.whitened = self.whitening @ rest[:rows]
        message = self.whitened.T @ self.whitened
        message[:width, :width] += information
        message[width:] -= rest[rows:]
        message[:width, width:] = message[width:, :width].T
        return np.negative(message, out=message), pivots[:-1], self.whitening.diagonal()

    def _of_columns(self, explained: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The information that the units' rows give the columns, and the columns' loadings on ν.

        Where the slopes are the variances, what those rows have `explained` gives both for the shared columns.
        """
        shared, place = self.shared.values[0], self.shared.index[0]
        information, across = np.zeros((self.width + 1,) * 2), np.zeros((self.width + 1, shared.shape[1]))
        among, loadings = np.zeros((len(place),) * 2), np.zeros(shared.shape)
        if explained is not None:
            loadings -= shared @ explained
            among -= loadings @ shared.T
        for units in self.units if self.width else ():
            loadings += shared * units.slope.sum(axis=0)
            if explained is None and len(place):
                whitened = units.whiten(units.slope * shared)
                among += np.tensordot(whitened, whitened, ((0, 2), (0, 2)))
                loadings -= (units.tilt(whitened) * units.variance).sum(axis=0) if self.wide else 0.0
            if (index := units.slots.index).size:
                counts = units.slope * units.slots.values
                whitened = units.whiten(counts)
                tilt = units.tilt(whitened)
                np.add.at(information, (index[:, :, None], index[:, None]), whitened @ whitened.mT)
                with_shared = units.slots.gathered(times(tilt * units.slope, shared.T), self.width)
                information[:-1, place] += with_shared
                information[place, :-1] += with_shared.T
                if self.wide:
                    across[:-1] += units.slots.gathered(counts - tilt * units.variance, self.width)
        information[np.ix_(place, place)] += among
        across[place] += loadings
        return information[:-1, :-1], across[:-1]

    def on_front(self, nu: np.ndarray, columns: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """For vectors × ν and × columns: the whitened rows of the group, and what is left."""
        whole = (self.sums @ nu.T).T
        whitened = (whole[:, : self.rows] + (0.0 if rows is None else rows)) @ self.whitening.T
        return whitened, np.hstack([columns, whole[:, self.rows :]]) - whitened @ self.whitened

    def forward(
        self, counts: np.ndarray | None, unit_rows: np.ndarray | None, rows: np.ndarray | None, vectors: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The first half of a solve: all whitened rows, the group's last, and what is left."""
        done, nu, columns = [], np.zeros((vectors, self.sums.shape[1])), np.zeros((vectors, self.width))
        for batch, units in zip(self.group.batches, self.units, strict=True):
            if counts is None:
                done.append(fronts.picked(unit_rows, batch.rows) @ units.whitening.mT)
            else:
                done.append(units.whiten(counts[batch.units], fronts.picked(unit_rows, batch.rows)))
                nu += counts[batch.units].sum(axis=0)
            tilt = units.tilt(done[-1])
            nu -= np.einsum("uvc,uc->vc", tilt, units.variance[:, 0])
            if self.width:
                tilt *= units.slope
                columns[:, self.shared.index[0]] -= tilt.sum(axis=0) @ self.shared.values[0].T
                columns -= units.slots.gathered(units.slots.values @ tilt.mT, self.width).T
        whitened, left = self.on_front(nu, columns, rows)
        return [*done, whitened], left

    def back(self, done: list[np.ndarray] | None, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second half: the multipliers of the units' rows and of the group's."""
        front = ((0.0 if done is None else done[-1]) - left @ self.whitened.T) @ self.whitening
        nu = (self._spreading @ np.hstack([front, left[:, self.width :]]).T).T
        rows, columns = np.zeros((len(left), len(self.group.unit_rows) + 1)), left[:, : self.width]
        shared = self.shared.times(columns)
        for i, (batch, units) in enumerate(zip(self.group.batches, self.units, strict=True)):
            counts = units.variance * nu
            if self.width:
                counts += units.slope * (shared + units.slots.times(columns))
            solution = ((0.0 if done is None else done[i]) - units.whiten(counts)) @ units.whitening
            rows[:, batch.rows] = solution.swapaxes(0, 1)
        return rows[:, :-1], front
