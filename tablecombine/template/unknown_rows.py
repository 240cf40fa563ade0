"""Events of unknown level, in a study of several tables. Each is in the cells of a row that it agrees with."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.raking import ratio
from tablecombine.tables.core.table import UNKNOWN, Note, Table
from tablecombine.tables.core.words import figure
from tablecombine.tables.core.working_table import first_rows, group, stacked
from tablecombine.template.causes import names_causes
from tablecombine.template.inputs import SourceInput
from tablecombine.template.placing import place_table
from tablecombine.template.shared_sums import Side, StudyRows
from tablecombine.template.source_rows import Observed, in_one_group, observe, rounding_bounds
from tablecombine.template.table_parts import some_rows
from tablecombine.template.template import Template
from tablecombine.template.weights import StudyWeights

_COUNTED = "unknown-counted"  # the code of a note


def counting_unknown(sources: Sequence[SourceInput]) -> list[SourceInput]:
    """The sources, with rows of unknown level only where they count: in a study of several, unless omitted."""
    tables = Counter(source.study or source.name for source in sources if source.likelihood_weight > 0)
    return [
        source
        if source.table.unknown is None or (tables[source.study or source.name] > 1 and not source.table.omit_unknown)
        else without_unknown(source)
        for source in sources
    ]


def without_unknown(source: SourceInput) -> SourceInput:
    return replace(source, table=replace(source.table, unknown=None))


def _unknown_in(unknown: Table) -> dict[str, np.ndarray]:
    """For each dimension that is unknown in some rows, which those are."""
    columns = {name: column for name, column in unknown.labels.items() if UNKNOWN in column.levels}
    return {name: column.codes == column.levels.index(UNKNOWN) for name, column in columns.items()}


def _matches(table: Table, unknown: Table, order: np.ndarray) -> sparse.csr_array:
    """Unknown rows × these rows of the table: one where they agree on every level that is known."""
    marks = _unknown_in(unknown)
    patterns = np.array(list(marks.values())).T
    pairs = []
    for pattern in np.unique(patterns, axis=0):
        own = np.flatnonzero((patterns == pattern).all(axis=1))
        lacking = {name for name, marked in zip(marks, pattern, strict=True) if marked}
        known = [
            stacked(column.of_rows(order), unknown.labels[name].of_rows(own))
            for name, column in table.labels.items()
            if name not in lacking
        ]
        keys, number = group(known, len(order) + len(own))
        owner = np.full(number, -1)
        owner[keys[len(order) :]] = own
        rows = np.flatnonzero(owner[keys[: len(order)]] >= 0)
        pairs.append(np.stack([owner[keys[rows]], rows]))
    which, rows = np.hstack(pairs)
    return sparse.csr_array((np.ones(len(rows)), (which, rows)), shape=(len(unknown.lines), len(order)))


def with_unknown_people(source: SourceInput, template: Template) -> SourceInput:
    """Where rows of unknown level have exposure or trials of their own, those are shared out as their events are."""
    table, unknown = source.table, source.table.unknown
    if unknown is None or unknown.size is None or table.size is None:
        return source
    people = np.nan_to_num(unknown.size)
    marks = _unknown_in(unknown)
    causes = [name for name in table.labels if names_causes(template, name, table.origin)]
    for name in set(causes) & set(marks):
        people = np.where(marks[name], 0.0, people)
    if not people.any():
        return source
    matches = _matches(table, unknown, np.arange(len(table.lines)))
    growth = 1 + matches.T @ ratio(people, matches @ np.nan_to_num(table.size))
    return replace(source, table=replace(table, size=table.size * growth))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each entry pairs one row of unknown level with one of the rows that may hold its events."""

    low: np.ndarray  # the least count of each row of unknown level
    high: np.ndarray
    which: np.ndarray  # each entry's row of unknown level
    row: np.ndarray  # and its position among the study's rows

    @staticmethod
    def of(sources: Sequence[Observed], surely: bool = False) -> Unknowns:
        """If `surely`, an unknown row's least count is 0 where its events may be in a row that the source lacks."""
        limits, blocks = [np.zeros((2, 0))], []
        for source in sources:
            table, unknown = source.input.table, source.input.table.unknown
            if unknown is None or not len(source.rows):
                blocks.append(sparse.csr_array((0, len(source.rows))))
                continue
            count, bounds = rounding_bounds(unknown, source.input.rounded)
            bounds = np.full((len(count), 2), np.nan) if bounds is None else bounds
            bounds = np.where(np.isnan(bounds), [0, np.inf], bounds)
            limits.append(np.where(np.isnan(count), bounds.T, count))
            blocks.append(_matches(table, unknown, source.order))
            if surely:
                levels = [
                    np.where(mark, len(table.labels[name].levels), 1) for name, mark in _unknown_in(unknown).items()
                ]
                limits[-1][0] *= blocks[-1].sum(axis=1) >= np.prod(levels, axis=0)
        entries = sparse.coo_array(sparse.block_diag(blocks))
        low, high = np.hstack(limits)
        return Unknowns(low, high, entries.row.astype(np.intp), entries.col.astype(np.intp))

    def sums(self, side: Side, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries in this side's rows, the sum of each, and whether its unknown row lies wholly in that sum."""
        sum_of = np.full(rows, -1)
        sum_of[side.rows] = side.sum_of
        entries = np.flatnonzero(sum_of[self.row] >= 0)
        sums, which = sum_of[self.row[entries]], self.which[entries]
        return entries, sums, in_one_group(which, sums, len(self.low))[which]

    def limits(self, side: Side, rows: int) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The events of unknown level that each sum must have, and those that it may have."""
        if not len(self.row):
            return 0.0, 0.0
        entries, sums, inside = self.sums(side, rows)
        number = len(side.within)
        once = np.unique(self.which[entries] * number + sums, return_index=True)[1]
        which, sums = self.which[entries[once]], sums[once]
        return np.bincount(sums, self.low[which] * inside[once], number), np.bincount(sums, self.high[which], number)


def closed_groups(source: Observed) -> np.ndarray:
    """Number the rows by their labels in the dimensions that are never unknown."""
    table = source.input.table
    assert table.unknown is not None
    marks = _unknown_in(table.unknown)
    known = [c.of_rows(source.order) for name, c in table.labels.items() if name not in marks]
    return group(known, len(source.order))[0]


def closed_sums(source: Observed, weights: StudyWeights, template: Template) -> Observed | None:
    """The table summed over every dimension that is unknown somewhere, where that takes in events of unknown level."""
    table = source.input.table
    if table.unknown is None or not len(source.rows) or source.input.undercount or source.input.outcome:
        return None
    groups = closed_groups(source)
    number, rows = int(groups.max()) + 1, np.arange(len(groups))
    low, high = source.limits(groups)
    side = Side(rows, groups, np.ones(number, dtype=bool), low, high, False)
    least, most = Unknowns.of([source]).limits(side, len(rows))
    low, high = side.total(side.low) + least, side.total(side.high) + most
    marks = _unknown_in(table.unknown)
    summed = some_rows(table, source.order[first_rows(groups, number)], without=marks)
    summed = replace(summed, where=table.where | {name: table.labels[name].levels for name in marks})
    # A sum that lacks a row is not the count of all the cells that its labels name.
    placed = place_table(template, summed).as_given
    whole, own = (each.total(margin(weights.factors, each.axes)) for each in (placed, source.rows))
    kept = np.flatnonzero(
        (np.asarray(most) > 0) & np.isfinite(high) & np.isclose(whole, side.total(own), rtol=1e-9, atol=0)
    )
    if not len(kept):
        return None
    exact = high - low < 1e-6
    size = None
    if source.size is not None:
        size = side.total(source.size) * ratio(weights.people(placed), side.total(source.weight_sums))
    summed = replace(
        summed,
        count=np.where(exact, (low + high) / 2, np.nan),
        size=size,
        bounds=np.where(exact, np.nan, np.stack([np.floor(low + 1e-6), np.ceil(high - 1e-6)])).T,
        pool=None,
        pool_counts=None,
        unknown=None,
        notes=(),
    )
    summed = some_rows(summed, kept)
    named = replace(
        source.input, name=f"{source.name} (with unknown levels)", table=summed, rounded=None, suppressed=None
    )
    observed = observe(named, source.study, place_table(template, summed), weights, template, False)
    return replace(observed, summed_from=source.name)


def given_elsewhere(study: StudyRows, unknowns: Unknowns) -> np.ndarray:
    """For each row: whether it is a sum that another table gives in rows that have no unknown level beside them."""
    given, doubtful = np.zeros(study.count, dtype=bool), np.zeros(study.count)
    doubtful[unknowns.row[unknowns.high[unknowns.which] > 0]] = 1
    for source, own in zip(study.sources, study.split(doubtful), strict=True):
        own += source.summed_from is not None
    for one, other in study.both_ways():
        alone = one.total(np.ones(len(one.rows))) == 1
        sure = other.total(doubtful[other.rows]) == 0
        given[one.rows] |= (one.within & other.within & alone & sure)[one.sum_of] & (not other.undercount)
    return given


def noting_unknown(sources: Sequence[SourceInput], used: Sequence[SourceInput]) -> Iterator[SourceInput]:
    """The sources as they were read. Where rows of unknown level are counted, no note says that they were left out."""
    counted = {source.table.unknown.origin for source in used if source.table.unknown is not None}
    for source in sources:
        table = source.table
        if table.unknown is not None and not table.omit_unknown and table.origin in counted:
            notes = [note for note in table.notes if getattr(note, "code", "") not in ("unknown-level", _COUNTED)]
            columns = " or ".join(repr(table.labels[name].column) for name in _unknown_in(table.unknown))
            count, bounds = table.unknown.count, table.unknown.bounds
            least = np.nansum(count if bounds is None else np.fmax(count, bounds[:, 0]))
            amount = "at least " * bool(np.isnan(count).any()) + figure(least)
            text = (
                f"The rows whose {columns} is unknown ({amount} events) count "
                'towards each sum that they are known to be in. To leave them out, set unknown = "omit".'
            )
            source = replace(source, table=replace(table, notes=(*notes, Note(text, _COUNTED))))
        yield source
