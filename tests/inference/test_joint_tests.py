"""Tests under the joint likelihood.

Where the tables are a model's sufficient margins, its likelihood ratios are those of the complete table, which
statsmodels fits.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tablecombine as tc
from tablecombine.cli.main import main

LEVELS = {"g": list("abc"), "h": list("uv"), "k": list("wxyz")}


def cells(empty=False):
    random = np.random.default_rng(5)
    frame = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS)).to_frame(index=False)
    frame["size"] = random.integers(100, 900, len(frame))
    frame["y"] = random.poisson(frame["size"] * np.where(frame["h"] == "u", 0.05, 0.08))
    return frame.assign(y=frame["y"] * (frame["g"] != "c")) if empty else frame


@cache
def analysis(shared_events="joint", empty=False):
    frame = cells(empty)
    tables = [frame.groupby([name, "k"], as_index=False)["y"].sum() for name in "gh"]
    sources = [tc.Source(table, "y", study="one") for table in tables]
    return tc.Analysis(sources, LEVELS, populations=[tc.Population(frame, "size")], shared_events=shared_events)


@cache
def fit(formula="g + h + k"):
    return analysis().fit(formula)


def complete(names, offset=0.0, without=(), empty=False):
    frame = cells(empty)
    columns = pd.concat(
        [frame[[]].assign(one=1.0), *(pd.get_dummies(frame[[n]], drop_first=True) for n in names)], axis=1
    )
    columns = columns.drop(columns=list(without)).astype(float)
    return sm.GLM(frame["y"], columns, sm.families.Poisson(), offset=np.log(frame["size"]) + offset).fit(tol=1e-12)


def test_likelihood_ratios_are_those_of_the_complete_table():
    deviances = [complete("ghk"[:n]).deviance for n in range(4)]
    table = fit().anova()
    np.testing.assert_allclose(table["chi2"][1:], -np.diff(deviances), atol=1e-3)
    assert table["df"][1:].tolist() == [2, 1, 3] and table["design_effect"].isna().all()
    assert table["aic"][2] == pytest.approx(fit("g + h").aic)
    without_h = pytest.approx(complete("gk").deviance - deviances[3], abs=1e-3)
    assert fit().test("h", "lr").chi2 == without_h
    assert fit().anova("drop")["chi2"][2] == without_h
    assert tc.compare(fit(), fit("g + k"))["chi2"][1] == without_h
    assert fit().test("h").chi2 == pytest.approx(complete("ghk").tvalues["h_v"] ** 2, rel=1e-4)


def test_constraints_with_numbers_and_ties():
    frame = cells()
    theirs = complete("ghk", 0.3 * (frame["h"] == "v"), ["h_v"])
    held = fit().constrain("h[v] = 0.3")
    np.testing.assert_allclose(held.params.drop("h[v]"), theirs.params, atol=1e-5)
    np.testing.assert_allclose(held.bse.drop("h[v]"), theirs.bse, rtol=1e-4)
    np.testing.assert_allclose(held.predict(list(LEVELS))["estimate"] * frame["size"], theirs.mu, rtol=1e-5)
    ratio = theirs.deviance - complete("ghk").deviance
    assert fit().test("h[v] = 0.3", "lr").chi2 == pytest.approx(ratio, abs=1e-3)
    rates = fit().constrain("g[b] = g[c] + 0.1").predict("g", {"h": "u", "k": "w"})["estimate"]
    assert np.log(rates[1] / rates[2]) == pytest.approx(0.1)


def test_a_constraint_on_auto_refits_its_effects():
    held = fit("h + auto(g, k)").constrain("h[v] = 0.3")
    rates = held.predict("h", {"g": "a", "k": "w"})["estimate"]
    assert np.log(rates[1] / rates[0]) == pytest.approx(0.3)
    assert held.residuals("one 1")["fitted"].sum() == pytest.approx(cells()["y"].sum(), rel=1e-3)


def test_profile_limits_are_those_of_the_complete_table():
    for limit in fit().profile("h")[["lower", "upper"]].iloc[0]:
        there = complete("ghk", limit * (cells()["h"] == "v"), ["h_v"])
        assert there.deviance - complete("ghk").deviance == pytest.approx(3.8415, abs=2e-3)


def test_an_aliased_column_stays_at_zero_in_a_profile():
    frame = cells()
    lookup = tc.Lookup(pd.DataFrame({"h": ["u", "v"], "twin": ["p", "q"]}))
    aliased = tc.Analysis([tc.Source(frame, "y", exposure="size")], LEVELS, lookups=[lookup], shared_events="joint")
    limits = [own.profile("h")[["lower", "upper"]] for own in (aliased.fit("g + h + k + twin"), fit())]
    np.testing.assert_allclose(*limits, atol=1e-4)


def test_a_level_without_events():
    empty = analysis(empty=True).fit("g + h + k")
    assert empty.test("g").p is None and empty.test("h").p is not None
    assert empty.contrast(["g[c]", "g[b]"])["status"].tolist() == ["boundary", "estimable"]
    best = complete("ghk", empty=True).deviance
    assert empty.test("g", "lr").chi2 == pytest.approx(complete("hk", empty=True).deviance - best, abs=0.01)
    lower, upper, flag = empty.profile("g[c]")[["lower", "upper", "flag"]].iloc[0]
    there = complete("ghk", upper * (cells()["g"] == "c"), ["g_c"], empty=True)
    assert (lower, flag) == (-np.inf, "one-sided") and there.deviance - best == pytest.approx(3.8415, abs=0.01)


@pytest.mark.parametrize("criterion", ["aic", "p"])
def test_a_search_follows_the_joint_likelihood(criterion):
    found = analysis().select("g + h + k", criterion=criterion)
    assert found.formula == "h" and found.fit.estimate.joint is not None
    assert found.steps["chi2"][1] == pytest.approx(complete("").deviance - complete("h").deviance, abs=1e-3)
    if criterion == "aic":
        rise = complete("gh").aic - complete("h").aic
        assert found.skipped.set_index("term")["detail"]["g"] == f"AIC would rise by {rise:.2f}"


def test_draws_and_simulations():
    np.testing.assert_allclose(fit().draws(2000).std(), fit().bse, rtol=0.06)
    counts, fitted = fit("auto()").simulate(500), fit("auto()").residuals()["fitted"].to_numpy()
    assert np.abs((counts.mean(axis=1).to_numpy() - fitted) / np.sqrt(fitted / 500)).max() < 4


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda: fit().test("h", "score"), "no score test"),
        (lambda: fit().anova(method="score"), "no score test"),
        (lambda: fit("random(g) + h").test("h", "lr"), "penalty or prior"),
        (lambda: fit("random(g) + h").test("random(g)"), "Use `contrast`"),
        (lambda: fit("h + auto(g, k)").test("h", "lr"), "shrinks its effects"),
        (lambda: fit("h + auto(g, k)").profile(), "shrinks its effects"),
        (lambda: fit("h + auto()").constrain("h"), "would undo"),
        (lambda: fit("auto()").anova(), "shrinks its effects"),
        (lambda: fit("auto()").test("h"), "ratio of predictions"),
        (lambda: tc.compare(analysis("composite").fit("g"), fit("auto()")), "shrinks its effects"),
        (lambda: tc.compare(analysis("composite").fit("g"), fit()), "Only one of"),
        (lambda: analysis().select("h + auto()"), "cannot take auto"),
        (lambda: analysis().select("g + h", keep="auto()"), "cannot take auto"),
        (lambda: analysis().matrices("auto()").X, "no columns in X"),
    ],
)
def test_refusals(ask, reason):
    with pytest.raises(tc.InputError, match=reason):
        ask()


def test_saved_fits_are_compared(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("small.h5", "large.h5")]
    fit("g + k").save(paths[0])
    fit().save(paths[1])
    assert main(["anova", *paths]) == 0
    assert f"{complete('gk').deviance - complete('ghk').deviance:.2f}" in capsys.readouterr().out
