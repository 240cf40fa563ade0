"""Each solver against the dense one, and crossed factors against lme4 (tests/reference/crossed.R)."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from planned import planned
from scipy import sparse

import tablecombine as tc
from tablecombine.engine.linalg import bordered, chain, gram, jacobian
from tablecombine.engine.solve import rank


def counties(shared, count=90):
    rng = np.random.default_rng(5)
    ages = [f"{age}-{age + 9}" for age in range(40, 80, 10)]
    cells = pd.DataFrame(
        itertools.product(range(count), ages, "mf", range(3)), columns=["county", "age", "sex", "year"]
    )
    cells["state"], cells["lives"] = "s" + (cells["county"] ** 2 % 7).astype(str), rng.gamma(9, 500, len(cells))
    rates = np.exp(-5 + 0.4 * cells["age"].factorize()[0] + rng.normal(0, 0.3, count)[cells["county"]])
    events, sources = rng.poisson(cells["lives"] * rates), []
    for name, by in {"nation": ["age", "sex", "year"], "states": ["state", "age"], "local": ["county", "sex"]}.items():
        table = cells.assign(y=events if shared else rng.poisson(cells["lives"] * rates)).groupby(by)["y"].sum()
        sources.append(tc.Source(table.reset_index(), "y", name=name, study="all" if shared else name))
    return tc.Analysis(
        sources,
        {"county": "category", "age": "interval", "sex": "category", "year": "interval"},
        lookups=[tc.Lookup(cells[["county", "state"]].drop_duplicates())],
        populations=[tc.Population(cells.drop(columns="state"), "lives")],
    )


@pytest.fixture
def fine_blocks(monkeypatch):
    for module, name, value in (
        *((bordered, "_PACKED", 8), (chain, "_NARROWEST", 4), (rank, "_DIRECT_WORK", 0)),
        *((gram, "WIDE", 10), (jacobian, "WIDE", 10), (jacobian, "_ALWAYS_DENSE", 0)),
    ):
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(chain.Ordering, "work", property(lambda self: 1 / len(self.cuts)))


FORMULAS = ["age*sex + county + state:poly(year, 1) + state", "age + county*sex", "age + random(county)"]


@pytest.mark.parametrize(
    ("formula", "solver", "shared"),
    [
        *itertools.product(FORMULAS, ["bordered"], [False, True]),
        *itertools.product(FORMULAS, ["sparse"], [False]),
        (FORMULAS[0], "iterative", False),
    ],
)
def test_same_fit_as_dense(formula, solver, shared, request, tmp_path):
    dense = counties(shared).fit(formula)
    request.getfixturevalue("fine_blocks")
    first = planned(counties(shared), solver=solver).fit(formula)
    assert first.estimate.plan.form.solver == solver
    first.save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(fit.coefficients, dense.coefficients, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(fit.covariance(), dense.covariance(), atol=1e-7)
    pd.testing.assert_frame_equal(fit.predict("county,age"), dense.predict("county,age"), rtol=1e-5)
    assert fit.aic == pytest.approx(dense.aic)
    root = fit.estimate.covariance.root_times(np.eye(fit.n_parameters))
    np.testing.assert_allclose(root @ root.T, dense.estimate.covariance.matrix, atol=1e-7)


@pytest.mark.usefixtures("fine_blocks")
@pytest.mark.parametrize("seed", range(8))
def test_a_chain_against_dense_algebra(seed):
    random, order = np.random.default_rng(seed), 70
    links = sparse.random_array((order, order), density=0.005 * seed, rng=random)
    links = links + sparse.eye_array(order, k=1) * (seed % 2)
    matrix = sparse.csr_array(links.T @ links + sparse.diags_array(random.uniform(0.1, 1, order)))
    factor, inverse = chain.Chain.factor(matrix), np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(factor.entries(*np.divmod(np.arange(order**2), order)), inverse.ravel(), atol=1e-10)
    np.testing.assert_allclose(factor.solve(np.eye(order)), inverse, atol=1e-10)
    root = factor.root_times(np.eye(order))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    assert factor.log_determinant() == pytest.approx(-np.linalg.slogdet(inverse)[1])
    lowest = np.linalg.eigvalsh(matrix.toarray())[0]
    assert chain.Chain.factor(sparse.csr_array(matrix - 1.01 * lowest * sparse.eye_array(order))) is None


R = json.loads((Path(__file__).parent.parent / "reference" / "crossed.json").read_text())


def crossed(table=None, **options):
    source = tc.Source(pd.DataFrame(R["data"]) if table is None else table, "events", exposure="years")
    return tc.Analysis([source], {"a": "category", "b": "category"}, **options)


@pytest.mark.parametrize("solver", ["dense", "sparse", "iterative"])
def test_crossed_factors_against_lme4(solver):
    """lme4 maximises the likelihood, and REML also integrates over the intercept: about 1 / levels in a variance."""
    fit = planned(crossed(), solver=solver).fit("random(a) + random(b)")
    found = fit.coefficients.set_index("name")
    np.testing.assert_allclose(fit.smooths["sd"], R["sd"], rtol=0.01)
    np.testing.assert_allclose(found.loc[R["names"], "estimate"], R["estimate"], atol=0.005)
    np.testing.assert_allclose(found.loc[R["names"], "se"], R["se"], rtol=0.01)


def test_a_few_cells_of_a_huge_grid_are_listed(monkeypatch):
    from tablecombine.engine.arrays import listed

    whole = crossed().fit("random(a) + random(b)")
    monkeypatch.setattr(listed, "SMALL", 0)
    monkeypatch.setattr(listed, "_DEARER", 2)
    fit = crossed().fit("random(a) + random(b)")
    assert len(fit.model.problem.tables[0].rows.axes) == 1 < len(whole.model.problem.tables[0].rows.axes)
    pd.testing.assert_frame_equal(fit.coefficients, whole.coefficients)
    pd.testing.assert_frame_equal(fit.residuals(), whole.residuals())
    for by, measure in (("a", "rate"), ("b", "count"), ("a,b", "rate")):
        pd.testing.assert_frame_equal(fit.predict(by, measure=measure), whole.predict(by, measure=measure))


def test_a_map_has_the_dense_fit():
    side, random = 14, np.random.default_rng(2)
    grid = np.arange(side**2).reshape(side, side)
    pairs = np.hstack([[grid[1:].ravel(), grid[:-1].ravel()], [grid[:, 1:].ravel(), grid[:, :-1].ravel()]])
    table = pd.DataFrame({"place": grid.ravel(), "y": random.poisson(20 * np.exp(np.sin(grid.ravel() / 30)))})

    def fit(solver):
        neighbours = [tc.Neighbours(pd.DataFrame(pairs.T, columns=["one", "other"]), "place")]
        analysis = tc.Analysis([tc.Source(table, "y")], {"place": "category"}, neighbours=neighbours)
        return planned(analysis, solver=solver).fit("spatial(place)")

    found, dense = fit("sparse"), fit("dense")
    assert found.estimate.plan.form.solver == "sparse"
    pd.testing.assert_frame_equal(found.coefficients, dense.coefficients, rtol=1e-5, atol=1e-8)
    pd.testing.assert_frame_equal(found.smooths, dense.smooths)


def pairs(levels, each):
    random = np.random.default_rng(0)
    a, b = np.divmod(np.unique(random.integers(levels**2, size=levels * each)), levels)
    return crossed(pd.DataFrame({"a": a, "b": b, "events": 3, "years": 1.0}))


def test_the_structure_chooses_the_solver_and_too_large_a_one_is_refused(monkeypatch):
    analysis = pairs(2_000, 6)
    formulas = {"1": "dense", "random(a)": "bordered", "random(a) + random(b)": "sparse"}
    assert {formula: analysis._model(formula).problem.form.solver for formula in formulas} == formulas
    monkeypatch.setenv("TABLECOMBINE_MEMORY_GB", "0.02")
    with pytest.raises(tc.InputError, match="information matrix of 3,9.. coefficients needs about"):
        analysis.fit("random(b) + random(a)")
