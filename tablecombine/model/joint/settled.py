"""Rows that a study's other rows settle.

A suppressed count that they force to one end of its interval is as good as published, and raking would need an
infinite multiplier to find that out. A row that is the sum of published ones can be left out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tablecombine.template.shared_sums import StudyRows
from tablecombine.template.source_rows import Observed
from tablecombine.template.weights import StudyWeights


def settled_limits(
    sources: Sequence[Observed], factors: Sequence[np.ndarray], weights: StudyWeights
) -> list[np.ndarray]:
    """For each source of one study, 3 × rows: the least and greatest counts, times the factors; and if it is a sum."""
    study = StudyRows(sources, weights)
    lower, upper = np.hstack([source.limits() * factor for source, factor in zip(sources, factors, strict=True)])
    pools = [
        (start + np.flatnonzero(law.pool >= 0), law.pool[law.pool >= 0], law.pool_counts)
        for start, law in zip(study.starts, (source.likelihood for source in sources), strict=False)
        if law.pool is not None and law.pool_counts is not None
    ]
    scale, left = np.concatenate(factors), np.count_nonzero(upper > lower)
    whole = all(source.coverage is None and not source.input.undercount for source in sources)
    while left:
        for rows, pool, counts in pools:
            for end, other in ((lower, upper), (upper, lower)):
                tight = rows[_equal(np.bincount(pool, end[rows] / scale[rows], len(counts)), counts)[pool]]
                other[tight] = end[tight]
        for one, other_side in study.both_ways() if whole else ():
            tight = one.within & _equal(one.total(lower[one.rows]), other_side.total(upper[other_side.rows]))
            least, most = one.rows[tight[one.sum_of]], other_side.rows[tight[other_side.sum_of]]
            upper[least], lower[most] = lower[least], upper[most]
        before, left = left, np.count_nonzero(upper > lower)
        left *= left < before
    implied = np.zeros(len(lower), dtype=bool)
    for one, parts in study.both_ways() if whole else ():
        single = (one.total(np.ones(len(one.rows))) == 1) & (parts.total(np.ones(len(parts.rows))) > 1)
        exact = (parts.total((upper > lower)[parts.rows]) == 0) & _equal(
            one.total(lower[one.rows]), parts.total(lower[parts.rows])
        )
        implied[one.rows] |= (one.within & parts.within & single & exact)[one.sum_of]
    return np.split(np.array([lower, upper, implied]), study.starts[1:-1], axis=1)


def _equal(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.abs(one - other) <= 1e-11 * np.abs(one)
