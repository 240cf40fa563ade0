"""Products of two panels: one small dense product for each pair of keys that some row has."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.linalg.base import span
from tablecombine.engine.linalg.jacobian_blocks import Panel, by_key

Piece = tuple[np.ndarray, np.ndarray, Any]  # ascending rows and columns, and a dense or sparse block

WIDE = 200  # the width from which a panel's products are expanded key by key
_CHUNK = 8_000_000


def panel_product(left: Panel, right: Panel, weights: np.ndarray, symmetric: bool) -> list[Piece]:
    """left' · diag(weights) · right; or, unless it is `symmetric`, possibly its transpose."""
    if left.expansion.width > right.expansion.width:
        left, right = right, left
    first, second = left.expansion, right.expansion
    if not (len(first.columns) and len(second.columns) and len(weights)):
        return []
    if second.keys == 1 and second.width >= WIDE and len(first.columns) <= 2 * first.width and first.width > 2:
        own = (left.by_cell() @ first.compact).toarray() * weights[:, None]  # so that the wide one is read as it lies
        return [(first.columns, second.columns, second.after(own.T @ right.values))]
    pairs, pair = _distinct(left.key * second.keys + right.key, first.keys * second.keys)
    if first.width >= WIDE or (first.width > 2 and second.width >= 5 * WIDE):
        return [_wide_product(left, None if symmetric else right, rows, weights[rows]) for _, rows in by_key(pair)]
    blocks = np.empty((len(pairs), first.width, second.width))
    if first.width > 2 and len(pairs) * 2_000 < len(pair) * first.width * second.width:
        for i, rows in by_key(pair):
            _weighted_product(left.values[rows], None if symmetric else right.values[rows], weights[rows], blocks[i])
    else:
        starts, values = np.arange(len(pair) + 1), np.ascontiguousarray(right.values)
        for k in range(first.width):
            summing = sparse.csc_array((left.values[:, k] * weights, pair, starts), shape=(len(pairs), len(pair)))
            blocks[:, k] = summing @ values
    down, across = np.divmod(pairs, second.keys)
    full_shape = (first.keys * first.width, second.keys * second.width)
    if first.keys * second.keys <= 4 * len(pairs) or full_shape[0] * full_shape[1] <= 50_000:
        if second.keys == 1 and len(pairs) == first.keys:
            middle = blocks
        else:
            middle = np.zeros((first.keys, first.width, second.keys, second.width))
            middle[down, :, across, :] = blocks
        product = second.after(first.before(middle.reshape(full_shape)))
    else:
        starts = np.searchsorted(down, np.arange(first.keys + 1))
        by_cell = sparse.bsr_array((blocks, across, starts), shape=full_shape).tocsr()
        product = first.transposed @ by_cell @ second.compact
    return [(first.columns, second.columns, product)]


def _wide_product(left: Panel, right: Panel | None, rows: np.ndarray | slice, weights: np.ndarray) -> Piece:
    """For rows that share both keys. With no `right`, the square of `left`."""

    def expanded(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        part = panel.expansion.part(int(panel.key[rows][0]))
        return part.columns, part.apply(panel.values[rows])

    down, first = expanded(left)
    across, second = (down, None) if right is None else expanded(right)
    return down, across, _weighted_product(first, second, weights)


def _weighted_product(
    left: np.ndarray, right: np.ndarray | None, weights: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """left' · diag(weights) · right. With no `right` it is a square, which takes half the work from a root."""
    if right is None and (weights >= 0).all():
        rooted = left * np.sqrt(weights)[:, None]
        return np.matmul(rooted.T, rooted, out=out)
    return np.matmul((left * weights[:, None]).T, left if right is None else right, out=out)


def rooted_rows(panel: Panel, weights: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """A one-key panel on its own columns, in chunks times √|weights|, each with the sign of its weights."""
    part = panel.expansion.part(0)
    most = max(256, _CHUNK // len(part.columns))
    buffer = np.empty((min(most, len(weights)), len(part.columns)))
    for sign in (1.0, -1.0):
        rows = np.flatnonzero(sign * weights > 0)
        for chunk in (rows[piece] for piece in threads.pieces(len(rows), most) if len(rows)):

            def fill(piece: slice, chunk: np.ndarray = chunk) -> None:
                chosen = span(chunk[piece])
                part.apply(panel.values[chosen], np.sqrt(np.abs(weights[chosen, None])), buffer[piece])

            threads.each(fill, threads.pieces(len(chunk), max(1, 100_000 // len(part.columns))))
            yield buffer[: len(chunk)], sign


def _distinct(codes: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    if limit > 8 * len(codes) + 1_000:
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes, minlength=limit) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]
