"""An array on named axes, and the two kernels that all margins are made of: `sum_to` and `contract`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tablecombine.engine import threads
from tablecombine.engine.axes import Axes, Axis, grouping, join, on, refines, shape, size

_THREADED = 200_000  # cells from which a contraction is cut into slabs
_MOST_SLABS = 256
_LEAST_SLAB = 20_000


@dataclass(frozen=True, eq=False)
class Factor:
    """`values` has one array axis for each of `axes`."""

    values: np.ndarray
    axes: Axes = ()

    @staticmethod
    def of(values: np.ndarray, axes: Sequence[Axis]) -> Factor:
        """From values whose axes, on distinct dimensions, are in any order."""
        order = sorted(range(len(axes)), key=lambda i: axes[i].rank)
        kept = tuple(axes[i] for i in order if axes[i].size > 1)
        values = np.asarray(values, dtype=float).reshape(shape(tuple(axes))).transpose(order)
        return Factor(np.ascontiguousarray(values).reshape(shape(kept)), kept)

    def broadcast(self, axes: Axes) -> np.ndarray:
        """The values, repeated within groups so as to broadcast against an array on finer axes."""
        if axes == self.axes:
            return self.values
        values = self.values
        for position, own in enumerate(self.axes):
            fine = on(axes, own.dim)
            assert fine is not None
            if fine is not own:
                values = values.take(grouping(fine, own), axis=position)
        dims = {axis.dim for axis in self.axes}
        return values.reshape([axis.size if axis.dim in dims else 1 for axis in axes])

    def expand(self, axes: Axes) -> np.ndarray:
        """The values at every cell of finer axes, read-only."""
        return np.broadcast_to(self.broadcast(axes), shape(axes))

    def __mul__(self, other: Factor) -> Factor:
        axes = join(self.axes, other.axes)
        return Factor(np.asarray(self.broadcast(axes) * other.broadcast(axes)), axes)

    def __add__(self, other: Factor) -> Factor:
        axes = join(self.axes, other.axes)
        return Factor(np.asarray(self.broadcast(axes) + other.broadcast(axes)), axes)

    def at(self, dim: str, level: int) -> Factor:
        """The slice at one level of a dimension."""
        axis = on(self.axes, dim)
        if axis is None:
            return self
        values = self.values.take(axis.codes[level], axis=self.axes.index(axis))
        return Factor(np.asarray(values), tuple(other for other in self.axes if other is not axis))

    def sum_to(self, axes: Axes) -> Factor:
        """The margin on coarser axes."""
        if axes == self.axes:
            return self
        values = self.values
        for before, length, after, codes in _sum_plan(self.axes, axes):
            values = _sum_middle(values.reshape(before, length, after), codes)
        return Factor(values.reshape(shape(axes)), axes)


@lru_cache(maxsize=16384)
def _sum_plan(fine: Axes, coarse: Axes) -> list[tuple[int, int, int, np.ndarray | None]]:
    """Sum whole runs of dimensions first, outermost first, and group levels last, when the array is smallest."""
    lengths = list(shape(fine))
    targets = [on(coarse, axis.dim) for axis in fine]
    steps: list[tuple[int, int, int, np.ndarray | None]] = []
    for dropped, run in itertools.groupby(range(len(fine)), key=lambda i: targets[i] is None):
        if dropped:
            places = list(run)
            start, stop = places[0], places[-1] + 1
            steps.append((math.prod(lengths[:start]), math.prod(lengths[start:stop]), math.prod(lengths[stop:]), None))
            lengths[start:stop] = [1] * len(places)
    for i, (axis, target) in enumerate(zip(fine, targets, strict=True)):
        if target is not None and target is not axis:
            steps.append((math.prod(lengths[:i]), lengths[i], math.prod(lengths[i + 1 :]), grouping(axis, target)))
            lengths[i] = target.size
    return steps


def _sum_middle(values: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """Sum the middle of three axes, whole or by group, as a matrix product wherever that is the faster."""
    before, length, after = values.shape
    groups = 1 if codes is None else int(codes.max()) + 1
    if codes is None:
        summing = np.ones((1, length))
    elif groups <= 64:
        summing = np.equal.outer(np.arange(groups), codes).astype(float)
    else:
        order = np.argsort(codes, kind="stable")
        if (np.diff(codes) < 0).any():
            values = values.take(order, axis=1)
        return np.add.reduceat(values, np.searchsorted(codes[order], np.arange(groups)), axis=1)
    if after == 1:
        return values.reshape(before, length) @ summing.T
    if after * groups <= 16 and before > 256:
        return values.reshape(before, -1) @ np.kron(summing.T, np.eye(after))
    return summing @ values


@lru_cache(maxsize=65536)
def reduced(axes: Axes, needed: Axes) -> Axes:
    """What is left of `axes` after every sum that `needed` allows."""
    left = []
    for axis in axes:
        wanted = on(needed, axis.dim)
        if wanted is not None:
            left.append(wanted if refines((axis,), (wanted,)) else axis)
    return tuple(left)


def contract(one: Factor, other: Factor, needed: Axes) -> Factor:
    """The product of two factors, summed as far as `needed` allows, without forming the product if it is large."""
    one = one.sum_to(reduced(one.axes, join(needed, other.axes)))
    other = other.sum_to(reduced(other.axes, join(needed, one.axes)))
    axes = join(one.axes, other.axes)
    target = reduced(axes, needed)
    if size(axes) < _THREADED:
        return (one * other).sum_to(target)
    big, small = (one, other) if one.values.size >= other.values.size else (other, one)
    if len(big.axes) < len(axes) and len(target) < len(axes):
        return _matrix_product(big, small, axes, target).sum_to(target)
    return _contract_slabs(big, small, axes, target).sum_to(target)


def _refined(factor: Factor, axes: Axes) -> Factor:
    """The factor on the same dimensions, at the resolution of `axes`."""
    own = tuple(axis for axis in axes if on(factor.axes, axis.dim))
    return Factor(factor.broadcast(own), own)


def _matrix_product(big: Factor, small: Factor, axes: Axes, target: Axes) -> Factor:
    """Each factor has dimensions that the other lacks, so this is a stack of matrix products."""
    big, small = _refined(big, axes), _refined(small, axes)
    kept = tuple(axis for axis in axes if on(target, axis.dim))
    letters = [[axes.index(axis) for axis in group] for group in (big.axes, small.axes, kept)]
    values = np.einsum(big.values, letters[0], small.values, letters[1], letters[2], optimize=True)
    return Factor(np.asarray(values, order="C"), kept)


def runs(fine: Axis, coarse: Axis | None) -> list[slice] | None:
    """The stretches of `fine` within one group of `coarse`, if they are few and long enough to loop over."""
    if coarse is None or coarse is fine:
        return None
    edges = [0, *(np.flatnonzero(np.diff(grouping(fine, coarse))) + 1).tolist(), fine.size]
    if len(edges) - 1 > min(fine.size // 2, _MOST_SLABS):
        return None
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _contract_slabs(big: Factor, small: Factor, axes: Axes, target: Axes) -> Factor:
    """One pass over the big factor, on threads.

    Where the result or the small factor has bands, a slab is one band, so neither is expanded to single levels.
    """
    big = _refined(big, axes)
    cuts: dict[Axis, list[slice]] = {}
    small_axes, out_axes = [], []
    for axis in axes:
        own, wanted = on(small.axes, axis.dim), on(target, axis.dim)
        bands = join(*[(coarse,) for coarse in (own, wanted) if coarse is not None and coarse is not axis])
        stretches = runs(axis, bands[0]) if bands else None
        if stretches and len(stretches) * math.prod(map(len, cuts.values())) <= min(_MOST_SLABS, size(axes) // _LEAST_SLAB):
            cuts[axis] = stretches
        if own is not None:
            small_axes.append(own if axis in cuts else axis)
        if wanted is not None:
            out_axes.append(wanted if axis in cuts else axis)
    if not cuts:
        splittable = [axis for axis in axes if axis in out_axes and axis.size >= 4] or list(axes)
        cuts[splittable[0]] = threads.pieces(splittable[0].size, -(-splittable[0].size // threads.count()))
    small = Factor(small.broadcast(tuple(small_axes)), tuple(small_axes))
    out = np.zeros(shape(tuple(out_axes)))

    def view(values: np.ndarray, own_axes: Sequence[Axis], slab: dict[Axis, slice]) -> tuple[np.ndarray, list[int]]:
        index: list[slice | int] = []
        letters = []
        for own in own_axes:
            fine = on(axes, own.dim)
            assert fine is not None
            if own is fine:
                index.append(slab.get(fine, slice(None)))
                letters.append(axes.index(fine))
            else:
                index.append(int(own.codes[fine.first[slab[fine].start]]))
        return values[(*index, ...)], letters

    slabs = [dict(zip(cuts, cut, strict=True)) for cut in itertools.product(*cuts.values())]
    apart = len({view(out, out_axes, slab)[0].ctypes.data for slab in slabs}) == len(slabs)

    def run(slab: dict[Axis, slice]) -> np.ndarray:
        place, letters = view(out, out_axes, slab)
        operands = (*view(big.values, big.axes, slab), *view(small.values, small.axes, slab))
        return np.einsum(*operands, letters, out=place if apart else None)

    for slab, result in zip(slabs, threads.each(run, slabs), strict=True):
        if not apart:
            view(out, out_axes, slab)[0][...] += result
    return Factor(out, tuple(out_axes))
