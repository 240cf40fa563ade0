"""Small files with made-up numbers, in the shapes of three publishers' downloads."""

import pytest

from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Population, Standard


def wonder(columns, rows, zeros=True, suppressed=True, separator="\t", limits=("Year/Month: 2020",)):
    header = ["Notes", *(name + end for name in columns for end in ("", " Code")), "Deaths", "Population", "Crude Rate"]
    footer = ["---", "Dataset: Underlying Cause of Death, 1999-2020", "Query Parameters:", *limits]
    footer += [f"Show Zero Values: {zeros}", f"Show Suppressed: {suppressed}", "---", "Caveats:", "1. Some, 2 notes."]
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


def hmd(kind, rows):
    title = f"Utopia, {kind}, \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)"
    return "\n".join(
        [title, "", "  Year   Age    Female    Male   Total", *(f"  {row}".replace(" ", "   ") for row in rows)]
    )


def test_hmd(read, cells):
    text = hmd("Deaths (period 5x1)", ["1990 1-4 1.25 2.50 3.76", "1990 110+ 1.00 . ."])
    assert cells(read(text)) == {"1-4 Female": 1.25, "1-4 Male": 2.5, "110+ Female": 1, "110+ Male": None}
    assert cells(read(text, "age", count="Female")) == {"1-4": 1.25, "110+": 1}
    text = hmd(
        "Population size (abridged)", ["1924 0 1.00 1.00 2.00", "1925- 0 2.00 2.00 4.00", "1925+ 0 3.00 4.00 7.00"]
    )
    assert cells(read(text, "year", Population)) == {"1924": 2, "1925": 7}


def test_hmd_rates_are_no_counts(read, cells):
    text = hmd("Death rates (period 1x1)", ["1990 0 0.010000 0.030000 0.021000"])
    with pytest.raises(InputError, match="death rates, not counts"):
        read(text)
    assert cells(read(text, "age", Standard)) == {"0": 0.021}


def eurostat(rows, unit="NR"):
    return "\n".join(
        ["freq,unit,sex,age,geo\\TIME_PERIOD\t2019 \t2020 ", *(f"A,{unit},{row}".replace("|", "\t") for row in rows)]
    )


def test_eurostat_flags_totals_and_overlapping_ages(read, cells):
    rows = ["F,Y85-89,AT|3 |: ", "F,Y_GE85,AT|7 bp|9 e", "F,Y_GE90,AT|4 |: ", "F,Y_LT1,AT|1 |: @C", "F,UNK,AT|2 |0 "]
    rows += ["F,TOTAL,AT|10 |12 ", "T,TOTAL,AT|25 |30 ", "F,Y_LT1,EU27_2020|100 |100 "]
    table = read(eurostat(rows), "year age sex geo")
    assert cells(table) == {
        "2019 85-89 F AT": 3,
        "2020 85+ F AT": 9,
        "2019 90+ F AT": 4,
        "2019 0 F AT": 1,
        "2020 0 F AT": None,
    }
    assert cells(read(eurostat(rows), "year age", suppressed=[1, 3], where={"sex": "F"}))["2020 0"] == [1, 3]


def test_eurostat_open_age_follows_the_last_age_given(read, cells):
    rows = ["F,Y98,AT|5 |6 ", "F,Y99,AT|: |4 ", "F,Y_OPEN,AT|7 |3 "]
    expected = {"2019 98": 5, "2020 98": 6, "2020 99": 4, "2019 99+": 7, "2020 100+": 3}
    assert cells(read(eurostat(rows), "year age")) == expected


def test_eurostat_refusals(read):
    with pytest.raises(InputError, match="unit YR, not counts"):
        read(eurostat(["F,Y1,AT|80.1 |80.2 "], "YR"))
    with pytest.raises(InputError, match="'geo' cannot be added up"):
        read(eurostat(["F,Y1,AT|1 |2 ", "F,Y1,BE|1 |2 "]))


def test_eurostat_sdmx(read, cells):
    lines = ["DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG,CONF_STATUS"]
    rows = ["F:Females,TOTAL,AD,2019,20,p,", "M:Males,TOTAL,AD,2019,,,C", "T:Total,TOTAL,AD,2019,22,,"]
    text = "\n".join(lines + [f"ESTAT:DEMO(1.0),01/01/20 11:00:00,A,NR,{row}" for row in rows])
    assert cells(read(text, "age sex year")) == {"F 2019": 20, "M 2019": None}
    assert cells(read(text, "year")) == {"2019": 22}
