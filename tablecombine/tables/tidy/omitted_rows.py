"""Rows that a publisher leaves out because their count is zero or suppressed."""

from dataclasses import replace

import numpy as np

from tablecombine.tables.core.coded_column import Coded
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.table import Note
from tablecombine.tables.core.words import plural
from tablecombine.tables.core.working_table import (
    TOTAL,
    LabelColumn,
    WorkingTable,
    count_distinct,
    first_rows,
    group,
    sums,
)

MOST_ROWS = 5_000_000


def restore_absent(rows: WorkingTable, layout: FileLayout, shared: list[str]) -> WorkingTable:
    """Add every combination of the levels seen, with the counts that absence stands for.

    Columns that nest (county in state) are crossed as one. A new row has an exposure only if it shares one, over the
    axes in `shared`, with a row that is present. The new rows have the line number after the table's last.
    """
    meaning = layout.absent or (0, 0)
    present = np.flatnonzero(~rows.totals())
    axes = {name: axis.of_rows(present) for name, axis in rows.axes.items()}
    blocks = _nested_blocks(axes, len(present))
    numbered = [group([axes[name] for name in block], len(present)) for block in blocks]
    shape = [number for _, number in numbered]
    stands_for = "0" if meaning[1] == 0 else f"a count from {meaning[0]} to {meaning[1]}"
    if not blocks or not len(present):
        return rows
    if np.prod(shape, dtype=float) > MOST_ROWS:
        rows.notes.append(
            Note(
                f"An absent row stands for {stands_for}, but there are too many to restore: rates will be high.",
                "hidden-rows",
            )
        )
        return rows
    missing = np.ones(shape, bool)
    missing[tuple(groups for groups, _ in numbered)] = False
    cells = np.nonzero(missing)
    if not (added := len(cells[0])):
        return rows
    grown = {}
    for block, (groups, number), cell in zip(blocks, numbered, cells, strict=True):
        like = present[first_rows(groups, number)[cell]]
        for name in block:
            grown[name] = replace(rows.axes[name], codes=np.append(rows.axes[name].codes, rows.axes[name].codes[like]))
    exact = meaning[0] == meaning[1]
    bounds = rows.bounds
    if bounds is not None or not exact:
        before = np.full((len(rows), 2), np.nan) if bounds is None else bounds
        bounds = np.concatenate([before, np.full((added, 2), np.nan if exact else meaning)])
    result = WorkingTable(
        rows.origin,
        {name: grown[name] for name in rows.axes},
        np.append(rows.lines, np.full(added, rows.lines[len(rows) - 1] + 1)),
        np.append(rows.count, np.full(added, meaning[0] if exact else np.nan)),
        None if rows.size is None else np.append(rows.size, np.full(added, np.nan)),
        bounds,
        notes=rows.notes,
    )
    if layout.withheld is not None and bounds is not None and not exact:
        new = {axis.column: Coded(axis.codes[len(rows) :], axis.levels) for axis in grown.values()}
        bounds[len(rows) :][layout.withheld(new, added)] = np.nan
    if result.size is not None and shared:
        groups, number = result.group(*shared)
        known = np.full(number, np.nan)
        np.fmax.at(known, groups, result.size)
        result.size[len(rows) :] = known[groups[len(rows) :]]
    rows.notes.append(
        f"Restored {plural(added, 'row')} that the export hides, each as {stands_for}. "
        "A level that has no row at all cannot be restored."
    )
    return result


def unseen_levels(rows: WorkingTable, shown: int, layout: FileLayout, shared: list[str]) -> list[Note]:
    """A warning if causes that are suppressed in every row, and so are absent, may hold many of the events.

    The rows from `shown` on were restored. Totals measure the loss; without them, the restored rows' share suggests it.
    """
    if not shared or not (layout.absent or (0, 0))[1]:
        return []
    leaves = ~rows.totals()
    high = np.nan_to_num(rows.limits()[1], posinf=0.0)
    groups, number = rows.group(*shared)
    totals = np.all([rows.axes[name].has([TOTAL]) for name in shared], axis=0) & ~rows.without(*shared).totals()
    if totals.any():
        lost = np.maximum(high[totals] - sums(groups, high * leaves, number)[groups[totals]], 0).sum()
        if all(rows.axes[name].summed for name in shared) or lost <= 0.005 * high[totals].sum():
            return []
        amount = f"By its totals, they have at least {lost / high[totals].sum():.1%} of the events"
    elif high[shown:].sum() > 0.05 * high[leaves].sum() or np.median(high[:shown]) < 5 * (layout.absent or (0, 0))[1]:
        amount = "Its counts are small, so they may have many of the events"
    else:
        return []
    text = (
        f"The export hides the levels of column {rows.axes[shared[0]].column!r} that are suppressed in every row. "
        f"{amount}, and sums over the column come out too low. Export with Show Suppressed on."
    )
    return [Note(text, "hidden-rows")]


def _nested_blocks(axes: dict[str, LabelColumn], count: int) -> list[list[str]]:
    sizes = {name: count_distinct([axis], count) for name, axis in axes.items()}
    blocks: list[list[str]] = []
    for name in sorted(axes, key=lambda name: -sizes[name]):
        nested = (
            b for b in blocks if sizes[name] > 1 and count_distinct([axes[b[0]], axes[name]], count) == sizes[b[0]]
        )
        block = next(nested, None)
        if block is None:
            blocks.append([name])
        else:
            block.append(name)
    return blocks
