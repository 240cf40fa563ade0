"""The uncertainty of functions of schedules, from their slopes, in batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.inference.prediction import widened
from tablecombine.inference.providers import Predicted, Provider, Terms
from tablecombine.lifetables.schedules import Schedule

_SLOPES_AT_ONCE = 8_000_000  # for one call of the provider, which may cost a pass over the study
_PIECES = 20  # in which they are made, because they are dense at first

# A schedule, the group of it that each row (or each function) depends on, and rows × functions × ages of slopes.
Slopes = Sequence[tuple[Schedule, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Spread:
    """Arrays are rows × functions."""

    se: np.ndarray  # NaN for what rests only on values at their limits
    reach: np.ndarray | None  # 2 × rows × functions: how far those values may take each down and up

    @staticmethod
    def of(
        provider: Provider, multiplier: float, shape: tuple[int, int, int], slopes: Callable[[np.ndarray], Slopes]
    ) -> Spread:
        """`shape` is the rows, the functions of each and the slopes of each. `slopes` gives them for some rows."""
        count, each, size = shape
        at_once = max(1, _SLOPES_AT_ONCE // (each * size))
        errors, reaches = [], []
        for batch in threads.pieces(count, at_once):
            rows = np.arange(count)[batch]
            made = [_terms(slopes(rows[part])) for part in threads.pieces(len(rows), -(-at_once // _PIECES))]
            terms = [
                (same[0][0], sparse.vstack([matrix for _, matrix in same], format="csr"))
                for same in zip(*(own for own, _ in made), strict=True)
            ]
            fixed = np.concatenate([own for _, own in made])
            del made
            errors.append(np.where(fixed, np.nan, provider.errors(terms)))
            if (reach := provider.reach(terms, multiplier, errors[-1])) is not None:
                reaches.append(reach)
        se = np.concatenate(errors).reshape(count, each)
        return Spread(se, np.hstack(reaches).reshape(2, count, each) if reaches else None)

    def __getitem__(self, functions: slice | int) -> Spread:
        return Spread(self.se[:, functions], None if self.reach is None else self.reach[:, :, functions])

    def widen(
        self, value: np.ndarray, lower: np.ndarray, upper: np.ndarray, most: np.ndarray | float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Wald limits, moved out to allow for the values at their limits, but not beyond `most`."""
        if self.reach is None:
            return lower, upper
        return value - widened(value - lower, self.reach[0]), np.minimum(
            value + widened(upper - value, self.reach[1]), most
        )

    def shrink(self, value: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """The lower limit of survivors or years lived, which a higher rate lowers in proportion."""
        if self.reach is None:
            return lower
        with np.errstate(divide="ignore", invalid="ignore"):
            return value * np.exp(-widened(np.log(value / lower), self.reach[0] / value))


def _terms(slopes: Slopes) -> tuple[Terms, np.ndarray]:
    """The functions on the provider's margins, and whether each rests only on values at their limits."""
    shape = slopes[0][2].shape[:2]
    terms: list[tuple[Predicted, sparse.csr_array]] = []
    fixed = moving = np.zeros(shape[0] * shape[1], dtype=bool)
    for schedule, groups, own in slopes:
        groups = np.broadcast_to(groups.reshape(shape[0], -1), shape).ravel()
        own = own.reshape(len(groups), -1)
        terms += schedule.terms(own, groups)
        at_limit, used = schedule.at_limit[groups, : own.shape[1]], own != 0
        fixed, moving = fixed | (used & at_limit).any(axis=1), moving | (used & ~at_limit).any(axis=1)
    return terms, fixed & ~moving
