"""The steps from a raw table to a tidy, checked one."""

from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, suggest
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Source, Standard
from tablecombine.tables.core.table import Field, Note, Schema, Table
from tablecombine.tables.core.words import figure, plural, toml_key
from tablecombine.tables.core.working_table import TOTAL, WorkingTable, group, stacked
from tablecombine.tables.tidy import totals
from tablecombine.tables.tidy.omitted_rows import restore_absent, unseen_levels
from tablecombine.tables.tidy.overlaps import drop_overlaps, drop_subtotals, refuse_mixed_bands
from tablecombine.tables.tidy.select_rows import gather
from tablecombine.tables.tidy.set_aside import as_table, without_exposure
from tablecombine.tables.tidy.summing import printed_parts, sum_over
from tablecombine.tables.tidy.suppression import contradiction
from tablecombine.tables.tidy.unknown_levels import mark_unknown, settle_unknown, unknown_rows


def tidy(raw: RawTable, schema: Schema, planning: bool = False, leeway: float = 0.0) -> Table:
    """A source's, population's or standard's rows, with distinct and disjoint labels and no totals.

    If `planning`, a source need not have a column of counts. Totals may miss their parts by the share `leeway`.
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
    causes = tuple(name for name in schema if shared.get(name) and rows.axes[name].column in layout.shared)
    rows = mark_unknown(rows, raw, schema, causes)
    events, rounded = kind == "events", getattr(spec, "rounded", None) or 1
    check = totals.Checking(events, rounded * (rounded > 1), leeway) if spec.check_totals and kind != "rates" else None
    if isinstance(spec, Source) and (warning := contradiction(rows, spec.suppressed is not None)):
        rows.notes.append(warning)
    # Whether a total is made up only of rows that the file has.
    complete = layout.format != "eurostat" and (layout.absent is None or layout.absent[1] == 0)
    restored = None
    if events and layout.absent is not None:
        shown, rows = len(rows), restore_absent(rows, layout, [name for name in rows.axes if shared[name]])
        if len(rows) > shown:
            in_sums = any(axis.summed and not shared[name] for name, axis in rows.axes.items())
            restored = 0 if in_sums else int(rows.lines[shown])
        rows.notes.extend(unseen_levels(rows, shown, layout, [name for name in rows.axes if shared[name]]))
    elif layout.absent is not None:
        rows.notes.append("The export hides rows with few or no events, so their population is missing from it.")
    if isinstance(spec, Source):
        _check_sizes(raw, rows, before_summing=True)
    rows = _disjoint(raw, rows, schema, check, complete)
    rows, parts = _summed(raw, rows, schema, kind, shared, rounded > 1)
    summed = rows
    if totals.has_totals(rows):
        rows.notes.extend(totals.nothing_left(rows) if events and complete else ())
        if check and rounded == 1 and (complete or (causes and layout.absent)):
            rows = totals.pool_hidden(rows, None if complete else causes)
        rows = totals.drop_totals(rows, check is not None, complete)
    unknown = unknown_rows(rows) if events and spec.unknown != "redistribute" else None
    for name in rows.axes:
        rows = settle_unknown(rows, name, spec.unknown == "redistribute" and kind != "rates")
    unsized = None
    if isinstance(spec, Source):
        rows, unsized = _sized(raw, rows, restored)
    if not events and np.isnan(rows.count[0]) and np.isnan(rows.count).all():  # a planned source has no counts yet
        raise InputError(f"{raw.origin}: every value is missing.")
    _note_hidden(rows)
    _warn_of_overlaps(raw, rows)
    return replace(
        as_table(replace(rows, axes={name: rows.axes[name] for name in schema if name in rows.axes})),
        pool=rows.pool,
        pool_counts=rows.pool_counts,
        where=cover,
        notes=tuple(dict.fromkeys(rows.notes)),
        publisher="" if layout.format == "plain" else layout.format,
        divides_events=causes,
        unknown=unknown,
        omit_unknown=spec.unknown == "omit",
        parts=None if parts is None else parts[_positions(rows, summed)],
        restored_from=restored,
        unsized=unsized,
    )


def _disjoint(
    raw: RawTable, rows: WorkingTable, schema: Schema, check: totals.Checking | None, complete: bool
) -> WorkingTable:
    """The rows without subtotals and overlapping bands. Totals are checked, and stay."""
    layout = raw.layout
    settled = {name for name, axis in rows.axes.items() if raw.setting("totals", name, axis.column) is not None}
    for name in rows.axes:
        rows = drop_subtotals(rows, name, name in settled, check)
        rows = drop_overlaps(rows, name, schema.get(name, Field()), check, layout.format == "eurostat")
    if check:
        totals.refuse_unnamed_totals(rows, settled | {name for name, field in schema.items() if field.levels})
    if check and totals.has_totals(rows):
        header = next(iter(raw.value_columns().values()), None)
        column = f", column {header!r}" if isinstance(header, str) and not layout.unnamed_values else ""
        totals.check_totals(rows, check, complete=complete, sizes=layout.format == "plain", column=column)
    return rows


def _summed(
    raw: RawTable, rows: WorkingTable, schema: Schema, kind: str, shared: dict[str, bool | None], rounded: bool
) -> tuple[WorkingTable, np.ndarray | None]:
    """The rows summed over the columns that are no dimension; and if `rounded`, how many counts each adds up."""
    parts = None
    for name in reversed([name for name, axis in rows.axes.items() if axis.summed]):
        axis = rows.axes[name]
        if axis.column in raw.layout.never_summed and len(axis.levels) > 1:
            raise InputError(
                f"{raw.origin}: the levels of column {axis.column!r} cannot be added up. Choose one, as in "
                f'where = {{ {toml_key(axis.column)} = "{axis.levels[0]}" }}, or declare it as a dimension.'
            )
        if rounded:
            parts = printed_parts(rows, name, np.ones(len(rows)) if parts is None else parts, raw.spec.check_totals)
        rows = sum_over(rows, name, kind=kind, shared=shared[name], use_totals=raw.spec.check_totals)
        for other in rows.axes:
            refuse_mixed_bands(rows, other, schema.get(other, Field()), axis.column)
    return rows, parts


def _positions(some: WorkingTable, rows: WorkingTable) -> np.ndarray:
    """Where each of some rows is among the distinct rows that they were taken from."""
    axes = [stacked(axis, some.axes[name]) for name, axis in rows.axes.items()]
    return group(axes, len(rows) + len(some))[0][len(rows) :]


def _warn_of_overlaps(raw: RawTable, rows: WorkingTable) -> None:
    for name, axis in rows.axes.items():
        if axis.column in raw.layout.overlapping and len(axis.levels) > 1:
            text = (
                f"One event can be under several levels of column {axis.column!r}, so sums over {name}, such as a "
                "life table's rates, may count it more than once."
            )
            rows.notes.append(Note(text, "overlapping-levels"))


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


def _check_sizes(raw: RawTable, rows: WorkingTable, before_summing: bool) -> np.ndarray | None:
    """Refuse events without exposure and more events than trials. Gives the rows to leave out for having no size."""
    if rows.size is None or (before_summing and not any(axis.summed for axis in rows.axes.values())):
        return None
    key, columns = list(raw.value_columns().items())[-1]
    if key != "trials" and rows.size.min(initial=1.0) > 0:  # which is false with any NaN
        return None
    column = f", column {columns!r}" if isinstance(columns, str) else ""
    least = rows.count if rows.bounds is None else rows.limits()[0]
    choice = getattr(raw.spec, "missing_exposure", None)
    omit = choice == "omit" or (choice is None and raw.layout.format == "wonder")
    absent = np.isnan(rows.size)
    bad = (least > rows.size) if key == "trials" else (least > 0) & (rows.size == 0)
    if before_summing:
        bad &= ~rows.totals() & ~rows.unknown() & (key == "trials")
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
    return absent


def _sized(raw: RawTable, rows: WorkingTable, restored: int | None) -> tuple[WorkingTable, Table | None]:
    """The rows that have their exposure or trials, and the others if another table might give them an exposure."""
    absent = _check_sizes(raw, rows, before_summing=False)
    if absent is None or not absent.any():
        return rows, None
    key, columns = list(raw.value_columns().items())[-1]
    if absent.all() and raw.layout.format == "wonder" and key == "exposure":
        rows.notes.append("No row has a population for all that it covers, so the counts were used alone.")
        return replace(rows, size=None), None
    if absent.all():
        column = f", column {columns!r}" if isinstance(columns, str) else ""
        raise InputError(f'{raw.origin}{column}: no row has any {key}. To use the counts alone, set {key} = "".')
    out = rows.take(np.flatnonzero(absent))
    rows.notes.extend(without_exposure(out, key, rows.limits()[0].sum(), restored))
    borrows = (
        key == "exposure" and raw.layout.format == "wonder" and getattr(raw.spec, "missing_exposure", None) is None
    )
    return rows.take(np.flatnonzero(~absent)), as_table(out) if borrows else None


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
