"""Sum over a column that is no dimension."""

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.words import plural, quoted
from tablecombine.tables.core.working_table import TOTAL, WorkingTable, first_rows, sums


def sum_over(rows: WorkingTable, name: str, *, kind: str, shared: bool | None, use_totals: bool) -> WorkingTable:
    """`kind` is events, population or rates. `shared` says whether the levels have one population between them."""
    axis = rows.axes[name]
    groups, number = rows.group(name)
    total = axis.has([TOTAL])
    parts = ~total
    first = first_rows(groups, number)
    members = np.bincount(groups[parts], minlength=number)
    stated = np.full(number, -1)
    stated[groups[total]] = np.flatnonzero(total)
    if not use_totals:
        stated[members > 0] = -1
    result = rows.without(name).take(first)
    given = stated >= 0
    if kind == "rates":
        if (~given & (members > 1)).any():
            raise InputError(
                f"{rows.origin}: the rates differ by column {axis.column!r}, which is no dimension, and rates cannot "
                "be added. Declare it as a dimension, or choose one level with `where`."
            )
        if given.any():
            rows.notes.append(f"Used the totals over column {axis.column!r}, which is no dimension.")
        return rows.without(name).take(np.where(given, stated, first))

    # A total over a dimension that lacks some of this column's levels is no longer the total of the summed rows.
    levels = len(set(axis.levels) - {TOTAL})
    partial = result.totals() & ~given & (members < levels)

    def add_sizes(values: np.ndarray) -> np.ndarray:
        counted = parts & ~(axis.has(axis.unknown) & np.isnan(values))
        added = sums(groups[counted], values[counted], number)
        added[sums(groups, counted, number) == 0] = np.nan
        once = np.full(number, np.nan)
        np.fmax.at(once, groups[counted], values[counted])
        direct = np.where(given, values[stated], np.nan)
        if _is_shared(rows, name, values[counted], groups[counted], once, direct, shared):
            rows.notes.append(f"The population repeats over column {axis.column!r}, and was counted once.")
            added = once
        return np.where(partial, np.nan, np.where(np.isnan(direct), added, direct))

    size = None if rows.size is None else add_sizes(rows.size)
    bounds = None
    if kind == "population":
        count = add_sizes(rows.count)
    else:
        low, high = rows.limits()
        least, most = (sums(groups[parts], limit[parts], number) for limit in (low, high))
        most[members == 0] = np.inf
        exact = given & ~np.isnan(rows.count[stated])
        least = np.where(exact, low[stated], np.where(given, np.maximum(least, low[stated]), least))
        most = np.where(exact, high[stated], np.where(given, np.minimum(most, high[stated]), most))
        missing = sums(groups, parts & np.isnan(rows.count) & ~rows.suppressed(), number) > 0
        missing = partial | ((missing | (members == 0)) & ~exact & ~(given & rows.suppressed()[stated]))
        count = np.where((least == most) & ~missing, least, np.nan)
        if (bounded := np.isnan(count) & ~missing).any():
            bounds = np.where(bounded[:, None], np.stack([least, most], axis=1), np.nan)
    note = f"Summed over column {axis.column!r} ({plural(levels, 'level')}), which is no dimension"
    note += f", using the table's own {plural(int(given.sum()), 'total')}." if given.any() else "."
    if (short := int(np.count_nonzero(~given & ~partial & (members < levels)))) and members.sum() > levels:
        note += f" {short:,} of the sums have rows for only some of its levels."
    rows.notes.append(note)
    return WorkingTable(rows.origin, result.axes, result.lines, count, size, bounds, notes=rows.notes)


def printed_parts(rows: WorkingTable, name: str, parts: np.ndarray, use_totals: bool) -> np.ndarray:
    """How many printed counts each row of `sum_over` adds up, given that number for each of these rows."""
    groups, number = rows.group(name)
    total = rows.axes[name].has([TOTAL])
    added = sums(groups, parts * ~total, number)
    stated = sums(groups, parts * (total & ~np.isnan(rows.count)), number)
    return np.where((stated > 0) & (use_totals | (added == 0)), stated, added)


def _is_shared(
    rows: WorkingTable,
    name: str,
    values: np.ndarray,
    groups: np.ndarray,
    once: np.ndarray,
    direct: np.ndarray,
    said: bool | None,
) -> bool:
    column = rows.axes[name].column
    differs = ~np.isnan(values) & (values != once[groups])
    if said and differs.any():
        raise InputError(
            f"{rows.origin}: the population should repeat over column {column!r}, but it differs between its levels "
            f"({values[differs][0]:.12g} and {once[groups[differs][0]]:.12g}). See `shared_exposure`."
        )
    if said is not None:
        return said
    several = (np.bincount(groups, minlength=len(once)) > 1) & (once > 0)
    if differs.any() or not several.any():
        return False
    if (stated := several & ~np.isnan(direct)).any():
        return bool((direct[stated] == once[stated]).all())
    key = f"shared_exposure = [{quoted(column)}]"
    if np.ptp(once[several]) == 0:
        rows.notes.append(f"Every row has the same population, which was summed. To count it once, set {key}.")
        return False
    raise InputError(
        f"{rows.origin}: the exposure or population is the same for every level of column {column!r}, which is summed "
        f"over. If the levels share one population, as causes of death do, set {key}. To add them up, "
        "set shared_exposure = []."
    )
