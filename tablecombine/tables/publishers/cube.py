"""What PC-Axis, JSON-stat and GENESIS share: values classified by variables, one of which may list the measures.

Each reader gives its variables and values, and `assemble` makes a long table of them. Measures become columns, levels
that contain others are left out, and units decide what can be counted.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import limits
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.coded_column import Coded, Column, Number, code_type, compact
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.numbers import read_number
from tablecombine.tables.core.spec import Population, Standard, TableSpec
from tablecombine.tables.core.table import Labels, Note
from tablecombine.tables.core.words import clean, fold_header, is_total, measure_of, unaccented, usual_name
from tablecombine.tables.core.working_table import first_rows, group
from tablecombine.tables.files.find_table import Row, Sheet, value_names

NAMES = {"pc-axis": "PC-Axis", "json-stat": "JSON-stat", "genesis": "GENESIS"}
_ROUNDING = 0.005  # the share by which rounded or perturbed parts may miss their whole
_THOUSANDS = re.compile(
    r"(.*\b(in|en|x) )?\(?x?(1[ .,]?000|thousands?|tsd\.?|tausend|milliers|miles|milhares|migliaia|tusen(tal)?)\b.*"
)
_PER = re.compile(r"(?:\b(?:per|je|pour|por|pr\.?|auf) |/ ?)(1(?:[ .,]?0)+|mille?|mil|thousand)\b")
_PERCENT = re.compile(r"%|\b(per ?cent|pro[zcs]ent|pct|porcentaje|pourcent|percentu)")
_NO_COUNT = re.compile(
    r"\b(rates?|ratios?|index|indice|taux|tasas?|taxas?|tass[oi]|eur|euros?|sek|nok|dkk|usd|q?km2?|expectancy)\b"
    r"|= ?100|ziffer|(sterbe|geburten)rate|lebenserwartung|medellivslangd|^(years?|jahre|ar|anos|annees|anni|jaar)$"
)
_DAYS = {  # on which people are counted
    "start": r"\b0?1\.0?1\.(?!\d\d?\b)|-01-01\b|\b1(st|er|\.|º)? (de |of )?(jan|enero|gennaio)|january 1(st)?\b",
    "middle": r"\b(30\.0?6|0?1\.0?7)\.|-(06-30|07-01)\b|\b(1(st|er|\.)? (de )?(jul|juil|lugl)|30\.? (de )?(jun|juin))",
    "end": r"\b31\.12\.|-12-31\b|\b31(st|\.)? (de |of )?(de[czs]|dic)|december 31",
}
_NUMBER = re.compile(r"(number|anzahl|antall?|aantal|nombre|numero|persons?|personen|personer|personas|people)")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    rows: np.ndarray  # each value's level
    labels: Sequence[str]
    codes: Sequence[str] = ()  # one a label, if there are any
    also: Sequence[str] = ()  # its other names: an identifier, translations, or a usual name that the file implies
    total: int | None = None  # the level that the file says stands for the whole
    children: Mapping[int, Sequence[int]] = field(default_factory=dict)  # the parts of levels, as the file gives them
    units: Sequence[str] | None = None  # one a label, if the levels are measures
    day: str = ""  # of each year, if its levels were dates

    def usual(self) -> str | None:
        return next(filter(None, map(usual_name, [self.name, *self.also])), None)

    def named_in(self, names: Sequence[str]) -> bool:
        own = {fold_header(name) for name in (self.name, f"{self.name} code", *self.also, self.usual() or self.name)}
        return bool(own & set(map(fold_header, names)))


def cell_count(origin: str, sizes: Sequence[int]) -> int:
    if (count := math.prod(sizes)) > limits.SHEET_CELLS or len(sizes) > limits.VARIABLES:
        raise InputError(
            f"{origin}: it has {count:,} cells and {len(sizes):,} variables. The limits are {limits.SHEET_CELLS:,} and "
            f"{limits.VARIABLES}. Download a part of the table."
        )
    if not count or not sizes:
        raise InputError(f"{origin}: the table is empty.")
    return count


def positions(sizes: Sequence[int], axis: int) -> np.ndarray:
    """Each cell's level of one variable, where the last variable changes fastest."""
    levels = np.arange(sizes[axis], dtype=code_type(sizes[axis]))
    return np.tile(np.repeat(levels, math.prod(sizes[axis + 1 :])), math.prod(sizes[:axis]))


@dataclass(frozen=True, eq=False)
class Cube:
    origin: str
    format: str
    title: str
    variables: Sequence[Variable]  # exactly one has units
    values: Coded
    lines: np.ndarray
    marks: Mapping[str, float | str]
    notes: Sequence[str] = ()
    decimal: str | None = "."
    period: str = ""  # what the file says of the time that its figures refer to


def assemble(cube: Cube, spec: TableSpec) -> Sheet:
    notes = [f"Read as a {NAMES[cube.format]} file: {clean(cube.title)[:160] or 'no title'}.", *cube.notes]
    cube = replace(cube, variables=[_distinct(in_years(variable, notes)) for variable in cube.variables])
    named = [*spec.columns.values(), *spec.where]
    contents = next(variable for variable in cube.variables if variable.units is not None)
    if contents.named_in(named):  # `where` chooses the measure, so it stays a column of labels
        variables, values, lines = list(cube.variables), {"value": cube.values}, cube.lines
        units = {"value": _chosen_unit(cube, contents, spec)}
    else:
        variables, values, lines = _side_by_side(cube, contents)
        units = dict(zip(contents.labels, contents.units or (), strict=True))
    layout = _measures(units, spec)
    wanted = [name for name in values if fold_header(name) in value_names(spec)]
    usual = {Population: layout.population, Standard: layout.rate}.get(type(spec)) or layout.count or layout.rate
    used = wanted or [name for name in (usual, layout.exposure) if name]
    for name in values:  # all of them, since `init` chooses later
        values[name] = _in_ones(cube, values[name], name, units[name], spec, notes if name in used else [])
    if layout.exposure:
        notes.append(f'The counts are {layout.count!r} and the exposure is {layout.exposure!r}, unless exposure = "".')
    counted = _counted(" ".join([*(variable.day for variable in variables), cube.period]))
    counted = counted or _counted(f"{cube.title} {layout.population}")
    if counted and isinstance(spec, Population) and not spec.counted:
        notes.append(f'The people were counted on one day of each year. For person-years, give counted = "{counted}".')
    main = values[(used or list(values))[0]]
    keep = np.ones(len(lines), bool)
    totals: dict[str, tuple[str, ...]] = {}
    for variable in variables:
        whole, dropped = _nested(variable, main, cube.decimal, variable.named_in(list(spec.where)), notes)
        keep &= ~np.isin(variable.rows, dropped) if dropped else True
        if whole is not None:
            totals[variable.name] = (variable.labels[whole],)
        wholes = [
            i for i, label in enumerate(variable.labels if variable.codes else ()) if i == whole or is_total(label)
        ]
        totals[f"{variable.name} code"] = tuple(variable.codes[i] for i in wholes)
    coded = {f"{v.name} code": Coded(v.rows, v.codes) for v in variables if v.codes and v.codes != v.labels}
    columns = [*((v.name, Coded(v.rows, v.labels)) for v in variables), *coded.items(), *values.items()]
    aliases = {usual: v.name for v in reversed(variables) if (usual := v.usual())}
    aliases |= {fold_header(name): v.name for v in variables for name in v.also if fold_header(name) not in aliases}
    layout = replace(
        layout,
        format=cube.format,
        aliases=dict(sorted(aliases.items(), key=lambda item: usual_name(item[0]) != item[0])),
        codes=frozenset(coded),
        never_summed=frozenset(v.name for v in variables if v.units is not None),
        marks=cube.marks,
        totals=totals,
        counted=counted,
    )
    cells = [Column.of(column) for _, column in columns]
    if not keep.all():
        rows = np.flatnonzero(keep)
        cells, lines = [column.take(rows) for column in cells], lines[rows]
    header = Row(0, [name for name, _ in columns])
    return Sheet(cube.origin, header, cells, lines, notes=notes, typed=True, layout=layout, decimal=cube.decimal)


def _counted(text: str) -> str | None:
    found = [name for name, pattern in _DAYS.items() if re.search(pattern, unaccented(text))]
    return found[0] if len(found) == 1 else None


def in_years(variable: Variable, notes: list[str]) -> Variable:
    """Dates that are the same day of each year, as years."""
    dates = [re.fullmatch(r"(.{0,20}?)\b((?:1[89]|2[01])\d\d)\b(.{0,20})", label) for label in variable.labels[:400]]
    found = [date for date in dates if date]
    days = {date[1] + date[3] for date in found}
    if len(found) < len(variable.labels) or len(days) != 1 or variable.units is not None:
        return variable
    if not (_counted(day := days.pop()) or re.fullmatch(r"\d\d\.\d\d\.|-\d\d-\d\d", day)):
        return variable
    notes.append(f"The figures are for one day of each year: {found[0][0]} was read as {found[0][2]}.")
    return replace(variable, labels=[date[2] for date in found], also=[*variable.also, "year"], day=day)


def _distinct(variable: Variable) -> Variable:
    """Two levels with one name, as two towns may have, are told apart by their codes or units."""
    labels, codes = [clean(label) for label in variable.labels], [clean(code) for code in variable.codes]
    for extra in (variable.units, codes):
        seen = Counter(labels)
        if extra and len(seen) < len(labels):
            labels = [f"{x} ({own})" if seen[x] > 1 and own else x for x, own in zip(labels, extra, strict=True)]
    if variable.units is not None and len(set(labels)) < len(labels):
        labels = [f"{label} ({i})" for i, label in enumerate(labels, 1)]
    return replace(variable, name=clean(variable.name), labels=labels, codes=codes)


def _side_by_side(cube: Cube, contents: Variable) -> tuple[list[Variable], dict[str, Coded], np.ndarray]:
    """A row for each combination of the other variables, and a column for each measure."""
    others = [variable for variable in cube.variables if variable is not contents]
    if len(contents.labels) == 1:
        return others, {contents.labels[0]: cube.values}, cube.lines
    if len(contents.labels) > limits.COLUMNS:
        raise InputError(f"{cube.origin}: it has more than {limits.COLUMNS:,} measures, the limit.")
    groups, number = group([Labels(v.rows, tuple(v.labels), v.name) for v in others], len(cube.lines))
    cell_count(cube.origin, [number, len(contents.labels)])
    table = np.full((len(contents.labels), number), len(cube.values.texts), np.int32)
    table[contents.rows, groups] = cube.values.codes
    if np.count_nonzero(table < len(cube.values.texts)) < len(groups):
        raise InputError(f"{cube.origin}: it gives two values for the same measure and labels. Remove one.")
    first, texts = first_rows(groups, number), [*cube.values.texts, ""]
    values = {label: Coded(codes, texts) for label, codes in zip(contents.labels, table, strict=True)}
    return [replace(v, rows=v.rows[first]) for v in others], values, cube.lines[first]


def _chosen_unit(cube: Cube, contents: Variable, spec: TableSpec) -> str:
    said = [value for key, value in spec.where.items() if contents.named_in([spec.columns.get(key, key)])]
    chosen = {fold_header(str(x)) for value in said for x in (value if isinstance(value, list | tuple) else [value])}
    units = {
        label if not unit and _no_count(label, unit) else unit
        for label, code, unit in zip(
            contents.labels, contents.codes or contents.labels, contents.units or (), strict=True
        )
        if not chosen or chosen & {fold_header(label), fold_header(code)}
    }
    if len({(_no_count("", unit), _factor(unit)) for unit in units}) > 1:
        raise InputError(f"{cube.origin}: its measures have different units ({listing(sorted(units))}). Choose one.")
    return min(units, default="")


def _no_count(label: str, unit: str) -> bool:
    """Whether the unit, or failing that the name, is of a rate, a share or some other thing that is not counted."""
    said = [unaccented(unit)] if _NUMBER.fullmatch(unaccented(unit)) else [unaccented(unit), unaccented(label)]
    return any(pattern.search(text) for text in said for pattern in (_PER, _PERCENT, _NO_COUNT))


def _factor(unit: str) -> float:
    unit = unaccented(unit)
    if per := _PER.search(unit):
        return 1 / float(re.sub(r"\D", "", per[1]) or 1000)
    return 0.01 if _PERCENT.search(unit) else 1000 if _THOUSANDS.fullmatch(unit) else 1


def _measures(units: Mapping[str, str], spec: TableSpec) -> FileLayout:
    """Which columns are the events and the people, where their names leave no choice."""
    rates = [name for name, unit in units.items() if _no_count(name, unit)]
    counts = [name for name in units if name not in rates]
    people = [name for name in counts if measure_of(name) == "exposure"]
    events = [name for name in counts if measure_of(name) == "count"]
    count = next((own[0] for own in (counts, events, [] if events else people) if len(own) == 1), None)
    population = people[0] if len(people) == 1 else None
    wanted = value_names(spec)
    refused = [name for name in rates if not counts or fold_header(name) in wanted]
    return FileLayout(
        count=count if counts or len(rates) > 1 else rates[0],
        exposure=population if count not in (None, population) and not wanted and hasattr(spec, "exposure") else None,
        population=population,
        rate=rates[0] if len(rates) == 1 else next(iter(units)) if len(units) == 1 else None,
        no_counts=listing(f"{name} ({units[name]})" if units[name] else name for name in refused) or None,
        measures=frozenset(units),
        unnamed_values=len(units) == 1,
        people=count is not None and count == population,
    )


def _in_ones(cube: Cube, values: Coded, name: str, unit: str, spec: TableSpec, notes: list[str]) -> Coded:
    """Thousands as ones, and a standard table's rates as rates per one."""
    factor = _factor(unit)
    if factor == 1 and (_no_count(name, unit) or re.search(r"\(.*\)", name)):
        factor = _factor(name if _no_count(name, unit) else name[name.index("(") :])
    if factor == 1 or (factor < 1 and not isinstance(spec, Standard)):
        return values
    notes.append(f"{name!r} has the unit {unit or name!r}, so it was multiplied by {factor:g}.")
    decimal = spec.decimal or cube.decimal
    if decimal is None and (odd := [x for x in values.texts if read_number(x, ".") != read_number(x, ",")]):
        raise InputError(f'{cube.origin}: give the decimal mark of figures such as {odd[0]}: decimal = "." or ",".')
    read = ((text, read_number(text, decimal or ".")) for text in values.texts)
    return Coded(values.codes, [text if x is None else Number(f"{x * factor:.15g}") for text, x in read])


def _nested(
    variable: Variable, values: Coded, decimal: str | None, chosen: bool, notes: list[str]
) -> tuple[int | None, list[int]]:
    """The level that is the total, and the levels to leave out so that nothing is counted twice."""
    labels = variable.labels
    banded = variable.usual() in ("age", "year") or all(map(is_band, labels[1:20]))  # overlaps show in the labels
    children = {} if banded or chosen else variable.children or by_prefix(variable.codes)
    if len(labels) < 2 or (variable.total is None and not children):
        return None, []
    numbers = values.each(lambda text: read_number(text, decimal or ".") or 0.0, float)
    amount = np.bincount(variable.rows, numbers, len(labels))
    whole = variable.total if variable.total is not None and amount[variable.total] >= amount.max() else None
    empty: list[int] = []
    parents, short, doubtful = [], 0.0, []
    for parent, parts in children.items():
        rest = amount[parent] - amount[list(parts)].sum()
        if parent == whole or is_total(labels[parent]):
            continue
        # Codes such as 10 and 100 may only be numbered in turn. 01 and 011, or 10 and 1080, are not.
        own, first = (variable.codes[i] if variable.codes else "" for i in (parent, parts[0]))
        nested = len(first) > len(own) + 1 or bool(re.search(r"(?<!\d)0\d+$", own))
        slack = _ROUNDING if nested and len(parts) > 1 else 1e-9
        if not variable.children and (abs(rest) > slack * amount[parent] or not amount[parent]):
            doubtful += [parent] * bool(rest > 0 and nested)
        elif 0 < rest == amount[parent]:  # its parts are listed, but only the whole has figures
            empty += parts
        else:
            parents.append(parent)
            short += max(rest, 0.0)

    def some(levels: list[int]) -> str:
        return f"{variable.name} = {listing((labels[i] for i in levels), 4)}"

    if parents:
        note = f"Left out {some(parents)}, which contain other levels. To use them, name them in `where`."
        kept = sum(amount[i] for i in set(range(len(labels))) - {*parents, whole} if not is_total(labels[i]))
        share = short / (short + kept) if short else 0.0
        notes.append(
            Note(f"{note} Their parts in the file lack {share:.1%} of the whole.", "left-out", share) if short else note
        )
    if empty:
        notes.append(f"Left out {some(empty)}, which have no figures, and kept the levels that contain them.")
    if doubtful:
        text = f"By their codes, {some(doubtful)} may contain other levels. If so, choose among them with `where`."
        notes.append(Note(text, "overlapping-levels"))
    return whole, parents + empty


def by_prefix(codes: Sequence[str]) -> dict[int, list[int]]:
    """Each level's parts, if the code of a part starts with that of its whole: 01 and 0114."""
    position = {code: i for i, code in enumerate(codes)}
    children: dict[int, list[int]] = {}
    for i, code in enumerate(codes):
        stems = (code[:end] for end in range(min(len(code), 20) - 1, 1, -1))
        if (stem := next((stem for stem in stems if stem in position), None)) is not None:
            children.setdefault(position[stem], []).append(i)
    return children


def measures_of(labels: Coded, units: Coded) -> Variable:
    """The measures of a table that gives each value's name and unit."""
    pairs = from_column("measure", labels, units)
    return replace(pairs, codes=(), units=pairs.codes)


def one_measure(count: int, name: str, unit: str) -> Variable:
    """The measures of a table that has only one."""
    return Variable("measure", np.zeros(count, np.int8), [name or "value"], units=[unit])


def from_column(name: str, labels: Coded, codes: Coded | None = None) -> Variable:
    """A variable whose levels are the distinct pairs of a label and a code."""
    if codes is None:
        return Variable(name, *compact(labels))
    rows, number = group(
        [Labels(own.codes, tuple(own.texts), name) for own in map(compact, (labels, codes))], len(labels.codes)
    )
    first = first_rows(rows, number)
    names, keys = ([own.texts[code] for code in own.codes[first]] for own in (labels, codes))
    return Variable(name, rows, names, keys)
