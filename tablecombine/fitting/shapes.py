"""A likelihood's own parameters, such as a negative binomial's shape, at given means.

They maximise the likelihood. Under a penalty the coefficients are integrated out, as they are for REML, or a flexible
term would absorb the variation. That adds −log|F + P| / 2, taken as a multiple of Σ log variance with the same slope.
"""

from __future__ import annotations

import math

import numpy as np

from tablecombine.engine.families.base import Likelihood
from tablecombine.errors import InputError
from tablecombine.fitting.uncertainty import Uncertainty

UNBOUNDED = 1e14  # stands for an estimate of infinity
_GRID = np.linspace(math.log(1e-4), math.log(UNBOUNDED), 19)


def better_parameters(at: Uncertainty, position: int) -> dict[str, float]:
    """For one source, each parameter in turn. Those that cannot be bettered are returned as they were."""
    likelihood, mean = at.point.problem.tables[position].likelihood, at.point.means[position]
    values = likelihood.extra_parameters
    own = at.inverse.trace(at.point.information(False, [position]))
    if likelihood.information_kept(mean).sum() - own < 0.5 and not at.penalty.columns.any():
        raise InputError(
            f"{at.model.layout.sources[position].input.table.origin}: the {', '.join(values)} cannot be estimated, "
            "because the model leaves no residual degrees of freedom. Leave `family` out, or use a smaller model."
        )
    for name in values:
        leverage = _leverage(at, position, name, own) if at.tuning.smoothing else 0.0
        values[name] = _best(likelihood.with_parameters(**values), mean, name, leverage)
    return values


def _leverage(at: Uncertainty, position: int, name: str, own: float) -> float:
    """The rows' mean leverage, weighted by how much the parameter moves their variances."""
    problem, mean = at.point.problem, at.point.means[position]
    likelihood = problem.tables[position].likelihood
    values = likelihood.extra_parameters
    values[name] = min(values[name], 1e3 * float(mean.max())) * 0.999
    there = problem.with_parameters({position: values}).at(at.point.beta)
    change = np.log(there.problem.tables[position].likelihood.variance(mean) / likelihood.variance(mean)).sum()
    return float((own - at.inverse.trace(there.information(False, [position]))) / change)


def _best(likelihood: Likelihood, mean: np.ndarray, name: str, leverage: float) -> float:
    from scipy.optimize import minimize_scalar

    values = likelihood.extra_parameters

    def loss(logarithm: float) -> float:
        trial = likelihood.with_parameters(**values | {name: math.exp(logarithm)})
        return -trial.log_likelihood(mean) - leverage / 2 * float(np.log(trial.variance(mean)).sum())

    losses = np.array([loss(logarithm) for logarithm in _GRID])
    best = int(losses.argmin())
    if losses[-1] < losses[best] + 1e-8 + 1e-13 * float(mean.sum()):
        return UNBOUNDED
    bounds = _GRID[max(best - 1, 0)], _GRID[best + 1]
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-7})
    return math.exp(found.x) if found.fun < loss(math.log(values[name])) - 1e-10 - 1e-15 * mean.sum() else values[name]
