"""The middle level of the tree: a group sums its units' messages, and is conditioned on its own rows.

The group's border is its units' ports, with one φ for each of the top's arrays; the first of those is the same in all
units. Its front is its own rows and its own field. What is left for the top is, in order, the top's rows that touch
it, x, and the φ. Everything here depends on one group alone, so groups can run on threads or on other machines.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tablecombine.engine.joint import fronts, single_cells
from tablecombine.engine.joint.fronts import picked
from tablecombine.engine.joint.tree import Group
from tablecombine.engine.joint.units import Ports, Units

_PADDED = 1_500_000  # numbers in one array of quantities


@dataclass(frozen=True, eq=False)
class Linearised:
    """A group's part of the linear model."""

    slope: np.ndarray
    variance: np.ndarray
    unit_noise: np.ndarray
    noise: np.ndarray
    own_precision: np.ndarray
    covariance: np.ndarray | None  # of each unit's own field
    scale: np.ndarray
    root: np.ndarray  # cells × rank, of the group's own field
    loadings: np.ndarray  # units × the top's arrays


@dataclass(frozen=True, eq=False)
class Sides:
    """Some right-hand sides. Each part may be absent."""

    gradient: np.ndarray | None  # units × vectors × cells, on the fields
    counts: np.ndarray | None  # the same shape, to be summed into the rows
    unit_rows: np.ndarray | None  # vectors × rows
    rows: np.ndarray | None
    own: np.ndarray | None  # vectors × own columns


class Message(NamedTuple):
    """What a group leaves of A for the top, as a sum."""

    blocks: list[tuple[np.ndarray, np.ndarray]]  # each with its positions
    pivots: np.ndarray  # of the units' rows, and then of the group's


class GroupFactor:
    def __init__(self, group: Group, model: Linearised) -> None:
        self.group, self.root, self.loadings = group, model.root, model.loadings
        self.cells, self.arrays = model.slope.shape[1], model.loadings.shape[1]
        self.ports = Ports(self.cells * (group.sums.shape[0] > 0), len(group.columns), self.cells * (self.arrays > 0))
        self.sums = group.sums[:, : self.ports.sums]
        self.rows, self.order = len(group.rows), len(group.rows) + model.root.shape[1]
        self.signs = fronts.signs(self.rows, self.order)
        self.units = [
            Units(b, self.ports, model.slope[b.units], model.variance[b.units], model.covariance, model.scale[b.units])
            for b in group.batches
        ]

    def eliminate(self, model: Linearised) -> Message:
        pivots, border = np.zeros(len(self.group.unit_rows) + 1), None
        for units in self.units:
            whitened = units.eliminate(model.unit_noise, model.own_precision)
            message = self._lifted_matrix(units, units.message(whitened, self.arrays <= 1))
            border = message if border is None else np.add(border, message, out=border)
            pivots[units.batch.rows] = np.einsum("uii->ui", units.whitening)[:, : units.rows]
        assert border is not None
        whole = self._on_front(np.ascontiguousarray(self._on_front(border).T))
        front, used = whole[: self.order, : self.order], np.isfinite(model.noise)
        front[: self.rows][~used], front[:, : self.rows][:, ~used] = 0, 0
        np.einsum("ii->i", front)[...] += np.append(np.where(used, model.noise, 1.0), self.signs[self.rows :])
        self.whitening = fronts.whitening(front, self.rows)
        self.whitening[: self.rows][~used] = 0
        fronts.drop_implied(self.whitening, self.group.sums[: self.rows] @ model.variance.sum(axis=0))
        self.whitened = self.whitening @ whole[: self.order, self.order :]
        message = whole[self.order :, self.order :] - fronts.signed_gram(self.whitened, self.rows)
        pivots = np.append(pivots[:-1], self.whitening.diagonal()[: self.rows])
        return Message([(np.arange(len(message)), message)], pivots)

    def _on_front(self, border: np.ndarray) -> np.ndarray:
        """From the border to the front and what is left, along the first axis."""
        rows, start = self.sums @ border[self.ports.nu], self.ports.phi.start
        field = self.root.T @ border[start : start + self.cells] if self.root.size else border[:0]
        return np.concatenate([rows[: self.rows], field, rows[self.rows :], border[self.ports.sums :]])

    def _on_border(self, whole: np.ndarray) -> np.ndarray:
        """The transpose of `_on_front`."""
        end, start = self.order + len(self.group.top_rows), self.ports.phi.start
        out = np.concatenate([self.sums.T @ np.concatenate([whole[: self.rows], whole[self.order : end]]), whole[end:]])
        if self.root.size:
            out[start : start + self.cells] += self.root @ whole[self.rows : self.order]
        return out

    def _lifted(self, ports: np.ndarray, units: np.ndarray | slice) -> np.ndarray:
        """From units × vectors × ports to the same on the border."""
        if self.arrays <= 1:
            return ports
        fields = self.loadings[units][:, None, :, None] * ports[:, :, None, self.ports.phi]
        return np.concatenate([ports[..., : self.ports.phi.start], fields.reshape(*ports.shape[:2], -1)], axis=2)

    def _summed(self, ports: np.ndarray, units: slice) -> np.ndarray:
        """Vectors × border: the sum of `_lifted` over the units."""
        if self.arrays <= 1:
            return ports.sum(axis=0)
        fields = np.tensordot(self.loadings[units], ports[..., self.ports.phi], (0, 0)).swapaxes(0, 1)
        return np.hstack([ports[..., : self.ports.phi.start].sum(axis=0), fields.reshape(ports.shape[1], -1)])

    def _lifted_matrix(self, units: Units, ports: np.ndarray) -> np.ndarray:
        if self.arrays <= 1:
            return ports[0]
        start, loadings = self.ports.phi.start, self.loadings[units.batch.units]
        side = self._summed(ports[:, :start], units.batch.units)
        fields = np.tensordot(loadings[:, :, None] * loadings[:, None], ports[:, start:, start:], (0, 0))
        return np.block([[side], [side[:, start:].T, fields.swapaxes(1, 2).reshape(side.shape[1] - start, -1)]])

    def _at_ports(self, units: Units, inverse: np.ndarray) -> np.ndarray:
        """Z at the ports, from Z on the border: one matrix, or one for each unit."""
        if self.arrays <= 1:
            return inverse
        start, loadings, shape = self.ports.phi.start, self.loadings[units.batch.units], (self.arrays, self.cells)
        out = np.empty((len(loadings), len(self.ports), len(self.ports)))
        out[:, :start, :start] = inverse[:start, :start]
        out[:, start:, :start] = np.tensordot(loadings, inverse[start:, :start].reshape(*shape, start), 1)
        out[:, :start, start:] = out[:, start:, :start].mT
        fields = inverse[start:, start:].reshape(*shape, *shape)
        out[:, start:, start:] = np.tensordot(loadings[:, :, None] * loadings[:, None], fields, ((1, 2), (0, 2)))
        return out

    def _forward(self, border: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For vectors × border: the whitened front, and what is left for the top."""
        whole = self._on_front(np.ascontiguousarray(border.T)).T
        if rows is not None:
            whole[:, : self.rows] += rows
        whitened = whole[:, : self.order] @ self.whitening.T
        return whitened, whole[:, self.order :] - (whitened * self.signs) @ self.whitened

    def forward(self, sides: Sides, vectors: int) -> tuple[list[np.ndarray], np.ndarray]:
        """The first half of a solve: all whitened fronts, the group's last, and what is left for the top."""
        done, border = [], []
        for units in self.units:
            batch = units.batch
            gradient = None if sides.gradient is None else sides.gradient[batch.units]
            shape = (len(units.slope), vectors, self.cells)
            counts = np.zeros(shape) if sides.counts is None else sides.counts[batch.units]
            if gradient is not None and units.covariance is not None:
                counts = counts + units.slope * units.own_field(gradient)
            done.append(units.whiten(counts, picked(sides.unit_rows, batch.rows), picked(sides.own, batch.own.index)))
            ports = units.on_ports(counts, gradient, columns=False) - units.passed_on(done[-1])
            border.append(self._summed(ports, batch.units))
        whitened, left = self._forward(np.sum(border, axis=0), sides.rows)
        return [*done, whitened], left

    def back(self, done: list[np.ndarray], top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second half: the multipliers of the units' rows and the group's, and the own columns."""
        group, ports, vectors = self.group, self.ports, len(top)
        front = ((done[-1] - top @ self.whitened.T) * self.signs) @ self.whitening
        border = self._on_border(np.hstack([front, top]).T).T
        nu = border[:, ports.nu] if ports.sums else np.zeros((vectors, self.cells))
        fields = border[:, ports.phi].reshape(vectors, self.arrays, self.cells)
        rows, own = np.zeros((vectors, len(group.unit_rows) + 1)), np.zeros((vectors, len(group.own_columns) + 1))
        for units, whitened in zip(self.units, done, strict=False):
            phi = np.tensordot(self.loadings[units.batch.units], fields, (1, 1)) if self.arrays else 0.0
            solution = units.back(whitened, nu, border[:, ports.x], phi)
            rows[:, units.batch.rows] = solution[..., : units.rows].swapaxes(0, 1)
            own[:, units.batch.own.index] = solution[..., units.rows :].swapaxes(0, 1)
        return np.hstack([rows[:, :-1], front[:, : self.rows]]), own[:, :-1]

    def _inverse(self, top: np.ndarray) -> np.ndarray:
        """Z on the border, given Z on what was left for the top."""
        front = self._on_border(np.vstack([self.whitening.T, np.zeros((len(top), self.order))]))
        transfer, rows = -(front * self.signs) @ self.whitened, len(self.group.top_rows)
        transfer[self.ports.nu, :rows] += self.sums[self.rows :].T.toarray()
        np.einsum("ii->i", transfer[self.ports.sums :, rows:])[...] += 1
        return transfer @ top @ transfer.T - fronts.signed_gram(front.T, self.rows)

    def _field_covariance(self, top: np.ndarray) -> np.ndarray:
        """Of the group's own whitened field. The rows come first in the front, so they do not touch it."""
        own = self.whitening[self.rows :, self.rows :]
        transfer = own.T @ self.whitened[self.rows :]
        return transfer @ top @ transfer.T + own.T @ own

    def own_variances(self, top: np.ndarray) -> np.ndarray:
        """Of the coefficients of the units' own columns, given Z at the top."""
        out = np.zeros(len(self.group.own_columns) + 1)
        for units in self.units if len(self.group.own_columns) else ():
            index = units.batch.own.index
            whitened, left = self._forward(self._lifted(units.own_loadings, units.batch.units).reshape(index.size, -1))
            wider = fronts.quadratic(left, top) - whitened**2 @ self.signs
            out[index] = (units.whitening[:, units.rows :, units.rows :] ** 2).sum(axis=1) + wider.reshape(index.shape)
        return out[:-1]

    def derivatives(self, top: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray | float, ...]:
        """What the estimation of variances needs, given Z at the top, and directions of η as data.

        These are `Units.field_precision`; the covariance of the group's whitened field; and the group's part of the
        directions' products in S·W'V⁻W·S, with what is left of them for the top.
        """
        inverse = None if self.units[0].covariance is None else self._inverse(top)
        products, border, precision = np.zeros(2 * directions.shape[1:2]), [], 0.0
        for units in self.units:
            counts = units.slope * directions[units.batch.units]
            front = units.whiten(counts)
            products += fronts.signed_gram(front.mT, units.rows)
            if inverse is None:
                passed = self._summed(units.passed_on(front), units.batch.units)
            else:
                whitened = units.whitened()
                precision = precision + units.field_precision(whitened, self._at_ports(units, inverse))
                if self.arrays <= 1:
                    passed = np.tensordot(front * units.signs, whitened, ((0, 2), (0, 1)))
                else:
                    passed = self._summed((front * units.signs) @ whitened, units.batch.units)
            border.append(-passed)
            if self.ports.sums:
                border[-1][:, self.ports.nu] += counts.sum(axis=0)
        whitened, left = self._forward(np.sum(border, axis=0))
        return precision, self._field_covariance(top), products + fronts.signed_gram(whitened.T, self.rows), left

    def cell_variances(self, top: np.ndarray, of_counts: bool) -> np.ndarray:
        """Units × cells. The top must have one array at most."""
        inverse = self._inverse(top)
        return np.concatenate([single_cells.variances(units, inverse, of_counts) for units in self.units])

    def variances(
        self, top: np.ndarray, weights: sparse.csr_array, of_counts: bool, wider: np.ndarray, counted: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the sums of δn or δη with these weights on the group's cells, given Z at the top.

        For the sums that reach `wider` than the group it gives the group's part, and what is left for the top.
        """
        entries = weights.tocoo()
        unit, cell = np.divmod(entries.col.astype(np.int64), self.cells)
        pairs, pair = np.unique(unit * weights.shape[0] + entries.row, return_inverse=True)
        pair_unit, quantity = np.divmod(pairs, weights.shape[0])
        by_pair = sparse.csr_array((entries.data, (pair, cell)), shape=(len(pairs) + 1, self.cells))
        spanning = wider | (np.bincount(quantity, minlength=len(wider)) > 1)
        number, inverse = np.cumsum(spanning) - 1, None if spanning.all() else self._inverse(top)
        starts = np.searchsorted(pair_unit, np.arange(len(self.group.units) + 1))
        out = np.zeros(len(wider))
        masks = (
            None if counted is None else (counted[self.group.columns], np.append(counted[self.group.own_columns], 0))
        )
        border = np.zeros((spanning.sum(), self.ports.phi.start + self.arrays * self.cells))
        for units in self.units:
            first, count = starts[:-1][units.batch.units], np.diff(starts)[units.batch.units]
            if not count.any():
                continue
            whitened = units.whitened()
            at_ports = None if inverse is None else self._at_ports(units, inverse)
            step = max(16, _PADDED // (len(first) * max(self.cells, border.shape[1] * spanning.any(), len(self.ports))))
            for start in range(0, count.max(), step):
                slot = np.arange(start, min(start + step, count.max()))
                real = slot < count[:, None]
                chosen = np.where(real, first[:, None] + slot, len(pairs))
                own, ports = _conditioned(units, whitened, by_pair[chosen.ravel()], of_counts, masks)
                which = quantity[chosen[real]]
                shared = spanning[which]
                if at_ports is not None and not shared.all():
                    own[real] += np.where(shared, 0, fronts.quadratic(ports, at_ports)[real])
                out += np.bincount(which, own[real], len(out))
                if shared.any():
                    touched, place = np.unique(number[which[shared]], return_inverse=True)
                    adding = (np.ones(len(place)), (place, np.flatnonzero(real)[shared]))
                    lifted = self._lifted(ports, units.batch.units).reshape(real.size, border.shape[1])
                    border[touched] += sparse.csr_array(adding, shape=(len(touched), real.size)) @ lifted
        whitened, left = self._forward(border)
        out[spanning] += np.where(wider[spanning], 0, fronts.quadratic(left, top)) - whitened**2 @ self.signs
        return out, left[wider[spanning]]


def _conditioned(
    units: Units,
    whitened: np.ndarray,
    weights: sparse.csr_array,
    of_counts: bool,
    masks: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """For sums within each unit: the variance given its rows and its ports, and the loadings on the ports."""
    gradient = weights.toarray().reshape(len(units.slope), -1, weights.shape[1])
    counts = units.variance * gradient if of_counts else np.zeros(gradient.shape)
    own = np.vecdot(counts, gradient)
    if of_counts:
        gradient *= units.slope
    if units.covariance is not None:
        if 30 * weights.nnz < gradient.size:
            rows = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
            weights.data = gradient.reshape(weights.shape)[rows, weights.indices]
            field = (weights @ units.covariance).reshape(gradient.shape)
            field *= units.scale**2
        else:
            field = units.own_field(gradient)
        own += np.vecdot(field, gradient)
        field *= units.slope
        counts += field
    slots, ports = units.batch.own.slots(gradient), units.on_ports(counts, gradient)
    if masks is not None:
        ports[..., units.ports.x] *= masks[0]
        slots *= masks[1][units.batch.own.index][:, None]
    front = units.whiten(counts, own=slots)
    ports -= (front * units.signs) @ whitened
    return own - front**2 @ units.signs, ports
