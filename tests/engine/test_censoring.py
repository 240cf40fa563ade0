"""Counts known only as intervals, against sums in 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tablecombine.engine.families.censoring import greatest_log_probability, within
from tablecombine.engine.families.registry import likelihood_for


def law(rows, trials=None):
    return likelihood_for(None, np.zeros(rows), trials=trials and np.full(rows, float(trials)))


@mpmath.workdps(60)
def exact(lower, upper, mean, trials=None):
    """The log probability, and the mean and variance within the interval."""
    mean, counts = mpmath.mpf(mean), range(lower, min(upper, trials or upper) + 1)
    if trials is None:
        terms = [mpmath.exp(-mean) * mean**y / mpmath.factorial(y) for y in counts]
    else:
        terms = [
            mpmath.binomial(trials, y) * (mean / trials) ** y * (1 - mean / trials) ** (trials - y) for y in counts
        ]
    total = sum(terms)
    centre = mpmath.fdot(terms, counts) / total
    variance = mpmath.fdot(terms, [(y - centre) ** 2 for y in counts]) / total
    return [float(x) for x in (mpmath.log(total), centre, variance)]


@pytest.mark.parametrize("bounds", [(1, 9), (0, 4), (5, 5), (10, 19), (1, 400)])
@pytest.mark.parametrize("trials", [None, 12, 6_000, 300_000_000])
def test_far_into_both_tails(bounds, trials):
    means = np.array([1e-140, 1e-12, 0.3, 4.5, 11.999, 200, 800, 1e6])
    means = means[means < (trials or np.inf)]
    found = within(law(len(means), trials), np.tile(bounds, (len(means), 1)).astype(float), means)
    wanted = np.array([exact(*bounds, mean, trials) for mean in means])
    np.testing.assert_allclose(np.transpose(found), wanted, rtol=1e-10, atol=1e-11)


def test_a_very_wide_interval_costs_no_more_than_its_bulk():
    found = within(law(1), np.array([[1.0, 1e15]]), np.array([2.0]))
    assert (found.log_probability[0], found.mean[0]) == pytest.approx((np.log(-np.expm1(-2)), 2 / -np.expm1(-2)))


@pytest.mark.parametrize(("bounds", "trials"), [((1, 9), None), ((10, 19), None), ((3, 3), None), ((1, 9), 14)])
def test_the_saturated_value_is_the_maximum_over_the_mean(bounds, trials):
    best = minimize_scalar(lambda mean: -exact(*bounds, mean, trials)[0], bounds=(bounds[0] - 0.5, bounds[1] + 0.5))
    found = greatest_log_probability(law(1, trials), np.array([bounds], dtype=float))
    assert found[0] == pytest.approx(-best.fun, abs=1e-9)


def test_an_interval_that_reaches_an_end_can_be_certain():
    rows = likelihood_for(None, np.zeros(2), trials=np.array([50.0, 6]))
    assert list(greatest_log_probability(rows, np.array([[0.0, 9], [1, 9]]))) == [0, 0]


@pytest.mark.parametrize("mean", [0.2, 4.0, 12.0, 60.0])
def test_the_information_kept_is_the_mean_of_the_curvature_and_of_pearson_s_chi_square(mean):
    from scipy.stats import poisson

    counts = np.arange(200.0)
    chance, means = poisson.pmf(counts, mean), np.full(200, mean)
    rows = likelihood_for(
        None, np.where((counts >= 1) & (counts <= 9), np.nan, counts), bounds=np.tile([1.0, 9], (200, 1))
    )
    kept = rows.information_kept(means)[0]
    assert chance @ rows.score(means) == pytest.approx(0, abs=1e-12)
    assert chance @ (rows.completed(means) - mean) ** 2 / mean == pytest.approx(kept)
    assert chance @ rows.curvature(means, observed=True).rows * mean == pytest.approx(kept)
