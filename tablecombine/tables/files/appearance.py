"""What the readers of cells do not report: hidden rows and columns, and in .xls and .ods, errors and padded codes."""

import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import limits
from tablecombine.tables.core.words import plural
from tablecombine.tables.files.find_table import Row, column_letters

_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col) [^<>]*?hidden=["'](?:1|true)[^<>]*>""")
_CODE = re.compile(r"0\d+")
# The records of an .xls file
_BEGIN, _END, _SHEET, _FORMAT, _STYLE = 0x0809, 0x000A, 0x0085, 0x041E, 0x00E0
_ROW, _COLUMNS, _FILTER = 0x0208, 0x007D, 0x009B
_FORMULA, _TRUTH_OR_ERROR, _NUMBERS = 0x0006, 0x0205, 0x00BD
_CELLS = {_FORMULA, _TRUTH_OR_ERROR, _NUMBERS, 0x0203, 0x027E, 0x00FD, 0x0204}  # the rest: numbers and labels
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


@dataclass
class Appearance:
    """Runs of hidden rows and columns, and cells that differ from their values. All are numbered from 1."""

    rows: list[range] = field(default_factory=list)
    columns: list[range] = field(default_factory=list)
    filtered: bool = False
    cells: dict[tuple[int, int], str | int] = field(default_factory=dict)  # the text, or the digits it is padded to

    def restore(self, table: list[list[str]]) -> None:
        """Write into a whole sheet's cells what they show."""
        for (row, column), shown in self.cells.items():
            table += [[] for _ in range(row - len(table))]
            cells = table[row - 1]
            cells += [""] * (column - len(cells))
            if isinstance(shown, str):
                cells[column - 1] = shown
            elif cells[column - 1].isdigit():
                cells[column - 1] = str(cells[column - 1]).zfill(shown)

    def notes(self, rows: list[Row], left: int) -> list[str]:
        """What is hidden among rows whose first cells are in column `left`."""
        notes = []
        last = rows[-1].line if rows else 0
        unseen = {line for run in self.rows for line in run[: max(last + 1 - run.start, 0)]}
        if lines := [row.line for row in rows if row.line in unseen]:
            how = "A filter hides" if self.filtered else "The sheet hides"
            notes.append(
                f"{how} {plural(len(lines), 'row')} ({listing(lines, 5)}). Hidden rows are read like the rest: "
                "to leave them out, use `where` or delete them."
            )
        used = {j for row in rows for j, cell in enumerate(row.cells, left) if cell} if self.columns else set()
        if columns := [column_letters(j) for j in sorted(used) if any(j in run for run in self.columns)]:
            notes.append(
                f"The sheet hides {plural(len(columns), 'column')} ({listing(columns, 5)}), read like the rest."
            )
        return notes


def in_xlsx(xml: bytes) -> Appearance:
    sheet = Appearance(filtered=b"filterColumn" in xml)
    for found in _HIDDEN.finditer(xml) if b"hidden=" in xml else ():
        said = {key: int(value) for key, value in re.findall(rb"""\b(r|min|max)=["'](\d+)""", found[0])}
        if b"r" in said:
            sheet.rows.append(range(said[b"r"], said[b"r"] + 1))
        elif len(said) == 2:
            sheet.columns.append(range(said[b"min"], said[b"max"] + 1))
    return sheet


def in_xls(path: str) -> list[Appearance]:
    """For each sheet in order."""
    import olefile

    with olefile.OleFileIO(path) as file:
        data = file.openstream("Workbook" if file.exists("Workbook") else "Book").read()

    def records(at: int) -> Iterator[tuple[int, bytes]]:
        depth = 0
        while at + 4 <= len(data):
            kind, size = struct.unpack_from("<HH", data, at)
            depth += (kind == _BEGIN) - (kind == _END)  # a chart is a stream within its sheet's
            if not depth:
                return
            if depth == 1:
                yield kind, data[at + 4 : at + 4 + size]
            at += 4 + size

    book = list(records(0))
    formats = {own[:2]: own[5:].replace(b"\0", b"") for kind, own in book if kind == _FORMAT}
    styles = [formats.get(own[2:4], b"") for kind, own in book if kind == _STYLE]
    padded = {i: len(text) for i, text in enumerate(styles) if re.fullmatch(b"00+", text)}
    sheets, cells = [], 0
    for start in [struct.unpack_from("<I", own)[0] for kind, own in book if kind == _SHEET]:
        sheets.append(sheet := Appearance())
        height = width = 0
        for kind, own in records(start):
            if kind in _CELLS:
                row, left = struct.unpack_from("<HH", own)
                starts = range(4, len(own) - 2, 6) if kind == _NUMBERS else range(4, 5)
                height, width = max(height, row + 1), max(width, left + len(starts))
                for column, at in enumerate(starts if padded else (), left + 1):
                    if digits := padded.get(struct.unpack_from("<H", own, at)[0]):
                        sheet.cells[row + 1, column] = digits
                if kind == _TRUTH_OR_ERROR and own[7]:
                    sheet.cells[row + 1, left + 1] = _ERRORS.get(own[6], "#ERROR!")
                elif kind == _FORMULA and own[12:14] == b"\xff\xff" and own[6] == 2:
                    sheet.cells[row + 1, left + 1] = _ERRORS.get(own[8], "#ERROR!")
            elif kind == _ROW and own[12] & 0x20:
                row = struct.unpack_from("<H", own)[0]
                sheet.rows.append(range(row + 1, row + 2))
            elif kind == _COLUMNS and own[8] & 1:
                first, last = struct.unpack_from("<HH", own)
                sheet.columns.append(range(first + 1, last + 2))
            elif kind == _FILTER:
                sheet.filtered = True
        _check_size(path, cells := cells + height * width)
    return sheets


def in_ods(path: str) -> list[Appearance]:
    """For each sheet in order."""
    from xml.parsers import expat

    sheets: list[Appearance] = []
    rows = cell = range(1, 1)
    column = width = before = cells = 0
    kind, text = "", ""  # of the cell that is open, if its text is wanted

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal rows, column, cell, width, before, cells, kind, text
        name = tag.rpartition(":")[2]
        if name not in ("table", "table-row", "table-column", "table-cell", "covered-table-cell"):
            return
        said = {key.rpartition(":")[2]: value for key, value in attributes.items()}
        shown = said.get("visibility", "visible")
        repeats = int(said.get("number-rows-repeated" if name == "table-row" else "number-columns-repeated", 1))
        if name == "table":
            sheets.append(Appearance())
            rows, column, width, before = range(1, 1), 1, 0, cells
        elif name == "table-row":
            rows, cell = range(rows.stop, rows.stop + repeats), range(1, 1)
            sheets[-1].rows += [rows] * (shown != "visible")
            sheets[-1].filtered |= shown == "filter"
        elif name == "table-column":
            sheets[-1].columns += [range(column, column + repeats)] * (shown != "visible")
            column += repeats
        else:
            cell, text = range(cell.stop, cell.stop + repeats), ""
            kind = said.get("value-type", "formula" if "formula" in said else "")
            if kind or said.keys() & {"value", "string-value"}:
                width = max(width, cell.stop - 1)
                _check_size(path, cells := before + width * (rows.stop - 1))

    def characters(more: str) -> None:
        nonlocal text
        text = (text + more)[:100]

    def end(tag: str) -> None:
        nonlocal text
        if tag.endswith(":annotation"):
            text = ""
        elif tag.endswith("table-cell"):
            text = text.strip()
            if kind == "error" or (kind == "formula" and not text) or (kind == "float" and _CODE.fullmatch(text)):
                sheets[-1].cells |= dict.fromkeys(product(rows, cell), text or "=formula")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.CharacterDataHandler, parser.EndElementHandler = start, characters, end
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        parser.ParseFile(content)
    return sheets


def _check_size(path: str, cells: int) -> None:
    """Calamine holds each sheet as a rectangle, and a few bytes can describe a vast one."""
    if cells > limits.SHEET_CELLS:
        raise InputError(f"{path}: its sheets span more than {limits.SHEET_CELLS:,} cells, the limit.")
