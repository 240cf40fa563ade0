"""The rest of the score's variance when two tables suppress counts of the same events.

A row's completed count g(Y) is Y where that is published, and a constant where it is hidden. The sandwich keeps only
the linear part of g when it joins two rows. That is exact if either row is always published, but two hidden rows also
agree in the rest of g: left at that, a suppressed table listed twice would have errors up to √2 too small.

Expand g in the orthogonal polynomials of Y. Parts of different degrees are uncorrelated, and those of degree k have
the correlation ρᵏ, where ρ is that of the two counts. Degrees 2 to 7 are added exactly, and all higher ones as
if they were 8. That is exact for two rows of the same cells, and it keeps the variance positive.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import cell_map, join, size
from tablecombine.engine.arrays.raking import ratio
from tablecombine.engine.linalg.base import Information
from tablecombine.engine.objective.problem import Point

_DEGREES = range(2, 9)
# Grids that cross into more cells than this, and than so many for each cell of the finer, have a negligible ρ².
_SMALL_CROSSING, _MOST_PARTNERS = 1_000_000, 50


def add_hidden_twice(
    out: Information, point: Point, together: Sequence[Sequence[int]], dispersions: Sequence[float]
) -> None:
    """Add to B, for the groups that `score_variance` was given."""
    tables = point.problem.tables
    hiding = {i: t.likelihood for i, t in enumerate(tables) if t.likelihood.bounds is not None}
    pairs = [pair for group in together for pair in itertools.combinations([i for i in group if i in hiding], 2)]
    if not pairs:
        return
    jacobians, parts = point.jacobians(), {}
    for i, likelihood in hiding.items():
        scale = tables[i].weight * np.sqrt(dispersions[i] / likelihood.variance(point.means[i]))
        parts[i] = [sparse.diags_array(scale * part) for part in likelihood.bends(point.means[i], _DEGREES)]
    for i, j in pairs:
        if (rho := _correlations(point, i, j)) is not None:
            terms = zip(_DEGREES, parts[i], parts[j], strict=True)
            joining = sum(left @ rho.power(degree) @ right for degree, left, right in terms)
            partner = jacobians[j].combine(sparse.csr_array(joining))
            jacobians[i].add_crossed(out, [partner], own=np.zeros(len(tables[i].rows)))
    point.release()


def _correlations(point: Point, i: int, j: int) -> sparse.csr_array | None:
    """Of the counts in two tables' rows."""
    one, other = (point.problem.tables[k].rows for k in (i, j))
    crossing = join(one.axes, other.axes)
    if size(crossing) > max(_SMALL_CROSSING, _MOST_PARTNERS * max(size(one.axes), size(other.axes))):
        return None
    expected = point.cells[point.problem.tables[i].surface].value.margins([crossing])[0].values.ravel()
    places = cell_map(crossing, one.axes), cell_map(crossing, other.axes)
    shared = sparse.csr_array((expected, places), shape=(size(one.axes), size(other.axes)))
    left, right = (
        sparse.diags_array(ratio(np.ones(len(rows)), np.sqrt(rows.matrix @ shared.sum(axis=axis)))) @ rows.matrix
        for rows, axis in ((one, 1), (other, 0))
    )
    return sparse.csr_array(left @ shared @ right.T)
