"""Messy tables that need no key beyond `count` and `exposure`, and look-alikes that must not be guessed at."""

import pytest

from tablecombine.cli.main import main
from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_grid, open_table, tidy
from tablecombine.tables.shape.headings import guess_wide

COUNTS = {"0-4 m": 1, "0-4 f": 2, "5+ m": 3, "5+ f": 4}
SIZED = {key: (count, 10 * count) for key, count in COUNTS.items()}
LONG = "age,sex,n,E / 0-4,m,1,10 / 0-4,f,2,20 / 5+,m,3,30 / 5+,f,4,40"


@pytest.fixture
def table(tmp_path, cells):
    def table(text, dimensions="age sex", count="n", **keys):
        path = tmp_path / "t.csv"
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        schema = {name: Field(interval=name in ("age", "year")) for name in dimensions.split()}
        return cells(tidy(open_table(Source(path, count, **keys), "", schema), schema))

    return table


@pytest.mark.parametrize(
    "text", ["age,m,f,Total / 0-4,1,2,3 / 5+,3,4,7", ",m,f / 0-4,1,2 / 5+,3,4", "sex,0-4,5+ / m,1,3 / f,2,4"]
)
def test_one_row_of_headings_finds_its_dimension(table, text):
    assert table(text) == table(text, count=None) == COUNTS


@pytest.mark.parametrize(
    "text",
    [
        "Title / ,m,,f, / age,n,E,n,E / 0-4,1,10,2,20 / 5+,3,30,4,40",
        ",n,,E, / age,m,f,m,f / 0-4,1,2,10,20 / 5+,3,4,30,40",
        "age,n,n,E,E / ,m,f,m,f / 0-4,1,2,10,20 / 5+,3,4,30,40",
        LONG.replace("age", ""),
        LONG.replace("n,E", "n*,E (1)").replace("5+", "5+¹"),
        LONG + " / ,,10,100",
        LONG + " / 0-4,T,3,30 / 5+,T,7,70",
        LONG + " / NS,m,5,0 / Total,m,4,40",
        LONG + " / ?,m,5,0 / Total,m,9,40",
        LONG + " / Extracted in May, by hand",
    ],
)
def test_messy_forms_give_the_clean_table(table, text):
    assert table(text, exposure="E") == SIZED


def test_bands_across_may_start_with_a_plain_number(table):
    assert table("sex,0,1-4,5+ / m,7,8,9") == {"0 m": 7, "1-4 m": 8, "5+ m": 9}


def test_the_one_dimension_left_takes_a_row_of_unfamiliar_headings(table):
    text = ",a,,b, / age,n,E,n,E / 0-4,1,10,2,20"
    assert table(text, "age city", exposure="E") == {"0-4 a": (1, 10), "0-4 b": (2, 20)}
    with pytest.raises(InputError, match="across"):
        table(text, "age city cause", exposure="E")


def test_long_tables_and_measures_are_not_taken_for_headings(table):
    assert table(",n,E,sex,city / 1,12,90,m,a / 2,13,80,f,a", exposure="E") == {"m": (12, 90), "f": (13, 80)}
    assert table(",sex,n / 3,m,1 / 7,f,2") == {"m": 1, "f": 2}
    with pytest.raises(InputError, match="no column 'death'"):
        table("age,deaths,pop / 0-4,1,10 / 5+,2,20", "age city", count="death")
    with pytest.raises(InputError):
        table(",m,,f, / age,Deaths,Pop,Deaths,Pop / 0,1,9,2,8", "age sex city", count={"sex": {"m": "m", "f": "f"}})


@pytest.mark.parametrize("last", ["5+,f,4", "5+,f", "5+", " / 5+,f,four,many"])
def test_a_damaged_last_row_is_no_footnote(table, last):
    with pytest.raises(InputError, match="row [56]"):
        table(LONG.replace("5+,f,4,40", last), exposure="E")


def test_a_rate_does_not_tell_repeated_rows_apart(table):
    with pytest.raises(InputError, match="row 4: it repeats"):
        table("age,n,rate / 0,1,7 / 1,2,8 / 1,3,9")


@pytest.mark.parametrize(
    ("name", "written", "read"),
    [
        ("age", "40|45|50|60", "40-44|45-49|50-59|60+"),
        ("year", "2000|2005|2010|2015", "2000|2005|2010|2015"),
        ("age", "16-|25-|38-", "16-24|25-37|38+"),
        ("age", "Under one year|1_4|5 and upwards", "0|1-4|5+"),
        ("age", "unter 1 Jahr|1-84 (1)|+85", "0|1-84|85+"),
        ("age", "[0, 1)|[1, 5)", "0|1-4"),
    ],
)
def test_bands(table, name, written, read):
    assert "|".join(table(f"{name};n" + "".join(f" / {label};1" for label in written.split("|")), name)) == read


def test_marks_and_separators(table):
    assert list(table("age,city,n / 0,Vejle*,1 / 1,Vejle,2 / 0,A*,1 / 0,A,1", "city")) == ["Vejle", "A*", "A"]
    assert table("age,n / 0,1-9 / 1,20", suppressed=[1, 9]) == {"0": [1, 9], "1": 20}
    assert table("age;n;E / 0;800;77.606 / 1;1.745;90.100", exposure="E") == {"0": (800, 77606), "1": (1745, 90100)}


def test_an_analysis_file_needs_no_across(tmp_path, capsys):
    (tmp_path / "t.csv").write_text(",Town,,Farm,\nage,Dead,Alive,Dead,Alive\n0-4,1,9,2,8\n5+,3,7,5,5\n")
    (tmp_path / "a.toml").write_text(
        '[dimensions]\nage = "interval"\nhome = ["town", "farm"]\n[[source]]\nfile = "t.csv"\noutcome = ["status"]\n'
        'count = { status = { dead = "Dead", alive = "Alive" } }\n[model]\nformula = "status * (age + home)"\n'
    )
    assert main(["fit", str(tmp_path / "a.toml")]) == 0
    assert 'across = ["home"]' in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("text", "keys", "sure"),
    [
        (LONG, {}, True),
        ("age,deaths,pop,rate / 0,1,10,.1 / 1,2,10,.2", {}, True),
        ("Alter,männlich,weiblich,Insgesamt / 0,1,2,3 / 1,3,4,7", {"across": ["sex"]}, True),
        (",2001,2002 (p) / 0-4,1,2 / 5+,3,4", {"across": ["year"], "down": ["age"]}, True),
        ("age,Dead,Alive / 0-4,1,2 / 5+,3,4", {"across": ["status"]}, True),
        (
            ",a,,b, / age,Deaths,Lives,Deaths,Lives / 0-4,1,9,2,8",
            {"across": ["group1"], "count": "Deaths", "trials": "Lives"},
            True,
        ),
        ("age,north,south,west / 0-4,1,2,3 / 5+,3,4,5", {"across": ["group"]}, False),
    ],
)
def test_with_no_analysis_the_usual_dimensions_are_tried(tmp_path, text, keys, sure):
    (tmp_path / "t.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
    spec = Source(tmp_path / "t.csv")
    assert guess_wide(open_grid(spec, ""), spec) == (keys, sure)
