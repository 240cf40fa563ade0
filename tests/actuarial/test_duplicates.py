"""Beard and Perks's formulas: symbolically, against enumeration, and against scipy."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from scipy import stats

from tablecombine import actuarial
from tablecombine.actuarial import Duplicates
from tablecombine.actuarial.duplicates.moments import cumulants_from_sums, large_sample_sums
from tablecombine.errors import InputError

SHARES = {1: 0.5, 2: 0.25, 4: 0.25}


def samples(scheme, lives, policies):
    """Every sample of a scheme, as the policies on each life, with a weight."""
    if scheme == "b":
        yield [size for size, share in SHARES.items() for _ in range(round(lives * share))], 1.0
    elif scheme == "d":
        chances = [stats.binom.pmf(range(lives + 1), lives, share) for share in SHARES.values()]
        for counts in product(range(lives + 1), repeat=len(SHARES)):
            yield np.repeat(list(SHARES), counts), math.prod(c[n] for c, n in zip(chances, counts, strict=True))
    else:
        for number in range(1, policies + 1) if scheme == "c" else [lives]:
            for held in product(SHARES, repeat=number):
                if scheme == "a" or sum(held) == policies:
                    yield held, math.prod(SHARES[size] for size in held)


def enumerate_claims(scheme, law, q, lives, policies):
    deaths = [1 - q, q] if law == "binomial" else stats.poisson.pmf(range(16), q)
    total = np.zeros(200)
    for held, weight in samples(scheme, lives, policies):
        chances = np.eye(200)[0]
        for size in held:
            chances = np.convolve(chances, np.kron(deaths, np.eye(size)[0]))[:200]
        total += weight * chances
    return total / total.sum()


@pytest.mark.parametrize("law", ["binomial", "poisson"])
@pytest.mark.parametrize("scheme", "abcde")
def test_distributions_variances_and_quantiles_match_enumeration(scheme, law):
    options = {"lives": 4, "policies": 7, "law": law}
    expected, held = enumerate_claims(scheme, law, 0.3, 4, 7), Duplicates(SHARES)
    found = held.distribution(0.3, scheme=scheme, **options)
    assert found.table.set_index("claims")["probability"].reindex(range(200), fill_value=0).to_numpy() == approx(
        expected, abs=1e-13
    )
    reference = stats.rv_discrete(values=(range(200), expected))
    mean, variance, skew, kurtosis = reference.stats(moments="mvsk")
    assert list(held.variances(0.3, **options).loc[scheme, ["mean", "variance"]]) == approx([mean, variance])
    assert [found.quantile(level) for level in (0.01, 0.5, 0.995)] == list(reference.ppf([0.01, 0.5, 0.995]))
    if scheme == "c":
        assert held.cumulants(0.3, **options) == approx((mean, variance, skew * variance**1.5, kurtosis * variance**2))


@pytest.mark.parametrize("law", ["binomial", "poisson"])
def test_section_20_follows_symbolically_from_the_generating_function(law):
    """The pole u = exp(-r(s)) of Appendix B gives the cumulant function E·r(s) - log(∂F/∂r), for any moments."""
    _, s, r, t, q, policies, *m = sp.ring("s r t q E m2:6", sp.QQ)
    moments = [1, 1, *m]  # the formulas keep their form when sizes are in units of their mean

    def cut(series):
        return series.ring({powers: c for powers, c in series.items() if powers[0] + powers[1] <= 5})

    def exp(x):
        term = total = x.ring(1)
        for n in range(1, 6):
            term = cut(term * x) / n
            total += term
        return total

    def at(series, root):  # put r = root, by Horner's rule
        total = series.ring(0)
        for power in range(5, -1, -1):
            total = cut(total * root + series.coeff_wrt(r, power))
        return total

    life = 1 - q + q * exp(s * t) if law == "binomial" else exp(q * (exp(s * t) - 1))
    term = cut(life * exp(-r * t))
    equation = sum(term.coeff_wrt(t, power) * moments[power] for power in range(6))
    root = 0 * s
    for _ in range(4):
        root += at(equation, root) - 1
    excess = -at(equation.diff(r), root) - 1
    function, power = policies * root, 1 + 0 * s
    for n in range(1, 5):
        power = cut(power * excess)
        function += (-1) ** n * power / n
    derived = [function.coeff_wrt(s, n).as_expr() * math.factorial(n) for n in range(1, 5)]

    q, policies, m1 = q.as_expr(), policies.as_expr(), sp.Symbol("m1")
    scaled = [1, m1, *(symbol.as_expr() * m1**n for n, symbol in enumerate(m, 2))]
    ours = cumulants_from_sums(large_sample_sums(scaled, policies * m1), q, policies * m1, law)
    assert [sp.expand(a - b * m1**n) for n, (a, b) in enumerate(zip(ours, derived, strict=True), 1)] == [0] * 4


def test_equations_2_3_and_5_follow_symbolically_and_are_what_the_code_gives():
    s, q, n, two, three = sp.symbols("s q N pi2 pi3")
    shares = {1: 1 - two - three, 2: two, 3: three}
    life = {t: 1 - q + q * sp.exp(s * t) for t in shares}
    m1, m2 = (sum(share * t**r for t, share in shares.items()) for r in (1, 2))
    simple = n * q * m2 - n * q**2 * m1**2
    pairs = sum(j * k * shares[j] * shares[k] for j in shares for k in shares if j < k)
    cases = {
        "a": (sp.log(sum(shares[t] * life[t] for t in shares)), simple),
        "b": (sum(shares[t] * sp.log(life[t]) for t in shares), simple - n * q**2 * (m2 - m1**2)),
        "d": (sum(sp.log(1 - shares[t] + shares[t] * life[t]) for t in shares), simple + 2 * n * q**2 * pairs),
    }
    ours = Duplicates([0.7, 0.2, 0.1]).variances(0.13, lives=57)["variance"]
    for scheme, (function, printed) in cases.items():
        assert sp.expand(n * function.diff(s, 2).subs(s, 0) - printed) == 0
        assert ours[scheme] == approx(float(printed.subs({q: 0.13, n: 57, two: 0.2, three: 0.1})))


def test_section_20_gives_the_known_values():
    found = Duplicates([0.7, 0.2, 0.1]).cumulants(0.1, policies=200)
    assert found == approx((20, 30.800204, 51.252245, 77.262978), abs=5e-7)


@pytest.mark.parametrize("policies", [1000, 1001, 1500, 1999, 2000])
def test_scheme_e_with_two_sizes_is_section_13_even_far_from_the_mean(policies):
    held, variance = Duplicates([0.99, 0.01]), 0.09 * (3 * policies - 2000)
    assert held.variances(0.1, lives=1000, policies=policies)["variance"]["e"] == approx(variance)
    assert held.distribution(0.1, lives=1000, policies=policies, scheme="e").cumulants[1] == approx(variance)


@pytest.mark.parametrize("scheme", "abcde")
def test_with_no_duplicates_a_million_lives_are_binomial(scheme):
    table = Duplicates([1]).distribution(0.01, lives=10**6, scheme=scheme).table
    assert table["cumulative"].to_numpy() == approx(stats.binom.cdf(table["claims"], 10**6, 0.01), abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_exact_distributions_have_the_formulas_moments(seed):
    random = np.random.default_rng(seed)
    sizes = random.choice(np.arange(1, 19), 5, replace=False) * random.choice([1, 3])
    held = Duplicates(dict(zip(sizes, random.integers(1, 10 ** (1 + seed % 4), 5), strict=True)))
    q = random.choice([0.001, 0.05, 0.5, 0.9])
    for scheme, row in held.variances(q).iterrows():
        assert held.distribution(q, scheme=scheme).cumulants[:2] == approx((row["mean"], row["variance"]))
    assert held.variances(q)["factor"]["b"] == approx(held.variance_factor)


def test_totals_that_cannot_occur_get_no_number():
    table = Duplicates({2: 0.5, 6: 0.5}).variances(0.1, lives=10, policies=41)
    assert list(table["variance"].isna()) == [False, False, True, False, True]
    assert "41 policies" in table["note"]["c"]
    assert Duplicates({1.5: 0.5, 2: 0.5}).variances(0.1, lives=10)["variance"].isna().sum() == 2


def test_variance_from_claims_and_by_sums_assured_match_simulation():
    random, sums = np.random.default_rng(3), np.array([1, 2, 5])
    deaths = random.multinomial(400, [0.1, 0.06, 0.04, 0.8], 40_000)[:, :3]
    estimates = [actuarial.variance_from_claims(dict(zip(sums, row, strict=True)), lives=400) for row in deaths[:2000]]
    assert np.mean([each.variance for each in estimates]) == approx((deaths @ sums).var(), rel=0.025)
    assert actuarial.variance_from_claims(Counter([1, 1, 3])).variance == 11
    book = pd.DataFrame({"sum": sums, "lives": [200, 120, 80], "q": [0.1, 0.2, 0.4]})
    totals = random.binomial(book["lives"], book["q"], (40_000, 3)) @ sums
    found = actuarial.variance_by_sums_assured(book, "sum", q="q", lives="lives")
    assert (found.total, found.variance) == approx((totals.mean(), totals.var()), rel=0.025)


def test_pareto_fit_matches_scipy():
    draws = stats.zipf.rvs(3.3, size=3000, random_state=4)
    fit = actuarial.fit_pareto(Counter(draws))
    slope = [np.log(draws).mean() - stats.zipf(fit.exponent).expect(np.log, maxcount=10**5, chunksize=10**4)]
    assert slope == approx([0], abs=1e-6)
    logs = np.log(np.arange(1, 10**5))
    chances = stats.zipf.pmf(np.arange(1, 10**5), fit.exponent)
    assert fit.se == approx((3000 * (chances @ logs**2 - (chances @ logs) ** 2)) ** -0.5, rel=1e-4)
    law = stats.zipf(fit.exponent)
    assert fit.variance_factor == approx(law.moment(2) / law.mean())
    table = fit.test.table
    assert table["expected"].min() >= 5 and table["actual"].sum() == 3000
    assert table["expected"]["2"] == approx(3000 * law.pmf(2))
    assert (fit.test.chi_square, fit.test.p) == approx(tuple(stats.chisquare(table["actual"], table["expected"], 1)))


def test_pareto_fit_reads_closed_and_open_classes():
    law = stats.zipf(2.5)
    chances = {1: law.pmf(1), "2-4": law.cdf(4) - law.cdf(1), "5+": law.sf(4)}
    fit = actuarial.fit_pareto({label: round(1e8 * chance) for label, chance in chances.items()})
    assert (fit.exponent, fit.variance_factor) == approx((2.5, math.inf))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Duplicates([0.7, 0.2]), "add up to 0.9"),
        (lambda: Duplicates([5, -1]), "Size 2"),
        (lambda: Duplicates({"9+": 3}), "Size 9"),
        (lambda: Duplicates([]), "empty"),
        (lambda: Duplicates(SHARES).variances(0.1), "number of lives or"),
        (lambda: Duplicates(SHARES).variances(2, lives=5), "probability"),
        (lambda: Duplicates(SHARES).distribution(0.1, lives=5, scheme="b"), "whole number of lives"),
        (lambda: Duplicates(SHARES).distribution(0.1, lives=2, policies=7, scheme="e"), "No sample"),
        (lambda: Duplicates(SHARES).distribution(0.1, lives=4).quantile(99.5), "level"),
        (lambda: Duplicates({1: 5, 99_999: 5}).distribution(0.1, lives=10**6), "too large"),
        (lambda: actuarial.variance_from_claims([0.7, 0.3]), "not shares"),
        (lambda: actuarial.fit_pareto([100]), "cannot be fitted"),
        (lambda: actuarial.fit_pareto({1: 5, "1-3": 2}), "Two classes"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
