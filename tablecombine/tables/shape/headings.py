"""Work out `across` and `down` for a table that gives neither.

The header rows are the fewest that tell the columns of numbers apart. Each is a row of measures or the levels of one
dimension. An analysis says which dimensions and measures there are; `init` tries the usual ones, and names the rest.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tablecombine.tables.core.bands import are_evident, band_limits, is_band
from tablecombine.tables.core.coded_column import Column, compact
from tablecombine.tables.core.numbers import evidence, is_number, is_value, read_number
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.core.table import Field, Schema
from tablecombine.tables.core.words import (
    fold,
    fold_header,
    is_measure,
    is_total,
    is_unknown,
    measure_of,
    quoted,
    sex_of,
    usual_name,
)
from tablecombine.tables.files.find_table import Row, Sheet, value_names
from tablecombine.tables.shape.labels import spelling
from tablecombine.tables.shape.reshape import holds_text, is_label_header, lowest_headings, row_cells

Keys = dict[str, Any]
_USUAL = {"sex": Field(), "status": Field(), "year": Field(), "age": Field()}
_STATUS = re.compile(r"dead|alive|died|survived|survivors")
_YEAR = re.compile(r"(\d\d\.\d\d\.)?(1[7-9]|2[01])\d\d(\D.*)?")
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


def guess_wide(grid: Sheet, spec: TableSpec) -> tuple[Keys, bool]:
    """With no analysis to go by: `across`, `down` and any measures, and whether the headings leave no doubt.

    A long table gives no keys. Columns that only look alike are taken, in doubt, for the levels of `group`.
    """
    if keys := _wide_keys(grid, spec, None):
        return keys, True
    headers = row_cells(grid.header, grid)
    _, values = _split(grid, [headers], set())
    parts = [grid.columns[j] for j in values if not is_total(headers[j])]
    if 3 <= len(parts) <= 200 and not any(measure_of(headers[j]) for j in values) and _has_stub(grid, headers):
        first, last = column_total(parts[0]), column_total(parts[-1])
        if 0 < max(first, last) <= 20 * min(first, last):
            return {"across": ["group"]}, False
    return {}, True


def column_total(column: Column) -> float:
    """Roughly the sum of a column, for comparing sizes before its marks are known."""
    values = column.numbers()
    if values is None:
        coded = column.text()
        mark = next(iter(evidence(coded.texts)[0]), ".")
        values = coded.each(lambda text: read_number(text, mark) or 0.0, float)
    return float(np.nansum(values))


def _has_stub(grid: Sheet, headers: list[str]) -> bool:
    return any(is_label_header(x) or holds_text(column, 0.01) for x, column in zip(headers, grid.columns, strict=True))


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
        cells = grid.top_row()
        merged = any(cell and (not own or upper.count(own) > 1) for cell, own in zip(cells[1:], upper[1:], strict=True))
        values = [cell for cell in cells if cell and is_value(cell)]
        if not merged or (cells[0] and upper[0]) or not all(re.fullmatch(r"(19|20)\d\d", cell) for cell in values):
            break
        grid = replace(grid.without_top_row(), above=[*grid.above, grid.header], header=Row(int(grid.lines[0]), cells))
    return grid


def _split(grid: Sheet, rows: list[list[str]], named: set[str]) -> tuple[dict[int, str], list[int]]:
    """The columns of labels, with their folded headers, and the columns of numbers."""
    stub = {}
    for j, (header, column) in enumerate(zip(lowest_headings(rows[-3:]), grid.columns, strict=True)):
        if j == 0 or fold_header(header) in named or is_label_header(header) or holds_text(column, 0.5):
            stub[j] = fold_header(re.split(r" ?\\ ?", header)[0])
    return stub, [j for j in range(len(grid.columns)) if j not in stub and any(row[j] for row in rows)]


def _wide_keys(grid: Sheet, spec: TableSpec, schema: Schema | None) -> Keys:
    rows = [row_cells(row, grid) for row in [*grid.above, grid.header][-_DEEPEST:]]
    stub, values = _split(grid, rows, {fold_header(x) for x in (*(schema or ()), *spec.columns.values(), *spec.where)})
    block = _telling_apart([[row[j] for j in values] for row in rows])
    if len(values) < 2 or not block:
        return {}
    drafting = schema is None
    measures = _measures(block) if drafting else {}
    wanted = value_names(spec) | set(map(fold_header, measures.values()))
    headings = [row for row in block if not wanted & set(map(fold_header, row))]
    if not headings or len(headings) < len(block) - 1:
        return {}
    taken = _taken(spec, list(stub.values()))
    free = {name: field for name, field in (schema or _USUAL).items() if fold_header(name) not in taken}
    keys: Keys = {}
    if not stub[0] and (drafting or len(stub) == 1):
        keys = _corner(grid, free, drafting) or ({"down": ["group"]} if drafting else {})
    across: list[str | None] = []
    for row in headings:
        used = [*across, *keys.get("down", ())]
        across.append(_dimension_of(row, {name: field for name, field in free.items() if name not in used}, drafting))
    if drafting and len(block) > 1:
        across = [name or f"group{i + 1}" for i, name in enumerate(across)]
    # Repeated measures prove that the table is wide, so one row in doubt can only be the one dimension left.
    left = [name for name in free if name not in (*across, *keys.get("down", ()), *spec.where, "study")]
    if across.count(None) == 1 and len(headings) < len(block) and len(left) == 1:
        doubtful = across.index(None)
        across[doubtful] = None if any(map(is_measure, headings[doubtful])) else left[0]
    return {} if None in across else {"across": list(map(str, across)), **measures, **keys}


def _measures(block: list[list[str]]) -> dict[str, str]:
    """`count`, and `exposure` or `trials`, from the first header row that names a count and is no dimension's."""
    for row in block:
        named = {measure_of(cell): cell for cell in reversed(row) if cell}
        if "count" in named and _dimension_of(row, _USUAL, True) is None:
            return {key: named[key] for key in ("count", "trials" if "trials" in named else "exposure") if key in named}
    return {}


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


def _corner(grid: Sheet, free: Schema, drafting: bool = False) -> dict[str, list[str]]:
    """A name for a first column that has none. Plain numbers may be only the rows' own."""
    labels = compact(grid.columns[0].text()).texts
    real = _real(labels)
    name = None if all(map(is_number, real)) and not drafting else _dimension_of(real, free, drafting)
    return {"down": [name]} if name else {}


def _real(labels: Sequence[str]) -> list[str]:
    return [label for label in dict.fromkeys(labels) if label and not is_total(label) and not is_unknown(label)]


def usual_dimension(labels: Sequence[str], stray: bool = False) -> str | None:
    """`sex`, `status`, `year` or `age`, if the labels are such levels. With `stray`, any two will do."""
    real = _real(labels)
    tests = {
        "sex": sex_of,
        "status": lambda label: _STATUS.fullmatch(fold(label)),
        "year": lambda label: _YEAR.fullmatch(label) or (is_band(label) and 1700 <= band_limits(label)[0] <= 2200),
        "age": lambda label: is_band(label) and band_limits(label)[0] < 150,
    }
    for name, test in tests.items():
        found = [label for label in real if test(label)]
        if len(found) >= (2 if stray else max(len(real), 1)) and (name != "age" or are_evident(found)):
            return name
    return None


def _dimension_of(labels: Sequence[str], free: Schema, drafting: bool = False) -> str | None:
    """The one dimension of which these labels are levels."""
    real = _real(labels)
    if len(real) < 2:
        return None
    found = [name for name, field in free.items() if field.levels and all(map(spelling(field), real))]
    if not found and (usual := usual_dimension(real, drafting)):
        words = {"year": "year|period", "age": "ages?"}.get(usual, f"^{usual}$")
        found = [name for name in free if usual_name(name) == usual or re.search(rf"\b({words})\b", fold_header(name))]
    return found[0] if len(found) == 1 else None
