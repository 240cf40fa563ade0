"""The short ways through sufficient statistics, against explicit matrices and against the general method."""

import itertools

import numpy as np
import pandas as pd
import pytest
from planned import planned
from random_analyses import explicit

import tablecombine as tc
from tablecombine.design import blocks
from tablecombine.engine.objective import sufficient
from tablecombine.engine.objective.problem import Problem
from tablecombine.engine.solve.control import Control
from tablecombine.engine.solve.rank import generic_point
from tablecombine.fitting import estimation

LEVELS = {"a": 3, "b": 4, "c": 2, "age": 5}
DIMENSIONS = {"a": "category", "b": "category", "c": "category", "age": "interval"}


@pytest.fixture(autouse=True)
def short_ways(monkeypatch):
    monkeypatch.setattr(blocks, "_ONE_BLOCK", 0)


def table(seed):
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(itertools.product(*map(range, LEVELS.values())), columns=list(LEVELS))
    cells["years"] = rng.uniform(50, 500, len(cells))
    cells["y"] = rng.poisson(cells["years"] * rng.lognormal(-2.5, 0.5, len(cells)))
    return cells


@pytest.mark.parametrize("seed", range(6))
def test_value_gradient_and_hessian_of_complete_tables(seed):
    one, other = table(seed).sample(frac=(1, 0.8)[seed % 2], random_state=seed), table(seed + 50)
    sources = [tc.Source(one, "y", exposure="years", name="one", study="one")]
    sources += [tc.Source(other, "y", exposure="years", name="other", study="other")] * (seed % 3 > 0)
    populations = [tc.Population(table(99), "years")] * (seed > 3)
    formula = "a*b + c*poly(age, 2)" + " + study" * (seed % 3 == 2)
    analysis = tc.Analysis(sources, DIMENSIONS, populations=populations, formula=formula)
    problem = planned(analysis, short_cut=True)._model().problem
    beta = generic_point(problem, seed) / 3
    point, plain = problem.at(beta), Problem(problem.tables, problem.penalty).at(beta)
    _, gradient, hessian = explicit(analysis).derivatives(beta)
    assert isinstance(point, sufficient.SufficientPoint)
    assert point.value == pytest.approx(plain.value, rel=1e-12)
    np.testing.assert_allclose(point.gradient, gradient, rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(point.information().dense(), -hessian, rtol=1e-9, atol=1e-8)


def test_weights_priors_and_a_boundary_give_the_general_fit():
    cells = table(1).assign(y=lambda frame: frame["y"] * (frame["b"] != 2))
    source = tc.Source(cells, "y", exposure="years", likelihood_weight=0.5)

    def fit(short_cut):
        analysis = tc.Analysis([source], DIMENSIONS, priors=[{"term": "a", "sd": 0.1}])
        return planned(analysis, short_cut=short_cut, reuse=True).fit("a + b + c*age")

    short = fit(True).coefficients
    assert "boundary" in set(short["status"])
    pd.testing.assert_frame_equal(short, fit(False).coefficients, rtol=1e-5, atol=1e-8)


def from_margins(cells, margins, population=False):
    sources = [
        tc.Source(cells.groupby(by.split(), as_index=False)["y"].sum(), "y", name=by, study="all") for by in margins
    ]
    return planned(
        tc.Analysis(sources, DIMENSIONS, populations=[tc.Population(cells, "years")] * population), reuse=True
    )


def both_ways(analysis, formula, monkeypatch):
    taken = estimation._from_sufficient_margins(analysis._model(formula), Control()) is not None
    fit = analysis.fit(formula, restarts=0)
    monkeypatch.setattr(estimation, "fit_full_table", lambda *_: None)
    general = analysis.fit(formula, restarts=0)
    pd.testing.assert_frame_equal(fit.coefficients, general.coefficients, rtol=1e-4, atol=1e-8)
    assert fit.aic == pytest.approx(general.aic, abs=1e-3)
    assert fit.pearson_df == pytest.approx(general.pearson_df, abs=1e-3)
    return taken


@pytest.mark.parametrize("population", [False, True])
@pytest.mark.parametrize("margins", [("a b", "b c", "c age", "a age"), ("a b c", "c age", "a b", "b age")])
def test_sufficient_margins_give_the_general_fit_and_the_full_table_errors(margins, population, monkeypatch):
    cells, formula = table(3), " + ".join(by.replace(" ", "*") for by in margins)
    analysis = from_margins(cells, margins, population)
    full = from_margins(cells, ["a b c age"], population).fit(formula)
    scale = np.outer(*[full.coefficients["se"]] * 2)
    np.testing.assert_allclose(analysis.fit(formula).covariance() / scale, full.covariance() / scale, atol=1e-5)
    assert both_ways(analysis, formula, monkeypatch)


def test_a_model_that_does_not_span_the_margins_takes_the_general_way_even_if_it_fits_exactly(monkeypatch):
    cells = table(4).assign(y=lambda f: 20 * np.exp(0.1 * f["a"] * f["age"] + 0.2 * f["b"] * f["c"]))
    assert not both_ways(from_margins(cells, ["a age", "b c"]), "a*poly(age, 1) + b*c", monkeypatch)


@pytest.mark.parametrize("fault", ["zero", "disagreement", "aliased"])
def test_margins_that_are_not_sufficient_take_the_general_way(fault, monkeypatch):
    cells = table(5)
    cells.loc[(cells["a"] == 1) & (cells["b"] == 1) & (fault == "zero"), "y"] = 0
    analysis = from_margins(cells, ["a b", "b c", "c age"])
    if fault == "disagreement":
        analysis._request.sources[0].data.loc[[0, 1], "y"] += [5, -5]
    formula = "a*b + b*c + c*age" + " + poly(age, 1)" * (fault == "aliased")
    assert not both_ways(analysis, formula, monkeypatch)
