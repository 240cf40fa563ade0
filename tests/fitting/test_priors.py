"""Gaussian priors, against ridge penalties in mgcv."""

import numpy as np
import pandas as pd
import pytest
from uncertainty_reference import SMALL, R, assert_coefficients, small

import tablecombine as tc

ON_REGIONS = [{"term": "region", "mean": 0.2, "sd": 0.1}]


@pytest.mark.parametrize(
    "priors",
    [
        ON_REGIONS,
        [{"coefficient": f"region[{level}]", "mean": 0.2, "sd": 0.1} for level in "bc"],
        [{"term": "region", "sd": 5}, *ON_REGIONS],
    ],
)
def test_a_prior_is_a_ridge_about_its_mean(priors):
    fit = small(priors=priors).fit()
    assert_coefficients(fit, R["prior"])
    assert fit.effective_parameters == pytest.approx(R["prior"]["edf"])
    assert set(fit.coefficients["status"]) == {"estimable"}


def test_a_prior_pulls_towards_a_standard_table():
    rates = np.array(R["standard"]["rate"])
    standard = tc.Standard(pd.DataFrame({"band": SMALL["band"].unique(), "rate": rates}), rate="rate")
    fit = small(standard=standard, priors=[{"sd": 0.15}]).fit("0 + band")
    assert_coefficients(fit, R["standard"])
    np.testing.assert_allclose(fit.predict("band")["estimate"], rates * np.exp(R["standard"]["estimate"]), rtol=1e-6)


def test_a_table_listed_twice_does_not_outweigh_the_prior():
    twice = [tc.Source(SMALL, "deaths", exposure="size", name=name, study="all") for name in "ab"]
    assert_coefficients(small(*twice, priors=ON_REGIONS).fit(), R["prior"], 1e-5)


def test_dispersion_weakens_the_tables_and_not_the_prior():
    widened = small(priors=[{**ON_REGIONS[0], "sd": 0.2}]).fit(dispersion=4)
    assert_coefficients(widened, {"estimate": R["prior"]["estimate"], "se": 2 * np.array(R["prior"]["se"])})


def test_what_only_the_prior_determines_is_labelled(tmp_path):
    source = tc.Source(SMALL[SMALL["region"] != "c"], "deaths", exposure="size")
    population = tc.Population(SMALL.drop(columns="deaths"), count="size")
    small(source, populations=[population], priors=ON_REGIONS).fit().save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    found = fit.coefficients.set_index("name")
    assert list(found.index[found["status"] == "prior"]) == ["region[c]"]
    assert tuple(found.loc["region[c]", ["estimate", "se"]]) == pytest.approx((0.2, 0.1))
    assert "region[c]" in dict(fit.warnings)["prior-only"]
    regions = fit.predict("region")
    assert list(regions["by_prior"]) == [False, False, True] and regions["estimable"].all()


def test_a_prior_keeps_a_level_without_events_finite():
    from scipy.optimize import brentq

    table = pd.DataFrame({"group": ["a", "b"], "deaths": [0, 7], "years": [3.0, 5.0]})
    analysis = tc.Analysis([tc.Source(table, "deaths", exposure="years")], priors=[{"sd": 2}])
    found = analysis.fit("0 + group").coefficients
    mode = brentq(lambda beta: 3 * np.exp(beta) + beta / 4, -9, 0)
    assert (found["estimate"][0], found["se"][0]) == pytest.approx((mode, (3 * np.exp(mode) + 0.25) ** -0.5))


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"term": "regoin", "sd": 1}, "no term 'regoin'. Did you mean 'region'"),
        ({"coefficient": "region[a]", "sd": 1}, "no coefficient"),
        ({"term": "region", "coefficient": "sex[f]", "sd": 1}, "not both"),
        ({"term": "region"}, "sd must be"),
        ({"sd": 0}, "sd must be"),
        ({"sd": 1, "mean": float("nan")}, "mean must be"),
        ({"sd": 1, "maen": 0}, "Did you mean 'mean'"),
        ({"sd": 1, "term": 3}, "must be text"),
        ({"sd": 1, "term": "region +"}, r"\[\[prior\]\] 1: the model has no term"),
        ("region", r"\[\[prior\]\] 1"),
        (3, r"\[\[prior\]\] 1"),
    ],
)
def test_bad_priors(prior, words):
    with pytest.raises(tc.InputError, match=words):
        small(priors=[prior]).fit()
