"""Whose people a row has: causes that share them, counts on a date, and populations that list only some cells."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.errors import InputError
from tablecombine.store.stored_inputs import needs_format_2

CAUSES = ["heart", "cancer", "other"]
CELLS = pd.DataFrame(itertools.product(["0-64", "65+"], CAUSES), columns=["age", "cause"]).assign(
    n=[20, 30, 50, 120, 80, 100], people=np.repeat([8000, 2000], 3)
)
PEOPLE = CELLS.drop_duplicates("age")[["age", "people"]]
DIMENSIONS = {"age": "interval", "cause": {"type": "category", "divides": "events"}}
BARE = tc.Source(CELLS.drop(columns="people"), "n")


def margins(size):
    ages = PEOPLE.assign(n=[100, 300])
    causes = pd.DataFrame({"cause": CAUSES, "n": [140, 110, 150], "people": 10_000})
    return [tc.Source(table, "n", study="register", **{size: "people"}) for table in (ages, causes)]


def file_for_each_cause():
    return [
        tc.Source(rows.drop(columns="cause"), "n", name=cause, exposure="people", study="all", where={"cause": cause})
        for cause, rows in CELLS.groupby("cause", sort=False)
    ]


def codes(fit):
    return [warning.code for warning in fit.warnings]


LAYOUTS = {
    "exposure": ([tc.Source(CELLS, "n", exposure="people")], [], "age * cause"),
    "negative binomial": ([tc.Source(CELLS, "n", exposure="people", family="negative-binomial")], [], "age + cause"),
    "trials": ([tc.Source(CELLS, "n", trials="people")], [], "age * cause"),
    "population": ([BARE], [tc.Population(PEOPLE, "people")], "age * cause"),
    "repeated population": ([BARE], [tc.Population(CELLS.drop(columns="n"), "people")], "age * cause"),
    "margins": (margins("exposure"), [], "age + cause"),
    "margins of trials": (margins("trials"), [], "age + cause"),
    "files": (file_for_each_cause(), [], "age * cause"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_cause_has_all_the_people_and_rates_add(layout, tmp_path):
    sources, populations, formula = LAYOUTS[layout]
    tc.Analysis(sources, DIMENSIONS, populations=populations).fit(formula).save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    close = 0.03 if layout == "negative binomial" else 1e-6  # its fitted margins are not the table's
    assert fit.predict(by="cause")["estimate"].tolist() == pytest.approx([0.014, 0.011, 0.015], rel=4 * close)
    assert fit.predict(by="age")["estimate"].tolist() == pytest.approx([0.0125, 0.15], rel=close)
    assert "repeated-population" not in codes(fit) and needs_format_2(fit.model.layout.inputs)


@pytest.mark.parametrize("layout", ["exposure", "trials", "repeated population", "files"])
def test_an_undeclared_repeat_is_warned_of(layout):
    sources, populations, formula = LAYOUTS[layout]
    fit = tc.Analysis(sources, {"age": "interval"}, populations=populations).fit(formula)
    (message,) = (warning.message for warning in fit.warnings if warning.code == "repeated-population")
    assert 'cause = { type = "category", divides = "events" }' in message
    declared = {"age": "interval", "cause": {"type": "category", "divides": "people"}}
    assert not codes(tc.Analysis(sources, declared, populations=populations).fit(formula))


def test_equal_sexes_and_unequal_levels_are_no_repeat():
    sexes = CELLS[CELLS["cause"] != "other"].rename(columns={"cause": "sex"}).replace({"heart": "m", "cancer": "f"})
    assert not codes(tc.Analysis([tc.Source(sexes, "n", exposure="people")]).fit("age * sex"))
    unequal = CELLS.assign(people=CELLS["people"] + [0, 0, 0, 0, 0, 100])
    assert not codes(tc.Analysis([tc.Source(unequal, "n", exposure="people")]).fit("age * cause"))
    with pytest.raises(InputError, match="the levels of cause share one population, but this row has 2,000"):
        tc.Analysis([tc.Source(unequal, "n", exposure="people")], DIMENSIONS).fit("age * cause")


def test_an_unknown_cause_is_a_cause():
    fit = tc.Analysis([tc.Source(CELLS.replace("other", "Unknown"), "n", exposure="people")], DIMENSIONS).fit(
        "age * cause"
    )
    assert fit.predict(by="age", measure="count")["estimate"].tolist() == pytest.approx([100, 300])


def dated(counted, years, people, deaths):
    table = tc.Source(pd.DataFrame({"year": list(deaths), "n": list(deaths.values())}), "n")
    population = tc.Population(pd.DataFrame({"year": years, "people": people}), "people", counted=counted)
    return tc.Analysis([table], {"year": "interval"}, populations=[population]).fit("year")


@pytest.mark.parametrize(
    ("counted", "years", "exposures"),
    [
        ("start", [2019, 2020, 2021], [1100, 1300]),
        ("end", [2018, 2019, 2020], [1100, 1300]),
        ("middle", [2019, 2020, 2021], [1000, 1200]),
    ],
)
def test_people_counted_on_a_date(counted, years, exposures):
    rates = dated(counted, years, [1000, 1200, 1400], {2019: 22, 2020: 39}).predict(by="year")["estimate"]
    assert rates.iloc[:2].tolist() == pytest.approx([22 / exposures[0], 39 / exposures[1]])


def test_a_longer_period_has_more_exposure_and_the_last_has_none():
    periods = ["2010-2014", "2015-2019", "2020-2024"]
    rates = dated("start", periods, [1000, 1200, 1400], {"2010-2014": 55, "2015-2019": 130}).predict(by="year")
    assert rates["estimate"].tolist() == pytest.approx([0.01, 0.02])
    with pytest.raises(InputError, match="no population.*year = 2021 have a count at only one end"):
        dated("start", [2020, 2021], [1000, 1200], {2020: 22, 2021: 39})


EXPORT = """\
"Notes"\t"Five-Year Age Groups"\t"Five-Year Age Groups Code"\tDeaths\tPopulation\tCrude Rate
\t"75-79 years"\t"75-79"\t300\t10000\t3000.0
\t"80-84 years"\t"80-84"\t400\t8000\t5000.0
\t"85-89 years"\t"85-89"\t500\tNot Applicable\tNot Applicable
\t"90-94 years"\t"90-94"\t300\tNot Applicable\tNot Applicable
\t"95-99 years"\t"95-99"\t80\tNot Applicable\tNot Applicable
\t"100+ years"\t"100+"\t20\tNot Applicable\tNot Applicable
"---"
"Dataset: Underlying Cause of Death, 1999-2020"
"---"
"""


@pytest.mark.parametrize("listed", [0, 1, 2, 3])
def test_the_oldest_deaths_are_kept_with_any_population_that_has_their_people(listed, tmp_path):
    (tmp_path / "export.txt").write_text(EXPORT)
    table = tc.Source(tmp_path / "export.txt", columns={"age": "Five-Year Age Groups"})
    people = pd.DataFrame({"age": ["85+", "80-84", "75-79"], "people": [6000, 8000, 10_000]}).head(listed)
    populations = [tc.Population(people, "people")] if listed else []
    tc.Analysis([table], {"age": "interval"}, populations=populations).fit("age").save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    assert fit.predict(by="age")["estimate"].tolist() == pytest.approx([0.03, 0.05, 0.15][: 2 + bool(listed)])
    assert ("events-left-out" in codes(fit)) == (not listed)
