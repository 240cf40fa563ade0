"""Exposures for rows that were published without one, from a population or from another table of their study."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tablecombine.errors import listing
from tablecombine.tables.core.bands import band_label, band_limits, is_band
from tablecombine.tables.core.coded_column import Coded, compact
from tablecombine.tables.core.table import Labels, Schema, Table
from tablecombine.tables.core.words import plural
from tablecombine.tables.core.working_table import LabelColumn, WorkingTable, first_rows, group, stacked, sums
from tablecombine.tables.tidy.set_aside import as_table, with_limits, without_exposure

Lender = tuple[Table, np.ndarray]  # a table, and the people or person-years in each of its rows


def lend_exposures(table: Table, lenders: Sequence[Lender], schema: Schema) -> Table:
    """The table, with those of its `unsized` rows for which a lender has the people.

    Bands are added up where the lender's are wider, as 85-89 to 100+ are for a population of 85+.
    """
    if table.unsized is None:
        return table
    notes = list(table.notes)
    left = _working(table.unsized)
    whole = _working(table).limits()[0].sum() + left.limits()[0].sum()
    causes = {*table.divides_events, *(name for name, field in schema.items() if field.divides_events)}
    for lender, people in lenders:
        if not len(left) or not len(people) or (match := _match(left, table, lender, people, schema, causes)) is None:
            continue
        found, used = match
        wider = [x for name, axis in found.axes.items() for x in axis.levels if x not in left.axes[name].levels]
        notes = [note for note in notes if getattr(note, "code", "") not in ("no-exposure", "hidden-rows")]
        notes.append(
            f"Took the exposure of {plural(int(used.sum()), 'row')} from {lender.origin}"
            + (f", adding their bands up to {listing(wider)}." if wider else ".")
        )
        table, left = _joined(table, found), left.take(np.flatnonzero(~used))
        notes += without_exposure(left, "exposure", whole, table.restored_from) if len(left) else ()
    return replace(table, notes=tuple(notes), unsized=None)


def _working(table: Table) -> WorkingTable:
    axes = {name: LabelColumn(own.codes, own.levels, own.column) for name, own in table.labels.items()}
    return WorkingTable(table.origin, axes, table.lines, table.count, table.size, table.bounds)


def _match(
    rows: WorkingTable, table: Table, lender: Table, people: np.ndarray, schema: Schema, causes: Collection[str]
) -> tuple[WorkingTable, np.ndarray] | None:
    """The rows that the lender gives an exposure, merged where need be, and which of `rows` they stand for."""
    theirs = dict(lender.labels)
    for name, labels in lender.where.items():
        if len(labels) == 1:
            theirs[name] = Labels(np.zeros(len(people), np.int8), labels, name)
        elif name not in causes and set(labels) != set(table.where.get(name, ())):
            return None
    keys = [name for name in rows.axes if name not in causes]
    if not theirs.keys() >= set(keys):
        return None
    wanted = people > 0
    for name, labels in table.where.items():
        if name in theirs and name not in causes:
            if not set(labels) <= set(theirs[name].levels):
                return None
            wanted &= np.isin(theirs[name].codes, [theirs[name].levels.index(label) for label in labels])
    if any(name not in (*rows.axes, *table.where, *lender.labels, *causes) for name in lender.where):
        return None  # it has only a part of the people
    chosen = np.flatnonzero(wanted)
    once = [own.of_rows(chosen) for name, own in theirs.items() if name not in (*causes, *lender.divides_events)]
    chosen = chosen[first_rows(*group(once, len(chosen)))]
    cells, number = group([theirs[name].of_rows(chosen) for name in keys], len(chosen))
    people, chosen = sums(cells, people[chosen], number), chosen[first_rows(cells, number)]

    # Both sets of rows get common labels. A row's `part` is the share of its common cell that it covers.
    n, common, merged = len(rows), [], dict(rows.axes)
    part = np.ones(n + number)
    for name in keys:
        own, other = rows.axes[name], theirs[name]
        levels, shares = [*own.levels, *other.levels], np.ones(len(own.levels) + len(other.levels))
        if schema[name].interval and all(map(is_band, levels)):
            levels, shares = _common_bands(levels)
        codes = np.concatenate([own.codes, other.codes[chosen].astype(np.intp) + len(own.levels)])
        part *= shares[codes]
        coded = compact(Coded(codes, levels))
        common.append(Labels(coded.codes, tuple(coded.texts), name))
        merged[name] = own.with_labels(own.codes, levels[: len(own.levels)])
    cells, number = group(common, n + number)
    exposure = np.where(np.isclose(sums(cells[n:], part[n:], number), 1), sums(cells[n:], people, number), np.nan)
    rows = replace(rows, axes=merged, size=exposure[cells[:n]])
    groups, count = rows.group()
    used = ~np.isnan(exposure[cells[:n]]) & np.isclose(sums(groups, part[:n], count), 1)[groups]
    return (_added(rows.take(np.flatnonzero(used))), used) if used.any() else None


def _common_bands(labels: list[str]) -> tuple[list[str], np.ndarray]:
    """Each band's run of bands that overlap it, directly or through others, and its share of that run's pieces."""
    spans = [band_limits(label) for label in labels]
    edges = {edge: i for i, edge in enumerate(sorted({edge for span in spans for edge in span}))}
    runs: list[list[float]] = [[-math.inf, -math.inf]]
    run_of = {}
    for low, high in sorted(set(spans)):
        if low >= runs[-1][1]:
            runs.append([low, high])
        runs[-1][1] = max(runs[-1][1], high)
        run_of[low, high] = runs[-1]
    pieces = np.array([[edges[high] - edges[low] for low, high in (span, run_of[span])] for span in spans])
    return [band_label(*run_of[span]) for span in spans], pieces[:, 0] / pieces[:, 1]


def _added(rows: WorkingTable) -> WorkingTable:
    """Add up the counts of rows with the same labels, which share their exposure."""
    groups, number = rows.group()
    low, high = (sums(groups, limit, number) for limit in rows.limits())
    return with_limits(rows.take(first_rows(groups, number)), low, high)


def _joined(table: Table, more: WorkingTable) -> Table:
    n, extra = len(table.count), as_table(more)

    def both(key: str, fill: float, *shape: int) -> np.ndarray | None:
        first, second = getattr(table, key), getattr(extra, key)
        if first is None and second is None:
            return None
        parts = ((first, n), (second, len(more)))
        return np.concatenate([np.full((size, *shape), fill) if own is None else own for own, size in parts])

    return replace(
        table,
        labels={name: stacked(own, extra.labels[name]) for name, own in table.labels.items()},
        lines=np.concatenate([table.lines, extra.lines]),
        count=np.concatenate([table.count, extra.count]),
        size=both("size", np.nan),
        bounds=both("bounds", np.nan, 2),
        pool=both("pool", -1),
        parts=both("parts", 1),
    )
