"""An array on named axes, with the table verbs: multiply, add, slice and sum to a margin."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import Axes, Axis, grouping, join, on, refines, shape

_TILE = 64_000  # cells
_THREADED = 500_000  # cells from which a sum is shared among threads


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
        values = np.asarray(values).reshape(shape(tuple(axes))).transpose(order)
        return Factor(contiguous(values).reshape(shape(kept)), kept)

    def broadcast(self, axes: Axes) -> np.ndarray:
        """The values, repeated within groups so as to broadcast against an array on finer axes."""
        if axes == self.axes:
            return self.values
        values, (refined, lengths) = self.values, _broadcast_plan(self.axes, axes)
        for position, fine in refined:
            values = values.take(grouping(fine, self.axes[position]), axis=position)
        return values.reshape(lengths)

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


def contiguous(view: np.ndarray) -> np.ndarray:
    """A transposed array as floats in C order. It is copied in tiles that stay in the cache."""
    if view.flags.c_contiguous:
        return np.asarray(view, dtype=float)
    out = np.empty(view.shape)
    pairs = [(view, out)]
    while pairs:
        old, new = pairs.pop()
        if old.size <= _TILE:
            new[...] = old
            continue
        reach = [min(a, b) * n * (n > 1) for a, b, n in zip(old.strides, new.strides, old.shape, strict=True)]
        axis = reach.index(max(reach)) if max(reach) > 0 else int(np.argmax(old.shape))
        for half in (slice(old.shape[axis] // 2, None), slice(old.shape[axis] // 2)):
            index = (*[slice(None)] * axis, half)
            pairs.append((old[index], new[index]))
    return out


@lru_cache(maxsize=65536)
def reduced(axes: Axes, needed: Axes) -> Axes:
    """What is left of `axes` after every sum that `needed` allows."""
    left = []
    for axis in axes:
        wanted = on(needed, axis.dim)
        if wanted is not None:
            left.append(wanted if refines((axis,), (wanted,)) else axis)
    return tuple(left)


@lru_cache(maxsize=16384)
def _broadcast_plan(coarse: Axes, fine: Axes) -> tuple[list[tuple[int, Axis]], list[int]]:
    """The positions that get a finer axis, each with it; and the shape that broadcasts."""
    by_dim = {axis.dim: axis for axis in fine}
    refined = [(i, by_dim[own.dim]) for i, own in enumerate(coarse) if by_dim[own.dim] is not own]
    return refined, [axis.size if on(coarse, axis.dim) else 1 for axis in fine]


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
    """Sum the middle of three axes, whole or by group."""
    before, _, after = values.shape
    out = np.empty((before, 1 if codes is None else int(codes.max()) + 1, after))
    if values.size < _THREADED:
        _sum_into(out, values, codes)
        return out
    count = threads.count()
    if before % count == 0 or before >= 4 * count or after < 64:
        slabs = [(part, slice(None), slice(None)) for part in threads.pieces(before, -(-before // count))]
    else:
        slabs = [(slice(None), slice(None), part) for part in threads.pieces(after, -(-after // count))]
    threads.each(lambda slab: _sum_into(out[slab], values[slab], codes), slabs)
    return out


def _sum_into(out: np.ndarray, values: np.ndarray, codes: np.ndarray | None) -> None:
    """As a matrix product, unless there are many groups."""
    (before, length, after), groups = values.shape, out.shape[1]
    in_order = codes is not None and not (codes[1:] < codes[:-1]).any()
    if codes is not None and (groups > 64 or (groups > 8 and in_order and after == 1 and length > 8 * groups)):
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(groups))
        np.add.reduceat(values if in_order else values.take(order, axis=1), starts, axis=1, out=out)
        return
    summing = np.ones((1, length)) if codes is None else np.equal.outer(np.arange(groups), codes).astype(float)
    if after == 1:
        np.matmul(values[:, :, 0], summing.T, out=out[:, :, 0])
    elif after * groups <= 16 and before > 256:
        out[...] = (values.reshape(before, -1) @ np.kron(summing.T, np.eye(after))).reshape(out.shape)
    else:
        np.matmul(summing, values, out=out)
