"""Workbooks: choose a sheet, and give its cells as they are shown.

openpyxl reads .xlsx, because it gives number formats and formulas. Calamine reads .xls and .ods.
"""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import limits
from tablecombine.tables.core.coded_column import cell_text
from tablecombine.tables.core.numbers import is_number
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.core.words import fold, quoted
from tablecombine.tables.files.appearance import Appearance, in_ods, in_xls, in_xlsx
from tablecombine.tables.files.find_table import (
    SEARCHED,
    Row,
    corners,
    is_blank,
    left_below,
    matches,
    value_names,
    within,
)

_UNCALCULATED = re.compile(rb"(</f>|<f [^<>]*/>)(<v ?/>|<v></v>)?</c>")


class _Tab(NamedTuple):
    title: str
    visible: bool
    head: Callable[[int], list[Row]]  # the rows up to this one
    whole: Callable[[], tuple[list[Row], Appearance]]


def read_workbook(path: str, kind: str, spec: TableSpec) -> tuple[str, list[Row], list[str]]:
    """The name of the table for messages, its rows, and notes."""
    try:
        with warnings.catch_warnings(), _xlsx(path) if kind == "xlsx" else _calamine(path, kind) as tabs:
            tab = _choose(path, tabs, spec)
            rows, unseen = tab.whole()
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged workbook can fail anywhere, and a panic in Rust is no Exception
        raise InputError(
            f"{path}: this workbook cannot be read. It may be damaged, have a password, or be another kind of "
            f"document ({error})."
        ) from None
    notes, rows = left_below(rows, spec.range), within(rows, spec.range)
    notes += unseen.notes(rows, corners(spec.range)[2] if spec.range else 1)
    if len(tabs) > 1 and spec.sheet is None:
        notes.append(
            f"Read {'' if tab.visible else 'the hidden '}sheet {tab.title!r}, the only one that has such a table."
        )
    return f"{path} (sheet {tab.title})" if len(tabs) > 1 else path, rows, notes


def _choose(path: str, tabs: list[_Tab], spec: TableSpec) -> _Tab:
    if not tabs:
        raise InputError(f"{path}: this document has no sheets.")
    if spec.sheet is not None:
        for tab in tabs:
            if fold(tab.title) == fold(str(spec.sheet)):
                return tab
        if not isinstance(spec.sheet, str) and 1 <= spec.sheet <= len(tabs):
            return tabs[spec.sheet - 1]
        raise InputError(
            f"{path}: there is no sheet {spec.sheet!r}.{suggest(str(spec.sheet), (t.title for t in tabs))}"
        )
    if len(tabs) == 1:
        return tabs[0]
    wanted, last = value_names(spec), SEARCHED + (corners(spec.range)[0] if spec.range else 0)
    scores = []
    for tab in tabs:
        rows = [row for row in within(tab.head(last), spec.range) if len(row.filled()) > 1]
        table = sum(isinstance(spec, Lookup) or any(map(is_number, row.filled())) for row in rows) > 1
        scores.append((table, max((matches(row, wanted) for row in rows), default=0), tab.visible))
    best = [tab for tab, score in zip(tabs, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores)[0]:
        raise InputError(
            f"{path}: several sheets hold tables ({listing(tab.title for tab in best)}). "
            f"Choose one, as in sheet = {quoted(best[0].title)}."
        )
    return best[0]


@contextmanager
def _calamine(path: str, kind: str) -> Iterator[list[_Tab]]:
    import python_calamine as calamine

    looks = in_ods(path) if kind == "ods" else in_xls(path)

    def rows(index: int, most: int | None = None) -> list[Row]:
        values = book.get_sheet_by_index(index).to_python(skip_empty_area=False, nrows=most)
        table = [list(map(cell_text, cells)) for cells in values]
        looks[index].restore(table)
        return [row for i, cells in enumerate(table[:most], 1) if (row := _trimmed(i, cells))]

    def whole(index: int) -> tuple[list[Row], Appearance]:
        return rows(index), looks[index]

    with open(path, "rb") as file:  # by its contents, since Calamine would go by a path's ending
        book = calamine.CalamineWorkbook.from_filelike(file)
    yield [
        _Tab(sheet.name, sheet.visible == calamine.SheetVisibleEnum.Visible, partial(rows, i), partial(whole, i))
        for i, sheet in enumerate(book.sheets_metadata)
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]


@contextmanager
def _xlsx(path: str) -> Iterator[list[_Tab]]:
    import openpyxl

    def whole(sheet: Any) -> tuple[list[Row], Appearance]:
        with zipfile.ZipFile(path) as archive:
            xml = archive.read(sheet._worksheet_path)
        if xml.count(b"</c>") > limits.SHEET_CELLS:
            raise InputError(f"{path}: sheet {sheet.title!r} has more than {limits.SHEET_CELLS:,} cells, the limit.")
        formulas = openpyxl.load_workbook(file, read_only=True)[sheet.title] if _UNCALCULATED.search(xml) else None
        return _xlsx_rows(path, sheet, formulas=formulas), in_xlsx(xml)

    warnings.simplefilter("ignore")
    with open(path, "rb") as file:
        yield [
            _Tab(sheet.title, sheet.sheet_state == "visible", partial(_xlsx_rows, path, sheet), partial(whole, sheet))
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        ]


def _trimmed(line: int, texts: list[str]) -> Row | None:
    while texts and not texts[-1]:
        texts.pop()
    return None if is_blank(texts) else Row(line, texts)


def _xlsx_rows(path: str, sheet: Any, most: int | None = None, formulas: Any = None) -> list[Row]:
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
        if row := _trimmed(i + 1, texts):
            rows.append(row)
    return rows


def _shown(cell: Any) -> str:
    value = cell.value
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # a code such as 01001
    return cell_text(value)
