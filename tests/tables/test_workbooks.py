""".xls and .ods give what .xlsx gives, and `range` takes part of any of them."""

import io
import zipfile

import openpyxl
import pytest
import xlwt

from tablecombine.errors import InputError

ROWS = [["Deaths"], [], ["place", "age", "n"], ["Århus", "0-4", 5], [None, "5-9", 7.5], [1001, "0-4", 1234]]
DEATHS = {"Århus 0-4": 5, "Århus 5-9": 7.5, "01001 0-4": 1234}


def saved(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def cells_of(rows):
    return [(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row) if value is not None]


def xlsx(rows, hidden=()):
    """In each writer, 1001 is shown as 01001, and `#DIV/0!` is an error."""
    book = openpyxl.Workbook()
    for i, j, value in cells_of(rows):
        book.active.cell(i + 1, j + 1, value).number_format = "00000" if value == 1001 else "General"
    for row in hidden:
        book.active.row_dimensions[row].hidden = True
    return saved(book)


def xls(rows, hidden=()):
    sheet = (book := xlwt.Workbook()).add_sheet("A")
    for i, j, value in cells_of(rows):
        if value == "#DIV/0!":
            sheet.row(i).set_cell_error(j, value)
        else:
            sheet.write(i, j, value, xlwt.easyxf(num_format_str="00000" if value == 1001 else "General"))
    for row in hidden:
        sheet.row(row - 1).hidden = True
    return saved(book)


def ods(rows, hidden=(), repeats=1):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        kind = (
            'office:value-type="string"'
            if isinstance(value, str)
            else f'office:value-type="float" office:value="{value}"'
        )
        kind += ' office:string-value="" calcext:value-type="error"' * (value == "#DIV/0!")
        text = "01001" if value == 1001 else value
        kind += f' table:number-columns-repeated="{repeats}"'
        return f"<table:table-cell {kind}><text:p>{text}</text:p></table:table-cell>"

    body = "".join(
        f'<table:table-row table:number-rows-repeated="{repeats}" '
        f'table:visibility="{"collapse" if i in hidden else "visible"}">'
        f"{''.join(map(cell, row or [None]))}</table:table-row>"
        for i, row in enumerate(rows, 1)
    )
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text", "calcext")
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="A">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return buffer.getvalue()


def csv(rows):
    return "\n".join(",".join("" if x is None else "01001" if x == 1001 else str(x) for x in row) for row in rows)


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_hidden_rows_are_read_with_a_note(read, cells, write):
    rows = [*ROWS, [None, "5-9", 0]]
    table = read(write(rows, hidden=[1, 5, 9]), "place age", count="n")
    assert cells(table) == DEATHS | {"01001 5-9": 0}
    assert any("hides 2 rows (1, 5)" in note for note in table.notes)
    assert not any("hides" in note for note in read(write(rows), "place age", count="n").notes)


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_an_error_is_not_an_empty_cell(read, write):
    with pytest.raises(InputError, match="row 3, column 'n': '#DIV/0!' is not a number"):
        read(write([["age", "n"], [1, 5], [2, "#DIV/0!"], [3, 6]]), count="n")


@pytest.mark.parametrize("write", [xlsx, xls, ods, csv])
def test_a_range(read, cells, write):
    rows = [["n", 1, 2, 3], [], [9, "age", "n", "n"], [9, "0-4", 5, 50], [9, "5+", 7, 70], [9, "mean", 6, 60]]
    for part in ("B3:C5", "$b$3:$c$5"):
        assert cells(read(write(rows), count="n", range=part)) == {"0-4": 5, "5+": 7}
    with pytest.raises(InputError, match="nothing in range H1:J9"):
        read(write(rows), count="n", range="H1:J9")


@pytest.mark.parametrize("write", [xlsx, xls, ods, csv])
def test_a_range_that_stops_short_gets_a_note(read, write):
    rows = [["age", "n"], ["0-4", 5], ["5-9", 7], ["10+", 9]]
    assert any("row 4" in note for note in read(write(rows), count="n", range="A1:B3").notes)
    assert not read(write(rows), count="n", range="A1:B4").notes


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_a_damaged_workbook(read, write):
    data = write(ROWS)
    with pytest.raises(InputError, match="table.csv.*damaged"):
        read(data[: len(data) // 2], count="n")


def test_small_files_that_span_too_many_cells(read):
    book = xlwt.Workbook()
    for name in "AB":
        (sheet := book.add_sheet(name)).write(0, 0, "age")
        sheet.write(65535, 255, 1)
    for data in (saved(book), ods([[1]], repeats=100_000)):
        with pytest.raises(InputError, match="20,000,000 cells, the limit"):
            read(data, count="n")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"%PDF-1.7\n1 0 obj", "a PDF document"),
        ("\n<html><table><tr><td>1</td></tr></table></html>".encode("utf-16"), "a web page"),
        (b'<?xml version="1.0"?><Workbook/>', "an XML file"),
        (b"$FL2@(#) SPSS DATA FILE\0", "an SPSS file"),
        (bytes(range(256)) * 4, "no known format"),
        ("name: deaths\n" + "".join(f"- {'a, ' * (i % 4)}b\n" for i in range(30)), "no known format"),
    ],
    ids=range(6),
)
def test_an_unknown_format_is_called_one(read, data, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}.*formats that can be read"):
        read(data, count="n")
