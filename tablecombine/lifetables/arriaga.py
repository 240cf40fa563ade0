"""Arriaga's decomposition of a gap in life expectancy, on arrays of pairs × ages.

A band contributes l · (A' - A - e' · (q' - q)): the reference's survivors l to it, times the years that each gains in
it and after it. A prime marks the other group, and e' is its life expectancy at the band's end. Causes share that in
proportion to their differences in mortality, so each gets its own difference times one divided difference, which stays
finite where the causes cancel. What is left is the effect of the two sexes' infant rules, shared as deaths are.
"""

from __future__ import annotations

import numpy as np

from tablecombine.lifetables.survival import Rules, Survival, known, times


def weights(ours: Survival, base: Survival, start: int) -> np.ndarray:
    """2 × pairs × ages: the years, from the band `start`, for each unit of our value and of the reference's."""
    rules, alive = ours.rules, base.carried(np.ones(base.value.shape), start, strict=True)
    low, high = np.minimum(ours.value, base.value), np.maximum(ours.value, base.value)
    below, above = rules.around((low + high) / 2)
    low, high = np.minimum(low, below), np.maximum(high, above)

    def lived(rules: Rules, value: np.ndarray) -> np.ndarray:
        q, ax = rules.band(value)
        return rules.years(q, ax) - times(q, ours.following)

    slope = (lived(rules, high) - lived(rules, low)) / (high - low)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_rule = known((lived(rules, base.value) - lived(base.rules, base.value)) / base.value)
    return np.array([times(alive, slope), times(alive, by_rule - slope)])


def weight_slopes(ours: Survival, base: Survival, start: int) -> np.ndarray:
    """2 × 2 × pairs × ages × ages: the derivatives of `weights` with respect to our values, and the reference's."""
    count, ages = ours.value.shape
    slopes = np.zeros((2, 2, count, ages, ages))
    for side, moved in enumerate((ours, base)):
        below, above = moved.rules.around(moved.value)
        for age in range(start, ages):
            ends = []
            for end in (below, above):
                other = Survival(moved.rules, np.where(np.arange(ages) == age, end, moved.value))
                ends.append(weights(*((ours, other) if side else (other, base)), start))
            slopes[side, ..., age] = known((ends[1] - ends[0]) / (above - below)[:, age, None])
    return slopes
