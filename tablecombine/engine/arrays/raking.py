"""Iterative proportional fitting of a product of factors to tables of totals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Weights, margin
from tablecombine.engine.arrays.row_cells import Rows


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and zero where the bottom is."""
    return np.divide(top, bottom, out=np.zeros(np.shape(bottom)), where=bottom > 0)


def rake(base: Weights, targets: Sequence[tuple[Rows, np.ndarray]], sweeps: int = 500) -> list[Factor]:
    """One factor a target, with which the product has the target's totals on its rows.

    Targets that disagree are met as nearly as they can be, the last one exactly.
    """
    if len(targets) == 1:
        ((rows, totals),) = targets
        return [rows.spread(ratio(totals, rows.total(margin(base, rows.axes))), elsewhere=1.0)]
    multipliers = [np.ones(len(rows)) for rows, _ in targets]
    factors: dict[int, Factor] = {}
    previous = None
    for _ in range(sweeps):
        sums = []
        for i, (rows, totals) in enumerate(targets):
            others = [factor for j, factor in factors.items() if j != i]
            unadjusted = rows.total(margin([*base, *others], rows.axes))
            sums.append(unadjusted * multipliers[i])
            multipliers[i] = ratio(totals, unadjusted)
            factors[i] = rows.spread(multipliers[i], elsewhere=1.0)
        if previous and all(np.allclose(a, b, rtol=1e-12, atol=0) for a, b in zip(sums, previous, strict=True)):
            break
        previous = sums
    return list(factors.values())
