"""Directions in which a maximum is a fold, as when two hidden groups have one slope.

There the means do not move to first order, so the score has no variance, and only the residuals bend the likelihood.
The expected information is then a small share of the observed. Nearly all other directions have a share near one, so
a few products with the two matrices find the folds (a block Krylov space), whatever the solver.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tablecombine.engine.arrays import memory
from tablecombine.engine.linalg.base import ADVICE, Inverse

_FOLD = 0.1  # the expected information over the observed, below which a direction begins to count as a fold
_WIDTH, _DEPTH = 8, 16  # of the first space that is searched


def fold_scores(inverse: Inverse, expected_times: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """G, with a column for each fold, such that V G G' V is the part of the inverse V that lies across them."""
    free = np.flatnonzero(inverse.diagonal() > 0)
    scale = np.sqrt(inverse.diagonal()[free])[:, None]

    def as_scores(vectors: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(inverse.diagonal()), vectors.shape[1]))
        scores[free] = vectors / scale
        return scores

    width = _WIDTH
    while True:
        memory.require(6.0 * len(free) * min(width * _DEPTH, len(free)), f"a search for {width:,} folds", ADVICE)
        whole = width * _DEPTH >= len(free)
        basis = np.eye(len(free)) if whole else np.random.default_rng(0).standard_normal((len(free), width))
        for _ in range(0 if whole else _DEPTH - 1):
            images = expected_times(inverse.times(as_scores(basis[:, -width:])))[free] * scale
            basis = np.linalg.qr(np.hstack([basis, images]))[0]
        scores = as_scores(basis)
        moves = inverse.times(scores)
        values, vectors = np.linalg.eigh(scores.T @ moves)
        sound = values > 1e-14 * values.max(initial=0.0)
        unit = vectors[:, sound] / np.sqrt(values[sound])
        shares, turn = np.linalg.eigh((moves @ unit).T @ expected_times(moves @ unit))
        folds = shares < _FOLD
        if whole or folds.sum() < width:  # a space shows no more equal shares than it is wide
            return scores @ unit @ turn[:, folds] * np.sqrt(1 - np.maximum(shares[folds], 0) / _FOLD)
        width *= 4
