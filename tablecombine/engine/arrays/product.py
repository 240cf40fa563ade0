"""Margins of a product of factors, without forming the product.

The cell values m = w · Π exp(η_t) are a product of one large array, at most, and several small ones. A margin comes
by variable elimination: multiply the small factors that touch a dimension, contract them with the largest, and
repeat. Three things are shared. Margins whose union is still small are taken together. A margin is summed from a
finer one if that is known. And weights on the same coarse grid are added before they meet the large array.

A sum never counts a group's members: on every dimension the finest factor carries that measure, so some factor must
refine all the others and every request.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import add
from typing import Protocol, runtime_checkable

import numpy as np

from tablecombine.engine.arrays.axes import Axes, join, on, refines, size
from tablecombine.engine.arrays.contraction import contract, multiply, runs
from tablecombine.engine.arrays.factor import Factor, reduced

SMALL = 20_000  # cells below which an array costs less than deciding how to avoid it


class Margins(Protocol):
    """A table of cell values, seen only through its margins."""

    def margins(self, requests: Sequence[Axes], weights: Sequence[Factor] | None = None) -> list[Factor]:
        """Each margin asked for, of the cell values times the sum of the weights, if there are any."""


@runtime_checkable
class Stored(Protocol):
    """A factor that is held elsewhere, in slabs."""

    @property
    def axes(self) -> Axes: ...

    def times(self, factors: Sequence[Factor]) -> Margins:
        """Its product with factors that are in memory."""


Weights = tuple[Factor | Stored, ...]


def product(factors: Sequence[Factor | Stored]) -> Margins:
    """The product of factors, of which at most one is stored elsewhere."""
    local = [factor for factor in factors if isinstance(factor, Factor)]
    stored = [factor for factor in factors if not isinstance(factor, Factor)]
    return stored[0].times(local) if stored else Product(local)


def margin(factors: Sequence[Factor | Stored], axes: Axes) -> Factor:
    """One margin of a product."""
    return product(factors).margins([axes])[0]


class Product:
    """A product of factors in memory, which remembers the margins that it has given."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = list(factors) or [Factor(np.ones(()))]
        self._known: dict[Axes, Factor] = {}
        layout = tuple(factor.axes for factor in self.factors)
        peak, largest = peak_size(layout, ()), max(map(size, layout))
        self._together = max(SMALL, peak if peak > 4 * largest else peak // 8)

    def margins(self, requests: Sequence[Axes], weights: Sequence[Factor] | None = None) -> list[Factor]:
        if weights is None:
            return self._plain(requests)
        parts = []
        for axes, members in gather([weight.axes for weight in weights], self._together):
            total = reduce(add, sorted((weights[i] for i in members), key=lambda weight: weight.values.size))
            parts.append(self._weighted(requests, total, axes))
        return [reduce(add, column) for column in zip(*parts, strict=True)]

    def _finer(self, axes: Axes) -> Factor | None:
        if axes in self._known:
            return self._known[axes]
        finer = [known for known in self._known if refines(known, axes)]
        return self._known[min(finer, key=size)] if finer else None

    def _plain(self, requests: Sequence[Axes]) -> list[Factor]:
        unknown = [axes for axes in requests if self._finer(axes) is None]
        for axes, _ in gather(unknown, self._together):
            self._known[axes] = eliminate(self.factors, axes)
        for axes in sorted(requests, key=size, reverse=True):
            self._known[axes] = self._summed(axes)
        return [self._known[axes] for axes in requests]

    def _summed(self, axes: Axes) -> Factor:
        """From a known margin, keeping the first partial sum of a large one for the requests that follow."""
        source = self._finer(axes)
        assert source is not None
        while source.values.size > SMALL and len(source.axes) > len(axes) + 1:
            dropped = next(axis for axis in source.axes if on(axes, axis.dim) is None)
            source = source.sum_to(tuple(axis for axis in source.axes if axis is not dropped))
            if source.values.size <= 50 * SMALL:
                self._known[source.axes] = source
        return source.sum_to(axes)

    def _weighted(self, requests: Sequence[Axes], weight: Factor, weight_axes: Axes) -> list[Factor]:
        results: dict[int, Factor] = {}
        for axes, members in gather(requests, self._together):
            known = self._finer(join(axes, weight_axes))
            together = eliminate([*(self.factors if known is None else [known]), weight], axes)
            shared = Product([together])
            shared._known[axes] = together
            results.update(zip(members, shared._plain([requests[i] for i in members]), strict=True))
        return [results[i] for i in range(len(requests))]


def gather(requests: Sequence[Axes], limit: int) -> tuple[tuple[Axes, tuple[int, ...]], ...]:
    """Group requests whose union has at most `limit` cells, or no more than one of them. Gives (union, members)."""
    return _gather(tuple(requests), limit)


@lru_cache(maxsize=4096)
def _gather(requests: tuple[Axes, ...], limit: int) -> tuple[tuple[Axes, tuple[int, ...]], ...]:
    groups: dict[Axes, tuple[int, ...]] = {}
    for i in sorted(range(len(requests)), key=lambda i: -size(requests[i])):
        home = next((axes for axes in reversed(groups) if refines(axes, requests[i])), requests[i])
        groups[home] = (*groups.get(home, ()), i)
    while len(groups) > 1:
        smallest = sorted(groups, key=size)[:16]
        union = min((join(one, other) for one, other in itertools.combinations(smallest, 2)), key=_effort)
        if _effort(union) > limit:
            break
        groups[union] = tuple(i for axes in list(groups) if refines(union, axes) for i in groups.pop(axes))
    return tuple(groups.items())


def _effort(axes: Axes) -> int:
    """A margin's cells; but grouping the innermost axis saves little, since its sums are short."""
    return size(axes) if size(axes) <= SMALL else size(axes[:-1]) * len(axes[-1].codes)


def eliminate(factors: Sequence[Factor], keep: Axes) -> Factor:
    """One margin of a product, by variable elimination."""
    made = list(factors)
    for largest, others, needed in _plan(tuple(factor.axes for factor in factors), keep)[0]:
        small = [made[i] for i in others]
        spanned = join(*(factor.axes for factor in small))
        if not small or (len(small) > 1 and 2 * size(spanned) > size(join(spanned, made[largest].axes))):
            whole = multiply([made[largest], *small])
            made.append(whole.sum_to(reduced(whole.axes, needed)))
        else:
            made.append(contract(made[largest], multiply(small), needed))
    return made[-1]


def peak_size(layout: tuple[Axes, ...], keep: Axes) -> int:
    """The cells of the largest array that one margin of factors on these axes reads or makes."""
    return _plan(layout, keep)[1]


Step = tuple[int, tuple[int, ...], Axes]


@lru_cache(maxsize=16384)
def _plan(layout: tuple[Axes, ...], keep: Axes) -> tuple[list[Step], int]:
    """Greedy elimination order. A step multiplies `others`, contracts them with `largest`, and appends the result."""
    made = list(layout)
    live = sorted(range(len(made)), key=lambda i: size(made[i]))
    steps: list[Step] = []
    peak = max(map(size, made))
    while True:
        everything = join(*(made[i] for i in live))
        open_dims = {axis.dim for axis in everything if on(keep, axis.dim) is not axis}
        if not open_dims or size(everything) <= SMALL:
            steps.append((live[-1], tuple(live[:-1]), keep))
            return steps, max(peak, size(everything) if size(everything) > SMALL else 1)
        options = (_step(made, live, dim, open_dims, keep) for dim in sorted(open_dims))
        _, step, result, formed = min(options, key=lambda option: option[0])
        steps.append(step)
        made.append(result)
        peak = max(peak, formed)
        live = [i for i in live if i != step[0] and i not in step[1]] + [len(made) - 1]
        live.sort(key=lambda i: size(made[i]))


def _step(made: list[Axes], live: list[int], dim: str, open_dims: set[str], keep: Axes) -> tuple[int, Step, Axes, int]:
    """Eliminating one dimension: the cost, the step, its result's axes and the largest array that it forms."""
    *others, largest = (i for i in live if on(made[i], dim))
    small = join(*(made[i] for i in others))
    dims = {axis.dim for axis in join(made[largest], small)}
    for i in live:
        own = {axis.dim for axis in made[i]}
        wider = join(small, made[i])
        cheap = size(wider) <= max(size(small), size(made[largest]) // 16)
        if i != largest and i not in others and own <= dims and own & open_dims and cheap:
            others.append(i)
            small = wider
    needed = join(keep, *(made[i] for i in live if i != largest and i not in others))
    axes = join(made[largest], small)
    result = reduced(axes, needed)
    formed = size(result)
    for coarse in result:
        fine = on(axes, coarse.dim)
        assert fine is not None
        if others and coarse is not fine and runs(fine, coarse) is None:
            formed = formed // coarse.size * fine.size
    cost = size(axes) + 4 * (size(small) + formed)
    return cost, (largest, tuple(others), needed), result, max(size(small), formed)
