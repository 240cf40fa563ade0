"""Levels such as Not Stated: further events whose level nobody knows."""

from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.words import figure, plural
from tablecombine.tables.core.working_table import WorkingTable, sums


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
        rows.notes.append(f"Left out {plural(int(unknown.sum()), 'row')} with {what}.")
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
