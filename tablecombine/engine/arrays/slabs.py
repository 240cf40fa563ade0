"""A factor that is read one slab at a time.

Every margin is linear in the factor, so it is the sum of the slabs' margins. A slab has some levels of one dimension,
and is a small template of its own: the other factors are restricted to those levels, the in-memory `Product` does the
work, and its results are added into place. Slabs may share levels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.arrays.axes import Axes, Axis, join, on, ordered, partition, refines, shape, size
from tablecombine.engine.arrays.factor import Factor, reduced
from tablecombine.engine.arrays.product import Margins, Product
from tablecombine.prefetch import read_ahead

_KEPT_CELLS = 4_000_000  # of the factor's own margins, which are kept so that layout and raking need few passes
_READ_AHEAD = 3


class Window:
    """Some levels of one dimension, in increasing order."""

    def __init__(self, dim: str, levels: np.ndarray) -> None:
        self.dim, self.levels = dim, levels
        self._axis = lru_cache(maxsize=256)(self._restricted)

    def __reduce__(self) -> tuple[type[Window], tuple[str, np.ndarray]]:
        return Window, (self.dim, self.levels)

    def _restricted(self, axis: Axis) -> tuple[Axis, slice | np.ndarray]:
        """The axis on these levels, and the group of the whole axis that each of its groups is."""
        codes = axis.codes[self.levels]
        inner = partition(self.dim, codes)
        groups = codes[inner.first]
        return inner, slice(int(groups[0]), int(groups[-1]) + 1) if (np.diff(groups) == 1).all() else groups

    def _seen(self, axes: Axes) -> tuple[list[Axis], tuple[slice | np.ndarray, ...]]:
        """The restricted axes, still in the order of the whole ones, and the index of their cells."""
        pairs = [self._axis(axis) if axis.dim == self.dim else (axis, slice(None)) for axis in axes]
        return [inner for inner, _ in pairs], tuple(index for _, index in pairs)

    def axes(self, axes: Axes) -> Axes:
        return ordered(self._seen(axes)[0])

    def restrict(self, factor: Factor) -> Factor:
        if on(factor.axes, self.dim) is None:
            return factor
        inner, index = self._seen(factor.axes)
        return Factor.of(factor.values[index], inner)

    def add(self, total: Factor, values: np.ndarray) -> None:
        """Add a margin on the restricted axes to the whole margin."""
        inner, index = self._seen(total.axes)
        order = sorted(range(len(inner)), key=lambda i: inner[i].rank)
        values = values.reshape([inner[i].size for i in order]).transpose([order.index(i) for i in range(len(order))])
        total.values[index] += values


@dataclass(frozen=True, eq=False)
class Question:
    """The margins asked of a factor times `factors`, and times the sum of the `weights` if there are any."""

    factors: Sequence[Factor]
    requests: Sequence[Axes]
    weights: Sequence[Factor] | None = None

    def within(self, window: Window) -> Question:
        weights = None if self.weights is None else [window.restrict(weight) for weight in self.weights]
        return Question([*map(window.restrict, self.factors)], [*map(window.axes, self.requests)], weights)

    def zeros(self) -> list[Factor]:
        cells = sum(map(size, self.requests))
        memory.require(
            float(cells),
            f"a set of margins with {cells:,} cells",
            "Use coarser bands in the largest table, or drop terms with many levels that it is not classified by.",
        )
        return [Factor(np.zeros(shape(axes)), axes) for axes in self.requests]


@dataclass(frozen=True, eq=False)
class Slab:
    """`read` gives the factor on the window's axes. It can be pickled, and may run on any thread."""

    window: Window
    read: Callable[[], Factor]


def held(factor: Factor) -> Callable[[], Factor]:
    """The `read` of a slab that is in memory."""
    return partial(Factor, factor.values, factor.axes)


def add_slabs(slabs: Sequence[Slab], question: Question, ahead: bool = False) -> list[Factor]:
    """One pass. With `ahead`, other threads read the next few slabs meanwhile."""
    totals = question.zeros()
    readers = min(threads.count(), _READ_AHEAD) if ahead else 0
    for slab, factor in zip(slabs, read_ahead(lambda slab: slab.read(), slabs, readers), strict=True):
        own = question.within(slab.window)
        for total, part in zip(totals, Product([factor, *own.factors]).margins(own.requests, own.weights), strict=True):
            slab.window.add(total, part.values)
    return totals


class Slabbed:
    """A `Stored` factor: the sum of its slabs. `passes` counts how often they have all been read."""

    def __init__(self, axes: Axes, slabs: Sequence[Slab]) -> None:
        self.axes, self.slabs, self.passes = axes, slabs, 0
        self._kept: list[Factor] = []

    def times(self, factors: Sequence[Factor]) -> Margins:
        return _SlabProduct(self, list(factors))

    def _pass(self, question: Question) -> list[Factor]:
        return add_slabs(self.slabs, question, ahead=True)

    def answer(self, question: Question) -> list[Factor]:
        """From a small margin of the factor, if nothing else tells its cells apart; otherwise from a pass."""
        others = join(*(factor.axes for factor in (*question.factors, *(question.weights or ()))))
        needed = [reduced(self.axes, join(others, axes)) for axes in question.requests]
        if max(map(size, needed)) > min(_KEPT_CELLS, size(self.axes) // 4):
            self.passes += 1
            return self._pass(question)
        if lacking := finest([axes for axes in needed if _finer(self._kept, axes) is None]):
            self.passes += 1
            self._kept += self._pass(Question([], lacking))
        results = []
        for axes, request in zip(needed, question.requests, strict=True):
            own = _finer(self._kept, axes)
            assert own is not None
            results += Product([own, *question.factors]).margins([request], question.weights)
        while sum(factor.values.size for factor in self._kept) > 4 * _KEPT_CELLS:
            self._kept.pop(0)
        return results


class _SlabProduct:
    """Only the finest margins take a pass. The rest are summed from them, and plain ones are remembered."""

    def __init__(self, stored: Slabbed, factors: list[Factor]) -> None:
        self._stored, self._factors = stored, factors
        self._known: list[Factor] = []

    def margins(self, requests: Sequence[Axes], weights: Sequence[Factor] | None = None) -> list[Factor]:
        found = self._known
        if weights is not None:
            everything = join(*requests, *(weight.axes for weight in weights))
            if (known := _finer(self._known, everything)) is not None:
                return Product([known]).margins(requests, weights)
            found = []
        if lacking := finest([axes for axes in requests if _finer(found, axes) is None]):
            found += self._stored.answer(Question(self._factors, lacking, weights))
        results: dict[Axes, Factor] = {}
        for axes in sorted(requests, key=size, reverse=True):
            source = _finer([*found, *results.values()], axes)
            assert source is not None
            results[axes] = source.sum_to(axes)
        return [results[axes] for axes in requests]


def finest(requests: Sequence[Axes]) -> list[Axes]:
    """Those that no other refines, once each."""
    kept: list[Axes] = []
    for axes in sorted(requests, key=size, reverse=True):
        if not any(refines(other, axes) for other in kept):
            kept.append(axes)
    return kept


def _finer(known: Sequence[Factor], axes: Axes) -> Factor | None:
    return min((factor for factor in known if refines(factor.axes, axes)), key=lambda f: f.values.size, default=None)


def in_slabs(factor: Factor, count: int) -> Slabbed:
    """A factor in memory, cut along its longest axis into at most this many slabs. Each is copied when it is read."""
    axis = max(factor.axes, key=lambda axis: axis.size)
    spans = threads.pieces(axis.size, -(-axis.size // count))
    windows = [Window(axis.dim, np.flatnonzero((axis.codes >= s.start) & (axis.codes < s.stop))) for s in spans]
    return Slabbed(factor.axes, [Slab(window, partial(window.restrict, factor)) for window in windows])
