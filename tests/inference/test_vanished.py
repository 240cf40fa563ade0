"""Likelihood limits where there are no events, against closed forms and R's profiles."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tablecombine as tc

R = json.loads((Path(__file__).parents[1] / "reference" / "causes.json").read_text())["zeros"]
FALL = stats.chi2.ppf(0.95, 1) / 2
TWO = pd.DataFrame({"place": ["a", "b"], "n": [0, 12], "size": [200, 900]})
A, B = {"place": "a"}, {"place": "b"}
AGES = ["0-39", "40-69", "70+"]
STANDARD = dict(zip(AGES, [2, 3, 5], strict=True))


def fitted(rows, formula="place", kind="exposure", **settings):
    dimensions = {"age": "interval"} if "age" in rows else None
    return tc.Analysis([tc.Source(rows, "n", **{kind: "size"})], dimensions, **settings).fit(formula)


def limits(frame):
    return frame.loc[0, ["lower", "upper"]].to_numpy(float)


def by_age(counts, sizes):
    return pd.DataFrame({"place": np.repeat(["a", "b"], 3), "age": AGES * 2, "n": counts, "size": sizes})


@pytest.mark.parametrize("order", [1, -1])
def test_rates_counts_and_their_ratios(order):
    fit = fitted(TWO[::order])
    assert_allclose(limits(fit.predict(where=A)), [0, FALL / 200])
    assert_allclose(limits(fit.predict(where=A, measure="count", level=0.99)), [0, stats.chi2.ppf(0.99, 1) / 2])
    most = np.expm1(FALL / 12) * 900 / 200  # given the total, 0 of 12 events
    assert_allclose(limits(fit.ratio(A, B)), [0, most], rtol=1e-6)
    assert_allclose(limits(fit.ratio(B, A)), [1 / most, np.inf], rtol=1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_none_or_all_of_the_trials(link):
    most = -np.expm1(-FALL / 8)
    none, every = (fitted(TWO.assign(n=[n, 450], size=[8, 900]), kind="trials", link=link) for n in (0, 8))
    assert_allclose(limits(none.predict("place")), [0, most])
    assert_allclose(limits(every.predict("place")), [1 - most, 1])
    assert_allclose(limits(none.ratio(A, B)), [0, 2 * most], rtol=0.01)
    assert_allclose(limits(none.ratio(A, B, kind="odds")), [0, most / (1 - most)], rtol=0.01)
    assert_allclose(limits(every.ratio(A, B, kind="odds")), [(1 - most) / most, np.inf], rtol=0.01)
    assert_allclose(limits(every.ratio(A, B)), [2 * (1 - most), 2 * np.exp(1.96 / 30)], rtol=0.01)


@pytest.mark.parametrize("counts", [[0, 8, 0], [8, 0, 0], [0, 3, 5]])
def test_shares_of_a_fixed_total(counts):
    rows = pd.DataFrame({"place": np.repeat(["a", "b"], 3), "end": list("xyz") * 2, "n": [*counts, 5, 6, 7]})
    shares = tc.Analysis([tc.Source(rows, "n", outcome=["end"])]).fit("place * end").predict("place")[:3]
    most, counts = -np.expm1(-FALL / 8), np.array(counts)
    assert_allclose(shares[["lower", "upper"]][counts == 0], [[0, most]] * (counts == 0).sum())
    assert_allclose(shares.lower[counts == 8], 1 - most)


def test_dispersion_suppression_and_tables_listed_twice():
    assert_allclose(limits(fitted(TWO, dispersion=2).predict("place")), [0, 2 * FALL / 200])
    hidden = tc.Source(TWO.assign(n=["Suppressed", "12"]), "n", exposure="size", suppressed=[0, 9])
    most = optimize.brentq(lambda mean: stats.poisson.logcdf(9, mean) + FALL, 1, 30)
    assert_allclose(limits(tc.Analysis([hidden]).fit("place").predict("place")), [0, most / 200])
    for studies, years in (("ss", 200), ("st", 400)):
        sources = [tc.Source(TWO, "n", exposure="size", name=f"t{i}", study=own) for i, own in enumerate(studies)]
        assert_allclose(limits(tc.Analysis(sources).fit("place").predict("place")), [0, FALL / years])


def test_near_the_profile_where_other_coefficients_matter():
    rows = pd.DataFrame(R["rows"])
    fit = fitted(by_age(rows.deaths, rows.years), "place + age")
    found = [
        *fit.predict("age", B).upper,
        fit.standardised_rate(STANDARD, where=B).upper[0],
        fit.ratio(B, A, "age").upper[0],
    ]
    ratios = np.array(found) / [*R["by_age"], R["standardised"], R["ratio"]]
    assert ((ratios > 0.995) & (ratios < 1.02)).all(), ratios
    assert_allclose(limits(fit.predict(where=B)), [0, FALL / 63])


def test_a_place_with_no_events_beside_a_table_by_age():
    rows = by_age([0, 0, 0, 9, 21, 40], [30, 25, 8, 900, 700, 400])
    tables = [rows.groupby(name, as_index=False).n.sum() for name in ("place", "age")]
    sources = [tc.Source(table, "n", name=table.columns[0], study="s") for table in tables]
    analysis = tc.Analysis(sources, {"age": "interval"}, populations=[tc.Population(rows.drop(columns="n"), "size")])
    assert_allclose(limits(analysis.fit("place + age").predict("place")), [0, FALL / 63], rtol=1e-6)


def test_standardised_rates_give_the_allowance_to_the_band_that_weighs_most():
    sizes = [300, 250, 4, 900, 700, 400]
    none = fitted(by_age([0, 0, 0, 9, 21, 40], sizes), "place * age")
    assert_allclose(limits(none.standardised_rate(STANDARD, "place")), [0, FALL * 0.5 / 4])
    assert_allclose(limits(none.predict("place")), [0, FALL / 554])
    some = fitted(by_age([0, 50, 0, 9, 21, 40], sizes), "place * age").standardised_rate(STANDARD, "place")

    def rate(mean):
        return 0.3 * mean / 250 + 0.5 / 4 * (FALL - (mean - 50 - 50 * np.log(mean / 50)))

    assert some.upper[0] == pytest.approx(rate(np.linspace(50, 60, 1000)).max(), rel=0.002)
    assert some.lower[0] == pytest.approx(0.06 * np.exp(-1.959964 / 50**0.5))


def test_life_expectancy_allows_for_a_small_band_with_no_deaths():
    def table(deaths):
        return fitted(by_age([deaths, 2000, 4000] * 2, [800, 1e5, 4e4] * 2)[:3], "age").life_table()

    found, worst = table(0), table(FALL)
    assert found.ex_lower[0] == pytest.approx(worst.ex[0], abs=0.2) and found.ex[0] - worst.ex[0] > 4
    assert_allclose([found.lx_lower[1], found.lx_upper[1], found.qx_upper[0]], [worst.lx[1], 1e5, worst.qx[0]])


def test_no_limit_is_made_up_for_cells_that_no_row_bounds():
    rows = by_age([0, 0, 0, 0, 21, 40], [0, 25, 8, 900, 700, 400])
    cells = fitted(rows, "place + age").predict(["place", "age"])
    assert cells.estimate[:4].eq(0).all() and np.isnan(cells.upper[0]) and cells.upper[1:].gt(0).all()


def test_a_zero_that_only_a_difference_of_tables_implies_has_no_limit():
    rows = by_age(0, 1000)
    whole = tc.Source(rows[:1].assign(n=40, size=2000).drop(columns="place"), "n", exposure="size", name="w", study="w")
    part = tc.Source(rows[:1].assign(n=60), "n", exposure="size", name="p", study="p")
    fit = tc.Analysis([whole, part], {"place": ["a", "b"], "age": "interval"}).fit("place")
    row = fit.predict(where=B).iloc[0]
    assert row.estimate == 0 and np.isnan(row.upper)
