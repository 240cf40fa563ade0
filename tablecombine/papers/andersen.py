"""Andersen, "Multiplicative Poisson models with unequal cell rates": lung cancer in four Danish cities."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

import tablecombine as tc
from tablecombine import actuarial
from tablecombine.bundled import datasets_folder
from tablecombine.papers.printed_values import Figure, Reproduction, compare, inform, misprint

_CITIES = {"Fredericia": "0.315", "Horsens": "0.227", "Kolding": "0.218", "Vejle": "0.240"}
_AGES = {  # the row effect, then Table 3's expected numbers
    "40-54": ("0.01138", "10.9 7.4 7.8 6.9"),
    "55-59": ("0.03414", "8.6 8.4 7.8 7.2"),
    "60-64": ("0.05184", "11.6 10.9 10.1 10.5"),
    "65-69": ("0.06650", "12.2 12.6 10.2 10.1"),
    "70-74": ("0.07469", "11.7 10.5 8.5 9.4"),
    "75+": ("0.04695", "9.0 8.3 6.7 7.0"),
}
_MISPRINTS = {
    "40-54": ("0.01135", "Equation 6 gives 0.01135 from the printed city effects too."),
    "70-74": (
        "0.07270",
        "The paper's own Table 3 follows from 0.0727: with 0.07469 that row would total 41.1, not 40.",
    ),
}
_ROUNDED = {("40-54", "Fredericia"), ("60-64", "Horsens"), ("60-64", "Vejle")}


def reproduce() -> Reproduction:
    """Recompute section 4, and the conditional estimates of section 5."""
    data = pd.read_csv(datasets_folder() / "andersen" / "lung-cancer.csv")
    rates = actuarial.multiplicative_rates(data, "cases", exposure="inhabitants", row="age", column="city")
    figures = [*_effects(rates), *_expected(rates), *_tests(rates), *_conditional(data)]
    notes = [
        "Equation 18 lacks a factor of 2, and holds only if the hypothesised means add up to the observed total. "
        "z2 here is the likelihood-ratio statistic.",
        "The paper proposes both tests of Fredericia and reports neither, since nothing singled out that city "
        "beforehand. Their p-values do not allow for its having been chosen from four.",
    ]
    return Reproduction("Andersen: Multiplicative Poisson models with unequal cell rates", figures, notes)


def _effects(rates: Any) -> Iterator[Figure]:
    for city in rates.column_effects.itertuples():
        yield compare(f"Equation 20: {city.city}", _CITIES[city.city], city.effect)
        yield inform("  standard error", city.se)
    for age in rates.row_effects.itertuples():
        name, printed = f"Equation 21: {age.age}", _AGES[age.age][0]
        if age.age in _MISPRINTS:
            yield misprint(name, printed, age.effect, pinned=_MISPRINTS[age.age][0], reason=_MISPRINTS[age.age][1])
        else:
            yield compare(name, printed, age.effect)


def _expected(rates: Any) -> Iterator[Figure]:
    expected = rates.expected.set_index(["age", "city"])["expected"]
    for age, (_, line) in _AGES.items():
        for city, printed in zip(_CITIES, line.split(), strict=True):
            name, value = f"Table 3: {age}, {city}", expected[age, city]
            if (age, city) in _ROUNDED:
                reason = "The value is within 0.005 of the point at which it would round to the printed one."
                yield compare(name, printed, value, within=0.055, reason=reason)
            else:
                yield compare(name, printed, value)


def _tests(rates: Any) -> Iterator[Figure]:
    tests = rates.tests().set_index("test")
    for name, printed, df in (("z", "23.4", "15"), ("q", "22.6", "15"), ("z1", "4.9", "3")):
        yield compare(name, printed, tests["statistic"][name])
        yield compare("  degrees of freedom", df, tests["df"][name], units=0)
    yield inform("z2, for equal age effects", tests["statistic"]["z2"])
    single = rates.against_others("Fredericia")
    yield inform("Fredericia against the mean of the others", single.statistic)
    yield inform("  one-sided p", single.p_greater)
    merged = rates.merge({"others": list(_CITIES)[1:]}).tests().set_index("test")
    yield inform("z1 with the other three as one city", merged["statistic"]["z1"])
    yield inform("  p", merged["p"]["z1"])


def _conditional(data: pd.DataFrame) -> Iterator[Figure]:
    """Given each age's total, a city's share is proportional to its inhabitants times its effect."""
    source = tc.Source(data[["age", "city", "cases"]], "cases", outcome="city")
    people = tc.Population(data[["age", "city", "inhabitants"]], "inhabitants")
    fit = tc.Analysis([source], {"age": "interval", "city": "category"}, populations=[people]).fit("city")
    shares = fit.predict(where={"age": "40-54"}).set_index("city")["estimate"]
    effects = shares / data[data["age"] == "40-54"].set_index("city")["inhabitants"]
    for city, printed in _CITIES.items():
        yield compare(f"Section 5, given the row totals: {city}", printed, effects[city] / effects.sum())
