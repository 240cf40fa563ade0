"""The elimination over the tree against the same linear model written with dense matrices."""

import numpy as np
import pytest
from scipy import sparse

from tablecombine.engine.joint import bundles, factorisation, fronts, posterior, tree
from tablecombine.engine.joint.columns import Columns, Regressors
from tablecombine.engine.joint.counts import Published
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.fields import Field, KroneckerSum, SizedField
from tablecombine.engine.joint.tree import RowPlaces, grow

UNITS, SHAPE, CELLS = 7, (2, 3), 6
GROUP = np.array([0, 1, 0, 2, 1, 0, 2])


def random_table(random, *codes):
    row = np.unique(np.stack(codes), axis=1, return_inverse=True)[1].ravel()
    rows = row.max() + 1
    return Published(row, np.ones(rows), np.ones(rows), np.zeros(rows)).take(random.random(rows) < 0.9)


def random_field(random, level, loadings):
    roots = [random.normal(size=(2, n, n - 1)) for n in SHAPE]
    kinds = tuple(np.concatenate([np.ones((1, n, n)), r @ r.mT]) for n, r in zip(SHAPE, roots, strict=True))
    terms = np.array([[0, 0], [1, 0], [0, 2], [2, 1]])[random.permutation(4)[:3]]
    field = Field(level, sparse.csr_array(loadings), KroneckerSum(kinds, terms), np.arange(3))
    return SizedField(field, random.uniform(0.05, 0.3, 3))


class Dense:
    def __init__(self, seed, pieces=None):
        random = self.random = np.random.default_rng(seed)
        unit, a, b = np.indices((UNITS, *SHAPE)).reshape(3, -1)
        margins = [(unit, a), (unit, b > 0, a * (seed % 2)), (GROUP[unit], a, b), (a, b), (GROUP[unit] > 0, b)]
        if pieces == 2:
            margins = [(*codes, a) for codes in margins]
        tables = [random_table(random, *margins[i]) for i in random.permutation(5)[: random.integers(2, 6)]]
        parts = [
            np.c_[np.ones(len(unit)), b],
            np.c_[random.normal(size=UNITS)[unit], (GROUP[unit] == 1) * a],
            np.c_[np.eye(UNITS)[unit], (np.eye(UNITS)[unit] * b[:, None])[:, :4]],
        ]
        parts = [part[:, : part.shape[1] * (random.random() < 0.8)] for part in parts]
        self.X, ends = np.hstack(parts), np.cumsum([0, *(part.shape[1] for part in parts)])
        places, column = np.arange(len(unit)).reshape(UNITS, CELLS), np.arange(ends[-1])
        masked = [sparse.csr_array(self.X * ((column >= ends[i]) & (column < ends[i + 1]))) for i in range(3)]
        shared = Columns.of(masked[0][:CELLS], np.zeros(CELLS, dtype=int), places[:1])
        regressors = Regressors(shared, *(Columns.of(m, unit, places) for m in masked[1:]), ends[-1])
        levels = [
            ("unit", np.diag(random.uniform(0.5, 1.5, UNITS))),
            ("group", np.eye(3)[GROUP]),
            ("top", np.ones((UNITS, 1))),
            ("top", random.normal(size=(UNITS, 2))),
        ]
        self.fields = [random_field(random, *level) for level in levels if not pieces and random.random() < 0.6]
        self.slope = random.uniform(1, 20, len(unit)) * (random.random(len(unit)) < 0.95)
        self.variance = self.slope * (random.uniform(0.5, 1, len(unit)) if seed % 2 else 1)
        self.W = np.vstack([np.eye(len(table) + 1)[table.row].T[:-1] for table in tables])
        noise = random.choice([1e-3, 2.0, np.inf], len(self.W), p=[0.6, 0.3, 0.1])
        self.Q = np.diag(random.uniform(0.5, 2, ends[-1]))
        if parts[0].size:
            self.Q[0, 1] = self.Q[1, 0] = 0.3
        grown = grow(RowPlaces(tables, UNITS), regressors, GROUP)
        if pieces:
            grown = bundles.with_columns(bundles.of_rows(tables, grown.shape, pieces), regressors)
        self.factor = Factorisation(grown, self.slope, self.variance, noise, self.fields, sparse.csr_array(self.Q))
        self.used = np.isfinite(self.factor.noise)
        W = self.W[self.used]
        self.K = sum((self.over_units(f, f.covariance) for f in self.fields), np.zeros((len(unit),) * 2))
        self.G = W * self.slope
        self.V0 = W * self.variance @ W.T + np.diag(noise[self.used])
        self.prior = self.K + self.X @ np.linalg.inv(self.Q) @ self.X.T
        self.V = self.V0 + self.G @ self.prior @ self.G.T
        self.P = self.G.T @ np.linalg.solve(self.V, self.G)
        counts = self.slope[:, None] * self.prior * self.slope + np.diag(self.variance)
        self.of_counts = counts - counts @ W.T @ np.linalg.solve(self.V, W @ counts)
        self.of_eta = self.prior - self.prior @ self.P @ self.prior

    @staticmethod
    def over_units(field, covariance):
        return np.kron((field.field.loadings @ field.field.loadings.T).toarray(), covariance)


def close(found, right):
    np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-6 * np.abs(right).max(initial=0) + 1e-9)


@pytest.mark.parametrize("pieces", [None, 1, 2])
@pytest.mark.parametrize("seed", range(30))
def test_solves_variances_and_derivatives(seed, pieces, monkeypatch):
    monkeypatch.setattr(factorisation, "_JITTER", 0.0)  # the dense form has none, and every row has noise
    if seed % 3:
        monkeypatch.setattr(fronts, "_THREADED", 2)
        monkeypatch.setattr(tree, "_BATCH", 30)
        monkeypatch.setattr(tree, "_UNGROUPED", 3)
        monkeypatch.setattr(bundles, "_NEARLY_ALL", 2.0)
    model = Dense(seed, pieces)
    random, factor, inverse = model.random, model.factor, np.linalg.inv(model.Q)
    gradient, counts = random.normal(size=(2, UNITS * CELLS))
    columns, rows = random.normal(size=len(model.Q)), random.normal(size=len(model.W))
    free = model.K @ gradient + model.X @ inverse @ columns
    multipliers = np.linalg.solve(model.V, model.G @ free + (model.W @ counts + rows)[model.used])
    by_unit = {"gradient": gradient.reshape(UNITS, 1, CELLS), "counts": counts.reshape(UNITS, 1, CELLS)}
    beta, eta, tilt = posterior.response(factor, columns=columns[None], rows=rows[None], **by_unit)
    close(tilt[0], model.W[model.used].T @ multipliers)
    close(beta[0], inverse @ (columns - model.X.T @ model.G.T @ multipliers))
    close(eta[0], free - model.prior @ model.G.T @ multipliers)

    for name, side in (("columns", columns), ("rows", rows)):
        free = model.X @ inverse @ columns * (name == "columns")
        multipliers = np.linalg.solve(model.V, model.G @ free + rows[model.used] * (name == "rows"))
        close(factor.solve(**{name: side[None]}).multipliers[0, model.used], multipliers)

    weights = np.vstack([np.eye(UNITS * CELLS), model.W * random.normal(size=model.W.shape), np.zeros(UNITS * CELLS)])
    for of_counts, covariance in ((True, model.of_counts), (False, model.of_eta)):
        close(factor.variances(sparse.csr_array(weights), of_counts), np.diag(weights @ covariance @ weights.T))
        close(factor.variances(2 * sparse.eye_array(UNITS * CELLS, format="csr"), of_counts), 4 * np.diag(covariance))

    counted = random.random(len(model.Q)) < 0.7
    if not model.fields:
        some = weights @ model.X * counted
        covariance = inverse - inverse @ model.X.T @ model.P @ model.X @ inverse
        close(factor.variances(sparse.csr_array(weights), False, counted), np.diag(some @ covariance @ some.T))

    directions = random.normal(size=(UNITS, 3, CELLS))
    found, flat = factor.derivatives(lambda some: directions[some]), directions.swapaxes(0, 1).reshape(3, -1)
    close(found.products, flat @ model.P @ flat.T)
    close(factor.column_variances(), np.diag(inverse - inverse @ model.X.T @ model.P @ model.X @ inverse))
    for field, traces in zip(model.fields, found.traces, strict=True):
        each = [field.field.terms.dense(own) for own in np.diag(field.variances)]
        close(traces, [np.vdot(model.P, model.over_units(field, own)) for own in each])


@pytest.mark.parametrize("seed", [1, 4])
def test_draws_have_the_posterior_variances(seed):
    model = Dense(seed)
    _, eta, counts = posterior.draw(model.factor, model.random, 4000)
    np.testing.assert_allclose(eta.var(axis=0), np.diag(model.of_eta), rtol=0.1, atol=1e-9)
    np.testing.assert_allclose(counts.var(axis=0), np.diag(model.of_counts), rtol=0.1, atol=1e-9)
