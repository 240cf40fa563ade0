import bz2
import datetime
import gzip
import io
import lzma
import random
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tablecombine.errors import InputError
from tablecombine.tables.core import limits
from tablecombine.tables.files import delimited

CLEAN = "age,city,n,E\n0-4,Århus,3,1200.5\n0-4,NA,0,800\n5+,Århus,14,21000\n5+,NA,7,950\n"
CELLS = {"0-4 Århus": (3, 1200.5), "0-4 NA": (0, 800), "5+ Århus": (14, 21000), "5+ NA": (7, 950)}
KEYS = {"dimensions": "age city", "count": "n", "exposure": "E"}


def zipped(text, names=("a.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, text)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


FORMS = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "european": CLEAN.replace(",", ";").replace("1200.5", "1.200,5").replace("21000", "21.000"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"').replace("21000", '"21,000"'),
    "decomposed": CLEAN.replace("5+,Å", "5+,A\u030a"),
    "letter case": CLEAN.replace("age,city,n", "Age, CITY ,N").replace("5+,Å", "5+,å"),
    "title": "Cases, by age, 2020\nYear:,2020\n\n" + CLEAN,
    "footnotes": CLEAN + "\nSource: a register, 2020\n* provisional\n",
    "units": CLEAN.replace(",E\n", ",E\n(years),,-,(person-years)\n"),
    "full-width digits": CLEAN.replace("14", "１４"),
    "blank rows": CLEAN.replace("\n5+,Å", "\n,,,\n\n5+,Å"),
    "repeated header": CLEAN.replace("\n5+,Å", "\nage,city,n,E\n5+,Å"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "row numbers": "".join(f"{f'{i},' * (i > 0)}{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "labels written once": CLEAN.replace("0-4,NA", ",NA").replace("5+,NA", ",NA"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, cells, form):
    assert cells(read(FORMS[form], **KEYS)) == CELLS


def test_what_was_skipped_or_guessed_is_noted(read):
    notes = " ".join(read(("Title\n" + FORMS["footnotes"]).encode("cp1252"), **KEYS).notes)
    assert "cp1252" in notes and "'Title'" in notes and "Source: a register" in notes
    assert read(CLEAN, **KEYS).notes == ()


def test_other_code_pages(read):
    text = "city,n\nМосква,1\nНовосибирск,2\nЕкатеринбург,3\nНижний Новгород,4\n"
    assert read(text.encode("cp1251"), "city", count="n").labels["city"].levels[0] == "Москва"
    table = read("city,n\nPlzeň,1\n".encode("cp1250"), "city", count="n", encoding="cp1250")
    assert table.labels["city"].levels == ("Plzeň",)


@pytest.mark.parametrize(
    ("text", "keys", "values"),
    [
        ("sex;n\nm;1.234\nf;800", {}, [1234, 800]),
        ("sex;n\nm;1.234\nf;2.5", {}, [1.234, 2.5]),
        ("sex;n\nm;1.234\nf;1.000.000", {}, [1234, 1e6]),
        ("sex,n\nm,1.234\nf,5000", {}, [1.234, 5000]),
        ('sex,n\nm,"1,234"\nf,800', {}, [1234, 800]),
        ("sex;n\nm;1 234,5\nf;1\u00a0000", {}, [1234.5, 1000]),
        ("sex;n\nm;1.234\nf;2.345", {"decimal": ","}, [1234, 2345]),
        ("sex,n\nm,-\nf,2", {"marks": {"-": 0}}, [0, 2]),
    ],
)
def test_the_column_settles_its_numbers(read, text, keys, values):
    assert read(text, count="n", **keys).count.tolist() == values


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("sex;n\nm;1.234\nf;2.345", "row 2, column 'n'.*1.234 or 1234.*decimal"),
        ("sex,n\nm,1.234\nf,800", "decimal"),
        ("sex;n\nm;1.5\nf;2,5", "decimal comma"),
        ("sex,n\nm,1,234\nf,800\nx,3", "row 2: it has 3 cells"),
        ("sex,x,n\nm,1,2\nf,800\nx,3,4", "row 3: it has 2 cells"),
        ('sex,n\n"m,1\nf,2\nx,3\n', "row 2: a quote"),
        ("sex,n\nm,-\nf,2", "marks"),
        ("sex,n\nm,1\nf,many", "row 3, column 'n': 'many'"),
        ("sex,n,n\nm,1,2", "more than one column"),
        ("sex,nn\nm,1", "Did you mean 'nn'"),
        ("sex,2001,2002\nm,1,2", "across"),
        ("m,1\nf,2", "no header"),
        ("sex,n\nbébé,1\n".encode() + b"\xe9,2", "row 3.*not UTF-8"),
        ("", "empty"),
        ("sex,n\n", "empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "damaged"),
        (b"PAR1 truncated", "Parquet"),
        (gzip.compress(CLEAN.encode())[:-20], "decompressed"),
        (zipped(CLEAN, ("a.csv", "b.csv")), "Unzip"),
        (zipped(CLEAN)[:-30], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_refusals_name_the_file_and_cause(read, data, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(data, count="n")


def test_a_missing_file_suggests_its_neighbour(read, tmp_path):
    (tmp_path / "deaths.csv").touch()
    with pytest.raises(InputError, match="no such file. Did you mean 'deaths.csv'"):
        read(tmp_path / "death.csv", count="n")


@pytest.mark.parametrize(
    ("limit", "value", "data"),
    [
        ("FILE_BYTES", 20, CLEAN),
        ("FILE_BYTES", 1000, gzip.compress(b"0" * 5000)),
        ("FILE_BYTES", 1000, zipped("0" * 5000)),
        ("COLUMNS", 3, CLEAN),
        ("LEVELS", 1, CLEAN),
        ("WORKBOOK_BYTES", 100, saved(workbook(a=[[1]]))),
    ],
    ids=["file", "gzip", "zip", "columns", "levels", "workbook"],
)
def test_limits(read, monkeypatch, limit, value, data):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="limit"):
        read(data, **KEYS)


def test_workbooks(read, cells):
    rows = [
        ["Title"],
        [],
        ["age", "county", "n"],
        [0, 1001, 1.234],
        [datetime.date(2024, 1, 4), "01001", 2],
        ["5+", "01001", "3"],
    ]
    book = workbook(About=[["Read me"]], Data=rows)
    book["Data"]["B4"].number_format = "00000"
    expected = {"0 01001": 1.234, "1-4 01001": 2, "5+ 01001": 3}
    assert cells(read(saved(book), "age county", count="n")) == expected
    two = saved(workbook(A=rows, B=[["age", "n"], [1, 5], [2, 6]]))
    with pytest.raises(InputError, match='sheet = "A"'):
        read(two, count="n")
    assert cells(read(two, count="n", sheet="b")) == cells(read(two, count="n", sheet=2)) == {"1": 5, "2": 6}


def test_a_formula_that_was_never_calculated_is_not_a_missing_count(read):
    with pytest.raises(InputError, match="row 3.*formula"):
        read(saved(workbook(A=[["age", "n"], [1, 5], [2, "=B2+1"], [3, 4]])), count="n")


@pytest.mark.parametrize("kind", ["str", "category", "object"])
def test_frames_and_parquet(read, cells, tmp_path, kind):
    frame = pd.read_csv(io.StringIO(CLEAN), keep_default_na=False).astype({"age": kind, "city": kind})
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=3)
    for data in (frame, frame.set_index(["age", "city"]), tmp_path / "t.parquet"):
        assert cells(read(data, **KEYS)) == CELLS


@pytest.mark.parametrize("kind", ["int8", "uint8", "int64", "uint64", "float64", "Int32"])
def test_numeric_labels_keep_their_order_of_appearance(read, tmp_path, kind):
    values = [120, 3, 77, 0] if kind.startswith("u") else [120, -100, 77, 0]
    frame = pd.DataFrame({"k": pd.Series(values, dtype=kind), "n": [1, 2, 3, 4]})
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=3)
    for data in (frame, tmp_path / "t.parquet"):
        labels = read(data, "k", count="n").labels["k"]
        assert labels.levels == tuple(map(str, values)) and labels.codes.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_large_files_read_as_small_ones_do(read, cells, monkeypatch, style):
    rng = np.random.default_rng(4)
    frame = pd.MultiIndex.from_product([[f"{i:05}" for i in range(30)], range(40)], names=["city", "age"]).to_frame()
    frame["n"], frame["E"] = rng.poisson(5, 1200).astype(str), rng.uniform(1, 2000, 1200).round(3)
    frame.iloc[700, 2] = "Suppressed"
    lines = frame.to_csv(index=False, **style).splitlines()
    text = "\n".join(["Title", "", *lines[:600], "", *lines[600:], "", "Source: none"])
    small = read(text, suppressed=[1, 9], **KEYS)
    monkeypatch.setattr(delimited, "LARGE", 0)
    monkeypatch.setattr(delimited, "_ENDS", 3000)
    monkeypatch.setattr(delimited, "find_grid", None)
    large = read(text, suppressed=[1, 9], **KEYS)
    assert cells(large) == cells(small) and large.notes == small.notes
    assert list(large.lines) == list(small.lines)


def test_a_small_file_needs_no_heavy_library(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    script = (
        "import sys; from tablecombine.tables.read import *; from tablecombine.tables.core.spec import Source;"
        "tidy(open_table(Source('t.csv', 'n'), ''), {});"
        "assert not {'pyarrow.parquet', 'openpyxl', 'charset_normalizer'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


WIDE = {"30-34 2001": 1, "30-34 2002": 2, "35+ 2001": 3, "35+ 2002": 4}


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("age,2001,2002\n30-34,1,2\n35+,3,4", {}),
        ("Deaths\n\nage,2001,2002,Total\n30-34,1,2,3\n35+,3,4,7\nAll ages,4,6,10\n\nSource: x", {"count": "deaths"}),
        (",2001,2002\n30-34,1,2\n35+,3,4", {"down": "age"}),
        ("age\\year,2001,2002,Note\n30-34,1,2,\n35+,3,4,revised", {}),
        (",Deaths,,Rate,\nage,2001,2002,2001,2002\n30-34,1,2,.1,.1\n35+,3,4,.2,.2", {"count": "Deaths"}),
        ("year,2001,2002\nage,,\n30-34,1,2\n35+,3,4", {}),
        ("2002,2001,age\n2,1,30-34\n4,3,35+", {}),
        ("year,30-34,35+\n2001,1,3\n2002,2,4", {"across": "age"}),
    ],
)
def test_wide_tables(read, cells, text, keys):
    assert cells(read(text, "age year", **{"across": "year", **keys})) == WIDE


def test_three_header_rows_with_merged_cells(read, cells):
    rows = [
        ["Table 3"],
        ["Age", "Never", None, None, None, "Former"],
        [None, "Male", None, "Female", None, "Male", None, "Female"],
        [None, *["Dead", "Lives"] * 4],
        ["30-34", 1, 10, 2, 20, 3, 30, 4, 40],
        ["35-39", 5, 50, 6, 60, 7, 70, 8, 80],
    ]
    book = workbook(A=rows)
    for span in ("A2:A4", "B2:E2", "F2:I2", "B3:C3", "D3:E3", "F3:G3", "H3:I3"):
        book["A"].merge_cells(span)
    table = cells(read(saved(book), "age smoking sex", across=["smoking", "sex"], count="dead", trials="lives"))
    assert len(table) == 8 and table["30-34 Never Female"] == (2, 20) and table["35-39 Former Male"] == (7, 70)
    table = cells(read(saved(book), "age smoking sex status", across=["smoking", "sex", "status"]))
    assert len(table) == 16 and table["35-39 Former Female Lives"] == 80
    with pytest.raises(InputError, match="two columns are headed"):
        read(saved(book), across="sex")


def test_a_wide_frame_and_faults_in_wide_tables(read, cells):
    frame = pd.DataFrame([[1, 2], [3, 4]], pd.Index(["30-34", "35+"], name="age"), [2001, 2002])
    assert cells(read(frame, "age year", across="year")) == WIDE
    with pytest.raises(InputError, match="row 3, column '2002': -4"):
        read("age,2001,2002\n30,1,2\n31,3,-4", "age year", across="year")
    with pytest.raises(InputError, match="`down`"):
        read("city,size,m,f\na,1,2,3\nb,2,3,4", "city size sex", across="sex")


def test_mangled_files_give_a_table_or_our_error(read):
    rng = random.Random(5)
    pieces = [*',;\t"\n -.0', "", "Total", "Unknown", "Suppressed", "age", "\x00", "2001", "---"]
    outcomes = set()
    for _ in range(600):
        wide = rng.random() < 0.4
        text = ",a,,b,\nage,2001,2002,2001,2002\n0,1,2,3,4\n1,5,6,7,8\n" if wide else CLEAN + "Total,NA,7,1750\n"
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 5) :]
        try:
            table = read(text, "age year", across=["sex", "year"]) if wide else read(text, suppressed=[1, 9], **KEYS)
            outcomes.add(len(table.count) > 0)
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
