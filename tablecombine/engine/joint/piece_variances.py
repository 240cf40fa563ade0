"""Variances within one piece of a group: of every cell at once, and what sums of its counts leave to the rest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tablecombine.engine.joint.fronts import times
from tablecombine.engine.joint.pieces import PieceFactor, UnitRows

_PADDED = 1_000_000  # numbers in one array of quantities


def of_cells(piece: PieceFactor, left: np.ndarray, of_counts: bool) -> np.ndarray:
    """Units × cells, of δn or of δη, given Z on what the piece left."""
    width, cells = piece.width, piece.sums.shape[1] * (piece.wide and of_counts)
    inverse = np.zeros((cells + width + 1,) * 2)  # at ν, the columns and the padding
    inverse[cells:-1, cells:-1] = left[:width, :width]
    if cells:
        front = piece.sums[: piece.rows].T @ piece.whitening.T
        transfer = -front @ piece.whitened
        transfer[:, width:] += piece.sums[piece.rows :].T.toarray()
        through = transfer @ left
        inverse[:cells, :cells] = through @ transfer.T - front @ front.T
        inverse[:cells, cells:-1], inverse[cells:-1, :cells] = through[:, :width], through[:, :width].T
    common = np.concatenate([np.arange(cells), cells + piece.shared.index[0]])
    parts = inverse, inverse[:, common], inverse[np.ix_(common, common)]
    return np.concatenate([_of_cells(units, piece.shared.values[0], *parts, of_counts) for units in piece.units])


def _of_cells(
    units: UnitRows, shared: np.ndarray, inverse: np.ndarray, side: np.ndarray, common: np.ndarray, of_counts: bool
) -> np.ndarray:
    """The ports, of which ν and the shared columns are `common`, give the cells a covariance K.

    With Y for the unit's whitened rows, only the diagonal of K and Y·K are needed.
    """
    cells, slots = len(common) - len(shared), units.slots.values
    place = np.where(units.slots.index < 0, -1, cells + units.slots.index)
    across, among = side[place], inverse[place[..., None], place[:, None]]
    on_eta = np.einsum("sc,sc->c", shared, common[cells:, cells:] @ shared)
    on_eta = on_eta + np.einsum("usc,usc->uc", slots, 2 * times(across[..., cells:], shared) + among @ slots)
    if not of_counts:
        return np.broadcast_to(on_eta, units.slope[:, 0].shape)
    variance, slope, rows = units.variance[:, 0], units.slope[:, 0], times(units.whitening, units.patterns)
    by_slope = rows * units.slope
    on_common = np.concatenate([(rows * units.variance)[..., :cells], times(by_slope, shared.T)], axis=2)
    on_slots = by_slope @ slots.mT
    through = times(on_common, common) + on_slots @ across
    covariance = (
        times(through[..., cells:], shared) + (on_common @ across.mT + on_slots @ among) @ slots
    ) * units.slope
    out = variance + slope**2 * on_eta
    if cells:
        covariance += through[..., :cells] * units.variance
        with_eta = np.einsum("sc,sc->c", shared, common[cells:, :cells]) + (slots * across[..., :cells]).sum(axis=1)
        out += variance * (variance * common.diagonal()[:cells] + 2 * slope * with_eta)
    inner = ((covariance @ rows.mT) @ rows - rows) * units.variance - 2 * covariance
    return out + variance * np.einsum("uic,uic->uc", rows, inner)


def of_sums(piece: PieceFactor, entries: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """For sums of δn, from their entries: the variances given the piece's rows, and the loadings on what it left."""
    (quantity, unit, cell, weight), cells, width = entries, piece.sums.shape[1], piece.width
    pairs, pair = np.unique(unit * count + quantity, return_inverse=True)
    by_pair = sparse.csr_array((weight, (pair, cell)), shape=(len(pairs) + 1, cells))
    starts = np.searchsorted(pairs // count, np.arange(len(piece.group.units) + 1))
    own, nu, pull = np.zeros(count), np.zeros((count, cells)), np.zeros((count, cells))
    columns = np.zeros((count, width + 1))
    for batch, every in zip(piece.group.batches, piece.units, strict=True):
        if not len(busy := np.flatnonzero(np.diff(starts)[batch.units])):
            continue
        units, first, many = every.take(busy), starts[:-1][batch.units][busy], np.diff(starts)[batch.units][busy]
        step = max(16, _PADDED // (len(busy) * cells))
        for start in range(0, many.max(), step):
            slot = np.arange(start, min(start + step, many.max()))
            real = slot < many[:, None]
            chosen = np.where(real, first[:, None] + slot, len(pairs))
            weights = by_pair[chosen.ravel()].toarray().reshape(*real.shape, cells)
            counts, which = weights * units.variance, np.append(pairs % count, 0)[chosen]
            whitened = units.whiten(counts)
            own += np.bincount(
                which.ravel(), (np.vecdot(counts, weights) - np.vecdot(whitened, whitened)).ravel(), count
            )
            weights -= units.tilt(whitened)
            adding = sparse.csc_array(
                (real.ravel(), which.ravel(), np.arange(real.size + 1)), (count, real.size), float
            )
            nu += adding @ (weights * units.variance).reshape(-1, cells)
            weights *= units.slope
            pull += adding @ weights.reshape(-1, cells)
            np.add.at(columns, (which[..., None], units.slots.index[:, None]), weights @ units.slots.values.mT)
    columns[:, piece.shared.index[0]] += pull @ piece.shared.values[0].T
    whitened, left = piece.on_front(nu, columns[:, :-1])
    return own - np.vecdot(whitened, whitened), left
