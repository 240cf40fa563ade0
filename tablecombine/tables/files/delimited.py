"""Text tables: find the separator, and split rows with `csv`, or with Arrow when the file is large."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core import limits, numbers
from tablecombine.tables.core.coded_column import Column, from_arrow
from tablecombine.tables.core.raw import consecutive
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.files.find_table import (
    Row,
    Sheet,
    find_end,
    find_grid,
    find_header,
    is_blank,
    left_below,
    matches,
    value_names,
    within,
)

LARGE = 1 << 20  # bytes from which Arrow is worth importing
_ENDS = 1 << 18  # bytes at each end of a large file that are searched for titles and footnotes
_SPACES, _GAPS = " ", "  "
Finder = Callable[[str, list[Row], TableSpec, str], Sheet]


def read_delimited(origin: str, data: bytes, spec: TableSpec, find: Finder | None = None) -> Sheet:
    """The table in some text. `find` takes the place of `find_grid`, and is given every row."""
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data)
    if declared:
        data = data[declared.end() - 1 :]
    start = data[: 1 << 16].decode(errors="ignore")
    separator = spec.separator or (declared[1].decode() if declared else _separator(start, spec))
    if len(data) > LARGE and separator.strip(" ") and spec.range is None and find is None:
        grid = _read_large(origin, data, spec, separator)
        if grid is not None:
            return grid
    if data.count(b"\n") + data.count(separator.encode()[:1]) * (separator != _SPACES) > limits.SHEET_CELLS:
        if find or spec.range:
            raise InputError(
                f"{origin}: a GENESIS export, or text with a `range`, may have {limits.SHEET_CELLS:,} cells, the "
                "limit, and this has more."
            )
        raise InputError(
            f"{origin}: a table of more than {limits.SHEET_CELLS:,} cells must be regular, with one separator and the "
            "same number of cells in every row. This one is not."
        )
    rows = list(_rows(origin, data.decode(), separator))
    grid = (find or find_grid)(origin, within(rows, spec.range), spec, separator)
    grid.notes.extend(left_below(rows, spec.range))
    return grid


def _rows(origin: str, text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank, numbered by the line on which they start."""
    if separator in (_SPACES, _GAPS):
        pattern = re.compile(r'"([^"]*)"|(\S+)' if separator == _SPACES else r'"([^"]*)"|(\S+(?: \S+)*)')
        for i, content in enumerate(text.split("\n")):
            if not is_blank(cells := [a or b for a, b in pattern.findall(content)]):
                yield Row(i + 1, cells)
        return
    guarded = '="' in text  # ="01001", which keeps a spreadsheet from dropping the zero
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in cells):
                raise csv.Error
            if guarded:
                cells = [cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell for cell in cells]
            if not is_blank(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{origin}, row {line}: a quote is left open, or a cell is far too long.") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    return "\n" in cell and re.search(rf"{re.escape(separator)}[\d.]+(\n|$)", cell) is not None


def _separator(start: str, spec: TableSpec) -> str:
    """The separator that finds the named columns, and then gives the most rows of one length."""
    text = "\n".join(start.split("\n")[:60])
    if re.search(
        r"(?m)^[ \t]*Year +(Age +)?(Cohort +)?(Female|mx) ", text
    ):  # the Human Mortality Database's title has tabs and commas
        return _SPACES
    wanted = value_names(spec)
    best, chosen = (0, 0.0), ","
    for separator in ("\t", ";", "|", ",", _GAPS, _SPACES):
        if separator not in text or (separator.startswith(" ") and best[1] > 0.5):
            continue
        rows: list[Row] = []
        try:
            rows.extend(_rows("", text, separator))
        except InputError:
            rows.append(Row(0, ["", ""]))
        lengths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        found = max((matches(row, wanted) for row in rows if len(row.cells) > 1), default=0)
        notes = next((i for i, row in enumerate(rows) if row.cells[0].strip('"') == "---"), len(rows))
        score = (found, max(lengths.values(), default=0) / max(notes, 1))
        if separator.startswith(" ") and not any(map(numbers.is_number, (x for row in rows for x in row.cells))):
            continue
        if score > best:
            best, chosen = score, separator
    return chosen


def _read_large(origin: str, data: bytes, spec: TableSpec, separator: str) -> Sheet | None:
    """Find the table from the two ends of the file, and let Arrow split the body. None if the body is irregular."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    head, tail = data[: data.rfind(b"\n", 0, _ENDS) + 1], data[data.find(b"\n", len(data) - _ENDS) + 1 :]
    try:
        first, last = (list(_rows(origin, part.decode(), separator)) for part in (head, tail))
        top = find_header(origin, first, spec)
    except InputError:
        return None
    if len(first) < top + 3 or not last or b'="' in head:
        return None
    shift = _line_ends(data) - _line_ends(tail)
    both = first + [Row(row.line + shift, row.cells) for row in last]
    end = find_end(both, top)
    if end <= len(first):
        return None
    line, stop = first[top + 1].line, both[end - 1].line
    begin = sum(len(part) + 1 for part in head.split(b"\n")[: line - 1])
    finish = len(data) - len(tail) + sum(len(part) + 1 for part in tail.split(b"\n")[: stop - shift])
    width = len(first[top].cells)
    sample = [row.cells for row in first[top + 1 :] if len(row.cells) == width]
    seen = [set(cells) for cells in zip(*sample, strict=True)]
    if not seen or any(cell.lstrip().startswith('"') for cell in head.decode().split(separator + " ")[1:]):
        return None
    coded = pa.dictionary(pa.int32(), pa.string())
    kinds = {str(j): coded if 2 * len(own) < len(sample) else pa.string() for j, own in enumerate(seen)}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[begin : min(finish, len(data))]),
            arrow_csv.ReadOptions(column_names=list(kinds), block_size=1 << 23),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=kinds),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != stop - line + 1:
        return None
    plain = spec.decimal != "," and not isinstance(spec, Lookup)
    columns = [_text_column(array, own, plain) for array, own in zip(table.columns, seen, strict=True)]
    lines = consecutive(line, table.num_rows)
    blank = _blank_rows(table.columns)
    if blank is not None:
        rows = np.flatnonzero(~blank)
        columns, lines = [column.take(rows) for column in columns], lines[rows]
    return Sheet(origin, first[top], columns, lines, first[:top], both[end:], [], separator)


def _line_ends(data: bytes) -> int:
    """Several times as fast as `bytes.count`."""
    codes = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(codes[start : start + _ENDS] == 10)) for start in range(0, len(codes), _ENDS))


def _blank_rows(arrays: list[Any]) -> np.ndarray | None:
    blank = None
    for array in arrays:
        if (
            blank is None
            and hasattr(array.type, "index_type")
            and all("" not in c.dictionary.to_pylist() for c in array.chunks)
        ):
            return None
        import pyarrow.compute as pc

        empty = pc.equal(array, "").to_numpy()
        blank = empty if blank is None else blank & empty
        if not blank.any():
            return None
    return blank


def _text_column(array: Any, sample: set[str], plain: bool) -> Column:
    """A column of text, which Arrow converts itself if it holds plain numbers that cannot be misread."""
    import pyarrow as pa

    column = from_arrow(lambda: array.chunks, array.type, len(array))
    proof, doubtful = numbers.evidence(sample)
    if not plain or array.type != pa.string() or "," in proof or (doubtful and not proof):
        return column

    def convert() -> np.ndarray | None:
        import pyarrow.compute as pc

        values = np.empty(len(array))
        start = 0
        for chunk in array.chunks:
            if not proof and pc.any(pc.match_substring(chunk, ".")).as_py():
                return None
            try:
                floats = chunk.cast(pa.float64())
            except pa.ArrowInvalid:
                try:
                    floats = pc.if_else(pc.is_in(chunk, pa.array(["", "NA"])), None, chunk).cast(pa.float64())
                except pa.ArrowInvalid:
                    return None
            values[start : start + len(chunk)] = floats.to_numpy(zero_copy_only=False)
            start += len(chunk)
        return values

    return replace(column, numbers=convert)
