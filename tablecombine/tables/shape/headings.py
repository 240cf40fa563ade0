"""Work out `across` and `down` for a table that gives neither, from the dimensions of the analysis."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.tables.core.bands import band_limits, is_band
from tablecombine.tables.core.coded_column import compact
from tablecombine.tables.core.numbers import is_number, is_value
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.core.table import Schema
from tablecombine.tables.core.words import fold, fold_header, is_measure, is_total, is_unknown, quoted
from tablecombine.tables.files.find_table import Row, Sheet, value_names
from tablecombine.tables.shape.labels import spelling
from tablecombine.tables.shape.reshape import LABEL_HEADER, holds_text, row_cells

_SEXES = re.compile(r"(fe)?males?|m|f|(wo)?men")
_DEEPEST = 4  # header rows


def infer_shape(grid: Sheet, spec: TableSpec, schema: Schema) -> tuple[Sheet, TableSpec]:
    """The table with the keys that its headings imply, or unchanged if it is long or its headings are in doubt."""
    if spec.across or spec.down or isinstance(spec, Lookup):
        return grid, spec
    wanted = value_names(spec)
    headers = [fold_header(cell) for cell in row_cells(grid.header, grid)]
    whole = grid if grid.typed or not wanted & set(headers) else _with_lower_headings(grid)
    keys: dict[str, list[str]] = {}
    if not wanted or any(headers.count(name) != 1 for name in wanted) or whole is not grid:
        keys = _wide_keys(whole, spec, schema)
    if keys:
        grid = whole
    elif not grid.typed and "" in headers[:1] and not (grid.above and grid.above[-1].cells[0].strip()):
        free = {name: field for name, field in schema.items() if not {fold_header(name)} & _taken(spec, headers)}
        keys = _corner(grid, free)
    if not keys:
        return grid, spec
    said = " and ".join(f"{key} = [{', '.join(map(quoted, names))}]" for key, names in keys.items())
    grid = replace(grid, notes=[*grid.notes, f"Its headings were matched to the dimensions as {said}."])
    return grid, replace(spec, across=keys.get("across", ()), down=keys.get("down", ()))


def _taken(spec: TableSpec, headers: Sequence[str]) -> set[str]:
    """The folded names of the dimensions that already have a place."""
    count = getattr(spec, "count", None) or ""
    return {*headers, *map(fold_header, [*spec.columns, *([] if isinstance(count, str) else count)])}


def _with_lower_headings(grid: Sheet) -> Sheet:
    """Where the named columns are merged cells, the rows of headings under them are part of the header."""
    for _ in range(_DEEPEST - 1):
        upper = row_cells(grid.header, grid)
        if len(grid.lines) < 2 or len(set(filter(None, upper))) == len(upper):
            break
        cells = [texts[codes[0]] for codes, texts in (column.text() for column in grid.columns)]
        merged = any(cell and (not own or upper.count(own) > 1) for cell, own in zip(cells[1:], upper[1:], strict=True))
        values = [cell for cell in cells if cell and is_value(cell)]
        if not merged or (cells[0] and upper[0]) or not all(re.fullmatch(r"(19|20)\d\d", cell) for cell in values):
            break
        rest = np.arange(1, len(grid.lines))
        grid = replace(
            grid,
            above=[*grid.above, grid.header],
            header=Row(int(grid.lines[0]), cells),
            columns=[column.take(rest) for column in grid.columns],
            lines=grid.lines[rest],
        )
    return grid


def _wide_keys(grid: Sheet, spec: TableSpec, schema: Schema) -> dict[str, list[str]]:
    rows = [row_cells(row, grid) for row in [*grid.above, grid.header][-_DEEPEST:]]
    named = {fold_header(name) for name in (*schema, *spec.columns.values(), *spec.where)}
    stub = {}
    for j, column in enumerate(grid.columns):
        header = next((row[j] for row in reversed(rows[-3:]) if row[j]), "")
        folded = fold_header(header)
        label = folded in named or (LABEL_HEADER.fullmatch(folded) and not is_band(header) and not is_total(header))
        if j == 0 or label or holds_text(column, 0.5):
            stub[j] = fold_header(re.split(r" ?\\ ?", header)[0])
    values = [j for j in range(len(grid.columns)) if j not in stub and any(row[j] for row in rows)]
    block = _telling_apart([[row[j] for j in values] for row in rows])
    if len(values) < 2 or not block:
        return {}
    wanted = value_names(spec)
    headings = [row for row in block if not wanted & set(map(fold_header, row))]
    if not headings or len(headings) < len(block) - 1:
        return {}
    taken = _taken(spec, list(stub.values()))
    free = {name: field for name, field in schema.items() if fold_header(name) not in taken}
    keys = {} if stub[0] or len(stub) > 1 else _corner(grid, free)
    across: list[str | None] = []
    for row in headings:
        used = [*across, *keys.get("down", ())]
        across.append(_dimension_of(row, {name: field for name, field in free.items() if name not in used}))
    # Repeated measures prove that the table is wide, so one row in doubt can only be the one dimension left.
    left = [name for name in free if name not in (*across, *keys.get("down", ()), *spec.where, "study")]
    if across.count(None) == 1 and len(headings) < len(block) and len(left) == 1:
        doubtful = across.index(None)
        across[doubtful] = None if any(map(is_measure, headings[doubtful])) else left[0]
    return {} if None in across else {"across": list(map(str, across)), **keys}


def _telling_apart(rows: list[list[str]]) -> list[list[str]]:
    """The fewest rows, from the last upwards, under which no two columns have the same headings."""
    block: list[list[str]] = []
    for row in reversed(rows):
        filled = list(row)
        for j in range(1, len(filled) if block else 0):
            filled[j] = filled[j] or filled[j - 1]
        block.insert(0, filled)
        if len(set(zip(*block, strict=True))) == len(row):
            return block
    return []


def _corner(grid: Sheet, free: Schema) -> dict[str, list[str]]:
    """A name for a first column that has none. Plain numbers may be only the rows' own."""
    labels = compact(grid.columns[0].text()).texts
    real = _real(labels)
    name = None if all(map(is_number, real)) else _dimension_of(real, free)
    return {"down": [name]} if name else {}


def _real(labels: Sequence[str]) -> list[str]:
    return [label for label in dict.fromkeys(labels) if label and not is_total(label) and not is_unknown(label)]


def _dimension_of(labels: Sequence[str], free: Schema) -> str | None:
    """The one dimension of which all these labels are levels."""
    real = _real(labels)
    if len(real) < 2:
        return None
    found = [name for name, field in free.items() if field.levels and all(map(spelling(field), real))]
    if not found and all(_SEXES.fullmatch(fold(label)) for label in real):
        found = [name for name in free if fold(name) in ("sex", "gender")]
    if not found and all(map(is_band, real)):
        lows = [band_limits(label)[0] for label in real]
        usual = "year|period" if min(lows) >= 1700 and max(lows) <= 2200 else "ages?" if max(lows) < 150 else None
        found = [name for name in free if usual and re.search(rf"\b({usual})\b", fold_header(name))]
    return found[0] if len(found) == 1 else None
