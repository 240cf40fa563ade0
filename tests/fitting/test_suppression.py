"""Fits to suppressed counts, against a direct maximisation in R; and masking what such fits reveal."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from uncertainty_reference import AGES, R, assert_curve

import tablecombine as tc

BY_AGE = {"sex": "category", "age": "interval"}
FORMULA = "sex + poly(age, 2)"


def hiding(table, **keys):
    marked = table["deaths"].astype(str).mask(table["deaths"].between(1, 9), "Suppressed")
    return tc.Source(table.assign(deaths=marked), "deaths", suppressed=[1, 9], **keys)


def by_age(kind="exposure", copies=1):
    table = AGES[["sex", "age", "deaths", "size"]]
    return tc.Analysis([hiding(table, name=f"c{i}", study="all", **{kind: "size"}) for i in range(copies)], BY_AGE)


@pytest.mark.parametrize("kind", ["exposure", "trials"])
def test_against_r(kind, both_paths):
    fit, wanted = by_age(kind).fit(FORMULA), R["suppressed"][kind]
    assert_curve(fit, AGES, wanted, 1e-5)
    assert fit.log_likelihood == pytest.approx(wanted["log_likelihood"], abs=1e-6)


def completed(mean, trials=None):
    """For counts from 0 to 79: their probabilities, and their expectations given what is published."""
    counts = np.arange(80.0)
    chance = stats.poisson.pmf(counts, mean) if trials is None else stats.binom.pmf(counts, trials, mean / trials)
    counts[1:10] = np.average(counts[1:10], weights=chance[1:10])
    return chance, counts


@pytest.mark.parametrize("kind", ["exposure", "trials"])
def test_a_table_listed_twice_has_the_sandwich_of_one(kind, both_paths):
    once, twice = (by_age(kind, copies).fit("sex + age") for copies in (1, 2))
    X = np.c_[np.ones(80), AGES["sex"] == "f", pd.get_dummies(AGES["age"], drop_first=True)].astype(float)
    size, inverse = AGES["size"], once.estimate.covariance.matrix
    risk = (np.exp if kind == "exposure" else special.expit)(X @ once.estimate.beta)
    rows = [completed(n * q, n if kind == "trials" else None) for n, q in zip(size, risk, strict=True)]
    variance = np.array([chance @ (counts - chance @ counts) ** 2 for chance, counts in rows])
    wanted = np.sqrt(np.diag(inverse @ (X.T * variance) @ X @ inverse))
    np.testing.assert_allclose(np.sqrt(twice.estimate.covariance.diagonal()), wanted, rtol=1e-4)


@pytest.mark.parametrize("rate", [1.0, 2.0, 3.0, 5.0])
def test_nested_suppressed_tables_against_enumeration(rate):
    """The variance of the score, which is the sum of both tables' completed counts."""
    cells = pd.DataFrame({"area": np.repeat(np.arange(60), 2).astype(str), "sex": ["m", "f"] * 60, "years": 1.0})
    cells["deaths"] = np.random.default_rng(0).poisson(rate, 120)
    areas = cells.groupby("area", as_index=False)[["deaths", "years"]].sum()
    sources = [hiding(t, exposure="years", name=name, study="all") for name, t in (("cells", cells), ("areas", areas))]
    fit = tc.Analysis(sources, {"area": "category", "sex": "category"}).fit("1")
    mean = np.exp(fit.coefficients["estimate"][0])
    (chance, part), (_, whole) = completed(mean), completed(2 * mean)
    one, other = np.ogrid[:40, :40]
    score = part[one] + part[other] + whole[one + other] - 4 * mean
    variance = 60 * (chance[one] * chance[other] * score**2).sum()
    # With one parameter, the covariance is B/H² and the effective number of parameters is B/H.
    assert fit.effective_parameters**2 / fit.covariance().iloc[0, 0] == pytest.approx(variance, rel=0.005)


def test_a_suppressed_count_where_thousands_are_expected():
    """Its probability is about exp(-5000), and it acts as the count at the near end of its interval."""
    table = pd.DataFrame({"area": list("abc"), "deaths": [7600, 7500, 9], "years": 1e5})
    sources = hiding(table, exposure="years"), tc.Source(table, "deaths", exposure="years")
    hidden, shown = (tc.Analysis([source], {"area": "category"}).fit("1") for source in sources)
    assert hidden.coefficients["estimate"][0] == pytest.approx(shown.coefficients["estimate"][0], abs=1e-6)
    assert hidden.log_likelihood == pytest.approx(shown.log_likelihood, abs=0.01)


@pytest.fixture(scope="module")
def revealing():
    """The total less the published areas is the hidden count of 4."""
    table = pd.DataFrame({"area": list("abc"), "deaths": [40, 12, 4], "years": [4000.0, 900, 500]})
    total = tc.Source(pd.DataFrame({"deaths": [56]}), "deaths", name="total", study="all")
    return tc.Analysis([hiding(table, exposure="years", name="areas", study="all"), total]).fit("area")


@pytest.mark.parametrize("measure", ["rate", "count"])
def test_masking_hides_what_the_tables_reveal(revealing, measure):
    assert 3.9 < revealing.predict("area", measure="count")["estimate"][2] < 4.2
    shown, masked = (revealing.predict("area", measure=measure, mask_below=least) for least in (None, 10))
    assert list(masked["masked"]) == [False, False, True]
    assert masked.loc[2, ["estimate", "se", "lower", "upper"]].isna().all()
    pd.testing.assert_frame_equal(masked[:2].drop(columns="masked"), shown[:2])
    rows = revealing.residuals("areas", mask_below=10)
    assert rows.loc[2, ["observed", "fitted", "pearson", "deviance"]].isna().all() and rows["fitted"][:2].notna().all()


def test_probabilities_are_masked_by_their_expected_deaths():
    fit = by_age("trials").fit(FORMULA)
    rows = AGES.astype({"age": str}).merge(fit.predict(["sex", "age"], mask_below=10))
    expected = rows["size"] / (1 + np.exp(-np.array(R["suppressed"]["trials"]["eta"])))
    assert list(rows["masked"]) == list(expected < 10) and 0 < rows["masked"].mean() < 1


@pytest.mark.parametrize("threshold", [float("nan"), -10, "10", True])
def test_a_threshold_that_would_mask_nothing_is_refused(revealing, threshold):
    for output in (revealing.predict, revealing.residuals):
        with pytest.raises(tc.InputError, match="mask_below must be"):
            output(mask_below=threshold)
