"""Tables of the same events must give the tests that the events themselves would."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tablecombine as tc

DATA = pd.read_csv(Path(__file__).parent.parent / "reference" / "glm.csv")
DATA["alive"] = DATA["lives"] - DATA["deaths"]
KEYS = ["age", "sex", "town"]


def analysis(margins, kind="population", data=DATA, **options):
    sources = []
    for number, by in enumerate(margins):
        table, named = data.groupby(by, sort=False).sum().reset_index(), {"name": f"s{number}", "study": "all"}
        if kind == "totals":
            count = {"status": {"alive": "alive", "dead": "deaths"}}
            sources.append(tc.Source(table[[*by, "alive", "deaths"]], count, outcome="status", **named))
        elif kind == "trials":
            sources.append(tc.Source(table[[*by, "deaths", "lives"]], "deaths", trials="lives", **named))
        else:
            hidden = table["deaths"].between(1, 5) & (kind == "suppressed")
            table["deaths"] = table["deaths"].astype(object).mask(hidden, "Suppressed")
            sources.append(tc.Source(table[[*by, "deaths"]], "deaths", suppressed=(1, 5), **named))
    populations = [tc.Population(data[[*KEYS, "lives"]], "lives")] * (kind in ("population", "suppressed"))
    dimensions = {"age": "interval", "sex": "category", "town": "category"}
    return tc.Analysis(sources, dimensions, populations=populations, **options)


def close(got, wanted, rtol=1e-6):
    np.testing.assert_allclose(np.array(got, float), np.array(wanted, float), rtol=rtol)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("population", "age + sex + town", {}),
        ("population", "age + sex + town", {"dispersion": 1.7}),
        ("trials", "age + sex + town", {}),
        ("totals", "status + status:age + status:sex + status:town", {"coding": "orthogonal"}),
    ],
)
def test_a_table_listed_twice(kind, formula, options):
    once, twice = (analysis([KEYS] * times, kind, **options).fit(formula) for times in (1, 2))
    term = formula.split()[-1]
    for method in ("wald", "score", "lr"):
        one, two = once.test(term, method), twice.test(term, method)
        close([two.df, two.chi2, two.p], [one.df, one.chi2, one.p])
    assert (two.design_effect, two.df_adjusted) == pytest.approx((2, 4))
    one, two = once.anova("drop"), twice.anova("drop")
    close(two["chi2"], one["chi2"])
    close(two["aic"], 2 * one["aic"])  # the likelihood and the charge both double, so the order of models stays
    name = once.coefficients["name"].iloc[-1]
    close(twice.profile(name)[["lower", "upper"]], once.profile(name)[["lower", "upper"]], rtol=1e-5)


@pytest.mark.parametrize("criterion", ["aic", "bic", "p"])
def test_a_table_listed_twice_leads_to_the_same_model(criterion):
    once, twice = (analysis([KEYS] * n).select("age*sex + town*sex", criterion=criterion) for n in (1, 2))
    assert list(twice.steps["term"]) == list(once.steps["term"]) and len(once.steps) > 3
    close(twice.steps["chi2"], once.steps["chi2"])
    close(twice.steps["bic"], 2 * once.steps["bic"])
    assert list(twice.skipped["term"]) == list(once.skipped["term"]) != []


def test_sufficient_margins_give_the_tests_of_the_full_table():
    data = DATA.assign(lives=1000)
    full = analysis([KEYS], data=data).fit("age*sex + sex*town")
    margins = analysis([["age", "sex"], ["sex", "town"]], data=data).fit("age*sex + sex*town")
    for term in ("age:sex", "sex:town"):
        for method in ("wald", "score", "lr"):
            one, other = full.test(term, method), margins.test(term, method)
            # A fit's errors are good to about five figures, and Wald's statistic uses them.
            close([other.df, other.chi2], [one.df, one.chi2], rtol=2e-5 if method == "wald" else 1e-8)
    close(margins.anova("drop")["aic"].diff(), full.anova("drop")["aic"].diff(), rtol=1e-5)


@pytest.mark.usefixtures("both_paths")
def test_unequal_design_effects_against_explicit_matrices():
    overlapping = analysis([["age", "sex"], ["sex", "town"], ["age"]])
    small, large = overlapping.fit("1"), overlapping.fit("age + sex + town")
    matrices = overlapping.matrices("age + sex + town")
    w, x, y = matrices.W.toarray(), matrices.X.toarray(), matrices.rows["count"].to_numpy(float)
    cells = matrices.weights * np.exp(small.coefficients["estimate"][0])
    loadings = w @ (cells[:, None] * x) / (w @ cells)[:, None]
    h, b = loadings.T @ ((w @ cells)[:, None] * loadings), loadings.T @ (w * cells) @ w.T @ loadings
    inverse = np.linalg.inv(h)
    sandwich, step = (inverse @ b @ inverse)[1:, 1:], (inverse @ loadings.T @ (y - w @ cells))[1:]
    effects = np.linalg.eigvals(np.linalg.solve(inverse[1:, 1:], sandwich)).real
    assert np.ptp(effects) > 0.5
    df, scale = effects.sum() ** 2 / (effects @ effects), effects @ effects / effects.sum()
    row = tc.compare(small, large).iloc[1]
    close(row[["design_effect", "df_adjusted"]], [effects.mean(), df])
    close(row["p"], stats.chi2.sf((small.deviance - large.deviance) / scale, df), rtol=1e-4)
    close(tc.compare(small, large, method="score")["chi2"][1], step @ np.linalg.solve(sandwich, step))


def test_f_tests_of_a_table_listed_twice_have_its_statistic():
    once, twice = (analysis([KEYS] * n, dispersion="estimate").fit("age + sex + town") for n in (1, 2))
    close(twice.anova()["f"], once.anova()["f"])


def test_penalised_terms_of_a_table_listed_twice():
    once, twice = (analysis([KEYS] * n).fit("age + sex + random(town)") for n in (1, 2))
    one, two = once.anova("drop"), twice.anova("drop")
    close(two["chi2"], one["chi2"], rtol=1e-4)
    assert list(two["note"] != "") == [False, False, False, True]
    close(twice.profile("sex")[["lower", "upper"]], once.profile("sex")[["lower", "upper"]], rtol=1e-4)


def test_suppressed_counts_against_their_likelihood():
    from scipy.optimize import minimize

    hidden, y = DATA["deaths"].between(1, 5).to_numpy(), DATA["deaths"].to_numpy()
    assert hidden.sum() >= 3

    def greatest(names):
        x = np.c_[np.ones(len(y)), pd.get_dummies(DATA[names], drop_first=True).to_numpy(float)]

        def loss(beta):
            mean = DATA["lives"].to_numpy() * np.exp(x @ beta - 4)
            within = np.log(stats.poisson.pmf(np.arange(1, 6)[:, None], mean[hidden]).sum(axis=0))
            return -within.sum() - stats.poisson.logpmf(y[~hidden], mean[~hidden]).sum()

        return -minimize(loss, np.zeros(x.shape[1])).fun

    test = analysis([KEYS], "suppressed").fit("age + sex").test("sex", "lr")
    close(test.chi2, 2 * (greatest(["age", "sex"]) - greatest(["age"])))


def test_unlike_tables_of_the_same_events_are_refused():
    table = DATA[[*KEYS, "deaths", "lives"]]
    sources = [tc.Source(table, "deaths", name=size, study="all", **{size: "lives"}) for size in ("trials", "exposure")]
    mixed = tc.Analysis(sources, link="cloglog", formula="sex")
    fit = mixed.fit()
    for task in (fit.anova, fit.profile, mixed.select, lambda: fit.test("sex"), lambda: tc.compare(fit, fit)):
        with pytest.raises(tc.InputError, match="same events"):
            task()


def test_a_suppressed_table_listed_twice_has_the_tests_of_one():
    # The information that survived is only near its expectation, so the table is long.
    cells = pd.MultiIndex.from_product([range(100), ["m", "f"], map(str, range(50))], names=KEYS).to_frame(index=False)
    data = cells.assign(lives=1000, deaths=np.random.default_rng(0).poisson(2.5, len(cells)))
    once, twice = (analysis([KEYS] * times, "suppressed", data).fit("sex") for times in (1, 2))
    for method in ("wald", "score", "lr"):
        close(twice.test("sex", method).chi2, once.test("sex", method).chi2, rtol=0.03)
