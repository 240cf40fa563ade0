"""Totals: checked against their parts, turned into pools where parts are suppressed, and never counted twice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.table import Note
from tablecombine.tables.core.words import figure, plural, quoted, toml_key
from tablecombine.tables.core.working_table import TOTAL, WorkingTable, sums

NOTHING_LEFT = "nothing-left"  # the code of a note
UNCHECKED = "To use the parts and ignore the totals, set check_totals = false."


def rounding(values: np.ndarray, exact_if_whole: bool) -> float:
    """Half a unit in the last place that the values were written to."""
    sample = values[~np.isnan(values)][:100_000]
    for digits in range(7):
        if np.allclose(sample, np.round(sample, digits), rtol=1e-13, atol=0):
            return 0.0 if digits == 0 and exact_if_whole else 0.5 * 10.0**-digits
    return 0.0


@dataclass(frozen=True)
class Checking:
    """How far a total may be from the sum of its parts."""

    events: bool  # whole counts of events are exact; populations may have been rounded
    rounded: float = 0.0  # the multiple that each count is said to be rounded to
    leeway: float = 0.0  # a further share of the total, or of the mean total if that is more

    def unit(self, values: np.ndarray) -> float:
        return self.rounded / 2 or rounding(values, exact_if_whole=self.events)

    def tolerance(self, unit: float, parts: np.ndarray | int, total: np.ndarray) -> np.ndarray:
        return unit * (parts + 1) + 1e-9 * total + (self.leeway and self.leeway * np.maximum(total, total.mean()))


def patterns(rows: WorkingTable) -> tuple[np.ndarray, list[tuple[list[str], np.ndarray]]]:
    """The rows that are no totals, and for each set of axes that some rows are totals over, those rows."""
    names = [name for name, axis in rows.axes.items() if TOTAL in axis.levels]
    key = np.zeros(len(rows), np.int64)
    for bit, name in enumerate(names):
        key |= rows.axes[name].has([TOTAL]).astype(np.int64) << bit
    kinds = sorted(np.unique(key[key > 0]).tolist(), key=lambda kind: (kind.bit_count(), -kind))
    over = [[name for bit, name in enumerate(names) if kind >> bit & 1] for kind in kinds]
    return key == 0, [(own, np.flatnonzero(key == kind)) for own, kind in zip(over, kinds, strict=True)]


def has_totals(rows: WorkingTable) -> bool:
    return any(TOTAL in axis.levels for axis in rows.axes.values())


def check_totals(rows: WorkingTable, check: Checking, *, complete: bool, sizes: bool, column: str) -> None:
    """Refuse a total that its parts cannot add up to. Unless the table is `complete`, some parts may be absent."""
    leaves, kinds = patterns(rows)
    low, high = rows.limits()
    slack = check.unit(rows.count)
    unknown = rows.unknown()
    for over, totals in kinds:
        groups, number = rows.group(*over)
        own = groups[totals]
        parts = np.bincount(groups[leaves], minlength=number)[own]
        least, most = (sums(groups[leaves], limit[leaves], number)[own] for limit in (low, high))
        tolerance = check.tolerance(slack, parts, least)
        bad = (parts > 0) & ((high[totals] < least - tolerance) | (complete & (low[totals] > most + tolerance)))
        if bad.any() and unknown.any() and not np.isnan(rows.count).any():  # some totals leave the unknown out
            known = leaves & ~unknown
            bad &= np.abs(low[totals] - sums(groups[known], low[known], number)[own]) > tolerance
        if not check.events:  # a population may repeat, as over causes of death
            bad &= np.abs(low[totals] * parts - least) > tolerance
        if bad.any():
            i = int(np.argmax(bad))
            summed = [rows.axes[name].column for name in over if rows.axes[name].summed]
            use = f' To use the totals alone, set where = {{ {toml_key(summed[0])} = "Total" }}.' if summed else ""
            use += f" If it is an ordinary level, set totals = {{ {toml_key(over[0])} = [] }}."
            amount = figure(least[i]) if least[i] == most[i] else f"{figure(least[i])} to {figure(most[i])}"
            stated = "suppressed" if np.isnan(rows.count[totals[i]]) else figure(rows.count[totals[i]])
            raise InputError(
                f"{rows.place(totals[i])}{column}: the total ({rows.describe(totals[i])}) is {stated}, but its "
                f"{plural(parts[i], 'part')} add{'s' * int(parts[i] == 1)} up to "
                f"{amount.replace('to inf', 'or more')}. {UNCHECKED}{use}"
            )
        if sizes and rows.size is not None:
            size = np.where(unknown & np.isnan(rows.size), 0.0, rows.size)
            added = sums(groups[leaves], size[leaves], number)[own]
            tolerance = rounding(size, exact_if_whole=False) * (parts + 1) + (1e-6 + check.leeway) * added
            largest = np.zeros(number)
            np.fmax.at(largest, groups[leaves], size[leaves])
            repeats = len(over) > 1 or np.abs(size[totals] - largest[own]) <= tolerance
            bad = (parts > 0) & (np.abs(size[totals] - added) > tolerance) & ~(repeats & (size[totals] < added))
            if bad.any():
                i = int(np.argmax(bad))
                raise InputError(
                    f"{rows.place(totals[i])}: the total's exposure or trials ({rows.describe(totals[i])}) is "
                    f"{figure(size[totals[i]])}, but its parts add up to {figure(added[i])}. {UNCHECKED}"
                )


def pool_hidden(rows: WorkingTable, only: Sequence[str] | None = None) -> WorkingTable:
    """Where a total's hidden parts are all suppressed and in no pool yet, their sum is known.

    `only` names the axes whose totals may be used.
    """
    suppressed = rows.suppressed()
    if not suppressed.any():
        return rows
    leaves, kinds = patterns(rows)
    hidden = leaves & np.isnan(rows.count)
    low, high = rows.limits()
    pool = np.full(len(rows), -1)
    counts: list[float] = []
    for over, totals in (kind for kind in kinds if only is None or set(kind[0]) <= set(only)):
        groups, number = rows.group(*over)
        stated = np.full(number, np.nan)
        stated[groups[totals]] = rows.count[totals]
        rest = stated - sums(groups, np.where(leaves & ~hidden, rows.count, 0.0), number)
        least, most = (sums(groups[hidden], limit[hidden], number) for limit in (low, high))
        blocked = sums(groups, hidden & (~suppressed | (pool >= 0)), number) > 0
        fresh = (sums(groups, hidden, number) > 0) & ~blocked & (rest >= least - 1e-6) & (rest <= most + 1e-6)
        members = hidden & fresh[groups]
        pool[members] = (len(counts) + np.cumsum(fresh) - 1)[groups[members]]
        counts += np.clip(rest, least, most)[fresh].tolist()
    return replace(rows, pool=pool, pool_counts=np.array(counts)) if counts else rows


def nothing_left(rows: WorkingTable) -> list[Note]:
    """A note if every missing count is under a total that the counts shown already make up."""
    leaves, kinds = patterns(rows)
    missing = leaves & np.isnan(rows.count) & ~rows.suppressed()
    left = missing.copy()
    for over, totals in kinds if missing.any() else ():
        groups, number = rows.group(*over)
        stated = np.full(number, np.nan)
        stated[groups[totals]] = rows.count[totals]
        left &= (stated != sums(groups, np.nan_to_num(rows.count) * leaves, number))[groups]
    text = "The totals leave nothing for the missing values. If they are zeros, say so with `marks`."
    return [Note(text, NOTHING_LEFT)] if missing.any() and not left.any() else []


def drop_totals(rows: WorkingTable, checked: bool, complete: bool) -> WorkingTable:
    leaves, kinds = patterns(rows)
    if not leaves.any():
        raise InputError(f"{rows.origin}: every row is a total over some dimension. Choose one kind with `where`.")
    alone = 0
    for over, totals in kinds:
        groups, number = rows.group(*over)
        parts = sums(groups, leaves & (~np.isnan(rows.count) | rows.suppressed()), number)
        alone += int(np.count_nonzero((parts[groups[totals]] == 0) & ~np.isnan(rows.count[totals])))
    how = (
        "unchecked"
        if not checked
        else "checked against the parts"
        if complete
        else "checked only for not being less than the parts"
    )
    rows.notes.append(
        f"Left out {plural(int((~leaves).sum()), 'total')}, {how}."
        + (f" The table gives no parts for {alone:,} of them." if alone else "")
    )
    return rows.take(np.flatnonzero(leaves))


def refuse_unnamed_totals(rows: WorkingTable, exempt: set[str]) -> None:
    """Catch a first or last level, such as `Denmark`, that is everywhere the sum of the others."""
    if len(rows) > 500_000:
        return
    count = np.nan_to_num(rows.count)
    for name, axis in rows.axes.items():
        if name in exempt or axis.interval or len(axis.levels) < 3 or TOTAL in axis.levels:
            continue
        by_level = sums(axis.codes, count, len(axis.levels))
        top = int(by_level.argmax())
        if by_level[top] < 30 or abs(2 * by_level[top] - by_level.sum()) > 1e-6 * by_level[top]:
            continue
        groups, number = rows.group(name)
        sign = np.where(axis.codes == top, 1.0, -1.0)
        arrays = [count] if rows.size is None else [count, np.nan_to_num(rows.size)]
        agree = [np.allclose(sums(groups, a * sign, number), 0, atol=1e-6 * a.max()) for a in arrays]
        if not agree[0] or np.count_nonzero(by_level) < 3:
            continue
        key, label = toml_key(name), axis.levels[top]
        found = f"{label!r} equals the sum of the other levels of column {axis.column!r}"
        fix = f"If it is their total, set totals = {{ {key} = [{quoted(label)}] }}"
        shares = count[axis.codes != top] / np.maximum(sums(groups, count, number), 1e-300)[groups[axis.codes != top]]
        varied = len(np.unique(shares.round(9))) > len(axis.levels)  # unlike a made-up table of exact proportions
        if varied and (number >= 3 or (len(agree) > 1 and agree[1])):
            raise InputError(f"{rows.origin}: {found}. {fix}; if not, totals = {{ {key} = [] }}.")
        rows.notes.append(f"{found}, and was kept as a level. {fix}.")
