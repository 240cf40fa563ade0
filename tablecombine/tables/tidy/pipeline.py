"""The steps from a raw table to a tidy, checked one."""

import numpy as np

from tablecombine.errors import InputError, suggest
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Source, Standard
from tablecombine.tables.core.table import Field, Labels, Schema, Table
from tablecombine.tables.core.words import figure, plural, toml_key
from tablecombine.tables.core.working_table import TOTAL, WorkingTable
from tablecombine.tables.tidy import totals
from tablecombine.tables.tidy.omitted_rows import restore_absent
from tablecombine.tables.tidy.overlaps import drop_overlaps, drop_subtotals, refuse_mixed_bands
from tablecombine.tables.tidy.select_rows import gather
from tablecombine.tables.tidy.summing import sum_over
from tablecombine.tables.tidy.unknown_levels import omission, settle_unknown, unknown_rows


def tidy(raw: RawTable, schema: Schema, planning: bool = False) -> Table:
    """A source's, population's or standard's rows, with distinct and disjoint labels and no totals.

    If `planning`, a source need not have a column of counts.
    """
    spec, layout = raw.spec, raw.layout
    kind = "events" if isinstance(spec, Source) else "rates" if isinstance(spec, Standard) else "population"
    if not planning or raw.layout.no_counts:
        _require_values(raw, kind)
    rows, cover = gather(raw, schema)
    for name, axis in rows.axes.items():
        if axis.levels == (TOTAL,):
            rows.notes.append(f"Column {axis.column!r} has only totals, so the table is a sum over {name}.")
            rows = rows.without(name)
    shared = _shared(raw, rows)
    events, check = kind == "events", spec.check_totals and kind != "rates"
    # Whether a total is made up only of rows that the file has.
    complete = layout.format != "eurostat" and (layout.absent is None or layout.absent[1] == 0)
    if events and layout.absent is not None:
        rows = restore_absent(rows, layout.absent, [name for name in rows.axes if shared[name]])
    elif layout.absent is not None:
        rows.notes.append("The export hides rows with few or no events, so their population is missing from it.")
    if isinstance(spec, Source):
        _check_sizes(raw, rows, before_summing=True)
    for name in rows.axes:
        declared = raw.setting("totals", name, rows.axes[name].column) is not None
        rows = drop_subtotals(rows, name, declared, check, events)
        rows = drop_overlaps(rows, name, schema.get(name, Field()), check, events, layout.format == "eurostat")
    if check:
        settled = {name for name in rows.axes if raw.setting("totals", name, rows.axes[name].column) is not None}
        totals.refuse_unnamed_totals(rows, settled | {name for name, field in schema.items() if field.levels})
    if check and totals.has_totals(rows):
        plain = layout.format == "plain"
        header = next(iter(raw.value_columns().values()), None)
        column = f", column {header!r}" if isinstance(header, str) and not layout.unnamed_values else ""
        totals.check_totals(rows, events=events, complete=complete, sizes=plain, column=column)
    for name in reversed([name for name, axis in rows.axes.items() if axis.summed]):
        axis = rows.axes[name]
        if axis.column in layout.never_summed and len(axis.levels) > 1:
            raise InputError(
                f"{raw.origin}: the levels of column {axis.column!r} cannot be added up. Choose one, as in "
                f'where = {{ {toml_key(axis.column)} = "{axis.levels[0]}" }}, or declare it as a dimension.'
            )
        rows = sum_over(rows, name, kind=kind, shared=shared[name], use_totals=spec.check_totals)
        for other in rows.axes:
            refuse_mixed_bands(rows, other, schema.get(other, Field()), axis.column)
    if totals.has_totals(rows):
        rows = totals.drop_totals(totals.pool_hidden(rows) if check and complete else rows, check, complete)
    unknown = unknown_rows(rows) if events and spec.unknown != "redistribute" else None
    for name in rows.axes:
        rows = settle_unknown(rows, name, spec.unknown == "redistribute" and kind != "rates")
    if isinstance(spec, Source):
        rows = _check_sizes(raw, rows, before_summing=False)
    if not events and np.isnan(rows.count[0]) and np.isnan(rows.count).all():  # a planned source has no counts yet
        raise InputError(f"{raw.origin}: every value is missing.")
    _note_hidden(rows)
    labels = {name: rows.axes[name] for name in schema if name in rows.axes}
    return Table(
        raw.origin,
        {name: Labels(axis.codes, axis.levels, axis.column) for name, axis in labels.items()},
        rows.lines,
        rows.count,
        rows.size,
        rows.bounds if rows.suppressed().any() else None,
        rows.pool,
        rows.pool_counts,
        cover,
        tuple(dict.fromkeys(rows.notes)),
        publisher="" if layout.format == "plain" else layout.format,
        divides_events=tuple(name for name, axis in labels.items() if shared[name] and axis.column in layout.shared),
        unknown=unknown,
        omit_unknown=spec.unknown == "omit",
    )


def _require_values(raw: RawTable, kind: str) -> None:
    key = "rate" if kind == "rates" else "count"
    if raw.layout.no_counts and kind != "rates":
        raise InputError(
            f"{raw.origin}: the file holds {raw.layout.no_counts}, not counts. Rates can serve as a [standard] table."
        )
    if key not in raw.value_columns():
        numeric = [header for header in raw.columns if raw.holds_numbers(header)]
        raise InputError(f"{raw.origin}: say which column holds the {key}s, with `{key}`.{suggest('', numeric)}")


def _shared(raw: RawTable, rows: WorkingTable) -> dict[str, bool | None]:
    """For each axis, whether its levels share one population, if that is known."""
    said = raw.spec.shared_exposure
    for name in said or ():
        if not raw.provides(name):
            raise InputError(
                f"{raw.origin}: `shared_exposure` names {name!r}, which is no column.{suggest(name, raw.names())}"
            )
    headers = raw.layout.shared if said is None else {raw.header_of(name) or name for name in said}
    known = said is not None or raw.layout.format != "plain"
    shared = {
        name: axis.column.removesuffix(" before recoding") in headers if known else None
        for name, axis in rows.axes.items()
    }
    if (side := raw.side_by_side()) and any(isinstance(columns, str) for columns in raw.value_columns().values()):
        shared[side] = True
    return shared


def _check_sizes(raw: RawTable, rows: WorkingTable, before_summing: bool) -> WorkingTable:
    """Refuse events without exposure and more events than trials. Rows with neither a count nor a size are dropped."""
    if rows.size is None or (before_summing and not any(axis.summed for axis in rows.axes.values())):
        return rows
    key, columns = list(raw.value_columns().items())[-1]
    column = f", column {columns!r}" if isinstance(columns, str) else ""
    least = rows.count if rows.bounds is None else rows.limits()[0]
    choice = getattr(raw.spec, "missing_exposure", None)
    omit = choice == "omit" or (choice is None and raw.layout.format == "wonder")
    absent = np.isnan(rows.size)
    bad = (least > rows.size) if key == "trials" else (least > 0) & (rows.size == 0)
    if before_summing:
        for axis in rows.axes.values():
            bad &= ~axis.has([TOTAL, *axis.unknown])
        bad &= key == "trials"
    elif not omit:
        bad |= absent & (least > 0)
    elif key == "exposure":
        absent, bad = absent | bad, np.zeros_like(bad)
    if bad.any():
        row = int(np.argmax(bad))
        size, amount = rows.size[row], f"{'at least ' * bool(np.isnan(rows.count[row]))}{figure(least[row])} events"
        counts = raw.value_columns().get("count")
        labels = rows.describe(row) + (f"; the events are in column {counts!r}" if isinstance(counts, str) else "")
        if key == "trials" and not np.isnan(size):
            raise InputError(f"{rows.place(row)}{column}: {amount} in only {figure(size)} trials ({labels}).")
        raise InputError(
            f"{rows.place(row)}{column}: {amount}, but the {key} {'are' if key == 'trials' else 'is'} "
            f"{'missing' if np.isnan(size) else 'zero'} ({labels}). Correct it, or leave such rows out "
            'with missing_exposure = "omit".'
        )
    if before_summing or not absent.any():
        return rows
    if absent.all():
        raise InputError(f'{raw.origin}{column}: no row has any {key}. To use the counts alone, set {key} = "".')
    advice = ' To keep them, give a [[population]] and set exposure = "".' if raw.layout.format == "wonder" else ""
    rows.notes.append(omission(rows, absent, f"no {key}, such as {rows.describe(int(absent.argmax()))}", advice=advice))
    return rows.take(np.flatnonzero(~absent))


def _note_hidden(rows: WorkingTable) -> None:
    hidden = int(np.count_nonzero(np.isnan(rows.count)))
    suppressed = int(np.count_nonzero(rows.suppressed())) if hidden else 0
    if suppressed:
        note = f"{plural(suppressed, 'count')} suppressed, and used as bounds."
        if rows.pool is not None and rows.pool_counts is not None:
            note += (
                f" The table's totals fix {plural(len(rows.pool_counts), 'sum')} of {(rows.pool >= 0).sum():,} of them."
            )
        rows.notes.append(note)
    if hidden > suppressed:
        rows.notes.append(f"{plural(hidden - suppressed, 'value')} missing, and not taken as zero.")
