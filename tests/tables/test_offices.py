"""PC-Axis, JSON-stat and GENESIS, on invented figures laid out as the offices lay out theirs."""

import json

import openpyxl
import pytest

from tablecombine.errors import InputError
from tablecombine.tables.core import limits
from tablecombine.tables.core.spec import Population, Source, Standard
from tablecombine.tables.read import open_table

PX = """CHARSET="ANSI";
AXIS-VERSION="2013";
LANGUAGE="sv";
LANGUAGES="sv","en";
TITLE="Döda efter ålder; "
"och kön";
CONTENTS="Döda";
UNITS="antal";
STUB="ålder";
STUB[en]="age";
HEADING="kön";
HEADING[en]="sex";
VALUES("ålder")="alla","0-39 år",
"40+ år";
VALUES[en]("age")="total","0-39","40+";
VALUES("kön")="män","kvinnor";
CODES("ålder")="tot","-39","40+";
ELIMINATION("ålder")="alla";
DATA=
12 20
5 "-"
7 20;
"""
DEATHS = {"0-39 män": 5, "0-39 kvinnor": 0, "40+ män": 7, "40+ kvinnor": 20}


def px(variables, data, extra=""):
    """`variables` gives each one's labels, or its labels by code."""
    lines = ['MATRIX="t";', 'CONTENTS="Deaths";', "STUB=" + ",".join(f'"{name}"' for name in variables) + ";"]
    for name, levels in variables.items():
        keys = {"VALUES": levels.values(), "CODES": levels} if isinstance(levels, dict) else {"VALUES": levels}
        lines += [f'{key}("{name}")=' + ",".join(f'"{x}"' for x in own) + ";" for key, own in keys.items()]
    return "\n".join([*lines, extra, f"DATA={data};"])


@pytest.mark.parametrize(
    "data",
    [
        PX,
        PX.encode("cp1252"),
        PX.encode("utf-16"),
        PX.encode("utf-8-sig"),
        PX.replace("\n", "\r\n"),
        PX.replace("\n", " ").strip(),
        PX.replace('12 20\n5 "-"\n7 20;', '12,20;\n5\t"-";\n7,20;'),
        PX.replace("AXIS", 'CODEPAGE="cp850";\nAXIS').encode("cp850"),
        PX.replace('DATA=\n12 20\n5 "-"\n7', 'KEYS("ålder")=CODES;\nDATA=\n"tot",12 20\n"-39",5 0\n"40+",7'),
    ],
    ids=range(9),
)
def test_pc_axis_however_it_is_saved(read, cells, data):
    assert cells(read(data)) == DEATHS


def test_pc_axis_keys_leave_out_rows_of_zeros_and_dots_are_missing(read, cells):
    keyed = PX.partition("DATA")[0] + 'KEYS("ålder")=VALUES;\nDATA=\n"alla",7 ".."\n"40+ år",7 "..";'
    assert cells(read(keyed)) == {"0-39 män": 0, "0-39 kvinnor": 0, "40+ män": 7, "40+ kvinnor": None}
    table = read(px({"sex": ["m", "f"]}, '".." 30'), "sex", marks={"..": "suppressed"}, suppressed=[1, 3])
    assert cells(table) == {"m": [1, 3], "f": 30}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PX.replace("7 20;", "7;"), "6 cells, but its DATA hold 5"),
        (PX.replace("7 20;", "7,5 20;"), "6 cells, but its DATA hold 7"),
        (PX.replace("7 20;\n", "7 2"), "may be incomplete"),
        (PX[:200], "breaks off"),
        (PX.replace("12 20", "13 20"), "is 13, but"),
        (PX.replace('"antal"', '"per 1 000 invånare"'), "per 1 000"),
        (px({name: range(100) for name in "abcd"}, "1"), "100,000,000 cells.*limits are"),
        (px({f"v{i}": "a" for i in range(limits.VARIABLES + 1)}, "1"), "33 variables"),
    ],
    ids=range(8),
)
def test_bad_pc_axis(read, data, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(data)


AREAS = {"00": "Riket", "01": "North", "0114": "Ash", "0115": "Elm", "03": "South", "0305": "Ash"}


@pytest.mark.parametrize("north", [3000, 2998, 3003])
def test_areas_that_contain_others_are_not_counted_twice(read, cells, north):
    data = px({"region": AREAS}, f"3400 {north} 1000 2000 400 400")
    assert cells(read(data, "region")) == {"Ash (0114)": 1000, "Elm": 2000, "Ash (0305)": 400}
    assert cells(read(data, "region", where={"region": ["North", "South"]})) == {"North": north, "South": 400}


def test_codes_that_may_be_nested_give_a_warning_unless_they_are_only_numbered(read):
    def warned(codes):
        table = read(px({"cause": dict(zip(codes, "abc", strict=True))}, "50 10 30"), "cause")
        return "overlapping-levels" in [getattr(note, "code", "") for note in table.notes]

    assert warned(["TDU-01", "TDU-011", "TDU-02"]) and not warned(["10", "100", "20"])


def test_measures_become_the_count_and_the_exposure(read, cells):
    units = 'CONTVARIABLE="what";UNITS("Deaths")="number";UNITS("Population")="thousands";UNITS("Rate")="per 1000";'
    data = px({"sex": ["m", "f"], "what": ["Deaths", "Population", "Rate"]}, "30 1.5 20 8 2 4", units)
    assert cells(read(data, "sex")) == {"m": (30, 1500), "f": (8, 2000)}
    assert cells(read(data, "sex", Population)) == {"m": 1500, "f": 2000}
    assert cells(read(data, "sex", where={"what": "Population"})) == {"m": 1500, "f": 2000}
    assert cells(read(data, "sex", Standard)) == {"m": 0.02, "f": 0.004}
    with pytest.raises(InputError, match="per 1000"):
        read(data, "sex", count="Rate")


@pytest.mark.parametrize(
    ("years", "extra", "counted"),
    [
        (["2019", "2020"], 'REFPERIOD="31 december respektive år";', "end"),
        (["2019", "2020"], 'TITLE="Population 1. January by time";', "start"),
        (["1 de julio de 2019", "1 de julio de 2020"], "", "middle"),
        (["2019", "2020"], 'REFPERIOD="1 January - 31 December";', None),
    ],
)
def test_the_day_of_a_population(read, cells, tmp_path, years, extra, counted):
    assert cells(read(px({"year": years}, "5 6", extra), "year", Population)) == {"2019": 5, "2020": 6}
    assert open_table(Population(tmp_path / "table.csv"), "").layout.counted == counted


def json_stat(version=2, **changes):
    dimensions = {
        "Alder": {"label": "ålder", "category": {"index": {"b": 1, "a": 0}, "label": {"b": "40+ år", "a": "0-39 år"}}},
        "Kon": {"label": "kön", "category": {"index": ["1", "2"], "label": {"2": "kvinnor", "1": "män"}}},
        "C": {"category": {"label": {"x": "Döda"}, "unit": {"x": {"base": "antal"}}}},
    }
    frame = {"id": list(dimensions), "size": [2, 2, 1], "role": {"metric": ["C"]}}
    dataset = {"label": "Döda", "dimension": dimensions, "value": [5, 0, 7, 20]}
    if version == 1:
        return json.dumps({"dataset": dataset | {"dimension": dimensions | frame} | changes})
    return json.dumps({"version": "2.0", "class": "dataset", **frame, **dataset, **changes})


@pytest.mark.parametrize(
    "data",
    [
        json_stat(1),
        json_stat(),
        json_stat(value={"3": 20, "0": 5, "2": 7.0, "1": 0}),
        json_stat(value=["5", None, 7, 20], status={"1": "-", "2": "p"}),
        json.dumps(json.loads(json_stat()), indent=2, sort_keys=True, ensure_ascii=False).encode("utf-16"),
        json.dumps({"class": "collection", "link": {"item": [json.loads(json_stat())]}}),
    ],
    ids=range(6),
)
def test_json_stat_however_it_is_written(read, cells, data):
    assert cells(read(data)) == DEATHS


def test_a_null_is_missing_or_suppressed_and_never_zero(read, cells):
    table = read(json_stat(value={"3": 20}, status={"0": "c", "1": "3"}), suppressed=[1, 4])
    assert cells(table) == {"0-39 män": [1, 4], "0-39 kvinnor": None, "40+ män": None, "40+ kvinnor": 20}


def test_a_bundle_needs_a_choice(read, cells):
    bundle = json.dumps({"old": json.loads(json_stat(value=[1, 1, 1, 1])), "new": json.loads(json_stat())})
    with pytest.raises(InputError, match="several data sets"):
        read(bundle)
    assert cells(read(bundle, sheet="new")) == DEATHS


def test_json_stat_children(read, cells):
    category = {"index": ["N", "a", "b", "S"], "child": {"N": ["a", "b"]}}
    data = {"id": ["region"], "size": [4], "dimension": {"region": {"category": category}}, "value": [9, 4, 5, 2]}
    assert cells(read(json.dumps(data), "region")) == {"a": 4, "b": 5, "S": 2}


def test_eurostat_json_stat_is_read_as_its_other_formats(read, cells):
    levels = {"unit": ["NR"], "sex": ["T", "M", "F"], "age": ["Y_LT5", "Y_GE5"], "geo": ["SE"], "time": ["2020"]}
    data = {
        "source": "ESTAT",
        "id": list(levels),
        "size": [len(own) for own in levels.values()],
        "dimension": {name: {"category": {"index": own}} for name, own in levels.items()},
        "value": dict(enumerate([3, 30, 1, 10, 2, 20])),
    }
    assert sorted(cells(read(json.dumps(data))).values()) == [1, 2, 10, 20]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (json_stat()[:-9], "not one whole JSON"),
        (json_stat(value=[5, 0, 7]), "4 cells"),
        (json_stat(value={"4": 1}), "position outside"),
        (json_stat(value=[5, True, 7, 20]), "not a number"),
        (json_stat(size=[4, 1, 1]), "has 2 levels"),
        (json_stat(size=[10**6, 10**6, 1]), "limits are"),
        ('[{"age": 1, "deaths": 2}]', "No other kind of JSON"),
        ("[" * 100_000, "not one whole JSON"),
    ],
    ids=range(8),
)
def test_bad_json_stat(read, data, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(data)


FOOT = '__________\n"Ohne Totgeborene;\nvorläufig."\n© Statistisches Bundesamt (Destatis), 2020\nStand: 08.04.2020\n'
CLASSIC = f"""GENESIS-Tabelle: 12613-0003
Gestorbene: Deutschland, Jahre, Geschlecht, Altersjahre;;;
Statistik der Sterbefälle;;;
Gestorbene (Anzahl);;;
;;2017;2018
männlich;unter 1 Jahr;1418;1399
männlich;1 Jahr und mehr;-;107
männlich;Insgesamt;1418;1506
weiblich;unter 1 Jahr;1148;...
weiblich;1 Jahr und mehr;93;108
weiblich;Insgesamt;1241;...
{FOOT}"""
BY_YEAR = {"männlich 0 2017": 1418, "männlich 0 2018": 1399, "männlich 1+ 2017": 0, "männlich 1+ 2018": 107}
BY_YEAR |= {"weiblich 0 2017": 1148, "weiblich 0 2018": None, "weiblich 1+ 2017": 93, "weiblich 1+ 2018": 108}


@pytest.mark.parametrize(
    "data",
    [
        CLASSIC.encode("cp1252"),
        CLASSIC.replace("GENESIS-Tabelle", "Tabelle").encode("utf-8-sig"),
        CLASSIC.replace(";", "\t"),
        CLASSIC.replace(";", ","),
        CLASSIC.replace("1418", "1.418").replace(";1399", ";1.399"),
        CLASSIC.replace(";1399", ";1399 p").replace(";93", ";(93)"),
    ],
    ids=range(6),
)
def test_genesis_however_it_is_saved(read, cells, data):
    assert cells(read(data, "sex age year")) == BY_YEAR


def test_genesis_cut_short(read):
    with pytest.raises(InputError, match="may be incomplete"):
        read(CLASSIC.partition("weiblich")[0])


def test_genesis_measures_in_rows_have_their_units_beside_them(read, cells):
    rows = ["Bayern;Gestorbene;Anzahl;70;80", "Bayern;Bevölkerung;1000;7,5;8"]
    rows += ["Hessen;Gestorbene;Anzahl;30;40", "Hessen;Bevölkerung;1000;3;4"]
    data = "\n".join(
        ["GENESIS-Tabelle: 12613-0099", "Gestorbene: Bundesländer, Jahre;;;;", ";;;2017;2018", *rows, FOOT]
    )
    assert cells(read(data, "state year")) == {
        "Bayern 2017": (70, 7500),
        "Bayern 2018": (80, 8000),
        "Hessen 2017": (30, 3000),
        "Hessen 2018": (40, 4000),
    }


def test_genesis_averages_are_no_counts(read):
    data = "GENESIS-Tabelle: 12613-0007\nDurchschnittliches Sterbealter (Jahre);;\n;männlich;weiblich\n"
    with pytest.raises(InputError, match="Sterbealter"):
        read(f"{data}2017;75,68;81,83\n2018;75,86;81,91\n{FOOT}", "sex year")


def test_genesis_districts_under_their_states(read, cells):
    data = f"""GENESIS-Tabelle: 12613-01-01-4
Gestorbene nach Geschlecht - Jahressumme - regionale Tiefe: Kreise und krfr. Städte;;;;;
Gestorbene (Anzahl);;;;;
;;;Geschlecht;Geschlecht;Geschlecht
;;;Insgesamt;männlich;weiblich
2018;DG;Deutschland;100;45;55
2018;01;  Schleswig-Holstein;60;25;35
2018;01001;      Flensburg;20;10;10
2018;01002;      Kiel;40;15;25
2018;02;  Hamburg;40;20;20
{FOOT}"""
    assert cells(read(data, "county")) == {"Flensburg": 20, "Kiel": 40, "Hamburg": 40}


def test_a_genesis_workbook_with_someones_working_beside_it(read, cells, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Bevölkerung: Deutschland, Stichtag, Altersjahre", None, None, "MY SUMS"],
        ["Bevölkerungsstand (Anzahl)"],
        ["Altersjahre", None, "cumulative"],
        [None, "31.12.2018", "decades", "share"],
        ["unter 1 Jahr", 780, None, 0.25],
        ["1 Jahr und mehr", 2340, 3120, 0.75],
        ["Insgesamt", 3120],
        ["______________", None, None, 4.7],
        ["© Statistisches Bundesamt (Destatis), 2020"],
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "people.xlsx")
    assert cells(read(path, "age year", Population)) == {"0 2018": 780, "1+ 2018": 2340}
    layout = open_table(Source(path), "").layout
    assert (layout.count, layout.people, layout.counted) == ("Bevölkerungsstand", True, "end")


def flat(old):
    head = "statistics_label;time_label;time;" + "".join(
        f"{i}_variable_code;{i}_variable_label;{i}_variable_attribute_code;{i}_variable_attribute_label;"
        for i in (1, 2)
    )
    head += "value;value_unit;value_variable_code;value_variable_label"
    if old:
        head = "Statistik_Label;Zeit_Label;Zeit;" + "".join(
            f"{i}_Merkmal_Code;{i}_Merkmal_Label;{i}_Auspraegung_Code;{i}_Auspraegung_Label;" for i in (1, 2)
        )
        head += "BEV002__Gestorbene__Anzahl;BEV002__Gestorbene__q"
    rows = [
        f"Sterbefälle;Jahr;2018;GES;Geschlecht;{sex};ALT013;Altersjahre;{age};{n};"
        + ("e" if old else "Anzahl;BEV002;Gestorbene")
        for sex, counts in {"GESM;männlich": (5, "-"), "GESW;weiblich": (7, 20), ";Insgesamt": (12, 20)}.items()
        for age, n in zip(("ALT000;unter 1 Jahr", "ALT001UM;1 Jahr und mehr"), counts, strict=True)
    ]
    return "\n".join([head, *rows, ""])


@pytest.mark.parametrize("old", [False, True])
def test_flat_genesis(read, cells, old):
    assert cells(read(flat(old))) == {"0 männlich": 5, "1+ männlich": 0, "0 weiblich": 7, "1+ weiblich": 20}


def test_genesis_in_english_with_columns_of_flags(read, cells):
    data = """Table: 12613-0003
Deaths: Germany, years, sex, age;;;;;
Deaths (number);;;;;
;;2022;;2023;
Male;under 1 year;1298;e;1213;p
Male;100 years and over;1,004;e;-;
Female;under 1 year;1047;e;976;p
Female;100 years and over;6,120;e;.;
__________
© Federal Statistical Office, Wiesbaden 2025
"""
    found = cells(read(data.replace("1298", "1,298").replace("1213", "1,213").replace("1047", "1,047"), "sex age year"))
    assert list(found.values()) == [1298, 1213, 1004, 0, 1047, 976, 6120, None]
    assert list(found)[-1] == "Female 100+ 2023"


def test_a_genesis_workbook_writes_each_label_once(read, cells, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Gestorbene: Deutschland, Jahre, Geschlecht, Altersjahre"],
        ["Gestorbene (Anzahl)"],
        ["Geschlecht\nAltersjahre", "Jahr"],
        [None, "2017", "2018"],
        ["männlich"],
        ["unter 1 Jahr", 1418, 1399],
        ["1 Jahr und mehr", "-", 107],
        ["weiblich"],
        ["unter 1 Jahr", 1148, "..."],
        ["1 Jahr und mehr", 93, 108],
        ["______________"],
        ["© Statistisches Bundesamt (Destatis), 2020"],
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "deaths.xlsx")
    assert cells(read(path, "sex age year")) == BY_YEAR


def test_genesis_with_a_part_beside_its_whole(read, cells):
    data = f"""GENESIS-Tabelle: 12613-02-02-4
Gestorbene nach Geschlecht, Nationalität und Altersgruppen;;;;;;;;;
;;;;Gestorbene;Gestorbene;Gestorbene;Gestorbene;Gestorbene;Gestorbene
;;;;Nationalität;Nationalität;Nationalität;Nationalität;Nationalität;Nationalität
;;;;Insgesamt;Insgesamt;Insgesamt;Deutsche;Deutsche;Deutsche
;;;;Geschlecht;Geschlecht;Geschlecht;Geschlecht;Geschlecht;Geschlecht
;;;;Insgesamt;männlich;weiblich;Insgesamt;männlich;weiblich
;;;;Anzahl;Anzahl;Anzahl;Anzahl;Anzahl;Anzahl
2017;01;Schleswig-Holstein;unter 5 Jahre;70;40;30;63;33;30
2017;01;Schleswig-Holstein;5 Jahre und mehr;900;500;400;800;450;350
{FOOT}"""
    right = {"0-4 männlich": 40, "0-4 weiblich": 30, "5+ männlich": 500, "5+ weiblich": 400}
    assert cells(read(data, where={"Nationalität": "Insgesamt"})) == right
    with pytest.raises(InputError, match="is 40, but its 1 part adds up to 33"):
        read(data)
