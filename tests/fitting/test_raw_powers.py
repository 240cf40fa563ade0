"""Calendar year, its square and its cube as covariates, against R's glm (tests/reference/raw_powers.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc

R = json.loads((Path(__file__).parent.parent / "reference" / "raw_powers.json").read_text())
DATA = pd.DataFrame(R["data"])


def analysis(unit=1.0, table=DATA):
    year = np.arange(1990, 2020)
    powers = pd.DataFrame({"year": year, "t": year * unit, "t2": (year * unit) ** 2, "t3": (year * unit) ** 3})
    return tc.Analysis([tc.Source(table, "y")], {"sex": ["f", "m"], "year": "interval"}, lookups=[tc.Lookup(powers)])


@pytest.mark.parametrize(("unit", "large"), [(1.0, False), (1e-9, True), (3e7, False)])
def test_it_is_r_s_fit_in_any_unit_and_reopens(unit, large, request, tmp_path):
    if large:
        request.getfixturevalue("large_paths")
    analysis(unit).fit("sex + t + t2 + t3").save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    found = fit.coefficients[["estimate", "se"]].T * unit ** np.array([0.0, 0, 1, 2, 3])
    np.testing.assert_allclose(found, [R["estimate"], R["se"]], rtol=1e-5)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance())), fit.coefficients["se"])
    assert fit.deviance == pytest.approx(R["deviance"])
    np.testing.assert_allclose(fit.predict("sex,year")[["estimate", "se"]].T, [R["fitted"], R["fitted_se"]], rtol=1e-5)


@pytest.mark.parametrize("formula", ["sex * ({})", "{} + random(year)", "{} + sex + poly(year, 1)"])
@pytest.mark.parametrize("men", [1, 0])
def test_they_span_a_polynomial(formula, men):
    own = analysis(table=DATA.assign(y=DATA["y"] * np.where(DATA["sex"] == "m", men, 1)))
    raw, plain = (own.fit(formula.format(terms)).predict("sex,year") for terms in ("t + t2 + t3", "poly(year, 3)"))
    pd.testing.assert_frame_equal(raw, plain, rtol=1e-4, atol=1e-6)


def test_the_analysis_of_deviance_has_every_row():
    raw = analysis().fit("t + t2 + t3 + sex").anova()
    plain = analysis().fit("poly(year, 3) + sex").anova()
    assert raw["deviance"].iloc[-1] == pytest.approx(plain["deviance"].iloc[-1])
