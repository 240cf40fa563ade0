"""From a raw table to rows: choose the label columns, keep the rows that `where` asks for, and read the numbers."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core.bands import is_band
from tablecombine.tables.core.coded_column import Coded, Column
from tablecombine.tables.core.numbers import is_number, is_value
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Columns
from tablecombine.tables.core.table import Field, Schema
from tablecombine.tables.core.words import as_text, fold, fold_header, is_measure, is_total, toml_key
from tablecombine.tables.core.working_table import TOTAL, LabelColumn, WorkingTable, count_distinct, first_repeat
from tablecombine.tables.shape import where
from tablecombine.tables.shape.labels import as_bands, check_declared, read_axis, real_levels
from tablecombine.tables.shape.values import read_values

Axes = dict[str, LabelColumn]
Cover = dict[str, tuple[str, ...]]


def gather(raw: RawTable, schema: Schema) -> tuple[WorkingTable, Cover]:
    """Rows with distinct labels, which still hold totals and columns to be summed over."""
    notes = list(raw.notes)
    headers = {key: _headers(raw, key, columns) for key, columns in raw.value_columns().items()}
    _check_across(raw, schema)
    raw, axes, cover = labelled(raw, schema, notes)
    axes = blanks_as_totals(raw, axes)
    if raw.side_by_side() and (total := _total_column(raw, axes, headers)):
        next(iter(headers.values()))[TOTAL] = total
        raw = replace(raw, layout=replace(raw.layout, measures=raw.layout.measures | {total}))
    axes |= blanks_as_totals(raw, _extra_axes(raw, axes, notes))
    if raw.side_by_side():
        return _side_by_side(raw, axes, headers, schema, notes), cover
    values = [read_values(raw, columns[""], key, notes) for key, columns in headers.items()]
    if not {"count", "rate"} & set(headers):
        values.insert(0, (np.full(len(raw.lines), np.nan), None))
    (count, bounds), *rest = values
    return WorkingTable(raw.origin, axes, raw.lines, count, rest[0][0] if rest else None, bounds, notes=notes), cover


def labelled(raw: RawTable, schema: Schema, notes: list[str]) -> tuple[RawTable, Axes, Cover]:
    """The rows that `where` keeps, their dimensions' labels, and what `where` says of the other dimensions."""
    side = raw.side_by_side()
    for key in ("recode", "totals", "lower_bounds", "where"):
        for name in getattr(raw.spec, key):
            if not raw.provides(name) and not (key == "where" and name in schema):
                options = [*raw.names(), *(schema if key == "where" else ())]
                raise InputError(
                    f"{raw.origin}: `{key}` names {name!r}, which is neither a column of labels nor a dimension "
                    f"that it can apply to.{suggest(name, options)}"
                )
    for name in raw.spec.columns:
        raw.header_of(name)
    axes: Axes = {}
    for name, field in schema.items():
        if name != side and (header := raw.header_of(name)) is not None:
            axes[name] = _dimension(raw, name, header, field, notes)
    cover: Cover = {}
    for name, field in schema.items():
        limit = raw.layout.filters.get(fold_header(name))
        if limit and name not in raw.spec.where and not raw.provides(name):
            cover[name] = where.covered(f"{raw.origin} (its footer's limits stand for `where`)", name, limit, field)
            notes.append(f"As its footer says, it covers only {name} = {listing(cover[name], 4)}.")
    keep = None
    for name, value in raw.spec.where.items():
        header = raw.header_of(name)
        if header is None and name != side:
            cover[name] = where.covered(raw.origin, name, where.wanted_labels(value), schema[name])
        elif header is not None and name != side:
            name = name if name in axes else next((own for own in axes if axes[own].column == header), name)
            axis = axes[name] if name in axes else read_axis(raw, name, header, None, [])
            chosen = _chosen(raw, name, axis, value, schema)
            keep = chosen if keep is None else keep & chosen
    if keep is not None and not keep.all():
        if not keep.any():
            raise InputError(f"{raw.origin}: no row has all the labels that `where` names.")
        rows = np.flatnonzero(keep)
        notes.append(f"`where` kept {len(rows):,} of {len(keep):,} rows.")
        raw, axes = raw.take(rows), {name: axis.take(rows) for name, axis in axes.items()}
    for name, axis in axes.items():
        check_declared(raw, name, axis, schema[name])
    return raw, axes, cover


def blanks_as_totals(raw: RawTable, axes: Axes) -> Axes:
    """An empty label in a row that says Total elsewhere is a total too, as is a last row with no labels at all."""
    blank = [name for name, axis in axes.items() if "" in axis.levels]
    if not blank:
        return axes
    total = np.zeros(len(raw.lines), bool)
    for header in raw.label_headers():
        total |= raw.columns[header].text().each(is_total)
    for axis in axes.values():
        total |= axis.has(axis.subtotals)
    if len(blank) == len(axes) and raw.spec.check_totals and not raw.typed and not any(a.summed for a in axes.values()):
        unlabelled = np.all([axis.has([""]) for axis in axes.values()], axis=0)
        foot = np.asarray(raw.lines) == raw.lines[len(total) - 1]
        total |= unlabelled & (unlabelled == foot).all() & (len(axes) > 1)
    result = dict(axes)
    for name in blank:
        axis = axes[name]
        empty = axis.has([""])
        if (empty & ~total).any() and not axis.summed:
            raise InputError(
                f"{raw.place(int(np.argmax(empty & ~total)), axis.column)}: the label is empty. Fill it in, or say "
                f'what it means: recode = {{ {toml_key(name)} = {{ "" = "Total" }} }}, or "Unknown".'
            )
        result[name] = axis.with_labels(*Coded(axis.codes, axis.levels).marking(empty & total, TOTAL))
    return result


def _check_across(raw: RawTable, schema: Schema) -> None:
    names = {fold_header(name) for name in schema}
    for text in raw.columns[raw.across[-1]].text().texts if raw.across else ():
        if fold_header(text) in names:
            raise InputError(
                f"{raw.origin}: {text!r} is a dimension, but was taken for a heading of {raw.across[-1]}. "
                "List the label columns with `down`."
            )


def _total_column(raw: RawTable, axes: Axes, headers: Mapping[str, dict[str, str]]) -> str | None:
    """A column headed Total beside side-by-side counts, if it can be the total of nothing else."""
    used = {axis.column for axis in axes.values()}
    spare = [header for header in raw.label_headers() if header not in used]
    totals = [header for header in spare if is_total(header)]
    plain = all("" in columns for columns in list(headers.values())[1:])
    if len(totals) != 1 or not plain or any(map(is_total, next(iter(headers.values())))):
        return None
    return totals[0] if [header for header in spare if raw.holds_numbers(header)] == totals else None


def _dimension(raw: RawTable, name: str, header: str, field: Field, notes: list[str]) -> LabelColumn:
    axis = read_axis(raw, name, header, field, notes)
    return as_bands(raw, name, axis, field, notes) if field.interval else axis


def _chosen(raw: RawTable, name: str, axis: LabelColumn, value: object, schema: Schema) -> np.ndarray:
    totals = [as_text(label) for label in raw.setting("totals", name, axis.column, ())]
    wanted = where.wanted_labels(value)
    return axis.has(where.matching(raw.origin, name, axis, wanted, schema.get(name, Field()), totals))


def _headers(raw: RawTable, key: str, columns: Columns) -> dict[str, str]:
    """A key's columns by level; a single column has the level ''."""
    if isinstance(columns, str):
        return {"": raw.need(columns, key)}
    ((name, by_level),) = columns.items()
    first = next(iter(raw.value_columns().values()))
    levels = {as_text(level): raw.need(header, key) for level, header in by_level.items()}
    if isinstance(first, str) or name not in first or set(levels) != set(map(as_text, first[name])):
        raise InputError(
            f"{raw.origin}: `{key}` has side-by-side columns, so `count` needs one for each of its levels."
        )
    if "" in levels or (key == "count" and len(set(levels.values())) < len(levels)):
        raise InputError(f"{raw.origin}: each level of {name} in `{key}` needs a name and a column of its own.")
    if raw.header_of(name) is not None:
        raise InputError(f"{raw.origin}: {name} is both a column and the dimension of the side-by-side `{key}`.")
    return levels


def _side_by_side(
    raw: RawTable, axes: Axes, headers: Mapping[str, dict[str, str]], schema: Schema, notes: list[str]
) -> WorkingTable:
    """One row for each row and level of the side-by-side columns."""
    name = raw.side_by_side() or ""
    levels = list(next(iter(headers.values())))
    coded = Coded(np.arange(len(levels)), levels)
    head = replace(raw, columns={name: Column.of(coded)}, lines=np.full(len(levels), max(raw.lines[0] - 1, 1)))
    head = replace(head, spec=replace(raw.spec, columns={}), across=())
    side = (
        _dimension(head, name, name, schema[name], notes) if name in schema else read_axis(head, name, name, None, [])
    )
    chosen = np.arange(len(levels))
    if name in raw.spec.where:
        chosen = np.flatnonzero(_chosen(head, name, side, raw.spec.where[name], schema))
        if not len(chosen):
            raise InputError(f"{raw.origin}: no column has the level of {name} that `where` names.")
    side = side.take(chosen)
    check_declared(head, name, side, schema.get(name, Field()))
    if len(side.levels) < len(chosen):
        raise InputError(f"{raw.origin}: two of the side-by-side columns are for the same level of {name}.")
    arrays = []
    for key, columns in headers.items():
        needed = [columns.get("") or columns[levels[i]] for i in chosen]
        read = {header: read_values(raw, header, key, notes) for header in dict.fromkeys(needed)}
        arrays.append([read[header] for header in needed])
    count, *size = (np.stack([values for values, _ in parts], axis=1).ravel() for parts in arrays)
    bounds = None
    if any(own is not None for _, own in arrays[0]):
        none = np.full((len(raw.lines), 2), np.nan)
        bounds = np.stack([none if own is None else own for _, own in arrays[0]], axis=1).reshape(-1, 2)
    axes = {own: replace(axis, codes=np.repeat(axis.codes, len(chosen))) for own, axis in axes.items()}
    axes[name] = replace(side, codes=np.tile(side.codes, len(raw.lines)))
    lines = np.repeat(raw.lines, len(chosen))
    return WorkingTable(raw.origin, axes, lines, count, size[0] if size else None, bounds, notes=notes)


def _extra_axes(raw: RawTable, axes: Axes, notes: list[str]) -> Axes:
    """The fewest other columns that tell the rows apart. They are summed over."""
    count = len(raw.lines)
    used = {axis.column for axis in axes.values()}
    others = [header for header in raw.label_headers() if header not in used]
    extra: Axes = {}
    if (distinct := count_distinct(list(axes.values()), count)) < count:
        for key, axis in _candidates(raw, axes, others):
            more = count_distinct([*axes.values(), *extra.values(), axis], count)
            if more > distinct:
                extra[key], distinct = axis, more
            if distinct == count:
                break
        for key in reversed(list(extra)[:-1]):
            rest = [axis for own, axis in extra.items() if own != key]
            if TOTAL not in extra[key].levels and count_distinct([*axes.values(), *rest], count) == distinct:
                del extra[key]
        if distinct < count:
            refuse_repeats(raw, axes | extra)
    order = {header: i for i, header in enumerate(raw.columns)}
    filters = {raw.header_of(name) for name in raw.spec.where} | raw.layout.codes
    if unused := [header for header in others if header not in extra and header not in filters]:
        notes.append(f"Not dimensions, and so summed over or not used: columns {listing(map(repr, unused))}.")
    return dict(sorted(extra.items(), key=lambda item: order.get(item[0], len(order))))


def _candidates(raw: RawTable, axes: Axes, others: list[str]) -> list[tuple[str, LabelColumn]]:
    """Columns that could classify the rows: text before whole numbers, and never fractions or a measure."""
    ranked = []
    for header in others:
        values = raw.columns[header].numbers()
        if values is not None and (np.modf(values)[0] > 0).any():
            continue
        axis = read_axis(raw, header, header, None, [])
        numeric = all(is_value(level) for level in axis.levels) and any(map(is_number, axis.levels))
        if numeric and is_measure(header):
            continue
        if not numeric or all(level.lstrip("-").isdigit() for level in axis.levels if is_number(level)):
            levels = real_levels(axis)
            if not numeric and all(map(is_band, levels)):  # bands may overlap, even if they are no dimension
                axis = as_bands(raw, header, axis, Field(), [])
            rank = 0 if TOTAL in axis.levels else 2 + len(axis.levels) if numeric else 1
            ranked.append((rank, header if header not in axes else f"{header} (column)", axis))
    for name, axis in axes.items():
        if recode := raw.setting("recode", name, axis.column):  # levels that were merged on purpose
            codes, texts = raw.columns[axis.column].text()
            merged = {fold(as_text(old)) for old in recode}
            before = LabelColumn(codes, (), f"{axis.column} before recoding", summed=True)
            ranked.append((0, before.column, before.with_labels(codes, [x * (fold(x) in merged) for x in texts])))
    return [(key, axis) for _, key, axis in sorted(ranked, key=lambda entry: entry[0])]


def refuse_repeats(raw: RawTable, axes: Axes) -> None:
    count = len(raw.lines)
    if count_distinct(list(axes.values()), count) < count:
        first, later = first_repeat(list(axes.values()), count)
        labels = ", ".join(f"{axis.column} = {axis.label(later)}" for axis in axes.values())
        raise InputError(
            f"{raw.origin}, row {raw.lines[later]}: it repeats the labels of row {raw.lines[first]} "
            f"({labels or 'there are none'}), and no other column tells them apart. Remove one, or add them up."
        )
