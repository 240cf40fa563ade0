"""Small files with made-up numbers, in the shape of CDC WONDER's exports."""

import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.cli.main import main
from tablecombine.tables.core.spec import Population


def wonder(columns, rows, zeros=True, suppressed=True, separator="\t", limits=("Year/Month: 2020",), caveats=()):
    header = ["Notes", *(name + end for name in columns for end in ("", " Code")), "Deaths", "Population", "Crude Rate"]
    footer = ["---", "Dataset: Underlying Cause of Death, 1999-2020", "Query Parameters:", *limits]
    footer += [
        f"Show Zero Values: {zeros}",
        f"Show Suppressed: {suppressed}",
        "---",
        "Caveats:",
        "1. Some, 2 notes.",
        *caveats,
    ]
    lines = [separator.join(header), *(row.replace("|", separator) + separator + "Unreliable" for row in rows)]
    return "\r\n".join([*lines, *(f'"{line}"' for line in footer)])


CAUSES = [
    "|< 1 year|1|Falls |W00|20|1000",
    "|< 1 year|1|Fire|X00|Suppressed|1000",
    "Total|< 1 year|1|||24|1000",
    "|85+ years|85+|Falls |W00|30|500",
    "|85+ years|85+|Fire|X00|0|500",
    "Total|85+ years|85+|||30|500",
    "|Not Stated|NS|Falls |W00|10|Not Applicable",
    "|Not Stated|NS|Fire|X00|0|Not Applicable",
    "Total|Not Stated|NS|||10|Not Applicable",
    "Total|||||64|1500",
]
BY_CAUSE = ["Ten-Year Age Groups", "ICD Sub-Chapter"]


@pytest.mark.parametrize("separator", "\t,")
def test_wonder_counts_its_population_once_and_covers_what_its_footer_says(read, cells, separator):
    table = read(wonder(BY_CAUSE, CAUSES, separator=separator), "age year")
    assert cells(table) == {"0": (24, 1000), "85+": (30, 500)}
    assert table.where == {"year": ("2020",)}
    assert any("Not Stated: 10 of 64" in note for note in table.notes)


def test_wonder_without_totals_gives_bounds_and_with_them_a_pool(read, cells):
    parts = [row for row in CAUSES if not row.startswith("Total")]
    assert cells(read(wonder(BY_CAUSE, parts), "age")) == {"0": ([21, 29], 1000), "85+": (30, 500)}
    assert cells(read(wonder(BY_CAUSE, parts), "age", Population)) == {"0": 1000, "85+": 500}
    table = read(wonder(BY_CAUSE, CAUSES), "age cause")
    assert table.pool.tolist() == [-1, 0, -1, -1] and table.pool_counts.tolist() == [4]


@pytest.mark.parametrize(
    ("zeros", "suppressed", "meaning"), [(False, True, 0), (True, False, [1, 9]), (False, False, [0, 9])]
)
def test_wonder_says_what_an_absent_row_means(read, cells, zeros, suppressed, meaning):
    rows = ["|< 1 year|1|Falls|W00|20|1000", "|85+ years|85+|Falls|W00|30|500", "|85+ years|85+|Fire|X00|12|500"]
    assert cells(read(wonder(BY_CAUSE, rows, zeros, suppressed), "age cause"))["0 Fire"] == (meaning, 1000)


def test_wonder_does_not_cross_counties_with_other_states(read, cells):
    rows = ["|Alabama|01|Autauga|01001|20|100", "|Alabama|01|Baldwin|01003|30|200", "|Alaska|02|Nome|02180|40|300"]
    text = wonder(["State", "County"], rows, zeros=False, suppressed=False)
    assert cells(read(text, "state")) == {"Alabama": (50, 300), "Alaska": (40, 300)}
    assert list(cells(read(text, "county", columns={"county": "County Code"}))) == ["01001", "01003", "02180"]


def test_wonder_rows_without_a_population(read, cells):
    text = wonder(["Five-Year Age Groups"], ["|80-84 years|80-84|30|100", "|85-89 years|85-89|10|Not Applicable"])
    assert cells(read(text, "age")) == {"80-84": (30, 100)}
    assert "10 of 40 counted (25%)" in read(text, "age").notes[-1]
    assert cells(read(text, "age", exposure="")) == {"80-84": 30, "85-89": 10}


def codes(table):
    return {getattr(note, "code", "") for note in table.notes}


BY_STATE = ["|Iowa|19|20|1000", "|Ohio|39|Suppressed|900"]


@pytest.mark.parametrize(
    ("caveat", "bounds"),
    [
        (["2. Data are suppressed if they represent fewer", "than 16 cases in the cell."], [1, 15]),
        (["2. Counts of ten or fewer are suppressed."], [1, 10]),
        (["2. Statistics representing fewer than ten persons (0-9) are suppressed."], [0, 9]),
        (["2. Rates are suppressed when there are fewer than 20 deaths."], [1, 9]),
        (["2. Figures are suppressed where the population is less than 50 persons."], [1, 9]),
    ],
)
def test_the_footer_gives_the_threshold(read, cells, caveat, bounds):
    text = wonder(["State"], BY_STATE, caveats=caveat)
    assert cells(read(text, "state"))["Ohio"] == (bounds, 900)
    assert cells(read(text, "state", suppressed=[2, 4]))["Ohio"] == ([2, 4], 900)


def test_groups_that_are_suppressed_whatever_their_size_are_missing(read, cells):
    caveat = ["2. Alaska Native data are suppressed at the state level for residents of Ohio and West Virginia."]
    states = ("Ohio", "Virginia", "West Virginia")
    rows = [f"|{state}|0|{race}|0|Suppressed|9000" for state in states for race in ("Alaska Native", "White")]
    table = cells(read(wonder(["State", "Race"], [*rows, "|Iowa|19|White|0|30|900"], caveats=caveat), "state race"))
    assert [key for key, (count, _) in table.items() if count is None] == [
        "Ohio Alaska Native",
        "West Virginia Alaska Native",
    ]
    assert table["Virginia Alaska Native"] == table["Ohio White"] == ([1, 9], 9000)


@pytest.mark.parametrize(("smallest", "warned"), [(5, True), (10, False), (16, True)])
def test_counts_that_contradict_the_bounds(read, smallest, warned):
    rows = [f"|S{i}|{i}|{smallest + i % 5}|900" for i in range(20)]
    assert ("suppression-bounds" in codes(read(wonder(["State"], [*rows, BY_STATE[1]]), "state"))) == warned


def test_a_disabled_option_hides_its_rows(read, cells):
    rows = ["|< 1 year|1|Falls|W00|20|1000", "|85+ years|85+|Falls|W00|30|500", "|85+ years|85+|Fire|X00|12|500"]
    assert cells(read(wonder(BY_CAUSE, rows, "Disabled", False), "age cause"))["0 Fire"] == ([0, 9], 1000)


@pytest.mark.parametrize(("total", "warned"), [(3004, False), (3400, True)])
def test_totals_show_causes_that_have_no_row(read, cells, total, warned):
    rows = ["|85+ years|85+|Falls|W00|2000|50000", "|85+ years|85+|Fire|X00|1000|50000"]
    text = wonder(BY_CAUSE, [*rows, f"Total|85+ years|85+|||{total}|50000"], False, False)
    assert ("hidden-rows" in codes(read(text, "age cause"))) == warned
    assert cells(read(text, "age")) == {"85+": (total, 50000)} and "hidden-rows" not in codes(read(text, "age"))


@pytest.mark.parametrize(("count", "warned"), [(12, True), (1200, False)])
def test_small_counts_suggest_causes_that_have_no_row(read, count, warned):
    rows = [f"|85+ years|85+|{cause}|W00|{count}|50000" for cause in ("Falls", "Fire")]
    assert ("hidden-rows" in codes(read(wonder(BY_CAUSE, rows, False, False), "age"))) == warned


def test_a_partial_year_is_warned_of(read, cells):
    rows = ["|2023 (provisional)|2023|90|1000", "|2024 (provisional and partial)|2024|40|1000"]
    text = wonder(["Year"], rows, limits=())
    assert cells(read(text, "year")) == {"2023": (90, 1000), "2024": (40, 1000)}
    assert "partial-year" in codes(read(text, "year"))
    assert "partial-year" not in codes(read(text, "year", where={"year": "2023"}))


def test_causes_share_the_population_without_being_told(tmp_path):
    rows = ["|< 1 year|1|Falls|W00|20|1000", "|< 1 year|1|Fire|X00|10|1000"]
    (path := tmp_path / "a.txt").write_text(
        wonder(BY_CAUSE, [*rows, *(x.replace("< 1 year", "1+ years") for x in rows)])
    )
    fit = tc.Analysis([tc.Source(path)]).fit("age + cause")
    assert fit.predict("age")["estimate"].tolist() == pytest.approx([0.03, 0.03])


@pytest.mark.parametrize("lender", ["population", "export"])
def test_the_oldest_bands_keep_their_deaths(tmp_path, lender):
    rows = ["|80-84 years|80-84|30|1000", "|85-89 years|85-89|40|Not Applicable", "|90+ years|90+|20|Not Applicable"]
    (five := tmp_path / "five.txt").write_text(wonder(["Five-Year Age Groups"], rows))
    (ten := tmp_path / "ten.txt").write_text(wonder(["Ten-Year Age Groups"], ["|85+ years|85+|60|500"]))
    people = [tc.Population(pd.DataFrame({"age": ["80-84", "85+"], "n": [1000, 500]}), "n")]
    sources = [tc.Source(path, study="all") for path in (five, ten)]
    analysis = tc.Analysis(sources) if lender == "export" else tc.Analysis(sources[:1], populations=people)
    fit = analysis.fit("age")
    assert fit.predict("age")["estimate"].tolist() == pytest.approx([0.03, 0.12])
    assert "adding their bands up to 85+" in " ".join(fit.summary().split())


def test_a_column_filled_down_beside_the_footer(read, cells):
    text = wonder(["State"], BY_STATE, caveats=["2. Data are suppressed for fewer than 16 cases."])
    assert cells(read(text.replace("\r\n", "\tchecked\r\n"), "state"))["Ohio"] == ([1, 15], 900)


def test_a_total_fixes_the_sum_of_the_hidden_causes(tmp_path):
    rows = ["|< 1 year|1|Falls|W00|20|1000", "Total|< 1 year|1|||27|1000"]
    rows += ["|1+ years|1+|Falls|W00|300|5000", "|1+ years|1+|Fire|X00|120|5000", "Total|1+ years|1+|||420|5000"]
    (path := tmp_path / "a.txt").write_text(wonder(BY_CAUSE, rows, False, False))
    assert tc.Analysis([tc.Source(path)]).fit("age * cause").predict("age")["estimate"][0] == pytest.approx(0.027)


@pytest.mark.parametrize(("limit", "noted"), [("ICD-10 Codes: I00-I99 (Circulatory)", True), ("Gender: Female", False)])
def test_a_life_table_says_that_the_query_had_only_some_causes(tmp_path, capsys, limit, noted):
    rows = ["|< 1 year|1|20|1000", "|1+ years|1+|100|5000"]
    (path := tmp_path / "a.txt").write_text(wonder(["Ten-Year Age Groups"], rows, limits=[limit]))
    tc.Analysis([tc.Source(path)]).fit("age").save(tmp_path / "fit.h5")
    assert main(["lifetable", str(tmp_path / "fit.h5")]) == 0
    assert ("limited to some causes" in " ".join(capsys.readouterr().err.split())) == noted
