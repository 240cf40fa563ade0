"""`spatial(county)`: one effect a level, with a penalty on the differences between neighbours.

Those differences (Besag's intrinsic autoregression) leave the mean of each connected component free. A penalty on
each mean completes the prior. The largest component's mean stays near zero, as that of `random` does, and the
intercept takes its place. Any other component, such as an island, has a mean that varies as much as one level's
effect does. So the penalty has full rank, and on a connected map the fit is exactly the intrinsic one.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.terms.base import CodedFactor, Coding, Kind, Part, Variable, named
from tablecombine.errors import InputError

_SAMPLE = 64  # levels that stand for a larger component in its mean, which keeps the penalty sparse


class Spatial(Kind):
    name, usage, shrinks = "spatial", "spatial(county)", True

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        name, count = variable.name, len(variable.levels)
        if variable.neighbours is None:
            raise InputError(
                f'no neighbours are given for {name!r}. Add [[neighbours]] with dimension = "{name}" and a file of '
                "pairs or GeoJSON shapes."
            )
        if not variable.neighbours.nnz:
            raise InputError(f"no two levels of {name!r} are neighbours. Use random for independent effects.")
        penalty = spatial_precision(variable.neighbours, variable.by_label)
        indicators = Part(name, sparse.eye_array(count, format="csr"))
        return CodedFactor(indicators, named(factor.label, variable.levels), penalty)


def spatial_precision(neighbours: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """Positive definite, and scaled so that a typical effect has variance 1. `order` settles every free choice."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array(neighbours[order][:, order], dtype=float)
    differences = sparse.csr_array(sparse.diags_array(graph.sum(axis=1)) - graph)
    component = connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    members = np.split(np.argsort(component, kind="stable"), np.cumsum(sizes)[:-1])
    samples = [own[_spread(len(own))] for own in members]
    main = int(sizes.argmax())
    counts = np.array([len(sample) for sample in samples])
    weights = np.where(np.arange(len(sizes)) == main, counts**-0.5, 1 / counts)
    means = sparse.csr_array(
        (np.repeat(weights, counts), np.concatenate(samples), np.r_[0, np.cumsum(counts)]), (len(sizes), len(order))
    )
    variance = _typical_variance(differences[members[main]][:, members[main]])
    back = np.argsort(order)
    return sparse.csr_array(variance * differences + means.T @ means)[back][:, back]


def _spread(count: int) -> np.ndarray:
    """All of a few positions, or a sample in golden-ratio steps, which no row or column of a grid falls in with."""
    if count <= _SAMPLE:
        return np.arange(count)
    return np.unique((np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1 * count).astype(np.intp))


def _typical_variance(differences: sparse.csr_array) -> float:
    """The geometric mean of the effects' variances about their mean, in a connected component."""
    from scipy.sparse.linalg import splu

    count = differences.shape[0]
    sample = _spread(count)
    pinned = sparse.csc_array(differences + sparse.diags_array((np.arange(count) == 0) * 1.0))
    centred = np.zeros((count, len(sample)))
    centred[sample] = np.eye(len(sample)) - 1 / len(sample)
    solved = splu(pinned, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(centred)
    return float(np.exp(np.log((centred * solved).sum(axis=0)).mean()))
