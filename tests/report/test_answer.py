"""The opening of the page: its figures are the fit's, and those of the table alone are the textbook ones."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from random_analyses import KINDS, random_analysis

import tablecombine as tc
from tablecombine.report.contents import Contents
from tablecombine.report.map import outlines

AGES, WIDTHS = ["0-39", "40-64", "65-79", "80+"], np.array([40, 25, 15])
RATES = np.array([0.001, 0.006, 0.03, 0.14])


def deaths(**levels):
    """Of 20,000 people in each cell. Each later level of each dimension has a tenth more."""
    table = pd.DataFrame(itertools.product(*levels.values(), AGES), columns=[*levels, "age"]).assign(years=2e4)
    steps = sum(pd.factorize(table[name])[0] for name in levels)
    mean = 2e4 * np.resize(RATES, len(table)) * 1.1**steps
    return table.assign(deaths=np.random.default_rng(0).poisson(mean))


def expectancy(rates):
    alive = np.exp(-np.cumsum(np.insert(rates[..., :-1] * WIDTHS, 0, 0, axis=-1), axis=-1))
    return (-np.diff(alive, append=0) / rates).sum(axis=-1)


def test_places_are_ranked_with_the_fits_figures(regional, regional_page):
    life = regional.life_table("district", at=0).sort_values("ex", ascending=False)
    rates = regional.standardised_rate("esp2013", "district").set_index("district")[["estimate", "lower", "upper"]]
    assert [row[0] for row in regional_page.rows["answer"][1:]] == list(life["district"])
    for rank, own in enumerate(life.itertuples(), 1):
        listed = regional_page.row("answer", own.district)
        assert listed[:2] == [str(rank), f"{own.ex:.1f} {own.ex_lower:.1f} to {own.ex_upper:.1f}"]
        assert listed[3] == "{:,.0f} {:,.0f} to {:,.0f}".format(*1e5 * rates.loc[own.district])
    assert f"highest for {life['district'].iloc[0]}" in regional_page.text["answer"]
    assert "No table gives" not in regional_page.text["answer"]
    assert {"male", "female", "10", "10,000"} <= set(regional_page.figures["rates"]["Rates: Rate by age"])


def test_the_table_alone_against_the_plain_sums_and_a_bootstrap():
    table = deaths(place="pqr", sex=["male", "female"])
    fit = tc.Analysis([tc.Source(table, "deaths", exposure="years")], {"age": "interval"}).fit("age + place + sex")
    weights = dict(zip(AGES, [0.5, 0.3, 0.15, 0.05], strict=True))
    answer = Contents(fit, life={"sex": "female"}, standard=weights).answer
    counts = table.query("place == 'q' and sex == 'female'")["deaths"].to_numpy()
    drawn = np.random.default_rng(1).poisson(counts, (20_000, 4)) / 2e4
    functions = expectancy, lambda rates: 1e5 * rates @ list(weights.values())
    for measure, function in zip(answer.measures, functions, strict=True):
        value, *limits = answer.ranking(measure).loc["q", ["alone", "alone_lower", "alone_upper"]]
        assert value == pytest.approx(function(counts / 2e4))
        assert limits == pytest.approx(np.quantile(function(drawn), [0.025, 0.975]), abs=0.04 * np.ptp(limits))


def test_without_places_the_answer_is_for_the_last_year(page_of, no_drawing):
    source = tc.Source(deaths(year=["2001", "2002", "2003"]), "deaths", exposure="years")
    fit = tc.Analysis([source], {"age": "interval", "year": "interval"}).fit("age + year")
    page, (first, _, last) = page_of(fit), fit.life_table("year", at=0)["ex"]
    assert f"Life expectancy at birth, 2003{last:.1f} years" in page.text["answer"]
    assert re.search(rf"{first:.1f} \(.*\) in 2001", page.text["answer"])
    assert page.row("life-tables", "0-39")[-2] == f"{last:.2f}" and "For 2003" in page.text["life-tables"]
    assert "Residuals: By year" in page.figures["residuals"]


def test_causes_share_one_population(page_of, no_drawing):
    table = deaths(cause=["heart", "cancer"], place="pq")
    dimensions = {"age": "interval", "cause": {"type": "category", "divides": "events"}}
    fit = tc.Analysis([tc.Source(table, "deaths", exposure="years")], dimensions).fit("age + place + cause")
    page, cancer = page_of(fit), table.query("cause == 'cancer'")["deaths"].sum()
    rate, _, share = page.row("causes", "cancer")
    assert float(rate) == pytest.approx(1e3 * cancer / 16e4, abs=0.05)
    assert share == f"{cancer / table['deaths'].sum():.1%}"
    contents, by_age = Contents(fit), table.query("place == 'p'").groupby("age")["deaths"].sum().to_numpy() / 2e4
    assert contents.answer.ranking(contents.answer.measures[0]).loc["p", "alone"] == pytest.approx(expectancy(by_age))
    assert contents.comparisons[0].summed([["place", "age"]])[0]["observed"][:4].to_numpy() == pytest.approx(by_age)


def test_what_no_table_shows_is_said(page_of, no_drawing):
    table, options = deaths(sex=["male", "female"]), {"exposure": "years", "study": "all"}
    margins = [table.groupby(name, as_index=False)[["deaths", "years"]].sum() for name in ("age", "sex")]
    page = page_of(
        tc.Analysis([tc.Source(t, "deaths", **options) for t in margins], {"age": "interval"}).fit("age + sex")
    )
    assert "No table gives events by age for each sex" in page.text["answer"]
    assert "No table gives the population by age for each sex" in page.text["answer"]
    assert list(page.figures["rates"]) == ["Rates: Rate by age"] and "the same pattern" in page.text["rates"]


def test_one_rare_cause_gets_no_life_expectancy(page_of, no_drawing):
    source = tc.Source(deaths(place="pq").assign(years=2e6), "deaths", exposure="years")
    page = page_of(tc.Analysis([source], {"age": "interval"}).fit("age + place"))
    assert "Standardised rate" in page.text["answer"] and "Life expectancy" not in page.text["answer"]
    assert "too few to be all deaths" in page.text["life-tables"]


def test_the_map_colours_by_rank_and_hatches_the_uncertain(regional, shapes, page_of, no_drawing):
    html = page_of(regional, shapes=shapes, where={"age": "85+"}).html
    life = regional.life_table("district", age="85+").set_index("district")
    found = {
        place: (path, fill) for path, fill, place in re.findall(r'd="(\S[^"]*)" fill="(#\w+)" data-place="(.*?)"', html)
    }
    assert (found[life["ex"].idxmin()][1], found[life["ex"].idxmax()][1]) == ("#ffffcc", "#253494")
    hatched = re.search(r' d="([^"]*)" fill="url', html)[1]
    wide = life["ex_upper"] - life["ex_lower"] > 0.4 * np.ptp(life["ex"].quantile([0.025, 0.975]))
    assert 0 < wide.sum() < 16 and {place for place in found if found[place][0] in hatched} == set(life.index[wide])


def test_shapes_of_neighbours_give_a_map_also_after_saving(shapes, page_of, no_drawing, tmp_path):
    names = [feature["properties"]["name"] for feature in json.loads(shapes.read_text())["features"]]
    source = tc.Source(pd.DataFrame({"zone": names, "n": range(50, 66), "years": 1e4}), "n", exposure="years")
    tc.Analysis([source], neighbours=[tc.Neighbours(shapes, dimension="zone")]).fit("zone").save(tmp_path / "fit.h5")
    assert page_of(tc.load(tmp_path / "fit.h5")).html.count("data-place=") == 16


def test_a_map_stays_whole_across_the_date_line():
    def square(x):
        return {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]]}

    width, height = outlines({"west": square(178), "east": square(-179)})[1]
    assert width / height == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_every_kind_of_source_gives_a_page_with_no_stray_value(seed, page_of, no_drawing):
    page = page_of(random_analysis(seed).fit(), mask_below=40 * (seed % 2))
    assert not re.search(r"\b(nan|inf|None)\b", " ".join(list(page.text.values())[1:]))
