"""Hypotheses, ratios, profiles and comparisons where no GLM is a reference, and what they refuse."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from random_analyses import random_analysis
from scipy import optimize, stats

import tablecombine as tc

DATA = pd.read_csv(Path(__file__).parent.parent / "reference" / "glm.csv")
ALCOHOL = "status[dead vs alive]:alcohol[yes vs no]"


def analysis(data=DATA, size="exposure", lookup=DATA, **options):
    return tc.Analysis(
        [tc.Source(data[["age", "sex", "town", "deaths", "lives"]], "deaths", **{size: "lives"})],
        {"town": list("abcde"), "sex": ["m", "f"], "age": "interval"},
        lookups=[tc.Lookup(lookup[["town", "region", "income"]].drop_duplicates())],
        **options,
    )


@cache
def fitted(formula="age + sex + town"):
    return analysis().fit(formula)


@cache
def paper():
    return tc.example().fit()


@pytest.mark.parametrize(
    "hypothesis",
    [
        "town[b] - 2*town[c]",
        " town[ b ]/2==town[c] ",
        "-(town[c] - town[b]) + 1 = town[c] + 1e0",
        {"town[b]": -0.5, "town[c]": 1},
        ["town[b] = 2*town[c]", "town[c]*4 = town[b] + town[b]"],
    ],
)
def test_spellings_of_one_hypothesis(hypothesis):
    fit, weights = fitted(), np.array([0, 0, 0, 0, 0, 1, -2, 0, 0])
    wanted = (weights @ fit.coefficients["estimate"]) ** 2 / (weights @ fit.covariance() @ weights)
    assert (fit.test(hypothesis).df, fit.test(hypothesis).chi2) == pytest.approx((1, wanted))


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("twon", "Did you mean 'town'"),
        ("town = 0", "town is a term"),
        ("town[b] * town[c]", "only be multiplied"),
        ("town[b] / 0", "divides by zero"),
        ("town[b] = log(-1)", "positive number"),
        ("town[b] > 0", "expected"),
        ("town[b] - town[b]", "no coefficient"),
        ("town[b] = 1e999", "finite"),
        ("len('a')", "no term or column"),
        ("", "expected a column"),
        (["town[b] = 1", "town[c] = 2", "town[b] = town[c]"], "contradict"),
        ({"town[b]": "1"}, "must be a number"),
        ([], "A hypothesis is"),
    ],
)
def test_bad_hypotheses(hypothesis, message):
    with pytest.raises(tc.InputError, match=message):
        fitted().test(hypothesis)


@pytest.mark.parametrize("method", ["wald", "score", "lr"])
def test_only_the_determined_part_is_tested(method):
    aliased = fitted("age + region + town")
    assert aliased.test("region", method).p is None and aliased.test("region[south]", method).p is None
    test, wanted = aliased.test("town", method), fitted("age + town").test(["town[b]", "town[c] = town[d]"], method)
    assert (test.df, test.chi2) == pytest.approx((2, wanted.chi2))
    assert test.notes == ("the tables determine only 2 of its 4 degrees of freedom",)


def test_contrasts_of_aliased_columns():
    table = fitted("age + region + town").contrast(["region[south]", "region[south] + town[c]"])
    wanted = fitted("age + town").coefficients.set_index("name").loc["town[c]", ["estimate", "se"]]
    assert list(table["status"]) == ["not estimable", "estimable"] and table.loc[0, "estimate":"upper"].isna().all()
    assert list(table.loc[1, ["estimate", "se"]]) == pytest.approx(list(wanted))


def test_wald_says_when_only_a_likelihood_ratio_can_test():
    fit = random_analysis(16).fit("income + region")
    wald, ratio = fit.test("region"), fit.test("region", "lr")
    assert wald.p is None and 'use method="lr"' in wald.notes[-1]
    assert (ratio.df, ratio.chi2) == pytest.approx((1, random_analysis(16).fit("income").deviance - fit.deviance))


def test_models_of_one_rank_that_fit_differently_have_no_test():
    row = random_analysis(38).fit("a + b:c").anova("drop").iloc[1]
    assert row["deviance"] > 1 and np.isnan(row["p"]) and "fit differently" in row["note"]


def test_penalised_columns_have_only_a_score_test():
    fit = analysis(priors=[{"term": "town", "sd": 0.2}]).fit("age + sex + town")
    for method in ("wald", "lr"):
        with pytest.raises(tc.InputError, match="penalty or prior"):
            fit.test("town", method)
    assert fit.test("town", "score").chi2 == pytest.approx(fitted().test("town", "score").chi2)
    with pytest.raises(tc.InputError, match="not tied"):
        fit.constrain("town[b] = town[c]")
    held = fit.constrain("town[b] = 0")
    assert held.coefficients["status"][5] == "fixed" and not held.warnings
    assert tc.compare(fit, fitted("age*sex + town"))["p"].isna().all()


def test_constraints_accumulate_and_refuse_what_they_lack():
    held = fitted().constrain("sex").constrain("town")
    assert (held.deviance, held.df_resid) == pytest.approx((fitted("age").deviance, 36))
    assert held.to_dict()["constraints"] == ["sex = 0", "town = 0"]
    with pytest.raises(tc.InputError, match="not available"):
        held.save("unused.h5")


def test_odds_and_risk_ratios():
    fit = analysis(size="trials").fit("age + sex")
    sides, where = ({"sex": "f"}, {"sex": "m"}), {"town": "a", "age": "70-79"}
    odds, wanted = fit.ratio(*sides, where=where, kind="odds"), fit.contrast("sex", exp=True)
    pd.testing.assert_frame_equal(odds.loc[:, "estimate":"upper"], wanted.loc[:, "estimate":"upper"])
    # The risk ratio of all ages together, by the delta method on a design written out here.
    x = np.c_[np.ones(40), pd.get_dummies(DATA["age"]).iloc[:, 1:], DATA["sex"] == "f"].astype(float)

    def log_ratio(beta):
        sums = DATA.assign(y=DATA["lives"] / (1 + np.exp(-x @ beta))).groupby("sex")[["y", "lives"]].sum()
        return -np.log(sums["y"] / sums["lives"]).diff()["m"]

    beta = fit.coefficients["estimate"].to_numpy()
    slope, row = optimize.approx_fprime(beta, log_ratio), fit.ratio(*sides).iloc[0]
    wanted = log_ratio(beta), (slope @ fit.covariance() @ slope) ** 0.5
    assert (np.log(row["estimate"]), row["se"] / row["estimate"]) == pytest.approx(wanted, rel=1e-5)
    with pytest.raises(tc.InputError, match="no rate ratio"):
        fit.ratio(*sides, kind="rate")


def test_a_ratio_that_the_tables_do_not_determine():
    fit = tc.example().fit("0 + status + status:(study + alcohol + sex)")
    where = {"status": "dead", "study": "cps1"}
    row = fit.ratio({"alcohol": "yes"}, {"alcohol": "no"}, where=where, kind="odds").iloc[0]
    assert not row["estimable"] and np.isnan(row["estimate"])
    # Neither sex's odds among drinkers is determined, but their ratio is.
    row = fit.ratio({"sex": "female"}, {"sex": "male"}, where=where | {"alcohol": "yes"}, kind="odds").iloc[0]
    assert np.log(row["estimate"]) == pytest.approx(4 * fit.coefficients["estimate"].iloc[-1])


def test_profile_of_summed_rows_against_a_general_optimiser():
    fit, matrices = paper(), tc.example().matrices()
    w, z, x, n = matrices.W, matrices.Z, matrices.X, matrices.rows["count"].to_numpy(float)
    totals, (beta, covariance) = z.T @ (z @ n), (fit.coefficients["estimate"].to_numpy(), fit.covariance().to_numpy())
    others = np.arange(len(beta)) != 1
    root = np.linalg.cholesky(covariance[np.ix_(others, others)])

    def deviance(step, value):
        point = np.insert(beta[others] + root @ step, 1, value)
        sums = w @ (matrices.weights * np.exp(x @ point))
        return 2 * n[n > 0] @ np.log((n / (totals * sums / (z.T @ (z @ sums))))[n > 0])

    row = fit.profile(ALCOHOL).iloc[0]
    for limit in row[["lower", "upper"]]:
        least = optimize.minimize(deviance, np.zeros(10), (limit,), options={"eps": 1e-4, "gtol": 1e-3}).fun
        assert least - fit.deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
        assert fit.test(f"{ALCOHOL} = {limit}", "lr").p == pytest.approx(0.05, rel=1e-3)


def test_profile_flags():
    # Town b's deaths are seen only together with a's, and may all be a's.
    tables = [pd.DataFrame({"town": [town], "y": [count]}) for town, count in (("a", 50), ("both", 58))]
    sources = [tc.Source(table, "y", name=f"s{i}", study=f"s{i}") for i, table in enumerate(tables)]
    fit = tc.Analysis(sources, {"town": ["a", "b"]}, groups={"town": {"both": ["a", "b"]}}).fit("town")
    row = fit.profile("town").iloc[0]
    assert (row["flag"], row["lower"]) == ("unbounded", -np.inf) and np.isfinite(row["wald_lower"])
    share = 1 / (2 + np.exp(row["upper"]))
    fall = stats.binom.logpmf(50, 108, 50 / 108) - stats.binom.logpmf(50, 108, share)
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
    sparse = analysis(DATA.assign(deaths=DATA["deaths"] // 12 * (DATA["town"] != "e") + (DATA.index == 39)))
    assert list(sparse.fit("region + town").profile(["region[east]", "town[e]"])["flag"]) == [
        "differs",
        "not estimable",
    ]


def test_comparisons_go_by_columns_and_data_not_by_names_or_order():
    small, large = fitted("poly(age, 2) + income"), analysis(DATA[::-1]).fit("age*sex + town")
    table = tc.compare(large, fitted("1"), small, names=["large", "least", "small"])
    assert list(table["model"]) == ["least", "small", "large"] and list(table["df"][1:]) == [3, 8]
    assert table["chi2"][2] == pytest.approx(small.deviance - large.deviance)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fitted("age + town"), "not nested.*income:sex"),
        (lambda: analysis(DATA.assign(deaths=DATA["deaths"] + (DATA.index == 3))).fit("town*sex"), "different data"),
        (lambda: analysis(DATA[1:]).fit("town*sex"), "different data"),
        (lambda: analysis(size="trials").fit("town*sex"), "different likelihoods"),
        (lambda: analysis(lookup=DATA.assign(income=DATA["income"] ** 2)).fit("town*sex"), "not the same under"),
        (lambda: fitted().constrain("sex"), "two or more fits"),
    ],
)
def test_comparisons_that_are_refused(other, message):
    with pytest.raises(tc.InputError, match=message):
        tc.compare(fitted("income:sex"), other())
