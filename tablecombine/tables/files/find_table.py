"""Find the table in rows of cells: titles above, the header, the body, and footnotes below."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import limits
from tablecombine.tables.core.bands import band_limits, is_band
from tablecombine.tables.core.coded_column import Column, Number, encode
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.numbers import is_number, is_suppressed, is_value
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.core.spec_checks import names_in
from tablecombine.tables.core.words import clean, fold_header, is_total, plural

KNOWN_FORMATS = (
    "The formats that can be read are CSV and other text tables, .xlsx, .xls, .ods, Parquet, PC-Axis and JSON-stat."
)
SEARCHED = 300  # rows in which the header is looked for
_NOTE = re.compile(
    r"(data )?(sources?|notes?|footnotes?|quelle|kilde|fuente|bron|last updated?|copyright)( ?\d?)(:|\. ).*"
    r"|(sources?|notes?|footnotes?)|(#|//|\*+|†|‡|©|\(?[0-9a-z]\)|\[[0-9a-z]\]) .*|[*†‡©]\w.* .*|---+",
    re.IGNORECASE | re.DOTALL,
)


_UNIT = re.compile(r"[-%]|[(\[][^\d<>]*[)\]]")


class Row(NamedTuple):
    line: int
    cells: Sequence[str]

    def filled(self) -> list[str]:
        return [cell if isinstance(cell, Number) else clean(cell) for cell in self.cells if cell.strip()]

    def text(self) -> str:
        return " ".join(self.filled())


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table's columns under its last header row, and the text around them."""

    origin: str
    header: Row
    columns: list[Column]
    lines: np.ndarray
    above: list[Row] = field(default_factory=list)  # titles, and any upper header rows
    below: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    separator: str = ""
    typed: bool = False
    layout: FileLayout = FileLayout()  # set by a reader that has already made a long table of it
    decimal: str | None = None

    def top_row(self) -> list[str]:
        return [texts[codes[0]] for codes, texts in (column.text() for column in self.columns)]

    def without_top_row(self) -> Sheet:
        rest = np.arange(1, len(self.lines))
        return replace(self, columns=[column.take(rest) for column in self.columns], lines=self.lines[rest])


def value_names(spec: TableSpec) -> set[str]:
    """The folded headers that the description gives for columns of numbers."""
    names: list[str] = []
    for key in ("count", "exposure", "trials", "rate"):
        columns = getattr(spec, key, None) or ""
        names += [columns] if isinstance(columns, str) else next(iter(columns.values())).values()
    return {fold_header(name) for name in names if name}


def matches(row: Row, wanted: set[str]) -> int:
    return len(wanted & {fold_header(cell) for cell in row.cells[: limits.COLUMNS]}) if wanted else 0


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def corners(cells: str) -> tuple[int, int, int, int]:
    """The top, bottom, left and right of a range such as A6:B93, numbered from 1."""
    ends = re.findall(r"([A-Z]+)\$?(\d+)", cells.upper())
    top, bottom = sorted(int(row) for _, row in ends)
    left, right = sorted(sum((ord(c) - 64) * 26**i for i, c in enumerate(letters[::-1])) for letters, _ in ends)
    return top, bottom, left, right


def column_letters(number: int) -> str:
    return column_letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def within(rows: list[Row], cells: str | None) -> list[Row]:
    """The part of some rows that a `range` names."""
    if cells is None:
        return rows
    top, bottom, left, right = corners(cells)
    parts = (Row(row.line, row.cells[left - 1 : right]) for row in rows if top <= row.line <= bottom)
    return [row for row in parts if not is_blank(row.cells)]


def left_below(rows: list[Row], cells: str | None) -> list[str]:
    """A note if the table seems to go on under its `range`, as it does when rows have been added since."""
    if cells is not None:
        _, bottom, left, right = corners(cells)
        pair = [row.cells[left - 1 : right] for row in rows if row.line in (bottom, bottom + 1)]
        kinds = [[is_number(cell.strip()) if cell.strip() else None for cell in own[1:]] for own in pair]
        if len(pair) == 2 and kinds[0] == kinds[1] and any(kinds[0]) and not is_total(pair[1][0]):
            return [f"Range {cells} leaves out row {bottom + 1}, which looks like more of the table: {pair[1][0]!r}."]
    return []


def find_grid(origin: str, rows: list[Row], spec: TableSpec, separator: str = "") -> Sheet:
    """Split a sheet's rows, none of which is blank."""
    if not rows and spec.range:
        raise InputError(f"{origin}: there is nothing in range {spec.range}.")
    units = [row for row in rows[1:12] if all(map(_UNIT.fullmatch, row.filled())) and len(row.filled()) > 1]
    if units:
        rows = [row for row in rows if row is not units[0]]
    top = find_header(origin, rows, spec)
    end = find_end(rows, top)
    header, body = rows[top], rows[top + 1 : end]
    notes = [f"Skipped row {row.line}, which gives units: {row.text()[:60]!r}." for row in units[:1]]
    if not body:
        raise InputError(f"{origin}: the table is empty: there are no rows under the header in row {header.line}.")
    first = [cell.strip() for cell in header.cells]
    starts = {
        cell for cell in {row.cells[0] for row in body} if (own := cell.strip()) == first[0] or _NOTE.fullmatch(own)
    }
    asides = {row.line for row in body if row.cells[0] in starts and _is_aside(row, first)} if starts else set()
    if asides:
        notes.append(f"Skipped comments or repeated headers in rows {listing(sorted(asides))}.")
        body = [row for row in body if row.line not in asides] or body
    if separator and all(len(row.cells) == len(header.cells) + 1 for row in body) and _numbered(body):
        header = Row(header.line, ["", *header.cells])  # R's row names
    width = _width(origin, header, body, separator, bool(spec.across))
    padded = [cells if len(cells) == width else [*cells, *[""] * width][:width] for _, cells in body]
    columns = [Column.of(encode(map(itemgetter(j), padded))) for j in range(width)]
    lines = np.array([row.line for row in body])
    return Sheet(origin, header, columns, lines, rows[:top], rows[end:], notes, separator)


def find_header(origin: str, rows: list[Row], spec: TableSpec) -> int:
    """The position of the last header row."""
    if not rows:
        raise InputError(f"{origin}: the table is empty.")
    if max(len(row.cells) for row in rows[:SEARCHED]) > limits.COLUMNS:
        raise InputError(f"{origin}: it has more than {limits.COLUMNS:,} columns, the limit.")
    wanted = value_names(spec)
    if spec.header is not None:
        top = next((i for i, row in enumerate(rows) if row.line == spec.header), None)
        if top is None:
            raise InputError(f"{origin}: `header` names row {spec.header}, which is blank or past the end.")
        depth = len(names_in(spec.across))
        measures = any(matches(row, wanted) for row in rows[top : top + depth + 1])
        return min(top + max(depth + measures - 1, 0), len(rows) - 1)
    head = rows[:SEARCHED]
    if len(head) > 1 and "Last modified" in head[0].text() and head[1].filled()[0] == "Year":
        return 1  # the Human Mortality Database, whose title splits into as many cells as a row
    if re.fullmatch(r"\w+(,\w+)+\\\w+", head[0].cells[0].strip()):
        return 0  # Eurostat's TSV, whose first rows may hold only flagged or missing values
    if wanted and not spec.across:
        found = _header_by_name(head, wanted)
        if found is not None:
            return found
    return _header_by_shape(origin, head, isinstance(spec, Lookup))


def find_end(rows: list[Row], top: int) -> int:
    """The position after the last row of the body."""
    sample = rows[top + 1 : top + 21]
    width = len(rows[top].filled())
    usual = min(width, max((len(row.filled()) for row in sample[:3]), default=width))
    numeric = Counter(j for row in sample for j, cell in enumerate(row.cells) if is_number(cell.strip()))
    last = max((j for j, count in numeric.items() if 2 * count > len(sample)), default=None)
    end = len(rows)
    for i in range(len(rows) - 1, top, -1):
        cells, filled = rows[i].cells, rows[i].filled()
        if filled == ["---"]:
            return next(j for j in range(top + 1, i + 1) if rows[j].filled() == filled)
        apart = rows[i].line > rows[i - 1].line + 1 or len(cells) < width
        values = [cell.strip() for j, cell in enumerate(cells) if j in numeric and cell.strip()]
        if last is None:
            like_data = len(filled) >= usual
        else:
            like_data = last < len(cells) and cells[last].strip() in values and is_value(cells[last].strip())
        if _NOTE.fullmatch(filled[0]) and (len(filled) < usual or not like_data or apart):
            end = i
        elif not like_data and last is not None and _is_damaged(rows, top, i, numeric, last):
            break
        elif len(filled) == 1 < width:
            if apart or not (is_band(filled[0]) or (width == 2 and " " not in filled[0])):  # else a missing count
                end = i
        elif like_data or (any(map(is_number, values)) and len(cells) >= width):
            break
        elif apart:
            end = i
    return end


def _is_damaged(rows: list[Row], top: int, i: int, numeric: Counter[int], last: int) -> bool:
    """Whether a row at the foot belongs to the table, though it is cut short or has words for numbers."""
    cells, previous = [cell.strip() for cell in rows[i].cells], rows[i - 1]
    follows = (
        rows[i].line == previous.line + 1 and len(previous.cells) > last and is_value(previous.cells[last].strip())
    )
    counted = [cell for j, cell in enumerate(cells) if j in numeric and cell]
    if follows and i == len(rows) - 1 and 1 < len(cells) <= last and counted and all(map(is_number, counted)):
        return True
    labels = {j: cell for j, cell in enumerate(cells[:last]) if j not in numeric and cell}
    if not labels or not (follows or len(rows[i].filled()) > 2):
        return False
    before = [row.cells for row in rows[max(top + 1, i - 200) : i] if len(row.cells) > last]
    before = [own for own in before if is_number(own[last].strip())]
    cut = len(cells) - 1 if len(cells) > 1 else None
    return all(
        any(own[j].strip().startswith(cell) if j == cut else own[j].strip() == cell for own in before)
        for j, cell in labels.items()
    )


def _is_aside(row: Row, header: list[str]) -> bool:
    first = row.cells[0].strip()
    if first == header[0] and [cell.strip() for cell in row.cells] == header:
        return True
    if len(header) < 2 or len(first) < 3 or not _NOTE.fullmatch(first):
        return False
    return not any(is_number(cell) for cell in row.filled()[1:]) or len(row.cells) < len(header)


def _has_values(row: Row) -> bool:
    return any(is_number(cell) or (len(cell) > 1 and is_suppressed(cell)) for cell in row.filled())


def _numbered(body: list[Row]) -> bool:
    return [row.cells[0] for row in body] == [str(i + 1) for i in range(len(body))]


def _header_by_name(rows: list[Row], wanted: set[str]) -> int | None:
    """The row with most of the named columns. A title that names one has fewer cells, or no numbers under it."""
    best, found = (0, 0, False), None
    for i, row in enumerate(rows):
        if score := matches(row, wanted):
            heads_numbers = i + 1 < len(rows) and _has_values(rows[i + 1])
            if (rank := (score, len(row.filled()) * (not _has_values(row)), heads_numbers)) > best:
                best, found = rank, i
    return found


def _header_by_shape(origin: str, rows: list[Row], lookup: bool) -> int:
    """The row above the first that holds numbers, unless those numbers are themselves headings, such as years."""
    sizes = [len(row.filled()) for row in rows]
    valued = [_has_values(row) for row in rows]
    usual = sorted(size for size, has in zip(sizes, valued, strict=True) if has or lookup) or sorted(sizes)
    typical = usual[len(usual) // 2]
    least = min(typical, 2)
    for i, row in enumerate(rows):
        if lookup or not valued[i] or sizes[i] < max(least, typical / 2) or _NOTE.fullmatch(row.filled()[0]):
            continue
        if sizes[i] != typical and any(sizes[j] >= typical and not valued[j] for j in range(i, min(i + 6, len(rows)))):
            continue  # a line of the title, such as "Year, 2020"
        above = next((j for j in range(i - 1, max(i - 3, -1), -1) if sizes[j] >= least), None)
        complete = above is not None and len(set(rows[above].filled())) >= sizes[i] - 1 and not valued[above]
        if not complete and _like_headings(row, above is None or 2 * sizes[above] < sizes[i]):
            following = i + 1 < len(rows) and not valued[i + 1] and sizes[i + 1] >= sizes[i] - 1
            return i + following
        if above is None:
            raise InputError(
                f"{origin}, row {row.line}: the numbers start here, with no header above them. Add a row of column "
                "names, or give its number with `header`."
            )
        return above
    return next(i for i, size in enumerate(sizes) if size >= typical)


def _like_headings(row: Row, alone: bool) -> bool:
    filled = row.filled()
    ranges = [band_limits(cell) for cell in filled[:200] if not is_number(cell) and is_band(cell)]
    if len(ranges) > 1 and all(a[0] < b[0] and a[1] - b[0] in (0, 1) for a, b in pairwise(ranges)):  # 0, 1-4, 5-9
        return True
    numbers = [int(cell) for cell in filled if cell.isascii() and cell.isdigit() and len(cell) < 9]
    if not numbers or len(numbers) < sum(map(is_number, filled)):
        return False
    if all(1700 <= number <= 2200 for number in numbers) and len({b - a for a, b in pairwise(numbers)}) <= 3:
        return len(numbers) > 1 or alone
    rising = len(numbers) > 1 and all(0 < b - a <= 10 for a, b in pairwise(numbers))
    return alone and rising and not is_number(row.cells[0].strip())


def _width(origin: str, header: Row, body: list[Row], separator: str, wide: bool) -> int:
    """The number of columns. A row of text with too many or too few cells has probably slipped."""
    lengths = Counter(len(row.cells) for row in body)
    if not separator:
        return max(len(header.cells), *lengths)
    width = max(len(header.cells), lengths.most_common(1)[0][0] if wide else 0)
    if set(lengths) == {width}:
        return width
    needed = Counter(max(j for j, cell in enumerate(row.cells) if cell.strip()) + 1 for row in body).most_common(1)[0][
        0
    ]
    if (
        len(body) > 5
        and lengths[width] < 0.8 * len(body)
        and not any(is_number(cell.strip()) for row in body[:SEARCHED] for cell in row.cells[1:])
    ):
        raise InputError(
            f"{origin}: this text is in no known format: its rows differ in length, and have no numbers in columns. "
            f"{KNOWN_FORMATS}"
        )
    for row in body:
        if not is_blank(row.cells[width:]) or len(row.cells) < min(needed, width):
            hint = f" A label or number that contains {separator!r} must be in quotes." * (len(row.cells) > width)
            raise InputError(
                f"{origin}, row {row.line}: it has {plural(len(row.cells), 'cell')}, but the header in row "
                f"{header.line} has {width}.{hint}"
            )
    return width
