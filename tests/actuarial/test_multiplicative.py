"""Andersen's model against R's glm, against its two other derivations, and on awkward tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tablecombine as tc
from tablecombine import actuarial
from tablecombine.bundled import datasets_folder

R = json.loads((Path(__file__).parents[1] / "reference" / "andersen.json").read_text())
DATA = pd.read_csv(datasets_folder() / "andersen" / "lung-cancer.csv")


def analyse(data=DATA, **options):
    options = {"row": "age", "column": "city", **options}
    return actuarial.multiplicative_rates(data, "cases", exposure="inhabitants", **options)


def table(cases, people=100.0):
    cases = np.array(cases, dtype=float)
    rows, columns = np.indices(cases.shape).reshape(2, -1)
    labels = {"age": [f"r{i}" for i in rows], "city": [f"c{j}" for j in columns]}
    people = np.broadcast_to(people, cases.shape).ravel()
    return pd.DataFrame({**labels, "cases": cases.ravel(), "inhabitants": people}).dropna()


def random_table(seed):
    rng = np.random.default_rng(seed)
    people = rng.uniform(200, 5000, rng.integers(2, 7, 2))
    return table(rng.poisson(people * rng.uniform(0.01, 0.05, people.shape)), people)


@pytest.mark.parametrize(("name", "holes"), [("whole", []), ("holed", [6, 11, 20])])
def test_everything_matches_r(name, holes):
    rates, r = analyse(DATA.drop(index=holes)), R[name]
    effects = pd.concat([rates.row_effects, rates.column_effects])
    assert list(effects["effect"]) == approx(r["effects"], rel=1e-6)
    assert list(effects["se"]) == approx(r["se"], rel=1e-6)
    assert list(rates.expected["expected"]) == approx(r["expected"], rel=1e-6)
    tests = rates.tests()
    assert list(tests["statistic"]) == approx([r["z"], r["q"], *r["equal"]], rel=1e-6)
    assert list(tests["df"]) == [r["df"], r["df"], 3, 5, 5]
    cities = {"Vejle": 1, "Kolding": 1, "Horsens": 1, "Fredericia": 2}
    tests = rates.tests(column_effects=cities, row_effects=[0.01, 0.03, 0.05, 0.06, 0.07, 0.05]).set_index("test")
    assert list(tests["statistic"][["z1", "z2", "z2_level", "z1_rows"]]) == approx(r["prescribed"], rel=1e-6)
    assert list(tests.loc["z2_all", ["statistic", "df"]]) == approx([sum(r["prescribed"][1:3]), 6])
    assert rates.against_others("Fredericia").statistic == approx(r["against_others"], rel=1e-6)
    merged = rates.merge({"a": ["Horsens", "Kolding"]}).merge({"b": ["a", "Vejle"]}).tests().iloc[0]
    once = rates.merge({"b": ["Horsens", "Kolding", "Vejle"]}).tests().iloc[0]
    assert (once["statistic"], once["df"]) == approx((r["merged"], 2), rel=1e-6)
    assert (merged["statistic"], merged["df"]) == approx((r["merged"], 2), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_conditioning_on_row_totals_gives_the_same_column_effects(seed):
    data = random_table(seed) if seed else DATA
    source = tc.Source(data.drop(columns="inhabitants"), "cases", outcome="city")
    people = tc.Population(data.drop(columns="cases"), "inhabitants")
    fit = tc.Analysis([source], {"age": "category", "city": "category"}, populations=[people]).fit("0 + city")
    relative, rates = np.exp(fit.coefficients["estimate"].fillna(0).to_numpy()), analyse(data)
    assert relative / relative.sum() == approx(rates.column_effects["effect"].to_numpy(), rel=1e-6)
    assert (fit.deviance, fit.df_resid) == approx((rates.deviance, rates.df), abs=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_deming_stephan_adjustment_reaches_the_same_fit(seed):
    data = random_table(seed) if seed else DATA
    mean = data["inhabitants"].astype(float)
    for name in ["age", "city"] * 60:
        mean *= data["cases"].groupby(data[name]).transform("sum") / mean.groupby(data[name]).transform("sum")
    assert analyse(data).expected["expected"].to_numpy() == approx(mean.to_numpy(), rel=1e-6)


def test_one_level_of_two_is_z1_and_the_sides_follow_the_sign():
    rates = analyse().merge({"others": ["Horsens", "Kolding", "Vejle"]})
    high, low = rates.against_others("Fredericia"), rates.against_others("others")
    z1 = rates.tests().set_index("test").loc["z1"]
    assert (high.statistic, high.p) == approx((z1["statistic"], z1["p"]))
    assert (high.p_greater, low.p_less, high.ratio * low.ratio) == approx((z1["p"] / 2, z1["p"] / 2, 1))


def test_rows_can_be_tested_and_merged_too():
    rates, turned = analyse(), analyse(row="city", column="age")
    ours, theirs = rates.against_others("75+", "age"), turned.against_others("75+")
    assert (ours.ratio, ours.statistic) == approx((theirs.ratio, theirs.statistic), rel=1e-6)
    assert len(rates.merge({"old": ["70-74", "75+"]}, "age").row_effects) == 5


def test_with_equal_exposures_the_limits_are_the_textbook_ones():
    """A row's effect is then its Poisson total over N, and a column's is its binomial share of the events."""
    rates, sides = analyse(table([[10, 30], [20, 40]]), level=0.9), 1.6448536 * np.array([-1, 1])
    assert list(rates.row_effects.loc[0, ["lower", "upper"]]) == approx(0.4 * np.exp(sides / 40**0.5))
    odds = 30 / 70 * np.exp(sides * (1 / 30 + 1 / 70) ** 0.5)
    assert list(rates.column_effects.loc[0, ["lower", "upper"]]) == approx(odds / (1 + odds))


def test_a_level_without_events_has_effect_zero_and_no_error():
    rates = analyse(table([[0, 0, 0], [0, 10, 30], [0, 5, 15]]))
    assert list(rates.column_effects["effect"]) == approx([0, 0.25, 0.75])
    assert list(rates.row_effects["effect"]) == approx([0, 0.4, 0.2])
    assert list(rates.column_effects["se"].isna()) == [True, False, False]
    assert "no events where city is c0" in " ".join(rates.warnings)
    # Under the hypothesis c0 has a third of the 60 events, and the others keep their ratio.
    assert rates.against_others("c0").statistic == approx(120 * np.log(1.5))
    # Here c2 is tied to half of c0 + c1, and c0 stays at zero.
    assert rates.against_others("c2").statistic == approx(2 * (15 * np.log(15 / 40) + 45 * np.log(45 / 20)))
    assert list(analyse(table([[0, 3], [0, 4]])).column_effects["effect"]) == [0, 1]


@pytest.mark.parametrize(
    "cases", [[[3, np.nan], [np.nan, 4]], [[3, 0], [np.nan, 4]], [[3, 2, np.nan], [0, 0, 0], [1, 4, np.nan]]]
)
def test_effects_that_the_table_cannot_give_are_refused(cases):
    with pytest.raises(tc.InputError, match="do not link"):
        analyse(table(cases))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analyse(column="town"), "no column 'town'"),
        (lambda: analyse(column="age"), "named twice"),
        (lambda: analyse(dispersion=2), "does not apply"),
        (lambda: analyse(level=95), "between 0 and 1"),
        (lambda: analyse(where={"city": "Vejle"}), "at least two levels"),
        (lambda: analyse(DATA.assign(cases=0)), "no events"),
        (lambda: analyse(DATA.assign(cases=-DATA["cases"])), "negative"),
        (lambda: analyse().tests(column_effects=[1, 2]), "each of the 4 levels"),
        (lambda: analyse().tests(column_effects=[1, 2, 0, 1]), "positive"),
        (lambda: analyse().against_others("Veile"), "Did you mean 'Vejle'"),
        (lambda: analyse().merge({"Vejle": ["Horsens", "Kolding"]}), "already a level"),
        (lambda: analyse().merge({"a": ["Horsens", "Kolding"], "b": ["Kolding"]}), "two groups"),
        (lambda: analyse().merge({"all": list(DATA["city"][:4])}), "one level"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tc.InputError, match=message):
        call()
