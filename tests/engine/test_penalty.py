"""Sparse, singular penalties, against dense algebra and a direct search of the REML criterion."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse

import tablecombine as tc
from tablecombine.design.terms import base
from tablecombine.engine.objective import smoothing
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.fitting import reml
from tablecombine.fitting.estimation import estimate


def walk(size, order):
    steps = np.diff(np.eye(size), order, axis=0)
    return steps.T @ steps


SHAPES = {
    "one walk": [walk(24, 2)],
    "two chains and an island": [linalg.block_diag(walk(14, 1), walk(9, 1), 1.0)],
    "a grid": [np.kron(walk(6, 2), np.eye(4)), np.kron(np.eye(6), walk(4, 1))],
}


def penalised(matrices, effects, priors=(), size=3e3):
    """A model of one effect a level, under these penalties; and its counts."""
    counts = np.random.default_rng(1).poisson(size * np.exp(-3 + effects))
    levels = [f"g{i:03}" for i in range(len(counts))]
    table = pd.DataFrame({"g": levels, "y": counts, "years": size})
    model = tc.Analysis([tc.Source(table, "y", exposure="years")], priors=priors)._model("random(g)")
    own = tuple(
        base.Penalty(f"S{i}", sparse.csr_array(matrix), np.linalg.matrix_rank(matrix))
        for i, matrix in enumerate(matrices)
    )
    design, model = model.design, replace(model)
    vars(model)["design"] = replace(design, terms=(design.terms[0], replace(design.terms[1], penalties=own)))
    return model, counts


def laplace(rho, matrices, counts, prior):
    """The criterion, and each level's log rate and variance, with generalised inverses."""
    x = np.c_[np.ones(24), np.eye(24)]
    precision = linalg.block_diag(0, np.tensordot(np.exp(rho), matrices, 1)) + np.diag(prior[0])
    centre, beta = np.linalg.pinv(precision, 1e-12) @ (prior[0] * prior[1]), np.r_[-3.0, np.zeros(24)]
    for _ in range(12):
        mean = 3e3 * np.exp(x @ beta)
        information = x.T * mean @ x + precision
        beta += (inverse := np.linalg.pinv(information, 1e-12)) @ (x.T @ (counts - mean) - precision @ (beta - centre))
    logs = [np.log(v[v > 1e-12 * v[-1]]).sum() for v in map(np.linalg.eigvalsh, (information, precision))]
    value = mean.sum() - counts @ np.log(mean) + ((beta - centre) @ precision @ (beta - centre) + logs[0] - logs[1]) / 2
    return value, x @ beta, np.diag(x @ inverse @ x.T)


@pytest.mark.parametrize("paired", [0, 1500])
@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_reml_finds_the_minimum(shape, prior, paired, monkeypatch):
    monkeypatch.setattr(reml, "_MOST_PAIRED", paired)
    priors = [{"coefficient": "random(g)[g003]", "mean": 0.3, "sd": 0.2}] * prior
    model, counts = penalised(SHAPES[shape], np.sin(np.arange(24) / 2.5) / 2, priors)
    found = estimate(model)
    rho = np.log(list(found.tuning.smoothing.values()))
    data = SHAPES[shape], counts, (np.eye(25)[4] * 25 * prior, 0.3)
    assert found.cause is None
    assert np.abs(optimize.approx_fprime(rho, lambda r: laplace(r, *data)[0], 1e-4)).max() < 2e-3
    _, eta, variances = laplace(rho, *data)
    x = np.c_[np.ones(24), np.eye(24)]
    np.testing.assert_allclose(x @ found.beta, eta, atol=1e-7)
    np.testing.assert_allclose(np.diag(x @ found.covariance.times(x.T)), variances, rtol=1e-6)
    assert found.edf.sum() == pytest.approx(variances @ (3e3 * np.exp(eta)))


@pytest.mark.parametrize("size", [1e3, 1e8])
def test_a_straight_line_under_a_long_walk_settles(size):
    found = estimate(penalised([walk(110, 2)], np.arange(110) / 50, size=size)[0])
    assert found.cause is None and 1.99 < found.edf.sum() < 3.5


def test_the_null_space_of_a_large_group_is_found_by_iteration(monkeypatch):
    monkeypatch.setattr(smoothing, "_WHOLE", 0)
    matrix = np.kron(walk(40, 3), np.eye(7)) + np.kron(np.eye(40), walk(7, 3))
    null = smoothing.Smoothing(Penalty.none(280), {"S": Penalty.of(sparse.csr_array(matrix))}).pattern.null.toarray()
    assert null.shape[1] == 9 and np.abs(matrix @ null).max() < 1e-10
