"""The log-likelihood of a joint fit, and what Pearson's χ² loses to it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tablecombine.engine.joint import posterior
from tablecombine.engine.joint.climb import Point
from tablecombine.engine.joint.counts import labels, limits, spread, totals
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.problem import JointProblem, expected_noise
from tablecombine.model.joint.build import JointModel

_EXACT = 100_000  # cells, beyond which two probes err far less than χ² itself varies


def _stirling(count: np.ndarray) -> np.ndarray:
    """Minus the log-probability of a Poisson count at its own mean. It is near log(2π count) / 2, and zero at zero."""
    from scipy.special import gammaln, xlogy

    return np.where(
        count > 1e6, np.log(2 * np.pi * np.maximum(count, 1)) / 2, gammaln(count + 1) - xlogy(count, count) + count
    )


def log_likelihood(joint: JointModel, problem: JointProblem, point: Point) -> float:
    """The saddlepoint approximation, which is exact for tables that do not overlap.

    Each row's constant is that of a count whose variance is what is left of the row's, given the rows before it.
    """
    value = point.raked.value
    for table in problem.tables:
        exact = table.lower == table.upper
        value -= _stirling(table.lower[exact]).sum()
        if table.trials is not None:
            value -= (_stirling(table.trials - table.lower) - _stirling(table.trials))[exact].sum()
    for source in joint.model.layout.sources:
        if source.likelihood.group is not None:
            value += _stirling(np.bincount(source.likelihood.group, source.likelihood.count)).sum()
    if len(problem.tables) > 1:
        left, whole = problem.raker.pivots(point.raked)
        value -= (_stirling(left) - _stirling(whole)).sum()
    return float(value)


def leverages(joint: JointModel, factor: Factorisation, odds: np.ndarray) -> np.ndarray:
    """For every source's rows: the variance of the fitted count, over that of the count. A large study's are probed."""
    cells, tables, slope = joint.space.cells, joint.space.published[0], factor.slope.ravel()
    variance = totals(tables, cells.variance(odds)) + expected_noise(cells, tables, odds, odds, None)
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0)
    if len(odds) <= _EXACT:
        sums = sparse.vstack([table.matrix for table in tables], format="csr")
        return factor.variances(sparse.csr_array(sums * slope), False) * scale**2
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(scale))) * scale
    gradient = (spread(tables, probes) * slope).reshape(2, *factor.tree.shape)
    columns = np.array([factor.tree.regressors.transposed_times(own) for own in gradient])
    eta = posterior.response(factor, gradient=gradient.swapaxes(0, 1), columns=columns)[1]
    return np.mean([z * totals(tables, slope * own) for z, own in zip(probes, eta, strict=True)], axis=0)


def pearson_traces(joint: JointModel, leverage: np.ndarray) -> np.ndarray:
    sources = joint.model.layout.sources
    traces = np.bincount(joint.space.source_of(labels(joint.space.published[0])), leverage, len(sources))
    return traces - [source.likelihood.n_totals for source in sources]


def scatter(joint: JointModel, odds: np.ndarray, leverage: np.ndarray) -> float:
    """The standard deviation of independent effects on the cells' η that would explain the rows' excess variation.

    It is a weighted moment estimate from the published rows, and zero unless the excess is beyond doubt.
    """
    cells, tables = joint.space.cells, joint.space.published[0]
    count, most, slack = limits(tables)
    variance = totals(tables, cells.variance(odds))
    used = (count == most) & (slack == 0) & (variance > 5) & np.isin(labels(tables), labels(joint.tables))
    variance, left = variance[used], 1 - leverage[used]
    excess = (count - totals(tables, cells.mean(odds)))[used] ** 2 / variance - left
    reach, found = totals(tables, (cells.variance(odds) * cells.chain(odds)) ** 2)[used] / variance, 0.0
    for _ in range(8):
        weight = reach / (1 + found * reach) ** 2
        if weight @ excess <= 0 or weight @ (reach * left) <= 0:
            return 0.0
        found = float(weight @ excess / (weight @ (reach * left)))
    chance = np.sqrt(2 * len(joint.tables) * weight**2 @ np.clip(left, 0, 1))
    return np.sqrt(found) if weight @ excess > 2 * chance else 0.0
