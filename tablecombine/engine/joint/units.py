"""The lowest level of the tree: each unit is conditioned on its own rows, a batch at a time.

A unit's counts are δn = S·δη + e, where e has the variances N. Its δη is a random part of its own, with covariance K,
plus its own columns, plus what reaches it from above. It meets its group through ports, in this order:

    ν   one multiplier a cell, from the wider rows (if there are any)
    x   the coefficients of the group's columns
    φ   one value a cell, from the wider fields (if there are any)

Arrays of several vectors are units × vectors × cells, or × ports.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tablecombine.engine.joint import fronts
from tablecombine.engine.joint.fronts import times
from tablecombine.engine.joint.tree import Batch


@dataclass(frozen=True)
class Ports:
    sums: int
    columns: int
    field: int

    @property
    def nu(self) -> slice:
        return slice(self.sums)

    @property
    def x(self) -> slice:
        return slice(self.sums, self.sums + self.columns)

    @property
    def phi(self) -> slice:
        return slice(self.sums + self.columns, None)

    def __len__(self) -> int:
        return self.sums + self.columns + self.field


class Units:
    """`noise` is each row's own variance, infinite if it is to be ignored. `scale` multiplies each unit's own field."""

    def __init__(
        self,
        batch: Batch,
        ports: Ports,
        slope: np.ndarray,
        variance: np.ndarray,
        covariance: np.ndarray | None,
        scale: np.ndarray,
    ) -> None:
        self.batch, self.ports, self.covariance = batch, ports, covariance
        self.slope, self.variance, self.scale = slope[:, None], variance[:, None], scale[:, None, None]
        self.rows = batch.patterns.shape[0]
        self.order = self.rows + batch.own.index.shape[1]
        self.signs = fronts.signs(self.rows, self.order)

    @cached_property
    def patterns(self) -> np.ndarray:
        return self.batch.patterns.toarray()

    def eliminate(self, noise: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Factor the units' fronts. Gives their whitened loadings on the ports."""
        rows, noise = self.rows, np.append(noise, np.inf)[self.batch.rows]
        loadings, by_slope, by_count, _ = self.loadings()
        front = np.zeros((len(noise), self.order, self.order))
        front[:, :rows, :rows] = times(by_count, self.patterns.T)
        front[:, :rows, rows:] = self.batch.own.slots(by_slope)
        used = np.ones(front.shape[:2], dtype=bool)
        used[:, :rows] = np.isfinite(noise)
        if not used.all():
            front *= used[:, :, None] & used[:, None]
        diagonal = np.hstack([np.where(used[:, :rows], noise, 1.0), -np.append(precision, 1.0)[self.batch.own.index]])
        np.einsum("uii->ui", front)[...] += diagonal
        self.whitening = fronts.whitening(front, rows) * used[:, :, None]
        whitened = self.whitening @ loadings
        self.own_loadings = -self.whitening[:, rows:, rows:].mT @ whitened[:, rows:]  # of its own columns on the ports
        return whitened

    def loadings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """The front's block against the ports; and W·S, W·(N + SKS) and W·S·K."""
        batch, ports, rows = self.batch, self.ports, self.rows
        out = np.zeros((len(self.slope), self.order, len(ports)))
        plain = self.covariance is None and np.array_equal(self.slope, self.variance)
        home = out[:, :rows, ports.phi] if ports.field else out[:, :rows, ports.nu] if plain and ports.sums else None
        by_slope = np.multiply(self.patterns, self.slope, out=home)
        by_count, by_field = by_slope, None
        if self.covariance is not None:
            by_field = np.empty(by_slope.shape)
            scaled = (self.slope * self.scale**2)[:, 0]
            for i, cells in enumerate(self._cells):
                np.matmul(scaled[:, cells], self.covariance[cells], out=by_field[:, i])
            by_count = by_field * self.slope
            by_count += by_slope if np.array_equal(self.slope, self.variance) else self.patterns * self.variance
        elif not plain:
            by_count = self.patterns * self.variance
        if ports.sums:
            if ports.field or not plain:
                out[:, :rows, ports.nu] = by_count
            out[:, rows:, ports.nu] = batch.own.values * self.slope
        if batch.shared.index.size:
            shared, by_row = batch.shared.values[0].T, np.empty((rows, len(out), batch.shared.index.size))
            for i, cells in enumerate(self._cells):
                np.matmul(self.slope[:, 0, cells], shared[cells], out=by_row[i])
            out[:, :rows, ports.sums + batch.shared.index[0]] = by_row.swapaxes(0, 1)
        batch.varying.add_products(by_slope, out[:, :rows, ports.x])
        return out, by_slope, by_count, by_field

    def whitened(self) -> np.ndarray:
        """What `eliminate` gave. It is too large to keep."""
        return self.whitening @ self.loadings()[0]

    @cached_property
    def _cells(self) -> list[np.ndarray]:
        """Of each pattern."""
        return np.split(self.batch.patterns.indices, self.batch.patterns.indptr[1:-1])[: self.rows]

    def _gram(self, whitened: np.ndarray) -> np.ndarray:
        """The signed sum of squares of the loadings. Those on φ are T·W·S, and W is sparse."""
        if not self.ports.field:
            return fronts.signed_gram(whitened, self.rows)
        start, out = self.ports.phi.start, np.zeros((len(self.ports), len(self.ports)))
        out[:start, :start] = fronts.signed_gram(whitened[..., :start], self.rows)
        solved = (self.whitening[:, :, : self.rows].mT * self.signs) @ whitened
        for i, cells in enumerate(self._cells):
            out[start + cells] += self.slope[:, 0, cells].T @ solved[:, i]
        out[:start, start:] = out[start:, :start].T
        return out

    def _through(self, whitened: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For loadings G and Z at the ports: G·Z at ν, and a matrix whose symmetric part is G·Z·G'."""
        start = self.ports.phi.start
        if inverse.ndim == 3 or not self.ports.field:
            through = times(whitened, inverse)
            return through[..., self.ports.nu], through @ whitened.mT
        by_row = np.empty((len(whitened), self.rows, len(self.ports)))
        for i, cells in enumerate(self._cells):
            np.matmul(self.slope[:, 0, cells], inverse[start + cells], out=by_row[:, i])
        both = self.whitening[:, :, : self.rows] @ by_row
        through = times(whitened[..., :start], inverse[:start, :start]) + both[..., :start]
        both[..., :start] += through
        return through[..., self.ports.nu], both @ whitened.mT

    def message(self, whitened: np.ndarray, summed: bool) -> np.ndarray:
        """Ports × ports: what is left of A there, for each unit or for their sum."""
        ports, slope, variance = self.ports, self.slope[:, 0], self.variance[:, 0]
        out = -self._gram(whitened)[None] if summed else -(whitened.mT * self.signs) @ whitened
        if not ports.sums:
            return out

        def total(values: np.ndarray) -> np.ndarray:
            return values.sum(axis=0, keepdims=True) if summed else values

        cell = np.arange(ports.sums)
        out[:, cell, cell] += total(variance)
        if self.covariance is not None:
            scaled = (self.slope * self.scale).reshape(len(out), -1, ports.sums)
            out[:, ports.nu, ports.nu] += self.covariance * (scaled.mT @ scaled)
        across = np.zeros((len(out), ports.columns + 1, ports.sums))  # the last is for padding
        shared, varying = self.batch.shared, self.batch.varying
        across[:, shared.index[0]] = shared.values * total(self.slope)
        unit = np.arange(len(slope))[:, None] * (not summed)
        np.add.at(across, (unit, varying.index), varying.values * self.slope)
        out[:, ports.x, ports.nu] += across[:, :-1]
        out[:, ports.nu, ports.x] += across[:, :-1].mT
        if ports.field:
            out[:, cell, ports.phi.start + cell] += total(slope)
            out[:, ports.phi.start + cell, cell] += total(slope)
        return out

    def own_field(self, gradient: np.ndarray) -> np.ndarray:
        """K times each vector."""
        assert self.covariance is not None
        return times(gradient, self.covariance) * self.scale**2

    def on_ports(self, counts: np.ndarray, gradient: np.ndarray | None, columns: bool = True) -> np.ndarray:
        """The loadings of quantities with these covariances with δn, and these gradients in δη."""
        ports = self.ports
        out = np.zeros((*counts.shape[:2], len(ports)))
        if ports.sums:
            out[..., ports.nu] = counts
        if gradient is not None and columns:
            self.batch.shared.add_products(gradient, out[..., ports.x])
            self.batch.varying.add_products(gradient, out[..., ports.x])
        if gradient is not None and ports.field:
            out[..., ports.phi] = gradient
        return out

    def whiten(self, counts: np.ndarray, rows: np.ndarray | float = 0.0, own: np.ndarray | float = 0.0) -> np.ndarray:
        """T times the front's part of some right-hand sides."""
        front = np.empty((*counts.shape[:2], self.order))
        front[..., : self.rows] = times(counts, self.patterns.T) + rows
        front[..., self.rows :] = own
        return front @ self.whitening.mT

    def unwhiten(self, whitened: np.ndarray) -> np.ndarray:
        return (whitened * self.signs) @ self.whitening

    def passed_on(self, whitened: np.ndarray) -> np.ndarray:
        """What eliminating the front takes from the ports' right-hand sides, found without the loadings."""
        solution = self.unwhiten(whitened)
        tilt = times(solution[..., : self.rows], self.patterns)
        return self.on_ports(self._counts(tilt, solution[..., self.rows :] @ self.batch.own.values), self.slope * tilt)

    def _counts(self, tilt: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """(N + SKS)·tilt + S·eta."""
        if self.covariance is not None:
            eta = eta + self.own_field(self.slope * tilt)
        return self.variance * tilt + self.slope * eta

    def back(self, whitened: np.ndarray, nu: np.ndarray, x: np.ndarray, phi: np.ndarray | float) -> np.ndarray:
        """The front's solution, given that at the ports."""
        eta = self.batch.shared.times(x) + self.batch.varying.times(x) + phi
        tilt = np.broadcast_to(nu, (len(self.slope), len(x), self.slope.shape[2]))
        counts = self._counts(tilt, eta) if self.ports.sums else self.slope * eta
        return self.unwhiten(whitened - self.whiten(counts, own=self.batch.own.slots(self.slope * tilt)))

    def field_precision(self, whitened: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """A matrix whose symmetric part is the sum of the units' blocks of S·W'V⁻W·S, given Z at the ports."""
        ports, scaled = self.ports, self.slope * self.scale
        seen = times(self.whitening[:, :, : self.rows], self.patterns) * scaled
        through, between = self._through(whitened, inverse)
        right = (np.diag(self.signs) - between * np.outer(self.signs, self.signs)) @ seen
        if ports.sums:
            through *= 2 * scaled
            through[:, self.rows :] *= -1
            right += through
        out = seen.reshape(-1, seen.shape[2]).T @ right.reshape(-1, seen.shape[2])
        if ports.sums:
            block = inverse[..., ports.nu, ports.nu].reshape(-1, ports.sums, ports.sums)
            stack = scaled.reshape(len(block), -1, ports.sums)
            out -= np.einsum("uij,uij->ij", block, stack.mT @ stack)
        return out
