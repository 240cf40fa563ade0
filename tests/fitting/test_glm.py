"""Complete tables against R's glm (tests/reference/glm.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc

REFERENCE = Path(__file__).parent.parent / "reference"
DATA = pd.read_csv(REFERENCE / "glm.csv")
FITS = json.loads((REFERENCE / "glm.json").read_text())["fits"]
KEYS = ["age", "sex", "town"]


def analysis(kind):
    size = {"exposure": {"exposure": "lives"}, "trials": {"trials": "lives"}}.get(kind, {})
    table = DATA[[*KEYS, "deaths", *size.values()]]
    return tc.Analysis(
        [tc.Source(table, "deaths", **size)],
        {"town": "category", "sex": "category", "age": "interval"},
        lookups=[tc.Lookup(DATA[["town", "region", "income"]].drop_duplicates())],
        populations=[tc.Population(DATA[[*KEYS, "lives"]], "lives")] if kind == "population" else [],
    )


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("wanted", FITS, ids=lambda fit: f"{fit['kind']}: {fit['formula']}")
def test_against_r(wanted):
    fit = analysis(wanted["kind"]).fit(wanted["formula"])
    shift = np.log(10) if wanted["kind"] == "counts" else 0.0  # a count's weight is its band's width
    table, residuals = fit.coefficients, fit.residuals()
    constant = (table["name"] == "(Intercept)") | ((table["term"] == "town") & wanted["formula"].startswith("0"))
    np.testing.assert_allclose(table["estimate"] + shift * constant, np.array(wanted["estimate"], float), atol=1e-7)
    np.testing.assert_allclose(table["se"], np.array(wanted["se"], float), rtol=1e-5)
    got = (fit.deviance, fit.df_resid, fit.log_likelihood, fit.aic)
    assert got == pytest.approx([wanted[key] for key in ("deviance", "df", "log_likelihood", "aic")])
    np.testing.assert_allclose(residuals["pearson"], wanted["pearson"], atol=1e-6)
    np.testing.assert_allclose(residuals["deviance"], wanted["residual"], atol=1e-6)
    predicted = fit.predict("town,sex,age")
    mean = np.array(wanted["fitted"]) / (DATA["lives"] if wanted["kind"] == "exposure" else 1)
    slope = mean * (1 - mean) if wanted["kind"] == "trials" else mean
    np.testing.assert_allclose(predicted["estimate"], mean, rtol=1e-7)
    np.testing.assert_allclose(predicted["se"], slope * wanted["link_se"], rtol=1e-5)


def test_a_population_acts_as_exposure():
    one, other = (analysis(kind).fit("age*sex + income") for kind in ("population", "exposure"))
    pd.testing.assert_frame_equal(one.coefficients, other.coefficients)


def test_fixed_totals_over_two_outcomes_are_the_binomial_model():
    wanted = next(fit for fit in FITS if (fit["kind"], fit["formula"]) == ("trials", "age + sex"))
    table = DATA.assign(alive=DATA["lives"] - DATA["deaths"])[[*KEYS, "deaths", "alive"]]
    source = tc.Source(table, {"status": {"alive": "alive", "dead": "deaths"}}, outcome="status")
    fit = tc.Analysis([source], {"town": "category"}).fit("status*(age + sex)")
    assert (fit.deviance, fit.df_resid) == pytest.approx((wanted["deviance"], wanted["df"]))
    assert fit.log_likelihood == pytest.approx(wanted["log_likelihood"])
    known = fit.coefficients.dropna(subset="estimate")
    np.testing.assert_allclose(known[["estimate", "se"]].T, [wanted["estimate"], wanted["se"]], rtol=1e-5)
    shares = fit.predict("town,sex,age", {"status": "dead"})
    assert set(shares["measure"]) == {"share"}
    np.testing.assert_allclose(shares["estimate"], wanted["fitted"], rtol=1e-7)
