"""The rows and columns that a sheet does not show. The readers of cells do not report them."""

import re
import struct
import zipfile
from dataclasses import dataclass, field
from typing import Any

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import limits
from tablecombine.tables.core.words import plural
from tablecombine.tables.files.find_table import Row, column_letters

_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col) [^<>]*?hidden=["'](?:1|true)[^<>]*>""")


@dataclass
class Hidden:
    """Runs of rows and of columns, numbered from 1."""

    rows: list[range] = field(default_factory=list)
    columns: list[range] = field(default_factory=list)
    filtered: bool = False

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


def in_xlsx(xml: bytes) -> Hidden:
    hidden = Hidden(filtered=b"filterColumn" in xml)
    for found in _HIDDEN.finditer(xml) if b"hidden=" in xml else ():
        said = {key: int(value) for key, value in re.findall(rb"""\b(r|min|max)=["'](\d+)""", found[0])}
        if b"r" in said:
            hidden.rows.append(range(said[b"r"], said[b"r"] + 1))
        elif len(said) == 2:
            hidden.columns.append(range(said[b"min"], said[b"max"] + 1))
    return hidden


def in_xls(path: str) -> list[Hidden]:
    """For each sheet in order, from its ROW, COLINFO and FILTERMODE records."""
    import olefile

    with olefile.OleFileIO(path) as file:
        data = file.openstream("Workbook" if file.exists("Workbook") else "Book").read()

    def records(at: int) -> Any:
        depth = 0
        while at + 4 <= len(data):
            kind, size = struct.unpack_from("<HH", data, at)
            depth += (kind == 0x0809) - (kind == 0x000A)  # a chart is a stream within its sheet's
            if not depth:
                return
            yield kind, at + 4
            at += 4 + size

    sheets = []
    for start in [struct.unpack_from("<I", data, at)[0] for kind, at in records(0) if kind == 0x0085]:
        sheets.append(hidden := Hidden())
        for kind, at in records(start):
            if kind == 0x0208 and data[at + 12] & 0x20:
                row = struct.unpack_from("<H", data, at)[0]
                hidden.rows.append(range(row + 1, row + 2))
            elif kind == 0x007D and data[at + 8] & 1:
                first, last = struct.unpack_from("<HH", data, at)
                hidden.columns.append(range(first + 1, last + 2))
            hidden.filtered |= kind == 0x009B
    return sheets


def in_ods(path: str) -> list[Hidden]:
    """For each sheet in order. A few bytes can repeat a cell a billion times, so the sheets are measured here too."""
    from xml.parsers import expat

    sheets: list[Hidden] = []
    rows = range(1, 1)
    column = cell = width = before = cells = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal rows, column, cell, width, before, cells
        name = tag.rpartition(":")[2]
        if name not in ("table", "table-row", "table-column", "table-cell", "covered-table-cell"):
            return
        said = {key.rpartition(":")[2]: value for key, value in attributes.items()}
        shown = said.get("visibility", "visible")
        repeats = int(said.get("number-rows-repeated" if name == "table-row" else "number-columns-repeated", 1))
        if name == "table":
            sheets.append(Hidden())
            rows, column, width, before = range(1, 1), 1, 0, cells
        elif name == "table-row":
            rows, cell = range(rows.stop, rows.stop + repeats), 0
            sheets[-1].rows += [rows] * (shown != "visible")
            sheets[-1].filtered |= shown == "filter"
        elif name == "table-column":
            sheets[-1].columns += [range(column, column + repeats)] * (shown != "visible")
            column += repeats
        else:
            cell += repeats
            if said.keys() & {"value-type", "value", "string-value", "formula"}:
                width = max(width, cell)
                if (cells := before + width * (rows.stop - 1)) > limits.SHEET_CELLS:
                    raise InputError(f"{path}: its sheets have more than {limits.SHEET_CELLS:,} cells, the limit.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        parser.ParseFile(content)
    return sheets
