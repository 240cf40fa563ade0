"""Small files with made-up numbers, in the shapes of Eurostat's downloads."""

import pytest

from tablecombine.errors import InputError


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


@pytest.mark.parametrize(
    ("areas", "kept"),
    [
        ("FR FX", "FR"),
        ("FX AT", "FX AT"),
        ("DE DE_TOT", "DE"),
        ("DE_TOT AT", "DE_TOT AT"),
        ("DE_TOT DE1 DE2", "DE1 DE2"),
        ("AT AT1 AT11 AT12", "AT11 AT12"),
        ("EU27_2020 EA19 AT CH", "AT CH"),
        ("EU27_2020 CH", "EU27_2020 CH"),
    ],
)
def test_areas_that_overlap(read, areas, kept):
    table = read(eurostat([f"F,Y1,{area}|1 |2 " for area in areas.split()]), "geo year")
    assert table.labels["geo"].levels == tuple(kept.split())


def test_an_empty_area_displaces_nothing(read, cells):
    assert cells(read(eurostat(["F,Y1,FR|: |: ", "F,Y1,FX|3 |4 "]), "geo")) == {"FX": 7}


def test_a_header_in_capitals(read, cells):
    text = eurostat(["F,Y1,FR|1 |2 ", "F,Y1,FX|1 |1 ", "T,Y1,FR|3 |4 "]).upper()
    assert cells(read(text, "geo sex")) == {"FR F": 3}


VARIANTS = {
    "labels": (
        "DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG",
        "ESTAT:DEMO_MAGEC(1.0),01/01/24,Annual,Number,{sex},{age},{geo},2019,{n},",
    ),
    "both": (
        "STRUCTURE,STRUCTURE_ID,freq: Time frequency,unit: Unit of measure,sex: Sex,age: Age class,geo: Geopolitical "
        "entity (reporting),TIME_PERIOD: Time,OBS_VALUE: Observation value,OBS_FLAG: Observation status (Flag)",
        "dataflow,ESTAT:DEMO_MAGEC(1.0): Deaths,A: Annual,NR: Number,{s}: {sex},{a}: {age},{g}: {geo},2019: 2019,{n},",
    ),
    "names": (
        "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,freq,Time frequency,unit,Unit of measure,sex,Sex,age,Age class,geo,"
        "Geopolitical entity (reporting),TIME_PERIOD,Time,OBS_VALUE,Observation value,OBS_FLAG,Observation status",
        "dataflow,ESTAT:DEMO_MAGEC(1.0),Deaths,A,Annual,NR,Number,{s},{sex},{a},{age},{g},{geo},2019,,{n},,,",
    ),
    "old": ("TIME,GEO,SEX,AGE,UNIT,Value,Flag and Footnotes", "2019,{geo},{sex},{age},Number,{n},"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_way_of_downloading_gives_the_same_table(read, cells, variant):
    header, row = VARIANTS[variant]
    ages = {"Y_LT1": ("Less than 1 year", 3), "Y1-4": ("From 1 to 4 years", 2), "TOTAL": ("Total", 14)}
    ages["Y_OPEN"] = ("Open-ended age class", 9)
    rows = [
        row.format(s=s, sex=sex, a=a, age=age, g=g, geo=geo, n=n * times)
        for s, sex, times in (("F", "Females", 1), ("M", "Males", 2), ("T", "Total", 3))
        for a, (age, n) in ages.items()
        for g, geo in (("FR", "France"), ("FX", "Metropolitan France"))
    ]
    assert cells(read("\n".join([header, *rows]), "age")) == {"0": 9, "1-4": 6, "5+": 27}


def causes(counts):
    rows = (f"A,NR,{cause},AT\t{count} " for cause, count in counts.items())
    return "\n".join(["freq,unit,icd10,geo\\TIME_PERIOD\t2019 ", *rows])


def test_causes_divide_the_events_and_only_the_widest_are_kept(read, cells):
    text = causes({"A-R_V-Y": 100, "C00-D48": 30, "C": 28, "C50": 5, "I": 70, "I20-I25": 40, "I_OTH": 30})
    table = read(text, "cause")
    assert cells(table) == {"C00-D48": 30, "I": 70} and table.divides_events == ("cause",)
    assert cells(read(text, "year")) == {"2019": 100}
    chosen = read(text, "cause", where={"icd10": ["I", "I20-I25"]})
    assert "overlapping-levels" in [getattr(note, "code", "") for note in chosen.notes]


def test_the_first_rows_may_have_no_plain_number(read, cells):
    rows = ["F,Y1,AD|: |: ", "F,Y1,AL|5 p|6 ep", "F,Y1,AT|3 |4 ", "F,Y1,BE|1 p|2 p"]
    assert cells(read(eurostat(rows), "geo")) == {"AD": None, "AL": 11, "AT": 7, "BE": 3}


def test_saved_again_with_points_between_thousands(read, cells):
    text = "freq;unit;sex;geo;TIME_PERIOD;OBS_VALUE\nA;NR;F;AT;2019;1.234\nA;NR;M;AT;2019;987"
    assert cells(read(text, "sex")) == {"F": 1234, "M": 987}


def test_the_rest_of_the_total_is_one_more_cause(read, cells):
    text = causes({"A-R_V-Y": 100, "C": 28, "I": 40})
    assert cells(read(text, "cause")) == {"C": 28, "I": 40, "Other": 32}
    assert cells(read(text, "year")) == {"2019": 100}
    assert cells(read(text, "cause", where={"icd10": ["C", "I"]})) == {"C": 28, "I": 40}
