"""Products of factors, with or without a sum, in one pass over the largest and on all cores."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import mul
from typing import Any

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import Axes, Axis, grouping, join, on, shape, size
from tablecombine.engine.arrays.factor import Factor, reduced

_THREADED = 200_000  # cells from which the work is cut into slabs
_MOST_SLABS = 256
_LEAST_SLAB = 20_000
_LEAST_VECTOR = 32  # the shortest innermost run for which a BLAS call pays

Operand = tuple[np.ndarray, list[int]]  # an array, and a letter for each of its axes


def multiply(factors: Sequence[Factor]) -> Factor:
    """The product. Small factors are merged first, and the rest meet slab by slab, while each is in the cache."""
    axes = join(*(factor.axes for factor in factors))
    parts = sorted(factors, key=lambda factor: factor.values.size)
    if size(axes) >= _THREADED and parts[-1].axes == axes:  # at the flat point this saves a copy of the population
        parts = [part for part in parts[:-1] if part.values.flat[0] != 1 or (part.values != 1).any()] + parts[-1:]
    if size(axes) < _THREADED or len(parts) == 1:
        return reduce(mul, parts)
    while len(parts) > 2:
        one, other = min(itertools.combinations(parts, 2), key=lambda pair: size(join(pair[0].axes, pair[1].axes)))
        if size(join(one.axes, other.axes)) > size(axes) // 32:
            break
        parts = [part for part in parts if part is not one and part is not other] + [one * other]
    out = np.empty(shape(axes))
    first, second, *rest = (part.expand(axes) for part in parts)
    depth = next(i for i in range(len(axes) + 1) if size(axes[i + 1 :]) <= _THREADED)
    cuts = threads.pieces(axes[depth].size, _THREADED // size(axes[depth + 1 :]))

    def fill(slab: tuple[Any, ...]) -> None:
        np.multiply(first[slab], second[slab], out=out[slab])
        for part in rest:
            out[slab] *= part[slab]

    threads.each(fill, list(itertools.product(*map(range, shape(axes[:depth])), cuts)))
    return Factor(out, axes)


def contract(one: Factor, other: Factor, needed: Axes) -> Factor:
    """The product of two factors, summed as far as `needed` allows, without forming the product if it is large."""
    one = one.sum_to(reduced(one.axes, join(needed, other.axes)))
    other = other.sum_to(reduced(other.axes, join(needed, one.axes)))
    axes = join(one.axes, other.axes)
    target = reduced(axes, needed)
    if size(axes) < _THREADED or target == axes:
        return multiply([one, other]).sum_to(target)
    big, small = (one, other) if one.values.size >= other.values.size else (other, one)
    if len(big.axes) < len(axes):
        return _matrix_product(big, small, axes, target).sum_to(target)
    return _contract_slabs(_refined(big, axes), small, target).sum_to(target)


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


@lru_cache(maxsize=4096)
def runs(fine: Axis, coarse: Axis) -> list[slice] | None:
    """The stretches of `fine` within one group of `coarse`, if they are few and long enough to loop over."""
    edges = [0, *(np.flatnonzero(np.diff(grouping(fine, coarse))) + 1).tolist(), fine.size]
    if len(edges) - 1 > min(fine.size // 2, _MOST_SLABS):
        return None
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


@lru_cache(maxsize=4096)
def _regular(fine: Axis, coarse: Axis) -> bool:
    """Whether the groups are consecutive and equal, so that a reshape gives them an axis."""
    width, extra = divmod(fine.size, coarse.size)
    return not extra and np.array_equal(grouping(fine, coarse), np.arange(fine.size) // width)


def _contract_slabs(big: Factor, small: Factor, target: Axes) -> Factor:
    """The big factor is on the finest axes. Where the result or the small factor has bands, equal bands become an
    axis and unequal ones become slabs, so that neither is expanded to single levels."""
    folded: dict[Axis, Axis] = {}
    cuts: dict[int, list[slice]] = {}
    small_axes, out_axes = [], []
    for position, axis in enumerate(big.axes):
        own, wanted = on(small.axes, axis.dim), on(target, axis.dim)
        coarse = [other for other in (own, wanted) if other is not None and other is not axis]
        if coarse and coarse[0] is coarse[-1] and _regular(axis, coarse[0]):
            folded[axis] = coarse[0]
        elif coarse and (stretches := runs(axis, _finest(coarse))):
            slabs = len(stretches) * math.prod(map(len, cuts.values()))
            inner = size(big.axes[position:]) // len(stretches)
            if slabs <= min(_MOST_SLABS, big.values.size // _LEAST_SLAB) and (inner >= _LEAST_VECTOR or own is axis):
                cuts[2 * position] = stretches
        banded = axis in folded or 2 * position in cuts
        small_axes += [] if own is None else [own if banded else axis]
        out_axes += [] if wanted is None else [wanted if banded else axis]
    out = np.zeros(shape(tuple(out_axes)))
    by_band: dict[tuple[int, int], np.ndarray] = {}

    def lettered(number: int, values: np.ndarray, axes: Sequence[Axis]) -> Operand:
        lengths: dict[int, int] = {}
        for axis in axes:
            position, fine = next((i, fine) for i, fine in enumerate(big.axes) if fine.dim == axis.dim)
            lengths[2 * position] = folded.get(fine, axis).size
            if axis is fine and fine in folded:
                lengths[2 * position + 1] = fine.size // folded[fine].size
            elif axis is not fine and fine not in folded:
                by_band[number, 2 * position] = grouping(fine, axis)
        return values.reshape(list(lengths.values())), list(lengths)

    arrays = ((big.values, big.axes), (small.broadcast(tuple(small_axes)), small_axes), (out, out_axes))
    operands = [lettered(number, *array) for number, array in enumerate(arrays)]
    if not cuts:
        cuts = _even_cut(operands[0], operands[2][1])

    def view(number: int, slab: dict[int, slice]) -> Operand:
        values, letters = operands[number]
        index = [
            int(by_band[number, letter][slab[letter].start])
            if (number, letter) in by_band
            else slab.get(letter, slice(None))
            for letter in letters
        ]
        return values[(*index, ...)], [letter for letter in letters if (number, letter) not in by_band]

    all_slabs = [dict(zip(cuts, cut, strict=True)) for cut in itertools.product(*cuts.values())]
    apart = len({view(2, slab)[0].ctypes.data for slab in all_slabs}) == len(all_slabs)

    def run(slab: dict[int, slice]) -> np.ndarray:
        place, letters = view(2, slab)
        return _kernel(view(0, slab), view(1, slab), (place if apart else np.empty_like(place), letters))

    for slab, result in zip(all_slabs, threads.each(run, all_slabs), strict=True):
        if not apart:
            view(2, slab)[0][...] += result
    return Factor(out, tuple(out_axes))


def _finest(axes: Sequence[Axis]) -> Axis:
    """The common refinement of axes on one dimension."""
    return join(*((axis,) for axis in axes))[0]


def _even_cut(big: Operand, kept: list[int]) -> dict[int, list[slice]]:
    """One slab a thread: along the outermost kept axis that divides well, or else along the outermost."""
    count, lengths = threads.count(), dict(zip(big[1], big[0].shape, strict=True))
    even = [letter for letter, length in lengths.items() if length % count == 0 or length >= 4 * count]
    letter = next((letter for letter in even if letter in kept), (even or big[1])[0])
    return {letter: threads.pieces(lengths[letter], -(-lengths[letter] // count))}


def _kernel(big: Operand, small: Operand, out: Operand) -> np.ndarray:
    """Fill `out`: by a stack of matrix-vector products on the big array as it lies, or else by einsum."""
    (values, letters), (vector, vector_letters), (result, kept) = _merged(big, small, out)
    lengths = dict(zip(letters, values.shape, strict=True))
    inner = letters[-1] if letters else -1
    summed = [letter for letter in vector_letters if letter not in kept]
    free = [letter for letter in letters if letter not in vector_letters]
    partners = free if inner in summed else summed if inner in free else []
    if not partners or values.shape[-1] < _LEAST_VECTOR:
        np.einsum(values, letters, vector, vector_letters, kept, out=result)
        return out[0]
    partner = max(partners, key=lengths.__getitem__)
    order = [*(letter for letter in letters if letter not in (partner, inner)), partner, inner]
    matrix = values.transpose([letters.index(letter) for letter in order])
    vector = vector.transpose([vector_letters.index(letter) for letter in order if letter in vector_letters])
    vector = vector[tuple(slice(None) if letter in vector_letters else None for letter in order)]
    if inner in summed:
        np.einsum((matrix @ vector.swapaxes(-1, -2))[..., 0], order[:-1], kept, out=result)
    else:
        _sum_rows(vector.swapaxes(-1, -2), matrix, [*order[:-2], inner], (result, kept))
    return out[0]


def _sum_rows(rows: np.ndarray, matrices: np.ndarray, letters: list[int], out: Operand) -> None:
    """Fill `out` with the stack of row-matrix products, whose axes are `letters`, summed over those that it lacks.

    A large stack is made in pieces, each added while it is in the cache.
    """
    (result, kept), lengths = out, dict(zip(letters, (*matrices.shape[:-2], matrices.shape[-1]), strict=True))
    looped = [letter for letter in letters[:-1] if letter not in kept]
    piece = math.prod(length for letter, length in lengths.items() if letter not in looped)
    if not looped or letters[-1] not in kept or piece < _LEAST_SLAB:
        np.einsum((rows @ matrices)[..., 0, :], letters, kept, out=result)
        return
    for letter in (letter for letter in letters[:-1] if letter in kept):
        if piece // lengths[letter] < _LEAST_SLAB:
            break
        looped.insert(0, letter)
        piece //= lengths[letter]
    rows = np.broadcast_to(rows, (*matrices.shape[:-2], *rows.shape[-2:]))
    result[...] = 0.0
    for place in np.ndindex(*(lengths[letter] for letter in looped)):
        at = dict(zip(looped, place, strict=True))
        stack = tuple(at.get(letter, slice(None)) for letter in letters[:-1])
        result[tuple(at.get(letter, slice(None)) for letter in kept)] += (rows[stack] @ matrices[stack])[..., 0, :]


def _merged(*operands: Operand) -> list[Operand]:
    """Views in which neighbouring axes that every operand treats alike are one axis."""
    arrays, lettering = [array for array, _ in operands], [list(letters) for _, letters in operands]
    for outer, inner in reversed(list(itertools.pairwise(operands[0][1]))):
        if any((outer in letters) != (inner in letters) for letters in lettering):
            continue
        places = {i: letters.index(outer) for i, letters in enumerate(lettering) if outer in letters}
        if all(
            arrays[i].strides[at] == arrays[i].strides[at + 1] * arrays[i].shape[at + 1] for i, at in places.items()
        ):
            for i, at in places.items():
                arrays[i] = arrays[i].reshape(*arrays[i].shape[:at], -1, *arrays[i].shape[at + 2 :])
                lettering[i].remove(inner)
    return list(zip(arrays, lettering, strict=True))
