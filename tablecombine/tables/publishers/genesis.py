"""Exports from GENESIS, the database of Germany's statistical offices.

A classic export, in CSV or a workbook, is laid out for print: titles, header rows, columns of labels that have no
names, and a rule of underscores above the footnotes. A flat one has a code and a label for each variable on every row.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.coded_column import Coded, Number, compact, encode, interleaved
from tablecombine.tables.core.numbers import DASHES, evidence, is_number
from tablecombine.tables.core.spec import Lookup, TableSpec
from tablecombine.tables.core.words import clean, fold_header, is_total, measure_of, unaccented, usual_name
from tablecombine.tables.files.find_table import Row, Sheet, value_names
from tablecombine.tables.publishers.cube import (
    Cube,
    Variable,
    assemble,
    by_prefix,
    from_column,
    in_years,
    measures_of,
    one_measure,
)
from tablecombine.tables.shape.headings import usual_dimension

# Nothing; unknown or secret; not yet available; too uncertain; makes no sense.
MARKS: dict[str, float | str] = {**dict.fromkeys(DASHES, 0), ".": "suppressed"}
MARKS |= dict.fromkeys(("...", "…", "/", "x"), "missing")
_FIRST = re.compile(r'"?(GENESIS-Tab(elle|le)|Tab(elle|le)): ?\d{4}[0-9A-Z]-\d')
_RULE = re.compile(r"_{5,}")
_OFFICE = re.compile(r"Statistische|Destatis|Statistical Office|Landesamt|IT\.NRW|Stand: ?\d\d\.")
_UNIT = re.compile(r"anzahl|number|prozent|percent|%|1 ?000|tsd\.?|jahre|years|(je|per) \d.*|.*\beur\b.*|\d{4}=100")
_FLAGS = {"", "e", "p", "r", "s", "()"}  # final, provisional, revised, estimated, of limited worth
_STATES = {"baden-wurttemberg", "bayern", "brandenburg", "hessen", "mecklenburg-vorpommern", "niedersachsen", "berlin"}
_STATES |= {"nordrhein-westfalen", "rheinland-pfalz", "saarland", "sachsen", "sachsen-anhalt", "schleswig-holstein"}
_STATES |= {"thuringen", "hamburg", "bremen", "deutschland", "insgesamt"}
_AREAS = re.compile(r"DLAND|REGBEZ|KREISE|GEMEIN|GEO[A-Z]{2}\d")  # variables whose codes are official keys
_FLAT = {  # the names of today's format for those of the one before 2024
    "zeit": "time",
    "zeit_label": "time_label",
    "statistik_label": "statistics_label",
    "merkmal_code": "variable_code",
    "merkmal_label": "variable_label",
    "auspraegung_code": "variable_attribute_code",
    "auspraegung_label": "variable_attribute_label",
}


def is_classic(rows: Sequence[Row], spec: TableSpec) -> bool:
    """Whether it is such an export, and the description leaves its layout to us."""
    if spec.format is not None or not rows:
        return spec.format == "genesis" and bool(rows) and not _is_flat(rows[0].cells)
    placed = spec.across or spec.down or spec.header or spec.range or isinstance(spec, Lookup)
    if placed or any(re.fullmatch(r"column \d+", name) for name in (*spec.columns.values(), *spec.where)):
        return False
    levels = {fold_header(cell) for row in rows[:15] for cell in row.cells[1:200] if measure_of(cell) is None}
    if value_names(spec) & levels:  # `count` names one column, such as a year
        return False
    end = _rule(rows)
    return bool(_FIRST.match(rows[0].text())) or any(_OFFICE.search(row.text()) for row in rows[end:][-50:])


def _rule(rows: Sequence[Row]) -> int:
    return next((i for i, row in enumerate(rows) if _RULE.fullmatch(row.cells[0].strip())), len(rows))


def _is_figure(cell: str) -> bool:
    return cell in MARKS or is_number(_bare(cell))


def _bare(cell: str) -> str:
    """A figure without the brackets that mark it as of limited worth, or the letter that marks it as provisional."""
    return cell if isinstance(cell, Number) else re.sub(r"^\((.*\d)\)$|^(.*\d) [prs]$", r"\1\2", cell)


def read_classic(origin: str, rows: Sequence[Row], spec: TableSpec, separator: str) -> Sheet:
    end = _rule(rows)
    if end == len(rows) and not any(_OFFICE.search(row.text()) for row in rows[-3:]):
        raise InputError(
            f"{origin}: this GENESIS export lacks the rule of underscores at its foot, so it may be incomplete. If you "
            'removed the foot, set format = "plain", with `across` and `down`.'
        )
    while end > 1 and _OFFICE.search(rows[end - 1].text()):
        end -= 1
    cleaned = cache(clean)
    table = [Row(row.line, [x if isinstance(x, Number) else cleaned(x) for x in row.cells]) for row in rows[:end]]
    first, top, start = _corner(origin, table)
    table = _cut(table, max(len(row.cells) for row in table[top:]))
    notes: list[str] = []
    columns = _value_columns(table[start:], rows[end:], first, notes)
    if not columns:
        raise InputError(f"{origin}: this GENESIS export has no figures.")
    table = _cut(table, columns[-1] + 1)
    first, top, start = _corner(origin, table)  # without the headings of what was cut off
    lines, stub, body = _stub(origin, table[start:], first, columns)
    heads = [[row.cells[j] for j in columns] for row in table[top:start]]
    count, titles = len(body) * len(columns), [row.text() for row in table[:top] if not _FIRST.match(row.text())]
    down = [replace(v, rows=np.repeat(v.rows, len(columns))) for v in _label_columns(stub, " ".join(titles))]
    across = [replace(v, rows=np.tile(v.rows, len(body))) for v in _header_rows(heads)]
    variables = _named([*down, *across], titles[0] if titles else "", notes)
    if sum(variable.units is not None for variable in variables) > 1:
        raise InputError(f"{origin}: it has measures both down and across. Give its `range`, `across` and `down`.")
    if all(variable.units is None for variable in variables):
        said = next((found for title in reversed(titles) if (found := re.fullmatch(r"(.+) \((.+)\)", title))), None)
        name, unit = said.groups() if said else (titles[0].partition(":")[0] if titles else "", "")
        variables.append(one_measure(count, name, unit))
    values = encode(row.cells[j] for row in body for j in columns)
    values = Coded(values.codes, [_bare(text) for text in values.texts])
    english = "Table:" in rows[0].text() or any("Federal Statistical" in row.text() for row in rows[-5:])
    decimal = _decimal(values, separator, english)
    title = " ".join(titles[:1])
    return assemble(
        Cube(origin, "genesis", title, variables, values, np.repeat(lines, len(columns)), MARKS, notes, decimal), spec
    )


def _cut(rows: list[Row], width: int) -> list[Row]:
    return [Row(row.line, [*row.cells, *[""] * width][:width]) for row in rows]


def _decimal(values: Coded, separator: str, english: bool) -> str | None:
    """The language's decimal mark, unless the file has been saved again with other customs."""
    proof = {mark for mark, cell in evidence(values.texts)[0].items() if not cell.isdigit()}
    if len(proof) == 1:
        return proof.pop()
    return None if proof or separator != ";" else "." if english else ","


def _corner(origin: str, rows: Sequence[Row]) -> tuple[int, int, int]:
    """The first column of figures, the first header row, and the first row of the body."""
    wide = [i for i, row in enumerate(rows) if any(row.cells[1:])]
    # The first row of figures has a label, is not the top header row, and is followed by none that lacks figures.
    figures = [i for i in wide[1:] if rows[i].cells[0] and any(map(_is_figure, rows[i].cells[1:]))]
    figures = [i for i in figures[:50] if not _heads_years(rows[i])] or figures
    if figures:
        body = [rows[i].cells for i in wide if i >= figures[0]][:300]
        for first in range(1, len(body[0])):
            cells = [own[first] for own in body if first < len(own) and own[first]]
            heads = [i for i in wide if i < figures[0] and any(rows[i].cells[first : first + 1])]
            labels = _is_key(cells) or (_are_units(cells) and not all(map(_is_figure, cells)))
            if heads and cells and 2 * sum(map(_is_figure, cells)) > len(cells) and not labels:
                return first, heads[0], heads[-1] + 1
    raise InputError(f"{origin}: no table was found in this GENESIS export. Give its `range`, `across` and `down`.")


def _heads_years(row: Row) -> bool:
    """A header row with the name of the labels in its corner."""
    years = [cell for cell in row.cells[1:] if cell]
    named = usual_name(row.cells[0]) is not None or not re.search(r"\d", row.cells[0])
    return named and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in years) and years == sorted(years)


def _are_units(cells: Iterable[str]) -> bool:
    return all(_UNIT.fullmatch(unaccented(cell)) for cell in cells)


def _is_key(cells: Sequence[str]) -> bool:
    return any(re.fullmatch(r"0\d+", cell) for cell in cells)


def _value_columns(body: Sequence[Row], foot: Sequence[Row], first: int, notes: list[str]) -> list[int]:
    """GENESIS leaves no cell empty and writes nothing beside its footnotes, so what does is someone's own working."""
    filled = [row.cells for row in body if any(row.cells[first:])]
    beside = max((j for row in foot for j, cell in enumerate(row.cells) if cell.strip()), default=0)
    columns: list[int] = []
    for j in range(first, len(filled[0])):
        cells = {own[j] for own in filled}
        if "" in cells and columns and (j <= beside or cells == {""}) and not (cells <= _FLAGS and j > beside):
            notes.append(f"The columns from number {j + 1} on are no part of the export, and were not used.")
            break
        if not cells <= _FLAGS:
            columns.append(j)
    return columns


def _stub(
    origin: str, rows: Sequence[Row], first: int, columns: list[int]
) -> tuple[np.ndarray, list[Coded], list[Row]]:
    """The rows of figures and their labels. A workbook writes a label once: beside its block, or in a row above it."""
    body: list[Row] = []
    labels = []
    sections: list[str] = []
    pending: list[str] = []
    last = [""] * first
    for row in rows:
        if not any(row.cells[j] for j in columns):
            pending += [" ".join(filter(None, row.cells[:first]))] * any(row.cells[:first])
            continue
        if body and len(pending) > len(sections):
            raise InputError(f"{origin}, row {row.line}: the row above it has a label, but no figures.")
        sections, pending = sections[: max(len(sections) - len(pending), 0)] + pending, []
        own = list(row.cells[:first])
        written = next((j for j, cell in enumerate(own) if cell), first)
        last = last[:written] + [cell or ("Insgesamt" if any(map(is_total, own)) else "") for cell in own[written:]]
        body.append(row)
        labels.append([*sections, *last])
    return np.array([row.line for row in body]), [encode(own) for own in zip(*labels, strict=True)], body


def _label_columns(stub: list[Coded], title: str) -> list[Variable]:
    """A column of official keys goes with the column of names after it, and one of measures with that of units."""
    variables, stub = [], [column for column in stub if any(column.texts)]
    while stub:
        column = stub.pop(0)
        if len(stub) == 1 and _are_units(stub[0].texts):
            variables.append(measures_of(column, stub.pop()))
            break
        keys = all(re.fullmatch(r"[A-Z\d][A-Z\d-]*|Insgesamt|", text) for text in column.texts)
        if keys and stub and usual_dimension(column.texts) != "year":
            pair = from_column("", stub[0], column)
            if len(pair.labels) == len(column.texts) and usual_dimension(pair.labels) is None:
                stub.pop(0)
                areas = all(re.fullmatch(r"DG|\d{2,12}|Insgesamt|", code) for code in pair.codes)
                name = "county" if re.search(r"\bKreise|[Dd]istricts", title) else "region"
                variables.append(_as_areas(replace(pair, name=name)) if areas else pair)
                continue
        variables.append(from_column("", column))
    return variables


def _as_areas(variable: Variable) -> Variable:
    """Each area's key starts with those of the areas that contain it. Germany's is DG."""
    children = by_prefix(variable.codes)
    if "DG" in variable.codes and len(variable.codes) > 1:
        parts = {part for own in children.values() for part in own} | {whole := list(variable.codes).index("DG")}
        children[whole] = [i for i in range(len(variable.codes)) if i not in parts]
    return replace(variable, children=children)


def _header_rows(heads: list[list[str]]) -> list[Variable]:
    """A header row gives levels, measures or units, or it names the variable of the row below."""
    for i, head in enumerate(heads):
        for j, cell in enumerate(head):
            if not cell and i and is_total(heads[i - 1][j]):  # merged downwards
                head[j] = heads[i - 1][j]
            elif not cell and j and (i + 1 < len(heads) or len(set(head) - {""}) == 1):
                head[j] = head[j - 1]
    variables, name, named = [], "", False
    for i, head in enumerate(heads):
        own = set(head) - {""}
        below = heads[i + 1] if i + 1 < len(heads) else []
        real = [cell for cell in own if not is_total(cell)]
        with_units = bool(below) and _are_units(below)
        measures = with_units or all(measure_of(cell) for cell in own)
        if _are_units(own) and (named or not below or not own):
            continue
        if measures and not named and usual_dimension(real) is None and not all(map(is_total, own)):
            units = below if with_units else [""] * len(head)
            variables.append(measures_of(encode(head), encode(units)))
            named = True
        elif below and len(real) == 1 and usual_dimension(real) is None and _are_totals_below(head, below):
            name = real[0]
        else:
            variables.append(from_column(name, encode(head)))
            name = ""
    return variables


def _are_totals_below(head: list[str], below: list[str]) -> bool:
    return all(is_total(lower) or not lower for upper, lower in zip(head, below, strict=True) if is_total(upper))


def _named(variables: list[Variable], title: str, notes: list[str]) -> list[Variable]:
    """Names from the levels, or else from the title, which lists the variables: `Gestorbene: Jahre, Geschlecht`."""
    result: list[Variable] = []
    for variable in (in_years(variable, notes) for variable in variables):
        states = set(map(unaccented, variable.labels)) <= _STATES and not all(map(is_total, variable.labels))
        usual = None if variable.units is not None else "state" if states else usual_dimension(variable.labels)
        usual = usual if usual not in [own.name for own in result] else None
        result.append(replace(variable, name=usual or variable.name, also=[variable.name] if variable.name else []))
    taken = {fold_header(name) for variable in result for name in (variable.name, *variable.also)}
    listed = [clean(name) for name in title.partition(":")[2].split(",")]
    spare = [
        x
        for x in listed
        if x and usual_name(x) not in taken and fold_header(x) not in {*taken, "deutschland", "germany"}
    ]
    unnamed = [i for i, variable in enumerate(result) if not variable.name]
    for number, i in enumerate(unnamed, 1):
        result[i] = replace(result[i], name=spare[0] if len(spare) == len(unnamed) == 1 else f"group {number}")
    for i, variable in enumerate(result):  # `columns` may use the title's word for it
        also = [name for name in listed if usual_name(name) == variable.name]
        result[i] = replace(variable, also=[*variable.also, *also])
    return result


def _is_flat(headers: Sequence[str]) -> bool:
    return bool({"1 variable attribute label", "1 auspraegung label"} & set(map(fold_header, headers)))


def is_flat(grid: Sheet, spec: TableSpec) -> bool:
    """Whether it is a flat export, and the description does not name its columns as they stand."""
    headers = grid.header.filled()
    named = {*spec.columns.values(), *spec.where} & set(headers) - {"time"}
    return _is_flat(headers) and (spec.format == "genesis" or (spec.format is None and not named))


def read_flat(grid: Sheet, spec: TableSpec) -> Sheet:
    columns = {}
    for header, column in zip(grid.header.cells, grid.columns, strict=False):
        header = clean(header) if "__" in header else fold_header(header).replace(" ", "_")
        name = re.sub(r"^\d_", "", header)
        columns[header.removesuffix(name) + _FLAT.get(name, name)] = compact(column.text())

    def need(header: str) -> Coded:
        if header not in columns:
            raise InputError(f"{grid.origin}: this flat GENESIS export has no column {header!r}.")
        return columns[header]

    notes = list(grid.notes)
    name = columns["time_label"].texts[0] if "time_label" in columns else "time"
    variables = [replace(from_column(name, need("time")), also=["time"])]
    for number in (header[0] for header in columns if re.fullmatch(r"\d_variable_attribute_label", header)):
        key, names = (need(f"{number}_variable_{part}").texts for part in ("code", "label"))
        variable = from_column(names[0], *(need(f"{number}_variable_attribute_{part}") for part in ("label", "code")))
        areas = all(_AREAS.fullmatch(own) or own == "DINSG" for own in key) and key != ["DINSG"]
        if len(key) > 1 and not areas:
            raise InputError(
                f"{grid.origin}: variable {number} is both {key[0]} and {key[1]}. Export one table at a time."
            )
        also = [key[0], *(["age"] if re.match(r"ALT[A-Z]?\d", key[0]) and "alter" in names[0].lower()[:6] else [])]
        variable = replace(variable, also=also + ["county"] * ("KREISE" in key))
        variables.append(_as_areas(variable) if areas else variable)
    lines = np.asarray(grid.lines)
    if "value" in columns:
        values, contents = columns["value"], measures_of(need("value_variable_label"), need("value_unit"))
        variables.append(replace(contents, also=["value_variable_label"]))
    else:  # a column for each measure, headed code__name__unit, and one of flags
        heads = [header for header in columns if "__" in header and not header.endswith("__q")]
        if not heads:
            raise InputError(f"{grid.origin}: this flat GENESIS export has no column of values.")
        values = interleaved([columns[header] for header in heads])
        variables = [replace(variable, rows=np.repeat(variable.rows, len(heads))) for variable in variables]
        parts = [[part.replace("_", " ") for part in header.split("__")] for header in heads]
        names = [
            head if fold_header(head) in value_names(spec) else own[1] for head, own in zip(heads, parts, strict=True)
        ]
        rows = np.tile(np.arange(len(heads)), len(lines))
        variables.append(Variable("measure", rows, names, units=[own[2] if len(own) > 2 else "%" for own in parts]))
        lines = np.repeat(lines, len(heads))
    title = columns["statistics_label"].texts[0] if "statistics_label" in columns else ""
    english = variables[0].name in ("Year", "Reference date")
    decimal = _decimal(values, grid.separator, english)
    return assemble(Cube(grid.origin, "genesis", title, variables, values, lines, MARKS, notes, decimal), spec)
