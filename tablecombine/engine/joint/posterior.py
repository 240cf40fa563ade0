"""Draws from the linear model, by solving it for a perturbed right-hand side."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tablecombine.engine.joint.counts import spread
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.fields import Root


def response(factor: Factorisation, **sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `Factorisation.solve`: the changes in β, and vectors × cells of those in η and of the tilt."""
    found = factor.solve(**sides)
    eta, tilt = factor.tree.regressors.times(found.coefficients), spread(factor.tree.tables, found.multipliers)
    for i in range(len(tilt) if factor.fields else 0):
        pull = -factor.slope * tilt[i].reshape(factor.tree.shape)
        eta[:, i] += factor.field_times(pull + sides["gradient"][:, i] if "gradient" in sides else pull)
    return found.coefficients, eta.swapaxes(0, 1).reshape(tilt.shape), tilt


def draw(factor: Factorisation, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws of the errors in β, in η and in the counts."""
    units, cells = factor.tree.shape
    prior = np.zeros((count, units, cells))
    for i in range(count):
        for field in factor.fields:
            prior[i] += field.draw(random)
    counts = np.sqrt(factor.variance) * random.standard_normal(prior.shape) + factor.slope * prior
    noise = np.sqrt(np.where(np.isfinite(factor.noise), factor.noise, 0.0))
    rows = noise * random.standard_normal((count, len(noise)))
    columns = _with_covariance(factor.precision, random, count)
    beta, eta, tilt = response(factor, counts=counts.swapaxes(0, 1), rows=rows, columns=columns)
    counts = counts.reshape(count, -1) + factor.slope.ravel() * eta - factor.variance.ravel() * tilt
    return beta, eta + prior.reshape(count, -1), counts


def _with_covariance(matrix: sparse.csr_array, random: np.random.Generator, count: int) -> np.ndarray:
    out = np.sqrt(matrix.diagonal()) * random.standard_normal((count, matrix.shape[0]))
    if len(coupled := np.flatnonzero(np.diff(matrix.indptr) > 1)):
        root = Root.of(matrix[coupled][:, coupled].toarray()).matrix
        out[:, coupled] = random.standard_normal((count, root.shape[1])) @ root.T
    return out
