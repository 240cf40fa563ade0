"""Against MASS::glm.nb and mgcv (tests/reference/negative_binomial.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc

R = json.loads((Path(__file__).parent.parent / "reference" / "negative_binomial.json").read_text())
DATA = pd.DataFrame(R["data"])
DIMENSIONS = {"age": "interval", "sex": ["m", "f"], "town": ["a", "b", "c"]}


def source(table=DATA, family="negative-binomial", **options):
    return tc.Source(table, "deaths", exposure="years", family=family, **options)


def test_it_is_glm_nb_and_reopens(tmp_path):
    first = tc.Analysis([source()], DIMENSIONS).fit("sex + town")
    first.save(tmp_path / "fit.h5")
    for fit in (first, tc.load(tmp_path / "fit.h5")):
        np.testing.assert_allclose(fit.coefficients[["estimate", "se"]].T, [R["estimate"], R["se"]], rtol=1e-5)
        got = [fit.sources["shape"][0], fit.deviance, fit.log_likelihood, fit.aic]
        assert got == pytest.approx([R[key] for key in ("shape", "deviance", "log_likelihood", "aic")], rel=1e-5)
        np.testing.assert_allclose(fit.anova()["deviance"][1:], R["sequential"], rtol=1e-4)
        assert "Shape" in str(fit.summary())


def test_with_a_random_term_it_is_near_mgcv():
    """mgcv's determinant is of the observed information, and ours of the expected."""
    fit = tc.Analysis([source()], DIMENSIONS).fit("sex + random(age)")
    assert [fit.sources["shape"][0], fit.smooths["sd"][0]] == pytest.approx(list(R["mixed"].values()), rel=0.01)


def test_suppressed_counts():
    table = DATA.assign(deaths=DATA["deaths"].astype(object).mask(DATA["deaths"].between(1, 9), "Suppressed"))
    fit, wanted = tc.Analysis([source(table, suppressed=(1, 9))], DIMENSIONS).fit("sex + town"), R["censored"]
    np.testing.assert_allclose(fit.coefficients["estimate"], wanted["estimate"], atol=1e-5)
    assert fit.sources["shape"][0] == pytest.approx(wanted["shape"], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(wanted["log_likelihood"])


def test_counts_that_vary_too_little_give_the_poisson_fit():
    table = DATA.assign(deaths=(DATA["years"] / 100).round())
    fit, plain = (
        tc.Analysis([source(table, family)], DIMENSIONS).fit("sex") for family in ("negative-binomial", "poisson")
    )
    assert fit.sources["shape"][0] == np.inf
    pd.testing.assert_frame_equal(fit.coefficients, plain.coefficients, atol=1e-8)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([source(name="a", study="s"), source(family=None, name="b", study="s")], {}, "cannot share its events"),
        ([source()], {"dispersion": "estimate"}, "estimates its own shape"),
        ([source(family="negbin")], {}, "no family 'negbin'"),
        ([source(family="binomial")], {}, "is for a source with trials"),
        ([source(DATA[::90])], {}, "no residual degrees of freedom"),
    ],
)
def test_refusals(sources, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.Analysis(sources, DIMENSIONS).fit("sex", **options)
