"""Named axes. An axis is a partition of one dimension's levels: single ages, five-year bands, states.

Axes are interned, so equal partitions are the same object. A tuple of axes is always in one order, shortest
dimension first, so that arrays broadcast without transposing and the innermost loop is the longest.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

_interned: WeakValueDictionary[tuple[str, bytes], Axis] = WeakValueDictionary()
_interning = threading.Lock()


class Axis:
    """`codes[level]` is the level's group. Groups are numbered by first appearance; `first[group]` is that level."""

    __slots__ = ("__weakref__", "codes", "dim", "first", "rank", "size")

    def __init__(self, dim: str, codes: np.ndarray, first: np.ndarray) -> None:
        self.dim, self.codes, self.first = dim, codes, first
        self.size = len(first)
        self.rank = (len(codes), dim)

    def __reduce__(self) -> tuple[Any, ...]:
        return partition, (self.dim, self.codes)

    def __repr__(self) -> str:
        return f"{self.dim}:{self.size}"

    @property
    def full(self) -> bool:
        """Whether every level is its own group."""
        return self.size == len(self.codes)


Axes = tuple[Axis, ...]


def partition(dim: str, labels: np.ndarray) -> Axis:
    """The axis that groups the levels with equal labels."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    order = np.argsort(first)
    codes = np.argsort(order)[inverse].astype(np.intp)
    with _interning:
        return _interned.setdefault((dim, codes.tobytes()), Axis(dim, codes, first[order]))


def full_axis(dim: str, levels: int) -> Axis:
    """The axis that keeps every level apart."""
    return partition(dim, np.arange(levels))


@lru_cache(maxsize=4096)
def _join_two(one: Axis, other: Axis) -> Axis:
    return partition(one.dim, one.codes * other.size + other.codes)


def ordered(axes: Iterable[Axis]) -> Axes:
    """The common refinement of the axes on each dimension, in order, without those that have one group."""
    finest: dict[str, Axis] = {}
    for axis in axes:
        if axis.size > 1:
            known = finest.setdefault(axis.dim, axis)
            if known is not axis:
                finest[axis.dim] = _join_two(known, axis)
    return tuple(sorted(finest.values(), key=lambda axis: axis.rank))


@lru_cache(maxsize=65536)
def join(*several: Axes) -> Axes:
    """The coarsest axes that refine all those given."""
    return ordered(axis for axes in several for axis in axes)


@lru_cache(maxsize=65536)
def refines(fine: Axes, coarse: Axes) -> bool:
    """Whether each cell of `fine` lies in one cell of `coarse`."""
    return join(fine, coarse) == fine


@lru_cache(maxsize=65536)
def shape(axes: Axes) -> tuple[int, ...]:
    return tuple(axis.size for axis in axes)


@lru_cache(maxsize=65536)
def size(axes: Axes) -> int:
    return math.prod(shape(axes))


def on(axes: Axes, dim: str) -> Axis | None:
    """The axis on this dimension, if there is one."""
    for axis in axes:
        if axis.dim == dim:
            return axis
    return None


def grouping(fine: Axis, coarse: Axis) -> np.ndarray:
    """The group of `coarse` that holds each group of `fine`."""
    return coarse.codes[fine.first]


def cell_map(fine: Axes, coarse: Axes) -> np.ndarray:
    """The flat index in `coarse` of each cell of `fine`, which refines it."""
    index = np.zeros((), dtype=np.intp)
    for axis in fine:
        target = on(coarse, axis.dim)
        index = index[..., None] if target is None else index[..., None] * target.size + grouping(axis, target)
    return np.broadcast_to(index, shape(fine)).ravel()
