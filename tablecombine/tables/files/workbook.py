"""Excel workbooks: choose a sheet, and give its cells as they are shown."""

import re
import warnings
import zipfile
from typing import Any

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import limits
from tablecombine.tables.core.coded_column import cell_text
from tablecombine.tables.core.numbers import is_number
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.core.words import fold, quoted
from tablecombine.tables.files.find_table import SEARCHED, Row, Sheet, find_grid, is_blank, matches, value_names

_UNCALCULATED = re.compile(rb"(</f>|<f [^<>]*/>)(<v ?/>|<v></v>)?</c>")


def read_workbook(path: str, spec: TableSpec) -> Sheet:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            title, rows, several = _read(path, spec)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the XML reader
        raise InputError(f"{path}: this workbook cannot be read, and may be damaged ({error}).") from None
    grid = find_grid(f"{path} (sheet {title})" if several else path, rows, spec)
    if several and spec.sheet is None:
        grid.notes.append(f"Read sheet {title!r}, the only one that has such a table.")
    return grid


def _read(path: str, spec: TableSpec) -> tuple[str, list[Row], bool]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(f"{path}: it decompresses to more than {limits.WORKBOOK_BYTES >> 20:,} MB, the limit.")
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in sheets)
    with open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = _choose(path, book.worksheets, spec)
        formulas = openpyxl.load_workbook(file, read_only=True)[sheet.title] if uncalculated else None
        return sheet.title, _rows(path, sheet, formulas=formulas), len(book.worksheets) > 1


def _choose(path: str, sheets: list[Any], spec: TableSpec) -> Any:
    titles = [sheet.title for sheet in sheets]
    if spec.sheet is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(str(spec.sheet)):
                return sheet
        if not isinstance(spec.sheet, str) and 1 <= spec.sheet <= len(sheets):
            return sheets[spec.sheet - 1]
        raise InputError(f"{path}: there is no sheet {spec.sheet!r}.{suggest(str(spec.sheet), titles)}")
    if len(sheets) == 1:
        return sheets[0]
    wanted = value_names(spec)
    scores = []
    for sheet in sheets:
        rows = [row for row in _rows(path, sheet, SEARCHED) if len(row.filled()) > 1]
        table = sum(isinstance(spec, Lookup) or any(map(is_number, row.filled())) for row in rows) > 1
        scores.append((table, max((matches(row, wanted) for row in rows), default=0), sheet.sheet_state == "visible"))
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores)[0]:
        raise InputError(
            f"{path}: several sheets hold tables ({listing(sheet.title for sheet in best)}). "
            f"Choose one, as in sheet = {quoted(best[0].title)}."
        )
    return best[0]


def _rows(path: str, sheet: Any, most: int | None = None, formulas: Any = None) -> list[Row]:
    sheet.reset_dimensions()
    written = None
    if formulas is not None:
        formulas.reset_dimensions()
        written = formulas.iter_rows(values_only=True)
    rows, total = [], 0
    for i, cells in enumerate(sheet.iter_rows(max_row=most)):
        total += len(cells)
        if total > limits.SHEET_CELLS:
            raise InputError(f"{path}: sheet {sheet.title!r} has more than {limits.SHEET_CELLS:,} cells, the limit.")
        texts = [_shown(cell) for cell in cells]
        for j, formula in enumerate(next(written, ()) if written else ()):
            if cells[j].value is None and cells[j].data_type == "n" and formula is not None:
                texts[j] = formula if isinstance(formula, str) else "=formula"  # refused if it is ever used
        while texts and not texts[-1]:
            texts.pop()
        if not is_blank(texts):
            rows.append(Row(i + 1, texts))
    return rows


def _shown(cell: Any) -> str:
    value = cell.value
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # a code such as 01001
    return cell_text(value)
