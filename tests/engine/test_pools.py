"""Suppressed counts with a known sum, against enumeration of every way to make the sum."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import tablecombine as tc
from tablecombine.engine.families.registry import likelihood_for
from tablecombine.errors import InputError


def enumerated(bounds, total, mean, trials=None):
    """The log probability of the sum and the bounds, and the counts' mean and covariance given them."""
    ways = np.array([way for way in itertools.product(*(range(a, b + 1) for a, b in bounds)) if sum(way) == total])
    terms = stats.poisson.logpmf(ways, mean) if trials is None else stats.binom.logpmf(ways, trials, mean / trials)
    chance = special.logsumexp(terms.sum(axis=1))
    shares = np.exp(terms.sum(axis=1) - chance)
    centre = shares @ ways
    return chance, centre, (ways - centre).T * shares @ (ways - centre)


def one_pool(bounds, total, trials=None):
    size = len(bounds)
    pool = {"pool": np.zeros(size, dtype=int), "pool_counts": np.array([total], dtype=float)}
    return likelihood_for(None, np.full(size, np.nan), trials=trials, bounds=np.array(bounds, dtype=float), **pool)


def dense(curvature):
    extra = 0 if curvature.mix is None else curvature.mix.T.toarray() * curvature.mixed @ curvature.mix.toarray()
    return np.diag(curvature.rows) + extra


@pytest.mark.parametrize("seed", range(40))
def test_against_enumeration_far_into_the_tails(seed):
    rng = np.random.default_rng(seed)
    size = 1 + seed % 4
    bounds = np.c_[rng.integers(0, 3, size), rng.integers(4, 10, size)]
    total = [bounds[:, 0].sum(), bounds[:, 1].sum(), *rng.integers(*bounds.sum(axis=0), 3)][seed % 5]
    trials = rng.integers(9, 400, size).astype(float) if seed % 3 == 0 else None
    mean = np.exp(rng.normal(1, 1 if seed < 20 else 6, size))
    mean = mean if trials is None else trials * mean / (mean + 10)
    chance, centre, covariance = enumerated(bounds, total, mean, trials)
    pool = one_pool(bounds, total, trials)
    assert_allclose(pool.saturated() - pool.total_deviance(mean) / 2, chance, rtol=1e-11)
    assert_allclose(pool.completed(mean), centre, rtol=1e-8, atol=1e-12)
    variance = pool.variance(mean)
    complete = (1 + pool.score(mean) * (1 if trials is None else 1 - 2 * mean / trials)) * variance
    found = np.diag(complete) - dense(pool.curvature(mean, observed=True)) * np.outer(variance, variance)
    assert_allclose(found, covariance, atol=1e-9)
    assert pool.total_deviance(mean) > -1e-9


@pytest.mark.parametrize("trials", [None, np.array([30.0, 12, 7, 50, 20, 40, 15, 25])])
def test_derivatives_by_finite_differences(trials):
    count, pool = np.array([12, *[np.nan] * 7]), np.array([-1, 0, 1, 0, -1, 1, 0, 2])
    likelihood = likelihood_for(
        None, count, trials=trials, bounds=np.tile([1.0, 9], (8, 1)), pool=pool, pool_counts=np.array([20.0, 5, 4])
    )
    mean, steps = np.array([10.0, 3, 2, 8, 11, 1, 6, 2]), 1e-5 * np.eye(8)
    slope = [(likelihood.total_deviance(mean - h) - likelihood.total_deviance(mean + h)) / 4e-5 for h in steps]
    assert_allclose(likelihood.score(mean), slope, atol=1e-8)
    bend = [(likelihood.score(mean - h) - likelihood.score(mean + h)) / 2e-5 for h in steps]
    assert_allclose(dense(likelihood.curvature(mean, observed=True)), bend, atol=1e-8)
    assert np.linalg.eigvalsh(dense(likelihood.curvature(mean, observed=False))).min() > -1e-12
    regression, rest = likelihood.passed_on(mean)
    variance = likelihood.variance(mean)
    kept = regression.T.toarray() * variance @ regression.toarray() + dense(rest)
    assert_allclose(kept, dense(likelihood.curvature(mean, observed=False)) * np.outer(variance, variance), atol=1e-9)


def test_a_large_pool_against_direct_convolution():
    mean = np.random.default_rng(0).uniform(0.2, 8, 200)
    chances = np.ones(1)
    for own in mean:
        chances = np.convolve(chances, stats.poisson.pmf(np.arange(1, 10), own))
    for total in (260, 800, 1400):
        pool = one_pool([(1, 9)] * 200, total)
        assert_allclose(pool.saturated() - pool.total_deviance(mean) / 2, np.log(chances[total - 200]), rtol=1e-11)
        assert_allclose(pool.completed(mean).sum(), total)


def published(counts, lowest=1, totals=True):
    """Groups × ages as an agency prints them, with each group's total."""
    rows = []
    for group, own in enumerate(counts):
        rows += [(f"g{group}", f"k{k}", "Suppressed" if lowest <= y <= 9 else y) for k, y in enumerate(own)]
        rows += [(f"g{group}", "Total", "Suppressed" if lowest <= sum(own) <= 9 else sum(own))] * totals
    return tc.Source(pd.DataFrame(rows, columns=["g", "k", "y"]), "y", suppressed=[lowest, 9], name="t", study="all")


COUNTS = [[3, 12, 8], [2, 7, 15], [11, 14, 9], [4, 6, 5], [1, 2, 3], [0, 13, 21]]


def test_a_fit_maximises_the_enumerated_likelihood(both_paths, tmp_path):
    def log_likelihood(beta):
        mean, value = np.exp(beta[0] + np.r_[0, beta[1:]]), 0.0
        for own in np.array(COUNTS):
            hidden = (own >= 1) & (own <= 9)
            value += stats.poisson.logpmf(own, mean)[~hidden].sum()
            if own.sum() <= 9:
                value += np.log(stats.poisson.cdf(9, mean) - stats.poisson.cdf(0, mean)).sum()
            elif hidden.any():
                value += enumerated([(1, 9)] * hidden.sum(), own[hidden].sum(), mean[hidden])[0]
        return value

    fit = tc.Analysis([published(COUNTS)], {"g": "category"}).fit("k")
    beta, steps = fit.coefficients["estimate"].to_numpy(), 1e-4 * np.eye(3)
    assert_allclose(fit.log_likelihood, log_likelihood(beta), rtol=1e-10)
    assert_allclose(optimize.approx_fprime(beta, log_likelihood, 1e-7), 0, atol=1e-4)
    bend = [
        [sum(s * t * log_likelihood(beta + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in steps]
        for b in steps
    ]
    assert_allclose(fit.covariance(), np.linalg.inv(-np.array(bend)), rtol=1e-5)
    fit.save(tmp_path / "fit.h5")
    assert tc.load(tmp_path / "fit.h5").log_likelihood == pytest.approx(fit.log_likelihood)


def test_a_pool_of_one_is_an_exact_count_that_is_never_shown():
    counts = [[3, 12, 18], [12, 7, 15], [11, 14, 9]]
    fit = tc.Analysis([published(counts)]).fit("g + k")
    table = pd.DataFrame([(f"g{g}", f"k{k}", y) for g, own in enumerate(counts) for k, y in enumerate(own)])
    plain = tc.Analysis([tc.Source(table.set_axis(["g", "k", "y"], axis=1), "y")]).fit("g + k")
    assert_allclose(fit.coefficients[["estimate", "se"]], plain.coefficients[["estimate", "se"]], atol=1e-9)
    assert_allclose([fit.deviance, fit.pearson, fit.pearson_df], [plain.deviance, plain.pearson, 4])
    assert fit.residuals()["observed"].isna().sum() == 3 and fit.sources["count"].iloc[0] == 82
    assert fit.residuals(mask_below=1)["pearson"].isna().sum() == 3


def test_a_table_listed_twice_has_the_errors_of_one():
    counts = np.random.default_rng(1).poisson([3, 7, 14], (150, 3)).tolist()
    source = published(counts)
    copy = tc.Source(source.data, "y", suppressed=[1, 9], name="copy", study="all")
    once, twice = (tc.Analysis(s, {"g": "category"}).fit("k") for s in ([source], [source, copy]))
    # The covariance of two suppressed tables is right only to first order, so the total, which is exact, is compared.
    assert_allclose(twice.predict()["se"], once.predict()["se"], rtol=0.02)


def test_a_pool_of_zero_and_a_member_that_vanishes():
    counts = [[0, 0, 12], [0, 0, 15], [0, 11, 19], [0, 2, 13]]
    fit = tc.Analysis([published(counts, lowest=0)], {"g": "category"}).fit("k")
    assert fit.converged and fit.coefficients["status"].iloc[0] == "boundary"
    assert_allclose(fit.predict("k")["estimate"], [0, 13, 59], rtol=1e-7)


def test_a_very_large_pool_is_left_as_intervals():
    counts = [[2] * 201 + [30]]
    fit, bare = (tc.Analysis([published(counts, totals=t)], {"k": "category"}).fit("1") for t in (True, False))
    assert fit.log_likelihood == bare.log_likelihood and any("more than 200" in note for note in fit.notes)


def test_a_total_that_the_trials_cannot_hold():
    table = pd.DataFrame({"k": ["u", "v", "w", "Total"], "y": ["Suppressed"] * 2 + [20, 32], "n": [3, 4, 50, 57]})
    with pytest.raises(InputError, match="leaves 12 events .* at most 7"):
        tc.Analysis([tc.Source(table, "y", trials="n", suppressed=[1, 9])]).fit("k")


def test_no_bias_where_one_poisson_row_for_the_pool_has_much():
    truth = np.array([4.0, 8, 12])
    counts = np.random.default_rng(2).poisson(truth, (3000, 3))
    found = tc.Analysis([published(counts.tolist())], {"g": "category"}).fit("k")
    rates = found.predict("k")
    assert (np.abs(rates["estimate"] - 3000 * truth) < 2.5 * rates["se"]).all()
    assert found.pearson == pytest.approx(found.pearson_df, rel=0.06)
    hidden, naive = (counts >= 1) & (counts <= 9), truth
    for _ in range(200):
        shares = hidden * naive / np.maximum(hidden @ naive, 1e-300)[:, None]
        naive = np.where(hidden, shares * (counts * hidden).sum(axis=1, keepdims=True), counts).mean(axis=0)
    assert (np.abs(3000 * (naive - truth)) > 5 * rates["se"]).any()
