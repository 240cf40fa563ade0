"""Solomon's variance factor and tests of uniformity, against R and against simulation."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tablecombine import actuarial
from tablecombine.errors import InputError

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "solomon.json").read_text())
DATA = pd.read_csv(REFERENCE / "solomon.csv")
BY = ["class", "period"]


def factor(data=DATA, **options):
    return actuarial.variance_factor(data, "deaths", **{"exposure": "exposure", "by": BY, **options})


def uniformity(data=DATA, **options):
    return actuarial.uniformity_tests(data, "deaths", **{"exposure": "exposure", "by": BY, **options})


def test_regressions_and_degree_tests_match_r():
    fit = factor(degree=1)
    assert list(fit.degrees["sum_of_squares"]) == approx(R["squares"])
    assert list(fit.degrees["df"]) == R["df"]
    assert list(fit.degrees["F"][1:]) == approx(R["F"])
    assert list(fit.degrees["p"][1:]) == approx(R["p"])
    assert list(fit.groups["sum_of_squares"]) == approx(R["group_squares"])
    assert list(fit.groups.query("degree == 3")["p"]) == approx(R["group_cubic_p"])
    assert [fit.lower, fit.upper] == approx(R["limits"])
    assert fit.p == approx(R["p_one"], rel=1e-9, abs=0)
    assert factor(degree=1, exposure=None, trials="exposure").k == approx(R["arcsine_k"])


def test_comparisons_of_k_match_r():
    fit = factor(degree=1, split=52)
    assert [fit.across_groups.bartlett, fit.across_groups.p] == approx(R["bartlett"])
    assert [fit.compare("class").bartlett, fit.compare("class").p] == approx(R["classes"])
    assert fit.across_ages.ratio == approx(max(R["ranges"][0], 1 / R["ranges"][0]))
    assert fit.across_ages.p == approx(R["ranges"][1])
    assert list(fit.across_ages.table["ages"]) == ["46 to 51", "52 to 57"]


def test_uniformity_matches_r():
    result = uniformity()
    assert list(result.parallel.loc[0, ["df", "F", "p"]]) == approx(R["parallel"])
    assert list(uniformity(degree=2).parallel.loc[0, ["df", "F", "p"]]) == approx(R["curves"])
    assert [result.slope, result.slope_se] == approx(R["slope"])
    assert list(result.totals["Y"]) == approx(R["Y"])
    assert list(result.levels.tests["sum_of_squares"]) == approx(R["two_way"])
    assert list(result.levels.tests["p"]) == approx(R["two_way_p"], rel=1e-6, abs=0)
    assert list(result.levels.differences.loc[0, ["estimate", "se"]]) == approx(R["class_b"])
    assert any("lacks: 57" in warning for warning in result.warnings)
    holed = actuarial.two_way_analysis(result.totals.drop(4), "Y", weight="weight", by=BY, k=1)
    assert list(holed.tests["sum_of_squares"]) == approx(R["holed"])
    assert list(holed.tests["df"]) == [3, 2, 5]


def test_a_disconnected_table_gives_no_number_for_what_it_cannot_determine():
    cells = pd.DataFrame({"a": list("xxy"), "b": list("uvw"), "value": [1.0, 3, 7], "weight": 1})
    result = actuarial.two_way_analysis(cells, "value", weight="weight", by=["a", "b"], k=1)
    assert list(result.differences["estimate"]) == approx([np.nan, 2, np.nan, np.nan], nan_ok=True)
    assert list(result.tests["df"]) == [0, 1, 0]
    assert list(result.tests["p"].isna()) == [True, False, True]


def test_rate_limits_match_r_and_solve_equation_4():
    rows = pd.DataFrame({"deaths": [84, 0, 300, 0], "n": [300, 300, 300, 0]})
    limits = actuarial.rate_limits(rows, "deaths", trials="n", k=1.5)
    assert list(limits.loc[0, ["lower", "upper"]]) == approx(R["wilson"])
    assert (limits["lower"][1], limits["upper"][2]) == approx((0, 1))
    assert limits.loc[3, ["rate", "lower", "upper"]].isna().all()
    ends = actuarial.rate_limits(rows, "deaths", exposure="n", k=1.5).loc[0, ["lower", "upper"]].to_numpy(float)
    assert (84 - 300 * ends) / np.sqrt(1.5 * 300 * ends) == approx([1.959964, -1.959964])


def test_k_recovers_the_variance_factor_of_simulated_duplicates_even_at_high_rates():
    random, lives = np.random.default_rng(5), np.array([1400, 400, 200])
    rows = pd.DataFrame([(group, age) for group in range(60) for age in range(60)], columns=["group", "age"])
    q = np.sin(0.3 + 0.008 * rows["age"].to_numpy()) ** 2
    rows = rows.assign(deaths=random.binomial(lives, q[:, None]) @ [1, 2, 3], policies=lives @ [1, 2, 3])
    fit = actuarial.variance_factor(rows, "deaths", trials="policies", by="group", degree=1, level=0.99)
    assert fit.lower < actuarial.Duplicates(lives).variance_factor < fit.upper < 1.15 * fit.lower


def test_a_bent_curve_raises_the_degree_and_too_low_a_degree_warns():
    ages = np.arange(30, 90)
    deaths = np.random.default_rng(2).poisson(1e5 * (0.05 + 5e-5 * (ages - 30) ** 2) ** 2)
    rows = pd.DataFrame({"age": ages, "deaths": deaths, "exposure": 1e5})
    assert factor(rows, by=()).degree == 2
    assert "lack of fit" in factor(rows, by=(), degree=1).warnings[0]
    assert "highest tried" in factor(rows, by=(), max_degree=2).warnings[0]


def test_row_order_split_rows_and_blank_rows_change_nothing():
    halves = DATA.assign(deaths=DATA["deaths"] / 2, exposure=DATA["exposure"] / 2)
    blank = DATA.head(2).assign(deaths=[np.nan, 0], exposure=[10, 0])
    fit = factor(pd.concat([halves, halves, blank]).sample(frac=1, random_state=1))
    assert (fit.k, fit.df) == approx((factor().k, factor().df))
    assert "left out" in fit.warnings[0] and "added up" in fit.warnings[1]


def test_few_events_warn():
    assert "fewer than 10" in factor(DATA.assign(deaths=DATA["deaths"] // 30)).warnings[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"age": "aeg"}, "Did you mean 'age'"),
        (DATA.assign(deaths=-1), {}, "Row 0, column 'deaths': -1 is negative"),
        (DATA.assign(age="old"), {}, "old is not a number"),
        (DATA.assign(exposure=0), {}, "is zero"),
        (DATA.assign(deaths=0), {}, "no events"),
        (DATA.assign(deaths=DATA["exposure"] / 100), {}, "fit exactly"),
        (DATA.assign(period=None), {}, "not a label"),
        (DATA.assign(exposure=1), {"exposure": None, "trials": "exposure"}, "more than the trials"),
        (DATA, {"trials": "exposure"}, "one column"),
        (DATA.query("age < 48"), {}, "needs 3 ages"),
        (DATA, {"split": 47}, "leaves a range"),
        (DATA, {"level": 90}, "between 0 and 1"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        factor(data, **options)
