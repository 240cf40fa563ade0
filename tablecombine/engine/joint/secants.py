"""L-BFGS: what the last few steps showed of the curvature corrects an old factor's step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_KEPT = 6


class Secants:
    """A step may be longer than the gradient. The rest of it is only carried along."""

    def __init__(self) -> None:
        self._pairs: list[tuple[np.ndarray, np.ndarray, float]] = []

    def add(self, moved: np.ndarray, change: np.ndarray, least: float = 0.0) -> None:
        """A step, and the gradient that it undid. It is kept if their product is above `least`."""
        if (product := float(moved[: len(change)] @ change)) > least:
            self._pairs = [*self._pairs[1 - _KEPT :], (moved, change, product)]

    def step(self, gradient: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        length, left, parts = len(gradient), gradient.copy(), []
        for moved, change, product in reversed(self._pairs):
            parts.append(moved[:length] @ left / product)
            left -= parts[-1] * change
        step = solve(left)
        for (moved, change, product), part in zip(self._pairs, reversed(parts), strict=True):
            step += (part - change @ step[:length] / product) * moved
        return step
