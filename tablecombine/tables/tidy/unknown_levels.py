"""Levels such as Not Stated: further events whose level nobody knows."""

from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.table import UNKNOWN, Labels, Note, Table
from tablecombine.tables.core.words import figure, plural
from tablecombine.tables.core.working_table import WorkingTable, first_rows, sums


def omission(rows: WorkingTable, chosen: np.ndarray, what: str, code: str = "left-out", advice: str = "") -> Note:
    """The note that some rows were left out, with their share of the events."""
    low = rows.limits()[0]
    text = f"Left out {plural(int(chosen.sum()), 'row')} with {what}: {rows.share(chosen)}.{advice}"
    return Note(text, code, float(low[chosen].sum() / (low.sum() or 1)))


def unknown_rows(rows: WorkingTable) -> Table | None:
    """The rows that have an unknown level. Those that differ only in how they spell it are added up."""
    chosen = np.zeros(len(rows), bool)
    for axis in rows.axes.values():
        if axis.unknown:
            chosen |= axis.has(axis.unknown)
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
    rows = rows.take(first_rows(groups, number))
    bounded = (low < high) & (np.isfinite(high) | (low > 0))
    return Table(
        rows.origin,
        {name: Labels(axis.codes, axis.levels, axis.column) for name, axis in rows.axes.items()},
        rows.lines,
        np.where(low == high, low, np.nan),
        bounds=np.where(bounded[:, None], np.stack([low, high], axis=1), np.nan) if bounded.any() else None,
    )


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
    count = np.nan_to_num(rows.count)
    what = f"{axis.column} = {listing(labels)}: {rows.share(unknown)}"
    if not redistribute:
        rows.notes.append(omission(rows, unknown, f"{axis.column} = {listing(labels)}", "unknown-level"))
        return rows.take(np.flatnonzero(~unknown))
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
        f"Redistributed in proportion the rows with {what}."
        + (f" {figure(left)} were left out instead, because the rows beside them are hidden or zero." if left else "")
    )
    return replace(rows, count=rows.count * scale[groups], size=size).take(np.flatnonzero(~unknown))
