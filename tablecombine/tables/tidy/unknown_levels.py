"""Levels such as Not Stated: further events whose level nobody knows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.table import UNKNOWN, Field, Schema, Table
from tablecombine.tables.core.words import figure
from tablecombine.tables.core.working_table import WorkingTable, first_rows, sums
from tablecombine.tables.tidy.set_aside import as_table, omission, share_of, with_limits


def mark_unknown(rows: WorkingTable, raw: RawTable, schema: Schema, causes: Sequence[str]) -> WorkingTable:
    """Add the publisher's own labels for unknown levels. An unknown cause is a cause, or rates would not add up."""
    axes = dict(rows.axes)
    for name, axis in rows.axes.items():
        field = schema.get(name, Field())
        if (name in causes or field.divides_events) and raw.spec.unknown is None:
            axes[name] = replace(axis, unknown=frozenset())
        elif raw.layout.unknown and (raw.spec.unknown != "keep" or axis.summed):
            own = raw.layout.unknown.intersection(axis.levels).difference(field.levels or ())
            axes[name] = replace(axis, unknown=axis.unknown.union(own))
    return replace(rows, axes=axes)


def unknown_rows(rows: WorkingTable) -> Table | None:
    """The rows that have an unknown level. Those that differ only in how they spell it are added up."""
    chosen = rows.unknown()
    if not chosen.any():
        return None
    rows = rows.take(np.flatnonzero(chosen))
    axes = {
        name: axis.with_labels(axis.codes, [UNKNOWN if level in axis.unknown else level for level in axis.levels])
        for name, axis in rows.axes.items()
    }
    rows = replace(rows, axes=axes)
    groups, number = rows.group()
    low, high = (sums(groups, limit, number) for limit in rows.limits())
    size = rows.size
    if size is not None:
        size = np.where(sums(groups, ~np.isnan(size), number) > 0, sums(groups, np.nan_to_num(size), number), np.nan)
    return as_table(replace(with_limits(rows.take(first_rows(groups, number)), low, high), size=size))


def settle_unknown(rows: WorkingTable, name: str, redistribute: bool) -> WorkingTable:
    """Leave the unknown rows out, after sharing their counts among the others in proportion if asked."""
    axis = rows.axes[name]
    labels = [level for level in axis.levels if level in axis.unknown]
    if not labels:
        return rows
    unknown = axis.has(labels)
    if unknown.all():
        raise InputError(
            f'{rows.origin}: every row has {axis.column} = {labels[0]}. To use them, set unknown = "keep".'
        )
    out, whole = rows.take(np.flatnonzero(unknown)), rows.limits()[0].sum()
    what = f"{axis.column} = {listing(labels)}"
    if not redistribute:
        rows.notes.append(omission(out, whole, what, "unknown-level"))
        return rows.take(np.flatnonzero(~unknown))
    count = np.nan_to_num(rows.count)
    groups, number = rows.group(name)
    extra, known = sums(groups, count * unknown, number), sums(groups, count * ~unknown, number)
    able = (known > 0) & (sums(groups, np.isnan(rows.count) & ~unknown, number) == 0)
    scale = 1 + np.divide(extra, known, out=np.zeros(number), where=able)
    size = rows.size
    if size is not None:
        own = np.nan_to_num(size)
        spare, base = sums(groups, own * unknown, number), sums(groups, own * ~unknown, number)
        size = size * (1 + np.divide(spare, base, out=np.zeros(number), where=able & (base > 0)))[groups]
    left = extra[~able].sum()
    rows.notes.append(
        f"Redistributed in proportion the rows with {what}: {share_of(out, whole)[1]}."
        + (f" {figure(left)} were left out instead, because the rows beside them are hidden or zero." if left else "")
    )
    return replace(rows, count=rows.count * scale[groups], size=size).take(np.flatnonzero(~unknown))
