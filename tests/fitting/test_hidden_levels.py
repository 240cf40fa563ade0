"""What a fit says when no table shows a level, or its weight."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from planned import planned
from random_analyses import random_analysis

import tablecombine as tc

AGES = pd.DataFrame({"age": ["40-49", "50-59", "60-69", "70-79", "80-89"], "years": 1000.0})
HIDDEN = {"sex": ["m", "f"], "age": "interval"}


def codes(fit):
    return {caution.code for caution in fit.warnings}


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("dispersion", [1, "estimate"])
@pytest.mark.parametrize("aliased", ["", " + older"])
def test_a_ridge_gives_no_number_along_it_and_the_right_errors_across_it(copies, dispersion, aliased, tmp_path):
    # Log rates are concave in age, and a mixture of two slopes is convex: the best has one slope and any sex ratio.
    table = AGES.assign(y=[10, 30, 75, 150, 260])
    sources = [tc.Source(table, "y", exposure="years", name=f"copy {i}", study="all") for i in range(copies)]
    lookup = tc.Lookup(AGES[["age"]].assign(older=np.arange(5.0)))
    analysis = tc.Analysis(sources, HIDDEN, lookups=[lookup])
    analysis.fit("sex * poly(age, 1)" + aliased, dispersion=dispersion).save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    assert fit.coefficients.set_index("name").loc["sex[f]", "status"] == "not estimable"
    assert {"curvature", "not-estimable"} <= codes(fit) and not fit.predict("sex")["estimable"].any()
    plain = analysis.fit("poly(age, 1)", dispersion=fit.dispersion)
    assert_allclose(fit.predict("age")[["estimate", "se"]], plain.predict("age")[["estimate", "se"]], rtol=1e-6)


def test_at_a_fold_a_table_listed_twice_has_the_errors_of_one():
    # The slopes' difference moves no mean to first order, so the plain sandwich gives it an error of zero.
    table = AGES.assign(y=[10, 30, 75, 150, 260])
    one, two = (
        tc.Analysis([tc.Source(table, "y", exposure="years", name=name, study="all") for name in names], HIDDEN)
        .fit("sex * poly(age, 1)")
        .coefficients["se"]
        for names in ("a", "ab")
    )
    assert_allclose(two, one, rtol=1e-5)


@pytest.mark.parametrize("groups", [1, 12])
def test_folds_have_the_same_errors_under_the_bordered_solver(groups):
    # Each group of places has a fold of its own.
    places = pd.DataFrame({"place": [f"p{i}" for i in range(300)], "group": [f"g{i % groups}" for i in range(300)]})
    table = places[["place"]].merge(AGES.assign(y=[10, 30, 75, 150, 260]), how="cross")
    table["years"] *= np.repeat(np.random.default_rng(0).uniform(0.5, 2, 300), 5)
    formula = "place + poly(age, 1) + lean:poly(age, 1)" + " + group:lean:poly(age, 1)" * (groups > 1)
    lookups = [tc.Lookup(places), tc.Lookup(pd.DataFrame({"sex": ["m", "f"], "lean": [-1.0, 1.0]}))]

    def fitted(names):
        sources = [tc.Source(table, "y", exposure="years", name=name, study="all") for name in names]
        analysis = tc.Analysis(sources, HIDDEN | {"place": "category"}, lookups=lookups)
        return planned(analysis, solver="bordered").fit(formula, restarts=0)

    one, two = fitted("a"), fitted("ab")
    assert two.estimate.plan.form.solver == "bordered" and (two.coefficients["status"] == "curvature").sum() == groups
    assert_allclose(two.coefficients["se"], one.coefficients["se"], rtol=1e-4)


def test_a_ridge_beside_a_prior():
    source = tc.Source(AGES.assign(y=[10, 30, 75, 150, 260]), "y", exposure="years")
    analysis = tc.Analysis([source], HIDDEN, priors=[{"term": "sex:poly(age, 1)", "sd": 1}])
    fit, plain = analysis.fit("sex * poly(age, 1)"), tc.Analysis([source], HIDDEN).fit("poly(age, 1)")
    assert not fit.predict("sex")["estimable"].any()
    assert_allclose(fit.predict("age")[["estimate", "se"]], plain.predict("age")[["estimate", "se"]], rtol=1e-6)


@pytest.mark.parametrize(("seed", "kind", "shared"), [(64, None, True), (13, "trials", False)])
def test_hidden_cells_that_vanish_at_several_rates(seed, kind, shared):
    fit = random_analysis(seed, kind, shared).fit(restarts=5)
    assert fit.converged and {"boundary", "rival-maxima"} <= codes(fit)
    assert fit.point.value >= fit.model.problem.at(fit.estimate.maxima[1].beta).value
    assert fit.coefficients["se"].min() > 1e-3


def test_a_hidden_level_that_vanishes_is_fragile_and_has_a_rival():
    # Probabilities level off under a half, so one sex never dies, and the table cannot say which.
    table = AGES.assign(y=[60, 220, 420, 470, 480])
    fit = tc.Analysis([tc.Source(table, "y", trials="years")], HIDDEN).fit("sex + poly(age, 1)")
    assert {"curvature", "boundary", "rival-maxima"} <= codes(fit)
    assert_allclose(fit.maxima()["behind"].unique()[:2], 0, atol=1e-6)


@pytest.mark.parametrize(
    "bands, warned",
    [
        (["60-69", "70-79", "80+"], set()),
        (["60-79", "80+"], {"assumed-split"}),
        (["60-69", "70+"], {"assumed-split", "open-band"}),
    ],
)
def test_counts_finer_than_their_population(bands, warned):
    deaths = tc.Source(pd.DataFrame({"age": ["60-69", "70-79", "80+"], "y": [10, 20, 40]}), "y")
    people = [tc.Population(pd.DataFrame({"age": bands, "n": 1000}), "n")]
    fit = tc.Analysis([deaths], {"age": "interval"}, populations=people).fit("age")
    wider = tc.Analysis([deaths], {"age": {"open_width": 20}}, populations=people).fit("age")
    assert codes(fit) == warned
    assert np.allclose(fit.predict("age")["estimate"], wider.predict("age")["estimate"]) != ("open-band" in warned)


def test_a_source_of_no_weight_determines_nothing():
    ages = tc.Source(AGES.assign(y=[10, 20, 41, 80, 160]), "y", exposure="years", name="ages", study="a")
    table = pd.DataFrame({"sex": ["m", "f"], "y": [5, 900], "years": 2500})
    sexes = tc.Source(table, "y", exposure="years", name="sexes", study="b", likelihood_weight=0)
    analysis = tc.Analysis([ages, sexes], HIDDEN)
    fit = analysis.fit("sex + poly(age, 1)")
    assert list(fit.coefficients["status"]) == ["estimable", "not estimable", "estimable"]
    assert (fit.rank, fit.df_resid) == (2, 3) and "lack-of-fit" not in codes(fit)
    assert "likelihood weight of 0" in fit.summary()
    with pytest.raises(tc.InputError, match="likelihood_weight above 0"):
        tc.Analysis([sexes]).fit("sex")


def test_fixed_totals_cannot_join_trials():
    both = pd.DataFrame({"status": ["alive", "dead"], "y": [90, 10]})
    sources = [
        tc.Source(both, "y", outcome=["status"], name="totals", study="a"),
        tc.Source(AGES.assign(y=5), "y", trials="years", name="lives", study="b"),
    ]
    with pytest.raises(tc.InputError, match="give its totals as trials"):
        tc.Analysis(sources).fit("status")
