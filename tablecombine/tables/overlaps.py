"""Labels that cover other labels of the same table: `15-64` beside its parts, a group beside its members, a subtotal.

Among rows that agree on the other labels, such a label must be exactly made up of finer ones, and equal their sum.
The finer rows are then kept, unless some are missing and the wide row is not. Anything else is refused.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.bands import band_limits
from tablecombine.tables.labels import real_levels
from tablecombine.tables.rows import TOTAL, Axis, Rows
from tablecombine.tables.table import Field
from tablecombine.tables.totals import UNCHECKED, rounding
from tablecombine.tables.words import figure, quoted, toml_key


def drop_overlaps(rows: Rows, name: str, field: Field, check: bool, events: bool) -> Rows:
    """Leave one set of disjoint bands or groups in each slice of the table."""
    axis = rows.axes[name]
    atoms = _atoms(axis, field)
    if atoms is None:
        return rows
    low, high = rows.limits()
    slack = rounding(rows.count, exact_if_whole=events)
    plans: dict[bytes, list[tuple[int, list[int]]]] = {}
    keep = np.ones(len(rows), bool)
    for members in _slices(rows, name):
        codes = axis.codes[members]
        key = codes.tobytes()
        if key not in plans:
            plans[key] = _plan(rows, axis, members, [atoms[code] for code in codes])
        for position, inside in plans[key]:
            wide, parts = members[position], members[inside]
            parts = parts[keep[parts]]
            tiled = sum(len(atoms[axis.codes[part]]) for part in parts) == len(atoms[axis.codes[wide]])
            known = tiled and not np.isinf(high[wide])
            tolerance = slack * (len(parts) + 1) + 1e-9 * low[wide]
            least, most = low[parts].sum(), high[parts].sum()
            if check and known and (high[wide] < least - tolerance or low[wide] > most + tolerance):
                raise InputError(
                    f"{_overlap(rows, axis, wide, parts[0])} As the total of its parts it would be {figure(least)}, "
                    f"not {figure(low[wide])}. {UNCHECKED}"
                )
            keep[parts if known and np.isinf(most) else wide] = False
    return _dropping(rows, axis, keep, "other rows cover the same levels")


def drop_subtotals(rows: Rows, name: str, declared: bool, check: bool, events: bool) -> Rows:
    """Leave out labels such as `Total north`, each of which must equal a run of rows beside it."""
    axis = rows.axes[name]
    if not axis.subtotals & set(axis.levels) or not real_levels(axis):
        return rows
    marked, total = axis.has(axis.subtotals), axis.has([TOTAL])
    low, high = rows.limits()
    slack = rounding(rows.count, exact_if_whole=events)
    failed: dict[str, int] = {}
    for members in _slices(rows, name) if check else ():
        parts = members[~marked[members] & ~total[members]]
        for row in members[marked[members]] if len(parts) else ():
            runs = (parts[parts < row][::-1], parts[parts > row], parts)
            tolerance = slack * (len(parts) + 1) + 1e-9 * low[row]
            if not any(
                ((low[run].cumsum() <= high[row] + tolerance) & (high[run].cumsum() >= low[row] - tolerance)).any()
                for run in runs
            ):
                failed.setdefault(axis.label(row), int(row))
    for label, row in failed.items():
        key = toml_key(name)
        level = "" if declared else f" If it is an ordinary level, set totals = {{ {key} = [] }}."
        raise InputError(
            f"{rows.place(row)}, column {axis.column!r}: {label!r} looks like a subtotal, but no run of rows beside it "
            f"adds up to {figure(low[row])}.{level} To leave it out unchecked, set "
            f"totals = {{ {key} = [{quoted(label)}] }} and check_totals = false."
        )
    return _dropping(rows, axis, ~marked, "they are subtotals")


def _dropping(rows: Rows, axis: Axis, keep: np.ndarray, why: str) -> Rows:
    if keep.all():
        return rows
    labels = listing(axis.take(np.flatnonzero(~keep)).levels, 4)
    rows.notes.append(f"Left out {int((~keep).sum()):,} of the rows with {axis.column} = {labels}: {why}.")
    return rows.take(np.flatnonzero(keep))


def _slices(rows: Rows, name: str) -> list[np.ndarray]:
    groups, _ = rows.group(name)
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def _atoms(axis: Axis, field: Field) -> list[frozenset[object]] | None:
    """The indivisible pieces that each label covers, or None if no two labels share one."""
    members = {label: field.groups.get(label, (label,)) for label in real_levels(axis)}
    pieces: dict[str, list[object]]
    if axis.interval:
        spans = {label: [band_limits(part) for part in parts] for label, parts in members.items()}
        ordered = sorted(span for own in spans.values() for span in own)
        if all(a[1] <= b[0] for a, b in pairwise(ordered)):
            return None
        edge = {value: i for i, value in enumerate(sorted({end for span in ordered for end in span}))}
        if sum(edge[high] - edge[low] for low, high in ordered) > 5_000_000:
            raise InputError(f"Column {axis.column!r} has thousands of bands that overlap.")
        pieces = {label: [i for a, b in own for i in range(edge[a], edge[b])] for label, own in spans.items()}
    else:
        pieces = {label: list(parts) for label, parts in members.items()}
        if sum(map(len, pieces.values())) == len({piece for own in pieces.values() for piece in own}):
            return None
    return [frozenset(pieces.get(label, ())) for label in axis.levels]


def _plan(rows: Rows, axis: Axis, members: np.ndarray, atoms: list[frozenset[object]]) -> list[tuple[int, list[int]]]:
    """Each label that contains others, narrowest first, with those others."""
    holders: defaultdict[object, list[int]] = defaultdict(list)
    plan = []
    for i in sorted(range(len(atoms)), key=lambda i: len(atoms[i])):
        met = sorted({j for atom in atoms[i] for j in holders[atom]})
        inside = [j for j in met if atoms[j] <= atoms[i]]
        if met and frozenset().union(*(atoms[j] for j in inside)) != atoms[i]:
            raise InputError(_overlap(rows, axis, members[i], members[met[0]]))
        if met:
            plan.append((i, inside))
        for atom in atoms[i]:
            holders[atom].append(i)
    return plan


def _overlap(rows: Rows, axis: Axis, one: int, other: int) -> str:
    return (
        f"{rows.place(one)}, column {axis.column!r}: {axis.label(one)!r} overlaps {axis.label(other)!r} in row "
        f"{rows.lines[other]}, so some events would be counted twice. Remove one, or choose with `where`."
    )
