"""Tests, constrained fits, profiles and searches of a complete table against R (tests/reference/search.R)."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tablecombine as tc

REFERENCE = Path(__file__).parent.parent / "reference"
DATA = pd.read_csv(REFERENCE / "glm.csv")
R = json.loads((REFERENCE / "search.json").read_text())


def analysis(kind, data=DATA):
    size = {"trials" if kind == "trials" else "exposure": "lives"}
    return tc.Analysis(
        [tc.Source(data[["age", "sex", "town", "deaths", "lives"]], "deaths", **size)],
        {"town": "category", "sex": "category", "age": "interval"},
        lookups=[tc.Lookup(DATA[["town", "region", "income"]].drop_duplicates())],
        dispersion="estimate" if kind == "quasi" else 1,
    )


@cache
def fitted(kind, formula="age + sex + town"):
    return analysis(kind).fit(formula)


def close(got, wanted, rtol=1e-6, atol=1e-7):
    got = pd.Series(got).to_numpy(float, na_value=np.nan)
    np.testing.assert_allclose(got, np.array(wanted, float), rtol, atol)


def named(case):
    return " ".join(str(case[key]) for key in ("kind", "formula", "hypothesis", "criterion", "start") if key in case)


@pytest.mark.parametrize("case", R["tables"], ids=named)
def test_sequential_table(case):
    fit, wanted = fitted(case["kind"], case["formula"]), case["sequential"]
    table = fit.anova()
    assert list(table["term"]) == ["(Intercept)", *wanted["term"]]
    for column in ("df", "deviance", "resid_df", "resid_deviance"):
        close(table[column], wanted[column])
    close(table["f"], wanted["f"] or [np.nan] * len(table), rtol=1e-5)
    close(np.log(table["p"]), np.log(np.array(wanted["p"], float)), rtol=1e-5)
    tested = table["df"].fillna(0).to_numpy() > 0
    scores = fit.anova(method="score")["chi2"] * fit.dispersion
    close(scores[tested], np.array(wanted["score"], float)[tested], rtol=1e-4)
    assert scores[~tested].isna().all()


@pytest.mark.parametrize("case", R["tables"], ids=named)
def test_drop_one_table(case):
    table, wanted = fitted(case["kind"], case["formula"]).anova("drop"), case["drop"]
    assert list(table["term"]) == ["(full model)", *wanted["term"]]
    for column in ("df", "resid_deviance"):
        close(table[column], wanted[column])
    close(table["aic"], wanted["aic"] or [np.nan] * len(table))
    close(np.log(table["p"]), np.log(np.array(wanted["p"], float)), rtol=1e-5)


@pytest.mark.parametrize("case", R["tests"], ids=named)
def test_linear_hypotheses(case):
    fit, df = fitted(case["kind"]), case["df"]
    for method in ("wald", "score", "lr"):
        test = fit.test(case["hypothesis"], method)
        p = stats.f.sf(case[method] / df, df, 31) if case["kind"] == "quasi" else stats.chi2.sf(case[method], df)
        assert (test.df, test.chi2, test.p) == pytest.approx((df, case[method], p), rel=1e-4)


@pytest.mark.parametrize("case", R["tests"], ids=named)
def test_constrained_fits(case):
    fit = fitted(case["kind"]).constrain(case["hypothesis"])
    got = (fit.deviance, fit.df_resid, fit.aic, fit.dispersion)
    close(got, [case[key] for key in ("deviance", "df_resid", "aic", "dispersion")], rtol=1e-5)
    predicted = fit.predict("town,sex,age")
    mean = np.array(case["fitted"]) / (1 if case["kind"] == "trials" else DATA["lives"])
    close(predicted["estimate"], mean, atol=0)
    close(predicted["se"], mean * (1 - mean * (case["kind"] == "trials")) * case["link_se"], rtol=1e-4, atol=0)
    table, covariance = fit.coefficients.set_index("name"), fit.covariance()
    multiples = {"mergedb": {"town[b]": 1, "town[c]": 1}, "step": {"age[50-59]": 1, "age[70-79]": 3}}
    for theirs, ours in (multiples | {"(Intercept)": {"(Intercept)": 1}}).items():
        for name, factor in ours.items() if theirs in case["se"] else ():
            wanted = factor * case["coefficients"][theirs], *[factor * case["se"][theirs]] * 2
            close([*table.loc[name, ["estimate", "se"]], covariance.loc[name, name] ** 0.5], wanted, rtol=1e-4)


@pytest.mark.parametrize("kind", ["exposure", "quasi"])
def test_contrasts_and_ratios_square_to_the_wald_statistic(kind):
    fit = fitted(kind)
    wald = next(c["wald"] for c in R["tests"] if (c["kind"], c["hypothesis"]) == (kind, ["town[b] = town[c]"]))
    row = fit.contrast("town[b] - town[c]", exp=True).iloc[0]
    spread = stats.t(31) if kind == "quasi" else stats.norm()
    assert (row["z"] ** 2, row["p"]) == pytest.approx((wald, 2 * spread.sf(wald**0.5)), rel=1e-4)
    assert np.log(row["upper"] / row["estimate"]) == pytest.approx(spread.ppf(0.975) * row["se"] / row["estimate"])
    ratios = fit.ratio({"town": "b"}, {"town": "c"}, by="age", where={"sex": "f"})
    for column in ("estimate", "se", "lower", "upper", "p"):
        close(ratios[column], [row[column]] * 4)
    less = fit.contrast("town[b] - town[c]", exp=True, alternative="less", level=0.975).iloc[0]
    assert (less["lower"], less["upper"], less["p"]) == pytest.approx((0, row["upper"], spread.cdf(row["z"])))


@pytest.mark.parametrize("case", R["profiles"], ids=named)
def test_profile_limits(case):
    table = analysis(case["kind"], DATA.assign(deaths=DATA["deaths"] // 12)).fit("sex + town").profile()
    for side in ("lower", "upper"):
        close(table[side], case[side], rtol=0, atol=2e-5)
        assert np.abs(table[f"wald_{side}"] - case[side]).max() > 0.01


def test_a_level_without_events():
    fit = analysis("exposure", DATA.assign(deaths=DATA["deaths"] * (DATA["town"] != "e"))).fit("age + sex + town")
    wanted, (town, sex) = R["boundary"], fit.profile(["town[e]", "sex"]).itertuples()
    assert (town.lower, town.upper, town.flag) == (-np.inf, pytest.approx(wanted["upper"], abs=1e-5), "one-sided")
    close([sex.lower, sex.upper], wanted["sex"], rtol=0, atol=2e-5)
    for method in ("lr", "score"):
        assert fit.test("town", method).chi2 == pytest.approx(wanted[method], rel=1e-4)
        assert fit.anova("drop", method)["chi2"].iloc[-1] == pytest.approx(wanted[method], rel=1e-4)
    assert fit.test("town").p is None
    assert list(fit.contrast("town")["status"]) == ["estimable"] * 3 + ["boundary"]
    ratio = fit.ratio({"town": "e"}, {"town": "a"}).iloc[0]
    assert ratio["estimate"] == ratio["lower"] == 0 < ratio["upper"] < np.inf


@pytest.mark.parametrize("case", R["searches"], ids=named)
def test_stepwise_search(case):
    found = analysis(case["kind"]).select(case["scope"], start=case["start"], criterion=case["criterion"], drop=True)
    signs = found.steps["action"].map({"add": "+ ", "drop": "- "})
    assert list(signs + found.steps["term"])[1:] == case["steps"]
    close(found.steps[case["criterion"]], case["value"])
    assert set(found.fit.coefficients["term"]) == {"(Intercept)", *case["terms"]}
