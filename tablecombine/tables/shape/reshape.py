"""From a grid to named columns: a long table as it stands, or a wide one with its header rows turned into columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import limits
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.coded_column import Coded, Column, compact, encode, interleaved
from tablecombine.tables.core.numbers import is_number, is_value
from tablecombine.tables.core.raw import FileLayout, RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.spec_checks import names_in
from tablecombine.tables.core.words import clean, fold_header, is_total, plural, usual_name
from tablecombine.tables.files.find_table import Row, Sheet, matches, value_names

VALUE = "count"  # the header given to a wide table's numbers
LABEL_HEADER = re.compile(r"(.* )?(age|year|period|cohort|duration|month|week|sex|code|id|fips|group|class|band)( .*)?")


def is_label_header(header: str) -> bool:
    """Whether a header names a classification, even if numbers are under it."""
    named = LABEL_HEADER.fullmatch(fold_header(header)) or usual_name(header) in ("age", "sex", "year")
    return bool(named) and not is_band(header) and not is_total(header)


def long_table(grid: Sheet, spec: TableSpec) -> RawTable:
    names = iter(names_in(spec.down))
    columns: dict[str, Column] = {}
    repeated = set()
    upper = row_cells(grid.above[-1], grid) if grid.above and len(grid.above[-1].filled()) > 1 else None
    for j, (header, column) in enumerate(zip(row_cells(grid.header, grid), grid.columns, strict=True)):
        if j == 0:
            header = header.removeprefix("# ")
        if (not header or header.startswith("Unnamed: ")) and (_is_empty(column) if spec.down else _is_filler(column)):
            continue
        header = header or next(names, "") or (upper[j] if upper else "") or f"column {j + 1}"
        if header in columns:
            repeated.add(header)
            header = f"{header} ({j + 1})"
        columns[header] = column
    notes = (*grid.notes, *_skipped(grid.above, grid.below))
    return RawTable(
        grid.origin,
        spec,
        columns,
        grid.lines,
        notes,
        grid.separator,
        grid.decimal,
        grid.typed,
        grid.layout,
        repeated=frozenset(repeated),
    )


def wide_table(grid: Sheet, spec: TableSpec) -> RawTable:
    """One row for each row and each combination of the headings. One more header row may name the measures."""
    across, wanted = names_in(spec.across), value_names(spec)
    rows = [*grid.above, grid.header]
    if len(rows) < len(across) or len(set(across)) < len(across):
        raise InputError(
            f"{grid.origin}: `across` needs a different name for each header row, from the top. It has "
            f"{len(across)}, and the header ends at row {grid.header.line}."
        )
    block = rows[-len(across) - 1 :]
    measured = next((i for i, row in enumerate(block) if matches(Row(0, row.cells[1:]), wanted)), None)
    if measured is None or len(block) == len(across):
        block, measured = rows[-len(across) :], None
    grid, heads, moved = _labels_first(grid, [row_cells(row, grid) for row in block], spec)
    first = moved or _first_value_column(grid, heads, spec)
    grid, stub = _stub(grid, heads, first, spec)
    for head in heads[:-1]:  # a merged cell's text is in its first column
        for j in range(first + 1, len(head)):
            head[j] = head[j] or head[j - 1]
    notes = [*grid.notes, *_skipped(rows[: -len(block)], grid.below)]
    cells: dict[tuple[str, ...], dict[str, Column]] = {}
    for j in range(first, len(grid.columns)):
        labels = [head[j] for head in heads]
        if holds_text(grid.columns[j], 1.0) or (not labels[-1] and _is_empty(grid.columns[j])):
            notes += [f"Column {labels[-1]!r} holds no numbers, and was not used."] * bool(labels[-1])
            continue
        measure = VALUE if measured is None else labels.pop(measured)
        if measured is not None and fold_header(measure) not in wanted:
            notes.append(f"The columns headed {measure!r} were not used.")
        elif measure in cells.setdefault(tuple(labels), {}):
            raise InputError(
                f"{grid.origin}, row {grid.header.line}: two columns are headed {' / '.join(labels)!r}. `across` needs "
                "a name for each header row; if one row holds measures, name them with `count` and `exposure`."
            )
        else:
            cells[tuple(labels)][measure] = grid.columns[j]
    if not cells or set(across) & set(stub):
        raise InputError(f"{grid.origin}: there are no columns of numbers for `across`, beside {listing(stub)}.")
    notes.append(
        f"Read as a wide table: {listing(stub)} down, and {listing(across)} across {plural(len(cells), 'column')}."
    )
    raw = melt(
        RawTable(grid.origin, spec, stub, grid.lines, tuple(notes), grid.separator, typed=grid.typed), across, cells
    )
    return (
        raw if measured is not None else replace(raw, layout=FileLayout(count=VALUE, rate=VALUE, unnamed_values=True))
    )


def melt(stub: RawTable, across: Sequence[str], cells: dict[tuple[str, ...], dict[str, Column]]) -> RawTable:
    """Repeat each row for every heading in `cells`, which gives that heading's columns by measure."""
    count, width = len(stub.lines), len(cells)
    if count * width > limits.ROWS:
        raise InputError(f"{stub.origin}: it has more than {limits.ROWS:,} cells, the limit.")
    raw = stub.take(np.repeat(np.arange(count, dtype=np.int32), width))
    columns = dict(raw.columns)
    for name, labels in zip(across, zip(*cells, strict=True), strict=True):
        codes, texts = encode(labels)
        columns[name] = Column.of(Coded(np.tile(codes, count), texts))
    empty = Column.of(Coded(np.zeros(count, np.int8), [""]))
    for measure in dict.fromkeys(measure for own in cells.values() for measure in own):
        columns[measure] = _interleave([own.get(measure, empty) for own in cells.values()])
    return replace(raw, columns=columns, across=tuple(across))


def _interleave(columns: list[Column]) -> Column:
    def numbers() -> np.ndarray | None:
        parts = [values for column in columns if (values := column.numbers()) is not None]
        return np.stack(parts, axis=1).ravel() if len(parts) == len(columns) else None

    return Column(lambda: compact(interleaved([column.text() for column in columns])), numbers)


def row_cells(row: Row, grid: Sheet) -> list[str]:
    return [clean(cell) for cell in [*row.cells, *[""] * len(grid.columns)][: len(grid.columns)]]


def lowest_headings(heads: Sequence[Sequence[str]]) -> list[str]:
    """Each column's last heading that is not empty."""
    return [next(filter(None, reversed(own)), "") for own in zip(*heads, strict=True)]


def _labels_first(grid: Sheet, heads: list[list[str]], spec: TableSpec) -> tuple[Sheet, list[list[str]], int]:
    """If there are label columns to the right of the numbers, move them all to the front, and say how many."""
    named = {fold_header(name) for name in (*names_in(spec.down), *spec.columns.values())}

    def is_label(header: str, column: Column) -> bool:
        if header in named or is_label_header(header):
            return True
        return holds_text(column, 0.9) and "" not in compact(column.text()).texts

    labels = [j for j, header in enumerate(lowest_headings(heads)) if is_label(fold_header(header), grid.columns[j])]
    first = _first_value_column(grid, heads, replace(spec, down=()))
    if not labels or labels[-1] < first or len(labels) == len(grid.columns):
        return grid, heads, 0
    front = sorted({*labels, *(range(first) if labels[0] < first else ())})
    order = front + [j for j in range(len(grid.columns)) if j not in front]
    moved = [[head[j] for j in order] for head in heads]
    return replace(grid, columns=[grid.columns[j] for j in order]), moved, len(front)


def _first_value_column(grid: Sheet, heads: list[list[str]], spec: TableSpec) -> int:
    """Label columns come first. They hold text, have the header of a label, or lack a heading in some header row."""
    start = next((j for j, column in enumerate(grid.columns) if not _is_empty(column)), 0)
    if down := names_in(spec.down):
        headers = list(map(fold_header, lowest_headings(heads)))
        for name in down:
            if fold_header(name) not in headers and "" not in headers[start : start + len(down)]:
                raise InputError(f"{grid.origin}: `down` names {name!r}, which is no column.{suggest(name, heads[-1])}")
        return max([start + len(down), *(headers.index(x) + 1 for x in map(fold_header, down) if x in headers)])
    named = {fold_header(name) for name in (*spec.columns.values(), *spec.where, *spec.recode)}
    named -= {fold_header(name) for name in names_in(spec.across)}
    numbered = sum(map(is_band, heads[-1])) > 1
    first = start + 1
    for j in range(first, len(grid.columns)):
        header = heads[-1][j]
        if (numbered and is_band(header)) or is_total(header):
            break
        label = fold_header(header) in named or is_label_header(header)
        if label or (numbered and header) or holds_text(grid.columns[j], 0.5) or not all(head[j] for head in heads):
            first = j + 1
        else:
            break
    return first


def _stub(grid: Sheet, heads: list[list[str]], first: int, spec: TableSpec) -> tuple[Sheet, dict[str, Column]]:
    """The label columns by name, which may be written in a row of its own under the headings."""
    names = lowest_headings(heads)[:first]
    if not grid.typed and len(grid.lines) > 1:
        top = grid.top_row()
        unnamed = not names[0] or names[0] in names_in(spec.across)
        if unnamed and any(top[:first]) and not any(top[first:]) and not any(map(is_band, top[:first])):
            names = top[:first]
            grid = grid.without_top_row()
    spare = iter(name for name in names_in(spec.down) if fold_header(name) not in map(fold_header, names))
    stub = {}
    for j, name in enumerate(names):
        if name or not _is_empty(grid.columns[j]):
            name = re.split(r" ?\\ ?", name)[0] or next(spare, f"column {j + 1}")  # a corner such as "age \ year"
            stub[name if name not in stub else f"{name} ({j + 1})"] = grid.columns[j]
    return grid, stub


def _is_empty(column: Column) -> bool:
    return not any(compact(column.text()).texts)


def holds_text(column: Column, share: float) -> bool:
    if column.numbers() is not None:
        return False
    texts = [text for text in compact(column.text()).texts if text]
    words = sum(not is_value(text) or (is_number(text) and re.fullmatch(r"0\d+", text) is not None) for text in texts)
    return words > 0 and words >= share * len(texts)


def _is_filler(column: Column) -> bool:
    """An unnamed column that is empty, or only numbers the rows."""
    codes, texts = compact(column.text())
    counting = (all(text == str(i + start) for i, text in enumerate(texts)) for start in (0, 1))
    return not any(texts) or (len(texts) == len(codes) and any(counting))


def _skipped(above: list[Row], below: list[Row]) -> list[str]:
    return [
        f"Skipped {plural(len(rows), 'row')} {place} the table, from row {rows[0].line}: {rows[0].text()[:60]!r}."
        for rows, place in ((above, "above"), (below, "below"))
        if rows and rows[0].line > 0
    ]
