import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tablecombine as tc

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "mortality.json").read_text())
DATA = pd.read_csv(REFERENCE / "mortality.csv").drop(columns="standard")
ROWS = DATA[DATA.study == "a"].drop(columns="study")


def fitted(rows=ROWS, formula="sex + age", **settings):
    return tc.Analysis([tc.Source(rows, "deaths", exposure="years")], {"age": "interval"}, **settings).fit(formula)


def test_coefficients_have_r_s_errors():
    draws = fitted().draws(40_000)
    assert_allclose(draws.mean(), R["parts"]["estimate"], atol=0.002)
    assert_allclose(draws.std(), R["parts"]["se"], rtol=0.015)


def test_a_derived_quantity_has_the_error_that_r_gives_it():
    rates = fitted().draws(40_000, by="age", where={"sex": "female"})
    standardised = np.average(rates, axis=1, weights=range(10, 0, -1))
    assert standardised.std() == pytest.approx(R["open"]["standardised"]["se"], rel=0.015)


def test_calls_with_one_seed_share_their_draws():
    fit = fitted(dispersion="estimate")
    beta, rates = fit.draws(50, 3), fit.draws(80, 3, by=["sex", "age"])
    assert_allclose((rates["female", "61"] / rates["male", "61"])[:50], np.exp(beta["sex[female]"]))
    assert not np.allclose(beta, fit.draws(50, 4))


@pytest.mark.parametrize("dispersion", [1, "estimate"])
def test_percentiles_are_the_limits_of_predict(dispersion):
    fit = fitted(dispersion=dispersion)
    want, draws = fit.predict("sex"), fit.draws(100_000, by="sex")
    assert_allclose((draws < want.lower.to_numpy()).mean(), 0.025, atol=0.002)
    assert_allclose((draws > want.upper.to_numpy()).mean(), 0.025, atol=0.002)


def test_unknown_is_missing_and_a_limit_stays():
    rows = ROWS.assign(deaths=ROWS.deaths * (ROWS.age != 62)).query("sex == 'male' or age != 64")
    fit = fitted(rows, "sex * age")
    assert fit.draws(5).isna().all().tolist() == fit.coefficients.estimate.isna().tolist()
    rates = fit.draws(5, by="age", where={"sex": "female"})
    assert rates["64"].isna().all() and (rates["62"] == 0).all()
    assert (rates.drop(columns=["62", "64"]).std() > 0).all()


def test_shares_sum_to_one():
    rows = ROWS.assign(heart=ROWS.deaths // 3).rename(columns={"years": "alive"})
    source = tc.Source(rows, {"status": {name: name for name in ("alive", "deaths", "heart")}}, outcome=["status"])
    fit = tc.Analysis([source]).fit("status * sex")
    shares = fit.draws(20_000, by="sex")
    assert_allclose(shares["male"].sum(axis=1), 1)
    assert_allclose(shares.std(), fit.predict("sex").se, rtol=0.025)
    assert_allclose(fit.draws(9, where={"sex": "male", "status": "heart"})["heart"], shares["male", "heart"][:9])


def test_studies_that_differ_get_their_own_columns():
    sources = [
        tc.Source(rows.drop(columns="study"), "deaths", exposure="years", study=name)
        for name, rows in DATA.groupby("study")
    ]
    analysis = tc.Analysis(sources)
    assert analysis.fit("study + sex").draws(2, by="sex").columns.names == ["study", "sex"]
    assert analysis.fit("sex").draws(2, by="sex").columns.tolist() == ["male", "female"]
    assert analysis.fit("1").draws(2, by=[]).columns.tolist() == ["rate"]


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (True,), (5, -1), (10**12,)])
def test_refusals(arguments):
    with pytest.raises(tc.InputError):
        fitted().draws(*arguments)
