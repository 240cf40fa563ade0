"""Dispersion and likelihood weights, against R's glm."""

import numpy as np
import pytest
from scipy import stats
from uncertainty_reference import SMALL, R, assert_coefficients, parts, small

import tablecombine as tc

FAMILIES = [("exposure", "poisson"), ("trials", "binomial")]


@pytest.mark.parametrize(("kind", "family"), FAMILIES)
def test_an_estimated_dispersion_is_r_s_quasi_likelihood(kind, family):
    fit, wanted = small(*parts(kind)).fit(dispersion="estimate"), R["glms"][f"quasi{family}"]
    assert_coefficients(fit, wanted)
    assert fit.dispersion == pytest.approx(wanted["dispersion"], rel=1e-6)
    assert fit.deviance == pytest.approx(wanted["deviance"])
    np.testing.assert_allclose(fit.coefficients["p"], wanted["p"], rtol=1e-3)
    assert fit.aic is None


def test_limits_use_student_s_t_only_if_the_dispersion_is_estimated():
    phi = R["glms"]["quasipoisson"]["dispersion"]
    for dispersion, multiplier in (("estimate", stats.t.ppf(0.975, 52)), (phi, stats.norm.ppf(0.975))):
        fit = small().fit(dispersion=dispersion)
        assert_coefficients(fit, R["glms"]["quasipoisson"])
        rates = fit.predict("sex")
        np.testing.assert_allclose(
            np.log(rates["upper"] / rates["estimate"]), multiplier * rates["se"] / rates["estimate"]
        )


def test_a_given_dispersion_enters_aic_and_the_lack_of_fit_test():
    plain, widened = small().fit(), small().fit(dispersion=2.5)
    assert widened.aic == pytest.approx(16 - 2 * R["glms"]["poisson"]["log_likelihood"] / 2.5)
    assert [[caution.code for caution in fit.warnings] for fit in (plain, widened)] == [["lack-of-fit"], []]


@pytest.mark.parametrize(("keys", "rule"), [({}, "by source"), ({"dispersion": "estimate"}, 1)])
def test_a_dispersion_for_each_source(keys, rule):
    fit = small(*parts(one=keys, two=keys)).fit(dispersion=rule)
    assert_coefficients(fit, R["by_source"], 1e-5)
    np.testing.assert_allclose(fit.sources["dispersion"], R["by_source"]["dispersion"], rtol=1e-5)


def test_one_source_given_and_the_other_estimated():
    first, second = R["by_source"]["dispersion"]
    fit = small(*parts(one={"dispersion": first})).fit(dispersion="estimate")
    assert_coefficients(fit, R["by_source"], 1e-5)
    assert fit.dispersion == pytest.approx(second, rel=1e-5)


@pytest.mark.parametrize(("kind", "family"), FAMILIES)
def test_a_likelihood_weight_is_r_s_prior_weight(kind, family):
    fit, wanted = small(*parts(kind, two={"likelihood_weight": 0.3})).fit(), R["glms"][f"weighted_{family}"]
    assert_coefficients(fit, wanted)
    assert (fit.deviance, fit.log_likelihood) == pytest.approx((wanted["deviance"], wanted["log_likelihood"]))
    assert_coefficients(small(*parts(kind, two={"dispersion": 1 / 0.3})).fit(), wanted)


@pytest.mark.parametrize("rule", ["estimate", "by source"])
@pytest.mark.parametrize("weight", [1, 0.2])
def test_a_table_listed_twice_has_the_dispersion_and_tests_of_one(rule, weight):
    keys = {"exposure": "size", "study": "all"}
    sources = [
        tc.Source(SMALL, "deaths", name=name, likelihood_weight=w, **keys) for name, w in (("a", 1), ("b", weight))
    ]
    fit, wanted = small(*sources).fit(dispersion=rule), R["glms"]["quasipoisson"]
    assert_coefficients(fit, wanted, 1e-5)
    np.testing.assert_allclose(fit.sources["dispersion"], wanted["dispersion"], rtol=1e-5)
    np.testing.assert_allclose(fit.coefficients["p"], wanted["p"], rtol=1e-3)


@pytest.mark.parametrize("rule", ["estimate", "by source"])
def test_a_level_without_events_says_nothing_of_dispersion(rule):
    def fit(change):
        halves = [(name, change(half)) for name, half in SMALL.groupby("part")]
        return small(*(tc.Source(t, "deaths", exposure="size", name=n, study=n) for n, t in halves)).fit(
            dispersion=rule
        )

    emptied = fit(lambda half: half.assign(deaths=half["deaths"].where(half["band"] != "x5", 0)))
    dropped = fit(lambda half: half[half["band"] != "x5"])
    np.testing.assert_allclose(emptied.sources["dispersion"], dropped.sources["dispersion"], rtol=1e-5)
    assert emptied.pearson_df == pytest.approx(dropped.pearson_df)


@pytest.mark.parametrize("rule", ["estimate", "by source"])
@pytest.mark.parametrize("study", ["one", "other"])
def test_a_source_of_no_weight_changes_no_error(rule, study):
    first = parts()[0]
    table = first.data.assign(deaths=first.data["deaths"] * 2)
    unused = tc.Source(table, "deaths", exposure="size", name="unused", study=study, likelihood_weight=0)
    alone, beside = (small(*sources).fit(dispersion=rule) for sources in ([first], [first, unused]))
    assert_coefficients(beside, alone.coefficients)
    np.testing.assert_allclose(beside.coefficients["p"], alone.coefficients["p"], rtol=1e-4)


def test_a_saturated_model_has_no_dispersion():
    with pytest.raises(tc.InputError, match="no residual degrees of freedom"):
        small().fit("sex * region * band * part", dispersion="estimate")


@pytest.mark.parametrize("value", [-1, "quasi", float("nan"), float("inf"), True])
def test_bad_values(value):
    with pytest.raises(tc.InputError, match="dispersion"):
        small().fit(dispersion=value)
    for key in ("dispersion", "likelihood_weight"):
        with pytest.raises(tc.InputError, match=key):
            small(*parts(one={key: value})).fit()


@pytest.mark.parametrize("seed", [52, 72])
def test_dispersions_by_source_settle_quickly_on_shared_events(seed):
    from random_analyses import random_analysis

    from tablecombine.engine.solve.control import Control
    from tablecombine.fitting.estimation import _estimate

    model = random_analysis(seed, same_events=True)._model(None, None, "by source")
    found = _estimate(model, None, 0, 0, Control(tuning_rounds=25), None, None)  # plain substitution needs 30 and 41
    assert found.cause is None
    wanted = {52: [20.2798, 10.8952, 264.682], 72: [65.1158, 113.6807, 55.5209]}[seed]  # where that ends
    np.testing.assert_allclose(found.tuning.dispersions, wanted, rtol=1e-4)
